"""Splits the observations and the actions of a task with several users among those users."""

from dataclasses import dataclass

import numpy as np
from gymnasium import spaces

from mec_gym.core.actions import action_limits
from mec_gym.core.type_aliases import ActionSpace
from mec_gym.support.checks import Array, check_integer


@dataclass(frozen=True)
class UserSplit:
    """What `Problem.user_split` returns. It gives a task `parallel_env`, with one agent for each user.

    An observation is each user's own entries in turn, followed by any shared ones. An action is each user's part in
    turn, along its first axis.

    Args:
        users: the number of users.
        shared_observations: how many entries at the end of an observation belong to no single user.

    Example:
        >>> split = mec_gym.UserSplit(users=2, shared_observations=1)
        >>> split.view(np.array([10, 11, 20, 21, 99]), user=1)
        array([20, 21, 10, 11, 99])
    """

    users: int
    shared_observations: int = 0

    def __post_init__(self) -> None:
        check_integer("users", self.users, 1)
        check_integer("shared_observations", self.shared_observations, 0)

    def check_fits(self, observation_space: spaces.Box, action_space: ActionSpace, env_id: str) -> None:
        """Refuse spaces that do not split evenly among the users."""
        own_entries = observation_space.shape[0] - self.shared_observations
        if own_entries < 0 or own_entries % self.users:
            raise ValueError(
                f"The observations of {env_id} have {observation_space.shape[0]} entries. Without the "
                f"{self.shared_observations} shared ones, they do not split evenly among {self.users} users."
            )
        if not action_space.shape or action_space.shape[0] % self.users:
            raise ValueError(
                f"The actions of {env_id} are {action_space}, and their first axis does not split evenly among "
                f"{self.users} users."
            )

    def view(self, observation: Array, user: int) -> Array:
        """Return the observation with the users' parts rotated, so that this user's part comes first."""
        own_entries = len(observation) - self.shared_observations
        entries_per_user = own_entries // self.users
        rotated = np.roll(observation[:own_entries], -user * entries_per_user)
        return np.concatenate([rotated, observation[own_entries:]])

    def observation_space(self, joint: spaces.Box, user: int) -> spaces.Box:
        """Return the space of one user's `view`."""
        return spaces.Box(self.view(joint.low, user), self.view(joint.high, user), dtype=joint.dtype.type)

    def action_space(self, joint: ActionSpace, user: int) -> ActionSpace:
        """Return the space of one user's part of the joint action."""
        joint_least, joint_greatest = action_limits(joint)
        least = self._user_part(joint_least, user)
        greatest = self._user_part(joint_greatest, user)
        if isinstance(joint, spaces.Box):
            return spaces.Box(np.atleast_1d(least), np.atleast_1d(greatest), dtype=joint.dtype.type)
        if least.ndim == 0:
            return spaces.Discrete(int(greatest - least) + 1, start=int(least))
        if isinstance(joint, spaces.MultiBinary):
            return spaces.MultiBinary(least.shape if least.ndim > 1 else least.size)
        return spaces.MultiDiscrete(greatest - least + 1, start=least)

    def _user_part(self, joint: Array, user: int) -> Array:
        """Return one user's rows of an array. If each user has only one row, the first axis is dropped."""
        if len(joint) == self.users:
            return np.asarray(joint[user])
        return np.split(joint, self.users)[user]
