"""Runs the `cvxpy` or the `ellipsoid` method, and verifies its answers.

Each method is a module with a generator of `candidates`, a `GAP`, and `TASK_MARGINS`. A candidate is first repaired so
that it is exactly feasible, and is then executed. It is accepted only if its cost is within the gap of a dual bound.
"""

import importlib
import math
from collections.abc import Iterator
from types import ModuleType

import numpy as np

from mec_gym.model import Block, System
from mec_gym.model.physics import (
    AP,
    HELPER,
    SLOT_MARGIN,
    TASK_ROUNDING_SHARE,
    USER,
    BlockPlan,
    BlockSetting,
    Triple,
    execute_plan,
    setting_at,
)
from mec_gym.model.powers import minimal_powers
from mec_gym.solvers.dual_search import capacity_rows, search_rows
from mec_gym.solvers.lemmas import dual_point
from mec_gym.solvers.solution import MU2, MULTIPLIER_COUNT, CandidateAnswer, Nodes, OracleError
from mec_gym.support.checks import Array

# A method's module is imported only when it is used, because CVXPY and SciPy's optimisers are slow to import.
_MODULES_BY_METHOD = {"cvxpy": "mec_gym.solvers.conic", "ellipsoid": "mec_gym.solvers.ellipsoid"}


def cross_check(blocks: Array, system: System, nodes: Nodes, late_price: float, method: str, out: Array) -> None:
    """Solve each block by `method`, and write its answer into its row of `out`, in the columns of `solution`."""
    solver = importlib.import_module(_MODULES_BY_METHOD[method])
    nodes = (nodes[USER], nodes[HELPER] and system.has_helper, nodes[AP])
    capacities_bits = np.empty(len(blocks))
    capacity_rows(blocks, system.packed, nodes, capacities_bits)

    for row, capacity_bits in enumerate(capacities_bits.tolist()):
        setting = setting_at(blocks, row, system.packed)
        is_feasible = setting.task_bits * (1 - TASK_ROUNDING_SHARE / 2) <= capacity_bits
        has_finite_cost = is_feasible or late_price < math.inf
        # There is no choice to make if the task, the late price or the capacity is 0.
        has_choice = setting.task_bits * late_price * capacity_bits > 0
        if not (has_choice and has_finite_cost):
            # The cost is zero, infinite, or all penalty, so the `price` method can fill in the row.
            search_rows(blocks[row : row + 1], system.packed, nodes, late_price, out[row : row + 1])
            continue

        answer = _first_verified_answer(solver, setting, nodes, late_price, capacity_bits, is_feasible)
        if answer is None:
            block = Block.from_table(blocks[row])
            raise OracleError(
                f"The {method} answer for {block} could not be verified to {solver.GAP:g}. Use method='price'."
            )
        out[row] = answer


def _first_verified_answer(
    solver: ModuleType, setting: BlockSetting, nodes: Nodes, late_price: float, capacity_bits: float, is_feasible: bool
) -> list[float] | None:
    """Return the first candidate whose cost is within the gap of the best bound so far, as a row of a solution."""
    bound_j = 0.0
    best_multipliers = np.zeros(MULTIPLIER_COUNT)
    for candidate in _candidates_with_margins(solver, setting, nodes, late_price, capacity_bits, is_feasible):
        multipliers = candidate.multipliers
        multipliers[MU2] = min(multipliers[MU2], late_price)  # Above the late price, the dual function is no bound.
        dual_value_j = dual_point(setting, nodes, multipliers.tolist()).value_j
        if dual_value_j > bound_j:
            bound_j = dual_value_j
            best_multipliers = multipliers

        plan = _repair_plan(setting, candidate.plan)
        result = execute_plan(setting, plan)
        penalty_j = late_price * result.late_bits if result.late_bits else 0.0  # This avoids inf * 0.
        cost_j = result.energy_j + penalty_j
        if abs(cost_j - bound_j) <= solver.GAP * bound_j:
            totals = (result.energy_j, result.late_bits, cost_j, min(bound_j, cost_j), is_feasible)
            return [*plan.slots_s, *plan.bits, *plan.powers_w, *best_multipliers, *totals]
    return None


def _candidates_with_margins(
    solver: ModuleType, setting: BlockSetting, nodes: Nodes, late_price: float, capacity_bits: float, is_feasible: bool
) -> Iterator[CandidateAnswer]:
    """Yield the solver's candidates for tasks that are slightly larger than the real one.

    A numerical solver violates its constraints slightly. With a margin, its allocation still finishes the real task.
    """
    # The margin must not make a feasible task infeasible.
    max_margin_bits = (capacity_bits - setting.task_bits) / 2 if is_feasible else math.inf
    for margin_share in solver.TASK_MARGINS:
        margin_bits = max(min(margin_share * setting.task_bits, max_margin_bits), 0)
        enlarged = setting._replace(task_bits=setting.task_bits + margin_bits)
        yield from solver.candidates(enlarged, nodes, late_price, capacity_bits)


def _repair_plan(setting: BlockSetting, plan: BlockPlan) -> BlockPlan:
    """Return a plan near `plan` that is exactly feasible, finishes no more than the task, and has the least powers."""
    slots_s = _fit_slots(setting, plan)

    def plan_with_bits(user_bits: float, helper_bits: float, ap_bits: float) -> BlockPlan:
        bits = (user_bits, helper_bits, ap_bits)
        return BlockPlan(slots_s, bits, minimal_powers(setting, slots_s, bits))

    result = execute_plan(setting, plan_with_bits(*plan.bits))
    finished_bits = np.array(result.finished_bits)
    total_bits = finished_bits.sum()
    excess_bits = max(total_bits - setting.task_bits, 0.0)

    # The excess can be removed from any one node that has enough bits, or from all nodes in proportion to their bits.
    removal_shares = list(np.eye(3)[finished_bits >= excess_bits])
    removal_shares.append(finished_bits / (total_bits or 1.0))
    options = []
    for shares in removal_shares:
        kept_bits = finished_bits - excess_bits * shares
        options.append(plan_with_bits(*kept_bits.tolist()))
    return min(options, key=lambda option: execute_plan(setting, option).energy_j)


def _fit_slots(setting: BlockSetting, plan: BlockPlan) -> Triple:
    """Return the plan's slots, shortened in proportion if they leave the server too little time for its bits."""
    tau1, tau2, tau3 = plan.slots_s
    has_helper = setting.helper.max_bps > 0
    if not has_helper:
        tau1 = 0.0
        tau3 = 0.0

    available_s = max(setting.duration_s * SLOT_MARGIN - plan.bits[AP] / setting.ap_bps, 0.0)
    used_s = tau1 + tau2 + tau3
    scale = min(available_s / (used_s or 1.0), 1.0)
    return tau1 * scale, tau2 * scale, tau3 * scale
