"""Measured link gains, read from a file."""

import logging
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np

from mec_gym.model.block import MAX_GAIN
from mec_gym.scenarios.array_table import ArrayTable
from mec_gym.scenarios.text_table import TextTable
from mec_gym.scenarios.trace_settings import Trace
from mec_gym.support.checks import Array, choice, unknown, whole
from mec_gym.support.files import PathLike

Column: TypeAlias = str | int
Table: TypeAlias = TextTable | ArrayTable
MAX_TRACE_BYTES = 256_000_000
_LINKS = ("userhelper", "userap", "helperap")


def read_trace(
    path: PathLike,
    columns: Sequence[Column] | None = None,
    unit: str | None = None,
    offset_db: float = 0.0,
    *,
    missing: str = "error",
    rows: tuple[int, int] | None = None,
    variable: str | None = None,
) -> Array:
    """Read `(n, 3)` linear gains, in `Block`'s order, from text, `.npy`, `.npz` or `.mat`, up to 256 MB.

    Args:
        path: the file.
        columns: names or 0-based positions of the user-helper, user-AP and helper-AP links. Needed unless the file
            has just three columns or uses `Block`'s field names.
        unit: `linear` or `db`. Needed unless the column names say dB or every value lies in [0, 1].
        offset_db: added to every gain.
        missing: what to do with a row that lacks a value: `error`, `hold` the last value, or `drop` the row.
        rows: `(start, stop)`, the rows of data to keep, counted as in a Python slice.
        variable: which matrix of an `.npz` or `.mat` file to read.
    """
    given = {"columns": columns, "unit": unit, "offset_db": offset_db, "missing": missing, "rows": rows}
    return load_trace(Trace.parse({"path": path, "variable": variable, **given}, "read_trace"))


def load_trace(trace: Trace) -> Array:
    """As `read_trace`, with task sizes in a last column if `task_column` is given."""
    path, unit, offset_db, missing = (
        Path(trace.paths[0]),
        trace.unit and trace.unit.lower(),
        trace.offset_db,
        trace.missing,
    )
    columns = list(trace.columns.values()) if isinstance(trace.columns, dict) else trace.columns
    rows, variable, task_column, count = trace.rows, trace.variable, trace.task_column, len(trace.links)
    choice("unit", unit or "db", ("linear", "db"))
    is_array = path.suffix.lower() in (".npy", ".npz", ".mat")
    if variable is not None and not is_array:
        raise ValueError(f"variable={variable!r} is for .npz and .mat files, but {path} is text.")
    table = ArrayTable(path, MAX_TRACE_BYTES, variable) if is_array else TextTable(path, MAX_TRACE_BYTES)
    picked = _pick(path, table, columns, task_column)
    names = [table.names[index] if table.names else str(index) for index in picked]
    kept = _row_range(path, rows, len(table.lines))
    values, lines = table.read(picked, kept), table.lines[kept]
    if task_column is not None and isinstance(table, TextTable) and table.may_group_thousands(picked[count], kept):
        raise ValueError(
            f"{path}, row {lines[0]}: the comma in column {names[count]!r} may group thousands. Remove it."
        )

    def refuse(wrong: Array, cause: str) -> None:
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            raise ValueError(f"{path}, row {lines[row]}, column {names[column]!r}: {cause.format(values[row, column])}")

    gains = values[:, :count]
    if missing == "error":
        refuse(np.isnan(values), "the value is missing (empty, a dash or NaN). Set `missing` to 'hold' or 'drop'.")
    in_db = _is_db(path, unit, names[:count], offset_db, gains, refuse)
    with np.errstate(over="ignore"):
        linear = 10 ** ((gains + offset_db) / 10) if in_db else gains * 10 ** (offset_db / 10)
    refuse(linear < 0, "a linear gain cannot be negative, got {:g}. If it is in dB, set `unit` to 'db'.")
    refuse(linear > MAX_GAIN, f"{{:g}} gives a gain above {MAX_GAIN:g}. Check `unit` and `offset_db`.")
    refuse(((values < 0) | (values > 1e15)) & (np.arange(len(picked)) == count), "a task has 0 to 1e15 bits, got {:g}.")
    if (linear > 1).any():
        logging.getLogger("mec_gym").warning("%s has gains above 1 (0 dB). Is offset_db right?", path)
    values[:, :count] = linear
    if missing == "hold":
        refuse(np.isnan(values[:1]), "the value is missing, with none before it to hold. Set `missing` to 'drop'.")
    return _mend(path, values, missing)


def _pick(path: Path, table: Table, columns: Sequence[Column] | None, task_column: Column | None) -> list[int]:
    if table.width < 3 and columns is None:
        raise ValueError(f"{path} has {table.width} column(s), and a trace needs one for each of the three links.")
    picked = _default_columns(path, table) if columns is None else [_find(path, table, name) for name in columns]
    picked += [] if task_column is None else [_find(path, table, task_column)]
    if len(set(picked)) < len(picked):
        raise ValueError(f"{path}: each column can be used once, but the positions chosen are {picked}.")
    return picked


def _default_columns(path: Path, table: Table) -> list[int]:
    keys = [re.sub(r"gain|linear|db|[\W_]", "", name.lower()) for name in table.names or ()]
    if all(keys.count(link) == 1 for link in _LINKS):
        return [keys.index(link) for link in _LINKS]
    other_meaning = re.compile("|".join((*_LINKS, "time.*", "t", "index", "taskbits")))
    if table.width == 3 and not any(other_meaning.fullmatch(key) for key in keys):
        return [0, 1, 2]
    raise ValueError(
        f"{path} has {table.width} columns ({', '.join(table.names or ['no header'])}), and it is ambiguous which are "
        "the user-helper, user-AP and helper-AP links. Give their names or positions in `columns`."
    )


def _find(path: Path, table: Table, column: Column) -> int:
    if not isinstance(column, str):
        return whole(f"{path}: a column's position", column, 0, table.width - 1)
    if table.names is None:
        raise ValueError(f"{path} has no header naming its {table.width} columns, so give {column!r} as a position.")
    found = [index for index, name in enumerate(table.names) if name.casefold() == column.strip().casefold()]
    found = [index for index in found if table.names[index] == column] or found
    if len(found) > 1:
        raise ValueError(f"{path}: column {column!r} is ambiguous. Give one of its positions, {found}.")
    if not found:
        raise ValueError(f"{path}: {unknown('column', column, table.names)}")
    return found[0]


def _row_range(path: Path, rows: tuple[int, int] | None, count: int) -> slice:
    if count == 0:
        raise ValueError(f"{path} holds no rows.")
    if rows is None:
        return slice(None)
    if np.shape(rows) != (2,):
        raise ValueError(f"rows must be (start, stop), got {rows!r}.")
    start = whole(f"{path}: the start of `rows`", rows[0], 0, count - 1)
    return slice(start, whole(f"{path}: the stop of `rows`", rows[1], start + 1, count))


def _is_db(
    path: Path, unit: str | None, names: list[str], offset_db: float, gains: Array, refuse: Callable[[Array, str], None]
) -> bool:
    if unit is not None:
        return unit == "db"
    says_db = [bool(re.search(r"(?<![a-z])db(?![a-z])", name.lower())) for name in names]
    if all(says_db):
        return True
    advice = "so the unit is ambiguous. Set `unit` to 'db' or 'linear'."
    refuse((gains < 0) | (gains > 1), f"{{:g}} is outside [0, 1], {advice}")
    if any(says_db) or offset_db:
        raise ValueError(f"{path}: the values look linear, but a column's name or the offset suggests dB, {advice}")
    return False


def _mend(path: Path, values: Array, missing: str) -> Array:
    gaps = np.isnan(values)
    broken = gaps.any(axis=1)
    if not broken.any():
        return values
    if missing == "drop" and broken.all():
        raise ValueError(f"{path}: every row has a missing value.")
    action = "dropped" if missing == "drop" else "held the last value in"
    warnings.warn(f"{path}: {action} {broken.sum()} of {len(values)} rows with a missing value.", stacklevel=4)
    if missing == "drop":
        return values[~broken]
    last_seen = np.maximum.accumulate(np.where(gaps, 0, np.arange(len(values))[:, None]), axis=0)
    return np.take_along_axis(values, last_seen, axis=0)
