"""What the frame of a plain problem shows, as data."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mec_gym.support.checks import Array


class PlainScene(NamedTuple):
    """One step's named values.

    Attributes:
        groups: under each heading, such as "state", the values by name.
        units: the unit of any value whose name does not end in it.
        draw: the task's own drawing on matplotlib axes. It takes the place of the values in a picture.
        work: what there is to do, for the title.
    """

    groups: dict[str, dict[str, Array]]
    units: dict[str, str]
    draw: Callable[[Any], object] | None = None
    work: str = ""
