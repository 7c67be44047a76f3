"""The policies for `MecDeadline-v0` that need no training by the user.

Pickled policies refer to the functions and classes here by name.
"""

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
    """Spread the bits left evenly over the blocks left."""
    state = task.observed_state(observations)
    return task.attempt(state, state.task_bits / np.maximum(state.blocks_left, 1))


def all_now(task: DeadlineTask, observations: Array) -> Array:
    """Attempt all the bits left in this block."""
    state = task.observed_state(observations)
    return task.attempt(state, state.task_bits)


def look_ahead(task: DeadlineTask, outlook: Outlook, observations: Array) -> Array:
    """Minimise this block's cost plus the cost of the later blocks, which the value function `outlook` predicts."""
    state = task.observed_state(observations)
    return task.attempt(state, task.causal_bits(state, outlook))


def mean_outlook(task: DeadlineTask) -> Outlook:
    """Return the value function for the case that every later block has the mean duration and the mean gains."""
    mean_duration_s = np.mean(task.scenario.task.duration_s)
    mean_block = [0, mean_duration_s, *task.source.mean_gains]
    return task.outlook_from(np.array([mean_block]))


class DeadlineClairvoyant(Schedule):
    """The policy that plays `DeadlineTask.clairvoyant_bits`, the cheapest schedule for a known channel."""

    task: DeadlineTask

    def plan(self, inputs: Array) -> tuple[Array, Array]:
        bits = self.task.clairvoyant_bits(inputs)
        finished_earlier = np.cumsum(bits, axis=0) - bits
        bits_left = np.maximum(inputs[0, :, TASK] - finished_earlier, 0)
        bits[-1] = bits_left[-1]  # The last block attempts all that remains.
        return bits_left, bits


class PlannerPolicy:
    """The policy that plays the task's fitted `Planner`.

    The planner needs the episode's earlier gains, which observations do not hold. This policy therefore remembers them
    for each row of the batch, and infers from the blocks left whether a row's episode continues.

    Attributes:
        _rows: the observed states of the previous call.
    """

    def __init__(self, task: DeadlineTask) -> None:
        self.task = task
        self._planner = task.planner
        self._rows = np.empty((0, JobState.width))
        self._memory = Memory.start(np.empty((0, 3)))

    def __call__(self, observations: Array) -> Array:
        state = self.task.observed_state(observations)
        self._memory = self._memory_at(state)
        self._rows = state.table

        features = self._planner.channel_features(state.table[:, BLOCK], self._memory)
        shares = self._planner.shares(features, state.task_bits, np.maximum(state.blocks_left, 1))
        return self.task.attempt(state, state.task_bits * shares)

    def _memory_at(self, state: JobState) -> Memory:
        """Return each row's memory, which is advanced at a next block, kept at a repeated one, and otherwise reset."""
        previous = JobState(self._rows)
        reset = Memory.start(state.gains)
        if len(state) != len(previous):
            return reset

        is_next_block = (state.blocks_left == previous.blocks_left - 1)[:, None]
        is_same_block = (state.table == previous.table).all(axis=1, keepdims=True)
        advanced = self._memory.advance(state.gains)
        fields = []
        for if_next, if_same, if_new in zip(advanced, self._memory, reset, strict=True):
            if_not_next = np.where(is_same_block, if_same, if_new)
            fields.append(np.where(is_next_block, if_next, if_not_next))
        return Memory(*fields)


def _make_planner(task: DeadlineTask) -> Rule:
    """Return the best causal rule: dynamic programming on independent blocks, and otherwise the fitted network."""
    if task.reference == "oracle":
        return partial(look_ahead, task, task.outlook)
    return PlannerPolicy(task)


def _make_replan(task: DeadlineTask) -> Rule:
    """Return model predictive control on the mean channel."""
    return partial(look_ahead, task, mean_outlook(task))


BASELINES = {
    **causal_baselines(_make_planner),
    "clairvoyant": Baseline(DeadlineClairvoyant, uses_oracle=True),
    "replan": Baseline(_make_replan),
    "even": Baseline.of(even),
    "greedy": Baseline.of(all_now),
}


# Pickles of earlier releases use these names.
Clairvoyant = DeadlineClairvoyant
Planning = PlannerPolicy
