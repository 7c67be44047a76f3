"""Solve batches of checked cells `[cells, users, 5]` by the `price` method: dual search, and branch and bound.

`system` is one `System`, or `Systems` that broadcast to `[cells, users, width]` and agree in a cell's shared fields.
Bits that are given to an absent helper are late, and take no time or energy.
"""

from typing import NamedTuple

import numpy as np

from mec_gym.model import Block
from mec_gym.model.block import TASK
from mec_gym.model.physics import (
    AP,
    HELPER,
    PLAN_WIDTH,
    USER,
    BlockSetting,
    Node,
    computing_j,
    nats,
    read_only_rows,
    setting_at,
)
from mec_gym.model.system import Hardware, Systems
from mec_gym.solvers import OracleError
from mec_gym.solvers.dual_function import capacity_load
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.tasks.cell.bit_partition import ANY_NODE
from mec_gym.tasks.cell.branch_and_bound import choose_nodes
from mec_gym.tasks.cell.tdma import system_per_user
from mec_gym.tasks.cell.time_allocation import MAX_GAP, TOTALS, allocate_time, job_of

SPLITS = ("partial", "binary")
SEARCH_LIMIT = 1_000_000
MAX_SEARCH_LIMIT = 50_000_000
# These late prices stand for infinity, as multiples of the energy per bit from `energy_upper_bounds`. Each is tried on
# the cells whose feasibility the one before it left undecided.
_PENALTY_FACTORS = (1e9, 1e15, 1e21, 1e30, 1e45)


class CellBatchSolution(NamedTuple):
    """The solutions of a batch of cells.

    Attributes:
        plans: `[cells, users, 9]`, the allocations.
        totals: `[cells]`, records of the type `time_allocation.TOTALS`.
        nodes: `[cells, users]`, the node of each user's task, or `ANY_NODE` if it may be split.
        search_finished: `[cells]`, false where branch and bound reached its limit.
    """

    plans: Array
    totals: Array
    nodes: Array
    search_finished: Array


def _full(shape: int | tuple[int, ...], values: float | Array, dtype: type = float) -> Array:
    """Do what `np.full` does without its overhead, which shows in a call on one cell."""
    array: Array = np.empty(shape, dtype)
    array[...] = values
    return array


def solve_given_nodes(blocks: Array, nodes: Array, system: Hardware, late_price: float | Array) -> CellBatchSolution:
    """Return the optimum when each user's task may be computed only at its entry in `nodes [cells, users]`.

    `late_price` is one number, or `[cells]`, or `[cells, users]`.
    """
    cells, users = blocks.shape[:2]
    flat_nodes = np.array(nodes, np.int64).reshape(-1)
    packed = system_per_user(system, blocks)
    late_prices = np.empty((cells, users))
    # Transposed, an array `[cells]` broadcasts over the users.
    late_prices.T[...] = late_price.T if isinstance(late_price, np.ndarray) else late_price

    plans = np.empty((cells * users, PLAN_WIDTH))
    totals = np.empty(cells, TOTALS)
    failed = allocate_time(
        read_only_rows(blocks), flat_nodes, read_only_rows(packed), late_prices.ravel(), plans, totals
    )
    if failed >= 0:
        raise _uncertified_error(blocks[failed], packed[failed])
    return CellBatchSolution(plans.reshape(cells, users, PLAN_WIDTH), totals, nodes, _full(cells, True, bool))


def solve_given_bits(blocks: Array, bits: Array, system: Hardware, late_price: float | Array) -> Array:
    """Return the best plans that give each user's three nodes at most `bits [cells, users, 3]`."""
    # Each user becomes three jobs, one for each node.
    job_blocks = np.repeat(blocks, 3, axis=1)
    job_blocks[..., TASK] = bits.reshape(len(bits), -1)
    job_systems = Systems(np.repeat(system_per_user(system, blocks), 3, axis=1))
    job_nodes = np.tile((USER, HELPER, AP), blocks.shape[:2])
    job_plans = solve_given_nodes(job_blocks, job_nodes, job_systems, late_price).plans

    # A user's three jobs use different slots and nodes, so their plans add.
    return job_plans.reshape(*bits.shape, PLAN_WIDTH).sum(axis=2)


def solve_with_late_price(
    blocks: Array,
    system: Hardware,
    split: str,
    late_price: float | Array,
    search_limit: int,
    threshold_j: float | Array = 0.0,
) -> CellBatchSolution:
    """Return the optimum at a finite late price.

    Where `threshold_j` is above 0, branch and bound decides only whether the optimum is under that cost.
    """
    cells, users = blocks.shape[:2]
    if split == "partial":
        return solve_given_nodes(blocks, _full((cells, users), ANY_NODE, np.int64), system, late_price)

    packed = system_per_user(system, blocks)
    late_prices = _full(cells, late_price)
    thresholds_j = _full(cells, threshold_j)
    nodes = np.empty((cells, users), np.int64)
    bounds_j = np.empty(cells)
    search_finished = np.empty(cells, bool)
    for cell in range(cells):  # This loop is in Python, so that a long batch can be interrupted.
        bounds_j[cell], search_finished[cell] = choose_nodes(
            read_only_rows(blocks[cell]),
            read_only_rows(packed[cell]),
            late_prices[cell],
            thresholds_j[cell],
            search_limit,
            nodes[cell],
        )

    plans, totals, _, _ = solve_given_nodes(blocks, nodes, system, late_price)
    within_gap = totals["cost_j"] - bounds_j <= MAX_GAP * bounds_j + totals["rounding_j"]
    uncertified = search_finished & (thresholds_j == 0) & ~within_gap
    if np.count_nonzero(uncertified):
        failed = uncertified.argmax()
        raise _uncertified_error(blocks[failed], packed[failed])
    totals["bound_j"] = np.minimum(bounds_j, totals["cost_j"])
    return CellBatchSolution(plans, totals, nodes, search_finished)


def solve_without_late_bits(
    blocks: Array, system: Hardware, split: str, search_limit: int, feasibility_only: bool = False, attempt: int = 0
) -> CellBatchSolution:
    """Return the optimum when every bit must finish. An infeasible cell's plan leaves as few bits late as it can.

    This is a penalty method: late bits get a price so high that they are a last resort. A lower bound above the most
    energy that the cell could spend then proves that some bits must be late. With `feasibility_only`, branch and bound
    stops at the first choice that costs less than that energy.
    """
    packed = system_per_user(system, blocks)
    if attempt == len(_PENALTY_FACTORS):
        raise _uncertified_error(blocks[0], packed[0])

    max_energy_j, max_bit_energy_j = energy_upper_bounds(
        read_only_rows(blocks), read_only_rows(packed), blocks.shape[1]
    )
    penalties = _PENALTY_FACTORS[attempt] * max_bit_energy_j
    threshold_j = max_energy_j if feasibility_only else 0.0
    solution = solve_with_late_price(blocks, Systems(packed), split, penalties, search_limit, threshold_j)

    totals = solution.totals
    has_late_bits = totals["late_bits"] > 0
    proven_infeasible = totals["bound_j"] >= max_energy_j * (1 - MAX_GAP)
    totals["bound_j"][proven_infeasible] = np.inf
    totals["energy_j"][has_late_bits] = np.inf
    totals["cost_j"][has_late_bits] = np.inf

    undecided = has_late_bits & ~proven_infeasible & solution.search_finished
    if np.count_nonzero(undecided):
        retried = solve_without_late_bits(
            blocks[undecided], Systems(packed[undecided]), split, search_limit, feasibility_only, attempt + 1
        )
        for field, retried_field in zip(solution, retried, strict=True):
            field[undecided] = retried_field
    return solution


def feasible_cells(blocks: Array, late_bits: Array, system: Hardware, split: str, search_limit: int) -> Array:
    """Return whether each cell can finish every task, given the `late_bits [cells]` of some plan for it."""
    is_feasible = late_bits == 0
    if not np.count_nonzero(late_bits):
        return is_feasible

    packed = system_per_user(system, blocks)
    undecided = _undecided_cells(read_only_rows(blocks), read_only_rows(packed), is_feasible, split == "binary")
    if np.count_nonzero(undecided):
        solution = solve_without_late_bits(
            blocks[undecided], Systems(packed[undecided]), split, search_limit, feasibility_only=True
        )
        is_feasible[undecided] = solution.totals["late_bits"] == 0
    return is_feasible


@compiled
def _min_offloading_times(setting: BlockSetting, binary: bool) -> tuple[float, float]:
    """Return a user's times for its helper and for the AP, whose sum is a lower bound on its share of the block.

    The user sends at full power, and its helper is taken to have the whole block for computing.
    """
    job = job_of(setting, ANY_NODE)
    load = job.load * (1 - MAX_GAP)
    if not load > job.user.max_speed:
        return 0.0, 0.0

    sent_load = load if binary else load - job.user.max_speed
    # A bit reaches the helper at least as fast as it reaches the AP, so the helper takes all that it can.
    helper_load = min(sent_load, job.helper.max_speed)
    if binary and sent_load > job.helper.max_speed:
        helper_load = 0.0

    helper_time = 0.0
    if helper_load > 0:
        helper_time = helper_load / nats(job.link01.cap_w * job.link01.snr)
    ap_time = 0.0
    if sent_load > helper_load:
        ap_time = (sent_load - helper_load) / capacity_load(job_of(setting, AP))
    return helper_time, ap_time


@compiled
def _undecided_cells(blocks: Array, systems: Array, known_feasible: Array, binary: bool) -> Array:
    """Return true for each cell that is not known to be feasible, unless a quick bound on its time rules it out."""
    cells = len(known_feasible)
    users = len(blocks) // cells
    undecided = np.empty(cells, np.bool_)
    for cell in range(cells):
        min_time = 0.0
        for row in range(cell * users, (cell + 1) * users):
            helper_time, ap_time = _min_offloading_times(setting_at(blocks, row, systems), binary)
            min_time += helper_time
            min_time += ap_time
        undecided[cell] = not known_feasible[cell] and min_time <= 1
    return undecided


@compiled
def _top_speed_bit_energy_j(node: Node) -> float:
    return computing_j(node, 1.0, 1 / node.max_bps)


@compiled
def energy_upper_bounds(blocks: Array, systems: Array, users: int) -> tuple[Array, Array]:
    """Return an energy that no plan of each cell can reach, and that energy divided by the cell's task bits.

    It is twice the energy of computing every bit at top speed on the costlier of the user's and the helper's CPU, while
    the strongest radio sends throughout the block.
    """
    cells = len(blocks) // users
    max_energy_j = np.empty(cells)
    max_bit_energy_j = np.empty(cells)
    for cell in range(cells):
        task_bits = 0.0
        cpu_energy_j = 0.0
        radio_energy_j = 0.0
        for row in range(cell * users, (cell + 1) * users):
            setting = setting_at(blocks, row, systems)
            helper = setting.helper if setting.helper.max_bps > 0 else setting.user
            bit_energy_j = max(_top_speed_bit_energy_j(setting.user), _top_speed_bit_energy_j(helper))
            max_power_w = max(setting.user.max_power_w, helper.max_power_w)
            task_bits += setting.task_bits
            cpu_energy_j += bit_energy_j * setting.task_bits
            radio_energy_j = max(radio_energy_j, setting.duration_s * max_power_w)
        max_energy_j[cell] = 2 * (cpu_energy_j + radio_energy_j)
        max_bit_energy_j[cell] = max_energy_j[cell] / (task_bits if task_bits > 0 else 1.0)
    return max_energy_j, max_bit_energy_j


def _uncertified_error(blocks: Array, packed: Array) -> OracleError:
    """Return the error for one cell. If its users are identical, it names their system once."""
    systems = packed[:1] if (packed == packed[0]).all() else packed
    return OracleError(f"Could not certify the cell {Block.from_table(blocks)} on {systems.tolist()} to {MAX_GAP:g}.")
