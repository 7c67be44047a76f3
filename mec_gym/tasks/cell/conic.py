"""State a cell's least cost as a cone program in CVXPY, and solve it with Clarabel.

The variables are each user's three slots, the energy sent in each, and the bits computed at each node. The rates of the
links are exponential cones, and the helper's energy is a power cone. The program of one block is built once for each
number of users.

As for one user, the unit of time is the block, that of a user's bits is its task, and that of energy is an estimate of
the optimum.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np

from mec_gym.model.physics import AP, HELPER, USER, BlockSetting, computing_j
from mec_gym.solvers.conic import try_solve
from mec_gym.support.checks import Array

# A coefficient is an array, or a CVXPY parameter that is given its value before each solve.
Coefficient: TypeAlias = "Array | cp.Parameter"
# No node needs to compute more than this many times its user's task. Such limits keep the feasible set bounded.
_MAX_TASK_SHARE = 2.0
# A helper's scaled speed is cut off here, since a far larger coefficient would make the program ill-conditioned.
_MAX_HELPER_SPEED = 1e6


class ConicCellAnswer(NamedTuple):
    """The solver's answer in SI units, which has not been verified.

    Attributes:
        plans: `[users, 9]`.
        bit_prices: `[users, 4]`, the multipliers in J/bit of the helper's link, the AP's link, the helper's decoding of
            slot 2, and the constraint that the task is finished.
        time_prices: the multipliers in watts of the time in phase 1 and in phase 2.
    """

    cost_j: float
    plans: Array
    bit_prices: Array
    time_prices: Array


class ConicCoefficients(NamedTuple):
    """The coefficients of the program, in its scaled units. Each has an entry for every user in every block.

    Attributes:
        nats_per_bit: the spectral efficiency that one unit of bits needs if it is sent throughout the block.
        snr_user_helper, snr_user_ap, snr_helper_ap: each link's SNR at one unit of power.
        server_time: the server's time for one unit of bits.
        user_cpu_cost, helper_cpu_cost: the cube root of the energy of computing one unit of bits in one block.
        max_user_bits, max_helper_speed, max_ap_bits: the limits of the nodes, which are 0 for one that may not compute.
        inverse_user_power_cap, inverse_helper_power_cap: one over the highest transmit power.
    """

    nats_per_bit: Coefficient
    snr_user_helper: Coefficient
    snr_user_ap: Coefficient
    snr_helper_ap: Coefficient
    server_time: Coefficient
    user_cpu_cost: Coefficient
    helper_cpu_cost: Coefficient
    max_user_bits: Coefficient
    max_helper_speed: Coefficient
    max_ap_bits: Coefficient
    inverse_user_power_cap: Coefficient
    inverse_helper_power_cap: Coefficient


class ConicBlocks:
    """The variables, constraints and energies of some blocks of a cell, with a row for each block's users in turn.

    Args:
        coefficients: the result of `scaled_coefficients`, or CVXPY parameters that will be given its values.

    Attributes:
        slots, sent_energies, bits: the variables, each `[blocks * users, 3]`.
        link_constraints, time_constraints: those of the `constraints` whose multipliers are prices of bits and of time.
        energies: `[blocks * users]`, each user's total energy.
    """

    def __init__(self, blocks: int, users: int, coefficients: ConicCoefficients) -> None:
        rows = blocks * users
        self.slots = cp.Variable((rows, 3), nonneg=True)
        self.sent_energies = cp.Variable((rows, 3), nonneg=True)
        self.bits = cp.Variable((rows, 3), nonneg=True)
        helper_energies = cp.Variable(rows)
        phase2_lengths = cp.Variable(blocks, nonneg=True)
        helper_times = phase2_lengths[np.arange(blocks).repeat(users)]
        user_bits = self.bits[:, USER]
        helper_bits = self.bits[:, HELPER]
        ap_bits = self.bits[:, AP]

        to_helper = self._carried_nats(0, coefficients.snr_user_helper)
        to_ap = self._carried_nats(1, coefficients.snr_user_ap) + self._carried_nats(2, coefficients.snr_helper_ap)
        decoded_by_helper = self._carried_nats(1, coefficients.snr_user_helper)
        self.link_constraints = [
            cp.multiply(coefficients.nats_per_bit, helper_bits) <= to_helper,
            cp.multiply(coefficients.nats_per_bit, ap_bits) <= to_ap,
            cp.multiply(coefficients.nats_per_bit, ap_bits) <= decoded_by_helper,
        ]

        def sum_over_users(times: cp.Expression) -> cp.Expression:
            return cp.sum(cp.reshape(times, (blocks, users), order="C"), axis=1)

        phase2_times = self.slots[:, 1] + self.slots[:, 2] + cp.multiply(coefficients.server_time, ap_bits)
        self.time_constraints = [
            sum_over_users(self.slots[:, 0]) + phase2_lengths <= 1,
            sum_over_users(phase2_times) <= phase2_lengths,
        ]

        inverse_user_cap = coefficients.inverse_user_power_cap
        inverse_caps = cp.vstack([inverse_user_cap, inverse_user_cap, coefficients.inverse_helper_power_cap]).T
        self.constraints = [
            *self.link_constraints,
            *self.time_constraints,
            # This cone says that energy * time^2 >= (helper_cpu_cost * bits)^3.
            cp.PowCone3D(helper_energies, helper_times, cp.multiply(coefficients.helper_cpu_cost, helper_bits), 1 / 3),
            cp.multiply(inverse_caps, self.sent_energies) <= self.slots,
            user_bits <= coefficients.max_user_bits,
            helper_bits <= cp.multiply(coefficients.max_helper_speed, helper_times),
            ap_bits <= coefficients.max_ap_bits,
        ]

        user_energies = cp.power(cp.multiply(coefficients.user_cpu_cost, user_bits), 3)
        self.energies = cp.sum(self.sent_energies, axis=1) + user_energies + helper_energies

    def _carried_nats(self, slot: int, snr: Coefficient) -> cp.Expression:
        """Return `time * log(1 + snr * energy / time)` for this slot, in a form that CVXPY knows to be concave."""
        time = self.slots[:, slot]
        return -cp.rel_entr(time, time + cp.multiply(snr, self.sent_energies[:, slot]))


def scaled_coefficients(
    settings: Sequence[BlockSetting], allowed: Array, unit_bits: Array, unit_j: float | Array, max_bits: float | Array
) -> ConicCoefficients:
    """Return the coefficients of a `ConicBlocks` that has one row for each setting.

    Args:
        allowed: `[rows, 3]`, true for the nodes that may compute.
        unit_bits, unit_j: each row's units of bits and of energy.
        max_bits: the most that any node needs to compute, in units of `unit_bits`.
    """
    durations_s = np.array([setting.duration_s for setting in settings])
    unit_w = unit_j / durations_s
    snrs = np.array([(setting.snr_user_helper, setting.snr_user_ap, setting.snr_helper_ap) for setting in settings])
    user_bit_j = np.array([computing_j(setting.user, 1.0, setting.duration_s) for setting in settings])
    helper_bit_j = np.array([computing_j(setting.helper, 1.0, setting.duration_s) for setting in settings])
    user_bps = np.array([setting.user.max_bps for setting in settings])
    helper_bps = np.array([setting.helper.max_bps for setting in settings])
    ap_bps = np.array([setting.ap_bps for setting in settings])
    power_caps_w = _power_caps_w(settings)
    return ConicCoefficients(
        nats_per_bit=unit_bits / (durations_s * settings[0].bps_per_nat),
        snr_user_helper=snrs[:, 0] * unit_w,
        snr_user_ap=snrs[:, 1] * unit_w,
        snr_helper_ap=snrs[:, 2] * unit_w,
        server_time=unit_bits / (durations_s * ap_bps),
        user_cpu_cost=unit_bits * np.cbrt(user_bit_j / unit_j),
        helper_cpu_cost=unit_bits * np.cbrt(helper_bit_j / unit_j),
        max_user_bits=allowed[:, USER] * np.minimum(durations_s * user_bps / unit_bits, max_bits),
        max_helper_speed=allowed[:, HELPER] * np.minimum(durations_s * helper_bps / unit_bits, _MAX_HELPER_SPEED),
        max_ap_bits=allowed[:, AP] * max_bits,
        inverse_user_power_cap=unit_w / power_caps_w[:, USER],
        inverse_helper_power_cap=unit_w / power_caps_w[:, HELPER],
    )


def _power_caps_w(settings: Sequence[BlockSetting]) -> Array:
    """Return the power caps `[rows, 2]` of the user and of the helper."""
    return np.array([(setting.user.max_power_w, setting.helper.max_power_w) for setting in settings])


class ConicCell:
    """The program of one block. Its coefficients are CVXPY parameters, so it is compiled once and solved many times."""

    def __init__(self, users: int) -> None:
        parameters = [cp.Parameter(users, nonneg=True) for _ in ConicCoefficients._fields]
        self._coefficients = parameters
        self._late_costs = cp.Parameter(users, nonneg=True)
        self._max_late_share = cp.Parameter(nonneg=True)
        self._block = ConicBlocks(1, users, ConicCoefficients(*parameters))

        late_shares = cp.Variable(users, nonneg=True)
        self._task_constraint = cp.sum(self._block.bits, axis=1) + late_shares >= 1
        constraints = [*self._block.constraints, self._task_constraint, late_shares <= self._max_late_share]
        cost = cp.sum(self._block.energies) + self._late_costs @ late_shares
        self._problem = cp.Problem(cp.Minimize(cost), constraints)

    def solve(
        self,
        settings: Sequence[BlockSetting],
        allowed: Array,
        late_price: float,
        unit_j: float,
        **solver_options: float,
    ) -> ConicCellAnswer | None:
        """Solve the cell that has these users, or return None if the solver fails.

        `allowed [users, 3]` says which nodes may compute, and `unit_j` estimates the optimum. No task may be empty.
        """
        task_bits = np.array([setting.task_bits for setting in settings])
        coefficients = scaled_coefficients(settings, allowed, task_bits, unit_j, _MAX_TASK_SHARE)
        for parameter, value in zip(self._coefficients, coefficients, strict=True):
            parameter.value = value
        if late_price == math.inf:
            self._late_costs.value = np.zeros(len(settings))
            self._max_late_share.value = 0.0
        else:
            self._late_costs.value = task_bits * (late_price / unit_j)
            self._max_late_share.value = _MAX_TASK_SHARE

        block = self._block
        if not try_solve(self._problem, solver_options) or block.slots.value is None:
            return None

        duration_s = settings[0].duration_s
        unit_w = unit_j / duration_s
        slots = np.maximum(block.slots.value, 0)
        sent_energies = np.maximum(block.sent_energies.value, 0)
        shares = np.maximum(block.bits.value, 0)
        powers_w = np.divide(sent_energies * unit_w, slots, out=np.zeros_like(slots), where=slots > 0)
        powers_w = np.minimum(powers_w, _power_caps_w(settings)[:, [USER, USER, HELPER]])
        plans = np.hstack([slots * duration_s, shares * task_bits[:, None] * allowed, powers_w])

        bit_multipliers = [constraint.dual_value for constraint in block.link_constraints]
        bit_multipliers.append(self._task_constraint.dual_value)
        bit_prices = np.maximum(bit_multipliers, 0) * unit_j / task_bits
        bit_prices[:3] *= coefficients.nats_per_bit  # The three link constraints are stated in nats.
        time_multipliers = [constraint.dual_value.item() for constraint in block.time_constraints]
        time_prices = np.maximum(time_multipliers, 0) * unit_w
        return ConicCellAnswer(self._problem.value * unit_j, plans, bit_prices.T, time_prices)


# `shared_model(users)` returns the one `ConicCell` of that size. Callers in threads must hold a lock while they use it.
shared_model = lru_cache(maxsize=8)(ConicCell)
