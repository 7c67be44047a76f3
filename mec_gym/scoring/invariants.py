"""`check_task`, which tests what must hold for a task's scores to be right."""

import copy
import json
import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import check_env, data_equivalence

from mec_gym.core import Episodes, Problem
from mec_gym.core.actions import action_limits, random_actions
from mec_gym.core.objective import InvalidObjectiveError
from mec_gym.envs.single import MecEnv
from mec_gym.scoring.reference_checks import reference_faults, started_episodes
from mec_gym.support.checks import Array
from mec_gym.tasks import make_task

# The checks of seeding and of single steps play this many episodes, for this many steps.
_FEW_EPISODES = 4
_FEW_STEPS = 5
# Observations are checked on about this many steps.
_OBSERVED_STEPS = 5000


def check_task(env_id: str, **options: Any) -> None:
    """Check a registered task as ours are checked, and raise an `AssertionError` that lists whatever fails.

    It must pass Gymnasium's checker, follow from its seed and its recorded options, play a batch as it plays one step,
    keep its observations in their space, and give values that are finite and not negative. No built-in policy may beat
    its reference, and neither may a search for better actions. Where state carries over, that search is on whole
    episodes. A reference that is only the best known is not searched. A search can find a fault, but it cannot
    prove that there is none.

    Args:
        env_id: the task's id.
        options: its options. Check each set that you use, with short episodes if the oracle is slow.

    Example:
        >>> mec_gym.check_task("MecBinary-v0", episode_blocks=3) is None
        True
    """
    task = make_task(env_id, **options)
    with warnings.catch_warnings(action="ignore"):
        faults = []
        try:
            for fault in _faults(task):  # An error ends the checks, and the faults before it are kept.
                faults.append(fault)
        except InvalidObjectiveError as error:
            faults.append(str(error))
        if not faults:
            env = gym.make(env_id, **options).unwrapped
            check_env(env, skip_render_check=True)  # Gymnasium's check of rendering would open a window.
            _render(task)
    if faults:
        lines = [f"- {fault}" for fault in dict.fromkeys(faults)]
        raise AssertionError(f"{task.env_id} fails:\n" + "\n".join(lines))


def _render(task: Problem) -> None:
    """Render before a step and after it. A frame that cannot be drawn raises its own error."""
    for mode in ("ansi", "rgb_array"):
        env = MecEnv(task, mode)
        env.reset(seed=0)
        env.render()
        env.step(_random_action(task))
        env.render()


def _random_action(task: Problem) -> Array:
    (action,) = random_actions(task.action_space, np.random.default_rng(0), 1)
    return action


def _faults(task: Problem) -> Iterator[str]:
    yield from _seeding_faults(task)
    yield from _step_faults(task)
    shape_fault = _shape_fault(task, started_episodes(task, _FEW_EPISODES))
    if shape_fault is not None:
        yield shape_fault
        return  # No policy can be played on such observations.
    yield from _observation_faults(task)
    yield from _rebuilding_faults(task)
    yield from reference_faults(task)


def _seeding_faults(task: Problem) -> Iterator[str]:
    inputs = started_episodes(task, _FEW_EPISODES).inputs.table
    second_alone, _ = task.draw([np.random.default_rng(1)])
    if not np.array_equal(inputs[:, 1:2], second_alone.table):
        yield "An episode does not follow from its own generator alone. Draw it from the generator given for it."


def _rebuilding_faults(task: Problem) -> Iterator[str]:
    try:
        options = json.loads(json.dumps(task.options))
        options["scenario"] = task.scenario
        rebuilt = make_task(task.env_id, **options)
    except (TypeError, ValueError) as error:
        yield f"Its options are not plain data from which it can be built again: {error}"
        return
    env = MecEnv(task)
    rebuilt_env = MecEnv(rebuilt)
    env.reset(seed=0)
    rebuilt_env.reset(seed=0)
    action = _random_action(task)
    copied_env = copy.deepcopy(env)  # This also checks that the environment can be copied.
    if not data_equivalence(copied_env.step(action), rebuilt_env.step(action), exact=True):
        yield "Built again from its options, it plays differently. Hand each option on to super().__init__."


def _step_faults(task: Problem) -> Iterator[str]:
    accounting = task.accounting()
    episodes = started_episodes(task, _FEW_EPISODES)
    rng = np.random.default_rng(0)
    for _ in range(min(_FEW_STEPS, episodes.lengths.min())):
        state = episodes.state
        state_before = state.table.copy()
        actions = random_actions(task.action_space, rng, _FEW_EPISODES)
        values_alone = []
        for index in range(_FEW_EPISODES):
            decisions = accounting.decisions_of(state[[index]], actions[[index]])
            quantities_alone = accounting.play_decisions(state[[index]], decisions)
            values_alone.append(quantities_alone.value[0])

        rewards, quantities = episodes.step(actions)
        if not np.array_equal(state.table, state_before):
            yield "A step changes the state that it is given. Only transition may write, and only to `following`."
        if not (np.isfinite(rewards).all() and np.isfinite(quantities.value).all()):
            yield f"A reward or {accounting.objective.label} is not finite."
        yield from accounting.step_faults(quantities)
        if not np.allclose(quantities.value, values_alone, rtol=1e-6, atol=0):
            yield (
                f"A batch of steps does not give the {accounting.objective.label} of each step alone. Rows of a batch "
                "must not mix, a step must draw no random numbers, and a Task's play must agree with its costs."
            )


def _shape_fault(task: Problem, episodes: Episodes) -> str | None:
    expected = (episodes.count, *task.observation_space.shape)
    found = np.shape(episodes.observe())
    if found == expected:
        return None
    return (
        f"An observation is not in observation_space: for {episodes.count} steps, observe gives the shape {found}, "
        f"and the space asks for {expected}."
    )


def _observation_faults(task: Problem) -> Iterator[str]:
    """Check the observations of whole episodes, their last ones included."""
    episodes = started_episodes(task, max(_OBSERVED_STEPS // task.steps, _FEW_EPISODES))
    rng = np.random.default_rng(0)
    least, greatest = action_limits(task.action_space)
    for step in range(min(episodes.lengths.max(), _OBSERVED_STEPS) + 1):
        if step > 0:
            actions = random_actions(task.action_space, rng, episodes.count)
            # A quarter of the episodes take each extreme action, which drives what carries over to its limits.
            actions[0::4] = np.where(np.isfinite(least), least, actions[0::4])
            actions[1::4] = np.where(np.isfinite(greatest), greatest, actions[1::4])
            episodes.step(actions)
        observations = episodes.observe()[step <= episodes.lengths]
        fault = _space_fault(task.observation_space, observations)
        if fault is not None:
            yield f"An observation is not in observation_space: after {step} steps, {fault}."
            return


def _space_fault(space: gym.spaces.Box, observations: Array) -> str | None:
    if not np.can_cast(observations.dtype, space.dtype):
        return f"it is {observations.dtype}, and the space holds {space.dtype}"
    is_inside = (observations >= space.low) & (observations <= space.high)
    if is_inside.all():
        return None
    episode, entry = np.argwhere(~is_inside)[0]
    return f"entry {entry} is {observations[episode, entry]:g}, outside {space.low[entry]:g} to {space.high[entry]:g}"
