"""Find the header and the rows of a text table, however it was saved."""

import re
import warnings
from collections.abc import Iterable, Iterator
from itertools import islice, takewhile
from statistics import mode

from mec_gym.traces.formats.cells import normalized_name, parse_number, without_unit
from mec_gym.traces.formats.delimiters import (
    DELIMITERS,
    Delimiter,
    count_numbers,
    find_delimiter,
    is_blank,
    is_comment,
    split,
    trimmed,
    without_size_units,
)
from mec_gym.traces.formats.stray_cells import (
    Row,
    has_stray_name,
    has_unnamed_labels,
    shortest_whole_rows,
    trimmed_length,
    width_without_stray_cells,
    without_stray_cells,
)
from mec_gym.traces.formats.table import TableRequest
from mec_gym.traces.formats.unit_row import column_units, has_only_dashes, names_with_units, unit_readings

_SNIFFED_LINES = 200
_ROWS_BELOW_UNITS = 5


def _has_all(cells: list[str], names: Iterable[str]) -> bool:
    spellings = {normalized_name(form) for cell in cells for form in (cell, without_unit(cell))}
    return spellings.issuperset(map(normalized_name, names))


def find_layout(text: list[str], source: str, request: TableRequest, is_tabbed: bool) -> "Layout":
    filled = [index for index, line in enumerate(text) if not is_blank(line) and not is_comment(line)]
    sample = [text[index] for index in filled[:_SNIFFED_LINES]]
    delimiter = "\t" if is_tabbed else find_delimiter(without_size_units(sample), source)
    layout = _layout_with_unit_row(text, filled, source, request, delimiter)
    if layout is None:
        layout = Layout(text, filled, source, request, delimiter)
    if layout.header_warning:
        warnings.warn(layout.header_warning, stacklevel=2)
    return layout


def _layout_with_unit_row(
    text: list[str], filled: list[int], source: str, request: TableRequest, delimiter: Delimiter
) -> "Layout | None":
    """A line is a row of units if it looks like one, and if without it a header would end just where it stands."""
    written = (index for index, line in enumerate(text) if not is_blank(line))
    for index in list(islice(written, _SNIFFED_LINES))[1:]:
        below = [other for other in filled[: 2 * _SNIFFED_LINES] if other > index][:_ROWS_BELOW_UNITS]
        readings = unit_readings(text[index], delimiter, [text[other] for other in below])
        # Where missing values are allowed, a row of dashes stays a block whose readings were lost.
        is_dashes = has_only_dashes(text[index], delimiter) and not request.ragged_rows_missing
        if is_dashes:
            readings = [split(text[index], delimiter)]
        if not readings or not below:
            continue
        remaining_text = text.copy()
        remaining_text[index] = ""
        layout = Layout(remaining_text, [other for other in filled if other != index], source, request, delimiter)
        if layout.rows and layout.rows[0] < index:
            return None
        if layout.names is None or layout.rows[:1] != below[:1]:
            continue
        if _has_all(readings[0], request.names) and not _has_all(layout.names, request.names):
            return None  # The line is the header itself, as "s,bytes" may be.
        place = f"{source}, row {index + 1}"
        if is_dashes:
            layout.header_warning = f"{place}: it has only dashes, so it is left out as a row of units."
            return layout
        units = column_units(readings, layout.width, layout.header_lines[0], text[index], delimiter, place)
        if units is not None:
            layout.names = names_with_units(layout.names, units)
            layout.header_lines.append(text[index])
            return layout
    return None


class Layout:
    """Where a table lies in a text. `filled` are the indices of the lines that are neither blank nor comments.

    Attributes:
        delimiter: what splits a line into cells.
        names: the header, or None.
        width: the number of columns.
        least_cells: the length of the shortest row that is whole.
        rows: the indices of the lines from the first row on.
        header_lines: the lines above the rows that recur where files were joined.
        header_warning: what the user must know about how the header was read, if anything.
    """

    width: int
    _padded_width: int

    def __init__(
        self, text: list[str], filled: list[int], source: str, request: TableRequest, delimiter: Delimiter
    ) -> None:
        self._filled = filled
        self.delimiter = delimiter
        self.header_warning: str | None = None
        sample = [text[index] for index in filled[:_SNIFFED_LINES]]
        sample = without_size_units(sample, keep_spaced_units=delimiter is None)
        self._counts = [count_numbers(line, delimiter) for line in sample]
        if not any(self._counts):
            raise ValueError(f"{source} holds no rows of numbers. Expected a column of them for each link.")
        rows = [[cell.strip() for cell in split(line, delimiter)] for line in sample]
        if delimiter is not None:
            rows = self._without_stray_cells(rows, text, source, request)
        self._cells = [row[: trimmed_length(row)] for row in rows]
        self._lengths = list(map(len, rows))
        self.names: list[str] | None = None
        first = self._first_row(request)
        if self.names is None and request.header is not False:
            headers = self._headers(text[: filled[first]], first)
            self.names = max(headers, key=lambda names: _has_all(names, request.names), default=None)
        if self.names is None and self._is_header(first, request, f"{source}, row {filled[first] + 1}"):
            self.names, first = self._cells[first], first + 1
        self.rows = filled[first:]
        if self.names:
            self.names += [""] * (self.width - len(self.names))
            self.width = len(self.names)
        else:
            self.width = max(self.width, self._width_of_usual_rows(first))
        self.least_cells = min(self.width, self._padded_width)
        lines_above = text[: self.rows[0]] if self.rows else []
        self.header_lines = [line for line in lines_above if line.strip()][-1:]

    def _without_stray_cells(self, lines: list[Row], text: list[str], source: str, request: TableRequest) -> list[Row]:
        """The sampled lines without their stray blank cells, which would make rows pass for titles."""
        usual_count = mode(count for count in reversed(self._counts) if count)
        positions = [position for position, count in enumerate(self._counts) if count >= usual_count]
        may_be_cut_short = self._filled[positions[-1]] == len(text) - 1
        if may_be_cut_short and len(positions) > 1:
            positions.pop()
        rows = [lines[position] for position in positions]

        headers = []
        if request.header is not False:
            headers = [line for line, count in zip(lines, self._counts, strict=True) if not count]
            comments = [line for line in text[: self._filled[positions[0]]] if is_comment(line)]
            headers += [split(line, self.delimiter) for line in comments[-1:]]
            above = positions[0] - 1
            if above >= 0 and not self._counts[above] and has_stray_name(lines[above], rows):
                self._mend_header(lines[above], rows, f"{source}, row {self._filled[above] + 1}")

        width = width_without_stray_cells(rows, headers)
        if width is None:
            return lines
        padded_width = max(width, len(shortest_whole_rows(rows)[0]))
        mended = []
        for line, count in zip(lines, self._counts, strict=True):
            mended.append(without_stray_cells(line, width, padded_width) if count else line)
        return mended

    def _mend_header(self, header: Row, rows: list[Row], place: str) -> None:
        """Remove the blank cells from `header`, in place, unless the first one stands above a column of labels."""
        fault = f"{place}: the header has a blank cell, and more cells than the rows."
        if has_unnamed_labels(header, rows):
            self.header_warning = f"{fault} It is taken to stand above the first column. If it is stray, remove it."
            return
        self.header_warning = f"{fault} It is left out as a stray one. If it stands above a column, name that column."
        header[:] = filter(None, header)

    def _width_of_usual_rows(self, first: int) -> int:
        """In a sparse table, most rows end before the last column."""
        usual_length = mode(self._lengths[first:])
        rows = zip(self._cells[first:], self._lengths[first:], strict=True)
        return max(len(cells) for cells, length in rows if length == usual_length)

    def _first_row(self, request: TableRequest) -> int:
        """Where the data start. Sets the width, and the names if the request shows them."""
        header = self._asked_header(request)
        if header is None and (after := self._after_settings()):
            self._measure(after)
            return after
        first = self._first_row_of_numbers() if header is None else header + 1
        self._measure(first)
        full = [index for index in range(first) if self._is_full_of_words(index)] if header is None else [header]
        if header is not None:
            names = self._cells[header]
            # Rows may leave out the empty cells at their end, but names split by spaces may only seem too many.
            if self.width <= len(names) and (self.delimiter or len(names) <= self._padded_width):
                self.names = names
                return first
        # Rows with gaps or words may come first. In a delimited file they follow the line of names.
        if self.delimiter and (starts := [i for i in full if self._leads_to(i, full[-1], first)]):
            return starts[0] + 1
        while first and self._counts[first - 1] and self._lengths[first - 1] == self._padded_width:
            if (self.delimiter is None and first == 1) or self._has_word_above_number(first - 1, first, 1):
                break
            first -= 1
        return first

    def _after_settings(self) -> int:
        """Where rows start that follow settings such as "Values;501" with no header between; else 0."""
        keys = list(takewhile(lambda key: key and parse_number(key) is None, ("".join(row[:1]) for row in self._cells)))
        count, rest = len(keys), self._cells[len(keys) :]
        are_rows = len(rest) >= 2 and all(parse_number("".join(row[:1])) is not None for row in rest)
        if len(set(keys)) < max(count, 3) or not are_rows:
            return 0
        # A header has no number, and a row whose first reading is a word has as many cells as the others.
        widths = {len(row) for row in self._cells[:count]}
        is_setting = len(self._cells[count - 1]) > 1 and self._counts[count - 1] == 1
        return count if is_setting and len(widths) > 1 and sum(map(bool, self._counts[:count])) > 1 else 0

    def _first_row_of_numbers(self) -> int:
        """Titles and settings come before it, and may have numbers of their own."""
        counts, cells = self._counts, self._cells
        usual = mode(count for count in reversed(counts) if count)
        first = next(index for index, count in enumerate(counts) if 2 * count > usual)
        self._measure(first)
        width = mode(len(row) for row in reversed(cells[first:]))
        typical = next((i for i, row in enumerate(cells) if (counts[i], len(row)) == (usual, width)), first)
        for index in reversed(range(first, typical)):
            is_title = self._lengths[index] != self._lengths[typical] and self._has_word_above_number(index, typical)
            is_title &= all(cell.isdecimal() or parse_number(cell) is None for cell in cells[index])
            if is_title or self._is_full_of_words(index):
                return index + 1
        return first

    def _has_word_above_number(self, above: int, below: int, columns: int | None = None) -> bool:
        pairs = zip(self._cells[above][:columns], self._cells[below], strict=False)
        return any(parse_number(upper) is None and parse_number(lower) is not None for upper, lower in pairs)

    def _leads_to(self, header: int, last_header: int, first: int) -> bool:
        """Whether the lines from `header` to the numbers can be its rows, and are not further titles or settings."""
        is_even = all(length >= self.width for length in self._lengths[header + 1 : first])
        is_even &= all(len(row) <= self._padded_width for row in self._cells[header + 1 : first])
        is_unbroken = self._filled[last_header] - self._filled[header] == last_header - header
        return is_even and is_unbroken and not any(self._counts[header:last_header])

    def _measure(self, first: int) -> None:
        self.width, self._padded_width = mode(map(len, self._cells[first:])), max(self._lengths[first:])

    def _is_full_of_words(self, index: int) -> bool:
        return not self._counts[index] and len(self._cells[index]) == self.width and all(self._cells[index][1:])

    def _asked_header(self, request: TableRequest) -> int | None:
        """The first line that holds every name asked for."""
        words = [name for name in request.names if parse_number(name) is None]
        for index, cells in enumerate(self._cells[:-1] if words and request.header is not False else ()):
            # Settings above the table may name a column too, but are not as wide as its rows.
            if _has_all(cells, words) and len(cells) + 1 >= mode(map(len, self._cells[index + 1 :])):
                return index
        return None

    def _headers(self, above: list[str], first: int) -> Iterator[list[str]]:
        """Readings of the lines above the data that give one name a column: a plain line, then the last comment."""
        above = [line for line in above if not is_blank(line)]
        plain = [line for line in above if not is_comment(line)]
        comments = [re.sub(r'^("?)[#%\s]+(\w+\s*:\s*)?', r"\1", line.lstrip()) for line in above if is_comment(line)]
        if comments and re.match(r"\s*#[,;|\t]", above[-1]):
            comments.append(above[-1])  # The first column is named "#".
        if first and self.width <= len(self._cells[first - 1]) <= self._padded_width and self.header_warning:
            yield self._cells[first - 1]  # The line in the text still has its stray cell.
        for line in plain[-1:] + comments[-1:]:
            readings = [trimmed(line, delimiter) for delimiter in (self.delimiter, *DELIMITERS)]
            for names in (*readings, re.split(r"\s{2,}", line.strip())):
                if self.width <= len(names) <= self._padded_width:
                    yield names
        names = trimmed(plain[-1], self.delimiter) if plain else []
        start = int(self._cells[first][:1] != ["0"])
        is_counted = all(row[:1] == [str(count)] for count, row in enumerate(self._cells[first:], start))
        if names and is_counted and len(names) == self.width - 1:
            yield ["", *names]  # R and pandas leave the row index out of the header.

    def _is_header(self, first: int, request: TableRequest, place: str) -> bool:
        """Whether the first row names its columns by numbers, as pandas does with 0, 1, 2."""
        row, rest = self._cells[first], self._cells[first + 1 :]
        if request.header is not None or not rest:
            return bool(request.header)
        if request.names and set(request.names) <= set(row):
            return True
        labels = [cell for cell in row if cell and parse_number(cell) is not None]
        if not labels or not all(label.isdecimal() for label in labels) or len(set(labels)) < len(labels):
            return False
        below = [
            [parse_number(other[column]) for other in rest if other[column : column + 1]] for column in range(len(row))
        ]
        if any(parse_number(cell) is None and None not in values for cell, values in zip(row, below, strict=True)):
            return True  # A word above numbers, as in "time,1,2,3".
        values = [value for column in below[-len(labels) :] for value in column if value is not None and value == value]
        is_counted = labels == [str(label) for label in range(len(labels))]
        if len(labels) < len(row):
            return is_counted and row == ["", *labels]  # The empty cell is above an index.
        if values and all(isinstance(value, complex) or value < -20 or 0 < value < 1e-3 for value in values):
            return is_counted or len(row) > 2
        if not is_counted or len(row) < 3:
            return False
        if all(isinstance(value, float) and value >= 0 and value.is_integer() for value in values):
            raise ValueError(f"{place}: is {','.join(row)!r:.60} a header or data? Set `header` to true or false.")
        return True
