"""Finds a block's least cost when the slots are fixed and each node's bits have an upper limit.

The variables are the nodes' bits and the transmit powers, and the objective is `energy + late_price * late_bits`. With
the slots fixed, the problem separates by node. Each node keeps its bits up to the amount at which its marginal energy
reaches the late price. That amount has a closed form for the user. It is found by Newton's method for the helper, and
by bisection for the AP.

The units are the scaled ones of `dual_function`, unless a name ends in another.
"""

import math

import numpy as np

from mec_gym.model.physics import (
    AP,
    HELPER,
    PLAN_WIDTH,
    USER,
    BlockPlan,
    BlockSetting,
    LatePrices,
    plan_at,
    price_at,
    read_only_rows,
    setting_at,
    store_plan,
)
from mec_gym.model.powers import minimal_powers
from mec_gym.model.system import Hardware
from mec_gym.solvers.dual_function import ScaledModel, best_broadcast, best_cpu, best_link, scaled_model
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled

_RELATIVE_TOLERANCE = 1e-12
_MAX_STEPS = 200
_ALL_NODES = (True, True, True)


@compiled
def _best_helper_load(model: ScaledModel, price: float, slot1: float, max_load: float) -> float:
    """Return the load, up to `max_load`, at which the marginal costs of slot 1 and the helper's CPU add up to `price`.

    Their sum is convex and increasing in the load, so Newton's method never overshoots when it starts above the root.
    """
    # Neither the link nor the CPU takes more than it would if it were paid the whole price.
    after_slot1 = 1 - slot1
    _, max_rate, _ = best_link(model.link01, price)
    max_speed, _ = best_cpu(model.helper, price)
    load = min(max_load, slot1 * max_rate, after_slot1 * max_speed)

    for _ in range(_MAX_STEPS):
        if load <= 0:
            return 0.0
        link_marginal_cost = model.link01.floor * math.exp(load / slot1)
        cpu_marginal_cost = 3 * model.helper.power_coefficient * (load / after_slot1) ** 2
        derivative = link_marginal_cost / slot1 + 2 * cpu_marginal_cost / load
        step = (link_marginal_cost + cpu_marginal_cost - price) / derivative
        if step <= _RELATIVE_TOLERANCE * load:
            break
        load -= step
    return load


@compiled
def _best_ap_load(model: ScaledModel, price: float, slot2: float, slot3: float, max_load: float) -> float:
    """Return the load, up to `max_load`, at which the marginal cost of slots 2 and 3 is `price`.

    The price is split into `lambda2`, for the constraint that the AP receives the load, and `price - lambda2`, for the
    constraint that the helper decodes it. Bisection finds the split at which both get the same load.
    """
    # If the helper's link is the weaker one, its decoding is the only active constraint.
    if model.link01.snr <= model.link0.snr:
        _, rate, _ = best_link(model.link01, price)
        return min(max_load, slot2 * rate)

    low = 0.0
    high = price
    lambda2 = price
    load = 0.0
    for _ in range(_MAX_STEPS):
        _, ap_rate, helper_rate, _ = best_broadcast(model, lambda2, price - lambda2)
        _, relay_rate, _ = best_link(model.link1, lambda2)
        decoded_load = slot2 * helper_rate
        combined_load = slot2 * ap_rate + slot3 * relay_rate

        # The first step gives the AP's constraint the whole price. If the AP still gets less than the helper, then
        # decoding is not an active constraint. Both `if`s then hold, so `low` equals `high` and the search ends.
        if combined_load >= decoded_load or lambda2 == price:
            high = lambda2
            load = min(decoded_load, combined_load)
        if combined_load < decoded_load:
            low = lambda2
        if load >= max_load or high - low <= _RELATIVE_TOLERANCE * price:
            break
        lambda2 = 0.5 * (low + high)
    return min(max_load, load)


@compiled
def worthwhile_local_bits(setting: BlockSetting, late_price: float) -> float:
    """Return the bits at which the user's marginal computing cost reaches the late price, ignoring its speed limit."""
    user = setting.user
    return setting.duration_s * math.sqrt(late_price / (3 * user.capacitance * user.cycles_per_bit**3))


@compiled
def _trim_rows(blocks: Array, plans: Array, system: Array, late_prices: LatePrices, out: Array) -> None:
    """Write the best allocation within each row of `plans` into that row of `out`."""
    for row in range(len(blocks)):
        setting = setting_at(blocks, row, system)
        late_price = price_at(late_prices, row)
        slots_s, max_bits, _ = plan_at(plans, row)

        model = scaled_model(setting, _ALL_NODES)
        price = late_price * setting.bps_per_nat
        bits_per_load = setting.duration_s * setting.bps_per_nat
        slot1 = slots_s[0] / setting.duration_s
        slot2 = slots_s[1] / setting.duration_s
        slot3 = slots_s[2] / setting.duration_s

        bits = (
            min(max_bits[USER], worthwhile_local_bits(setting, late_price)),
            bits_per_load * _best_helper_load(model, price, slot1, max_bits[HELPER] / bits_per_load),
            bits_per_load * _best_ap_load(model, price, slot2, slot3, max_bits[AP] / bits_per_load),
        )
        powers_w = minimal_powers(setting, slots_s, bits)
        store_plan(BlockPlan(slots_s, bits, powers_w), out, row)


def trim_plans(blocks: Array, plans: Array, system: Hardware, late_price: LatePrices) -> Array:
    """Return the cheapest allocations `[n, 9]` that have the slots of `plans`, and give no node more bits."""
    out = np.empty((len(blocks), PLAN_WIDTH))
    _trim_rows(read_only_rows(blocks), read_only_rows(plans), system.packed, late_price, out)
    return out
