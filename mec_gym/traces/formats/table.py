"""Define `Table`, which every type of file is read into, and the limits on its size."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np

from mec_gym.support.checks import Array
from mec_gym.traces.formats.cells import decibel_unit, is_text, parse_number, split_size

MAX_TRACE_BYTES = 256_000_000
MAX_COLUMNS = 10_000
# Every value becomes a 64-bit float, however compactly the file stores it.
BYTES_PER_VALUE = 8
_SAMPLED_ROWS = 500
# These are NumPy's codes for signed integers, unsigned integers, floats and complex numbers.
_NUMBER_KINDS = "iufc"

# Rows are chosen by a slice, or by an array of their indices in the table.
Rows: TypeAlias = slice | Array
# A column's cells are a list of strings, or an array of numbers or dates if the file stores them with that type.
Cells: TypeAlias = list[str] | Array
# A sentinel is a number or a word that a logger writes in place of a lost reading, such as -200.
Sentinels: TypeAlias = Sequence[float | str]


@dataclass(frozen=True)
class TableRequest:
    """The user's settings that affect how the table is found in a file.

    Attributes:
        variable, transpose, header: the arguments of `read_trace` with those names.
        names: the columns that the user asked for by name. They help to tell the header from a title, and to guess
            the text encoding.
        side_names: those of `names` that hold times, task sizes or link names, and not readings. A file of arrays may
            store these side columns in variables of their own.
        gain_columns: how many columns of readings are wanted.
        one_column: whether only one column is wanted. If so, a matrix with a single row is read as that column.
        ragged_rows_missing: whether a row with too few or too many cells counts as missing. If not, it is an error.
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
        """The sentence that tells the user to try the other orientation."""
        other_value = "false" if self.transpose else "true"
        return f"Set `transpose` to {other_value}."

    def without_columns(self) -> "TableRequest":
        """Return the request without its choice of columns. Requests that are then equal can share one table."""
        return TableRequest(self.variable, self.transpose, self.header, ragged_rows_missing=self.ragged_rows_missing)

    @staticmethod
    def combine(requests: Sequence["TableRequest"]) -> "TableRequest":
        """Return one request for the columns of all `requests`, which must differ only in their columns."""
        names = chain.from_iterable(request.names for request in requests)
        side_names = chain.from_iterable(request.side_names for request in requests)
        return replace(
            requests[0],
            names=tuple(dict.fromkeys(names)),
            side_names=tuple(dict.fromkeys(side_names)),
            gain_columns=max(request.gain_columns for request in requests),
            one_column=all(request.one_column for request in requests),
        )


class TraceFileError(ValueError):
    """An error whose message is written for the user. It is not reworded as a library's report of a damaged file."""


def check_size(source: object, unpacked_bytes: float) -> None:
    """Refuse a file whose content would take more memory than the limit."""
    if unpacked_bytes > MAX_TRACE_BYTES:
        raise TraceFileError(
            f"{source} unpacks to {unpacked_bytes:,} bytes or more; the limit is {MAX_TRACE_BYTES:,}. "
            "Save only the columns or rows that you need."
        )


def check_width(source: object, width: int, request: TableRequest) -> None:
    """Refuse a table with so many columns that its rows and columns are probably swapped."""
    if width > MAX_COLUMNS:
        expected = f"expected one row a block and at most {MAX_COLUMNS:,} columns"
        raise TraceFileError(f"{source} gives {width:,} columns; {expected}. {request.transpose_advice}")


class NumericColumn(NamedTuple):
    """A column's values, which are NaN where missing. `cell_unit` is "db" or "dbm" if the cells say so."""

    values: Array
    cell_unit: str | None


class Table(ABC):
    """The rows and columns of a file, whatever its type.

    Attributes:
        source: the file's name, for messages.
        form: a description of the file's type, such as "text split by commas".
        names: the names of the columns, or None if there is no header.
        width: the number of columns.
        lines: each row's line number in the file, counted from 1.
        variable: the name of the one array that the columns come from, or "" if there is none.
        is_sorted_by_name: whether the file's format may have changed the order of the columns by sorting them.
        lacks_final_newline: whether the file ends in its last row, which may then have been cut short.
    """

    variable = ""
    is_sorted_by_name = False
    lacks_final_newline = False

    def __init__(self, source: str, form: str, names: list[str] | None, width: int, lines: Array) -> None:
        self.source = source
        self.form = form
        self.names = names
        self.width = width
        self.lines = lines
        self._cached_groups: dict[tuple[int, ...], dict[str, Array]] = {}

    @abstractmethod
    def cells(self, columns: Sequence[int], rows: Rows) -> list[Cells]:
        """Return the chosen rows of each chosen column. A faulty row gives an error or a warning."""

    @abstractmethod
    def peek(self, rows: Rows, columns: Sequence[int]) -> list[Cells]:
        """Return cells as `cells` does, but with no error or warning. The heuristics inspect a table with this."""

    def name(self, column: int) -> str:
        """Return the column's name, or its position as text if it has no name."""
        if self.names and self.names[column]:
            return self.names[column]
        return str(column)

    def location(self, line: int, column: int) -> str:
        """Return the words that point a user to one cell, such as "log.csv, row 7, column 'rssi'"."""
        return f"{self.source}, row {line}, column {self.name(column)!r}"

    @cached_property
    def samples(self) -> list[Array | None]:
        """The numbers in the first rows of each column, without missing values. A column of text has None."""
        first_rows = self.peek(slice(_SAMPLED_ROWS), range(self.width))
        samples = [_numbers_among(cells) for cells in first_rows]

        # A column that is empty in the first rows may have values further down, as for a link that starts late.
        empty_columns = [column for column, sample in enumerate(samples) if sample is not None and not sample.size]
        if empty_columns:
            all_rows = self.peek(slice(None), empty_columns)
            for column, cells in zip(empty_columns, all_rows, strict=True):
                samples[column] = _numbers_among(cells)
        return samples

    def group_rows(self, columns: tuple[int, ...]) -> dict[str, Array]:
        """Group the rows by their cells in `columns`, and return each group's row indices.

        A group is named by those cells joined with "-", such as "1-2" for sender 1 and receiver 2. The groups are in
        order of first appearance. Rows in which all of those cells are blank are left out.
        """
        if columns not in self._cached_groups:
            key_cells = self.cells(columns, slice(None))
            groups: dict[str, list[int]] = {}
            for row, key in enumerate(zip(*key_cells, strict=True)):
                name = "-".join(map(_id_text, key))
                groups.setdefault(name, []).append(row)
            self._cached_groups[columns] = {name: np.array(rows) for name, rows in groups.items() if name.strip("-")}
        return self._cached_groups[columns]

    def numbers(
        self, columns: Sequence[int], rows: Rows, sentinels: Sentinels = (), size_columns: Sequence[int] = ()
    ) -> list[NumericColumn]:
        """Return the chosen rows of each chosen column as numbers. A value among `sentinels` counts as missing.

        In `size_columns`, a unit of size after a number, as in "12 KB", is ignored.
        """
        cells_by_column = self.cells(columns, rows)
        for index, cells in enumerate(cells_by_column):
            if columns[index] in size_columns and isinstance(cells, list):
                cells_by_column[index] = [split_size(cell)[0] for cell in cells]
        text_columns = [cells for cells in cells_by_column if isinstance(cells, list)]
        self._check_one_decimal_mark(text_columns, rows)

        numeric_columns = []
        for column, cells in zip(columns, cells_by_column, strict=True):
            if isinstance(cells, list):
                values = self._parse_cells(cells, column, rows, sentinels)
                cell_unit = self._cell_unit(cells, column)
            else:
                values = cells
                cell_unit = None
            if values.dtype.kind not in _NUMBER_KINDS:
                raise ValueError(f"{self.source}: column {self.name(column)!r} holds {values.dtype}; expected numbers.")
            numeric_columns.append(NumericColumn(_with_nan_for_sentinels(values, sentinels), cell_unit))
        return numeric_columns

    def _check_one_decimal_mark(self, text_columns: list[list[str]], rows: Rows) -> None:
        """Refuse numbers such as "1,234" beside "0.5", because one of the two marks may then group thousands."""
        all_text = "".join(chain.from_iterable(text_columns))
        if "," not in all_text or "." not in all_text:
            return

        rows_with_comma = []
        has_point = False
        for cells in text_columns:
            for row, cell in enumerate(cells):
                if is_text(cell):
                    continue
                if "," in cell:
                    rows_with_comma.append(row)
                if "." in cell:
                    has_point = True
        if rows_with_comma and has_point:
            line = self.lines[rows][min(rows_with_comma)]
            raise ValueError(f"{self.source}, row {line}: numbers mix commas and points. Use one decimal mark only.")

    def _parse_cells(self, cells: list[str], column: int, rows: Rows, sentinels: Sentinels) -> Array:
        """Parse a column of text. A word among `sentinels` gives NaN, and any other word is an error."""
        sentinel_words = {mark.strip().casefold() for mark in sentinels if isinstance(mark, str)}
        if sentinel_words:
            values = [np.nan if cell.strip().casefold() in sentinel_words else parse_number(cell) for cell in cells]
        else:
            values = [parse_number(cell) for cell in cells]

        if None in values:
            row = values.index(None)
            line = self.lines[rows][row]
            raise ValueError(
                f"{self.source}, row {line}: {cells[row]!r:.60} in column {self.name(column)!r} "
                "is no number. If it marks a lost reading, list it in `missing_values`."
            )
        return np.array(values)

    def _cell_unit(self, cells: list[str], column: int) -> str | None:
        """Return "db" or "dbm" if the column has cells such as "-71 dBm". A column with both units is refused."""
        if "db" not in "".join(cells).lower():
            return None
        units = set(map(decibel_unit, cells)) - {None}
        if len(units) > 1:
            raise ValueError(f"{self.source}: column {self.name(column)!r} mixes dB and dBm.")
        return units.pop() if units else None


def _with_nan_for_sentinels(values: Array, sentinels: Sentinels) -> Array:
    """Return the values in double precision, with NaN in place of each sentinel."""
    parsed_marks = [parse_number(mark) if isinstance(mark, str) else mark for mark in sentinels]
    with np.errstate(all="ignore"):
        marks = np.array([mark for mark in parsed_marks if isinstance(mark, float)])
        if values.dtype.kind == "f":
            # The marks are rounded as the file rounded them, because -99.9 is another number in single precision.
            marks = marks.astype(values.dtype)
        doubles = values.astype(complex if values.dtype.kind == "c" else float)
    return np.where(np.isin(values, marks), np.nan, doubles)


def _id_text(cell: object) -> str:
    """Return a cell as the text of an id. In a column of floats, the id 1.0 is written "1"."""
    text = str(cell).strip()
    digits = text.removesuffix(".0")
    return digits if digits.isdecimal() else text


def _numbers_among(cells: Cells) -> Array | None:
    """Return the cells' numbers as floats, or None if most cells are text. A complex number gives its magnitude."""
    if isinstance(cells, list):
        parsed = [parse_number(cell) for cell in cells]
        present = [value for value in parsed if value == value]  # Only NaN differs from itself.
        if 2 * present.count(None) > len(present):
            return None
        cells = np.array([value for value in present if value is not None])
    if cells.dtype.kind not in _NUMBER_KINDS:
        return None
    with np.errstate(all="ignore"):
        real_values = np.abs(cells) if cells.dtype.kind == "c" else cells
        return real_values[~np.isnan(cells)].astype(float)
