"""A causal policy for correlated blocks: a small network, fitted to the scenario by exact gradients.

The derivative of a block's cost is the price of its last bit. So attempting one more bit now changes an episode's cost
by that price, less the price at which the later blocks would have finished it.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mec_gym.model import System
from mec_gym.model.block import DURATION, GAINS, TASK
from mec_gym.scenarios import BlockSource
from mec_gym.solvers.api import solve_rows
from mec_gym.solvers.horizon import bits_at_price, last_bit_prices
from mec_gym.solvers.solution import BIT_PRICE, LATE, SCHEME_NODES
from mec_gym.support.checks import Array
from mec_gym.three_node.amounts import with_task

# No evaluation draws from this seed.
_SEED = 14
_FITTED_BLOCKS, _BATCH_BLOCKS, _UPDATES, _LEARNING_RATE = 300_000, 2560, 700, 1e-2
_HIDDEN = (32, 32)
# In a long episode, the mean gain is that of about this many blocks.
_MEMORY_BLOCKS = 8
# A trace's gains get this much noise in each episode and each block, or the network would overfit a short one.
_STD_DB = (2.0, 0.5)


class Memory(NamedTuple):
    """What is kept of an episode's gains up to the present block, each `[n, 3]`, and of how many blocks, `[n, 1]`."""

    present: Array
    previous: Array
    mean: Array
    blocks: Array

    @classmethod
    def first(cls, gains: Array) -> "Memory":
        return cls(gains, gains, gains, np.ones_like(gains[..., :1]))

    def then(self, gains: Array) -> "Memory":
        blocks = np.minimum(self.blocks + 1, _MEMORY_BLOCKS)
        return Memory(gains, self.present, self.mean + (gains - self.mean) / blocks, blocks)


class Job(NamedTuple):
    system: System
    late_price: float
    bits: float
    blocks: int

    def run(self, blocks: Array) -> tuple[Array, Array]:
        """The bits that `blocks [n, 5]` finish of their tasks, and the price of the last."""
        answers = solve_rows(blocks, self.system, SCHEME_NODES["joint"], self.late_price)
        return blocks[:, TASK] - answers[:, LATE], answers[:, BIT_PRICE]


class Planner:
    """The share of the bits left to attempt. Before it is fitted, that is the even share."""

    def __init__(self, job: Job, inputs: Array, rng: np.random.Generator) -> None:
        self.job = job
        sample = with_task(inputs[:, : max(4000 // job.blocks, 1)], job.bits / job.blocks)
        self._price = float(np.median(last_bit_prices(sample, job.system, job.late_price)))
        self._floor = 1e-3 * np.quantile(sample[..., GAINS], 0.75, axis=(0, 1)) + 1e-30
        logs = np.vstack([self._logs(*step) for step in _with_memory(sample)])
        self._shift, self._scale = logs.mean(axis=0), np.maximum(logs.std(axis=0), 0.1)
        sizes = [logs.shape[1] + 3, *_HIDDEN, 1]
        # The last row of a layer holds its biases.
        self.layers = [rng.normal(0, n**-0.5, (n + 1, m)).astype(np.float32) for n, m in pairwise(sizes)]
        self.layers[-1][:] = 0

    def view(self, blocks: Array, memory: Memory) -> Array:
        """All that the network is told of the channel."""
        return np.clip((self._logs(blocks, memory) - self._shift) / self._scale, -6, 6).astype(np.float32)

    def _logs(self, blocks: Array, memory: Memory) -> Array:
        """Of the gains, and of the rates that the present and the mean ones give at a typical price."""
        usual = with_task(blocks, 0.0)
        usual[:, GAINS] = memory.mean
        rates = [
            bits_at_price(each, self.job.system, self._price).bits / blocks[:, DURATION] for each in (blocks, usual)
        ]
        # Without a helper, its links are drawn but never observed.
        used = np.array([self.job.system.has_helper, True, self.job.system.has_helper])
        gains = [gains * used + self._floor for gains in (memory.present, memory.previous, memory.mean)]
        return np.log(np.column_stack([*gains, *rates, blocks[:, DURATION], memory.blocks]) + 1e-300)

    def shares(self, view: Array, bits_left: Array, blocks_left: Array | int) -> Array:
        return self.forward(view, bits_left, blocks_left)[0]

    def forward(self, view: Array, bits_left: Array, blocks_left: Array | int) -> tuple[Array, list[Array]]:
        """The shares, and each layer's input."""
        values = np.empty((len(view), view.shape[1] + 3), np.float32)
        pace = bits_left * self.job.blocks / (self.job.bits * blocks_left)
        values[:, :-3], values[:, -3] = view, 2 * np.log(pace + 0.01)
        values[:, -2], values[:, -1] = 6 / blocks_left - 1.5, 3 * blocks_left / self.job.blocks - 1.5
        activations = [values]
        for layer in self.layers[:-1]:
            activations.append(np.tanh(activations[-1] @ layer[:-1] + layer[-1]))
        boost = (activations[-1] @ self.layers[-1][:-1] + self.layers[-1][-1])[:, 0].astype(float)
        return 1 / (1 + (blocks_left - 1) * np.exp(-np.clip(boost, -30, 30))), activations

    def gradients(self, inputs: Array, views: Array) -> list[Array]:
        """Of the episodes' mean cost in units of the job's typical one, for each layer."""
        job, bits_left, played = self.job, np.full(inputs.shape[1], self.job.bits), []
        for step in range(job.blocks):
            shares, activations = self.forward(views[step], bits_left, job.blocks - step)
            done, prices = job.run(with_task(inputs[step], shares * bits_left))
            played.append((bits_left, shares, prices, activations))
            bits_left = np.maximum(bits_left - done, 0)
        later, deltas = played[-1][2], []
        for bits_left, shares, prices, _ in reversed(played):
            deltas.append(bits_left * shares * (1 - shares) * (prices - later))
            later = shares * prices + (1 - shares) * later
        delta = (np.concatenate(deltas[::-1]) / (self._price * job.bits * inputs.shape[1])).astype(np.float32)[:, None]
        gradients = []
        for index in reversed(range(len(self.layers))):
            below = np.concatenate([step[-1][index] for step in played])
            gradients.append(np.vstack([below.T @ delta, delta.sum(axis=0)]))
            delta = (delta @ self.layers[index][:-1].T) * (1 - below * below)
        return gradients[::-1]


def _with_memory(inputs: Array) -> Iterator[tuple[Array, Memory]]:
    memory = None
    for blocks in inputs:
        memory = Memory.first(blocks[:, GAINS]) if memory is None else memory.then(blocks[:, GAINS])
        yield blocks, memory


def fit_planner(source: BlockSource, job: Job) -> Planner:
    rng = np.random.default_rng(_SEED)
    inputs = source.draw([rng] * (_FITTED_BLOCKS // job.blocks), job.blocks)[0][:-1]
    if source.trace is not None:
        noise_db = rng.normal(0, _STD_DB[0], (inputs.shape[1], 3)) + rng.normal(0, _STD_DB[1], (*inputs.shape[:2], 3))
        inputs[..., GAINS] *= 10 ** (noise_db / 10)
    planner = Planner(job, inputs, rng)
    views = np.stack([planner.view(*step) for step in _with_memory(inputs)])
    means, squares = ([np.zeros_like(layer) for layer in planner.layers] for _ in range(2))
    for update in range(1, _UPDATES + 1 if job.blocks > 1 else 0):  # Adam, with a rate that falls to nothing.
        batch = rng.integers(inputs.shape[1], size=max(_BATCH_BLOCKS // job.blocks, 16))
        rate = _LEARNING_RATE * (1 - update / _UPDATES) * math.sqrt(1 - 0.99**update) / (1 - 0.9**update)
        gradients = planner.gradients(inputs[:, batch], views[:, batch])
        for layer, gradient, mean, square in zip(planner.layers, gradients, means, squares, strict=True):
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient * gradient - square)
            layer -= rate * mean / (np.sqrt(square) + 1e-12)
    return planner
