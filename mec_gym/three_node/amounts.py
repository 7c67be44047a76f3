"""The base of the tasks in which work carries over between blocks, which are the deadline and the queue.

Their first action is the amount: the share of the pending bits that the agent attempts to finish in this block.
"""

import hashlib
import json
import warnings
from abc import abstractmethod
from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np
from gymnasium import spaces

from mec_gym.core import NonCausal, Rule
from mec_gym.core.entry import Baseline
from mec_gym.core.episodes import Episodes
from mec_gym.model import Allocation
from mec_gym.model.block import BLOCK, DURATION, TASK
from mec_gym.solvers.solution import SCHEME_NODES
from mec_gym.solvers.trimming import trim_plans
from mec_gym.support.checks import Array, check_choice
from mec_gym.support.notes import CorrelatedBlocksWarning
from mec_gym.three_node.action_precision import precision_notes
from mec_gym.three_node.coding import (
    ACTION_SIZES,
    decode_actions,
    encode_plans,
    omitted_actions,
    optimal_actions,
    optimal_plans,
    without_idle_time,
)
from mec_gym.three_node.parts import Bounds
from mec_gym.three_node.single_user import SingleUser
from mec_gym.three_node.state import State

Built = TypeVar("Built")
AnyAmountTask = TypeVar("AnyAmountTask", bound="AmountTask")

_JOINT = SCHEME_NODES["joint"]
_DURATION_AND_GAINS = slice(DURATION, BLOCK.stop)
# An episode still follows its schedule if the pending bits are within this share of the planned ones.
_SCHEDULE_TOLERANCE = 1e-4

# These options change only the agent's interface, so tasks that differ in nothing else share cached results.
_INTERFACE_OPTIONS = ("reward", "control", "power")
_CACHE_SIZE = 32
_HASHED_BLOCKS = 200
_cache: dict[tuple[str, bytes], object] = {}


class AmountTask(SingleUser, Bounds):
    """A task whose first action is the share of the pending bits to attempt, from -1 for none to 1 for all.

    A state's `task_bits` are all the pending bits.

    Attributes:
        allocates: whether the actions that allocate the block follow the amount. Otherwise the block is run optimally.
    """

    allocates: bool

    def set_control(self, name: str, control: str, power: str) -> None:
        """Set the reference, the action space and the interface, whose first word is `name`.

        The observation space must be set before this is called.
        """
        self.reference = "oracle" if self.scenario.independent else "clairvoyant"
        self.allocates = check_choice("control", control, ("amount", "allocation")) == "allocation"
        derives_powers = check_choice("power", power, ACTION_SIZES) != "agent"
        if derives_powers and not self.allocates:
            raise ValueError(f"power={power!r} needs control='allocation'. With 'amount', powers are already optimal.")

        self.interface = name
        if self.allocates:
            self.interface += "-allocation"
        if derives_powers:
            self.interface += "-minimal"
        self.fit_to_helper()

        self.unset = omitted_actions(self.has_helper, power)
        allocation_size = len(self.unset.kept) if self.allocates else 0
        self.action_space = spaces.Box(-1.0, 1.0, (1 + allocation_size,))

    @property
    def trims(self) -> bool:
        """Whether each node's bits are cut down to those that cost less than `trim_price`."""
        return self.options["power"] == "optimal"

    @property
    def trim_price(self) -> float:
        """The marginal cost in J/bit above which `power="optimal"` leaves a bit pending."""
        return self.late_price

    @property
    def top_price(self) -> float:
        """The marginal cost in J/bit above which a block that is run optimally leaves a bit pending."""
        return self.late_price

    @property
    def _action_price(self) -> float:
        """The price that takes the place of the late price when a block's actions are decoded or optimised."""
        return self.trim_price if self.trims else self.top_price

    def allocate(self, state: State, actions: Array) -> Allocation:
        bits = _attempted_bits(state, actions)
        if not self.allocates:
            return self.run_optimally(state, bits)

        blocks = with_task_bits(state.table, bits)
        block_actions = self.unset.restore(actions[:, 1:])
        plans = decode_actions(blocks, block_actions, self.system, self._action_price)
        if self.trims:
            plans = trim_plans(blocks, plans, self.system, self.trim_price)
        return Allocation.unchecked(plans)

    def run_optimally(self, state: State, bits: Array) -> Allocation:
        """Return the cheapest allocations for `bits`, or for the pending bits where those are fewer."""
        blocks = with_task_bits(state.table, np.minimum(bits, state.task_bits))
        return Allocation.unchecked(optimal_plans(blocks, self.system, _JOINT, self.top_price))

    def attempt(self, state: State, bits: Array) -> Array:
        """Return the actions that attempt `bits` with the optimal allocation."""
        amounts = _amount_actions(state, bits)
        if not self.allocates:
            return amounts

        # The block is optimised for the amount as float32 has rounded it.
        blocks = with_task_bits(state.table, _attempted_bits(state, amounts))
        block_actions = optimal_actions(blocks, self.system, _JOINT, self._action_price, self.options["power"])
        return np.hstack([amounts, self.unset.drop(block_actions)])

    def actions_for(self, state: State, allocation: Allocation) -> Array:
        bits = allocation.bits.sum(axis=1)
        amounts = _amount_actions(state, bits)
        if not self.allocates:
            return amounts

        blocks = with_task_bits(state.table, np.minimum(bits, state.task_bits))
        plans = without_idle_time(blocks, allocation.table, self.system)
        block_actions = encode_plans(blocks, plans, self.system, self.options["power"])
        return np.hstack([amounts, self.unset.drop(block_actions)])

    def notes(self) -> list[str]:
        power = self.options["power"] if self.allocates else "optimal"
        return super().notes() + precision_notes(self.source, self.late_price, power)

    def cached(self, name: str, build: Callable[[], Built]) -> Built:
        """Return `build()`. Tasks in one process that pose the same problem share the result of each `name`."""
        key = (name, _problem_digest(self))
        if key not in _cache:
            _cache[key] = build()
            for old_key in list(_cache)[:-_CACHE_SIZE]:
                del _cache[old_key]
        return cast(Built, _cache[key])


def _problem_digest(task: AmountTask) -> bytes:
    """Return a hash of everything that determines the task's optimum."""
    options = {key: value for key, value in task.options.items() if key not in _INTERFACE_OPTIONS}
    description = json.dumps([task.env_id, task.late_price, options], default=str)
    digest = hashlib.sha256(description.encode())

    # A trace file or a channel function may change and keep its name, so the blocks are hashed too.
    digest.update(task.source.sample(_HASHED_BLOCKS, seed=0).tobytes())
    if task.source.trace is not None:
        digest.update(task.source.whole_trace(seed=0).tobytes())
    return digest.digest()


def causal_baselines(make_planner: Callable[[AnyAmountTask], Rule]) -> dict[str, Baseline]:
    """Return the baselines `oracle` and `planner`, which both play the best causal rule that is known.

    That rule is optimal on independent blocks, so tables list it as `oracle` there and as `planner` elsewhere.
    """

    def make_oracle(task: AnyAmountTask) -> Rule:
        if task.reference != "oracle":
            warnings.warn(
                f"Blocks of scenario {task.scenario.name!r} may be correlated, and then the causal optimum is not "
                "known. This 'oracle' plays as 'planner', a causal policy fitted to the scenario.",
                CorrelatedBlocksWarning,
                stacklevel=3,
            )
        return make_planner(task)

    return {
        "oracle": Baseline(
            make_oracle, uses_oracle=True, listed=lambda task: task.reference == "oracle", stand_in="planner"
        ),
        "planner": Baseline(make_planner, uses_oracle=True, listed=lambda task: task.reference != "oracle"),
    }


class Schedule(NonCausal):
    """A clairvoyant policy, which plans every block's amount from the whole episode's channels and arrivals.

    It plans each episode at its start, and again only if the episode departs from the plan.

    Attributes:
        _expected: `[steps + 1, episodes, 5]`, the blocks that were planned on. Their task is the pending bits that the
            plan leads to.
        _bits: `[steps + 1, episodes]`, the bits that the plan attempts in each block.
    """

    _expected: Array | None = None
    _bits: Array

    def __init__(self, task: AmountTask) -> None:
        self.task = task

    @abstractmethod
    def plan(self, inputs: Array) -> tuple[Array, Array]:
        """Return the pending bits and the bits to attempt, each `[steps, episodes]`.

        `inputs [steps + 1, episodes, width]` is the rest of each episode, and its first row is the present state.
        """

    def act(self, episodes: Episodes) -> Array:
        rows = episodes.state.table
        inputs = episodes.inputs.table
        every_episode = np.arange(episodes.count)
        last_step = len(inputs) - 2
        steps = np.minimum(episodes.clocks, last_step)
        if self._expected is None or self._expected.shape[:2] != inputs.shape[:2]:
            self._expected = np.zeros_like(inputs[..., BLOCK])
            self._bits = np.zeros(inputs.shape[:2])

        has_valid_plan = (steps > 0) & _is_as_planned(rows, self._expected[steps, every_episode])
        needs_plan = ~has_valid_plan & ~episodes.ended
        for step in np.unique(steps[needs_plan]):
            replanned = np.flatnonzero(needs_plan & (steps == step))
            remaining = inputs[step:, replanned]  # Indexing by an array makes a copy.
            remaining[0] = rows[replanned]
            pending_bits, attempted_bits = self.plan(remaining)
            remaining[:-1, :, TASK] = pending_bits
            self._bits[step:-1, replanned] = attempted_bits
            self._expected[step:, replanned] = remaining[..., BLOCK]

        # The plan is played as a share of the pending bits, so that rounding errors do not accumulate.
        shares = _shares(self._bits[steps, every_episode], self._expected[steps, every_episode, TASK])
        return self.task.attempt(episodes.state, shares * rows[:, TASK])


def _is_as_planned(rows: Array, expected: Array) -> Array:
    """Return whether each row has the block and the pending bits that its plan expected."""
    has_same_bits = np.abs(expected[:, TASK] - rows[:, TASK]) <= _SCHEDULE_TOLERANCE * rows[:, TASK]
    has_same_block = (expected[:, _DURATION_AND_GAINS] == rows[:, _DURATION_AND_GAINS]).all(axis=1)
    return has_same_bits & has_same_block


def with_task_bits(rows: Array, bits: Array | float) -> Array:
    """Return a copy of the rows' blocks, with `bits` as their task."""
    blocks = rows[..., BLOCK].astype(float, order="C")
    blocks[..., TASK] = bits
    return blocks


def _shares(bits: Array, pending_bits: Array) -> Array:
    """Return the share of the pending bits that `bits` are, at most 1. It is 1 where nothing is pending."""
    shares = np.divide(bits, pending_bits, out=np.ones(len(bits)), where=pending_bits > 0)
    return np.minimum(shares, 1)


def _amount_actions(state: State, bits: Array) -> Array:
    """Return the first action, `[n, 1]`, that attempts `bits`."""
    return (2 * _shares(bits, state.task_bits) - 1).astype(np.float32)[:, None]


def _attempted_bits(state: State, actions: Array) -> Array:
    """Return the bits that the first action attempts."""
    amounts = np.clip(actions[:, 0].astype(float), -1, 1)
    return state.task_bits * (0.5 + 0.5 * amounts)
