"""The policies that need no training. Each takes its task, then a batch of observations."""

from functools import partial

import numpy as np

from mec_gym.engine import Baseline, Rule
from mec_gym.engine.amounts import Schedule
from mec_gym.model.block import BLOCK, GAINS, TASK
from mec_gym.solvers.horizon import Outlook
from mec_gym.support.checks import Array
from mec_gym.tasks.deadline.planner import Memory
from mec_gym.tasks.deadline.task import BLOCKS_LEFT, DeadlineTask


def even(task: DeadlineTask, observations: Array) -> Array:
    rows = task.observed_rows(observations)
    return task.attempt(rows, rows[:, TASK] / np.maximum(rows[:, BLOCKS_LEFT], 1))


def all_now(task: DeadlineTask, observations: Array) -> Array:
    rows = task.observed_rows(observations)
    return task.attempt(rows, rows[:, TASK])


def look_ahead(task: DeadlineTask, outlook: Outlook, observations: Array) -> Array:
    rows = task.observed_rows(observations)
    return task.attempt(rows, task.causal_bits(rows, outlook))


def mean_outlook(task: DeadlineTask) -> Outlook:
    """The value function if every block to come were the average one."""
    return task.outlook_from(np.array([[0, np.mean(task.scenario.task.duration_s), *task.source.mean_gains]]))


class Clairvoyant(Schedule):
    task: DeadlineTask

    def foresee(self, script: Array) -> tuple[Array, Array]:
        bits = self.task.clairvoyant_bits(script)
        bits_left = np.maximum(script[0, :, TASK] - (np.cumsum(bits, axis=0) - bits), 0)
        bits[-1] = bits_left[-1]
        return bits_left, bits


class Planning:
    """Plays the task's planner. It remembers each row's channel for as long as the row counts down block by block."""

    def __init__(self, task: DeadlineTask) -> None:
        self.task, self._planner = task, task.planner
        self._rows, self._memory = np.empty((0, task.row_width)), Memory.first(np.empty((0, 3)))

    def __call__(self, observations: Array) -> Array:
        rows = self.task.observed_rows(observations)
        memory = Memory.first(rows[:, GAINS])
        if len(rows) == len(self._rows):
            goes_on = (rows[:, BLOCKS_LEFT] == self._rows[:, BLOCKS_LEFT] - 1)[:, None]
            repeats = (rows == self._rows).all(axis=1, keepdims=True)
            cases = zip(self._memory.then(rows[:, GAINS]), self._memory, memory, strict=True)
            memory = Memory(*(np.where(goes_on, new, np.where(repeats, old, first)) for new, old, first in cases))
        self._rows, self._memory = rows, memory
        view, blocks_left = self._planner.view(rows[:, BLOCK], memory), np.maximum(rows[:, BLOCKS_LEFT], 1)
        return self.task.attempt(rows, rows[:, TASK] * self._planner.shares(view, rows[:, TASK], blocks_left))


def _planner(task: DeadlineTask) -> Rule:
    return partial(look_ahead, task, task.outlook) if task.reference == "oracle" else Planning(task)


def _oracle(task: DeadlineTask) -> Rule:
    task.warn_of_planner()
    return _planner(task)


BASELINES = {
    "oracle": Baseline(_oracle, uses_oracle=True, listed=lambda task: task.reference == "oracle"),
    "planner": Baseline(_planner, uses_oracle=True, listed=lambda task: task.reference != "oracle"),
    "clairvoyant": Baseline(Clairvoyant, uses_oracle=True),
    "replan": Baseline(lambda task: partial(look_ahead, task, mean_outlook(task))),
    "even": Baseline.of(even),
    "greedy": Baseline.of(all_now),
}
