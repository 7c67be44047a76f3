"""Read a table of delimited text.

An Excel sheet and a transposed table are first converted to tab-separated text, and are then read in the same way.
"""

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from mec_gym.traces.formats.delimiters import is_blank, split, trimmed_cells
from mec_gym.traces.formats.header_detection import find_layout
from mec_gym.traces.formats.rows import RowReader
from mec_gym.traces.formats.stray_cells import RowCells
from mec_gym.traces.formats.table import Cells, Rows, Table, TableRequest, check_size, check_width

_DELIMITER_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", None: "spaces"}
# Matches the first cell of a closing row of statistics, such as "Mean", "Total:", "Std. dev." or "Mittelwert".
_SUMMARY_LABEL = re.compile(
    r"(mean|average|avg|median|sum|total|min(imum)?|max(imum)?|std|std\.? ?dev\.?|count|mittelwert|summe|moyenne):?",
    re.IGNORECASE,
)
# Matches the line with which some instruments close a file, such as "END", "EOF" or "*** End of data ***".
_END_MARK = re.compile(r"\W*(end|eof)([ _](of[ _])?(data|file|log))?\W*", re.IGNORECASE)
# Matches a line whose last cell opens a quote and does not close it, such as 'time,"Received'.
_OPENS_QUOTED_CELL = re.compile(r'(^|[,;\t])"[^"]*$')
# Matches a line that starts with the rest of such a cell, such as 'power",snr'.
_CLOSES_QUOTED_CELL = re.compile(r'([^"]|"")*"($|[,;\t])')
_MAX_LINES_PER_CELL = 20
# pandas and Python's csv module write this line for a missing value in a table of one column.
_EMPTY_QUOTES = '""'


def to_tsv_lines(rows: Iterable[Iterable[object]], source: str) -> list[str]:
    """Convert rows of any values to tab-separated lines that all have the same number of cells.

    No precision is lost, because Python writes a float with enough digits to read back equal.
    """
    lines = []
    total_characters = 0
    for row in rows:
        line = "\t".join(map(_tsv_cell, row))
        total_characters += len(line) + 1
        check_size(source, total_characters)
        lines.append(line.rstrip("\t"))

    max_tabs = max((line.count("\t") for line in lines), default=0)
    check_size(source, max_tabs * len(lines))
    return [line + "\t" * (max_tabs - line.count("\t")) for line in lines]


def _tsv_cell(value: object) -> str:
    """Return the value as text without tabs, line breaks or double quotes, which would change how a line is split."""
    if value is None:
        return ""
    words = str(value).replace('"', "'").split()
    return " ".join(words)


class TextTable(Table):
    """A table that keeps the lines of its text, and splits them into cells when columns are asked for.

    Create it with `read`.
    """

    def __init__(self, text: list[str], source: str, request: TableRequest, form: str | None) -> None:
        is_converted = form is not None
        layout = find_layout(text, source, request, is_tab_separated=is_converted)
        if form is None:
            form = "text" if layout.width == 1 else f"text split by {_DELIMITER_NAMES[layout.delimiter]}"
        super().__init__(source, form, layout.names, layout.width, lines=np.empty(0))
        self._text = text
        self._layout = layout
        self._ragged_rows_missing = request.ragged_rows_missing
        self._reader = RowReader(source, self.width, layout.min_row_length, self._all_rows)

        row_indices = self._data_row_indices()
        self.lines = np.array(row_indices, dtype=int) + 1
        # After a final newline, the text has one more line, which is empty.
        ends_in_last_row = bool(row_indices) and row_indices[-1] == len(text) - 1
        self.lacks_final_newline = ends_in_last_row and not is_converted

    @classmethod
    def read(cls, text: list[str], source: str, request: TableRequest, form: str | None = None) -> "TextTable":
        """Return the table in the lines `text`. For lines from `to_tsv_lines`, `form` describes the original file."""
        _join_quoted_lines(text)
        if request.transpose:
            # The user's names and `header` describe the transposed table, so they do not apply to the original one.
            original = cls(text, source, replace(request, names=(), header=None), form)
            transposed_text = to_tsv_lines(original._columns_as_rows(), source)
            table = cls(transposed_text, f"{source} (transposed)", request, original.form)
        else:
            table = cls(text, source, request, form)
        check_width(source, table.width, request)
        return table

    def _columns_as_rows(self) -> Iterator[tuple[str | None, ...]]:
        """Return the rows of the transposed table. The header becomes a column, unless it only counts 0, 1, 2..."""
        rows = list(self._all_rows())
        positions = [str(column) for column in range(self.width)]
        if self.names and self.names != positions:
            rows.insert(0, self.names)
        return zip_longest(*rows)

    def _data_row_indices(self) -> list[int]:
        """Return the indices in the text of the lines that hold data."""
        indices = list(self._layout.row_indices)
        if not indices:
            return indices

        if self.names:
            # Where files were concatenated, the header repeats. A header such as "0,1,2" may equal a real row.
            headers = [line for line in self._layout.header_lines if not line[:1].isdigit()]
            indices = [index for index in indices if self._text[index] not in headers]
        if len(indices) > 1 and _END_MARK.fullmatch(self._text[indices[-1]]):
            indices.pop()
        # If the first row also starts with a word such as "min", the column holds ordinary labels.
        while len(indices) > 1 and self._is_summary(indices[-1]) and not self._is_summary(indices[0]):
            line = indices.pop() + 1
            warnings.warn(f"{self.source}: left out row {line}, which sums up the others.", stacklevel=2)

        if self.width == 1 and indices:
            indices = sorted(indices + self._lost_reading_indices(indices))
        return indices

    def _is_summary(self, index: int) -> bool:
        """Return whether the line is a row of statistics, such as "Mean,-71.2,-88.4"."""
        cells = trimmed_cells(self._text[index], self._layout.delimiter)
        first_filled = next((cell for cell in cells if cell), "")
        return bool(_SUMMARY_LABEL.fullmatch(first_filled))

    def _lost_reading_indices(self, row_indices: list[int]) -> list[int]:
        """Return the indices of the blank lines that stand for lost readings in a table of one column."""
        first = row_indices[0]
        last = row_indices[-1]
        blanks = [index for index in range(first, last) if is_blank(self._text[index])]
        for index in (first - 1, last + 1):
            if 0 <= index < len(self._text) and self._text[index] == _EMPTY_QUOTES:
                blanks.append(index)

        # Some programs write a blank line after every row. Those lines are only spacing.
        is_double_spaced = len(blanks) >= len(row_indices) - 1
        has_empty_quotes = any(self._text[index] == _EMPTY_QUOTES for index in blanks)
        if is_double_spaced and not has_empty_quotes:
            return []
        return blanks

    def cells(self, columns: Sequence[int], rows: Rows) -> list[Cells]:
        cells, faults = self._reader.read(self._numbered_rows(rows), columns)
        self._reader.report(faults, self._ragged_rows_missing)
        return list(cells)

    def peek(self, rows: Rows, columns: Sequence[int]) -> list[Cells]:
        cells, _ = self._reader.read(self._numbered_rows(rows), columns)
        return list(cells)

    def _numbered_rows(self, rows: Rows) -> Iterator[tuple[int, RowCells]]:
        """Yield the line number and the cells of each chosen row."""
        for line in self.lines[rows].tolist():
            yield line, split(self._text[line - 1], self._layout.delimiter)

    def _all_rows(self) -> Iterator[RowCells]:
        return (row for _, row in self._numbered_rows(slice(None)))


def _join_quoted_lines(text: list[str]) -> None:
    """Put each quoted cell that has line breaks on one line, in place.

    The lines that were joined are left blank, so that every later line keeps its number.
    """
    for start, line in enumerate(text):
        if line.count('"') % 2 == 0:
            continue
        without_escaped_quotes = line.replace('""', "")
        if line.startswith(("#", "%")) or not _OPENS_QUOTED_CELL.search(without_escaped_quotes):
            continue

        later_indices = range(start + 1, min(start + _MAX_LINES_PER_CELL, len(text)))
        end = next((index for index in later_indices if '"' in text[index]), None)
        if end is not None and _CLOSES_QUOTED_CELL.match(text[end]):
            text[end] = " ".join(text[start : end + 1])
            for index in range(start, end):
                text[index] = ""
