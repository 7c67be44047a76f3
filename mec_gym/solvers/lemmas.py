"""Evaluates the Lagrange dual function and its subgradient as section III-1 of the paper does, in Python and SI units.

This module shares no formula with the `price` method, so that each checks the other. The docstring of `mec_gym.solvers`
states the problem and its symbols. `g01`, `g0` and `g1` are the links' SNRs at one watt, and `rho1` to `rho3` are the
derivatives of the Lagrangian with respect to the slots.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mec_gym.model.physics import AP, HELPER, USER, BlockSetting, Node, Triple, computing_j
from mec_gym.solvers.solution import Nodes


class DualPoint(NamedTuple):
    """The dual function at given multipliers.

    Attributes:
        value_j: its value, which is a lower bound on the cost if `mu2` is at most the late price.
        subgradient: by how much the Lagrangian's minimiser violates the constraint of each multiplier.
        powers_w, user_bps, helper_bps: the transmit powers and the CPUs' speeds of that minimiser.
    """

    value_j: float
    subgradient: tuple[float, float, float, float, float]
    powers_w: Triple
    user_bps: float
    helper_bps: float


def rate_bps(setting: BlockSetting, snr: float, power_w: float) -> float:
    """Return the rate of a link whose SNR at one watt is `snr`."""
    return setting.bps_per_nat * math.log1p(snr * power_w)


def _water_filling_w(setting: BlockSetting, price: float, snr: float, cap_w: float) -> float:
    """Return the power that minimises `power - price * rate`. This is P1 of Lemma III.1 and P3 of Lemma III.3."""
    if snr > 0:
        water_level_w = price * setting.bps_per_nat
        return min(max(water_level_w - 1 / snr, 0.0), cap_w)
    return 0.0


def _broadcast_w(setting: BlockSetting, lambda2: float, lambda3: float) -> float:
    """Return the power that minimises `power - lambda2 * r0 - lambda3 * r01`. This is P2 of Lemma III.2.

    The derivative is zero at the positive root of `u P^2 + v P + w`.
    """
    g0 = setting.snr_user_ap
    g01 = setting.snr_user_helper
    u = g0 * g01 / setting.bps_per_nat
    v = (g0 + g01) / setting.bps_per_nat - (lambda2 + lambda3) * g0 * g01
    w = 1 / setting.bps_per_nat - lambda2 * g0 - lambda3 * g01
    if w >= 0:
        return 0.0

    # The first form of the root also holds when `u` is 0, and neither form subtracts nearly equal numbers.
    sqrt_discriminant = math.sqrt(v * v - 4 * u * w)
    uncapped_w = -2 * w / (v + sqrt_discriminant) if v > 0 else (sqrt_discriminant - v) / (2 * u)
    return min(uncapped_w, setting.user.max_power_w)


def _speed_bps(node: Node, price: float) -> float:
    """Return the CPU speed that minimises `power - price * speed`. This is (34), and (42) over the block's length."""
    uncapped_bps = math.sqrt(max(price, 0.0) / (3 * node.capacitance * node.cycles_per_bit**3))
    return min(uncapped_bps, node.max_bps)


def dual_point(setting: BlockSetting, nodes: Nodes, multipliers: Sequence[float]) -> DualPoint:
    """Minimise the Lagrangian (24) at the multipliers lambda1, lambda2, lambda3, mu1 and mu2, which are not negative.

    At the best powers and speeds, the Lagrangian is linear in each slot and in the AP's bits. So each of these is at
    its upper limit if its derivative is negative, and is 0 otherwise.
    """
    lambda1, lambda2, lambda3, mu1, mu2 = multipliers
    block_s = setting.duration_s
    task_bits = setting.task_bits

    # Lemma III.1 solves subproblem (26), for slot 1 and the helper's CPU.
    p1 = _water_filling_w(setting, lambda1, setting.snr_user_helper, setting.user.max_power_w)
    r01_slot1 = rate_bps(setting, setting.snr_user_helper, p1)
    helper_bps = _speed_bps(setting.helper, mu2 - lambda1) if nodes[HELPER] else 0.0
    helper_net_cost_w = computing_j(setting.helper, helper_bps, 1.0) - (mu2 - lambda1) * helper_bps
    rho1 = p1 - lambda1 * r01_slot1 + mu1 - helper_net_cost_w
    tau1 = block_s if rho1 < 0 else 0.0
    helper_bits = helper_bps * (block_s - tau1)

    # Lemma III.2 gives slot 2.
    p2 = _broadcast_w(setting, lambda2, lambda3)
    r0 = rate_bps(setting, setting.snr_user_ap, p2)
    r01_slot2 = rate_bps(setting, setting.snr_user_helper, p2)
    rho2 = p2 - lambda2 * r0 - lambda3 * r01_slot2 + mu1
    tau2 = block_s if rho2 < 0 else 0.0

    # Lemma III.3 gives slot 3. The paper has the helper's noise here, but this link ends at the AP.
    p3 = _water_filling_w(setting, lambda2, setting.snr_helper_ap, setting.helper.max_power_w)
    r1 = rate_bps(setting, setting.snr_helper_ap, p3)
    rho3 = p3 - lambda2 * r1 + mu1
    tau3 = block_s if rho3 < 0 else 0.0

    # Lemma III.4 gives the user's bits.
    user_bps = _speed_bps(setting.user, mu2) if nodes[USER] else 0.0
    user_net_cost_w = computing_j(setting.user, user_bps, 1.0) - mu2 * user_bps

    # Lemma III.5 gives the AP's bits.
    ap_net_cost_per_bit = lambda2 + lambda3 + mu1 / setting.ap_bps - mu2
    ap_bits = task_bits if ap_net_cost_per_bit < 0 and nodes[AP] else 0.0

    subgradient = (
        helper_bits - tau1 * r01_slot1,
        ap_bits - tau2 * r0 - tau3 * r1,
        ap_bits - tau2 * r01_slot2,
        tau1 + tau2 + tau3 + ap_bits / setting.ap_bps - block_s,
        task_bits - user_bps * block_s - helper_bits - ap_bits,
    )
    whole_block_j = block_s * (helper_net_cost_w + user_net_cost_w - mu1)
    slots_j = tau1 * rho1 + tau2 * rho2 + tau3 * rho3
    value_j = whole_block_j + slots_j + ap_net_cost_per_bit * ap_bits + mu2 * task_bits
    return DualPoint(value_j, subgradient, (p1, p2, p3), user_bps, helper_bps)
