"""Find out whether unknown wrappers change an episode, by playing the same episode without them at the same time."""

import numpy as np
from numpy.typing import ArrayLike

from mec_gym.core import Episodes, Problem
from mec_gym.interop.wrapper_stack import WrapperStack
from mec_gym.scoring.played import Played
from mec_gym.support.checks import Array


class WrappersChangeEpisodeError(Exception):
    """The wrappers that were played on trial change the observations, the actions, the blocks or the length."""


def check_same_shapes(stack: WrapperStack, task: Problem) -> None:
    observation_space, action_space = stack.spaces(task)
    if observation_space.shape != task.observation_space.shape or action_space.shape != task.action_space.shape:
        raise WrappersChangeEpisodeError


class UnwrappedEpisode:
    """One episode without wrappers, which is stepped beside the wrapped one.

    Each observation is compared before the policy sees it. So the wrappers are never the cause of a policy's error.
    """

    def __init__(self, episodes: Episodes, step_limit: int | None) -> None:
        self._episodes = episodes
        self._length = min(episodes.lengths[0], step_limit or episodes.task.steps)
        self._actions: list[Array] = []

    def check_observation(self, observation: ArrayLike) -> None:
        is_running = len(self._actions) < self._length
        if not (is_running and np.array_equal(observation, self._episodes.observe()[0])):
            raise WrappersChangeEpisodeError

    def step(self, action: ArrayLike) -> None:
        actions = self._episodes.checked(action, ()).copy()
        self._actions.append(actions)
        self._episodes.step(actions)

    def check_played(self, played: Played) -> None:
        """Check that the wrappers passed on every action as it was, on the same blocks."""
        is_same = (
            played.lengths[0] == self._length == len(self._actions)
            and played.has_inputs_of(self._episodes)
            and np.array_equal(played.choices[: self._length], self._actions)
        )
        if not is_same:
            raise WrappersChangeEpisodeError
