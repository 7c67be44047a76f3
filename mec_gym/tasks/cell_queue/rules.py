"""The policies that need no training. Their weights are tuned on episodes of the scenario that no evaluation draws."""

import math
import warnings
from functools import partial

import numpy as np

from mec_gym.core import Baseline, Episodes, NonCausal, Rule
from mec_gym.core.entry import fixed
from mec_gym.support.checks import Array
from mec_gym.tasks.cell_queue.planner import planned_bits
from mec_gym.tasks.cell_queue.queues import actions_to_serve
from mec_gym.tasks.cell_queue.serving import Queues, Terms
from mec_gym.tasks.cell_queue.task import Amounts, CellQueueTask


def act(task: CellQueueTask, amounts: Amounts, weights: Array, observations: Array) -> Array:
    queues = task.observed_queues(observations)
    return actions_to_serve(amounts(queues, task.terms, weights), queues.cells.task_bits)


def at_price(queues: Queues, terms: Terms, weights: Array) -> Array:
    """Serve every bit that costs less than one price."""
    return queues.cells.bits_under(terms.bit_price * math.exp(weights[0]))


def drift_plus_penalty(queues: Queues, terms: Terms, weights: Array) -> Array:
    """Minimise `V * energy - sum(backlog * served)`, which gives each user the price `backlog / V`."""
    per_v = terms.bit_price * math.exp(weights[0]) / terms.arrival_bits
    return queues.cells.bits_under(per_v * queues.cells.task_bits)


def _tuned(amounts: Amounts, first_weight: float, task: CellQueueTask) -> Rule:
    return partial(act, task, amounts, task.tuned(amounts, [first_weight]))


def _planner(task: CellQueueTask) -> Rule:
    return partial(act, task, planned_bits, task.planner_weights)


def _oracle(task: CellQueueTask) -> Rule:
    warnings.warn(f"The causal optimum of {task.env_id} is not known. This 'oracle' plays as 'planner'.", stacklevel=3)
    return _planner(task)


class Clairvoyant(NonCausal):
    """Serves each backlog down to what the episode's best plan leaves."""

    _inputs = _kept_bits = np.empty(0)

    def __init__(self, task: CellQueueTask) -> None:
        self.task = task

    def act(self, episodes: Episodes) -> Array:
        if not np.array_equal(self._inputs, episodes.inputs.table):
            self._kept_bits = np.zeros((self.task.steps, episodes.count, self.task.users))
            for episode, found in enumerate(self.task.foreseen(episodes.inputs)):
                self._kept_bits[: len(found.plan.kept_bits), episode] = found.plan.kept_bits
            self._inputs = episodes.inputs.table.copy()
        kept_bits = self._kept_bits[np.minimum(episodes.clocks, self.task.steps - 1), np.arange(episodes.count)]
        backlogs = self.task.backlog_bits(episodes.state)
        return actions_to_serve(backlogs - kept_bits, backlogs)


BASELINES = {
    "oracle": Baseline(_oracle, listed=lambda task: False, stand_in="planner"),
    "clairvoyant": Baseline(Clairvoyant, uses_oracle=True),
    "planner": Baseline(_planner),
    "lyapunov": Baseline(partial(_tuned, drift_plus_penalty, -1.5)),
    "fixed-price": Baseline(partial(_tuned, at_price, 0.0)),
    "greedy": Baseline.of(fixed, action=1.0),
}
