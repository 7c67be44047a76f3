"""Split the lines of a text table into cells, tell blank lines and comments from rows, and detect the delimiter."""

import csv
import re
from itertools import pairwise
from typing import TypeAlias

from mec_gym.traces.formats.cells import MINUS_SIGN, SHEET_ERROR, is_text
from mec_gym.traces.formats.unit_words import SIZE_UNIT

Delimiter: TypeAlias = str | None  # None stands for runs of spaces, as in `str.split`.
# A tie goes to the earlier delimiter, because a row such as "-71,5;-80,5" has semicolons and also decimal commas.
DELIMITERS = ("\t", ";", "|", ",", None)
# Numbers are counted in the start of a line only, so that very wide tables stay quick to open.
_EXAMINED_CHARACTERS = 4000
# A line adds at most this much to a delimiter's score, so that one long title cannot outweigh the rows.
_MAX_SCORE_PER_LINE = 3
# A longer run of digits is not taken for a counter or a time.
_MAX_COUNTER_DIGITS = 19

# Matches "-71,5", "4,8e-11" or "-71,5 dBm".
_NUMBER_WITH_DECIMAL_COMMA = re.compile(r"[-\u2212]?\d+,\d+([eE][-+]?\d+)?(\s*dBm?)?")
# Matches a row that looks like a comment because its first cell is a spreadsheet error, such as "#N/A,-90",
# "#DIV/0! -90" or "####;-90". It does not match "## Results" or "#NAME? is explained below".
_STARTS_WITH_SHEET_ERROR = re.compile(
    rf'\s*"?(#N/A|(?!##)(?:{SHEET_ERROR.pattern})"?(\s*$|\s*[,;|\t]|\s+[-\d#])|##+[,;|\t])', re.IGNORECASE
)
# Matches ",25".
_COMMA_THEN_DIGITS = re.compile(r",\s*\d+")
# Matches "70", but not "7".
_SEVERAL_DIGITS = re.compile(r"\d{2,}")


def split(line: str, delimiter: Delimiter) -> list[str]:
    """Return all cells of the line. A delimiter inside quotes does not split a cell."""
    if '"' not in line:
        return line.split(delimiter)
    text = line if delimiter else line.strip()
    try:
        reader = csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True)
        return next(reader)
    except csv.Error:  # A cell is longer than the csv module allows.
        return line.split(delimiter)


def stripped_cells(line: str, delimiter: Delimiter) -> list[str]:
    """Return all cells of the line, each without the spaces around it."""
    return [cell.strip() for cell in split(line, delimiter)]


def trimmed_cells(line: str, delimiter: Delimiter) -> list[str]:
    """Return the stripped cells of the line, without the blank ones at its end: "a, b,," gives ["a", "b"]."""
    cells = stripped_cells(line, delimiter)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_blank(line: str) -> bool:
    """Return whether the line has no content. A spreadsheet saves an empty row as ",,,"."""
    return not line.strip(' \t,;|"')


def is_comment(line: str) -> bool:
    """Return whether the line is a comment such as "# 4 Hz", or markup that is not part of the table."""
    if line.lstrip().startswith(("#", "%", '"#')):
        return not _STARTS_WITH_SHEET_ERROR.match(line)
    if line.startswith(("```", "sep=")):  # These are Markdown's code fence and Excel's line "sep=;".
        return True
    # A horizontal rule under the header, such as "|---|---|" or "=======", is markup too.
    return ("---" in line or "===" in line) and not line.strip(" -=+|:")


def without_size_units(lines: list[str], keep_spaced_units: bool = False) -> list[str]:
    """Return the lines with "12" in place of a cell such as "12 KB", so that the cell counts as a number.

    Set `keep_spaced_units` where spaces split the cells. There, a unit after a space is a cell of its own.
    """
    gap = "" if keep_spaced_units else "[ \xa0\u202f]*"
    # Matches "12KB" or "1.5e3 bytes" at the end of a cell, but not "file12KB" or "(12 KB)". The group is the number.
    size = re.compile(rf'(?<![\w(\[])([\d.]{{1,30}}(?:e[-+]?\d+)?){gap}{SIZE_UNIT}(?=[\s,;|"]|$)', re.IGNORECASE)
    lines_with_sizes = [line for line in lines if size.search(line)]
    if len(lines) > 2 and len(lines_with_sizes) == 1:
        return lines  # A single such line is a title, or a header such as "64B,128B".
    return [size.sub(r"\1", line) for line in lines]


def count_numbers(line: str, delimiter: Delimiter) -> int:
    """Return how many cells of the line hold a number or a mark for a missing value, such as "NA".

    A cell that ends in a comma does not count. Otherwise "1, 2, 3" would seem to be split by spaces.
    """
    cells = trimmed_cells(line[:_EXAMINED_CHARACTERS], delimiter)
    numbers = [cell for cell in cells if cell and not cell.endswith(",") and not is_text(cell)]
    return len(numbers)


def find_delimiter(lines: list[str], source: str) -> Delimiter:
    """Return the delimiter that splits the sampled lines into the most numbers. `source` names the file in errors."""
    scores = {delimiter: _score(lines, delimiter) for delimiter in DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if best is None:
        return _delimiter_hidden_by_spaces(lines, scores)

    _check_leading_commas(lines, source)
    if best == "," and _is_one_column_with_decimal_commas(lines, source):
        return ";"  # The rows have no semicolon, so each stays one cell.
    return best


def _score(lines: list[str], delimiter: Delimiter) -> int:
    counts = [count_numbers(line, delimiter) for line in lines]
    return sum(min(count, _MAX_SCORE_PER_LINE) for count in counts)


def _delimiter_hidden_by_spaces(lines: list[str], scores: dict[Delimiter, int]) -> Delimiter:
    """Return the true delimiter of a table in which spaces scored best, or None if spaces do split it.

    Spaces inside cells, as in "5 Jan 2024,gateway,-71", can give as many numbers as the true delimiter, or more.
    Another delimiter wins if it occurs in the text cells of the last line, and gives a number for every second line.
    """
    last_line = lines[-1] if lines else ""
    text = "".join(cell for cell in split(last_line, None) if is_text(cell))
    candidates = []
    for delimiter in DELIMITERS:
        if delimiter is not None and delimiter in text and 2 * scores[delimiter] >= len(lines):
            candidates.append(delimiter)
    return max(candidates, key=scores.__getitem__, default=None)


def _check_leading_commas(lines: list[str], source: str) -> None:
    """Refuse a line such as ",25" in a single column of integers. It may be 0.25, or 25 after a stray separator."""
    lines = [line.strip() for line in lines]
    ambiguous = [line for line in lines if _COMMA_THEN_DIGITS.fullmatch(line)]
    has_integers = any(_SEVERAL_DIGITS.fullmatch(line) for line in lines)
    has_decimal_commas = any(_NUMBER_WITH_DECIMAL_COMMA.fullmatch(line) for line in lines)
    if ambiguous and has_integers and not has_decimal_commas:
        raise ValueError(
            f"{source}, in the row {ambiguous[0]!r}: is the comma a decimal mark or a stray separator? "
            "Write 0 before it, or remove it."
        )


def _is_one_column_with_decimal_commas(lines: list[str], source: str) -> bool:
    """Return whether rows such as "-71,5" hold one number with a decimal comma, and not two numbers."""
    lines = [line.strip() for line in lines]
    rows = [line for line in lines if count_numbers(line, ",")]
    rows_with_comma = [row for row in rows if "," in row]
    if not all(_NUMBER_WITH_DECIMAL_COMMA.fullmatch(row) for row in rows_with_comma):
        return False
    if _start_with_rising_integers(rows):
        return False  # Rows such as "1,71", "2,74" and "3,70" are a counter or a time, and then a reading.

    # The top line is the header, or the first row if there is none. A header such as "rssi" names a single column.
    first_row = lines.index(rows[0])
    top_line = lines[max(0, first_row - 1)]
    if "," not in top_line:
        return True
    # In two columns every row would have a comma. So one row in ten like "-72" shows that there is a single column.
    rows_without_comma = len(rows) - len(rows_with_comma)
    if 10 * rows_without_comma >= len(rows):
        return True

    # With no header, "-71,5" and "4,8e-11" are as likely to be one reading as two numbers.
    look_like_readings = all(row.startswith(("-", MINUS_SIGN)) or "e" in row.lower() for row in rows)
    if count_numbers(top_line, ",") and look_like_readings:
        raise ValueError(f"{source}: is {rows[0]!r} one number or two? Add a header line that names each column.")
    return False


def _start_with_rising_integers(rows: list[str]) -> bool:
    """Return whether there are at least three rows, and the integer before the first comma rises from row to row."""
    first_cells = [row.partition(",")[0] for row in rows]
    are_integers = all(cell.isdecimal() and len(cell) <= _MAX_COUNTER_DIGITS for cell in first_cells)
    if len(rows) < 3 or not are_integers:
        return False
    return all(int(before) < int(after) for before, after in pairwise(first_cells))
