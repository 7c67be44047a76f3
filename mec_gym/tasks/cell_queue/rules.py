"""The policies for `MecCellQueue-v0` that need no training by the user.

Their few weights are tuned on episodes of the scenario that no evaluation draws.
"""

import math
import warnings
from functools import partial

import numpy as np

from mec_gym.core import Baseline, Episodes, NonCausal, Rule
from mec_gym.core.entry import fixed
from mec_gym.support.checks import Array
from mec_gym.tasks.cell_queue.planner import planned_bits
from mec_gym.tasks.cell_queue.queues import actions_to_serve
from mec_gym.tasks.cell_queue.serving import PolicyConstants, Queues
from mec_gym.tasks.cell_queue.task import CellQueueTask, ServingRule

# Tuning starts from these weights.
_LYAPUNOV_START = -1.5
_FIXED_PRICE_START = 0.0


def act(task: CellQueueTask, rule: ServingRule, weights: Array, observations: Array) -> Array:
    """Return the actions that serve the bits which `rule` chooses on these observations."""
    queues = task.observed_queues(observations)
    bits = rule(queues, task.terms, weights)
    return actions_to_serve(bits, queues.cells.task_bits)


def at_price(queues: Queues, constants: PolicyConstants, weights: Array) -> Array:
    """Serve every bit that costs less than one fixed price, which is `constants.bit_price * exp(weights[0])`."""
    price = constants.bit_price * math.exp(weights[0])
    return queues.cells.bits_cheaper_than(price)


def drift_plus_penalty(queues: Queues, constants: PolicyConstants, weights: Array) -> Array:
    """Apply Lyapunov control: minimise `V * energy - sum(backlog * served)`, where the weight sets V.

    Each user then serves the bits that cost less than `backlog / V`.
    """
    inverse_v = constants.bit_price * math.exp(weights[0]) / constants.arrival_bits
    return queues.cells.bits_cheaper_than(inverse_v * queues.cells.task_bits)


def _tuned(rule: ServingRule, initial_weight: float, task: CellQueueTask) -> Rule:
    """Build the policy of a serving rule with one weight, which is tuned for the task."""
    return partial(act, task, rule, task.tune_weights(rule, [initial_weight]))


def _planner(task: CellQueueTask) -> Rule:
    return partial(act, task, planned_bits, task.planner_weights)


def _oracle(task: CellQueueTask) -> Rule:
    warnings.warn(f"The causal optimum of {task.env_id} is not known. This 'oracle' plays as 'planner'.", stacklevel=3)
    return _planner(task)


class CellQueueClairvoyant(NonCausal):
    """The policy that knows the future. It serves each backlog down to what the episode's best plan leaves.

    Attributes:
        _inputs: the inputs of the episodes that were solved last.
        _kept_bits: `[steps, episodes, users]`, the backlogs that their best plans leave after each block.
    """

    _inputs = np.empty(0)
    _kept_bits = np.empty(0)

    def __init__(self, task: CellQueueTask) -> None:
        self.task = task

    def act(self, episodes: Episodes) -> Array:
        if not np.array_equal(self._inputs, episodes.inputs.table):
            self._solve(episodes)
        steps = np.minimum(episodes.clocks, self.task.steps - 1)
        target_backlog_bits = self._kept_bits[steps, np.arange(episodes.count)]
        backlog_bits = self.task.backlog_bits(episodes.state)
        return actions_to_serve(backlog_bits - target_backlog_bits, backlog_bits)

    def _solve(self, episodes: Episodes) -> None:
        self._kept_bits = np.zeros((self.task.steps, episodes.count, self.task.users))
        for episode, solution in enumerate(self.task.clairvoyant_solutions(episodes.inputs)):
            backlog_bits = solution.executed.backlog_bits
            self._kept_bits[: len(backlog_bits), episode] = backlog_bits
        self._inputs = episodes.inputs.table.copy()


BASELINES = {
    "oracle": Baseline(_oracle, listed=lambda task: False, stand_in="planner"),
    "clairvoyant": Baseline(CellQueueClairvoyant, uses_oracle=True),
    "planner": Baseline(_planner),
    "lyapunov": Baseline(partial(_tuned, drift_plus_penalty, _LYAPUNOV_START)),
    "fixed-price": Baseline(partial(_tuned, at_price, _FIXED_PRICE_START)),
    "greedy": Baseline.of(fixed, action=1.0),
}


# Pickles of earlier releases use this name.
Clairvoyant = CellQueueClairvoyant
