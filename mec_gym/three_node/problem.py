"""Implements, for the three-node model, the methods of `Problem` that environments, scoring and training call."""

import inspect
from abc import ABC
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
from gymnasium import spaces

from mec_gym.core import Problem
from mec_gym.core.actions import check_spaces, is_standard_space
from mec_gym.core.horizons import HORIZONS
from mec_gym.core.objective import COST_IN_JOULES
from mec_gym.core.type_aliases import AnyScene, AnyState, AnyTask
from mec_gym.model import Allocation, Block, System
from mec_gym.model.block import BLOCK, BLOCK_FIELDS
from mec_gym.scenarios import BlockSource, Scenario, scenario_notes
from mec_gym.scenarios.channels import Generators
from mec_gym.support.checks import Array, check_choice
from mec_gym.three_node.accounting import EnergyAccounting
from mec_gym.three_node.columns import named_columns
from mec_gym.three_node.costs import INFO_KEYS
from mec_gym.three_node.pricing import Pricing
from mec_gym.three_node.scenario_format import ThreeNodeScenarios
from mec_gym.three_node.scene import block_scene
from mec_gym.three_node.state import State

if TYPE_CHECKING:
    from mec_gym.three_node.task import Task

# A frame plots the backlog of this many recent blocks.
_HISTORY_BLOCKS = 100
# Observations are logarithms, so an entry that hardly varies is still given this moderate scale.
_MIN_OBSERVATION_SCALE = 0.3
# The observations' scales are estimated from this many episodes, or from fewer if they would hold too many numbers.
_SCALE_EPISODES = 200
_MAX_SCALE_NUMBERS = 2_000_000


class ThreeNodeProblem(Problem, ABC):
    """The base of `Task`, which holds the methods that a subclass of `Task` seldom overrides.

    It calls none of `sample`, `start`, `step`, `solve` and `optimal_actions`, and reads neither `objective` nor
    `parameters`. A subclass of `Task` may use those names for its own purposes.
    """

    objective = COST_IN_JOULES
    reference = "oracle"
    state_type: ClassVar[type[AnyState]] = State
    info_keys: tuple[str, ...] = ()
    common_info_keys = INFO_KEYS
    reset_options = ("block",)
    default_recipes = Path(__file__).with_name("recipes.toml")
    scenario: Scenario
    source: BlockSource
    system: System
    late_price: float

    @property
    def _as_task(self) -> "Task":
        return cast("Task", self)

    def pricing(self) -> Pricing:
        """Return the blocks and the system that an automatic late price is fitted to."""
        return Pricing(self.source)

    def notes(self) -> list[str]:
        """Return the reasons why scores with these options may mislead, each with its remedy."""
        inherited_notes = super().notes()
        if inherited_notes:
            task_notes = inherited_notes
        elif self.scenario.draw is not None:
            task_notes = [
                "Each episode has its own system, and a score is a ratio of sums, so the costliest systems decide it. "
                "For one score per system, evaluate each load_scenario(...).drawn(index)."
            ]
        else:
            task_notes = self.pricing().notes(self.late_price)
        return scenario_notes(self.scenario, self.source) + task_notes

    @classmethod
    def check_definition(cls) -> None:
        if inspect.isabstract(cls):
            missing_methods = " and ".join(sorted(cls.__abstractmethods__))
            raise TypeError(f"{cls.__name__} must write {missing_methods}.")
        check_choice("horizon", cls.horizon, HORIZONS)

    def check_instance(self) -> None:
        action_space = getattr(self, "action_space", None)
        has_supported_type = isinstance(action_space, spaces.Box | spaces.Discrete | spaces.MultiDiscrete)
        if not (has_supported_type and is_standard_space(self.action_space)):
            raise TypeError(
                f"The action_space of {self.env_id} must be Box(-1, 1, (n,)), Discrete(k) or MultiDiscrete([k] * n), "
                f"got {action_space!r}. For any other, subclass Problem."
            )
        check_spaces(self.observation_space, action_space, self.env_id)

    @classmethod
    def scenario_format(cls) -> ThreeNodeScenarios:
        return ThreeNodeScenarios()

    def accounting(self) -> EnergyAccounting:
        return EnergyAccounting(self._as_task)

    @cached_property
    def has_independent_steps(self) -> bool:  # type: ignore[override]
        return self.scenario.independent

    @cached_property
    def interface(self) -> str:
        return self.env_id.lower()

    @cached_property
    def row_width(self) -> int:
        return self.state_type.width

    def states_from(self, table: Array) -> AnyState:
        return self.state_type(table)

    def draw_with_options(self, rngs: Generators, options: Mapping[str, object]) -> tuple[AnyState, Array]:
        block = options.get("block")
        if block is not None and not isinstance(block, Block):
            raise TypeError(f"options['block'] must be a Block, got {type(block).__name__}.")
        return self._as_task.draw(rngs, block)

    def observations_of(self, state: AnyState) -> Array:
        return self.observe(state)

    def scene_of(self, state: AnyState, actions: Array | None) -> AnyScene:
        return block_scene(self._as_task, state, actions)

    def frame_history_steps(self) -> int:
        """Frames plot the recent backlog only if the task has a method `backlog_bits(state)`."""
        return _HISTORY_BLOCKS if hasattr(self, "backlog_bits") else 0

    def scene_with_history(self, scene: AnyScene, recent_states: AnyState) -> AnyScene:
        # This is called only on a task that has `backlog_bits`, which this class does not declare.
        task: AnyTask = self
        return scene._replace(backlog_bits=task.backlog_bits(recent_states))

    def system_of_step(self, state: AnyState) -> System:
        """Return the system that a single step, a state `[1]`, runs on."""
        return self.system

    def block_columns(self, state: AnyState, allocation: Allocation, choices: Array) -> dict[str, Array]:
        """Return the first columns of a record, which are the blocks that the allocations ran on."""
        return named_columns(BLOCK_FIELDS, state.table[..., BLOCK])

    def context_columns(self, state: AnyState) -> dict[str, Array]:
        """Return the further columns that a record holds of the state."""
        return {}

    def board_name(self) -> str:
        """Minimal and optimal powers have the same spaces and so the same interface, but each has its own board."""
        if self.options.get("power") == "optimal":
            return self.interface.replace("minimal", "optimal")
        return self.interface

    def resolved_defaults(self) -> dict[str, Any]:
        return {"late_price": self.pricing().late_price(None)}

    def has_recorded_options(self) -> bool:
        return bool(self.late_price == self.options["late_price"])

    def observation_scales(self) -> tuple[Array, Array]:
        """Return the median and the standard deviation of each entry, over a fixed sample of episodes."""
        max_episodes = _MAX_SCALE_NUMBERS // (self.steps * self.row_width)
        episodes = max(1, min(_SCALE_EPISODES, max_episodes))
        inputs, _ = self.draw([np.random.default_rng(0)] * episodes)
        observations = self.observe(inputs[:-1].flat()).astype(float)

        shift = np.median(observations, axis=0)
        scale = np.clip(observations.std(axis=0), _MIN_OBSERVATION_SCALE, None)
        return shift, scale

    def soften_penalty(self, share: float, original: Self) -> None:
        self.late_price = original.late_price * share
