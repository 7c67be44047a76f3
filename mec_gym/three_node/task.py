"""`Task`, with the methods that a three-node task writes or overrides."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from mec_gym.core.problem import MAX_EPISODE_BLOCKS
from mec_gym.core.type_aliases import AnyState
from mec_gym.model import Allocation, Block
from mec_gym.model.block import BLOCK, BLOCK_WIDTH
from mec_gym.scenarios import BlockSource, ScenarioLike, load_scenario
from mec_gym.scenarios.channels import Generators
from mec_gym.solvers import capacity
from mec_gym.support.checks import Array, check_choice, check_integer
from mec_gym.three_node.coding import LOG_LIMIT, OBSERVATION_SIZE, observe_blocks
from mec_gym.three_node.costs import Costs, run_blocks
from mec_gym.three_node.options import EpisodeBlocks, LatePrice, Reward
from mec_gym.three_node.problem import ThreeNodeProblem
from mec_gym.three_node.state import State

# This much is added to costs, to keep the log reward finite on an empty task.
TINY_J = 1e-15
# Independent steps are solved in chunks of about this many numbers, so that they do not fill the memory.
_CHUNK_NUMBERS = 1_000_000


class Optimum(NamedTuple):
    """The result of `Task.optimum`, which is the reference that policies are scored against, on whole episodes.

    Attributes:
        costs: the costs of its steps, `[steps, episodes]`.
        allocation: its decisions, `[steps, episodes, ..., 3]`.
        outage: `[steps, episodes]`, as `Task.outage` gives it.
        bound_j: `[episodes]`, the least cost in joules if the future is known, in tasks where that knowledge helps.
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

    A new task sets `env_id` and `action_space`, and writes `allocate` and `optimal_allocation`. The other methods have
    defaults that suit one user, with no work carried from block to block. `PhysicalUnits`, `Bounds` and `Team` are
    parts that the task may add.

    The arguments of a subclass are the environment's options, and those annotated with a text are also flags. The
    subclass passes its own options on to this constructor, which records them in `options`.

    Args:
        scenario: a preset's name, a TOML file, a dict or a `Scenario`.
        reward: `energy` for minus the cost in joules, or `log`.
        late_price: joules per late bit, or `auto`; by default the scenario's.
        episode_blocks: steps in an episode.

    Attributes:
        env_id: such as `Circuit-v0`.
        horizon: `block` if no step affects the next. Otherwise work carries over, and only whole episodes are compared.
            It is then `finite` if the work is due when the episode terminates, and `infinite` if episodes are cut from
            an endless run.
        state_type: `State`, or a subclass with more fields.
        info_keys: the names of the quantities in `Costs.own` that each step's info carries.
        interface: a name for the observation and action spaces. A trained policy fits every task with its interface.
        reference: what policies are scored against: `oracle`, or `clairvoyant` where the causal optimum is not known.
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
        self.steps = check_integer("episode_blocks", episode_blocks, 1, MAX_EPISODE_BLOCKS)
        self.source = BlockSource(load_scenario(scenario))
        self.scenario = self.source.scenario
        self.system = self.scenario.system
        self.log_reward = check_choice("reward", reward, ("energy", "log")) == "log"
        self.late_price = self.pricing().late_price(late_price)
        self.options: dict[str, Any] = {
            "scenario": self.scenario.to_dict(),
            "reward": reward,
            "late_price": self.late_price,
            **own,
            "episode_blocks": self.steps,
        }
        if not hasattr(self, "observation_space"):
            self.observation_space = spaces.Box(-LOG_LIMIT, LOG_LIMIT, (OBSERVATION_SIZE,))

    @abstractmethod
    def allocate(self, state: AnyState, actions: Array) -> Allocation:
        """Return the allocations `[n, 3]` that `n` actions stand for. Continuous actions lie in [-1, 1]."""

    @abstractmethod
    def optimal_allocation(self, state: AnyState) -> Allocation:
        """Return the oracle's allocations `[n, 3]`."""

    def costs(self, state: AnyState, allocation: Allocation) -> Costs:
        """Return the allocations' costs `[n]`. By default they are the energy plus the price of the late bits."""
        return run_blocks(state.table[..., BLOCK], allocation.table, self.system, self.late_price)

    def play(self, state: AnyState, actions: Array) -> Costs:
        """Return the costs of the actions. Override it only to give the same answer faster."""
        return self.costs(state, self.allocate(state, actions))

    def observe(self, state: AnyState) -> Array:
        """Return float32 observations `[n, size]`. By default they are the logs of the three gains and of the load."""
        return observe_blocks(state.table)

    def draw(self, rngs: Generators, first: Block | None = None) -> tuple[AnyState, Array]:
        """Draw an episode from each generator. Return the inputs, a state `[steps + 1, episodes]`, and the lengths.

        Inputs are what no action changes, such as channels and arrivals. `first` replaces each episode's first block.
        """
        table, lengths = self.source.draw(rngs, self.steps)
        if first is not None:
            table[0] = broadcast_block(first, (len(rngs),))
        extra_fields = self.state_type.width - BLOCK_WIDTH
        if extra_fields:
            table = np.pad(table, [(0, 0), (0, 0), (0, extra_fields)])
        return self.state_type(table), lengths

    def transition(self, state: AnyState, costs: Costs, following: AnyState) -> None:
        """Write whatever carries over from a step into the following state. By default nothing does."""

    def rewards(self, state: AnyState, costs: Costs) -> Array:
        """Return the rewards `[n]`: minus the cost in joules, or `log(cost of computing locally / cost)`."""
        if self.log_reward:
            return np.log((costs.local_j + TINY_J) / (costs.cost_j + TINY_J))
        return -costs.cost_j

    def optimum(self, inputs: AnyState) -> Optimum:
        """Return the reference on the episodes that `draw` gave. By default it plays `optimal_allocation`."""
        if self.horizon == "block":
            costs, allocation = _solve_independent_steps(self, inputs[:-1])
        else:
            costs, allocation = roll_out(self, inputs, lambda _, state: self.optimal_allocation(state))
        return Optimum(costs, allocation, self.outage(inputs))

    def outage(self, inputs: AnyState) -> Array:
        """Return `[steps, episodes]`, which is true where work was due that no policy could have finished."""
        steps = inputs[:-1]
        return steps.task_bits > capacity(steps.block, self.system)

    def final_cost_j(self, costs: Costs) -> Array | float:
        """Return what a score charges for the work that an episode leaves. `costs` are those of its last step."""
        return 0.0

    def conditions(self, inputs: AnyState) -> tuple[Array, Array]:
        """Return each step's load in bit/s and user-helper gain, by which reports group losses."""
        return inputs.task_bits / inputs.duration_s, inputs.gain_user_helper

    def figures(self, means: Mapping[str, float]) -> dict[str, float]:
        """Return further figures for a report. `means` has the mean over the steps of each quantity in `Costs.own`."""
        return {}


def roll_out(task: Task, inputs: State, decide: Callable[[int, AnyState], Allocation]) -> tuple[Costs, Allocation]:
    """Play `decide(step, state)` on whole episodes, and return its costs and allocations `[steps, episodes]`."""
    played = task.accounting().roll_out(inputs, decide)
    assert played.choices is not None
    return played.quantities, Allocation.unchecked(played.choices)


def _solve_independent_steps(task: Task, steps: State) -> tuple[Costs, Allocation]:
    """Return the oracle's costs and allocations `[steps, episodes]`, for a task in which no step affects the next."""
    chunk_count = min(math.ceil(steps.table.size / _CHUNK_NUMBERS), steps.task_bits.size)
    chunks = np.array_split(steps.flat().table, chunk_count)
    allocations = [task.optimal_allocation(task.state_type(chunk)) for chunk in chunks]
    chunk_costs = []
    for chunk, allocation in zip(chunks, allocations, strict=True):
        chunk_costs.append(task.costs(task.state_type(chunk), allocation))

    batch_shape = steps.task_bits.shape
    costs = Costs.joined(chunk_costs).reshaped(batch_shape)
    plans = np.concatenate([allocation.table for allocation in allocations])
    return costs, Allocation.unchecked(plans.reshape(*batch_shape, *plans.shape[1:]))


def broadcast_block(block: Block, shape: tuple[int, ...]) -> Array:
    """Return the block's table, broadcast to the batch `shape`."""
    try:
        return np.broadcast_to(block.table, (*shape, BLOCK_WIDTH))
    except ValueError:
        raise ValueError(f"options['block'] has shape {block.shape}; it must broadcast to {shape}.") from None
