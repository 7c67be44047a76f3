"""The best node for each user, by branch and bound. Units are those of `solvers.market`.

The open branch with the least bound is followed down until it is ruled out or is a whole choice. Solving that choice
gives its prices of time, and with them a new cut for every branch. When no cut has come for a while, one is tried near
the best prices of the branch in hand.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from mec_gym.model.physics import AP, HELPER, USER, setting_at
from mec_gym.solvers.market import Market
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.tasks.cell.clearing import clear, first_prices
from mec_gym.tasks.cell.cuts import (
    MAX_CUTS,
    STRETCHES,
    Charges,
    Cuts,
    bound_of,
    charge,
    no_cuts,
    recharge,
    varied_prices,
    write_cut,
)
from mec_gym.tasks.cell.phase1 import TimePrices
from mec_gym.tasks.cell.timing import MAX_GAP, job_of

# Bounding a branch is one step of the search. Solving a whole choice takes about as long as this many.
SOLVE_STEPS = 50
# The steps for each user that may pass without a new cut.
PATIENCE = 3
_KEEP = 1 - MAX_GAP / 4


class Tree(NamedTuple):
    """The branches so far. The root is branch 0.

    Attributes:
        branches: each one's parent, and the node of its last decided user.
        waiting: a heap of the open ones: bound, minus the decided users, and number.
        nodes: `[users]`, of the branch in hand.
        twins: `[users]`, true for a user just like the one before it. Such users take their nodes in order.
    """

    branches: list[tuple[int, int]]
    waiting: list[tuple[float, int, int]]
    nodes: Array
    twins: Array


@compiled
def _follow(tree: Tree, cuts: Cuts, count: int, charges: Charges, target: float) -> tuple[bool, float, int]:
    """Follow the best open branch down while its bound is under `target`, and open the others on the way.

    Return whether it reached a whole choice, the least bound that was ruled out, and the steps taken.
    """
    branches, waiting, nodes, twins = tree
    bound, minus_decided, branch = heapq.heappop(waiting)
    decided, ancestor, scratch, ruled_out, steps = -minus_decided, branch, np.empty(STRETCHES), math.inf, 0
    for user in range(decided - 1, -1, -1):
        ancestor, nodes[user] = branches[ancestor]
    # Its last user is bounded again, since there may be newer cuts.
    recharge(cuts, count, charges, nodes, decided - 1)
    for user in range(max(decided - 1, 0), len(nodes)):
        first, last = (nodes[user], nodes[user]) if user < decided else (nodes[user - 1] if twins[user] else USER, AP)
        least, chosen = math.inf, first
        for node in range(first, last + 1):
            if cuts.barred[user, node]:
                continue
            steps += 1
            value = max(bound_of(cuts, count, charges, user, node, scratch), bound)
            if value < least:
                value, least, node, chosen = least, value, chosen, node
            if value < target:
                branches.append((branch, node))
                heapq.heappush(waiting, (value, -user - 1, len(branches) - 1))
            else:
                ruled_out = min(ruled_out, value)
        if least >= target:
            return False, min(ruled_out, least), steps
        if user >= decided:
            branches.append((branch, chosen))
            branch = len(branches) - 1
        bound, nodes[user] = least, chosen
        charge(cuts, count, charges, user, chosen)
    return True, ruled_out, steps


@compiled
def _search(options: list[Market], late_price: float, enough: float, limit: int, best: Array) -> tuple[float, bool]:
    """Write the best choice into `best`. Return a lower bound, and whether the search ended within its limit.

    With `enough` above 0, the question is only whether some choice costs less than that.
    """
    users, cuts, cost = len(best), no_cuts(options, late_price), 0.0
    tree = Tree([(0, 0)], [(0.0, 0, 0)], np.zeros(users, np.int64), np.zeros(users, np.bool_))
    branches, waiting, nodes, twins = tree
    for user in range(users):
        cost, best[user] = cost + cuts.local[user], USER
        twins[user] = user > 0 and options[3 * user + AP] == options[3 * (user - 1) + AP]
    target = min(cost * _KEEP, enough) if enough > 0 else cost * _KEEP
    prices = start = guess = first_prices([options[3 * user + HELPER] for user in range(users)], late_price)
    charges, used = Charges(np.empty(MAX_CUTS), np.empty(MAX_CUTS)), np.zeros(MAX_CUTS, np.int64)
    turn, count, steps, next_cut, solved, bound = 0, 0, 0, 0, True, math.inf

    while waiting and waiting[0][0] < target and cost >= enough and steps < limit:
        if solved or steps >= next_cut:
            turn, next_cut = turn + 1, steps + PATIENCE * users
            if not solved:
                decided, ancestor = -waiting[0][1], waiting[0][2]
                for user in range(decided - 1, -1, -1):
                    ancestor, nodes[user] = branches[ancestor]
                recharge(cuts, count, charges, nodes, decided)
                prices = varied_prices(cuts, count, charges, decided, used, turn)
            oldest = 0
            for cut in range(MAX_CUTS):
                oldest = cut if used[cut] < used[oldest] else oldest
            write_cut(cuts, oldest, options, late_price, prices, nodes)
            used[oldest], count = turn, max(count, oldest + 1)
        solved, ruled_out, taken = _follow(tree, cuts, count, charges, target)
        bound, steps = min(bound, ruled_out), steps + taken
        if solved:
            local_cost = 0.0
            for user in range(users):
                local_cost += cuts.local[user] if nodes[user] == USER else 0.0
            jobs = [options[3 * user + nodes[user]] for user in range(users) if nodes[user] != USER]
            found = clear(jobs, late_price, start, MAX_GAP / 10)
            steps, prices, bound = steps + SOLVE_STEPS, found.prices, min(bound, local_cost + found.bound.value)
            if local_cost + found.cost < cost:
                cost = local_cost + found.cost
                target = min(target, cost * _KEEP)
                for user in range(users):
                    best[user] = nodes[user]
                phase2 = prices.phase2 if prices.phase2 > 0 else guess.phase2
                start = TimePrices(max(prices.phase1, phase2), phase2, prices.rest)
    still_open = waiting[0][0] if waiting else math.inf
    return min(bound, cost, still_open), still_open >= target or cost < enough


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
