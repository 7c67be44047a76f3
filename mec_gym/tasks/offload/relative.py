"""`coding="relative"`: observations and actions without units, so that one policy serves every system."""

import math
from typing import NamedTuple

import numpy as np

from mec_gym.model import System
from mec_gym.model.block import BLOCK_WIDTH
from mec_gym.model.physics import (
    AP,
    HELPER,
    PLAN_WIDTH,
    USER,
    Plan,
    Prices,
    Setting,
    Triple,
    computing_j,
    frozen_rows,
    nats,
    plan_at,
    price_at,
    setting_at,
    store_plan,
)
from mec_gym.model.powers import minimal_powers
from mec_gym.model.system import Hardware, Systems
from mec_gym.solvers.api import solve_rows
from mec_gym.solvers.solution import PLAN, Nodes
from mec_gym.solvers.trimming import worth_computing
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.support.elementary import log
from mec_gym.three_node.coding import (
    ACTION_SIZES,
    FIRST_POWER,
    assign_late_bits,
    shares_to_slots_and_bits,
    slots_and_bits_to_shares,
)

# Observations are base-10 logs within this limit.
LOG_LIMIT = 40.0
_LEAST, _MOST = 10**-LOG_LIMIT, 10**LOG_LIMIT
_LOGIT_SLOPE = 8.0
# What float32 actions hide of a load, and what float32 observations hide of a ratio of two links.
_LOAD_MARGIN, _POWER_MARGIN = 2e-6, 1e-5


class Ratios(NamedTuple):
    """What determines the optimum, in the order observed. `P` is the user's power cap and `v` the load in bit/s."""

    snr_user_helper: Array  # all three at P
    snr_user_ap: Array
    snr_helper_ap: Array
    load: Array  # v over the bandwidth
    user_power: Array  # to compute all of v, over P
    helper_power: Array
    user_speed: Array  # top bit rate over v
    helper_speed: Array
    server_time: Array  # the share of the block that the AP would take over the whole task
    helper_cap: Array  # the helper's power cap over P
    late_price: Array  # for all of v, over P


OBSERVATION_SIZE = len(Ratios._fields)
HELPER_RATIOS = [entry for entry, name in enumerate(Ratios._fields) if "helper" in name]
# Which way each ratio makes a block harder.
_HARDER = np.array([-1, -1, -1, 1, 0, 0, -1, -1, 1, -1, 0])


@compiled
def _observe_rows(blocks: Array, system: Array, late_prices: Prices, out: Array) -> None:
    for row in range(len(blocks)):
        s = setting_at(blocks, row, system)
        load_bps, cap_w = s.task_bits / s.duration_s, s.user.max_power_w
        ratios = (
            s.snr_user_helper * cap_w,
            s.snr_user_ap * cap_w,
            s.snr_helper_ap * cap_w,
            load_bps / (s.bps_per_nat * math.log(2)),
            computing_j(s.user, load_bps, 1.0) / cap_w,
            computing_j(s.helper, load_bps, 1.0) / cap_w,
            s.user.max_bps / load_bps,
            s.helper.max_bps / load_bps if s.helper.max_bps else 0.0,
            load_bps / s.ap_bps,
            s.helper.max_power_w / cap_w,
            price_at(late_prices, row) * load_bps / cap_w,
        )
        for column in range(OBSERVATION_SIZE):
            out[row, column] = log(min(max(ratios[column], _LEAST), _MOST)) * (1 / math.log(10))


def observe_blocks(blocks: Array, system: Hardware, late_price: Prices) -> Array:
    """`[n, 11]`: the logs of `Ratios`."""
    observations = np.empty((len(blocks), OBSERVATION_SIZE), np.float32)
    _observe_rows(frozen_rows(blocks), system.packed, late_price, observations)
    return observations


def _ratios(logs: Array) -> Ratios:
    return Ratios(*(10 ** logs.astype(float)).T)


def observed_blocks(observations: Array, system: System) -> Array:
    """The one-second blocks that give these observations on `system`."""
    seen = _ratios(np.where(observations > -LOG_LIMIT, observations, -np.inf))
    at_helper, at_ap = (
        system.snr_gap * noise_w / system.user_max_power_w for noise_w in (system.helper_noise_w, system.ap_noise_w)
    )
    gains = (seen.snr_user_helper * at_helper, seen.snr_user_ap * at_ap, seen.snr_helper_ap * at_ap)
    return np.column_stack([seen.load * system.bandwidth_hz, np.ones(len(observations)), *gains])


def _equivalent(logs: Array) -> tuple[Array, Systems, Array]:
    """Blocks, systems and late prices that have these ratios: one bit in one second, at a cap of one watt."""
    seen, ones = _ratios(logs), np.ones(len(logs))
    systems = Systems.of(
        bandwidth_hz=1 / seen.load,
        user_capacitance=seen.user_power,
        helper_capacitance=seen.helper_power,
        user_max_cpu_hz=seen.user_speed,
        helper_max_cpu_hz=seen.helper_speed,
        ap_max_cpu_hz=1 / seen.server_time,
        helper_max_power_w=seen.helper_cap,
        has_helper=seen.helper_speed > 1.001 * _LEAST,
        other=1.0,
    )
    bits = seen.load > 1.001 * _LEAST
    blocks = np.column_stack([bits, ones, seen.snr_user_helper, seen.snr_user_ap, seen.snr_helper_ap])
    return blocks, systems, np.ascontiguousarray(seen.late_price)


@compiled
def _share(action: float) -> float:
    """A logistic curve, so that small shares and small remainders are as easy to name as halves."""
    if abs(action) >= 1:
        return 1.0 if action > 0 else 0.0
    return 1 / (1 + math.exp(-_LOGIT_SLOPE * action / math.sqrt(1 - action * action)))


@compiled
def _share_action(share: float) -> float:
    if not 0 < share < 1:
        return 1.0 if share > 0 else -1.0
    logit = math.log(share / (1 - share))
    return logit / math.hypot(logit, _LOGIT_SLOPE)


@compiled
def _links(s: Setting) -> tuple[Triple, Triple]:
    """The SNR at one watt of the link whose rate names each slot's power, and that power's cap."""
    user_w, slot2_snr = s.user.max_power_w, s.snr_user_helper if s.helper.max_bps else s.snr_user_ap
    return (s.snr_user_helper, slot2_snr, s.snr_helper_ap), (user_w, user_w, s.helper.max_power_w)


@compiled
def _power_w(action: float, snr: float, cap_w: float) -> float:
    """The power at which a link runs at a share of its top rate. A dead link gets none."""
    return min(math.expm1(_share(action) * nats(cap_w * snr)) / snr, cap_w) if snr > 0 else 0.0


@compiled
def _split(s: Setting, actions: Array, row: int) -> tuple[Triple, Triple]:
    return shares_to_slots_and_bits(
        s, _share(actions[row, 0]), _share(actions[row, 1]), _share(actions[row, 2]), _share(actions[row, 3])
    )


@compiled
def _decode_rows(blocks: Array, actions: Array, system: Array, late_prices: Prices, plans: Array) -> None:
    for row in range(len(blocks)):
        s = setting_at(blocks, row, system)
        slots_s, bits = _split(s, actions, row)
        # The user stops where a bit costs more than its late price, so that every `power` can give up on bits.
        bits = (min(bits[USER], worth_computing(s, price_at(late_prices, row))), bits[HELPER], bits[AP])
        if actions.shape[1] == FIRST_POWER:
            powers_w = minimal_powers(s, slots_s, bits)
        else:
            snrs, caps_w = _links(s)
            powers_w = (
                _power_w(actions[row, FIRST_POWER], snrs[0], caps_w[0]),
                _power_w(actions[row, FIRST_POWER + 1], snrs[1], caps_w[1]),
                _power_w(actions[row, FIRST_POWER + 2], snrs[2], caps_w[2]),
            )
        store_plan(Plan(slots_s, bits, powers_w), plans, row)


def decode_actions(blocks: Array, actions: Array, system: Hardware, late_price: Prices) -> Array:
    """Allocations `[n, 9]` from actions `[n, 7]`, or from `[n, 4]` with the cheapest powers."""
    plans = np.empty((len(blocks), PLAN_WIDTH))
    _decode_rows(frozen_rows(blocks), frozen_rows(actions), system.packed, late_price, plans)
    return plans


@compiled
def _encode_rows(blocks: Array, plans: Array, system: Array, derive_powers: bool, actions: Array) -> None:
    for row in range(len(blocks)):
        s, plan = setting_at(blocks, row, system), plan_at(plans, row)
        shares = slots_and_bits_to_shares(s, plan.slots_s, assign_late_bits(s, plan.bits, True))
        for column in range(FIRST_POWER):
            actions[row, column] = np.float32(_share_action(shares[column]))
        powers_w = minimal_powers(s, *_split(s, actions, row)) if derive_powers else plan.powers_w
        snrs, caps_w = _links(s)
        for slot in range(3):
            # Rounded up, since a shade too little power makes bits late.
            share = nats(powers_w[slot] * (1 + _POWER_MARGIN) * snrs[slot]) / nats(caps_w[slot] * snrs[slot])
            actions[row, FIRST_POWER + slot] = min(_share_action(share) + 6e-8, 1.0) if share > 0 else -1.0


def encode_plans(blocks: Array, plans: Array, system: Hardware, power: str, derive_powers: bool = False) -> Array:
    """Float32 actions for allocations that fill their blocks' time."""
    actions = np.empty((len(blocks), ACTION_SIZES["agent"]))
    _encode_rows(frozen_rows(blocks[:, :BLOCK_WIDTH]), frozen_rows(plans), system.packed, derive_powers, actions)
    return actions[:, : ACTION_SIZES[power]].astype(np.float32)


def optimal_actions(observations: Array, nodes: Nodes, power: str) -> Array:
    """Float32 actions that run each observed block optimally, planned for the hardest block that it may stand for."""
    hidden = np.spacing(np.abs(observations).astype(np.float32)).astype(float) / 2
    blocks, systems, late_prices = _equivalent(observations + _HARDER * hidden)
    blocks *= 1 + _LOAD_MARGIN * np.eye(BLOCK_WIDTH)[0]
    return encode_plans(blocks, solve_rows(blocks, systems, nodes, late_prices)[:, PLAN], systems, power, True)
