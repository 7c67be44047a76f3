"""The types of what users pass for an environment, a policy and its wrappers."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import gymnasium as gym
from gymnasium.vector import VectorEnv

from mec_gym.engine import Task
from mec_gym.support.files import PathLike


class VecEnv(Protocol):
    """A Stable-Baselines3 vector environment."""

    def step_wait(self) -> object: ...


class ParallelEnv(Protocol):
    """A PettingZoo environment."""

    @property
    def possible_agents(self) -> object: ...


class Model(Protocol):
    """A Stable-Baselines3 model, or anything with its `predict`."""

    @property
    def predict(self) -> Callable[..., tuple[object, object]]: ...


# Wrappers may give observations and take actions of any type.
GymEnv: TypeAlias = gym.Env[Any, Any]
Environment: TypeAlias = GymEnv | VectorEnv[Any, Any, Any] | VecEnv
EnvLike: TypeAlias = str | Environment | ParallelEnv | Task
PolicyLike: TypeAlias = PathLike | Model | Callable[..., object]
WrappersLike: TypeAlias = bool | str | Environment | Callable[[GymEnv], Environment] | None
