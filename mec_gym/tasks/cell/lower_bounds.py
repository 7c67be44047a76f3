"""Give branch and bound its Lagrangian lower bounds on the cost of binary offloading, with some users' nodes decided.

Let t be the length of phase 2 as a share of the block. At any two prices of time, the dual function has one term for
the block's time and one for each user at its node, and each term is linear in t. That set of terms is called a cut.

An undecided user takes the least of its three terms, which is concave in t. So on any segment of t, a cut is least at
one of the segment's ends. The bound takes the highest cut on each segment, and then the lowest segment.
Units are those of `solvers.dual_function`.
"""

import math
from typing import NamedTuple

import numpy as np

from mec_gym.model.physics import AP, HELPER, TASK_ROUNDING_SHARE, USER
from mec_gym.solvers.dual_function import ScaledModel, best_cpu
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.tasks.cell.bit_partition import job_dual_value, max_bit_price, max_helper_speed, partition_bits
from mec_gym.tasks.cell.marginal_cost import link_cost, route_cost, unused_link, unused_route
from mec_gym.tasks.cell.phase1 import TimePrices

MAX_CUTS = 64
SEGMENTS = 32
# The segments of t are finer near 0, since helpers that are far faster than their links need very little time.
_SEGMENT_ENDS = np.concatenate([[0.0], np.geomspace(1e-4, 0.1, 8), np.linspace(0.1, 1.0, SEGMENTS - 7)[1:]])
# Positive terms are multiplied by this factor and negative ones divided by it, so that rounding never lifts a bound.
_ROUNDING_MARGIN = 1 - TASK_ROUNDING_SHARE / 10
# The costs of the links in a cut are found to this relative tolerance.
_LINK_TOLERANCE = 1e-10
# A helper's tangents are taken at these multiples of t, just below it and just above it.
_SIDE_FACTORS = (0.999, 1.001)
# Multiples of these two irrational numbers, modulo 1, cover the unit square evenly. They form the R2 sequence.
_ANGLE_STRIDE = 0.7548776662
_SIZE_STRIDE = 0.5698402910


class Cuts(NamedTuple):
    """The cuts of one search.

    In cut `c`, the term of user `u` at `node` is `intercepts[u, node, c]`, plus `slopes[u, c] * t` at the helper.

    Attributes:
        prices: `[cuts, 2]`, the prices of time in the two phases.
        undecided_sums: `[users + 1, cuts, SEGMENTS + 1]`, the least sum of the terms of the users from `u` on, at each
            end of a segment.
        local_costs: `[users]`, the cost of each task if its user computes it.
        dominated: `[users, 3]`, true where a node is no cheaper than local computing even if time is free.
    """

    prices: Array
    intercepts: Array
    slopes: Array
    undecided_sums: Array
    local_costs: Array
    dominated: Array


class DecidedSums(NamedTuple):
    """For each cut, the line in t that sums the term of the block's time and the terms of the decided users."""

    intercepts: Array
    slopes: Array


@compiled
def _helper_tangent(
    job: ScaledModel, link_price: float, late_price: float, phase2_length: float
) -> tuple[float, float]:
    """Return the intercept and the slope of the tangent, at `phase2_length`, to the cost of a task at its helper."""
    max_speed = max_helper_speed(job, link_price, late_price)
    cpu_price = partition_bits(job, link_price, late_price, max_speed, phase2_length).helper_cpu_price
    _, cpu_surplus = best_cpu(job.helper, cpu_price)
    return min(link_price + cpu_price, late_price) * job.load, -cpu_surplus


@compiled
def empty_cuts(node_jobs: list[ScaledModel], late_price: float) -> Cuts:
    """Return room for the cuts, with `local_costs` and `dominated` filled in.

    `node_jobs[3 * user + node]` is the user's task as a job for that node alone.
    """
    users = len(node_jobs) // 3
    local_costs = np.empty(users)
    dominated = np.zeros((users, 3), np.bool_)
    for user in range(users):
        local_job = node_jobs[3 * user + USER]
        local_costs[user] = job_dual_value(local_job, max_bit_price(local_job, late_price))

        # If time is free, a link costs its floor, and the helper has the whole block.
        helper_job = node_jobs[3 * user + HELPER]
        helper_cost = math.inf
        if helper_job.helper.max_speed > 0:
            intercept, slope = _helper_tangent(helper_job, helper_job.link01.floor, late_price, 1.0)
            helper_cost = intercept + slope
        dominated[user, HELPER] = helper_cost >= local_costs[user]

        ap_job = node_jobs[3 * user + AP]
        route_floor = max(ap_job.link01.floor, min(ap_job.link0.floor, ap_job.link1.floor))
        dominated[user, AP] = min(route_floor, late_price) * ap_job.load >= local_costs[user]

    prices = np.empty((MAX_CUTS, 2))
    intercepts = np.empty((users, 3, MAX_CUTS))
    slopes = np.empty((users, MAX_CUTS))
    undecided_sums = np.empty((users + 1, MAX_CUTS, SEGMENTS + 1))
    return Cuts(prices, intercepts, slopes, undecided_sums, local_costs, dominated)


@compiled
def _tangents_on_both_sides(
    cuts: Cuts, node_jobs: list[ScaledModel], late_price: float, prices: TimePrices
) -> tuple[Array, Array]:
    """Return the intercepts and slopes `[users, 2]` of each helper's tangents just below and above the prices' t."""
    users = len(node_jobs) // 3
    intercepts = np.zeros((users, 2))
    slopes = np.zeros((users, 2))
    for user in range(users):
        if cuts.dominated[user, HELPER]:
            continue
        job = node_jobs[3 * user + HELPER]
        link_price = link_cost(job.link01, prices.phase1, late_price, unused_link(), _LINK_TOLERANCE).price
        for side, factor in enumerate(_SIDE_FACTORS):
            intercept, slope = _helper_tangent(job, link_price, late_price, prices.phase2_length * factor)
            intercepts[user, side] = intercept
            slopes[user, side] = slope
    return intercepts, slopes


@compiled
def _levelling_weight(cuts: Cuts, side_slopes: Array, prices: TimePrices, nodes: Array) -> float:
    """Return the weight on the tangents below t that makes the cut of the choice `nodes` as level in t as it can be."""
    slope_below = prices.phase1 - prices.phase2
    slope_above = slope_below
    for user in range(len(nodes)):
        if nodes[user] == HELPER and not cuts.dominated[user, HELPER]:
            slope_below += side_slopes[user, 0]
            slope_above += side_slopes[user, 1]
    if slope_above > slope_below:
        return min(max(slope_above / (slope_above - slope_below), 0.0), 1.0)
    return 0.0


@compiled
def write_cut(
    cuts: Cuts, cut: int, node_jobs: list[ScaledModel], late_price: float, prices: TimePrices, nodes: Array
) -> None:
    """Write the cut at `prices` into place number `cut`.

    If the prices are optimal for the choice `nodes`, the cut gives that choice's cost at every t. The optimum may be at
    a kink, where a helper just reaches its top speed. So the tangents on both sides are combined into a level one.
    """
    users = len(nodes)
    side_intercepts, side_slopes = _tangents_on_both_sides(cuts, node_jobs, late_price, prices)
    weight_below = _levelling_weight(cuts, side_slopes, prices, nodes)
    weight_above = 1 - weight_below

    cuts.prices[cut, 0] = prices.phase1
    cuts.prices[cut, 1] = prices.phase2
    for end in range(SEGMENTS + 1):
        cuts.undecided_sums[users, cut, end] = 0.0

    for user in range(users - 1, -1, -1):
        local_term = cuts.local_costs[user] * _ROUNDING_MARGIN

        helper_intercept = math.inf
        if not cuts.dominated[user, HELPER]:
            helper_intercept = weight_below * side_intercepts[user, 0] + weight_above * side_intercepts[user, 1]
            helper_intercept *= _ROUNDING_MARGIN
        helper_slope = (weight_below * side_slopes[user, 0] + weight_above * side_slopes[user, 1]) / _ROUNDING_MARGIN

        ap_term = math.inf
        if not cuts.dominated[user, AP]:
            job = node_jobs[3 * user + AP]
            route = route_cost(job, prices.phase2, late_price, unused_route(), _LINK_TOLERANCE)
            ap_term = min(route.price, late_price) * job.load * _ROUNDING_MARGIN

        cuts.intercepts[user, USER, cut] = local_term
        cuts.intercepts[user, HELPER, cut] = helper_intercept
        cuts.intercepts[user, AP, cut] = ap_term
        cuts.slopes[user, cut] = helper_slope
        for end in range(SEGMENTS + 1):
            least_term = min(local_term, ap_term, helper_intercept + helper_slope * _SEGMENT_ENDS[end])
            cuts.undecided_sums[user, cut, end] = cuts.undecided_sums[user + 1, cut, end] + least_term


@compiled
def add_decided_user(cuts: Cuts, cut_count: int, sums: DecidedSums, user: int, node: int) -> None:
    """Add the term of `user` at `node` to the sums of every cut."""
    for cut in range(cut_count):
        sums.intercepts[cut] += cuts.intercepts[user, node, cut]
        sums.slopes[cut] += cuts.slopes[user, cut] if node == HELPER else 0.0


@compiled
def reset_sums(cuts: Cuts, cut_count: int, sums: DecidedSums, nodes: Array, decided_count: int) -> None:
    """Set the sums to the term of the block's time plus those of the first `decided_count` users at their `nodes`."""
    for cut in range(cut_count):
        phase1_price = cuts.prices[cut, 0] / _ROUNDING_MARGIN
        phase2_price = cuts.prices[cut, 1] / _ROUNDING_MARGIN
        # The block's term is -(phase1_price * (1 - t) + phase2_price * t).
        sums.intercepts[cut] = -phase1_price
        sums.slopes[cut] = phase1_price - phase2_price
    for user in range(decided_count):
        add_decided_user(cuts, cut_count, sums, user, nodes[user])


@compiled
def _segment_minimum(cuts: Cuts, cut: int, intercept: float, slope: float, decided_count: int, segment: int) -> float:
    """Return a cut's least value on one segment, given the line that sums its decided terms."""
    at_start = cuts.undecided_sums[decided_count, cut, segment] + slope * _SEGMENT_ENDS[segment]
    at_end = cuts.undecided_sums[decided_count, cut, segment + 1] + slope * _SEGMENT_ENDS[segment + 1]
    return intercept + (at_start if at_start < at_end else at_end)


@compiled
def branch_bound(cuts: Cuts, cut_count: int, sums: DecidedSums, user: int, node: int, segment_bounds: Array) -> float:
    """Return a lower bound on all choices that have `user` at `node`, and the users before it as in `sums`.

    `segment_bounds [SEGMENTS]` is working space.
    """
    for segment in range(SEGMENTS):
        segment_bounds[segment] = 0.0
    for cut in range(cut_count):
        intercept = sums.intercepts[cut] + cuts.intercepts[user, node, cut]
        user_slope = cuts.slopes[user, cut] if node == HELPER else 0.0
        slope = sums.slopes[cut] + user_slope
        # This is the search's innermost loop. It stores unconditionally, so that the compiler can vectorise it.
        for segment in range(SEGMENTS):
            value = _segment_minimum(cuts, cut, intercept, slope, user + 1, segment)
            segment_bounds[segment] = value if value > segment_bounds[segment] else segment_bounds[segment]

    bound = math.inf
    for segment in range(SEGMENTS):
        bound = min(bound, segment_bounds[segment])
    return bound


@compiled
def perturbed_prices(
    cuts: Cuts, cut_count: int, sums: DecidedSums, decided_count: int, last_used: Array, cut_number: int
) -> TimePrices:
    """Return prices for a new cut that may raise a branch's bound.

    They are a quasi-random perturbation of the best cut's prices on the segment whose bound is lowest. `cut_number`
    counts the cuts made so far. It is written into `last_used` for the best cut of each segment, to protect it.
    """
    weakest_bound = math.inf
    weakest_segment = 0
    weakest_segment_cut = 0
    for segment in range(SEGMENTS):
        segment_bound = -math.inf
        best_cut = 0
        for cut in range(cut_count):
            value = _segment_minimum(cuts, cut, sums.intercepts[cut], sums.slopes[cut], decided_count, segment)
            if value > segment_bound:
                segment_bound = value
                best_cut = cut
        last_used[best_cut] = cut_number
        if segment_bound < weakest_bound:
            weakest_bound = segment_bound
            weakest_segment = segment
            weakest_segment_cut = best_cut

    phase1_price = cuts.prices[weakest_segment_cut, 0]
    phase2_price = cuts.prices[weakest_segment_cut, 1]
    if not phase2_price > 0:
        phase2_price = phase1_price

    # The step in the logs of the two prices has any direction, and a size from 0.02 to 2.
    angle = 2 * math.pi * _ANGLE_STRIDE * cut_number
    size = 2 * math.exp(-4.6 * (_SIZE_STRIDE * cut_number % 1))
    return TimePrices(
        phase1_price * math.exp(size * math.cos(angle)),
        phase2_price * math.exp(size * math.sin(angle)),
        0.5 * (_SEGMENT_ENDS[weakest_segment] + _SEGMENT_ENDS[weakest_segment + 1]),
    )
