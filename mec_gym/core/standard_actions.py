"""Converts from the standard form of actions, which learners and policy files use, to a task's own space.

In the standard form, continuous entries lie from -1 to 1. Discrete entries count from 0, and all have the same number
of choices. There is at most one axis.
"""

import math

import numpy as np
from gymnasium import spaces

from mec_gym.core.actions import action_limits, choice_count
from mec_gym.core.type_aliases import ActionSpace
from mec_gym.support.checks import Array


def standard_space(space: ActionSpace) -> ActionSpace:
    """Return the standard space that stands for `space`."""
    size = math.prod(space.shape or ())
    if isinstance(space, spaces.Box):
        if not space.is_bounded():
            raise ValueError(f"A network needs actions with finite bounds, and this task has {space}.")
        return spaces.Box(-1.0, 1.0, (size,))
    if isinstance(space, spaces.Discrete):
        return spaces.Discrete(space.n)
    return spaces.MultiDiscrete([choice_count(space)] * size)


def centre_and_half_width(space: spaces.Box) -> tuple[Array, Array]:
    """Return the centre and the half width of each entry's range, as flat arrays."""
    low = space.low.astype(float).ravel()
    high = space.high.astype(float).ravel()
    return (low + high) / 2, (high - low) / 2


def from_standard(space: ActionSpace, actions: Array) -> Array:
    """Convert a batch of standard actions to actions of `space`. A choice that an entry lacks becomes its last one."""
    least, greatest = action_limits(space)
    shape = (len(actions), *least.shape)
    if isinstance(space, spaces.Box):
        centre, half_width = centre_and_half_width(space)
        converted = (centre + half_width * actions).reshape(shape)
    else:
        converted = least + actions.reshape(shape)
    return np.clip(converted, least, greatest).astype(space.dtype)
