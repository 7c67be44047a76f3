"""Prints the commands' results, as JSON or as tables for the terminal."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Column, Table

from mec_gym.benchmark import tables
from mec_gym.plots.curves import CURVE_VERSION
from mec_gym.scoring import Report
from mec_gym.scoring.report import UNDONE_TEXT
from mec_gym.scoring.summary import Board, Row
from mec_gym.support.formatting import format_named_value, format_percent, format_si, printable

if TYPE_CHECKING:
    from pandas import DataFrame

OUTPUT_VERSION = 1
# Output to a file or a pipe is laid out for this many characters.
_REDIRECTED_WIDTH = 250
_COLUMN_PADDING = 2
_ORACLE_FOOTNOTE = "* uses the oracle"


def print_json(content: Mapping[str, object]) -> None:
    print(json.dumps({"version": OUTPUT_VERSION, **content}, indent=1, allow_nan=False))


def print_curve_json(table: "DataFrame", files: Iterable[Path]) -> None:
    """Print a curve's table and the files that it was written to. JSON has no NaN, so a missing value is null."""
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    print_json({"version": CURVE_VERSION, "files": [str(path) for path in files], "rows": rows})


def print_written_files(files: Iterable[Path]) -> None:
    names = ", ".join(str(path) for path in files)
    print(f"Wrote {names}", flush=True)


def show_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"Warning: {note}", file=sys.stderr)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table without cutting any cell short. A row may have fewer cells than the header.

    A table that is too wide for the terminal is printed in parts, each of which repeats the first column.
    """
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = _REDIRECTED_WIDTH
    printable_rows = []
    for row in rows:
        printable_rows.append([printable(cell) for cell in row])

    widths = []
    for column_cells in zip_longest(header, *printable_rows, fillvalue=""):
        widths.append(max(cell_len(cell) for cell in column_cells) + _COLUMN_PADDING)

    for part in _split_columns(len(header), widths, console.width):
        columns = [Column(header[index], overflow="fold") for index in part]
        table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for row in printable_rows:
            cells = [row[index] for index in part if index < len(row)]
            table.add_row(*cells)
        console.print(table)


def _split_columns(column_count: int, widths: list[int], max_width: int) -> list[list[int]]:
    """Return the indices of the columns in each part of a table. Every part starts with column 0."""
    # A table with a very wide column, such as a path, stays in one part, and that column's text is folded instead.
    may_split = max(widths) < max_width / 2
    parts = [[0]]
    for column in range(1, column_count):
        used_width = sum(widths[index] for index in parts[-1])
        is_full = used_width + widths[column] > max_width
        if may_split and is_full and len(parts[-1]) > 1:
            parts.append([0])
        parts[-1].append(column)
    return parts


def print_reports(reports: Sequence[Report]) -> None:
    """Print reports on the same episodes as one table, with the best policy first, and explain its columns."""
    print(_reports_title(reports[0]))

    best_first = sorted(reports, key=lambda report: -report.score)
    cells_by_report = [_report_cells(report) for report in best_first]
    header: list[str] = []
    for cells in cells_by_report:
        header += [column for column in cells if column not in header]
    rows = []
    for cells in cells_by_report:
        rows.append([cells.get(column, "-") for column in header])
    print_table(header, rows)

    _print_footnotes(reports, header)


def _reports_title(report: Report) -> str:
    scenario_name = report.options["scenario"]["name"]
    title = f"{report.env_id} on {scenario_name}: {report.blocks:,} blocks, seed {report.seed}"
    if report.has_energy:
        late_price = report.options["late_price"]
        # The price is a word, such as "auto", if each episode draws its own system.
        price_text = late_price if isinstance(late_price, str) else f"{late_price:g} J/bit"
        title += f", late price {price_text}, {format_percent(report.outage_rate)} in outage"
    return title


def _print_footnotes(reports: Sequence[Report], header: list[str]) -> None:
    first = reports[0]
    print(_score_definition(first))
    if first.episodes == 1:
        print("One episode gives no interval.")
    if "bound" in header:
        print(tables.BOUND_TEXT)
    if "causal" in header:
        print(tables.CAUSAL_TEXT)
    if first.reference == "clairvoyant" and first.has_energy:
        print("The causal optimum is not known here, so the bound is the reference.")
    if any(report.leaves_work for report in reports):
        print(UNDONE_TEXT)
    if any(report.uses_oracle for report in reports):
        print(_ORACLE_FOOTNOTE)


def _score_definition(report: Report) -> str:
    if report.has_energy:
        return (
            f"The score is the {report.reference}'s cost over the policy's. "
            f"Cost, energy and lateness are per {report.unit}."
        )
    definition = report.objective.score_definition("the reference")
    reference_mean = report.objective.text(report.reference_value)
    return (
        f"The score is {definition}. The reference is {report.reference_kind.described}. "
        f"Its mean is {reference_mean} per {report.unit}."
    )


def _interval_text(low: float | None, high: float | None) -> str:
    return "-" if low is None else f"{low:.4f}-{high:.4f}"


def _policy_label(name: str, uses_oracle: bool) -> str:
    """Return the name, with the mark that `_ORACLE_FOOTNOTE` explains if the policy uses the oracle."""
    return f"{name} *" if uses_oracle else name


def _report_cells(report: Report) -> dict[str, str]:
    """Return the report's row, as the text under each column's heading."""
    cells = {
        "policy": _policy_label(report.policy, report.uses_oracle),
        "score": f"{report.score:.4f}",
        "95% interval": _interval_text(report.score_low, report.score_high),
    }
    # On a task without energy, the clairvoyant score is the score itself.
    if report.clairvoyant_score is not None and report.has_energy:
        cells["bound"] = f"{report.clairvoyant_score:.4f}"
    if report.causal_score is not None:
        cells["causal"] = f"{report.causal_score:.4f}"
        cells["causal 95%"] = _interval_text(report.causal_low, report.causal_high)

    cells["decision"] = format_si(report.decision_time_s, "s", 2)
    cells.update(report.means_text())
    for name, value in report.figures.items():
        heading, text = format_named_value(name, value)
        cells[heading] = text
    cells["worst 1%"] = f"{report.worst_score:.3f}"
    return cells


def print_board(board: Board) -> None:
    """Print one board of the leaderboard, with a row for each policy and a column for each scenario."""
    objective = tables.objective_of(board)
    bracketed_quantity = "late rate" if tables.has_energy(board) else objective.label
    print(f"{tables.title(board)}: score ({bracketed_quantity})")

    def score_cell(row: Row) -> str:
        bracketed = objective.text(row["value"]) if row["late_rate"] is None else format_percent(row["late_rate"])
        return f"{row['score']:.4f} ({bracketed})"

    lines = []
    for policy_rows in tables.ranked_policy_rows(board):
        first_row = policy_rows[0]
        lines.append(
            [
                _policy_label(first_row["policy"], first_row["uses_oracle"]),
                *tables.scenario_cells(board, policy_rows, score_cell),
                tables.decision_time_text(policy_rows),
                first_row["learned_from"],
                tables.training_steps_text(board, first_row),
            ]
        )
    print_table(["policy", *board["options"], "decision", "learned from", "steps"], lines)

    if any(row["uses_oracle"] for row in board["rows"]):
        print(_ORACLE_FOOTNOTE)
    for warning in (tables.reference_warning(board), tables.seed_warning(board)):
        if warning:
            print(warning)
