"""Read traces from start to finish: open their files, convert their units, align their links and fill their gaps."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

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
from mec_gym.traces.units import DECIBEL_UNITS, linear_gains, resolve_unit

# For each value of `missing`, this is how the warning says what was done.
_MISSING_VALUE_ACTIONS = {"drop": "dropped", "hold": "held the last value in", "dead": "took a link for dead in"}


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
    """Read measured channels from a file, as linear power gains with one row for each block.

    A file is text, `.xlsx`, Parquet, HDF5, MATLAB, `.npy` or `.npz`, perhaps in gzip, and up to 256 MB unpacked.

    Args:
        path: the file; or a file for each link, as a list of three or as `{"user_ap": path}`.
        columns: names or 0-based positions of the user-helper, user-AP and helper-AP links, or `{"user_ap": name}` for
            fewer. With `link_column`, the links' names. Needed unless there are just three, or they are named as in
            `Block`.
        unit: `linear` or `db` for power gains, `dbm`, `w` or `mw` for received power, `loss_db` for path loss, or
            `amplitude`, real or complex. Needed unless the file states it or every value lies in [0, 1].
        offset_db: added to every gain, in dB.
        missing: what to do where a value is missing. `error` refuses the file, `hold` repeats the last value, `drop`
            leaves the block out, and `dead` sets the gain to 0.
        rows: `(start, stop)`, the blocks to keep, counted as in a Python slice before any is dropped.
        variable: the sheet, matrix, data set or struct field to read, such as `run.h` or `csi[:, :, 0]`.
        transmit_dbm: for received power, the power sent, in dBm; one number, or one for each link.
        missing_values: numbers or words that mark a lost reading, such as `[-200]`.
        transpose: whether each row is a link, and each column a block.
        header: whether the first row of numbers names the columns. Needed only where that is unclear.
        link_column: if each row is one packet, the column or columns whose cells, joined by "-", name its link.
        value_column: the column of readings, in a table of packets or in each link's own file.
        time_column: the column of times. With it, each block is one tick of a common clock, and has every link's latest
            reading. Without it, block n has the n-th reading of every link.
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
    # The arguments are exactly the keys of a `Trace`, so no other local variable may be defined before this line.
    trace = Trace.parse(locals(), "read_trace")
    return load_trace(trace)


@dataclass(frozen=True)
class LoadedTrace:
    """The result of reading a trace, with the details of how it was read.

    Attributes:
        values: `[blocks, columns]`, with a linear gain for each of `links`, and then the task size in bits if any.
        links: each measured link's readings as the file has them.
        tasks: the task sizes as the file has them, in a list of one series or none.
        unit: the unit in which the links were read, or None if there are no links.
        task_units: the units that the task sizes were converted from.
        time_step: the step of the clock, or None if the trace has no `time_column`.
        blocks_with_gaps: how many blocks had a missing value.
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
    """Return `[blocks, columns]`: a gain for each of `trace.links`, then task sizes in bits if it has a task column."""
    return load_traces([trace])[0]


def load_traces(traces: Sequence[Trace]) -> list[Array]:
    """Return the result of `load_trace` for each user of a cell, aligned so that row n is the same moment for all.

    Each file is read once. A block that is dropped for one user is dropped for all.
    """
    if not traces:
        return []
    loaded_traces = read_aligned(traces, open_tables(traces))
    return [loaded.values for loaded in loaded_traces]


def read_aligned(traces: Sequence[Trace], tables: Sequence[Sequence[Table]]) -> list[LoadedTrace]:
    """Read each trace from its tables, which come from `open_tables`, and align all their links into blocks."""
    _check_same_clock(traces)
    # Users inherit `task_unit` from the scenario's trace, so it is enough that one of them has a task column.
    if any(trace.task_unit for trace in traces) and all(trace.task_column is None for trace in traces):
        raise ValueError("task_unit needs a task_column.")

    trace_count_by_table = Counter(chain.from_iterable(map(set, tables)))
    converted_traces = []
    for trace, trace_tables in zip(traces, tables, strict=True):
        is_shared = trace_count_by_table[trace_tables[0]] > 1
        converted_traces.append(_convert(trace, trace_tables, is_shared))

    # The keys that set the clock are the same in all traces, so the first trace stands for them all.
    first_trace = traces[0]
    values, time_step = _align(first_trace, converted_traces)
    values, blocks_with_gaps = _select_rows_and_fill_gaps(first_trace, tables[0][0].source, values)

    loaded_traces = []
    start = 0
    for converted in converted_traces:
        stop = start + len(converted.columns)
        loaded = LoadedTrace(
            values=values[:, start:stop],
            links=converted.links,
            tasks=converted.tasks,
            unit=converted.unit,
            task_units=converted.task_units,
            time_step=time_step,
            blocks_with_gaps=blocks_with_gaps,
        )
        loaded_traces.append(loaded)
        start = stop
    return loaded_traces


def _check_same_clock(traces: Sequence[Trace]) -> None:
    """Refuse users' traces that differ in a key which decides what a block is."""
    for key in ("missing", "rows", "time_step"):
        distinct_values = list(dict.fromkeys(getattr(trace, key) for trace in traces))
        if len(distinct_values) > 1:
            raise ValueError(f"The users' traces share one clock, so `{key}` must be the same, got {distinct_values}.")

    have_times = [trace.time_column is not None for trace in traces]
    if any(have_times) and not all(have_times):
        raise ValueError("The users' traces share one clock, so give a `time_column` for all of them, or for none.")
    have_packets = [trace.link_column is not None for trace in traces]
    if not any(have_times) and any(have_packets) and not all(have_packets):
        raise ValueError("Some users' traces are packets and some are not, so they need a `time_column` to align them.")


def _convert(trace: Trace, tables: Sequence[Table], is_shared: bool) -> _ConvertedTrace:
    """Read one trace's series, and convert its links to linear gains and its task sizes to bits."""
    links, tasks = read_series(trace, tables, is_shared)
    if trace.missing == "error":
        # Where links share rows that have times, a blank cell only says that this link did not report at that time.
        must_be_complete = [series for series in links + tasks if series.times is None or not series.shares_rows]
        _refuse_missing_value(must_be_complete, "the value is missing. Set `missing` to 'hold', 'drop' or 'dead'.")

    unit = None
    columns = []
    if links:
        unit = resolve_unit(trace, links)
        columns = linear_gains(trace, links, unit)
    task_units: tuple[str, ...] = ()
    for task in tasks:
        sizes = task_sizes(task, trace.task_unit)
        columns.append(sizes.bits)
        task_units = sizes.units

    for link in links:
        _check_last_value(link, is_in_decibels=unit in DECIBEL_UNITS)
    for task in tasks:
        _check_last_value(task, is_in_decibels=False)
    return _ConvertedTrace(links, tasks, unit, task_units, columns)


def _check_last_value(series: Series, is_in_decibels: bool) -> None:
    ends_in_last_row = series.lines[-1] == series.table.lines[-1]
    if ends_in_last_row:
        warn_of_truncated_value(series.table, series.column, series.values, is_in_decibels)


def _refuse_missing_value(all_series: Sequence[Series], message: str, rows: slice = slice(None)) -> None:
    """Raise an error at the missing value that comes first in the file, among the chosen rows of every series."""

    def line_of_first_gap(series: Series) -> int:
        return series.lines[np.isnan(series.values[rows]).argmax()]

    for series in sorted(all_series, key=line_of_first_gap):
        series.refuse_where(np.isnan(series.values[rows]), message)


def _align(trace: Trace, converted_traces: Sequence[_ConvertedTrace]) -> tuple[Array, float | None]:
    """Return the columns of all traces side by side, `[blocks, columns]`, and the clock's step if there is a clock."""
    all_series: list[Series] = []
    all_columns: list[Array] = []
    for converted in converted_traces:
        all_series += converted.links + converted.tasks
        all_columns += converted.columns

    if trace.time_column is not None:
        return sample_and_hold(trace, all_series, all_columns)
    if trace.missing == "hold":
        message = "the value is missing, with none before it to hold. Set `missing` to 'drop'."
        _refuse_missing_value(all_series, message, rows=slice(1))
    return align_by_row(all_series, all_columns), None


def _select_rows_and_fill_gaps(trace: Trace, source: str, values: Array) -> tuple[Array, int]:
    """Apply the keys `rows` and `missing` to the aligned values. Return them, and how many blocks had a gap."""
    # In a plain table, `rows` was applied as the file was read. Packets and ticks are selected only here, and after
    # the gaps are filled, because `hold` may need a value from before the first selected block.
    selected = slice(None)
    if trace.time_column is not None or trace.link_column is not None:
        selected = row_range(trace, source, len(values))

    has_gap = np.isnan(values[selected]).any(axis=1)
    gap_count = int(has_gap.sum())
    if gap_count:
        if trace.missing == "drop" and has_gap.all():
            raise ValueError(f"{source}: every row has a missing value.")
        action = _MISSING_VALUE_ACTIONS[trace.missing]
        warnings.warn(f"{source}: {action} {gap_count} of {has_gap.size} rows with a missing value.", stacklevel=5)
        values = _hold_last_values(values) if trace.missing == "hold" else _zero_missing_values(values)

    values = values[selected]
    if trace.missing == "drop":
        values = values[~has_gap]
    return values, gap_count


def _zero_missing_values(values: Array) -> Array:
    return np.where(np.isnan(values), 0.0, values)


def _hold_last_values(values: Array) -> Array:
    """Replace each NaN with the last value above it in its column."""
    row_indices = np.arange(len(values))[:, None]
    indices_where_present = np.where(np.isnan(values), 0, row_indices)
    last_present = np.maximum.accumulate(indices_where_present, axis=0)
    return np.take_along_axis(values, last_present, axis=0)
