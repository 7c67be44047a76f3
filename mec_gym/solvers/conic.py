"""The `cvxpy` method: finds one block's least cost as a cone program, which is built once and solved by Clarabel.

The docstring of `mec_gym.solvers` states the problem. This is its convex form (P1.1), whose variables are the slots'
energies in place of their powers. A link's bits are then the perspective of a logarithm, which is an exponential cone,
and the helper's computing energy is a power cone.

In SI units, the solver returns wrong answers and reports them as optimal. So times are shares of the block, bits are
shares of the task, and energies are multiples of `unit_j`, an estimate of the optimum.
"""

import math
import threading
import warnings
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from mec_gym.model.physics import AP, HELPER, USER, BlockPlan, BlockSetting, computing_j
from mec_gym.solvers.estimates import local_bit_price, max_energy_j
from mec_gym.solvers.solution import MU2, CandidateAnswer, Nodes

# An answer must be within this relative gap of its lower bound.
GAP = 1e-5
# `cross_check` enlarges the task by each of these shares in turn, until an answer is verified.
TASK_MARGINS = (2e-8, 2e-7, 2e-9)

# A share of the task is at most 1, so this limit is never active. Limits are clipped to keep the program well scaled.
_INACTIVE_LIMIT = 2.0
# The helper's limit is multiplied by the time after slot 1, which may be short, so it is clipped much higher.
_INACTIVE_HELPER_LIMIT = 1e6

# Each attempt multiplies the unit of energy by one of these. The attempts after the first use more careful settings.
_UNIT_FACTORS = (1, 1, 0.1, 10, 0.01, 100, 0.3, 3, 1e-3)
_FIRST_SETTINGS = {"max_step_fraction": 0.99, "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}
_CAREFUL_SETTINGS = {"max_step_fraction": 0.9, "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}

# A link sends only at a price above 1 / SNR. Under this share of that price, local computing is tried first.
_NO_OFFLOADING_PRICE_SHARE = 0.1
# These keep the estimate of the cost finite for a huge task, and for a link with no gain.
_MAX_ESTIMATED_EFFICIENCY = 100
_SNR_OF_NO_LINK = 1e-99

# All threads share one model, and its parameters hold one block at a time.
_MODEL_LOCK = threading.Lock()


class _ScaledBlock(NamedTuple):
    """The program's parameters. The fields are CVXPY expressions when it is built, and numbers when it is solved.

    Attributes:
        load: the task in nat/s/Hz over the block.
        snr01, snr0, snr1: the SNRs from user to helper, user to AP, and helper to AP, at one unit of power.
        server_time: the share of the block in which the server would compute the whole task.
        user_cost_cbrt, helper_cost_cbrt: the cube root of the energy to compute the whole task in the whole block.
        late_cost: the penalty if the whole task is late.
        max_late_share, max_user_share, max_ap_share: limits on the shares of the task.
        max_helper_share: the limit on the helper's share, if it could compute during the whole block.
        inverse_user_power_cap, inverse_helper_power_cap: 1 over each node's highest transmit power.
    """

    load: cp.Expression | float
    snr01: cp.Expression | float
    snr0: cp.Expression | float
    snr1: cp.Expression | float
    server_time: cp.Expression | float
    user_cost_cbrt: cp.Expression | float
    helper_cost_cbrt: cp.Expression | float
    late_cost: cp.Expression | float
    max_late_share: cp.Expression | float
    max_user_share: cp.Expression | float
    max_helper_share: cp.Expression | float
    inverse_user_power_cap: cp.Expression | float
    inverse_helper_power_cap: cp.Expression | float
    max_ap_share: cp.Expression | float


def _scale_block(setting: BlockSetting, nodes: Nodes, late_price: float, unit_j: float) -> _ScaledBlock:
    """Convert a block to the program's units."""
    task_bits = setting.task_bits
    duration_s = setting.duration_s
    unit_w = unit_j / duration_s
    must_finish = late_price == math.inf
    max_user_share = min(duration_s * setting.user.max_bps / task_bits, _INACTIVE_LIMIT)
    max_helper_share = min(duration_s * setting.helper.max_bps / task_bits, _INACTIVE_HELPER_LIMIT)
    return _ScaledBlock(
        load=task_bits / (duration_s * setting.bps_per_nat),
        snr01=setting.snr_user_helper * unit_w,
        snr0=setting.snr_user_ap * unit_w,
        snr1=setting.snr_helper_ap * unit_w,
        server_time=task_bits / (duration_s * setting.ap_bps),
        user_cost_cbrt=math.cbrt(computing_j(setting.user, task_bits, duration_s) / unit_j),
        helper_cost_cbrt=math.cbrt(computing_j(setting.helper, task_bits, duration_s) / unit_j),
        late_cost=0.0 if must_finish else late_price * task_bits / unit_j,
        max_late_share=0.0 if must_finish else _INACTIVE_LIMIT,
        max_user_share=max_user_share if nodes[USER] else 0.0,
        max_helper_share=max_helper_share if nodes[HELPER] else 0.0,
        inverse_user_power_cap=unit_w / setting.user.max_power_w,
        inverse_helper_power_cap=unit_w / setting.helper.max_power_w,
        max_ap_share=_INACTIVE_LIMIT if nodes[AP] else 0.0,
    )


def try_solve(problem: cp.Problem, settings: dict[str, float]) -> bool:
    """Solve `problem` with Clarabel, and return whether it ended without an error. The answer may still be wrong."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The caller judges the accuracy afterwards, by the duality gap.
        try:
            problem.solve(cp.CLARABEL, warm_start=False, **settings)
        except cp.SolverError:
            return False
    return True


class ConicModel:
    """The cone program of one block. The block enters through parameters, so that CVXPY compiles the program once."""

    def __init__(self) -> None:
        slots = cp.Variable(3, nonneg=True)
        transmit_energies = cp.Variable(3, nonneg=True)
        shares = cp.Variable(3, nonneg=True)
        late_share = cp.Variable(nonneg=True)
        helper_energy = cp.Variable()
        self._slots = slots
        self._transmit_energies = transmit_energies
        self._shares = shares

        parameter_count = len(_ScaledBlock._fields)
        self._parameters = cp.Parameter(parameter_count, nonneg=True)
        block = _ScaledBlock._make(self._parameters[index] for index in range(parameter_count))

        def carried_load(index: int, snr: cp.Expression) -> cp.Expression:
            """Return `slot * log(1 + snr * energy / slot)` for the slot at `index`, in a form known to be concave."""
            return -cp.rel_entr(slots[index], slots[index] + snr * transmit_energies[index])

        # The dual values of these constraints are lambda1, lambda2, lambda3, mu1 and mu2, in this order.
        self._dualised_constraints = [
            block.load * shares[HELPER] <= carried_load(0, block.snr01),
            block.load * shares[AP] <= carried_load(1, block.snr0) + carried_load(2, block.snr1),
            block.load * shares[AP] <= carried_load(1, block.snr01),
            cp.sum(slots) + block.server_time * shares[AP] <= 1,
            cp.sum(shares) + late_share >= 1,
        ]
        other_constraints = [
            # This cone says that helper_energy >= (helper_cost_cbrt * share)^3 / (1 - slot 1)^2.
            cp.PowCone3D(helper_energy, 1 - slots[0], block.helper_cost_cbrt * shares[HELPER], 1 / 3),
            block.inverse_user_power_cap * transmit_energies[:2] <= slots[:2],
            block.inverse_helper_power_cap * transmit_energies[2] <= slots[2],
            shares[USER] <= block.max_user_share,
            shares[HELPER] <= block.max_helper_share * (1 - slots[0]),
            shares[AP] <= block.max_ap_share,
            late_share <= block.max_late_share,
        ]
        user_energy = cp.power(block.user_cost_cbrt * shares[USER], 3)
        cost = cp.sum(transmit_energies) + user_energy + helper_energy + block.late_cost * late_share
        self._problem = cp.Problem(cp.Minimize(cost), self._dualised_constraints + other_constraints)

    def solve(
        self, setting: BlockSetting, nodes: Nodes, late_price: float, unit_j: float, **solver_settings: float
    ) -> CandidateAnswer | None:
        """Return the solver's allocation and multipliers in SI units, unverified, or None if it gave no answer."""
        block = _scale_block(setting, nodes, late_price, unit_j)
        self._parameters.value = np.array(block)
        if not try_solve(self._problem, solver_settings) or self._slots.value is None:
            return None

        dual_values = np.array([float(constraint.dual_value) for constraint in self._dualised_constraints])
        load_per_bit = block.load / setting.task_bits
        scales = np.array([load_per_bit, load_per_bit, load_per_bit, 1 / setting.duration_s, 1 / setting.task_bits])
        multipliers = np.maximum(dual_values, 0) * unit_j * scales
        return CandidateAnswer(self._read_plan(setting, nodes, unit_j), multipliers)

    def _read_plan(self, setting: BlockSetting, nodes: Nodes, unit_j: float) -> BlockPlan:
        """Convert the variables' values to SI units, and clip the solver's small violations of their limits."""
        slots = np.maximum(self._slots.value, 0)
        transmit_energies = np.maximum(self._transmit_energies.value, 0)
        shares = np.maximum(self._shares.value, 0)

        slots_s = slots * setting.duration_s
        bits = np.where(nodes, shares * setting.task_bits, 0.0)
        unit_w = unit_j / setting.duration_s
        powers_w = np.divide(transmit_energies * unit_w, slots, out=np.zeros(3), where=slots > 0)
        caps_w = (setting.user.max_power_w, setting.user.max_power_w, setting.helper.max_power_w)
        powers_w = np.minimum(powers_w, caps_w)
        return BlockPlan(tuple(slots_s.tolist()), tuple(bits.tolist()), tuple(powers_w.tolist()))


shared_model = cache(ConicModel)


def estimate_cost_j(setting: BlockSetting, nodes: Nodes, late_price: float) -> float:
    """Estimate the least cost to within a factor of about 100, as the least of a few rough single-node costs."""
    task_bits = setting.task_bits
    duration_s = setting.duration_s
    # This is the SNR at which the whole task is sent in half of the block.
    needed_efficiency = 2 * task_bits / (duration_s * setting.bps_per_nat)
    needed_snr = math.expm1(min(needed_efficiency, _MAX_ESTIMATED_EFFICIENCY))

    costs_j = [max_energy_j(setting), late_price * task_bits]
    if nodes[USER] and task_bits <= duration_s * setting.user.max_bps:
        costs_j.append(computing_j(setting.user, task_bits, duration_s))
    if nodes[HELPER]:
        transmit_j = duration_s * needed_snr / (setting.snr_user_helper or _SNR_OF_NO_LINK)
        costs_j.append(transmit_j + computing_j(setting.helper, task_bits, duration_s / 2))
    if nodes[AP]:
        bottleneck_snr = min(setting.snr_user_helper, max(setting.snr_user_ap, setting.snr_helper_ap))
        costs_j.append(duration_s * needed_snr / (bottleneck_snr or _SNR_OF_NO_LINK))
    return min(costs_j)


def candidates(
    setting: BlockSetting, nodes: Nodes, late_price: float, capacity_bits: float
) -> Iterator[CandidateAnswer]:
    """Yield answers for `cross_check` to verify. Later ones use other units, which often works on a hard block."""
    # On a tiny task, the solver's tolerance is larger than the rates. But then no link is worth using, so local
    # computing is optimal, and these multipliers prove it.
    local_price = local_bit_price(setting)
    if nodes[USER] and local_price * setting.bps_per_nat * setting.snr_user_helper < _NO_OFFLOADING_PRICE_SHARE:
        local_plan = BlockPlan(slots_s=(0.0, 0.0, 0.0), bits=(setting.task_bits, 0.0, 0.0), powers_w=(0.0, 0.0, 0.0))
        yield CandidateAnswer(local_plan, np.array([local_price, 0.0, local_price, 0.0, local_price]))

    unit_j = estimate_cost_j(setting, nodes, late_price)
    for attempt, unit_factor in enumerate(_UNIT_FACTORS):
        solver_settings = _FIRST_SETTINGS if attempt == 0 else _CAREFUL_SETTINGS
        with _MODEL_LOCK:
            candidate = shared_model().solve(setting, nodes, late_price, unit_j * unit_factor, **solver_settings)
        if candidate is None:
            continue
        yield candidate

        # The answer was rejected, but its price of a bit gives a better estimate of the cost.
        new_unit_j = min(candidate.multipliers[MU2], late_price) * setting.task_bits
        if new_unit_j != 0:
            unit_j = new_unit_j
