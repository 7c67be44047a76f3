"""An episode with its future known, as one cone program: the cell's blocks, linked by the backlogs."""

import threading
from types import SimpleNamespace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from mec_gym.model.block import TASK
from mec_gym.model.physics import HELPER
from mec_gym.model.system import HAS_HELPER, Systems
from mec_gym.support.checks import Array
from mec_gym.tasks.cell.conic import ConicBlocks, scaled_coefficients
from mec_gym.tasks.cell.cross_check import settings_of
from mec_gym.tasks.cell.tdma import system_per_user
from mec_gym.tasks.cell_queue.serving import CellBlocks

# CVXPY is not safe in threads. Clarabel is, and releases the GIL.
_LOCK = threading.Lock()
_ANSWER = ("x", "s", "z", "obj_val", "iterations", "solve_time")


class Unverified(NamedTuple):
    """The solver's answer, each `[blocks, users]`: the bits left after each block, and the price of those served."""

    kept_bits: Array
    prices: Array


class Units(NamedTuple):
    """About the bits that each user serves in each block and their energy, `[blocks, users]`, and its mean cost."""

    bits: Array
    energy_j: Array
    cost_j: float


def solve_episode(episode: CellBlocks, holding: Array, units: Units, **settings: Any) -> Unverified | None:
    """`holding [blocks, users]` is the price of a bit left after each block."""
    (steps, users), (unit_bits, energy_j, unit_j) = holding.shape, units
    rows, arrivals = episode.blocks.reshape(steps * users, -1), episode.blocks[..., TASK]
    systems = system_per_user(Systems(episode.systems), episode.blocks).reshape(len(rows), -1)
    allowed = np.ones((len(rows), 3), bool)
    allowed[:, HELPER] = systems[:, HAS_HELPER]
    most = np.minimum(2 * (1 + arrivals.cumsum(axis=0) / unit_bits), 1e6)
    terms = scaled_coefficients(
        settings_of(rows, Systems(systems)), allowed, unit_bits.ravel(), energy_j.ravel(), most.ravel()
    )
    # Where waiting is dear, little waits.
    unit_kept = unit_bits / np.maximum(np.abs(holding) * unit_bits / unit_j, 1)
    with _LOCK:
        blocks, kept = ConicBlocks(steps, users, terms), cp.Variable((steps, users), nonneg=True)
        kept_bits = cp.multiply(unit_kept, kept)
        before_bits = cp.vstack([np.zeros((1, users)), kept_bits[:-1]]) if steps > 1 else 0.0
        served = cp.reshape(cp.sum(blocks.bits, axis=1), (steps, users), order="C")
        conserved = served == cp.multiply(arrivals + before_bits - kept_bits, 1 / unit_bits)
        cost = blocks.energies @ (energy_j.ravel() / unit_j) + cp.sum(cp.multiply(holding / unit_j, kept_bits))
        problem = cp.Problem(cp.Minimize(cost), [*blocks.constraints, conserved])
        data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts=settings)
    answer = chain.solve_via_data(problem, data, solver_opts=settings)
    # Whatever the solver thinks of its last iterate, the gap will judge it.
    last = SimpleNamespace(**{name: getattr(answer, name) for name in _ANSWER}, status="CellBatchSolution")
    with _LOCK:
        problem.unpack(chain.invert(last, inverse))
    found = Unverified(np.maximum(kept.value, 0) * unit_kept, -conserved.dual_value * unit_j / unit_bits)
    return found if np.isfinite(found).all() else None
