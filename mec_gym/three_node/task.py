"""The three-node task, as its subclasses see it."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from mec_gym.core.problem import MAX_EPISODE_BLOCKS
from mec_gym.model import Allocation, Block
from mec_gym.model.block import BLOCK, BLOCK_WIDTH
from mec_gym.scenarios import BlockSource, ScenarioLike, load_scenario
from mec_gym.scenarios.channels import Generators
from mec_gym.solvers import capacity
from mec_gym.support.checks import Array, choice, whole
from mec_gym.three_node.coding import LOG_LIMIT, OBSERVATION_SIZE, observe_blocks
from mec_gym.three_node.costs import Costs, run_blocks
from mec_gym.three_node.options import EpisodeBlocks, LatePrice, Reward
from mec_gym.three_node.problem import ThreeNodeProblem

# Keeps the log reward finite on an empty task.
TINY_J = 1e-15


class Optimum(NamedTuple):
    """What `Task.optimum` returns: the reference that scores are against, on whole episodes.

    Attributes:
        costs: `[steps, episodes]`, of each of its steps.
        allocation: its decisions, `[steps, episodes, ..., 3]`.
        outage: `[steps, episodes]`, as `Task.outage` gives it.
        bound_j: `[episodes]`, the clairvoyant cost in joules, where knowing the future helps.
        notes: why this reference may not be the optimum, as sentences for the report.

    Example:
        >>> task = gym.make("MecBinary-v0", scenario="paper", episode_blocks=3).unwrapped.task
        >>> inputs, lengths = task.draw([np.random.default_rng(0)])
        >>> task.optimum(inputs).costs.cost_j.shape
        (3, 1)
    """

    costs: Costs
    allocation: Allocation
    outage: Array
    bound_j: Array | None = None
    notes: tuple[str, ...] = ()


class Task(ThreeNodeProblem):
    """A `Problem` on the model of a user, a helper and an AP, whose cost is in joules.

    Every method works on a batch of steps, given as a `State`.

    A new task sets `env_id` and `action_space`, and writes `allocate` and `optimal_allocation`. The other methods are
    those of one user whose blocks stand alone. `PhysicalUnits`, `Bounds` and `Team` are parts that it may add.

    The arguments of a subclass are the environment's options, and those annotated with a text are also flags. It hands
    its own on to this constructor, which records them in `options`.

    Args:
        scenario: a preset's name, a TOML file, a dict or a `Scenario`.
        reward: `energy` for minus the cost in joules, or `log`.
        late_price: joules per late bit, or `auto`; by default the scenario's.
        episode_blocks: steps in an episode.

    Attributes:
        env_id: such as `Circuit-v0`.
        horizon: `block` if each step stands alone. Otherwise work carries over, and only whole episodes are compared:
            `finite` if it is due when the episode terminates, and `infinite` if episodes are cut from an endless run.
        state_type: `State`, or a subclass with more fields.
        info_keys: those of its costs' `own` quantities that each step's info carries.
        interface: names the spaces. A trained policy fits every task with its interface.
        reference: what scores are against: `oracle`, or `clairvoyant` where the causal optimum is not known.
        row_width: how many numbers a state holds. Set it where that depends on the options, as with several users.
        system, late_price, steps: the `System`, the price in J/bit, and the length of a full episode.

    Example:
        >>> class ShareAtHome(mec_gym.Task):
        ...     env_id = "ShareAtHome-v0"
        ...     action_space = gym.spaces.Box(-1.0, 1.0, (1,))
        ...
        ...     def allocate(self, state, actions):
        ...         bits = state.task_bits[:, None] * (actions + 1) / 2 * [1, 0, 0]
        ...         return mec_gym.Allocation(slots_s=[0, 0, 0], bits=bits, powers_w=[0, 0, 0])
        ...
        ...     def optimal_allocation(self, state):
        ...         return mec_gym.solve(state.block, self.system, "local", late_price=self.late_price).allocation
        >>> mec_gym.register(ShareAtHome)
        >>> round(mec_gym.evaluate(lambda observation: [1.0], "ShareAtHome-v0", episodes=2).score, 6)
        1.0
    """

    def __init__(
        self,
        scenario: ScenarioLike = "rayleigh",
        reward: Reward = "energy",
        late_price: LatePrice = None,
        episode_blocks: EpisodeBlocks = 100,
        **own: object,
    ) -> None:
        self.steps = whole("episode_blocks", episode_blocks, 1, MAX_EPISODE_BLOCKS)
        self.source = BlockSource(load_scenario(scenario))
        self.scenario, self.system = self.source.scenario, self.source.scenario.system
        self.log_reward = choice("reward", reward, ("energy", "log")) == "log"
        self.late_price = self.pricing().late_price(late_price)
        common = {"scenario": self.scenario.to_dict(), "reward": reward, "late_price": self.late_price}
        self.options: dict[str, Any] = common | own | {"episode_blocks": self.steps}
        if not hasattr(self, "observation_space"):
            self.observation_space = spaces.Box(-LOG_LIMIT, LOG_LIMIT, (OBSERVATION_SIZE,))

    @abstractmethod
    def allocate(self, state: Any, actions: Array) -> Allocation:
        """The allocations `[n, 3]` that `n` actions stand for. Continuous actions lie in [-1, 1]."""

    @abstractmethod
    def optimal_allocation(self, state: Any) -> Allocation:
        """The oracle's allocations `[n, 3]`."""

    def costs(self, state: Any, allocation: Allocation) -> Costs:
        """What running the allocations costs, `[n]`. By default the energy of `execute`, plus the late bits' price."""
        return run_blocks(state.table[..., BLOCK], allocation.table, self.system, self.late_price)

    def play(self, state: Any, actions: Array) -> Costs:
        """What the actions cost. Override it only to give the same answer faster."""
        return self.costs(state, self.allocate(state, actions))

    def observe(self, state: Any) -> Array:
        """Float32 observations `[n, size]`. By default the logs of the three gains and of the load."""
        return observe_blocks(state.table)

    def draw(self, rngs: Generators, first: Block | None = None) -> tuple[Any, Array]:
        """An episode from each generator: its inputs, a state `[steps + 1, episodes]`, and each one's length.

        Inputs are what no action changes, such as channels and arrivals. `first` is a block to start on.
        """
        table, lengths = self.source.draw(rngs, self.steps)
        if first is not None:
            table[0] = fitted(first, (len(rngs),))
        if more := self.state_type.width - BLOCK_WIDTH:
            table = np.pad(table, [(0, 0), (0, 0), (0, more)])
        return self.state_type(table), lengths

    def transition(self, state: Any, costs: Costs, following: Any) -> None:
        """Write into the following state whatever a step hands on. By default, nothing."""

    def rewards(self, state: Any, costs: Costs) -> Array:
        """`[n]`: minus the cost in joules, or the log of the cost of working alone over it."""
        if self.log_reward:
            return np.log((costs.local_j + TINY_J) / (costs.cost_j + TINY_J))
        return -costs.cost_j

    def optimum(self, inputs: Any) -> Optimum:
        """The reference on the episodes that `draw` gave. By default `optimal_allocation`, step after step."""
        steps = inputs[:-1]
        if self.horizon == "block":  # Many steps at once, but not so many that they fill the memory.
            parts = math.ceil(steps.table.size / 1_000_000)
            tables = np.array_split(steps.flat().table, min(parts, steps.task_bits.size))
            allocations = [self.optimal_allocation(self.state_type(table)) for table in tables]
            costs = [self.costs(self.state_type(table), one) for table, one in zip(tables, allocations, strict=True)]
            best = _joined(costs, allocations, steps.task_bits.shape)
        else:
            best = roll_out(self, inputs, lambda _, state: self.optimal_allocation(state))
        return Optimum(*best, self.outage(inputs))

    def outage(self, inputs: Any) -> Array:
        """`[steps, episodes]`: true where work fell due that no policy could have finished."""
        return inputs[:-1].task_bits > capacity(inputs[:-1].block, self.system)

    def final_cost_j(self, costs: Costs) -> Array | float:
        """What a score charges for the work left behind by an episode's last step, which cost `costs`."""
        return 0.0

    def conditions(self, inputs: Any) -> tuple[Array, Array]:
        """Each step's load in bit/s and user-helper gain, by which reports group losses."""
        return inputs.task_bits / inputs.duration_s, inputs.gain_user_helper

    def figures(self, means: Mapping[str, float]) -> dict[str, float]:
        """Further figures for a report, from the mean over the steps of each of the costs' `own` quantities."""
        return {}


def roll_out(task: Task, inputs: Any, decide: Callable[[int, Any], Allocation]) -> tuple[Costs, Allocation]:
    """The costs and allocations `[steps, episodes]` of `decide(step, state)` on whole episodes."""
    played = task.accounting().roll_out(inputs, decide)
    assert played.choices is not None
    return played.quantities, Allocation.unchecked(played.choices)


def _joined(costs: list[Costs], allocations: list[Allocation], shape: tuple[int, ...]) -> tuple[Costs, Allocation]:
    plans = np.concatenate([allocation.table for allocation in allocations])
    return Costs.joined(costs).reshaped(shape), Allocation.unchecked(plans.reshape(*shape, *plans.shape[1:]))


def fitted(block: Block, shape: tuple[int, ...]) -> Array:
    """The block's table, broadcast to `shape`."""
    try:
        return np.broadcast_to(block.table, (*shape, BLOCK_WIDTH))
    except ValueError:
        raise ValueError(f"options['block'] has shape {block.shape}; it must broadcast to {shape}.") from None
