"""The cells of a text table's rows, also of rows that have too few or too many."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum

from mec_gym.traces.formats.stray_cells import Row, StrayCells, count_filled, realigned_cells


class Fault(Enum):
    """What is wrong with a row, as it bears on the columns that are read."""

    RAGGED = "it has {cells} cells, but the table has {width}"
    UNCLEAR = (
        "it has {cells} cells, but the table has {width}, and it is unclear which of its blank cells comes from a "
        "stray separator"
    )
    MOVED = "it has a blank cell too many, from a stray separator"


@dataclass
class FaultyRows:
    first_line: int
    first_length: int
    count: int = 0


class RowReader:
    """Picks columns from rows. `least_cells` is the length of the shortest row that is whole."""

    def __init__(self, source: str, width: int, least_cells: int, read_rows: Callable[[], Iterable[Row]]) -> None:
        self._source = source
        self._width = width
        self._least_cells = least_cells
        self._stray_cells = StrayCells(width, read_rows)
        self._reported: set[Fault] = set()

    def read(
        self, rows: Iterable[tuple[int, Row]], columns: Sequence[int]
    ) -> tuple[list[list[str]], dict[Fault, FaultyRows]]:
        """Each column's cells, blank where they cannot be known, and the faults. Each row comes with its line."""
        cells: list[list[str]] = [[] for _ in columns]
        faults: dict[Fault, FaultyRows] = {}
        for line, row in rows:
            if len(row) == self._width or self._is_whole_and_padded(row):
                for kept, column in zip(cells, columns, strict=True):
                    kept.append(row[column])
                continue
            picked, fault = self._pick_from_uneven_row(row, columns)
            for kept, cell in zip(cells, picked, strict=True):
                kept.append(cell)
            if fault is not None:
                faulty_rows = faults.setdefault(fault, FaultyRows(line, len(row)))
                faulty_rows.count += 1
        return cells, faults

    def _is_whole_and_padded(self, row: Row) -> bool:
        """A quick test for the common row that has every cell, and then a closing separator."""
        return len(row) == self._width + 1 and not row[-1] and all(map(str.strip, row[:-1]))

    def _pick_from_uneven_row(self, row: Row, columns: Sequence[int]) -> tuple[list[str], Fault | None]:
        if 0 < len(row) < self._least_cells or count_filled(row) > self._width:
            return [""] * len(columns), Fault.RAGGED
        if len(row) < self._width:
            row = row + [""] * (self._width - len(row))
        row = self._stray_cells.without_padding(row)
        if len(row) == self._width:
            return [row[column] for column in columns], None
        cells = realigned_cells(row, self._width, columns)
        picked = [cell or "" for cell in cells]
        if None in cells:
            return picked, Fault.UNCLEAR
        if picked != [row[column].strip() for column in columns]:
            return picked, Fault.MOVED
        return picked, None

    def report(self, faults: dict[Fault, FaultyRows], ragged_rows_missing: bool) -> None:
        """Refuse the rows that cannot be read, or warn of them, once for each kind of fault."""
        for fault, rows in faults.items():
            cause = fault.value.format(cells=rows.first_length, width=self._width)
            message = f"{self._source}, row {rows.first_line}: {cause}."
            if fault is Fault.MOVED:
                outcome = f"In {rows.count} such row(s) it is left out, and columns are counted without it."
            elif ragged_rows_missing:
                outcome = f"The values of {rows.count} such row(s) count as missing."
            else:
                raise ValueError(f"{message} Mend it, or set `missing` to 'drop'.")
            if fault not in self._reported:
                self._reported.add(fault)
                warnings.warn(f"{message} {outcome}", stacklevel=2)
