"""Patterns for the words that files use for units."""

import re
from itertools import chain

from mec_gym.support.units import UNITS, standard_spelling

# These are parts of patterns. They are meant to be compiled with `re.IGNORECASE`.

# Matches the "k" of "kB", the "Mi" of "MiB" and the "mega" of "megabits".
SIZE_PREFIX = r"(?:kilo|mega|giga|kibi|mebi|gibi|[kmg]i?)"
# Matches "bit", "bytes" and "octets".
SIZE_WORD = r"(?:bits?|bytes?|octets?)"
# Matches "B", "kbit", "MiB" and the French "Ko". The last needs a small o, so that "GO" is not a unit.
SIZE_UNIT = rf"(?:{SIZE_PREFIX}?(?:{SIZE_WORD}|b)|(?-i:[kKMG]o))"
# Matches "bps", "Mbps" and "pps" (packets per second).
RATE_UNIT = rf"(?:{SIZE_PREFIX}?(?:{SIZE_WORD}|b)ps|pps)"
# Matches measures of work that are not sizes, such as "Mcycles", "GFLOPs" and "packets".
WORK_UNIT = rf"(?:{SIZE_PREFIX}?(?:cycles|flops?)|packets|pkts|instructions|mips)"
# Matches "s", "ms", "microseconds", "min" and "hours".
TIME_UNIT = r"(?:(?:milli|micro|nano|[mun])?(?:s|secs?|seconds?)|min|minutes?|h|hours?)"

_OTHER_UNIT = (
    r"db\w{0,3}|lin(?:ear)?|ratio|%|percent"  # "dBm", "dBuV", "linear", "%"
    r"|[mu]?[vaj]|deg(?:rees?)?|rad|\xb0[cf]?"  # "mV", "A", "uJ", "deg", or a degree sign
    r"|count|samples|slots?|days?|a\.u\.|utc"  # "samples", "a.u." (arbitrary units), "UTC"
    r"|[ymdhs]+(?:[-:./ ][ymdhsf]+)+"  # "hh:mm:ss", "YYYY-MM-DD"
)
# Matches any of the units above, such as "kB", "Mbps", "cycles", "ms" or "dBm".
_ANY_UNIT = re.compile("|".join([SIZE_UNIT, RATE_UNIT, WORK_UNIT, TIME_UNIT, _OTHER_UNIT]), re.IGNORECASE)
# These are the units that a scenario file accepts, such as "ghz" and "km".
_SCENARIO_UNITS = {unit.lower() for unit in chain.from_iterable(UNITS.values())}


def is_unit(text: str) -> bool:
    """Return whether the text is a unit of any quantity, such as "ms", "dBm" or "bytes/s"."""
    spelling = standard_spelling(text.strip())
    numerator = spelling.partition("/")[0]
    return numerator.lower() in _SCENARIO_UNITS or bool(_ANY_UNIT.fullmatch(numerator))


def is_size_unit(text: str) -> bool:
    """Return whether the text is a unit of data size, such as "KB" or "bits"."""
    return bool(re.fullmatch(SIZE_UNIT, text, re.IGNORECASE))
