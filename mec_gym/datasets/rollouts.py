"""Play a policy, and return its episodes as trajectories of observations, actions and rewards."""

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
from mec_gym.scoring.played import Played
from mec_gym.scoring.playing import Advance, play
from mec_gym.scoring.scored_episodes import draw_chunks
from mec_gym.support.checks import Array

_CHUNK_EPISODES = 1024


class Rollout(NamedTuple):
    """One episode of a policy.

    Attributes:
        seed: the seed with which `reset` starts this episode.
        observations: one for each step, and one more after the last step.
        actions, rewards: one for each step.
        infos: for each key of a step's info, its value at each step.
        is_complete: whether the episode ran to the task's own end, and was not cut short by a time limit or a wrapper.
        terminated: whether its last step is `terminated` in Gymnasium's sense. Otherwise it is `truncated`.
    """

    seed: int
    observations: Array
    actions: Array
    rewards: Array
    infos: dict[str, Array]
    is_complete: bool
    terminated: bool


def play_rollouts(policy: Policy, task: Problem, seeds: range, noise: float, advance: Advance) -> Iterator[Rollout]:
    """Play one episode for each seed.

    `noise` is as in `write_dataset`. `advance` is called with the number of episodes that have just been played.
    """
    acting_policy = _through_action_space(policy)
    # Noise is added where actions reach the task, so that it has the same effect behind any wrappers.
    noise_rng = np.random.default_rng([seeds[0], 1])
    perturb = partial(_add_noise, task.action_space, noise, noise_rng)

    for chunk in draw_chunks(task, seeds, _CHUNK_EPISODES):
        chunk.episodes.perturb = perturb
        played = play(acting_policy, chunk, advance)
        policy.note(*acting_policy.notes)
        yield from _split_into_rollouts(task, played, chunk.seeds, chunk.episodes.lengths)


def _through_action_space(policy: Policy) -> Policy:
    """Return a policy that gives actions. A data set needs these even if the policy decides in physical units."""
    if policy.physical is None:
        return policy

    acting_policy = copy.copy(policy)
    acting_policy.physical = None
    acting_policy.batched = policy.physical.batched
    if not acting_policy.batched:
        acting_policy.rule = partial(_act_on_one_observation, policy.rule)
    return acting_policy


def _act_on_one_observation(batch_rule: Callable[[Array], Array], observation: Array) -> Array:
    return batch_rule(observation[None])[0]


def _add_noise(space: spaces.Space[Any], noise: float, rng: np.random.Generator, actions: Array) -> Array:
    """Return noisy actions, clipped and rounded as they will be stored, so that a replay gives the same rewards."""
    low, high = action_limits(space)
    if isinstance(space, spaces.Box):
        widths = high - low
        half_widths = np.where(np.isfinite(widths), widths / 2, 1)
        noisy_actions = actions + half_widths * rng.normal(0, noise, actions.shape)
        return np.clip(noisy_actions, low, high).astype(space.dtype)

    is_random = rng.random(actions.shape) < noise
    return np.where(is_random, random_actions(space, rng, len(actions)), actions)


def _split_into_rollouts(task: Problem, played: Played, seeds: Sequence[int], full_lengths: Array) -> Iterator[Rollout]:
    """Yield each of a batch of played episodes. `full_lengths` are their lengths if nothing cuts them short."""
    observations, rewards = _replay(task, played)
    infos = dict(zip(task.common_info_keys, played.quantities.table, strict=False))
    for key in task.info_keys:
        infos[key] = played.quantities.own[key]

    for index, (seed, length) in enumerate(zip(seeds, played.lengths, strict=True)):
        is_complete = bool(length == full_lengths[index])
        yield Rollout(
            seed=seed,
            observations=observations[: length + 1, index],
            actions=played.choices[:length, index].astype(task.action_space.dtype),
            rewards=rewards[:length, index],
            infos={key: values[:length, index] for key, values in infos.items()},
            is_complete=is_complete,
            terminated=is_complete and terminates(task),
        )


def _replay(task: Problem, played: Played) -> tuple[Array, Array]:
    """Return the observations and rewards of played episodes, with steps on the first axis and episodes on the second.

    Playing records neither, so they are computed by advancing the same episodes through the recorded quantities.
    """
    episodes = Episodes.from_inputs(task, played.inputs, played.lengths)
    observations = [episodes.observe()]
    rewards = []
    for step in range(episodes.lengths.max()):
        step_quantities = played.quantities.map(partial(np.take, indices=step, axis=-2))
        rewards.append(episodes.advance(step_quantities))
        observations.append(episodes.observe())
    return np.stack(observations), np.stack(rewards)
