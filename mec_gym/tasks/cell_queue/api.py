"""The public function `solve_cell_queue`, which checks its input and solves one episode whose future is known."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mec_gym.model import Allocation, Block, System
from mec_gym.model.allocation import DEFAULT_SYSTEM, check_inputs
from mec_gym.model.block import DURATION
from mec_gym.model.system import default_late_prices
from mec_gym.support.checks import Array, check_number
from mec_gym.support.notes import warn
from mec_gym.support.usage import ResourceUse, record_use
from mec_gym.tasks.cell.api import check_equal_durations, pack_user_systems
from mec_gym.tasks.cell_queue.clairvoyant import GAP, check_size, holding_prices_of, solve_clairvoyant
from mec_gym.tasks.cell_queue.serving import CellBlocks

MAX_PRICE = 1e6


@dataclass(frozen=True, eq=False)
class CellQueueSolution:
    """The best plan for an episode whose future is known.

    Attributes:
        cost_j: the episode's total under the plan, as executed: its energy, its waiting and the bits left at its end.
        lower_bound_j: no plan costs less.
        optimal: whether the two are within 1e-5 of each other. The optimum lies between them regardless.
        energy_j: all the users' energy over the episode.
        backlog_bits: `[blocks, users]`, what still waits after each block.
        allocation: `[blocks, users, 3]`.

    Example:
        >>> gains = dict(gain_user_helper=0, gain_user_ap=0, gain_helper_ap=0)
        >>> blocks = mec_gym.Block(task_bits=[[1e5], [0]], duration_s=0.1, **gains)
        >>> best = mec_gym.solve_cell_queue(blocks, delay_price=0)
        >>> best.optimal, (best.backlog_bits / 1000).round().tolist()
        (True, [[50.0], [0.0]])
    """

    cost_j: float
    lower_bound_j: float
    optimal: bool
    energy_j: float
    backlog_bits: Array
    allocation: Allocation


def solve_cell_queue(
    blocks: Block,
    system: System | Sequence[System] = DEFAULT_SYSTEM,
    delay_price: float = 1e-6,
    end_price: float | None = None,
) -> CellQueueSolution:
    """Minimise an episode's energy plus the cost of waiting, for queues that share a cell, with the future known.

    Queues start empty. In each block the tasks arrive, and the cell serves some of each backlog as `solve_cell` would.
    A gap above 1e-5 gives a `ScoreWarning`.

    Args:
        blocks: of shape `[blocks, users]`, at most 100,000 in all. Its `task_bits` are the arrivals.
        system: the hardware of every user, or a list with one for each, as in `solve_cell`.
        delay_price: joules for each bit and second of waiting. A bit left after a block waits for that block's length.
        end_price: further joules for each bit left after the last block. By default the highest default late price.

    Returns:
        The `CellQueueSolution`: an executed plan, its total cost in joules, and the bound that proves it.

    Example:
        >>> gains = dict(gain_user_helper=[[2e-10, 9e-10], [9e-10, 2e-10]], gain_user_ap=6e-11, gain_helper_ap=5e-10)
        >>> blocks = mec_gym.Block(task_bits=[[3e5, 3e5], [0, 0]], duration_s=0.1, **gains)
        >>> best = mec_gym.solve_cell_queue(blocks, delay_price=1e-6, end_price=3e-6)
        >>> round(best.cost_j, 3), round(best.lower_bound_j, 3)
        (0.301, 0.301)
    """
    record_use(ResourceUse("oracle", "solve_cell_queue"))
    check_inputs(blocks, DEFAULT_SYSTEM if isinstance(system, list | tuple) else system)
    if len(blocks.shape) != 2 or 0 in blocks.shape:
        raise ValueError(f"blocks must have shape [blocks, users], with at least one of each, got {blocks.shape}.")
    check_size(*blocks.shape)
    users = blocks.shape[1]
    hardware = system if isinstance(system, System) else pack_user_systems(system, users)
    if end_price is None:
        end_price = float(np.max(default_late_prices(hardware.packed)))
    else:
        end_price = checked_end_price(end_price)
    check_equal_durations(blocks.table)
    delay_price = checked_delay_price(delay_price)

    holding_prices = holding_prices_of(blocks.table[..., DURATION], delay_price, end_price)
    solution = solve_clairvoyant(CellBlocks(blocks.table, hardware.packed), holding_prices)
    gap = solution.gap
    is_optimal = gap <= GAP
    if not is_optimal:
        warn([f"The cone program was solved only to {gap:.1e}. The optimum is between lower_bound_j and cost_j."])

    executed = solution.executed
    return CellQueueSolution(
        cost_j=executed.cost_j,
        lower_bound_j=solution.bound_j,
        optimal=is_optimal,
        energy_j=float(executed.energy_j.sum()),
        backlog_bits=executed.backlog_bits,
        allocation=Allocation.unchecked(executed.plans),
    )


def checked_delay_price(price: object) -> float:
    return check_number("delay_price", price, 0, MAX_PRICE, " It is in joules per bit and second.")


def checked_end_price(price: object, hint: str = "") -> float:
    return check_number("end_price", price, 0, MAX_PRICE, f" It is in joules per bit{hint}.")
