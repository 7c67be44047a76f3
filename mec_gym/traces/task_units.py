"""The unit of a trace's task sizes, and the bits that they stand for."""

import re
import warnings
from dataclasses import dataclass

import numpy as np

from mec_gym.support.checks import Array
from mec_gym.support.units import UNITS
from mec_gym.traces.formats.cells import split_size
from mec_gym.traces.formats.unit_words import SIZE_UNIT
from mec_gym.traces.link_series import Series
from mec_gym.traces.size_names import SIZE_UNITS, WrittenUnit, notes_in_brackets, size_unit, unit_in_name

MAX_TASK_BITS = 1e15
_SAMPLED_ROWS = 50


@dataclass(frozen=True)
class TaskSizes:
    """`bits` is NaN where a size is missing. `units` are those that were taken, several if the cells differ."""

    bits: Array
    units: tuple[str, ...]


def task_sizes(tasks: Series, task_unit: str | None) -> TaskSizes:
    """A size is in the unit of its cell, else in `task_unit`, else in the unit of its column's name, else in bits."""
    if tasks.cell_unit:
        raise ValueError(f"{_column(tasks)} has {tasks.cell_unit!r} in its cells, which is no unit of size.")
    sizes = tasks.values.real
    written_units = _units_in_cells(tasks)
    bits_per_unit = np.ones(len(sizes))
    units = []
    for text in np.unique(written_units[written_units != ""]).tolist():
        has_unit = written_units == text
        units.append(_unit_of_cells(tasks, has_unit, size_unit(text), task_unit))
        bits_per_unit[has_unit] = UNITS["size"][units[-1]]

    needs_unit = (written_units == "") & (np.abs(sizes) > 0)
    if units and task_unit is None and _named_unit(tasks) is None:
        tasks.refuse(needs_unit, "{:g} has no unit, but other cells have one. Add it, or set `task_unit`.")
    if needs_unit.any() or not units:
        units.append(_unit_of_column(tasks, task_unit))
        bits_per_unit[needs_unit] = UNITS["size"][units[-1]]
    elif task_unit is not None and task_unit not in units:
        warnings.warn(
            f"{_column(tasks)} has {', '.join(units)} in its cells, so `task_unit` {task_unit!r} is not used.",
            stacklevel=2,
        )

    with np.errstate(over="ignore"):
        bits = sizes * bits_per_unit
    is_complex = (sizes != tasks.values) & ~np.isnan(sizes)
    tasks.refuse((bits < 0) | (bits > MAX_TASK_BITS) | is_complex, "a task has 0 to 1e15 bits, got {:g}.")
    return TaskSizes(bits, tuple(unit for unit in SIZE_UNITS if unit in units))


def _column(tasks: Series) -> str:
    return f"{tasks.table.source}: column {tasks.name!r}"


def _units_in_cells(tasks: Series) -> Array:
    """Each size's own unit, or "" if it has none. It follows the number, in the same cell or in the next."""
    table = tasks.table
    rows = np.searchsorted(table.lines, tasks.lines)
    if _is_followed_by_units(tasks, rows[:_SAMPLED_ROWS]):
        units = np.array([str(cell).strip() for cell in table.peek(rows, [tasks.column + 1])[0]])
        is_unknown = np.array([bool(unit) and not _is_size_unit(unit) for unit in units])
        tasks.refuse(is_unknown & ~np.isnan(tasks.values), "the cell after {:g} is no unit of size.")
        return np.where(is_unknown, "", units)
    (cells,) = table.peek(rows, [tasks.column])
    if not isinstance(cells, list):
        return np.full(len(rows), "")
    return np.array([split_size(cell)[1] for cell in cells])


def _is_size_unit(text: str) -> bool:
    return bool(re.fullmatch(SIZE_UNIT, text, re.IGNORECASE))


def _is_followed_by_units(tasks: Series, rows: Array) -> bool:
    next_column = tasks.column + 1
    if next_column == tasks.table.width:
        return False
    words = {str(cell).strip() for cell in tasks.table.peek(rows, [next_column])[0]} - {""}
    if "unit" in tasks.table.name(next_column).lower():
        return any(map(_is_size_unit, words))
    # A column that holds only "B" is more likely a label.
    return all(map(_is_size_unit, words)) and any(len(word) > 1 for word in words)


def _unit_of_cells(tasks: Series, has_unit: Array, written: WrittenUnit, task_unit: str | None) -> str:
    if task_unit is not None and written.allows(task_unit):
        return task_unit
    if len(written.meanings) > 1:
        tasks.refuse(has_unit, _question(written))
    return written.meanings[0]


def _named_unit(tasks: Series) -> WrittenUnit | None:
    """The unit in the column's name, else in the name of the array that it is part of."""
    table = tasks.table
    in_name = unit_in_name(tasks.name, table.names or ())
    if in_name is not None:
        return in_name
    in_variable = unit_in_name(table.variable)
    if in_variable is not None and not in_variable.meanings and table.width > 1:
        return None  # A matrix named "log_dbm" has the unit of its gains.
    return in_variable


def _unit_of_column(tasks: Series, task_unit: str | None) -> str:
    written = _named_unit(tasks)
    if task_unit is not None:
        if written is not None and not written.allows(task_unit):
            warnings.warn(
                f"{_column(tasks)} is named as {written.text!r}, but is read as {task_unit!r}. Check `task_unit`.",
                stacklevel=2,
            )
        return task_unit
    if written is None:
        _warn_of_unknown_unit(tasks)
        return "bit"
    if not written.meanings:
        raise ValueError(
            f"{_column(tasks)} is named as {written.text!r}, which is no unit of size. Give a column of task sizes. "
            f"If it is one, set `task_unit` to one of {', '.join(SIZE_UNITS)}."
        )
    if len(written.meanings) > 1:
        raise ValueError(f"{_column(tasks)}: {_question(written)}")
    return written.meanings[0]


def _question(written: WrittenUnit) -> str:
    choices = " or ".join(repr(unit) for unit in written.meanings if unit in SIZE_UNITS)
    return f"the unit {written.text!r} is ambiguous. Set `task_unit` to {choices}."


def _warn_of_unknown_unit(tasks: Series) -> None:
    notes = notes_in_brackets(tasks.name)
    is_among_letters = "A" in (tasks.table.names or ())
    if tasks.name == "B" and not is_among_letters:
        notes.append("B")
    if notes:
        warnings.warn(
            f"{_column(tasks)} is read as bits. If {notes[-1]!r} is its unit, set `task_unit` to one of "
            f"{', '.join(SIZE_UNITS)}. Set it to 'bit' if the sizes are bits.",
            stacklevel=2,
        )
