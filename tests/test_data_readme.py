"""tests/data/README.md must state the origin of everything in its folder."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
README = (DATA / "README.md").read_text(encoding="utf-8")


def is_data(path):
    return path.name not in ("README.md", "__pycache__") and not path.name.startswith(".")


def is_mentioned(path):
    """Return whether the README quotes the entry's name, or its path from tests/data."""
    ending = "/" if path.is_dir() else ""
    relative_path = path.relative_to(DATA).as_posix()
    return f"`{path.name}{ending}`" in README or f"`{relative_path}{ending}`" in README


@pytest.mark.parametrize("pattern", ["*", "formats/*", "formats/*/*", "released/*", "released/*/*", "traces/*"])
def test_every_entry_is_described(pattern):
    entries = [path for path in DATA.glob(pattern) if is_data(path)]
    assert entries
    assert [path for path in entries if not is_mentioned(path)] == []


def test_every_file_of_optima_has_a_section_with_its_origin_and_its_check():
    sections = re.split(r"\n#+ ", README)
    for path in DATA.glob("*optima*"):
        (section,) = [text for text in sections if text.startswith(f"`{path.name}`")]
        assert "**Origin.**" in section
        assert "**Check.**" in section


def test_the_tests_and_pages_that_it_names_exist():
    test_files = [ROOT / name for name in re.findall(r"`(tests/\S+)`", README)]
    pages = [DATA / target for target in re.findall(r"\]\((\S+?)\)", README)]
    assert [path for path in test_files + pages if not path.exists()] == []
