"""The relative coding, whose observations and actions have no units, so that one policy serves every system.

An observation is the base-10 logs of the eleven `BlockRatios`. An action has the same four shares as in the absolute
coding of `three_node/coding.py`, on a logistic scale. Each power is given as a share of its link's highest rate.
"""

import math
from typing import NamedTuple

import numpy as np

from mec_gym.model import System
from mec_gym.model.block import BLOCK_WIDTH, TASK
from mec_gym.model.physics import (
    AP,
    HELPER,
    PLAN_WIDTH,
    USER,
    BlockPlan,
    BlockSetting,
    LatePrices,
    Triple,
    computing_j,
    nats,
    plan_at,
    price_at,
    read_only_rows,
    setting_at,
    store_plan,
)
from mec_gym.model.powers import minimal_powers
from mec_gym.model.system import Hardware, Systems
from mec_gym.solvers.api import solve_rows
from mec_gym.solvers.solution import PLAN, Nodes
from mec_gym.solvers.trimming import worthwhile_local_bits
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.support.elementary import log
from mec_gym.three_node.coding import (
    ACTION_SIZES,
    FIRST_POWER,
    FLOAT32_STEP,
    HELPER_SHARE,
    SLOT1_SHARE,
    SLOT2_SHARE,
    USER_SHARE,
    assign_late_bits,
    shares_to_slots_and_bits,
    slots_and_bits_to_shares,
)

# Observations are base-10 logs within this limit. The lower limit stands for zero.
LOG_LIMIT = 40.0
_MIN_RATIO = 10**-LOG_LIMIT
_MAX_RATIO = 10**LOG_LIMIT
# A ratio counts as zero up to here, which allows for the rounding of its log.
_ZERO_RATIO = 1.001 * _MIN_RATIO

_LOGIT_SLOPE = 8.0
# Policies plan for a load that is larger by this share, to cover the rounding of float32 actions.
_LOAD_MARGIN = 2e-6
# Powers are raised by this share, to cover the float32 error in the observed ratio of two links.
_POWER_MARGIN = 1e-5


class BlockRatios(NamedTuple):
    """The numbers without units that determine a block's optimum, in the order in which they are observed.

    `P` is the user's power cap, and `v` is the task's bits over the block's duration.

    Attributes:
        snr_user_helper, snr_user_ap, snr_helper_ap: each link's SNR at the power `P`.
        load: `v` over the bandwidth.
        user_power, helper_power: the power that the node's CPU would need to compute at the rate `v`, over `P`.
        user_speed, helper_speed: the highest bit rate of the node's CPU, over `v`.
        server_time: the share of the block that the AP would need to compute the whole task.
        helper_cap: the helper's power cap over `P`.
        late_price: the cost per second of leaving the whole task late, over `P`.
    """

    snr_user_helper: Array
    snr_user_ap: Array
    snr_helper_ap: Array
    load: Array
    user_power: Array
    helper_power: Array
    user_speed: Array
    helper_speed: Array
    server_time: Array
    helper_cap: Array
    late_price: Array


OBSERVATION_SIZE = len(BlockRatios._fields)
HELPER_RATIOS = [entry for entry, name in enumerate(BlockRatios._fields) if "helper" in name]
# A block is harder to finish if the ratios with a 1 here rise, or those with a -1 fall. The others change only costs.
_HARDER_SIGNS = np.array([-1, -1, -1, 1, 0, 0, -1, -1, 1, -1, 0])


# Observations.


@compiled
def _observe_rows(blocks: Array, system: Array, late_prices: LatePrices, observations: Array) -> None:
    for row in range(len(blocks)):
        setting = setting_at(blocks, row, system)
        load_bps = setting.task_bits / setting.duration_s
        cap_w = setting.user.max_power_w
        bandwidth_hz = setting.bps_per_nat * math.log(2)
        ratios = (
            setting.snr_user_helper * cap_w,
            setting.snr_user_ap * cap_w,
            setting.snr_helper_ap * cap_w,
            load_bps / bandwidth_hz,
            computing_j(setting.user, load_bps, 1.0) / cap_w,
            computing_j(setting.helper, load_bps, 1.0) / cap_w,
            setting.user.max_bps / load_bps,
            setting.helper.max_bps / load_bps if setting.helper.max_bps else 0.0,
            load_bps / setting.ap_bps,
            setting.helper.max_power_w / cap_w,
            price_at(late_prices, row) * load_bps / cap_w,
        )
        for column in range(OBSERVATION_SIZE):
            clipped = min(max(ratios[column], _MIN_RATIO), _MAX_RATIO)
            observations[row, column] = log(clipped) * (1 / math.log(10))


def observe_blocks(blocks: Array, system: Hardware, late_price: LatePrices) -> Array:
    """Return the observations `[n, 11]`, which are the logs of the `BlockRatios`."""
    observations = np.empty((len(blocks), OBSERVATION_SIZE), np.float32)
    _observe_rows(read_only_rows(blocks), system.packed, late_price, observations)
    return observations


def _ratios_from_logs(logs: Array) -> BlockRatios:
    ratios = 10 ** logs.astype(float)
    return BlockRatios(*ratios.T)


def observed_blocks(observations: Array, system: System) -> Array:
    """Return the one-second blocks that give these observations on `system`."""
    ratios = _ratios_from_logs(np.where(observations > -LOG_LIMIT, observations, -np.inf))
    gain_per_snr_at_helper = system.snr_gap * system.helper_noise_w / system.user_max_power_w
    gain_per_snr_at_ap = system.snr_gap * system.ap_noise_w / system.user_max_power_w

    task_bits = ratios.load * system.bandwidth_hz
    durations_s = np.ones(len(observations))
    gain_user_helper = ratios.snr_user_helper * gain_per_snr_at_helper
    gain_user_ap = ratios.snr_user_ap * gain_per_snr_at_ap
    gain_helper_ap = ratios.snr_helper_ap * gain_per_snr_at_ap
    return np.column_stack([task_bits, durations_s, gain_user_helper, gain_user_ap, gain_helper_ap])


def _normalised_problems(logs: Array) -> tuple[Array, Systems, Array]:
    """Return blocks, systems and late prices that have these log ratios, and therefore the same optimal actions.

    Each block has one bit to finish in one second, and each user has a power cap of one watt.
    """
    ratios = _ratios_from_logs(logs)
    systems = Systems.from_fields(
        bandwidth_hz=1 / ratios.load,
        user_capacitance=ratios.user_power,
        helper_capacitance=ratios.helper_power,
        user_max_cpu_hz=ratios.user_speed,
        helper_max_cpu_hz=ratios.helper_speed,
        ap_max_cpu_hz=1 / ratios.server_time,
        helper_max_power_w=ratios.helper_cap,
        has_helper=ratios.helper_speed > _ZERO_RATIO,
        default=1.0,
    )
    task_bits = np.where(ratios.load > _ZERO_RATIO, 1.0, 0.0)
    durations_s = np.ones(len(logs))
    blocks = np.column_stack([task_bits, durations_s, ratios.snr_user_helper, ratios.snr_user_ap, ratios.snr_helper_ap])
    return blocks, systems, np.ascontiguousarray(ratios.late_price)


# From actions to allocations.


@compiled
def _action_to_share(action: float) -> float:
    """Map [-1, 1] to [0, 1] by a logistic curve, so that shares near 0 and 1 are as easy to choose as a half."""
    if action >= 1:
        return 1.0
    if action <= -1:
        return 0.0
    negative_logit = -_LOGIT_SLOPE * action / math.sqrt(1 - action * action)
    return 1 / (1 + math.exp(negative_logit))


@compiled
def _slot_snrs(setting: BlockSetting) -> Triple:
    """Return, for each slot, the SNR at one watt of the link whose rate sets that slot's power."""
    has_helper = setting.helper.max_bps != 0
    slot2_snr = setting.snr_user_helper if has_helper else setting.snr_user_ap
    return setting.snr_user_helper, slot2_snr, setting.snr_helper_ap


@compiled
def _slot_caps_w(setting: BlockSetting) -> Triple:
    """Return each slot's power cap. The user sends in slots 1 and 2, and the helper in slot 3."""
    return setting.user.max_power_w, setting.user.max_power_w, setting.helper.max_power_w


@compiled
def _action_to_power_w(action: float, snr: float, cap_w: float) -> float:
    """Return the power at which a link runs at the action's share of its highest rate. A link of gain 0 gets none."""
    if snr > 0:
        rate_nats = _action_to_share(action) * nats(cap_w * snr)
        return min(math.expm1(rate_nats) / snr, cap_w)
    return 0.0


@compiled
def _decode_slots_and_bits(setting: BlockSetting, actions: Array, row: int) -> tuple[Triple, Triple]:
    user_share = _action_to_share(actions[row, USER_SHARE])
    helper_share = _action_to_share(actions[row, HELPER_SHARE])
    slot1_share = _action_to_share(actions[row, SLOT1_SHARE])
    slot2_share = _action_to_share(actions[row, SLOT2_SHARE])
    return shares_to_slots_and_bits(setting, user_share, helper_share, slot1_share, slot2_share)


@compiled
def _decode_rows(blocks: Array, actions: Array, system: Array, late_prices: LatePrices, plans: Array) -> None:
    for row in range(len(blocks)):
        setting = setting_at(blocks, row, system)
        slots_s, bits = _decode_slots_and_bits(setting, actions, row)

        # The user stops computing where a bit costs more than the late price. An action can therefore leave bits late
        # by giving them to the user, whatever the option `power` is.
        user_bits = min(bits[USER], worthwhile_local_bits(setting, price_at(late_prices, row)))
        bits = (user_bits, bits[HELPER], bits[AP])

        if actions.shape[1] == FIRST_POWER:
            powers_w = minimal_powers(setting, slots_s, bits)
        else:
            snrs = _slot_snrs(setting)
            caps_w = _slot_caps_w(setting)
            powers_w = (
                _action_to_power_w(actions[row, FIRST_POWER], snrs[0], caps_w[0]),
                _action_to_power_w(actions[row, FIRST_POWER + 1], snrs[1], caps_w[1]),
                _action_to_power_w(actions[row, FIRST_POWER + 2], snrs[2], caps_w[2]),
            )
        store_plan(BlockPlan(slots_s, bits, powers_w), plans, row)


def decode_actions(blocks: Array, actions: Array, system: Hardware, late_price: LatePrices) -> Array:
    """Return the allocations `[n, 9]` of actions `[n, 7]`, or of actions `[n, 4]` with the cheapest powers."""
    plans = np.empty((len(blocks), PLAN_WIDTH))
    _decode_rows(read_only_rows(blocks), read_only_rows(actions), system.packed, late_price, plans)
    return plans


# From allocations to actions.


@compiled
def _share_to_action(share: float) -> float:
    """Invert `_action_to_share`."""
    if not 0 < share < 1:
        return 1.0 if share > 0 else -1.0
    logit = math.log(share / (1 - share))
    return logit / math.hypot(logit, _LOGIT_SLOPE)


@compiled
def _power_to_action(power_w: float, snr: float, cap_w: float) -> float:
    """Invert `_action_to_power_w`. The action is rounded up, since slightly too little power makes bits late."""
    share = nats(power_w * (1 + _POWER_MARGIN) * snr) / nats(cap_w * snr)
    if share > 0:
        return min(_share_to_action(share) + FLOAT32_STEP, 1.0)
    return -1.0


@compiled
def _encode_rows(blocks: Array, plans: Array, system: Array, derive_powers: bool, actions: Array) -> None:
    for row in range(len(blocks)):
        setting = setting_at(blocks, row, system)
        plan = plan_at(plans, row)
        bits = assign_late_bits(setting, plan.bits, user_gives_up=True)
        shares = slots_and_bits_to_shares(setting, plan.slots_s, bits)
        for column in range(FIRST_POWER):
            actions[row, column] = np.float32(_share_to_action(shares[column]))

        powers_w = plan.powers_w
        if derive_powers:
            rounded_slots_s, rounded_bits = _decode_slots_and_bits(setting, actions, row)
            powers_w = minimal_powers(setting, rounded_slots_s, rounded_bits)
        snrs = _slot_snrs(setting)
        caps_w = _slot_caps_w(setting)
        for slot in range(3):
            actions[row, FIRST_POWER + slot] = _power_to_action(powers_w[slot], snrs[slot], caps_w[slot])


def encode_plans(blocks: Array, plans: Array, system: Hardware, power: str, derive_powers: bool = False) -> Array:
    """Return the float32 actions for allocations that leave no time idle.

    With `derive_powers`, the powers are computed again for the slots and bits as float32 has rounded them.
    """
    actions = np.empty((len(blocks), ACTION_SIZES["agent"]))
    _encode_rows(read_only_rows(blocks[:, :BLOCK_WIDTH]), read_only_rows(plans), system.packed, derive_powers, actions)
    return actions[:, : ACTION_SIZES[power]].astype(np.float32)


def optimal_actions(observations: Array, nodes: Nodes, power: str) -> Array:
    """Return the float32 actions that run each observed block optimally, if only `nodes` may compute.

    Many blocks round to one float32 observation. The actions are planned for the hardest of them, so that rounding
    makes no bits late.
    """
    magnitudes = np.abs(observations).astype(np.float32)
    rounding_errors = np.spacing(magnitudes).astype(float) / 2
    blocks, systems, late_prices = _normalised_problems(observations + _HARDER_SIGNS * rounding_errors)
    blocks[:, TASK] *= 1 + _LOAD_MARGIN
    plans = solve_rows(blocks, systems, nodes, late_prices)[:, PLAN]
    return encode_plans(blocks, plans, systems, power, derive_powers=True)
