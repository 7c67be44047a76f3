"""Find a cell's least cost when each job's nodes are given, by dual decomposition over the two prices of time.

The problem is to minimise the jobs' energy plus the price of their late bits, over their bits, slots and powers, such
that all slots and the server's work fit in the block. It is convex, and only time couples the jobs.

This outer search maximises the dual function over the price of time in phase 2. For each such price, `phase1` finds the
other one. Each probe gives a value of the dual function, and an allocation that either overruns the block or leaves
time idle. A convex combination of one of each kind fits exactly, whether the demand for time is smooth or jumps at the
best price. Units are those of `solvers.dual_function`.
"""

import math
from typing import NamedTuple

import numpy as np

from mec_gym.model.physics import TASK_ROUNDING_SHARE
from mec_gym.solvers.bits_at_price import MAX_STEPS, ROUNDING
from mec_gym.solvers.dual_function import ScaledModel
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.support.elementary import square
from mec_gym.tasks.cell.bit_partition import max_bit_price
from mec_gym.tasks.cell.line_search import (
    PriceProbe,
    empty_bracket,
    is_closed,
    log_excess,
    next_price,
    update_bracket,
    zero_slope_weights,
)
from mec_gym.tasks.cell.marginal_cost import route_cost, unused_link, unused_route
from mec_gym.tasks.cell.phase1 import Candidate, CellJobs, DualBound, TimePrices, no_candidate, search_phase1_price

# The line search's first step assumes that the log excess falls this fast with the log of the price.
_TYPICAL_STEEPNESS = 0.5
# An overrun under this share of the block is rounding error.
_NEGLIGIBLE_OVERRUN = 10 * ROUNDING


class DualResult(NamedTuple):
    """The result of the search: two allocations, of which a convex combination fits in the block.

    Attributes:
        cost: an upper bound on the cost of that combination.
        prices: the last prices that were probed.
        overrunning_plans, fitting_plans: the `Candidate.plans` at a price that is too low, and at one that is not.
        weights: their weights in the combination. If the first is 0, `overrunning_plans` may be empty.
    """

    cost: float
    bound: DualBound
    prices: TimePrices
    overrunning_plans: Array
    fitting_plans: Array
    weights: tuple[float, float]


@compiled
def initial_prices(jobs: list[ScaledModel], late_prices: Array) -> TimePrices:
    """Guess the prices of time. The constants here affect only how soon the search ends.

    The guess is the price at which a link of the geometric mean SNR would carry the load of all jobs that may gain by
    offloading. It is lowered if their bits are not worth that much.
    """
    load = 0.0
    weighted_log_floors = 0.0
    load_value = 0.0
    for index, job in enumerate(jobs):
        max_price = max_bit_price(job, late_prices[index])
        has_other_node = job.helper.max_speed + job.link0.snr + job.link1.snr > 0
        if job.link01.floor < max_price and has_other_node:
            load += job.load
            weighted_log_floors += job.load * math.log(job.link01.floor)
            load_value += job.load * max_price
    if load == 0:
        return TimePrices(0.0, 0.0, 1.0)

    rate = min(load, 3.0)
    price_to_carry_load = math.exp(weighted_log_floors / load + 0.7 * load) * square(rate)
    affordable_price = 0.3 * load_value * rate / load
    price = min(price_to_carry_load, affordable_price)
    return TimePrices(price, price, 0.7)


@compiled
def _can_reach_ap(jobs: list[ScaledModel]) -> bool:
    """Return whether any job has a link to the AP."""
    link_count = 0
    for job in jobs:
        if job.link0.snr + job.link1.snr > 0:
            link_count += 1
    return link_count > 0


@compiled
def _update_routes(cell: CellJobs, phase2_price: float, tolerance: float) -> None:
    """Update `cell.routes` and `cell.max_prices` for this price of time."""
    jobs, _, routes, max_prices, late_prices = cell
    for index in range(len(jobs)):
        max_price = max_bit_price(jobs[index], late_prices[index])
        routes[index] = route_cost(jobs[index], phase2_price, max_price, routes[index], tolerance)
        max_prices[index] = min(max_price, routes[index].price)


@compiled
def _warm_start(last: TimePrices, phase2_price: float) -> TimePrices:
    """Return the start of the inner search, which keeps the last difference between the two prices."""
    phase1_price = last.phase1
    if phase2_price > 0:
        phase1_price = phase2_price + (last.phase1 - last.phase2)
    return TimePrices(phase1_price, phase2_price, last.phase2_length)


@compiled
def _probe_of(candidate: Candidate, phase2_price: float) -> PriceProbe:
    """Return the line search's probe. The function that it minimises is minus the dual function."""
    overrun = candidate.overrun
    if not overrun > _NEGLIGIBLE_OVERRUN:
        overrun = min(overrun, 0.0)
    phase2_length = candidate.prices.phase2_length
    return PriceProbe(
        price=phase2_price,
        excess=log_excess(phase2_length + overrun, phase2_length),
        position=phase2_price,
        intercept=-candidate.cost,
        slope=-overrun,
        load_value=0.0,
    )


@compiled
def search_prices(jobs: list[ScaledModel], late_prices: Array, start: TimePrices, gap: float) -> DualResult:
    """Search from `start` until the cost is within the relative `gap` of the bound. Each job has its own late price."""
    helper_links = [unused_link() for _ in jobs]
    routes = [unused_route() for _ in jobs]
    cell = CellJobs(jobs, helper_links, routes, np.empty(len(jobs)), late_prices)

    # If no job can reach the AP, the time of phase 2 is free, and one inner search solves the problem.
    phase2_price = start.phase2 if _can_reach_ap(jobs) else 0.0
    candidate = no_candidate(start)
    overrunning = candidate
    fitting = candidate
    weights = (0.0, 1.0)
    cost = math.inf
    bound = DualBound(0.0, 0.0)
    bracket = empty_bracket()

    for probe_count in range(MAX_STEPS):
        _update_routes(cell, phase2_price, gap / 100)
        candidate, new_bound = search_phase1_price(cell, _warm_start(candidate.prices, phase2_price), gap)
        if new_bound.value > bound.value:
            bound = new_bound

        probe = _probe_of(candidate, phase2_price)
        bracket = update_bracket(bracket, probe)
        if probe.slope < 0:
            overrunning = candidate
        else:
            fitting = candidate

        weights = (0.0, 1.0)
        cost = fitting.cost
        if overrunning.cost < fitting.cost < math.inf:
            weights = zero_slope_weights(bracket)
            cost = weights[0] * overrunning.cost + weights[1] * fitting.cost

        allowed_gap = gap * bound.value + TASK_ROUNDING_SHARE / 5 * bound.load_value
        if cost - bound.value <= allowed_gap or phase2_price == 0 or is_closed(bracket, 0.0):
            break
        phase2_price = next_price(bracket, probe_count, _TYPICAL_STEEPNESS)
    return DualResult(cost, bound, candidate.prices, overrunning.plans, fitting.plans, weights)
