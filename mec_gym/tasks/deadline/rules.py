"""The policies that need no training. Each takes its task, then a batch of observations."""

from functools import partial

import numpy as np

from mec_gym.core import Baseline, Rule
from mec_gym.model.block import BLOCK, TASK
from mec_gym.solvers.horizon import Outlook
from mec_gym.support.checks import Array
from mec_gym.tasks.deadline.planner import Memory
from mec_gym.tasks.deadline.task import DeadlineTask, JobState
from mec_gym.three_node.amounts import Schedule, causal_baselines


def even(task: DeadlineTask, observations: Array) -> Array:
    state = task.observed_state(observations)
    return task.attempt(state, state.task_bits / np.maximum(state.blocks_left, 1))


def all_now(task: DeadlineTask, observations: Array) -> Array:
    state = task.observed_state(observations)
    return task.attempt(state, state.task_bits)


def look_ahead(task: DeadlineTask, outlook: Outlook, observations: Array) -> Array:
    state = task.observed_state(observations)
    return task.attempt(state, task.causal_bits(state, outlook))


def mean_outlook(task: DeadlineTask) -> Outlook:
    """The value function if every block to come were the average one."""
    return task.outlook_from(np.array([[0, np.mean(task.scenario.task.duration_s), *task.source.mean_gains]]))


class Clairvoyant(Schedule):
    task: DeadlineTask

    def plan(self, inputs: Array) -> tuple[Array, Array]:
        bits = self.task.clairvoyant_bits(inputs)
        bits_left = np.maximum(inputs[0, :, TASK] - (np.cumsum(bits, axis=0) - bits), 0)
        bits[-1] = bits_left[-1]
        return bits_left, bits


class Planning:
    """Plays the task's planner. It remembers each row's channel for as long as the row counts down block by block."""

    def __init__(self, task: DeadlineTask) -> None:
        self.task, self._planner = task, task.planner
        self._rows, self._memory = np.empty((0, JobState.width)), Memory.first(np.empty((0, 3)))

    def __call__(self, observations: Array) -> Array:
        state, before = self.task.observed_state(observations), JobState(self._rows)
        memory = Memory.first(state.gains)
        if len(state) == len(before):
            goes_on = (state.blocks_left == before.blocks_left - 1)[:, None]
            repeats = (state.table == before.table).all(axis=1, keepdims=True)
            cases = zip(self._memory.then(state.gains), self._memory, memory, strict=True)
            memory = Memory(*(np.where(goes_on, new, np.where(repeats, old, first)) for new, old, first in cases))
        self._rows, self._memory = state.table, memory
        view, blocks_left = self._planner.view(state.table[:, BLOCK], memory), np.maximum(state.blocks_left, 1)
        return self.task.attempt(state, state.task_bits * self._planner.shares(view, state.task_bits, blocks_left))


def _planner(task: DeadlineTask) -> Rule:
    return partial(look_ahead, task, task.outlook) if task.reference == "oracle" else Planning(task)


BASELINES = {
    **causal_baselines(_planner),
    "clairvoyant": Baseline(Clairvoyant, uses_oracle=True),
    "replan": Baseline(lambda task: partial(look_ahead, task, mean_outlook(task))),
    "even": Baseline.of(even),
    "greedy": Baseline.of(all_now),
}
