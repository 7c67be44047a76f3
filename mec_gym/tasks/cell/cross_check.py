"""Solve cells by the `cvxpy` method, which checks the `price` method independently.

Binary offloading is solved by enumerating every choice of nodes. The solver's status is not trusted. An answer is
accepted once it has been executed and its cost meets the dual function at the answer's own multipliers.
"""

import itertools
import math
import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mec_gym.model import Block
from mec_gym.model.allocation import BITS, POWERS, SLOTS
from mec_gym.model.block import TASK
from mec_gym.model.physics import AP, HELPER, USER, BlockSetting, read_only_rows, setting_at
from mec_gym.model.system import HAS_HELPER, Hardware, Systems
from mec_gym.solvers import OracleError
from mec_gym.solvers.conic import GAP, estimate_cost_j
from mec_gym.solvers.dual_function import best_broadcast, best_cpu, best_link, scaled_model
from mec_gym.support.checks import Array
from mec_gym.tasks.cell.batches import CellBatchSolution, energy_upper_bounds, solve_given_nodes
from mec_gym.tasks.cell.bit_partition import ANY_NODE
from mec_gym.tasks.cell.conic import ConicCellAnswer, shared_model
from mec_gym.tasks.cell.tdma import run_cells, system_per_user

# The row of USER, HELPER, AP or ANY_NODE marks the nodes that may compute a job with that code.
_ALLOWED_NODES = np.vstack([np.eye(3, dtype=bool), np.ones(3, bool)])
# Each attempt has a margin and a factor. A solver violates its constraints slightly, so the tasks are enlarged by the
# margin. The unit of energy is multiplied by the factor, since another scaling often solves a hard cell.
_ATTEMPTS = ((2e-8, 1), (2e-8, 1), (2e-7, 1), (2e-9, 0.1), (2e-8, 10), (2e-7, 0.1), (2e-8, 0.01), (1e-6, 1), (2e-9, 3))
# Clarabel has these options on the first attempt, and takes shorter steps to a higher accuracy on the later ones.
_FIRST_OPTIONS = {"max_step_fraction": 0.99, "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}
_RETRY_OPTIONS = {"max_step_fraction": 0.9, "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
# A late price of this many times the energy per bit from `energy_upper_bounds` stands for infinity.
_PENALTY_FACTOR = 1e15
# Plans use at most this share of the block, so that rounding takes no time from the server.
_USABLE_SHARE = 1 - 1e-14
# All threads share the CVXPY models.
_LOCK = threading.Lock()


class _ExecutedAnswer(NamedTuple):
    """The plans for one choice of nodes, and what they cost when they are run through the physics."""

    cost_j: float
    energy_j: float
    late_bits: float
    plans: Array
    nodes: Array


def cross_check(blocks: Array, system: Hardware, split: str, late_price: float, solution: CellBatchSolution) -> None:
    """Overwrite the `price` method's answers in `solution` with those of CVXPY.

    A cell whose cost is 0 or infinite has nothing to optimise, and keeps its answer.
    """
    packed = system_per_user(system, blocks)
    costs_j = solution.totals["cost_j"]
    for cell in np.flatnonzero((costs_j > 0) & np.isfinite(costs_j)):
        has_task = blocks[cell, :, TASK] > 0
        answer, bound_j = _best_choice(blocks[cell, has_task], Systems(packed[cell, has_task]), split, late_price)
        if not abs(answer.cost_j - bound_j) <= GAP * bound_j:
            raise OracleError(
                f"The cvxpy answer for {Block.from_table(blocks[cell])} could not be verified to {GAP:g}. "
                "Use method='price'."
            )
        solution.plans[cell, has_task] = answer.plans
        solution.nodes[cell, has_task] = answer.nodes
        solution.search_finished[cell] = True
        solution.totals[cell] = (answer.energy_j, answer.late_bits, answer.cost_j, min(bound_j, answer.cost_j), 0.0)


def _possible_choices(blocks: Array, system: Hardware, split: str, late_price: float) -> Array:
    """Return the choices of nodes `[choices, users]` that one cell may make."""
    users = len(blocks)
    nodes = [USER, HELPER, AP] if split == "binary" else [ANY_NODE]
    choices = np.array(list(itertools.product(nodes, repeat=users)))
    node_exists = (choices != HELPER) | (system.packed[..., HAS_HELPER] > 0)
    choices = choices[node_exists.all(axis=1)]

    if late_price == math.inf and split == "binary":
        # An infeasible program gives no answer to verify, so the `price` method removes those choices first.
        _, max_bit_energy_j = energy_upper_bounds(read_only_rows(blocks), read_only_rows(system.packed), users)
        penalty = _PENALTY_FACTOR * max_bit_energy_j[0]
        solution = solve_given_nodes(np.tile(blocks, (len(choices), 1, 1)), choices, system, penalty)
        choices = choices[solution.totals["late_bits"] == 0]
    return choices


def _best_choice(blocks: Array, system: Hardware, split: str, late_price: float) -> tuple[_ExecutedAnswer, float]:
    """Return one cell's cheapest answer over all choices of nodes, and a lower bound in joules on all of them."""
    best = _ExecutedAnswer(math.inf, math.inf, 0.0, plans=np.empty(0), nodes=np.empty(0))
    least_bound_j = math.inf
    for nodes in _possible_choices(blocks, system, split, late_price):
        choice_bound_j = 0.0
        for answer, dual_value_j in _attempts(blocks, nodes, system, late_price):
            if answer.cost_j < best.cost_j:
                best = answer
            choice_bound_j = max(choice_bound_j, dual_value_j)
            if best.cost_j <= choice_bound_j * (1 + GAP):
                break
        least_bound_j = min(least_bound_j, choice_bound_j)
    return best, least_bound_j


def _attempts(
    blocks: Array, nodes: Array, system: Hardware, late_price: float
) -> Iterator[tuple[_ExecutedAnswer, float]]:
    """Solve one choice of nodes under each of `_ATTEMPTS`. Yield each executed answer and its bound in joules."""
    settings = settings_of(blocks, system)
    allowed = _ALLOWED_NODES[nodes]
    allowed[:, HELPER] &= system.packed[..., HAS_HELPER] > 0
    unit_j = estimate_cell_cost_j(settings, allowed, late_price)

    for attempt, (task_margin, unit_factor) in enumerate(_ATTEMPTS):
        enlarged = [setting._replace(task_bits=setting.task_bits * (1 + task_margin)) for setting in settings]
        options = _FIRST_OPTIONS if attempt == 0 else _RETRY_OPTIONS
        with _LOCK:
            answer = shared_model(len(settings)).solve(enlarged, allowed, late_price, unit_j * unit_factor, **options)
        if answer is None:
            continue
        if answer.cost_j > 0:
            unit_j = answer.cost_j

        _fit_into_block(answer.plans, settings)
        costs = run_cells(blocks, answer.plans, system, 0.0)
        energy_j = float(costs.energy_j.sum())
        late_bits = float(costs.late_bits.sum())
        late_cost_j = late_price * late_bits if late_bits else 0.0  # An infinite price times 0 would be NaN.
        executed = _ExecutedAnswer(energy_j + late_cost_j, energy_j, late_bits, answer.plans, nodes)
        yield executed, _dual_value_j(settings, allowed, late_price, answer)


def settings_of(blocks: Array, system: Hardware) -> list[BlockSetting]:
    """Return the setting of each row of `blocks [rows, 5]`."""
    rows = read_only_rows(blocks)
    systems = read_only_rows(system_per_user(system, blocks))
    return [setting_at(rows, row, systems) for row in range(len(blocks))]


def estimate_cell_cost_j(settings: list[BlockSetting], allowed: Array, late_price: float) -> float:
    """Estimate a cell's least cost as the sum of an estimate for each user alone."""
    user_costs_j = []
    for setting, nodes in zip(settings, allowed.tolist(), strict=True):
        user_costs_j.append(estimate_cost_j(setting, tuple(nodes), late_price))
    return sum(user_costs_j)


def _fit_into_block(plans: Array, settings: list[BlockSetting]) -> None:
    """Clear the slots of absent helpers in `plans`, and shorten all slots until the server has enough time."""
    lacks_helper = [setting.helper.max_bps == 0 for setting in settings]
    helper_slots = slice(0, 3, 2)  # A helper takes part in slots 1 and 3.
    slots_s = plans[:, SLOTS]
    powers_w = plans[:, POWERS]
    slots_s[lacks_helper, helper_slots] = 0.0
    powers_w[lacks_helper, helper_slots] = 0.0

    ap_bps = [setting.ap_bps for setting in settings]
    server_s = (plans[:, BITS][:, AP] / ap_bps).sum()
    available_s = max(settings[0].duration_s * _USABLE_SHARE - server_s, 0.0)
    total_slots_s = slots_s.sum()
    if total_slots_s > 0:
        slots_s *= min(available_s / total_slots_s, 1.0)


def _dual_value_j(settings: list[BlockSetting], allowed: Array, late_price: float, answer: ConicCellAnswer) -> float:
    """Return the dual function at the answer's multipliers, once they have been made dual feasible.

    The prices of time are raised until no slot earns more than its time costs. The price of a task's bits is lowered
    until neither being late nor going to the AP is cheaper.
    """
    bps_per_nat = settings[0].bps_per_nat
    phase1_price, phase2_price = answer.time_prices.tolist()
    scaled_bit_prices = (answer.bit_prices * bps_per_nat).tolist()
    dual_value = 0.0
    helper_cpu_surplus = 0.0

    for setting, nodes, bit_prices in zip(settings, allowed.tolist(), scaled_bit_prices, strict=True):
        job = scaled_model(setting, tuple(nodes))
        helper_link_price, ap_link_price, decoding_price, task_price = bit_prices
        task_price = min(task_price, late_price * bps_per_nat)
        if nodes[AP]:
            task_price = min(task_price, ap_link_price + decoding_price + job.server_time * phase2_price)
            _, _, _, slot2_surplus = best_broadcast(job, ap_link_price, decoding_price)
            _, _, slot3_surplus = best_link(job.link1, ap_link_price)
            phase2_price = max(phase2_price, slot2_surplus, slot3_surplus)
        if nodes[HELPER]:
            _, _, slot1_surplus = best_link(job.link01, helper_link_price)
            phase1_price = max(phase1_price, slot1_surplus)
            _, cpu_surplus = best_cpu(job.helper, task_price - helper_link_price)
            helper_cpu_surplus += cpu_surplus
        _, user_surplus = best_cpu(job.user, task_price)
        dual_value += task_price * job.load - user_surplus

    # The Lagrangian is linear in the length of phase 1, so it is least if one of the phases fills the block.
    block_value = max(phase1_price, phase2_price + helper_cpu_surplus)
    return (dual_value - block_value) * settings[0].duration_s
