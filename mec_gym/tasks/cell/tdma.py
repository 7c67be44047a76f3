"""How users share a block by TDMA. Each runs under the one physics, in the time that the others leave."""

from typing import NamedTuple

import numpy as np

from mec_gym.model.physics import AP, Node, Plan, Setting, frozen_rows, plan_at, setting_at
from mec_gym.model.system import AP_CYCLES, AP_MAX_CPU, Hardware
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.support.elementary import square
from mec_gym.three_node.costs import ENTRIES, Costs, enter


class Usage(NamedTuple):
    """What all of a cell's allocations take together."""

    phase1_s: float
    slots_s: float
    server_s: float


def per_user(system: Hardware, blocks: Array) -> Array:
    """`packed` for each of `blocks [..., users, 5]`. Kernels get only this form, so they are compiled once."""
    packed = np.empty((*blocks.shape[:-1], system.packed.shape[-1]))
    packed[...] = system.packed
    return packed


@compiled
def _add(total: tuple[float, float], value: float) -> tuple[float, float]:
    """A sum and its rounding error. With thousands of users, that error would make bits late."""
    added = total[0] + value
    return added, total[1] + ((max(total[0], value) - added) + min(total[0], value))


@compiled
def usage_of(plans: Array, system: Array, first: int, count: int) -> Usage:
    phase1 = phase2 = server = (0.0, 0.0)
    for row in range(first, first + count):
        slots_s, bits, _ = plan_at(plans, row)
        phase1, phase2 = _add(phase1, slots_s[0]), _add(phase2, slots_s[1] + slots_s[2])
        server = _add(server, bits[AP] / (system[row, AP_MAX_CPU] / system[row, AP_CYCLES]))
    phase1_s = phase1[0] + phase1[1]
    return Usage(phase1_s, phase1_s + (phase2[0] + phase2[1]), server[0] + server[1])


@compiled
def shared(s: Setting, plan: Plan, usage: Usage) -> Setting:
    """The setting in which one user, were it alone, would fare as it does in the cell.

    Its helper has less time, which is that of a slower, hungrier CPU. It has the server in proportion to its cycles.
    """
    tau1, tau2, tau3 = plan.slots_s
    own_s, cell_s = s.duration_s - tau1, s.duration_s - usage.phase1_s
    pace = cell_s / own_s if min(own_s, cell_s) > 0 else 0.0
    helper = Node(
        s.helper.cycles_per_bit, s.helper.capacitance / square(pace), s.helper.max_bps * pace, s.helper.max_power_w
    )
    own_s, cell_s = s.duration_s - tau1 - tau2 - tau3, s.duration_s - usage.slots_s
    ap_bps = cell_s / own_s * (plan.bits[AP] / usage.server_s) if min(own_s, cell_s, usage.server_s) > 0 else 0.0
    return Setting(
        s.task_bits,
        s.duration_s,
        s.snr_user_helper,
        s.snr_user_ap,
        s.snr_helper_ap,
        s.bps_per_nat,
        s.user,
        helper,
        ap_bps,
    )


@compiled
def _run_cells(blocks: Array, plans: Array, system: Array, users: int, late_prices: Array, costs: Array) -> None:
    for first in range(0, len(blocks), users):
        usage = usage_of(plans, system, first, users)
        for row in range(first, first + users):
            plan = plan_at(plans, row)
            enter(shared(setting_at(blocks, row, system), plan, usage), plan, late_prices[first // users], costs, row)


def run_cells(blocks: Array, plans: Array, system: Hardware, late_price: float | Array) -> Costs:
    """Each user's costs, of allocations `[..., users, 9]` on blocks `[..., users, 5]`, at late prices `[...]`."""
    table = np.empty((ENTRIES, *blocks.shape[:-1]))
    rows = frozen_rows(blocks), frozen_rows(plans), frozen_rows(per_user(system, blocks))
    _run_cells(
        *rows, blocks.shape[-2], np.full(blocks.shape[:-2], late_price, float).ravel(), table.reshape(ENTRIES, -1)
    )
    return Costs(table)
