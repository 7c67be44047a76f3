"""Checks a task's spaces and an agent's actions, and draws random actions."""

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from mec_gym.core.type_aliases import ActionSpace
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled


def check_spaces(observations: object, actions: object, env_id: str) -> None:
    """Refuse a space that policy files and the built-in policies cannot handle."""
    if not isinstance(observations, spaces.Box) or len(observations.shape) != 1:
        raise TypeError(f"The observation_space of {env_id} must be a Box with one axis, got {observations!r}.")
    is_continuous = isinstance(actions, spaces.Box) and np.issubdtype(actions.dtype, np.floating) and actions.shape
    if not (is_continuous or isinstance(actions, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary)):
        raise TypeError(
            f"The action_space of {env_id} must be a Box of floats with a shape such as (1,), a Discrete, a "
            f"MultiDiscrete or a MultiBinary, got {actions!r}."
        )


def action_limits(space: ActionSpace) -> tuple[Array, Array]:
    """Return the least and the greatest value of each entry of an action."""
    if isinstance(space, spaces.Box):
        return space.low, space.high
    if isinstance(space, spaces.MultiBinary):
        return np.zeros(space.shape, np.int64), np.ones(space.shape, np.int64)
    assert isinstance(space, spaces.Discrete | spaces.MultiDiscrete)  # `check_spaces` allows no other kind.
    counts = space.n if isinstance(space, spaces.Discrete) else space.nvec
    least = np.asarray(space.start, np.int64)
    return least, np.asarray(least + counts - 1)


def choice_count(space: ActionSpace) -> int:
    """Return how many values a discrete entry can take. If entries differ, return the largest count."""
    least, greatest = action_limits(space)
    return int(np.max(greatest - least)) + 1


def is_standard_space(space: ActionSpace) -> bool:
    """Return whether the space has the form that `standard_actions.py` describes."""
    least, greatest = action_limits(space)
    if least.ndim > 1 or isinstance(space, spaces.MultiBinary):
        return False
    if isinstance(space, spaces.Box):
        return bool(np.all((least == -1) & (greatest == 1)))
    all_start_at_zero = not least.any()
    return all_start_at_zero and np.ptp(greatest) == 0


def random_actions(space: ActionSpace, rng: np.random.Generator, count: int) -> Array:
    """Draw `count` actions, uniformly within the limits.

    As in Gymnasium, an entry with only one limit is exponential, and an entry with no limit is normal.
    """
    shape = (count, *(space.shape or ()))
    least, greatest = action_limits(space)
    if not isinstance(space, spaces.Box):
        return rng.integers(least, greatest + 1, size=shape)
    if space.is_bounded():
        return rng.uniform(least, greatest, shape).astype(space.dtype)

    has_least = np.isfinite(least)
    has_greatest = np.isfinite(greatest)
    low = np.where(has_least, least, 0.0)
    high = np.where(has_greatest, greatest, 0.0)
    distances = rng.exponential(size=shape)
    cases = [has_least & has_greatest, has_least, has_greatest]
    draws = [low + (high - low) * rng.random(shape), low + distances, high - distances]
    return np.select(cases, draws, rng.normal(size=shape)).astype(space.dtype)


@compiled
def _is_within_unit_box(values: Array) -> bool:
    """Return whether all values lie from -1 to 1. NumPy's own check of one action would take a third of a step."""
    within = True
    for index in range(len(values)):
        within &= abs(values[index]) <= 1
    return within


class ActionCheck:
    """Checks actions against one space. It is made once, since reading a space takes a large part of a fast step."""

    def __init__(self, space: ActionSpace) -> None:
        self._shape = space.shape or ()
        self._least, self._greatest = action_limits(space)
        self._is_continuous = isinstance(space, spaces.Box)
        self._is_unit_box = self._is_continuous and bool(np.all((self._least == -1) & (self._greatest == 1)))
        self._number_kinds = "fiub" if isinstance(space, spaces.MultiBinary) else "fiu"

    def checked(self, actions: ArrayLike, batch: tuple[int, ...]) -> Array:
        """Return `actions` with one leading axis, clipped if continuous. `batch` is `()` for a single environment."""
        array = np.asarray(actions)
        shape = batch + self._shape
        if array.shape != shape or array.dtype.kind not in self._number_kinds:
            raise ValueError(f"Actions must be numbers of shape {shape}, got {array.dtype} of shape {array.shape}.")
        if not batch:
            array = array[None]
        if self._is_unit_box and array.dtype.char in "fd" and _is_within_unit_box(array.ravel()):
            return array
        return self._clipped(array) if self._is_continuous else self._as_integers(array)

    def _clipped(self, array: Array) -> Array:
        if not np.isfinite(array).all():
            first_wrong = np.argwhere(~np.isfinite(array))[0, 0]
            raise ValueError(f"Actions must be finite, got {array[first_wrong]}.")
        if self._is_unit_box:  # Python floats as limits keep the array's own precision.
            return np.clip(array, -1.0, 1.0)
        return np.clip(array, self._least, self._greatest)

    def _as_integers(self, array: Array) -> Array:
        """Return discrete actions as integers, and refuse any that is a fraction or is outside the limits."""
        is_wrong = (array < self._least) | (array > self._greatest)
        if array.dtype.kind == "f":
            is_wrong |= array != np.floor(array)
        if is_wrong.any():
            wrong_index = tuple(np.argwhere(is_wrong)[0])
            entry = wrong_index[1:]
            limits = f"from {self._least[entry]} to {self._greatest[entry]}"
            raise ValueError(f"An action must be a whole number {limits}, got {array[wrong_index]}.")
        return array.astype(np.int64)
