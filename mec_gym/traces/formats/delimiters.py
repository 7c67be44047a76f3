"""Lines of a text table: which are blank or comments, and what splits the others into cells."""

import csv
import re
from itertools import pairwise
from typing import TypeAlias

from mec_gym.traces.formats.cells import SHEET_ERROR, parse_number
from mec_gym.traces.formats.unit_words import SIZE_UNIT

Delimiter: TypeAlias = str | None  # None stands for spaces.
# In order of preference: a row with semicolons may also hold decimal commas.
DELIMITERS = ("\t", ";", "|", ",", None)
_SNIFFED_LETTERS = 4000
_DECIMAL_COMMA = re.compile(r"[-\u2212]?\d+,\d+([eE][-+]?\d+)?(\s*dBm?)?")
_ERROR_FIRST = re.compile(rf'\s*"?(#N/A|(?!##)(?:{SHEET_ERROR.pattern})"?(\s*$|\s*[,;|\t]|\s+[-\d#])|##+[,;|\t])', re.I)


def split(line: str, delimiter: Delimiter) -> list[str]:
    if '"' not in line:
        return line.split(delimiter)
    try:
        reader = csv.reader([line if delimiter else line.strip()], delimiter=delimiter or " ", skipinitialspace=True)
        return next(reader)
    except csv.Error:  # A cell too long for it.
        return line.split(delimiter)


def trimmed(line: str, delimiter: Delimiter) -> list[str]:
    cells = [cell.strip() for cell in split(line, delimiter)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_blank(line: str) -> bool:
    return not line.strip(' \t,;|"')


def is_comment(line: str) -> bool:
    if line.lstrip().startswith(("#", "%", '"#')):
        return not _ERROR_FIRST.match(line)
    if line.startswith(("```", "sep=")):
        return True
    return ("---" in line or "===" in line) and not line.strip(" -=+|:")  # A rule under the header.


def without_size_units(sample: list[str], keep_spaced_units: bool = False) -> list[str]:
    """The lines with "12" for a cell such as "12 KB", so that it counts as a number while the table is sought.

    Where spaces split the cells, a unit after a space is a cell of its own and must be kept.
    """
    gap = "" if keep_spaced_units else "[ \xa0\u202f]*"
    size = re.compile(rf'(?<![\w(\[])([\d.]{{1,30}}(?:e[-+]?\d+)?){gap}{SIZE_UNIT}(?=[\s,;|"]|$)', re.IGNORECASE)
    if len(sample) > 2 and sum(1 for line in sample if size.search(line)) == 1:
        return sample  # One such line is a title, or a header such as "64B,128B".
    return [size.sub(r"\1", line) for line in sample]


def count_numbers(line: str, delimiter: Delimiter) -> int:
    cells = trimmed(line[:_SNIFFED_LETTERS], delimiter)
    return sum(cell[-1:] not in ("", ",") and parse_number(cell) is not None for cell in cells)


def find_delimiter(sample: list[str], source: str) -> Delimiter:
    scores = {mark: sum(min(count_numbers(line, mark), 3) for line in sample) for mark in DELIMITERS}
    best, last = max(scores, key=scores.__getitem__), sample[-1] if sample else ""
    if best is None:
        # Spaces within cells, as in "5 Jan 2024,gateway,-71", can yield more numbers than the true delimiter.
        words = "".join(cell for cell in split(last, None) if parse_number(cell) is None)
        marks = [mark for mark in DELIMITERS if mark and mark in words and 2 * scores[mark] >= len(sample)]
        return max(marks, key=scores.__getitem__, default=None)
    _check_leading_commas(sample, source)
    return ";" if best == "," and _is_one_column(sample, source) else best


def _check_leading_commas(sample: list[str], source: str) -> None:
    """Among whole numbers in one column, ",25" may be 0.25, or 25 after a stray separator."""
    lines = [line.strip() for line in sample]
    unclear = [line for line in lines if re.fullmatch(r",\s*\d+", line)]
    has_whole_numbers = any(re.fullmatch(r"\d{2,}", line) for line in lines)
    if unclear and has_whole_numbers and not any(map(_DECIMAL_COMMA.fullmatch, lines)):
        raise ValueError(
            f"{source}, in the row {unclear[0]!r}: is the comma a decimal mark or a stray separator? "
            "Write 0 before it, or remove it."
        )


def _is_one_column(sample: list[str], source: str) -> bool:
    """Whether the commas are the decimal marks of a single column."""
    lines = [line.strip() for line in sample]
    rows = [line for line in lines if count_numbers(line, ",")]
    if not all("," not in row or _DECIMAL_COMMA.fullmatch(row) for row in rows):
        return False
    firsts = [int(whole) for row in rows if (whole := row.partition(",")[0]).isdecimal() and len(whole) < 20]
    if len(firsts) == len(rows) > 2 and all(before < after for before, after in pairwise(firsts)):
        return False  # A counter or a time, then a reading.
    top = lines[max(0, lines.index(rows[0]) - 1)]
    if "," not in top or 10 * sum("," not in row for row in rows) >= len(rows):
        return True
    if count_numbers(top, ",") and all(row[0] in "-\u2212" or "e" in row.lower() for row in rows):
        raise ValueError(f"{source}: is {rows[0]!r} one number or two? Add a header line that names each column.")
    return False
