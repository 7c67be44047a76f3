"""The `ellipsoid` method: finds one block's least cost by the paper's own algorithm.

The docstring of `mec_gym.solvers` states the problem. The ellipsoid method maximises the dual function over the five
multipliers (section III-2). They fix the powers and the CPUs' speeds, and the linear program (47) then recovers the
slots and the bits (section III-3).
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.optimize import linprog

from mec_gym.model.physics import AP, USER, BlockPlan, BlockSetting, computing_j
from mec_gym.solvers.estimates import local_bit_price, max_energy_j
from mec_gym.solvers.lemmas import DualPoint, dual_point, rate_bps
from mec_gym.solvers.solution import MU2, MULTIPLIER_COUNT, CandidateAnswer, Nodes
from mec_gym.support.checks import Array

# An answer must be within this relative gap of its lower bound.
GAP = 1e-3
# `cross_check` enlarges the task by each of these shares in turn, until an answer is verified.
TASK_MARGINS = (1e-6, 2e-5)

# The dual function is maximised to each of these relative tolerances in turn.
_DUAL_TOLERANCES = (1e-11, 1e-15)
_MAX_CUTS = 8000
# The capacity is taken to exceed the task by at least this share, which keeps the bound on the price finite.
_MIN_SPARE_SHARE = 1e-9


def candidates(
    setting: BlockSetting, nodes: Nodes, late_price: float, capacity_bits: float
) -> Iterator[CandidateAnswer]:
    """Yield answers for `cross_check` to verify, each from a tighter search than the last."""
    max_price = min(late_price, _bit_price_bound(setting, nodes, capacity_bits))
    for tolerance in _DUAL_TOLERANCES:
        multipliers = _maximise_dual(setting, nodes, max_price, tolerance)
        point = dual_point(setting, nodes, multipliers.tolist())
        # A shortfall costs twice the price of a bit, so that the linear program finishes every bit that it can.
        shortfall_price = min(late_price, 2 * multipliers[MU2])
        plan = _recover_plan(setting, nodes, point, shortfall_price)
        if plan is not None:
            yield CandidateAnswer(plan, multipliers)


def _bit_price_bound(setting: BlockSetting, nodes: Nodes, capacity_bits: float) -> float:
    """Return an upper bound on `mu2`, which is the derivative of the least energy with respect to the task's bits."""
    if nodes[USER] and setting.task_bits < setting.duration_s * setting.user.max_bps:
        return local_bit_price(setting)
    # The least energy is convex, so its derivative is at most its mean slope from the task up to the capacity.
    spare_bits = max(capacity_bits - setting.task_bits, _MIN_SPARE_SHARE * setting.task_bits)
    return max_energy_j(setting) / spare_bits


def _maximise_dual(setting: BlockSetting, nodes: Nodes, max_price: float, tolerance: float) -> Array:
    """Return the multipliers that maximise the dual function, by the central-cut ellipsoid method.

    The multipliers are not negative, and `mu2` is at most `max_price`. Each step cuts the ellipsoid through its centre,
    keeps the half that holds the optimum, and encloses that half in a smaller ellipsoid. The ellipsoid is stored as
    `centre + axes @ (unit ball)`, because rounding can make the usual matrix `axes @ axes.T` indefinite.
    """
    dimension = MULTIPLIER_COUNT
    # The first ellipsoid encloses a box of multipliers. The fourth, mu1, is in J/s, and the others are in J/bit.
    box_sides = max_price * np.array([1, 1, 1, setting.task_bits / setting.duration_s, 1])
    centre = box_sides / 2
    axes = np.diag(box_sides) * math.sqrt(dimension)
    # Each step scales the ellipsoid by the first factor along the cut's normal, and by the second across it.
    shrink = dimension / (dimension + 1)
    stretch = dimension / math.sqrt(dimension**2 - 1)

    best_multipliers = np.zeros(dimension)
    best_value_j = 0.0
    for _ in range(_MAX_CUTS):
        # The normal points into the half to keep, in the coordinates of the unit ball. If the centre is infeasible, it
        # comes from the violated constraint. Otherwise it comes from the subgradient.
        if centre.min() < 0:
            normal = axes[centre.argmin()]
        elif centre[MU2] > max_price:
            normal = -axes[MU2]
        else:
            point = dual_point(setting, nodes, centre.tolist())
            if point.value_j > best_value_j:
                best_multipliers = centre
                best_value_j = point.value_j
            normal = point.subgradient @ axes
            # The dual function is concave, so no point of the ellipsoid beats the centre by more than this length.
            if math.hypot(*normal) <= tolerance * best_value_j:
                break

        unit_normal = normal / (math.hypot(*normal) or 1.0)
        step = axes @ unit_normal
        centre = centre + step / (dimension + 1)
        axes = stretch * axes + (shrink - stretch) * np.outer(step, unit_normal)
    return best_multipliers


def _recover_plan(setting: BlockSetting, nodes: Nodes, point: DualPoint, shortfall_price: float) -> BlockPlan | None:
    """Solve the linear program (47) for the slots and the bits, with the powers and the speeds of `point`.

    The six variables are the three slots and the helper's computing time, as shares of the block, and then the AP's
    bits and a shortfall, as shares of the task. The objective is the energy plus the price of the shortfall. The
    shortfall holds the late bits, and also keeps inexact multipliers from making the program infeasible. The result is
    None if the solver fails.
    """
    # Each rate and speed is converted to the share of the task that it would handle in a whole block.
    p1, p2, p3 = point.powers_w
    share_per_bps = setting.duration_s / setting.task_bits
    slot1_to_helper = rate_bps(setting, setting.snr_user_helper, p1) * share_per_bps
    slot2_to_helper = rate_bps(setting, setting.snr_user_helper, p2) * share_per_bps
    slot2_to_ap = rate_bps(setting, setting.snr_user_ap, p2) * share_per_bps
    slot3_to_ap = rate_bps(setting, setting.snr_helper_ap, p3) * share_per_bps
    helper_speed = point.helper_bps * share_per_bps
    user_share = point.user_bps * share_per_bps
    server_time = 1 / (setting.ap_bps * share_per_bps)

    # The objective is scaled so that the shortfall's coefficient is 1.
    helper_cpu_w = computing_j(setting.helper, point.helper_bps, 1.0)
    shortfall_w = shortfall_price / share_per_bps
    objective = np.array([p1, p2, p3, helper_cpu_w, 0, shortfall_w]) / (shortfall_w or 1.0)

    # Each pair is the coefficients and the right side of a constraint `coefficients @ variables <= limit`.
    constraints = (
        ([-slot1_to_helper, 0, 0, helper_speed, 0, 0], 0),  # The helper computes only what it received.
        ([1, 0, 0, 1, 0, 0], 1),  # It computes only after slot 1.
        ([0, -slot2_to_ap, -slot3_to_ap, 0, 1, 0], 0),  # The AP receives its bits.
        ([0, -slot2_to_helper, 0, 0, 1, 0], 0),  # The helper decodes the AP's bits.
        ([1, 1, 1, 0, server_time, 0], 1),  # The four slots fit in the block.
        ([0, 0, 0, -helper_speed, -1, -1], user_share - 1),  # Each bit is computed or is in the shortfall.
    )
    matrix, limits = zip(*constraints, strict=True)
    max_ap_share = 1.0 if nodes[AP] else 0.0
    bounds = [(0, 1), (0, 1), (0, 1), (0, 1), (0, max_ap_share), (0, 1)]
    result = linprog(objective, matrix, limits, bounds=bounds)
    if not result.success:
        return None

    slot1, slot2, slot3, helper_time, ap_share, _ = np.maximum(result.x, 0).tolist()
    helper_share = helper_speed * helper_time
    slots_s = (slot1 * setting.duration_s, slot2 * setting.duration_s, slot3 * setting.duration_s)
    bits = (user_share * setting.task_bits, helper_share * setting.task_bits, ap_share * setting.task_bits)
    return BlockPlan(slots_s, bits, point.powers_w)
