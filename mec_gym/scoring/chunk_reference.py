"""The task's reference on one chunk of episodes, which each policy is compared with."""

from collections.abc import Sequence

import numpy as np

from mec_gym.core import Problem, StateTable
from mec_gym.core.horizons import carries_over
from mec_gym.core.objective import InvalidObjectiveError
from mec_gym.core.trajectories import PairedEpisodes, Trajectories
from mec_gym.scoring.played import Played
from mec_gym.scoring.scored_episodes import Chunk
from mec_gym.support.checks import Array

# Rounding may make a value negative by this share of the largest one.
_ROUNDING = 1e-9


class ChunkReference:
    """The reference on episodes with the given inputs and lengths.

    Further bounds hold only for whole episodes, as their seeds draw them. For any other episodes `seeds` is None.

    Attributes:
        live: `[steps, episodes]`, false past an episode's end.
        solved: what the task gave as its reference.
        counted: the reference's quantities as they are scored.
        bounds: each episode's `clairvoyant` and `causal` bound, where the task has them.
    """

    def __init__(self, task: Problem, inputs: StateTable, lengths: Array, seeds: Sequence[int] | None) -> None:
        step_numbers = np.arange(task.steps)[:, None]
        self.task = task
        self.inputs = inputs
        self.live = step_numbers < lengths
        self.has_whole_episodes = bool(seeds)
        self._is_last = step_numbers == lengths - 1

        accounting = task.accounting()
        self.solved = accounting.solve(inputs)
        self.counted = accounting.count_reference(self.solved, self.live, self._is_last)
        _check_values(task, self.counted.value)

        self.bounds: dict[str, Array] = {}
        if seeds:
            bounds = {"clairvoyant": self.solved.clairvoyant, "causal": task.causal_bound(inputs, seeds)}
            self.bounds = {name: bound for name, bound in bounds.items() if bound is not None}

    def paired_with(self, played: Trajectories) -> PairedEpisodes:
        counted = self.task.accounting().count(played, self.live, self._is_last)
        _check_values(self.task, counted.value)
        return PairedEpisodes(self.inputs, self.live, played, counted, self.solved, self.counted)


class References:
    """Finds the reference for each policy on one chunk. All policies that played the chunk as drawn share one."""

    def __init__(self, chunk: Chunk, shared: ChunkReference | None = None) -> None:
        self._chunk = chunk
        self._shared = shared

    def matching(self, played: Played) -> ChunkReference:
        drawn = self._chunk.episodes
        is_as_drawn = played.has_inputs_of(drawn) and np.array_equal(played.lengths, drawn.lengths)
        if not is_as_drawn:
            return ChunkReference(drawn.task, played.inputs, played.lengths, None)
        if self._shared is None:
            self._shared = ChunkReference(drawn.task, drawn.inputs, drawn.lengths, self._chunk.seeds)
        return self._shared


def _check_values(task: Problem, values: Array) -> None:
    """Refuse values `[steps, episodes]` of the objective whose ratio would mean nothing."""
    objective = task.accounting().objective
    label = objective.label
    if not np.isfinite(values).all():
        raise InvalidObjectiveError(f"A {label} in {task.env_id} is not finite. Its rules must give every step one.")

    unit = "a block"
    if carries_over(task):
        unit = "an episode"
        values = values.sum(axis=0)
    if values.min() >= -_ROUNDING * np.abs(values).max():
        return

    if objective.maximise:
        advice = (
            "If it is minus a cost, minimise that cost. Write a penalty as a gain that is won whenever it is avoided."
        )
    else:
        advice = "Write a bonus as a cost that is paid whenever the bonus is missed."
    lowest = f"{values.min():.4g} {objective.unit}".rstrip()
    raise InvalidObjectiveError(
        f"The {label} of {unit} in {task.env_id} is negative: {lowest}. A score is a ratio of such values, so they "
        f"must be 0 or more. {advice}"
    )
