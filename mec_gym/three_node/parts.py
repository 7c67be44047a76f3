"""The optional parts of a `Task`. A task adds a part by listing it as a base: `class Mine(PhysicalUnits, Task)`."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
from gymnasium import spaces

from mec_gym.core import Problem, UserSplit
from mec_gym.core.actions import choice_count
from mec_gym.core.scene import PlainScene
from mec_gym.core.type_aliases import ActionSpace, AnyState
from mec_gym.model import Allocation, System
from mec_gym.model.block import BLOCK, BLOCK_FIELDS
from mec_gym.support.checks import Array
from mec_gym.three_node.coding import observed_blocks
from mec_gym.three_node.columns import named_columns
from mec_gym.three_node.costs import Costs, run_blocks
from mec_gym.three_node.state import State
from mec_gym.three_node.task import Task

# A `System`, or for heterogeneous users a list that has one for each user. A task may narrow it to either.
AnySystems: TypeAlias = Any


class ImpossibleAllocationError(ValueError):
    """The allocation in `row` of a batch breaks the limit that the message names."""

    def __init__(self, limit: str, row: int = 0) -> None:
        super().__init__(limit)
        self.row = row


class PhysicalUnits(Task):
    """The part of a task that lets `physical` policies and the conversions work in seconds, bits and watts.

    A task with the default state and observations only has to list it as a base. For `to_action` to work, the task must
    also write `actions_for`.

    Example:
        >>> task = gym.make("MecDeadline-v0").unwrapped.task
        >>> inputs, lengths = task.draw([np.random.default_rng(0)])
        >>> isinstance(task, mec_gym.PhysicalUnits), task.context(inputs[0])
        (True, {'blocks_left': array([10])})
    """

    def offered(self, state: AnyState) -> State:
        """Return a view of the blocks that a policy allocates, `[n]` or `[n, users]`."""
        return State(state.table[..., BLOCK])

    def context(self, state: AnyState) -> dict[str, Array]:
        """Return the further values, each `[n]`, that a `physical` policy can ask for by naming them as arguments."""
        return {}

    def systems(self, state: AnyState) -> Iterator[tuple[AnySystems, float, Array]]:
        """Yield each system in the batch, with its late price and the indices of the steps that run on it.

        A system is a `System`, or for heterogeneous users a list that has one for each user.
        """
        yield self.system, self.late_price, np.arange(len(state))

    def admitted(self, state: AnyState, allocation: Allocation) -> Allocation:
        """Check an allocation against the task's own rules, and return the allocation to run.

        It is already known to be within its block's time and power caps.
        """
        return allocation

    def observed_state(self, observations: Array) -> AnyState:
        """Return a state that gives these observations. If they do not show the block's duration, it is one second."""
        extra_fields = self.state_type.width - State.width
        table = np.pad(observed_blocks(observations), [(0, 0), (0, extra_fields)])
        return self.state_type(table)

    def actions_for(self, state: AnyState, allocation: Allocation) -> Array:
        """Return the actions that come nearest to the allocations."""
        raise ValueError(f"The actions of this {self.env_id} cannot express an allocation.")

    def system_of_step(self, state: AnyState) -> System:
        system, _, _ = next(self.systems(state))
        assert isinstance(system, System)
        return system

    def context_columns(self, state: AnyState) -> dict[str, Array]:
        return self.context(state)


class Bounds(Task):
    """The part of a task that gives a lower bound on the causal optimum, or each step's exact regret.

    It is for tasks in which work carries over. A causal policy is one that does not know future blocks.

    Example:
        >>> isinstance(gym.make("MecDeadline-v0").unwrapped.task, mec_gym.Bounds)
        True
        >>> mec_gym.evaluate("even", "MecDeadline-v0", episodes=20, deadline_blocks=2).causal_score < 1
        True
    """

    def causal_bound_j(self, inputs: AnyState, seeds: Sequence[int]) -> Array | None:
        """Return costs `[episodes]` whose mean is a lower bound on every causal policy's, or None if there is none.

        `seeds` are the seeds that the episodes were drawn from.
        """
        return None

    def regret_j(self, state: AnyState, costs: Costs) -> Array | None:
        """Return the exact regret `[n]` of steps that had these costs, or None if it is not known."""
        return None

    def causal_bound(self, inputs: AnyState, seeds: Sequence[int]) -> Array | None:
        return self.causal_bound_j(inputs, seeds)

    def exact_regret(self, state: AnyState, quantities: Costs) -> Array | None:
        return self.regret_j(state, quantities)


class Team(Task):
    """The part of a task with several users, which gives it `parallel_env` and graph networks.

    An observation is each user's own part in turn, and so is an action. Allocations are `[n, users, 3]`.

    Attributes:
        users: the number of users.
        family: the interface of trained policies that take any number of users.
        shares_helpers: whether users compete for helpers, so that a graph has a node for each user and helper.
        graph_outputs: which of a graph network's outputs for a user are actions in this task, if other tasks of the
            family use more of them.

    Example:
        >>> task = gym.make("MecCell-v0", users=3).unwrapped.task
        >>> isinstance(task, mec_gym.Team), task.user_action_space()
        (True, Discrete(3))
    """

    users: int
    family: str
    shares_helpers: ClassVar[bool] = False
    graph_outputs: tuple[bool, ...] | None = None

    @abstractmethod
    def user_blocks(self, state: AnyState, allocation: Allocation) -> State:
        """Return the block that each user's allocation runs on, `[n, users]`."""

    def user_costs(self, state: AnyState, allocation: Allocation) -> Costs:
        """Return each user's costs, `[n, users]`."""
        blocks = self.user_blocks(state, allocation)
        return run_blocks(blocks.table, allocation.table, self.system, self.late_price)

    def costs(self, state: AnyState, allocation: Allocation) -> Costs:
        return team_costs(self.user_costs(state, allocation))

    def user_action_space(self) -> ActionSpace:
        """Return a new space for one user's part of the action."""
        if isinstance(self.action_space, spaces.Box):
            return spaces.Box(-1.0, 1.0, (self.action_space.low.size // self.users,))
        return spaces.Discrete(choice_count(self.action_space))

    def graph_nodes(self, observations: Array) -> Array:
        """Return the nodes of a graph network, `[n, users, columns, features]`.

        By default each user has one node, which holds its part of the observation and the log of the number of users.
        """
        user_parts = observations.reshape(len(observations), self.users, 1, -1)
        log_users = np.full_like(user_parts[..., :1], np.log10(self.users))
        return np.concatenate([user_parts, log_users], axis=-1)

    def user_split(self) -> UserSplit:
        return UserSplit(self.users)

    def user_spaces(self, split: UserSplit, user: int) -> tuple[spaces.Box, ActionSpace]:
        return self.observation_space, self.user_action_space()

    def play_users(self, state: AnyState, actions: Array, users: int) -> tuple[Costs, Costs]:
        user_costs = self.user_costs(state, self.allocate(state, actions))
        return team_costs(user_costs), user_costs

    def scene_of(self, state: AnyState, actions: Array | None) -> PlainScene:
        """Return a plain scene of each user's results, since the frame of one block has no room for several users."""
        oracle_results = self._user_results(state, self.optimal_allocation(state))
        if actions is None:
            return PlainScene({"oracle": oracle_results}, {})
        agent_results = self._user_results(state, self.allocate(state, actions))
        return PlainScene({"agent": agent_results, "oracle": oracle_results}, {})

    def _user_results(self, state: State, allocation: Allocation) -> dict[str, Array]:
        costs = self.user_costs(state, allocation)
        task_bits = self.user_blocks(state, allocation).task_bits
        return {"task_bits": task_bits[0], "late_bits": costs.late_bits[0], "cost_j": costs.cost_j[0]}

    def block_columns(self, state: AnyState, allocation: Allocation, choices: Array) -> dict[str, Array]:
        blocks = self.user_blocks(state, allocation)
        columns = named_columns(BLOCK_FIELDS, blocks.table[..., BLOCK])
        if not isinstance(self, PhysicalUnits):
            # The actions of such a task choose the blocks, as in pairing, so the allocation alone does not show them.
            columns.update(named_columns(["action"], choices[..., None]))
        return columns

    def policy_interfaces(self) -> tuple[str, ...]:
        return self.interface, getattr(self, "family", self.interface)

    def interchangeable_users(self) -> int:
        """Return 1 if the scenario lists heterogeneous users, since they may differ in ways that are not observed."""
        return 1 if self.scenario.users else self.users

    def graph_inputs(self) -> Self:
        return self


def team_costs(user_costs: Costs) -> Costs:
    """Return the sum of the users' costs. A step is late if any user is late."""
    costs = user_costs.map(lambda values: values.sum(axis=-1))
    costs.is_late = costs.is_late > 0
    return costs


def physical_units(task: Problem) -> PhysicalUnits:
    """Return the task if it has the part `PhysicalUnits`, and otherwise raise an error that says what it does."""
    if isinstance(task, PhysicalUnits):
        return task
    summary = (type(task).__doc__ or "").partition("\n")[0]
    raise ValueError(
        f"{task.env_id} does not offer PhysicalUnits, so there is no block for a policy to allocate. {summary} "
        "Write a function from the observation to the action."
    )
