"""Decide the unit of a trace's task sizes, and convert them to bits."""

import warnings
from dataclasses import dataclass

import numpy as np

from mec_gym.support.checks import Array
from mec_gym.support.units import UNITS
from mec_gym.traces.formats.cells import split_size
from mec_gym.traces.formats.unit_words import is_size_unit
from mec_gym.traces.link_series import Series
from mec_gym.traces.size_names import SIZE_UNITS, WrittenUnit, parse_size_unit, texts_in_brackets, unit_in_name

MAX_TASK_BITS = 1e15
_SAMPLED_ROWS = 50
_BITS_PER_UNIT = UNITS["size"]
_LISTED_UNITS = ", ".join(SIZE_UNITS)


@dataclass(frozen=True)
class TaskSizes:
    """Task sizes in `bits`, which are NaN where missing, and the `units` that they were converted from."""

    bits: Array
    units: tuple[str, ...]


def task_sizes(tasks: Series, task_unit: str | None) -> TaskSizes:
    """Convert task sizes to bits.

    A size's unit is the first of these that is given: the unit after the number, `task_unit`, the unit in the column's
    name, or bits.
    """
    if tasks.cell_unit:
        raise ValueError(f"{tasks.location} has {tasks.cell_unit!r} in its cells, which is no unit of size.")
    sizes = tasks.values.real
    bits_per_unit = np.ones(len(sizes))
    used_units = []

    # First come the sizes that have a unit of their own, such as "12 KB".
    cell_units = _units_in_cells(tasks)
    distinct_cell_units = np.unique(cell_units[cell_units != ""])
    for text in distinct_cell_units.tolist():
        has_this_unit = cell_units == text
        unit = _resolve_cell_unit(tasks, has_this_unit, parse_size_unit(text), task_unit)
        bits_per_unit[has_this_unit] = _BITS_PER_UNIT[unit]
        used_units.append(unit)

    # The other sizes have the column's unit. A size that is 0 or missing needs none.
    needs_unit = (cell_units == "") & (np.abs(sizes) > 0)
    if used_units and task_unit is None and _unit_in_column_name(tasks) is None:
        tasks.refuse_where(needs_unit, "{:g} has no unit, but other cells have one. Add it, or set `task_unit`.")
    if needs_unit.any() or not used_units:
        unit = _resolve_column_unit(tasks, task_unit)
        bits_per_unit[needs_unit] = _BITS_PER_UNIT[unit]
        used_units.append(unit)
    elif task_unit is not None and task_unit not in used_units:
        listed = ", ".join(used_units)
        warnings.warn(
            f"{tasks.location} has {listed} in its cells, so `task_unit` {task_unit!r} is not used.", stacklevel=2
        )

    with np.errstate(over="ignore"):
        bits = sizes * bits_per_unit
    is_complex = (sizes != tasks.values) & ~np.isnan(sizes)
    tasks.refuse_where((bits < 0) | (bits > MAX_TASK_BITS) | is_complex, "a task has 0 to 1e15 bits, got {:g}.")
    return TaskSizes(bits, tuple(unit for unit in SIZE_UNITS if unit in used_units))


def _units_in_cells(tasks: Series) -> Array:
    """Return each size's own unit, from the same cell ("12 KB") or the next ("12,KB"), or "" if it has none."""
    table = tasks.table
    rows = np.searchsorted(table.lines, tasks.lines)
    if _next_column_holds_units(tasks, rows[:_SAMPLED_ROWS]):
        units = np.array(_cells_in_next_column(tasks, rows))
        is_unknown = np.array([unit != "" and not is_size_unit(unit) for unit in units])
        tasks.refuse_where(is_unknown & ~np.isnan(tasks.values), "the cell after {:g} is no unit of size.")
        return np.where(is_unknown, "", units)

    (cells,) = table.peek(rows, [tasks.column])
    if not isinstance(cells, list):
        return np.full(len(rows), "")  # The file stores numbers, and not text.
    return np.array([split_size(cell)[1] for cell in cells])


def _cells_in_next_column(tasks: Series, rows: Array) -> list[str]:
    (cells,) = tasks.table.peek(rows, [tasks.column + 1])
    return [str(cell).strip() for cell in cells]


def _next_column_holds_units(tasks: Series, rows: Array) -> bool:
    """Return whether the column after the sizes has cells such as "KB" and "MB"."""
    next_column = tasks.column + 1
    if next_column == tasks.table.width:
        return False
    words = set(_cells_in_next_column(tasks, rows)) - {""}
    if "unit" in tasks.table.name(next_column).lower():
        return any(is_size_unit(word) for word in words)
    # Under any other name, a column that holds only "B" is more likely to be a label.
    return all(is_size_unit(word) for word in words) and any(len(word) > 1 for word in words)


def _resolve_cell_unit(tasks: Series, has_this_unit: Array, written: WrittenUnit, task_unit: str | None) -> str:
    """Return the meaning of a unit in the cells. An ambiguous one, such as "kb", needs `task_unit` to decide."""
    if task_unit is not None and written.agrees_with(task_unit):
        return task_unit
    if len(written.meanings) > 1:
        tasks.refuse_where(has_this_unit, _ambiguity_message(written))
    return written.meanings[0]


def _unit_in_column_name(tasks: Series) -> WrittenUnit | None:
    """Return the unit in the column's name, or else in the name of the array that the column is part of."""
    table = tasks.table
    column_unit = unit_in_name(tasks.name, table.names or ())
    if column_unit is not None:
        return column_unit
    array_unit = unit_in_name(table.variable)
    if array_unit is not None and not array_unit.meanings and table.width > 1:
        return None  # The name of a matrix such as "log_dbm" gives the unit of its gains, and not of its task sizes.
    return array_unit


def _resolve_column_unit(tasks: Series, task_unit: str | None) -> str:
    """Return the unit of the sizes that have none in their cells."""
    written = _unit_in_column_name(tasks)
    if task_unit is not None:
        if written is not None and not written.agrees_with(task_unit):
            warnings.warn(
                f"{tasks.location} is named as {written.text!r}, but is read as {task_unit!r}. Check `task_unit`.",
                stacklevel=2,
            )
        return task_unit

    if written is None:
        _warn_of_unknown_unit(tasks)
        return "bit"
    if not written.meanings:
        raise ValueError(
            f"{tasks.location} is named as {written.text!r}, which is no unit of size. Give a column of task sizes. "
            f"If it is one, set `task_unit` to one of {_LISTED_UNITS}."
        )
    if len(written.meanings) > 1:
        raise ValueError(f"{tasks.location}: {_ambiguity_message(written)}")
    return written.meanings[0]


def _ambiguity_message(written: WrittenUnit) -> str:
    choices = " or ".join(repr(unit) for unit in written.meanings if unit in SIZE_UNITS)
    return f"the unit {written.text!r} is ambiguous. Set `task_unit` to {choices}."


def _warn_of_unknown_unit(tasks: Series) -> None:
    """Warn if a column that is read as bits has a name that may hold a unit, such as "size (sectors)" or "B"."""
    possible_units = texts_in_brackets(tasks.name)
    has_lettered_columns = "A" in (tasks.table.names or ())
    if tasks.name == "B" and not has_lettered_columns:
        possible_units.append("B")
    if possible_units:
        warnings.warn(
            f"{tasks.location} is read as bits. If {possible_units[-1]!r} is its unit, set `task_unit` to one of "
            f"{_LISTED_UNITS}. Set it to 'bit' if the sizes are bits.",
            stacklevel=2,
        )
