"""The reference on one chunk of episodes, which every policy is held against."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mec_gym.core import Problem
from mec_gym.core.horizons import carries_over
from mec_gym.core.objective import InvalidObjectiveError
from mec_gym.core.trajectories import PairedEpisodes, Trajectories
from mec_gym.support.checks import Array


class ChunkReference:
    """Bounds hold for whole episodes as their `seeds` draw them. For any other episodes, give no seeds.

    Attributes:
        live: `[steps, episodes]`, false past an episode's end.
        solved: what the task gave as its reference.
        counted: its quantities as they are scored.
        bounds: each episode's `clairvoyant` and `causal` bound, where the task has them.
    """

    def __init__(self, task: Problem, inputs: Any, lengths: Array, seeds: Sequence[int] | None) -> None:
        clocks = np.arange(task.steps)[:, None]
        self.task = task
        self.inputs = inputs
        self.live = clocks < lengths
        self.has_whole_episodes = bool(seeds)
        self._is_last = clocks == lengths - 1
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


def _check_values(task: Problem, values: Array) -> None:
    """Refuse values `[steps, episodes]` of the objective whose ratio would mean nothing."""
    objective = task.accounting().objective
    label = objective.label
    if not np.isfinite(values).all():
        raise InvalidObjectiveError(f"A {label} in {task.env_id} is not finite. Its rules must give every step one.")
    unit = "an episode" if carries_over(task) else "a block"
    compared = values.sum(axis=0) if carries_over(task) else values
    if compared.min() >= -1e-9 * np.abs(compared).max():
        return
    advice = "Write a bonus as a cost that is paid whenever the bonus is missed."
    if objective.maximise:
        advice = (
            "If it is minus a cost, minimise that cost. Write a penalty as a gain that is won whenever it is avoided."
        )
    lowest = f"{compared.min():.4g} {objective.unit}".rstrip()
    raise InvalidObjectiveError(
        f"The {label} of {unit} in {task.env_id} is negative: {lowest}. A score is a ratio of such values, so they "
        f"must be 0 or more. {advice}"
    )
