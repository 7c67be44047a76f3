"""Policies that answer with an `Allocation` in seconds, bits and watts, and not with an action."""

import inspect
import math
from collections.abc import Callable, Collection
from functools import partial
from inspect import Parameter
from typing import Any, Protocol, runtime_checkable

import numpy as np

from mec_gym.core import Problem
from mec_gym.model import Allocation, Block, System
from mec_gym.model.allocation import ALLOCATION_FIELDS
from mec_gym.model.physics import PLAN_WIDTH
from mec_gym.policies.allocation_checks import allocation_table, checked_allocations, error_with_block
from mec_gym.support.checks import Array, OutOfRangeError
from mec_gym.three_node import PhysicalUnits, State
from mec_gym.three_node.parts import ImpossibleAllocationError, physical_units


class HasAllocation(Protocol):
    """A result such as `solve` and `solve_cell` return."""

    @property
    def allocation(self) -> Allocation: ...


@runtime_checkable
class Allocator(Protocol):
    """A policy whose allocations are scored directly, without passing through the action space."""

    batched: bool

    def allocate(self, task: Any, state: State) -> Allocation: ...


class Physical:
    """The policy that `physical` returns. Calling it calls the user's function."""

    def __init__(self, function: Callable[..., Allocation | HasAllocation], batched: bool) -> None:
        self.function = function
        self.batched = batched
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        self._parameters = _further_parameters(function)

    def __call__(self, block: Block, system: System, **context: object) -> Allocation | HasAllocation:
        return self.function(block, system, **context)

    def allocate(self, task: PhysicalUnits, state: State) -> Allocation:
        return checked_allocations(task, state, self.unchecked_table(task, state))

    def unchecked_table(self, task: PhysicalUnits, state: State) -> Array:
        """Ask the function for the allocation of each of `n` steps, and return them as a table `[n, ..., 9]`."""
        blocks = task.offered(state).table
        context = task.context(state)
        self._check_parameters(task, {"late_price", *context})
        asked_context = {name: values for name, values in context.items() if name in self._parameters}

        table = np.empty((*blocks.shape[:-1], PLAN_WIDTH))
        for system, late_price, rows in task.systems(state):
            # A batched function is called once for all rows of one system, and any other once for each row.
            calls = [rows] if self.batched else rows.tolist()
            for index in calls:
                keywords: dict[str, object] = {name: values[index] for name, values in asked_context.items()}
                if "late_price" in self._parameters:
                    keywords["late_price"] = late_price
                try:
                    returned = self.function(Block.from_table(blocks[index]), system, **keywords)
                    table[index] = allocation_table(returned, blocks[index].shape[:-1], self.__name__)
                except OutOfRangeError as error:
                    if error.name not in ALLOCATION_FIELDS:  # Any other is an error in the user's own code.
                        raise
                    raise ImpossibleAllocationError(str(error).rstrip("."), _row_of(error, index)) from error
        return table

    def _check_parameters(self, task: PhysicalUnits, offered: Collection[str]) -> None:
        for name, parameter in self._parameters.items():
            if parameter.default is Parameter.empty and name not in offered:
                raise TypeError(
                    f"{self.__name__} asks for {name!r}. After the block and the system, {task.env_id} offers: "
                    f"{', '.join(sorted(offered))}."
                )

    def __repr__(self) -> str:
        return f"physical({self.__name__})"


def physical(function: Callable[..., Allocation | HasAllocation], batched: bool | None = None) -> Physical:
    """Make a policy from `function(block, system) -> Allocation`, which answers in seconds, bits and watts.

    Its allocations are scored as they are, in float64, and do not pass through the action space. It may return a
    `Solution` in place of its allocation. If it has a parameter named `late_price`, or one named after something that
    its task offers, such as `blocks_left`, it is given that value too. In a cell of heterogeneous users, `system` is a
    list with each user's system.

    Args:
        function: the algorithm. Its `reset()`, if it has one, is called before each episode.
        batched: whether it takes an array of blocks, which is much faster. The default is its `batched` attribute, or
            else False. It then sees one block at a time, episode after episode.

    Returns:
        A policy for `evaluate`, `make_policy` and the other scoring functions.

    Example:
        >>> def all_local(block, system):
        ...     return mec_gym.Allocation(slots_s=[0, 0, 0], bits=[block.task_bits, 0, 0], powers_w=[0, 0, 0])
        >>> round(mec_gym.evaluate(mec_gym.physical(all_local), episodes=1, scenario="paper").energy_j, 6)
        0.1
    """
    if not callable(function):
        raise TypeError(f"physical takes a function (block, system) -> Allocation, got {function!r:.80}.")
    if batched is None:
        batched = getattr(function, "batched", False)
    if isinstance(function, Physical):
        function = function.function
    return Physical(function, bool(batched))


def allocate_or_refuse(policy: Allocator, task: Problem, state: State, block: int, first_episode: int) -> Allocation:
    """Return the policy's allocations for one block of several episodes. An error names the block and the episode."""
    try:
        return policy.allocate(task, state)
    except ImpossibleAllocationError as error:
        place = f"block {block} of episode {first_episode + error.row}"
        raise error_with_block(error, physical_units(task), state, place) from None


def _further_parameters(function: Callable[..., object]) -> dict[str, Parameter]:
    """Return the function's parameters after the block and the system, except those that the user has already set."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # Compiled functions may have no signature.
        return {}
    parameters = list(signature.parameters.values())
    variadic_kinds = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    named = [parameter for parameter in parameters if parameter.kind not in variadic_kinds]
    takes_any_count = any(parameter.kind == Parameter.VAR_POSITIONAL for parameter in parameters)
    if len(named) < 2 and not takes_any_count:
        raise TypeError(f"physical takes a function of (block, system), got one of {signature}.")

    already_set = set(function.keywords) if isinstance(function, partial) else set()
    for parameter in named:
        # A finite default is the user's own price. None and infinity only stand for a price that is not given.
        if parameter.name == "late_price" and parameter.default not in (Parameter.empty, None, math.inf):
            already_set.add("late_price")
    further = [parameter for parameter in parameters[2:] if parameter in named]
    return {parameter.name: parameter for parameter in further if parameter.name not in already_set}


def _row_of(error: OutOfRangeError, called_rows: Array | int) -> int:
    """Return the row of the state whose allocation has the wrong entry, from the rows that the function was given."""
    rows = np.atleast_1d(called_rows)
    has_batch_axis = len(error.index) > 1
    if not has_batch_axis:
        return int(rows[0])
    # A call for one block of a cell has the users on its first axis, and there is then only one row.
    return int(rows[min(error.index[0], len(rows) - 1)])
