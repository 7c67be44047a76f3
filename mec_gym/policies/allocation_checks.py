"""Check that the allocations of a user's function are possible, and word the error if they are not."""

import numpy as np

from mec_gym.model import Allocation
from mec_gym.model.allocation import BITS, POWERS, SLOTS
from mec_gym.model.block import BLOCK_FIELDS, DURATION, TASK
from mec_gym.model.physics import PLAN_WIDTH
from mec_gym.support.checks import Array
from mec_gym.three_node import PhysicalUnits, State
from mec_gym.three_node.parts import ImpossibleAllocationError

# A numerical solver may pass a limit by up to this share. That much is accepted, and more is refused.
_SOLVER_SLACK = 1e-6
# These are the fields of `System` that limit the power in each slot.
_POWER_LIMITS = ("user_max_power_w", "user_max_power_w", "helper_max_power_w")
# For each amount that has a limit, these are its words in an error, its unit, and the name of its limit.
_LIMITED_AMOUNTS = (
    ("slots_s sum to", "s", "duration_s"),
    ("bits sum to", "bits", "task_bits"),
    ("the power of slot 1, P1, is", "W", _POWER_LIMITS[0]),
    ("the power of slot 2, P2, is", "W", _POWER_LIMITS[1]),
    ("the power of slot 3, P3, is", "W", _POWER_LIMITS[2]),
)


def allocation_table(returned: object, shape: tuple[int, ...], source: str) -> Array:
    """Return an allocation, or a solution's allocation, as a table `[*shape, 9]`. Errors name `source` as its maker."""
    allocation = getattr(returned, "allocation", returned)
    if not isinstance(allocation, Allocation):
        raise TypeError(f"{source} must give an Allocation, got {returned!r:.80}.")
    try:
        return np.broadcast_to(allocation.table, (*shape, PLAN_WIDTH))
    except ValueError:
        raise ValueError(
            f"{source} gave an allocation of shape {allocation.bits.shape} for blocks of shape {shape}; "
            f"each field must broadcast to {(*shape, 3)}."
        ) from None


def checked_allocations(task: PhysicalUnits, state: State, table: Array) -> Allocation:
    """Return the allocations of a table `[n, ..., 9]`, or raise `ImpossibleAllocationError` for the first wrong one."""
    table = np.array(table)
    is_invalid = ~(table >= 0) | np.isinf(table)
    if is_invalid.any():
        index = tuple(np.argwhere(is_invalid)[0])
        raise ImpossibleAllocationError(f"it holds {table[index]}, and must be finite and not negative", index[0])

    # The last axis of both `amounts` and `limits` is in the order of _LIMITED_AMOUNTS.
    blocks = task.offered(state).table
    max_powers_w = _max_powers_w(task, state, table.shape[:-1])
    total_s = table[..., SLOTS].sum(axis=-1, keepdims=True)
    total_bits = table[..., BITS].sum(axis=-1, keepdims=True)
    amounts = np.concatenate([total_s, total_bits, table[..., POWERS]], axis=-1)
    limits = np.concatenate([blocks[..., [DURATION, TASK]], max_powers_w], axis=-1)

    is_over = amounts > limits
    if is_over.any():
        _refuse_beyond_slack(amounts, limits)
        scales = np.divide(limits, amounts, out=np.ones_like(amounts), where=is_over)
        table[..., SLOTS] *= scales[..., :1]
        table[..., POWERS] = np.minimum(table[..., POWERS], max_powers_w)
    return task.admitted(state, Allocation.unchecked(table))


def error_with_block(error: ImpossibleAllocationError, task: PhysicalUnits, state: State, place: str) -> ValueError:
    """Return the error for the user. In a task of one user, it also gives the block that the allocation was for."""
    message = f"Impossible allocation for {place}: {error}."
    block = task.offered(state).table[error.row]
    if block.ndim == 1:
        fields = ", ".join(f"{name}={value:.6g}" for name, value in zip(BLOCK_FIELDS, block, strict=False))
        message += f" The block has {fields}."
    return ValueError(message)


def _max_powers_w(task: PhysicalUnits, state: State, shape: tuple[int, ...]) -> Array:
    """Return the largest allowed power in each of the three slots, `[*shape, 3]`."""
    max_powers_w = np.empty((*shape, 3))
    for system, _, rows in task.systems(state):
        user_systems = system if isinstance(system, list) else [system]
        user_limits_w = []
        for user_system in user_systems:
            user_limits_w.append([getattr(user_system, name) for name in _POWER_LIMITS])
        max_powers_w[rows] = user_limits_w
    return max_powers_w


def _refuse_beyond_slack(amounts: Array, limits: Array) -> None:
    violations = np.argwhere(amounts > limits * (1 + _SOLVER_SLACK))
    if len(violations) == 0:
        return
    index = tuple(violations[0].tolist())  # This is the row, then the user if there are several, and then the amount.
    words, unit, limit_name = _LIMITED_AMOUNTS[index[-1]]
    message = f"{words} {amounts[index]:.8g} {unit}, over {limit_name} = {limits[index]:.8g}"
    if len(index) > 2:
        message = f"for user {index[1]}, {message}"
    raise ImpossibleAllocationError(message, index[0])
