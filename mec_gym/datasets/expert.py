"""The optimum of many blocks as a file: an expert data set for imitation."""

import json
import math
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from mec_gym.model import Block
from mec_gym.model.block import BLOCK_FIELDS
from mec_gym.scenarios import Scenario
from mec_gym.solvers import solve
from mec_gym.solvers.solution import SCHEME_NODES
from mec_gym.support.checks import Array, choice
from mec_gym.support.files import write_csv, write_npz_parts
from mec_gym.support.progress import progress_bar
from mec_gym.three_node.coding import (
    HELPER_GAINS,
    LOG_LIMIT,
    OBSERVATION_SIZE,
    Omitted,
    observe_blocks,
    observed_blocks,
    optimal_actions,
    unset_actions,
)

EXPERT_VERSION = 1
_TOTALS = ("energy_j", "late_bits", "cost_j", "lower_bound_j", "feasible")
_CSV_NAMES = {
    "slots_s": ["slot1_s", "slot2_s", "slot3_s"],
    "bits": ["user_bits", "helper_bits", "ap_bits"],
    "powers_w": ["power1_w", "power2_w", "power3_w"],
}


def checked_suffix(path: Path) -> str:
    return choice("output suffix", path.suffix.lower(), (".csv", ".npz"))


def write_optima(
    path: Path, parts: Iterable[Array], count: int, scenario: Scenario, scheme: str, method: str, late_price: float
) -> None:
    """Solve `count` blocks into a `.csv` or `.npz`, with each one's `MecOffload-v0` observation and action.

    They come in `parts`, each `[n, 5]`, and only one is held at a time.
    """
    suffix = checked_suffix(path)
    chunks = _solved(parts, count, scenario, scheme, method, late_price)
    first = next(chunks)
    if suffix == ".csv":
        header = [column for name, values in first.items() for column in _csv_names(name, values)]
        tables = (np.column_stack(list(chunk.values())) for chunk in chain([first], chunks))
        write_csv(path, header, (row for table in tables for row in table.tolist()), EXPERT_VERSION)
        return
    about = {"scenario": scenario.to_dict(), "scheme": scheme, "method": method}
    about_text = json.dumps(about | {"late_price": late_price if math.isfinite(late_price) else None})
    write_npz_parts(path, chain([first], chunks), {"about": about_text, "version": EXPERT_VERSION})


def _csv_names(name: str, values: Array) -> list[str]:
    if name in ("observations", "actions"):
        return [f"{name[:-1]}{index}" for index in range(values.shape[1])]
    return _CSV_NAMES.get(name, [name])


def _solved(
    parts: Iterable[Array], count: int, scenario: Scenario, scheme: str, method: str, late_price: float
) -> Iterator[dict[str, Any]]:
    size, done = 50_000 if method == "price" else 50, 0
    has_helper = scenario.system.has_helper
    unseen = Omitted(OBSERVATION_SIZE, {} if has_helper else dict.fromkeys(HELPER_GAINS, -LOG_LIMIT))
    unset = unset_actions(has_helper, "agent")
    with progress_bar("Solving", count) as update:
        for chunk in (part[start : start + size] for part in parts for start in range(0, len(part), size)):
            solution = solve(Block.from_table(chunk), scenario.system, scheme, method, late_price)
            fields = dict(zip(BLOCK_FIELDS, chunk.T, strict=True))
            fields |= {name: getattr(solution.allocation, name) for name in ("slots_s", "bits", "powers_w")}
            fields |= {name: getattr(solution, name) for name in _TOTALS}
            fields["observations"] = unseen.drop(observe_blocks(chunk))
            if scheme in SCHEME_NODES:
                seen = observed_blocks(unseen.restore(fields["observations"]))
                fields["actions"] = unset.drop(optimal_actions(seen, scenario.system, SCHEME_NODES[scheme], late_price))
            yield fields
            update(done := done + len(chunk))
