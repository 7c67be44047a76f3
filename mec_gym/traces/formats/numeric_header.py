"""Decide whether a first row that has numbers in it is a header, such as the "0,1,2" that pandas writes."""

from itertools import chain

from mec_gym.traces.formats.cells import is_text, is_typical_gain, parse_number
from mec_gym.traces.formats.table import TableRequest


def is_numeric_header(row: list[str], rows_below: list[list[str]], request: TableRequest, location: str) -> bool:
    """Return whether `row` names the columns. If that cannot be decided, raise an error that asks the user.

    `location` names the row in that error.
    """
    if request.header is not None:
        return request.header
    if not rows_below:
        return False
    if request.names and set(request.names) <= set(row):
        return True  # The user asked for columns such as "1" and "2" by name.

    # The numbers in a header are distinct and unsigned integers.
    labels = [cell for cell in row if cell and not is_text(cell)]
    are_integers = all(label.isdecimal() for label in labels)
    if not labels or not are_integers or len(set(labels)) < len(labels):
        return False

    columns_below = [_parse_column(rows_below, column) for column in range(len(row))]
    for cell, column_values in zip(row, columns_below, strict=True):
        if is_text(cell) and None not in column_values:
            return True  # A word stands above a column of numbers, as in "time,1,2,3".

    counts_from_zero = labels == [str(position) for position in range(len(labels))]
    if len(labels) < len(row):
        # pandas writes ",0,1,2", with a blank cell above the row index.
        return counts_from_zero and row == ["", *labels]

    # Missing values are left out. They are NaN, which differs from itself.
    values = [value for value in chain.from_iterable(columns_below) if value is not None and value == value]
    if values and all(isinstance(value, complex) or is_typical_gain(value) for value in values):
        # Integers such as "12,13,23" cannot be readings of the same kind as "-71,-88,-74" below them.
        return counts_from_zero or len(row) >= 3
    if not counts_from_zero or len(row) < 3:
        return False

    # "0,1,2" is a header above "0.5,0.2,0.7". Above "3,1,4" it could also be data.
    if all(isinstance(value, float) and value >= 0 and value.is_integer() for value in values):
        line = ",".join(row)
        raise ValueError(f"{location}: is {line!r:.60} a header or data? Set `header` to true or false.")
    return True


def _parse_column(rows: list[list[str]], column: int) -> list[float | complex | None]:
    """Parse the cells of one column, in the rows that are long enough to have it. Text gives None."""
    return [parse_number(row[column]) for row in rows if column < len(row)]
