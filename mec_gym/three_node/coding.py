"""The absolute coding, which turns blocks into observations, and actions into allocations and back.

Its scales do not depend on the scenario. An observation is the base-10 logs of the three gains and of the load. An
action is four shares, and then three powers if the agent sets them. Each share divides what the one before it left:

1. the user's share of the task's bits;
2. the helper's share of the other bits, whose remainder goes to the AP;
3. slot 1's share of the free time, which is the block without slot 4, in which the AP computes;
4. slot 2's share of the rest of the free time, whose remainder is slot 3.

A plan is an allocation in the form that compiled code uses: a `BlockPlan`, or a row of nine numbers.
"""

import math
from collections.abc import Mapping

import numpy as np

from mec_gym.model import System
from mec_gym.model.allocation import BITS, POWERS, SLOTS
from mec_gym.model.block import BLOCK, BLOCK_WIDTH, DURATION, HELPER_AP, TASK, USER_AP, USER_HELPER
from mec_gym.model.physics import (
    AP,
    HELPER,
    PLAN_WIDTH,
    SLOT_MARGIN,
    TASK_ROUNDING_SHARE,
    USER,
    BlockPlan,
    BlockSetting,
    LatePrices,
    Triple,
    plan_at,
    read_only_rows,
    setting_at,
    store_plan,
)
from mec_gym.model.powers import minimal_powers
from mec_gym.model.system import AP_CYCLES, AP_MAX_CPU, Hardware
from mec_gym.solvers.api import solve_rows
from mec_gym.solvers.solution import PLAN, Nodes
from mec_gym.solvers.trimming import worthwhile_local_bits
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled, compiled_simd
from mec_gym.support.elementary import expm1, log

# Gains and loads are observed as multiples of these units.
GAIN_UNIT = 1e-10
LOAD_UNIT_BPS = 1e6
# Observations are base-10 logs within this limit. The lower limit stands for zero.
LOG_LIMIT = 20.0
_MIN_OBSERVED = 10**-LOG_LIMIT
_MAX_OBSERVED = 10**LOG_LIMIT

# Positions in an observation. The helper's gains are those of its links to the user and to the AP.
OBSERVED_GAINS = slice(3)
HELPER_GAINS = (0, 2)
OBSERVED_LOAD = 3
OBSERVATION_SIZE = 4

# Positions in an action. Its size depends on the option `power`.
USER_SHARE, HELPER_SHARE, SLOT1_SHARE, SLOT2_SHARE, FIRST_POWER = range(5)
ACTION_SIZES = {"agent": FIRST_POWER + 3, "minimal": FIRST_POWER, "optimal": FIRST_POWER}
# A power grows exponentially with its action, over about this ratio up to the cap.
_POWER_RANGE = 1000.0
# The spacing of float32 numbers just under 1. Adding it to an action undoes any rounding down.
FLOAT32_STEP = 6e-8

# Float32 observations are accurate to about this share, so policies plan for a block that is this much harder.
_OBSERVATION_MARGIN = 2e-6
# A harder block has a larger task, the same duration, and three weaker gains.
_HARDER_SIGNS = np.array([1, 0, -1, -1, -1])
# The user's CPU counts as saturated within this share of its limit.
_SATURATION_TOLERANCE = 1e-9


class Omitted:
    """Converts between full vectors of `size` numbers and shorter ones that leave some entries out.

    Args:
        values: for the position of each entry that is left out, the value that it has in a full vector.

    Attributes:
        kept: the positions of the other entries.
    """

    def __init__(self, size: int, values: Mapping[int, float]) -> None:
        self._full = np.array([values.get(entry, 0) for entry in range(size)], np.float32)
        self.kept = np.array([entry for entry in range(size) if entry not in values], int)
        self._is_empty = not values

    def drop(self, full: Array) -> Array:
        """Return the vectors without the omitted entries."""
        return full if self._is_empty else full.take(self.kept, axis=-1)

    def restore(self, kept: Array) -> Array:
        """Return full vectors `[n, size]`, in which the omitted entries have their fixed values."""
        if self._is_empty:
            return kept
        full = np.empty((len(kept), len(self._full)), np.promote_types(kept.dtype, np.float32))
        full[:] = self._full
        full[:, self.kept] = kept
        return full


NOTHING_OMITTED = Omitted(0, {})


def omitted_actions(has_helper: bool, power: str) -> Omitted:
    """Return the entries of a block's action that the agent does not set.

    Without a helper, slot 2 takes all the free time. The agent sets only the user's share and the power of slot 2.
    """
    if has_helper:
        return Omitted(ACTION_SIZES[power], {})
    fixed = {HELPER_SHARE: -1, SLOT1_SHARE: -1, SLOT2_SHARE: 1, FIRST_POWER: -1, FIRST_POWER + 2: -1}
    return Omitted(ACTION_SIZES[power], fixed)


# Observations.


def log_scale(values: Array, unit: float) -> Array:
    """Return `log10(values / unit)` as float32, within `LOG_LIMIT`."""
    scaled = np.multiply(values, 1 / unit)
    np.maximum(scaled, _MIN_OBSERVED, out=scaled)
    np.minimum(scaled, _MAX_OBSERVED, out=scaled)
    return np.log10(scaled, out=scaled).astype(np.float32)


def linear_scale(logs: Array, unit: float) -> Array:
    """Invert `log_scale`. A log at the lower limit gives 0."""
    return np.where(logs > -LOG_LIMIT, unit * 10 ** logs.astype(float), 0.0)


@compiled
def _clipped_log10(value: float) -> float:
    clipped = min(max(value, _MIN_OBSERVED), _MAX_OBSERVED)
    return log(clipped) * (1 / math.log(10))


@compiled_simd
def _observe_rows(blocks: Array, flat_observations: Array) -> None:
    assert blocks.shape[1] == BLOCK_WIDTH
    for row in range(len(blocks)):
        start = row * OBSERVATION_SIZE
        flat_observations[start] = _clipped_log10(blocks[row, USER_HELPER] * (1 / GAIN_UNIT))
        flat_observations[start + 1] = _clipped_log10(blocks[row, USER_AP] * (1 / GAIN_UNIT))
        flat_observations[start + 2] = _clipped_log10(blocks[row, HELPER_AP] * (1 / GAIN_UNIT))
        load = blocks[row, TASK] / (blocks[row, DURATION] * LOAD_UNIT_BPS)
        flat_observations[start + OBSERVED_LOAD] = _clipped_log10(load)


def observe_blocks(blocks: Array) -> Array:
    """Return the observations `[n, 4]`, which are the logs of the three gains and of the load."""
    if blocks.shape[1] != BLOCK_WIDTH:
        blocks = blocks[:, BLOCK].copy()
    observations = np.empty((len(blocks), OBSERVATION_SIZE), np.float32)
    _observe_rows(blocks, observations.ravel())
    return observations


def observed_blocks(observations: Array) -> Array:
    """Return one-second blocks with the observed gains and load. The optimal action does not depend on the duration."""
    gains = linear_scale(observations[:, OBSERVED_GAINS], GAIN_UNIT)
    task_bits = linear_scale(observations[:, OBSERVED_LOAD], LOAD_UNIT_BPS)
    durations_s = np.ones(len(gains))
    return np.column_stack([task_bits, durations_s, gains])


# From actions to allocations.


@compiled
def _action_to_share(action: float) -> float:
    """Map an action from [-1, 1] to [0, 1], and clip it."""
    return min(max(0.5 * (action + 1), 0.0), 1.0)


@compiled
def _action_to_power_w(action: float, cap_w: float) -> float:
    """Return the power, which rises exponentially from 0 at an action of -1 to exactly the cap at 1."""
    share = _action_to_share(action)
    return cap_w * expm1(share * math.log(_POWER_RANGE)) * (1 / (_POWER_RANGE - 1)) if share < 1 else cap_w


@compiled
def _free_time_s(setting: BlockSetting, ap_bits: float) -> float:
    """Return the time for slots 1 to 3.

    Slot 4 is reserved first. If it were the remainder of the other slots, any rounding error would make bits late.
    """
    return max(setting.duration_s * SLOT_MARGIN - ap_bits / setting.ap_bps, 0.0)


@compiled
def shares_to_slots_and_bits(
    setting: BlockSetting, user_share: float, helper_share: float, slot1_share: float, slot2_share: float
) -> tuple[Triple, Triple]:
    """Return the lengths of slots 1 to 3, and the bits of the user, the helper and the AP."""
    user_bits = user_share * setting.task_bits
    helper_bits = helper_share * (setting.task_bits - user_bits)
    ap_bits = setting.task_bits - user_bits - helper_bits

    free_s = _free_time_s(setting, ap_bits)
    slot1_s = slot1_share * free_s
    slot2_s = slot2_share * (free_s - slot1_s)
    slot3_s = free_s - slot1_s - slot2_s
    return (slot1_s, slot2_s, slot3_s), (user_bits, helper_bits, ap_bits)


@compiled
def _decode_slots_and_bits(setting: BlockSetting, actions: Array, row: int) -> tuple[Triple, Triple]:
    user_share = _action_to_share(actions[row, USER_SHARE])
    helper_share = _action_to_share(actions[row, HELPER_SHARE])
    slot1_share = _action_to_share(actions[row, SLOT1_SHARE])
    slot2_share = _action_to_share(actions[row, SLOT2_SHARE])
    return shares_to_slots_and_bits(setting, user_share, helper_share, slot1_share, slot2_share)


@compiled
def decode_with_minimal_powers(setting: BlockSetting, actions: Array, row: int) -> BlockPlan:
    """Decode the four shares of one action, and add the cheapest powers that deliver its bits."""
    slots_s, bits = _decode_slots_and_bits(setting, actions, row)
    return BlockPlan(slots_s, bits, minimal_powers(setting, slots_s, bits))


@compiled
def decode_with_agent_powers(setting: BlockSetting, actions: Array, row: int) -> BlockPlan:
    """Decode the four shares and the three powers of one action."""
    slots_s, bits = _decode_slots_and_bits(setting, actions, row)
    power1_w = _action_to_power_w(actions[row, FIRST_POWER], setting.user.max_power_w)
    power2_w = _action_to_power_w(actions[row, FIRST_POWER + 1], setting.user.max_power_w)
    power3_w = _action_to_power_w(actions[row, FIRST_POWER + 2], setting.helper.max_power_w)
    return BlockPlan(slots_s, bits, (power1_w, power2_w, power3_w))


@compiled
def _decode_rows(blocks: Array, actions: Array, system: Array, user_price: float, plans: Array) -> None:
    """Fill `plans`. The user computes no bit whose marginal cost is above `user_price`."""
    for row in range(len(blocks)):
        setting = setting_at(blocks, row, system)
        if actions.shape[1] == FIRST_POWER:
            plan = decode_with_minimal_powers(setting, actions, row)
        else:
            plan = decode_with_agent_powers(setting, actions, row)
        user_bits = min(plan.bits[USER], worthwhile_local_bits(setting, user_price))
        bits = (user_bits, plan.bits[HELPER], plan.bits[AP])
        store_plan(BlockPlan(plan.slots_s, bits, plan.powers_w), plans, row)


def decode_actions(blocks: Array, actions: Array, system: System, late_price: float = math.inf) -> Array:
    """Return the allocations `[n, 9]` of actions `[n, 7]`, or of actions `[n, 4]` with the cheapest powers.

    An action assigns every bit to a node. To leave bits late at no energy, it can assign them to the helper and not
    send them. Without a helper it cannot, so the user then stops computing where a bit costs `late_price`.
    """
    user_price = math.inf if system.has_helper else late_price
    plans = np.empty((len(blocks), PLAN_WIDTH))
    _decode_rows(read_only_rows(blocks), read_only_rows(actions), system.packed, user_price, plans)
    return plans


# From allocations to actions.


@compiled
def assign_late_bits(setting: BlockSetting, bits: Triple, user_gives_up: bool) -> Triple:
    """Return `bits` with the task's late bits added to a node, since an action must assign every bit.

    They go where they cost no energy. That is the user if its CPU is saturated, or if `user_gives_up` says that it
    stops at the late price. Otherwise it is the helper, whose link has no power to carry them.
    """
    late_bits = setting.task_bits - (bits[USER] + bits[HELPER] + bits[AP])
    if late_bits <= TASK_ROUNDING_SHARE * setting.task_bits:
        return bits
    is_user_saturated = bits[USER] >= setting.duration_s * setting.user.max_bps * (1 - _SATURATION_TOLERANCE)
    if user_gives_up or is_user_saturated:
        return bits[USER] + late_bits, bits[HELPER], bits[AP]
    return bits[USER], bits[HELPER] + late_bits, bits[AP]


@compiled
def _share_of(part: float, total: float) -> float:
    return min(part / total, 1.0) if total > 0 else 1.0


@compiled
def slots_and_bits_to_shares(setting: BlockSetting, slots_s: Triple, bits: Triple) -> tuple[float, float, float, float]:
    """Invert `shares_to_slots_and_bits`."""
    slot1_s, slot2_s, slot3_s = slots_s
    user_share = _share_of(bits[USER], bits[USER] + bits[HELPER] + bits[AP])
    helper_share = _share_of(bits[HELPER], bits[HELPER] + bits[AP])
    slot1_share = _share_of(slot1_s, _free_time_s(setting, bits[AP]))
    slot2_share = _share_of(slot2_s, slot2_s + slot3_s)
    return user_share, helper_share, slot1_share, slot2_share


@compiled
def _power_to_action(power_w: float, cap_w: float) -> float:
    """Invert `_action_to_power_w`. The action is rounded up, since slightly too little power makes bits late."""
    share = math.log1p(power_w / cap_w * (_POWER_RANGE - 1)) / math.log(_POWER_RANGE)
    return min(2 * share - 1 + FLOAT32_STEP, 1.0) if power_w > 0 else -1.0


@compiled
def _encode_rows(
    blocks: Array, plans: Array, system: Array, user_gives_up: bool, derive_powers: bool, actions: Array
) -> None:
    for row in range(len(blocks)):
        setting = setting_at(blocks, row, system)
        plan = plan_at(plans, row)
        bits = assign_late_bits(setting, plan.bits, user_gives_up)
        shares = slots_and_bits_to_shares(setting, plan.slots_s, bits)
        for column in range(FIRST_POWER):
            actions[row, column] = np.float32(2 * shares[column] - 1)

        # A plan with late bits keeps its own powers, because derived ones would send those bits too.
        powers_w = plan.powers_w
        if derive_powers and bits == plan.bits:
            powers_w = decode_with_minimal_powers(setting, actions, row).powers_w
        actions[row, FIRST_POWER] = _power_to_action(powers_w[0], setting.user.max_power_w)
        actions[row, FIRST_POWER + 1] = _power_to_action(powers_w[1], setting.user.max_power_w)
        actions[row, FIRST_POWER + 2] = _power_to_action(powers_w[2], setting.helper.max_power_w)


def encode_plans(blocks: Array, plans: Array, system: System, power: str, derive_powers: bool = False) -> Array:
    """Return the float32 actions for allocations that leave no time idle.

    With `derive_powers`, the powers are computed again for the slots and bits as float32 has rounded them.
    """
    user_gives_up = power == "optimal" or not system.has_helper
    actions = np.empty((len(blocks), ACTION_SIZES["agent"]))
    _encode_rows(read_only_rows(blocks), read_only_rows(plans), system.packed, user_gives_up, derive_powers, actions)
    return actions[:, : ACTION_SIZES[power]].astype(np.float32)


def without_idle_time(blocks: Array, plans: Array, system: Hardware) -> Array:
    """Return the plans with slots 2 and 3 stretched over any idle time, since an action cannot leave time idle.

    Their powers fall in proportion. The energy stays the same, and a longer slot then carries no fewer bits.
    """
    plans = plans.copy()
    slots_s = plans[:, SLOTS]
    powers_w = plans[:, POWERS]
    ap_bits = plans[:, BITS][:, AP]

    slot4_s = ap_bits * system.packed[..., AP_CYCLES] / system.packed[..., AP_MAX_CPU]
    available_s = blocks[:, DURATION] - slot4_s - slots_s[:, 0]
    used_s = slots_s[:, 1:].sum(axis=1)
    stretch = np.maximum(available_s / np.where(used_s > 0, used_s, np.inf), 1)[:, None]

    slots_s[:, 1:] *= stretch
    power_factors = np.where(slots_s[:, 1:] > 0, 1 / stretch, 0.0)
    powers_w[:, 1:] *= power_factors
    return plans


def optimal_actions(blocks: Array, system: System, nodes: Nodes, late_price: float, power: str = "agent") -> Array:
    """Return the float32 actions that run each observed block optimally, if only `nodes` may compute."""
    harder_blocks = blocks * (1 + _OBSERVATION_MARGIN * _HARDER_SIGNS)
    plans = optimal_plans(harder_blocks, system, nodes, late_price)
    return encode_plans(harder_blocks, plans, system, power, derive_powers=True)


def optimal_plans(blocks: Array, system: Hardware, nodes: Nodes, late_price: LatePrices) -> Array:
    """Return the cheapest allocations `[n, 9]`, if only `nodes` may compute."""
    return solve_rows(blocks, system, nodes, late_price)[:, PLAN]
