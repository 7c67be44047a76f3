"""Write the optimal allocations of many blocks to a file, as an expert data set for imitation learning."""

import json
import math
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from mec_gym.model import Block, System
from mec_gym.model.allocation import ALLOCATION_FIELDS
from mec_gym.model.block import BLOCK_FIELDS
from mec_gym.scenarios import Scenario
from mec_gym.solvers import solve
from mec_gym.solvers.solution import SCHEME_NODES
from mec_gym.support.checks import Array, check_choice
from mec_gym.support.files import write_csv, write_npz_parts
from mec_gym.support.progress import progress_bar
from mec_gym.three_node.coding import (
    HELPER_GAINS,
    LOG_LIMIT,
    OBSERVATION_SIZE,
    Omitted,
    observe_blocks,
    observed_blocks,
    omitted_actions,
    optimal_actions,
)

EXPERT_VERSION = 1
_SOLUTION_FIELDS = ("energy_j", "late_bits", "cost_j", "lower_bound_j", "feasible")
_CSV_COLUMNS_BY_FIELD = {
    "slots_s": ["slot1_s", "slot2_s", "slot3_s"],
    "bits": ["user_bits", "helper_bits", "ap_bits"],
    "powers_w": ["power1_w", "power2_w", "power3_w"],
}
# The progress bar moves once for each chunk, so the methods that are far slower than the price search get small chunks.
_PRICE_SEARCH_CHUNK_BLOCKS = 50_000
_SLOW_METHOD_CHUNK_BLOCKS = 50


def checked_suffix(path: Path) -> str:
    """Return the suffix of an output file in lower case, or raise an error if it is not `.csv` or `.npz`."""
    return check_choice("output suffix", path.suffix.lower(), (".csv", ".npz"))


def write_optima(
    path: Path, parts: Iterable[Array], count: int, scenario: Scenario, scheme: str, method: str, late_price: float
) -> None:
    """Solve blocks, and write each one's optimum with its `MecOffload-v0` observation and action.

    Args:
        path: a `.csv` or `.npz` file.
        parts: the blocks, in tables of shape `[n, 5]`. Only one table is held in memory at a time.
        count: the number of blocks in all the tables, for the progress bar.
        scenario: gives the system, and is recorded in an `.npz` file.
        scheme, method, late_price: as in `solve`.
    """
    suffix = checked_suffix(path)
    later_chunks = _solve_in_chunks(parts, count, scenario.system, scheme, method, late_price)
    # The first chunk is solved before the file is opened, because it determines the columns.
    first_chunk = next(later_chunks)
    chunks = chain([first_chunk], later_chunks)

    if suffix == ".csv":
        write_csv(path, _csv_header(first_chunk), _csv_rows(chunks), EXPERT_VERSION)
    else:
        about = {
            "scenario": scenario.to_dict(),
            "scheme": scheme,
            "method": method,
            "late_price": late_price if math.isfinite(late_price) else None,
        }
        write_npz_parts(path, chunks, {"about": json.dumps(about), "version": EXPERT_VERSION})


def _csv_header(chunk: dict[str, Array]) -> list[str]:
    header: list[str] = []
    for name, values in chunk.items():
        if name in ("observations", "actions"):
            singular = name.removesuffix("s")
            header.extend(f"{singular}{index}" for index in range(values.shape[1]))
        else:
            header.extend(_CSV_COLUMNS_BY_FIELD.get(name, [name]))
    return header


def _csv_rows(chunks: Iterable[dict[str, Array]]) -> Iterator[list[float]]:
    for chunk in chunks:
        table = np.column_stack(list(chunk.values()))
        yield from table.tolist()


def _solve_in_chunks(
    parts: Iterable[Array], count: int, system: System, scheme: str, method: str, late_price: float
) -> Iterator[dict[str, Array]]:
    """Yield the file's arrays for one chunk of blocks after another, and show the progress."""
    chunk_size = _PRICE_SEARCH_CHUNK_BLOCKS if method == "price" else _SLOW_METHOD_CHUNK_BLOCKS
    solved_count = 0
    with progress_bar("Solving", count) as update:
        for part in parts:
            for start in range(0, len(part), chunk_size):
                table = part[start : start + chunk_size]
                yield _solve_chunk(table, system, scheme, method, late_price)
                solved_count += len(table)
                update(solved_count)


def _solve_chunk(table: Array, system: System, scheme: str, method: str, late_price: float) -> dict[str, Array]:
    """Return the blocks in `table`, their optima, their observations and, if the scheme has them, their actions."""
    solution = solve(Block.from_table(table), system, scheme, method, late_price)
    arrays = dict(zip(BLOCK_FIELDS, table.T, strict=True))
    for name in ALLOCATION_FIELDS:
        arrays[name] = getattr(solution.allocation, name)
    for name in _SOLUTION_FIELDS:
        arrays[name] = getattr(solution, name)

    # Without a helper, an observation leaves out the helper's two gains, which then count as zero.
    absent_gains = {} if system.has_helper else dict.fromkeys(HELPER_GAINS, -LOG_LIMIT)
    omitted_observations = Omitted(OBSERVATION_SIZE, absent_gains)
    arrays["observations"] = omitted_observations.drop(observe_blocks(table))

    if scheme in SCHEME_NODES:
        # The action is the oracle's for the block as a policy sees it, after rounding to single precision.
        blocks_as_observed = observed_blocks(omitted_observations.restore(arrays["observations"]))
        actions = optimal_actions(blocks_as_observed, system, SCHEME_NODES[scheme], late_price)
        arrays["actions"] = omitted_actions(system.has_helper, "agent").drop(actions)
    return arrays
