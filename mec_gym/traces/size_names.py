"""What a column's name says about the unit of its task sizes."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from mec_gym.support.units import UNITS, standard_spelling
from mec_gym.traces.formats.unit_words import (
    RATE_UNIT,
    SIZE_PREFIX,
    SIZE_UNIT,
    SIZE_WORD,
    TIME_UNIT,
    WORK_UNIT,
    is_unit,
)

SIZE_UNITS = tuple(UNITS["size"])

# Words that are written before a unit with nothing between, as in "sizekb" and "numbytes".
_STEMS = r"sizein|size|length|len|data|payload|load|task|input|output|total|file|link|num|msg|chunk|block|[rt]x|\bn"
_GLUED_STEM = re.compile(rf"({_STEMS})(?={SIZE_UNIT}(?![a-z]))", re.IGNORECASE)
_GLUED_ENDING = re.compile(rf"(?<![a-z])({SIZE_UNIT})(?=size|count|len)", re.IGNORECASE)
# The k in "L_k_bits" may be a user's index.
_INDEX_OR_PREFIX = re.compile(rf"(?<![a-z])[kmg]_{SIZE_WORD}|(?<=_)[kmg] {SIZE_WORD}", re.IGNORECASE)
_CAMEL_CASE = re.compile(r"(?<=[a-z])(?<!\bd)(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")
_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])(?:{pattern})(?![a-z])", re.IGNORECASE)


_SIZE_PATTERN = rf"{SIZE_PREFIX}[ -]?(?:{SIZE_WORD}|b)|{SIZE_WORD}|(?-i:[kKMG]o)(?=\W*$)"
_SIZE = _words(_SIZE_PATTERN)
_LONE_LETTER = re.compile(r"(?:[(\[{/]|\b(?:in|size|length|len|data|payload|task))\W*(b)\W*$", re.IGNORECASE)
_PER = r" ?(?:/|per) ?"
_RATE = _words(rf"(?:{_SIZE_PATTERN}|b)(?:{_PER}{TIME_UNIT}| ?rate| ?ps| (?-i:s)$| sec)|(?:[kmg] )?{RATE_UNIT}")
_PER_SIZE = _words(rf"(?:cycles?|[mun]?j|joules?){_PER}(?:{_SIZE_PATTERN}|b)")
_OTHER_QUANTITY = _words(
    rf"{WORK_UNIT}(?! ?(?:size|len))|(?:packet|pkt|cycle) ?count"
    r"|(?:(?<= )s|[mun]s|(?:milli|micro|m)?sec(?:ond)?s?|[kmg]? ?hz|dbm?|percent)$"
)
_SCALE = re.compile(
    r"(?<![a-z])[x\xd7*] ?10|10 ?(\^|\*\*)|\b1e\d|thousands?|millions?"
    rf"|(?:[(\[]|\bin )\d+ ?{SIZE_UNIT}\b|(?:[(\[]|size )[kmg][)\]]?$|[a-z]+(?:bytes?|octets?|[kmg]bits?)\b",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class WrittenUnit:
    """A unit as a file writes it.

    Attributes:
        meanings: the keys of `UNITS["size"]` that it may stand for. A unit of another quantity has none.
    """

    text: str
    meanings: tuple[str, ...]

    def allows(self, unit: str) -> bool:
        """Whether the user's `unit` agrees with this one. Many programs write KB for KiB."""
        decimal_unit = standard_spelling(unit.replace("iB", "B"))
        return unit in self.meanings or decimal_unit in self.meanings


def size_unit(text: str) -> WrittenUnit:
    """What a word that matches `SIZE_UNIT` means. Files write a small b for bytes as often as for bits."""
    word = re.sub(r"[ -]", "", text)
    if not word.endswith("b"):
        unit = _standard_size(word)
        return WrittenUnit(word, (unit,) if unit in SIZE_UNITS else SIZE_UNITS)
    prefix = word[:-1]
    meanings = [_standard_size(f"{prefix}bit"), _standard_size(f"{prefix}byte")]
    return WrittenUnit(word, tuple(meanings))


def _standard_size(word: str) -> str:
    """No size is in millibits, so the case of a prefix plays no part."""
    if word.lower() in ("b", "bit", "bits"):
        return standard_spelling(word if len(word) == 1 else word.lower())
    return standard_spelling(re.sub("b$", "B", word.capitalize()))


def unit_in_name(name: str, other_names: Sequence[str] = ()) -> WrittenUnit | None:
    """The unit that a column's name gives, if it gives one."""
    words = _spaced(name)
    is_label = _is_label(name, other_names)
    other_unit = _RATE.search(words) or _PER_SIZE.search(words)
    if other_unit:
        return WrittenUnit(other_unit[0], ())
    for note in notes_in_brackets(name):
        is_size = re.match(rf"{SIZE_UNIT}\b", note, re.IGNORECASE)
        if is_unit(note) and not is_size and not is_label:
            return WrittenUnit(note, ())

    unclear_scale = _unclear_scale(name)
    if unclear_scale:
        return WrittenUnit(unclear_scale, SIZE_UNITS)
    sizes = _size_words(words)
    letter = _LONE_LETTER.search(words)
    if letter and not sizes and not is_label:
        sizes = [letter[1]]
    if sizes:
        return _one_of([size_unit(size) for size in sizes])

    other_unit = _OTHER_QUANTITY.search(words)
    return WrittenUnit(other_unit[0], ()) if other_unit else None


def _size_words(words: str) -> list[str]:
    """Beside a unit in brackets, as in "task bits (Mbit)", a bare "bits" or "bytes" only names the quantity."""
    sizes = _SIZE.findall(words)
    in_brackets = _SIZE.findall(" ".join(notes_in_brackets(words)))
    if not in_brackets:
        return sizes
    return in_brackets + [size for size in sizes if not re.fullmatch(SIZE_WORD, size, re.IGNORECASE)]


def notes_in_brackets(name: str) -> list[str]:
    """What the name has in brackets, apart from numbers and dashes."""
    notes = _BRACKETS.findall(unicodedata.normalize("NFKC", name))
    return [note.strip().removeprefix("in ") for note in notes if re.search(r"[^\W\d]|%", note)]


def _spaced(name: str) -> str:
    """The name with a space between its words: "taskSizeKB" is "task Size KB"."""
    words = unicodedata.normalize("NFKC", name).replace("_", " ")
    words = _GLUED_STEM.sub(r"\1 ", words)
    words = _GLUED_ENDING.sub(r"\1 ", words)
    return _CAMEL_CASE.sub(" ", words).strip()


def _unclear_scale(name: str) -> str | None:
    """A factor as in "size (1000 bytes)", or a word that may hide a prefix, as "memkbytes" does."""
    index = _INDEX_OR_PREFIX.search(name)
    if index:
        return index[0]
    for found in _SCALE.finditer(_spaced(name)):
        if not _SIZE.fullmatch(found[0]):
            return found[0].strip("([])")
    return None


def _is_label(name: str, other_names: Sequence[str]) -> bool:
    """Whether the name's last letter tells columns apart, as in "size_A" and "size_B"."""
    parts = re.fullmatch(r"(.*(?<![A-Z]))[A-Za-z](\W*)", name)
    if parts is None:
        return False
    sibling = re.compile(rf"{re.escape(parts[1])}[A-Za-z]{re.escape(parts[2])}")
    return any(other != name and sibling.fullmatch(other) for other in other_names)


def _one_of(units: list[WrittenUnit]) -> WrittenUnit:
    """A name with several units is clear if they agree on one meaning, as "kb" and "kB" do."""
    meanings = list(dict.fromkeys(meaning for unit in units for meaning in unit.meanings))
    shared = [meaning for meaning in meanings if all(meaning in unit.meanings for unit in units)]
    text = " and ".join(dict.fromkeys(unit.text for unit in units))
    return WrittenUnit(text, tuple(shared or meanings))
