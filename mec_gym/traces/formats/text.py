"""A table of delimited text. A sheet, and a transposed table, are written as such text and read the same way."""

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from mec_gym.traces.formats.delimiters import is_blank, split, trimmed
from mec_gym.traces.formats.header_detection import find_layout
from mec_gym.traces.formats.rows import RowReader
from mec_gym.traces.formats.table import Cells, Rows, Table, TableRequest, check_size, check_width

_DELIMITER_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", None: "spaces"}
_SUMMARY = re.compile(
    r"(mean|average|avg|median|sum|total|min(imum)?|max(imum)?|std|std\.? ?dev\.?|count|mittelwert|summe|moyenne):?",
    re.I,
)
_END = re.compile(r"\W*(end|eof)([ _](of[ _])?(data|file|log))?\W*", re.I)  # As instruments close a file.
_OPEN_QUOTE = re.compile(r'(^|[,;\t])"[^"]*$')
_MAX_CELL_LINES = 20


def to_tsv_lines(rows: Iterable[Iterable[object]], source: str) -> list[str]:
    """Rows of any values as lines, all with as many cells. Python writes a float so that it reads back equal."""
    lines, size = [], 0
    for row in rows:
        lines.append("\t".join("" if cell is None else " ".join(str(cell).replace('"', "'").split()) for cell in row))
        check_size(source, size := size + len(lines[-1]) + 1)
    tabs = max((line.rstrip("\t").count("\t") for line in lines), default=0)
    check_size(source, tabs * len(lines))
    return [(kept := line.rstrip("\t")) + "\t" * (tabs - kept.count("\t")) for line in lines]


class TextTable(Table):
    def __init__(self, text: list[str], source: str, request: TableRequest, form: str | None) -> None:
        layout = find_layout(text, source, request, is_tabbed=form is not None)
        self._text, self._layout, self._ragged_rows_missing = text, layout, request.ragged_rows_missing
        split_by = "text" if layout.width == 1 else f"text split by {_DELIMITER_NAMES[layout.delimiter]}"
        super().__init__(source, form or split_by, layout.names, layout.width, np.empty(0))
        self.lines = np.array(self._data_rows(layout.rows), dtype=int) + 1
        self.lacks_final_newline = form is None and len(text) in self.lines[-1:]
        self._reader = RowReader(source, self.width, layout.least_cells, self._all_rows)

    @classmethod
    def read(cls, text: list[str], source: str, request: TableRequest, form: str | None = None) -> "TextTable":
        """`form` is given for lines from `to_tsv_lines`."""
        _join_quoted_lines(text)
        if not request.transpose:
            table = cls(text, source, request, form)
        else:
            flat = cls(text, source, replace(request, names=(), header=None), form)
            rows = [split(text[line - 1], flat._layout.delimiter) for line in flat.lines]
            is_named = flat.names and flat.names != [str(column) for column in range(flat.width)]
            turned = to_tsv_lines(zip_longest(*[flat.names or []] * bool(is_named), *rows), source)
            table = cls(turned, f"{source} (transposed)", request, flat.form)
        check_width(source, table.width, request)
        return table

    def _data_rows(self, rows: list[int]) -> list[int]:
        """Without the header's repeats in joined files, and without a sheet's closing rows of means and totals."""
        if not rows:
            return rows
        if self.names:
            headers = [line for line in self._layout.header_lines if not line[:1].isdigit()]
            rows = [row for row in rows if self._text[row] not in headers]
        if len(rows) > 1 and _END.fullmatch(self._text[rows[-1]]):
            rows.pop()
        while len(rows) > 1 and self._is_summary(rows[-1]) and not self._is_summary(rows[0]):
            warnings.warn(f"{self.source}: left out row {rows.pop() + 1}, which sums up the others.", stacklevel=2)
        if self.width == 1 and rows:
            # In one column, a lost reading leaves a blank line; but some programs put one after every row.
            gaps = [row for row in range(rows[0], rows[-1]) if is_blank(self._text[row])]
            gaps += [row for row in (rows[0] - 1, rows[-1] + 1) if self._text[row : row + 1] == ['""']]
            if len(gaps) < len(rows) - 1 or any(self._text[row] == '""' for row in gaps):
                return sorted(rows + gaps)
        return rows

    def _is_summary(self, row: int) -> bool:
        return bool(_SUMMARY.fullmatch(next(filter(None, trimmed(self._text[row], self._layout.delimiter)), "")))

    def cells(self, columns: Sequence[int], rows: Rows) -> list[Cells]:
        cells, faults = self._reader.read(self._numbered_rows(rows), columns)
        self._reader.report(faults, self._ragged_rows_missing)
        return list(cells)

    def peek(self, rows: Rows, columns: Sequence[int]) -> list[Cells]:
        cells, _ = self._reader.read(self._numbered_rows(rows), columns)
        return list(cells)

    def _numbered_rows(self, rows: Rows) -> Iterator[tuple[int, list[str]]]:
        for line in self.lines[rows].tolist():
            yield line, split(self._text[line - 1], self._layout.delimiter)

    def _all_rows(self) -> Iterator[list[str]]:
        return (row for _, row in self._numbered_rows(slice(None)))


def _join_quoted_lines(text: list[str]) -> None:
    """Put a quoted cell with line breaks on one line. Blank lines keep the count."""
    for start, line in enumerate(text):
        if line.count('"') % 2 and _OPEN_QUOTE.search(line.replace('""', "")) and line[0] not in "#%":
            later = range(start + 1, min(start + _MAX_CELL_LINES, len(text)))
            stop = next((index for index in later if '"' in text[index]), None)
            if stop and re.match(r'([^"]|"")*"($|[,;\t])', text[stop]):
                text[start : stop + 1] = [""] * (stop - start) + [" ".join(text[start : stop + 1])]
