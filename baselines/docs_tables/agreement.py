"""Compare each method of `solve` with the reference optima in tests/data/optima.csv.

Usage: python -m baselines.docs_tables.agreement
"""

import csv
import math
from collections.abc import Iterator
from dataclasses import fields
from typing import Any, NamedTuple

from baselines.docs_tables.publishing import ROOT, docs_table, publish
from mec_gym import Block, System, solve
from mec_gym.solvers.api import METHODS
from mec_gym.support.progress import progress_bar

REFERENCE_SCHEMES = ("joint", "computation", "communication")


class ReferenceCase(NamedTuple):
    """One row of the reference file.

    Attributes:
        capacity_bits: the largest task that the joint scheme can finish in this block.
        energies_j: each scheme's least energy, which is infinite if the scheme cannot finish the task.
    """

    block: Block
    system: System
    capacity_bits: float
    energies_j: dict[str, float]


def reference_cases() -> list[ReferenceCase]:
    with (ROOT / "tests/data/optima.csv").open() as file:
        return [_parse_case(row) for row in csv.DictReader(file)]


def _parse_case(row: dict[str, str]) -> ReferenceCase:
    numbers: dict[str, Any] = {column: float(text) for column, text in row.items() if column != "group"}
    block_fields = {field.name: numbers[field.name] for field in fields(Block)}
    system_fields = {field.name: numbers[field.name] for field in fields(System) if field.name in numbers}
    energies_j = {scheme: numbers[f"{scheme}_j"] for scheme in REFERENCE_SCHEMES}
    return ReferenceCase(Block(**block_fields), System(**system_fields), numbers["capacity_bits"], energies_j)


def relative_errors(case: ReferenceCase, method: str) -> Iterator[float]:
    """Yield the method's relative error in energy for each scheme. It is infinite if feasibility is misjudged."""
    for scheme, expected_j in case.energies_j.items():
        solution = solve(case.block, case.system, scheme, method)
        energy_j = float(solution.energy_j)
        if energy_j == expected_j:
            yield 0.0
        elif expected_j == math.inf:
            yield math.inf
        else:
            yield abs(energy_j / expected_j - 1)


def main() -> None:
    cases = reference_cases()
    worst_errors = dict.fromkeys(METHODS, 0.0)
    with progress_bar("Solving", len(cases)) as update:
        for solved_count, case in enumerate(cases, 1):
            for method in METHODS:
                worst_errors[method] = max(worst_errors[method], *relative_errors(case, method))
            update(solved_count)

    header = ["Method", *METHODS]
    error_texts = [f"{error:.1e}" for error in worst_errors.values()]
    row = [f"Worst relative error on {len(cases)} rows", *error_texts]
    publish("docs/trust.md", "agreement", docs_table([header, row]))


if __name__ == "__main__":
    main()
