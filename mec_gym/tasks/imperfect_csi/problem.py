"""Describe one block whose links are uncertain, and compute what an allocation is expected to cost on it."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from mec_gym.model import System
from mec_gym.model.block import GAINS
from mec_gym.model.physics import (
    AP,
    HELPER,
    BlockSetting,
    Triple,
    computing_j,
    finishable_bits,
    plan_at,
    read_only_rows,
    setting_at,
)
from mec_gym.solvers.dual_function import ScaledModel, scaled_model
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.tasks.imperfect_csi.quadrature import VARIABLES, ap_losses, helper_losses
from mec_gym.tasks.imperfect_csi.rice import (
    MAX_WINDOW_DEPTH,
    TABLE_SHAPE,
    FadingSlot,
    RiceDistribution,
    fading_slot,
    rice_distribution,
    tabulate_cdf,
)
from mec_gym.three_node.costs import COST_J, COST_ROWS, ENERGY_J, LATE_BITS, Costs, store_costs

# The links are from user to helper in slot 1, the same in slot 2, from user to AP, and from helper to AP. The first two
# are separate because they differ if there is no helper: slot 1 then carries nothing, and decoding never limits slot 2.
TO_HELPER, DECODING, DIRECT, RELAY, LINKS = range(5)
LinkSnrs: TypeAlias = tuple[float, float, float, float]
LinkDistributions: TypeAlias = tuple[RiceDistribution, RiceDistribution, RiceDistribution, RiceDistribution]
LinkSlots: TypeAlias = tuple[FadingSlot, FadingSlot, FadingSlot, FadingSlot]

# A link with this SNR at one watt limits nothing.
_PERFECT_SNR = 1e150
# Expected costs are reported at this resolution of the quadrature, and with spreads too small to change them.
_RESOLUTION = 1.8
_NEGLIGIBLE_SPREADS = (1e-16, 1e-16, 1e-16)


class UncertainBlock(NamedTuple):
    """One block on one system, in the units of `solvers.dual_function`.

    Attributes:
        model: the load, the CPUs and the power caps. The SNRs of its links are not used.
        known_snrs, error_snrs: for each link, the SNR at one watt of its estimate, and the mean SNR of its error.
    """

    model: ScaledModel
    late_price: float
    known_snrs: LinkSnrs
    error_snrs: LinkSnrs


@compiled
def uncertain_block(known: BlockSetting, error: BlockSetting, late_price: float) -> UncertainBlock:
    """Combine the settings of a block with its known gains and with its error gains. `late_price` is in J/bit."""
    if known.helper.max_bps > 0:
        known_snrs = (known.snr_user_helper, known.snr_user_helper, known.snr_user_ap, known.snr_helper_ap)
        error_snrs = (error.snr_user_helper, error.snr_user_helper, error.snr_user_ap, error.snr_helper_ap)
    else:
        known_snrs = (0.0, _PERFECT_SNR, known.snr_user_ap, known.snr_helper_ap)
        error_snrs = (0.0, 0.0, error.snr_user_ap, error.snr_helper_ap)
    model = scaled_model(known, (True, True, True))
    return UncertainBlock(model, late_price * known.bps_per_nat, known_snrs, error_snrs)


@compiled
def window_depth(block: UncertainBlock, cost: float) -> float:
    """Return a depth beyond which fades add a share under 1e-7 to this cost, even if they lose the whole load."""
    worst_case_ratio = max(block.late_price * block.model.load / cost, 1.0)
    depth = math.sqrt(2 * math.log(1e6 * worst_case_ratio))
    return min(depth, MAX_WINDOW_DEPTH)


@compiled
def link_distributions(block: UncertainBlock, depth: float, min_spreads: Triple) -> LinkDistributions:
    """Return each link's distribution. `min_spreads` has the `min_spread` of the links in each of the three slots."""
    known = block.known_snrs
    error = block.error_snrs
    return (
        rice_distribution(known[TO_HELPER], error[TO_HELPER], depth, min_spreads[0]),
        rice_distribution(known[DECODING], error[DECODING], depth, min_spreads[1]),
        rice_distribution(known[DIRECT], error[DIRECT], depth, min_spreads[1]),
        rice_distribution(known[RELAY], error[RELAY], depth, min_spreads[2]),
    )


@compiled
def link_slots(distributions: LinkDistributions, times: Triple, powers_w: Triple) -> LinkSlots:
    """Return each link's slot, given the times and the powers of the three slots."""
    return (
        fading_slot(distributions[TO_HELPER], TO_HELPER, times[0], powers_w[0]),
        fading_slot(distributions[DECODING], DECODING, times[1], powers_w[1]),
        fading_slot(distributions[DIRECT], DIRECT, times[1], powers_w[1]),
        fading_slot(distributions[RELAY], RELAY, times[2], powers_w[2]),
    )


@compiled
def _with_perfect_links(setting: BlockSetting) -> BlockSetting:
    return BlockSetting(
        setting.task_bits,
        setting.duration_s,
        _PERFECT_SNR,
        _PERFECT_SNR,
        _PERFECT_SNR,
        setting.bps_per_nat,
        setting.user,
        setting.helper,
        setting.ap_bps,
    )


@compiled
def _fill_expected_costs(
    blocks: Array, errors: Array, plans: Array, system: Array, late_price: float, costs: Array
) -> None:
    """Execute each allocation on perfect links, and then correct its costs for the real links' expected losses."""
    tables = np.empty((LINKS, *TABLE_SHAPE))
    # The quadrature also writes derivatives, which are not needed here.
    gradient = np.zeros(VARIABLES)
    hessian = np.zeros((VARIABLES, VARIABLES))

    for row in range(len(blocks)):
        setting = setting_at(blocks, row, system)
        error = setting_at(errors, row, system)
        plan = plan_at(plans, row)
        perfect = _with_perfect_links(setting)
        is_exact = error.snr_user_helper + error.snr_user_ap + error.snr_helper_ap == 0
        store_costs(setting if is_exact else perfect, plan, late_price, costs, row)

        max_bits = finishable_bits(perfect, plan.slots_s, plan.powers_w)
        helper_bits = min(plan.bits[HELPER], max_bits[HELPER])
        ap_bits = min(plan.bits[AP], max_bits[AP])
        if is_exact or helper_bits + ap_bits == 0:
            continue

        duration_s = setting.duration_s
        block = uncertain_block(setting, error, late_price)
        depth = window_depth(block, costs[COST_J, row] / duration_s)
        distributions = link_distributions(block, depth, _NEGLIGIBLE_SPREADS)
        for link in range(LINKS):
            link_bits = helper_bits if link == TO_HELPER else ap_bits
            if link_bits > 0:
                tabulate_cdf(distributions[link], tables, link)
        slot1_s, slot2_s, slot3_s = plan.slots_s
        times = (slot1_s / duration_s, slot2_s / duration_s, slot3_s / duration_s)
        to_helper, decoding, direct, relay = link_slots(distributions, times, plan.powers_w)

        unit_bits = duration_s * setting.bps_per_nat
        lost_load = 0.0
        saved_j = 0.0
        if helper_bits > 0:
            cubic_j = computing_j(setting.helper, unit_bits, duration_s - slot1_s)
            load = helper_bits / unit_bits
            lost_load, saved_j = helper_losses(to_helper, tables, load, cubic_j, 0.0, _RESOLUTION, gradient, hessian)
        if ap_bits > 0:
            load = ap_bits / unit_bits
            lost_load += ap_losses(decoding, direct, relay, tables, load, 0.0, _RESOLUTION, gradient, hessian)

        costs[ENERGY_J, row] -= saved_j
        costs[LATE_BITS, row] += lost_load * unit_bits
        costs[COST_J, row] = costs[ENERGY_J, row] + late_price * costs[LATE_BITS, row]


def with_gains(blocks: Array, gains: Array) -> Array:
    """Return a read-only copy of the blocks `[n, 5]`, with these gains `[n, 3]` in place of their own."""
    return read_only_rows(np.column_stack([blocks[:, : GAINS.start], gains]))


def expected_costs(blocks: Array, error_gains: Array, plans: Array, system: System, late_price: float) -> Costs:
    """Return the mean of `run_blocks` over the true gains, for allocations `[n, 9]` that place no more than the task.

    `is_late` is left as it would be on links that lose nothing.
    """
    table = np.empty((COST_ROWS, len(blocks)))
    errors = with_gains(blocks, error_gains)
    _fill_expected_costs(read_only_rows(blocks), errors, read_only_rows(plans), system.packed, late_price, table)
    return Costs(table)
