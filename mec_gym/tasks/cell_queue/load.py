"""Estimate from a fixed sample what a scenario's mean load costs, and whether its cell can carry that load."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mec_gym.model.block import TASK
from mec_gym.scenarios import CellSource
from mec_gym.support.checks import Array
from mec_gym.tasks.cell_queue.memo import memoised
from mec_gym.tasks.cell_queue.serving import CellBlocks
from mec_gym.three_node.amounts import with_task_bits

# The sample has this many episodes, and each has about this many blocks times users.
_EPISODES = 8
_USER_BLOCKS = 1600
# The price of a bit is a central difference with this relative step.
_DIFFERENCE_STEP = 0.01
# The estimate of the overload adjusts the users' weights this many times.
_WEIGHT_ROUNDS = 8
# At this many times the late price, the solver finishes all the bits that it can.
_FULL_THROUGHPUT_FACTOR = 1e6


class MeanLoad(NamedTuple):
    """The costs of a cell in which every user serves its mean arrival in every block.

    Attributes:
        cells: the sample's blocks, episode after episode, with those means as their tasks.
        bit_price: the mean marginal cost of a bit, in J/bit.
        cost_j: the mean cost of a block.
    """

    cells: CellBlocks
    bit_price: float
    cost_j: float

    @property
    def arrival_bits(self) -> float:
        """The mean arrival of one user in one block."""
        return float(self.cells.task_bits.mean())

    def overload(self, late_price: float) -> float:
        """Return the load divided by what the cell can carry, in the median episode. The estimate errs on the low side.

        For any weights on the users, no schedule finishes more weighted bits than the solver does with those weights as
        very high late prices. So the weighted arrivals over those weighted bits are a lower bound on the overload.
        Multiplicative updates move the weight towards the users who are served least, and the highest bound is kept.
        """
        inputs = (self.cells.blocks, self.cells.systems, late_price)
        return memoised("overload", inputs, partial(self._overload, late_price))

    def _overload(self, late_price: float) -> float:
        users = self.cells.blocks.shape[1]
        arrival_bits = self.cells.task_bits.reshape(_EPISODES, -1, users)
        steps = arrival_bits.shape[1]
        mean_arrival_bits = arrival_bits[:, 0]
        if not mean_arrival_bits.any():
            return 0.0

        # Each block may serve up to a whole episode's arrivals.
        saturated = CellBlocks(with_task_bits(self.cells.blocks, steps * self.cells.task_bits), self.cells.systems)
        weights = np.ones_like(mean_arrival_bits)
        overloads = np.zeros(_EPISODES)
        for _ in range(_WEIGHT_ROUNDS):
            prices = _FULL_THROUGHPUT_FACTOR * late_price * weights.repeat(steps, axis=0)
            mean_served_bits = saturated.bits_cheaper_than(prices).reshape(arrival_bits.shape).mean(axis=1)
            weighted_arrivals = (weights * mean_arrival_bits).sum(axis=1)
            weighted_service = (weights * mean_served_bits).sum(axis=1)
            overloads = np.maximum(overloads, _ratio_or_zero(weighted_arrivals, weighted_service))

            user_overloads = _ratio_or_zero(mean_arrival_bits, mean_served_bits)
            weights *= np.sqrt(user_overloads.clip(0.1, 10))
            weights = np.maximum(weights / weights.max(axis=1, keepdims=True), 1e-3)
        return float(np.median(overloads))


def mean_load(source: CellSource, late_price: float) -> MeanLoad:
    """Draw the fixed sample, replace its tasks by each user's mean arrival, and solve it."""
    steps = int(np.clip(_USER_BLOCKS // source.users, 10, 200))
    for trace in source.traces_in_use:
        steps = min(steps, len(trace))
    blocks, systems = source.sample(_EPISODES, steps)
    blocks[..., TASK] = _mean_arrival_bits(source, blocks[..., TASK])

    episode_after_episode = np.concatenate(blocks.swapaxes(0, 1))
    cells = CellBlocks(episode_after_episode, systems.repeat(steps, axis=0))
    inputs = (cells.blocks, cells.systems, late_price)
    bit_price, cost_j = memoised("mean load", inputs, partial(_bit_price_and_cost, cells, late_price))
    return MeanLoad(cells, bit_price, cost_j)


def _mean_arrival_bits(source: CellSource, sampled_bits: Array) -> Array | float:
    """Return the users' mean arrivals. They are exact if possible, and else means of `[steps, episodes, users]`."""
    if not source.alike:
        return sampled_bits.mean(axis=0)
    if source.traces_in_use:
        return sampled_bits.mean()
    workload = source.scenario.task
    count_factors = [factor for factor in (workload.probability, workload.poisson_mean) if factor is not None]
    return float(np.mean(workload.bits) * np.prod(count_factors))


def _bit_price_and_cost(cells: CellBlocks, late_price: float) -> tuple[float, float]:
    """Return the mean marginal cost of a bit and the mean cost of a block, from slightly smaller and larger tasks."""
    total_bits = cells.task_bits.sum()
    if total_bits == 0:
        return late_price, 0.0

    def total_cost_j(task_factor: float) -> float:
        solution = cells.serve(cells.task_bits * task_factor, late_price)
        return float(solution.totals["cost_j"].sum())

    low_j = total_cost_j(1 - _DIFFERENCE_STEP)
    high_j = total_cost_j(1 + _DIFFERENCE_STEP)
    bit_price = float((high_j - low_j) / (2 * _DIFFERENCE_STEP * total_bits))
    return bit_price, (low_j + high_j) / 2 / len(cells.blocks)


def _ratio_or_zero(numerator: Array, denominator: Array) -> Array:
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)
