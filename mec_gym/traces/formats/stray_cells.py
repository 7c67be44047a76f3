"""Recover rows that have too many cells because the program that wrote them doubled a separator.

Two kinds of extra blank cell are told apart. In a table of three columns:

- "1,,-71,-91" has a *stray cell*, which moves the values after it to the right.
- "1,-71,-91," has *padding*, which is at the end of the row and moves nothing.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from statistics import mode
from typing import TypeAlias

from mec_gym.traces.formats.cells import is_text

# These are all the cells of a line, including the blank ones at its end.
RowCells: TypeAlias = list[str]


def count_filled(row: RowCells) -> int:
    """Return the number of cells that are not blank."""
    return sum(1 for cell in row if cell.strip())


def trimmed_length(row: RowCells) -> int:
    """Return the number of cells up to the last one that is not blank."""
    length = len(row)
    while length and not row[length - 1].strip():
        length -= 1
    return length


def _blank_positions(row: RowCells) -> tuple[int, ...]:
    return tuple(index for index, cell in enumerate(row) if not cell.strip())


def realigned_cells(row: RowCells, width: int, columns: Iterable[int]) -> list[str | None]:
    """Return the cells of `columns` in a row that stray cells have made longer than `width`.

    The row may also have blank cells that are real missing values, and it is unknown which blanks are the stray ones.
    A column's cell lies furthest left if the last blanks are stray, and furthest right if the first ones are. If the
    cells between those two positions differ, the column's cell is None. For example, "1,,-91," with a width of 3
    gives ["1", None, None].
    """
    blanks = _blank_positions(row)
    stray_count = len(row) - width
    last_blanks = set(blanks[len(blanks) - stray_count :])
    first_blanks = set(blanks[:stray_count])
    leftmost = [position for position in range(len(row)) if position not in last_blanks]
    rightmost = [position for position in range(len(row)) if position not in first_blanks]

    cells: list[str | None] = []
    for column in columns:
        candidates = {cell.strip() for cell in row[leftmost[column] : rightmost[column] + 1]}
        cells.append(candidates.pop() if len(candidates) == 1 else None)
    return cells


def without_stray_cells(row: RowCells, width: int, padded_width: int) -> RowCells:
    """Return the row without its stray cells, cut to `padded_width`. A cell that cannot be determined is blank."""
    if count_filled(row) > width:
        return row  # The row has too many values, which stray cells cannot explain.
    length = trimmed_length(row)
    if length <= width:
        return row[:padded_width]

    realigned = realigned_cells(row[:length], width, range(width))
    values = [cell or "" for cell in realigned]
    padding = row[length:]
    return (values + padding)[:padded_width]


def shortest_complete_rows(rows: list[RowCells]) -> list[RowCells]:
    """Return the rows that are least likely to have a stray cell: the shortest of those that lack no value."""
    # `mode` breaks a tie in favour of its first item, and the last rows are the least likely to be titles.
    usual_filled = mode(map(count_filled, reversed(rows)))
    complete_rows = [row for row in rows if count_filled(row) >= usual_filled]
    min_length = min(map(len, complete_rows))
    return [row for row in complete_rows if len(row) == min_length]


def width_without_stray_cells(rows: list[RowCells], headers: list[RowCells]) -> int | None:
    """Return the table's width, or None if stray cells do not explain the lengths of its rows.

    The most common length is not used, since most or all rows may have a stray cell. `headers` are the lines that may
    name the columns. Of those that are wide enough, the one nearest to the shortest complete rows sets the width.
    For example, the header "t,a,b" gives a width of 3 even if every row is like "1,,-71,-91".
    """
    complete_rows = shortest_complete_rows(rows)
    row_width = max(map(trimmed_length, complete_rows))
    min_filled = min(map(count_filled, complete_rows))
    header_widths = [width for width in map(trimmed_length, headers) if width >= min_filled]
    if row_width in header_widths:
        return row_width

    width = min(header_widths, key=lambda header_width: abs(header_width - row_width), default=row_width)
    if any(count_filled(row) > width for row in rows):
        return None
    return width


def header_has_stray_cells(header: RowCells, rows: list[RowCells]) -> bool:
    """Return whether only its blank cells make the header longer than the rows, as in "t,,a,b" above "0,-70,-90"."""
    complete_rows = shortest_complete_rows(rows)
    name_count = count_filled(header)
    has_inner_blank = name_count < trimmed_length(header)
    if not has_inner_blank or len(header) <= len(complete_rows[0]):
        return False
    if name_count != max(map(trimmed_length, complete_rows)):
        return False
    return all(count_filled(row) <= name_count for row in rows)


def has_unnamed_labels(header: RowCells, rows: list[RowCells]) -> bool:
    """Return whether the first column holds words and has no name, like the column of "DL" and "UL" that ns-3 logs."""
    return not header[0].strip() and all(is_text(row[0]) for row in rows)


class RowPadding:
    """Removes the padding from a row, so that any extra cells that remain are stray ones.

    A row such as "1,,-91," in a table of three columns may have a missing value and padding, or a stray cell and a
    missing last value. The rest of the file decides between these, so `read_rows` must return all of its rows.
    """

    def __init__(self, width: int, read_rows: Callable[[], Iterable[RowCells]]) -> None:
        self._width = width
        self._read_rows = read_rows

    def remove_from(self, row: RowCells) -> RowCells:
        """Return the row without padding. It is longer than the table's width by its number of stray cells."""
        length = trimmed_length(row)
        length_without_final_blanks = max(length, self._width)
        has_inner_blank = count_filled(row) < length
        if has_inner_blank:
            # If the row has more final blanks than every row has, a stray cell may have pushed a missing value there.
            length_without_common_padding = len(row) - self._common_padding
            if length_without_common_padding > length_without_final_blanks and not self._extra_cells_are_padding:
                return row[:length_without_common_padding]
        return row[:length_without_final_blanks]

    @cached_property
    def _common_padding(self) -> int:
        """The number of blank cells that every row has beyond the table's width."""
        paddings = []
        for row in self._read_rows():
            if count_filled(row) <= self._width <= len(row):
                length_without_final_blanks = max(trimmed_length(row), self._width)
                paddings.append(len(row) - length_without_final_blanks)
        return min(paddings, default=0)

    @cached_property
    def _extra_cells_are_padding(self) -> bool:
        """Whether the file shows that its extra separators are at the ends of rows, and never between values.

        The evidence is a long row with no blank among its values, such as "2,-72,-92,", or a long row whose blanks are
        in the same columns as those of a row of regular length.
        """
        # Each of these holds, for its kind of row, the patterns of blank columns that occur.
        regular_blanks: set[tuple[int, ...]] = set()
        long_row_blanks: set[tuple[int, ...]] = set()
        for row in self._read_rows():
            length = trimmed_length(row)
            if count_filled(row) <= self._width < length:
                return False  # This row certainly has a stray cell, as "1,,-71,-91" does.
            if len(row) == self._width + self._common_padding:
                regular_blanks.add(_blank_positions(row[: self._width]))
            elif length <= self._width < len(row):
                long_row_blanks.add(_blank_positions(row[: self._width]))

        if regular_blanks:
            empty_columns = set.intersection(*map(set, regular_blanks))
            if any(blanks and not empty_columns.issubset(blanks) for blanks in long_row_blanks):
                return False  # A value seems to have moved into a column that is otherwise empty.
        has_long_row_without_blanks = () in long_row_blanks
        return has_long_row_without_blanks or bool(regular_blanks & long_row_blanks)
