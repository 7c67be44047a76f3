"""Stores the states of many steps in one table, so that they are fast to draw, copy and index."""

import math
from collections.abc import Mapping
from typing import Self

import numpy as np

from mec_gym.core.type_aliases import ArrayIndex
from mec_gym.support.checks import Array, unknown_name_message

STEPS_LEFT = "steps_left"


class StateTable:
    """A batch of steps, such as `[n]` or `[steps, episodes]`. Indexing picks steps.

    Attributes:
        table: each step's numbers side by side, `[..., width]`.
    """

    __slots__ = ("table",)

    def __init__(self, table: Array) -> None:
        self.table = table

    def with_table(self, table: Array) -> Self:
        """Return a batch with the same fields, and with the numbers in `table`."""
        return type(self)(table)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, index: ArrayIndex) -> Self:
        return self.with_table(self.table[index])

    def flat(self) -> Self:
        """Return the same steps along one axis."""
        return self.with_table(self.table.reshape(-1, self.table.shape[-1]))

    def copy(self) -> Self:
        return self.with_table(self.table.copy())


class StateLayout:
    """Where each named field lies in a row of the table. The last column is `steps_left`.

    Attributes:
        inputs: the shape of each field that no action changes.
        carried: the shape of each field that carries over from one step to the next.
        shapes, columns: the shape and the columns of every field.
        width: the number of columns.
    """

    def __init__(self, inputs: Mapping[str, tuple[int, ...]], carried: Mapping[str, tuple[int, ...]]) -> None:
        self.inputs = dict(inputs)
        self.carried = dict(carried)
        self.shapes = {**inputs, **carried, STEPS_LEFT: ()}
        self.columns: dict[str, slice] = {}
        self.width = 0
        for name, shape in self.shapes.items():
            size = math.prod(shape)
            self.columns[name] = slice(self.width, self.width + size)
            self.width += size


class NamedState(StateTable):
    """The state of a `Problem`. Each field is an attribute: a read-only float array with the batch's axes in front."""

    __slots__ = ("layout",)

    def __init__(self, table: Array, layout: StateLayout) -> None:
        self.table = table
        self.layout = layout

    def __reduce__(self) -> tuple[type[Self], tuple[Array, StateLayout]]:
        return type(self), (self.table, self.layout)

    def __getattr__(self, name: str) -> Array:
        shapes = self.layout.shapes
        if name not in shapes:
            raise AttributeError(unknown_name_message("state field", name, shapes))
        values = self.table[..., self.layout.columns[name]].reshape(self.table.shape[:-1] + shapes[name])
        values.flags.writeable = False
        return values

    def with_table(self, table: Array) -> Self:
        return type(self)(table, self.layout)

    def fields(self) -> dict[str, Array]:
        """Return every field that the task has named, which excludes `steps_left`."""
        return {name: getattr(self, name) for name in self.layout.shapes if name != STEPS_LEFT}

    def playable(self) -> Self:
        """Return the states with `steps_left` raised to at least 1, so that a task never plays a step past the end.

        This is needed because a vector environment also steps its ended episodes, and discards the result.
        """
        if self.table[..., -1].all():
            return self
        state = self.copy()
        state.table[..., -1] = np.maximum(self.table[..., -1], 1)
        return state
