"""The deadline task's causal policy for correlated blocks, which is a small network fitted to the scenario.

The problem is to choose, in each block `t`, the share `x[t]` of the `q[t]` bits left that is attempted:

    minimise    the mean over episodes of the sum of C[t](x[t] * q[t])
    subject to  q[0] = the job's bits, q[t + 1] = q[t] - the bits finished in block t, and x = 1 in the last block

`C[t]` is the least cost of block `t` as a function of its bits, and `x[t]` may depend only on the blocks so far. With
`k` blocks left, the network's output `z` sets `x = 1 / (1 + (k - 1) * exp(-z))`, so `z = 0` spreads the bits evenly.

The method is stochastic gradient descent with Adam, on gradients that are backpropagated through whole episodes. The
derivative of `C[t]` is the price `p[t]` of the block's last bit, which the solver returns. If `m[t]` is the marginal
cost of one more bit left at the start of block `t`, then

    m[t] = x[t] * p[t] + (1 - x[t]) * m[t + 1]
    d cost / d z[t] = q[t] * x[t] * (1 - x[t]) * (p[t] - m[t + 1])

That is, attempting one more bit now costs its price, and saves the price at which later blocks would have finished it.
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
from mec_gym.solvers.horizon import bits_at_price, optimal_bit_prices
from mec_gym.solvers.solution import BIT_PRICE, LATE, SCHEME_NODES
from mec_gym.support.checks import Array
from mec_gym.three_node.amounts import with_task_bits

# No evaluation draws from this seed.
_SEED = 14
_FITTED_BLOCKS = 300_000
_BATCH_BLOCKS = 2560
_MIN_BATCH_EPISODES = 16
_UPDATES = 700
_LEARNING_RATE = 1e-2
# Adam's running means of the gradient and of its square move by these shares, which are `1 - beta1` and `1 - beta2`.
_MEAN_RATE = 0.1
_SQUARE_RATE = 0.01
_ADAM_EPSILON = 1e-12
# A trace's gains get noise with these standard deviations, or the network would overfit a short trace.
_EPISODE_NOISE_DB = 2.0
_BLOCK_NOISE_DB = 0.5

_HIDDEN_SIZES = (32, 32)
# After the channel's features, the network has this many inputs that describe the job's progress.
_PROGRESS_INPUTS = 3
# In a long episode, the mean gain is a moving average over about this many blocks.
_MEMORY_BLOCKS = 8
# The channel's features are standardised on about this many blocks, and clipped at this many standard deviations.
_STANDARDISING_BLOCKS = 4000
_FEATURE_LIMIT = 6
# A feature that hardly varies is divided by this, and not by its tiny standard deviation.
_MIN_FEATURE_SCALE = 0.1
# The network's output is clipped to this, so that its exponential cannot overflow.
_OUTPUT_LIMIT = 30


class Memory(NamedTuple):
    """What the planner remembers of each episode's channel.

    Attributes:
        present, previous: the gains `[n, 3]` of this block and of the one before it.
        mean: the running mean of the gains, `[n, 3]`.
        blocks: how many blocks that mean covers, `[n, 1]`.
    """

    present: Array
    previous: Array
    mean: Array
    blocks: Array

    @classmethod
    def start(cls, gains: Array) -> "Memory":
        """Return the memory in an episode's first block."""
        return cls(present=gains, previous=gains, mean=gains, blocks=np.ones_like(gains[..., :1]))

    def advance(self, gains: Array) -> "Memory":
        """Return the memory in the next block, which has these gains."""
        blocks = np.minimum(self.blocks + 1, _MEMORY_BLOCKS)
        mean = self.mean + (gains - self.mean) / blocks
        return Memory(present=gains, previous=self.present, mean=mean, blocks=blocks)


class Job(NamedTuple):
    """A job of `bits` that is due after `blocks` blocks on `system`. Pickled tasks refer to this class by name."""

    system: System
    late_price: float
    bits: float
    blocks: int

    def run(self, blocks: Array) -> tuple[Array, Array]:
        """Run `blocks [n, 5]` optimally. Return the bits that each finishes, and the price of its last bit."""
        solutions = solve_rows(blocks, self.system, SCHEME_NODES["joint"], self.late_price)
        return blocks[:, TASK] - solutions[:, LATE], solutions[:, BIT_PRICE]


class _PlayedStep(NamedTuple):
    """What backpropagation needs from one block of a batch of episodes: `q`, `x`, `p` and each layer's input."""

    bits_left: Array
    shares: Array
    prices: Array
    layer_inputs: list[Array]


class Planner:
    """The network that gives the share of the bits left to attempt. Before it is fitted, it spreads them evenly.

    Args:
        job: the job to plan for.
        inputs: the blocks `[steps, episodes, 5]` of episodes on which the features are standardised.
        rng: the source of the initial weights.

    Attributes:
        layers: each layer's weights, `[inputs + 1, outputs]`. The last row holds the biases.
        _price: the median price of a block's last bit when the job is spread evenly.
        _floor: a small gain for each link, which is added to its gains so that their logs are finite.
        _shift, _scale: the mean and the standard deviation of each feature of the channel.
    """

    def __init__(self, job: Job, inputs: Array, rng: np.random.Generator) -> None:
        self.job = job
        episodes = max(_STANDARDISING_BLOCKS // job.blocks, 1)
        sample = with_task_bits(inputs[:, :episodes], job.bits / job.blocks)
        self._price = float(np.median(optimal_bit_prices(sample, job.system, job.late_price)))
        self._floor = 1e-3 * np.quantile(sample[..., GAINS], 0.75, axis=(0, 1)) + 1e-30

        features = np.vstack([self._raw_features(blocks, memory) for blocks, memory in _steps_with_memory(sample)])
        self._shift = features.mean(axis=0)
        self._scale = np.maximum(features.std(axis=0), _MIN_FEATURE_SCALE)

        sizes = [features.shape[1] + _PROGRESS_INPUTS, *_HIDDEN_SIZES, 1]
        self.layers: list[Array] = []
        for fan_in, fan_out in pairwise(sizes):
            weights = rng.normal(0, fan_in**-0.5, (fan_in + 1, fan_out))
            self.layers.append(weights.astype(np.float32))
        self.layers[-1][:] = 0

    def channel_features(self, blocks: Array, memory: Memory) -> Array:
        """Return the network's standardised inputs that describe the channel, for `blocks [n, 5]`."""
        standardised = (self._raw_features(blocks, memory) - self._shift) / self._scale
        return np.clip(standardised, -_FEATURE_LIMIT, _FEATURE_LIMIT).astype(np.float32)

    def _raw_features(self, blocks: Array, memory: Memory) -> Array:
        """Return the logs of the remembered gains, of two rates, of the duration and of the memory's length.

        The rates are those at which the present and the mean channel finish bits at a typical price.
        """
        system = self.job.system
        durations_s = blocks[:, DURATION]
        mean_blocks = with_task_bits(blocks, 0.0)
        mean_blocks[:, GAINS] = memory.mean
        present_bps = bits_at_price(blocks, system, self._price).bits / durations_s
        mean_bps = bits_at_price(mean_blocks, system, self._price).bits / durations_s

        # Without a helper, its links are drawn but never observed, so the network must not depend on them.
        is_observed = np.array([system.has_helper, True, system.has_helper])
        present = memory.present * is_observed + self._floor
        previous = memory.previous * is_observed + self._floor
        mean = memory.mean * is_observed + self._floor

        features = np.column_stack([present, previous, mean, present_bps, mean_bps, durations_s, memory.blocks])
        return np.log(features + 1e-300)  # A rate can be 0.

    def shares(self, features: Array, bits_left: Array, blocks_left: Array | int) -> Array:
        """Return the share of the bits left to attempt now."""
        shares, _ = self._forward(features, bits_left, blocks_left)
        return shares

    def _forward(self, features: Array, bits_left: Array, blocks_left: Array | int) -> tuple[Array, list[Array]]:
        """Return the shares, and the input of each layer."""
        # The pace is the bits left for each block left, relative to the whole job's bits for each block.
        pace = bits_left * self.job.blocks / (self.job.bits * blocks_left)
        # The constants give the progress inputs about the same range as the standardised features.
        inputs = np.empty((len(features), features.shape[1] + _PROGRESS_INPUTS), np.float32)
        inputs[:, :-_PROGRESS_INPUTS] = features
        inputs[:, -3] = 2 * np.log(pace + 0.01)
        inputs[:, -2] = 6 / blocks_left - 1.5
        inputs[:, -1] = 3 * blocks_left / self.job.blocks - 1.5

        layer_inputs = [inputs]
        for layer in self.layers[:-1]:
            layer_inputs.append(np.tanh(layer_inputs[-1] @ layer[:-1] + layer[-1]))
        last_layer = self.layers[-1]
        outputs = layer_inputs[-1] @ last_layer[:-1] + last_layer[-1]

        logits = np.clip(outputs[:, 0].astype(float), -_OUTPUT_LIMIT, _OUTPUT_LIMIT)
        shares = 1 / (1 + (blocks_left - 1) * np.exp(-logits))
        return shares, layer_inputs

    def gradients(self, inputs: Array, features: Array) -> list[Array]:
        """Return each layer's gradient of the episodes' mean cost, in units of a typical job's cost.

        `inputs` and `features` are both `[steps, episodes, ...]`.
        """
        played = self._play(inputs, features)
        typical_total_j = self._price * self.job.bits * inputs.shape[1]
        output_gradients = (_output_gradients_j(played) / typical_total_j).astype(np.float32)

        # All the steps are backpropagated through the layers as one batch. The slope of tanh is `1 - tanh**2`.
        deltas = output_gradients[:, None]
        gradients = []
        for index in reversed(range(len(self.layers))):
            layer_input = np.concatenate([step.layer_inputs[index] for step in played])
            gradients.append(np.vstack([layer_input.T @ deltas, deltas.sum(axis=0)]))
            deltas = (deltas @ self.layers[index][:-1].T) * (1 - layer_input * layer_input)
        return gradients[::-1]

    def _play(self, inputs: Array, features: Array) -> list[_PlayedStep]:
        """Play whole episodes with the present weights."""
        job = self.job
        bits_left = np.full(inputs.shape[1], job.bits)
        played = []
        for step in range(job.blocks):
            shares, layer_inputs = self._forward(features[step], bits_left, job.blocks - step)
            finished_bits, prices = job.run(with_task_bits(inputs[step], shares * bits_left))
            played.append(_PlayedStep(bits_left, shares, prices, layer_inputs))
            bits_left = np.maximum(bits_left - finished_bits, 0)
        return played


def _output_gradients_j(played: list[_PlayedStep]) -> Array:
    """Return `d cost / d z` for every step and episode, `[steps * episodes]`, by the recursion for `m`."""
    later_prices = played[-1].prices
    gradients_j = []
    for step in reversed(played):
        shares = step.shares
        gradients_j.append(step.bits_left * shares * (1 - shares) * (step.prices - later_prices))
        later_prices = shares * step.prices + (1 - shares) * later_prices
    return np.concatenate(gradients_j[::-1])


def _steps_with_memory(inputs: Array) -> Iterator[tuple[Array, Memory]]:
    """Yield each step's blocks from `inputs [steps, episodes, 5]`, with the memory at that step."""
    memory = Memory.start(inputs[0, :, GAINS])
    yield inputs[0], memory
    for blocks in inputs[1:]:
        memory = memory.advance(blocks[:, GAINS])
        yield blocks, memory


def fit_planner(source: BlockSource, job: Job) -> Planner:
    """Return a planner that is fitted to episodes from `source`."""
    rng = np.random.default_rng(_SEED)
    inputs = _training_episodes(source, job, rng)
    planner = Planner(job, inputs, rng)
    if job.blocks == 1:  # The only block must attempt the whole job, so there is nothing to learn.
        return planner

    features = np.stack([planner.channel_features(blocks, memory) for blocks, memory in _steps_with_memory(inputs)])
    batch_episodes = max(_BATCH_BLOCKS // job.blocks, _MIN_BATCH_EPISODES)
    means = [np.zeros_like(layer) for layer in planner.layers]
    squares = [np.zeros_like(layer) for layer in planner.layers]
    for update in range(1, _UPDATES + 1):
        batch = rng.integers(inputs.shape[1], size=batch_episodes)
        gradients = planner.gradients(inputs[:, batch], features[:, batch])
        step_size = _adam_step_size(update)
        for layer, gradient, mean, square in zip(planner.layers, gradients, means, squares, strict=True):
            mean += _MEAN_RATE * (gradient - mean)
            square += _SQUARE_RATE * (gradient * gradient - square)
            layer -= step_size * mean / (np.sqrt(square) + _ADAM_EPSILON)
    return planner


def _training_episodes(source: BlockSource, job: Job, rng: np.random.Generator) -> Array:
    """Return the blocks `[steps, episodes, 5]` to fit on."""
    episodes = _FITTED_BLOCKS // job.blocks
    drawn, _ = source.draw([rng] * episodes, job.blocks)
    inputs = drawn[:-1]
    if source.trace is not None:
        episode_noise_db = rng.normal(0, _EPISODE_NOISE_DB, (episodes, 3))
        block_noise_db = rng.normal(0, _BLOCK_NOISE_DB, (job.blocks, episodes, 3))
        inputs[..., GAINS] *= 10 ** ((episode_noise_db + block_noise_db) / 10)
    return inputs


def _adam_step_size(update: int) -> float:
    """Return the learning rate, which falls linearly to 0, with Adam's correction for its means starting at 0."""
    learning_rate = _LEARNING_RATE * (1 - update / _UPDATES)
    mean_correction = 1 - (1 - _MEAN_RATE) ** update
    square_correction = 1 - (1 - _SQUARE_RATE) ** update
    return learning_rate * math.sqrt(square_correction) / mean_correction
