"""Policies that answer in seconds, bits and watts."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np

from mec_gym.core import Problem
from mec_gym.model import Allocation, Block, System
from mec_gym.model.allocation import BITS, POWERS, SLOTS
from mec_gym.model.block import BLOCK_FIELDS, DURATION, TASK
from mec_gym.support.checks import Array
from mec_gym.three_node import PhysicalUnits, State
from mec_gym.three_node.parts import ImpossibleAllocationError, physical_units

# A numerical solver overshoots a limit by up to this share. That much is trimmed; more is refused.
SLACK = 1e-6
_CAPS = ("user_max_power_w", "user_max_power_w", "helper_max_power_w")


class Solved(Protocol):
    """What `solve` and `solve_cell` return."""

    @property
    def allocation(self) -> Allocation: ...


class Allocator(Protocol):
    """What is scored past the action space."""

    batched: bool

    def allocate(self, task: Any, state: State) -> Allocation: ...


class Physical:
    """What `physical` returns. Calling it calls the function."""

    def __init__(self, function: Callable[..., Allocation | Solved], batched: bool) -> None:
        self.function, self.batched = function, batched
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        self._parameters = _open_parameters(function)

    def __call__(self, block: Block, system: System, **context: object) -> Allocation | Solved:
        return self.function(block, system, **context)

    def allocate(self, task: PhysicalUnits, state: State) -> Allocation:
        return checked(task, state, self.plans(task, state))

    def plans(self, task: PhysicalUnits, state: State) -> Array:
        """Ask the function for each step's allocation, `[n, ..., 9]`, as yet unchecked."""
        blocks, context = task.offered(state).table, task.context(state)
        offered = {*context, "late_price"}
        if lacking := [name for name, p in self._parameters.items() if p.default is p.empty and name not in offered]:
            raise TypeError(
                f"{self.__name__} asks for {lacking[0]!r}. After the block and the system, {task.env_id} offers: "
                f"{', '.join(sorted(offered))}."
            )
        context = {name: values for name, values in context.items() if name in self._parameters}
        plans = np.empty((*blocks.shape[:-1], 9))
        for system, late_price, indices in task.systems(state):
            price = {"late_price": late_price} if "late_price" in self._parameters else {}
            for index in [indices] if self.batched else indices.tolist():
                own = {name: values[index] for name, values in context.items()}
                try:
                    answer = self.function(Block.from_table(blocks[index]), system, **own, **price)
                    plans[index] = allocation_table(answer, blocks[index].shape[:-1], self.__name__)
                except ValueError as error:
                    if not _is_from_allocation(error):
                        raise
                    raise ImpossibleAllocationError(str(error).rstrip("."), _first_bad_row(error, index)) from error
        return plans

    def __repr__(self) -> str:
        return f"physical({self.__name__})"


def physical(function: Callable[..., Allocation | Solved], batched: bool | None = None) -> Physical:
    """Make a policy of `function(block, system) -> Allocation`. It is scored in float64, past the action space.

    The function may name further parameters to be given them: `late_price`, and what its task offers, such as
    `blocks_left`. A `Solution` stands for its allocation. In a cell of unlike users, `system` is a list of theirs.

    Args:
        function: the algorithm. Its `reset()`, if it has one, is called before each episode.
        batched: whether it takes an array of blocks, which is much faster. By default its `batched` attribute, or else
            False: it then sees one block at a time, episode after episode.

    Returns:
        A policy for `evaluate`, `make_policy` and their kin.

    Example:
        >>> def at_home(block, system):
        ...     return mec_gym.Allocation(slots_s=[0, 0, 0], bits=[block.task_bits, 0, 0], powers_w=[0, 0, 0])
        >>> round(mec_gym.evaluate(mec_gym.physical(at_home), episodes=1, scenario="paper").energy_j, 6)
        0.1
    """
    if isinstance(function, Physical):
        return Physical(function.function, function.batched if batched is None else batched)
    if not callable(function):
        raise TypeError(f"physical takes a function (block, system) -> Allocation, got {function!r:.80}.")
    return Physical(function, bool(getattr(function, "batched", False) if batched is None else batched))


def allocation_table(answer: object, shape: tuple[int, ...], source: str) -> Array:
    """An allocation as `[*shape, 9]`."""
    allocation = getattr(answer, "allocation", answer)
    if not isinstance(allocation, Allocation):
        raise TypeError(f"{source} must give an Allocation, got {answer!r:.80}.")
    try:
        return np.broadcast_to(allocation.table, (*shape, 9))
    except ValueError:
        raise ValueError(
            f"{source} gave an allocation of shape {allocation.bits.shape} for blocks of shape {shape}; "
            f"each field must broadcast to {(*shape, 3)}."
        ) from None


def checked(task: PhysicalUnits, state: State, plans: Array) -> Allocation:
    """The allocations `[n, ..., 9]`, once they are known to be possible."""
    blocks, plans, caps_w = task.offered(state).table, np.array(plans), np.empty((*plans.shape[:-1], 3))
    if (broken := ~(plans >= 0) | np.isinf(plans)).any():
        first = tuple(np.argwhere(broken)[0])
        raise ImpossibleAllocationError(f"it holds {plans[first]}, and must be finite and not negative", first[0])
    for system, _, group in task.systems(state):
        each = system if isinstance(system, list) else [system]
        caps_w[group] = [[getattr(one, cap) for cap in _CAPS] for one in each]
    totals = np.stack([plans[..., SLOTS].sum(axis=-1), plans[..., BITS].sum(axis=-1)], axis=-1)
    amounts = np.concatenate([totals, plans[..., POWERS]], axis=-1)
    limits = np.concatenate([blocks[..., [DURATION, TASK]], caps_w], axis=-1)
    if (over := amounts > limits).any():
        _refuse_beyond_slack(amounts, limits)
        scales = np.divide(limits, amounts, out=np.ones_like(amounts), where=over)
        plans[..., SLOTS] *= scales[..., :1]
        plans[..., POWERS] = np.minimum(plans[..., POWERS], caps_w)
    return task.admitted(state, Allocation.unchecked(plans))


def allocated(policy: Allocator, task: Problem, state: Any, block: int, first_episode: int) -> Allocation:
    """The policy's allocations for one block of several episodes. An impossible one is refused with its place."""
    try:
        return policy.allocate(task, state)
    except ImpossibleAllocationError as error:
        place = f"block {block} of episode {first_episode + error.row}"
        raise impossible(error, physical_units(task), state, place) from None


def impossible(error: ImpossibleAllocationError, task: PhysicalUnits, state: State, place: str) -> ValueError:
    """The error for the user, with the block that the allocation was for."""
    block = task.offered(state).table[error.row]
    fields = ", ".join(f"{name}={value:.6g}" for name, value in zip(BLOCK_FIELDS, block.flat, strict=False))
    return ValueError(
        f"Impossible allocation for {place}: {error}." + (f" The block has {fields}." * (block.ndim == 1))
    )


def _refuse_beyond_slack(amounts: Array, limits: Array) -> None:
    if not (beyond := np.argwhere(amounts > limits * (1 + SLACK))).size:
        return
    row, *user, kind = first = tuple(beyond[0].tolist())
    what, unit, name = [
        ("slots_s sum to", "s", "duration_s"),
        ("bits sum to", "bits", "task_bits"),
        *((f"the power of slot {slot + 1}, P{slot + 1}, is", "W", cap) for slot, cap in enumerate(_CAPS)),
    ][kind]
    whose = f"for user {user[0]}, " if user else ""
    raise ImpossibleAllocationError(
        f"{whose}{what} {amounts[first]:.8g} {unit}, over {name} = {limits[first]:.8g}", row
    )


def _open_parameters(function: Callable[..., object]) -> dict[str, inspect.Parameter]:
    """Those after the block and the system, but for any that the user has already set."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # Compiled functions may have no signature.
        return {}
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if len(named) < 2 and all(p.kind != p.VAR_POSITIONAL for p in parameters):
        raise TypeError(f"physical takes a function of (block, system), got one of {inspect.signature(function)}.")
    taken = {*function.keywords} if isinstance(function, partial) else set()
    taken |= {p.name for p in named if p.name == "late_price" and p.default not in (p.empty, None, math.inf)}
    return {p.name: p for p in parameters[2:] if p in named and p.name not in taken}


def _is_from_allocation(error: ValueError) -> bool:
    """Whether `Allocation` itself refused a field, as it does one that is negative or NaN."""
    return str(error).startswith(("slots_s", "bits", "powers_w")) and " must be a number from" in str(error)


def _first_bad_row(error: ValueError, index: Array | int) -> int:
    """In a batch, the message starts with the place, as in `bits[17, 2]`."""
    place = str(error).partition("]")[0].partition("[")[2].split(",")
    rows = np.atleast_1d(index)
    return int(rows[min(int(place[0]), len(rows) - 1) if len(place) > 1 else 0])
