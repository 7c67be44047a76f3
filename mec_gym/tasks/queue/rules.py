"""The policies that need no training. Those with a weight are tuned on validation blocks of the task's scenario."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from mec_gym.core import Baseline, Rule
from mec_gym.model.block import BLOCK, DURATION, TASK
from mec_gym.solvers.horizon import bits_at_price, last_bit_prices
from mec_gym.support.checks import Array
from mec_gym.tasks.queue.clairvoyant import solve_offline
from mec_gym.tasks.queue.rows import BLOCKS_LEFT, follow, up_to
from mec_gym.tasks.queue.serving import best_bits
from mec_gym.tasks.queue.task import QueueTask
from mec_gym.three_node.amounts import Schedule, causal_baselines, with_task

# From rows to the bits to serve.
Amount: TypeAlias = Callable[[Array], Array]
# No evaluation draws from this seed.
_VALIDATION_SEED = 14
_VALIDATION_BLOCKS, _LONGEST_VALIDATION = 20_000, 500


def act(task: QueueTask, amount: Amount, observations: Array) -> Array:
    state = task.observed_state(observations)
    return task.attempt(state, amount(state.table))


def everything(rows: Array) -> Array:
    return rows[:, TASK]


def optimal(task: QueueTask, rows: Array) -> Array:
    return best_bits(rows, task.parameters, task.values)


def at_price(task: QueueTask, price: float, rows: Array) -> Array:
    """Serve every bit that costs less than `price`."""
    return bits_at_price(rows[:, BLOCK], task.system, min(price, task.top_price)).bits


def drift_plus_penalty(task: QueueTask, price: float, rows: Array) -> Array:
    """Minimise `V * energy - backlog * served`. Here `V` is the mean arrival over `price`."""
    prices = np.minimum(price * rows[:, TASK] / task.arrival_bits, task.top_price)
    return bits_at_price(rows[:, BLOCK], task.system, prices).bits


def lasting(task: QueueTask, price: float, weights: Array, rows: Array) -> Array:
    """The oracle's rule, but waiting bits are worth more when the channel is poor, since it may stay so."""
    mean_s = np.mean(task.scenario.task.duration_s)
    bits = bits_at_price(rows[:, BLOCK], task.system, price).bits * mean_s / rows[:, DURATION]
    scales = np.exp(np.clip(weights[0] + weights[1] * np.log(task.arrival_bits / (bits + 1e-300)), -5, 5))
    return best_bits(rows, task.parameters, task.values, scales)


class Clairvoyant(Schedule):
    task: QueueTask

    def plan(self, inputs: Array) -> tuple[Array, Array]:
        task = self.task
        servers = up_to(solve_offline(inputs, task.parameters, task.values).served), task.serve_best
        # A plan that counts on dropping bits early cannot be played, and may then lose to the causal rule.
        holds = np.less_equal(*(task.cost_j(inputs, server) for server in servers))
        (rows, served), (other_rows, other) = (follow(inputs, task.buffer_bits, server) for server in servers)
        return np.where(holds, rows[..., TASK], other_rows[..., TASK]), np.where(holds, served, other)


def _validation(task: QueueTask, blocks: int) -> tuple[Callable[[Amount], float], float]:
    """The cost of a rule on fixed episodes, and the median price of the mean arrival's last bit."""
    steps = min(task.steps, _LONGEST_VALIDATION)
    count = max(min(blocks // steps, 1_000_000 // task.steps), 1)
    inputs = task.draw([np.random.default_rng(_VALIDATION_SEED)] * count)[0].table[: steps + 1]
    inputs[..., BLOCKS_LEFT] -= np.maximum(inputs[0, :, BLOCKS_LEFT] - steps, 0)
    prices = last_bit_prices(with_task(inputs, task.arrival_bits), task.system, task.top_price)
    return lambda amount: task.cost_j(inputs, lambda _, rows: amount(rows)).sum(), float(np.median(prices))


def _best_price(task: QueueTask, rule: Callable[[QueueTask, float, Array], Array]) -> float:
    from scipy.optimize import minimize_scalar

    cost_j, typical = _validation(task, _VALIDATION_BLOCKS)

    def at_log(log_price: float) -> float:
        return cost_j(partial(rule, task, math.exp(log_price)))

    # The cost is flat at both ends, so a scan comes before the search.
    logs = np.linspace(math.log(min(typical, task.late_price) / 1e3), math.log(task.top_price), 14)
    costs_j = [at_log(log_price) for log_price in logs]
    best, gap = logs[np.argmin(costs_j)], logs[1] - logs[0]
    found = minimize_scalar(at_log, bounds=(best - gap, best + gap), options={"xatol": 0.02})
    return math.exp(found.x if found.fun < min(costs_j) else best)


def _tuned(rule: Callable[[QueueTask, float, Array], Array], task: QueueTask) -> Rule:
    return partial(act, task, partial(rule, task, task.cached(rule.__name__, partial(_best_price, task, rule))))


def _best_weights(task: QueueTask) -> tuple[float, Array]:
    from scipy.optimize import minimize

    cost_j, typical = _validation(task, _VALIDATION_BLOCKS // 2)
    options = {"initial_simplex": [[0, 0], [0.4, 0], [0, 1]], "maxfev": 25}
    found = minimize(
        lambda x: cost_j(partial(lasting, task, typical, x)), [0, 0], method="Nelder-Mead", options=options
    )
    return typical, found.x


def _planner(task: QueueTask) -> Rule:
    if task.reference == "oracle":
        return partial(act, task, partial(optimal, task))
    return partial(act, task, partial(lasting, task, *task.cached("planner", partial(_best_weights, task))))


BASELINES = {
    **causal_baselines(_planner),
    "clairvoyant": Baseline(Clairvoyant, uses_oracle=True),
    "fixed-price": Baseline(partial(_tuned, at_price)),
    "lyapunov": Baseline(partial(_tuned, drift_plus_penalty)),
    "greedy": Baseline(lambda task: partial(act, task, everything)),
}
