"""Play a policy on a chunk of episodes.

There are two ways. Most policies are played directly on the task, many episodes at once if they take batches. A policy
that needs the user's environment or wrappers is played in them, in a plain Gymnasium loop.
"""

import time
from collections.abc import Callable
from statistics import fmean
from typing import Any, TypeAlias, TypeVar

import numpy as np
from gymnasium.error import ResetNeeded

from mec_gym.core import Episodes, NonCausal
from mec_gym.core.episodes import Step
from mec_gym.interop.vectors import SingleEnvView
from mec_gym.interop.wrapper_stack import WrapperStack
from mec_gym.policies import Policy
from mec_gym.policies.physical_units import allocate_or_refuse
from mec_gym.policies.policy import without_state
from mec_gym.policies.wrapper_choice import left_out_wrapper_notes, without_wrappers
from mec_gym.scoring.played import Played, episode_mismatch_notes
from mec_gym.scoring.scored_episodes import Chunk
from mec_gym.scoring.wrapper_trial import UnwrappedEpisode, WrappersChangeEpisodeError, check_same_shapes
from mec_gym.support.usage import running_code_of

# This is called with the number of episodes that have just been finished.
Advance: TypeAlias = Callable[[int], None]
Result = TypeVar("Result")


def _no_progress(episodes: int) -> None:
    """Ignore the progress."""


def play(policy: Policy, chunk: Chunk, advance: Advance = _no_progress) -> Played:
    """Play every episode of the chunk. If they do not go as they were drawn, the policy gets a note."""
    played = _try_given_wrappers(policy, chunk, advance)
    if played is None:
        stack = policy.stack or policy.given
        if stack is None:
            played = _play_directly(policy, chunk, advance)
        else:
            played = _play_in_environment(policy, stack, chunk, advance)
    policy.note(*episode_mismatch_notes(chunk.episodes, played, policy.limit))
    return played


def _play_directly(policy: Policy, chunk: Chunk, advance: Advance) -> Played:
    drawn = chunk.episodes
    batch_size = drawn.count if policy.takes_batches else 1
    parts = []
    for start in range(0, drawn.count, batch_size):
        running = drawn.replay(slice(start, start + batch_size))
        running.perturb = drawn.perturb
        parts.append(_play_batch(policy, running, chunk.first_episode + start))
        advance(batch_size)
    return Played.joined(parts)


def _play_batch(policy: Policy, running: Episodes, first_episode: int) -> Played:
    """Step a batch of episodes together, from their start to their end."""
    task = running.task
    accounting = task.accounting()
    steps: list[Step] = []
    times_s: list[float] = []
    running.listeners = (steps.append,)
    policy.reset()
    if isinstance(policy.rule, NonCausal):
        policy.rule.episodes = running

    step_count = min(running.lengths.max(), policy.limit or task.steps)
    batch_shape = (running.count,) if policy.batched else ()
    for block in range(step_count):
        if policy.physical is None:
            observations = running.observe()
            returned = _timed(times_s, policy.rule, observations if policy.batched else observations[0])
            actions = running.checked(without_state(returned), batch_shape)
            running.step(actions.copy())  # A policy may write its next actions into the same array.
        else:
            decisions = _timed(times_s, allocate_or_refuse, policy.physical, task, running.state, block, first_episode)
            quantities = accounting.play_decisions(running.state, decisions)
            running.advance(quantities, accounting.as_array(decisions))

    if isinstance(policy.rule, NonCausal) and policy.rule.plans_ahead:
        times_s = [fmean(times_s)] * len(times_s)  # Its first call planned the episode, and that time must count.
    return Played.from_steps(steps, running.lengths, times_s, are_decisions=policy.physical is not None)


def _try_given_wrappers(policy: Policy, chunk: Chunk, advance: Advance) -> Played | None:
    """Play through the given environment's wrappers, if it has any that were not asked for and may be harmless.

    If they turn out to change the episodes, they are removed from the policy, which gets a note. The result is None if
    the chunk has still to be played.
    """
    drawn = chunk.episodes
    if policy.stack is not None or policy.given is None:
        return None
    layers = policy.given.active_layers(drawn.task)
    if not layers:
        return None
    try:
        check_same_shapes(policy.given, drawn.task)
        if drawn.perturb is None:
            return _play_in_environment(policy, policy.given, chunk, advance, is_trial=True)
        # A data set's noise would hide what the wrappers do to actions, so one episode is tried without it.
        noiseless = Chunk(chunk.first_episode, chunk.seeds[:1], drawn.replay(slice(1)))
        _play_in_environment(policy, policy.given, noiseless, _no_progress, is_trial=True)
    except WrappersChangeEpisodeError:
        policy.note(*left_out_wrapper_notes([layer.name for layer in layers]))
        policy.given = None if policy.batched else without_wrappers(policy.given)
    return None


def _play_in_environment(
    policy: Policy, stack: WrapperStack, chunk: Chunk, advance: Advance, is_trial: bool = False
) -> Played:
    """Play one episode after another in the user's objects. A trial stops as soon as the wrappers change anything."""
    drawn = chunk.episodes
    parts = []
    notes: list[str] = []
    with stack.switched_to(drawn.task, notes, policy.limit, drawn.perturb) as (env, single):
        for index, seed in enumerate(chunk.seeds):
            unwrapped = None
            if is_trial:
                unwrapped = UnwrappedEpisode(drawn.replay(slice(index, index + 1)), policy.limit)
            parts.append(_play_episode(policy, env, single, seed, unwrapped))
            advance(1)
        single.wrapped.note_changed_statistics(chunk.seeds[0])
    policy.note(*notes)
    return Played.joined(parts)


def _play_episode(
    policy: Policy, env: Any, single: SingleEnvView, seed: int, unwrapped: UnwrappedEpisode | None
) -> Played:
    """Play the episode of `seed` in a Gymnasium loop.

    Args:
        env: what is reset and stepped, which may include vector wrappers.
        single: the one environment inside `env`.
        unwrapped: in a trial of the wrappers, the same episode without them. Otherwise it is None.
    """
    policy.reset()
    single.prepare_episode(seed)
    observation, _ = env.reset(seed=seed)
    times_s: list[float] = []
    is_over = False
    while not (is_over or single.is_over):
        if unwrapped is not None:
            unwrapped.check_observation(observation)
        action = _timed(times_s, policy.act, observation)
        if isinstance(action, np.ndarray):
            action = action.copy()  # A wrapper may keep the array, and the policy may write into it again.
        if unwrapped is not None:
            unwrapped.step(action)
        try:
            observation, _, terminated, truncated, _ = env.step(action)
        except ResetNeeded:
            if not single.wrapped.is_disturbed():
                raise
            break  # Something else has stepped the environment to its end, and the report will say so.
        is_over = terminated or truncated

    steps = single.wrapped.scored_steps()
    played = Played.from_steps(steps, np.array([len(steps)]), times_s)
    if unwrapped is not None:
        unwrapped.check_played(played)
    return played


def _timed(times_s: list[float], function: Callable[..., Result], *arguments: object) -> Result:
    """Call the user's code, and append the time that it took to `times_s`."""
    with running_code_of("user"):
        started_s = time.perf_counter()
        result = function(*arguments)
        times_s.append(time.perf_counter() - started_s)
    return result
