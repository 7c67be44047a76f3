"""Defines `Quantities`, which holds the results of steps: the objective, and further named quantities."""

from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import numpy as np

from mec_gym.support.checks import Array


class Quantities:
    """The results of a batch of steps. The batch, such as `[n]` or `[steps, episodes]`, is on every array's last axes.

    Attributes:
        table: the quantities that all tasks of a kind have, along the first axis. A plain problem has only its
            objective there.
        own: the task's further quantities by name. One with a shape, such as `[users]`, has those axes first.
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
        """Return the quantities with their last axis split into `shape`."""
        return self.map(lambda values: values.reshape(*values.shape[:-1], *shape))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Concatenate batches along their last axis."""
        own = {}
        for name in parts[0].own:
            own[name] = np.concatenate([part.own[name] for part in parts], axis=-1)
        table = np.concatenate([part.table for part in parts], axis=-1)
        return type(parts[0])(table, **own)

    @classmethod
    def stacked(cls, steps: Sequence[Self]) -> Self:
        """Combine each step's batch `[episodes]` into one batch `[steps, episodes]`."""
        return cls.joined(steps).reshaped((len(steps), -1))
