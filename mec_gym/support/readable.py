"""Numbers as people read them."""

import math

_PREFIXES = {-4: "p", -3: "n", -2: "u", -1: "m", 0: "", 1: "k", 2: "M", 3: "G"}


def si(value: float, unit: str, digits: int = 3) -> str:
    """`si(0.0231, "J")` is "23.1 mJ"."""
    rounded = float(f"{value:.{digits}g}")
    power = math.floor(math.log10(abs(rounded)) / 3 + 1e-9) if rounded and math.isfinite(rounded) else 0
    if power not in _PREFIXES or (unit == "bit" and power < 0):
        power = 0
    return f"{rounded / 1000**power:.{digits}g} {_PREFIXES[power]}{unit}"


def decibels(gain: float) -> str:
    return f"{10 * math.log10(gain):.1f} dB" if gain > 0 else "dead"
