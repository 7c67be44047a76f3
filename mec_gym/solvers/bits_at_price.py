"""Finds a block's *best response* to a price per bit: the allocation that minimises `energy - price * bits`.

The price is the multiplier `mu2`. The other four multipliers follow from the KKT conditions, in two steps:

1. The route to the AP (slots 2 to 4) maximises its surplus per unit of time. That surplus is the price of time, `mu1`.
   This step also gives `lambda2` and `lambda3`.
2. Slot 1 is sized at that price of time, which gives `lambda1`.

Each step finds the root of one equation by Newton's method, with bisection as a safeguard where it is needed. Every
response is a feasible allocation, however early these searches stop.

The units and the word *surplus* are those of `dual_function`. `p1` to `p3` are the slots' powers, and `r01`, `r0` and
`r1` are the links' rates. A name that ends in `_slope` is a derivative with respect to the price per bit.
"""

from typing import NamedTuple

from mec_gym.solvers.dual_function import ScaledModel, best_broadcast, best_cpu, best_link
from mec_gym.support.compiling import compiled
from mec_gym.support.elementary import square

# A relative change under this is float64 rounding, so a search cannot improve further.
ROUNDING = 4e-16
MAX_STEPS = 200

# An unused route or helper has no true slopes. These stand in for them, and give the next search its first guess.
_DEFAULT_LAMBDA2_SLOPE = 0.5
_DEFAULT_CPU_PRICE_SLOPE = 0.25


class ApRoute(NamedTuple):
    """How bits reach the AP and are computed there.

    Attributes:
        time_price: the multiplier `mu1`.
        rate: the load that the AP finishes, per unit of the time after slot 1.
        slot2, slot3: the slots' shares of the time after slot 1.
    """

    time_price: float
    lambda2: float
    lambda3: float
    rate: float
    slot2: float
    slot3: float
    p2: float
    p3: float
    lambda2_slope: float
    rate_slope: float


class HelperRoute(NamedTuple):
    """How bits reach the helper and are computed there.

    Attributes:
        cpu_price: `mu2 - lambda1`, the part of the price that goes to the helper's CPU. The link gets the rest.
        speed: the speed of the helper's CPU.
        rate: the rate of slot 1.
    """

    cpu_price: float
    speed: float
    rate: float
    p1: float
    cpu_price_slope: float


class BestResponse(NamedTuple):
    """The best allocation at one price.

    Attributes:
        load: what the three nodes finish together.
        user_load: what the user finishes.
        slot1, after_slot1: shares of the block. They add up to 1, but both are kept because `1 - slot1` loses digits.
    """

    price: float
    load: float
    load_slope: float
    energy: float
    user_load: float
    slot1: float
    after_slot1: float
    helper: HelperRoute
    ap: ApRoute


@compiled
def _unused_ap_route(lambda2: float, lambda3: float) -> ApRoute:
    return ApRoute(
        time_price=0.0,
        lambda2=lambda2,
        lambda3=lambda3,
        rate=0.0,
        slot2=0.0,
        slot3=0.0,
        p2=0.0,
        p3=0.0,
        lambda2_slope=_DEFAULT_LAMBDA2_SLOPE,
        rate_slope=0.0,
    )


@compiled
def _unused_helper_route(cpu_price: float, cpu_price_slope: float) -> HelperRoute:
    return HelperRoute(cpu_price=cpu_price, speed=0.0, rate=0.0, p1=0.0, cpu_price_slope=cpu_price_slope)


@compiled
def zero_response() -> BestResponse:
    """Return the best response to a price of 0, which is to do nothing."""
    return BestResponse(
        price=0.0,
        load=0.0,
        load_slope=0.0,
        energy=0.0,
        user_load=0.0,
        slot1=0.0,
        after_slot1=1.0,
        helper=_unused_helper_route(0.0, _DEFAULT_CPU_PRICE_SLOPE),
        ap=_unused_ap_route(0.0, 0.0),
    )


@compiled
def _direct_route(model: ScaledModel, price: float, tolerance: float) -> ApRoute:
    """Return the best route to the AP without slot 3. The weaker of the user's two links then limits the rate.

    The price of a bit pays for the link and for the server's time, and the price of time is the link's surplus. So the
    link's price is the root of `link_price + server_time * surplus(link_price) = price`. The left side is convex and
    increasing, so Newton's method never overshoots when it starts above the root.
    """
    ap_link_is_weaker = model.link0.snr < model.link01.snr
    link = model.link0 if ap_link_is_weaker else model.link01

    link_price = price
    for _ in range(MAX_STEPS):
        power_w, rate, surplus = best_link(link, link_price)
        # Slot 2 has this share of the route's time, and the server has the rest. The surplus has the derivative `rate`,
        # so the share is also the inverse of the equation's derivative.
        radio_share = 1 / (1 + model.server_time * rate)
        step = (price - link_price - model.server_time * surplus) * radio_share
        link_price += step
        time_price = max(surplus + rate * step, 0.0)
        if -step <= tolerance * power_w + ROUNDING * link_price:
            break

    rate_slope = 0.0
    if 0 < power_w < link.cap_w:
        rate_slope = radio_share * square(radio_share) / link_price
    return ApRoute(
        time_price=time_price,
        lambda2=link_price if ap_link_is_weaker else 0.0,
        lambda3=0.0 if ap_link_is_weaker else link_price,
        rate=rate * radio_share,
        slot2=radio_share if rate > 0 else 0.0,
        slot3=0.0,
        p2=power_w,
        p3=0.0,
        lambda2_slope=radio_share,
        rate_slope=rate_slope,
    )


@compiled
def _relay_route(model: ScaledModel, price: float, lambda2: float, high: float, tolerance: float) -> ApRoute:
    """Return the best route on which the helper decodes slot 2, and forwards in slot 3 what the AP still lacks.

    Both slots are used, so the surplus of each equals the price of time. Also, the price of a bit is
    `lambda2 + lambda3 + server_time * time_price`. That leaves one equation, that the two surpluses are equal, in one
    unknown, `lambda2`. Newton's method solves it from the given `lambda2`, and bisects when a step would leave the
    bracket from `low` to `high`.
    """
    # Slot 3 is silent unless lambda2 is above `low`. Slot 2 must be worth some power at that split of the price.
    low = model.link1.floor
    if price <= low or low * model.link0.snr + (price - low) * model.link01.snr <= 1:
        return _unused_ap_route(min(price, low), max(price - low, 0.0))

    if not low < lambda2 <= high:
        lambda2 = 0.5 * (low + high)
    for _ in range(MAX_STEPS):
        p3, r1, time_price = best_link(model.link1, lambda2)
        lambda3 = price - lambda2 - model.server_time * time_price
        p2, r0, r01, slot2_surplus = best_broadcast(model, lambda2, max(lambda3, 0.0))
        # The surplus of slot 2 is extended linearly to a negative lambda3.
        residual = slot2_surplus + min(lambda3, 0.0) * r01 - time_price
        # To finish a load of r1 * r01, slot 2 takes the time r1, slot 3 takes r01 - r0, and the server takes the last
        # term. Their sum is also minus the derivative of the residual.
        inverse_total_time = 1 / (r1 + (r01 - r0) + model.server_time * r1 * r01)
        step = residual * inverse_total_time

        if residual > 0:
            low = lambda2
        else:
            high = lambda2
        if abs(residual) <= tolerance * time_price or high - low <= ROUNDING * high:
            break
        if abs(step) <= ROUNDING * lambda2 and p2 > 0:
            break
        lambda2 = lambda2 + step if low < lambda2 + step <= high else 0.5 * (low + high)

    # Apply the last Newton step to the multipliers alone. That tightens the dual bound, and needs no new logarithms.
    if r1 > 0:
        lambda2 = min(max(lambda2 + step, low), high)
        time_price = max(time_price + r1 * step, 0.0)
    else:
        time_price = 0.0
    lambda3 = max(price - lambda2 - model.server_time * time_price, 0.0)
    if r1 * r01 == 0:
        return _unused_ap_route(lambda2, lambda3)

    slot2 = r1 * inverse_total_time
    slot3 = (r01 - r0) * inverse_total_time
    rate = slot2 * r01

    # Differentiating the KKT conditions gives the slopes. A slot at its power cap adds nothing to that of the rate.
    lambda2_slope = r01 * inverse_total_time
    lambda3_slope = 1 - model.server_time * rate - lambda2_slope
    rate_slope = 0.0
    if p3 < model.link1.cap_w:
        rate_slope = slot3 * square(lambda2_slope) / lambda2
    if p2 < model.link0.cap_w:
        dr0_dp2 = 1 / (model.link0.floor + p2)
        dr01_dp2 = 1 / (model.link01.floor + p2)
        marginal_value_slope = lambda2_slope * dr0_dp2 + lambda3_slope * dr01_dp2
        curvature = lambda2 * dr0_dp2 * dr0_dp2 + lambda3 * dr01_dp2 * dr01_dp2
        rate_slope += slot2 * marginal_value_slope * marginal_value_slope / curvature
    return ApRoute(time_price, lambda2, lambda3, rate, slot2, slot3, p2, p3, lambda2_slope, rate_slope)


@compiled
def _best_ap_route(model: ScaledModel, price: float, lambda2_guess: float, tolerance: float) -> ApRoute:
    """Return the direct route or the relay route, whichever has the greater surplus per unit of time."""
    g0 = model.link0.snr
    g1 = model.link1.snr
    can_relay = model.link01.snr > g0 and g1 > 0
    relay_wins_at_low_power = g1 > g0
    relay_wins_at_full_power = g1 * model.link1.cap_w > g0 * model.link0.cap_w
    relay_always_wins = can_relay and relay_wins_at_low_power and relay_wins_at_full_power
    relay_can_win = can_relay and (relay_wins_at_low_power or relay_wins_at_full_power)

    max_lambda2 = price
    if not relay_always_wins:
        direct = _direct_route(model, price, tolerance)
        if not relay_can_win:
            return direct
        # With unequal power caps the better route depends on the price, and the load jumps where it changes. Slot 3 is
        # worth using only if its surplus is above the direct route's price of time.
        _, _, slot3_surplus = best_link(model.link1, direct.lambda2)
        if slot3_surplus <= direct.time_price:
            return direct
        max_lambda2 = direct.lambda2
    return _relay_route(model, price, lambda2_guess, max_lambda2, tolerance)


@compiled
def _best_helper_route(
    model: ScaledModel, price: float, ap: ApRoute, cpu_price: float, tolerance: float
) -> HelperRoute:
    """Split the price of a bit between slot 1 and the helper's CPU.

    Slot 1 takes time from both the helper's CPU and the route to the AP. So at the optimum, the link's surplus equals
    the CPU's surplus plus the price of time. Newton's method solves this for `cpu_price` from the given guess, and
    bisects when a step would leave the bracket from `low` to `high`.
    """
    if model.helper.max_speed == 0:
        return _unused_helper_route(price, 0.0)
    low = 0.0
    high = price - model.link01.floor
    if high <= 0:  # Even the whole price would not make the link send.
        return _unused_helper_route(0.0, 0.0)

    if not low < cpu_price < high:
        cpu_price = 0.0
    for _ in range(MAX_STEPS):
        p1, rate, link_surplus = best_link(model.link01, price - cpu_price)
        speed, cpu_surplus = best_cpu(model.helper, cpu_price)
        residual = link_surplus - ap.time_price - cpu_surplus
        inverse_derivative = 1 / (rate + speed)
        step = residual * inverse_derivative

        if residual > 0:
            low = cpu_price
        else:
            high = cpu_price
        if abs(step) <= tolerance * min(cpu_price, p1) and abs(residual) <= tolerance * link_surplus:
            break
        if abs(residual) <= ROUNDING * (price * rate + cpu_price * speed) or high - low <= ROUNDING * high:
            break

        # A price of exactly 0 may be tried, because that is the answer when slot 1 is not worth its time.
        cpu_price = max(cpu_price + step, 0.0)
        if not (low < cpu_price < high or cpu_price == low == 0):
            cpu_price = 0.5 * (low + high)

    cpu_price = min(max(cpu_price + step, low), high)
    cpu_price_slope = (rate - ap.rate) * inverse_derivative
    return HelperRoute(cpu_price, speed, rate, p1, cpu_price_slope)


@compiled
def response_at(model: ScaledModel, price: float, previous: BestResponse, tolerance: float) -> BestResponse:
    """Return the best response to `price`. The searches start from a linear extrapolation of `previous`."""
    price_change = price - previous.price
    lambda2_guess = previous.ap.lambda2 + previous.ap.lambda2_slope * price_change
    cpu_price_guess = previous.helper.cpu_price + previous.helper.cpu_price_slope * price_change
    ap = _best_ap_route(model, price, lambda2_guess, tolerance)
    helper = _best_helper_route(model, price, ap, cpu_price_guess, tolerance)
    user_load, _ = best_cpu(model.user, price)

    # The slope of the load has a term for each CPU and each link that is under its cap.
    load_slope = user_load / (2 * price) if user_load < model.user.max_speed else 0.0
    if helper.speed * helper.rate > 0:
        # The helper computes exactly what it receives: slot1 * rate = after_slot1 * speed.
        inverse_sum = 1 / (helper.speed + helper.rate)
        slot1 = helper.speed * inverse_sum
        after_slot1 = helper.rate * inverse_sum
        if helper.speed < model.helper.max_speed and helper.cpu_price > 0:
            load_slope += after_slot1 * square(helper.cpu_price_slope) * helper.speed / (2 * helper.cpu_price)
        if helper.p1 < model.link01.cap_w:
            load_slope += slot1 * square(1 - helper.cpu_price_slope) / (price - helper.cpu_price)
    else:
        slot1 = 0.0
        after_slot1 = 1.0
        helper = _unused_helper_route(helper.cpu_price, _DEFAULT_CPU_PRICE_SLOPE)
    load_slope += after_slot1 * ap.rate_slope

    load = user_load + after_slot1 * (helper.speed + ap.rate)
    user_cpu_w = model.user.power_coefficient * user_load * square(user_load)
    helper_cpu_w = model.helper.power_coefficient * helper.speed * square(helper.speed)
    after_slot1_w = helper_cpu_w + ap.slot2 * ap.p2 + ap.slot3 * ap.p3
    energy = user_cpu_w + slot1 * helper.p1 + after_slot1 * after_slot1_w
    return BestResponse(price, load, load_slope, energy, user_load, slot1, after_slot1, helper, ap)
