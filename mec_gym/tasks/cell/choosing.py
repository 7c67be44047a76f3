"""The best node for each user, by branch and bound.

The open branch with the least bound is followed down to a whole choice. Solving that choice gives its prices of time,
and with them a new cut for every branch.
"""

import heapq
import math

import numpy as np

from mec_gym.model.physics import AP, HELPER, USER, setting_at
from mec_gym.solvers.market import Market
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.tasks.cell.clearing import TimePrices, clear, first_prices
from mec_gym.tasks.cell.cuts import MAX_CUTS, STRETCHES, Cuts, bound_of, no_cuts, write_cut
from mec_gym.tasks.cell.jobs import bit_worth, least_cost
from mec_gym.tasks.cell.timing import MAX_GAP, job_of

# Bounding a branch is one step of the search. Solving a whole choice takes about as long as this many.
SOLVE_STEPS = 50
_KEEP = 1 - MAX_GAP / 4


@compiled
def _charge(cuts: Cuts, count: int, decided: Array, user: int, node: int) -> None:
    for cut in range(count):
        decided[0, cut] += cuts.fixed[user, node, cut]
        decided[1, cut] += cuts.slope[user, node, cut]


@compiled
def _search(options: list[Market], late_price: float, enough: float, limit: int, best: Array) -> tuple[float, bool]:
    """Write the best choice into `best`. Return a lower bound, and whether the search ended within its limit.

    With `enough` above 0, the question is only whether some choice costs less than that.
    """
    users = len(best)
    cuts, nodes = no_cuts(options, late_price), np.zeros(users, np.int64)
    decided, scratch, local_costs = np.empty((2, MAX_CUTS)), np.empty(STRETCHES), np.empty(users)
    cost = 0.0
    for user in range(users):
        local_costs[user] = least_cost(options[3 * user + USER], bit_worth(options[3 * user + USER], late_price))
        cost, best[user] = cost + local_costs[user], USER
    target = min(cost * _KEEP, enough) if enough > 0 else cost * _KEEP
    guess = first_prices([options[3 * user + HELPER] for user in range(users)], late_price)
    prices = start = guess
    # A branch is its parent, and the node of its last user. The root is branch 0.
    branches, waiting = [(0, 0)], [(0.0, 0, 0)]
    written, steps, fresh, floor = 0, 0, True, math.inf

    while waiting and waiting[0][0] < target and cost >= enough:
        if steps >= limit:
            return min(floor, waiting[0][0]), False
        if fresh:
            write_cut(cuts, written % MAX_CUTS, options, late_price, prices, nodes)
            written, fresh = written + 1, False
        count = min(written, MAX_CUTS)
        bound, depth, branch = heapq.heappop(waiting)
        depth = -depth
        for cut in range(count):
            decided[0, cut], decided[1, cut] = cuts.time[0, cut], cuts.time[1, cut]
        ancestor = branch
        for user in range(depth - 1, -1, -1):
            ancestor, nodes[user] = branches[ancestor]
            if user < depth - 1:
                _charge(cuts, count, decided, user, nodes[user])
        # Its last user's node is settled, but newer cuts may have raised its bound.
        for user in range(max(depth - 1, 0), users):
            # Users that are alike take their nodes in order.
            first = nodes[user - 1] if user > 0 and options[3 * user + AP] == options[3 * (user - 1) + AP] else USER
            first, last = (nodes[user], nodes[user]) if user < depth else (first, AP)
            least, chosen = math.inf, -1
            for node in range(first, last + 1):
                if cuts.barred[user, node]:
                    continue
                steps += 1
                value = max(bound_of(cuts, count, decided, user, node, scratch), bound)
                if value < least:
                    value, least, node, chosen = least, value, chosen, node
                if value < target:
                    branches.append((branch, node))
                    heapq.heappush(waiting, (value, -user - 1, len(branches) - 1))
                else:
                    floor = min(floor, value)
            bound = least
            if bound >= target:
                floor = min(floor, bound)
                break
            if user >= depth:
                branches.append((branch, chosen))
                branch = len(branches) - 1
            nodes[user] = chosen
            _charge(cuts, count, decided, user, chosen)
        else:
            jobs, local_cost = [options[0] for _ in range(0)], 0.0
            for user in range(users):
                if nodes[user] == USER:
                    local_cost += local_costs[user]
                else:
                    jobs.append(options[3 * user + nodes[user]])
            found = clear(jobs, late_price, start, MAX_GAP / 10, math.inf)
            steps, prices, fresh = steps + SOLVE_STEPS, found.prices, True
            floor = min(floor, local_cost + found.bound)
            if local_cost + found.cost < cost:
                cost = local_cost + found.cost
                target = min(target, cost * _KEEP)
                for user in range(users):
                    best[user] = nodes[user]
                phase2 = prices.phase2 if prices.phase2 > 0 else guess.phase2
                start = TimePrices(max(prices.phase1, phase2), phase2, prices.rest)
    return min(floor, cost, waiting[0][0] if waiting else math.inf), True


@compiled
def choose_cells(
    blocks: Array,
    system: Array,
    late_prices: Array,
    enough_j: Array,
    limit: int,
    nodes: Array,
    bounds_j: Array,
    ended: Array,
) -> None:
    """Fill `nodes [cells, users]`, and `bounds_j` and `ended`, both `[cells]`. The largest tasks should come first."""
    cells, users = nodes.shape
    for cell in range(cells):
        first = cell * users
        options = [job_of(setting_at(blocks, first + option // 3, system), option % 3) for option in range(3 * users)]
        s = setting_at(blocks, first, system)
        late_price = late_prices[cell] * s.bps_per_nat
        bound, ended[cell] = _search(options, late_price, enough_j[cell] / s.duration_s, limit, nodes[cell])
        bounds_j[cell] = bound * s.duration_s
