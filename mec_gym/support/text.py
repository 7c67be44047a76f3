"""Decodes the bytes of users' files as text, and parses text as TOML with helpful errors."""

import codecs
import re
import tomllib
from collections.abc import Sequence
from typing import Any
from unicodedata import normalize

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The encodings from before Unicode that a file may have, in the order in which they are tried.
_CODE_PAGES = (
    "cp1252", "gb18030", "cp932", "cp949", "cp950", "cp1251", "cp1250", "cp1253", "cp1254", "cp1255", "cp1256",
    "cp1257", "cp1258", "cp874", "euc_jp", "koi8_r", "iso8859_2", "iso8859_15", "cp850", "mac_roman",
)  # fmt: skip
_WESTERN_CODE_PAGE = "cp1252"
# An encoding is guessed from this many bytes at the start of a file.
_SAMPLE_BYTES = 200_000
# A decoder puts this character in place of bytes that it cannot read.
_REPLACEMENT_CHARACTER = "\ufffd"
BACKSLASH_HINT = (
    "Between double quotes a backslash starts an escape, so write a Windows path in single quotes, "
    r"as in 'C:\data\trace.csv', or with /."
)


def unicode_encoding(raw: bytes) -> str:
    """Return the Unicode encoding that the first bytes indicate, or UTF-8 if they indicate none."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of an ASCII character.
    if b"\0" in raw[:2]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def guess_encoding(raw: bytes, names: Sequence[str] = ()) -> str:
    """Guess the encoding of a file in which the words `names` are expected.

    The result is a Unicode encoding if the bytes fit one. Otherwise it is a code page in which all the non-ASCII
    `names` appear, or else the likeliest code page.
    """
    encoding = unicode_encoding(raw)
    if encoding != "utf-8-sig" or raw.startswith(codecs.BOM_UTF8) or raw.isascii():
        return encoding
    sample = _non_ascii_lines(raw)
    if _REPLACEMENT_CHARACTER not in sample.decode(errors="replace"):
        return encoding

    expected_words = [_normalised(name) for name in names if not name.isascii()]
    if expected_words:
        for candidate in (encoding, *_CODE_PAGES):
            text = _normalised(sample.decode(candidate, errors="replace"))
            if all(word in text for word in expected_words):
                return candidate

    # Without three non-ASCII bytes in a row, these are accents among plain letters, and too few for statistics.
    if not re.search(rb"[\x80-\xff]{3}", sample):
        return _WESTERN_CODE_PAGE
    from charset_normalizer import from_bytes

    matches = from_bytes(sample, cp_isolation=list(_CODE_PAGES))
    return matches[0].encoding if matches else encoding


def _non_ascii_lines(raw: bytes) -> bytes:
    """Return the lines near the start of a file that are not pure ASCII."""
    # The last line may be cut in the middle of a character, so it is left out unless it is the only one.
    lines = raw[:_SAMPLE_BYTES].splitlines()[:-1]
    if not lines:
        lines = [raw]
    return b"\n".join(line for line in lines if not line.isascii())


def _normalised(text: str) -> str:
    """Return text in a form that can be compared regardless of case, and of how its characters are composed."""
    return normalize("NFKC", text).casefold()


def decode(raw: bytes, source: object, encoding: str | None = None) -> str:
    """Decode a text file as editors and spreadsheets save it, and convert its line ends to `\\n`."""
    # Numbers and keys are ASCII. A wrong encoding affects only comments and names, so unreadable bytes are replaced.
    text = raw.decode(encoding or unicode_encoding(raw), errors="replace")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"{source} is not plain text: line {line} holds binary data, as after a write was cut off.")

    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\xa0", " ")  # A no-break space becomes a plain one.
    return text.lstrip("\ufeff").rstrip("\x1a")  # Drop a byte order mark, and DOS's end-of-file mark.


def parse_toml(text: str, source: object) -> dict[str, Any]:
    """Parse a settings file. An error quotes the wrong line, and says how to write it."""
    try:
        values = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        line = _line_of_error(text, error)
        advice = _advice_for_line(line, error)
        raise ValueError(f"{source} is not valid TOML: {error}, in `{line.strip():.120}`. {advice}") from None
    except RecursionError:
        raise ValueError(f"{source} is not valid TOML: its brackets nest too deeply.") from None
    if _REPLACEMENT_CHARACTER in repr(values):
        raise ValueError(f"{source} has a value in a legacy encoding, which would be garbled. Save the file as UTF-8.")
    return values


def _line_of_error(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Return the line that the error names. An error at the end of the file names none, and gets the last line."""
    match = re.search(r"at line (\d+)", str(error))
    if match:
        line_number = int(match[1])
        return text.split("\n")[line_number - 1]
    return text.rstrip().split("\n")[-1]


def _advice_for_line(line: str, error: tomllib.TOMLDecodeError) -> str:
    """Return the remedy for the likeliest mistake in a line that is not valid TOML."""
    if _REPLACEMENT_CHARACTER in line:
        return "The line is in a legacy encoding. Save the file as UTF-8."
    if re.search(r'"[^"]*\\', line):
        return BACKSLASH_HINT
    if re.search("overwrite|twice", str(error)):
        return "Give each key and each [table] once."
    if re.search(r"=\s*(True|False|TRUE|FALSE)\b", line):
        return "Write true and false in lower case."
    if re.match(r"\s*[\w.]+\s*:|\s*\{", line):
        return "Write each line as key = value: the file is TOML, not YAML or JSON."
    return 'Text and values with units go in straight quotes, as in "40 dBm", and decimals take a point.'
