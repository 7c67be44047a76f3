"""Compute the distribution of a link's gain given its estimate, and that of the load which a slot can then carry.

The amplitude is the square root of the gain, in standard deviations of one component of the error. It has the Rice
distribution, whose tails are no heavier than a normal one's. So a finite window of amplitudes around the estimate holds
all the probability that matters.

Amplitudes and loads are stored as offsets from the low end of that window, which keeps their digits however small the
error is. Units are those of `solvers.dual_function`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre, polynomial

from mec_gym.model.physics import nats
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.support.elementary import expm1, square

# A window ends this far above the estimate, which leaves out a probability under 2e-8.
WINDOW_HEIGHT = 6.0
# A window starts at most this far under the estimate.
MAX_WINDOW_DEPTH = 12.0
# The cumulative distribution function (CDF) is tabulated as a polynomial of this degree on each piece of this width.
_DEGREE = 7
_PIECE_WIDTH = 0.45
TABLE_SHAPE = (round((WINDOW_HEIGHT + MAX_WINDOW_DEPTH) / _PIECE_WIDTH) + 1, _DEGREE + 1)

# These are the coefficients of the Bessel function I0, highest term first, for a relative error of 1e-11. The power
# series serves below the threshold, and the asymptotic series from there on.
_BESSEL_POWER_SERIES = np.array([1 / math.factorial(k) ** 2 for k in range(27, -1, -1)])
_BESSEL_ASYMPTOTIC_SERIES = np.array([math.comb(2 * k, k) ** 2 * math.factorial(k) / 32**k for k in range(13, -1, -1)])
_BESSEL_THRESHOLD = 16

# These two floors only keep divisions finite.
_TINY = 1e-100
_TINY_AMPLITUDE = 1e-150


def _lobatto_nodes() -> Array:
    """Return the `_DEGREE` Gauss-Lobatto nodes on [0, 1], which include both ends."""
    inner_nodes = legendre.Legendre.basis(_DEGREE - 1).deriv().roots()
    return (np.r_[-1, inner_nodes, 1] + 1) / 2


def _integration_matrix(nodes: Array) -> Array:
    """Return the matrix that maps a function's values at `nodes` to the coefficients of its interpolant's integral."""
    interpolation = np.linalg.inv(polynomial.polyvander(nodes, _DEGREE - 1))
    matrix = np.ascontiguousarray(polynomial.polyint(interpolation))
    # The linear coefficient is just the value at the first node. Rounding errors here would swamp the deepest fades.
    matrix[1, 1:] = 0
    return matrix


_LOBATTO_NODES = _lobatto_nodes()
_INTEGRATION_MATRIX = _integration_matrix(_LOBATTO_NODES)


class RiceDistribution(NamedTuple):
    """The distribution of one link's amplitude.

    Attributes:
        centre: the amplitude of the estimate.
        depth: how far under the centre the window starts.
        unit_snr: the link's SNR at one watt and an amplitude of 1.
    """

    centre: float
    depth: float
    unit_snr: float


class FadingSlot(NamedTuple):
    """A link that is used for `time` at `power_w`. The load that it can carry, its capacity, is random.

    Attributes:
        link: the index of the link's table.
        min_amplitude: the amplitude at the start of the window.
        noise: the squared amplitude at which the SNR is 1.
        min_load, load_span: within the window, the capacity runs from `min_load` to `min_load + load_span`.
    """

    link: int
    min_amplitude: float
    noise: float
    time: float
    power_w: float
    min_load: float
    load_span: float


class CapacityPoint(NamedTuple):
    """The distribution of a slot's capacity at one load.

    Attributes:
        cdf: the probability that the capacity is under this load.
        density: the probability density of the capacity there.
        by_time, by_energy: the derivatives of the capacity with respect to the slot's time and its energy, at the gain
            that gives this load.
    """

    cdf: float
    density: float
    by_time: float
    by_energy: float


@compiled
def rice_distribution(known_snr: float, error_snr: float, depth: float, min_spread: float) -> RiceDistribution:
    """Return a link's distribution from the SNRs, at one watt, of its estimate and of its error.

    The standard deviation of each component of the error is raised to at least `min_spread` times the estimate's
    amplitude, so that even a link without an error has a density.
    """
    unit_snr = max(0.5 * error_snr, known_snr * square(min_spread), _TINY)
    centre = math.sqrt(known_snr / unit_snr)
    return RiceDistribution(centre, min(depth, centre), unit_snr)


@compiled
def amplitude_density(distribution: RiceDistribution, offset: float) -> float:
    """Return the Rice density `a exp(-(a^2 + c^2) / 2) I0(a c)`, for the centre c and the amplitude a at `offset`."""
    amplitude = distribution.centre - distribution.depth + offset
    argument = amplitude * distribution.centre
    exponent = -0.5 * square(offset - distribution.depth)

    # Both series are summed by Horner's rule.
    series = 0.0
    if argument < _BESSEL_THRESHOLD:
        for term in range(len(_BESSEL_POWER_SERIES)):
            series = series * (0.25 * argument * argument) + _BESSEL_POWER_SERIES[term]
        return amplitude * series * math.exp(exponent - argument)
    for term in range(len(_BESSEL_ASYMPTOTIC_SERIES)):
        series = series * (1 / argument) + _BESSEL_ASYMPTOTIC_SERIES[term]
    return amplitude * series * math.exp(exponent) / math.sqrt(2 * math.pi * argument)


@compiled
def tabulate_cdf(distribution: RiceDistribution, tables: Array, link: int) -> None:
    """Fill `tables[link, piece, power]` with the coefficients of the amplitude's CDF on each piece of the window.

    The density is interpolated at the Gauss-Lobatto nodes, and integrated. The polynomial's variable runs from 0 to 1.
    """
    cdf = 0.0
    density = amplitude_density(distribution, 0.0)
    piece_count = int((distribution.depth + WINDOW_HEIGHT) / _PIECE_WIDTH) + 1
    for piece in range(piece_count):
        tables[link, piece, 0] = cdf
        for power in range(1, _DEGREE + 1):
            tables[link, piece, power] = 0.0

        for node in range(_DEGREE):
            if node > 0:  # The first node is the last one of the piece before.
                density = amplitude_density(distribution, (piece + _LOBATTO_NODES[node]) * _PIECE_WIDTH)
            for power in range(1, _DEGREE + 1):
                tables[link, piece, power] += _PIECE_WIDTH * _INTEGRATION_MATRIX[power, node] * density

        for power in range(1, _DEGREE + 1):
            cdf += tables[link, piece, power]


@compiled
def fading_slot(distribution: RiceDistribution, link: int, time: float, power_w: float) -> FadingSlot:
    """Return the slot that uses this link. At the amplitude a, its capacity is `time * log(1 + a^2 / noise)`."""
    time = max(time, _TINY)
    min_amplitude = distribution.centre - distribution.depth
    noise = 1 / max(power_w * distribution.unit_snr, _TINY)
    width = distribution.depth + WINDOW_HEIGHT
    min_load = time * nats(min_amplitude * min_amplitude / noise)
    load_span = time * nats(width * (2 * min_amplitude + width) / (noise + min_amplitude * min_amplitude))
    return FadingSlot(link, min_amplitude, noise, time, power_w, min_load, load_span)


@compiled
def load_at(slot: FadingSlot, offset: float) -> float:
    """Return how far the slot's capacity exceeds its `min_load` at this offset of the amplitude."""
    extra_gain = offset * (2 * slot.min_amplitude + offset)
    return slot.time * nats(extra_gain / (slot.noise + square(slot.min_amplitude)))


@compiled
def offset_at(slot: FadingSlot, extra_load: float) -> float:
    """Return the inverse of `load_at`, limited to the window."""
    extra_load = min(max(extra_load, 0.0), slot.load_span)
    extra_gain = (slot.noise + square(slot.min_amplitude)) * expm1(extra_load * (1 / slot.time))
    amplitude = math.sqrt(square(slot.min_amplitude) + extra_gain)
    # This is `amplitude - min_amplitude`, in a form without cancellation.
    return extra_gain / (amplitude + slot.min_amplitude + _TINY_AMPLITUDE)


@compiled
def capacity_point(slot: FadingSlot, tables: Array, extra_load: float) -> CapacityPoint:
    """Return the distribution of the slot's capacity at the load `slot.min_load + extra_load`."""
    if not 0 < extra_load < slot.load_span:
        return CapacityPoint(1.0 if extra_load > 0 else 0.0, 0.0, 0.0, 0.0)

    # This runs in the quadrature's innermost loop. It multiplies by reciprocals, which the compiler computes just once.
    offset = offset_at(slot, extra_load)
    position = offset * (1 / _PIECE_WIDTH)
    piece = int(position)
    fraction = position - piece

    # Horner's rule gives the polynomial and its derivative together.
    cdf = 0.0
    cdf_slope = 0.0
    for power in range(_DEGREE, -1, -1):
        cdf_slope = cdf_slope * fraction + cdf
        cdf = cdf * fraction + tables[slot.link, piece, power]

    # The capacity grows with the amplitude at `2 * time * half_rate_slope`. `signal_share` is SNR / (1 + SNR).
    amplitude = slot.min_amplitude + offset + _TINY_AMPLITUDE
    half_rate_slope = amplitude / (slot.noise + square(amplitude))
    signal_share = amplitude * half_rate_slope
    return CapacityPoint(
        cdf=cdf,
        density=max(cdf_slope, 0.0) * (0.5 / _PIECE_WIDTH) * (1 / slot.time) / half_rate_slope,
        by_time=(slot.min_load + extra_load) * (1 / slot.time) - signal_share,
        by_energy=signal_share * (1 / slot.power_w),
    )
