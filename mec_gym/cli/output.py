"""What commands print."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Column, Table

from mec_gym.scoring import Report
from mec_gym.scoring.tables import percent
from mec_gym.support.readable import si

OUTPUT_VERSION = 1


def print_json(content: Mapping[str, Any]) -> None:
    print(json.dumps({"version": OUTPUT_VERSION, **content}, indent=1, allow_nan=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Cells fold in a narrow terminal, and are never cut short."""
    table = Table(*(Column(name, overflow="fold") for name in header), box=box.SIMPLE_HEAD, pad_edge=False)
    table.collapse_padding = True
    for row in rows:
        table.add_row(*row)
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 250
    console.print(table)


def print_reports(reports: Sequence[Report]) -> None:
    first = reports[0]
    print(
        f"{first.env_id} on {first.options['scenario']['name']}: {first.blocks:,} blocks, "
        f"seed {first.seed}, late price {first.options['late_price']:g} J/bit, {percent(first.outage_rate)} in outage"
    )
    has_bound = first.clairvoyant_score is not None
    header = ["policy", "score", "95% interval", *["bound"] * has_bound, "worst 1%", "energy", "late", "decision"]
    print_table(header, map(_cells, sorted(reports, key=lambda report: -report.score)))
    print(f"The score is the {first.reference}'s cost over the policy's. Energy and lateness are per {first.unit}.")
    if has_bound:
        print("'bound' is the score against the clairvoyant bound, which knows every channel to come.")
    if first.reference != "oracle":
        print("These blocks may be correlated, so the causal optimum is not known and the bound is the reference.")
    if any(report.uses_oracle for report in reports):
        print("* uses the oracle")


def _cells(report: Report) -> list[str]:
    return [
        report.policy + " *" * report.uses_oracle,
        f"{report.score:.4f}",
        "-" if report.score_low is None else f"{report.score_low:.4f}-{report.score_high:.4f}",
        *([] if report.clairvoyant_score is None else [f"{report.clairvoyant_score:.4f}"]),
        f"{report.worst_score:.3f}",
        si(report.energy_j, "J"),
        percent(report.late_rate),
        si(report.decision_time_s, "s"),
    ]
