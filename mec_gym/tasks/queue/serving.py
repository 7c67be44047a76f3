"""The queue's optimal causal policy, given the value function `W` of `value_iteration.py`.

From a backlog of `q` bits, in a block of duration `T` with the least energy `E`, it chooses the bits `w` that wait:

    minimise  E(q - w) + delay_price * T * w + scale * W(w)   over 0 <= w <= q

`scale` is 1 for the oracle. Leaving one more bit costs the price `delay_price * T + scale * W'(w)`. The excess at `w`
is `w`, plus the bits that the block finishes at that price, minus `q`. A local minimum lies wherever the excess turns
from negative to positive, because the marginal energy equals the price there. A scan over the grid of `W` brackets each
such point, and bisection finds it. The cheapest is taken, since `W` need not be convex.
"""

import math

import numpy as np

from mec_gym.model.block import BLOCK, DURATION, TASK
from mec_gym.model.physics import read_only_rows
from mec_gym.solvers.horizon import bits_in_row
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.support.elementary import square
from mec_gym.tasks.queue.rows import QueueParameters
from mec_gym.tasks.queue.value_iteration import ValueFunction

_BISECTION_STEPS = 32
# The slope of `W` counts as falling only if it falls by more than this share.
_SLOPE_TOLERANCE = 1e-9


@compiled
def _slope_and_value(values: ValueFunction, waiting_bits: float) -> tuple[float, float]:
    """Return `W'` and `W` at `waiting_bits`."""
    bits = values.bits
    slopes = values.slopes
    cell = int(np.searchsorted(bits, waiting_bits)) - 1
    cell = min(max(cell, 0), len(bits) - 2)

    run = bits[cell + 1] - bits[cell]
    rise = slopes[cell + 1] - slopes[cell]
    offset_bits = waiting_bits - bits[cell]
    slope = slopes[cell] + rise * offset_bits / run
    return slope, values.values_j[cell] + offset_bits * (slopes[cell] + slope) / 2


@compiled
def _excess_and_cost(
    blocks: Array, row: int, system: Array, delay_price: float, values: ValueFunction, scale: float, trial: float
) -> tuple[float, float]:
    """Return the excess and the objective at `w = trial`.

    The search also runs below 0, to cover the case that the whole backlog is served. Nothing waits there, and the
    price falls smoothly to 0 at `trial = -q`.
    """
    backlog_bits = blocks[row, TASK]
    waiting_bits = max(trial, 0.0)
    waiting_price = delay_price * blocks[row, DURATION]
    slope, value_j = _slope_and_value(values, waiting_bits)
    price = (waiting_price + scale * slope) * square(1 + min(trial, 0.0) / backlog_bits)

    served_bits, energy_j = bits_in_row(blocks, row, system, price)
    excess_bits = waiting_bits + served_bits - backlog_bits
    # The energy is corrected to first order, to that of serving exactly `q - w` bits.
    corrected_energy_j = energy_j - price * excess_bits
    return excess_bits, corrected_energy_j + waiting_price * waiting_bits + scale * value_j


@compiled
def _local_minimum(
    blocks: Array,
    row: int,
    system: Array,
    delay_price: float,
    values: ValueFunction,
    scale: float,
    low: float,
    high: float,
) -> tuple[float, float]:
    """Bisect for the trial from `low` to `high` at which the excess turns positive. Return it and the objective."""
    cost_j = 0.0
    for _ in range(_BISECTION_STEPS):
        middle = (low + high) / 2
        excess_bits, cost_j = _excess_and_cost(blocks, row, system, delay_price, values, scale, middle)
        if excess_bits < 0:
            low = middle
        else:
            high = middle
    return high, cost_j


@compiled
def _best_bits_of_row(
    blocks: Array,
    row: int,
    system: Array,
    delay_price: float,
    top_price: float,
    values: ValueFunction,
    scale: float,
    peak: int,
) -> float:
    """Return the bits to serve in one block. `W` is convex up to the grid point `peak`."""
    backlog_bits = blocks[row, TASK]
    if not backlog_bits > 0:
        return 0.0
    is_convex = backlog_bits <= values.bits[peak]

    # The scan moves the interval from `low` to `high` upwards, starting at the fewest bits that can be left. The convex
    # part has at most one minimum, so it is one interval. After it, each cell of the grid is an interval.
    max_served_bits, _ = bits_in_row(blocks, row, system, top_price)
    min_waiting_bits = backlog_bits - max_served_bits
    low = -backlog_bits if min_waiting_bits < 0 else min_waiting_bits
    high = max(min_waiting_bits, 0.0)
    next_point = max(peak, np.searchsorted(values.bits, high))
    is_negative_at_low = True

    best_cost_j = math.inf
    best_served_bits = 0.0
    while True:
        excess_bits, _ = _excess_and_cost(blocks, row, system, delay_price, values, scale, high)
        is_negative_at_high = excess_bits < 0
        if is_negative_at_low and not is_negative_at_high:
            if is_convex and high == 0:  # Nothing waits, and there is no other minimum to compare costs with.
                return backlog_bits
            trial, cost_j = _local_minimum(blocks, row, system, delay_price, values, scale, low, high)
            if cost_j < best_cost_j:
                best_cost_j = cost_j
                best_served_bits = backlog_bits - max(trial, 0.0)

        if high >= backlog_bits or (is_convex and not is_negative_at_high):
            return best_served_bits
        low = high
        is_negative_at_low = is_negative_at_high
        high = min(values.bits[next_point], backlog_bits)
        next_point += 1


@compiled
def _serve_rows(
    blocks: Array,
    system: Array,
    delay_price: float,
    top_price: float,
    values: ValueFunction,
    scales: Array,
    peak: int,
    served_bits: Array,
) -> None:
    for row in range(len(blocks)):
        served_bits[row] = _best_bits_of_row(blocks, row, system, delay_price, top_price, values, scales[row], peak)


def best_bits(rows: Array, parameters: QueueParameters, values: ValueFunction, scales: Array | float = 1.0) -> Array:
    """Return the bits to serve from each row's backlog, if the bits that wait cost `scales` times `W`."""
    # The peak is the first grid point after which the slope falls, or else the last point.
    slope_falls = values.slopes[1:] < values.slopes[:-1] * (1 - _SLOPE_TOLERANCE)
    peak = int(np.append(slope_falls, True).argmax())

    blocks = read_only_rows(rows[:, BLOCK])
    system = parameters.system.packed
    row_scales = np.full(len(rows), scales)
    served_bits = np.empty(len(rows))
    _serve_rows(blocks, system, parameters.delay_price, parameters.top_price, values, row_scales, peak, served_bits)
    return served_bits
