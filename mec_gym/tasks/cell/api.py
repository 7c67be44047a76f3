"""The public function `solve_cell`, which checks its input, runs the chosen method, and shapes the result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from mec_gym.model import Allocation, Block, System
from mec_gym.model.allocation import DEFAULT_SYSTEM, check_inputs
from mec_gym.model.block import BLOCK_WIDTH, DURATION
from mec_gym.model.physics import PLAN_WIDTH
from mec_gym.model.system import Systems
from mec_gym.support.checks import Array, check_choice, check_integer, check_number
from mec_gym.support.usage import ResourceUse, record_use
from mec_gym.tasks.cell.batches import (
    MAX_SEARCH_LIMIT,
    SEARCH_LIMIT,
    SPLITS,
    CellBatchSolution,
    feasible_cells,
    solve_with_late_price,
    solve_without_late_bits,
)

# These fields of `System` belong to the band and the AP. All others may differ between users.
SHARED_FIELDS = ("bandwidth_hz", "ap_noise_w", "ap_max_cpu_hz")
_shared_values = attrgetter(*SHARED_FIELDS)
# Each pair of a method and a split takes at most this many users.
MAX_USERS = {
    ("price", "partial"): 10_000,
    ("price", "binary"): 1000,
    ("cvxpy", "partial"): 100,
    ("cvxpy", "binary"): 6,
}


@dataclass(frozen=True, eq=False)
class CellSolution:
    """The optimum of each cell. Fields have the block's shape less its last axis, so one cell's are plain numbers.

    Attributes:
        energy_j: all the users' energy; `inf` if `late_price=inf` and the allocation leaves bits late.
        late_bits: the bits that all the users leave unfinished.
        cost_j: the minimised cost, `energy_j + late_price * late_bits`.
        lower_bound_j: no allocation costs less.
        feasible: whether every task can finish, whatever that costs. False too if the search's limit left it open.
        optimal: false where branch and bound reached its limit. The optimum then lies between the bound and the cost.
        allocation: `[..., users, 3]`. With `late_price=inf`, that of an infeasible cell finishes all the bits it can.
        nodes: `[..., users]`, 0 for the user, 1 for its helper and 2 for the AP; None if tasks may be split.

    Example:
        >>> gains = dict(gain_user_helper=[2e-10, 6e-10, 9e-10], gain_user_ap=6e-11, gain_helper_ap=5e-10)
        >>> cell = mec_gym.Block(task_bits=[4e4, 9e4, 2.2e5], duration_s=0.1, **gains)
        >>> best = mec_gym.solve_cell(cell, split="binary")
        >>> best.nodes.tolist(), best.optimal, best.allocation.bits.shape
        ([0, 0, 2], True, (3, 3))
    """

    energy_j: float | Array
    late_bits: float | Array
    cost_j: float | Array
    lower_bound_j: float | Array
    feasible: bool | Array
    optimal: bool | Array
    allocation: Allocation
    nodes: Array | None


def solve_cell(
    block: Block,
    system: System | Sequence[System] = DEFAULT_SYSTEM,
    split: str = "partial",
    late_price: float = math.inf,
    method: str = "price",
    search_limit: int = SEARCH_LIMIT,
) -> CellSolution:
    """Minimise `energy + late_price * late_bits` over users who share one band in time, one server and one block.

    Args:
        block: each user's task and gains, with the users on the last axis. A cell's users share one `duration_s`.
        system: the hardware of every user, or a list with one for each. A list must agree in `bandwidth_hz`,
            `ap_noise_w` and `ap_max_cpu_hz`. A user's helper, if it has one, is its own.
        split: `partial` lets a task be split between its three nodes; `binary` runs each at one.
        late_price: joules per late bit. At `inf` every task must finish.
        method: `price` (fast, gap under 1e-7), or the independent check `cvxpy` (1e-5), which tries every choice.
        search_limit: the most steps of a cell's branch and bound. A cell that reaches it is not marked `optimal`.

    Returns:
        The `CellSolution`: each cell's least cost in joules, each user's allocation, and the bound that proves it.

    Raises:
        OracleError: if an answer, once executed, is not within the method's gap of its lower bound.

    Example:
        >>> gains = dict(gain_user_helper=[2e-10, 6e-10, 9e-10], gain_user_ap=6e-11, gain_helper_ap=5e-10)
        >>> cell = mec_gym.Block(task_bits=[4e4, 9e4, 2.2e5], duration_s=0.1, **gains)
        >>> round(mec_gym.solve_cell(cell).energy_j, 3)
        0.143
        >>> systems = [mec_gym.System(has_helper=False), mec_gym.System(user_max_cpu_hz=5e8), mec_gym.System()]
        >>> round(mec_gym.solve_cell(cell, systems).energy_j, 3)
        0.144
    """
    record_use(ResourceUse("oracle", "solve_cell"))
    check_inputs(block, DEFAULT_SYSTEM if isinstance(system, list | tuple) else system)
    check_choice("split", split, SPLITS)
    check_choice("method", method, ("price", "cvxpy"))
    check_integer("search_limit", search_limit, 1, MAX_SEARCH_LIMIT)
    if late_price != math.inf:
        late_price = check_number("late_price", late_price, 0.0, 1e30, " Use math.inf to forbid late bits.")
    *batch_shape, users = block.shape or (1,)
    check_integer(f"The users on the block's last axis, for {split} by {method},", users, 1, MAX_USERS[method, split])
    blocks = block.table.reshape(-1, users, BLOCK_WIDTH)
    check_equal_durations(blocks)
    hardware = system if isinstance(system, System) else pack_user_systems(system, users)

    if late_price == math.inf:
        solution = solve_without_late_bits(blocks, hardware, split, search_limit)
        is_feasible = solution.totals["late_bits"] == 0
    else:
        solution = solve_with_late_price(blocks, hardware, split, late_price, search_limit)
        is_feasible = feasible_cells(blocks, solution.totals["late_bits"], hardware, split, search_limit)

    if method == "cvxpy":
        from mec_gym.tasks.cell.cross_check import cross_check  # CVXPY is slow to import.

        cross_check(blocks, hardware, split, late_price, solution)
    return _public_solution(solution, is_feasible, batch_shape, split)


def _public_solution(
    solution: CellBatchSolution, is_feasible: Array, batch_shape: list[int], split: str
) -> CellSolution:
    """Give a flat batch's results the shape of the input. Those of a single cell become plain numbers."""
    users = solution.plans.shape[1]
    allocation = Allocation.unchecked(solution.plans.reshape(*batch_shape, users, PLAN_WIDTH))
    nodes = solution.nodes.reshape(*batch_shape, users) if split == "binary" else None

    if not batch_shape:
        energy_j, late_bits, cost_j, bound_j, _ = solution.totals.item()
        is_optimal = solution.search_finished.item()
        return CellSolution(energy_j, late_bits, cost_j, bound_j, is_feasible.item(), is_optimal, allocation, nodes)

    totals = solution.totals.reshape(batch_shape)
    return CellSolution(
        energy_j=totals["energy_j"],
        late_bits=totals["late_bits"],
        cost_j=totals["cost_j"],
        lower_bound_j=totals["bound_j"],
        feasible=is_feasible.reshape(batch_shape),
        optimal=solution.search_finished.reshape(batch_shape),
        allocation=allocation,
        nodes=nodes,
    )


def pack_user_systems(systems: Sequence[System], users: int) -> Systems:
    """Check that the list has one `System` for each user, and that all agree in `SHARED_FIELDS`. Return them packed."""
    if len(systems) != users:
        raise ValueError(f"system lists {len(systems)} systems, but the block's last axis has {users} users.")
    for user, system in enumerate(systems):
        if not isinstance(system, System):
            raise TypeError(f"system[{user}] must be a System, got {type(system).__name__}.")
        if _shared_values(system) != _shared_values(systems[0]):
            name = next(name for name in SHARED_FIELDS if getattr(system, name) != getattr(systems[0], name))
            first_value = getattr(systems[0], name)
            value = getattr(system, name)
            raise ValueError(
                f"The users of a cell share one band and one AP, so their {name} must agree. "
                f"Got {first_value!r} for user 0 and {value!r} for user {user}."
            )
    return Systems(np.array([system.packed for system in systems]))


def check_equal_durations(blocks: Array) -> None:
    """Raise a `ValueError` unless the users of each cell in `blocks [cells, users, 5]` have the same block length."""
    durations_s = blocks[..., DURATION]
    differs = durations_s != durations_s[:, :1]
    if np.count_nonzero(differs):
        cell, user = np.argwhere(differs)[0]
        raise ValueError(
            "The users of a cell share one block, so duration_s must not vary along the last axis. "
            f"Got {durations_s[cell, 0]:g} for user 0 and {durations_s[cell, user]:g} for user {user}."
        )
