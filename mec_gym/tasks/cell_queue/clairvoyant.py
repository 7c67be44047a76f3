"""The clairvoyant bound: an episode's least cost with its future known, between an executed plan and a dual value.

The cone program only proposes backlogs and prices. The cell's own solver executes the first and evaluates the dual
function at the second, so both ends are valid however inexact the proposal is.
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
from mec_gym.tasks.cell.tdma import run_cells, system_per_user
from mec_gym.tasks.cell_queue.serving import CellBlocks

GAP = 1e-5
MAX_USER_BLOCKS = 100_000
# Clarabel's settings, each tried while the gap is still open. Left to itself, it gives up early on so many cones.
_PATIENT = {"max_step_fraction": 0.8, "min_switch_step_length": 1e-3, "min_terminate_step_length": 1e-7}
_ATTEMPTS: tuple[dict[str, float], ...] = (
    {"max_step_fraction": 0.8},
    _PATIENT,
    _PATIENT | {"equilibrate_enable": False},
    _PATIENT | {"max_step_fraction": 0.6, "max_iter": 400},
    _PATIENT | {"static_regularization_constant": 1e-10},
    _PATIENT | {"static_regularization_constant": 1e-12, "equilibrate_enable": False},
)


class Plan(NamedTuple):
    """An executed episode: `plans [blocks, users, 9]`, with each one's energy and the bits that it keeps waiting."""

    cost_j: float
    energy_j: Array
    kept_bits: Array
    plans: Array


class Foreseen(NamedTuple):
    plan: Plan
    bound_j: float

    @property
    def gap(self) -> float:
        """The share of the plan's cost that the bound leaves open."""
        return (self.plan.cost_j - self.bound_j) / (abs(self.plan.cost_j) or 1.0)


def check_size(steps: int, users: int) -> None:
    if steps * users > MAX_USER_BLOCKS:
        raise ValueError(
            f"The clairvoyant bound takes at most {MAX_USER_BLOCKS:,} blocks times users, got {steps:,} blocks of "
            f"{users:,} users. Use shorter episodes."
        )


def holding_prices(durations_s: Array, delay_price: float, end_price: float) -> Array:
    """`[blocks, users]`: what a bit costs that is left after each block of an episode."""
    holding = delay_price * durations_s
    holding[-1] += end_price
    return holding


def foresee(episode: CellBlocks, holding: Array, gap: float = GAP) -> Foreseen:
    """`episode` has the arrivals as its tasks. `holding [blocks, users]` prices each bit left after each block."""
    from mec_gym.tasks.cell_queue.conic import Units, solve_episode

    arrivals = episode.blocks[..., TASK]
    worth = np.maximum(holding, 0)[::-1].cumsum(axis=0)[::-1]
    crude = (execute(episode, holding, kept_bits, worth) for kept_bits in (0 * arrivals, _evenly(arrivals)))
    plan = min(crude, key=lambda one: one.cost_j)
    bound_j = max(dual_j(episode, holding, prices) for prices in (0 * worth, worth, _last_prices(episode, plan, worth)))
    for attempt, settings in enumerate(_ATTEMPTS):
        if plan.cost_j - bound_j <= gap / 2 * abs(bound_j):
            break
        served, energy_j = _typical(plan.plans[..., BITS].sum(axis=-1)), _typical(plan.energy_j)
        units = Units(served, energy_j, abs(plan.cost_j) / served.size)
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), gap * (1e-5 if attempt else 1e-1))
        found = solve_episode(episode, holding, units, **tolerances, **settings)
        if found is not None:
            plan = min(plan, execute(episode, holding, found.kept_bits, 2 * worth), key=lambda one: one.cost_j)
            tried = found.prices, _last_prices(episode, plan, worth)
            bound_j = max(bound_j, *(dual_j(episode, holding, prices) for prices in tried))
    return Foreseen(plan, min(bound_j, plan.cost_j))


def execute(episode: CellBlocks, holding: Array, kept_bits: Array, top_prices: Array) -> Plan:
    """Serve each backlog down to `kept_bits`, but for bits that are dearer than `top_prices`."""
    systems, steps = Systems(episode.systems), len(holding)
    plans, left_bits = np.empty((*holding.shape, PLAN_WIDTH)), np.zeros((steps + 1, holding.shape[1]))
    energy_j = np.empty(holding.shape)
    for step in range(steps):
        block = episode.blocks[step, None].copy()
        block[..., TASK] += left_bits[step]
        bits = np.maximum(block[..., TASK] - kept_bits[step], 0)
        plans[step] = CellBlocks(block, episode.systems).serve(bits, top_prices[step, None]).plans[0]
        costs = run_cells(block, plans[step], systems, 0.0)
        left_bits[step + 1], energy_j[step] = costs.late_bits[0], costs.energy_j[0]
    return Plan(float((energy_j + holding * left_bits[1:]).sum()), energy_j, left_bits[1:], plans)


def dual_j(episode: CellBlocks, holding: Array, prices: Array) -> float:
    """A lower bound from any `prices [blocks, users]`: each bit pays its price on arrival, and is paid when served.

    Prices are first lowered until no bit gains by waiting. Then the blocks part, and each is a cell with late prices.
    """
    prices, later = prices.copy(), np.zeros(prices.shape[1])
    for step in reversed(range(len(prices))):
        prices[step] = later = np.minimum(prices[step], holding[step] + later)
    arrivals, systems = episode.blocks[..., TASK], system_per_user(Systems(episode.systems), episode.blocks)
    alone_bits = capacities_bits(episode.blocks, Systems(systems.reshape(prices.size, -1)), SCHEME_NODES["joint"])
    most_bits = np.minimum(arrivals.cumsum(axis=0), alone_bits.reshape(prices.shape)) * (prices > 0)
    least_j = episode.serve(most_bits, np.maximum(prices, 0)).totals["bound_j"]
    return float(least_j.sum() + (prices * (arrivals - most_bits)).sum())


def _last_prices(episode: CellBlocks, plan: Plan, worth: Array) -> Array:
    """Of each last bit served. Where waiting is far dearer than energy, the cone program cannot resolve these."""
    bits, top_price = plan.plans[..., BITS].sum(axis=-1), 2 * float(worth.max())
    return episode.bit_prices(bits, episode.serve(bits, top_price), top_price)


def _evenly(arrivals: Array) -> Array:
    """The backlogs of users who spread each arrival evenly over the blocks that remain."""
    served = (arrivals / np.arange(len(arrivals), 0, -1)[:, None]).cumsum(axis=0)
    kept_bits = np.maximum((arrivals - served).cumsum(axis=0), 0)
    kept_bits[-1] = 0
    return kept_bits


def _typical(values: Array) -> Array:
    """Each user's mean in every block. A user with nothing takes the cell's."""
    return np.broadcast_to(np.where(values.any(axis=0), values.mean(axis=0), values.mean() or 1.0), values.shape)
