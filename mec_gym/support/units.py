"""Converts values as papers write them, such as "40 dBm", into numbers in SI units."""

import re
import warnings
from collections.abc import Callable
from decimal import Decimal

from mec_gym.support.checks import check_number

# For each kind of quantity, this gives the SI value of its units. For a decibel unit, that is the value of 0 dB.
# The kinds "decibel" and "level" stay in dB and dBm, and "plain" takes no unit.
UNITS: dict[str, dict[str, float]] = {
    "power": {"W": 1, "kW": 1e3, "mW": 1e-3, "uW": 1e-6, "nW": 1e-9, "pW": 1e-12, "dBW": 1, "dBm": 1e-3},
    "density": {"W/Hz": 1, "mW/Hz": 1e-3, "dBW/Hz": 1, "dBm/Hz": 1e-3, "dBm/kHz": 1e-6, "dBm/MHz": 1e-9},
    "frequency": {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9},
    "size": {
        "bit": 1,
        "kbit": 1e3,
        "Mbit": 1e6,
        "Gbit": 1e9,
        "B": 8,
        "kB": 8e3,
        "MB": 8e6,
        "GB": 8e9,
        "KiB": 2**13,
        "MiB": 2**23,
        "GiB": 2**33,
    },
    "time": {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60},
    "energy": {"J": 1, "kJ": 1e3, "mJ": 1e-3, "uJ": 1e-6, "nJ": 1e-9, "pJ": 1e-12, "Wh": 3600, "mWh": 3.6},
    "rate": {"bit/s": 1, "kbit/s": 1e3, "Mbit/s": 1e6, "Gbit/s": 1e9, "bps": 1, "kbps": 1e3, "Mbps": 1e6, "Gbps": 1e9},
    "length": {"m": 1, "km": 1e3, "cm": 1e-2},
    "speed": {"m/s": 1, "km/h": 1 / 3.6},
    "price": {"J/bit": 1, "mJ/bit": 1e-3, "uJ/bit": 1e-6, "nJ/bit": 1e-9, "pJ/bit": 1e-12},
    "cycles": {"cycles/bit": 1, "cycles/B": 1 / 8},
    "ratio": {"dB": 1},
    "decibel": {"dB": 1},
    "level": {"dBm": 1},
    "plain": {},
}
# Each pair is a pattern for an unambiguous spelling, and its standard form. They are applied in this order.
_SPELLINGS = (
    (r"\s*/\s*|\s+per\s+", "/"),
    (r"^[Kk]ibi(?!t)", "Ki"),
    (r"^[Mm]ebi", "Mi"),
    (r"^[Gg]ibi(?!t)", "Gi"),
    (r"^[Kk]ilo|^K(?!i)", "k"),
    (r"^[Mm]ega", "M"),
    (r"^[Gg]iga", "G"),
    (r"^milli", "m"),
    (r"^micro", "u"),
    (r"[Bb]its?$|(?<=^[kMG])b$|^b$", "bit"),
    (r"[Bb]ytes?$|[Oo]ctets?$|(?<=^[kMG])o$", "B"),
    (r"sec(ond)?s?$", "s"),
    (r"[Ww]atts?$", "W"),
    (r"met(er|re)s?\b", "m"),
    (r"^cycle/", "cycles/"),
    (r"cycles/s$", "Hz"),
    (r"^(km/hr|kmph|kph)$", "km/h"),
    (r"^dBmW", "dBm"),
)
_NUMBER_AND_UNIT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*([^\W\d_].*)?")
_NUMBER_HINT = "Use a decimal point, no marks for thousands, 1e-27 for a power of ten, and [low, high] for a range."
# Text copied from a paper may have a minus sign or an en dash for "-", and a micro sign or a mu for "u".
_ASCII_REPLACEMENTS = str.maketrans({"\u2212": "-", "\u2013": "-", "\xb5": "u", "\u03bc": "u"})
# Larger values in dB are reduced to this, so that converting them cannot overflow.
_MAX_DECIBELS = 3000


def split_unit(value: object) -> tuple[str, str]:
    """Return a value's number and its unit in the standard spelling.

    Both are empty unless the value is text that starts with a number.
    """
    if not isinstance(value, str):
        return "", ""
    text = value.translate(_ASCII_REPLACEMENTS).strip()
    match = _NUMBER_AND_UNIT.fullmatch(text)
    if not match:
        return "", ""
    return match[1], standard_spelling(match[2] or "")


def standard_spelling(unit: str) -> str:
    """Return the unit as `UNITS` spells it, such as "kB" for "kilobytes". An unknown word may come back changed."""
    unit = unit.translate(_ASCII_REPLACEMENTS)
    for pattern, spelling in _SPELLINGS:
        unit = re.sub(pattern, spelling, unit)
    return unit


def to_si(value: object, kind: str) -> object:
    """Convert text to a number in SI units. Other values are returned unchanged, for the caller to check."""
    if not isinstance(value, str):
        return value
    units = UNITS[kind]
    number, unit = split_unit(value)
    if not number:
        units_hint = f", alone or with a unit ({', '.join(units)})" if units else ""
        raise ValueError(f"Cannot read {value!r}. Write one number{units_hint}. {_NUMBER_HINT}")
    if unit and unit not in units:
        raise ValueError(f"In {value!r}: {_unknown_unit_message(unit, kind)}")

    if unit.startswith("dB") and kind not in ("decibel", "level"):
        decibels = min(float(number), _MAX_DECIBELS)
        number = repr(10 ** (decibels / 10))
    # Decimal arithmetic makes "0.07 Mbit" exactly 70000.
    unit_size = Decimal(repr(units.get(unit, 1)))
    return float(Decimal(number) * unit_size)


def _unknown_unit_message(unit: str, kind: str) -> str:
    if not UNITS[kind]:
        return "This key takes a bare number, with no unit."

    # A similar spelling may be another size, as mW is to MW. So a unit is suggested only if it differs in case, and
    # the difference does not change its size.
    same_size_units = [known for known in UNITS[kind] if _fold_case(known) == _fold_case(unit)]
    hint = ""
    if kind == "power" and unit.lower().endswith("hz") and "/" in unit:
        hint = f" Only a noise may be a density, in {', '.join(UNITS['density'])}."
    elif same_size_units:
        hint = f" Did you mean {same_size_units[0]!r}?"
    return f"Unknown {kind} unit {unit!r}.{hint} Choose from: {', '.join(UNITS[kind])}."


def _fold_case(unit: str) -> str:
    """Return the unit in lower case, except where case gives the size: milli or mega, pico or peta, bit or byte."""

    def fold_letter(match: re.Match[str]) -> str:
        size_letter = match[1]
        return size_letter or match[0].lower()

    # The group matches a prefix M or P, or a last B that is not that of dB.
    return re.sub(r"(^[MP](?=.)|(?<![dD])B$)|.", fold_letter, unit)


def quantity_reader(kind: str, low: float, high: float, hint: str = "") -> Callable[[object], float]:
    """Return a function that converts one value of this kind to SI units, and checks it against `low` and `high`."""

    def read_value(value: object) -> float:
        return check_number("The value", to_si(value, kind), low, high, hint)

    return read_value


def read_si_range(key: str, kind: str, low: float, high: float, value: object) -> tuple[float, float]:
    """Read a list of two values as the ends of a range in SI units. A single value is both ends."""
    written_ends = list(value) if isinstance(value, list | tuple) else [value, value]
    read_value = quantity_reader(kind, low, high)
    ends = [read_value(end) for end in written_ends]
    units = [split_unit(end)[1] for end in written_ends]

    # In [1, "5 Mbit"], the first end has no unit and means 1 bit, which may be a mistake.
    if len(ends) == 2 and units.count("") == 1:
        bare_index = units.index("")
        bare_number = ends[bare_index]
        other_unit = units[1 - bare_index]
        si_unit = next(iter(UNITS[kind]))
        meaning = f"the bare {bare_number:g} means {bare_number:g} {si_unit}"

        # It is surely a mistake if the ends are reversed, or if a fraction of a bit would fit in the other end's unit.
        is_fractional_size = kind == "size" and bare_number % 1 != 0
        if ends[0] > ends[1] or (is_fractional_size and bare_number * UNITS[kind][other_unit] <= max(ends)):
            advice = f'Write the unit on both ends, as in "{bare_number:g} {other_unit}".'
            raise ValueError(f"In {written_ends!r}, {meaning}. {advice}")
        warnings.warn(f"In {key} = {written_ends!r}, {meaning}. Write the unit on both ends.", stacklevel=2)

    if len(ends) != 2 or ends[0] > ends[1]:
        raise ValueError(f"Give one value or a range [low, high], got {value!r}.")
    return ends[0], ends[1]
