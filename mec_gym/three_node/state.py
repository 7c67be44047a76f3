"""`State`, which gives names to the numbers that describe a step of a three-node task."""

from mec_gym.core import StateTable
from mec_gym.model import Block
from mec_gym.model.block import BLOCK, GAINS
from mec_gym.support.checks import Array


class Field:
    """Declares one more number in a subclass of `State`. It starts at 0.

    Example:
        >>> class WithBattery(mec_gym.State):
        ...     battery_j = mec_gym.Field()
        >>> state = WithBattery(np.zeros((2, WithBattery.width)))
        >>> state.battery_j = 0.5
        >>> state.battery_j
        array([0.5, 0.5])
    """

    def __set_name__(self, owner: type["State"], name: str) -> None:
        """Take the next free column of the class that declares this field."""
        self._column = owner.width
        owner.width += 1

    def __get__(self, state: "State | None", owner: type) -> Array:
        if state is None:  # The field is being read from the class.
            return self  # type: ignore[return-value]
        return state.table[..., self._column]

    def __set__(self, state: "State", values: Array | float) -> None:
        state.table[..., self._column] = values


class State(StateTable):
    """A batch of steps. Each field has the batch's shape: `[n]`, or `[steps, episodes]` for whole episodes.

    Fields can be assigned to, and indexing picks steps. A task with several users lays out `table` in its own way.

    Attributes:
        task_bits: the bits that are there to be computed.
        duration_s: the block's length, in seconds.
        gain_user_helper, gain_user_ap, gain_helper_ap: linear power gains. `gains` has all three, `[..., 3]`.
        block: those five fields as a `Block`, for `solve`, `execute` and `capacity`.
        table: all the fields side by side, `[..., width]`, as compiled code takes them.

    Example:
        >>> state = mec_gym.State(mec_gym.sample_blocks(3, "paper").table)
        >>> state[:2].task_bits
        array([100000., 100000.])
    """

    __slots__ = ()
    width = 0
    task_bits = Field()
    duration_s = Field()
    gain_user_helper = Field()
    gain_user_ap = Field()
    gain_helper_ap = Field()

    @property
    def gains(self) -> Array:
        return self.table[..., GAINS]

    @property
    def block(self) -> Block:
        return Block.from_table(self.table[..., BLOCK])
