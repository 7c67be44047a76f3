"""One block with uncertain links, and what an allocation is expected to cost on it."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from mec_gym.model import System
from mec_gym.model.block import GAINS
from mec_gym.model.physics import (
    AP,
    HELPER,
    Setting,
    Triple,
    computing_j,
    finishable_bits,
    frozen_rows,
    plan_at,
    setting_at,
)
from mec_gym.solvers.dual_function import ScaledModel, scaled_model
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.tasks.imperfect_csi.quadrature import VARIABLES, ap_losses, helper_losses
from mec_gym.tasks.imperfect_csi.rice import MAX_DEPTH, TABLE_SHAPE, Rice, Slot, rice, slot_of, tabulate
from mec_gym.three_node.costs import COST_J, ENERGY_J, ENTRIES, LATE_BITS, Costs, enter

# The user-helper link comes twice: without a helper it carries nothing in slot 1, and never limits slot 2.
TO_HELPER, DECODING, DIRECT, RELAY, LINKS = range(5)
Four: TypeAlias = tuple[float, float, float, float]
Laws: TypeAlias = tuple[Rice, Rice, Rice, Rice]
# The SNR at one watt of a link that limits nothing.
_CLEAR = 1e150
_FINENESS = 1.8


class Problem(NamedTuple):
    """In the units of `solvers.dual_function`. The links of `model` play no part."""

    model: ScaledModel
    price: float
    known: Four  # SNRs at one watt
    error: Four


@compiled
def problem_of(known: Setting, error: Setting, late_price: float) -> Problem:
    helps = known.helper.max_bps > 0
    return Problem(
        scaled_model(known, (True, True, True)),
        late_price * known.bps_per_nat,
        (
            known.snr_user_helper * helps,
            known.snr_user_helper if helps else _CLEAR,
            known.snr_user_ap,
            known.snr_helper_ap,
        ),
        (error.snr_user_helper * helps, error.snr_user_helper * helps, error.snr_user_ap, error.snr_helper_ap),
    )


@compiled
def depth_for(problem: Problem, cost: float) -> float:
    """Deeper fades than this add under 1e-7 to a cost of this size, even if they lose the whole load."""
    return min(math.sqrt(2 * math.log(1e6 * max(problem.price * problem.model.load / cost, 1.0))), MAX_DEPTH)


@compiled
def laws_of(problem: Problem, depth: float, spreads: Triple) -> Laws:
    """`spreads` are the least that the links of each slot may have."""
    known, error = problem.known, problem.error
    return (
        rice(known[TO_HELPER], error[TO_HELPER], depth, spreads[0]),
        rice(known[DECODING], error[DECODING], depth, spreads[1]),
        rice(known[DIRECT], error[DIRECT], depth, spreads[1]),
        rice(known[RELAY], error[RELAY], depth, spreads[2]),
    )


@compiled
def slots_of(laws: Laws, times: Triple, powers_w: Triple) -> tuple[Slot, Slot, Slot, Slot]:
    return (
        slot_of(laws[TO_HELPER], TO_HELPER, times[0], powers_w[0]),
        slot_of(laws[DECODING], DECODING, times[1], powers_w[1]),
        slot_of(laws[DIRECT], DIRECT, times[1], powers_w[1]),
        slot_of(laws[RELAY], RELAY, times[2], powers_w[2]),
    )


@compiled
def _expect_rows(blocks: Array, errors: Array, plans: Array, system: Array, late_price: float, costs: Array) -> None:
    """Execute each allocation on links that limit nothing, then charge what the real ones are expected to lose."""
    tables = np.empty((LINKS, *TABLE_SHAPE))
    gradient, hessian = np.zeros(VARIABLES), np.zeros((VARIABLES, VARIABLES))
    for row in range(len(blocks)):
        s, error, plan = setting_at(blocks, row, system), setting_at(errors, row, system), plan_at(plans, row)
        is_exact = error.snr_user_helper + error.snr_user_ap + error.snr_helper_ap == 0
        clear = Setting(s.task_bits, s.duration_s, _CLEAR, _CLEAR, _CLEAR, s.bps_per_nat, s.user, s.helper, s.ap_bps)
        enter(s if is_exact else clear, plan, late_price, costs, row)
        limits, unit_bits = finishable_bits(clear, plan.slots_s, plan.powers_w), s.duration_s * s.bps_per_nat
        helper_bits, ap_bits = min(plan.bits[HELPER], limits[HELPER]), min(plan.bits[AP], limits[AP])
        if is_exact or helper_bits + ap_bits == 0:
            continue
        problem = problem_of(s, error, late_price)
        laws = laws_of(problem, depth_for(problem, costs[COST_J, row] / s.duration_s), (1e-16, 1e-16, 1e-16))
        for link in range(LINKS):
            if (helper_bits if link == TO_HELPER else ap_bits) > 0:
                tabulate(laws[link], tables, link)
        tau1, tau2, tau3 = plan.slots_s
        times = (tau1 / s.duration_s, tau2 / s.duration_s, tau3 / s.duration_s)
        to_helper, decoding, direct, relay = slots_of(laws, times, plan.powers_w)
        lost = saved = 0.0
        if helper_bits > 0:
            cubic = computing_j(s.helper, unit_bits, s.duration_s - tau1)
            lost, saved = helper_losses(
                to_helper, tables, helper_bits / unit_bits, cubic, 0.0, _FINENESS, gradient, hessian
            )
        if ap_bits > 0:
            lost += ap_losses(decoding, direct, relay, tables, ap_bits / unit_bits, 0.0, _FINENESS, gradient, hessian)
        costs[ENERGY_J, row] -= saved
        costs[LATE_BITS, row] += lost * unit_bits
        costs[COST_J, row] = costs[ENERGY_J, row] + late_price * costs[LATE_BITS, row]


def with_gains(blocks: Array, gains: Array) -> Array:
    """Read-only rows: the blocks `[n, 5]` with these gains `[n, 3]` in place of their own."""
    return frozen_rows(np.column_stack([blocks[:, : GAINS.start], gains]))


def expected_costs(blocks: Array, error_gains: Array, plans: Array, system: System, late_price: float) -> Costs:
    """The mean of `run_blocks` over the true gains, for allocations `[n, 9]` that share out no more than the task.

    `is_late` is left as it would be on links that lose nothing.
    """
    table = np.empty((ENTRIES, len(blocks)))
    errors = with_gains(blocks, error_gains)
    _expect_rows(frozen_rows(blocks), errors, frozen_rows(plans), system.packed, late_price, table)
    return Costs(table)
