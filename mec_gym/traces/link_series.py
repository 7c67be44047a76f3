"""Each link's readings as the file has them: from a column, from a file of its own, or from its packets."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from mec_gym.support.checks import Array, unknown, whole
from mec_gym.traces.column_selection import Column, check_orientation, find_columns, gain_columns, named_links
from mec_gym.traces.column_types import is_like_gains
from mec_gym.traces.formats import Rows, Table, TableRequest, open_table
from mec_gym.traces.formats.cells import split_size
from mec_gym.traces.formats.times import read_times
from mec_gym.traces.interleaving import warn_of_devices
from mec_gym.traces.settings import Trace
from mec_gym.traces.truncation import drop_truncated_time


@dataclass(frozen=True)
class Series:
    """Readings from one column of `table`.

    Attributes:
        lines: their rows in the file.
        key: the link's name among packets.
        shares_rows: whether other links are columns of the same table.
        are_arrivals: whether these are tasks alone, which add up over time where a gain would be held.
    """

    table: Table
    column: int
    lines: Array
    values: Array
    cell_unit: str | None = None
    times: Array | None = None
    key: str | None = None
    shares_rows: bool = False
    are_arrivals: bool = False

    @property
    def name(self) -> str:
        return self.table.name(self.column)

    def refuse(self, wrong: Array, cause: str) -> None:
        """Name the first reading that is `wrong`. Its value fills the braces in `cause`."""
        if wrong.any():
            row = wrong.argmax()
            raise ValueError(f"{self.table.place(self.lines[row], self.column)}: {cause.format(self.values[row])}")


def open_tables(traces: Sequence[Trace]) -> list[list[Table]]:
    """Each trace's one file, or the file of each of its links. A file that several ask for is opened once."""
    asked = [trace.requests() for trace in traces]
    by_file: dict[tuple[Path, TableRequest], list[TableRequest]] = {}
    for path, request in chain.from_iterable(asked):
        by_file.setdefault((path, request.without_columns()), []).append(request)
    opened = {file: open_table(file[0], TableRequest.joined(requests)) for file, requests in by_file.items()}
    tables = [[opened[path, request.without_columns()] for path, request in own] for own in asked]
    times = {table: trace.time_column for trace, own in zip(traces, tables, strict=True) for table in own}
    for table, time in times.items():
        for column in find_columns(table, time):
            drop_truncated_time(table, column)
    return tables


def read_series(trace: Trace, tables: Sequence[Table], is_shared: bool) -> tuple[list[Series], list[Series]]:
    """A series for each measured link, and one of task sizes if there are any. Those come from the first file.

    `is_shared` says that another trace reads the same table.
    """
    given, trace = trace, trace.resolved(tables[0])
    count, links, tasks = len(trace.stated_links) // len(tables), list[Series](), list[Series]()
    read = _columns if trace.link_column is None else _packets
    for index, table in enumerate(tables):
        found = read(trace, table, trace.columns_in(index), count, None if index else trace.task_column)
        shares_rows = trace.link_column is None and (count > 1 or (is_shared and count > 0))
        found = [replace(one, shares_rows=shares_rows, are_arrivals=not count) for one in found]
        links, tasks = links + found[:count], tasks + found[count:]
    if given.columns != trace.columns:
        _warn_of_unread_gains(tables[0], tasks[0].column)
    return links, tasks


def _warn_of_unread_gains(table: Table, task: int) -> None:
    names = [table.name(column) for column in range(table.width) if column != task and is_like_gains(table, column)]
    if names:
        warnings.warn(
            f"{table.source}: only the tasks are read, but {', '.join(names[:10])} may be gains. Name the links in "
            "`columns`; or, for tasks alone, set it to {} (as a flag, none).",
            stacklevel=2,
        )


def row_range(trace: Trace, source: object, count: int) -> slice:
    if trace.rows is None:
        return slice(None)
    start = whole(f"{source}: the start of `rows`", trace.rows[0], 0, count - 1)
    return slice(start, whole(f"{source}: the stop of `rows`", trace.rows[1], start + 1, count))


def _columns(trace: Trace, table: Table, asked: list[Column] | None, count: int, task: Column | None) -> list[Series]:
    tasks, times = find_columns(table, task), find_columns(table, trace.time_column)
    asked = asked if trace.value_column is None else [trace.value_column]
    if asked and trace.transpose is None:
        check_orientation(table, find_columns(table, *asked), tasks + times)
    picked = gain_columns(table, asked, count, tasks + times)
    rows = slice(None) if times else row_range(trace, table.source, len(table.lines))
    return _series(trace, table, picked, tasks, rows)


def _series(
    trace: Trace, table: Table, gains: list[int], tasks: list[int], rows: Rows, key: str | None = None
) -> list[Series]:
    lines = table.lines[rows]
    for column in tasks:
        _check_thousands(table, column, rows)
    numbers = table.numbers(gains + tasks, rows, trace.missing_values or (), size_columns=tasks)
    times = next((read_times(table, column, rows) for column in find_columns(table, trace.time_column)), None)
    if gains:
        used = gains + tasks + find_columns(table, trace.time_column, *trace.key_columns)
        warn_of_devices(table, np.arange(len(table.lines))[rows], numbers[0][0], used, len(gains) == 1)
    return [
        Series(table, column, lines, values, unit, times, key)
        for column, (values, unit) in zip(gains + tasks, numbers, strict=True)
    ]


def _check_thousands(table: Table, column: int, rows: Rows) -> None:
    """A task of "50,000" or "50.000" would be read as one of 50."""
    cells = [split_size(str(cell))[0].strip() for cell in table.peek(rows, [column])[0][:500]]
    lines = table.lines[rows]
    grouped = [row for row, cell in enumerate(cells) if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell)]
    if grouped[:1] == [0] and "," in cells[0]:
        raise ValueError(f"{table.place(lines[0], column)}: the comma may group thousands. Remove it.")
    if grouped and len(grouped) == sum(len(cell) > 3 for cell in cells):
        place, cell = table.place(lines[grouped[0]], column), cells[grouped[0]]
        warnings.warn(f"{place}: {cell} is read as under 1000. If the mark groups thousands, remove it.", stacklevel=2)


def _packets(trace: Trace, table: Table, asked: list[Column] | None, count: int, task: Column | None) -> list[Series]:
    tasks, keys = find_columns(table, task), find_columns(table, *trace.key_columns)
    taken = keys + find_columns(table, trace.time_column) + tasks
    value = gain_columns(table, None if trace.value_column is None else [trace.value_column], 1, taken)
    links = table.groups(tuple(keys))
    names = _default_links(table, list(links), count) if asked is None else [_link(table, n, links) for n in asked]
    if len(set(names)) < len(names):
        raise ValueError(f"{table.source}: each link can be used once, but those chosen are {names}.")
    first, *rest = (_series(trace, table, value, tasks * (name == names[0]), links[name], name) for name in names)
    return [first[0], *(series for (series,) in rest), *first[1:]]


def _link(table: Table, asked: Column, links: dict[str, Array]) -> str:
    if str(asked) in links:
        return str(asked)
    alike = [name for name in links if name.casefold().lstrip("0") == str(asked).strip().casefold().lstrip("0")]
    if len(alike) != 1:
        raise ValueError(f"{table.source}: {unknown('link', asked, list(links)[:50])}")
    return alike[0]


def _default_links(table: Table, names: list[str], count: int) -> list[str]:
    named = [names[index] for index in named_links(names) if index is not None]
    if len(named) == count == 3:
        return named
    # The first link heard differs from one recording to the next, so that order alone is no guide.
    if len(names) == count and names == sorted(names) and (count == 1 or not named):
        return names
    raise ValueError(
        f"{table.source} has {len(names)} link(s): {', '.join(sorted(names)[:50])}. "
        "Say in `columns` which are the user-helper, user-AP and helper-AP links."
    )
