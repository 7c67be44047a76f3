"""Guess what a column holds from its name and its values, so that ids, times or counters are not read as gains."""

import re
from collections.abc import Sequence
from enum import StrEnum

import numpy as np

from mec_gym.support.checks import Array
from mec_gym.traces.formats import Table
from mec_gym.traces.formats.cells import MAX_TYPICAL_GAIN_DB, field_name, is_typical_gain, without_unit


class ColumnContent(StrEnum):
    """What a column holds other than gains. Each value completes the sentence "The column holds ..."."""

    EMPTY = "nothing"
    ROW_INDEX = "a row index"
    TEXT = "text"
    TIMES = "times"
    IDS = "ids"
    LIKELY_IDS = "ids, or another scale"
    COUNTER = "a counter"
    OTHER_QUANTITY = "another quantity"


# In a wider table, a column is compared with the first columns only.
_COMPARED_COLUMNS = 50
# Unix time in seconds has been above this since 1973.
_MIN_UNIX_TIME = 1e8
# No level or path loss in dB is larger than this.
_MAX_LEVEL_DB = 200
# Over this many rows, gains are unlikely to rise in every row.
_LONG_RISE_ROWS = 10
# A counter's steps may differ by this fraction, because of rounding.
_EVEN_STEP_TOLERANCE = 1e-6
# Smaller steps are those of linear gains, such as 1e-10, 2e-10, 3e-10.
_MIN_COUNTER_STEP = 1e-3

# The next six patterns are searched for in the result of `name_as_words`.
# Matches "gain", "avg rss 12", "path loss", "pl", "level dbm" or "sinr".
_GAIN_WORDS = re.compile(r"gain|rss|rsrp|rscp|rxlev|loss|\bpl\b|\bdbm?\b|power|ampl|\bsi?nr\b")
# Matches "t", "timestamp", "elapsed s", or the German, French, Spanish or Chinese word for time.
_TIME_WORDS = re.compile(
    r"^time|^(t|ts)$|\b(time|timestamp|date|datetime|epoch|elapsed|millis|zeit|temps|tiempo)\b|时间"
)
# Matches a name that ends like "node id" or "seq no", or one that is just "tx", "frame" or "channel".
_ID_WORDS = re.compile(
    r"\b(id|idx|index|seq|seqno|sequence|counter|cnt|fcnt|no|nr|num|number)$"
    r"|^(#|n|tx|rx|src|dst|source|destination|sender|receiver|transmitter|from|to|node|link|count|sample|packet|pkt"
    r"|frame|step|row|block|slot|channel|anchor|tag|beacon|gateway|sensor|device|pci|cellid|nodeid|sf)$"
)
# Matches a name that starts with a quantity that is not a gain, such as "latitude", "speed kmh" or "cpu cycles".
_OTHER_QUANTITY_WORDS = re.compile(
    r"^(lat|lon|lng|latitude|longitude|altitude|dist|distance|speed|freq|frequency|task bits|temp|temperature|humidity"
    r"|pressure|battery|heading|azimuth|phase|lqi|cqi|pdr|prr|cpu|mem|memory|cycles|deadline|priority|arrival|duration"
    r"|runtime)\b"
)
# Matches quantities that a radio logs side by side for one link, such as "rsrp", "rsrq" and "snr", or "re" and "im".
_RADIO_QUANTITY_WORDS = re.compile(r"rsrp|rsrq|rss|\b(?:si?nr|noise|re|real|im|imag)\b")
# Matches a setting of the radio, such as "channel", "mcs" or "data rate".
_RADIO_SETTING_WORDS = re.compile(r"\b(ch|chan|channel|sf|mcs|rate|subcarrier|slot|frame|symbol)\b")

# Matches the start of "09:00:05", "2024-03-01" or "1.3.2024", but not of the MAC address "00:11:22:33:44:55".
_DATE_OR_TIME = re.compile(r"\s*(\d\d?:\d\d:\d\d(?!:)|\d{4}[-./]\d\d[-./]\d\d|\d\d?[-./]\d\d?[-./]\d{4})")
# Matches the names that pandas gives to a row index: "" and "Unnamed: 0".
_UNNAMED = re.compile(r"(Unnamed: \d+)?")
# Matches the place between "tx" and "ID" in "txID", but not the one inside "dB".
_CAMEL_CASE_BOUNDARY = re.compile(r"(?<=[a-z])(?<!\bd)(?<!_d)(?=[A-Z])")
# Matches a run of letters, a run of digits, or "#": "rss" and "12" in "rss_12".
_WORD = re.compile(r"[^\W\d_]+|\d+|#")


def name_as_words(name: str) -> str:
    """Return a name as lower-case words with spaces between them: "txID_2" gives "tx id 2"."""
    spaced = _CAMEL_CASE_BOUNDARY.sub(" ", name)
    return " ".join(_WORD.findall(spaced.lower()))


def non_gain_content(table: Table, column: int) -> ColumnContent | None:
    """Return what the column holds if that is clearly not gains, or None if it may hold gains."""
    values = table.samples[column]
    if values is None:
        return ColumnContent.TIMES if _starts_with_date(table, column) else ColumnContent.TEXT
    if not values.size:
        return ColumnContent.EMPTY

    name = table.names[column] if table.names else ""
    are_unsigned_integers = bool((values >= 0).all() and (values == np.floor(values)).all())
    is_unnamed_in_header = bool(table.names and _UNNAMED.fullmatch(name))
    if is_unnamed_in_header and are_unsigned_integers and len(set(values)) == len(values):
        return ColumnContent.ROW_INDEX

    # A name that is recognised decides.
    if _GAIN_WORDS.search(name_as_words(name)):
        return None
    words = name_as_words(without_unit(name))
    if _TIME_WORDS.search(words) or (values >= _MIN_UNIX_TIME).all():
        return ColumnContent.TIMES
    # A column named "channel" with values such as -71.5 holds gains.
    if _ID_WORDS.search(words) and (are_unsigned_integers or words == "index"):
        return ColumnContent.IDS
    if _OTHER_QUANTITY_WORDS.search(words):
        return ColumnContent.OTHER_QUANTITY

    # Otherwise the values decide.
    if is_counter(values) and not _are_three_rising_levels(table):
        return ColumnContent.COUNTER
    if are_unsigned_integers and values.any() and (_has_column_in_db(table) or _is_one_of_id_columns(table, values)):
        return ColumnContent.LIKELY_IDS
    return None


def _starts_with_date(table: Table, column: int) -> bool:
    (first_cells,) = table.peek(slice(1), [column])
    return any(_DATE_OR_TIME.match(str(cell)[:30]) for cell in first_cells)


def _are_three_rising_levels(table: Table) -> bool:
    """Return whether the table is three columns that all rise in the range of levels, as from "20,12,18" to "45,37,43".

    Those are not counters but gains, such as those of a walk towards the receivers.
    """
    if table.width != 3:
        return False
    return all(
        sample is not None and is_counter(sample) and 1 < sample[0] < sample[-1] < _MAX_LEVEL_DB
        for sample in table.samples
    )


def _has_column_in_db(table: Table) -> bool:
    """Return whether some column has only values such as -71. Positive integers beside it are not gains in its unit."""
    samples = table.samples[:_COMPARED_COLUMNS]
    return any(sample is not None and sample.size and sample.max() < MAX_TYPICAL_GAIN_DB for sample in samples)


def _is_one_of_id_columns(table: Table, values: Array) -> bool:
    """Return whether `values` look like a sender or a receiver in rows such as "1,2,0.37" and "1,3,0.12".

    That needs at least two columns of repeated digits, and at least one other column.
    """
    if not _are_repeated_digits(values):
        return False
    id_columns = [sample for sample in table.samples[:_COMPARED_COLUMNS] if _are_repeated_digits(sample)]
    return 2 <= len(id_columns) < table.width


def _are_repeated_digits(values: Array | None) -> bool:
    """Return whether the values are integers from 0 to 9, not all 0, that occur at least twice on average."""
    if values is None or not values.any():
        return False
    are_digits = bool(np.isin(values, range(10)).all())
    return are_digits and 2 * len(set(values)) <= len(values)


def is_counter(values: Array) -> bool:
    """Return whether the values rise like a counter or a clock, in a way that gains would not.

    Gains may also rise for a few rows, as 20, 22, 24 do. The comments give examples of what counts as a counter.
    """
    if len(values) < 3 or values[0] < 0 or not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    if steps.min() < 0:
        return False

    first = values[0]
    last = values[-1]
    step = steps[0]
    is_long = len(values) >= _LONG_RISE_ROWS
    starts_low = first < 10
    ends_above_any_level = last > _MAX_LEVEL_DB
    has_even_steps = np.allclose(steps, step, rtol=_EVEN_STEP_TOLERANCE, atol=0) and step >= _MIN_COUNTER_STEP
    if not has_even_steps:
        # Uneven times, such as 0.0, 0.3, 0.4, ..., 3.1 or 1500, 1510, 1532, ..., count only over many rows.
        return bool(is_long and last > max(1, first) and (starts_low or ends_above_any_level))

    if first in (0, 1) or ends_above_any_level:
        return True  # Examples are 0, 1, 2 and 1000, 1250, 1500.
    if first <= step and (step >= 1 or is_long):
        return True  # The values start within one step of 0, as 5, 10, 15 do.
    return bool(is_long and (step == 1 or starts_low))  # Examples are 50, 51, ..., 59 and 2.0, 2.5, ..., 6.5.


def looks_like_gains(table: Table, column: int) -> bool:
    """Return whether the column is named as a gain, such as "rssi", or its median is like -71 or 5e-10."""
    values = table.samples[column]
    if values is None or non_gain_content(table, column) is not None:
        return False
    median = np.median(values)
    words = name_as_words(table.name(column))
    return bool(_GAIN_WORDS.search(words)) or is_typical_gain(median)


def is_named_as_quantity(table: Table, column: int) -> bool:
    """Return whether the column is named as a measurement or a setting, such as "snr" or "mcs", and not as a device."""
    words = name_as_words(field_name(table.name(column)))
    patterns = (_GAIN_WORDS, _TIME_WORDS, _OTHER_QUANTITY_WORDS, _RADIO_QUANTITY_WORDS, _RADIO_SETTING_WORDS)
    return any(pattern.search(words) for pattern in patterns)


def are_different_quantities(table: Table, columns: Sequence[int]) -> bool:
    """Return whether the columns hold different quantities of one link, and not one quantity of several links.

    "RSRP", "RSRQ" and "RSSI" are such columns. So are "x", "y" and "RSSI", if only the last has values such as -71.
    """
    matches = [_RADIO_QUANTITY_WORDS.search(name_as_words(table.name(column))) for column in columns]
    quantities = {match[0] for match in matches if match}
    if len(quantities) > 1:
        return True

    has_radio_name = [match is not None for match in matches]
    samples = [table.samples[column] for column in columns]
    has_values_in_db = [sample is not None and np.median(sample) < MAX_TYPICAL_GAIN_DB for sample in samples]
    return any(has_radio_name) and not all(has_radio_name) and has_values_in_db == has_radio_name
