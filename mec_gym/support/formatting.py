"""Formats numbers for people to read, and escapes text for terminals, Markdown and LaTeX."""

import math
import re

# The SI prefix for each power of 1000.
PREFIXES = {-4: "p", -3: "n", -2: "u", -1: "m", 0: "", 1: "k", 2: "M", 3: "G"}
_UNITS_BY_SUFFIX = {"s": "s", "j": "J", "w": "W", "bits": "bit", "bps": "bit/s", "hz": "Hz"}
# Only these units take a prefix such as k or m.
PREFIXED_UNITS = tuple(_UNITS_BY_SUFFIX.values())
# This keeps the rounding of a logarithm from giving an exact power of 1000 the next smaller prefix.
_LOG_ROUNDING_MARGIN = 1e-9

# This matches control characters, the marks that change the direction of text, and lone surrogates.
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
# This matches Markdown's special characters, the colon of "://", and the dot of "www.".
_MARKDOWN_SPECIAL = re.compile(r"[\\`*_\[\]<>|&$~]|:(?=//)|(?<=www)\.")
_LATEX_ESCAPES = {
    "&": r"\&",
    "%": r"\%",
    "$": r"\$",
    "#": r"\#",
    "_": r"\_",
    "{": r"\{",
    "}": r"\}",
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "[": "{[}",
    "*": "{*}",
}


def format_si(value: float, unit: str, digits: int = 3) -> str:
    """Format a value with an SI prefix, rounded to `digits` significant digits: 0.0231 in "J" gives "23.1 mJ"."""
    rounded = float(f"{value:.{digits}g}")
    power = 0
    if rounded != 0 and math.isfinite(rounded):
        decades = math.log10(abs(rounded))
        power = math.floor(decades / 3 + _LOG_ROUNDING_MARGIN)

    is_fraction_of_a_bit = unit == "bit" and power < 0
    if power not in PREFIXES or is_fraction_of_a_bit:
        power = 0

    scaled = rounded / 1000**power
    shown_digits = max(digits, 3)  # With fewer, 200 would be written as 2e+02.
    return f"{scaled:.{shown_digits}g} {PREFIXES[power]}{unit}"


def format_with_unit(value: float, unit: str) -> str:
    """Format a value with any unit, or with none. It gets an SI prefix if the unit takes one."""
    if unit in PREFIXED_UNITS:
        return format_si(value, unit)
    return f"{value:.4g} {unit}".rstrip()


def without_unit_suffix(name: str) -> str:
    """Return a name as words, without its unit: `completion_time_s` gives "completion time"."""
    stem, _, suffix = name.rpartition("_")
    words = stem if stem and suffix in _UNITS_BY_SUFFIX else name
    return words.replace("_", " ")


def format_percent(rate: float) -> str:
    """Format a rate as a percentage, with enough decimals that a rate between 0 and 1 never shows as 0% or 100%."""
    if not 0 < rate < 1:
        return f"{100 * rate:.3g}%"

    # The decimals must reach the second digit of a small percentage, and the first digit of what a large one lacks.
    smallest_shown = min(10 * rate, 100 * (1 - rate))
    decimals = max(1, -math.floor(math.log10(smallest_shown)))
    number = f"{100 * rate:.{decimals}f}"
    return number.rstrip("0").rstrip(".") + "%"


def format_named_value(name: str, value: float) -> tuple[str, str]:
    """Return a label and a formatted value, by the name's suffix: `wait_s` of 0.039 gives "wait" and "39 ms"."""
    stem, _, suffix = name.rpartition("_")
    label = without_unit_suffix(name)
    if stem and suffix in _UNITS_BY_SUFFIX:
        return label, format_si(value, _UNITS_BY_SUFFIX[suffix])
    if suffix in ("share", "rate"):
        return label, format_percent(value)
    return label, f"{value:.4g}"


def format_gain_db(gain: float) -> str:
    """Format a linear power gain in dB. A link with no gain is shown as "dead"."""
    if gain > 0:
        gain_db = 10 * math.log10(gain)
        return f"{gain_db:.1f} dB"
    return "dead"


def printable(text: str) -> str:
    """Escape each character that could control a terminal, reverse the text, or fail to be encoded."""
    return _UNPRINTABLE.sub(_backslash_escape, text)


def markdown_text(text: str) -> str:
    """Escape text so that Markdown shows it literally, on one line. Web addresses do not become links."""
    return _MARKDOWN_SPECIAL.sub(r"\\\g<0>", _printable_line(text))


def latex_text(text: str) -> str:
    """Escape text so that LaTeX shows it literally, on one line."""
    characters = [_LATEX_ESCAPES.get(character, character) for character in _printable_line(text)]
    # LaTeX would join the two hyphens of a flag into one dash.
    return "".join(characters).replace("--", "-{}-")


def _backslash_escape(match: re.Match[str]) -> str:
    quoted = ascii(match[0])
    return quoted[1:-1]


def _printable_line(text: str) -> str:
    one_line = " ".join(text.split())
    return printable(one_line)
