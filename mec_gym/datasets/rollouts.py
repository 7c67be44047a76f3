"""A policy's episodes as trajectories: observations, actions and rewards."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from mec_gym.core import Episodes, Problem
from mec_gym.core.actions import action_limits, random_actions
from mec_gym.core.horizons import terminates
from mec_gym.policies import Policy
from mec_gym.scoring.evaluation import drawn_chunks
from mec_gym.scoring.playing import Played, doubts, play
from mec_gym.support.checks import Array

_CHUNK_EPISODES = 1024


class Rollout(NamedTuple):
    """One episode, which `reset(seed=seed)` starts. `observations` has one more entry than the other arrays."""

    seed: int
    observations: Array
    actions: Array
    rewards: Array
    infos: dict[str, Array]
    is_whole: bool
    terminated: bool


def rollouts(
    policy: Policy, task: Problem, seeds: range, noise: float, on_done: Callable[[int], None]
) -> Iterator[Rollout]:
    """Play an episode for each seed. `noise` is as in `write_dataset`, and `on_done` hears how many are over."""
    player = policy
    if (physical := policy.physical) is not None:  # Data needs actions, so its allocations go through the action space.
        player = copy.copy(policy)
        player.batched, player.physical = physical.batched, None
        player.rule = policy.rule if player.batched else partial(_one_at_a_time, policy.rule)
    # Noise is added where actions reach the task, so it works alike behind any wrappers.
    perturb = partial(_with_noise, task.action_space, noise, np.random.default_rng([seeds[0], 1]))
    for first, these, drawn in drawn_chunks(task, seeds, _CHUNK_EPISODES):
        drawn.perturb = perturb
        played = play(player, drawn, these, first, lambda done, first=first: on_done(first + done))  # type: ignore[misc]
        policy.note(*doubts(task, drawn, played, policy.limit))
        yield from _split(task, played, these, drawn.lengths)


def _one_at_a_time(rule: Callable[[Array], Array], observation: Array) -> Array:
    return rule(observation[None])[0]


def _with_noise(space: spaces.Space[Any], noise: float, rng: np.random.Generator, actions: Array) -> Array:
    """Actions just as they will be stored, so that replaying them gives the same rewards."""
    least, greatest = action_limits(space)
    if isinstance(space, spaces.Box):
        half_widths = np.where(np.isfinite(greatest - least), (greatest - least) / 2, 1)
        noisy = actions + half_widths * rng.normal(0, noise, actions.shape)
        return np.clip(noisy, least, greatest).astype(space.dtype)
    is_random = rng.random(actions.shape) < noise
    return np.where(is_random, random_actions(space, rng, len(actions)), actions)


def _split(task: Problem, played: Played, seeds: Sequence[int], full_lengths: Array) -> Iterator[Rollout]:
    again, quantities, actions = Episodes.on(task, played.inputs, played.lengths), played.quantities, played.choices
    seen, rewarded = [again.observe()], []
    for step in range(again.lengths.max()):
        rewarded.append(again.advance(quantities.map(partial(np.take, indices=step, axis=-2))))
        seen.append(again.observe())
    observations, rewards = np.stack(seen), np.stack(rewarded)
    infos = dict(zip(task.common_info_keys, quantities.table, strict=False))
    infos |= {key: quantities.own[key] for key in task.info_keys}
    for index, (seed, length) in enumerate(zip(seeds, again.lengths, strict=True)):
        own = np.s_[:length, index]
        info = {key: values[own] for key, values in infos.items()}
        is_whole = bool(length == full_lengths[index])
        ends = is_whole, is_whole and terminates(task)
        own_actions = actions[own].astype(task.action_space.dtype)
        yield Rollout(seed, observations[: length + 1, index], own_actions, rewards[own], info, *ends)
