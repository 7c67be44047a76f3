"""Minimise a convex function, smooth or kinked, by a bracketing search on one positive price.

Each probe of a price gives a tangent of the function, and a measure of how far the demand for time exceeds the supply.
The secant method finds the root of that measure where the function is smooth. A cutting-plane step, to the point where
two tangents meet, finds a minimum that lies at a kink. Bisection is the safeguard. Steps are in the log of the price.
"""

import math
from typing import NamedTuple

from mec_gym.support.compiling import compiled

# Secant steps are lengthened a little, so that they pass the root and the bracket closes from both sides.
_OVERSHOOT = 1.01
# Until the minimum is bracketed, these limit the first step and the later steps in the log of the price.
_MAX_FIRST_LOG_STEP = 2.0
_MAX_LOG_STEP = 16.0
# A relative change of this size is the least that always alters a float64 price.
_PRICE_RESOLUTION = 1e-15
# After this many probes, every second probe bisects the bracket.
_PROBES_BEFORE_BISECTION = 14


class PriceProbe(NamedTuple):
    """What the search has learned at one price.

    Attributes:
        price: the price that was probed. A price of 0 marks a probe that has not been made.
        excess: the `log_excess` of demand over supply. If the price is too low, it is positive and `slope` is negative.
        position: the function's argument at this probe, which rises with the price.
        intercept, slope: the function's tangent there is `intercept + slope * position`.
        load_value: the sum over the jobs of load times bit price, which sets the size of the rounding error.
    """

    price: float
    excess: float
    position: float
    intercept: float
    slope: float
    load_value: float


class Bracket(NamedTuple):
    """The nearest probes below and above the best price, and the probes that they replaced."""

    low: PriceProbe
    high: PriceProbe
    previous_low: PriceProbe
    previous_high: PriceProbe


@compiled
def _no_probe() -> PriceProbe:
    return PriceProbe(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


@compiled
def empty_bracket() -> Bracket:
    return Bracket(_no_probe(), _no_probe(), _no_probe(), _no_probe())


@compiled
def log_excess(demand: float, supply: float) -> float:
    """Return about `log(demand / supply)`, in a form that stays finite if one of the two is 0."""
    return math.log((demand + 1e-3 * supply) / (supply + 1e-3 * demand))


@compiled
def update_bracket(bracket: Bracket, probe: PriceProbe) -> Bracket:
    """Return the bracket with `probe` in place of the end on its side of the minimum."""
    if probe.slope < 0:
        return Bracket(probe, bracket.high, bracket.low, bracket.previous_high)
    return Bracket(bracket.low, probe, bracket.previous_low, bracket.high)


@compiled
def zero_slope_weights(bracket: Bracket) -> tuple[float, float]:
    """Return the weights of the low and the high end in the convex combination whose slope is 0."""
    slope_range = bracket.high.slope - bracket.low.slope
    return bracket.high.slope / slope_range, -bracket.low.slope / slope_range


@compiled
def is_closed(bracket: Bracket, relative_width: float) -> bool:
    """Return whether both ends have been found and their prices are within `relative_width` of each other."""
    return 0 < bracket.high.price <= bracket.low.price * (1 + relative_width + _PRICE_RESOLUTION)


@compiled
def _with_price(probe: PriceProbe, price: float) -> PriceProbe:
    return PriceProbe(price, probe.excess, probe.position, probe.intercept, probe.slope, probe.load_value)


@compiled
def change_variable(bracket: Bracket, low_value: float, high_value: float) -> Bracket:
    """Return the same two ends for a search on another variable, which has these values there in place of the price."""
    low = _with_price(bracket.low, low_value)
    high = _with_price(bracket.high, high_value)
    return Bracket(low, high, _no_probe(), _no_probe())


@compiled
def _extrapolation_step(end: PriceProbe, previous: PriceProbe, typical_steepness: float) -> float:
    """Return the length of a secant step in the log of the price, when all probes so far are on one side."""
    if previous.price == 0:
        return min(abs(end.excess) / typical_steepness, _MAX_FIRST_LOG_STEP)

    last_step = abs(math.log(end.price / previous.price))
    max_step = min(max(3 * last_step, 1.0), _MAX_LOG_STEP)
    steepness = (end.excess - previous.excess) / math.log(previous.price / end.price)
    if steepness > 0:
        return min(abs(end.excess) / steepness, max_step)
    return max_step


@compiled
def _step_to_kink(bracket: Bracket, end: PriceProbe, neighbour: PriceProbe, step_to_neighbour: float) -> float:
    """Return the step in the log of the price from `end` to the point where the bracket's two tangents meet.

    That point is known by its position. Its price is interpolated from those of `end` and of the `neighbour` probe,
    on a log scale if the three positions have one sign.
    """
    kink = (bracket.high.intercept - bracket.low.intercept) / (bracket.low.slope - bracket.high.slope)
    if kink * end.position > 0 and neighbour.position * end.position > 0:
        return step_to_neighbour * math.log(kink / end.position) / math.log(neighbour.position / end.position)
    return step_to_neighbour * (kink - end.position) / (neighbour.position - end.position)


@compiled
def _interpolated_price(bracket: Bracket, log_width: float) -> float:
    """Step from the end with the lower value to the secant's root, or to where the tangents meet if that is nearer."""
    low = bracket.low
    high = bracket.high
    if low.intercept + low.slope * low.position < high.intercept + high.slope * high.position:
        end = low
        previous = bracket.previous_low
        neighbour = high
        direction = 1.0
    else:
        end = high
        previous = bracket.previous_high
        neighbour = low
        direction = -1.0

    steepness = (low.excess - high.excess) / log_width
    step_to_neighbour = log_width
    if previous.price > 0:
        last_step = direction * math.log(end.price / previous.price)
        one_sided_steepness = direction * (previous.excess - end.excess) / last_step
        # If the secant across the bracket is far steeper, it spans a jump and says nothing about the root.
        if last_step < log_width or not one_sided_steepness > steepness / 2:
            steepness = one_sided_steepness
        if last_step < log_width:
            neighbour = previous
            step_to_neighbour = -last_step

    step = _OVERSHOOT * abs(end.excess) / steepness if steepness > 0 else math.inf
    step_to_kink = _step_to_kink(bracket, end, neighbour, step_to_neighbour)
    if 0 < step_to_kink < step:
        step = step_to_kink
    return end.price * math.exp(direction * step)


@compiled
def next_price(bracket: Bracket, probe_count: int, typical_steepness: float) -> float:
    """Return the price to probe next.

    Steepness is how fast the excess falls with the log of the price. The first step assumes `typical_steepness`.
    """
    low = bracket.low
    high = bracket.high
    if high.price == 0:
        step = _extrapolation_step(low, bracket.previous_low, typical_steepness)
        return low.price * math.exp(_OVERSHOOT * step + _PRICE_RESOLUTION)
    if low.price == 0:
        step = _extrapolation_step(high, bracket.previous_high, typical_steepness)
        return high.price * math.exp(-_OVERSHOOT * step - _PRICE_RESOLUTION)

    log_width = math.log(high.price / low.price)
    price = _interpolated_price(bracket, log_width)
    must_bisect = probe_count >= _PROBES_BEFORE_BISECTION and probe_count % 2 != 0
    if low.price < price < high.price and not must_bisect:
        return price
    return low.price * math.exp(log_width / 2)
