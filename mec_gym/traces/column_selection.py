"""Which columns of a table hold the links."""

import re
import warnings
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from mec_gym.support.checks import Array, unknown, whole
from mec_gym.traces.column_types import (
    EMPTY,
    IDS,
    INDEX,
    LIKELY_IDS,
    TEXT,
    are_different_quantities,
    is_counter,
    is_like_gains,
    non_gain_content,
)
from mec_gym.traces.formats import Table
from mec_gym.traces.formats.cells import normalized_name, without_unit
from mec_gym.traces.formats.unit_words import is_unit

Column: TypeAlias = int | str
LINKS = ("user_helper", "user_ap", "helper_ap")
_INITIALS = ("uh", "ua", "ha")
_PACKETS = "If each row is one packet, set `link_column` and `value_column`."
_FEWER = "For fewer links, name each, as in columns={'user_ap': COLUMN}; a scenario draws the rest."
_TRANSPOSE = "If each row is a link, set `transpose` to true."


def find_column(table: Table, column: Column) -> int:
    """The position of a column. A name matches as typed, else in any case, else without its unit or its struct."""
    if not isinstance(column, str):
        return whole(f"{table.source}: a column's position", column, 0, table.width - 1)
    if table.names is None:
        raise ValueError(
            f"{table.source} has no header naming its {table.width} columns, so give {column!r} as a position."
        )
    for form in (
        str,
        normalized_name,
        lambda name: normalized_name(without_unit(name)),
        lambda name: normalized_name(name.rpartition(".")[2]),
    ):
        asked = column if form is str else normalized_name(column)
        found = [index for index, name in enumerate(table.names) if form(name) == asked]
        if len(found) > 1:
            raise ValueError(f"{table.source}: column {column!r} is ambiguous. Give one of its positions, {found}.")
        if found:
            return found[0]
    raise ValueError(f"{table.source}: {unknown('column', column, filter(None, table.names[:100]))}")


def find_columns(table: Table, *columns: Column | None) -> list[int]:
    return [find_column(table, column) for column in columns if column is not None]


def _without_known_unit(name: str) -> str:
    """Brackets may also hold the link itself, as in "gain (user_ap)"."""
    stem = without_unit(name)
    return stem if is_unit(name[len(stem) :].strip(" ()[]")) else name


def _link_key(name: str) -> str:
    return re.sub(r"gain|linear|dbm?|[\W_]", "", _without_known_unit(name).lower())


def named_links(names: Sequence[str]) -> list[int | None]:
    """For each link, the position of the one name that spells it, as "gain_user_ap_db" does."""
    keys = list(map(_link_key, names))
    return [keys.index(key) if keys.count(key := link.replace("_", "")) == 1 else None for link in LINKS]


def gain_columns(table: Table, asked: Sequence[Column] | None, count: int, taken: Sequence[int]) -> list[int]:
    """The positions of `count` columns of readings. `taken` are those of times, tasks and links' names."""
    picked = _default_columns(table, count, taken) if asked is None else find_columns(table, *asked)
    if len({*picked, *taken}) < len(picked) + len(taken):
        raise ValueError(f"{table.source}: each column can be used once, but those chosen are {[*picked, *taken]}.")
    for column, written in zip(picked, asked or (), strict=False):
        content = non_gain_content(table, column)
        fault = f"{table.source}: column {table.name(column)!r} holds {content}, not gains."
        if content == EMPTY:
            table.cells([column], slice(None))  # If faulty rows leave it empty, this raises the true cause.
        if content in (EMPTY, INDEX) or (content == IDS and not isinstance(written, str)):
            hints = ["Positions count from 0."] * isinstance(written, int) + [_PACKETS] * (content == IDS)
            raise ValueError(" ".join([fault, *hints]))
        if content is not None and table.samples[column] is not None:
            warnings.warn(f"{fault.replace(' holds ', ' seems to hold ')} Is it the one that you meant?", stacklevel=2)
    return picked


def has_three_gains(table: Table, taken: Sequence[int]) -> bool:
    """Whether a table of tasks also holds the three links, in columns that need no naming."""
    if None not in named_links(table.names or ()):
        return True
    contents = _contents(table, taken)
    if list(contents.values()) != [None] * 3:
        return False
    samples = [sample for column in contents if (sample := table.samples[column]) is not None]
    are_fractions = all(((sample >= 0) & (sample <= 1)).all() for sample in samples)
    has_unit = any("db" in str(cells[0]).lower() for cells in table.peek(slice(1), list(contents)))
    return are_fractions or has_unit or any(is_like_gains(table, column) for column in contents)


def _contents(table: Table, taken: Sequence[int]) -> dict[int, str | None]:
    """What each column that is left to choose from holds. None stands for what may be gains."""
    contents = {column: non_gain_content(table, column) for column in range(table.width) if column not in taken}
    return {column: content for column, content in contents.items() if content not in (EMPTY, INDEX)}


def _default_columns(table: Table, count: int, taken: Sequence[int]) -> list[int]:
    named = [column for column in named_links(table.names or ()) if column is not None]
    if len(named) == count == 3:
        return named
    contents = _contents(table, taken)
    likely = [column for column, content in contents.items() if content is None]
    if len(likely) == count == 3 and are_different_quantities(table, likely):
        raise ValueError(
            f"{table.source}: {', '.join(map(table.name, likely))} seem to be different quantities, not three links. "
            f"{_FEWER} If they are links, list them in `columns`."
        )
    if len(likely) == count and (count == 1 or (len(contents) == count and not named)):
        return likely if count == 1 else _in_links_order(table, likely)
    listed = [table.name(column) + f": {content}" * bool(content) for column, content in contents.items()]
    found = f"{table.source} has {len(contents)} column{'s' * (len(contents) != 1)} ({'; '.join(listed[:30])})"
    hints = [_PACKETS] * (not taken and bool({TEXT, IDS, LIKELY_IDS} & set(contents.values())))
    hints += [_TRANSPOSE] * (table.width > len(table.lines) and len(likely) > count and not _has_words(table))
    if count == 1:
        fault, hints = "and it is ambiguous which has the readings. Set `value_column`.", hints[-1:]
    elif len(likely) < count:
        fault, hints = "too few with gains for the three links.", [*hints, _FEWER]
    else:
        guess = f", such as {[table.names[c] if table.names else c for c in likely]}" * (len(likely) == count)
        fault = "and it is ambiguous which are the user-helper, user-AP and helper-AP links."
        hints.insert(0, f"Give their names or positions in `columns`{guess}.")
    raise ValueError(" ".join([f"{found}, {fault}", *hints]))


def _in_links_order(table: Table, columns: list[int]) -> list[int]:
    """By the links' initials if the names are those, as "h_ua" is; else as the file has them."""
    by_initials = {re.sub(r"^(h|g|pl|rssi?)(?=..$)", "", _link_key(table.name(column))): column for column in columns}
    if set(by_initials) == set(_INITIALS):
        return [by_initials[initials] for initials in _INITIALS]
    if table.is_sorted_by_name:
        warnings.warn(
            f"{table.source} keeps its variables in alphabetical order, so {', '.join(map(table.name, columns))} "
            "are taken for user-helper, user-AP and helper-AP. Give `columns` to say which is which.",
            stacklevel=2,
        )
    return columns


def _has_words(table: Table) -> bool:
    """Whether the header names columns, and does not just number them."""
    return not all(re.fullmatch(r"[\d.]*", name) for name in (table.names or ())[1:])


def check_orientation(table: Table, picked: Sequence[int], taken: Sequence[int]) -> None:
    """Refuse a table with no names that looks like a few links, each along a row."""
    rows, others = len(table.lines), [column for column in range(table.width) if column not in (*picked, *taken)]
    if not others or _has_words(table):
        return
    is_flat = rows <= 16 and table.width >= 25 * rows
    if not is_flat and rows == len(picked) > 1 and table.width > rows:
        samples = [table.samples[column] for column in picked]
        values = np.concatenate([sample for sample in samples if sample is not None] or [np.empty(0)])
        is_flat = table.width >= 12 or all(_is_in_range(table.samples[column], values) for column in others)
    if is_flat:
        raise ValueError(
            f"{table.source} has {rows} row(s) of {table.width} values. {_TRANSPOSE} If not, set it to false."
        )


def _is_in_range(column: Array | None, gains: Array) -> bool:
    if column is None or not column.size or not gains.size or is_counter(column):
        return False
    with np.errstate(all="ignore"):
        return bool(gains.min() - np.ptp(gains) <= np.median(column) <= gains.max() + np.ptp(gains))
