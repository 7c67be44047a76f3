"""`record`, which gives every step of an evaluation as a table, and the files that hold such a table."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mec_gym.core import Problem
from mec_gym.policies.request import Request
from mec_gym.policies.resolving import resolve_one
from mec_gym.policies.types import EnvLike, PolicyLike
from mec_gym.scoring.evaluation import PlayedChunk, evaluate_all
from mec_gym.support.checks import Array, check_choice, check_integer
from mec_gym.support.files import atomic_path, escape_formula
from mec_gym.support.notes import warn

if TYPE_CHECKING:
    from pandas import DataFrame

RECORD_VERSION = 1
RECORD_SUFFIXES = (".csv", ".parquet")
# This limits a table in memory. A cell takes 8 bytes, and as much again while the table's parts are joined.
MAX_CELLS = 200_000_000


def record(
    policy: PolicyLike,
    env_id: EnvLike | None = None,
    episodes: int = 100,
    seed: int = 0,
    *,
    progress: bool = False,
    **options: Any,
) -> "DataFrame":
    """Return every step of `evaluate` as a table, whose score is `oracle_cost_j.sum() / cost_j.sum()`.

    Args:
        policy, env_id, episodes, seed, progress, options: as in `evaluate`, whose other arguments it takes too.

    Returns:
        A pandas DataFrame in SI units, of at most 200 million cells. The columns are `episode` and `block`; the block's
        fields; the policy's allocation, `energy_j`, `late_bits` and `cost_j`; the same for the oracle, after `oracle_`;
        and `regret_j`. With several users, a block's fields and an allocation have a column for each, ending in its
        number. Where a task is scored on expected costs, those three are expectations, each has a column with what
        really happened after `realised_`, and `informed_cost_j` is the least cost with nothing hidden.

        For any other `Problem`, the columns after `block` are every field of the state; the `action`, the objective and
        every further quantity; the same for the reference, after `reference_`; and `regret`. An array has a column for
        each entry, such as `gains_0_2`.

    Note:
        An episode's last `cost_j` includes any charge for work left behind. Where work carries over, the oracle plays
        its own episode, and `regret_j` is the step's exact regret if the task knows it.

    Example:
        >>> table = mec_gym.record("local", episodes=2, episode_blocks=3, scenario="paper")
        >>> len(table), float(table.energy_j.mean().round(4))
        (6, 0.1)
    """
    resolved = resolve_one(policy, Request.of(env_id, seed, options))
    check_size(resolved.task, episodes)
    loaded_policy = resolved.load_only_policy()
    table = RecordTable()
    (report,) = evaluate_all([loaded_policy], resolved.task, episodes, seed, progress, on_chunk=table.add)
    warn(report.notes)
    return table.to_data_frame()


def check_size(task: Problem, episodes: int) -> None:
    """Refuse an evaluation whose table would not fit in memory."""
    rows = check_integer("episodes", episodes, 1) * task.steps
    cells = rows * task.accounting().record_width()
    if cells > MAX_CELLS:
        raise ValueError(
            f"{episodes:,} episodes make a table of about {cells:,} cells; the limit is {MAX_CELLS:,}. "
            "`evaluate` keeps no table, and `mec-gym evaluate --record FILE` writes a larger one in parts."
        )


class RecordTable:
    """Gathers one policy's steps in memory, a chunk of episodes at a time."""

    def __init__(self) -> None:
        self._parts: list[dict[str, Array]] = []

    def add(self, chunk: PlayedChunk) -> None:
        self._parts.append(_columns(chunk))

    def to_data_frame(self) -> "DataFrame":
        """Join the parts, which can be done once. Each column's parts are freed as it is joined, to save memory."""
        from pandas import DataFrame

        columns = {}
        for name in list(self._parts[0]):
            columns[name] = np.concatenate([part.pop(name) for part in self._parts])
        return DataFrame(columns, copy=False)


@contextmanager
def record_file(path: Path, names: Sequence[str]) -> Iterator[Callable[[PlayedChunk], None]]:
    """Yield a function that appends a chunk to a CSV or Parquet file. `names` are those of the policies."""
    import pyarrow as pa
    from pyarrow import csv, parquet

    is_csv = check_choice("record suffix", path.suffix.lower(), RECORD_SUFFIXES) == ".csv"
    writer_class = csv.CSVWriter if is_csv else parquet.ParquetWriter
    with atomic_path(path) as scratch_path, ExitStack() as open_files:
        writer = None

        def append(chunk: PlayedChunk) -> None:
            nonlocal writer
            columns = _columns(chunk)
            rows = len(columns["episode"])
            name = names[chunk.policy_index]
            if is_csv:
                name = escape_formula(name)  # A spreadsheet must not read a policy's name as a formula.
            versions = np.full(rows, RECORD_VERSION)
            table = pa.table({"policy": pa.repeat(name, rows), **columns, "format_version": versions})
            if writer is None:  # The writer needs the columns, which are known only from the first chunk.
                file = open_files.enter_context(scratch_path.open("wb"))
                writer = open_files.enter_context(writer_class(file, table.schema))
            writer.write_table(table)

        yield append


def _columns(chunk: PlayedChunk) -> dict[str, Array]:
    """Return a chunk's steps, episode after episode."""
    accounting = chunk.reference.task.accounting()
    paired = chunk.reference.paired_with(chunk.played.trajectories)
    episodes, blocks = np.nonzero(paired.live.T)

    # The table shows the quantities as they are scored. The regret also needs them as they were played.
    played_quantities = paired.policy.select_steps(blocks, episodes).quantities
    scored_policy = paired.policy._replace(quantities=paired.policy_counted)
    scored_reference = paired.reference.trajectories._replace(quantities=paired.reference_counted)
    policy = scored_policy.select_steps(blocks, episodes)
    reference = scored_reference.select_steps(blocks, episodes)
    regret = accounting.regret(policy.states, played_quantities, policy.quantities.value, reference.quantities.value)
    return {
        "episode": chunk.first_episode + episodes,
        "block": blocks,
        **accounting.record_columns(policy, reference),
        accounting.regret_key: regret,
    }
