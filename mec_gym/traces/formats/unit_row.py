"""A row of units under the header. Its units are added to the names, as in "size (KB)"."""

import re
import warnings
from itertools import zip_longest

from mec_gym.traces.formats.cells import parse_number
from mec_gym.traces.formats.delimiters import DELIMITERS, Delimiter, is_comment, split, trimmed
from mec_gym.traces.formats.stray_cells import count_filled, realigned_cells, trimmed_length
from mec_gym.traces.formats.unit_words import is_unit

_BRACKETED = re.compile(r"[(\[{<].*[)\]}>]")
_DECIBELS_OR_LINEAR = re.compile(r"dB[mW]?|linear", re.IGNORECASE)
_COMMENT_MARK = re.compile(r"^[#%\s]+(\w+\s*:\s*)?")
_NUMBER_OR_DATE = re.compile(r"\W{0,2}\d")


def unit_readings(line: str, delimiter: Delimiter, lines_below: list[str]) -> list[list[str]]:
    """The ways to split the line that make it a row of units. Most lines have none."""
    if any(map(_is_value, split(line, delimiter))):
        return []
    spellings = [line]
    if is_comment(line):
        spellings.insert(0, _COMMENT_MARK.sub("", line))
    rows_below = [trimmed(other, delimiter) for other in lines_below]
    readings = []
    for spelling in spellings:
        for mark in (delimiter, *DELIMITERS):
            cells = [cell.strip() for cell in split(spelling, mark)]
            if _are_units(cells, rows_below, must_all_be_units=is_comment(line) or mark != delimiter):
                readings.append(cells)
    return readings


def has_only_dashes(line: str, delimiter: Delimiter) -> bool:
    """Such a line may say that no column has a unit, or that every reading was lost."""
    cells = trimmed(line, delimiter)
    return len(cells) > 1 and set(cells) <= {"", "-"}


def _is_value(cell: str) -> bool:
    return parse_number(cell) is not None and not _is_placeholder(cell)


def _is_placeholder(cell: str) -> bool:
    """Whether the cell says that its column has no unit."""
    if cell.strip() in ("1", "#"):
        return True
    return parse_number(cell) is not None and not any(map(str.isdigit, cell))


def _bare(cell: str) -> str:
    """The unit without its brackets, and without "in" before it."""
    unit = re.sub(r"[()\[\]{}<>]", " ", cell)
    return " ".join(unit.split()).removeprefix("in ")


def _are_units(cells: list[str], rows_below: list[list[str]], must_all_be_units: bool) -> bool:
    words = [cell for cell in cells if not _is_placeholder(cell)]
    if len(words) > 1 and all(map(_BRACKETED.fullmatch, words)):
        return not any(_is_value(_bare(word)) for word in words) and _differ_from_lost_readings(words)
    if must_all_be_units and not all(is_unit(_bare(word)) for word in words):
        return False
    if all(len(cells) >= len(row) for row in rows_below):
        # Above other words, "B" or "us" is a label in the first row of data.
        words = [
            cell
            for column, cell in enumerate(cells)
            if not _is_placeholder(cell) and not _holds_words(rows_below, column)
        ]
    units = [word for word in map(_bare, words) if is_unit(word)]
    if any(map(_DECIBELS_OR_LINEAR.fullmatch, units)):
        return True
    return bool(units) and 2 * len(units) >= len(words)


def _differ_from_lost_readings(words: list[str]) -> bool:
    """A row such as "(lost),(lost)" repeats one word that is no unit."""
    return len(set(words)) > 1 or _bare(words[0]) == "-" or is_unit(_bare(words[0]))


def _holds_words(rows: list[list[str]], column: int) -> bool:
    cells = [row[column] for row in rows if column < len(row) and row[column]]
    has_numbers = any(parse_number(cell) is not None or _NUMBER_OR_DATE.match(cell) for cell in cells)
    return bool(cells) and not has_numbers


def column_units(
    readings: list[list[str]], width: int, header_line: str, unit_line: str, delimiter: Delimiter, place: str
) -> list[str] | None:
    """A unit for each column, from one of `unit_readings`. None if the line does not fit the columns."""
    for cells in readings:
        if trimmed_length(cells) <= width <= len(cells):
            return cells[:width]
    units = trimmed(unit_line, delimiter)
    if is_comment(unit_line) or not any(cells[: len(units)] == units for cells in readings):
        return None
    if len(units) > width:
        return _without_stray_cells(units, width, place)
    if delimiter is None:
        return _placed_under_names(units, width, header_line, unit_line, place)
    return units


def _without_stray_cells(units: list[str], width: int, place: str) -> list[str] | None:
    if count_filled(units) > width:
        return None
    realigned = realigned_cells(units, width, range(width))
    if None in realigned:
        raise ValueError(
            f"{place}: the row of units has {len(units)} cells, but the table has {width}, and it is unclear which "
            "blank cell is too many. Remove the stray separator."
        )
    return [unit or "" for unit in realigned]


def _placed_under_names(units: list[str], width: int, header_line: str, unit_line: str, place: str) -> list[str]:
    """Spaces leave no blank cell for a column without a unit, so only the alignment shows whose unit each is."""
    names = list(re.finditer(r"\S+", header_line))[-width:]
    placed = [""] * width
    for unit in re.finditer(r"\S+", unit_line):
        above = [column for column, name in enumerate(names) if name.start() < unit.end() and unit.start() < name.end()]
        if len(above) == 1:
            placed[above[0]] = unit[0]
    is_aligned = unit_line.startswith(" ") or "  " in unit_line
    if is_aligned and list(filter(None, placed)) == units:
        return placed
    warnings.warn(
        f"{place}: its {len(units)} unit(s) are given to the first of the {width} columns. "
        "If they belong to others, write - under each column that has no unit.",
        stacklevel=2,
    )
    return units


def names_with_units(names: list[str], units: list[str]) -> list[str]:
    joined = []
    for name, unit in zip_longest(names, map(_bare, units), fillvalue=""):
        joined.append(f"{name} ({unit})" if unit else name)
    return joined
