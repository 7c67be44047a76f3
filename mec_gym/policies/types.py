"""The types of what users pass for an environment, a policy and its wrappers."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

import gymnasium as gym

from mec_gym.core import Problem
from mec_gym.support.checks import Array
from mec_gym.support.files import PathLike


class Environment(Protocol):
    """A single or vector environment of Gymnasium, Stable-Baselines3 or PettingZoo, in any wrappers."""

    @property
    def unwrapped(self) -> object: ...

    def close(self) -> object: ...


class Model(Protocol):
    """A Stable-Baselines3 model, or any object with the same `predict` method."""

    @property
    def predict(self) -> Callable[..., tuple[object, object]]: ...


EnvLike: TypeAlias = str | Environment | Problem
PolicyLike: TypeAlias = PathLike | Model | Callable[..., object]
WrappersLike: TypeAlias = bool | str | Environment | Callable[[gym.Env[Array, Array]], Environment] | None
