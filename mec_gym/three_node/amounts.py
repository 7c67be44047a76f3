"""Tasks in which work carries over from block to block, so that an action first says how much to attempt now."""

import hashlib
import json
import warnings
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from gymnasium import spaces

from mec_gym.core import NonCausal, Rule
from mec_gym.core.entry import Baseline
from mec_gym.core.episodes import Episodes
from mec_gym.model import Allocation
from mec_gym.model.block import BLOCK, DURATION, TASK
from mec_gym.solvers.solution import SCHEME_NODES
from mec_gym.solvers.trimming import trimmed
from mec_gym.support.checks import Array, choice
from mec_gym.three_node.action_precision import precision_notes
from mec_gym.three_node.coding import (
    ACTION_SIZES,
    decode_actions,
    encode_plans,
    filled,
    optimal_actions,
    optimal_plans,
    unset_actions,
)
from mec_gym.three_node.parts import Bounds
from mec_gym.three_node.single_user import SingleUser
from mec_gym.three_node.state import State

Built = TypeVar("Built")
_JOINT = SCHEME_NODES["joint"]
_CACHE_SIZE = 32
_cache: dict[tuple[str, bytes], object] = {}


class AmountTask(SingleUser, Bounds):
    """A state's task is all the work at hand. The first action is the share of it to attempt, from -1 to 1.

    Attributes:
        allocates: whether the actions of one block follow. Otherwise the block is run optimally.
    """

    allocates: bool

    def set_control(self, name: str, control: str, power: str) -> None:
        """Set the interface, which starts with `name`, the action space and the reference. Observations come first."""
        self.reference = "oracle" if self.scenario.independent else "clairvoyant"
        self.allocates = choice("control", control, ("amount", "allocation")) == "allocation"
        if choice("power", power, ACTION_SIZES) != "agent" and not self.allocates:
            raise ValueError(f"power={power!r} needs control='allocation'. With 'amount', powers are already optimal.")
        self.interface = name + "-allocation" * self.allocates + "-minimal" * (power != "agent")
        self.fit_to_helper()
        self.unset = unset_actions(self.has_helper, power)
        self.action_space = spaces.Box(-1.0, 1.0, (1 + len(self.unset.kept) * self.allocates,))

    @property
    def trims(self) -> bool:
        return self.options["power"] == "optimal"

    @property
    def trim_price(self) -> float:
        """`power="optimal"` leaves the bits that would cost more than this."""
        return self.late_price

    @property
    def top_price(self) -> float:
        """A block that is run optimally leaves the bits that would cost more than this."""
        return self.late_price

    @property
    def _action_price(self) -> float:
        return self.trim_price if self.trims else self.top_price

    def allocate(self, state: State, actions: Array) -> Allocation:
        bits = _attempted_bits(state, actions)
        if not self.allocates:
            return self.run_optimally(state, bits)
        blocks = with_task(state.table, bits)
        plans = decode_actions(blocks, self.unset.restore(actions[:, 1:]), self.system, self._action_price)
        return Allocation.unchecked(trimmed(blocks, plans, self.system, self.trim_price) if self.trims else plans)

    def run_optimally(self, state: State, bits: Array) -> Allocation:
        blocks = with_task(state.table, np.minimum(bits, state.task_bits))
        return Allocation.unchecked(optimal_plans(blocks, self.system, _JOINT, self.top_price))

    def attempt(self, state: State, bits: Array) -> Array:
        """The actions that run `bits` optimally."""
        amounts = _amounts(state, bits)
        if not self.allocates:
            return amounts
        blocks = with_task(state.table, _attempted_bits(state, amounts))
        actions = optimal_actions(blocks, self.system, _JOINT, self._action_price, self.options["power"])
        return np.hstack([amounts, self.unset.drop(actions)])

    def actions_for(self, state: State, allocation: Allocation) -> Array:
        amounts = _amounts(state, bits := allocation.bits.sum(axis=1))
        if not self.allocates:
            return amounts
        blocks = with_task(state.table, np.minimum(bits, state.task_bits))
        plans = filled(blocks, allocation.table, self.system)
        return np.hstack([amounts, self.unset.drop(encode_plans(blocks, plans, self.system, self.options["power"]))])

    def notes(self) -> list[str]:
        power = self.options["power"] if self.allocates else "optimal"
        return super().notes() + precision_notes(self.source, self.late_price, power)

    def cached(self, name: str, build: Callable[[], Built]) -> Built:
        """`build()`, once in a process for all tasks that pose the same problem."""
        problem = {key: value for key, value in self.options.items() if key not in ("reward", "control", "power")}
        digest = hashlib.sha256(json.dumps([self.env_id, self.late_price, problem], default=str).encode())
        # A trace file or a channel function may change under one name.
        digest.update(self.source.sample(200, seed=0).tobytes())
        if self.source.trace is not None:
            digest.update(self.source.whole_trace(seed=0).tobytes())
        key = name, digest.digest()
        if key not in _cache:
            _cache[key] = build()
            for old in list(_cache)[:-_CACHE_SIZE]:
                del _cache[old]
        return cast(Built, _cache[key])


def causal_baselines(planner: Callable[[Any], Rule]) -> dict[str, Baseline]:
    """`planner` makes the best causal rule known. It is the oracle on independent blocks, and stands in for it else."""

    def oracle(task: AmountTask) -> Rule:
        if task.reference != "oracle":
            warnings.warn(
                f"Blocks of scenario {task.scenario.name!r} may be correlated, and then the causal optimum is not "
                "known. This 'oracle' plays as 'planner', a causal policy fitted to the scenario.",
                stacklevel=3,
            )
        return planner(task)

    return {
        "oracle": Baseline(oracle, True, lambda task: task.reference == "oracle", stand_in="planner"),
        "planner": Baseline(planner, True, lambda task: task.reference != "oracle"),
    }


class Schedule(NonCausal):
    """Plans each episode once, and again only if play leaves the plan."""

    # The inputs that were planned on, with the work at hand that the plan leads to as each row's task.
    _expected: Array | None = None
    _bits: Array

    def __init__(self, task: AmountTask) -> None:
        self.task = task

    @abstractmethod
    def plan(self, inputs: Array) -> tuple[Array, Array]:
        """The work at hand and the bits to attempt, each `[steps, episodes]`, from the first of these rows on."""

    def act(self, episodes: Episodes) -> Array:
        rows, drawn, everyone = episodes.state.table, episodes.inputs.table, np.arange(episodes.count)
        clocks = np.minimum(episodes.clocks, len(drawn) - 2)
        if self._expected is None or self._expected.shape[:2] != drawn.shape[:2]:
            self._expected, self._bits = np.zeros_like(drawn[..., BLOCK]), np.zeros(drawn.shape[:2])
        expected, block = self._expected[clocks, everyone], slice(DURATION, BLOCK.stop)
        on_course = np.abs(expected[:, TASK] - rows[:, TASK]) <= 1e-4 * rows[:, TASK]
        stale = ~(on_course & (clocks > 0) & (expected[:, block] == rows[:, block]).all(axis=1)) & ~episodes.ended
        for clock in np.unique(clocks[stale]):
            which = np.flatnonzero(stale & (clocks == clock))
            inputs = drawn[clock:, which]
            inputs[0] = rows[which]
            inputs[:-1, :, TASK], self._bits[clock:-1, which] = self.plan(inputs)
            self._expected[clock:, which] = inputs[..., BLOCK]
        # As a share, so that rounding does not pile up.
        shares = _shares(self._bits[clocks, everyone], self._expected[clocks, everyone, TASK])
        return self.task.attempt(episodes.state, shares * rows[:, TASK])


def with_task(rows: Array, bits: Array | float) -> Array:
    """The rows' blocks, with `bits` as their task."""
    blocks = rows[..., BLOCK].astype(float, order="C")
    blocks[..., TASK] = bits
    return blocks


def _shares(bits: Array, of_bits: Array) -> Array:
    return np.minimum(np.divide(bits, of_bits, out=np.ones(len(bits)), where=of_bits > 0), 1)


def _amounts(state: State, bits: Array) -> Array:
    return (2 * _shares(bits, state.task_bits) - 1).astype(np.float32)[:, None]


def _attempted_bits(state: State, actions: Array) -> Array:
    return state.task_bits * (0.5 + 0.5 * np.clip(actions[:, 0].astype(float), -1, 1))
