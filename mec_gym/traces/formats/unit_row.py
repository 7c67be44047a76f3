"""Recognise a row of units under the header, such as "s,dBm,KB", and add its units to the names, as in "size (KB)"."""

import re
import warnings
from itertools import zip_longest

from mec_gym.traces.formats.cells import is_text
from mec_gym.traces.formats.delimiters import (
    DELIMITERS,
    Delimiter,
    is_comment,
    split,
    stripped_cells,
    trimmed_cells,
)
from mec_gym.traces.formats.stray_cells import count_filled, realigned_cells, trimmed_length
from mec_gym.traces.formats.unit_words import is_unit

# Matches "[ms]", "(dB)", "{s}" or "<m>".
_IN_BRACKETS = re.compile(r"[(\[{<].*[)\]}>]")
# Matches one bracket, such as "[" or ")".
_BRACKET = re.compile(r"[()\[\]{}<>]")
# Matches "dB", "dBm", "dBW" or "linear".
_UNIT_OF_GAIN = re.compile(r"dB[mW]?|linear", re.IGNORECASE)
# Matches the "# " of "# s,dBm", or the "% Units: " of "% Units: s,dBm".
_COMMENT_PREFIX = re.compile(r"^[#%\s]+(\w+\s*:\s*)?")
# Matches the start of "12 KB", "2024-03-01" or "[09:00:05]".
_STARTS_WITH_DIGIT = re.compile(r"\W{0,2}\d")
# Matches each cell of a line that spaces split, such as "time" and "rssi" in "time  rssi".
_SPACED_CELL = re.compile(r"\S+")


def unit_row_candidates(line: str, delimiter: Delimiter, lines_below: list[str]) -> list[list[str]]:
    """Return the line's cells for each way of splitting it that gives a row of units. Most lines have none.

    Every delimiter is tried, because a comment such as "# s dBm" may stand above rows that commas split.
    """
    if any(_is_value(cell) for cell in split(line, delimiter)):
        return []
    is_commented = is_comment(line)
    spellings = [line]
    if is_commented:
        spellings.insert(0, _COMMENT_PREFIX.sub("", line))
    rows_below = [trimmed_cells(line_below, delimiter) for line_below in lines_below]

    candidates = []
    for spelling in spellings:
        for tried_delimiter in (delimiter, *DELIMITERS):
            cells = stripped_cells(spelling, tried_delimiter)
            # A comment, or a line with another delimiter, is more likely to be prose.
            must_all_be_units = is_commented or tried_delimiter != delimiter
            if _are_units(cells, rows_below, must_all_be_units):
                candidates.append(cells)
    return candidates


def has_only_dashes(line: str, delimiter: Delimiter) -> bool:
    """Return whether the line is like "-,-,-". It may say that no column has a unit, or that every reading was lost."""
    cells = trimmed_cells(line, delimiter)
    return len(cells) > 1 and set(cells) <= {"", "-"}


def _is_value(cell: str) -> bool:
    """Return whether the cell is a number that cannot be part of a row of units, such as "-71"."""
    return not is_text(cell) and not _is_placeholder(cell)


def _is_placeholder(cell: str) -> bool:
    """Return whether the cell says that its column has no unit, as "1", "#", "-", "n/a" and a blank do."""
    if cell.strip() in ("1", "#"):
        return True
    has_digit = any(character.isdigit() for character in cell)
    return not has_digit and not is_text(cell)


def _bare_unit(cell: str) -> str:
    """Return the unit without brackets and without "in" before it: "[in ms]" gives "ms"."""
    words = _BRACKET.sub(" ", cell).split()
    return " ".join(words).removeprefix("in ")


def _are_units(cells: list[str], rows_below: list[list[str]], must_all_be_units: bool) -> bool:
    """Return whether the cells look like a row of units.

    They do if they are all in brackets, as in "[ms];[ticks]". They also do if one of them is a unit of gain, as in
    "clock,id,dBm", or if at least half of them are known units, as in "ticks,KB".
    """
    words = [cell for cell in cells if not _is_placeholder(cell)]
    if len(words) > 1 and all(_IN_BRACKETS.fullmatch(word) for word in words):
        has_value = any(_is_value(_bare_unit(word)) for word in words)
        return not has_value and not _mark_lost_readings(words)
    if must_all_be_units and not all(is_unit(_bare_unit(word)) for word in words):
        return False

    if all(len(cells) >= len(row) for row in rows_below):
        # In a column of other words, "B" or "us" is a label in the first row of data, and not a unit.
        words = []
        for column, cell in enumerate(cells):
            if not _is_placeholder(cell) and not _is_column_of_words(rows_below, column):
                words.append(cell)
    units = [word for word in map(_bare_unit, words) if is_unit(word)]
    if any(_UNIT_OF_GAIN.fullmatch(unit) for unit in units):
        return True
    return bool(units) and 2 * len(units) >= len(words)


def _mark_lost_readings(words: list[str]) -> bool:
    """Return whether the cells repeat one word that is not a unit, as "(lost),(lost)" does."""
    if len(set(words)) > 1:
        return False
    word = _bare_unit(words[0])
    return word != "-" and not is_unit(word)


def _is_column_of_words(rows: list[list[str]], column: int) -> bool:
    """Return whether the column has cells, and none of them is a number, a size or a date."""
    cells = [row[column] for row in rows if column < len(row) and row[column]]
    are_words = all(is_text(cell) and not _STARTS_WITH_DIGIT.match(cell) for cell in cells)
    return bool(cells) and are_words


def column_units(
    candidates: list[list[str]], width: int, header_line: str, unit_line: str, delimiter: Delimiter, location: str
) -> list[str] | None:
    """Return the units of the columns in order, or None if the line of units does not fit the table's width.

    `candidates` come from `unit_row_candidates`, and `location` names the line in messages. The last columns may be
    left without a unit.
    """
    for cells in candidates:
        if trimmed_length(cells) <= width <= len(cells):
            return cells[:width]

    # A row with too many or too few units is accepted only if it is no comment and has the table's own delimiter.
    units = trimmed_cells(unit_line, delimiter)
    has_table_delimiter = any(cells[: len(units)] == units for cells in candidates)
    if is_comment(unit_line) or not has_table_delimiter:
        return None
    if len(units) > width:
        return _units_without_stray_cells(units, width, location)
    if delimiter is None:
        return _units_by_alignment(units, width, header_line, unit_line, location)
    return units


def _units_without_stray_cells(units: list[str], width: int, location: str) -> list[str] | None:
    """Return the units of a row such as "s,,dBm,KB" above three columns, or None if it has too many units."""
    if count_filled(units) > width:
        return None
    realigned = realigned_cells(units, width, range(width))
    if None in realigned:
        raise ValueError(
            f"{location}: the row of units has {len(units)} cells, but the table has {width}, and it is unclear which "
            "blank cell is too many. Remove the stray separator."
        )
    return [unit or "" for unit in realigned]


def _units_by_alignment(units: list[str], width: int, header_line: str, unit_line: str, location: str) -> list[str]:
    """Give each unit to the name that stands above it, in a table that spaces split.

    Spaces leave no blank cell for a column without a unit, so only the alignment shows where a unit belongs:

        job   time   size
              s      KB
    """
    names = list(_SPACED_CELL.finditer(header_line))[-width:]
    aligned_units = [""] * width
    for unit in _SPACED_CELL.finditer(unit_line):
        columns_above = [
            column for column, name in enumerate(names) if name.start() < unit.end() and unit.start() < name.end()
        ]
        if len(columns_above) == 1:
            aligned_units[columns_above[0]] = unit[0]

    # A line with single spaces only, such as "s KB", was not typed to line up with the header.
    is_aligned = unit_line.startswith(" ") or "  " in unit_line
    assigned_units = [unit for unit in aligned_units if unit]
    if is_aligned and assigned_units == units:
        return aligned_units
    warnings.warn(
        f"{location}: its {len(units)} unit(s) are given to the first of the {width} columns. "
        "If they belong to others, write - under each column that has no unit.",
        stacklevel=2,
    )
    return units


def names_with_units(names: list[str], units: list[str]) -> list[str]:
    """Return the names with their units in brackets: "size" and "[KB]" give "size (KB)"."""
    full_names = []
    for name, unit in zip_longest(names, map(_bare_unit, units), fillvalue=""):
        full_names.append(f"{name} ({unit})" if unit else name)
    return full_names
