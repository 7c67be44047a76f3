"""Read a column of times, which may be numbers, dates or times of day, as numbers."""

import re
import warnings

import numpy as np

from mec_gym.support.checks import Array
from mec_gym.traces.formats.cells import is_text
from mec_gym.traces.formats.table import Cells, Rows, Table

_DAY_S = 86_400
_ONE_SECOND = np.timedelta64(1, "s")
_ROWS_EXAMINED_FOR_TEXT = 100
_ROWS_EXAMINED_FOR_SPELLING = 1000
_ADVICE = "Write times as numbers, or as in 2024-03-01 09:00:00.5."

# Matches "09:00:05" or "125:00:05.25".
_TIME_OF_DAY = re.compile(r"\d{1,3}:\d\d:\d\d(\.\d+)?")
# Matches "20240301090000", which is 2024-03-01 09:00:00 without separators.
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d)(0\d|1[012])([0-3]\d)([012]\d)([0-5]\d)([0-5]\d)")
# Matches the start of "2024-03-01".
_ISO_DATE_START = re.compile(r"\d{4}-\d\d-")
# Matches the " CEST" at the end of "09:00:00 CEST".
_ZONE_NAME = re.compile(r"(?<=\d) [A-Z]{2,4}T$")
# Matches a date format such as "%Y/%d/%m". pandas offers that order, but files do not use it.
_YEAR_THEN_DAY = re.compile("%Y.?%d")
# Each of these is a spelling that pandas does not read, and its replacement.
_RESPELLINGS = (
    # "2024.03.01_09.00.00" becomes "2024-03-01 09:00:00".
    (re.compile(r"(\d{4})[-.](\d\d)[-.](\d\d)[_ T](\d\d)[-.:](\d\d)[-.:](\d\d)"), r"\1-\2-\3 \4:\5:\6"),
    # "20240301090000" becomes "2024-03-01 09:00:00".
    (re.compile(rf"^{_COMPACT_DATE.pattern}$"), r"\1-\2-\3 \4:\5:\6"),
    # "09:00:05,250" and "09:00:05:250" become "09:00:05.250".
    (re.compile(r"(:\d\d)(?:,(?=\d)|:(?=\d{3}))"), r"\1."),
    # "09:00.5" is minutes and seconds, and becomes "0:09:00.5".
    (re.compile(r"^(\d\d?:\d\d\.\d+)$"), r"0:\1"),
    # "09:00" is hours and minutes, and becomes "09:00:00".
    (re.compile(r"^(\d\d?:\d\d)$"), r"\1:00"),
)


def read_times(table: Table, column: int, rows: Rows) -> Array:
    """Return the column's times, with NaN where one is missing.

    Numbers are returned as they are. Dates and times of day are converted to seconds.
    """
    (cells,) = table.cells([column], rows)
    if not isinstance(cells, list) and cells.dtype.kind in "mM":  # These are NumPy's durations and dates.
        return (cells - np.zeros((), cells.dtype)) / _ONE_SECOND

    if _is_mostly_text(cells):
        is_present = np.array([is_text(cell) for cell in cells])
        # Logs often put a time in brackets, as in "[09:00:05]".
        texts = [cell.strip(" []") for cell, is_time in zip(cells, is_present, strict=True) if is_time]
    else:
        (numbers,) = table.numbers([column], rows)
        values = numbers.values.real
        is_present = np.isfinite(values)
        # Compact dates must be read as dates. As numbers, 20240301090059 and the next second would be 41 apart.
        are_compact_dates = all(_COMPACT_DATE.fullmatch(f"{value:.0f}") for value in values[is_present])
        if not is_present.any() or not are_compact_dates:
            return values
        texts = [f"{value:.0f}" for value in values[is_present]]

    lines = table.lines[rows][is_present]
    seconds = np.full(len(cells), np.nan)
    seconds[is_present] = _parse_times(texts, table, column, lines)
    return seconds


def _is_mostly_text(cells: Cells) -> bool:
    if not isinstance(cells, list):
        return False
    first_cells = cells[:_ROWS_EXAMINED_FOR_TEXT]
    text_cells = [cell for cell in first_cells if is_text(cell)]
    return 2 * len(text_cells) > len(first_cells)


def _parse_times(texts: list[str], table: Table, column: int, lines: Array) -> Array:
    """Return the times in seconds, or refuse an unreadable or ambiguous one. The other arguments are for messages."""
    candidates = _seconds_in_each_format(texts)
    best, *others = sorted(candidates, key=lambda seconds: np.isnan(seconds).sum())
    if np.isnan(best).any():
        row = np.isnan(best).argmax()
        location = table.location(lines[row], column)
        raise ValueError(f"{location}: cannot read {texts[row]!r:.60} as a time. {_ADVICE}")

    # Only the time since the first row matters. So "01/02/2024" is ambiguous only if the log has a second date.
    for other in others:
        if np.isnan(other).any():
            continue
        differs = np.abs(other - other[0] - best + best[0]) > 1
        if differs.any():
            row = differs.argmax()
            location = table.location(lines[row], column)
            raise ValueError(f"{location}: in {texts[row]!r}, is the day or the month first? {_ADVICE}")
    return best


def _seconds_in_each_format(texts: list[str]) -> list[Array]:
    """Return the times in seconds under each format that the first text may have. A text that does not fit is NaN."""
    import pandas as pd

    texts = _in_standard_spelling(texts)
    if _TIME_OF_DAY.fullmatch(texts[0]):
        durations = pd.to_timedelta(texts, errors="coerce")
        return [_unwrap_midnight(durations.total_seconds().to_numpy())]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas warns about the order of day and month, but both orders are tried.
        formats = _date_formats(texts[0])
        parsed = [pd.to_datetime(texts, format=date_format, utc=True, errors="coerce") for date_format in formats]
    epoch = np.datetime64(0, "s")
    return [(dates.tz_localize(None).to_numpy() - epoch) / _ONE_SECOND for dates in parsed]


def _in_standard_spelling(texts: list[str]) -> list[str]:
    """Return the texts in spellings that pandas reads."""
    for pattern, replacement in _RESPELLINGS:
        if any(pattern.search(text) for text in texts[:_ROWS_EXAMINED_FOR_SPELLING]):
            texts = [pattern.sub(replacement, text) for text in texts]
    zone = _ZONE_NAME.search(texts[0])
    if zone:
        # Only differences between times matter, so a time zone that all rows share can be dropped.
        texts = [text.removesuffix(zone[0]) for text in texts]
    return texts


def _date_formats(text: str) -> list[str]:
    """Return the formats that a date may have: ISO 8601, and pandas's guesses with the day or the month first."""
    from pandas.tseries.api import guess_datetime_format

    formats = ["ISO8601"]
    if _ISO_DATE_START.match(text):
        return formats
    for is_day_first in (True, False):
        guess = guess_datetime_format(text, dayfirst=is_day_first)
        if guess and not _YEAR_THEN_DAY.match(guess):
            formats.append(guess)
    return formats


def _unwrap_midnight(seconds: Array) -> Array:
    """Add a day to the times of day after each midnight, so that they keep rising.

    A fall of over 12 hours passes midnight. A rise of nearly a day goes back over it: in the sequence 23:59:58,
    00:00:01, 23:59:59, the last reading was logged late, and stays in the first day.
    """
    if (seconds >= _DAY_S).any():
        return seconds  # Times such as "25:00:00" are elapsed times, which do not wrap.
    steps_s = np.diff(seconds, prepend=seconds[0])
    midnights_passed = np.cumsum(steps_s < -_DAY_S / 2)
    midnights_undone = np.cumsum(steps_s > _DAY_S - 60)
    return seconds + _DAY_S * (midnights_passed - midnights_undone)
