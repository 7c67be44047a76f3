"""Make the distributions of the queue's Markov decision process discrete, for value iteration.

Arrivals and block durations come from their known distributions, by quadrature. A channel matters only through the
rate at which it finishes bits at each price, where a price is a marginal cost in J/bit. A stratified sample of channels
is therefore reduced to the quantiles of that rate.
"""

import math
from typing import NamedTuple

import numpy as np

from mec_gym.model import System
from mec_gym.model.block import DURATION, TASK
from mec_gym.scenarios import BlockSource
from mec_gym.solvers.horizon import bits_table, optimal_bit_prices
from mec_gym.support.checks import Array
from mec_gym.tasks.queue.rows import QueueParameters

# This many blocks are drawn for each channel that is kept.
_DRAWS_PER_CHANNEL = 128
# The range of prices is estimated from this many blocks.
_PRICE_SAMPLE_BLOCKS = 4096
_ARRIVAL_POINTS = 2048
_DURATION_POINTS = 8
# Sums of Poisson arrivals are computed on a lattice that has this many steps up to the largest task.
_LATTICE_STEPS = 1024
# Sums that are less likely than this are left out.
_NEGLIGIBLE_CHANCE = 1e-13


class Resolution(NamedTuple):
    """How finely the queue is made discrete.

    Attributes:
        channels: the size of the stratified sample of channels.
        quantiles: the number of quantiles of the rate that the sample is reduced to.
        prices, backlogs: about how many points the grids of prices and of backlogs have.
    """

    channels: int = 2048
    quantiles: int = 96
    prices: int = 384
    backlogs: int = 384


class Distributions(NamedTuple):
    """A block's arrival, duration and channel, as three independent discrete distributions.

    Attributes:
        arrivals: the bits that may arrive in a block, in rising order.
        prices: the grid of prices in J/bit, which starts at 0.
        rates_bps: `[quantiles, prices]`, the quantiles of the rate at which a block finishes bits at each price.
        arrival_weights, duration_weights, rate_weights: the probability of each arrival, duration and quantile.
    """

    arrivals: Array
    arrival_weights: Array
    durations_s: Array
    duration_weights: Array
    prices: Array
    rates_bps: Array
    rate_weights: Array


def discretise(source: BlockSource, parameters: QueueParameters, resolution: Resolution) -> Distributions:
    """Return the discrete distributions of the blocks that `source` draws."""
    system = parameters.system
    sample = source.sample(resolution.channels * _DRAWS_PER_CHANNEL, seed=0)
    arrivals, arrival_weights = _arrivals(source, sample)
    durations_s, duration_weights = _durations(source)

    # Typical prices are those of a block in which work arrives, however rare such blocks are.
    arrival_chance = arrival_weights[arrivals > 0].sum()
    typical_bits = arrival_weights @ arrivals / arrival_chance if arrival_chance else 0.0
    # The bits that a block finishes are proportional to its duration, so one-second blocks give rates.
    sample[:, TASK] = np.clip(typical_bits, 1, parameters.buffer_bits) / sample[:, DURATION]
    sample[:, DURATION] = 1
    sample_prices = optimal_bit_prices(sample[:_PRICE_SAMPLE_BLOCKS], system, parameters.top_price)
    low_price, median_price = np.quantile(sample_prices, [0.01, 0.5])

    # The grid starts far below the prices that occur.
    min_price = min(low_price, system.default_late_price) / 1e3
    prices = np.append(0.0, np.geomspace(min_price, parameters.top_price, resolution.prices))

    channels, channel_weights = _stratified_channels(sample, system, median_price, resolution.channels)
    channel_rates_bps = bits_table(channels, system, prices).bits
    rates_bps, rate_weights = _rate_quantiles(channel_rates_bps, channel_weights, resolution.quantiles)
    return Distributions(arrivals, arrival_weights, durations_s, duration_weights, prices, rates_bps, rate_weights)


def _stratified_channels(sample: Array, system: System, typical_price: float, count: int) -> tuple[Array, Array]:
    """Sort the sample into `count` strata by quality. Return the middle block of each, and each one's probability."""
    # A block's quality is the bits that it finishes at a typical price, plus those at a high one.
    quality = bits_table(sample, system, typical_price * np.array([1.0, 8.0])).bits.sum(axis=1)
    # Deep fades get narrow strata, since they can decide the cost.
    edges = np.linspace(0, 1, count + 1) ** 1.5
    middle_ranks = (len(sample) * (edges[:-1] + edges[1:]) / 2).astype(int)
    return sample[np.argsort(quality)[middle_ranks]], np.diff(edges)


def _rate_quantiles(rates_bps: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Reduce `rates_bps [channels, prices]` to `count` quantiles at each price. Return them and their probabilities."""
    # The bins are narrow in both tails.
    edges = np.sin(np.linspace(0, math.pi / 2, count + 1)) ** 2
    quantiles_bps = np.column_stack([_bin_means(rates_at_price, weights, edges) for rates_at_price in rates_bps.T])
    return quantiles_bps, np.diff(edges)


def _bin_means(values: Array, weights: Array, edges: Array) -> Array:
    """Return the weighted mean of the values in each bin. The bins' `edges` are cumulative probabilities."""
    order = np.argsort(values)
    cumulative_weights = np.append(0.0, np.cumsum(weights[order]))
    cumulative_totals = np.append(0.0, np.cumsum((weights * values)[order]))
    totals_at_edges = np.interp(edges, cumulative_weights, cumulative_totals)
    return np.diff(totals_at_edges) / np.diff(edges)


def _arrivals(source: BlockSource, sample: Array) -> tuple[Array, Array]:
    """Return the bits that may arrive in a block, and their probabilities."""
    workload = source.scenario.task
    trace = source.scenario.trace
    edges = np.linspace(0, 1, _ARRIVAL_POINTS + 1)
    equal_weights = np.full(_ARRIVAL_POINTS, 1 / _ARRIVAL_POINTS)

    # A trace's arrivals are estimated from the sample. The exception is random arrivals beside measured gains, whose
    # distribution is known better than a sample shows it.
    has_random_arrivals = workload.probability is not None or workload.poisson_mean is not None
    if trace is not None and (trace.task_column is not None or not has_random_arrivals):
        sample_weights = np.full(len(sample), 1 / len(sample))
        return _bin_means(sample[:, TASK], sample_weights, edges), equal_weights

    # A task's size is uniform, so the midpoint rule applies.
    low, high = workload.bits
    sizes = low + (high - low) * (edges[:-1] + edges[1:]) / 2
    if workload.poisson_mean is not None and high > 0:
        return _poisson_sums(sizes, workload.poisson_mean)
    if workload.probability is not None:
        weights = np.append(1 - workload.probability, workload.probability * equal_weights)
        return np.append(0.0, sizes), weights
    return sizes, equal_weights


def _poisson_sums(sizes: Array, mean_count: float) -> tuple[Array, Array]:
    """Return the values and probabilities of the sum of a Poisson number of tasks, which have equally likely `sizes`.

    If one task has the characteristic function `f`, this compound Poisson sum has `exp(mean_count * (f - 1))`. The FFT
    evaluates and inverts that on a lattice.
    """
    step_bits = sizes[-1] / _LATTICE_STEPS
    # The lattice covers so many tasks that the sums which the FFT wraps around are negligible.
    max_tasks = math.ceil(mean_count + 8 * math.sqrt(mean_count) + 10)
    lattice_size = _LATTICE_STEPS * max_tasks

    # A size between two lattice points is split between them, in the proportions that keep the mean.
    lower_points, fractions = np.divmod(sizes / step_bits, 1)
    neighbours = np.append(lower_points, lower_points + 1).astype(int)
    neighbour_weights = np.append(1 - fractions, fractions)
    task_chances = np.bincount(neighbours, neighbour_weights, lattice_size) / len(sizes)
    sum_transform = np.exp(mean_count * (np.fft.rfft(task_chances) - 1))
    sum_chances = np.fft.irfft(sum_transform, lattice_size)

    # Neighbouring sums are merged into bins, at their mean. A sum of 0 has a bin of its own.
    points = np.flatnonzero(sum_chances > _NEGLIGIBLE_CHANCE)
    bins = np.ceil(points * _ARRIVAL_POINTS / max(points[-1], 1)).astype(int)
    weights = np.bincount(bins, sum_chances[points])
    totals = np.bincount(bins, sum_chances[points] * points * step_bits)
    is_used = weights > 0
    return totals[is_used] / weights[is_used], weights[is_used] / weights.sum()


def _durations(source: BlockSource) -> tuple[Array, Array]:
    """Return durations and their probabilities, by Gauss-Legendre quadrature of the uniform distribution.

    The quadrature is in the log of the duration, since short blocks cost the most.
    """
    low, high = source.scenario.task.duration_s
    points, weights = np.polynomial.legendre.leggauss(1 if low == high else _DURATION_POINTS)
    durations_s = low * (high / low) ** ((points + 1) / 2)
    # The change of variable to the log multiplies each weight by its duration.
    return durations_s, weights * durations_s / (weights @ durations_s)
