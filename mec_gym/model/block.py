"""Defines `Block`, the input of one time frame or of an array of them, and the columns of its table."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mec_gym.support.checks import Array, Numbers, check_number_array

BLOCK_FIELDS = ("task_bits", "duration_s", "gain_user_helper", "gain_user_ap", "gain_helper_ap")
# The columns of `Block.table`.
TASK, DURATION, USER_HELPER, USER_AP, HELPER_AP = range(5)
BLOCK_WIDTH = len(BLOCK_FIELDS)
# These pick all of a block's columns, or only its three gains, from a row that starts with a block.
BLOCK = slice(BLOCK_WIDTH)
GAINS = slice(USER_HELPER, BLOCK_WIDTH)

LINK_NAMES = ("user-helper", "user-AP", "helper-AP")
MAX_GAIN = 1e10
GAIN_HINT = " Gains are linear, not dB: gain = 10 ** (db / 10)."
# Each field has a lowest value, a highest value, and a hint for the error if it is outside them.
_FIELD_LIMITS = {
    "task_bits": (0.0, 1e30, ""),
    "duration_s": (1e-30, 1e30, ""),
    "gain_user_helper": (0.0, MAX_GAIN, GAIN_HINT),
    "gain_user_ap": (0.0, MAX_GAIN, GAIN_HINT),
    "gain_helper_ap": (0.0, MAX_GAIN, GAIN_HINT),
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Block:
    """A task, its time limit and the channels during it.

    Each field is a scalar or an array, and the arrays broadcast against each other to the block's `shape`.

    Attributes:
        task_bits: the task's size.
        duration_s: the time in which it must finish.
        gain_user_helper: the linear power gain from the user to the helper, not in dB. A gain of 0 means no link.
        gain_user_ap: the gain from the user to the AP.
        gain_helper_ap: the gain from the helper to the AP.

    Example:
        >>> gains = dict(gain_user_helper=15e-10, gain_user_ap=3e-10, gain_helper_ap=7e-10)
        >>> block = mec_gym.Block(task_bits=[5e4, 1e5], duration_s=0.1, **gains)
        >>> block.shape, block.duration_s.tolist()
        ((2,), [0.1, 0.1])
    """

    task_bits: Numbers
    duration_s: Numbers
    gain_user_helper: Numbers
    gain_user_ap: Numbers
    gain_helper_ap: Numbers

    if TYPE_CHECKING:

        def __init__(
            self,
            *,
            task_bits: ArrayLike,
            duration_s: ArrayLike,
            gain_user_helper: ArrayLike,
            gain_user_ap: ArrayLike,
            gain_helper_ap: ArrayLike,
        ) -> None: ...

    def __post_init__(self) -> None:
        values = []
        for name in BLOCK_FIELDS:
            value = getattr(self, name)
            low, high, hint = _FIELD_LIMITS[name]
            # A valid Python float skips the check of arrays, which is slow for a single block.
            if not (type(value) is float and low <= value <= high):
                value = check_number_array(name, value, low, high, hint)
            values.append(value)

        if all(type(value) is float or np.ndim(value) == 0 for value in values):
            table = np.array(values)
            table.flags.writeable = False
            columns = table.tolist()
        else:
            table = _stack_fields(values)
            table.flags.writeable = False  # The views below inherit this.
            columns = list(np.moveaxis(table, -1, 0))

        # The class is frozen, so its fields are replaced through `__dict__`.
        self.__dict__.update(zip(BLOCK_FIELDS, columns, strict=True), _table=table)

    @classmethod
    def from_table(cls, table: Array) -> "Block":
        """Build a block from an array `[..., 5]` in the order of the fields."""
        columns = np.moveaxis(table, -1, 0)
        fields = dict(zip(BLOCK_FIELDS, columns, strict=True))
        return cls(**fields)

    @property
    def table(self) -> Array:
        """The fields as one array `[..., 5]`."""
        return self.__dict__["_table"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.table.shape[:-1]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Block) and np.array_equal(self.table, other.table)

    def __hash__(self) -> int:
        # Adding 0.0 turns -0.0 into 0.0, so that equal blocks have equal bytes.
        return hash((self.shape, (self.table + 0.0).tobytes()))


def _stack_fields(values: list[Numbers]) -> Array:
    """Broadcast the five fields against each other, and return them as one array `[..., 5]`."""
    try:
        return np.stack(np.broadcast_arrays(*values), axis=-1)
    except ValueError:
        shapes = {name: np.shape(value) for name, value in zip(BLOCK_FIELDS, values, strict=True)}
        raise ValueError(f"A block's fields must broadcast to one shape, got {shapes}.") from None
