"""Compute the load that the links are expected to lose, with its gradient and Hessian, by Gauss-Legendre quadrature.

A route that is given `load` and has the random capacity R loses `E max(load - R, 0)`. That is the integral of the
cumulative distribution function (CDF) of R up to `load`.

The gradient weighs the derivatives of each slot's capacity by the probability that the slot is the bottleneck. The
Hessian has the curvature of the capacities, and a rank-one term wherever two limits on the carried load are equal. Only
its lower triangle is stored. Units are those of `solvers.dual_function`.
"""

from typing import NamedTuple

import numpy as np

from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.support.elementary import square
from mec_gym.tasks.imperfect_csi.rice import CapacityPoint, FadingSlot, capacity_point, offset_at

# The expected cost is convex in these variables: each slot's time and energy, the loads given to the helper and the AP,
# and the load that no node is given. The user computes the remainder. The variables of each route are adjacent, so its
# part of the Hessian is one square block.
TIME1, ENERGY1, HELPER_LOAD, TIME2, ENERGY2, TIME3, ENERGY3, AP_LOAD, DROPPED_LOAD, VARIABLES = range(10)
_MAX_NODES = 64


def _gauss_legendre_rules() -> tuple[Array, Array]:
    """Return the nodes and the weights on [0, 1]. Row n has the rule of n nodes, followed by nodes at 1 of weight 0."""
    nodes = np.ones((_MAX_NODES + 1, _MAX_NODES + 1))
    weights = np.zeros((_MAX_NODES + 1, _MAX_NODES + 1))
    for count in range(1, _MAX_NODES + 1):
        standard_nodes, standard_weights = np.polynomial.legendre.leggauss(count)
        nodes[count, :count] = (standard_nodes + 1) / 2
        weights[count, :count] = standard_weights / 2
    return nodes, weights


GAUSS_NODES, GAUSS_WEIGHTS = _gauss_legendre_rules()


class _Convolution(NamedTuple):
    """The sum of the capacities of slots 2 and 3 towards the AP, which is integrated over the narrower of the two.

    Attributes:
        narrow, wide: the slots with the smaller and the larger `load_span`.
        relay_is_narrow: whether `narrow` is slot 3.
        min_load: the least value of the sum.
        node_count: the number of nodes in the integral.
    """

    narrow: FadingSlot
    wide: FadingSlot
    relay_is_narrow: bool
    min_load: float
    node_count: int


@compiled
def _variation(slot: FadingSlot, start: float, stop: float) -> float:
    """Measure how much a slot's distribution changes between two loads, which count from its `min_load`.

    The measure is the change of the amplitude in standard deviations, plus the change of the rate in nats.
    """
    start = min(max(start, 0.0), slot.load_span)
    stop = min(max(stop, 0.0), slot.load_span)
    return offset_at(slot, stop) - offset_at(slot, start) + (stop - start) / slot.time


@compiled
def _node_count(variation: float, resolution: float) -> int:
    """Return the number of nodes for an integrand with this `_variation`. It is proportional to `resolution`."""
    return min(int(resolution * (4 + variation)) + 1, _MAX_NODES)


@compiled
def _add_outer_product(hessian: Array, first: int, weight: float, vector: tuple[float, ...]) -> None:
    """Add `weight * vector vector^T` to the lower triangle, in the block that starts at the variable `first`."""
    for row in range(len(vector)):
        for column in range(row + 1):
            hessian[first + row, first + column] += weight * vector[row] * vector[column]


@compiled
def _add_bottleneck(
    gradient: Array, hessian: Array, time_index: int, weight: float, slot: FadingSlot, point: CapacityPoint
) -> None:
    """Add the derivatives of `-weight * capacity` in the slot's time and energy, which start at `time_index`."""
    gradient[time_index] -= weight * point.by_time
    gradient[time_index + 1] -= weight * point.by_energy
    _add_outer_product(hessian, time_index, weight * square(point.by_energy) / slot.time, (slot.power_w, -1.0))


@compiled
def helper_losses(
    slot: FadingSlot,
    tables: Array,
    load: float,
    cubic: float,
    late_price: float,
    resolution: float,
    gradient: Array,
    hessian: Array,
) -> tuple[float, float]:
    """Return the load that slot 1 is expected to lose, and the energy that the helper saves by not computing it.

    The helper's energy for a load x is `cubic * x**3`, where `cubic` is inversely proportional to the square of the
    time after slot 1. The derivatives of its expected energy, plus `late_price` times the loss, are added to `gradient`
    and `hessian`.
    """
    computing_time = 1 - slot.time

    # Whatever exceeds the highest capacity in the window is always lost.
    max_carried = min(slot.min_load + slot.load_span, load)
    lost_load = load - max_carried
    saved_energy = cubic * (load - max_carried) * (load * load + load * max_carried + max_carried * max_carried)

    # Integrate over the capacities x that are under the load, where the link is the bottleneck.
    span = min(max(load - slot.min_load, 0.0), slot.load_span)
    node_count = _node_count(_variation(slot, 0.0, span), resolution)
    for node in range(node_count):
        width = span * GAUSS_WEIGHTS[node_count, node]
        extra_load = span * GAUSS_NODES[node_count, node]
        x = slot.min_load + extra_load
        point = capacity_point(slot, tables, extra_load)
        cpu_price = 3 * cubic * x * x
        lost_load += width * point.cdf
        saved_energy += width * point.cdf * cpu_price

        probability = width * point.density
        _add_bottleneck(gradient, hessian, TIME1, probability * (late_price - cpu_price), slot, point)
        gradient[TIME1] += probability * 2 * cubic * x * x * x / computing_time
        speed_gradient = (point.by_time + x / computing_time, point.by_energy)
        _add_outer_product(hessian, TIME1, probability * 6 * cubic * x, speed_gradient)

    # Otherwise the whole load arrives. The last term comes from the capacities that just equal the load.
    at_load = capacity_point(slot, tables, load - slot.min_load)
    success = 1 - at_load.cdf
    cpu_price = 3 * cubic * load * load
    gradient[HELPER_LOAD] += at_load.cdf * late_price + success * cpu_price
    gradient[TIME1] += success * 2 * cubic * load * load * load / computing_time
    _add_outer_product(hessian, TIME1, success * 6 * cubic * load, (load / computing_time, 0.0, 1.0))
    margin_gradient = (at_load.by_time, at_load.by_energy, -1.0)
    _add_outer_product(hessian, TIME1, at_load.density * (late_price - cpu_price), margin_gradient)
    return lost_load, saved_energy


@compiled
def max_carried_load(decoding: FadingSlot, direct: FadingSlot, relay: FadingSlot, load: float) -> float:
    """Return the most of `load` that the route to the AP can carry at any gains within the windows."""
    max_decoded = decoding.min_load + decoding.load_span
    max_received = direct.min_load + relay.min_load + direct.load_span + relay.load_span
    return min(load, max_decoded, max_received)


@compiled
def _convolution_of(direct: FadingSlot, relay: FadingSlot, max_load: float, resolution: float) -> _Convolution:
    """Prepare the convolution of the two slots for sums up to `max_load`."""
    relay_is_narrow = relay.load_span < direct.load_span
    narrow = relay if relay_is_narrow else direct
    wide = direct if relay_is_narrow else relay
    min_load = direct.min_load + relay.min_load
    span = max_load - min_load
    variation = max(_variation(narrow, 0.0, span), _variation(wide, span - narrow.load_span, span))
    return _Convolution(narrow, wide, relay_is_narrow, min_load, _node_count(variation, resolution))


@compiled
def _convolve(
    convolution: _Convolution,
    tables: Array,
    x: float,
    width: float,
    decoded: CapacityPoint,
    is_at_load: bool,
    late_price: float,
    gradient: Array,
    hessian: Array,
) -> float:
    """Return the probability that the AP receives less than x in slots 2 and 3 together.

    This also adds the derivatives from the cases in which it receives exactly x. `width` is the weight of x in the
    outer integral, `decoded` is the helper's decoding at x, and `is_at_load` says that x is the route's whole load.
    """
    narrow, wide, relay_is_narrow, min_load, node_count = convolution
    direct = wide if relay_is_narrow else narrow
    relay = narrow if relay_is_narrow else wide
    decoding_success = 1 - decoded.cdf

    # What the AP receives may tie with another limit: with the load at the end, and elsewhere with the decoding.
    if is_at_load:
        tie_weight = late_price * decoding_success
        limit_by_time = 0.0
        limit_by_energy = 0.0
        limit_by_load = 1.0
    else:
        tie_weight = late_price * (width * decoded.density)
        limit_by_time = decoded.by_time
        limit_by_energy = decoded.by_energy
        limit_by_load = 0.0

    # If the narrow slot carries less than `start`, the sum is under x whatever the wide one carries.
    extra_load = x - min_load
    start = min(max(extra_load - wide.load_span, 0.0), narrow.load_span)
    length = min(extra_load, narrow.load_span) - start
    cdf = capacity_point(narrow, tables, start).cdf
    if not length > 0:
        return cdf

    for node in range(node_count):
        narrow_load = start + length * GAUSS_NODES[node_count, node]
        narrow_point = capacity_point(narrow, tables, narrow_load)
        wide_point = capacity_point(wide, tables, extra_load - narrow_load)
        narrow_probability = length * GAUSS_WEIGHTS[node_count, node] * narrow_point.density
        cdf += narrow_probability * wide_point.cdf

        density = narrow_probability * wide_point.density
        direct_point = wide_point if relay_is_narrow else narrow_point
        relay_point = narrow_point if relay_is_narrow else wide_point
        bottleneck_weight = late_price * density * width * decoding_success
        _add_bottleneck(gradient, hessian, TIME2, bottleneck_weight, direct, direct_point)
        _add_bottleneck(gradient, hessian, TIME3, bottleneck_weight, relay, relay_point)
        margin_gradient = (
            direct_point.by_time - limit_by_time,
            direct_point.by_energy - limit_by_energy,
            relay_point.by_time,
            relay_point.by_energy,
            -limit_by_load,
        )
        _add_outer_product(hessian, TIME2, tie_weight * density, margin_gradient)
    return cdf


@compiled
def _next_panel(
    decoding: FadingSlot, convolution: _Convolution, start: float, max_load: float, resolution: float
) -> tuple[float, int]:
    """Return the end of the outer integral's panel from `start`, and its number of nodes.

    A panel ends at an edge of a window, where the integrand is not smooth.
    """
    min_received = convolution.min_load
    stop = max_load
    for edge in (decoding.min_load, min_received, min_received + convolution.narrow.load_span):
        if start < edge < stop:
            stop = edge
    variation = max(
        _variation(decoding, start - decoding.min_load, stop - decoding.min_load),
        _variation(convolution.narrow, start - min_received, stop - min_received),
        _variation(convolution.wide, start - min_received, stop - min_received),
    )
    return stop, _node_count(variation, resolution)


@compiled
def ap_losses(
    decoding: FadingSlot,
    direct: FadingSlot,
    relay: FadingSlot,
    tables: Array,
    load: float,
    late_price: float,
    resolution: float,
    gradient: Array,
    hessian: Array,
) -> float:
    """Return the load that is expected to be lost on the way to the AP.

    The route carries the lesser of what the helper decodes in slot 2 and what the AP receives, which is the sum of the
    `direct` and the `relay` slot. The outer integral is over the load x, in panels. The inner one convolves those two
    slots. The derivatives of `late_price` times the loss are added to `gradient` and `hessian`.
    """
    max_load = max_carried_load(decoding, direct, relay, load)
    convolution = _convolution_of(direct, relay, max_load, resolution)
    lost_load = load - max_load
    start = min(decoding.min_load, convolution.min_load, max_load)

    while True:
        stop, node_count = _next_panel(decoding, convolution, start, max_load, resolution)
        # The last panel has one more node, at the load and of weight 0. It gives the load's derivatives.
        point_count = node_count + 1 if stop == max_load else node_count
        for node in range(point_count):
            is_at_load = node == node_count
            x = load if is_at_load else start + (stop - start) * GAUSS_NODES[node_count, node]
            width = (stop - start) * GAUSS_WEIGHTS[node_count, node]

            decoded = capacity_point(decoding, tables, x - decoding.min_load)
            received_cdf = _convolve(convolution, tables, x, width, decoded, is_at_load, late_price, gradient, hessian)
            route_cdf = decoded.cdf + (1 - decoded.cdf) * received_cdf
            lost_load += width * route_cdf

            # This is the density of the cases in which the helper decodes x and the AP receives more.
            bottleneck_density = decoded.density * max(1 - received_cdf, 0.0)
            _add_bottleneck(gradient, hessian, TIME2, late_price * width * bottleneck_density, decoding, decoded)
            if is_at_load:
                gradient[AP_LOAD] += late_price * route_cdf
                margin_gradient = (decoded.by_time, decoded.by_energy, 0.0, 0.0, -1.0)
                _add_outer_product(hessian, TIME2, late_price * bottleneck_density, margin_gradient)
                return lost_load
        start = stop
