"""Take each link's readings from the tables, still in the file's own units and at its own times.

A file has one of two arrangements. Either each link has a column (or a file) of its own, or each row is one packet and
`link_column` says which link the packet belongs to.
"""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from mec_gym.support.checks import Array, check_integer, unknown_name_message
from mec_gym.traces.column_selection import (
    Column,
    check_orientation,
    find_column,
    find_columns,
    gain_columns,
    positions_named_as_links,
)
from mec_gym.traces.column_types import looks_like_gains
from mec_gym.traces.formats import Rows, Table, TableRequest, open_table
from mec_gym.traces.formats.cells import split_size
from mec_gym.traces.formats.times import read_times
from mec_gym.traces.interleaving import warn_of_several_devices
from mec_gym.traces.settings import Trace
from mec_gym.traces.truncation import drop_truncated_time

# Matches "50,000" or "1.500", in which the mark may group thousands or may start the decimals.
_MAY_GROUP_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_ROWS_EXAMINED_FOR_THOUSANDS = 500
_MAX_LISTED_LINKS = 50


@dataclass(frozen=True)
class Series:
    """The readings of one link, or the task sizes, from one column of a table.

    Attributes:
        lines: each reading's line number in the file.
        values: the readings, which are NaN where missing.
        cell_unit: "db" or "dbm" if the cells state that unit.
        times: each reading's time, if the trace has a `time_column`.
        key: the link's name in a table of packets, such as "1-2".
        shares_rows: whether other links are columns of the same table.
        are_arrivals: whether these are the task sizes of a trace that has no links. Such sizes are summed between the
            ticks of a clock, whereas a gain is held from its last reading.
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

    @property
    def location(self) -> str:
        """The words that point a user to the column, such as "log.csv: column 'rssi'"."""
        return f"{self.table.source}: column {self.name!r}"

    def refuse_where(self, is_wrong: Array, message: str) -> None:
        """Raise an error at the first reading that `is_wrong` marks, if any. Its value fills "{:g}" in `message`."""
        if is_wrong.any():
            row = is_wrong.argmax()
            location = self.table.location(self.lines[row], self.column)
            cause = message.format(self.values[row])
            raise ValueError(f"{location}: {cause}")


def open_tables(traces: Sequence[Trace]) -> list[list[Table]]:
    """Return, for each trace, a table for each of its files. A file that several traces use is opened once."""
    requests_by_trace = [trace.requests() for trace in traces]
    requests_by_file: dict[tuple[Path, TableRequest], list[TableRequest]] = {}
    for path, request in chain.from_iterable(requests_by_trace):
        requests_by_file.setdefault((path, request.without_columns()), []).append(request)

    table_by_file = {}
    for (path, shared_request), requests in requests_by_file.items():
        table_by_file[path, shared_request] = open_table(path, TableRequest.combine(requests))

    tables_by_trace = []
    time_column_by_table = {}
    for trace, trace_requests in zip(traces, requests_by_trace, strict=True):
        tables = [table_by_file[path, request.without_columns()] for path, request in trace_requests]
        tables_by_trace.append(tables)
        for table in tables:
            time_column_by_table[table] = trace.time_column

    # This is done once for each table, however many traces share it.
    for table, time_column in time_column_by_table.items():
        if time_column is not None:
            drop_truncated_time(table, find_column(table, time_column))
    return tables_by_trace


def read_series(trace: Trace, tables: Sequence[Table], is_shared: bool) -> tuple[list[Series], list[Series]]:
    """Return a series for each measured link, and a list with the series of task sizes if the trace has them.

    Task sizes come from the first table. `is_shared` says that another trace reads that table too.
    """
    resolved = trace.resolved(tables[0])
    links_per_table = len(resolved.stated_links) // len(tables)
    has_packets = resolved.link_column is not None
    shares_rows = not has_packets and (links_per_table > 1 or (is_shared and links_per_table == 1))
    read = _read_packets if has_packets else _read_columns

    links: list[Series] = []
    tasks: list[Series] = []
    for index, table in enumerate(tables):
        task_column = resolved.task_column if index == 0 else None
        series = read(resolved, table, resolved.columns_in(index), links_per_table, task_column)
        series = [replace(item, shares_rows=shares_rows, are_arrivals=links_per_table == 0) for item in series]
        links += series[:links_per_table]
        tasks += series[links_per_table:]

    was_taken_for_tasks_only = resolved.columns != trace.columns
    if was_taken_for_tasks_only:
        _warn_of_unread_gains(tables[0], tasks[0].column)
    return links, tasks


def _warn_of_unread_gains(table: Table, task_column: int) -> None:
    other_columns = [column for column in range(table.width) if column != task_column]
    names = [table.name(column) for column in other_columns if looks_like_gains(table, column)]
    if names:
        listed = ", ".join(names[:10])
        warnings.warn(
            f"{table.source}: only the tasks are read, but {listed} may be gains. Name the links in "
            "`columns`; or, for tasks alone, set it to {} (as a flag, none).",
            stacklevel=2,
        )


def row_range(trace: Trace, source: object, row_count: int) -> slice:
    """Return the trace's `rows` as a slice, after checking that it lies within `row_count` rows."""
    if trace.rows is None:
        return slice(None)
    start = check_integer(f"{source}: the start of `rows`", trace.rows[0], 0, row_count - 1)
    stop = check_integer(f"{source}: the stop of `rows`", trace.rows[1], start + 1, row_count)
    return slice(start, stop)


def _read_columns(
    trace: Trace, table: Table, requested: list[Column] | None, link_count: int, task_column: Column | None
) -> list[Series]:
    """Return the links and then the task sizes, from a table in which each link has a column."""
    task_columns = find_columns(table, task_column)
    time_columns = find_columns(table, trace.time_column)
    reserved = task_columns + time_columns
    if trace.value_column is not None:
        requested = [trace.value_column]
    if requested and trace.transpose is None:
        check_orientation(table, find_columns(table, *requested), reserved)
    link_columns = gain_columns(table, requested, link_count, reserved)

    # With a time column, `rows` counts the ticks of the clock, and is applied after resampling.
    rows = slice(None) if time_columns else row_range(trace, table.source, len(table.lines))
    return _read_rows(trace, table, link_columns, task_columns, rows)


def _read_packets(
    trace: Trace, table: Table, requested: list[Column] | None, link_count: int, task_column: Column | None
) -> list[Series]:
    """Return the links and then the task sizes, from a table in which each row is one packet of one link."""
    task_columns = find_columns(table, task_column)
    key_columns = find_columns(table, *trace.key_columns)
    reserved = key_columns + find_columns(table, trace.time_column) + task_columns
    requested_value_column = None if trace.value_column is None else [trace.value_column]
    value_columns = gain_columns(table, requested_value_column, 1, reserved)

    rows_by_link = table.group_rows(tuple(key_columns))
    if requested is None:
        names = _default_links(table, list(rows_by_link), link_count)
    else:
        names = [_find_link(table, name, list(rows_by_link)) for name in requested]
    if len(set(names)) < len(names):
        raise ValueError(f"{table.source}: each link can be used once, but those chosen are {names}.")

    # The task sizes are read from the packets of the first link.
    first_name, *other_names = names
    first_link, *tasks = _read_rows(trace, table, value_columns, task_columns, rows_by_link[first_name], first_name)
    links = [first_link]
    for name in other_names:
        links += _read_rows(trace, table, value_columns, [], rows_by_link[name], name)
    return links + tasks


def _read_rows(
    trace: Trace, table: Table, link_columns: list[int], task_columns: list[int], rows: Rows, key: str | None = None
) -> list[Series]:
    """Return a series of the chosen rows for each of `link_columns`, and then for each of `task_columns`."""
    for column in task_columns:
        _check_thousands_marks(table, column, rows)
    columns = link_columns + task_columns
    numbers = table.numbers(columns, rows, trace.missing_values or (), size_columns=task_columns)
    times = None
    if trace.time_column is not None:
        times = read_times(table, find_column(table, trace.time_column), rows)

    if link_columns:
        used_columns = columns + find_columns(table, trace.time_column, *trace.key_columns)
        row_indices = np.arange(len(table.lines))[rows]
        warn_of_several_devices(table, row_indices, numbers[0].values, used_columns, len(link_columns) == 1)

    lines = table.lines[rows]
    return [
        Series(table, column, lines, values, cell_unit, times, key)
        for column, (values, cell_unit) in zip(columns, numbers, strict=True)
    ]


def _check_thousands_marks(table: Table, column: int, rows: Rows) -> None:
    """Refuse or warn of task sizes such as "50,000" or "50.000", which would be read as 50."""
    (cells,) = table.peek(rows, [column])
    numbers = []
    for cell in cells[:_ROWS_EXAMINED_FOR_THOUSANDS]:
        number, _ = split_size(str(cell))
        numbers.append(number.strip())
    suspect_rows = [row for row, number in enumerate(numbers) if _MAY_GROUP_THOUSANDS.fullmatch(number)]
    if not suspect_rows:
        return

    row = suspect_rows[0]
    location = table.location(table.lines[rows][row], column)
    if row == 0 and "," in numbers[0]:
        raise ValueError(f"{location}: the comma may group thousands. Remove it.")
    # Any other number of over three characters, such as "1200" or "12.5", shows that thousands are not grouped.
    long_numbers = [number for number in numbers if len(number) > 3]
    if len(suspect_rows) == len(long_numbers):
        warnings.warn(
            f"{location}: {numbers[row]} is read as under 1000. If the mark groups thousands, remove it.", stacklevel=2
        )


def _find_link(table: Table, requested: Column, names: list[str]) -> str:
    """Return the link's name as the file has it. Letter case and leading zeros may differ: 7 finds "007"."""
    if str(requested) in names:
        return str(requested)
    wanted = str(requested).strip().casefold().lstrip("0")
    matches = [name for name in names if name.casefold().lstrip("0") == wanted]
    if len(matches) != 1:
        raise ValueError(f"{table.source}: " + unknown_name_message("link", requested, names[:_MAX_LISTED_LINKS]))
    return matches[0]


def _default_links(table: Table, names: list[str], link_count: int) -> list[str]:
    """Return the names of the links in the order of `LINKS` if that is obvious. Otherwise ask the user.

    `names` are in order of first appearance. That order differs from one recording to the next, so it is trusted only
    if it is also the alphabetical one, as for "1-2", "1-3", "2-3".
    """
    named_links = [names[position] for position in positions_named_as_links(names)]
    if link_count == 3 and len(named_links) == 3:
        return named_links
    if len(names) == link_count and names == sorted(names) and (link_count == 1 or not named_links):
        return names
    listed = ", ".join(sorted(names)[:_MAX_LISTED_LINKS])
    raise ValueError(
        f"{table.source} has {len(names)} link(s): {listed}. "
        "Say in `columns` which are the user-helper, user-AP and helper-AP links."
    )
