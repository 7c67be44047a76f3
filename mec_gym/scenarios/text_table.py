"""Find the header and the cells of a delimited text file, however it was saved."""

import csv
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import mode

import numpy as np

from mec_gym.support.checks import Array
from mec_gym.support.files import read_text

# In order of preference: a row with semicolons may also hold decimal commas. None stands for spaces.
_DELIMITERS = ("\t", ";", "|", ",", None)
_COMMENT_MARKS = ("#", "%", '"#')
_MISSING = {"", "-", "--", "\u2013", "\u2014", "?", "na", "n/a", "#n/a", "nan", "null", "none"}
_SNIFFED_LINES = 200


def _split(line: str, delimiter: str | None) -> list[str]:
    if '"' not in line:
        return line.split(delimiter)
    return next(csv.reader([line if delimiter else line.strip()], delimiter=delimiter or " ", skipinitialspace=True))


def _trimmed(line: str, delimiter: str | None) -> list[str]:
    cells = [cell.strip() for cell in _split(line, delimiter)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> float | None:
    """The cell's value, NaN if it is marked as missing, or None if it is text."""
    try:
        return None if "_" in cell else float(cell.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return np.nan if cell.strip().lower() in _MISSING else None


def _values_in(line: str, delimiter: str | None) -> int:
    return sum(cell != "" and _number(cell) is not None for cell in _trimmed(line, delimiter))


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENT_MARKS) and not line.startswith("#N/A")


class TextTable:
    """Attributes: `names`, the header or None; `width`, the number of columns; `lines`, each row's line number."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        self._path = path
        self._text = read_text(path, max_bytes).split("\n")
        filled = [i for i, line in enumerate(self._text) if line.strip(' \t,;|"') and not _is_comment(line)]
        sample = [self._text[i] for i in filled[:_SNIFFED_LINES]]
        self._delimiter = max(_DELIMITERS, key=lambda d: sum(min(_values_in(line, d), 3) for line in sample))
        counts = [_values_in(line, self._delimiter) for line in sample]
        if not any(counts):
            raise ValueError(f"{path} holds no rows of numbers. Expected three or more columns of them.")
        usual = mode(count for count in reversed(counts) if count)
        first = next(index for index, count in enumerate(counts) if 2 * count > usual)
        body = sample[first:]
        self.width = mode(len(_trimmed(line, self._delimiter)) for line in body)
        padded_width = max(len(_split(line, self._delimiter)) for line in body)

        # Rows with gaps or words may come first. In a delimited file they follow the first full line of names.
        full = [i for i in range(first) if not counts[i] and self._fits(_trimmed(sample[i], self._delimiter))]
        first = full[0] + 1 if full and self._delimiter else first
        while first and counts[first - 1] and len(_split(sample[first - 1], self._delimiter)) == padded_width:
            if self._delimiter is None and first == 1:
                break
            first -= 1
        self.lines = np.array(filled[first:]) + 1
        self.names = next(self._headers(filled[first], padded_width), None)
        self.width = len(self.names) if self.names else self.width
        if self.names is None and _trimmed(sample[first], self._delimiter) == [str(i) for i in range(self.width)]:
            raise ValueError(f"{path}, row {self.lines[0]}: is {sample[first]!r} a header or data? Name the columns.")

    def _fits(self, names: list[str]) -> bool:
        return len(names) == self.width and all(names[1:])

    def _headers(self, first_row: int, padded_width: int) -> Iterator[list[str]]:
        """Readings of the lines above the data that give one name a column: a plain line, then the last comment."""
        above = [line for line in self._text[:first_row] if line.strip(' \t,;|"')]
        plain = [line for line in above if not _is_comment(line)]
        comments = [re.sub(r'^("?)[#%\s]+(\w+\s*:\s*)?', r"\1", line.lstrip()) for line in above if _is_comment(line)]
        for line in plain[-1:] + comments[-1:]:
            for delimiter in (self._delimiter, *_DELIMITERS):
                names = _trimmed(line, delimiter)
                if self.width <= len(names) <= padded_width:
                    yield names

    def read(self, columns: Sequence[int], rows: slice) -> Array:
        """The chosen cells as numbers, NaN where missing."""
        cells: list[list[str]] = [[] for _ in columns]
        for line in self.lines[rows].tolist():
            row = _split(self._text[line - 1], self._delimiter)
            if len(row) != self.width and (len(row) < self.width or "".join(row[self.width :]).strip()):
                raise ValueError(f"{self._path}, row {line}: it has {len(row)} cells, but the table has {self.width}.")
            for kept, column in zip(cells, columns, strict=True):
                kept.append(row[column])
        written = "".join(map("".join, cells))
        if "," in written and "." in written:
            line = self.lines[rows][min(i for kept in cells for i, cell in enumerate(kept) if "," in cell)]
            raise ValueError(f"{self._path}, row {line}: numbers mix commas and points. Use one decimal mark only.")
        return np.column_stack([self._numbers(kept, column, rows) for kept, column in zip(cells, columns, strict=True)])

    def may_group_thousands(self, column: int, rows: slice) -> bool:
        """Whether the column's first row reads as 20,000 does: twenty, or twenty thousand."""
        cell = _split(self._text[self.lines[rows][0] - 1], self._delimiter)[column]
        return bool(re.fullmatch(r"\s*[1-9]\d{0,2},\d{3}\s*", cell))

    def _numbers(self, cells: list[str], column: int, rows: slice) -> Array:
        values = list(map(_number, cells))
        if None in values:
            row = values.index(None)
            name = self.names[column] if self.names else column
            raise ValueError(
                f"{self._path}, row {self.lines[rows][row]}: {cells[row]!r} in column {name!r} is no number."
            )
        return np.array(values, dtype=float)
