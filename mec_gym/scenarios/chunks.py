"""Draw a large sample in parts, to bound its memory, with exactly the blocks that `sample_blocks` draws at once.

`BlockSource.draw` makes several *passes* over its episodes: one for task sizes, one for the helper's position, one for
fading, and so on. In a sample, all episodes share one generator, so each pass starts in the state in which the pass
before it ended, after the last episode. To draw only some of the episodes, each pass therefore needs its own generator.

Those starting states are found one at a time. A dry run over all parts, with the passes that are known so far, leaves
the last pass's generator in the state in which the next pass starts.
"""

import copy
import math
from collections.abc import Iterator
from itertools import repeat
from typing import cast

import numpy as np

from mec_gym.scenarios.channels import Generators
from mec_gym.scenarios.source import SAMPLE_EPISODE_BLOCKS, BlockSource
from mec_gym.support.checks import Array


class _UnknownPassError(Exception):
    """The draw has reached a pass whose starting state is not known yet."""


class _GeneratorPerPass:
    """Replaces the list of generators of `episodes` episodes. The n-th loop over it gives them all `pass_rngs[n]`."""

    def __init__(self, pass_rngs: Generators, episodes: int) -> None:
        self._remaining_rngs = iter(pass_rngs)
        self._episodes = episodes

    def __len__(self) -> int:
        return self._episodes

    def __iter__(self) -> Iterator[np.random.Generator]:
        rng = next(self._remaining_rngs, None)
        if rng is None:
            raise _UnknownPassError
        return repeat(rng, self._episodes)


def sample_in_parts(source: BlockSource, count: int, seed: int, part_blocks: int = 100_000) -> Iterator[Array]:
    """Yield the rows of `source.sample(count, seed)`, about `part_blocks` of them at a time."""
    episode_blocks = SAMPLE_EPISODE_BLOCKS if source.trace is None else 1
    episodes_per_part = math.ceil(part_blocks / episode_blocks)
    blocks_per_part = episodes_per_part * episode_blocks

    starting_rngs = [np.random.default_rng(seed)]
    while True:
        pass_rngs = copy.deepcopy(starting_rngs)
        is_dry_run = False
        for first_block in range(0, count, blocks_per_part):
            block_count = min(blocks_per_part, count - first_block)
            rngs = _GeneratorPerPass(pass_rngs, episodes=math.ceil(block_count / episode_blocks))
            try:
                inputs, _ = source.draw(cast(Generators, rngs), episode_blocks)
            except _UnknownPassError:
                is_dry_run = True
            else:
                by_episode = inputs[:-1].swapaxes(0, 1)
                yield np.concatenate(by_episode)[:block_count]
        if not is_dry_run:
            return
        starting_rngs.append(pass_rngs[-1])
