"""Align the links' readings into blocks, either by their order or by sampling them on a common clock."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mec_gym.support.checks import Array
from mec_gym.traces.link_series import Series
from mec_gym.traces.settings import Trace

MAX_TICKS = 10_000_000
# A reading is stale once it is older than this many steps of the clock, and this many of its link's usual gaps.
STALE_AFTER_STEPS = 10
# A time that falls back by more than this many usual gaps is reported, as when a logger restarted.
_BACKWARD_JUMP_GAPS = 10
# This fraction of a step is allowed for rounding, so that a reading never falls just after its own tick.
_TICK_TOLERANCE = 1e-3


class _TimedReadings(NamedTuple):
    """A link's readings in order of time. `usual_gap` is the median gap between its distinct times, or 0."""

    times: Array
    values: Array
    usual_gap: float


def align_by_row(all_series: Sequence[Series], columns: Sequence[Array]) -> Array:
    """Return `[blocks, series]`, in which block n has the n-th value of each of `columns`. Longer columns are cut."""
    lengths = [len(column) for column in columns]
    block_count = min(lengths)
    if max(lengths) > block_count:
        listed = ", ".join(map(str, lengths))
        warnings.warn(
            f"{all_series[0].table.source}: the links have {listed} readings, so the first {block_count} of each are "
            "used. They may be out of step; `time_column` would align them.",
            stacklevel=2,
        )
    return np.column_stack([column[:block_count] for column in columns])


def sample_and_hold(trace: Trace, all_series: Sequence[Series], columns: Sequence[Array]) -> tuple[Array, float]:
    """Resample `columns`, the converted values of `all_series`, on one clock. Return `[blocks, series]` and the step.

    Each block is one tick, and has each link's latest reading (a zero-order hold). In a trace of task sizes only, a
    block has the sum of the bits that arrive from its tick to the next.

    The clock starts once every link has reported. Its step is `time_step`, or else the usual gap of the slowest link.
    """
    source = all_series[0].table.source
    links = [_sorted_by_time(trace, series, column) for series, column in zip(all_series, columns, strict=True)]
    step = trace.time_step or _default_step(links)
    start = max(link.times[0] for link in links)
    tick_count = _tick_count(links, start, step, source)
    ticks = step * np.arange(tick_count)  # These are times since `start`.

    blocks = np.empty((tick_count, len(links)))
    has_stale_link = np.zeros(tick_count, bool)
    for index, link in enumerate(links):
        elapsed = link.times - start
        if all_series[index].are_arrivals:
            blocks[:, index] = _sum_by_tick(elapsed, link.values, step, tick_count)
            continue
        latest = np.searchsorted(elapsed, ticks + _TICK_TOLERANCE * step, side="right") - 1
        blocks[:, index] = link.values[latest]
        is_stale = ticks - elapsed[latest] > STALE_AFTER_STEPS * max(step, link.usual_gap)
        if trace.missing in ("drop", "dead"):
            blocks[is_stale, index] = np.nan
        has_stale_link |= is_stale

    if has_stale_link.any() and trace.missing in ("error", "hold"):
        warnings.warn(
            f"{source}: in {has_stale_link.sum()} of {tick_count} blocks a link had been silent for over "
            f"{STALE_AFTER_STEPS} steps, and its last reading is held. "
            "Set `missing` to 'drop' to leave those out, or to 'dead'.",
            stacklevel=2,
        )
    return blocks, step


def _sorted_by_time(trace: Trace, series: Series, values: Array) -> _TimedReadings:
    """Return the values that have a time, sorted by it. `values` are the converted values of `series`."""
    assert series.times is not None
    source = series.table.source
    has_time = np.isfinite(series.times)
    if trace.missing == "error":
        series.refuse_where(~has_time, "this reading has no time. Set `missing` to 'drop'.")

    # A missing value is kept so that its block can be dropped or zeroed. But beside other links' columns, a blank cell
    # only says that this link did not report at that time.
    keeps_missing_values = trace.missing in ("drop", "dead") and not series.shares_rows
    is_kept = has_time if keeps_missing_values else has_time & ~np.isnan(values)
    times = series.times[is_kept]
    values = values[is_kept]
    if not len(times):
        name = series.key or series.name
        raise ValueError(f"{source}: {name!r} has no reading with a time.")

    # A log that only runs backwards, or that has a few packets slightly out of order, is sorted without a warning.
    gaps = np.diff(times)
    if (gaps > 0).any():
        largest_fall = -gaps.min()
        typical_gap = np.median(np.abs(gaps))
        if largest_fall > max(0, _BACKWARD_JUMP_GAPS * typical_gap):
            line = series.lines[is_kept][gaps.argmin() + 1]
            warnings.warn(f"{source}, row {line}: the time jumps back. Readings are sorted by it.", stacklevel=2)

    order = np.argsort(times, kind="stable")
    return _TimedReadings(times[order], values[order], _median_gap(times))


def _median_gap(times: Array) -> float:
    distinct_times = np.unique(times)
    if len(distinct_times) <= 1:
        return 0.0
    return float(np.median(np.diff(distinct_times)))


def _default_step(links: Sequence[_TimedReadings]) -> float:
    """Return the usual gap of the slowest link, rounded to the precision of the times.

    Near 1.6e9 seconds, a gap of 0.1 is computed as 0.0999999. Without rounding, the ticks would drift away from evenly
    spaced readings.
    """
    slowest_gap = max(link.usual_gap for link in links)
    largest_time = max(np.abs(link.times).max() for link in links)
    # A gap is the difference of two rounded times, so it is trusted to a few spacings of floats only. The lower limit
    # keeps the logarithm moderate if all times are 0.
    resolution = 4 * np.spacing(max(1e-30, largest_time))
    decimals = -math.ceil(math.log10(resolution))
    rounded_gap = round(slowest_gap, decimals)
    if rounded_gap:
        return rounded_gap
    return slowest_gap or 1.0  # If no link has two distinct times, the step does not matter.


def _tick_count(links: Sequence[_TimedReadings], start: float, step: float, source: str) -> int:
    """Return the number of ticks. The clock stops within a step after the first link ends, or at the last reading."""
    end_times = [link.times[-1] for link in links]
    steps_until_first_end = (min(end_times) - start) / step
    steps_until_last_end = (max(end_times) - start) / step
    last_tick = min(steps_until_first_end + 1 - _TICK_TOLERANCE, steps_until_last_end + _TICK_TOLERANCE)
    count = last_tick + 1
    if count < 1:
        raise ValueError(f"{source}: one link's last report comes before another's first, so they share no time.")
    if count > MAX_TICKS:
        raise ValueError(
            f"{source}: a step of {step:g} gives {count:.3g} blocks; the limit is {MAX_TICKS:,}. "
            "Look for a stray time, or set a longer `time_step`."
        )
    return int(count)


def _sum_by_tick(elapsed: Array, bits: Array, step: float, tick_count: int) -> Array:
    """Return the bits that arrive from each tick to the next. `elapsed` is each arrival's time since the first tick."""
    tick_indices = np.floor(elapsed / step + _TICK_TOLERANCE).astype(int)
    is_after_start = tick_indices >= 0
    sums = np.bincount(tick_indices[is_after_start], weights=bits[is_after_start], minlength=tick_count)
    return sums[:tick_count]
