"""Blocks as observations, and allocations as actions. Neither scale depends on the scenario."""

import math
from collections.abc import Mapping

import numpy as np

from mec_gym.model import System
from mec_gym.model.allocation import BITS, POWERS, SLOTS
from mec_gym.model.block import BLOCK, BLOCK_WIDTH, DURATION, HELPER_AP, TASK, USER_AP, USER_HELPER
from mec_gym.model.physics import (
    AP,
    DUST,
    HELPER,
    PLAN_WIDTH,
    SLOT_MARGIN,
    USER,
    Plan,
    Prices,
    Setting,
    Triple,
    frozen_rows,
    plan_at,
    setting_at,
    store_plan,
)
from mec_gym.model.powers import minimal_powers
from mec_gym.model.system import AP_CYCLES, AP_MAX_CPU, Hardware
from mec_gym.solvers.api import solve_rows
from mec_gym.solvers.solution import PLAN, Nodes
from mec_gym.solvers.trimming import worth_computing
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled, compiled_lanes
from mec_gym.support.elementary import expm1, log

GAIN_UNIT, LOAD_UNIT_BPS = 1e-10, 1e6
# Observations are base-10 logs within this limit. The lower limit stands for zero.
LOG_LIMIT = 20.0
OBSERVED_GAINS, OBSERVED_LOAD, OBSERVATION_SIZE = slice(3), 3, 4
HELPER_GAINS = (0, 2)
# An action is four shares, then the three powers if the agent sets them.
USER_SHARE, HELPER_SHARE, SLOT1_SHARE, SLOT2_SHARE, FIRST_POWER = range(5)
ACTION_SIZES = {"agent": FIRST_POWER + 3, "minimal": FIRST_POWER, "optimal": FIRST_POWER}
_LEAST, _MOST = 10**-LOG_LIMIT, 10**LOG_LIMIT
_POWER_RANGE = 1000.0
# Float32 observations hide about this much of a block, so policies plan for one this much harder.
_OBSERVATION_MARGIN = 2e-6


class Omitted:
    """The entries that are left out of vectors of `size` numbers, each with the value that stands in for it."""

    def __init__(self, size: int, values: Mapping[int, float]) -> None:
        self._full = np.array([values.get(entry, 0) for entry in range(size)], np.float32)
        self.kept = np.array([entry for entry in range(size) if entry not in values], int)
        self._is_empty = not values

    def drop(self, full: Array) -> Array:
        return full if self._is_empty else full.take(self.kept, axis=-1)

    def restore(self, kept: Array) -> Array:
        if self._is_empty:
            return kept
        full = np.empty((len(kept), len(self._full)), np.promote_types(kept.dtype, np.float32))
        full[:] = self._full
        full[:, self.kept] = kept
        return full


EVERY_ENTRY = Omitted(0, {})


def unset_actions(has_helper: bool, power: str) -> Omitted:
    """Without a helper, slot 2 takes all the free time. That leaves the user's share of the bits, and P2."""
    fixed = {HELPER_SHARE: -1, SLOT1_SHARE: -1, SLOT2_SHARE: 1, FIRST_POWER: -1, FIRST_POWER + 2: -1}
    return Omitted(ACTION_SIZES[power], {} if has_helper else fixed)


def log_scale(values: Array, unit: float) -> Array:
    scaled = np.multiply(values, 1 / unit)
    np.minimum(np.maximum(scaled, _LEAST, out=scaled), _MOST, out=scaled)
    return np.log10(scaled, out=scaled).astype(np.float32)


def linear_scale(logs: Array, unit: float) -> Array:
    return np.where(logs > -LOG_LIMIT, unit * 10 ** logs.astype(float), 0.0)


@compiled
def _log_scale(value: float) -> float:
    return log(min(max(value, _LEAST), _MOST)) * (1 / math.log(10))


@compiled_lanes
def _observe_rows(blocks: Array, out: Array) -> None:
    assert blocks.shape[1] == BLOCK_WIDTH
    for row in range(len(blocks)):
        at = row * OBSERVATION_SIZE
        out[at] = _log_scale(blocks[row, USER_HELPER] * (1 / GAIN_UNIT))
        out[at + 1] = _log_scale(blocks[row, USER_AP] * (1 / GAIN_UNIT))
        out[at + 2] = _log_scale(blocks[row, HELPER_AP] * (1 / GAIN_UNIT))
        out[at + OBSERVED_LOAD] = _log_scale(blocks[row, TASK] / (blocks[row, DURATION] * LOAD_UNIT_BPS))


def observe_blocks(blocks: Array) -> Array:
    """`[n, 4]`: the three log gains and the log load."""
    observations = np.empty((len(blocks), OBSERVATION_SIZE), np.float32)
    _observe_rows(blocks if blocks.shape[1] == BLOCK_WIDTH else blocks[:, BLOCK].copy(), observations.ravel())
    return observations


def observed_blocks(observations: Array) -> Array:
    """One-second blocks with the observed gains and load. The optimal action does not depend on a block's length."""
    gains = linear_scale(observations[:, OBSERVED_GAINS], GAIN_UNIT)
    return np.column_stack([linear_scale(observations[:, OBSERVED_LOAD], LOAD_UNIT_BPS), np.ones(len(gains)), gains])


@compiled
def unit_share(action: float) -> float:
    """Clip an action to [-1, 1] and read it as a share."""
    return min(max(0.5 * (action + 1), 0.0), 1.0)


@compiled
def _power_w(action: float, cap_w: float) -> float:
    share = unit_share(action)
    return cap_w * expm1(share * math.log(_POWER_RANGE)) * (1 / (_POWER_RANGE - 1)) if share < 1 else cap_w


@compiled
def _free_s(s: Setting, ap_bits: float) -> float:
    """Slot 4 is reserved first. As the remainder of the other slots, the least rounding would make bits late."""
    return max(s.duration_s * SLOT_MARGIN - ap_bits / s.ap_bps, 0.0)


@compiled
def split(s: Setting, user: float, helper: float, slot1: float, slot2: float) -> tuple[Triple, Triple]:
    """Slots and bits from the four shares, each of which takes its part of what the one before it left."""
    user_bits = user * s.task_bits
    helper_bits = helper * (s.task_bits - user_bits)
    ap_bits = s.task_bits - user_bits - helper_bits
    free_s = _free_s(s, ap_bits)
    tau1 = slot1 * free_s
    tau2 = slot2 * (free_s - tau1)
    return (tau1, tau2, free_s - tau1 - tau2), (user_bits, helper_bits, ap_bits)


@compiled
def _split_at(s: Setting, actions: Array, row: int) -> tuple[Triple, Triple]:
    user, helper = unit_share(actions[row, USER_SHARE]), unit_share(actions[row, HELPER_SHARE])
    return split(s, user, helper, unit_share(actions[row, SLOT1_SHARE]), unit_share(actions[row, SLOT2_SHARE]))


@compiled
def decode_minimal(s: Setting, actions: Array, row: int) -> Plan:
    slots_s, bits = _split_at(s, actions, row)
    return Plan(slots_s, bits, minimal_powers(s, slots_s, bits))


@compiled
def decode_free(s: Setting, actions: Array, row: int) -> Plan:
    slots_s, bits = _split_at(s, actions, row)
    p1 = _power_w(actions[row, FIRST_POWER], s.user.max_power_w)
    p2 = _power_w(actions[row, FIRST_POWER + 1], s.user.max_power_w)
    return Plan(slots_s, bits, (p1, p2, _power_w(actions[row, FIRST_POWER + 2], s.helper.max_power_w)))


@compiled
def _decode_rows(blocks: Array, actions: Array, system: Array, user_price: float, plans: Array) -> None:
    for row in range(len(blocks)):
        s = setting_at(blocks, row, system)
        plan = decode_minimal(s, actions, row) if actions.shape[1] == FIRST_POWER else decode_free(s, actions, row)
        bits = (min(plan.bits[USER], worth_computing(s, user_price)), plan.bits[HELPER], plan.bits[AP])
        store_plan(Plan(plan.slots_s, bits, plan.powers_w), plans, row)


def decode_actions(blocks: Array, actions: Array, system: System, late_price: float = math.inf) -> Array:
    """Allocations `[n, 9]` from actions `[n, 7]`, or from `[n, 4]` with the cheapest powers.

    Without a helper, only the user can be given late bits for free, so it stops where a bit costs `late_price`.
    """
    plans, user_price = np.empty((len(blocks), PLAN_WIDTH)), math.inf if system.has_helper else late_price
    _decode_rows(frozen_rows(blocks), frozen_rows(actions), system.packed, user_price, plans)
    return plans


@compiled
def placed(s: Setting, bits: Triple, user_gives_up: bool) -> Triple:
    """An action must place every bit. Late ones go where they cost nothing: to the user, or past a link's limit."""
    late_bits = s.task_bits - (bits[USER] + bits[HELPER] + bits[AP])
    if late_bits <= DUST * s.task_bits:
        return bits
    if user_gives_up or bits[USER] >= s.duration_s * s.user.max_bps * (1 - 1e-9):
        return bits[USER] + late_bits, bits[HELPER], bits[AP]
    return bits[USER], bits[HELPER] + late_bits, bits[AP]


@compiled
def _share_of(part: float, total: float) -> float:
    return min(part / total, 1.0) if total > 0 else 1.0


@compiled
def shares_of(s: Setting, slots_s: Triple, bits: Triple) -> tuple[float, float, float, float]:
    """The inverse of `split`."""
    tau1, tau2, tau3 = slots_s
    return (
        _share_of(bits[USER], bits[USER] + bits[HELPER] + bits[AP]),
        _share_of(bits[HELPER], bits[HELPER] + bits[AP]),
        _share_of(tau1, _free_s(s, bits[AP])),
        _share_of(tau2, tau2 + tau3),
    )


@compiled
def _power_action(power_w: float, cap_w: float) -> float:
    """Rounded up, since a shade too little power makes bits late."""
    share = math.log1p(power_w / cap_w * (_POWER_RANGE - 1)) / math.log(_POWER_RANGE)
    return min(2 * share - 1 + 6e-8, 1.0) if power_w > 0 else -1.0


@compiled
def _encode_rows(
    blocks: Array, plans: Array, system: Array, gives_up: bool, derive_powers: bool, actions: Array
) -> None:
    for row in range(len(blocks)):
        s, plan = setting_at(blocks, row, system), plan_at(plans, row)
        bits = placed(s, plan.bits, gives_up)
        shares = shares_of(s, plan.slots_s, bits)
        for column in range(FIRST_POWER):
            actions[row, column] = np.float32(2 * shares[column] - 1)
        powers_w = decode_minimal(s, actions, row).powers_w if derive_powers and bits == plan.bits else plan.powers_w
        for slot in range(3):
            cap_w = (s.helper if slot == 2 else s.user).max_power_w
            actions[row, FIRST_POWER + slot] = _power_action(powers_w[slot], cap_w)


def encode_plans(blocks: Array, plans: Array, system: System, power: str, derive_powers: bool = False) -> Array:
    """Float32 actions for allocations that fill their blocks' time. `derive_powers` refits powers to the rounding."""
    actions, gives_up = np.empty((len(blocks), ACTION_SIZES["agent"])), power == "optimal" or not system.has_helper
    _encode_rows(frozen_rows(blocks), frozen_rows(plans), system.packed, gives_up, derive_powers, actions)
    return actions[:, : ACTION_SIZES[power]].astype(np.float32)


def filled(blocks: Array, plans: Array, system: Hardware) -> Array:
    """Actions leave no time idle, so stretch slots 2 and 3 over it. At equal energy, a longer slot carries no less."""
    plans = plans.copy()
    slots_s, powers_w = plans[:, SLOTS], plans[:, POWERS]
    server_s = plans[:, BITS][:, AP] * system.packed[..., AP_CYCLES] / system.packed[..., AP_MAX_CPU]
    used_s, room_s = slots_s[:, 1:].sum(axis=1), blocks[:, DURATION] - server_s - slots_s[:, 0]
    stretch = np.maximum(room_s / np.where(used_s > 0, used_s, np.inf), 1)[:, None]
    slots_s[:, 1:] *= stretch
    powers_w[:, 1:] *= (slots_s[:, 1:] > 0) / stretch
    return plans


def optimal_actions(blocks: Array, system: System, nodes: Nodes, late_price: float, power: str = "agent") -> Array:
    """Float32 actions that run each observed block optimally."""
    harder = blocks * (1 + _OBSERVATION_MARGIN * np.array([1, 0, -1, -1, -1]))
    return encode_plans(harder, optimal_plans(harder, system, nodes, late_price), system, power, True)


def optimal_plans(blocks: Array, system: Hardware, nodes: Nodes, late_price: Prices) -> Array:
    return solve_rows(blocks, system, nodes, late_price)[:, PLAN]
