"""The planner, which is the best known causal policy. It minimises a block's energy plus a convex cost of each backlog.

The cost of the backlog approximates the value function. Bit number q that a user leaves waiting costs
`first_price * (1 + q / scale_bits)^2`, where `first_price` depends on the state through a few tuned weights.

That is also the marginal cost of a virtual CPU that already has `scale_bits` to compute, and two CPUs with the same
marginal cost act as one larger CPU. So the cell's solver finds the minimum, once it is known which users leave bits
waiting and whose real CPU is at its top speed. An active-set method finds those two sets.
"""

from typing import NamedTuple

import numpy as np

from mec_gym.model import system as column
from mec_gym.model.allocation import BITS
from mec_gym.model.block import DURATION, USER_AP, USER_HELPER
from mec_gym.model.physics import HELPER, USER
from mec_gym.support.checks import Array
from mec_gym.tasks.cell_queue.serving import CellBlocks, PolicyConstants, Queues

# Tuning starts from these weights, which `decide` explains.
INITIAL_WEIGHTS = (-0.3, 2.9, -1.1, 0.65, 0.7, 0.05)
_MAX_ACTIVE_SET_ROUNDS = 12
# A virtual CPU has no speed limit.
_UNLIMITED_HZ = 1e30


class PlannerDecision(NamedTuple):
    """The bits that each user serves, and the marginal cost of its last bit. Both are `[n, users]`."""

    bits: Array
    prices: Array


def decide(queues: Queues, constants: PolicyConstants, weights: Array) -> PlannerDecision:
    """Price each user's waiting bits, and return the bits that it is then best to serve.

    A waiting bit costs its delay plus the price of serving it later. That price is higher if the cell's queues are
    long, or if the user's CPU or channel is poor. Towards the end of the episode it tends to the end price.

    The six `weights` are, in order:

    - `log(later price / constants.bit_price)`, before the three adjustments below;
    - `log(scale_bits / constants.arrival_bits)`;
    - `log(d)`, where the end price has the weight `exp(-d * k)` if k blocks follow this one;
    - three coefficients that adjust the log of the later price. They multiply the cell's congestion, and how far the
      user's CPU and its channel are below the cell's mean.
    """
    cells, blocks_left = queues
    log_price, log_scale, log_decay_rate, congestion_slope, cpu_slope, channel_slope = weights

    mean_backlog_bits = cells.task_bits.mean(axis=1, keepdims=True)
    congestion = (np.log1p(mean_backlog_bits / constants.arrival_bits) - 1) / 3
    cpu_coefficients, _ = cells.local_cpu_supply()
    cpu_deficit = _log_deficit(cpu_coefficients)
    has_helper = cells.systems[..., column.HAS_HELPER] > 0
    gains = np.where(has_helper, cells.blocks[..., USER_HELPER], cells.blocks[..., USER_AP])
    channel_deficit = _log_deficit(gains) / 10
    log_adjustment = congestion_slope * congestion + cpu_slope * cpu_deficit + channel_slope * channel_deficit
    later_price = constants.bit_price * np.exp(np.clip(log_price + log_adjustment, -30, 30))

    delay_cost = constants.delay_price * cells.blocks[..., DURATION]
    later_blocks = np.maximum(blocks_left[:, None] - 1, 0)
    end_weight = np.exp(-later_blocks * np.exp(log_decay_rate))
    first_prices = delay_cost + later_price + end_weight * (constants.end_price - later_price)
    scale_bits = constants.arrival_bits * np.exp(np.clip(log_scale, -5, 7))
    # No waiting bit costs more than one that is never served.
    max_prices = constants.end_price + delay_cost * (later_blocks + 1)
    return minimise_block_cost(cells, first_prices, scale_bits, max_prices)


def _log_deficit(values: Array) -> Array:
    """Return how far the log of each user's value is under the cell's mean log. A floor keeps the logs finite."""
    floor = 1e-4 * values.max(axis=1, keepdims=True) + 1e-300
    logs = np.log(np.maximum(values, floor))
    return logs.mean(axis=1, keepdims=True) - logs


def minimise_block_cost(
    cells: CellBlocks, first_prices: Array, scale_bits: float, max_prices: Array
) -> PlannerDecision:
    """Minimise the block's energy plus the cost of the bits left waiting, none of which costs more than `max_prices`.

    Each round merges the virtual CPU of every user in `leaves_bits` into its real CPU, solves the cells, and updates
    the two active sets. A cell is finished when its sets stop changing.
    """
    backlog_bits = cells.task_bits
    cpu_coefficients, max_local_bits = cells.local_cpu_supply()
    systems = cells.user_systems

    # A user may leave bits waiting only if its own CPU cannot finish the backlog at the price of the first such bit.
    cheap_local_bits = np.minimum(cpu_coefficients * np.sqrt(first_prices), max_local_bits)
    leaves_bits = (first_prices > 0) & (first_prices < max_prices) & (backlog_bits > cheap_local_bits)
    at_top_speed = np.zeros_like(leaves_bits)
    queue_coefficients = scale_bits / np.sqrt(np.where(leaves_bits, first_prices, 1.0))

    decision = PlannerDecision(np.empty(leaves_bits.shape), np.empty(leaves_bits.shape))
    pending = np.arange(len(leaves_bits))
    for _ in range(_MAX_ACTIVE_SET_ROUNDS):
        has_virtual_cpu = leaves_bits[pending]
        has_full_cpu = at_top_speed[pending]
        cpu_coefficient = cpu_coefficients[pending]
        queue_coefficient = queue_coefficients[pending]
        cpu_limit_bits = max_local_bits[pending]

        # A real CPU at its top speed stays out of the merged one, and its bits are taken off the load.
        merged_coefficient = cpu_coefficient * ~has_full_cpu + queue_coefficient * has_virtual_cpu
        merged_systems = systems[pending]
        merged_systems[..., column.USER_CAPACITANCE] *= np.square(cpu_coefficient / merged_coefficient)
        merged_systems[..., column.USER_MAX_CPU][has_virtual_cpu] = _UNLIMITED_HZ
        load_bits = np.maximum(backlog_bits[pending] + scale_bits * has_virtual_cpu - cpu_limit_bits * has_full_cpu, 0)
        merged_cells = CellBlocks(cells.blocks[pending], merged_systems)
        bits = merged_cells.serve(load_bits, max_prices[pending]).plans[..., BITS]

        sqrt_prices = bits[..., USER] / merged_coefficient
        wanted_local_bits = cpu_coefficient * sqrt_prices
        offloaded_bits = bits[..., HELPER:].sum(axis=-1)
        decision.bits[pending] = offloaded_bits + np.minimum(wanted_local_bits, cpu_limit_bits)
        decision.prices[pending] = np.square(sqrt_prices)

        leaves_bits[pending] = has_virtual_cpu & (queue_coefficient * sqrt_prices > scale_bits)
        at_top_speed[pending] = leaves_bits[pending] & (wanted_local_bits > cpu_limit_bits)
        has_changed = (leaves_bits[pending] != has_virtual_cpu) | (at_top_speed[pending] != has_full_cpu)
        pending = pending[has_changed.any(axis=1)]
        if not len(pending):
            break
    return decision


def planned_bits(queues: Queues, constants: PolicyConstants, weights: Array) -> Array:
    """Return the bits `[n, users]` that the planner serves."""
    return decide(queues, constants, weights).bits
