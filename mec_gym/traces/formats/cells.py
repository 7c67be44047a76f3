"""Parse the text of one cell: a number, a number with a unit, or a column's name."""

import math
import re
import unicodedata

from mec_gym.traces.formats.unit_words import SIZE_UNIT

# Word processors and spreadsheets write these characters where a programmer would write "-".
MINUS_SIGN = "\u2212"
_EN_DASH = "\u2013"
_EM_DASH = "\u2014"

_MISSING_MARKS = {"", "-", "--", _EN_DASH, _EM_DASH, "?", "na", "n/a", "<na>", "nan", "null", "none"}
# Longer text is not matched against the patterns for numbers, which are slow on it.
_MAX_NUMBER_LENGTH = 80
# Measured gains and received powers lie below these values, and ids, counters and task sizes do not.
MAX_TYPICAL_GAIN_DB = -20
MAX_TYPICAL_LINEAR_GAIN = 1e-3

# Matches a spreadsheet's error values in its common languages, such as "#N/A", "#DIV/0!", "#WERT!", "#NAME?" and
# LibreOffice's "Err:502". It also matches "####", which stands for a number that was too wide for its column.
SHEET_ERROR = re.compile(
    r"#(N/?[ADV]|(DIV/0|[\xa1]?(VALUE|VALOR|VALEUR|VALORE|WERT|REF|RIF|BEZUG|NUM|ZAHL|NOMBRE|NULL?|SPILL|CALC|DIV/0))!"
    r"|\xbf?(NAME|NOME?|NOMBRE)\?|#{2,})|Err:\d{3}",
    re.IGNORECASE,
)
# Matches "-71 dBm" or "3.5dB". The groups are the number and the unit.
_NUMBER_IN_DECIBELS = re.compile(r"(.*[\d.])\s*(dbm?)", re.IGNORECASE)
# Matches "12 KB" or "500bytes". The groups are the number and the unit.
_NUMBER_WITH_SIZE_UNIT = re.compile(rf"(.*\d)\s*({SIZE_UNIT})", re.IGNORECASE)
# Matches "1.5", "2e-5" or "nan".
_UNSIGNED_NUMBER = r"[\d.]+(?:e[-+]?\d+)?|nan"
# Matches "1.5-2i", "(1e-5+2e-5j)", "3j" or "1+-2j". The groups are the real part, the signs of the imaginary part, and
# its magnitude.
_COMPLEX_NUMBER = re.compile(
    rf"\(?(?:([-+]?(?:{_UNSIGNED_NUMBER}))\s*(?=[-+]))?([-+]*)\s*({_UNSIGNED_NUMBER})[ij]\)?", re.IGNORECASE
)
# Matches the " (dBm)" at the end of "RSSI (dBm)", or the "[ms]" at the end of "t[ms]".
_FINAL_BRACKETS = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")


def parse_number(cell: str) -> float | complex | None:
    """Return the cell's value, NaN if the cell marks a missing value, or None if it is text.

    A comma is read as a decimal mark. A unit of dB or dBm after the number is ignored.
    """
    if "_" in cell:
        return None  # Python's `float` would read the label "1_2" as 12.
    text = cell.replace(",", ".").replace(MINUS_SIGN, "-")
    try:
        return float(text)
    except ValueError:
        text = text.strip()

    if text.lower() in _MISSING_MARKS or SHEET_ERROR.fullmatch(text):
        return math.nan
    if len(text) > _MAX_NUMBER_LENGTH:
        return None

    text = text.replace(_EN_DASH, "-")
    try:
        complex_match = _COMPLEX_NUMBER.fullmatch(text)
        if complex_match:
            real, signs, magnitude = complex_match.groups()
            sign = (-1) ** signs.count("-")
            return complex(float(real or 0), sign * float(magnitude))
        decibel_match = _NUMBER_IN_DECIBELS.fullmatch(text)
        return float(decibel_match[1] if decibel_match else text)
    except ValueError:
        return None


def is_text(cell: str) -> bool:
    """Return whether the cell is neither a number nor a mark for a missing value. A blank cell is not text."""
    return parse_number(cell) is None


def is_typical_gain(value: float) -> bool:
    """Return whether the value has the size of a gain, either in dB (such as -71) or linear (such as 5e-10)."""
    return bool(value < MAX_TYPICAL_GAIN_DB or 0 < value < MAX_TYPICAL_LINEAR_GAIN)


def decibel_unit(cell: str) -> str | None:
    """Return "db" or "dbm" if the cell is a number with that unit after it, as "-71 dBm" is. Otherwise return None."""
    match = _NUMBER_IN_DECIBELS.fullmatch(cell.strip())
    return match[2].lower() if match else None


def split_size(cell: str) -> tuple[str, str]:
    """Split a cell such as "12 KB" into its number and its unit. Any other cell is returned with an empty unit."""
    if cell[-1:].isdigit():
        return cell, ""
    match = _NUMBER_WITH_SIZE_UNIT.fullmatch(cell.strip())
    if match is None or is_text(match[1]):
        return cell, ""
    return match[1], match[2]


def normalized_name(name: str) -> str:
    """Return a form of the name for comparisons, which ignores letter case, Unicode variants and extra spaces."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return " ".join(folded.split())


def without_unit(name: str) -> str:
    """Return the name without the brackets at its end: "RSSI (dBm)" gives "RSSI"."""
    return _FINAL_BRACKETS.sub("", name)


def field_name(name: str) -> str:
    """Return the name without the struct or group that holds it: "run.rssi" gives "rssi"."""
    return name.rpartition(".")[2]
