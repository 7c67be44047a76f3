"""Label an axis with its quantity and unit, and choose an SI prefix that suits its values."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from mec_gym.plots.style import drawable_label
from mec_gym.support.formatting import PREFIXES

# The last word of a key, such as the `s` of `duration_s`, names its unit.
_SI_UNITS = {"s": "s", "j": "J", "w": "W", "hz": "Hz", "m": "m", "bits": "bit", "bps": "bit/s"}
_UNITS_WITHOUT_PREFIX = {"db": "dB", "dbm": "dBm", "mps": "m/s"}
_UNITS_BY_SUFFIX = _SI_UNITS | _UNITS_WITHOUT_PREFIX
# These units take the prefixes k, M and G, but not m and below.
_UNITS_WITHOUT_FRACTIONS = ("bit", "bit/s", "m")
_MICRO_SIGN = "\xb5"

_LABELS_BY_KEY = {
    "duration_s": "block length T",
    "bits": "task size L",
    "job_bits": "job size",
    "helper_distance_m": "helper's distance from the user",
    "ap_distance_m": "AP's distance from the user",
    "deadline_blocks": "deadline (blocks)",
    "late_price": "late price (J/bit)",
    "delay_price": "delay price (J per bit and second)",
    "k_factor": "K factor",
}
_ABBREVIATIONS = {"ap": "AP", "cpu": "CPU", "csi": "CSI", "snr": "SNR"}


class Axis(NamedTuple):
    """One axis of a figure.

    Attributes:
        label: the quantity, with its unit in brackets.
        scale: the factor that converts SI values to that unit.
        log: whether the axis is logarithmic.
    """

    label: str
    scale: float = 1.0
    log: bool = False


def axis_for(key: str, values: Iterable[float], log: bool = False, unit: str = "", per: str = "") -> Axis:
    """Return the axis for a key whose name ends in its unit, such as `task.duration_s`.

    Args:
        key: a scenario key, an option or a table's column.
        values: what the axis will show, in SI units. They decide the unit's prefix.
        log: whether the axis is logarithmic.
        unit: a unit to use in place of the one that the key names.
        per: what each value is measured on, such as "block".
    """
    name = key.rpartition(".")[2]
    words = name.split("_")
    key_unit = _UNITS_BY_SUFFIX.get(words[-1], "")
    if key_unit:
        words.pop()
    unit = unit or key_unit

    label = _LABELS_BY_KEY.get(name) or " ".join(_ABBREVIATIONS.get(word, word) for word in words)
    if unit:
        label = without_unit(label)
    if per:
        label += f" per {per}"
    return axis_in_unit(label, unit, values, log)


def axis_in_unit(label: str, unit: str, values: Iterable[float], log: bool = False) -> Axis:
    """Return an axis in this unit. An SI unit gets the prefix that puts the largest value between 2 and 2000."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0)
    power_of_1000 = 0
    if largest and unit in _SI_UNITS.values():
        power_of_1000 = math.floor(math.log10(largest / 2) / 3)
    if power_of_1000 not in PREFIXES or (power_of_1000 < 0 and unit in _UNITS_WITHOUT_FRACTIONS):
        power_of_1000 = 0

    if unit:
        prefix = PREFIXES[power_of_1000].replace("u", _MICRO_SIGN)
        label = f"{label} ({prefix}{drawable_label(unit)})"
    return Axis(label, 1000.0**-power_of_1000, log)


def without_unit(label: str) -> str:
    return label.partition(" (")[0]
