"""Values as papers write them, such as "40 dBm", turned into SI numbers."""

import re
from decimal import Decimal

from mec_gym.support.checks import unknown

# For each kind of quantity, the SI value of its units. Decibel units give the value of 0 dB.
UNITS: dict[str, dict[str, float]] = {
    "power": {"W": 1, "kW": 1e3, "mW": 1e-3, "uW": 1e-6, "nW": 1e-9, "pW": 1e-12, "dBW": 1, "dBm": 1e-3},
    "frequency": {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9},
    "size": {"bit": 1, "kbit": 1e3, "Mbit": 1e6, "Gbit": 1e9, "B": 8, "kB": 8e3, "MB": 8e6, "GB": 8e9},
    "time": {"s": 1, "ms": 1e-3, "us": 1e-6},
    "length": {"m": 1, "km": 1e3},
    "speed": {"m/s": 1, "km/h": 1 / 3.6},
    "price": {"J/bit": 1, "mJ/bit": 1e-3, "uJ/bit": 1e-6, "nJ/bit": 1e-9, "pJ/bit": 1e-12},
    "ratio": {"dB": 1},
    "decibel": {"dB": 1},
    "plain": {},
}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*([^\d\s.,].*)?")
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\xb5": "u", "\u03bc": "u"})


def to_si(value: object, kind: str) -> object:
    """Convert text to a number. Other values pass through, to be checked by the caller."""
    if not isinstance(value, str):
        return value
    units = UNITS[kind]
    match = _QUANTITY.fullmatch(value.translate(_LOOKALIKES).strip())
    if not match:
        allowed = f", alone or with a unit ({', '.join(units)})" if units else ""
        raise ValueError(f"Cannot read {value!r}. Write a number with a decimal point{allowed}.")
    number, unit = match[1], re.sub("bits$", "bit", match[2] or "")
    if unit and unit not in units:
        raise ValueError(f"In {value!r}: {unknown(f'{kind} unit', unit, units)}")
    if unit.startswith("dB") and kind != "decibel":
        number = repr(10 ** (min(float(number), 3000) / 10))
    # Decimal arithmetic, so that "0.07 Mbit" is exactly 70000.
    return float(Decimal(number) * Decimal(repr(units.get(unit, 1))))
