"""Draw random channels and tasks: path loss, the helper's motion, fading, shadowing and arrivals.

A function that draws takes `rngs`, which has one generator for each episode, and the first axis of its result is the
episode. An episode draws only from its own generator, so its values do not depend on the other episodes of its batch.

In a cell of heterogeneous users, the fields of a `Geometry` or a `Workload` are arrays `[episodes, 1, users]`.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from mec_gym.scenarios.tables import Fading, Geometry, Workload
from mec_gym.support.checks import Array, Numbers

Generators: TypeAlias = Sequence[Generator]
# Poisson arrivals are summed for this many blocks at a time, to bound the memory that their sizes take.
_SUMMED_BLOCKS = 4096


def draw_per_episode(rngs: Generators, method: Callable[..., object], *shape: int) -> Array:
    """Return `[episodes, *shape]` values from a method of `Generator` that takes `out`, such as `Generator.random`."""
    values = np.empty((len(rngs), *shape))
    for rng, out in zip(rngs, values, strict=True):
        method(rng, out=out)
    return values


def _is_fixed(low: Numbers, high: Numbers) -> bool:
    """Return whether a range is a single number, for which nothing is drawn.

    A range of arrays never counts as fixed. Otherwise an episode's draws would depend on the others in its batch.
    """
    return not isinstance(low, np.ndarray) and bool(low == high)


def uniform(rngs: Generators, span: tuple[Numbers, Numbers], *shape: int) -> Array:
    """Return `[episodes, *shape]` values that are uniform in `span`. A fixed value uses no random numbers."""
    low, high = span
    if _is_fixed(low, high):
        return np.broadcast_to(low, (len(rngs), *shape))
    values = draw_per_episode(rngs, Generator.random, *shape)
    values *= high - low
    values += low
    return values


def task_sizes(rngs: Generators, task: Workload, *shape: int) -> Array:
    """Return the bits that arrive in each block, `[episodes, *shape]`.

    Where `probability` or `poisson_mean` is an array, NaN marks a user who does not have that key.
    """
    bits = uniform(rngs, task.bits, *shape)
    if task.probability is not None:
        has_no_task = draw_per_episode(rngs, Generator.random, *shape) >= task.probability  # This is false for NaN.
        bits = np.where(has_no_task, 0.0, bits)
    if task.poisson_mean is None:
        return bits

    # The sizes of n tasks add up to n * low + (high - low) * (a sum of n numbers that are uniform from 0 to 1).
    low, high = task.bits
    mean_counts = np.broadcast_to(np.nan_to_num(task.poisson_mean), bits.shape)
    counts = np.empty(bits.shape, int)
    uniform_sums = np.zeros(bits.shape)
    for episode, rng in enumerate(rngs):
        counts[episode] = rng.poisson(mean_counts[episode])
        if not _is_fixed(low, high):
            uniform_sums[episode].flat = _uniform_sums(rng, counts[episode].ravel())
    poisson_bits = counts * low + uniform_sums * (high - low)
    return np.where(np.isnan(task.poisson_mean), bits, poisson_bits)


def _uniform_sums(rng: Generator, counts: Array) -> Array:
    """Return, for each n in `counts`, the sum of n random numbers that are uniform from 0 to 1."""
    sums = []
    for start in range(0, len(counts), _SUMMED_BLOCKS):
        part = counts[start : start + _SUMMED_BLOCKS]
        block_of_task = np.arange(len(part)).repeat(part)
        numbers = rng.random(part.sum())
        sums.append(np.bincount(block_of_task, weights=numbers, minlength=len(part)))
    return np.concatenate(sums)


def path_gain(geometry: Geometry, distance_m: ArrayLike) -> Array:
    """Return the linear power gain `g0 * (d / d0) ** -n` of the log-distance model, in the shape of `distance_m`.

    Here g0 is the reference gain, d0 the reference distance and n the path-loss exponent. The distance d is at least
    `min_distance_m`, which is d0 by default.
    """
    min_distance_m = geometry.reference_distance_m if geometry.min_distance_m is None else geometry.min_distance_m
    relative_distances = np.maximum(distance_m, min_distance_m) / geometry.reference_distance_m
    return geometry.reference_gain * relative_distances**-geometry.path_loss_exponent


def link_lengths_m(geometry: Geometry, helper_m: Numbers) -> Array:
    """Return the lengths `[3, ...]` of the user-helper, user-AP and helper-AP links.

    The helper is `helper_m` along the line from the user to the AP, and `helper_offset_m` to its side.
    """
    user_helper_m = np.hypot(helper_m, geometry.helper_offset_m)
    helper_ap_m = np.hypot(geometry.ap_distance_m - helper_m, geometry.helper_offset_m)
    return np.stack(np.broadcast_arrays(user_helper_m, geometry.ap_distance_m, helper_ap_m))


def link_gains(geometry: Geometry, helper_m: Numbers) -> Array:
    """Return the path gains `[..., 3]` of the three links, for a helper at `helper_m` as in `link_lengths_m`."""
    gains = path_gain(geometry, link_lengths_m(geometry, helper_m))
    return np.moveaxis(gains, 0, -1)


def helper_positions_m(rngs: Generators, geometry: Geometry, durations_s: Array) -> Numbers:
    """Return the helper's distance along the line from the user to the AP, at the start of each block.

    The helper starts at a uniform place in its range, moves at a constant speed, and turns round at the range's ends.
    `durations_s` is `[episodes, blocks]` or `[episodes, blocks, users]`, and the result broadcasts to that shape.
    """
    low, high = geometry.helper_distance_m
    if _is_fixed(low, high):
        return low

    # The trip from `high` to `low` and back is treated as a loop of twice the range's length. A uniform start on that
    # loop picks both the place and the direction.
    range_m = high - low
    loop_m = 2 * range_m
    user_axis = durations_s.shape[2:]
    along_loop_m = draw_per_episode(rngs, Generator.random, 1, *user_axis)
    along_loop_m *= loop_m
    if np.any(geometry.helper_speed_mps):
        start_times_s = np.cumsum(durations_s, axis=1) - durations_s
        along_loop_m = along_loop_m + geometry.helper_speed_mps * start_times_s

    # Among heterogeneous users, a helper may have a range of length 0. Its modulus is 1, to avoid dividing by 0.
    along_loop_m = along_loop_m % np.where(range_m > 0, loop_m, 1)
    return low + np.abs(along_loop_m - range_m)


def fading_factors(rngs: Generators, fading: Fading, blocks: int, links: int) -> Array:
    """Return the factors `[episodes, blocks, links]` by which fading and shadowing multiply each link's path gain."""
    if fading.kind == "none":
        factors = np.ones((len(rngs), blocks, links))
    elif fading.correlation == 0 and fading.k_factor == 0:
        # The power of independent Rayleigh fading is exponential, which is quicker to draw directly.
        factors = draw_per_episode(rngs, Generator.standard_exponential, blocks, links)
    else:
        normals = gauss_markov(rngs, fading.correlation, blocks, 2 * links)
        factors = faded_power(fading, normals)

    if fading.shadowing_db:
        normals = gauss_markov(rngs, fading.shadowing_correlation, blocks, links)
        factors *= shadowing(fading, normals)
    return factors


def faded_power(fading: Fading, normals: Array) -> Array:
    """Return the Rician power `|sqrt(K) + h|**2 / (1 + K)`, `[..., links]`. Its mean is 1, and K = 0 gives Rayleigh.

    K is `k_factor`, and h is the scattered part, a complex normal of variance 1. It is made from the standard `normals`
    `[..., 2 * links]`, which hold the real parts of all links and then their imaginary parts.
    """
    in_phase, quadrature = np.split(normals / math.sqrt(2), 2, axis=-1)
    return ((in_phase + math.sqrt(fading.k_factor)) ** 2 + quadrature**2) / (1 + fading.k_factor)


def shadowing(fading: Fading, normals: Array) -> Array:
    """Return log-normal factors from standard `normals`. In dB, their standard deviation is `shadowing_db`."""
    return 10 ** (fading.shadowing_db / 10 * normals)


def gauss_markov(rngs: Generators, correlation: float, blocks: int, links: int) -> Array:
    """Return independent first-order Gauss-Markov (AR(1)) sequences, `[episodes, blocks, links]`.

    Each follows `x[t] = r * x[t - 1] + sqrt(1 - r**2) * w[t]`, where r is `correlation` and w is standard normal. It
    starts at `x[0] = w[0]`, so that every x[t] is standard normal.
    """
    from scipy.signal import lfilter

    noise = draw_per_episode(rngs, Generator.standard_normal, blocks, links)
    noise[:, 1:] *= math.sqrt(1 - correlation**2)
    return lfilter([1.0], [1.0, -correlation], noise, axis=1)
