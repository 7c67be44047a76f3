"""Lower bounds on the cost of a binary choice, whole or in part. Units are those of `solvers.market`.

At any prices of time, the dual function charges each user for its own node alone, and is linear in `rest`, the share of
the block after phase 1. That is a cut. An undecided user is put on its cheapest node, which is concave in `rest`. So
on each stretch of `rest` a cut is least at one end, and the best cut may differ from stretch to stretch.
"""

import math
from typing import NamedTuple

import numpy as np

from mec_gym.model.physics import AP, DUST, HELPER, USER
from mec_gym.solvers.market import Market, best_cpu
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.tasks.cell.clearing import TimePrices
from mec_gym.tasks.cell.jobs import bit_worth, least_cost, split_of
from mec_gym.tasks.cell.tariffs import link_tariff, no_route, no_tariff, route_tariff

MAX_CUTS, STRETCHES = 64, 32
# Taken off every term, so that rounding never lifts a bound.
_SAFE = 1 - DUST / 10


class Cuts(NamedTuple):
    """Cut `c` charges user `u` at a node `fixed[u, node, c] + slope[u, node, c] * rest`.

    Attributes:
        time: `[2, cuts]`, the block's own fixed part and slope.
        undecided: `[users + 1, cuts, STRETCHES + 1]`, the least charge to the users from `u` on, at each `rest`.
        barred: `[users, 3]`, where a node is no better than the user's own even if time is free.
    """

    fixed: Array
    slope: Array
    time: Array
    undecided: Array
    barred: Array


@compiled
def _helper_line(m: Market, link_price: float, late_price: float, rest: float) -> tuple[float, float]:
    """The tangent of a helper's charge at `rest`."""
    cpu_price = split_of(m, link_price, late_price, rest).cpu_price
    return min(link_price + cpu_price, late_price) * m.load, -best_cpu(m.helper, cpu_price)[1]


@compiled
def no_cuts(options: list[Market], late_price: float) -> Cuts:
    """`options` holds each user's three jobs in turn."""
    users = len(options) // 3
    barred = np.zeros((users, 3), np.bool_)
    for user in range(users):
        local, helper, ap = options[3 * user + USER], options[3 * user + HELPER], options[3 * user + AP]
        local_cost = least_cost(local, bit_worth(local, late_price))
        fixed, slope = _helper_line(helper, helper.link01.floor, late_price, 1.0)
        barred[user, HELPER] = fixed + slope >= local_cost
        barred[user, AP] = (
            min(max(ap.link01.floor, min(ap.link0.floor, ap.link1.floor)), late_price) * ap.load >= local_cost
        )
    shape = (users, 3, MAX_CUTS)
    undecided = np.empty((users + 1, MAX_CUTS, STRETCHES + 1))
    return Cuts(np.empty(shape), np.empty(shape), np.empty((2, MAX_CUTS)), undecided, barred)


@compiled
def write_cut(cuts: Cuts, cut: int, options: list[Market], late_price: float, prices: TimePrices, nodes: Array) -> None:
    """The cut at `prices`. If those are optimal for the choice `nodes`, it gives that choice's cost at any `rest`."""
    users = len(nodes)
    # The optimum may be where a helper's CPU is just full. A blend of the tangents on each side is then the level one.
    sides = np.empty((users, 2, 2))
    short_slope = long_slope = prices.phase1 - prices.phase2
    for user in range(users):
        m = options[3 * user + HELPER]
        link_price = math.inf
        if not cuts.barred[user, HELPER]:
            link_price = link_tariff(m.link01, prices.phase1, late_price, no_tariff(), 1e-10).price
        for side in range(2):
            rest = prices.rest * (0.999, 1.001)[side]
            sides[user, side, 0], sides[user, side, 1] = _helper_line(m, link_price, late_price, rest)
        if nodes[user] == HELPER:
            short_slope, long_slope = short_slope + sides[user, 0, 1], long_slope + sides[user, 1, 1]
    short = min(max(long_slope / (long_slope - short_slope), 0.0), 1.0) if long_slope > short_slope else 0.0

    cuts.time[0, cut], cuts.time[1, cut] = -prices.phase1 / _SAFE, prices.phase1 - prices.phase2 / _SAFE
    for point in range(STRETCHES + 1):
        cuts.undecided[users, cut, point] = 0.0
    for user in range(users - 1, -1, -1):
        local, ap = options[3 * user + USER], options[3 * user + AP]
        local_cost, ap_cost = least_cost(local, bit_worth(local, late_price)) * _SAFE, math.inf
        if not cuts.barred[user, AP]:
            ap_cost = (
                min(route_tariff(ap, prices.phase2, late_price, no_route(), 1e-10).price, late_price) * ap.load * _SAFE
            )
        fixed = (short * sides[user, 0, 0] + (1 - short) * sides[user, 1, 0]) * _SAFE
        slope = short * sides[user, 0, 1] + (1 - short) * sides[user, 1, 1]
        if cuts.barred[user, HELPER]:
            fixed = math.inf
        cuts.fixed[user, USER, cut], cuts.fixed[user, HELPER, cut], cuts.fixed[user, AP, cut] = (
            local_cost,
            fixed,
            ap_cost,
        )
        cuts.slope[user, USER, cut], cuts.slope[user, HELPER, cut], cuts.slope[user, AP, cut] = 0.0, slope, 0.0
        for point in range(STRETCHES + 1):
            least = min(local_cost, ap_cost, fixed + slope * (point / STRETCHES))
            cuts.undecided[user, cut, point] = cuts.undecided[user + 1, cut, point] + least


@compiled
def bound_of(cuts: Cuts, count: int, decided: Array, user: int, node: int, best: Array) -> float:
    """No choice costs less that has `user` at `node`, and the users before it as charged in `decided [2, cuts]`."""
    for stretch in range(STRETCHES):
        best[stretch] = 0.0
    for cut in range(count):
        fixed = decided[0, cut] + cuts.fixed[user, node, cut]
        step = (decided[1, cut] + cuts.slope[user, node, cut]) / STRETCHES
        for stretch in range(STRETCHES):
            left, right = cuts.undecided[user + 1, cut, stretch], cuts.undecided[user + 1, cut, stretch + 1] + step
            value = fixed + step * stretch + (left if left < right else right)
            best[stretch] = value if value > best[stretch] else best[stretch]
    bound = math.inf
    for stretch in range(STRETCHES):
        bound = min(bound, best[stretch])
    return bound
