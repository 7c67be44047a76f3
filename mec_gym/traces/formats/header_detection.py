"""Find the header and the first row of data in a text table.

Titles, settings and comments may stand above the table, and a row of units may stand under the header:

    Run 3, by the window      <- a title
    Frequency,2400            <- a setting
    time,rssi,snr             <- the header
    s,dBm,dB                  <- a row of units
    0.0,-71,12                <- the first row of data

The search looks only at the first lines of the file. It mainly compares how many cells and how many numbers they have.
"""

import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from statistics import mode

from mec_gym.traces.formats.cells import is_text, normalized_name, without_unit
from mec_gym.traces.formats.delimiters import (
    DELIMITERS,
    Delimiter,
    count_numbers,
    find_delimiter,
    is_blank,
    is_comment,
    split,
    stripped_cells,
    trimmed_cells,
    without_size_units,
)
from mec_gym.traces.formats.numeric_header import is_numeric_header
from mec_gym.traces.formats.stray_cells import (
    RowCells,
    has_unnamed_labels,
    header_has_stray_cells,
    shortest_complete_rows,
    trimmed_length,
    width_without_stray_cells,
    without_stray_cells,
)
from mec_gym.traces.formats.table import TableRequest
from mec_gym.traces.formats.unit_row import column_units, has_only_dashes, names_with_units, unit_row_candidates

_SAMPLED_LINES = 200
# A possible row of units is compared with this many rows below it.
_ROWS_BELOW_UNITS = 5
# Fewer lines that start with a word are not taken for a block of settings.
_MIN_SETTINGS = 3

# Matches the "# " of "# time,rssi", or the "% Columns: " of "% Columns: time,rssi". The group is an opening quote.
_COMMENT_PREFIX = re.compile(r'^("?)[#%\s]+(\w+\s*:\s*)?')
# Matches the start of "#,time,rssi", which is a header whose first column is named "#".
_HASH_AS_FIRST_NAME = re.compile(r"\s*#[,;|\t]")
# Matches the gap in "Time stamp   Rx power", a header whose names have single spaces in them.
_WIDE_GAP = re.compile(r"\s{2,}")


@dataclass
class TextLayout:
    """Where a table lies in a text, and how its lines are split.

    Attributes:
        delimiter: what splits a line into cells.
        names: the names of the columns, or None if there is no header.
        width: the number of columns.
        min_row_length: the fewest cells that a complete row has.
        row_indices: the indices in the text of the lines from the first row on, without blank lines and comments.
        header_lines: the header and the row of units as they are written. They repeat where files were concatenated.
        header_warning: what the user must be told about how the header was read, if anything.
    """

    delimiter: Delimiter
    names: list[str] | None
    width: int
    min_row_length: int
    row_indices: list[int]
    header_lines: list[str]
    header_warning: str | None


def find_layout(text: list[str], source: str, request: TableRequest, is_tab_separated: bool) -> TextLayout:
    """Return the layout of the table in the lines `text`. The delimiter is detected, unless it is known to be a tab."""
    content_indices = [index for index, line in enumerate(text) if not is_blank(line) and not is_comment(line)]
    if is_tab_separated:
        delimiter: Delimiter = "\t"
    else:
        sample = [text[index] for index in content_indices[:_SAMPLED_LINES]]
        delimiter = find_delimiter(without_size_units(sample), source)

    layout = _layout_with_unit_row(text, content_indices, source, request, delimiter)
    if layout is None:
        layout = _LayoutSearch(text, content_indices, source, request, delimiter).find()
    if layout.header_warning:
        warnings.warn(layout.header_warning, stacklevel=2)
    return layout


def _layout_with_unit_row(
    text: list[str], content_indices: list[int], source: str, request: TableRequest, delimiter: Delimiter
) -> TextLayout | None:
    """Return the layout with the units added to the names, or None if the table has no row of units.

    A line is the row of units if it looks like one, and if the text without it has a header above that place and its
    first row of data right below.
    """
    nonblank_indices = (index for index, line in enumerate(text) if not is_blank(line))
    for index in islice(nonblank_indices, 1, _SAMPLED_LINES):  # The first line has no header above it.
        line = text[index]
        later_indices = [other for other in content_indices[: 2 * _SAMPLED_LINES] if other > index]
        lines_below = [text[other] for other in later_indices[:_ROWS_BELOW_UNITS]]
        candidates = unit_row_candidates(line, delimiter, lines_below)
        # Where missing values are allowed, a row such as "-,-,-" is data: a block whose readings were all lost.
        is_dashes = has_only_dashes(line, delimiter) and not request.ragged_rows_missing
        if is_dashes:
            candidates = [split(line, delimiter)]
        if not candidates or not lines_below:
            continue

        other_text = text.copy()
        other_text[index] = ""
        other_indices = [other for other in content_indices if other != index]
        layout = _LayoutSearch(other_text, other_indices, source, request, delimiter).find()
        if layout.row_indices and layout.row_indices[0] < index:
            return None  # The data start above this line, so neither it nor a later line is a row of units.
        if layout.names is None or layout.row_indices[:1] != later_indices[:1]:
            continue
        if _has_names(candidates[0], request.names) and not _has_names(layout.names, request.names):
            return None  # The line is the header itself, as "s,bytes" under a title may be.

        location = f"{source}, row {index + 1}"
        if is_dashes:
            layout.header_warning = f"{location}: it has only dashes, so it is left out as a row of units."
            return layout
        units = column_units(candidates, layout.width, layout.header_lines[0], line, delimiter, location)
        if units is not None:
            layout.names = names_with_units(layout.names, units)
            layout.header_lines.append(line)
            return layout
    return None


def _has_names(cells: list[str], names: Iterable[str]) -> bool:
    """Return whether each of `names` is among the cells. The name "rssi" is found in the cell "RSSI (dBm)"."""
    spellings = set()
    for cell in cells:
        spellings.add(normalized_name(cell))
        spellings.add(normalized_name(without_unit(cell)))
    return all(normalized_name(name) in spellings for name in names)


def _first_cell(cells: list[str]) -> str:
    return cells[0] if cells else ""


class _LayoutSearch:
    """Finds the layout of a table that has no row of units. Call `find` once.

    `content_indices` are the indices in `text` of the lines that are neither blank nor comments. The first of these
    lines are the *sample*. A *position* counts lines in the sample, and an *index* counts lines in the text.

    Attributes:
        _cells: the cells of each sampled line, without the blank ones at its end.
        _lengths: the number of cells of each sampled line, with the blank ones at its end.
        _number_counts: how many numbers each sampled line has.
        _width, _padded_width: the usual number of `_cells` and the largest of `_lengths` among the rows of data.
    """

    _width: int
    _padded_width: int

    def __init__(
        self, text: list[str], content_indices: list[int], source: str, request: TableRequest, delimiter: Delimiter
    ) -> None:
        self._text = text
        self._content_indices = content_indices
        self._source = source
        self._request = request
        self._delimiter = delimiter
        self._header_warning: str | None = None

        sample = [text[index] for index in content_indices[:_SAMPLED_LINES]]
        sample = without_size_units(sample, keep_spaced_units=delimiter is None)
        self._number_counts = [count_numbers(line, delimiter) for line in sample]
        if not any(self._number_counts):
            raise ValueError(f"{source} holds no rows of numbers. Expected a column of them for each link.")

        lines = [stripped_cells(line, delimiter) for line in sample]
        if delimiter is not None:  # Doubled spaces make no blank cell.
            lines = self._without_stray_cells(lines)
        self._cells = [line[: trimmed_length(line)] for line in lines]
        self._lengths = [len(line) for line in lines]

    def find(self) -> TextLayout:
        """Find the first row of data, and then the header that belongs to it."""
        first_row, names = self._find_first_row()
        if names is None and self._request.header is not False:
            names = self._header_above(first_row)
        if names is None:
            row = self._cells[first_row]
            if is_numeric_header(row, self._cells[first_row + 1 :], self._request, self._location(first_row)):
                names = row
                first_row += 1

        if names:
            names = names + [""] * (self._width - len(names))
            width = len(names)
        else:
            width = max(self._width, self._width_of_sparse_rows(first_row))

        row_indices = self._content_indices[first_row:]
        lines_above = self._text[: row_indices[0]] if row_indices else []
        nonblank_lines_above = [line for line in lines_above if line.strip()]
        return TextLayout(
            delimiter=self._delimiter,
            names=names,
            width=width,
            min_row_length=min(width, self._padded_width),
            row_indices=row_indices,
            header_lines=nonblank_lines_above[-1:],
            header_warning=self._header_warning,
        )

    def _location(self, position: int) -> str:
        line_number = self._content_indices[position] + 1
        return f"{self._source}, row {line_number}"

    def _usual_number_count(self) -> int:
        """Return how many numbers most lines have. A tie goes to the last lines, since titles come first."""
        return mode(count for count in reversed(self._number_counts) if count)

    def _measure_widths(self, first_row: int) -> None:
        """Set `_width` and `_padded_width` from the lines that start at `first_row`."""
        self._width = mode(map(len, self._cells[first_row:]))
        self._padded_width = max(self._lengths[first_row:])

    def _width_of_sparse_rows(self, first_row: int) -> int:
        """Return the width of a table with no header, in which most rows may end in blanks, as "1,-71,," does."""
        usual_length = mode(self._lengths[first_row:])
        rows = zip(self._cells[first_row:], self._lengths[first_row:], strict=True)
        return max(len(cells) for cells, length in rows if length == usual_length)

    # Step 1: remove stray cells from the sample.

    def _without_stray_cells(self, lines: list[RowCells]) -> list[RowCells]:
        """Return the sampled lines without stray cells. A row such as "1,,-71,-91" could otherwise pass for a title."""
        usual_count = self._usual_number_count()
        row_positions = [position for position, count in enumerate(self._number_counts) if count >= usual_count]
        # If no newline follows the last row, it may have been cut short, and its length shows nothing.
        ends_in_last_row = self._content_indices[row_positions[-1]] == len(self._text) - 1
        if ends_in_last_row and len(row_positions) > 1:
            row_positions.pop()
        rows = [lines[position] for position in row_positions]

        possible_headers = []
        if self._request.header is not False:
            above = row_positions[0] - 1
            if above >= 0 and not self._number_counts[above] and header_has_stray_cells(lines[above], rows):
                lines[above] = self._repair_header(lines[above], rows, self._location(above))
            possible_headers = self._lines_that_may_be_headers(lines, row_positions[0])

        width = width_without_stray_cells(rows, possible_headers)
        if width is None:
            return lines
        shortest_row = shortest_complete_rows(rows)[0]
        padded_width = max(width, len(shortest_row))
        repaired_lines = []
        for line, number_count in zip(lines, self._number_counts, strict=True):
            repaired_lines.append(without_stray_cells(line, width, padded_width) if number_count else line)
        return repaired_lines

    def _lines_that_may_be_headers(self, lines: list[RowCells], first_row: int) -> list[RowCells]:
        """Return the sampled lines that have no number, and the last comment above `first_row`."""
        headers = [line for line, count in zip(lines, self._number_counts, strict=True) if not count]
        text_above = self._text[: self._content_indices[first_row]]
        comments = [line for line in text_above if is_comment(line)]
        if comments:
            headers.append(split(comments[-1], self._delimiter))
        return headers

    def _repair_header(self, header: RowCells, rows: list[RowCells], location: str) -> RowCells:
        """Return a header such as "t,,a,b" without its blank cells, and record a warning.

        The header is not changed if its first cell is blank and stands above a column of labels.
        """
        fault = f"{location}: the header has a blank cell, and more cells than the rows."
        if has_unnamed_labels(header, rows):
            self._header_warning = f"{fault} It is taken to stand above the first column. If it is stray, remove it."
            return header
        self._header_warning = f"{fault} It is left out as a stray one. If it stands above a column, name that column."
        return [cell for cell in header if cell]

    # Step 2: find the first row of data.

    def _find_first_row(self) -> tuple[int, list[str] | None]:
        """Return the position of the first row of data, and the header if the user's names reveal it.

        This also sets `_width` and `_padded_width`.
        """
        header = self._line_with_requested_names()
        if header is not None:
            first_row = header + 1
            self._measure_widths(first_row)
            names = self._cells[header]
            # A header may be wider than rows that leave out their last blank cells. But where spaces split the cells,
            # a wider header more likely has a name with a space in it, such as "Rx power".
            is_too_wide = self._delimiter is None and len(names) > self._padded_width
            if len(names) >= self._width and not is_too_wide:
                return first_row, names
            return self._include_incomplete_rows(first_row, [header]), None

        first_row_after_settings = self._first_row_after_settings()
        if first_row_after_settings is not None:
            self._measure_widths(first_row_after_settings)
            return first_row_after_settings, None

        first_row = self._first_row_of_numbers()
        self._measure_widths(first_row)
        possible_headers = [position for position in range(first_row) if self._has_a_name_for_each_column(position)]
        return self._include_incomplete_rows(first_row, possible_headers), None

    def _line_with_requested_names(self) -> int | None:
        """Return the position of the first line that has every column name that the user asked for, if there is one."""
        words = [name for name in self._request.names if is_text(name)]
        if not words or self._request.header is False:
            return None
        for position, cells in enumerate(self._cells[:-1]):
            if not _has_names(cells, words):
                continue
            # A setting such as "rssi,enabled" may name a column too, but it is narrower than the rows. A real header
            # lacks at most the name of a row index.
            row_width = mode(map(len, self._cells[position + 1 :]))
            if len(cells) + 1 >= row_width:
                return position
        return None

    def _first_row_after_settings(self) -> int | None:
        """Return the position of the first row if a block of settings, and no header, stands above the rows.

        Spectrum analysers write such files:

            Type;FSV
            Center Freq;2400;MHz
            Values;501
            2400;-71
        """
        keys = []
        for cells in self._cells:
            if not is_text(_first_cell(cells)):
                break
            keys.append(cells[0])
        first_row = len(keys)
        # A word that repeats, such as "UL", is a label in rows of data.
        if len(keys) < _MIN_SETTINGS or len(set(keys)) < len(keys):
            return None
        rows = self._cells[first_row:]
        if len(rows) < 2 or any(is_text(_first_cell(row)) for row in rows):
            return None

        # The last setting has one number, whereas a header has none.
        last_setting = first_row - 1
        if len(self._cells[last_setting]) <= 1 or self._number_counts[last_setting] != 1:
            return None
        # Settings differ in width, whereas a row whose first reading is a word is as wide as its header.
        setting_widths = {len(cells) for cells in self._cells[:first_row]}
        settings_with_numbers = [count for count in self._number_counts[:first_row] if count]
        if len(setting_widths) > 1 and len(settings_with_numbers) > 1:
            return first_row
        return None

    def _first_row_of_numbers(self) -> int:
        """Return the position of the first row that is mostly numbers and is not a title or a setting.

        The first guess is the first line with over half as many numbers as most lines have. A title such as
        "Run,3,room,12" may pass that test. So the lines between the guess and the first typical row are checked from
        the bottom up, and the data start under the first title or header that is met.
        """
        usual_count = self._usual_number_count()
        guess = next(position for position, count in enumerate(self._number_counts) if 2 * count > usual_count)
        self._measure_widths(guess)

        usual_width = mode(len(cells) for cells in reversed(self._cells[guess:]))
        typical_row = guess
        for position, cells in enumerate(self._cells):
            if self._number_counts[position] == usual_count and len(cells) == usual_width:
                typical_row = position
                break

        for position in reversed(range(guess, typical_row)):
            if self._is_title(position, typical_row) or self._has_a_name_for_each_column(position):
                return position + 1
        return guess

    def _is_title(self, position: int, typical_row: int) -> bool:
        """Return whether the line is like "Run,3,room,12" above rows like "0.5,-71,-88".

        Such a line has another length than a typical row, a word where that row has a number, and no numbers but
        unsigned integers.
        """
        if self._lengths[position] == self._lengths[typical_row]:
            return False
        cells = self._cells[position]
        pairs = zip(cells, self._cells[typical_row], strict=False)
        has_word_above_number = any(is_text(upper) and not is_text(lower) for upper, lower in pairs)
        return has_word_above_number and all(cell.isdecimal() or is_text(cell) for cell in cells)

    def _has_a_name_for_each_column(self, position: int) -> bool:
        """Return whether the line has a word for every column. The first may be blank, as in ",a,b" above an index."""
        cells = self._cells[position]
        return not self._number_counts[position] and len(cells) == self._width and all(cells[1:])

    def _include_incomplete_rows(self, first_row: int, possible_headers: list[int]) -> int:
        """Move `first_row` up over rows with few numbers, such as "0,,," or "0,lost,lost", and return it."""
        # In a delimited file, such rows follow the header.
        if self._delimiter is not None:
            for header in possible_headers:
                if self._can_be_rows_of(header, possible_headers[-1], first_row):
                    return header + 1

        # Otherwise they are the lines above that have a number and the full length.
        while first_row > 0:
            above = first_row - 1
            if not self._number_counts[above] or self._lengths[above] != self._padded_width:
                break
            if self._delimiter is None and above == 0:
                break  # Split by spaces, a title such as "3 March run" can have the full length by chance.
            if self._starts_with_word_above_number(above):
                break  # The line is a setting such as "Frequency,2400", or a header such as "time,1,2".
            first_row = above
        return first_row

    def _can_be_rows_of(self, header: int, last_header: int, first_row: int) -> bool:
        """Return whether the lines between `header` and `first_row` can be rows, and not further titles or settings.

        They must have the table's width. Lines of words only, such as "lost,lost", look like headers themselves, and
        `last_header` is the last such line. No number, blank line or comment may come between it and `header`.
        """
        between = range(header + 1, first_row)
        are_wide_enough = all(self._lengths[position] >= self._width for position in between)
        are_narrow_enough = all(len(self._cells[position]) <= self._padded_width for position in between)
        distance_in_text = self._content_indices[last_header] - self._content_indices[header]
        are_consecutive = distance_in_text == last_header - header
        have_numbers = any(self._number_counts[header:last_header])
        return are_wide_enough and are_narrow_enough and are_consecutive and not have_numbers

    def _starts_with_word_above_number(self, position: int) -> bool:
        upper = self._cells[position]
        lower = self._cells[position + 1]
        return bool(upper and lower) and is_text(upper[0]) and not is_text(lower[0])

    # Step 3: find the header above the first row.

    def _header_above(self, first_row: int) -> list[str] | None:
        """Return the first candidate for the header that has the user's names, or else the first candidate, if any."""
        candidates = list(self._header_candidates(first_row))
        for names in candidates:
            if _has_names(names, self._request.names):
                return names
        return candidates[0] if candidates else None

    def _header_candidates(self, first_row: int) -> Iterator[list[str]]:
        """Yield each way to read the lines above the data that gives a name for every column, the likeliest first.

        The last plain line is tried before the last comment. Each is split by every delimiter, because a header such
        as "# time rssi" may stand above rows that commas split.
        """
        if first_row > 0 and self._header_warning and self._fits_rows(self._cells[first_row - 1]):
            yield self._cells[first_row - 1]  # This is the repaired header. The text still has its stray cell.

        text_above = self._text[: self._content_indices[first_row]]
        lines_above = [line for line in text_above if not is_blank(line)]
        plain_lines = [line for line in lines_above if not is_comment(line)]
        comments = [_COMMENT_PREFIX.sub(r"\1", line.lstrip()) for line in lines_above if is_comment(line)]
        if comments and _HASH_AS_FIRST_NAME.match(lines_above[-1]):
            comments.append(lines_above[-1])

        for line in plain_lines[-1:] + comments[-1:]:
            splits = [trimmed_cells(line, delimiter) for delimiter in (self._delimiter, *DELIMITERS)]
            splits.append(_WIDE_GAP.split(line.strip()))
            for names in splits:
                if self._fits_rows(names):
                    yield names

        # R and pandas can leave the row index out of the header, as in "a,b" above "1,-70,-90".
        names = trimmed_cells(plain_lines[-1], self._delimiter) if plain_lines else []
        if names and len(names) == self._width - 1 and self._rows_start_with_index(first_row):
            yield ["", *names]

    def _fits_rows(self, names: list[str]) -> bool:
        return self._width <= len(names) <= self._padded_width

    def _rows_start_with_index(self, first_row: int) -> bool:
        """Return whether the first column counts the rows, from 0 or from 1."""
        first_cells = [_first_cell(row) for row in self._cells[first_row:]]
        start = 0 if first_cells[0] == "0" else 1
        return all(cell == str(count) for count, cell in enumerate(first_cells, start))
