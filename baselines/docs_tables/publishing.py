"""Write measured figures into the documentation, so that none is typed by hand."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from mec_gym.support.files import write_text

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "baselines" / "results"


def docs_table(rows: Sequence[Iterable[str]]) -> str:
    """Return a Markdown table. The first row is the header, and the cells may contain Markdown themselves."""
    cells_by_row = [list(row) for row in rows]
    separator = ["---"] * len(cells_by_row[0])
    cells_by_row.insert(1, separator)
    return "".join("| " + " | ".join(cells) + " |\n" for cells in cells_by_row)


def publish(page: str, name: str, text: str) -> None:
    """Print `text`, and put it between the markers `<!-- name -->` and `<!-- /name -->` of a page.

    `page` is a path from the repository's root.
    """
    print(text)
    path = ROOT / page
    opening_marker = f"<!-- {name} -->\n"
    closing_marker = f"<!-- /{name} -->"

    before, _, rest = path.read_text(encoding="utf-8").partition(opening_marker)
    if closing_marker not in rest:
        raise ValueError(f"{page} has no section marked {name!r}.")
    _, _, after = rest.partition(closing_marker)
    write_text(path, f"{before}{opening_marker}{text.strip()}\n{closing_marker}{after}")
