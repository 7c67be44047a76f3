"""What a task may offer beyond its rules. It lists a part among its bases: `class Mine(PhysicalUnits, Task)`."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from gymnasium import spaces

from mec_gym.core import Problem, UserSplit
from mec_gym.core.actions import choice_count
from mec_gym.core.scene import PlainScene
from mec_gym.model import Allocation, System
from mec_gym.model.block import BLOCK, BLOCK_FIELDS
from mec_gym.support.checks import Array
from mec_gym.three_node.coding import observed_blocks
from mec_gym.three_node.columns import by_name
from mec_gym.three_node.costs import Costs, run_blocks
from mec_gym.three_node.state import State
from mec_gym.three_node.task import Task


class ImpossibleAllocationError(ValueError):
    """The allocation in `row` of a batch breaks the limit that the message names."""

    def __init__(self, limit: str, row: int = 0) -> None:
        super().__init__(limit)
        self.row = row


class PhysicalUnits(Task):
    """The part of a task that lets `physical` policies and the conversions work in seconds, bits and watts.

    With the default state and observations, listing it is enough, but for `to_action`, which needs `actions_for`.

    Example:
        >>> task = gym.make("MecDeadline-v0").unwrapped.task
        >>> inputs, lengths = task.draw([np.random.default_rng(0)])
        >>> isinstance(task, mec_gym.PhysicalUnits), task.context(inputs[0])
        (True, {'blocks_left': array([10])})
    """

    def offered(self, state: Any) -> State:
        """A view of the blocks that a policy allocates: `[n]`, or `[n, users]`."""
        return State(state.table[..., BLOCK])

    def context(self, state: Any) -> dict[str, Array]:
        """What else a policy may ask for by name, each `[n]`."""
        return {}

    def systems(self, state: Any) -> Iterator[tuple[Any, float, Array]]:
        """Each `System` in the batch, or list of one a user, with its late price and the indices of its steps."""
        yield self.system, self.late_price, np.arange(len(state))

    def admitted(self, state: Any, allocation: Allocation) -> Allocation:
        """An allocation that is within its block's time and power caps, once it has met the task's further rules."""
        return allocation

    def observed_state(self, observations: Array) -> Any:
        """A state that gives these observations. Where those leave the block's length open, it is one second."""
        return self.state_type(
            np.pad(observed_blocks(observations), [(0, 0), (0, self.state_type.width - State.width)])
        )

    def actions_for(self, state: Any, allocation: Allocation) -> Array:
        """The actions that come nearest to the allocations."""
        raise ValueError(f"The actions of this {self.env_id} cannot name an allocation.")

    def system_of_step(self, state: Any) -> System:
        system, _, _ = next(self.systems(state))
        assert isinstance(system, System)
        return system

    def context_columns(self, state: Any) -> dict[str, Array]:
        return self.context(state)


class Bounds(Task):
    """The part of a task, where work carries over, that knows more of the causal optimum than `Task.optimum` tells.

    Example:
        >>> isinstance(gym.make("MecDeadline-v0").unwrapped.task, mec_gym.Bounds)
        True
        >>> mec_gym.evaluate("even", "MecDeadline-v0", episodes=20, deadline_blocks=2).causal_score < 1
        True
    """

    def causal_bound_j(self, inputs: Any, seeds: Sequence[int]) -> Array | None:
        """`[episodes]`, whose mean no causal policy's cost is under. `seeds` are those the episodes were drawn from."""
        return None

    def regret_j(self, state: Any, costs: Costs) -> Array | None:
        """`[n]`: the exact regret of steps that cost `costs`, if it is known."""
        return None

    def causal_bound(self, inputs: Any, seeds: Sequence[int]) -> Array | None:
        return self.causal_bound_j(inputs, seeds)

    def exact_regret(self, state: Any, quantities: Costs) -> Array | None:
        return self.regret_j(state, quantities)


class Team(Task):
    """The part of a task with several users, which gives it `parallel_env` and graph networks.

    An observation is each user's own part in turn, and so is an action. Allocations are `[n, users, 3]`.

    Attributes:
        users: how many.
        family: the interface of trained policies that take any number of users.
        shares_helpers: whether users compete for helpers, so that a graph has a node for each user and helper.
        graph_outputs: which of a user's outputs are actions here, if other tasks of the family have more.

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
    def user_blocks(self, state: Any, allocation: Allocation) -> State:
        """`[n, users]`: the block that each user's allocation runs on."""

    def user_costs(self, state: Any, allocation: Allocation) -> Costs:
        """`[n, users]`: what each user's part of a step cost."""
        return run_blocks(self.user_blocks(state, allocation).table, allocation.table, self.system, self.late_price)

    def costs(self, state: Any, allocation: Allocation) -> Costs:
        return summed(self.user_costs(state, allocation))

    def user_action_space(self) -> spaces.Space[Any]:
        """A new space for one user's part of the action."""
        if isinstance(self.action_space, spaces.Box):
            return spaces.Box(-1.0, 1.0, (self.action_space.low.size // self.users,))
        return spaces.Discrete(choice_count(self.action_space))

    def graph_nodes(self, observations: Array) -> Array:
        """`[n, users, columns, features]` for a graph network. By default each user's part, and how many there are."""
        own = observations.reshape(len(observations), self.users, 1, -1)
        return np.concatenate([own, np.full_like(own[..., :1], np.log10(self.users))], axis=-1)

    def user_split(self) -> UserSplit:
        return UserSplit(self.users)

    def user_spaces(self, split: UserSplit, user: int) -> tuple[spaces.Box, spaces.Space[Any]]:
        return self.observation_space, self.user_action_space()

    def play_users(self, state: Any, actions: Array, users: int) -> tuple[Costs, Costs]:
        each_user = self.user_costs(state, self.allocate(state, actions))
        return summed(each_user), each_user

    def scene_of(self, state: Any, actions: Array | None) -> PlainScene:
        """The frame of one block has no room for several users."""
        best = self.optimal_allocation(state)
        groups = {"oracle": self._user_results(state, best)}
        if actions is not None:
            groups = {"agent": self._user_results(state, self.allocate(state, actions)), **groups}
        return PlainScene(groups, {})

    def _user_results(self, state: Any, allocation: Allocation) -> dict[str, Array]:
        costs = self.user_costs(state, allocation)
        task_bits = self.user_blocks(state, allocation).task_bits
        return {"task_bits": task_bits[0], "late_bits": costs.late_bits[0], "cost_j": costs.cost_j[0]}

    def block_columns(self, state: Any, allocation: Allocation, choices: Array) -> dict[str, Array]:
        columns = by_name(BLOCK_FIELDS, self.user_blocks(state, allocation).table[..., BLOCK])
        if not isinstance(self, PhysicalUnits):  # Its actions then pick the blocks, as in pairing.
            columns |= by_name(["action"], choices[..., None])
        return columns

    def policy_interfaces(self) -> tuple[str, ...]:
        return self.interface, getattr(self, "family", self.interface)

    def interchangeable_users(self) -> int:
        """Users that a scenario lists one by one may differ in what no observation shows."""
        return 1 if self.scenario.users else self.users

    def graph_inputs(self) -> Self:
        return self


def summed(each_user: Costs) -> Costs:
    """The team's costs. A step is late if any user is."""
    costs = each_user.map(lambda values: values.sum(axis=-1))
    costs.is_late = costs.is_late > 0
    return costs


def physical_units(task: Problem) -> PhysicalUnits:
    if isinstance(task, PhysicalUnits):
        return task
    about = (type(task).__doc__ or "").partition("\n")[0]
    raise ValueError(
        f"{task.env_id} does not offer PhysicalUnits, so there is no block for a policy to allocate. {about} "
        "Write a function from the observation to the action."
    )
