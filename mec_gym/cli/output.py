"""What commands print."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Column, Table

from mec_gym.benchmark import tables
from mec_gym.scoring import Report
from mec_gym.scoring.report import UNDONE_TEXT
from mec_gym.scoring.summary import Board, Row
from mec_gym.support.formatting import figure, percent, printable, si

OUTPUT_VERSION = 1


def print_json(content: Mapping[str, object]) -> None:
    print(json.dumps({"version": OUTPUT_VERSION, **content}, indent=1, allow_nan=False))


def show_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"Warning: {note}", file=sys.stderr)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """A table too wide for the terminal comes in parts, each with the first column. No cell is cut short."""
    console, lines = Console(markup=False, highlight=False, emoji=False), [[*map(printable, row)] for row in rows]
    if not console.is_terminal:
        console.width = 250
    widths = [max(map(cell_len, column)) + 2 for column in zip_longest(header, *lines, fillvalue="")]
    parts = [[0]]
    for column in range(1, len(header)):
        is_full = sum(widths[index] for index in parts[-1]) + widths[column] > console.width
        # Long text, such as a path, folds instead.
        if is_full and len(parts[-1]) > 1 and max(widths) < console.width / 2:
            parts.append([0])
        parts[-1].append(column)
    for part in parts:
        table = Table(*(Column(header[index], overflow="fold") for index in part), box=box.SIMPLE_HEAD, pad_edge=False)
        table.collapse_padding = True
        for line in lines:
            table.add_row(*(line[index] for index in part if index < len(line)))
        console.print(table)


def print_reports(reports: Sequence[Report]) -> None:
    first = reports[0]
    title = f"{first.env_id} on {first.options['scenario']['name']}: {first.blocks:,} blocks, seed {first.seed}"
    if first.has_energy:
        price = first.options["late_price"]  # A word, where each episode draws its own system.
        price = price if isinstance(price, str) else f"{price:g} J/bit"
        title += f", late price {price}, {percent(first.outage_rate)} in outage"
    print(title)
    lines = [_cells(report) for report in sorted(reports, key=lambda report: -report.score)]
    header = list(dict.fromkeys(name for line in lines for name in line))
    print_table(header, ([line.get(name, "-") for name in header] for line in lines))
    print(_score_text(first))
    if first.episodes == 1:
        print("One episode gives no interval.")
    for column, text in (("bound", tables.BOUND_TEXT), ("causal", tables.CAUSAL_TEXT)):
        if column in header:
            print(text)
    if first.reference == "clairvoyant" and first.has_energy:
        print("The causal optimum is not known here, so the bound is the reference.")
    if any(report.leaves_work for report in reports):
        print(UNDONE_TEXT)
    if any(report.uses_oracle for report in reports):
        print("* uses the oracle")


def _score_text(report: Report) -> str:
    if report.has_energy:
        means = f"Cost, energy and lateness are per {report.unit}."
        return f"The score is the {report.reference}'s cost over the policy's. {means}"
    objective = report.objective
    kind = report.reference_kind
    return (
        f"The score is {objective.score_definition('the reference')}. The reference is {kind.described}. Its mean is "
        f"{objective.text(report.reference_value)} per {report.unit}."
    )


def _interval(low: float | None, high: float | None) -> str:
    return "-" if low is None else f"{low:.4f}-{high:.4f}"


def _cells(report: Report) -> dict[str, str]:
    bounds = {}
    if report.clairvoyant_score is not None and report.has_energy:  # Elsewhere it is the score itself.
        bounds["bound"] = f"{report.clairvoyant_score:.4f}"
    if report.causal_score is not None:
        bounds["causal"] = f"{report.causal_score:.4f}"
        bounds["causal 95%"] = _interval(report.causal_low, report.causal_high)
    return {
        "policy": report.policy + " *" * report.uses_oracle,
        "score": f"{report.score:.4f}",
        "95% interval": _interval(report.score_low, report.score_high),
        **bounds,
        "decision": si(report.decision_time_s, "s", 2),
        **report.means_text(),
        **dict(figure(name, value) for name, value in report.figures.items()),
        "worst 1%": f"{report.worst_score:.3f}",
    }


def print_board(board: Board) -> None:
    objective = tables.objective_of(board)
    print(f"{tables.title(board)}: score ({'late rate' if tables.has_energy(board) else objective.label})")

    def cell(row: Row) -> str:
        beside = objective.text(row["value"]) if row["late_rate"] is None else percent(row["late_rate"])
        return f"{row['score']:.4f} ({beside})"

    lines = (
        [
            rows[0]["policy"] + " *" * rows[0]["uses_oracle"],
            *tables.cells(board, rows, cell),
            tables.decision(rows),
            rows[0]["learned_from"],
            tables.training_steps(board, rows[0]),
        ]
        for rows in tables.ranked(board)
    )
    print_table(["policy", *board["options"], "decision", "learned from", "steps"], lines)
    if any(row["uses_oracle"] for row in board["rows"]):
        print("* uses the oracle")
    for warning in filter(None, (tables.reference_warning(board), tables.seed_warning(board))):
        print(warning)
