"""Find the clairvoyant bound, which is the least cost of an episode whose future is known.

The problem is to choose the bits that each user serves in each block. It minimises the blocks' energy plus the holding
price of every bit left after every block, and no bit may be served before it arrives. It is convex.

The cone program of `conic` only proposes backlogs and prices. The cell's solver executes the backlogs for an upper
bound, and evaluates the Lagrange dual function at the prices for a lower one. So both bounds are valid, however inexact
the proposal is.
"""

from typing import NamedTuple

import numpy as np

from mec_gym.model.allocation import BITS
from mec_gym.model.block import TASK
from mec_gym.model.physics import PLAN_WIDTH
from mec_gym.model.system import Systems
from mec_gym.solvers.api import capacities_bits
from mec_gym.solvers.solution import SCHEME_NODES
from mec_gym.support.checks import Array
from mec_gym.tasks.cell.tdma import run_cells
from mec_gym.tasks.cell_queue.serving import CellBlocks

# An episode counts as solved if its two bounds are within this relative gap.
GAP = 1e-5
MAX_USER_BLOCKS = 100_000
# With its defaults, Clarabel gives up early on a program with so many cones. These options let it take tiny steps.
_SHORT_STEPS = {"max_step_fraction": 0.8, "min_switch_step_length": 1e-3, "min_terminate_step_length": 1e-7}
# These sets of Clarabel's options are tried in turn until the gap is closed.
_ATTEMPTS: tuple[dict[str, float], ...] = (
    {"max_step_fraction": 0.8},
    _SHORT_STEPS,
    _SHORT_STEPS | {"equilibrate_enable": False},
    _SHORT_STEPS | {"max_step_fraction": 0.6, "max_iter": 400},
    _SHORT_STEPS | {"static_regularization_constant": 1e-10},
    _SHORT_STEPS | {"static_regularization_constant": 1e-12, "equilibrate_enable": False},
)
# Clarabel's tolerances are these multiples of the wanted gap, on the first attempt and on the later ones.
_FIRST_TOLERANCE_FACTOR = 1e-1
_RETRY_TOLERANCE_FACTOR = 1e-5


class ExecutedEpisode(NamedTuple):
    """An episode that has been run through the physics.

    Attributes:
        cost_j: its total energy and holding cost.
        energy_j: `[blocks, users]`.
        backlog_bits: `[blocks, users]`, the bits left after each block.
        plans: `[blocks, users, 9]`.
    """

    cost_j: float
    energy_j: Array
    backlog_bits: Array
    plans: Array

    @property
    def served_bits(self) -> Array:
        return self.plans[..., BITS].sum(axis=-1)


class ClairvoyantSolution(NamedTuple):
    """The cheapest episode that was executed, and a lower bound on the cost of any."""

    executed: ExecutedEpisode
    bound_j: float

    @property
    def gap(self) -> float:
        """The difference between the executed cost and the bound, as a share of that cost."""
        cost_j = self.executed.cost_j
        scale_j = abs(cost_j) if cost_j != 0 else 1.0
        return (cost_j - self.bound_j) / scale_j


def check_size(steps: int, users: int) -> None:
    if steps * users > MAX_USER_BLOCKS:
        raise ValueError(
            f"The clairvoyant bound takes at most {MAX_USER_BLOCKS:,} blocks times users, got {steps:,} blocks of "
            f"{users:,} users. Use shorter episodes."
        )


def holding_prices_of(durations_s: Array, delay_price: float, end_price: float) -> Array:
    """Return the cost `[blocks, users]` of a bit that is left after each block of an episode."""
    holding_prices = delay_price * durations_s
    holding_prices[-1] += end_price
    return holding_prices


def solve_clairvoyant(episode: CellBlocks, holding_prices: Array, gap: float = GAP) -> ClairvoyantSolution:
    """Solve an episode to within the relative `gap`, or as closely as the cone solver can.

    The episode's tasks are the arrivals. `holding_prices [blocks, users]` is the cost of a bit left after each block.
    """
    from mec_gym.tasks.cell_queue.conic import EpisodeUnits, solve_episode  # CVXPY is slow to import.

    # A bit can cost no more than this by waiting from each block to the end.
    max_prices = np.maximum(holding_prices, 0)[::-1].cumsum(axis=0)[::-1]
    best, bound_j = _simple_bounds(episode, holding_prices, max_prices)

    for attempt, options in enumerate(_ATTEMPTS):
        if best.cost_j - bound_j <= gap / 2 * abs(bound_j):
            break
        mean_cost_j = abs(best.cost_j) / holding_prices.size
        units = EpisodeUnits(_user_means(best.served_bits), _user_means(best.energy_j), mean_cost_j)
        tolerance = gap * (_FIRST_TOLERANCE_FACTOR if attempt == 0 else _RETRY_TOLERANCE_FACTOR)
        answer = solve_episode(
            episode, holding_prices, units, tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance, **options
        )
        if answer is None:
            continue

        executed = _execute(episode, holding_prices, answer.backlog_bits, 2 * max_prices)
        if executed.cost_j < best.cost_j:
            best = executed
        for prices in (answer.prices, _marginal_prices(episode, best, max_prices)):
            bound_j = max(bound_j, dual_bound_j(episode, holding_prices, prices))
    return ClairvoyantSolution(best, min(bound_j, best.cost_j))


def _simple_bounds(episode: CellBlocks, holding_prices: Array, max_prices: Array) -> tuple[ExecutedEpisode, float]:
    """Return the better of two simple schedules, and a lower bound. They solve extreme cases and scale the program."""
    arrival_bits = episode.task_bits
    at_once = _execute(episode, holding_prices, np.zeros(arrival_bits.shape), max_prices)
    spread_evenly = _execute(episode, holding_prices, _evenly_spread_backlogs(arrival_bits), max_prices)
    best = spread_evenly if spread_evenly.cost_j < at_once.cost_j else at_once

    candidate_prices = (np.zeros(max_prices.shape), max_prices, _marginal_prices(episode, best, max_prices))
    bound_j = max(dual_bound_j(episode, holding_prices, prices) for prices in candidate_prices)
    return best, bound_j


def _execute(
    episode: CellBlocks, holding_prices: Array, target_backlog_bits: Array, max_prices: Array
) -> ExecutedEpisode:
    """In each block, serve each backlog down to its target, but leave the bits that cost more than `max_prices`."""
    steps, users = holding_prices.shape
    systems = Systems(episode.systems)
    plans = np.empty((steps, users, PLAN_WIDTH))
    energy_j = np.empty((steps, users))
    backlog_bits = np.empty((steps, users))

    carried_bits = np.zeros(users)
    for step in range(steps):
        block = episode.blocks[step, None].copy()
        block[..., TASK] += carried_bits
        bits_to_serve = np.maximum(block[..., TASK] - target_backlog_bits[step], 0)
        solution = CellBlocks(block, episode.systems).serve(bits_to_serve, max_prices[step, None])
        plans[step] = solution.plans[0]

        costs = run_cells(block, plans[step], systems, 0.0)
        carried_bits = costs.late_bits[0]
        backlog_bits[step] = carried_bits
        energy_j[step] = costs.energy_j[0]

    cost_j = float((energy_j + holding_prices * backlog_bits).sum())
    return ExecutedEpisode(cost_j, energy_j, backlog_bits, plans)


def dual_bound_j(episode: CellBlocks, holding_prices: Array, prices: Array) -> float:
    """Return the Lagrange dual function at any `prices [blocks, users]`, which is a lower bound on the episode's cost.

    The Lagrangian charges each bit its block's price when it arrives, and refunds it its block's price when it is
    served. The prices are first lowered until no bit gains by waiting. The problem then separates into the blocks, and
    each is a cell with those prices as its late prices.
    """
    prices = prices.copy()
    next_prices = np.zeros(prices.shape[1])
    for step in reversed(range(len(prices))):
        prices[step] = np.minimum(prices[step], holding_prices[step] + next_prices)
        next_prices = prices[step]

    # A block serves no more than has arrived, no more than the user could finish alone, and nothing without a refund.
    arrival_bits = episode.task_bits
    systems = Systems(episode.user_systems.reshape(prices.size, -1))
    capacity_bits = capacities_bits(episode.blocks, systems, SCHEME_NODES["joint"]).reshape(prices.shape)
    servable_bits = np.minimum(arrival_bits.cumsum(axis=0), capacity_bits) * (prices > 0)

    block_bounds_j = episode.serve(servable_bits, np.maximum(prices, 0)).totals["bound_j"]
    net_charges_j = prices * (arrival_bits - servable_bits)
    return float(block_bounds_j.sum() + net_charges_j.sum())


def _marginal_prices(episode: CellBlocks, executed: ExecutedEpisode, max_prices: Array) -> Array:
    """Return the cost of the last bit that each user serves in each block.

    Where waiting costs far more than energy, the cone program's multipliers are too inexact to give these prices.
    """
    bits = executed.served_bits
    price_limit = 2 * float(max_prices.max())
    return episode.marginal_prices(bits, episode.serve(bits, price_limit), price_limit)


def _evenly_spread_backlogs(arrival_bits: Array) -> Array:
    """Return the backlogs of users who spread each arrival evenly over the blocks that remain."""
    blocks_left = np.arange(len(arrival_bits), 0, -1)[:, None]
    served_bits = (arrival_bits / blocks_left).cumsum(axis=0)
    backlog_bits = np.maximum((arrival_bits - served_bits).cumsum(axis=0), 0)
    backlog_bits[-1] = 0
    return backlog_bits


def _user_means(values: Array) -> Array:
    """Return each user's mean over the blocks, as a positive unit `[blocks, users]`.

    A user whose values are all 0 gets the mean of the cell, or 1 if that is 0 too.
    """
    cell_mean = values.mean()
    if cell_mean == 0:
        cell_mean = 1.0
    means = np.where(values.any(axis=0), values.mean(axis=0), cell_mean)
    return np.broadcast_to(means, values.shape)
