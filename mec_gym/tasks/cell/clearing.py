"""The prices of time at which a cell's jobs just fill the block. Units are those of `solvers.market`.

The outer search is for the price of the time after phase 1, which the routes to the AP use. For each such price, the
inner search finds that of phase 1: its time is taken from those routes and from every helper's CPU. Each probe gives an
allocation and a value of the dual function, so the searches end on a proven gap.
"""

import math
from typing import NamedTuple

import numpy as np

from mec_gym.model.physics import DUST, PLAN_WIDTH, Plan, store_plan
from mec_gym.solvers.market import Market, best_cpu
from mec_gym.solvers.supply import MAX_STEPS, ROUNDING
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.tasks.cell.bracket import Point, log_excess, narrowed, next_price, open_bracket, steepness, weights
from mec_gym.tasks.cell.jobs import bit_worth, helper_speed, least_cost, split_of, top_speed
from mec_gym.tasks.cell.tariffs import Route, Tariff, link_tariff, no_route, no_tariff, route_tariff


class TimePrices(NamedTuple):
    """The prices of time in phase 1 and after it, and the share of the block that phase 1 leaves."""

    phase1: float
    phase2: float
    rest: float


class Trial(NamedTuple):
    """An allocation that may overrun the block by `overrun`. `plans [jobs, 9]` holds energies in place of powers."""

    cost: float
    overrun: float
    prices: TimePrices
    plans: Array


class Clearing(NamedTuple):
    """The blend of two trials that fits the block, a lower bound on the cost, and the value of all the bits."""

    cost: float
    bound: float
    worth: float
    prices: TimePrices
    low: Array
    high: Array
    weights: tuple[float, float]


@compiled
def _rest(jobs: list[Market], links: list[Tariff], worths: Array, rest: float) -> float:
    """The time that phase 1 leaves, if each helper gets as much as it wants to compute in just that time."""
    low, high = 0.0, 1.0
    for _ in range(MAX_STEPS):
        excess, slope = rest - 1, 1.0
        for job in range(len(jobs)):
            link = links[job]
            if link.rate > 0 and link.price < worths[job]:
                m = jobs[job]
                speed, growth = helper_speed(m, link.price, top_speed(m, link.price, worths[job]), rest)
                excess, slope = excess + rest * speed / link.rate, slope + growth / link.rate
        low, high = (low, rest) if excess > 0 else (rest, high)
        step = excess / slope
        if abs(excess) <= 5 * ROUNDING or abs(step) <= ROUNDING * rest or high - low <= ROUNDING * high:
            break
        rest = min(rest - step, 1.0)
        if not low < rest <= high:
            rest = 0.5 * (low + high) if low > 0 else high / 16
    return rest


@compiled
def _try_prices(
    jobs: list[Market], links: list[Tariff], routes: list[Route], worths: Array, late_price: float, prices: TimePrices
) -> tuple[Trial, Point]:
    """Each job's cheapest allocation at the prices, and the tangent of the cost against the length of phase 1."""
    rest, plans = prices.rest, np.empty((len(jobs), PLAN_WIDTH))
    cost = phase1 = phase2 = dual = cpu_profit = worth = 0.0
    for job in range(len(jobs)):
        m, link, route = jobs[job], links[job], routes[job]
        user_load, speed, left, cpu_price = split_of(m, link.price, worths[job], rest)
        to_ap = left if route.price <= worths[job] else 0.0
        slots = (rest * speed / link.rate if speed > 0 else 0.0, to_ap * route.slot2, to_ap * route.slot3)
        sent = (slots[0] * link.power_w, slots[1] * route.broadcast.power_w, slots[2] * route.relay.power_w)
        store_plan(Plan(slots, (user_load, rest * speed, to_ap), sent), plans, job)
        computing = m.user.cubic * user_load**3 + rest * m.helper.cubic * speed**3
        cost += computing + sent[0] + sent[1] + sent[2] + late_price * (left - to_ap)
        phase1, phase2 = phase1 + slots[0], phase2 + slots[1] + slots[2] + to_ap * m.server_time
        price = min(link.price + cpu_price, worths[job])
        dual, worth = dual + least_cost(m, price), worth + price * m.load
        cpu_profit += best_cpu(m.helper, cpu_price)[1]
    wanted = prices.phase2 + cpu_profit
    point = Point(
        prices.phase1, log_excess(wanted, prices.phase1), -phase1, dual - wanted, prices.phase1 - wanted, worth
    )
    return Trial(cost, phase2 - rest, prices, plans), point


@compiled
def first_prices(jobs: list[Market], late_price: float) -> TimePrices:
    """A rough guess: the price at which typical links carry the jobs' load, unless the bits are not worth as much."""
    load = floors = worth = 0.0
    for m in jobs:
        price = bit_worth(m, late_price)
        if m.link01.floor < price and m.helper.top + m.link0.snr + m.link1.snr > 0:
            load, floors, worth = load + m.load, floors + m.load * math.log(m.link01.floor), worth + m.load * price
    if load == 0:
        return TimePrices(0.0, 0.0, 1.0)
    rate = min(load, 3.0)
    price = min(math.exp(floors / load + 0.7 * load) * rate**2, 0.3 * worth * rate / load)
    return TimePrices(price, price, 0.7)


@compiled
def clear(jobs: list[Market], late_price: float, start: TimePrices, gap: float, enough: float) -> Clearing:
    """Search from `start` until the cost is within `gap` of the bound, or the bound reaches `enough`."""
    links, routes, worths = [no_tariff() for _ in jobs], [no_route() for _ in jobs], np.empty(len(jobs))
    reach_ap = False
    for m in jobs:
        reach_ap |= m.link0.snr + m.link1.snr > 0
    phase2_price, rest = start.phase2 if reach_ap else 0.0, start.rest
    cpu_part = start.phase1 - phase2_price
    low = high = best = Trial(math.inf, 0.0, start, np.empty((0, PLAN_WIDTH)))
    outer, blend, cost, bound, worth, usual = open_bracket(), (0.0, 1.0), math.inf, 0.0, 0.0, 1.5
    tolerance = gap * 1e-2

    for probes in range(MAX_STEPS):
        for job in range(len(jobs)):
            most = bit_worth(jobs[job], late_price)
            routes[job] = route_tariff(jobs[job], phase2_price, most, routes[job], tolerance)
            worths[job] = min(most, routes[job].price)

        inner, phase1_price, least, floor, floor_worth = (
            open_bracket(),
            phase2_price + cpu_part,
            math.inf,
            -math.inf,
            0.0,
        )
        for steps in range(MAX_STEPS):
            for job in range(len(jobs)):
                if jobs[job].helper.top > 0:
                    links[job] = link_tariff(jobs[job].link01, phase1_price, worths[job], links[job], tolerance)
            rest = _rest(jobs, links, worths, rest)
            trial, point = _try_prices(
                jobs, links, routes, worths, late_price, TimePrices(phase1_price, phase2_price, rest)
            )
            if trial.cost + phase2_price * trial.overrun < least:
                best, least = trial, trial.cost + phase2_price * trial.overrun
            if point.intercept - max(point.slope, 0.0) - DUST / 100 * point.worth > floor:
                floor, floor_worth = point.intercept - max(point.slope, 0.0) - DUST / 100 * point.worth, point.worth
            inner = narrowed(inner, point)
            if inner.low.price > 0 and inner.high.price > 0:
                a, b = weights(inner)
                both_worth = a * inner.low.worth + b * inner.high.worth
                both = a * inner.low.intercept + b * inner.high.intercept - DUST / 100 * both_worth
                if both > floor:
                    floor, floor_worth = both, both_worth
                if inner.high.price <= inner.low.price * (1 + 2 * ROUNDING):
                    break
            # While the outer search is far from its root, this one need not be exact.
            slack = min(
                1e-3 * phase2_price * best.overrun**2 / (best.prices.rest + abs(best.overrun)), 1e-3 * (cost - bound)
            )
            if not least - floor > max(gap / 4 * abs(floor), slack) + DUST / 10 * floor_worth or floor >= enough:
                break
            phase1_price = max(next_price(inner, steps, usual), phase2_price)
        if inner.low.price > 0 and inner.high.price > 0:
            usual = min(max(steepness(inner.low, inner.high), 1.0), 4.0)
        if floor > bound:
            bound, worth = floor, floor_worth

        overrun = best.overrun if best.overrun > 10 * ROUNDING else min(best.overrun, 0.0)
        excess = log_excess(best.prices.rest + overrun, best.prices.rest)
        outer = narrowed(outer, Point(phase2_price, excess, phase2_price, -best.cost, -overrun, floor_worth))
        low, high = (best, high) if overrun > 0 else (low, best)
        cost, blend = high.cost, (0.0, 1.0)
        if low.cost < high.cost < math.inf:
            blend = weights(outer)
            cost = blend[0] * low.cost + blend[1] * high.cost
        if cost - bound <= gap * bound + DUST / 5 * worth or bound >= enough or phase2_price == 0:
            break
        if 0 < outer.high.price <= outer.low.price * (1 + 2 * ROUNDING):
            break
        phase2_price, cpu_part = next_price(outer, probes, 0.5), best.prices.phase1 - phase2_price
    return Clearing(cost, bound, worth, best.prices, low.plans, high.plans, blend)
