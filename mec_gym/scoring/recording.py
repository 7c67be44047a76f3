"""Every step of an evaluation, as a table."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mec_gym.core import Problem
from mec_gym.policies.request import Request
from mec_gym.policies.resolving import resolve
from mec_gym.policies.types import EnvLike, PolicyLike
from mec_gym.scoring.evaluation import Round, evaluate_all
from mec_gym.support.checks import Array, choice, whole
from mec_gym.support.files import _inert, atomic
from mec_gym.support.notes import warn

if TYPE_CHECKING:
    from pandas import DataFrame

RECORD_VERSION = 1
RECORD_SUFFIXES = (".csv", ".parquet")
# Of a table in memory: 8 bytes each, and as much again while its parts are joined.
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
    """Every step of `evaluate`, as a table whose score is `oracle_cost_j.sum() / cost_j.sum()`.

    Args:
        policy, env_id, episodes, seed, progress, options: as in `evaluate`, whose other arguments it takes too.

    Returns:
        A pandas DataFrame in SI units, of at most 200 million cells. The columns are `episode` and `block`; the block's
        fields; the policy's allocation, `energy_j`, `late_bits` and `cost_j`; the same for the oracle, after `oracle_`;
        and `regret_j`. With several users, a block's fields and an allocation have a column for each, ending in its
        number. Where a task is scored on expected costs, those three are expectations, each has a twin after
        `realised_`, and `informed_cost_j` is the least cost with nothing hidden.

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
    found = resolve({"": [policy]}, Request.of(env_id, seed, options))
    check_size(found.task, episodes)
    run = partial(evaluate_all, found.policies[""], found.task, episodes, seed, progress)
    return table_of(lambda on_round: warn(run(on_round)[0].notes, stacklevel=5))


def check_size(task: Problem, episodes: int) -> None:
    width = task.accounting().record_width()
    if (cells := whole("episodes", episodes, 1) * task.steps * width) > MAX_CELLS:
        raise ValueError(
            f"{episodes:,} episodes make a table of about {cells:,} cells; the limit is {MAX_CELLS:,}. "
            "`evaluate` keeps no table, and `mec-gym evaluate --record FILE` writes a larger one in parts."
        )


def table_of(run: Callable[[Callable[[Round], None]], object]) -> "DataFrame":
    """The rounds that `run` tells its argument of."""
    from pandas import DataFrame

    parts: list[dict[str, Array]] = []
    run(lambda one: parts.append(columns(one)))
    return DataFrame({name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}, copy=False)


def columns(one: Round) -> dict[str, Array]:
    """A round's steps, episode after episode."""
    accounting = one.reference.task.accounting()
    paired = one.reference.paired_with(one.played.trajectories)
    episode, block = np.nonzero(paired.live.T)
    as_played = paired.policy.picked(block, episode)
    policy = paired.policy._replace(quantities=paired.policy_counted).picked(block, episode)
    reference = paired.reference.trajectories._replace(quantities=paired.reference_counted).picked(block, episode)
    regret = accounting.regret(policy.states, as_played.quantities, policy.quantities.value, reference.quantities.value)
    return {
        "episode": one.first + episode,
        "block": block,
        **accounting.record_columns(policy, reference),
        accounting.regret_key: regret,
    }


@contextmanager
def record_file(path: Path, names: Sequence[str]) -> Iterator[Callable[[Round], None]]:
    """Yield a function that adds a round of the policies `names` to a CSV or Parquet file. One round is in memory."""
    import pyarrow as pa
    from pyarrow import csv, parquet

    is_csv = choice("record suffix", path.suffix.lower(), RECORD_SUFFIXES) == ".csv"
    with atomic(path) as scratch, ExitStack() as closing:
        writers: list[Any] = []

        def write(one: Round) -> None:
            part = columns(one)
            count, name = len(part["episode"]), _inert(names[one.policy]) if is_csv else names[one.policy]
            table = pa.table(
                {"policy": pa.repeat(name, count), **part, "format_version": np.full(count, RECORD_VERSION)}
            )
            if not writers:
                kind = csv.CSVWriter if is_csv else parquet.ParquetWriter
                writers.append(closing.enter_context(kind(closing.enter_context(scratch.open("wb")), table.schema)))
            writers[0].write_table(table)

        yield write
