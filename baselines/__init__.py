"""Policies to copy, the published results, and the scripts that measure those results. See README.md in this folder."""

from pathlib import Path

# Earlier releases had the modules of `docs_tables` directly in this package. Searching that folder too keeps their
# commands and imports working, such as `python -m baselines.speed`.
_DOCS_TABLES = Path(__file__).with_name("docs_tables")
__path__.append(str(_DOCS_TABLES))
