"""Detect that a log's last row was cut short, as happens when a logger is stopped in the middle of a line.

A cut cell is often still a valid number: "-74" leaves "-7", and the time "1581249732" leaves "1581".
"""

import warnings

import numpy as np

from mec_gym.support.checks import Array
from mec_gym.traces.formats import Table
from mec_gym.traces.formats.cells import MAX_TYPICAL_LINEAR_GAIN, parse_number
from mec_gym.traces.formats.times import read_times

# The last cell is compared with the cells in these rows.
_LAST_ROWS = slice(-200, None)
# This many cells above the last must have the same number of decimals, for that to count as a fixed format. Times need
# fewer, because their steps give further evidence.
_MIN_ROWS_FOR_TIME_FORMAT = 2
_MIN_ROWS_FOR_VALUE_FORMAT = 8


def drop_truncated_time(table: Table, column: int) -> None:
    """Remove the table's last row, with a warning, if its time was cut short. That time would distort the clock."""
    (cells,) = table.peek(_LAST_ROWS, [column])
    if not isinstance(cells, list) or len(cells) <= 2:
        return
    *cells_above, last_cell = [cell.strip() for cell in cells]
    if not _is_truncated_time(table, column, cells_above, last_cell):
        return

    location = table.location(table.lines[-1], column)
    table.lines = table.lines[:-1]
    table.lacks_final_newline = False
    warnings.warn(f"{location}: the time {cells[-1]!r:.60} is cut short, so this last row is left out.", stacklevel=2)


def _is_truncated_time(table: Table, column: int, cells_above: list[str], last_cell: str) -> bool:
    parsed = [parse_number(cell) for cell in cells_above]
    times = [time for time in parsed if isinstance(time, float) and np.isfinite(time)]
    are_mostly_numbers = 2 * len(times) > len(cells_above)
    if not are_mostly_numbers:
        return _is_truncated_date(table, column, cells_above, last_cell)

    last_time = parse_number(last_cell)
    if not isinstance(last_time, float):
        return len(last_cell) < len(cells_above[-1])  # "1.0040e+03" was cut to "1.0040e".
    if _has_lost_decimals(cells_above, last_cell, _MIN_ROWS_FOR_TIME_FORMAT) and _ends_the_file(table, column):
        return _is_out_of_step(np.array(times), last_time)  # "37.25" was cut to "37.2".

    # What remains is a cut that makes a rising time fall. A packet that was logged late does that too.
    steps = np.diff(times)
    time_falls = last_time < times[-1]
    if not time_falls or np.median(steps) < 0:
        return False
    if last_cell.isdecimal() and _has_lost_integer_digits(times, last_time):
        return True
    # "1581." is the start of the time above it, and falls over twice as far as any earlier time did.
    lowest_plausible_time = times[-1] + 2 * min(steps.min(), 0)
    return cells_above[-1].startswith(last_cell) and bool(last_time < lowest_plausible_time)


def _has_lost_integer_digits(times: list[float], last_time: float) -> bool:
    """Return whether appending digits to `last_time` gives a time soon after `times`, as for 17 after 1701, 1702."""
    steps = np.diff(times)
    # With n more digits, the time lies from `last_time * 10**n` up to `(last_time + 1) * 10**n`.
    scales = 10.0 ** np.arange(1, 20)
    latest_plausible_time = times[-1] + 10 * steps.max()
    is_plausible = (last_time * scales <= latest_plausible_time) & ((last_time + 1) * scales > times[-1])
    # In a log that has other late packets, only a time below all others is suspect.
    is_unusual_fall = steps.min() >= 0 or last_time < min(times)
    return bool(last_time > 0 and is_plausible.any() and is_unusual_fall)


def _is_truncated_date(table: Table, column: int, cells_above: list[str], last_cell: str) -> bool:
    """Return whether a date or time of day, such as "2024-03-01 09:1", is shorter than all others and out of step."""
    shortest_length = min((len(cell) for cell in cells_above if cell), default=0)
    if not 0 < len(last_cell) < shortest_length:
        return False
    rows = np.arange(len(table.lines))[_LAST_ROWS]
    times_above = _times_or_nan(table, column, rows[:-1])
    last_time = _times_or_nan(table, column, rows)[-1]
    return _is_out_of_step(times_above, last_time)


def _times_or_nan(table: Table, column: int, rows: Array) -> Array:
    """Return the times of the rows, or NaN for all of them if any cannot be read."""
    try:
        return read_times(table, column, rows)
    except ValueError:
        return np.full(len(rows), np.nan)


def _is_out_of_step(times: Array, last_time: float) -> bool:
    """Return whether the times rise, and `last_time` is NaN, or follows them too soon or far too late.

    After 10.0, 10.25 and 10.5, the time 10.7 is too soon, because it is closer than any earlier step.
    """
    times = times[np.isfinite(times)]
    steps = np.diff(times)
    times_rise = steps.size > 0 and np.median(steps) >= 0
    if not times_rise:
        return False
    last_step = last_time - times[-1]
    is_plausible = 0.99 * steps.min() <= last_step <= 60 * steps.max()
    return not is_plausible


def _ends_the_file(table: Table, column: int) -> bool:
    """Return whether the column's last cell is the very end of the file, with no newline after it."""
    return table.lacks_final_newline and column == table.width - 1


def _has_lost_decimals(cells_above: list[str], last_cell: str, min_rows: int) -> bool:
    """Return whether the last cell has fewer decimals than the fixed number above it, as "-71.2" under "-71.25"."""
    decimal_counts = {_decimal_count(cell) for cell in cells_above}
    has_fixed_format = len(cells_above) >= min_rows and len(decimal_counts) == 1
    return has_fixed_format and _decimal_count(last_cell) < decimal_counts.pop()


def _decimal_count(cell: str) -> int:
    """Return the number of characters after the decimal point or comma."""
    _, _, decimals = cell.replace(",", ".").partition(".")
    return len(decimals)


def warn_of_truncated_value(table: Table, column: int, values: Array, is_in_decibels: bool) -> None:
    """Warn if the last of `values`, which is in the table's last row, seems to have been cut short."""
    last = abs(values[-1])
    others = np.abs(values[:-1])
    others = others[np.isfinite(others) & (others > 0)]
    if column != table.width - 1 or not others.size or np.isnan(last):
        return

    # "-7" among levels such as "-74" is so far off that it is suspect even if a newline follows it.
    is_small_integer = 0 < last < 20 and last % 1 == 0
    is_truncated = is_in_decibels and is_small_integer and others.min() - last >= 40
    if not is_truncated and _ends_the_file(table, column) and others.size > 1:
        is_truncated = _is_truncated_final_cell(table, column, last, others)
    if is_truncated:
        location = table.location(table.lines[-1], column)
        warnings.warn(
            f"{location}: {values[-1]:g} is unlike every other reading. "
            "If the file was cut short, remove its last row.",
            stacklevel=2,
        )


def _is_truncated_final_cell(table: Table, column: int, last: float, others: Array) -> bool:
    """Return whether the cell that ends the file shows any sign of a cut. `last` and `others` are magnitudes."""
    (cells,) = table.peek(_LAST_ROWS, [column])
    *cells_above, last_cell = [str(cell).strip() for cell in cells]

    usual_length = np.median([len(cell) for cell in cells_above])
    if len(last_cell) < usual_length and 3 * last < others.min():
        return True  # Lost digits make a number much smaller: "60000" was cut to "600".
    if others.max() < MAX_TYPICAL_LINEAR_GAIN and last > 1e3 * others.max():
        return True  # Lost digits of a negative exponent make it much larger: "9.6e-12" was cut to "9.6e-1".
    if last_cell.endswith(".") and not cells_above[-1].endswith("."):
        return True  # "-73.5" was cut to "-73.".
    return _has_lost_decimals(cells_above, last_cell, _MIN_ROWS_FOR_VALUE_FORMAT)
