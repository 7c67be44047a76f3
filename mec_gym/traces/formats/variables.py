"""Describe the named arrays (variables) of a NumPy, MATLAB, HDF5 or Parquet file, and look them up by name.

A field of a struct or group is named with a point, as in "run.h". The only array of a `.npy` or Parquet file is
named "".
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, NoReturn, TypeAlias

import numpy as np

from mec_gym.support.checks import Array, unknown_name_message
from mec_gym.traces.formats.cells import field_name, normalized_name
from mec_gym.traces.formats.table import TraceFileError


class ColumnArrays(NamedTuple):
    """The columns of a table, each as an array. `names` is None for a plain matrix."""

    names: list[str] | None
    arrays: list[Array]


@dataclass(frozen=True)
class Variable:
    """One array of a file. It is loaded only if it is needed.

    Attributes:
        shape: the array's shape, or None if the variable cannot be read.
        load: returns the values. For a variable that cannot be read, it raises an error that says why.
        unpacked_bytes: the memory that loading will take, or 0 if the values are in memory already.
        has_fields: whether the variable has named columns, as a record array or a data frame does.
    """

    shape: tuple[int, ...] | None
    load: Callable[[], Array | ColumnArrays]
    unpacked_bytes: int = 0
    has_fields: bool = False

    @classmethod
    def from_array(cls, array: Array) -> "Variable":
        return cls(array.shape, lambda: array, has_fields=bool(array.dtype.names))

    @classmethod
    def from_columns(cls, names: list[str], arrays: list[Array]) -> "Variable":
        row_count = max(map(len, arrays), default=0)
        return cls((row_count,), lambda: ColumnArrays(names, arrays), has_fields=True)

    @classmethod
    def unreadable(cls, message: str) -> "Variable":
        """Return a variable that raises `message` when it is loaded. The rest of its file can still be read."""

        def refuse() -> NoReturn:
            raise TraceFileError(message)

        return cls(None, refuse)

    @classmethod
    def matlab_object(cls, name: str, source: str) -> "Variable":
        """Return the unreadable variable that stands for any MATLAB value that is not a plain array."""
        return cls.unreadable(
            f"{source}: {name!r} is a MATLAB table, object, cell array or sparse matrix. "
            "Save a plain matrix, as from table2array, or CSV."
        )

    @property
    def axis_count(self) -> int:
        """The number of axes longer than 1: 0 for a scalar, 1 for a vector, and 2 for a matrix or named columns."""
        if self.has_fields:
            return 2
        long_axes = [length for length in self.shape or () if length > 1]
        return len(long_axes)

    @property
    def length(self) -> int:
        """The length of the longest axis. MATLAB stores a vector of 500 values with shape (1, 500) or (500, 1)."""
        return max(self.shape or (), default=0)

    def has_axis_of_length(self, length: int) -> bool:
        return length in (self.shape or ())

    def load_vector(self) -> Array:
        """Load a scalar or a vector as an array with one axis."""
        values = self.load()
        assert not isinstance(values, ColumnArrays)
        return np.ravel(values)


Variables: TypeAlias = dict[str, Variable]


def select_variable(variables: Variables, requested: str, source: str) -> Variables:
    """Return the variable that is named `requested`, or else the fields of the struct or group of that name."""
    if list(variables) == [""]:
        return variables
    name = requested if requested in variables else _with_points(requested)
    if name in variables:
        return {requested: variables[name]}

    prefix = f"{name}."
    fields = {key.removeprefix(prefix): variable for key, variable in variables.items() if key.startswith(prefix)}
    if not fields:
        listed_names = list(variables)[:100]
        raise TraceFileError(unknown_name_message(f"variable of {source}", requested, listed_names))
    return fields


def matching_names(requested: str, names: Iterable[str]) -> list[str]:
    """Return the names that equal `requested`. If there are none, return those whose field does: "h" finds "run.h"."""
    as_typed = normalized_name(requested)
    with_points = normalized_name(_with_points(requested))
    full_matches = [name for name in names if normalized_name(name) in (with_points, as_typed)]
    if full_matches:
        return full_matches
    return [name for name in names if normalized_name(field_name(name)) == with_points]


def _with_points(path: str) -> str:
    """Convert an HDF5 path such as "/run/h" to the variable's name, "run.h"."""
    return path.strip("/").replace("/", ".")
