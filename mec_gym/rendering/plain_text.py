"""A plain problem's step as text: its own named values, and nothing else."""

import numpy as np

from mec_gym.core.scene import PlainScene
from mec_gym.support.checks import Array
from mec_gym.support.formatting import figure, with_unit

_LISTED_ENTRIES = 6


def plain_text(title: str, scene: PlainScene) -> str:
    lines = [title]
    for heading, rows in labelled_values(scene).items():
        lines.append(heading)
        lines += [f"  {label}: {text}" for label, text in rows]
    return "\n".join(lines) + "\n"


def labelled_values(scene: PlainScene) -> dict[str, list[tuple[str, str]]]:
    """Under each heading, every value's name in words, and its entries as text."""
    groups = {}
    for heading, arrays in scene.groups.items():
        groups[heading] = [
            (figure(name, 0)[0], _entries_text(name, values, scene.units.get(name))) for name, values in arrays.items()
        ]
    return groups


def _entries_text(name: str, values: Array, unit: str | None) -> str:
    """A large array is given by its shape and its range."""

    def text(value: float) -> str:
        return figure(name, value)[1] if unit is None else with_unit(value, unit)

    array = np.asarray(values)
    if array.size <= _LISTED_ENTRIES:
        return " | ".join(", ".join(map(text, row.ravel())) for row in np.atleast_2d(array))
    shape = " x ".join(map(str, array.shape))
    return f"{shape} values from {text(array.min())} to {text(array.max())}"
