"""Find the least cost of sending one bit when time has a price.

At power P and rate r(P), a bit costs `(P + time_price) / r(P)`. The minimum over P is the price per bit at which the
link's surplus, the maximum of `price * r(P) - P`, equals the price of time. Newton's method finds that root, and is
here the same as Dinkelbach's method.

However early the iteration stops, the price returned is never too high, so it gives a valid lower bound, and the power
returned really achieves its rate. Units are those of `solvers.dual_function`.
"""

import math
from typing import NamedTuple

from mec_gym.solvers.bits_at_price import MAX_STEPS, ROUNDING
from mec_gym.solvers.dual_function import Link, ScaledModel, best_broadcast, best_link
from mec_gym.support.compiling import compiled


class LinkCost(NamedTuple):
    """The least cost of a bit on one link, and the power and rate that achieve it. An unused link has rate 0."""

    price: float
    power_w: float
    rate: float


class RouteCost(NamedTuple):
    """The cheapest way to get a bit to the AP and have it computed there.

    Attributes:
        price: the cost of a bit, including the server's time.
        slot2_per_bit, slot3_per_bit: the time that a bit takes in the user's slot and in the relay's slot.
        broadcast: the user's transmission in slot 2.
        direct_rate: the part of the broadcast's rate that reaches the AP without the relay.
        relay: the helper's transmission in slot 3.
    """

    price: float
    slot2_per_bit: float
    slot3_per_bit: float
    broadcast: LinkCost
    direct_rate: float
    relay: LinkCost


@compiled
def unused_link() -> LinkCost:
    return LinkCost(math.inf, 0.0, 0.0)


@compiled
def unused_route() -> RouteCost:
    return RouteCost(math.inf, 0.0, 0.0, unused_link(), 0.0, unused_link())


@compiled
def _low_snr_price(link: Link, time_price: float) -> float:
    """Return a lower bound on the link's price, which is tight at a low SNR."""
    if link.snr > 0:
        return link.floor + math.sqrt(2 * time_price * link.floor)
    return math.inf


@compiled
def _price_lower_bound(price: float, silent_price: float, surplus: float, time_price: float) -> float:
    """Return a price whose surplus is at most `time_price`, given the `surplus` at `price`.

    The surplus is 0 at `silent_price` and convex in the price, so it lies under the chord between the two prices.
    """
    if surplus <= time_price:
        return price
    return silent_price + (price - silent_price) * (time_price / surplus)


@compiled
def link_cost(link: Link, time_price: float, max_price: float, warm_start: LinkCost, tolerance: float) -> LinkCost:
    """Return the least cost of a bit on one link, by Newton's method.

    The iteration stops when the surplus is within the relative `tolerance` of `time_price`. `warm_start` is an earlier
    result for this link, or an unused link. A link that costs more than `max_price` may be returned as unused.
    """
    next_price = _low_snr_price(link, time_price)
    if next_price >= max_price:
        return unused_link()
    next_price += time_price / 3  # This is the next term of the series at a low SNR.
    if warm_start.rate > 0:
        next_price = min(next_price, (time_price + warm_start.power_w) / warm_start.rate)

    price = 0.0
    power_w = 0.0
    rate = 0.0
    surplus = 0.0
    for _ in range(MAX_STEPS):
        price = max(next_price, link.floor * (1 + ROUNDING))
        power_w, rate, surplus = best_link(link, price)
        if abs(surplus - time_price) <= tolerance * time_price + 2 * ROUNDING * price * rate:
            break
        next_price = (time_price + power_w) / rate
    return LinkCost(_price_lower_bound(price, link.floor, surplus, time_price), power_w, rate)


@compiled
def _relayed_route_cost(
    job: ScaledModel, time_price: float, relay: LinkCost, warm_start: RouteCost, tolerance: float
) -> RouteCost:
    """Return the least cost of a bit that the helper decodes in slot 2 and relays in slot 3.

    Each bit that the AP hears in slot 2 need not be relayed, so it is worth the relay's price. Newton's method finds
    the price of the helper's decoding at which the surplus of slot 2 equals `time_price`. A bit costs the sum of the
    relay's price and the decoding price.
    """
    snr_user_ap = job.link0.snr
    snr_user_helper = job.link01.snr
    next_price = _low_snr_price(job.link01, time_price) + time_price / 3 - relay.price * snr_user_ap / snr_user_helper
    if warm_start.slot3_per_bit > 0:
        net_cost = time_price + warm_start.broadcast.power_w - relay.price * warm_start.direct_rate
        next_price = min(next_price, net_cost / warm_start.broadcast.rate)
    # Under this price the user would stay silent, and the Newton step would divide by a rate of 0.
    min_decoding_price = max((1 + 3 * ROUNDING - relay.price * snr_user_ap) / snr_user_helper, 0.0)

    decoding_price = 0.0
    power_w = 0.0
    direct_rate = 0.0
    decoding_rate = 0.0
    surplus = 0.0
    for _ in range(MAX_STEPS):
        decoding_price = max(next_price, min_decoding_price)
        power_w, direct_rate, decoding_rate, surplus = best_broadcast(job, relay.price, decoding_price)
        if abs(surplus - time_price) <= tolerance * time_price + 4 * ROUNDING * (surplus + power_w):
            break
        next_price = (time_price + power_w - relay.price * direct_rate) / decoding_rate

    total_price = relay.price + decoding_price
    silent_price = total_price / (relay.price * snr_user_ap + decoding_price * snr_user_helper)
    price = _price_lower_bound(total_price, silent_price, surplus, time_price) + job.server_time * time_price
    slot3_per_bit = max(decoding_rate - direct_rate, 0.0) / (decoding_rate * relay.rate)
    broadcast = LinkCost(decoding_price, power_w, decoding_rate)
    return RouteCost(price, 1 / decoding_rate, slot3_per_bit, broadcast, direct_rate, relay)


@compiled
def route_cost(
    job: ScaledModel, time_price: float, max_price: float, warm_start: RouteCost, tolerance: float
) -> RouteCost:
    """Return the cheaper of sending a bit to the AP directly and sending it with the helper as a relay.

    The arguments are as in `link_cost`. A route that costs more than `max_price` may be returned as unused.
    """
    snr_user_ap = job.link0.snr
    snr_helper_ap = job.link1.snr
    server_price = job.server_time * time_price
    max_link_price = max_price - server_price
    if snr_user_ap + snr_helper_ap == 0 or _low_snr_price(job.link01, time_price) >= max_link_price:
        return unused_route()

    # A relay can pay only if it hears the user better than the AP does, and beats the user per watt or at full power.
    relay = unused_link()
    relay_is_stronger = snr_helper_ap > snr_user_ap or snr_helper_ap * job.link1.cap_w > snr_user_ap * job.link0.cap_w
    if job.link01.snr > snr_user_ap and relay_is_stronger:
        relay = link_cost(job.link1, time_price, max_link_price, warm_start.relay, tolerance)
        if relay.rate > 0:
            _, _, direct_surplus = best_link(job.link0, relay.price)
            if direct_surplus <= time_price:
                return _relayed_route_cost(job, time_price, relay, warm_start, tolerance)

    # The model requires the helper to decode slot 2 even if it does not relay, so the weaker link sets the rate.
    weaker_link = job.link0 if snr_user_ap < job.link01.snr else job.link01
    direct_start = warm_start.broadcast if warm_start.slot3_per_bit == 0 else unused_link()
    direct = link_cost(weaker_link, time_price, max_link_price, direct_start, tolerance)
    if direct.rate == 0:
        return unused_route()
    return RouteCost(direct.price + server_price, 1 / direct.rate, 0.0, direct, direct.rate, relay)
