"""What the four tasks share. A task holds rules and no state; `Episodes` holds the state."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
from gymnasium import spaces

from mec_gym.envs.coding import LOG_LIMIT, observe_blocks
from mec_gym.envs.ledger import COST_J, LOCAL_J, settle
from mec_gym.model import Block
from mec_gym.model.block import DURATION, GAINS, TASK
from mec_gym.scenarios import BlockSource, ScenarioLike, load_scenario
from mec_gym.scenarios.channels import Generators
from mec_gym.support.checks import Array, choice, real, whole

MAX_EPISODE_BLOCKS = 1_000_000
# Keeps the log reward finite on an empty task.
TINY_J = 1e-15


class Optimum(NamedTuple):
    """The reference on some episodes.

    Attributes:
        ledger: `[ENTRIES, steps, episodes]`.
        outage: `[steps, episodes]`, true where no action could have finished the work due.
        bound_j: `[episodes]`, the clairvoyant cost, where knowing the future helps.
    """

    ledger: Array
    outage: Array
    bound_j: Array | None = None


class Task(ABC):
    """The rules of one environment, on a batch of rows. A row is everything about one step that the rules need.

    Attributes:
        interface: names the spaces. A trained policy fits every task with its interface.
        options: the resolved arguments as plain data, enough to build the task again.
        steps: the length of a full episode.
        row_width: numbers in a row. In a task with one user, the first five are the block.
    """

    env_id: ClassVar[str]
    # Whether late bits are due at the end of each block, or of the episode.
    unit: ClassVar[str] = "block"
    reference = "oracle"
    row_width = 5
    interface: str
    observation_space: spaces.Box
    action_space: spaces.Space[Any]

    def __init__(self, scenario: ScenarioLike, reward: str, late_price: float | None, steps: int, **own: Any) -> None:
        self.source = BlockSource(load_scenario(scenario))
        self.scenario, self.system = self.source.scenario, self.source.scenario.system
        self.log_reward = choice("reward", reward, ("energy", "log")) == "log"
        price = self.system.default_late_price if late_price is None else late_price
        self.late_price = real("late_price", price, 1e-30, 1e30, " It is in joules per bit.")
        self.steps = steps
        self.terminates = steps == 1 or self.unit == "episode"
        self.options = {"scenario": self.scenario.to_dict(), "reward": reward, "late_price": self.late_price, **own}
        self.observation_space = spaces.Box(-LOG_LIMIT, LOG_LIMIT, (4,))

    @abstractmethod
    def plan(self, rows: Array, actions: Array) -> tuple[Array, Array]:
        """The blocks `[m, 5]` that the actions run, and their allocations `[m, 9]`."""

    @abstractmethod
    def best_plan(self, rows: Array) -> tuple[Array, Array]:
        """As `plan`, for the oracle."""

    @abstractmethod
    def outage(self, rows: Array) -> Array:
        """Whether no action can finish the work due in each row."""

    def draw(self, rngs: Generators) -> tuple[Array, Array]:
        """A script `[steps + 1, episodes, row_width]`, and each episode's length."""
        return self.source.draw(rngs, self.steps)

    def place(self, block: Block, rows: Array) -> None:
        """Make `rows` start on a given block."""
        rows[:, :5] = fitted(block, (len(rows),))

    def observe(self, rows: Array) -> Array:
        return observe_blocks(rows)

    def account(self, rows: Array, blocks: Array, plans: Array) -> Array:
        """The ledger `[ENTRIES, n]` of running `plans`."""
        return settle(blocks, plans, self.system, self.late_price)

    def play(self, rows: Array, actions: Array) -> Array:
        """The ledger of taking `actions`."""
        return self.account(rows, *self.plan(rows, actions))

    def carry(self, rows: Array, ledger: Array, following: Array) -> None:  # noqa: B027
        """Write into the following rows whatever a step hands on. By default, nothing."""

    def rewards(self, rows: Array, ledger: Array) -> Array:
        if self.log_reward:
            return np.log((ledger[LOCAL_J] + TINY_J) / (ledger[COST_J] + TINY_J))
        return -ledger[COST_J]

    def optimum(self, script: Array) -> Optimum:
        rows, shape = script[:-1].reshape(-1, self.row_width), script[:-1].shape[:2]
        # In parts, since one long episode of many users would otherwise fill the memory.
        parts = np.array_split(rows, min(math.ceil(rows.size / 1_000_000), len(rows)))
        ledger = np.hstack([self.account(part, *self.best_plan(part)) for part in parts])
        return Optimum(ledger.reshape(-1, *shape), np.hstack([self.outage(part) for part in parts]).reshape(shape))

    def conditions(self, script: Array) -> tuple[Array, Array]:
        """The load in bit/s and the user-helper gain of each row, by which reports group losses."""
        return script[..., TASK] / script[..., DURATION], script[..., GAINS.start]

    def check_actions(self, actions: Any, batch: tuple[int, ...]) -> Array:
        """Return `actions` with one leading axis. `batch` is `()` for a single environment."""
        space, array = self.action_space, np.asarray(actions)
        shape = (*batch, *(space.shape or ()))
        if array.shape != shape or array.dtype.kind not in "fiu":
            raise ValueError(f"Actions must be numbers of shape {shape}, got {array.dtype} of shape {array.shape}.")
        array = array if batch else array[None]
        if isinstance(space, spaces.Box):
            # On a single action, plain Python is several times faster than NumPy.
            if not (np.isfinite(array).all() if batch else all(map(math.isfinite, array.tolist()[0]))):
                raise ValueError(f"Actions must be finite, got {array[~np.isfinite(array).all(axis=1)][0]}.")
            return array
        if (wrong := (array < 0) | (array >= self.choices) | (array != np.floor(array))).any():
            raise ValueError(f"An action must be a whole number from 0 to {self.choices - 1}, got {array[wrong][0]}.")
        return array.astype(np.int64)

    @property
    def choices(self) -> int:
        """How many values each discrete action can take."""
        space: Any = self.action_space
        return int(space.n if isinstance(space, spaces.Discrete) else space.nvec[0])


def episode_length(episode_blocks: int) -> int:
    return whole("episode_blocks", episode_blocks, 1, MAX_EPISODE_BLOCKS)


def fitted(block: Block, shape: tuple[int, ...]) -> Array:
    """The block's table, broadcast to `shape`."""
    try:
        return np.broadcast_to(block.table, (*shape, 5))
    except ValueError:
        raise ValueError(f"options['block'] has shape {block.shape}; it must broadcast to {shape}.") from None
