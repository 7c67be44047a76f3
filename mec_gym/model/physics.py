"""The rules of a block, on scalars. Solvers and environments all execute allocations through this file."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled

Triple: TypeAlias = tuple[float, float, float]

# A shortfall under this share of the task is float64 rounding, not lateness.
DUST = 1e-13
# Slots are shortened by this factor so that rounding never takes time from the computing that follows them.
SLOT_MARGIN = 1 - 1e-15


class Node(NamedTuple):
    cycles_per_bit: float
    capacitance: float
    max_bps: float
    max_power_w: float


class Setting(NamedTuple):
    """One block on one system. Links are given by their SNR at one watt."""

    task_bits: float
    duration_s: float
    snr_user_helper: float
    snr_user_ap: float
    snr_helper_ap: float
    bps_per_nat: float
    user: Node
    helper: Node
    ap_bps: float


class Plan(NamedTuple):
    """One allocation."""

    slots_s: Triple
    bits: Triple
    powers_w: Triple


class Result(NamedTuple):
    energy_j: float
    late_bits: float
    finished_bits: Triple
    transmit_j: Triple
    computing_j: tuple[float, float]


def frozen_rows(table: Array) -> Array:
    """View `[..., k]` as read-only rows. numba compiles once per array type, so kernels get only this one."""
    rows = np.ascontiguousarray(table, dtype=float).reshape(-1, table.shape[-1])
    rows.flags.writeable = False
    return rows


@compiled
def setting_at(blocks: Array, row: int, system: Array) -> Setting:
    """Combine one row of `Block.table` with `System.packed`."""
    per_helper_noise, per_ap_noise = 1 / (system[3] * system[1]), 1 / (system[3] * system[2])
    return Setting(
        blocks[row, 0],
        blocks[row, 1],
        blocks[row, 2] * per_helper_noise,
        blocks[row, 3] * per_ap_noise,
        blocks[row, 4] * per_ap_noise,
        system[0] / math.log(2),
        Node(system[4], system[7], system[11] / system[4], system[9]),
        Node(system[5], system[8], system[12] / system[5], system[10]),
        system[13] / system[6],
    )


@compiled
def plan_at(plans: Array, row: int) -> Plan:
    return Plan(
        (plans[row, 0], plans[row, 1], plans[row, 2]),
        (plans[row, 3], plans[row, 4], plans[row, 5]),
        (plans[row, 6], plans[row, 7], plans[row, 8]),
    )


@compiled
def store_plan(plan: Plan, plans: Array, row: int) -> None:
    for part in range(3):
        plans[row, part] = plan.slots_s[part]
        plans[row, 3 + part] = plan.bits[part]
        plans[row, 6 + part] = plan.powers_w[part]


@compiled
def nats(snr: float) -> float:
    """`log1p(snr)`: the faster plain log, corrected for the rounding of its argument."""
    total = 1 + snr
    return math.log(total) - ((total - 1) - snr) / total


@compiled
def computing_j(node: Node, bits: float, time_s: float) -> float:
    """Equations (15) and (17)."""
    cycles = node.cycles_per_bit * bits
    return node.capacitance * cycles * (cycles / time_s) ** 2 if bits > 0 else 0.0


@compiled
def finishable_bits(s: Setting, slots_s: Triple, powers_w: Triple) -> Triple:
    """The most bits that user, helper and AP can each finish: (16); (4) and (18); (8) and (20)."""
    tau1, tau2, tau3 = slots_s
    p1, p2, p3 = powers_w
    at_helper = s.bps_per_nat * tau1 * nats(p1 * s.snr_user_helper)
    decoded = tau2 * nats(p2 * s.snr_user_helper)
    combined = tau2 * nats(p2 * s.snr_user_ap) + tau3 * nats(p3 * s.snr_helper_ap)
    return (
        s.duration_s * s.user.max_bps,
        min(at_helper, max(s.duration_s - tau1, 0.0) * s.helper.max_bps),
        min(s.bps_per_nat * min(decoded, combined), max(s.duration_s - tau1 - tau2 - tau3, 0.0) * s.ap_bps),
    )


@compiled
def run(s: Setting, plan: Plan) -> Result:
    """Each branch finishes what its link, CPU and time allow. The other bits are late."""
    slots_s, bits, powers_w = plan
    limit = finishable_bits(s, slots_s, powers_w)
    done = (min(bits[0], limit[0]), min(bits[1], limit[1]), min(bits[2], limit[2]))
    sent_j = (slots_s[0] * powers_w[0], slots_s[1] * powers_w[1], slots_s[2] * powers_w[2])
    user_j = computing_j(s.user, done[0], s.duration_s)
    helper_j = computing_j(s.helper, done[1], s.duration_s - slots_s[0])
    late_bits = s.task_bits - (done[0] + done[1] + done[2])
    energy_j = sent_j[0] + sent_j[1] + sent_j[2] + user_j + helper_j
    return Result(energy_j, late_bits if late_bits > DUST * s.task_bits else 0.0, done, sent_j, (user_j, helper_j))


@compiled
def run_rows(blocks: Array, plans: Array, system: Array, out: Array) -> None:
    """Fill `out [n, 10]` with each row's `Result`, flattened."""
    for row in range(len(blocks)):
        result = run(setting_at(blocks, row, system), plan_at(plans, row))
        out[row, 0], out[row, 1] = result.energy_j, result.late_bits
        for part in range(3):
            out[row, 2 + part], out[row, 5 + part] = result.finished_bits[part], result.transmit_j[part]
        out[row, 8], out[row, 9] = result.computing_j
