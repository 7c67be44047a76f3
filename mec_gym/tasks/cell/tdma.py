"""Execute the allocations of users who share a block by TDMA.

Each user's allocation runs through the single-user physics, in a setting that accounts for the other users' time.
"""

from typing import NamedTuple

import numpy as np

from mec_gym.model.physics import AP, BlockPlan, BlockSetting, Node, plan_at, read_only_rows, setting_at
from mec_gym.model.system import AP_CYCLES, AP_MAX_CPU, Hardware
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.support.elementary import square
from mec_gym.three_node.costs import COST_ROWS, Costs, store_costs


class TimeUsage(NamedTuple):
    """The time that all users of a cell take together: in phase 1, in all their slots, and on the server."""

    phase1_s: float
    slots_s: float
    server_s: float


def system_per_user(system: Hardware, blocks: Array) -> Array:
    """Return a row of `system.packed` for each of `blocks [..., users, 5]`.

    The kernels get the hardware only in this form, so numba compiles them once.
    """
    packed = np.empty((*blocks.shape[:-1], system.packed.shape[-1]))
    packed[...] = system.packed
    return packed


@compiled
def _compensated_add(running: tuple[float, float], value: float) -> tuple[float, float]:
    """Add a non-negative value to a pair of a sum and its rounding error, as in Neumaier's summation.

    With thousands of users, the error of a plain sum would make bits late.
    """
    total, error = running
    new_total = total + value
    new_error = (max(total, value) - new_total) + min(total, value)
    return new_total, error + new_error


@compiled
def time_usage(plans: Array, systems: Array, first_row: int, row_count: int) -> TimeUsage:
    """Return the time taken by the cell whose users are the `row_count` rows from `first_row` on."""
    phase1 = (0.0, 0.0)
    phase2 = (0.0, 0.0)
    server = (0.0, 0.0)
    for row in range(first_row, first_row + row_count):
        slots_s, bits, _ = plan_at(plans, row)
        server_bps = systems[row, AP_MAX_CPU] / systems[row, AP_CYCLES]
        phase1 = _compensated_add(phase1, slots_s[0])
        phase2 = _compensated_add(phase2, slots_s[1] + slots_s[2])
        server = _compensated_add(server, bits[AP] / server_bps)

    phase1_s = phase1[0] + phase1[1]
    phase2_slots_s = phase2[0] + phase2[1]
    server_s = server[0] + server[1]
    return TimeUsage(phase1_s, phase1_s + phase2_slots_s, server_s)


@compiled
def equivalent_setting(setting: BlockSetting, plan: BlockPlan, usage: TimeUsage) -> BlockSetting:
    """Return the setting in which a single user's `plan` has the same outcome as it has in the cell."""
    slot1_s, slot2_s, slot3_s = plan.slots_s

    # In the cell, the helper starts only after every user's slot 1. Having less time is equivalent to having a CPU
    # with a lower top speed and a higher capacitance.
    helper_alone_s = setting.duration_s - slot1_s
    helper_in_cell_s = setting.duration_s - usage.phase1_s
    time_ratio = helper_in_cell_s / helper_alone_s if min(helper_alone_s, helper_in_cell_s) > 0 else 0.0
    helper = Node(
        setting.helper.cycles_per_bit,
        setting.helper.capacitance / square(time_ratio),
        setting.helper.max_bps * time_ratio,
        setting.helper.max_power_w,
    )

    # The server starts after all slots, and the users share its time in proportion to their cycles.
    server_alone_s = setting.duration_s - slot1_s - slot2_s - slot3_s
    server_in_cell_s = setting.duration_s - usage.slots_s
    ap_bps = 0.0
    if min(server_alone_s, server_in_cell_s, usage.server_s) > 0:
        ap_bps = server_in_cell_s / server_alone_s * (plan.bits[AP] / usage.server_s)

    return BlockSetting(
        setting.task_bits,
        setting.duration_s,
        setting.snr_user_helper,
        setting.snr_user_ap,
        setting.snr_helper_ap,
        setting.bps_per_nat,
        setting.user,
        helper,
        ap_bps,
    )


@compiled
def _run_cells(blocks: Array, plans: Array, systems: Array, users: int, late_prices: Array, costs: Array) -> None:
    """Fill one column of `costs` for each row. Each cell has `users` rows and one entry in `late_prices`."""
    for first_row in range(0, len(blocks), users):
        usage = time_usage(plans, systems, first_row, users)
        late_price = late_prices[first_row // users]
        for row in range(first_row, first_row + users):
            plan = plan_at(plans, row)
            setting = equivalent_setting(setting_at(blocks, row, systems), plan, usage)
            store_costs(setting, plan, late_price, costs, row)


def run_cells(blocks: Array, plans: Array, system: Hardware, late_price: float | Array) -> Costs:
    """Return each user's costs of `plans [..., users, 9]` on `blocks [..., users, 5]`, at the late prices `[...]`."""
    users = blocks.shape[-2]
    systems = read_only_rows(system_per_user(system, blocks))
    late_prices = np.full(blocks.shape[:-2], late_price, float).ravel()
    table = np.empty((COST_ROWS, *blocks.shape[:-1]))
    _run_cells(read_only_rows(blocks), read_only_rows(plans), systems, users, late_prices, table.reshape(COST_ROWS, -1))
    return Costs(table)
