"""Which episodes an evaluation scores: their seeds, their number, and drawing them a chunk at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mec_gym.core import Episodes, Problem
from mec_gym.support.checks import check_integer
from mec_gym.tasks import TASKS

MAX_BLOCKS = 100_000_000
MAX_SEED = 2**32 - 1
# A chunk holds at most this many numbers and this many episodes, so that memory does not grow with an evaluation.
_CHUNK_NUMBERS = 1_000_000
_CHUNK_EPISODES = 4096


class Chunk(NamedTuple):
    """Consecutive episodes of an evaluation, drawn and not yet played. The first one has the number `first_episode`."""

    first_episode: int
    seeds: range
    episodes: Episodes


def episode_seed(seed: int, episode: int) -> int:
    """Return the `reset` seed of an evaluation's episode. It is far from the small seeds that training scripts use."""
    return (seed + 1) * 2**32 + episode


def episode_seeds(task: Problem, episodes: int, seed: int) -> range:
    """Check the size and the seed of an evaluation, and return the seeds of all its episodes."""
    episodes = check_integer(f"episodes (of {task.steps:,} blocks)", episodes, 1, MAX_BLOCKS // task.steps)
    seed = check_integer("seed", seed, 0, MAX_SEED)
    first_seed = episode_seed(seed, 0)
    return range(first_seed, first_seed + episodes)


def episodes_for(task: Problem, blocks: int, least: int = 1) -> int:
    """Return a default number of episodes: enough to hold `blocks`, unless the task's reference is too slow."""
    episodes = max(blocks // task.steps, least)
    limit = slow_reference_episodes(task)
    return episodes if limit is None else min(episodes, limit)


def slow_reference_episodes(task: Problem) -> int | None:
    """Return the most episodes that are scored by default if the task's reference is slow, and otherwise None."""
    if task.env_id not in TASKS:
        return None
    return TASKS[task.env_id].few_episodes


def draw_chunks(task: Problem, seeds: range, max_episodes: int | None = None) -> Iterator[Chunk]:
    """Draw an episode for each seed, in chunks of at most `max_episodes`."""
    fitting_episodes = max(_CHUNK_NUMBERS // (task.steps * task.row_width), 1)
    chunk_size = min(fitting_episodes, max_episodes or _CHUNK_EPISODES)
    for first_episode in range(0, len(seeds), chunk_size):
        chunk_seeds = seeds[first_episode : first_episode + chunk_size]
        episodes = Episodes(task, len(chunk_seeds))
        episodes.start([np.random.default_rng(seed) for seed in chunk_seeds])
        yield Chunk(first_episode, chunk_seeds, episodes)
