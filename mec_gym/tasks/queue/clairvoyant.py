"""The queue's clairvoyant bound, which is the least cost of an episode whose blocks and arrivals are all known.

In block `t`, `A[t]` bits arrive, `D[t]` are dropped, `L[t]` are served and `w[t]` are left waiting. The problem is

    minimise    the sum of (E[t](L[t]) + delay_price * T[t] * w[t] + late_price * D[t]), plus W(the last w)
    subject to  w[t] = w[t - 1] + A[t] - D[t] - L[t], and limits on the backlog and on D[t]

`E[t]` is the block's least energy, `T[t]` is its duration, and `W` is the long-run cost of a backlog, from value
iteration. The true problem is not convex, since bits are dropped only from a full buffer. Here they may also be dropped
early, within limits that the true optimum obeys, and `W` is replaced by a convex function that is nowhere above it.
That makes the problem convex, and changes nothing unless the buffer can overflow.

It is solved by the taut-string method, as in directional water-filling. An episode is a chain of stages: drop, serve,
drop, serve, and so on. A final stage removes the last backlog at the cost `W`. Each stage removes the bits that it can
at a marginal cost under the current price. By the KKT conditions, that price falls by the cost of waiting from block
to block, and jumps only where the backlog touches a limit. A segment is the stages between two such jumps. Bisection
finds the price of each segment in turn.
"""

import math
from typing import NamedTuple

import numpy as np

from mec_gym.model.block import BLOCK, DURATION, TASK
from mec_gym.model.physics import read_only_rows
from mec_gym.solvers.horizon import bits_at_price, bits_in_row
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.tasks.queue.rows import ARRIVED, BLOCKS_LEFT, DROPPED, QueueParameters, serve_up_to, simulate_queue
from mec_gym.tasks.queue.value_iteration import ValueFunction, polyline_area

_BISECTION_STEPS = 30
# The bisection is on the log of the price, and starts from this share of the highest price.
_MIN_PRICE_SHARE = 1e-30
# Dropped bits under this share of the backlog are rounding error.
_ROUNDING = 1e-12

# These pick the two kinds of stage from an array of all the stages. The final stage is in neither.
_DROP_STAGES = slice(0, -1, 2)
_SERVE_STAGES = slice(1, None, 2)


class OfflineOptimum(NamedTuple):
    """The solution of the relaxed problem.

    Attributes:
        rows, served_bits: the states and the bits served in each, as `simulate_queue` returns them.
        final_cost_j: `[episodes]`, what the bound charges for the last backlog.
    """

    rows: Array
    served_bits: Array
    final_cost_j: Array


class _Chain(NamedTuple):
    """One episode as a chain of stages. Stages `2 * t` and `2 * t + 1` drop and serve in block `t`.

    Attributes:
        arrived_bits: for each stage, the bits that join the backlog before it.
        min_backlogs, max_backlogs: for each stage, the limits on the backlog after it.
        waiting_prices: for each stage, the cost of each bit that still waits after it.
        blocks, max_dropped_bits: each block, and the most bits that may be dropped in it.
        final_bits, final_slopes: backlogs, and the slope of the convex final cost at each.
    """

    arrived_bits: Array
    min_backlogs: Array
    max_backlogs: Array
    waiting_prices: Array
    blocks: Array
    max_dropped_bits: Array
    final_bits: Array
    final_slopes: Array
    late_price: float


@compiled
def _final_backlog_bits(bits: Array, slopes: Array, price: float) -> float:
    """Return the backlog at which the final cost has the slope `price`, by linear interpolation."""
    above = int(np.searchsorted(slopes, price))
    if above == 0:
        return bits[0]
    if above == len(bits):
        return bits[above - 1]
    run = bits[above] - bits[above - 1]
    rise = slopes[above] - slopes[above - 1]
    return bits[above] - run * (slopes[above] - price) / rise


@compiled
def _removed_bits(chain: _Chain, system: Array, stage: int, price: float) -> float:
    """Return the bits that a stage removes from the backlog if removing one is worth `price`."""
    if stage == len(chain.arrived_bits) - 1:
        return _final_backlog_bits(chain.final_bits, chain.final_slopes, price)
    block = stage // 2
    if stage % 2 == 1:
        served_bits, _ = bits_in_row(chain.blocks, block, system, price)
        return served_bits
    return chain.max_dropped_bits[block] if price > chain.late_price else 0.0


@compiled
def _is_price_too_low(chain: _Chain, system: Array, first: int, backlog: float, price: float) -> bool:
    """Return whether, with this price at the stage `first`, the backlog breaks an upper limit before a lower one."""
    for stage in range(first, len(chain.arrived_bits)):
        backlog += chain.arrived_bits[stage] - _removed_bits(chain, system, stage, price)
        if backlog > chain.max_backlogs[stage]:
            return True
        if backlog < chain.min_backlogs[stage]:
            return False
        price -= chain.waiting_prices[stage]
    return False


@compiled
def _bracket_price(chain: _Chain, system: Array, first: int, backlog: float, top_price: float) -> tuple[float, float]:
    """Return a low and a high price close to that of the segment that starts at the stage `first` with `backlog`."""
    low = top_price * _MIN_PRICE_SHARE
    high = top_price
    for _ in range(_BISECTION_STEPS):
        middle = math.sqrt(low * high)
        if _is_price_too_low(chain, system, first, backlog, middle):
            low = middle
        else:
            high = middle
    return low, high


@compiled
def _trace_segment(
    chain: _Chain, system: Array, first: int, backlog: float, prices: tuple[float, float], paths: Array
) -> tuple[float, int]:
    """Follow the backlog at the low and the high price, and find the blend of the two that stays feasible longest.

    The two backlogs after each stage are written to `paths [stages, 2]`. A blend also covers a price at which the
    removed bits jump, such as the late price. The results are the blend's weight on the high price, and the segment's
    last stage, at which the blend touches a limit.
    """
    # The weights in this interval obey all the limits so far. Each end was set by the limit at some stage.
    min_weight = 0.0
    max_weight = 1.0
    min_weight_stage = -1
    max_weight_stage = -1
    price_fall = 0.0
    for stage in range(first, len(paths)):
        for side in range(2):
            before = paths[stage - 1, side] if stage > first else backlog
            removed_bits = _removed_bits(chain, system, stage, prices[side] - price_fall)
            paths[stage, side] = before + chain.arrived_bits[stage] - removed_bits
        price_fall += chain.waiting_prices[stage]

        # More weight means less backlog, so the upper limit needs some weight, and the lower limit allows only so much.
        spread = max(paths[stage, 0] - paths[stage, 1], 1e-100)
        needed_weight = (paths[stage, 0] - chain.max_backlogs[stage]) / spread
        allowed_weight = (paths[stage, 0] - chain.min_backlogs[stage]) / spread
        if needed_weight > max_weight:
            return max_weight, max_weight_stage if max_weight_stage >= 0 else stage
        if allowed_weight < min_weight:
            return min_weight, min_weight_stage if min_weight_stage >= 0 else stage

        if needed_weight >= min_weight:
            min_weight = needed_weight
            min_weight_stage = stage
        if allowed_weight <= max_weight:
            max_weight = allowed_weight
            max_weight_stage = stage
    return min_weight, len(paths) - 1


@compiled
def _taut_string(chain: _Chain, system: Array, top_price: float, backlogs: Array) -> None:
    """Fill `backlogs` with the optimal backlog after each stage, one segment at a time."""
    paths = np.empty((len(backlogs), 2))
    first = 0
    backlog = 0.0
    while first < len(backlogs):
        prices = _bracket_price(chain, system, first, backlog, top_price)
        weight, last = _trace_segment(chain, system, first, backlog, prices, paths)
        for stage in range(first, last + 1):
            blended = paths[stage, 0] + weight * (paths[stage, 1] - paths[stage, 0])
            backlogs[stage] = min(max(blended, chain.min_backlogs[stage]), chain.max_backlogs[stage])
        first = last + 1
        backlog = backlogs[last]


def solve_offline(inputs: Array, parameters: QueueParameters, values: ValueFunction) -> OfflineOptimum:
    """Solve the relaxed problem on `inputs [steps + 1, episodes, width]`, whose first rows hold the initial backlog."""
    blocks = inputs[:-1, :, BLOCK]
    block_waiting_prices = parameters.delay_price * inputs[:-1, :, DURATION]
    waiting_prices = _by_stage(np.zeros_like(block_waiting_prices), block_waiting_prices)
    arrived_bits = _by_stage(inputs[:-1, :, ARRIVED], 0.0)
    arrived_bits[:, 0] = inputs[0, :, TASK]

    # No policy has less backlog than the one that serves at the top price. A larger backlog never helps, so the optimum
    # serves at least the bits that cost less than one block of waiting, which limits its backlog and drops from above.
    min_backlogs, _ = _backlogs_at_price(inputs, parameters, parameters.top_price)
    max_backlogs, max_dropped_bits = _backlogs_at_price(inputs, parameters, block_waiting_prices)
    max_backlogs = np.maximum(max_backlogs, min_backlogs)
    max_dropped_bits[0] = 0.0  # The initial backlog is what remained after the first block's drop.

    backlogs = np.zeros_like(arrived_bits)
    final_costs_j = np.zeros(len(backlogs))
    for episode, length in enumerate(inputs[0, :, BLOCKS_LEFT].astype(int)):
        # The final stage follows the episode's own last block, which is earlier if a trace ends. It leaves no bits.
        final = 2 * length
        arrived_bits[episode, final] = 0
        min_backlogs[episode, final] = 0
        max_backlogs[episode, final] = 0
        final_bits, final_slopes = _convex_final_slopes(
            values, min_backlogs[episode, final - 1], max_backlogs[episode, final - 1]
        )

        stages = slice(0, final + 1)
        chain = _Chain(
            arrived_bits=arrived_bits[episode, stages],
            min_backlogs=min_backlogs[episode, stages],
            max_backlogs=max_backlogs[episode, stages],
            waiting_prices=waiting_prices[episode, stages],
            blocks=read_only_rows(blocks[:, episode]),
            max_dropped_bits=max_dropped_bits[:, episode].copy(),
            final_bits=final_bits,
            final_slopes=final_slopes,
            late_price=parameters.late_price,
        )
        # The search starts so high that the price is still above the task's top price after falling to the last block.
        top_price = 2 * parameters.top_price + chain.waiting_prices.sum()
        _taut_string(chain, parameters.system.packed, top_price, backlogs[episode, stages])

        last_backlog = backlogs[episode, final - 1, None]
        final_cost_j = values.value_j(final_bits[:1]) + polyline_area(final_bits, final_slopes, last_backlog)
        final_costs_j[episode] = final_cost_j[0]

    rows, served_bits = _rows_from_backlogs(inputs, backlogs, max_dropped_bits)
    return OfflineOptimum(rows, served_bits, final_costs_j)


def _backlogs_at_price(inputs: Array, parameters: QueueParameters, prices: Array | float) -> tuple[Array, Array]:
    """Simulate the policy that serves every bit that costs less than `prices`.

    Return the backlog after each stage, `[episodes, stages]`, and the bits dropped, `[steps, episodes]`.
    """
    affordable_bits = bits_at_price(inputs[:-1, :, BLOCK], parameters.system, prices).bits
    rows, served_bits = simulate_queue(inputs, parameters.buffer_bits, serve_up_to(affordable_bits))
    return _by_stage(rows[..., TASK], rows[..., TASK] - served_bits), rows[..., DROPPED]


def _by_stage(drop_values: Array, serve_values: Array | float) -> Array:
    """Interleave values `[steps, episodes]` of the two kinds of stage into `[episodes, stages]`. The final one is 0."""
    steps, episodes = drop_values.shape
    values = np.zeros((2 * steps + 1, episodes))
    values[_DROP_STAGES] = drop_values
    values[_SERVE_STAGES] = serve_values
    return np.ascontiguousarray(values.T)


def _convex_final_slopes(values: ValueFunction, min_bits: float, max_bits: float) -> tuple[Array, Array]:
    """Return backlogs from `min_bits` to `max_bits`, and slopes there that never fall and never exceed those of `W`."""
    is_inside = (values.bits > min_bits) & (values.bits < max_bits)
    bits = np.concatenate([[min_bits], values.bits[is_inside], [max_bits]])
    slopes = np.interp(bits, values.bits, values.slopes)
    # Each slope is lowered to the least one at or after it.
    rising_slopes = np.minimum.accumulate(slopes[::-1])[::-1]
    return bits, rising_slopes.copy()


def _rows_from_backlogs(inputs: Array, backlogs: Array, max_dropped_bits: Array) -> tuple[Array, Array]:
    """Return the rows and the served bits, `[steps, episodes]`, that the `backlogs [episodes, stages]` imply."""
    before_serving = backlogs[:, _DROP_STAGES].T
    after_serving = backlogs[:, _SERVE_STAGES].T
    rows = inputs[:-1].copy()
    rows[..., TASK] = before_serving

    dropped_bits = after_serving[:-1] + rows[1:, :, ARRIVED] - before_serving[1:]
    is_real_drop = dropped_bits > _ROUNDING * before_serving[1:]
    rows[1:, :, DROPPED] = np.where(is_real_drop, np.clip(dropped_bits, 0, max_dropped_bits[1:]), 0.0)
    return rows, np.maximum(before_serving - after_serving, 0)
