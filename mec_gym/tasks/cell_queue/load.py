"""What a scenario's mean load asks of its cell, from a fixed sample."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mec_gym.model.block import TASK
from mec_gym.scenarios import CellSource
from mec_gym.support.checks import Array
from mec_gym.tasks.cell_queue.memo import remembered
from mec_gym.tasks.cell_queue.serving import CellBlocks
from mec_gym.three_node.amounts import with_task

_EPISODES, _USER_BLOCKS = 8, 1600
_STEP, _ROUNDS = 0.01, 8
# Late prices this many times the default make the solver finish all that it can.
_FLAT_OUT = 1e6


class MeanLoad(NamedTuple):
    """If every user served its mean arrival in every block.

    Attributes:
        cells: the sample's blocks, episode after episode, with those means as their tasks.
        bit_price: the mean price of a bit, in J/bit.
        cost_j: the mean cost of a block.
    """

    cells: CellBlocks
    bit_price: float
    cost_j: float

    @property
    def arrival_bits(self) -> float:
        return float(self.cells.task_bits.mean())

    def overload(self, late_price: float) -> float:
        """The load over what the cell can carry, in the median episode. It errs low.

        For any weights on the users, no schedule finishes more weighted bits than the cell does at such prices.
        """
        return remembered("overload", (*self.cells, late_price), partial(self._overload, late_price))

    def _overload(self, late_price: float) -> float:
        arrivals = self.cells.task_bits.reshape(_EPISODES, -1, self.cells.blocks.shape[1])
        steps, means = arrivals.shape[1], arrivals[:, 0]
        endless = CellBlocks(with_task(self.cells.blocks, steps * self.cells.task_bits), self.cells.systems)
        weights, ratios = np.ones_like(means), np.zeros(_EPISODES)
        for _ in range(_ROUNDS if means.any() else 0):
            prices = _FLAT_OUT * late_price * weights.repeat(steps, axis=0)
            carried = endless.bits_under(prices).reshape(arrivals.shape).mean(axis=1)
            ratios = np.maximum(ratios, _ratio((weights * means).sum(axis=1), (weights * carried).sum(axis=1)))
            weights *= np.sqrt(_ratio(means, carried).clip(0.1, 10))
            weights = np.maximum(weights / weights.max(axis=1, keepdims=True), 1e-3)
        return float(np.median(ratios))


def mean_load(source: CellSource, late_price: float) -> MeanLoad:
    steps = min([int(np.clip(_USER_BLOCKS // source.users, 10, 200)), *map(len, source.replayed)])
    blocks, systems = source.sample(_EPISODES, steps)
    blocks[..., TASK], task = blocks[..., TASK].mean(axis=None if source.alike else 0), source.scenario.task
    if source.alike and not source.replayed:
        counts = [count for count in (task.probability, task.poisson_mean) if count is not None]
        blocks[..., TASK] = np.mean(task.bits) * np.prod(counts)
    cells = CellBlocks(np.concatenate(blocks.swapaxes(0, 1)), systems.repeat(steps, axis=0))
    return MeanLoad(cells, *remembered("mean load", (*cells, late_price), partial(_price_and_cost, cells, late_price)))


def _price_and_cost(cells: CellBlocks, late_price: float) -> tuple[float, float]:
    if not (bits := cells.task_bits.sum()):
        return late_price, 0.0
    low_j, high_j = (
        float(cells.serve(cells.task_bits * factor, late_price).totals["cost_j"].sum())
        for factor in (1 - _STEP, 1 + _STEP)
    )
    return float((high_j - low_j) / (2 * _STEP * bits)), (low_j + high_j) / 2 / len(cells.blocks)


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
