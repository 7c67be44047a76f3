"""`solve_imperfect`."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mec_gym.model import Allocation, Block, System
from mec_gym.model.allocation import DEFAULT_SYSTEM, check_inputs
from mec_gym.model.block import BLOCK_WIDTH, DURATION, GAIN_HINT, GAINS, MAX_GAIN, TASK, USER_AP
from mec_gym.model.physics import PLAN_WIDTH, SLOT_MARGIN, frozen_rows
from mec_gym.solvers.api import solve_rows
from mec_gym.solvers.solution import BOUND, PLAN, SCHEME_NODES, OracleError
from mec_gym.support.checks import Array, Numbers, real, reals
from mec_gym.support.usage import Use, record_use
from mec_gym.tasks.imperfect_csi.interior_point import ANSWER_WIDTH, BIT_PRICE, COST, minimise_rows
from mec_gym.tasks.imperfect_csi.lower_bound import bound_rows
from mec_gym.tasks.imperfect_csi.problem import expected_costs, with_gains
from mec_gym.tasks.imperfect_csi.quadrature import AP_LOAD, DROPPED, HELPER_LOAD, TIME1, TIME2, TIME3
from mec_gym.three_node.coding import filled
from mec_gym.three_node.costs import Costs

MAX_GAP = 1e-3
# Work stops at this gap, which leaves room for the error of the cost's own quadrature.
_PROVEN = 0.9 * MAX_GAP
# The barrier's last weight, the care taken, and the cells a link that the bound tries in turn.
_ATTEMPTS = ((1e-6, 1.0, (24, 64, 160)), (1e-8, 2.0, (160, 640)), (1e-10, 2.0, (640,)), (1e-5, 3.0, (640, 2000)))
# What the barrier leaves in a part that the optimum does not use is under this share of the cost.
_RESIDUE = 3e-5


@dataclass(frozen=True, eq=False)
class ImperfectSolution:
    """What `solve_imperfect` returns. Fields have the blocks' shape.

    Attributes:
        cost_j: the allocation's expected cost, `energy_j + late_price * late_bits`.
        energy_j, late_bits: its expected energy and late bits.
        lower_bound_j: no allocation of the task is expected to cost less. It is within 1e-3 of `cost_j`.
        allocation: the slots, bits and powers, each `[..., 3]`.
    """

    cost_j: Numbers
    energy_j: Numbers
    late_bits: Numbers
    lower_bound_j: Numbers
    allocation: Allocation


def solve_imperfect(
    block: Block, error_gains: ArrayLike, system: System = DEFAULT_SYSTEM, late_price: float | None = None
) -> ImperfectSolution:
    """Minimise the expectation of `energy + late_price * late_bits`, when only estimates of the gains are known.

    A link's true gain is `|sqrt(known) + sqrt(error) w|^2`, with independent standard complex normals `w`. The
    allocation is fixed first, shares out no more than the task, and then runs on the true gains.

    Args:
        block: one block or an array of them, whose gains are the `known` parts.
        error_gains: `[..., 3]`, the mean gain of each link's error, linear. It broadcasts against the blocks.
        system: the hardware.
        late_price: joules per late bit, by default the system's. It is finite, since any uncertain link may fail.

    Returns:
        Each block's expected `cost_j`, `energy_j` and `late_bits`, the `allocation`, and the `lower_bound_j` that
        proves it within 1e-3.

    Raises:
        OracleError: if an answer could not be proved.

    Example:
        >>> gains = dict(gain_user_helper=15e-10, gain_user_ap=3e-10, gain_helper_ap=7e-10)
        >>> block = mec_gym.Block(task_bits=1e5, duration_s=0.1, **gains)
        >>> mec_gym.solve_imperfect(block, [[0, 0, 0], [1e-10, 1e-10, 1e-10]]).cost_j.round(4)
        array([0.0127, 0.0297])
    """
    record_use(Use("oracle", "solve_imperfect"))
    check_inputs(block, system)
    errors = reals("error_gains", error_gains, 0.0, MAX_GAIN, GAIN_HINT)
    try:
        shape = np.broadcast_shapes(block.shape, errors.shape[:-1])
    except ValueError:
        shape = None
    if shape is None or errors.shape[-1:] != (3,):
        raise ValueError(f"error_gains must have shape [..., 3] and fit blocks of {block.shape}, got {errors.shape}.")
    if late_price is None:
        late_price = system.default_late_price
    late_price = real("late_price", late_price, 0.0, 1e30, " An uncertain link may fail, so late bits need a price.")
    blocks = frozen_rows(np.broadcast_to(block.table, (*shape, BLOCK_WIDTH)))
    plans, costs, bounds_j = solve_blocks(
        blocks, np.broadcast_to(errors, (*shape, 3)).reshape(-1, 3), system, late_price
    )
    totals = np.reshape([costs.cost_j, costs.energy_j, costs.late_bits, bounds_j], (4, *shape))
    cost_j, energy_j, late_bits, lower_bound_j = totals
    allocation = Allocation.unchecked(plans.reshape(*shape, PLAN_WIDTH))
    return ImperfectSolution(cost_j, energy_j, late_bits, lower_bound_j, allocation)


def solve_blocks(blocks: Array, errors: Array, system: System, late_price: float) -> tuple[Array, Costs, Array]:
    """Allocations `[n, 9]`, their expected costs and the bounds, for checked blocks `[n, 5]` and errors `[n, 3]`."""
    if not system.has_helper:
        errors = errors * (np.arange(GAINS.start, GAINS.stop) == USER_AP)
    # By Jensen's inequality, knowing that each link has its mean gain is no worse. That settles the simplest blocks.
    certain = solve_rows(with_gains(blocks, blocks[:, GAINS] + errors), system, SCHEME_NODES["joint"], late_price)
    alone = solve_rows(blocks, system, SCHEME_NODES["local"], late_price)
    plans, bounds_j = (
        np.where(errors.any(axis=1, keepdims=True), alone, certain)[:, PLAN].copy(),
        certain[:, BOUND].copy(),
    )
    costs = expected_costs(blocks, errors, plans, system, late_price)

    def offer(rows: Array, offered: Array) -> None:
        theirs = expected_costs(blocks[rows], errors[rows], offered, system, late_price)
        better = theirs.cost_j < costs.cost_j[rows]
        plans[rows[better]], costs.table[:, rows[better]] = offered[better], theirs.table[:, better]

    rows = np.flatnonzero(errors.any(axis=1) & (costs.cost_j > bounds_j * (1 + 1e-6)))
    for tolerance, care, cell_counts in _ATTEMPTS:
        if not len(rows):
            break
        answers = np.empty((len(rows), ANSWER_WIDTH))
        minimise_rows(*_kernel_inputs(blocks[rows], errors[rows], system), late_price, tolerance, care, answers)
        offer(rows, _plans(blocks[rows], _without_residue(answers, late_price, system), system))
        worse = costs.cost_j[rows] > answers[:, COST] * blocks[rows, DURATION] * (1 + 1e-5)
        offer(rows[worse], _plans(blocks[rows[worse]], answers[worse], system))
        for count in cell_counts:
            found_j = np.empty(len(rows))
            bound_rows(*_kernel_inputs(blocks[rows], errors[rows], system), late_price, answers, count, found_j)
            bounds_j[rows] = np.fmax(bounds_j[rows], found_j)
            unproven = ~(np.abs(costs.cost_j[rows] - bounds_j[rows]) <= _PROVEN * bounds_j[rows])
            rows, answers = rows[unproven], answers[unproven]
    if len(rows):
        raise OracleError(
            f"Could not certify the block {blocks[rows[0]].tolist()} with error gains {errors[rows[0]].tolist()} on "
            f"{system} at a late price of {late_price!r} to {MAX_GAP:g}."
        )
    return plans, costs, bounds_j


def _kernel_inputs(blocks: Array, errors: Array, system: System) -> tuple[Array, Array, Array]:
    return frozen_rows(blocks), with_gains(blocks, errors), system.packed


def _without_residue(answers: Array, late_price: float, system: System) -> Array:
    """Silence the slots that only the barrier kept open, and hand their bits to the nodes at work."""
    x, dust = answers.copy(), _RESIDUE * answers[:, COST]
    for load, slots in ((HELPER_LOAD, [TIME1]), (AP_LOAD, [TIME2, TIME3])):
        idle = x[:, BIT_PRICE] * x[:, load] + x[:, np.add(slots, 1)].sum(axis=1) < dust
        x[np.ix_(idle, [load, *slots, *np.add(slots, 1)])] = 0
    x[x[:, TIME3 + 1] < dust, TIME3 : TIME3 + 2] = 0
    x[x[:, DROPPED] * late_price * system.bandwidth_hz < dust, DROPPED] = 0
    return x


def _plans(blocks: Array, x: Array, system: System) -> Array:
    """In SI units. Bits beyond the user's top speed go to the links, in proportion."""
    task_bits, duration_s = blocks[:, [TASK]], blocks[:, [DURATION]]
    times, energies = x[:, [TIME1, TIME2, TIME3]], x[:, [TIME1 + 1, TIME2 + 1, TIME3 + 1]]
    caps_w = (system.user_max_power_w, system.user_max_power_w, system.helper_max_power_w)
    powers_w = np.minimum(energies / np.where(times > 0, times, 1), caps_w)
    unit_bits = duration_s * system.bandwidth_hz / np.log(2)
    sent, kept = x[:, [HELPER_LOAD, AP_LOAD]] * unit_bits, task_bits - x[:, [DROPPED]] * unit_bits
    all_sent, top = sent.sum(axis=1, keepdims=True), duration_s * system.user_max_cpu_hz / system.user_cycles_per_bit
    own = np.clip(kept - all_sent, 0, top)
    sent *= np.where(own == top, (kept - own) / np.where(all_sent > 0, all_sent, 1), 1)
    plans = np.hstack([times * duration_s, own, sent, powers_w])
    if not system.has_helper:
        plans[:, [0, 2, 4, 6, 8]] = 0
    return filled(blocks * [1, SLOT_MARGIN, 1, 1, 1], plans, system)
