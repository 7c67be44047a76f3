"""The words that files use for units."""

import re

from mec_gym.support.units import UNITS, standard_spelling

# These parts of patterns are meant to match in any letter case.
SIZE_PREFIX = r"(?:kilo|mega|giga|kibi|mebi|gibi|[kmg]i?)"
SIZE_WORD = r"(?:bits?|bytes?|octets?)"
SIZE_UNIT = rf"(?:{SIZE_PREFIX}?(?:{SIZE_WORD}|b)|(?-i:[kKMG]o))"
RATE_UNIT = rf"(?:{SIZE_PREFIX}?(?:{SIZE_WORD}|b)ps|pps)"
WORK_UNIT = rf"(?:{SIZE_PREFIX}?(?:cycles|flops?)|packets|pkts|instructions|mips)"
TIME_UNIT = r"(?:(?:milli|micro|nano|[mun])?(?:s|secs?|seconds?)|min|minutes?|h|hours?)"

_OTHER_UNIT = (
    r"db\w{0,3}|lin(?:ear)?|ratio|%|percent|[mu]?[vaj]|deg(?:rees?)?|rad|\xb0[cf]?|count|samples|slots?|days?"
    r"|a\.u\.|utc|[ymdhs]+(?:[-:./ ][ymdhsf]+)+"
)
_UNIT = re.compile("|".join([SIZE_UNIT, RATE_UNIT, WORK_UNIT, TIME_UNIT, _OTHER_UNIT]), re.IGNORECASE)
_SCENARIO_UNITS = {unit.lower() for units in UNITS.values() for unit in units}


def is_unit(text: str) -> bool:
    """Whether the text is a unit of any quantity, such as "ms", "dBm" or "bytes/s"."""
    numerator = standard_spelling(text.strip()).partition("/")[0]
    return numerator.lower() in _SCENARIO_UNITS or bool(_UNIT.fullmatch(numerator))
