"""Defines `Allocation`, and `execute`, which runs an allocation on a block and gives its `Outcome`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mec_gym.model.block import BLOCK_WIDTH, Block
from mec_gym.model.physics import (
    BITS_AT,
    COMPUTING_AT,
    ENERGY_AT,
    FINISHED_AT,
    LATE_AT,
    PLAN_WIDTH,
    POWERS_AT,
    RESULT_WIDTH,
    SLOTS_AT,
    TRANSMIT_AT,
    read_only_rows,
    run_rows,
)
from mec_gym.model.system import System
from mec_gym.support.checks import Array, Numbers, check_number_array

ALLOCATION_FIELDS = ("slots_s", "bits", "powers_w")
_MAX_FIELD_VALUE = 1e30
# These fields of `System` limit the power in slots 1, 2 and 3.
_POWER_CAP_FIELDS = ("user_max_power_w", "user_max_power_w", "helper_max_power_w")

# These pick each field's columns from `Allocation.table`.
SLOTS = slice(SLOTS_AT, BITS_AT)
BITS = slice(BITS_AT, POWERS_AT)
POWERS = slice(POWERS_AT, PLAN_WIDTH)

DEFAULT_SYSTEM = System()


@dataclass(frozen=True, kw_only=True, eq=False)
class Allocation:
    """The decisions for a block. Each field has shape `[..., 3]`.

    Attributes:
        slots_s: the lengths of the slots in which the user sends to the helper, the user broadcasts, and the helper
            relays. The AP computes in the time that is left.
        bits: the bits given to the user, the helper and the AP.
        powers_w: the transmit power in each of the three slots.

    Example:
        >>> allocation = mec_gym.Allocation(slots_s=[0.01, 0, 0], bits=[5e4, 5e4, 0], powers_w=[2, 0, 0])
        >>> float(allocation.slots_s @ allocation.powers_w)  # the transmit energy in joules
        0.02
    """

    slots_s: Array
    bits: Array
    powers_w: Array

    if TYPE_CHECKING:

        def __init__(self, *, slots_s: ArrayLike, bits: ArrayLike, powers_w: ArrayLike) -> None: ...

    def __post_init__(self) -> None:
        arrays = {
            name: check_number_array(name, getattr(self, name), 0.0, _MAX_FIELD_VALUE) for name in ALLOCATION_FIELDS
        }
        shapes = {name: array.shape for name, array in arrays.items()}
        if any(shape[-1:] != (3,) for shape in shapes.values()):
            raise ValueError(f"An allocation's fields must each have shape [..., 3], got {shapes}.")
        same_shape_arrays = np.broadcast_arrays(*arrays.values())
        self._set_table(np.concatenate(same_shape_arrays, axis=-1))

    @classmethod
    def from_table(cls, table: Array) -> "Allocation":
        """Build an allocation from an array `[..., 9]` in the order of the fields."""
        return cls(slots_s=table[..., SLOTS], bits=table[..., BITS], powers_w=table[..., POWERS])

    @classmethod
    def unchecked(cls, table: Array) -> "Allocation":
        """Build an allocation on a solver's array `[..., 9]`, without checking or copying it."""
        allocation = cls.__new__(cls)
        allocation._set_table(table)
        return allocation

    def _set_table(self, table: Array) -> None:
        """Make each field a read-only view of `table`. The class is frozen, so this writes to `__dict__`."""
        table.flags.writeable = False
        self.__dict__.update(
            slots_s=table[..., SLOTS], bits=table[..., BITS], powers_w=table[..., POWERS], _table=table
        )

    @property
    def table(self) -> Array:
        """The fields side by side, `[..., 9]`."""
        return self.__dict__["_table"]


@dataclass(frozen=True, eq=False)
class Outcome:
    """What an allocation cost and finished. Fields have the block's shape, plus a last axis where noted.

    Attributes:
        energy_j: the energy of all transmission, plus that of computing the finished bits.
        late_bits: the task's bits minus the finished bits.
        finished_bits: `[..., 3]`, the bits finished by the user, the helper and the AP.
        unfinished_bits: `[..., 3]`, the bits given to each of them but not finished.
        transmit_j: `[..., 3]`, the transmit energy in each slot.
        computing_j: `[..., 2]`, the computing energy of the user and of the helper.

    Example:
        >>> block = mec_gym.Block(task_bits=3e5, duration_s=0.1, gain_user_helper=0, gain_user_ap=0, gain_helper_ap=0)
        >>> local = mec_gym.Allocation(slots_s=[0, 0, 0], bits=[3e5, 0, 0], powers_w=[0, 0, 0])
        >>> mec_gym.execute(local, block).finished_bits.tolist()  # 2 GHz, at 1000 cycles a bit
        [200000.0, 0.0, 0.0]
    """

    energy_j: Numbers
    late_bits: Numbers
    finished_bits: Array
    unfinished_bits: Array
    transmit_j: Array
    computing_j: Array


def check_inputs(block: object, system: object) -> None:
    """Refuse arguments that are not a `Block` and a `System`."""
    if not isinstance(block, Block) or not isinstance(system, System):
        raise TypeError(f"Expected a Block and a System, got {type(block).__name__} and {type(system).__name__}.")


def execute(allocation: Allocation, block: Block, system: System = DEFAULT_SYSTEM) -> Outcome:
    """Run an allocation on a block. Each node finishes what its link, CPU and time allow, and other bits are late.

    Args:
        allocation: slots, bits and powers, each `[..., 3]`. Only a power above its cap is refused.
        block: one block or an array of them, which broadcasts against the allocation.
        system: the hardware. Without a helper, bits given to it are late, and slots 1 and 3 carry nothing but still
            take their time and energy.

    Returns:
        The `Outcome`: energy in joules and late bits, in total and by node.

    Example:
        >>> gains = dict(gain_user_helper=15e-10, gain_user_ap=3e-10, gain_helper_ap=7e-10)
        >>> allocation = mec_gym.Allocation(slots_s=[0.01, 0, 0], bits=[5e4, 5e4, 0], powers_w=[1, 0, 0])
        >>> outcome = mec_gym.execute(allocation, mec_gym.Block(task_bits=1e5, duration_s=0.1, **gains))
        >>> print(f"{outcome.energy_j:.4f} J, {outcome.late_bits:.0f} bits late")  # slot 1 carries only 40 kbit
        0.0249 J, 10000 bits late
    """
    check_inputs(block, system)
    for slot, cap_field in enumerate(_POWER_CAP_FIELDS):
        cap_w = getattr(system, cap_field)
        check_number_array(f"P{slot + 1}", allocation.powers_w[..., slot], 0.0, cap_w, f" The limit is {cap_field}.")
    try:
        shape = np.broadcast_shapes(block.shape, allocation.table.shape[:-1])
    except ValueError:
        raise ValueError(f"Blocks of shape {block.shape} do not fit allocations of {allocation.bits.shape}.") from None

    blocks = read_only_rows(np.broadcast_to(block.table, (*shape, BLOCK_WIDTH)))
    plans = read_only_rows(np.broadcast_to(allocation.table, (*shape, PLAN_WIDTH)))
    results = np.empty((*shape, RESULT_WIDTH))
    run_rows(blocks, plans, system.packed, results.reshape(-1, RESULT_WIDTH))

    # Indexing with `()` turns the array of a single block into a number, and leaves other arrays as they are.
    finished_bits = results[..., FINISHED_AT:TRANSMIT_AT]
    return Outcome(
        energy_j=results[..., ENERGY_AT][()],
        late_bits=results[..., LATE_AT][()],
        finished_bits=finished_bits,
        unfinished_bits=allocation.bits - finished_bits,
        transmit_j=results[..., TRANSMIT_AT:COMPUTING_AT],
        computing_j=results[..., COMPUTING_AT:],
    )
