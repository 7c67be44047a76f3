"""Puts measured figures into the docs, so that none is typed by hand."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from mec_gym.support.files import write_text

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "baselines" / "results"


def docs_table(lines: Sequence[Iterable[str]]) -> str:
    """A header and rows whose cells are Markdown."""
    header, *body = (list(line) for line in lines)
    return "".join(f"| {' | '.join(line)} |\n" for line in (header, ["---"] * len(header), *body))


def publish(page: str, name: str, text: str) -> None:
    """Print `text`, and put it between the page's `<!-- name -->` and `<!-- /name -->`."""
    print(text)
    opening, closing = f"<!-- {name} -->\n", f"<!-- /{name} -->"
    before, _, rest = (ROOT / page).read_text(encoding="utf-8").partition(opening)
    if closing not in rest:
        raise ValueError(f"{page} has no section marked {name!r}.")
    write_text(ROOT / page, f"{before}{opening}{text.strip()}\n{rest[rest.index(closing) :]}")
