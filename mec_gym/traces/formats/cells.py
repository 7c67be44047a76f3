"""What the text of one cell means."""

import math
import re
import unicodedata

from mec_gym.traces.formats.unit_words import SIZE_UNIT

_MISSING = {"", "-", "--", "\u2013", "\u2014", "?", "na", "n/a", "<na>", "nan", "null", "none"}
# A spreadsheet's error values, in its common languages. "####" is a number too wide for its column.
SHEET_ERROR = re.compile(
    r"#(N/?[ADV]|(DIV/0|[\xa1]?(VALUE|VALOR|VALEUR|VALORE|WERT|REF|RIF|BEZUG|NUM|ZAHL|NOMBRE|NULL?|SPILL|CALC|DIV/0))!"
    r"|\xbf?(NAME|NOME?|NOMBRE)\?|#{2,})|Err:\d{3}",
    re.IGNORECASE,
)
_WITH_UNIT = re.compile(r"(.*[\d.])\s*(dbm?)", re.IGNORECASE)
_WITH_SIZE_UNIT = re.compile(rf"(.*\d)\s*({SIZE_UNIT})", re.IGNORECASE)
_DIGITS = r"[\d.]+(?:e[-+]?\d+)?|nan"
_COMPLEX = re.compile(rf"\(?(?:([-+]?(?:{_DIGITS}))\s*(?=[-+]))?([-+]*)\s*({_DIGITS})[ij]\)?", re.IGNORECASE)


def parse_number(cell: str) -> float | complex | None:
    """The cell's value, NaN if it is marked as missing, or None if it is text. A unit of dB or dBm is left out."""
    if "_" in cell:
        return None
    text = cell.replace(",", ".").replace("\u2212", "-")
    try:
        return float(text)
    except ValueError:
        text = text.strip()
    if text.lower() in _MISSING or SHEET_ERROR.fullmatch(text):
        return math.nan
    if len(text) > 80:
        return None
    text = text.replace("\u2013", "-")
    try:
        if parts := _COMPLEX.fullmatch(text):
            return complex(float(parts[1] or 0), (-1) ** parts[2].count("-") * float(parts[3]))
        return float(parts[1] if (parts := _WITH_UNIT.fullmatch(text)) else text)
    except ValueError:
        return None


def unit_in(cell: str) -> str | None:
    """`db` or `dbm`, if a number has one after it."""
    parts = _WITH_UNIT.fullmatch(cell.strip())
    return parts[2].lower() if parts else None


def split_size(cell: str) -> tuple[str, str]:
    """The number and the unit of a cell such as "12 KB". Any other cell comes back whole, with an empty unit."""
    if cell[-1:].isdigit():
        return cell, ""
    parts = _WITH_SIZE_UNIT.fullmatch(cell.strip())
    if parts is None or parse_number(parts[1]) is None:
        return cell, ""
    return parts[1], parts[2]


def normalized_name(name: str) -> str:
    """A name without what nobody sees or minds: letter case, the form of accents, and runs of spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def without_unit(name: str) -> str:
    """The name before a unit in brackets, as in `RSSI (dBm)`."""
    return re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", name)
