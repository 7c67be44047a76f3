"""Choose the best node for each user of a cell under binary offloading, by best-first branch and bound with diving.

A branch fixes the nodes of the first users, and a leaf fixes those of all users. The search takes the open branch with
the least bound, and dives from it until it is pruned or reaches a leaf. The dual search solves that leaf. Its prices of
time give a new cut, which `lower_bounds` applies to every branch. A long search also adds cuts near the best prices of
the best open branch. Units are those of `solvers.dual_function`.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from mec_gym.model.physics import AP, HELPER, USER, BlockSetting, Triple, computing_j, setting_at
from mec_gym.solvers.dual_function import ScaledModel
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.tasks.cell.dual_search import initial_prices, search_prices
from mec_gym.tasks.cell.lower_bounds import (
    MAX_CUTS,
    SEGMENTS,
    Cuts,
    DecidedSums,
    add_decided_user,
    branch_bound,
    empty_cuts,
    perturbed_prices,
    reset_sums,
    write_cut,
)
from mec_gym.tasks.cell.phase1 import TimePrices
from mec_gym.tasks.cell.time_allocation import MAX_GAP, job_of

# Bounding a branch is one step of the search. Solving a leaf takes about as long as this many steps.
_STEPS_PER_LEAF = 50
# Cuts at perturbed prices start after the first number of steps for each user, and then come at the second interval.
_STEPS_BEFORE_EXTRA_CUTS = 80
_STEPS_BETWEEN_EXTRA_CUTS = 3
# A branch is pruned unless its bound is under the best cost times this factor.
_PRUNING_FACTOR = 1 - MAX_GAP / 4


class SearchTree(NamedTuple):
    """The branches made so far. The root is branch 0.

    Attributes:
        branches: for each branch, its parent and the node of its last decided user.
        open_branches: a heap of the branches left to explore. An entry holds the bound, minus the number of decided
            users, so that the deeper branch wins a tie, and the index in `branches`.
        nodes: `[users]`, the nodes of the current branch.
        same_as_previous: `[users]`, true for a user with the `_symmetry_key` of the user before it. Such users take
            their nodes in rising order, so that the search skips the permutations of a choice.
    """

    branches: list[tuple[int, int]]
    open_branches: list[tuple[float, int, int]]
    nodes: Array
    same_as_previous: Array


@compiled
def _load_branch(tree: SearchTree, heap_entry: tuple[float, int, int]) -> int:
    """Write an open branch's nodes into `tree.nodes`, and return how many users it decides."""
    _, minus_decided_count, branch = heap_entry
    decided_count = -minus_decided_count
    for user in range(decided_count - 1, -1, -1):
        parent, node = tree.branches[branch]
        tree.nodes[user] = node
        branch = parent
    return decided_count


@compiled
def _dive(tree: SearchTree, cuts: Cuts, cut_count: int, sums: DecidedSums, cutoff: float) -> tuple[bool, float, int]:
    """Follow the best open branch down through its best children, for as long as its bound is under `cutoff`.

    The other children are opened or pruned on the way. Return whether a leaf was reached, which is then in
    `tree.nodes`, the least bound that was pruned, and the number of steps taken.
    """
    branches, open_branches, nodes, same_as_previous = tree
    heap_entry = heapq.heappop(open_branches)
    bound, _, branch = heap_entry
    decided_count = _load_branch(tree, heap_entry)
    segment_bounds = np.empty(SEGMENTS)
    least_pruned = math.inf
    steps = 0

    # The last decided user is bounded again, since cuts may have been added after the branch was opened.
    reset_sums(cuts, cut_count, sums, nodes, decided_count - 1)
    for user in range(max(decided_count - 1, 0), len(nodes)):
        if user < decided_count:
            first_node = nodes[user]
            last_node = nodes[user]
        else:
            first_node = nodes[user - 1] if same_as_previous[user] else USER
            last_node = AP

        best_bound = math.inf
        best_node = first_node
        for node in range(first_node, last_node + 1):
            if cuts.dominated[user, node]:
                continue
            steps += 1
            other_bound = max(branch_bound(cuts, cut_count, sums, user, node, segment_bounds), bound)
            other_node = node
            # The better of this child and the best so far is kept for the dive. The other is opened or pruned.
            if other_bound < best_bound:
                other_bound, best_bound = best_bound, other_bound
                other_node, best_node = best_node, other_node
            if other_bound < cutoff:
                branches.append((branch, other_node))
                heapq.heappush(open_branches, (other_bound, -user - 1, len(branches) - 1))
            else:
                least_pruned = min(least_pruned, other_bound)
        if best_bound >= cutoff:
            return False, min(least_pruned, best_bound), steps

        if user >= decided_count:
            branches.append((branch, best_node))
            branch = len(branches) - 1
        bound = best_bound
        nodes[user] = best_node
        add_decided_user(cuts, cut_count, sums, user, best_node)
    return True, least_pruned, steps


@compiled
def _symmetry_key(setting: BlockSetting) -> tuple[float, float, Triple, tuple[float, float], Triple, float]:
    """Return a key that starts with the energy of local computing, and is equal for users who are interchangeable.

    The key of a user without a helper omits its channel. Among such users it never costs more to let the one with the
    stronger channel offload, and `_branching_order` sorts them for that.
    """
    local_energy_j = computing_j(setting.user, setting.task_bits, 1.0)
    user = (setting.user.max_bps, setting.user.max_power_w)
    if setting.helper.max_bps > 0:
        links = (setting.snr_user_helper, setting.snr_user_ap, setting.snr_helper_ap)
        helper = (computing_j(setting.helper, 1.0, 1.0), setting.helper.max_bps, setting.helper.max_power_w)
    else:
        links = (0.0, 0.0, setting.snr_helper_ap)
        helper = (0.0, 0.0, 0.0)
    return (local_energy_j, setting.task_bits, links, user, helper, setting.ap_bps)


@compiled
def _branching_order(settings: list[BlockSetting]) -> Array:
    """Insertion-sort the users: the highest local energy first, and for equal keys the weakest channel first."""
    keys = [(_symmetry_key(setting), -setting.snr_user_ap) for setting in settings]
    order = np.empty(len(settings), np.int64)
    for user in range(len(settings)):
        position = user
        while position > 0 and keys[order[position - 1]] < keys[user]:
            order[position] = order[position - 1]
            position -= 1
        order[position] = user
    return order


@compiled
def _new_tree(settings: list[BlockSetting], order: Array) -> SearchTree:
    """Return a tree whose root is its one open branch."""
    users = len(settings)
    same_as_previous = np.zeros(users, np.bool_)
    for user in range(1, users):
        same_as_previous[user] = _symmetry_key(settings[order[user]]) == _symmetry_key(settings[order[user - 1]])
    return SearchTree([(0, 0)], [(0.0, 0, 0)], np.zeros(users, np.int64), same_as_previous)


@compiled
def _prices_if_all_offload(node_jobs: list[ScaledModel], late_prices: Array) -> TimePrices:
    """Guess the prices of time for the choice in which each user sends to its helper, or to the AP if it has none."""
    jobs = []
    for user in range(len(late_prices)):
        has_helper = node_jobs[3 * user + HELPER].helper.max_speed > 0
        node = HELPER if has_helper else AP
        jobs.append(node_jobs[3 * user + node])
    return initial_prices(jobs, late_prices)


@compiled
def _least_recently_used(last_used: Array) -> int:
    oldest = 0
    for cut in range(MAX_CUTS):
        if last_used[cut] < last_used[oldest]:
            oldest = cut
    return oldest


@compiled
def _local_cost(cuts: Cuts, nodes: Array) -> float:
    """Return the total cost of the users who compute their own tasks under the choice `nodes`."""
    cost = 0.0
    for user in range(len(nodes)):
        if nodes[user] == USER:
            cost += cuts.local_costs[user]
    return cost


@compiled
def _solve_leaf(
    node_jobs: list[ScaledModel], cuts: Cuts, nodes: Array, late_prices: Array, start: TimePrices
) -> tuple[float, float, TimePrices]:
    """Return the cost of the choice `nodes`, a lower bound on that cost, and the choice's prices of time."""
    local_cost = _local_cost(cuts, nodes)
    offloaded = [node_jobs[3 * user + nodes[user]] for user in range(len(nodes)) if nodes[user] != USER]
    result = search_prices(offloaded, late_prices, start, MAX_GAP / 10)
    return local_cost + result.cost, local_cost + result.bound.value, result.prices


@compiled
def _warm_start(prices: TimePrices, guess: TimePrices) -> TimePrices:
    """Return one leaf's prices as a start for other leaves. These may use the AP, so phase 2 needs a positive price."""
    phase2_price = prices.phase2 if prices.phase2 > 0 else guess.phase2
    return TimePrices(max(prices.phase1, phase2_price), phase2_price, prices.phase2_length)


@compiled
def choose_nodes(
    blocks: Array, systems: Array, late_price_j: float, threshold_j: float, step_limit: int, best_nodes: Array
) -> tuple[float, bool]:
    """Write one cell's best choice into `best_nodes`. Return a lower bound in joules, and whether the search finished.

    If `threshold_j` is above 0, the search decides only whether some choice costs less than that.
    """
    users = len(best_nodes)
    settings = [setting_at(blocks, user, systems) for user in range(users)]
    duration_s = settings[0].duration_s
    late_price = late_price_j * settings[0].bps_per_nat
    late_prices = np.full(users, late_price)
    threshold = threshold_j / duration_s

    # From here on, users are numbered in their branching order, except in `best_nodes`.
    order = _branching_order(settings)
    node_jobs = [job_of(settings[order[index // 3]], index % 3) for index in range(3 * users)]
    tree = _new_tree(settings, order)
    _, open_branches, nodes, _ = tree

    cuts = empty_cuts(node_jobs, late_price)
    sums = DecidedSums(np.empty(MAX_CUTS), np.empty(MAX_CUTS))
    last_used = np.zeros(MAX_CUTS, np.int64)
    cut_count = 0  # This many cuts are stored.
    cut_number = 0  # This many have been made, including those that were replaced.

    # The first incumbent is the choice in which every user computes its own task.
    best_nodes.fill(USER)
    best_cost = _local_cost(cuts, best_nodes)
    cutoff = best_cost * _PRUNING_FACTOR
    if threshold > 0:
        cutoff = min(cutoff, threshold)
    least_closed_bound = math.inf

    guess = _prices_if_all_offload(node_jobs, late_prices)
    start = guess
    prices = guess
    has_new_prices = True
    steps = 0
    next_extra_cut_step = _STEPS_BEFORE_EXTRA_CUTS * users

    while open_branches and open_branches[0][0] < cutoff and best_cost >= threshold and steps < step_limit:
        # Add a cut at the last leaf's prices, and then one at perturbed prices if it is due.
        while has_new_prices or steps >= next_extra_cut_step:
            cut_number += 1
            if not has_new_prices:
                decided_count = _load_branch(tree, open_branches[0])
                reset_sums(cuts, cut_count, sums, nodes, decided_count)
                prices = perturbed_prices(cuts, cut_count, sums, decided_count, last_used, cut_number)
                next_extra_cut_step = steps + _STEPS_BETWEEN_EXTRA_CUTS * users
            cut = _least_recently_used(last_used)
            write_cut(cuts, cut, node_jobs, late_price, prices, nodes)
            last_used[cut] = cut_number
            cut_count = max(cut_count, cut + 1)
            has_new_prices = False

        reached_leaf, least_pruned, dive_steps = _dive(tree, cuts, cut_count, sums, cutoff)
        least_closed_bound = min(least_closed_bound, least_pruned)
        steps += dive_steps
        if not reached_leaf:
            continue

        leaf_cost, leaf_bound, prices = _solve_leaf(node_jobs, cuts, nodes, late_prices, start)
        has_new_prices = True
        least_closed_bound = min(least_closed_bound, leaf_bound)
        steps += _STEPS_PER_LEAF
        if leaf_cost < best_cost:
            best_cost = leaf_cost
            cutoff = min(cutoff, best_cost * _PRUNING_FACTOR)
            start = _warm_start(prices, guess)
            for user in range(users):
                best_nodes[order[user]] = nodes[user]

    least_open_bound = open_branches[0][0] if open_branches else math.inf
    bound_j = min(least_closed_bound, best_cost, least_open_bound) * duration_s
    return bound_j, least_open_bound >= cutoff or best_cost < threshold
