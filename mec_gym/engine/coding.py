"""Blocks as observations, and allocations as actions. Neither scale depends on the scenario."""

import math

import numpy as np

from mec_gym.model import System
from mec_gym.model.physics import SLOT_MARGIN, Plan, Setting, frozen_rows, plan_at, setting_at, store_plan
from mec_gym.model.powers import minimal_powers
from mec_gym.solvers.api import solve_rows
from mec_gym.solvers.solution import LATE, PLAN, Nodes
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled

GAIN_UNIT, LOAD_UNIT_BPS = 1e-10, 1e6
# Observations are base-10 logs within this limit. The lower limit stands for zero.
LOG_LIMIT = 20.0
ACTION_SIZES = {"agent": 7, "minimal": 4}
_POWER_RANGE = 1000.0
# Float32 observations hide about this much of a block, so policies plan for one this much harder.
_OBSERVATION_MARGIN = 2e-6


def log_scale(values: Array, unit: float) -> Array:
    scaled = np.multiply(values, 1 / unit)
    np.minimum(np.maximum(scaled, 10**-LOG_LIMIT, out=scaled), 10**LOG_LIMIT, out=scaled)
    return np.log10(scaled, out=scaled).astype(np.float32)


def linear_scale(logs: Array, unit: float) -> Array:
    return np.where(logs > -LOG_LIMIT, unit * 10 ** logs.astype(float), 0.0)


@compiled
def _observe_rows(blocks: Array, out: Array) -> None:
    for row in range(len(blocks)):
        load = blocks[row, 0] / (blocks[row, 1] * LOAD_UNIT_BPS)
        for column in range(4):
            value = blocks[row, 2 + column] * (1 / GAIN_UNIT) if column < 3 else load
            out[row, column] = min(max(math.log(value) * (1 / math.log(10)), -LOG_LIMIT), LOG_LIMIT)


def observe_blocks(blocks: Array) -> Array:
    """`[n, 4]`: the three log gains and the log load."""
    observations = np.empty((len(blocks), 4), np.float32)
    _observe_rows(blocks, observations)
    return observations


def observed_blocks(observations: Array) -> Array:
    """One-second blocks with the observed gains and load. The optimal action does not depend on a block's length."""
    loads_bps, gains = linear_scale(observations[:, 3], LOAD_UNIT_BPS), linear_scale(observations[:, :3], GAIN_UNIT)
    return np.column_stack([loads_bps, np.ones(len(gains)), gains])


@compiled
def unit_share(action: float) -> float:
    """Clip an action to [-1, 1] and read it as a share."""
    return min(max(0.5 * (action + 1), 0.0), 1.0)


@compiled
def _power_w(action: float, cap_w: float) -> float:
    share = unit_share(action)
    return cap_w * (math.exp(share * math.log(_POWER_RANGE)) - 1) / (_POWER_RANGE - 1) if share < 1 else cap_w


@compiled
def _free_s(s: Setting, ap_bits: float) -> float:
    """Slot 4 is reserved first. As the remainder of the other slots, the least rounding would make bits late."""
    return max(s.duration_s * SLOT_MARGIN - ap_bits / s.ap_bps, 0.0)


@compiled
def decode(s: Setting, actions: Array, row: int, derive_powers: bool) -> Plan:
    user_bits = unit_share(actions[row, 0]) * s.task_bits
    helper_bits = unit_share(actions[row, 1]) * (s.task_bits - user_bits)
    bits = (user_bits, helper_bits, s.task_bits - user_bits - helper_bits)
    free_s = _free_s(s, bits[2])
    tau1 = unit_share(actions[row, 2]) * free_s
    tau2 = unit_share(actions[row, 3]) * (free_s - tau1)
    slots_s = (tau1, tau2, free_s - tau1 - tau2)
    if derive_powers:
        return Plan(slots_s, bits, minimal_powers(s, slots_s, bits))
    p1, p2 = _power_w(actions[row, 4], s.user.max_power_w), _power_w(actions[row, 5], s.user.max_power_w)
    return Plan(slots_s, bits, (p1, p2, _power_w(actions[row, 6], s.helper.max_power_w)))


@compiled
def _decode_rows(blocks: Array, actions: Array, system: Array, plans: Array) -> None:
    for row in range(len(blocks)):
        store_plan(decode(setting_at(blocks, row, system), actions, row, actions.shape[1] == 4), plans, row)


def decode_actions(blocks: Array, actions: Array, system: System) -> Array:
    """Allocations `[n, 9]` from actions `[n, 7]`, or from `[n, 4]` with the cheapest powers."""
    plans = np.empty((len(blocks), 9))
    _decode_rows(frozen_rows(blocks), frozen_rows(actions), system.packed, plans)
    return plans


@compiled
def _share_action(part: float, total: float) -> float:
    return float(np.float32(2 * min(part / total, 1.0) - 1)) if total > 0 else 1.0


@compiled
def _power_action(power_w: float, cap_w: float) -> float:
    """Rounded up, since a shade too little power makes bits late."""
    share = math.log1p(power_w / cap_w * (_POWER_RANGE - 1)) / math.log(_POWER_RANGE)
    return min(2 * share - 1 + 6e-8, 1.0) if power_w > 0 else -1.0


@compiled
def _encode_rows(blocks: Array, answers: Array, system: Array, actions: Array) -> None:
    for row in range(len(blocks)):
        s = setting_at(blocks, row, system)
        slots_s, (user_bits, helper_bits, ap_bits), powers_w = plan_at(answers, row)
        # An action must place every bit. Late ones go where they cost nothing: past a full CPU, or a link's limit.
        late_bits = answers[row, LATE]
        if user_bits >= s.duration_s * s.user.max_bps * (1 - 1e-9):
            user_bits += late_bits
        else:
            helper_bits += late_bits
        free_s = _free_s(s, ap_bits)
        actions[row, 0] = _share_action(user_bits, user_bits + helper_bits + ap_bits)
        actions[row, 1] = _share_action(helper_bits, helper_bits + ap_bits)
        actions[row, 2] = _share_action(slots_s[0], free_s)
        actions[row, 3] = _share_action(slots_s[1], slots_s[1] + slots_s[2])
        if late_bits == 0:
            powers_w = decode(s, actions, row, True).powers_w
        for slot in range(3):
            actions[row, 4 + slot] = _power_action(powers_w[slot], (s.helper if slot == 2 else s.user).max_power_w)


def optimal_actions(blocks: Array, system: System, nodes: Nodes, late_price: float, power: str = "agent") -> Array:
    """Float32 actions that run each observed block optimally."""
    harder = frozen_rows(blocks * (1 + _OBSERVATION_MARGIN * np.array([1, 0, -1, -1, -1])))
    actions = np.empty((len(blocks), 7))
    _encode_rows(harder, frozen_rows(solve_rows(harder, system, nodes, late_price)), system.packed, actions)
    return actions[:, : ACTION_SIZES[power]].astype(np.float32)


def optimal_plans(blocks: Array, system: System, nodes: Nodes, late_price: float) -> Array:
    return solve_rows(blocks, system, nodes, late_price)[:, PLAN]
