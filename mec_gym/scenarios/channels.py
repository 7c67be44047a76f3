"""Random channels and tasks. Each episode draws from its own generator, so batching never changes a draw."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.random import Generator

from mec_gym.scenarios.tables import Fading, Geometry
from mec_gym.support.checks import Array

Generators: TypeAlias = Sequence[Generator]


def draws(rngs: Generators, method: Callable[..., Any], *shape: int) -> Array:
    """`[episodes, *shape]` values from one of `Generator`'s methods."""
    values = np.empty((len(rngs), *shape))
    for rng, out in zip(rngs, values, strict=True):
        method(rng, out=out)
    return values


def uniform(rngs: Generators, span: tuple[float, float], *shape: int) -> Array:
    """`[episodes, *shape]` values in `span`. A fixed value draws nothing."""
    low, high = span
    if low == high:
        return np.broadcast_to(low, (len(rngs), *shape))
    values = draws(rngs, Generator.random, *shape)
    values *= high - low
    values += low
    return values


def path_gain(geometry: Geometry, distance_m: Any) -> Any:
    return geometry.reference_gain * np.maximum(distance_m / geometry.reference_distance_m, 1) ** (
        -geometry.path_loss_exponent
    )


def link_gains(geometry: Geometry, helper_m: Any) -> Array:
    """Path gains `[..., 3]` with the helper at `helper_m` along the axis."""
    to_user_m = np.hypot(helper_m, geometry.helper_offset_m)
    to_ap_m = np.hypot(geometry.ap_distance_m - helper_m, geometry.helper_offset_m)
    return path_gain(geometry, np.stack(np.broadcast_arrays(to_user_m, geometry.ap_distance_m, to_ap_m), axis=-1))


def helper_positions_m(rngs: Generators, geometry: Geometry, durations_s: Array) -> Any:
    """The helper's place at the start of each block."""
    low, high = geometry.helper_distance_m
    if low == high:
        return low
    # Unfold the walk into a loop of twice the length: a uniform start on it also picks the direction.
    length_m = high - low
    walked_m = geometry.helper_speed_mps * (np.cumsum(durations_s, axis=1) - durations_s)
    return low + np.abs((uniform(rngs, (0, 2 * length_m), 1) + walked_m) % (2 * length_m) - length_m)


def fading_factors(rngs: Generators, fading: Fading, blocks: int, links: int) -> Array:
    """What multiplies each link's path gain, `[episodes, blocks, links]`."""
    if fading.kind == "none":
        factors = np.ones((len(rngs), blocks, links))
    elif fading.correlation == fading.k_factor == 0:
        factors = draws(rngs, Generator.standard_exponential, blocks, links)
    else:
        factors = faded_power(fading, gauss_markov(rngs, fading.correlation, blocks, 2 * links))
    if fading.shadowing_db:
        factors *= shadowing(fading, gauss_markov(rngs, fading.shadowing_correlation, blocks, links))
    return factors


def faded_power(fading: Fading, normals: Array) -> Array:
    """`[..., links]` from standard normals: every link's scattered part in phase, then every link's in quadrature."""
    in_phase, quadrature = np.split(normals / math.sqrt(2), 2, axis=-1)
    return ((in_phase + math.sqrt(fading.k_factor)) ** 2 + quadrature**2) / (1 + fading.k_factor)


def shadowing(fading: Fading, normals: Array) -> Array:
    return 10 ** (fading.shadowing_db / 10 * normals)


def gauss_markov(rngs: Generators, correlation: float, blocks: int, links: int) -> Array:
    """Standard normal AR(1) sequences, stationary from the first block."""
    from scipy.signal import lfilter

    noise = draws(rngs, Generator.standard_normal, blocks, links)
    noise[:, 1:] *= math.sqrt(1 - correlation**2)
    return lfilter([1.0], [1.0, -correlation], noise, axis=1)
