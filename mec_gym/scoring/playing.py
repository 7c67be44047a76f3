"""Play a policy on episodes that are already drawn."""

import time
from collections.abc import Callable, Sequence
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded

from mec_gym.core import Episodes, NonCausal, Problem, Quantities, StateTable
from mec_gym.core.episodes import Step
from mec_gym.core.horizons import carries_over
from mec_gym.core.trajectories import Trajectories
from mec_gym.interop.stack import Stack
from mec_gym.interop.vectors import Single
from mec_gym.policies import Policy
from mec_gym.policies.loading import without_wrappers, wrappers_left_out
from mec_gym.policies.physical_units import allocated
from mec_gym.policies.policy import without_state
from mec_gym.support.checks import Array
from mec_gym.support.usage import running_code_of

_OTHER_BLOCKS = "Its wrappers choose other blocks than the seed does, so other policies do not meet the same ones."


class _WrappersChangeEpisodeError(Exception):
    """Wrappers that were played on trial do not leave the episode as the bare environment has it."""


class Played(NamedTuple):
    """What a policy did on some episodes. Past an episode's end, entries repeat its last step or hold junk.

    Attributes:
        inputs, lengths: as in `Episodes`. Wrappers may have changed or shortened those that were drawn.
        states, quantities: `[steps, episodes]`.
        choices: `[steps, episodes, ...]`, its actions; or with `are_decisions`, its decisions as an array.
        times_s: the time that each call of the policy took.
    """

    inputs: StateTable
    lengths: Array
    states: StateTable
    choices: Array
    quantities: Quantities
    times_s: list[float]
    are_decisions: bool = False

    @property
    def decision_s(self) -> float:
        """The first call may compile or load something, so the others stand in for it."""
        return fmean(self.times_s[1:] or self.times_s or [0]) * len(self.times_s)

    @property
    def trajectories(self) -> Trajectories:
        return Trajectories(self.states, self.choices, self.quantities, self.are_decisions)

    @classmethod
    def of(cls, steps: list[Step], lengths: Array, times_s: list[float], are_decisions: bool = False) -> "Played":
        """From the steps of episodes that started together."""
        inputs = steps[0].inputs
        _, _, states, choices, results, _ = zip(*steps, *steps[-1:] * (len(inputs) - 1 - len(steps)), strict=True)
        table, lengths = np.stack([state.table for state in states]), np.minimum(lengths, len(steps))
        quantities = Quantities.stacked(results)
        return cls(inputs, lengths, inputs.with_table(table), np.stack(choices), quantities, times_s, are_decisions)

    @classmethod
    def joined(cls, parts: Sequence["Played"]) -> "Played":
        """Side by side."""
        named = parts[0].inputs.with_table
        return parts[0]._replace(
            inputs=named(np.concatenate([part.inputs.table for part in parts], axis=1)),
            lengths=np.concatenate([part.lengths for part in parts]),
            states=named(np.concatenate([part.states.table for part in parts], axis=1)),
            choices=np.concatenate([part.choices for part in parts], axis=1),
            quantities=Quantities.joined([part.quantities for part in parts]),
            times_s=[time_s for part in parts for time_s in part.times_s],
        )


def play(policy: Policy, drawn: Episodes, seeds: Sequence[int], first: int, on_done: Callable[[int], None]) -> Played:
    """Play the episodes drawn from `seeds`, of which the first has number `first`. `on_done` hears how many are."""
    if policy.stack is None and policy.given is not None and (unknown := policy.given.active(drawn.task)):
        try:
            if drawn.perturb is None:
                return _in_environment(policy, policy.given, drawn, seeds, on_done, must_match=True)
            # Noise would hide what the wrappers do to actions, so they are first tried without it.
            _in_environment(policy, policy.given, drawn.replay(slice(1)), seeds[:1], on_done, must_match=True)
        except _WrappersChangeEpisodeError:
            policy.note(*wrappers_left_out([layer.name for layer in unknown]))
            policy.given = None if policy.batched else without_wrappers(policy.given)
    if stack := policy.stack or policy.given:
        return _in_environment(policy, stack, drawn, seeds, on_done)
    parts = []
    for which in [slice(0, drawn.count)] if policy.takes_batches else [slice(i, i + 1) for i in range(drawn.count)]:
        running = drawn.replay(which)
        running.perturb = drawn.perturb
        parts.append(_directly(policy, running, first + which.start))
        on_done(which.stop)
    return Played.joined(parts)


def doubts(task: Problem, drawn: Episodes, played: Played, limit: int | None) -> list[str]:
    """Notes on how what was played differs from what was drawn."""
    notes = [] if np.array_equal(played.inputs.table, drawn.inputs.table) else [_OTHER_BLOCKS]
    if ends_early(task, drawn, played, limit):
        note = "Its loop or its wrappers end episodes early, and the score covers only the blocks played."
        if carries_over(task):
            note += f" {task.accounting().early_end_warning()}"
        notes.append(note)
    return notes


def ends_early(task: Problem, drawn: Episodes, played: Played, limit: int | None) -> bool:
    expected_lengths = drawn.lengths
    if not carries_over(task) and limit is not None:  # A limit that was asked for does no harm here.
        expected_lengths = np.minimum(expected_lengths, limit)
    return bool((played.lengths < expected_lengths).any())


def _timed(times_s: list[float], function: Callable[..., Any], *arguments: object) -> Any:
    with running_code_of("user"):
        started_s = time.perf_counter()
        answer = function(*arguments)
        times_s.append(time.perf_counter() - started_s)
    return answer


def _directly(policy: Policy, running: Episodes, first: int) -> Played:
    """With no environment in between."""
    task, times_s, steps = running.task, list[float](), list[Step]()
    accounting = task.accounting()
    running.listeners = (steps.append,)
    policy.reset()
    if isinstance(policy.rule, NonCausal):
        policy.rule.episodes = running
    for block in range(min(running.lengths.max(), policy.limit or task.steps)):
        if policy.physical is None:
            observations = running.observe()
            actions = without_state(_timed(times_s, policy.rule, observations if policy.batched else observations[0]))
            # Copied, since a policy may reuse its array.
            running.step(running.checked(actions, (running.count,) if policy.batched else ()).copy())
            continue
        decisions = _timed(times_s, allocated, policy.physical, task, running.state, block, first)
        running.advance(accounting.play_decisions(running.state, decisions), accounting.as_array(decisions))
    if isinstance(policy.rule, NonCausal) and policy.rule.plans_ahead:
        times_s = [fmean(times_s)] * len(times_s)
    return Played.of(steps, running.lengths, times_s, policy.physical is not None)


def _in_environment(
    policy: Policy,
    stack: Stack,
    drawn: Episodes,
    seeds: Sequence[int],
    on_done: Callable[[int], None],
    must_match: bool = False,
) -> Played:
    """A plain Gymnasium loop on the user's objects. With `must_match`, it stops if the wrappers change anything."""
    parts: list[Played] = []
    notes: list[str] = []
    task = drawn.task
    if must_match and not _has_bare_shapes(stack, task):
        raise _WrappersChangeEpisodeError
    with stack.lent(task, notes, policy.limit, drawn.perturb) as (env, single):
        for index, seed in enumerate(seeds):
            bare = _BareEpisode(drawn.replay(slice(index, index + 1)), policy.limit) if must_match else None
            parts.append(_play_episode(policy, env, single, seed, bare))
            on_done(len(parts))
        single.wrapped.check_frozen(seeds[0])
    policy.note(*notes)
    return Played.joined(parts)


def _has_bare_shapes(stack: Stack, task: Problem) -> bool:
    observation_space, action_space = stack.spaces(task)
    return observation_space.shape == task.observation_space.shape and action_space.shape == task.action_space.shape


class _BareEpisode:
    """The same episode without wrappers, played beside a wrapped one.

    Each observation is compared before the policy sees it. So an error in the policy is never the wrappers' doing.
    """

    def __init__(self, episodes: Episodes, limit: int | None) -> None:
        self._episodes = episodes
        self._length = min(episodes.lengths[0], limit or episodes.task.steps)
        self._actions: list[Array] = []

    def check_observation(self, observation: Any) -> None:
        is_running = len(self._actions) < self._length
        if not (is_running and np.array_equal(observation, self._episodes.observe()[0])):
            raise _WrappersChangeEpisodeError

    def step(self, action: Any) -> None:
        self._actions.append(self._episodes.checked(action, ()).copy())
        self._episodes.step(self._actions[-1])

    def check_played(self, played: Played) -> None:
        """The wrappers must have passed on every action as it was, on the same blocks."""
        is_same = (
            played.lengths[0] == self._length == len(self._actions)
            and np.array_equal(played.inputs.table, self._episodes.inputs.table)
            and np.array_equal(played.choices[: self._length], self._actions)
        )
        if not is_same:
            raise _WrappersChangeEpisodeError


def _play_episode(policy: Policy, env: Any, single: Single, seed: int, bare: _BareEpisode | None) -> Played:
    """`env` is what is reset and stepped, and `single` is the one environment inside it."""
    policy.reset()
    single.begin(seed)
    observation, _ = env.reset(seed=seed)
    times_s: list[float] = []
    is_over = False
    while not (is_over or single.is_over):
        if bare is not None:
            bare.check_observation(observation)
        action = _timed(times_s, policy.act, observation)
        if isinstance(action, np.ndarray):
            action = action.copy()  # A wrapper may keep it.
        if bare is not None:
            bare.step(action)
        try:
            observation, _, terminated, truncated, _ = env.step(action)
        except ResetNeeded:
            if not single.wrapped.is_disturbed():
                raise
            break
        is_over = terminated or truncated
    steps = single.wrapped.steps()
    played = Played.of(steps, np.array([len(steps)]), times_s)
    if bare is not None:
        bare.check_played(played)
    return played
