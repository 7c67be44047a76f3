"""Finds the least cost of one job whose bits may be spread over many blocks.

The problem is to choose the bits `b_k` for each block `k`:

    minimise    sum of E_k(b_k) + late_price * (job_bits - sum of b_k)
    subject to  b_k >= 0 and sum of b_k <= job_bits

where `E_k` is the block's least energy, which is convex. By the KKT conditions, all blocks that are used have the same
marginal cost. That cost is called the price, in J/bit, and `split_job` finds it by bisection.

Blocks whose channels are not yet known enter through a value function: the expected cost of the bits that are left
for them. `compute_outlook` computes its derivative by backward dynamic programming.
"""

import math
from typing import NamedTuple

import numpy as np

from mec_gym.model import System
from mec_gym.model.block import TASK
from mec_gym.model.physics import read_only_rows, setting_at
from mec_gym.solvers.api import solve_rows
from mec_gym.solvers.bits_at_price import response_at, zero_response
from mec_gym.solvers.dual_function import scaled_model
from mec_gym.solvers.solution import BIT_PRICE, SCHEME_NODES
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled

_JOINT = SCHEME_NODES["joint"]
_RESPONSE_TOLERANCE = 1e-9

# The bisection is on the log of the price, from this share of the late price up to the late price. Its steps narrow
# those 40 decades to a relative width of about 3e-9.
_MIN_PRICE_SHARE = 1e-40
_BISECTION_STEPS = 36
# The derivative of the value function levels off at the late price. It is looked up just under a price, so that known
# blocks get the bits in a tie.
_JUST_UNDER = 1 - 1e-12


class Outlook(NamedTuple):
    """The derivative of the value function, which is the expected marginal cost of the bits left for future blocks.

    Attributes:
        bits: `[grid]`, the amounts of bits left at which the derivative is stored.
        roots: `[blocks + 1, grid]`, the square roots of the derivative. With `k` blocks to come and `bits[i]` left,
            one more bit is expected to cost `roots[k, i] ** 2` joules. Square roots are stored because a CPU's bits
            are linear in them, so they interpolate well.
    """

    bits: Array
    roots: Array

    @property
    def expected_cost_j(self) -> float:
        """The expected cost of the whole job before its first block, which is the integral of the derivative."""
        left = self.roots[-1, :-1]
        right = self.roots[-1, 1:]
        # This is the exact integral of the square of a function that is linear in each interval.
        return float(np.diff(self.bits) @ (left * left + left * right + right * right) / 3)


class BitsAndEnergy(NamedTuple):
    """What blocks finish at given prices, and the energy that it takes."""

    bits: Array
    energy_j: Array


@compiled
def bits_in_row(blocks: Array, row: int, system: Array, price: float) -> tuple[float, float]:
    """Return the bits that a block finishes at a marginal cost of `price` J/bit, and the energy that they take."""
    if price <= 0:
        return 0.0, 0.0
    setting = setting_at(blocks, row, system)
    model = scaled_model(setting, _JOINT)
    response = response_at(model, price * setting.bps_per_nat, zero_response(), _RESPONSE_TOLERANCE)
    return response.load * setting.bps_per_nat * setting.duration_s, response.energy * setting.duration_s


@compiled
def _fill_bits_table(blocks: Array, system: Array, prices: Array, bits: Array, energy_j: Array) -> None:
    for row in range(len(blocks)):
        for column in range(prices.shape[1]):
            bits[row, column], energy_j[row, column] = bits_in_row(blocks, row, system, prices[row, column])


def bits_table(blocks: Array, system: System, prices: Array) -> BitsAndEnergy:
    """Return what `blocks [n, 5]` finish at `prices [k]` or `[n, k]`, as `[n, k]`. The blocks' tasks are ignored."""
    prices = np.broadcast_to(prices, (len(blocks), prices.shape[-1]))
    bits = np.empty(prices.shape)
    energy_j = np.empty(prices.shape)
    _fill_bits_table(read_only_rows(blocks), system.packed, read_only_rows(prices), bits, energy_j)
    return BitsAndEnergy(bits, energy_j)


def bits_at_price(blocks: Array, system: System, prices: Array | float) -> BitsAndEnergy:
    """Return what each of `blocks [..., 5]` finishes at its own price. The prices broadcast to the blocks' shape."""
    shape = blocks.shape[:-1]
    rows = blocks.reshape(-1, blocks.shape[-1])
    price_column = np.broadcast_to(prices, shape).reshape(-1, 1)
    table = bits_table(rows, system, price_column)
    return BitsAndEnergy(table.bits.reshape(shape), table.energy_j.reshape(shape))


def optimal_bit_prices(blocks: Array, system: System, max_price: float) -> Array:
    """Return the marginal cost in J/bit at the optimum of each of `blocks [..., 5]`, or `max_price` if that is less."""
    solutions = solve_rows(blocks, system, _JOINT, max_price)
    return solutions[:, BIT_PRICE].reshape(blocks.shape[:-1])


@compiled
def _deferred_bits(bits_grid: Array, future_sqrt_prices: Array, sqrt_price: float) -> float:
    """Return the bits worth leaving for future blocks at a price, by inverting one row of `Outlook.roots`."""
    upper = np.searchsorted(future_sqrt_prices, sqrt_price)
    if upper == 0:
        return 0.0
    if upper == len(bits_grid):
        return bits_grid[-1]
    lower = upper - 1
    fraction = (sqrt_price - future_sqrt_prices[lower]) / (future_sqrt_prices[upper] - future_sqrt_prices[lower])
    return bits_grid[lower] + fraction * (bits_grid[upper] - bits_grid[lower])


@compiled
def _bellman_step(
    sample_bits: Array, sqrt_prices: Array, bits_grid: Array, future_sqrt_prices: Array, out: Array
) -> None:
    """Compute the row of `Outlook.roots` for one more block than the row `future_sqrt_prices` has.

    `sample_bits [n, k]` is what each sampled block finishes at each of the `k` prices. For a sampled block and an
    amount of bits left, the optimal price is the one at which this block and the future ones together take that amount.
    By the envelope theorem, the new derivative is the mean of that price over the sample. `out` must start as zeros.
    """
    price_count = len(sqrt_prices)
    deferred_bits = np.empty(price_count)
    for column in range(price_count):
        deferred_bits[column] = _deferred_bits(bits_grid, future_sqrt_prices, sqrt_prices[column])

    for row in range(len(sample_bits)):
        # The price rises with the bits left, so one pass over the prices serves all the points of the grid.
        upper = 1
        for point in range(1, len(bits_grid)):
            while upper < price_count and sample_bits[row, upper] + deferred_bits[upper] < bits_grid[point]:
                upper += 1
            if upper < price_count:
                lower = upper - 1
                lower_bits = sample_bits[row, lower] + deferred_bits[lower]
                upper_bits = sample_bits[row, upper] + deferred_bits[upper]
                width = sqrt_prices[upper] - sqrt_prices[lower]
                sqrt_price = sqrt_prices[lower] + width * (bits_grid[point] - lower_bits) / (upper_bits - lower_bits)
            else:  # Some bits will be late, so the price is the last one, which is the late price.
                sqrt_price = sqrt_prices[-1]
            out[point] += sqrt_price * sqrt_price

    for point in range(len(bits_grid)):
        out[point] = math.sqrt(out[point] / len(sample_bits))


def compute_outlook(
    sample: Array, system: System, late_price: float, job_bits: float, blocks: int, grid: int
) -> Outlook:
    """Compute the value function's derivative by backward dynamic programming on the bits left.

    The job has `blocks` blocks, each drawn independently from the rows of `sample [n, 5]`. The grids of prices and of
    bits each have `grid` intervals.
    """
    # The prices start at 0. They then run from far under those of an evenly split job, up to the late price.
    evenly_split = sample.copy()
    evenly_split[:, TASK] = job_bits / blocks
    even_split_prices = optimal_bit_prices(evenly_split, system, late_price)
    lowest_price = np.quantile(even_split_prices, 0.01) / 100
    prices = np.append(0.0, np.geomspace(lowest_price, late_price, grid))
    sqrt_prices = np.sqrt(prices)
    sample_bits = bits_table(sample, system, sqrt_prices**2).bits

    # The grid of bits is finest near 0.
    bits_grid = job_bits * np.linspace(0, 1, grid + 1) ** 2
    roots = np.zeros((blocks + 1, grid + 1))
    roots[0] = sqrt_prices[-1]  # With no block to come, every bit is late.
    for future_blocks in range(blocks):
        _bellman_step(sample_bits, sqrt_prices, bits_grid, roots[future_blocks], roots[future_blocks + 1])
    return Outlook(bits_grid, roots)


@compiled
def _share_jobs(
    blocks: Array, system: Array, late_price: float, outlook: Outlook, future_blocks: Array, out: Array
) -> None:
    """Write the bits for each job's known blocks into `out [jobs, k]`. `blocks` has `k` rows for each job in turn."""
    known_count = out.shape[1]
    # These hold each known block's bits at the price being tried, and at the two ends of the bracket.
    trial_bits = np.empty(known_count)
    low_bits = np.empty(known_count)
    high_bits = np.empty(known_count)

    for job in range(len(out)):
        first_row = job * known_count
        job_bits = blocks[first_row, TASK]
        low_price = late_price * _MIN_PRICE_SHARE
        high_price = late_price
        low_total = 0.0
        high_total = math.inf
        for index in range(known_count):
            low_bits[index] = 0.0
            high_bits[index] = 0.0

        # The late price is tried first. If the job is not finished even then, the bracket closes at once.
        price = late_price
        step_count = _BISECTION_STEPS if job_bits > 0 else 0
        for _ in range(step_count):
            total = _deferred_bits(outlook.bits, outlook.roots[future_blocks[job]], math.sqrt(price) * _JUST_UNDER)
            for index in range(known_count):
                trial_bits[index] = bits_in_row(blocks, first_row + index, system, price)[0]
                total += trial_bits[index]
            # The arrays are swapped to avoid a copy.
            if total < job_bits:
                low_price = price
                low_total = total
                low_bits, trial_bits = trial_bits, low_bits
            else:
                high_price = price
                high_total = total
                high_bits, trial_bits = trial_bits, high_bits
            if low_price == high_price:
                break
            price = math.sqrt(low_price) * math.sqrt(high_price)

        # Blending the bracket's ends gives the exact total, even where the bits jump at the optimal price.
        weight = (job_bits - low_total) / (high_total - low_total)
        for index in range(known_count):
            out[job, index] = low_bits[index] + weight * (high_bits[index] - low_bits[index])


def split_job(
    known: Array, system: System, late_price: float, outlook: Outlook | None = None, future_blocks: Array | None = None
) -> Array:
    """Return the optimal bits `[jobs, k]` for each job's known blocks.

    Args:
        known: `[jobs, k, 5]`, the blocks whose channels are known. The task of a job's first block is the whole job.
        outlook: the value function of the blocks after the known ones. Without it, the bits left over are late.
        future_blocks: `[jobs]`, how many blocks follow the known ones.
    """
    if outlook is None or future_blocks is None:
        outlook = Outlook(bits=np.zeros(1), roots=np.full((1, 1), math.sqrt(late_price)))
        future_blocks = np.zeros(len(known))
    bits = np.empty(known.shape[:2])
    _share_jobs(read_only_rows(known), system.packed, late_price, outlook, future_blocks.astype(np.int64), bits)
    return bits
