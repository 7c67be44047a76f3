"""Draw one user's episodes from a scenario. An episode's inputs are its channels and tasks, which no action changes."""

import copy
import math
from functools import cached_property

import numpy as np

from mec_gym.model import Block
from mec_gym.model.block import BLOCK_WIDTH, DURATION, GAIN_HINT, GAINS, MAX_GAIN, TASK
from mec_gym.scenarios.channels import Generators, fading_factors, helper_positions_m, link_gains, task_sizes, uniform
from mec_gym.scenarios.loading import ScenarioLike, load_scenario
from mec_gym.scenarios.replay import has_unmeasured_links, replay, start_rows, trace_rows
from mec_gym.scenarios.scenario import Scenario
from mec_gym.support.checks import Array, check_integer, check_number_array, import_callable

MAX_SAMPLED_BLOCKS = 10_000_000
SAMPLE_EPISODE_BLOCKS = 100
_MEAN_GAIN_SAMPLE_BLOCKS = 200_000
# Inputs are transposed in tiles of about this many blocks, which fit in the processor's cache.
_TILE_BLOCKS = 6400
# This type views the five floats of a block as one item, which NumPy copies faster than five.
_BLOCK_AS_ONE_ITEM = np.dtype((np.void, 8 * BLOCK_WIDTH))


class BlockSource:
    """Draws the blocks of one user. Creating it reads the scenario's trace and imports its channel function.

    Attributes:
        scenario: a scenario with one system and no heterogeneous users.
        trace: the rows of the scenario's trace, as `trace_rows` returns them, or None if it has no trace.
    """

    def __init__(self, scenario: Scenario) -> None:
        if scenario.has_heterogeneous_users:
            raise ValueError(
                f"The scenario {scenario.name!r} has heterogeneous users, in [each_user] or [[users]], which only a "
                "cell can play. Use MecCell-v0, or a scenario without those tables."
            )
        if scenario.draw is not None:
            raise ValueError(
                f"The scenario {scenario.name!r} draws a system for each episode, which only MecOffload-v0 with "
                "coding='relative' and MecCell-v0 can play. For anything else, take one of them: "
                "load_scenario(...).drawn(0)."
            )
        self.scenario = scenario
        self.trace = None if scenario.trace is None else trace_rows(scenario)[0]
        self._channel = import_callable(scenario.channel) if isinstance(scenario.channel, str) else scenario.channel

    def with_scenario(self, scenario: Scenario) -> "BlockSource":
        """Return a source for another scenario that has the same trace or channel function, which is reused."""
        source = copy.copy(self)
        source.scenario = scenario
        vars(source).pop("mean_gains", None)  # The cached value belongs to this scenario.
        return source

    def draw(self, rngs: Generators, blocks: int) -> tuple[Array, Array]:
        """Draw one episode from each generator. Return their blocks, `[blocks + 1, episodes, 5]`, and their lengths.

        The extra block is for the final observation. An episode is shorter than `blocks` only if its trace ends.
        """
        scenario = self.scenario
        task_bits = task_sizes(rngs, scenario.task, blocks + 1)
        durations_s = uniform(rngs, scenario.task.duration_s, blocks + 1)

        # A link's gain is its path gain times a factor. Where the trace has all the links, both are left at 1.
        path_gains = np.ones(3)
        factors = path_gains
        if self._channel is not None:
            factors = np.array([self.custom_gains(rng, blocks + 1) for rng in rngs])
        elif self.trace is None or has_unmeasured_links(self.trace):
            helper_m = helper_positions_m(rngs, scenario.geometry, durations_s)
            path_gains = link_gains(scenario.geometry, helper_m)
            factors = fading_factors(rngs, scenario.fading, blocks + 1, 3)
        inputs = _assemble_blocks(task_bits, durations_s, factors, path_gains)

        if self.trace is None:
            return inputs, np.full(len(rngs), blocks)
        starts = start_rows(rngs, self.trace, blocks)
        lengths = replay(self.trace, starts, inputs.swapaxes(0, 1))
        return inputs, lengths

    def sample(self, count: int, seed: int) -> Array:
        """Return `[count, 5]` blocks from consecutive short episodes, or from random rows of the trace."""
        rng = np.random.default_rng(seed)
        episode_blocks = SAMPLE_EPISODE_BLOCKS if self.trace is None else 1
        episodes = math.ceil(count / episode_blocks)
        inputs, _ = self.draw([rng] * episodes, episode_blocks)
        by_episode = inputs[:-1].swapaxes(0, 1)
        return by_episode.reshape(-1, BLOCK_WIDTH)[:count]

    def whole_trace(self, seed: int) -> Array:
        """Return a block for every row of the trace in order, `[rows, 5]`. `seed` fixes what the trace lacks."""
        assert self.trace is not None
        inputs, _ = self.draw([np.random.default_rng(seed)], len(self.trace))
        return inputs[:-1, 0]

    @cached_property
    def mean_gains(self) -> Array:
        """The mean gain of each link.

        It is exact for a measured link, and for a helper at a fixed position. Otherwise it comes from a fixed sample.
        """
        scenario = self.scenario
        if self.trace is not None:
            measured_means = self.trace[:, :3].mean(axis=0)
            if not has_unmeasured_links(self.trace):
                return measured_means
            without_trace = BlockSource(scenario.model_copy(update={"trace": None}))
            return np.where(np.isnan(measured_means), without_trace.mean_gains, measured_means)

        if scenario.generated and not scenario.geometry.has_helper_range:
            # Fading has mean 1. Shadowing whose natural logarithm has deviation sigma has mean exp(sigma**2 / 2).
            sigma = scenario.fading.shadowing_db * math.log(10) / 10
            helper_m = scenario.geometry.helper_distance_m[0]
            return link_gains(scenario.geometry, helper_m) * math.exp(sigma**2 / 2)
        return self.sample(_MEAN_GAIN_SAMPLE_BLOCKS, seed=0)[:, GAINS].mean(axis=0)

    def custom_gains(self, rng: np.random.Generator, blocks: int) -> Array:
        """Call the user's channel function for one episode, and return its gains `[blocks, 3]` after checking them."""
        gains = check_number_array("The channel function's gains", self._channel(rng, blocks), 0, MAX_GAIN, GAIN_HINT)
        if gains.shape != (blocks, 3):
            raise ValueError(f"The channel function must return shape ({blocks}, 3), got {gains.shape}.")
        return gains


def _assemble_blocks(task_bits: Array, durations_s: Array, factors: Array, path_gains: Array) -> Array:
    """Combine arrays `[episodes, blocks, ...]` into `[blocks, episodes, 5]`, the order in which blocks are played."""
    episodes, blocks = task_bits.shape
    inputs = np.empty((blocks, episodes, BLOCK_WIDTH))
    factors = np.broadcast_to(factors, (episodes, blocks, 3))
    path_gains = np.broadcast_to(path_gains, (episodes, blocks, 3))

    episodes_per_tile = max(_TILE_BLOCKS // blocks, 1)
    for start in range(0, episodes, episodes_per_tile):
        chosen = slice(start, start + episodes_per_tile)
        tile = np.empty((*task_bits[chosen].shape, BLOCK_WIDTH))
        tile[..., TASK] = task_bits[chosen]
        tile[..., DURATION] = durations_s[chosen]
        for link in range(3):
            np.multiply(factors[chosen, :, link], path_gains[chosen, :, link], out=tile[..., GAINS.start + link])
        inputs.view(_BLOCK_AS_ONE_ITEM)[:, chosen] = tile.view(_BLOCK_AS_ONE_ITEM).swapaxes(0, 1)
    return inputs


def sample_blocks(count: int, scenario: ScenarioLike = "rayleigh", seed: int = 0) -> Block:
    """Draw one user's blocks from a scenario, as consecutive episodes of 100, or as random rows of its trace.

    Args:
        count: the number of blocks, at most 10 million.
        scenario: a preset's name, a TOML file, a dict or a `Scenario`. It must have one system, and no heterogeneous
            users.
        seed: fixes the draw.

    Returns:
        A `Block` of shape `[count]`: sizes in bits, lengths in seconds and linear power gains.

    Example:
        >>> blocks = mec_gym.sample_blocks(3, "paper")
        >>> blocks.task_bits.tolist(), f"{blocks.gain_user_ap[0]:.1e}"
        ([100000.0, 100000.0, 100000.0], '6.4e-11')
    """
    source = BlockSource(load_scenario(scenario))
    count = check_integer("count", count, 1, MAX_SAMPLED_BLOCKS)
    seed = check_integer("seed", seed, 0)
    return Block.from_table(source.sample(count, seed))
