"""The policies that need no training. Each takes its task, then a batch of observations."""

import warnings
from functools import partial

import numpy as np

from mec_gym.engine import Baseline, Episodes, Foresight, Rule
from mec_gym.engine.coding import optimal_actions
from mec_gym.model.block import DURATION, TASK
from mec_gym.solvers.horizon import Outlook
from mec_gym.solvers.solution import SCHEME_NODES
from mec_gym.support.checks import Array
from mec_gym.tasks.deadline.task import BLOCKS_LEFT, DeadlineTask, with_task


def even(task: DeadlineTask, observations: Array) -> Array:
    rows = task.observed_rows(observations)
    return _attempt(task, rows, rows[:, TASK] / np.maximum(rows[:, BLOCKS_LEFT], 1))


def all_now(task: DeadlineTask, observations: Array) -> Array:
    rows = task.observed_rows(observations)
    return _attempt(task, rows, rows[:, TASK])


def look_ahead(task: DeadlineTask, outlook: Outlook, observations: Array) -> Array:
    rows = task.observed_rows(observations)
    return _attempt(task, rows, task.causal_bits(rows, outlook))


def mean_outlook(task: DeadlineTask) -> Outlook:
    """The value function if every block to come were the average one."""
    return task.outlook_from(np.array([[0, np.mean(task.scenario.task.duration_s), *task.source.mean_gains]]))


class Clairvoyant(Foresight):
    def __init__(self, task: DeadlineTask) -> None:
        self.task = task

    def act(self, episodes: Episodes) -> Array:
        rows, clocks = episodes.rows, episodes.clocks
        # Blocks already played become too short to matter, so one search serves episodes at any step.
        script = episodes.script.copy()
        script[np.arange(len(script))[:, None] < clocks, DURATION] = 1e-30
        script[0, :, TASK] = rows[:, TASK]
        bits = self.task.clairvoyant_bits(script)[np.minimum(clocks, self.task.steps - 1), np.arange(len(rows))]
        return _attempt(self.task, rows, np.where(rows[:, BLOCKS_LEFT] > 1, bits, rows[:, TASK]))


def _oracle(task: DeadlineTask) -> Rule:
    if task.reference != "oracle":
        warnings.warn(
            f"Blocks of scenario {task.scenario.name!r} may be correlated, and then the causal optimum is not known. "
            "This 'oracle' plans as if they were independent.",
            stacklevel=3,
        )
    return partial(look_ahead, task, task.outlook)


def _attempt(task: DeadlineTask, rows: Array, bits: Array) -> Array:
    shares = np.divide(bits, rows[:, TASK], out=np.ones(len(rows)), where=rows[:, TASK] > 0)
    amounts = (2 * np.minimum(shares, 1) - 1).astype(np.float32)[:, None]
    if not task.allocates:
        return amounts
    blocks = with_task(rows, rows[:, TASK] * (0.5 + 0.5 * amounts[:, 0].astype(float)))
    run = optimal_actions(blocks, task.system, SCHEME_NODES["joint"], task.late_price, task.options["power"])
    return np.hstack([amounts, run])


BASELINES = {
    "oracle": Baseline(_oracle, uses_oracle=True),
    "clairvoyant": Baseline(Clairvoyant, uses_oracle=True),
    "replan": Baseline(lambda task: partial(look_ahead, task, mean_outlook(task))),
    "even": Baseline.of(even),
    "greedy": Baseline.of(all_now),
}
