"""Users' bytes as text, and their text as TOML."""

import codecs
import re
import tomllib
from collections.abc import Sequence
from typing import Any
from unicodedata import normalize

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *("cp1252", "gb18030", "cp932", "cp949", "cp950", "cp1251", "cp1250", "cp1253", "cp1254", "cp1255", "cp1256"),
    *("cp1257", "cp1258", "cp874", "euc_jp", "koi8_r", "iso8859_2", "iso8859_15", "cp850", "mac_roman"),
)
_SNIFFED_BYTES = 200_000
BACKSLASH_HINT = (
    "Between double quotes a backslash starts an escape, so write a Windows path in single quotes, "
    r"as in 'C:\data\trace.csv', or with /."
)


def unicode_encoding(raw: bytes) -> str:
    """The Unicode encoding that the first bytes announce; UTF-8 if none."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return encoding


def guess_encoding(raw: bytes, names: Sequence[str] = ()) -> str:
    """A Unicode encoding if the bytes have one; else the code page in which `names` appear, or the likeliest."""
    encoding = unicode_encoding(raw)
    if encoding != "utf-8-sig" or raw.startswith(codecs.BOM_UTF8) or raw.isascii():
        return encoding
    foreign = b"\n".join(line for line in raw[:_SNIFFED_BYTES].splitlines()[:-1] or [raw] if not line.isascii())
    if "\ufffd" not in foreign.decode(errors="replace"):
        return encoding
    if words := [normalize("NFKC", name).casefold() for name in names if not name.isascii()]:
        for page in (encoding, *_CODE_PAGES):
            text = normalize("NFKC", foreign.decode(page, errors="replace")).casefold()
            if all(word in text for word in words):
                return page
    if not re.search(rb"[\x80-\xff]{3}", foreign):
        return _CODE_PAGES[0]  # Accents among plain letters. A few words are too little for statistics.
    from charset_normalizer import from_bytes

    matches = from_bytes(foreign, cp_isolation=list(_CODE_PAGES))
    return matches[0].encoding if matches else encoding


def decode(raw: bytes, source: object, encoding: str | None = None) -> str:
    """Decode a text file as editors and spreadsheets save it, with `\\n` line ends."""
    # Numbers and keys are ASCII. A legacy code page touches only comments and names, where a stray mark is harmless.
    text = raw.decode(encoding or unicode_encoding(raw), errors="replace")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"{source} is not plain text: line {line} holds binary data, as after a write was cut off.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").lstrip("\ufeff").rstrip("\x1a")


def parse_toml(text: str, source: object) -> dict[str, Any]:
    """Parse a settings file. An error quotes the line, and says how to write it."""
    try:
        values = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        raise ValueError(
            f"{source} is not valid TOML: {error}, in `{line.strip():.120}`. {_advice(line, error)}"
        ) from None
    except RecursionError:
        raise ValueError(f"{source} is not valid TOML: its brackets nest too deeply.") from None
    if "\ufffd" in repr(values):
        raise ValueError(f"{source} has a value in a legacy encoding, which would be garbled. Save the file as UTF-8.")
    return values


def _advice(line: str, error: Exception) -> str:
    if "\ufffd" in line:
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
