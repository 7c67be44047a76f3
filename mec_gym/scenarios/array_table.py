"""Columns of numbers from NumPy and MATLAB files. Nothing is unpickled."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mec_gym.support.checks import Array, choice
from mec_gym.support.files import check_readable, read_npz


class ArrayTable:
    """One matrix, one structured array, or vectors that are named columns. Attributes are those of `TextTable`."""

    def __init__(self, path: Path, max_bytes: int, variable: str | None) -> None:
        self._path = path
        arrays = _arrays(path, max_bytes)
        if variable is not None:
            arrays = {variable: arrays[choice(f"variable of {path}", variable, arrays)]}
        matrices = [name for name, array in arrays.items() if array.dtype.names or np.squeeze(array).ndim > 1]
        if len(matrices) > 1:
            raise ValueError(f"{path} holds several tables: {', '.join(matrices)}. Choose one with `variable`.")
        self.names: list[str] | None = None
        table: Array = arrays[matrices[0]] if matrices else next(iter(arrays.values()), np.empty(0))
        if table.dtype.names:
            self.names, self._columns = list(table.dtype.names), [table[name] for name in table.dtype.names]
        elif matrices or len(arrays) < 2:
            if table.ndim != 2 or table.shape[1] > 10_000:
                raise ValueError(f"{path} holds shape {table.shape}; expected (blocks, columns), one row a block.")
            self._columns = list(table.T)
        else:
            self.names, self._columns = list(arrays), [array.ravel() for array in arrays.values()]
        self.width = len(self._columns)
        self.lines = np.arange(max(map(len, self._columns), default=0)) + 1

    def read(self, columns: Sequence[int], rows: slice) -> Array:
        for column in columns:
            values, name = self._columns[column], self.names[column] if self.names else column
            if values.dtype.kind not in "iuf" or values.shape != self.lines.shape:
                hint = " Give power gains, abs(h) ** 2." if values.dtype.kind == "c" else ""
                raise ValueError(
                    f"{self._path}: column {name!r} is {values.dtype} of shape {values.shape}; "
                    f"expected {len(self.lines)} real numbers.{hint}"
                )
        return np.column_stack([self._columns[column][rows] for column in columns]).astype(float)


def _arrays(path: Path, max_bytes: int) -> dict[str, Array]:
    check_readable(path, max_bytes)
    if path.suffix.lower() == ".npz":
        return read_npz(path, max_bytes)
    try:
        if path.suffix.lower() == ".npy":
            return {path.stem: np.array(np.lib.format.open_memmap(path, mode="r"))}
        from scipy.io import loadmat, whosmat

        if (size := sum(8 * math.prod(shape) for _, shape, _ in whosmat(path))) > max_bytes:
            raise ValueError(f"it unpacks to {size:,} bytes, and the limit is {max_bytes:,}")
        return {name: np.asarray(value) for name, value in loadmat(path).items() if not name.startswith("__")}
    except NotImplementedError:
        raise ValueError(f"{path} is a MATLAB v7.3 file. Save it again with save(..., '-v7').") from None
    except Exception as error:  # Both parsers raise a wide range of errors on damaged files.
        raise ValueError(f"Cannot read {path} as plain numeric arrays (nothing is unpickled): {error}") from error
