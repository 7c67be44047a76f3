"""Find the columns of a table that hold the links, whether the user names them or leaves the choice to the reader."""

import re
import warnings
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from mec_gym.support.checks import Array, check_integer, unknown_name_message
from mec_gym.traces.column_types import (
    ColumnContent,
    are_different_quantities,
    is_counter,
    looks_like_gains,
    non_gain_content,
)
from mec_gym.traces.formats import Table
from mec_gym.traces.formats.cells import field_name, normalized_name, without_unit
from mec_gym.traces.formats.unit_words import is_unit

# A user gives a column by its position, counted from 0, or by its name.
Column: TypeAlias = int | str
LINKS = ("user_helper", "user_ap", "helper_ap")
_LINK_INITIALS = ("uh", "ua", "ha")

_PACKETS_HINT = "If each row is one packet, set `link_column` and `value_column`."
_FEWER_LINKS_HINT = "For fewer links, name each, as in columns={'user_ap': COLUMN}; a scenario draws the rest."
_TRANSPOSE_HINT = "If each row is a link, set `transpose` to true."

# Matches the parts of a name that do not identify its link. Removing them from "gain_user_ap_db" leaves "userap".
_NOT_PART_OF_LINK = re.compile(r"gain|linear|dbm?|[\W_]")
# Matches the symbol before a link's two initials, such as the "h" of "hua" or the "rssi" of "rssiuh".
_SYMBOL_BEFORE_INITIALS = re.compile(r"^(h|g|pl|rssi?)(?=..$)")
# Matches a name that only numbers its column, such as "3", "0.25" or "".
_NUMERIC_NAME = re.compile(r"[\d.]*")


def find_column(table: Table, column: Column) -> int:
    """Return the position of a column that the user gave.

    A name is looked for exactly as typed, then in any letter case, then without units ("rssi" finds "RSSI (dBm)"), and
    last without structs ("rssi" finds "run.rssi").
    """
    if not isinstance(column, str):
        return check_integer(f"{table.source}: a column's position", column, 0, table.width - 1)
    names = table.names
    if names is None:
        raise ValueError(
            f"{table.source} has no header naming its {table.width} columns, so give {column!r} as a position."
        )

    wanted = normalized_name(column)
    positions = [index for index, name in enumerate(names) if name == column]
    if not positions:
        positions = [index for index, name in enumerate(names) if normalized_name(name) == wanted]
    if not positions:
        positions = [index for index, name in enumerate(names) if normalized_name(without_unit(name)) == wanted]
    if not positions:
        positions = [index for index, name in enumerate(names) if normalized_name(field_name(name)) == wanted]

    if not positions:
        listed_names = [name for name in names[:100] if name]
        raise ValueError(f"{table.source}: " + unknown_name_message("column", column, listed_names))
    if len(positions) > 1:
        raise ValueError(f"{table.source}: column {column!r} is ambiguous. Give one of its positions, {positions}.")
    return positions[0]


def find_columns(table: Table, *columns: Column | None) -> list[int]:
    """Return the positions of the given columns. None stands for a key that is not set, and is skipped."""
    return [find_column(table, column) for column in columns if column is not None]


def _link_key(name: str) -> str:
    """Return the part of a name that identifies its link: "Gain user-AP (dB)" and "gain (user_ap)" give "userap"."""
    stem = without_unit(name)
    text_in_brackets = name[len(stem) :].strip(" ()[]")
    if is_unit(text_in_brackets):
        name = stem
    return _NOT_PART_OF_LINK.sub("", name.lower())


def positions_named_as_links(names: Sequence[str]) -> list[int]:
    """Return, in the order of `LINKS`, the positions of the names that spell out a link, as "gain_user_ap_db" does.

    A link that no name or several names spell out is skipped, so the list has three items only if all are clear.
    """
    keys = [_link_key(name) for name in names]
    positions = []
    for link in LINKS:
        key = link.replace("_", "")
        if keys.count(key) == 1:
            positions.append(keys.index(key))
    return positions


def gain_columns(table: Table, requested: Sequence[Column] | None, count: int, reserved: Sequence[int]) -> list[int]:
    """Return the positions of `count` columns of readings: those that the user requested, or else the obvious ones.

    `reserved` are the positions of the columns that hold times, task sizes and link names.
    """
    chosen = _default_columns(table, count, reserved) if requested is None else find_columns(table, *requested)
    all_used = chosen + list(reserved)
    if len(set(all_used)) < len(all_used):
        raise ValueError(f"{table.source}: each column can be used once, but those chosen are {all_used}.")
    if requested is not None:
        for column, as_given in zip(chosen, requested, strict=True):
            _check_requested_column(table, column, is_given_by_position=isinstance(as_given, int))
    return chosen


def _check_requested_column(table: Table, column: int, is_given_by_position: bool) -> None:
    """Refuse a column that cannot hold gains, and warn of one that does not seem to."""
    content = non_gain_content(table, column)
    if content is None:
        return
    if content is ColumnContent.EMPTY:
        table.cells([column], slice(None))  # If faulty rows made the column empty, this raises an error that says so.

    # A column of ids is a likely slip if the user counted positions from 1, but not if the user typed its name.
    subject = f"{table.source}: column {table.name(column)!r}"
    is_ids = content is ColumnContent.IDS
    if content in (ColumnContent.EMPTY, ColumnContent.ROW_INDEX) or (is_ids and is_given_by_position):
        sentences = [f"{subject} holds {content}, not gains."]
        if is_given_by_position:
            sentences.append("Positions count from 0.")
        if is_ids:
            sentences.append(_PACKETS_HINT)
        raise ValueError(" ".join(sentences))

    # A column of text needs no warning, because reading it as numbers gives an error that names the cell.
    if table.samples[column] is not None:
        warnings.warn(f"{subject} seems to hold {content}, not gains. Is it the one that you meant?", stacklevel=2)


def has_three_gains(table: Table, reserved: Sequence[int]) -> bool:
    """Return whether a table of task sizes also holds the three links, in columns that the user need not name."""
    if len(positions_named_as_links(table.names or ())) == 3:
        return True
    contents = _available_columns(table, reserved)
    if len(contents) != 3 or any(content is not None for content in contents.values()):
        return False

    # Any three numeric columns could describe the tasks, so there must also be a sign of gains: values from 0 to 1,
    # cells such as "-71 dB", or a name or size that is typical of a gain.
    columns = list(contents)
    samples = [table.samples[column] for column in columns]
    are_fractions = all(((sample >= 0) & (sample <= 1)).all() for sample in samples if sample is not None)
    first_row = [cells[0] for cells in table.peek(slice(1), columns)]
    has_db_in_cells = any("db" in str(cell).lower() for cell in first_row)
    return are_fractions or has_db_in_cells or any(looks_like_gains(table, column) for column in columns)


def _available_columns(table: Table, reserved: Sequence[int]) -> dict[int, ColumnContent | None]:
    """Return the content of each column that is not reserved, empty or a row index. None means that it may be gains."""
    contents: dict[int, ColumnContent | None] = {}
    for column in range(table.width):
        if column in reserved:
            continue
        content = non_gain_content(table, column)
        if content not in (ColumnContent.EMPTY, ColumnContent.ROW_INDEX):
            contents[column] = content
    return contents


def _default_columns(table: Table, count: int, reserved: Sequence[int]) -> list[int]:
    """Return `count` columns of readings if the choice is obvious. Otherwise raise an error that asks the user."""
    named_links = positions_named_as_links(table.names or ())
    if count == 3 and len(named_links) == 3:
        return named_links

    contents = _available_columns(table, reserved)
    candidates = [column for column, content in contents.items() if content is None]
    if count == 3 and len(candidates) == 3 and are_different_quantities(table, candidates):
        raise ValueError(
            f"{table.source}: {_listed_names(table, candidates)} seem to be different quantities, not three links. "
            f"{_FEWER_LINKS_HINT} If they are links, list them in `columns`."
        )
    if len(candidates) == count:
        if count == 1:
            return candidates
        # Several links are taken only from a table that has no other column, and that names none of the links.
        if len(contents) == count and not named_links:
            return _in_link_order(table, candidates)
    raise ValueError(_message_asking_for_columns(table, contents, count, reserved))


def _listed_names(table: Table, columns: Sequence[int]) -> str:
    return ", ".join(table.name(column) for column in columns)


def _message_asking_for_columns(
    table: Table, contents: dict[int, ColumnContent | None], count: int, reserved: Sequence[int]
) -> str:
    """Return the message that lists the table's columns, says why none were chosen, and names the keys to set."""
    candidates = [column for column, content in contents.items() if content is None]

    hints = []
    may_name_links = {ColumnContent.TEXT, ColumnContent.IDS, ColumnContent.LIKELY_IDS}
    if not reserved and may_name_links.intersection(contents.values()):
        hints.append(_PACKETS_HINT)
    if table.width > len(table.lines) and len(candidates) > count and not _has_words_in_header(table):
        hints.append(_TRANSPOSE_HINT)

    if count == 1:
        fault = "and it is ambiguous which has the readings. Set `value_column`."
        hints = hints[-1:]
    elif len(candidates) < count:
        fault = "too few with gains for the three links."
        hints.append(_FEWER_LINKS_HINT)
    else:
        fault = "and it is ambiguous which are the user-helper, user-AP and helper-AP links."
        example = ""
        if len(candidates) == count:
            keys = [table.names[column] if table.names else column for column in candidates]
            example = f", such as {keys}"
        hints.insert(0, f"Give their names or positions in `columns`{example}.")

    descriptions = []
    for column, content in contents.items():
        name = table.name(column)
        descriptions.append(name if content is None else f"{name}: {content}")
    listed = "; ".join(descriptions[:30])
    noun = "column" if len(contents) == 1 else "columns"
    return " ".join([f"{table.source} has {len(contents)} {noun} ({listed}), {fault}", *hints])


def _in_link_order(table: Table, columns: list[int]) -> list[int]:
    """Sort columns named with the links' initials, such as "h_ua", into the order of `LINKS`.

    Any other columns keep the file's order.
    """
    column_by_initials = {}
    for column in columns:
        initials = _SYMBOL_BEFORE_INITIALS.sub("", _link_key(table.name(column)))
        column_by_initials[initials] = column
    if set(column_by_initials) == set(_LINK_INITIALS):
        return [column_by_initials[initials] for initials in _LINK_INITIALS]

    if table.is_sorted_by_name:
        warnings.warn(
            f"{table.source} keeps its variables in alphabetical order, so {_listed_names(table, columns)} "
            "are taken for user-helper, user-AP and helper-AP. Give `columns` to say which is which.",
            stacklevel=2,
        )
    return columns


def _has_words_in_header(table: Table) -> bool:
    """Return whether the header names its columns, and does not only number them as "link,0,1,2" does."""
    if not table.names:
        return False
    return not all(_NUMERIC_NAME.fullmatch(name) for name in table.names[1:])


def check_orientation(table: Table, chosen: Sequence[int], reserved: Sequence[int]) -> None:
    """Refuse a table without names that seems to have a link in each row, and not a link in each column."""
    used = set(chosen).union(reserved)
    unused = [column for column in range(table.width) if column not in used]
    if not unused or _has_words_in_header(table):
        return
    if _seems_transposed(table, chosen, unused):
        raise ValueError(
            f"{table.source} has {len(table.lines)} row(s) of {table.width} values. "
            f"{_TRANSPOSE_HINT} If not, set it to false."
        )


def _seems_transposed(table: Table, chosen: Sequence[int], unused: Sequence[int]) -> bool:
    row_count = len(table.lines)
    # A table of a few very long rows, such as 4 rows of 500 values, is suspect whichever columns were chosen.
    if row_count <= 16 and table.width >= 25 * row_count:
        return True
    if row_count != len(chosen) or row_count <= 1 or table.width <= row_count:
        return False

    # There are exactly as many rows as links. 3 rows of 12 values are suspect. 3 rows of 5 values are suspect only if
    # the two unused columns look like more of the same readings.
    if table.width >= 12:
        return True
    samples = [table.samples[column] for column in chosen]
    numeric_samples = [sample for sample in samples if sample is not None]
    gains = np.concatenate(numeric_samples) if numeric_samples else np.empty(0)
    return all(_is_near_range(table.samples[column], gains) for column in unused)


def _is_near_range(values: Array | None, gains: Array) -> bool:
    """Return whether the median of `values` lies in the range of `gains`, widened on each side by its own width."""
    if values is None or not values.size or not gains.size or is_counter(values):
        return False
    with np.errstate(all="ignore"):
        spread = np.ptp(gains)
        return bool(gains.min() - spread <= np.median(values) <= gains.max() + spread)
