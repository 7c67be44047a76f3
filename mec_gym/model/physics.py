"""The physics of one block, as compiled functions of scalars. Solvers and environments all execute allocations here.

A user computes some bits itself, and offloads others to a helper and to the server at an access point (AP). In slot 1
the user sends the helper its bits. In slot 2 it broadcasts the AP's bits, in slot 3 the helper relays them, and in
slot 4 the server computes. The symbols `tau1` to `tau3` are the slots' lengths, and `p1` to `p3` are their transmit
powers. docs/model.md gives the equations, and numbers in brackets refer to the paper (arXiv 1704.06777).
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from mec_gym.model import system as column
from mec_gym.model.block import DURATION, HELPER_AP, TASK, USER_AP, USER_HELPER
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.support.elementary import log1p, square

Triple: TypeAlias = tuple[float, float, float]
# One late price in J/bit for all rows, or an array with one for each row.
LatePrices: TypeAlias = float | Array

# These index the three nodes in a triple of bits.
USER, HELPER, AP = range(3)

# Each field of a `BlockPlan` starts at this column of a row of allocations.
SLOTS_AT = 0
BITS_AT = 3
POWERS_AT = 6
PLAN_WIDTH = 9

# Each field of a `BlockResult` starts at this column of a row of results.
ENERGY_AT = 0
LATE_AT = 1
FINISHED_AT = 2
TRANSMIT_AT = 5
COMPUTING_AT = 8
RESULT_WIDTH = 10

# A shortfall under this share of the task comes from float64 rounding, so it is not counted as late.
TASK_ROUNDING_SHARE = 1e-13
# Slots are shortened by this factor so that rounding never takes time from the computing that follows them.
SLOT_MARGIN = 1 - 1e-15
# A link's spectral efficiency is `nats(snr)`, in nat/s/Hz.
nats = log1p


class Node(NamedTuple):
    """The CPU and the transmitter of the user or the helper. `max_bps` is what the CPU computes at its top speed."""

    cycles_per_bit: float
    capacitance: float
    max_bps: float
    max_power_w: float


class BlockSetting(NamedTuple):
    """All the parameters of one block on one system.

    Attributes:
        snr_user_helper, snr_user_ap, snr_helper_ap: each link's SNR at one watt, divided by the SNR gap.
        bps_per_nat: the bandwidth over ln 2, which converts a spectral efficiency in nat/s/Hz to a rate in bit/s.
        helper: its `max_bps` is 0 if the system has no helper.
        ap_bps: the bits that the AP's server computes in a second.
    """

    task_bits: float
    duration_s: float
    snr_user_helper: float
    snr_user_ap: float
    snr_helper_ap: float
    bps_per_nat: float
    user: Node
    helper: Node
    ap_bps: float


class BlockPlan(NamedTuple):
    """One block's allocation, in the form that compiled code uses. It has the fields of `Allocation`."""

    slots_s: Triple
    bits: Triple
    powers_w: Triple


class BlockResult(NamedTuple):
    """What one allocation cost and finished, in the form that compiled code uses. `Outcome` describes the fields."""

    energy_j: float
    late_bits: float
    finished_bits: Triple
    transmit_j: Triple
    computing_j: tuple[float, float]


def read_only_rows(table: Array) -> Array:
    """Return an array `[..., k]` as contiguous, read-only rows of floats, `[n, k]`.

    numba compiles a kernel again for each type of array, so kernels are always given this one type.
    """
    rows = np.ascontiguousarray(table, dtype=float).reshape(-1, table.shape[-1])
    rows.flags.writeable = False
    return rows


@compiled
def setting_at(blocks: Array, row: int, system: Array) -> BlockSetting:
    """Combine one row of `Block.table` with the `packed` array of a `System`, or with the same row of a `Systems`."""
    hardware = system if system.ndim == 1 else system[row]

    helper_snr_per_w = 1 / (hardware[column.SNR_GAP] * hardware[column.HELPER_NOISE])
    ap_snr_per_w = 1 / (hardware[column.SNR_GAP] * hardware[column.AP_NOISE])
    snr_user_helper = blocks[row, USER_HELPER] * helper_snr_per_w
    snr_user_ap = blocks[row, USER_AP] * ap_snr_per_w
    snr_helper_ap = blocks[row, HELPER_AP] * ap_snr_per_w

    user_cycles = hardware[column.USER_CYCLES]
    helper_cycles = hardware[column.HELPER_CYCLES]
    user_bps = hardware[column.USER_MAX_CPU] / user_cycles
    helper_bps = hardware[column.HELPER_MAX_CPU] / helper_cycles
    ap_bps = hardware[column.AP_MAX_CPU] / hardware[column.AP_CYCLES]

    # The physics needs no other case for a system without a helper. An absent helper computes nothing and relays
    # nothing. Its SNR is twice the AP's, so that the constraint that it decodes slot 2 is never active.
    if not hardware[column.HAS_HELPER]:
        snr_user_helper = 2 * snr_user_ap
        snr_helper_ap = 0.0
        helper_bps = 0.0

    return BlockSetting(
        task_bits=blocks[row, TASK],
        duration_s=blocks[row, DURATION],
        snr_user_helper=snr_user_helper,
        snr_user_ap=snr_user_ap,
        snr_helper_ap=snr_helper_ap,
        bps_per_nat=hardware[column.BANDWIDTH] / math.log(2),
        user=Node(user_cycles, hardware[column.USER_CAPACITANCE], user_bps, hardware[column.USER_MAX_POWER]),
        helper=Node(helper_cycles, hardware[column.HELPER_CAPACITANCE], helper_bps, hardware[column.HELPER_MAX_POWER]),
        ap_bps=ap_bps,
    )


@compiled
def price_at(late_prices: LatePrices, row: int) -> float:
    """Return the late price of one row."""
    return late_prices if isinstance(late_prices, float) else late_prices[row]


@compiled
def _triple_at(table: Array, row: int, start: int) -> Triple:
    return table[row, start], table[row, start + 1], table[row, start + 2]


@compiled
def plan_at(plans: Array, row: int) -> BlockPlan:
    """Read one row of a table of allocations."""
    return BlockPlan(
        _triple_at(plans, row, SLOTS_AT), _triple_at(plans, row, BITS_AT), _triple_at(plans, row, POWERS_AT)
    )


@compiled
def store_plan(plan: BlockPlan, plans: Array, row: int) -> None:
    """Write `plan` into one row of a table of allocations."""
    for index in range(3):
        plans[row, SLOTS_AT + index] = plan.slots_s[index]
        plans[row, BITS_AT + index] = plan.bits[index]
        plans[row, POWERS_AT + index] = plan.powers_w[index]


@compiled
def computing_j(node: Node, bits: float, time_s: float) -> float:
    """Return the energy to compute `bits` in `time_s` at a constant clock speed: equations (15) and (17)."""
    cycles = node.cycles_per_bit * bits
    clock_hz = cycles / time_s
    return node.capacitance * cycles * square(clock_hz) if bits > 0 else 0.0


@compiled
def finishable_bits(setting: BlockSetting, slots_s: Triple, powers_w: Triple) -> Triple:
    """Return the most bits that the user, the helper and the AP can each finish with these slots and powers."""
    tau1, tau2, tau3 = slots_s
    p1, p2, p3 = powers_w

    # The user computes during the whole block (16).
    user_bits = setting.duration_s * setting.user.max_bps

    # The helper receives in slot 1 (4), and computes in the rest of the block (18).
    helper_link_bits = setting.bps_per_nat * tau1 * nats(p1 * setting.snr_user_helper)
    helper_cpu_bits = max(setting.duration_s - tau1, 0.0) * setting.helper.max_bps

    # The helper must decode slot 2, and the AP combines slots 2 and 3 (8). The server has the time that is left (20).
    decoded_nats_per_hz = tau2 * nats(p2 * setting.snr_user_helper)
    combined_nats_per_hz = tau2 * nats(p2 * setting.snr_user_ap) + tau3 * nats(p3 * setting.snr_helper_ap)
    ap_link_bits = setting.bps_per_nat * min(decoded_nats_per_hz, combined_nats_per_hz)
    ap_cpu_bits = max(setting.duration_s - tau1 - tau2 - tau3, 0.0) * setting.ap_bps

    return user_bits, min(helper_link_bits, helper_cpu_bits), min(ap_link_bits, ap_cpu_bits)


@compiled
def execute_plan(setting: BlockSetting, plan: BlockPlan) -> BlockResult:
    """Execute an allocation. Each node finishes what its link, its CPU and the time allow, and other bits are late."""
    slots_s, bits, powers_w = plan
    limits = finishable_bits(setting, slots_s, powers_w)
    user_bits = min(bits[USER], limits[USER])
    helper_bits = min(bits[HELPER], limits[HELPER])
    ap_bits = min(bits[AP], limits[AP])

    transmit_j = (slots_s[0] * powers_w[0], slots_s[1] * powers_w[1], slots_s[2] * powers_w[2])
    user_j = computing_j(setting.user, user_bits, setting.duration_s)
    helper_j = computing_j(setting.helper, helper_bits, setting.duration_s - slots_s[0])
    energy_j = transmit_j[0] + transmit_j[1] + transmit_j[2] + user_j + helper_j

    shortfall_bits = setting.task_bits - (user_bits + helper_bits + ap_bits)
    late_bits = shortfall_bits if shortfall_bits > TASK_ROUNDING_SHARE * setting.task_bits else 0.0
    return BlockResult(energy_j, late_bits, (user_bits, helper_bits, ap_bits), transmit_j, (user_j, helper_j))


@compiled
def run_rows(blocks: Array, plans: Array, system: Array, out: Array) -> None:
    """Execute each row's allocation on its block, and write the result into that row of `out [n, RESULT_WIDTH]`."""
    for row in range(len(blocks)):
        result = execute_plan(setting_at(blocks, row, system), plan_at(plans, row))
        out[row, ENERGY_AT] = result.energy_j
        out[row, LATE_AT] = result.late_bits
        for index in range(3):
            out[row, FINISHED_AT + index] = result.finished_bits[index]
            out[row, TRANSMIT_AT + index] = result.transmit_j[index]
        out[row, COMPUTING_AT + USER] = result.computing_j[USER]
        out[row, COMPUTING_AT + HELPER] = result.computing_j[HELPER]
