"""Rows that have a blank cell too many, because their writer doubled a separator."""

from collections.abc import Callable, Iterable
from functools import cached_property
from statistics import mode

from mec_gym.traces.formats.cells import parse_number

Row = list[str]  # All of a line's cells, with the blank ones at its end.


def count_filled(row: Row) -> int:
    return sum(1 for cell in row if cell.strip())


def trimmed_length(row: Row) -> int:
    """The number of cells up to the last one that is not blank."""
    length = len(row)
    while length and not row[length - 1].strip():
        length -= 1
    return length


def _blank_positions(row: Row) -> tuple[int, ...]:
    return tuple(index for index, cell in enumerate(row) if not cell.strip())


def realigned_cells(row: Row, width: int, columns: Iterable[int]) -> list[str | None]:
    """The cells of `columns` in a row that is longer than `width` because of stray blanks.

    A cell is None if it depends on which blanks are the stray ones. It lies furthest left if the last blanks are, and
    furthest right if the first are.
    """
    blanks = _blank_positions(row)
    stray_count = len(row) - width
    last_blanks = set(blanks[len(blanks) - stray_count :])
    first_blanks = set(blanks[:stray_count])
    leftmost = [position for position in range(len(row)) if position not in last_blanks]
    rightmost = [position for position in range(len(row)) if position not in first_blanks]
    cells: list[str | None] = []
    for column in columns:
        options = {cell.strip() for cell in row[leftmost[column] : rightmost[column] + 1]}
        cells.append(options.pop() if len(options) == 1 else None)
    return cells


def without_stray_cells(row: Row, width: int, padded_width: int) -> Row:
    """The row as it was meant, with a blank for each cell that cannot be known."""
    if count_filled(row) > width:
        return row
    length = trimmed_length(row)
    if length <= width:
        return row[:padded_width]
    kept = [cell or "" for cell in realigned_cells(row[:length], width, range(width))]
    return (kept + row[length:])[:padded_width]


def shortest_whole_rows(rows: list[Row]) -> list[Row]:
    """The rows that are surest to have no stray cell: the shortest of those that have lost no value."""
    usual_filled = mode(map(count_filled, reversed(rows)))
    whole_rows = [row for row in rows if count_filled(row) >= usual_filled]
    least_length = min(map(len, whole_rows))
    return [row for row in whole_rows if len(row) == least_length]


def width_without_stray_cells(rows: list[Row], headers: list[Row]) -> int | None:
    """The table's width, or None if stray cells do not explain the lengths of its rows.

    The most common length is no guide, since most or all rows may have a stray cell. `headers` are the lines that may
    name the columns.
    """
    whole_rows = shortest_whole_rows(rows)
    row_width = max(map(trimmed_length, whole_rows))
    least_filled = min(map(count_filled, whole_rows))
    header_widths = [width for width in map(trimmed_length, headers) if width >= least_filled]
    if row_width in header_widths:
        return row_width
    width = min(header_widths, key=lambda other: abs(other - row_width), default=row_width)
    if any(count_filled(row) > width for row in rows):
        return None
    return width


def has_stray_name(header: Row, rows: list[Row]) -> bool:
    """Whether the header is longer than the rows, and by just its blank cells."""
    whole_rows = shortest_whole_rows(rows)
    name_count = count_filled(header)
    if name_count == trimmed_length(header) or len(header) <= len(whole_rows[0]):
        return False
    if name_count != max(map(trimmed_length, whole_rows)):
        return False
    return all(count_filled(row) <= name_count for row in rows)


def has_unnamed_labels(header: Row, rows: list[Row]) -> bool:
    """Whether the first column has words and no name, as in the traces of ns-3."""
    return not header[0].strip() and all(parse_number(row[0]) is None for row in rows)


class StrayCells:
    """Tells the blank cells that may have moved a row's values from those that only pad its end."""

    def __init__(self, width: int, read_rows: Callable[[], Iterable[Row]]) -> None:
        self._width = width
        self._read_rows = read_rows

    def without_padding(self, row: Row) -> Row:
        """The row with as many cells beyond the table's width as it has stray ones."""
        length = trimmed_length(row)
        has_inner_blank = count_filled(row) < length
        if has_inner_blank and len(row) - self._padding > max(length, self._width) and not self._pads_some_rows:
            return row[: len(row) - self._padding]
        return row[: max(length, self._width)]

    @cached_property
    def _padding(self) -> int:
        """The number of separators that every row has after its last cell."""
        paddings = (
            len(row) - max(trimmed_length(row), self._width)
            for row in self._read_rows()
            if len(row) >= self._width >= count_filled(row)
        )
        return min(paddings, default=0)

    @cached_property
    def _pads_some_rows(self) -> bool:
        """Whether the file shows that its spare separators are at the ends of rows, and never between values."""
        regular_blanks: set[tuple[int, ...]] = set()
        long_row_blanks = set()
        for row in self._read_rows():
            length = trimmed_length(row)
            if length > self._width >= count_filled(row):
                return False
            if len(row) == self._width + self._padding:
                regular_blanks.add(_blank_positions(row[: self._width]))
            elif len(row) > self._width >= length:
                long_row_blanks.add(_blank_positions(row[: self._width]))
        if regular_blanks:
            empty_columns = set.intersection(*map(set, regular_blanks))
            if any(blanks and not empty_columns.issubset(blanks) for blanks in long_row_blanks):
                return False  # A value seems to have moved into a column that is otherwise empty.
        return () in long_row_blanks or bool(regular_blanks & long_row_blanks)
