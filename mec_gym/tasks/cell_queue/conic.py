"""State an episode whose future is known as one cone program, and solve it with Clarabel.

The program has the variables and constraints of `cell.conic` for every block, and each user's backlog after every
block. It minimises the energy plus the holding cost of the backlogs. One equality for each user and block links them:
the bits served are the arrivals plus the backlog before, less the backlog after.
"""

import threading
from types import SimpleNamespace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from mec_gym.model.physics import HELPER
from mec_gym.model.system import HAS_HELPER, Systems
from mec_gym.support.checks import Array
from mec_gym.tasks.cell.conic import ConicBlocks, ConicCoefficients, scaled_coefficients
from mec_gym.tasks.cell.cross_check import settings_of
from mec_gym.tasks.cell_queue.serving import CellBlocks

# CVXPY is not thread-safe. Clarabel is, and it releases the GIL, so it runs outside the lock.
_LOCK = threading.Lock()
# CVXPY reads these attributes of Clarabel's result, and its status.
_RESULT_ATTRIBUTES = ("x", "s", "z", "obj_val", "iterations", "solve_time")
# A node's limit on its scaled bits is cut off here, since a far larger one would make the program ill-conditioned.
_MAX_SCALED_BITS = 1e6


class ConicEpisodeAnswer(NamedTuple):
    """The solver's answer, which has not been verified. Both fields are `[blocks, users]`.

    Attributes:
        backlog_bits: the bits left after each block.
        prices: the marginal cost in J/bit of the bits served, which is the multiplier of the backlog's equality.
    """

    backlog_bits: Array
    prices: Array


class EpisodeUnits(NamedTuple):
    """Estimates of the solution's size, in units of which the program is well scaled.

    Attributes:
        bits, energy_j: `[blocks, users]`, about the bits that each user serves in each block, and their energy.
        cost_j: about the mean cost of one user in one block.
    """

    bits: Array
    energy_j: Array
    cost_j: float


def _episode_coefficients(episode: CellBlocks, units: EpisodeUnits) -> ConicCoefficients:
    """Return the coefficients of all the episode's blocks, with a row for each block's users in turn."""
    row_count = episode.task_bits.size
    blocks = episode.blocks.reshape(row_count, -1)
    systems = episode.user_systems.reshape(row_count, -1)
    allowed = np.ones((row_count, 3), bool)
    allowed[:, HELPER] = systems[:, HAS_HELPER]

    # No block serves more than has arrived so far, so this limit is never reached.
    arrived = episode.task_bits.cumsum(axis=0) / units.bits
    max_bits = np.minimum(2 * (1 + arrived), _MAX_SCALED_BITS)
    settings = settings_of(blocks, Systems(systems))
    return scaled_coefficients(settings, allowed, units.bits.ravel(), units.energy_j.ravel(), max_bits.ravel())


def solve_episode(
    episode: CellBlocks, holding_prices: Array, units: EpisodeUnits, **solver_options: float
) -> ConicEpisodeAnswer | None:
    """Solve the program, or return None if the answer is not finite.

    The episode's tasks are the arrivals. `holding_prices [blocks, users]` is the cost of a bit left after each block.
    """
    steps, users = holding_prices.shape
    coefficients = _episode_coefficients(episode, units)
    # Where waiting is expensive, the backlog is small, so it gets a smaller unit.
    backlog_unit_bits = units.bits / np.maximum(np.abs(holding_prices) * units.bits / units.cost_j, 1)

    with _LOCK:
        blocks = ConicBlocks(steps, users, coefficients)
        scaled_backlogs = cp.Variable((steps, users), nonneg=True)
        after_bits = cp.multiply(backlog_unit_bits, scaled_backlogs)
        before_bits = cp.vstack([np.zeros((1, users)), after_bits[:-1]]) if steps > 1 else 0.0
        scaled_served = cp.reshape(cp.sum(blocks.bits, axis=1), (steps, users), order="C")
        conservation = scaled_served == cp.multiply(episode.task_bits + before_bits - after_bits, 1 / units.bits)
        energy_cost = blocks.energies @ (units.energy_j.ravel() / units.cost_j)
        holding_cost = cp.sum(cp.multiply(holding_prices / units.cost_j, after_bits))
        problem = cp.Problem(cp.Minimize(energy_cost + holding_cost), [*blocks.constraints, conservation])
        data, chain, inverse_data = problem.get_problem_data(cp.CLARABEL, solver_opts=solver_options)

    result = chain.solve_via_data(problem, data, solver_opts=solver_options)
    # The last iterate is used whatever its status, since the caller judges it by the duality gap.
    attributes = {name: getattr(result, name) for name in _RESULT_ATTRIBUTES}
    last_iterate = SimpleNamespace(**attributes, status="Solved")
    with _LOCK:
        problem.unpack(chain.invert(last_iterate, inverse_data))

    backlog_bits = np.maximum(scaled_backlogs.value, 0) * backlog_unit_bits
    prices = -conservation.dual_value * units.cost_j / units.bits
    if not (np.isfinite(backlog_bits).all() and np.isfinite(prices).all()):
        return None
    return ConicEpisodeAnswer(backlog_bits, prices)
