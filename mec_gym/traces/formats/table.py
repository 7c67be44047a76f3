"""What every kind of file is read into."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from mec_gym.support.checks import Array
from mec_gym.traces.formats.cells import parse_number, split_size, unit_in

MAX_TRACE_BYTES = 256_000_000
MAX_COLUMNS = 10_000
Rows: TypeAlias = slice | Array
Cells: TypeAlias = list[str] | Array  # Text, or numbers or dates as the file typed them.
Sentinels: TypeAlias = Sequence[float | str]
_SAMPLED_ROWS = 500


@dataclass(frozen=True)
class TableRequest:
    """What the user said that bears on finding the table. The first three are arguments of `read_trace`.

    Attributes:
        names: the columns asked for by name. They tell the header from a title, and one code page from another.
        side_names: those of `names` that hold times, tasks or links' names. They may be variables of their own.
        gain_columns: how many columns of readings are wanted.
        one_column: whether one column is wanted, so that a lone row vector is that column.
        ragged_rows_missing: whether a row with too few or too many cells counts as missing, and is no error.
    """

    variable: str | None = None
    transpose: bool | None = None
    header: bool | None = None
    names: tuple[str, ...] = ()
    side_names: tuple[str, ...] = ()
    gain_columns: int = 3
    one_column: bool = False
    ragged_rows_missing: bool = False

    @property
    def transpose_advice(self) -> str:
        return f"Set `transpose` to {'false' if self.transpose else 'true'}."

    def without_columns(self) -> "TableRequest":
        """Requests that are then equal can share one table."""
        return TableRequest(self.variable, self.transpose, self.header, ragged_rows_missing=self.ragged_rows_missing)

    @staticmethod
    def joined(requests: Sequence["TableRequest"]) -> "TableRequest":
        return replace(
            requests[0],
            names=tuple(dict.fromkeys(name for request in requests for name in request.names)),
            side_names=tuple(dict.fromkeys(name for request in requests for name in request.side_names)),
            gain_columns=max(request.gain_columns for request in requests),
            one_column=all(request.one_column for request in requests),
        )


class TraceFileError(ValueError):
    """A fault that is already in the user's words, and so is not taken for a library's complaint of damage."""


def check_size(source: object, unpacked_bytes: float) -> None:
    if unpacked_bytes > MAX_TRACE_BYTES:
        raise TraceFileError(
            f"{source} unpacks to {unpacked_bytes:,} bytes or more; the limit is {MAX_TRACE_BYTES:,}. "
            "Save only the columns or rows that you need."
        )


def check_width(source: object, width: int, request: TableRequest) -> None:
    if width > MAX_COLUMNS:
        expected = f"expected one row a block and at most {MAX_COLUMNS:,} columns"
        raise TraceFileError(f"{source} gives {width:,} columns; {expected}. {request.transpose_advice}")


class Table(ABC):
    """Rows and columns of cells.

    Attributes:
        source: the file, for messages.
        form: the kind of file, in words.
        names: the header, or None.
        width: the number of columns.
        lines: each row's number in the file, from 1.
        variable: the name of the one array that the columns come from, if they do.
        is_sorted_by_name: whether the order of the columns may be the file format's and not the user's.
        lacks_final_newline: whether the file ends within its last row.
    """

    variable = ""
    is_sorted_by_name = False
    lacks_final_newline = False

    def __init__(self, source: str, form: str, names: list[str] | None, width: int, lines: Array) -> None:
        self.source, self.form, self.names, self.width, self.lines = source, form, names, width, lines
        self._groups: dict[tuple[int, ...], dict[str, Array]] = {}

    @abstractmethod
    def cells(self, columns: Sequence[int], rows: Rows) -> list[Cells]:
        """The chosen rows of each chosen column."""

    @abstractmethod
    def peek(self, rows: Rows, columns: Sequence[int]) -> list[Cells]:
        """As `cells`, for a look at the table: a ragged row is no error here."""

    def name(self, column: int) -> str:
        return (self.names and self.names[column]) or str(column)

    def place(self, line: int, column: int) -> str:
        return f"{self.source}, row {line}, column {self.name(column)!r}"

    @cached_property
    def samples(self) -> list[Array | None]:
        """Each column's first numbers, without the missing ones, or None for a column that is mostly text."""
        found = [_sample(cells) for cells in self.peek(slice(_SAMPLED_ROWS), range(self.width))]
        if late := [column for column, sample in enumerate(found) if sample is not None and not sample.size]:
            for column, cells in zip(late, self.peek(slice(None), late), strict=True):
                found[column] = _sample(cells)
        return found

    def groups(self, columns: tuple[int, ...]) -> dict[str, Array]:
        """The rows that agree in `columns`, by those cells joined with "-", in order of first appearance."""
        if columns not in self._groups:
            rows: dict[str, list[int]] = {}
            for row, key in enumerate(zip(*self.cells(columns, slice(None)), strict=True)):
                rows.setdefault("-".join(map(_label, key)), []).append(row)
            self._groups[columns] = {name: np.array(found) for name, found in rows.items() if name.strip("-")}
        return self._groups[columns]

    def numbers(
        self, columns: Sequence[int], rows: Rows, sentinels: Sentinels = (), size_columns: Sequence[int] = ()
    ) -> list[tuple[Array, str | None]]:
        """For each column its values, NaN where missing or one of `sentinels`, and the dB or dBm in its cells.

        In `size_columns` a number may have a unit of size after it, which is left out.
        """
        found = self.cells(columns, rows)
        for index, cells in enumerate(found):
            if columns[index] in size_columns and isinstance(cells, list):
                found[index] = [split_size(cell)[0] for cell in cells]
        texts = [cells for cells in found if isinstance(cells, list)]
        written = "".join(map("".join, texts))
        if "," in written and "." in written:
            numeric = [pair for cells in texts for pair in enumerate(cells) if parse_number(pair[1]) is not None]
            commas = [row for row, cell in numeric if "," in cell]
            if commas and any("." in cell for _, cell in numeric):
                place = f"{self.source}, row {self.lines[rows][min(commas)]}"
                raise ValueError(f"{place}: numbers mix commas and points. Use one decimal mark only.")
        return [self._numbers(cells, column, rows, sentinels) for cells, column in zip(found, columns, strict=True)]

    def _numbers(self, cells: Cells, column: int, rows: Rows, sentinels: Sentinels) -> tuple[Array, str | None]:
        units: set[str | None] = set()
        if isinstance(cells, list):
            words = {mark.strip().casefold() for mark in sentinels if isinstance(mark, str)}
            read = [np.nan if words and cell.strip().casefold() in words else parse_number(cell) for cell in cells]
            if None in read:
                row = read.index(None)
                raise ValueError(
                    f"{self.source}, row {self.lines[rows][row]}: {cells[row]!r:.60} in column {self.name(column)!r} "
                    "is no number. If it marks a lost reading, list it in `missing_values`."
                )
            if "db" in "".join(cells).lower():
                units = set(map(unit_in, cells)) - {None}
            cells = np.array(read)
        if len(units) > 1:
            raise ValueError(f"{self.source}: column {self.name(column)!r} mixes dB and dBm.")
        if cells.dtype.kind not in "iufc":
            raise ValueError(f"{self.source}: column {self.name(column)!r} holds {cells.dtype}; expected numbers.")
        values = [parse_number(mark) if isinstance(mark, str) else mark for mark in sentinels]
        with np.errstate(all="ignore"):
            # Rounded as the file rounded it: -99.9 is another number in single precision.
            lost = np.array([mark for mark in values if isinstance(mark, float)])
            lost = lost.astype(cells.dtype) if cells.dtype.kind == "f" else lost
            exact = cells.astype(complex if cells.dtype.kind == "c" else float)
        return np.where(np.isin(cells, lost), np.nan, exact), next(iter(units), None)


def _label(cell: object) -> str:
    """An id in a column of floats is the same id: 1.0 is 1."""
    text = str(cell).strip()
    return text[:-2] if text.endswith(".0") and text[:-2].isdecimal() else text


def _sample(cells: Cells) -> Array | None:
    if isinstance(cells, list):
        read = [value for value in map(parse_number, cells) if value == value]
        if 2 * read.count(None) > len(read):
            return None
        cells = np.array([value for value in read if value is not None])
    if cells.dtype.kind not in "iufc":
        return None
    with np.errstate(all="ignore"):
        return (np.abs(cells) if cells.dtype.kind == "c" else cells)[~np.isnan(cells)].astype(float)
