"""Find the best length of phase 1, given the price of time in phase 2. This is the inner dual search.

It minimises `cost + phase2_price * overrun` over all jobs' bits, slots and powers. The overrun is the time that the
routes to the AP and the server need, less the length of phase 2.

Phase 1 takes its time from those routes and from every helper's CPU. At the optimum the price of its time therefore
equals the opportunity cost, which is the price of phase 2 plus the surplus of all the helpers' CPUs. `line_search`
finds that price. Each probe gives an allocation, and a tangent under the objective as a function of the length of
phase 1. The tangents give the lower bound. Units are those of `solvers.dual_function`.
"""

import math
from typing import NamedTuple

import numpy as np

from mec_gym.model.physics import PLAN_WIDTH, TASK_ROUNDING_SHARE, BlockPlan, store_plan
from mec_gym.solvers.bits_at_price import MAX_STEPS, ROUNDING
from mec_gym.solvers.dual_function import ScaledModel, best_cpu
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.support.elementary import square
from mec_gym.tasks.cell.bit_partition import best_helper_speed, job_dual_value, max_helper_speed, partition_bits
from mec_gym.tasks.cell.line_search import (
    Bracket,
    PriceProbe,
    change_variable,
    empty_bracket,
    is_closed,
    log_excess,
    next_price,
    update_bracket,
    zero_slope_weights,
)
from mec_gym.tasks.cell.marginal_cost import LinkCost, RouteCost, link_cost

# The line search's first step assumes that the log excess falls this fast with the log of the price.
_TYPICAL_STEEPNESS = 1.5
# A link is dropped only if it costs clearly more than the alternative, so that a near tie is still solved.
_LINK_PRICE_MARGIN = 1 + 1e-6
# Across a jump, the search variable has these values at the low price and at the high price.
_JUMP_START = 1.0
_JUMP_END = 2.0


class CellJobs(NamedTuple):
    """The jobs of one cell, with their latest marginal costs. Each field has one entry for each job.

    Attributes:
        helper_links: the cost of sending a bit to the helper.
        routes: the cost of having a bit computed at the AP.
        max_prices: the cost of a bit that neither the user nor the helper computes.
        late_prices: the cost of a late bit.
    """

    jobs: list[ScaledModel]
    helper_links: list[LinkCost]
    routes: list[RouteCost]
    max_prices: Array
    late_prices: Array


class TimePrices(NamedTuple):
    """The prices of time in the two phases, and the share of the block that phase 1 leaves at those prices."""

    phase1: float
    phase2: float
    phase2_length: float


class Candidate(NamedTuple):
    """An allocation that is cheapest at `prices`, but need not fit in the block.

    Attributes:
        cost: its energy plus the price of its late bits.
        overrun: the share of the block by which it is too long. It is negative if time is left idle.
        plans: `[jobs, 9]`, with each slot's energy in place of its power.
    """

    cost: float
    overrun: float
    prices: TimePrices
    plans: Array


class DualBound(NamedTuple):
    """A value of the dual function. Its rounding error is proportional to `load_value`, the sum of load times price."""

    value: float
    load_value: float


@compiled
def no_candidate(prices: TimePrices) -> Candidate:
    """Return a placeholder that every real candidate beats."""
    return Candidate(math.inf, 0.0, prices, np.empty((0, PLAN_WIDTH)))


@compiled
def _solve_phase2_length(cell: CellJobs, max_speeds: Array, guess: float) -> float:
    """Return the length t of phase 2 at which the two phases exactly fill the block.

    Helper k computes at its best speed v_k(t), so its link of rate r_k needs the time `t v_k(t) / r_k`. This solves
    `t + sum_k t v_k(t) / r_k = 1` by Newton's method, with bisection as a safeguard.
    """
    jobs = cell.jobs
    helper_links = cell.helper_links
    length = guess
    low = 0.0
    high = 1.0
    for _ in range(MAX_STEPS):
        excess = length - 1
        derivative = 1.0
        for index in range(len(jobs)):
            if max_speeds[index] > 0:
                link = helper_links[index]
                speed, load_derivative = best_helper_speed(jobs[index], link.price, max_speeds[index], length)
                excess += length * speed / link.rate
                derivative += load_derivative / link.rate

        if excess > 0:
            high = length
        else:
            low = length
        step = excess / derivative
        if abs(excess) <= 5 * ROUNDING or abs(step) <= ROUNDING * length or high - low <= ROUNDING * high:
            break

        length = min(length - step, 1.0)
        if not low < length <= high:
            length = 0.5 * (low + high) if low > 0 else high / 16
    return length


@compiled
def _probe_prices(
    cell: CellJobs, max_speeds: Array, prices: TimePrices, search_value: float
) -> tuple[Candidate, PriceProbe]:
    """Return the cheapest allocation at `prices`, and its tangent as the line search's probe at `search_value`.

    No helper runs faster than its entry in `max_speeds`.
    """
    jobs, helper_links, routes, max_prices, late_prices = cell
    phase2_length = prices.phase2_length
    plans = np.empty((len(jobs), PLAN_WIDTH))
    cost = 0.0
    phase1_time = 0.0
    phase2_time = 0.0
    dual_value = 0.0
    load_value = 0.0
    helper_cpu_surplus = 0.0

    for index in range(len(jobs)):
        job = jobs[index]
        link = helper_links[index]
        route = routes[index]
        partition = partition_bits(job, link.price, max_prices[index], max_speeds[index], phase2_length)
        user_load, helper_speed, remaining_load, helper_cpu_price = partition
        helper_load = phase2_length * helper_speed
        ap_load = remaining_load if route.price <= max_prices[index] else 0.0

        slot1 = helper_load / link.rate if helper_speed > 0 else 0.0
        slot2 = ap_load * route.slot2_per_bit
        slot3 = ap_load * route.slot3_per_bit
        energies = (slot1 * link.power_w, slot2 * route.broadcast.power_w, slot3 * route.relay.power_w)
        store_plan(BlockPlan((slot1, slot2, slot3), (user_load, helper_load, ap_load), energies), plans, index)

        user_energy = job.user.power_coefficient * user_load * square(user_load)
        helper_energy = phase2_length * job.helper.power_coefficient * helper_speed * square(helper_speed)
        late_cost = late_prices[index] * (remaining_load - ap_load)
        cost += user_energy + helper_energy + energies[0] + energies[1] + energies[2] + late_cost
        phase1_time += slot1
        phase2_time = phase2_time + slot2 + slot3 + ap_load * job.server_time

        bit_price = min(link.price + helper_cpu_price, max_prices[index])
        dual_value += job_dual_value(job, bit_price)
        load_value += bit_price * job.load
        _, cpu_surplus = best_cpu(job.helper, helper_cpu_price)
        helper_cpu_surplus += cpu_surplus

    # This margin keeps rounding from lifting the bound above the optimum.
    dual_value -= TASK_ROUNDING_SHARE / 100 * load_value
    opportunity_cost = prices.phase2 + helper_cpu_surplus
    probe = PriceProbe(
        price=search_value,
        excess=log_excess(opportunity_cost, prices.phase1),
        position=-phase1_time,
        intercept=dual_value - opportunity_cost,
        slope=prices.phase1 - opportunity_cost,
        load_value=load_value,
    )
    return Candidate(cost, phase2_time - phase2_length, prices, plans), probe


@compiled
def _max_speeds_at_price(cell: CellJobs, phase1_price: float, tolerance: float) -> Array:
    """Update `cell.helper_links` for this price of time, and return the highest speed that pays for each helper."""
    jobs, helper_links, _, max_prices, _ = cell
    max_speeds = np.zeros(len(jobs))
    for index in range(len(jobs)):
        job = jobs[index]
        if job.helper.max_speed > 0:
            max_link_price = max_prices[index] * _LINK_PRICE_MARGIN
            link = link_cost(job.link01, phase1_price, max_link_price, helper_links[index], tolerance)
            helper_links[index] = link
            max_speeds[index] = max_helper_speed(job, link.price, max_prices[index])
    return max_speeds


@compiled
def _max_speeds_across_jump(speeds_at_low: Array, speeds_at_high: Array, search_value: float) -> Array:
    """Interpolate linearly between the helpers' speeds just below and just above the price at which they jump."""
    max_speeds = np.zeros(len(speeds_at_low))
    for index in range(len(max_speeds)):
        fastest = speeds_at_low[index]
        slowest = speeds_at_high[index]
        max_speeds[index] = min(slowest + (_JUMP_END - search_value) * (fastest - slowest), fastest)
    return max_speeds


@compiled
def _improve_bound(bound: DualBound, probe: PriceProbe, bracket: Bracket) -> DualBound:
    """Return the highest of `bound`, the minimum of the probe's tangent, and the value where two tangents meet."""
    # The tangent is least where phase 1 is empty, or where it fills the block.
    tangent_minimum = probe.intercept - max(probe.slope, 0.0)
    if tangent_minimum > bound.value:
        bound = DualBound(tangent_minimum, probe.load_value)

    low = bracket.low
    high = bracket.high
    if low.price > 0 and high.price > 0:
        low_weight, high_weight = zero_slope_weights(bracket)
        intersection = low_weight * low.intercept + high_weight * high.intercept
        if intersection > bound.value:
            bound = DualBound(intersection, low_weight * low.load_value + high_weight * high.load_value)
    return bound


@compiled
def search_phase1_price(cell: CellJobs, start: TimePrices, gap: float) -> tuple[Candidate, DualBound]:
    """Minimise `cost + start.phase2 * overrun` to within the relative `gap`. Return the best candidate and the bound.

    A helper whose CPU is nearly free goes from taking all bits to taking none at a single price. If the bracket closes
    on such a jump, the price is held, and the search goes on over the helpers' speeds between the two sides.
    """
    phase1_price, phase2_price, phase2_length = start
    tolerance = gap / 100
    best = no_candidate(start)
    best_objective = math.inf
    bound = DualBound(-math.inf, 0.0)
    bracket = empty_bracket()
    probe_count = 0
    search_value = phase1_price
    at_jump = False
    # These two are replaced before they are read. Starting from an existing array saves an allocation.
    speeds_at_low = cell.max_prices
    speeds_at_high = cell.max_prices

    for _ in range(2 * MAX_STEPS):
        if at_jump:
            max_speeds = _max_speeds_across_jump(speeds_at_low, speeds_at_high, search_value)
        else:
            max_speeds = _max_speeds_at_price(cell, phase1_price, tolerance)
        phase2_length = _solve_phase2_length(cell, max_speeds, phase2_length)
        prices = TimePrices(phase1_price, phase2_price, phase2_length)
        candidate, probe = _probe_prices(cell, max_speeds, prices, search_value)

        objective = candidate.cost + phase2_price * candidate.overrun
        if objective < best_objective:
            best = candidate
            best_objective = objective
        bracket = update_bracket(bracket, probe)
        bound = _improve_bound(bound, probe, bracket)
        allowed_gap = gap / 4 * abs(bound.value) + TASK_ROUNDING_SHARE / 10 * bound.load_value
        if not best_objective - bound.value > allowed_gap:
            break

        if not at_jump:
            if probe.slope < 0:
                speeds_at_low = max_speeds
            else:
                speeds_at_high = max_speeds
            if is_closed(bracket, tolerance):
                bracket = change_variable(bracket, _JUMP_START, _JUMP_END)
                at_jump = True
                probe_count = 0
        elif is_closed(bracket, 0.0):
            break

        search_value = next_price(bracket, probe_count, _TYPICAL_STEEPNESS)
        probe_count += 1
        if not at_jump:
            # The opportunity cost of phase 1 is never under the price of phase 2.
            search_value = max(search_value, phase2_price)
            phase1_price = search_value
    return best, bound
