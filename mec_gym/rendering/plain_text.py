"""Write the step of a plain `Problem` as text, which lists the task's own named values and nothing else."""

import numpy as np

from mec_gym.core.scene import PlainScene
from mec_gym.support.checks import Array
from mec_gym.support.formatting import format_named_value, format_with_unit

_MAX_LISTED_ENTRIES = 6


def plain_text(title: str, scene: PlainScene) -> str:
    lines = [title]
    for heading, rows in labelled_values(scene).items():
        lines.append(heading)
        for label, text in rows:
            lines.append(f"  {label}: {text}")
    return "\n".join(lines) + "\n"


def labelled_values(scene: PlainScene) -> dict[str, list[tuple[str, str]]]:
    """Return the rows under each heading. A row has a value's name in words, and its entries as text."""
    groups = {}
    for heading, arrays in scene.groups.items():
        rows = []
        for name, values in arrays.items():
            label, _ = format_named_value(name, 0)
            rows.append((label, _entries_text(name, values, scene.units.get(name))))
        groups[heading] = rows
    return groups


def _entries_text(name: str, values: Array, unit: str | None) -> str:
    """List the entries of a small array, or give the shape and the range of a large one."""
    array = np.asarray(values)
    if array.size > _MAX_LISTED_ENTRIES:
        shape = " x ".join(str(length) for length in array.shape)
        smallest = _value_text(name, array.min(), unit)
        largest = _value_text(name, array.max(), unit)
        return f"{shape} values from {smallest} to {largest}"

    rows = []
    for row in np.atleast_2d(array):
        value_texts = [_value_text(name, value, unit) for value in row.ravel()]
        rows.append(", ".join(value_texts))
    return " | ".join(rows)


def _value_text(name: str, value: float, unit: str | None) -> str:
    """Write the value in the given unit, or without one in the unit that ends its name."""
    if unit is not None:
        return format_with_unit(value, unit)
    _, text = format_named_value(name, value)
    return text
