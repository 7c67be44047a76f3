"""The action spaces that a task may have, and the check of an agent's actions."""

from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled


def choice_count(space: Any) -> int:
    """How many values each discrete action can take."""
    return int(space.n if isinstance(space, spaces.Discrete) else space.nvec[0])


def random_actions(space: spaces.Space[Any], rng: np.random.Generator, count: int) -> Array:
    shape = (count, *(space.shape or ()))
    if isinstance(space, spaces.Box):
        return rng.uniform(-1, 1, shape).astype(np.float32)
    return rng.integers(choice_count(space), size=shape)


def check_spaces(observations: object, actions: Any, env_id: str) -> None:
    """Policy files and the built-in policies count on these forms."""
    if not isinstance(observations, spaces.Box) or len(observations.shape) != 1:
        raise TypeError(f"The observation_space of {env_id} must be a Box with one axis, got {observations!r}.")
    if isinstance(actions, spaces.Box):
        fits = len(actions.shape) == 1 and (actions.low == -1).all() and (actions.high == 1).all()
    elif fits := isinstance(actions, spaces.Discrete | spaces.MultiDiscrete):
        fits = not np.any(actions.start) and np.ptp(getattr(actions, "nvec", 0)) == 0
    if not fits:
        raise TypeError(
            f"The action_space of {env_id} must be Box(-1, 1, (n,)), Discrete(k) or MultiDiscrete([k] * n), "
            f"got {actions!r}."
        )


@compiled
def _within_unit(values: Array) -> bool:
    """Compiled, since on one action NumPy's own checks take a third of a step."""
    within = True
    for index in range(len(values)):
        within &= abs(values[index]) <= 1
    return within


def checked_actions(space: spaces.Space[Any], actions: ArrayLike, batch: tuple[int, ...]) -> Array:
    """`actions` with one leading axis, clipped if continuous. `batch` is `()` for a single environment."""
    array, shape = np.asarray(actions), batch + (space.shape or ())
    if array.shape != shape or array.dtype.kind not in "fiu":
        raise ValueError(f"Actions must be numbers of shape {shape}, got {array.dtype} of shape {array.shape}.")
    array = array if batch else array[None]
    if isinstance(space, spaces.Box):
        if array.dtype.char in "fd" and _within_unit(array.ravel()):
            return array
        if not np.isfinite(array).all():
            raise ValueError(f"Actions must be finite, got {array[~np.isfinite(array).all(axis=1)][0]}.")
        return np.clip(array, -1.0, 1.0)
    choices = choice_count(space)
    if (wrong := (array < 0) | (array >= choices) | (array != np.floor(array))).any():
        raise ValueError(f"An action must be a whole number from 0 to {choices - 1}, got {array[wrong][0]}.")
    return array.astype(np.int64)
