"""Measured link gains, read from files."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mec_gym.support.checks import Array
from mec_gym.support.files import PathLike
from mec_gym.traces.column_selection import Column
from mec_gym.traces.formats import Table
from mec_gym.traces.link_series import Series, open_tables, read_series, row_range
from mec_gym.traces.resampling import align_by_row, sample_and_hold
from mec_gym.traces.settings import Trace
from mec_gym.traces.task_units import task_sizes
from mec_gym.traces.truncation import warn_of_truncated_value
from mec_gym.traces.units import DECIBELS, linear_gains, resolve_unit

_ACTIONS = {"drop": "dropped", "hold": "held the last value in", "dead": "took a link for dead in"}


def read_trace(
    path: PathLike | Sequence[PathLike] | Mapping[str, PathLike],
    columns: Sequence[Column] | Mapping[str, Column] | None = None,
    unit: str | None = None,
    offset_db: float = 0.0,
    *,
    missing: str = "error",
    rows: tuple[int, int] | None = None,
    variable: str | None = None,
    transmit_dbm: float | Sequence[float] | None = None,
    missing_values: Sequence[float | str] | None = None,
    transpose: bool | None = None,
    header: bool | None = None,
    link_column: Column | Sequence[Column] | None = None,
    value_column: Column | None = None,
    time_column: Column | None = None,
    time_step: float | None = None,
) -> Array:
    """Read measured channels from a file, as linear power gains with one row a block.

    A file is text, `.xlsx`, Parquet, HDF5, MATLAB, `.npy` or `.npz`, perhaps in gzip, and up to 256 MB unpacked.

    Args:
        path: the file; or a file for each link, as a list of three or as `{"user_ap": path}`.
        columns: names or 0-based positions of the user-helper, user-AP and helper-AP links, or `{"user_ap": name}` for
            fewer. With `link_column`, the links' names. Needed unless there are just three, or they are named as in
            `Block`.
        unit: `linear` or `db` for power gains, `dbm`, `w` or `mw` for received power, `loss_db` for path loss, or
            `amplitude`, real or complex. Needed unless the file states it or every value lies in [0, 1].
        offset_db: added to every gain, in dB.
        missing: what to do where a value is missing: `error`, `hold` the last one, `drop` the block, or take the link
            for `dead`.
        rows: `(start, stop)`, the blocks to keep, counted as in a Python slice before any is dropped.
        variable: the sheet, matrix, data set or struct field to read, such as `run.h` or `csi[:, :, 0]`.
        transmit_dbm: for received power, the power sent, in dBm; one number, or one for each link.
        missing_values: numbers or words that mark a lost reading, such as `[-200]`.
        transpose: whether each row is a link, and each column a block.
        header: whether the first row of numbers names the columns. Needed only where that is unclear.
        link_column: for one row a packet, the column or columns whose cells, joined by "-", name its link.
        value_column: the column of readings, among packets or in each link's file.
        time_column: puts the links on one clock, at whose ticks each gives its latest reading. Without it, the n-th
            readings go together.
        time_step: the clock's step, in the unit of `time_column`, or seconds for dates. By default, the median gap
            between the reports of the slowest link.

    Returns:
        `[blocks, 3]` linear power gains: user-helper, user-AP and helper-AP. If fewer links are named, only their
        columns, in that order.

    Example:
        >>> np.savetxt("rssi.csv", [[-70, -90, -80], [-72, -91, -79]], delimiter=",")
        >>> gains = mec_gym.read_trace("rssi.csv", unit="dbm", transmit_dbm=20)
        >>> (10 * np.log10(gains)).round().tolist()
        [[-90.0, -110.0, -100.0], [-92.0, -111.0, -99.0]]
    """
    return load_trace(Trace.parse(locals(), "read_trace"))


@dataclass(frozen=True)
class LoadedTrace:
    """A trace as it was read. `values` has a column for each of `links`, then one for each of `tasks`.

    `unit` is that of the links, and `task_units` are those that the task sizes were converted from.
    """

    values: Array
    links: list[Series]
    tasks: list[Series]
    unit: str | None
    task_units: tuple[str, ...]
    time_step: float | None
    blocks_with_gaps: int


@dataclass(frozen=True)
class _ConvertedTrace:
    """A trace before it is aligned. `columns` has each of `links` as linear gains, then each of `tasks` as bits."""

    links: list[Series]
    tasks: list[Series]
    unit: str | None
    task_units: tuple[str, ...]
    columns: list[Array]


def load_trace(trace: Trace) -> Array:
    """`[blocks, columns]`: a gain for each of `trace.links`, then task sizes in bits if `task_column` is given."""
    return load_traces([trace])[0]


def load_traces(traces: Sequence[Trace]) -> list[Array]:
    """As `load_trace` for each of a cell's users, on one clock: row n is the same moment for all of them.

    Each file is read once. A block that is dropped for one user is dropped for all.
    """
    return [reading.values for reading in read_aligned(traces, open_tables(traces))] if traces else []


def read_aligned(traces: Sequence[Trace], tables: Sequence[Sequence[Table]]) -> list[LoadedTrace]:
    """Read each trace from its tables, as `open_tables` gives them, and align them all."""
    _check_same_clock(traces)
    # Users may take `task_unit` from the scenario's trace and name their own columns, so one column is enough.
    if any(trace.task_unit for trace in traces) and all(trace.task_column is None for trace in traces):
        raise ValueError("task_unit needs a task_column.")
    uses = Counter(table for own in tables for table in set(own))
    parts = [_convert(trace, own, uses[own[0]] > 1) for trace, own in zip(traces, tables, strict=True)]
    series = [one for part in parts for one in part.links + part.tasks]
    columns = [column for part in parts for column in part.columns]
    trace, source = traces[0], tables[0][0].source
    is_timed = trace.time_column is not None
    if trace.missing == "hold" and not is_timed:
        _refuse_gap(series, 1, "the value is missing, with none before it to hold. Set `missing` to 'drop'.")
    values, step = sample_and_hold(trace, series, columns) if is_timed else (align_by_row(series, columns), None)
    # Packets and ticks are cut last, since `hold` may reach back before the first block kept.
    kept = row_range(trace, source, len(values)) if is_timed or trace.link_column is not None else slice(None)
    gaps = np.isnan(values[kept]).any(axis=1)
    broken = int(gaps.sum())
    if broken:
        if trace.missing == "drop" and gaps.all():
            raise ValueError(f"{source}: every row has a missing value.")
        action = _ACTIONS[trace.missing]
        warnings.warn(f"{source}: {action} {broken} of {gaps.size} rows with a missing value.", stacklevel=4)
        values = _filled(values, trace.missing)
    values = values[kept][~gaps] if trace.missing == "drop" else values[kept]
    by_trace = np.split(values, np.cumsum([len(part.columns) for part in parts])[:-1], axis=1)
    return [
        LoadedTrace(own, part.links, part.tasks, part.unit, part.task_units, step, broken)
        for own, part in zip(by_trace, parts, strict=True)
    ]


def _check_same_clock(traces: Sequence[Trace]) -> None:
    for key in ("missing", "rows", "time_step"):
        if len(found := dict.fromkeys(getattr(trace, key) for trace in traces)) > 1:
            raise ValueError(f"The users' traces share one clock, so `{key}` must be the same, got {list(found)}.")
    if len({trace.time_column is None for trace in traces}) > 1:
        raise ValueError("The users' traces share one clock, so give a `time_column` for all of them, or for none.")
    if traces[0].time_column is None and len({trace.link_column is None for trace in traces}) > 1:
        raise ValueError("Some users' traces are packets and some are not, so they need a `time_column` to align them.")


def _convert(trace: Trace, tables: Sequence[Table], is_shared: bool) -> _ConvertedTrace:
    links, tasks = read_series(trace, tables, is_shared)
    if trace.missing == "error":
        complete = [one for one in links + tasks if one.times is None or not one.shares_rows]
        _refuse_gap(complete, None, "the value is missing. Set `missing` to 'hold', 'drop' or 'dead'.")
    unit = resolve_unit(trace, links) if links else None
    columns = linear_gains(trace, links, unit) if unit else []
    task_units: tuple[str, ...] = ()
    for task in tasks:
        sizes = task_sizes(task, trace.task_unit)
        columns.append(sizes.bits)
        task_units = sizes.units
    for index, one in enumerate(links + tasks):
        if one.lines[-1] == one.table.lines[-1]:
            warn_of_truncated_value(one.table, one.column, one.values, unit in DECIBELS and index < len(links))
    return _ConvertedTrace(links, tasks, unit, task_units, columns)


def _refuse_gap(series: Sequence[Series], within: int | None, cause: str) -> None:
    """Name the earliest missing value among the first `within` of each series."""
    gaps = [(one, np.isnan(one.values[:within])) for one in series]
    for one, wrong in sorted(gaps, key=lambda pair: pair[0].lines[pair[1].argmax()]):
        one.refuse(wrong, cause)


def _filled(values: Array, missing: str) -> Array:
    gaps = np.isnan(values)
    if missing != "hold":
        return np.where(gaps, 0.0, values)
    last_seen = np.maximum.accumulate(np.where(gaps, 0, np.arange(len(values))[:, None]), axis=0)
    return np.take_along_axis(values, last_seen, axis=0)
