"""Defines the data that the frame of a plain `Problem` shows. The package `rendering` draws it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from mec_gym.support.checks import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PlainScene(NamedTuple):
    """The named values of one step.

    Attributes:
        groups: the values by name, under headings such as "state".
        units: the unit of each value whose name does not end in its unit.
        draw: the task's own function for drawing the step on matplotlib axes. A picture shows it and not the values.
        work: a description of the step's work, for the frame's title.
    """

    groups: dict[str, dict[str, Array]]
    units: dict[str, str]
    draw: Callable[["Axes"], object] | None = None
    work: str = ""
