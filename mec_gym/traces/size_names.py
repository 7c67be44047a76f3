"""Find the unit of task sizes in a column's name, such as "Size (KB)", "size_bytes" or "taskSizeKB"."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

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


def _as_separate_word(pattern: str) -> re.Pattern[str]:
    """Compile a pattern that matches in any letter case, but only with no letter just before or after it."""
    return re.compile(rf"(?<![a-z])(?:{pattern})(?![a-z])", re.IGNORECASE)


# These patterns split a name into words.

# Matches a word that is often written directly before a unit, such as "size" in "sizekb" or "num" in "numbytes".
_WORD_BEFORE_UNIT = re.compile(
    r"(sizein|size|length|len|data|payload|load|task|input|output|total|file|link|num|msg|chunk|block|[rt]x|\bn)"
    rf"(?={SIZE_UNIT}(?![a-z]))",
    re.IGNORECASE,
)
# Matches a unit that is written directly before a word, such as "byte" in "bytecount" or "kb" in "kbsize".
_UNIT_BEFORE_WORD = re.compile(rf"(?<![a-z])({SIZE_UNIT})(?=size|count|len)", re.IGNORECASE)
# Matches the places between the words of "taskSize" and of "KBSize", but not the one inside "dB".
_CAMEL_CASE_BOUNDARY = re.compile(r"(?<=[a-z])(?<!\bd)(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")
# Matches "(KB)", "[in bits]" or "{B}". The group is the text inside.
_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
# Matches a letter or "%". Brackets without one, such as "(2)" or "(-)", hold no unit.
_LETTER_OR_PERCENT = re.compile(r"[^\W\d]|%")

# These patterns find a unit of size among those words.

# Matches "bytes", "KB", "k B", "Mega-Bytes", or the French "Ko" at the end of a name. It does not match a lone "B".
_SIZE_PATTERN = rf"{SIZE_PREFIX}[ -]?(?:{SIZE_WORD}|b)|{SIZE_WORD}|(?-i:[kKMG]o)(?=\W*$)"
_SIZE = _as_separate_word(_SIZE_PATTERN)
# Matches "bits" or "bytes" without a prefix.
_UNPREFIXED_SIZE = re.compile(SIZE_WORD, re.IGNORECASE)
# Matches the start of "KB" or of "bytes per packet".
_STARTS_WITH_SIZE = re.compile(rf"{SIZE_UNIT}\b", re.IGNORECASE)
# Matches a final "B" where a unit is expected, as in "Size (B)", "size/B" or "payload B". The group is the letter.
_FINAL_B = re.compile(r"(?:[(\[{/]|\b(?:in|size|length|len|data|payload|task))\W*(b)\W*$", re.IGNORECASE)
# Matches a name that ends in a letter, such as "size_A" or "size (B)". The groups are the text before and after it.
_ENDS_IN_LETTER = re.compile(r"(.*(?<![A-Z]))[A-Za-z](\W*)")

# These patterns find the unit of a quantity that is not a size.

# Matches "/" or " per ".
_PER = r" ?(?:/|per) ?"
# Matches a data rate, such as "Mbps", "kB/s", "bytes per second", "bitrate" or "kbit s".
_RATE = _as_separate_word(
    rf"(?:{_SIZE_PATTERN}|b)(?:{_PER}{TIME_UNIT}| ?rate| ?ps| (?-i:s)$| sec)|(?:[kmg] )?{RATE_UNIT}"
)
# Matches a cost for each unit of size, such as "cycles per bit" or "uJ/byte".
_PER_SIZE = _as_separate_word(rf"(?:cycles?|[mun]?j|joules?){_PER}(?:{_SIZE_PATTERN}|b)")
# Matches "Mcycles" or "packet count", or a final unit as in "duration ms" or "cpu GHz", but not "packets size".
_OTHER_QUANTITY = _as_separate_word(
    rf"{WORK_UNIT}(?! ?(?:size|len))|(?:packet|pkt|cycle) ?count"
    r"|(?:(?<= )s|[mun]s|(?:milli|micro|m)?sec(?:ond)?s?|[kmg]? ?hz|dbm?|percent)$"
)

# These patterns find a sign that the sizes are scaled by a factor that the reader cannot be sure of.

# Matches the "k_bits" of "L_k_bits", where k may mean kilo or may be a user's index.
_INDEX_OR_PREFIX = re.compile(rf"(?<![a-z])[kmg]_{SIZE_WORD}|(?<=_)[kmg] {SIZE_WORD}", re.IGNORECASE)
# Matches any of the signs of a scale factor that are shown beside its parts.
_SCALE = re.compile(
    r"(?<![a-z])[x\xd7*] ?10|10 ?(\^|\*\*)|\b1e\d|thousands?|millions?"  # "x1000", "10^3", "1e3", "thousands"
    rf"|(?:[(\[]|\bin )\d+ ?{SIZE_UNIT}\b"  # "(1000 bytes)", "in 512 B"
    r"|(?:[(\[]|size )[kmg][)\]]?$"  # "(K)", "size M"
    r"|[a-z]+(?:bytes?|octets?|[kmg]bits?)\b",  # "memkbytes", in which a prefix may be hidden
    re.IGNORECASE,
)


@dataclass(frozen=True)
class WrittenUnit:
    """A unit as a file writes it.

    Attributes:
        text: its spelling, such as "kb".
        meanings: the entries of `SIZE_UNITS` that it may stand for, such as "kbit" and "kB". It has several if it is
            ambiguous, and none if it is the unit of another quantity.
    """

    text: str
    meanings: tuple[str, ...]

    def agrees_with(self, unit: str) -> bool:
        """Return whether this may mean the user's `unit`. "KB" may mean "KiB", because many programs write it so."""
        decimal_unit = standard_spelling(unit.replace("iB", "B"))
        return unit in self.meanings or decimal_unit in self.meanings


def parse_size_unit(text: str) -> WrittenUnit:
    """Return the meanings of a unit of size. "kb" has two, as files use a small b for bytes as often as for bits."""
    word = text.replace(" ", "").replace("-", "")
    if word.endswith("b"):
        prefix = word[:-1]
        as_bits = _standard_size_spelling(f"{prefix}bit")
        as_bytes = _standard_size_spelling(f"{prefix}byte")
        return WrittenUnit(word, (as_bits, as_bytes))

    unit = _standard_size_spelling(word)
    if unit in SIZE_UNITS:
        return WrittenUnit(word, (unit,))
    return WrittenUnit(word, SIZE_UNITS)  # The unit is not supported, so the user is asked to choose one.


def _standard_size_spelling(word: str) -> str:
    """Return a unit's spelling in `SIZE_UNITS`. The case of a prefix is ignored, because no size is in millibits."""
    if word in ("b", "B"):
        return standard_spelling(word)
    if word.lower() in ("bit", "bits"):
        return standard_spelling(word.lower())
    word = word.capitalize()
    if word.endswith("b"):
        word = word[:-1] + "B"  # Capitalising turned "KB" into "Kb".
    return standard_spelling(word)


def unit_in_name(name: str, other_names: Sequence[str] = ()) -> WrittenUnit | None:
    """Return the unit that a column's name gives, or None if it gives none. `other_names` are the table's names."""
    words = _with_spaces_between_words(name)
    ends_in_label = _last_letter_is_label(name, other_names)

    # "Mbit/s" and "cycles per bit" contain a unit of size, so they must be ruled out first.
    other_unit = _RATE.search(words) or _PER_SIZE.search(words)
    if other_unit:
        return WrittenUnit(other_unit[0], ())
    for text in texts_in_brackets(name):
        if is_unit(text) and not _STARTS_WITH_SIZE.match(text) and not ends_in_label:
            return WrittenUnit(text, ())  # An example is "t (ms)".

    unclear_scale = _unclear_scale(name)
    if unclear_scale:
        return WrittenUnit(unclear_scale, SIZE_UNITS)

    size_words = _size_words(words)
    final_b = _FINAL_B.search(words)
    if final_b and not size_words and not ends_in_label:
        size_words = [final_b[1]]
    if size_words:
        return _combine_units([parse_size_unit(word) for word in size_words])

    other_unit = _OTHER_QUANTITY.search(words)
    if other_unit:
        return WrittenUnit(other_unit[0], ())
    return None


def _size_words(words: str) -> list[str]:
    """Return the units of size in a name.

    Beside a unit in brackets, as in "task bits (Mbit)", a plain "bits" or "bytes" only names the quantity.
    """
    sizes = _SIZE.findall(words)
    sizes_in_brackets = _SIZE.findall(" ".join(texts_in_brackets(words)))
    if not sizes_in_brackets:
        return sizes
    return sizes_in_brackets + [size for size in sizes if not _UNPREFIXED_SIZE.fullmatch(size)]


def texts_in_brackets(name: str) -> list[str]:
    """Return what the name has in brackets, except numbers and dashes: "size (in KB) [2]" gives ["KB"]."""
    texts = _BRACKETS.findall(unicodedata.normalize("NFKC", name))
    return [text.strip().removeprefix("in ") for text in texts if _LETTER_OR_PERCENT.search(text)]


def _with_spaces_between_words(name: str) -> str:
    """Return the name with a space between its words: "taskSizeKB" gives "task Size KB"."""
    words = unicodedata.normalize("NFKC", name).replace("_", " ")
    words = _WORD_BEFORE_UNIT.sub(r"\1 ", words)
    words = _UNIT_BEFORE_WORD.sub(r"\1 ", words)
    return _CAMEL_CASE_BOUNDARY.sub(" ", words).strip()


def _unclear_scale(name: str) -> str | None:
    """Return the part of the name that may scale the sizes, as in "size (1000 bytes)" or "memkbytes", if any."""
    index_or_prefix = _INDEX_OR_PREFIX.search(name)
    if index_or_prefix:
        return index_or_prefix[0]
    for match in _SCALE.finditer(_with_spaces_between_words(name)):
        if not _SIZE.fullmatch(match[0]):  # An ordinary unit such as "kilobytes" is clear.
            return match[0].strip("([])")
    return None


def _last_letter_is_label(name: str, other_names: Sequence[str]) -> bool:
    """Return whether another name differs from this one only in its last letter, as "size_A" does from "size_B"."""
    match = _ENDS_IN_LETTER.fullmatch(name)
    if match is None:
        return False
    before, after = match.groups()
    # For "size_B", this matches "size_" followed by any one letter.
    similar_name = re.compile(re.escape(before) + "[A-Za-z]" + re.escape(after))
    return any(other != name and similar_name.fullmatch(other) for other in other_names)


def _combine_units(units: list[WrittenUnit]) -> WrittenUnit:
    """Combine the units of one name. "kb" and "kB" share the meaning "kB". "KB" and "MB" share none, so both remain."""
    all_meanings = chain.from_iterable(unit.meanings for unit in units)
    meanings = list(dict.fromkeys(all_meanings))
    shared_meanings = [meaning for meaning in meanings if all(meaning in unit.meanings for unit in units)]
    distinct_texts = dict.fromkeys(unit.text for unit in units)
    return WrittenUnit(" and ".join(distinct_texts), tuple(shared_meanings or meanings))
