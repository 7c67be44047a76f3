"""What steps give: the objective, and further named quantities."""

from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import numpy as np

from mec_gym.support.checks import Array


class Quantities:
    """The results of a batch of steps. The batch, such as `[n]` or `[steps, episodes]`, is on every array's last axes.

    Attributes:
        table: the quantities that all tasks of a kind have, along the first axis. A plain problem has only its
            objective there.
        own: the task's further quantities by name. One with a shape, such as `[users]`, has that in front.
    """

    __slots__ = ("own", "table")
    objective_row: ClassVar[int] = 0

    def __init__(self, table: Array, **own: Array) -> None:
        self.table = table
        self.own = own

    @property
    def value(self) -> Array:
        """The objective."""
        return self.table[self.objective_row]

    def map(self, change: Callable[[Array], Array]) -> Self:
        """Apply `change`, which must work on the last axes, to every quantity."""
        own = {name: change(values) for name, values in self.own.items()}
        return type(self)(change(self.table), **own)

    def reshaped(self, shape: tuple[int, ...]) -> Self:
        """With the last axis split into `shape`."""
        return self.map(lambda values: values.reshape(*values.shape[:-1], *shape))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """End to end along the last axis."""
        own = {name: np.concatenate([part.own[name] for part in parts], -1) for name in parts[0].own}
        return type(parts[0])(np.concatenate([part.table for part in parts], -1), **own)

    @classmethod
    def stacked(cls, steps: Sequence[Self]) -> Self:
        """`[steps, episodes]` from each step's `[episodes]`."""
        return cls.joined(steps).reshaped((len(steps), -1))
