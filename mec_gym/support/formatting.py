"""Numbers as people read them, and text that stays text in a document."""

import math
import re

PREFIXES = {-4: "p", -3: "n", -2: "u", -1: "m", 0: "", 1: "k", 2: "M", 3: "G"}
_UNITS = {"s": "s", "j": "J", "w": "W", "bits": "bit", "bps": "bit/s", "hz": "Hz"}
# Only these take a prefix such as k or m.
PREFIXED_UNITS = tuple(_UNITS.values())
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}"},
}


def si(value: float, unit: str, digits: int = 3) -> str:
    """`si(0.0231, "J")` is "23.1 mJ"."""
    rounded = float(f"{value:.{digits}g}")
    power = math.floor(math.log10(abs(rounded)) / 3 + 1e-9) if rounded and math.isfinite(rounded) else 0
    if power not in PREFIXES or (unit == "bit" and power < 0):
        power = 0
    return f"{rounded / 1000**power:.{max(digits, 3)}g} {PREFIXES[power]}{unit}"


def with_unit(value: float, unit: str) -> str:
    """As `si`, for any unit or none."""
    if unit in PREFIXED_UNITS:
        return si(value, unit)
    return f"{value:.4g} {unit}".rstrip()


def without_unit_suffix(name: str) -> str:
    """A name in words: `completion_time_s` is "completion time"."""
    stem, _, ending = name.rpartition("_")
    words = stem if stem and ending in _UNITS else name
    return words.replace("_", " ")


def percent(rate: float) -> str:
    """A rate above zero never reads as 0%, nor one under one as 100%."""
    if not 0 < rate < 1:
        return f"{100 * rate:.3g}%"
    decimals = max(1, -math.floor(math.log10(min(10 * rate, 100 * (1 - rate)))))
    return f"{100 * rate:.{decimals}f}".rstrip("0").rstrip(".") + "%"


def figure(name: str, value: float) -> tuple[str, str]:
    """A figure whose name ends in its unit: `figure("wait_s", 0.039)` is "wait" and "39 ms"."""
    stem, _, ending = name.rpartition("_")
    if stem and ending in _UNITS:
        return without_unit_suffix(name), si(value, _UNITS[ending])
    return name.replace("_", " "), percent(value) if ending in ("share", "rate") else f"{value:.4g}"


def decibels(gain: float) -> str:
    return f"{10 * math.log10(gain):.1f} dB" if gain > 0 else "dead"


def printable(text: str) -> str:
    """With an escape for each character that could steer a terminal, reverse the text or fail to be written."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def markdown_text(text: str) -> str:
    """It also breaks up web addresses, which would become links."""
    return re.sub(r"[\\`*_\[\]<>|&$~]|:(?=//)|(?<=www)\.", r"\\\g<0>", printable(" ".join(text.split())))


def latex_text(text: str) -> str:
    # LaTeX would join the dashes of a flag.
    return "".join(_LATEX.get(mark, mark) for mark in printable(" ".join(text.split()))).replace("--", "-{}-")
