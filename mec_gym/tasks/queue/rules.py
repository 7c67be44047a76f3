"""The policies for `MecQueue-v0` that need no training by the user.

Those with a parameter are tuned on validation episodes of the task's scenario. Pickled policies refer to the public
functions and classes here by name.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from mec_gym.core import Baseline, Rule
from mec_gym.model.block import BLOCK, DURATION, TASK
from mec_gym.solvers.horizon import bits_at_price, optimal_bit_prices
from mec_gym.support.checks import Array
from mec_gym.tasks.queue.clairvoyant import solve_offline
from mec_gym.tasks.queue.rows import BLOCKS_LEFT, serve_up_to, simulate_queue
from mec_gym.tasks.queue.serving import best_bits
from mec_gym.tasks.queue.task import QueueTask
from mec_gym.three_node.amounts import Schedule, causal_baselines, with_task_bits

# An amount rule maps the rows of states to the bits to serve. A priced rule first takes the task and a price in J/bit.
AmountRule: TypeAlias = Callable[[Array], Array]
PricedRule: TypeAlias = Callable[[QueueTask, float, Array], Array]

# No evaluation draws from this seed.
_VALIDATION_SEED = 14
_VALIDATION_BLOCKS = 20_000
_MAX_VALIDATION_STEPS = 500
# Episodes are drawn whole before they are cut short, so this limits how many long ones are drawn.
_MAX_DRAWN_BLOCKS = 1_000_000
_SCANNED_PRICES = 14
# The planner scales the value function by at most the exponential of this, up or down.
_MAX_LOG_SCALE = 5


def act(task: QueueTask, amount_rule: AmountRule, observations: Array) -> Array:
    """Return the actions that serve the bits which an amount rule chooses."""
    state = task.observed_state(observations)
    return task.attempt(state, amount_rule(state.table))


def whole_backlog(rows: Array) -> Array:
    """Serve the whole backlog."""
    return rows[:, TASK]


def optimal(task: QueueTask, rows: Array) -> Array:
    """Serve what is optimal if blocks are independent."""
    return best_bits(rows, task.parameters, task.values)


def at_price(task: QueueTask, price: float, rows: Array) -> Array:
    """Serve every bit whose marginal energy is under `price`."""
    return bits_at_price(rows[:, BLOCK], task.system, min(price, task.top_price)).bits


def drift_plus_penalty(task: QueueTask, price: float, rows: Array) -> Array:
    """Minimise `V * energy - backlog * served bits`, as in Lyapunov optimisation. `V` is the mean arrival over `price`.

    The minimum serves every bit whose marginal energy is under `backlog / V`.
    """
    prices = np.minimum(price * rows[:, TASK] / task.arrival_bits, task.top_price)
    return bits_at_price(rows[:, BLOCK], task.system, prices).bits


def channel_aware(task: QueueTask, price: float, weights: Array, rows: Array) -> Array:
    """Serve as `optimal` does, but with the value function scaled by the channel's quality, for correlated channels.

    A poor channel is likely to last, so bits that wait in it will cost more than usual. The log of the scale is
    `weights[0] + weights[1] * log(mean arrival / B)`, where `B` is what this channel finishes at `price` in a block of
    the mean duration.
    """
    mean_duration_s = np.mean(task.scenario.task.duration_s)
    block_bits = bits_at_price(rows[:, BLOCK], task.system, price).bits
    mean_block_bits = block_bits * mean_duration_s / rows[:, DURATION]
    log_load = np.log(task.arrival_bits / (mean_block_bits + 1e-300))
    log_scales = np.clip(weights[0] + weights[1] * log_load, -_MAX_LOG_SCALE, _MAX_LOG_SCALE)
    return best_bits(rows, task.parameters, task.values, np.exp(log_scales))


class QueueClairvoyant(Schedule):
    """The policy that plays the schedule of the clairvoyant bound, which `clairvoyant.py` computes.

    That schedule may rely on dropping bits before the buffer is full, which no policy can do. It may then cost more
    than the causal rule, so each episode plays the cheaper of the two.
    """

    task: QueueTask

    def plan(self, inputs: Array) -> tuple[Array, Array]:
        task = self.task
        offline_rule = serve_up_to(solve_offline(inputs, task.parameters, task.values).served_bits)
        causal_rule = task.serve_best
        is_offline_cheaper = task.cost_j(inputs, offline_rule) <= task.cost_j(inputs, causal_rule)

        offline_rows, offline_bits = simulate_queue(inputs, task.buffer_bits, offline_rule)
        causal_rows, causal_bits = simulate_queue(inputs, task.buffer_bits, causal_rule)
        backlog_bits = np.where(is_offline_cheaper, offline_rows[..., TASK], causal_rows[..., TASK])
        served_bits = np.where(is_offline_cheaper, offline_bits, causal_bits)
        return backlog_bits, served_bits


# Tuning.


def _validation_inputs(task: QueueTask, blocks: int) -> Array:
    """Return the rows `[steps + 1, episodes, width]` of fixed episodes that have about `blocks` blocks in all."""
    steps = min(task.steps, _MAX_VALIDATION_STEPS)
    episodes = max(min(blocks // steps, _MAX_DRAWN_BLOCKS // task.steps), 1)
    drawn, _ = task.draw([np.random.default_rng(_VALIDATION_SEED)] * episodes)

    inputs = drawn.table[: steps + 1]
    removed_blocks = np.maximum(inputs[0, :, BLOCKS_LEFT] - steps, 0)
    inputs[..., BLOCKS_LEFT] -= removed_blocks
    return inputs


def _total_cost_j(task: QueueTask, inputs: Array, amount_rule: AmountRule) -> float:
    episode_costs_j = task.cost_j(inputs, lambda _, rows: amount_rule(rows))
    return episode_costs_j.sum()


def _typical_price(task: QueueTask, inputs: Array) -> float:
    """Return the median price of the last bit, if each block serves the mean arrival."""
    prices = optimal_bit_prices(with_task_bits(inputs, task.arrival_bits), task.system, task.top_price)
    return float(np.median(prices))


def _best_price(task: QueueTask, rule: PricedRule) -> float:
    """Return the price that minimises the rule's validation cost, by a scan and then Brent's method on its log."""
    from scipy.optimize import minimize_scalar

    inputs = _validation_inputs(task, _VALIDATION_BLOCKS)

    def cost_j(log_price: float) -> float:
        return _total_cost_j(task, inputs, partial(rule, task, math.exp(log_price)))

    # The cost is flat at very low and very high prices, where a local search would stall, so a scan comes first.
    min_price = min(_typical_price(task, inputs), task.late_price) / 1e3
    log_prices = np.linspace(math.log(min_price), math.log(task.top_price), _SCANNED_PRICES)
    scanned_costs_j = [cost_j(log_price) for log_price in log_prices]
    best_log_price = log_prices[np.argmin(scanned_costs_j)]

    spacing = log_prices[1] - log_prices[0]
    bounds = (best_log_price - spacing, best_log_price + spacing)
    refined = minimize_scalar(cost_j, bounds=bounds, options={"xatol": 0.02})
    if refined.fun < min(scanned_costs_j):
        best_log_price = refined.x
    return math.exp(best_log_price)


def _best_price_and_weights(task: QueueTask) -> tuple[float, Array]:
    """Return the parameters of `channel_aware`. The Nelder-Mead method minimises the validation cost."""
    from scipy.optimize import minimize

    inputs = _validation_inputs(task, _VALIDATION_BLOCKS // 2)
    price = _typical_price(task, inputs)

    def cost_j(weights: Array) -> float:
        return _total_cost_j(task, inputs, partial(channel_aware, task, price, weights))

    options = {"initial_simplex": [[0, 0], [0.4, 0], [0, 1]], "maxfev": 25}
    result = minimize(cost_j, [0, 0], method="Nelder-Mead", options=options)
    return price, result.x


def _make_tuned(rule: PricedRule, task: QueueTask) -> Rule:
    """Return the policy that plays a priced rule at its best price."""
    price = task.cached(rule.__name__, partial(_best_price, task, rule))
    return partial(act, task, partial(rule, task, price))


def _make_planner(task: QueueTask) -> Rule:
    """Return the best causal rule that is known."""
    if task.reference == "oracle":
        return partial(act, task, partial(optimal, task))
    price, weights = task.cached("planner", partial(_best_price_and_weights, task))
    return partial(act, task, partial(channel_aware, task, price, weights))


BASELINES = {
    **causal_baselines(_make_planner),
    "clairvoyant": Baseline(QueueClairvoyant, uses_oracle=True),
    "fixed-price": Baseline(partial(_make_tuned, at_price)),
    "lyapunov": Baseline(partial(_make_tuned, drift_plus_penalty)),
    "greedy": Baseline(lambda task: partial(act, task, whole_backlog)),
}


# Pickles of earlier releases use these names.
Clairvoyant = QueueClairvoyant
everything = whole_backlog
lasting = channel_aware
