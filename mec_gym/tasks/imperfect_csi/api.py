"""The public function `solve_imperfect`, which checks its input and refines each answer until a bound certifies it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mec_gym.model import Allocation, Block, System
from mec_gym.model.allocation import DEFAULT_SYSTEM, check_inputs
from mec_gym.model.block import BLOCK_WIDTH, DURATION, GAIN_HINT, GAINS, MAX_GAIN, TASK, USER_AP
from mec_gym.model.physics import BITS_AT, HELPER, PLAN_WIDTH, POWERS_AT, SLOT_MARGIN, SLOTS_AT, read_only_rows
from mec_gym.solvers.api import solve_rows
from mec_gym.solvers.solution import BOUND, PLAN, SCHEME_NODES, OracleError
from mec_gym.support.checks import Array, Numbers, check_number, check_number_array
from mec_gym.support.usage import ResourceUse, record_use
from mec_gym.tasks.imperfect_csi.interior_point import ANSWER_WIDTH, BIT_PRICE, COST, ENERGIES, TIMES, minimise_rows
from mec_gym.tasks.imperfect_csi.lower_bound import bound_rows
from mec_gym.tasks.imperfect_csi.problem import expected_costs, with_gains
from mec_gym.tasks.imperfect_csi.quadrature import (
    AP_LOAD,
    DROPPED_LOAD,
    ENERGY1,
    ENERGY2,
    ENERGY3,
    HELPER_LOAD,
    TIME1,
    TIME2,
    TIME3,
)
from mec_gym.three_node.coding import without_idle_time
from mec_gym.three_node.costs import Costs

# Every answer is certified to this relative gap.
MAX_GAP = 1e-3
# Refinement stops at this gap, which leaves room for the error of the quadrature in the cost itself.
_TARGET_GAP = 0.9 * MAX_GAP
# A block needs no interior-point method if a simple plan is within this gap of the first bound.
_SIMPLE_PLAN_GAP = 1e-6
# Each attempt has the `tolerance` and the `effort` of `minimise_rows`, and the numbers of bins that the bound tries.
_ATTEMPTS = ((1e-6, 1.0, (24, 64, 160)), (1e-8, 2.0, (160, 640)), (1e-10, 2.0, (640,)), (1e-5, 3.0, (640, 2000)))
# The barrier keeps every variable positive. A part that the optimum does not use is worth under this share of the cost.
_RESIDUE_SHARE = 3e-5
# If the best plan costs this share more than the solver's answer, that answer is also tried with its residue.
_MAX_CLEANING_LOSS = 1e-5
# These columns of a plan need a helper: the times and powers of slots 1 and 3, and the helper's bits.
_HELPER_COLUMNS = [SLOTS_AT, SLOTS_AT + 2, BITS_AT + HELPER, POWERS_AT, POWERS_AT + 2]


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
    record_use(ResourceUse("oracle", "solve_imperfect"))
    check_inputs(block, system)
    errors = check_number_array("error_gains", error_gains, 0.0, MAX_GAIN, GAIN_HINT)
    try:
        shape = np.broadcast_shapes(block.shape, errors.shape[:-1])
    except ValueError:
        shape = None
    if shape is None or errors.shape[-1:] != (3,):
        raise ValueError(f"error_gains must have shape [..., 3] and fit blocks of {block.shape}, got {errors.shape}.")
    if late_price is None:
        late_price = system.default_late_price
    late_price = check_number(
        "late_price", late_price, 0.0, 1e30, " An uncertain link may fail, so late bits need a price."
    )

    blocks = read_only_rows(np.broadcast_to(block.table, (*shape, BLOCK_WIDTH)))
    error_rows = np.broadcast_to(errors, (*shape, 3)).reshape(-1, 3)
    plans, costs, bounds_j = solve_blocks(blocks, error_rows, system, late_price)

    # Unpacking one array gives plain numbers for a single block, and arrays for a batch.
    totals = np.reshape([costs.cost_j, costs.energy_j, costs.late_bits, bounds_j], (4, *shape))
    cost_j, energy_j, late_bits, lower_bound_j = totals
    allocation = Allocation.unchecked(plans.reshape(*shape, PLAN_WIDTH))
    return ImperfectSolution(cost_j, energy_j, late_bits, lower_bound_j, allocation)


def solve_blocks(blocks: Array, errors: Array, system: System, late_price: float) -> tuple[Array, Costs, Array]:
    """Solve checked blocks `[n, 5]` with the error gains `[n, 3]`. Return plans `[n, 9]`, expected costs and bounds.

    Each of `_ATTEMPTS` runs the interior-point method on the blocks that are not yet certified, and then bounds them
    with ever finer bins. Every block keeps the cheapest plan and the highest bound that it has had.
    """
    if not system.has_helper:
        is_direct_link = np.arange(GAINS.start, GAINS.stop) == USER_AP
        errors = np.where(is_direct_link, errors, 0.0)
    plans, bounds_j = _simple_plans_and_bounds(blocks, errors, system, late_price)
    costs = expected_costs(blocks, errors, plans, system, late_price)

    def keep_if_cheaper(rows: Array, answers: Array) -> None:
        new_plans = _plans_of(blocks[rows], answers, system)
        new_costs = expected_costs(blocks[rows], errors[rows], new_plans, system, late_price)
        is_cheaper = new_costs.cost_j < costs.cost_j[rows]
        plans[rows[is_cheaper]] = new_plans[is_cheaper]
        costs.table[:, rows[is_cheaper]] = new_costs.table[:, is_cheaper]

    pending = np.flatnonzero(errors.any(axis=1) & (costs.cost_j > bounds_j * (1 + _SIMPLE_PLAN_GAP)))
    for tolerance, effort, bin_counts in _ATTEMPTS:
        if not len(pending):
            break
        answers = np.empty((len(pending), ANSWER_WIDTH))
        minimise_rows(*_kernel_inputs(blocks[pending], errors[pending], system), late_price, tolerance, effort, answers)
        keep_if_cheaper(pending, _without_residue(answers, late_price, system))
        solver_costs_j = answers[:, COST] * blocks[pending, DURATION]
        needs_residue = costs.cost_j[pending] > solver_costs_j * (1 + _MAX_CLEANING_LOSS)
        keep_if_cheaper(pending[needs_residue], answers[needs_residue])

        for bin_count in bin_counts:
            new_bounds_j = np.empty(len(pending))
            inputs = _kernel_inputs(blocks[pending], errors[pending], system)
            bound_rows(*inputs, late_price, answers, bin_count, new_bounds_j)
            bounds_j[pending] = np.fmax(bounds_j[pending], new_bounds_j)
            is_certified = np.abs(costs.cost_j[pending] - bounds_j[pending]) <= _TARGET_GAP * bounds_j[pending]
            pending = pending[~is_certified]
            answers = answers[~is_certified]

    if len(pending):
        failed = pending[0]
        raise OracleError(
            f"Could not certify the block {blocks[failed].tolist()} with error gains {errors[failed].tolist()} on "
            f"{system} at a late price of {late_price!r} to {MAX_GAP:g}."
        )
    return plans, costs, bounds_j


def _simple_plans_and_bounds(blocks: Array, errors: Array, system: System, late_price: float) -> tuple[Array, Array]:
    """Return a first plan and a first lower bound for each block, which already meet on the simplest blocks.

    By Jensen's inequality, the optimum with every link known to have its mean gain is a lower bound. That optimum is
    the plan of a block without errors. The plan of any other block is local computing.
    """
    mean_blocks = with_gains(blocks, blocks[:, GAINS] + errors)
    at_mean_gains = solve_rows(mean_blocks, system, SCHEME_NODES["joint"], late_price)
    local = solve_rows(blocks, system, SCHEME_NODES["local"], late_price)
    has_errors = errors.any(axis=1, keepdims=True)
    plans = np.where(has_errors, local, at_mean_gains)[:, PLAN].copy()
    return plans, at_mean_gains[:, BOUND].copy()


def _kernel_inputs(blocks: Array, errors: Array, system: System) -> tuple[Array, Array, Array]:
    return read_only_rows(blocks), with_gains(blocks, errors), system.packed


def _without_residue(answers: Array, late_price: float, system: System) -> Array:
    """Return the answers with 0 in the variables that only the barrier kept positive.

    `_plans_of` gives the load that this frees to the nodes that are in use.
    """
    cleaned = answers.copy()
    negligible_cost = _RESIDUE_SHARE * answers[:, COST]

    routes = ((HELPER_LOAD, [TIME1], [ENERGY1]), (AP_LOAD, [TIME2, TIME3], [ENERGY2, ENERGY3]))
    for load, times, energies in routes:
        route_value = cleaned[:, BIT_PRICE] * cleaned[:, load] + cleaned[:, energies].sum(axis=1)
        is_unused = route_value < negligible_cost
        cleaned[np.ix_(is_unused, [load, *times, *energies])] = 0

    relay_is_unused = cleaned[:, ENERGY3] < negligible_cost
    cleaned[relay_is_unused, TIME3] = 0
    cleaned[relay_is_unused, ENERGY3] = 0
    drops_nothing = cleaned[:, DROPPED_LOAD] * late_price * system.bandwidth_hz < negligible_cost
    cleaned[drops_nothing, DROPPED_LOAD] = 0
    return cleaned


def _plans_of(blocks: Array, answers: Array, system: System) -> Array:
    """Convert the solver's answers to plans `[n, 9]` in SI units, which leave no time idle."""
    task_bits = blocks[:, [TASK]]
    duration_s = blocks[:, [DURATION]]
    times = answers[:, TIMES]
    caps_w = (system.user_max_power_w, system.user_max_power_w, system.helper_max_power_w)
    powers_w = np.minimum(answers[:, ENERGIES] / np.where(times > 0, times, 1), caps_w)

    unit_bits = duration_s * system.bandwidth_hz / np.log(2)
    assigned_bits = task_bits - answers[:, [DROPPED_LOAD]] * unit_bits
    sent_bits = answers[:, [HELPER_LOAD, AP_LOAD]] * unit_bits
    total_sent_bits = sent_bits.sum(axis=1, keepdims=True)
    max_user_bits = duration_s * system.user_max_cpu_hz / system.user_cycles_per_bit
    user_bits = np.clip(assigned_bits - total_sent_bits, 0, max_user_bits)
    # Bits beyond the user's top speed go to the helper and the AP, in proportion to what those have.
    scale_at_top_speed = (assigned_bits - user_bits) / np.where(total_sent_bits > 0, total_sent_bits, 1)
    sent_bits *= np.where(user_bits == max_user_bits, scale_at_top_speed, 1)

    plans = np.hstack([times * duration_s, user_bits, sent_bits, powers_w])
    if not system.has_helper:
        plans[:, _HELPER_COLUMNS] = 0
    shortened_blocks = blocks.copy()
    shortened_blocks[:, DURATION] *= SLOT_MARGIN
    return without_idle_time(shortened_blocks, plans, system)
