"""Find the queue's least average cost per block, by relative value iteration on a grid of backlogs.

With independent blocks, the queue is an average-cost Markov decision process whose state is the backlog and the block.
The symbols are:

    q, w   the backlog before serving, and the bits left waiting after it
    a, T   an arrival's bits, and a block's duration
    E(L)   a block's least energy for L bits
    V(q)   the relative value of the backlog q, before the block's channel is known
    W(w)   the relative value of leaving w bits waiting, with W(0) = 0

One sweep applies the Bellman equation:

    V(q) = the mean over blocks of the least E(q - w) + delay_price * T * w + W(w), for 0 <= w <= q
    W(w) = the mean over arrivals of V(min(w + a, buffer)) + late_price * max(w + a - buffer, 0), minus that at w = 0

The sweeps work on slopes. By the envelope theorem, `V'(q)` is the mean price of the last bit served, where a price is
a marginal cost in J/bit. `W` need not be convex. A bit that will be dropped anyway costs less the sooner that happens,
so the slope can fall towards a full buffer.
"""

import math
from typing import NamedTuple

import numpy as np

from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.tasks.queue.rows import QueueParameters
from mec_gym.tasks.queue.sampling import Distributions

# The sweeps stop once the bounds on the average cost are within this share of it.
_TOLERANCE = 1e-5
# They also stop once no slope changes by more than this share, which is rounding error.
_ROUNDING = 1e-13
_MAX_SWEEPS = 6000
# An arrival size that is more likely than this makes the slope jump, where that size starts to overflow the buffer.
_ATOM_WEIGHT = 0.005


class ValueFunction(NamedTuple):
    """The value function `W`, whose slope is linear between the points of a grid.

    Attributes:
        bits: the grid of backlogs, from 0 to the buffer's size.
        slopes, values_j: `W'` and `W` at those points.
        min_cost_j, max_cost_j: the least and the greatest rise of a value in the last sweep. The optimal average
            cost per block lies between them.
    """

    bits: Array
    slopes: Array
    values_j: Array
    min_cost_j: float
    max_cost_j: float

    @property
    def cost_j(self) -> float:
        """The optimal average cost per block."""
        return (self.min_cost_j + self.max_cost_j) / 2

    def value_j(self, waiting_bits: Array) -> Array:
        """Return `W(waiting_bits)`, which is what those bits add to the cost of all later blocks."""
        return polyline_area(self.bits, self.slopes, waiting_bits)


class _PricePath(NamedTuple):
    """The curve on which the last bit served costs the same as leaving one more bit. Each field has its points.

    Attributes:
        waiting_bits: the bits left waiting, which never fall along the curve.
        prices: the marginal cost of leaving a bit there.
        price_indices: each price as a fractional index into `Distributions.prices`.
    """

    waiting_bits: Array
    prices: Array
    price_indices: Array


def polyline_area(points: Array, heights: Array, ends: Array) -> Array:
    """Return the area under a polyline from its first point to each of `ends`, by the trapezoidal rule."""
    cell_areas = np.diff(points) * (heights[:-1] + heights[1:]) / 2
    areas_to_points = np.append(0.0, np.cumsum(cell_areas))
    cells = np.maximum(np.searchsorted(points, ends) - 1, 0)
    end_heights = np.interp(ends, points, heights)
    return areas_to_points[cells] + (ends - points[cells]) * (heights[cells] + end_heights) / 2


def iterate_values(distributions: Distributions, parameters: QueueParameters, points: int) -> ValueFunction:
    """Return `W` on a grid of about `points` backlogs."""
    arrivals = distributions.arrivals
    arrival_weights = distributions.arrival_weights
    grid_bits = _backlog_grid(distributions, parameters.buffer_bits, points)
    transitions, overflow_chances = _arrival_transitions(grid_bits, arrivals, arrival_weights)
    step_sizes = _step_sizes(grid_bits, distributions)

    # These describe an arrival into an empty queue.
    admitted_bits = np.minimum(arrivals, parameters.buffer_bits)
    mean_drop_cost_j = (parameters.late_price * (arrivals - admitted_bits)) @ arrival_weights

    slopes = np.zeros(len(grid_bits))
    for _ in range(_MAX_SWEEPS):
        serving_slopes = _serving_slopes(grid_bits, slopes, distributions, parameters.delay_price)
        new_slopes = transitions @ serving_slopes + parameters.late_price * overflow_chances
        slope_changes = new_slopes - slopes
        slopes += step_sizes * slope_changes

        # Before `W(0)` is subtracted, a sweep raises `W` by these amounts, whose range brackets the average cost.
        rise_when_empty_j = polyline_area(grid_bits, serving_slopes, admitted_bits) @ arrival_weights + mean_drop_cost_j
        rises_j = rise_when_empty_j + polyline_area(grid_bits, slope_changes, grid_bits)
        has_converged = np.ptp(rises_j) <= _TOLERANCE * rises_j[0]
        has_stalled = (np.abs(slope_changes) <= _ROUNDING * slopes).all()
        if has_converged or has_stalled:
            break

    values_j = polyline_area(grid_bits, slopes, grid_bits)
    return ValueFunction(grid_bits, slopes, values_j, min_cost_j=float(rises_j.min()), max_cost_j=float(rises_j.max()))


def _backlog_grid(distributions: Distributions, buffer_bits: float, points: int) -> Array:
    """Return backlogs that are dense near an empty and a full buffer, with a pair around each jump of the slope."""
    arrivals = distributions.arrivals
    weights = distributions.arrival_weights

    # The spacing is even up to about `scale_bits` from either end, and then grows geometrically towards the middle.
    scale_bits = np.clip(weights @ arrivals, 1, buffer_bits) / 4
    middle_bits = buffer_bits / 2
    exponents = np.linspace(0, math.log1p(middle_bits / scale_bits), points // 2, endpoint=False)
    lower_half = scale_bits * np.expm1(exponents)
    upper_half = buffer_bits - lower_half

    # The slope can jump or bend where the smallest, the largest or a likely arrival starts to overflow the buffer.
    critical_arrivals = np.append(arrivals[[0, -1]], arrivals[weights > _ATOM_WEIGHT])
    jumps = buffer_bits - critical_arrivals
    gap_bits = 1e-7 * scale_bits + 1e-14 * buffer_bits  # The second term keeps a pair distinct in float64.

    grid_bits = np.concatenate([lower_half, [middle_bits], upper_half, jumps - gap_bits, jumps + gap_bits])
    return np.unique(np.clip(grid_bits, 0, buffer_bits))


def _arrival_transitions(grid_bits: Array, arrivals: Array, weights: Array) -> tuple[Array, Array]:
    """Return the chance that an arrival takes each grid point to each other one, and the chance that it overflows.

    A backlog between two points is split between them, in the proportions of linear interpolation.
    """
    points = len(grid_bits)
    buffer_bits = grid_bits[-1]
    transitions = np.empty((points, points))
    for point, waiting_bits in enumerate(grid_bits):
        fits = waiting_bits + arrivals <= buffer_bits
        positions = np.interp(waiting_bits + arrivals[fits], grid_bits, np.arange(points))
        cells = np.minimum(positions.astype(int), points - 2)
        upper_weights = weights[fits] * (positions - cells)
        lower_weights = weights[fits] - upper_weights
        transitions[point] = np.bincount(cells, lower_weights, points) + np.bincount(cells + 1, upper_weights, points)

    overflows = grid_bits[:, None] + arrivals > buffer_bits
    return transitions, overflows @ weights


def _step_sizes(grid_bits: Array, distributions: Distributions) -> Array:
    """Return the factor, at least 1, by which each grid point's update is multiplied.

    Where a cell is wider than the backlog can move in one block, plain sweeps would converge very slowly. One sweep
    then stands for as many blocks as it takes to cross the cell.
    """
    cell_bits = np.diff(grid_bits, prepend=-math.inf, append=math.inf)
    narrower_cell_bits = np.minimum(cell_bits[:-1], cell_bits[1:])
    max_move_bits = distributions.arrivals[-1] + 2 * distributions.rates_bps.max() * distributions.durations_s.max()
    return np.maximum(narrower_cell_bits / max_move_bits, 1)


def _serving_slopes(grid_bits: Array, slopes: Array, distributions: Distributions, delay_price: float) -> Array:
    """Return `V'` on the grid, given the `slopes` of `W`."""
    mean_prices = np.zeros(len(grid_bits))
    for duration_s, duration_weight in zip(distributions.durations_s, distributions.duration_weights, strict=True):
        path = _price_path(grid_bits, slopes + delay_price * duration_s, distributions.prices)
        served_bits = distributions.rates_bps * duration_s
        weights = distributions.rate_weights * duration_weight
        _add_mean_prices(
            served_bits, weights, path.waiting_bits, path.prices, path.price_indices, grid_bits, mean_prices
        )
    return mean_prices


def _price_path(grid_bits: Array, leaving_prices: Array, price_grid: Array) -> _PricePath:
    """Return the polyline through `(grid_bits, leaving_prices)`, with further points where it crosses `price_grid`.

    It starts at a price of 0 with nothing waiting, to cover the backlogs that are served whole. With the further
    points, both the bits waiting and the bits served are linear between any two neighbours.
    """
    corner_bits = np.append(0.0, grid_bits)
    corner_prices = np.append(0.0, np.minimum(leaving_prices, price_grid[-1]))
    corner_cells = np.searchsorted(price_grid, corner_prices, "right") - 1

    # Each corner contributes itself, and then the crossings on the way to the next corner.
    crossings = np.append(np.abs(np.diff(corner_cells)), 0)
    counts = crossings + 1
    first_points = np.cumsum(counts) - counts

    # From here on, arrays have an entry for each point. It is the `rank`-th crossing after its `corner`.
    corner = np.repeat(np.arange(len(corner_prices)), counts)
    next_corner = np.minimum(corner + 1, len(grid_bits))
    rank = np.arange(len(corner)) - first_points[corner]
    is_crossing = rank > 0

    rise = corner_prices[next_corner] - corner_prices[corner]
    crossed_index = corner_cells[corner] + np.where(rise > 0, rank, 1 - rank)
    crossed_prices = price_grid[np.where(is_crossing, crossed_index, 0)]
    prices = np.where(is_crossing, crossed_prices, corner_prices[corner])

    fractions = np.divide(prices - corner_prices[corner], rise, out=np.zeros(len(corner)), where=is_crossing)
    waiting_bits = corner_bits[corner] + fractions * (corner_bits[next_corner] - corner_bits[corner])
    price_indices = np.interp(prices, price_grid, np.arange(len(price_grid)))
    return _PricePath(waiting_bits, prices, price_indices)


@compiled
def _price_of_cheaper(old_price: float, old_j: float, new_price: float, new_j: float, cell_bits: float) -> float:
    """Return the price of the cheaper of two ways to serve one backlog.

    If their costs cross within the grid's cell, the two prices are blended. Otherwise the sweeps could flip between
    them for ever.
    """
    cells_from_tie = (old_j - new_j) / (abs(new_price - old_price) * cell_bits + 1e-300)
    new_weight = min(max(0.5 + cells_from_tie, 0.0), 1.0)
    return old_price + new_weight * (new_price - old_price)


@compiled
def _add_mean_prices(
    served_bits: Array,
    weights: Array,
    waiting_bits: Array,
    prices: Array,
    price_indices: Array,
    grid_bits: Array,
    mean_prices: Array,
) -> None:
    """Add to `mean_prices` the weighted price of the last bit served from each backlog of the grid.

    `served_bits [channels, prices]` is what each channel finishes at each price of the price grid. The next three
    arrays after `weights` are a `_PricePath`. Each point of that path satisfies the optimality condition for one
    backlog, which is its bits waiting plus its bits served. The cost there is the integral of the price over that
    backlog. Where the backlog falls and rises again along the path, several points share it, and the cheapest is used.
    """
    points = len(grid_bits)
    best_costs_j = np.empty(points)
    best_prices = np.empty(points)
    for channel in range(len(served_bits)):
        start_bits = 0.0
        start_cost_j = 0.0
        point = 0  # This is the next grid point that the path will reach.
        points_reached = 0
        for step in range(1, len(prices)):
            start_price = prices[step - 1]
            end_price = prices[step]
            column = min(int(price_indices[step]), served_bits.shape[1] - 2)
            served_below = served_bits[channel, column]
            served_above = served_bits[channel, column + 1]
            fraction = price_indices[step] - column
            end_bits = waiting_bits[step] + served_below + fraction * (served_above - served_below)

            # If the backlog falls on this step, the grid points that it passes will be reached again.
            while point > 0 and grid_bits[point - 1] > end_bits:
                point -= 1

            while point < points and grid_bits[point] <= end_bits and end_bits > start_bits:
                offset_bits = grid_bits[point] - start_bits
                price = start_price + (end_price - start_price) * offset_bits / (end_bits - start_bits)
                cost_j = start_cost_j + offset_bits * (start_price + price) / 2
                if point < points_reached:
                    cell_bits = (grid_bits[min(point + 1, points - 1)] - grid_bits[point - 1]) / 2
                    price = _price_of_cheaper(best_prices[point], best_costs_j[point], price, cost_j, cell_bits)
                    cost_j = min(cost_j, best_costs_j[point])
                best_costs_j[point] = cost_j
                best_prices[point] = price
                point += 1
                points_reached = max(points_reached, point)

            start_cost_j += (end_bits - start_bits) * (start_price + end_price) / 2
            start_bits = end_bits

        # A backlog that the path never reaches gets the price at the path's end.
        for point in range(points):
            price = best_prices[point] if point < points_reached else prices[-1]
            mean_prices[point] += weights[channel] * price


# Pickles of earlier releases use this name.
Values = ValueFunction
