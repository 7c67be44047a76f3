"""Warn if a column's readings come from several devices, because they would be replayed as if they were one link.

In this log, the column "ue" shows that "rsrp" alternates between two devices:

    time ue rsrp
    0.0  1  -70
    0.0  2  -105
    0.1  1  -71
"""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from mec_gym.support.checks import Array
from mec_gym.traces.column_types import is_named_as_quantity, name_as_words
from mec_gym.traces.formats import Table
from mec_gym.traces.formats.cells import field_name, parse_number

_SAMPLED_ROWS = 2000
_SAMPLED_COLUMNS = 50
# A column in which at least this share of the labels are distinct numbers its rows, and does not name devices.
_MAX_DISTINCT_SHARE = 0.7
# Labels such as cell ids name several devices if at least this share of the repeated labels follow another label.
_MIN_RETURN_SHARE = 0.3

# The next three patterns are matched against the result of `name_as_words`.
# Matches an optional ending such as " id" or " addr", and then the end of the name.
_ID_ENDING = r"( ?(id|idx|index|no|nr|num|name|addr|address|mac|eui))?$"
# Matches a name that stands for a device, such as "imsi", "ue id" or "sensor name".
_DEVICE_NAME = re.compile(
    rf"(ue|imsi|imei|user|dev|device|node|mote|sensor|tag|beacon|sta|client|vehicle|link){_ID_ENDING}"
)
# Matches a name that stands for one end of a link, such as "tx", "cell id" or "bssid". The label in such a column may
# also change for a single device, as in a handover, but it does so seldom.
_ENDPOINT_NAME = re.compile(
    r"(tx|rx|src|dst|source|destination|sender|receiver|transmitter|from|to|anchor|gateway|gw|ap|bs|e ?nb|g ?nb|cell"
    rf"|pci|rnti|b?ssid|mac|addr|address|id|cc|component carrier){_ID_ENDING}"
)
# Matches a hardware or network address: "b827eb4521b4", "b8:27:eb:45:21:b4" or "192.168.0.7".
_ADDRESS = re.compile(r"[\da-f]{12,16}|([\da-f]{2}[:-]){5}[\da-f]{2}|(\d+\.){3}\d+", re.IGNORECASE)


def warn_of_several_devices(
    table: Table, rows: Array, readings: Array, used_columns: Sequence[int], is_one_link: bool
) -> None:
    """Warn if a column that the trace does not read shows that `readings` come from several devices.

    `readings` are one link's values in `rows`. `is_one_link` says that no other link is read from those rows.
    """
    rows = rows[:_SAMPLED_ROWS]
    magnitudes = np.abs(readings[:_SAMPLED_ROWS])
    sampled_columns = range(min(table.width, _SAMPLED_COLUMNS))
    columns = [column for column in sampled_columns if column not in used_columns]
    columns = [column for column in columns if not is_named_as_quantity(table, column)]
    if not columns:
        return

    for column, cells in zip(columns, table.peek(rows, columns), strict=True):
        labels = np.array([str(cell).strip() for cell in cells])
        if len(labels) != len(rows):
            continue  # This is a variable of another length.
        is_complete = (labels != "") & np.isfinite(magnitudes)
        labels = labels[is_complete]
        if not _are_device_labels(_name_words(table, column), labels, magnitudes[is_complete], is_one_link):
            continue

        listed = ", ".join(np.unique(labels)[:10])
        if is_one_link:
            remedy = "and name one of them in `columns`, with the readings' column as `value_column`."
        else:
            remedy = "or keep the rows of one device only."
        warnings.warn(
            f"{table.source}: column {table.name(column)!r} tells several devices apart ({listed:.200}), "
            f"but their rows are read as one link. Give it in `link_column`, {remedy}",
            stacklevel=2,
        )
        return


def _name_words(table: Table, column: int) -> str:
    """Return the column's name as words. Beside "CellID", drive-test apps use "Node" for the base station (eNB)."""
    words = name_as_words(field_name(table.name(column)))
    if words.startswith("node") and any("cell" in name.lower() for name in table.names or ()):
        return "enb"
    return words


def _are_device_labels(name_words: str, labels: Array, readings: Array, is_one_link: bool) -> bool:
    """Return whether a column's labels identify devices. The less its name says so, the more evidence is needed."""
    ids, id_of_row, rows_per_id = np.unique(labels, return_inverse=True, return_counts=True)
    if not 1 < len(ids) < _MAX_DISTINCT_SHARE * len(labels):
        return False
    if any(_is_negative_or_fractional(label) for label in ids):
        return False

    # A return is a change to a label that was seen before. The labels 1, 1, 2, 2 have none, and 1, 2, 1, 2 have two.
    change_count = int(np.count_nonzero(np.diff(id_of_row)))
    return_count = change_count - (len(ids) - 1)
    if _DEVICE_NAME.match(name_words):
        return is_one_link or return_count > 0
    if _ENDPOINT_NAME.match(name_words) or all(_ADDRESS.fullmatch(label) for label in ids):
        repeat_count = len(labels) - len(ids)
        return return_count >= max(2, _MIN_RETURN_SHARE * repeat_count)
    return _labels_alternate(rows_per_id, change_count) and _each_label_has_own_level(id_of_row, readings)


def _is_negative_or_fractional(label: str) -> bool:
    """Return whether the label is a number such as -3 or 0.5, which is a measurement and not an id."""
    value = parse_number(label)
    return isinstance(value, float) and (value < 0 or value % 1 > 0)


def _labels_alternate(rows_per_id: Array, change_count: int) -> bool:
    """Return whether the labels take turns, as in a, b, a, b.

    They do if neighbouring rows have the same label at most a quarter as often as they would in a random order.
    """
    row_count = rows_per_id.sum()
    equal_neighbours = row_count - 1 - change_count
    expected_by_chance = (rows_per_id * (rows_per_id - 1)).sum() / row_count
    return bool(expected_by_chance >= 2 and equal_neighbours <= expected_by_chance / 4)


def _each_label_has_own_level(id_of_row: Array, readings: Array) -> bool:
    """Return whether readings change much less between rows of one label than between neighbouring rows.

    For example, -70, -100, -71, -101 change by about 30 from row to row, but by 1 within each of two labels.
    """
    order = np.argsort(id_of_row, kind="stable")
    is_same_label = np.diff(id_of_row[order]) == 0
    steps_within_label = np.diff(readings[order])[is_same_label]
    steps_between_rows = np.diff(readings)
    # In a short log the ratio of the two is noisy, so it must be smaller to count.
    max_ratio = 0.8 if len(readings) > 200 else 0.4
    return bool(np.abs(steps_within_label).mean() < max_ratio * np.abs(steps_between_rows).mean())
