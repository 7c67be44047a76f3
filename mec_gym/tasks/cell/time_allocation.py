"""Find the best times and powers for a cell's jobs: run the dual search, execute its answer, and certify the gap."""

import math

import numpy as np

from mec_gym.model.physics import (
    AP,
    HELPER,
    PLAN_WIDTH,
    TASK_ROUNDING_SHARE,
    USER,
    BlockPlan,
    BlockSetting,
    execute_plan,
    plan_at,
    setting_at,
    store_plan,
)
from mec_gym.solvers.dual_function import ScaledModel, scaled_model
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.tasks.cell.bit_partition import ANY_NODE
from mec_gym.tasks.cell.dual_search import DualResult, initial_prices, search_prices
from mec_gym.tasks.cell.tdma import TimeUsage, equivalent_setting, time_usage

# An answer is certified if its executed cost is within this relative gap of the lower bound.
MAX_GAP = 1e-7
# This record holds one cell's results. `rounding_j` is what the last digits of the tasks are worth, so no float64
# answer can be closer to the bound than that.
TOTALS = np.dtype([(name, float) for name in ("energy_j", "late_bits", "cost_j", "bound_j", "rounding_j")])
# The search cannot reach a smaller relative gap than this in float64.
_MIN_SEARCH_GAP = 1e-13
# Slots and offloaded bits are scaled by this factor, so that rounding never overfills the block.
_ROUNDING_MARGIN = 1 - 4e-15
# Plans that take more than this share of the block are scaled down once more.
_MAX_USED_SHARE = 1 - 1e-15


@compiled
def job_of(setting: BlockSetting, node: int) -> ScaledModel:
    """Return the user's task as a job that only `node` may compute. With `ANY_NODE`, all three may."""
    allowed = (node in (USER, ANY_NODE), node in (HELPER, ANY_NODE), node in (AP, ANY_NODE))
    return scaled_model(setting, allowed)


@compiled
def _slot_power_w(energy: float, time: float, max_power_w: float) -> float:
    return min(energy / time, max_power_w) if time > 0 else 0.0


@compiled
def _store_combination(
    settings: list[BlockSetting], result: DualResult, scale: float, plans: Array, first_row: int
) -> None:
    """Write the convex combination of the search's two allocations into `plans`, in SI units.

    Times, bits and energies are combined, since the problem is convex in those and not in the powers. All slots and
    offloaded bits are then multiplied by `scale`.
    """
    overrunning_weight, fitting_weight = result.weights
    for index in range(len(settings)):
        row = first_row + index
        for column in range(PLAN_WIDTH):
            overrunning_part = 0.0
            if overrunning_weight > 0:
                overrunning_part = overrunning_weight * result.overrunning_plans[index, column]
            plans[row, column] = fitting_weight * result.fitting_plans[index, column] + overrunning_part

        setting = settings[index]
        slots, loads, energies = plan_at(plans, row)
        unit_s = setting.duration_s * scale
        unit_bits = setting.duration_s * setting.bps_per_nat
        slots_s = (slots[0] * unit_s, slots[1] * unit_s, slots[2] * unit_s)
        bits = (loads[USER] * unit_bits, loads[HELPER] * unit_bits * scale, loads[AP] * unit_bits * scale)
        powers_w = (
            _slot_power_w(energies[0], slots[0], setting.user.max_power_w),
            _slot_power_w(energies[1], slots[1], setting.user.max_power_w),
            _slot_power_w(energies[2], slots[2], setting.helper.max_power_w),
        )
        store_plan(BlockPlan(slots_s, bits, powers_w), plans, row)


@compiled
def _store_fitting_plans(
    settings: list[BlockSetting], result: DualResult, systems: Array, plans: Array, first_row: int
) -> TimeUsage:
    """Write the search's answer into `plans`, scaled down if rounding made it too long. Return its use of time."""
    scale = _ROUNDING_MARGIN
    for _ in range(2):
        _store_combination(settings, result, scale, plans, first_row)
        usage = time_usage(plans, systems, first_row, len(settings))
        used_share = (usage.slots_s + usage.server_s) / settings[0].duration_s
        if used_share <= _MAX_USED_SHARE:
            break
        scale *= _ROUNDING_MARGIN / used_share
    return usage


@compiled
def _execute(
    settings: list[BlockSetting], usage: TimeUsage, late_prices: Array, plans: Array, first_row: int
) -> tuple[float, float, float]:
    """Run one cell's plans through the physics, and return their total energy, late bits and cost."""
    energy_j = 0.0
    late_bits = 0.0
    late_cost_j = 0.0
    for index in range(len(settings)):
        plan = plan_at(plans, first_row + index)
        outcome = execute_plan(equivalent_setting(settings[index], plan, usage), plan)
        energy_j += outcome.energy_j
        late_bits += outcome.late_bits
        late_cost_j += late_prices[first_row + index] * outcome.late_bits
    return energy_j, late_bits, energy_j + late_cost_j


@compiled
def allocate_time(blocks: Array, nodes: Array, systems: Array, late_prices: Array, plans: Array, totals: Array) -> int:
    """Fill `plans [cells * jobs, 9]` and `totals [cells]`. Return the first cell that could not be certified, or -1.

    Each job has its own row in `blocks`, `nodes`, `systems` and `late_prices`. If the executed cost is too far from the
    bound, the search is repeated with a smaller gap.
    """
    job_count = len(blocks) // max(len(totals), 1)
    for cell in range(len(totals)):
        first_row = cell * job_count
        settings = [setting_at(blocks, row, systems) for row in range(first_row, first_row + job_count)]
        jobs = [job_of(settings[index], nodes[first_row + index]) for index in range(job_count)]
        duration_s = settings[0].duration_s
        bps_per_nat = settings[0].bps_per_nat
        scaled_late_prices = np.empty(job_count)
        for index in range(job_count):
            scaled_late_prices[index] = late_prices[first_row + index] * bps_per_nat

        total = totals[cell]
        start = initial_prices(jobs, scaled_late_prices)
        search_gap = MAX_GAP / 10
        is_certified = False
        while not is_certified:
            result = search_prices(jobs, scaled_late_prices, start, search_gap)
            if search_gap < _MIN_SEARCH_GAP or not result.cost < math.inf:
                return cell
            usage = _store_fitting_plans(settings, result, systems, plans, first_row)
            energy_j, late_bits, cost_j = _execute(settings, usage, late_prices, plans, first_row)
            bound_j = result.bound.value * duration_s

            total.energy_j = energy_j
            total.late_bits = late_bits
            total.cost_j = cost_j
            total.bound_j = min(bound_j, cost_j)
            total.rounding_j = TASK_ROUNDING_SHARE * result.bound.load_value * duration_s
            is_certified = abs(cost_j - bound_j) <= MAX_GAP / 2 * bound_j + total.rounding_j
            search_gap *= 1e-2
    return -1
