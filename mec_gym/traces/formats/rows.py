"""Pick columns from the rows of a text table, including rows that have too few or too many cells."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum

from mec_gym.traces.formats.stray_cells import RowCells, RowPadding, count_filled, realigned_cells


class RowFault(Enum):
    """What is wrong with a row, as far as the columns being read are affected. Each value is the text for the user.

    In a table with the header "t,a,b", of which "b" is read:

    - "1,-71" and "1,-71,5,6" are RAGGED.
    - "1,,-91," is AMBIGUOUS, because -91 belongs to "a" or to "b", depending on which blank cell is the stray one.
    - "1,,-71,-91" is SHIFTED. Its values are recovered.
    """

    RAGGED = "it has {cells} cells, but the table has {width}"
    AMBIGUOUS = (
        "it has {cells} cells, but the table has {width}, and it is unclear which of its blank cells comes from a "
        "stray separator"
    )
    SHIFTED = "it has a blank cell too many, from a stray separator"


@dataclass
class FaultyRows:
    """The number of rows that have one fault, with the line number and the number of cells of the first of them."""

    first_line: int
    first_length: int
    count: int = 0


class RowReader:
    """Picks columns from rows, and reports the rows that do not fit the table.

    Args:
        source: the file's name, for messages.
        width: the number of columns.
        min_row_length: the fewest cells that a complete row has. Some files leave out the blank cells at a row's end.
        read_rows: returns all rows of the table. It is called only if an uneven row needs it.
    """

    def __init__(
        self, source: str, width: int, min_row_length: int, read_rows: Callable[[], Iterable[RowCells]]
    ) -> None:
        self._source = source
        self._width = width
        self._min_row_length = min_row_length
        self._padding = RowPadding(width, read_rows)
        self._reported: set[RowFault] = set()

    def read(
        self, numbered_rows: Iterable[tuple[int, RowCells]], columns: Sequence[int]
    ) -> tuple[list[list[str]], dict[RowFault, FaultyRows]]:
        """Return each column's cells, and the faults that were met. A cell that cannot be determined is blank.

        `numbered_rows` gives each row with its line number.
        """
        cells_by_column: list[list[str]] = [[] for _ in columns]
        faults: dict[RowFault, FaultyRows] = {}
        for line, row in numbered_rows:
            if len(row) == self._width or self._is_complete_with_closing_separator(row):
                for column_cells, column in zip(cells_by_column, columns, strict=True):
                    column_cells.append(row[column])
                continue

            picked, fault = self._pick_from_uneven_row(row, columns)
            for column_cells, cell in zip(cells_by_column, picked, strict=True):
                column_cells.append(cell)
            if fault is not None:
                faulty_rows = faults.setdefault(fault, FaultyRows(line, len(row)))
                faulty_rows.count += 1
        return cells_by_column, faults

    def _is_complete_with_closing_separator(self, row: RowCells) -> bool:
        """Test quickly for a row such as "0,-70,-90,". It is common, and does not need the slower general path."""
        return len(row) == self._width + 1 and not row[-1] and all(map(str.strip, row[:-1]))

    def _pick_from_uneven_row(self, row: RowCells, columns: Sequence[int]) -> tuple[list[str], RowFault | None]:
        """Return the cells of `columns` in a row whose length is not the table's width, and the row's fault if any."""
        if 0 < len(row) < self._min_row_length or count_filled(row) > self._width:
            return [""] * len(columns), RowFault.RAGGED
        if len(row) < self._width:
            row = row + [""] * (self._width - len(row))
        row = self._padding.remove_from(row)
        if len(row) == self._width:
            return [row[column] for column in columns], None

        cells = realigned_cells(row, self._width, columns)
        picked = [cell or "" for cell in cells]
        if None in cells:
            return picked, RowFault.AMBIGUOUS
        if picked != [row[column].strip() for column in columns]:
            return picked, RowFault.SHIFTED
        return picked, None

    def report(self, faults: dict[RowFault, FaultyRows], ragged_rows_missing: bool) -> None:
        """Refuse the rows that cannot be read, unless they may count as missing. Warn once of each kind of fault."""
        for fault, rows in faults.items():
            cause = fault.value.format(cells=rows.first_length, width=self._width)
            message = f"{self._source}, row {rows.first_line}: {cause}."
            if fault is RowFault.SHIFTED:
                outcome = f"In {rows.count} such row(s) it is left out, and columns are counted without it."
            elif ragged_rows_missing:
                outcome = f"The values of {rows.count} such row(s) count as missing."
            else:
                raise ValueError(f"{message} Mend it, or set `missing` to 'drop'.")
            if fault not in self._reported:
                self._reported.add(fault)
                warnings.warn(f"{message} {outcome}", stacklevel=2)
