"""Values as papers write them, such as "40 dBm", turned into SI numbers."""

import re
import warnings
from collections.abc import Callable
from decimal import Decimal

from mec_gym.support.checks import real

# For each kind of quantity, the SI value of its units. Decibel units give the value of 0 dB.
UNITS: dict[str, dict[str, float]] = {
    "power": {"W": 1, "kW": 1e3, "mW": 1e-3, "uW": 1e-6, "nW": 1e-9, "pW": 1e-12, "dBW": 1, "dBm": 1e-3},
    "density": {"W/Hz": 1, "mW/Hz": 1e-3, "dBW/Hz": 1, "dBm/Hz": 1e-3, "dBm/kHz": 1e-6, "dBm/MHz": 1e-9},
    "frequency": {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9},
    "size": {"bit": 1, "kbit": 1e3, "Mbit": 1e6, "Gbit": 1e9, "B": 8, "kB": 8e3, "MB": 8e6, "GB": 8e9}
    | {"KiB": 2**13, "MiB": 2**23, "GiB": 2**33},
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
# Other spellings that have one meaning, rewritten in this order.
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
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*([^\W\d_].*)?")
_NUMBER_HINT = "Use a decimal point, no marks for thousands, 1e-27 for a power of ten, and [low, high] for a range."
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\xb5": "u", "\u03bc": "u"})


def split_unit(value: object) -> tuple[str, str]:
    """A value's number and its unit in our spelling. Both are empty unless it is text that starts with a number."""
    match = _QUANTITY.fullmatch(value.translate(_LOOKALIKES).strip()) if isinstance(value, str) else None
    if not match:
        return "", ""
    return match[1], standard_spelling(match[2] or "")


def standard_spelling(unit: str) -> str:
    """The unit as `UNITS` spells it, such as "kB" for "kilobytes". An unknown word may come back changed."""
    unit = unit.translate(_LOOKALIKES)
    for pattern, spelling in _SPELLINGS:
        unit = re.sub(pattern, spelling, unit)
    return unit


def to_si(value: object, kind: str) -> object:
    """Convert text to a number. Other values pass through, to be checked by the caller."""
    if not isinstance(value, str):
        return value
    units = UNITS[kind]
    number, unit = split_unit(value)
    if not number:
        allowed = f", alone or with a unit ({', '.join(units)})" if units else ""
        raise ValueError(f"Cannot read {value!r}. Write one number{allowed}. {_NUMBER_HINT}")
    if unit and unit not in units:
        raise ValueError(f"In {value!r}: {_unknown_unit(unit, kind)}")
    if unit.startswith("dB") and kind not in ("decibel", "level"):
        number = repr(10 ** (min(float(number), 3000) / 10))
    # Decimal arithmetic, so that "0.07 Mbit" is exactly 70000.
    return float(Decimal(number) * Decimal(repr(units.get(unit, 1))))


def _unknown_unit(unit: str, kind: str) -> str:
    if not UNITS[kind]:
        return "This key takes a bare number, with no unit."
    # A near miss may be another size, as mW is to MW. Only a slip of case that changes no size gets a suggestion.
    slips = [known for known in UNITS[kind] if _size_letters(known) == _size_letters(unit)]
    hint = f" Did you mean {slips[0]!r}?" if slips else ""
    if kind == "power" and unit.lower().endswith("hz") and "/" in unit:
        hint = f" Only a noise may be a density, in {', '.join(UNITS['density'])}."
    return f"Unknown {kind} unit {unit!r}.{hint} Choose from: {', '.join(UNITS[kind])}."


def _size_letters(unit: str) -> str:
    """The unit in lower case, but for the letters whose case is a size: milli or mega, pico or peta, bit or byte."""
    return re.sub(r"(^[MP](?=.)|(?<![dD])B$)|.", lambda letter: letter[1] or letter[0].lower(), unit)


def quantity(kind: str, low: float, high: float, hint: str = "") -> Callable[[object], float]:
    """A reader of one value of this kind, from `low` to `high` in SI units."""
    return lambda value: real("The value", to_si(value, kind), low, high, hint)


def read_span(key: str, kind: str, low: float, high: float, value: object) -> tuple[float, float]:
    """One value or `[low, high]`, as the two ends of a range."""
    written = list(value) if isinstance(value, list | tuple) else [value, value]
    ends = [quantity(kind, low, high)(end) for end in written]
    units = [split_unit(end)[1] for end in written]
    if len(ends) == 2 and units.count("") == 1:
        bare, unit = ends[units.index("")], max(units)
        meaning = f"the bare {bare:g} means {bare:g} {next(iter(UNITS[kind]))}"
        advice = f'Write the unit on both ends, as in "{bare:g} {unit}".'
        if ends[0] > ends[1] or (kind == "size" and bare % 1 and bare * UNITS[kind][unit] <= max(ends)):
            raise ValueError(f"In {written!r}, {meaning}. {advice}")
        warnings.warn(f"In {key} = {written!r}, {meaning}. Write the unit on both ends.", stacklevel=2)
    if len(ends) != 2 or ends[0] > ends[1]:
        raise ValueError(f"Give one value or a range [low, high], got {value!r}.")
    return ends[0], ends[1]
