"""How a three-node task answers what the environments, scoring and training ask of any `Problem`."""

import inspect
from abc import ABC
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
from gymnasium import spaces

from mec_gym.core import Problem
from mec_gym.core.actions import check_spaces, is_standard
from mec_gym.core.horizons import HORIZONS
from mec_gym.core.objective import COST_IN_JOULES
from mec_gym.model import Allocation, Block, System
from mec_gym.model.block import BLOCK, BLOCK_FIELDS
from mec_gym.scenarios import BlockSource, Scenario, scenario_notes
from mec_gym.scenarios.channels import Generators
from mec_gym.support.checks import Array, choice
from mec_gym.three_node.accounting import EnergyAccounting
from mec_gym.three_node.columns import by_name
from mec_gym.three_node.costs import INFO_KEYS
from mec_gym.three_node.pricing import Pricing
from mec_gym.three_node.scenario_format import ThreeNodeScenarios
from mec_gym.three_node.scene import block_scene
from mec_gym.three_node.state import State

if TYPE_CHECKING:
    from mec_gym.three_node.task import Task

_HISTORY_BLOCKS = 100
# Observations are logarithms, so an entry that hardly varies keeps this moderate scale.
_LEAST_OBSERVATION_SCALE = 0.3


class ThreeNodeProblem(Problem, ABC):
    """The base of `Task`.

    It calls none of `sample`, `start`, `step`, `solve` and `optimal_actions`, and reads neither `objective` nor
    `parameters`. A subclass of `Task` may use those names for its own ends.
    """

    objective = COST_IN_JOULES
    reference = "oracle"
    state_type: ClassVar[type[Any]] = State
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
        """The blocks and the system that an automatic late price is fitted to."""
        return Pricing(self.source)

    def notes(self) -> list[str]:
        """Why scores with these options may mislead, each with its remedy."""
        own = super().notes()
        if not own and self.scenario.draw is not None:
            own = [
                "Each episode has its own system, and a score is a ratio of sums, so the costliest systems decide it. "
                "For a score a system, evaluate each load_scenario(...).drawn(index)."
            ]
        elif not own:
            own = self.pricing().notes(self.late_price)
        return scenario_notes(self.scenario, self.source) + own

    @classmethod
    def check_definition(cls) -> None:
        if inspect.isabstract(cls):
            raise TypeError(f"{cls.__name__} must write {' and '.join(sorted(cls.__abstractmethods__))}.")
        choice("horizon", cls.horizon, HORIZONS)

    def check_instance(self) -> None:
        actions = getattr(self, "action_space", None)
        is_known = isinstance(actions, spaces.Box | spaces.Discrete | spaces.MultiDiscrete)
        if not (is_known and is_standard(self.action_space)):
            raise TypeError(
                f"The action_space of {self.env_id} must be Box(-1, 1, (n,)), Discrete(k) or MultiDiscrete([k] * n), "
                f"got {actions!r}. For any other, subclass Problem."
            )
        check_spaces(self.observation_space, actions, self.env_id)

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

    def states_from(self, table: Array) -> Any:
        return self.state_type(table)

    def draw_with_options(self, rngs: Generators, options: Mapping[str, object]) -> tuple[Any, Array]:
        block = options.get("block")
        if block is not None and not isinstance(block, Block):
            raise TypeError(f"options['block'] must be a Block, got {type(block).__name__}.")
        return self._as_task.draw(rngs, block)

    def observations_of(self, state: Any) -> Array:
        return self.observe(state)

    def scene_of(self, state: Any, actions: Array | None) -> Any:
        return block_scene(self._as_task, state, actions)

    def frame_history_steps(self) -> int:
        """A task with a method `backlog_bits(state)` has its recent backlog in its frames."""
        return _HISTORY_BLOCKS if hasattr(self, "backlog_bits") else 0

    def scene_with_history(self, scene: Any, recent_states: Any) -> Any:
        return scene._replace(backlog_bits=cast(Any, self).backlog_bits(recent_states))

    def system_of_step(self, state: Any) -> System:
        """That of a state `[1]`."""
        return self.system

    def block_columns(self, state: Any, allocation: Allocation, choices: Array) -> dict[str, Array]:
        """The first columns of a record: the blocks that the allocations ran on."""
        return by_name(BLOCK_FIELDS, state.table[..., BLOCK])

    def context_columns(self, state: Any) -> dict[str, Array]:
        """What else a record holds of the state."""
        return {}

    def board_name(self) -> str:
        if self.options.get("power") == "optimal":
            return self.interface.replace("minimal", "optimal")
        return self.interface

    def resolved_defaults(self) -> dict[str, Any]:
        return {"late_price": self.pricing().late_price(None)}

    def has_recorded_options(self) -> bool:
        return bool(self.late_price == self.options["late_price"])

    def observation_scales(self) -> tuple[Array, Array]:
        count = max(1, min(200, 2_000_000 // (self.steps * self.row_width)))
        inputs, _ = self.draw([np.random.default_rng(0)] * count)
        observations = self.observe(inputs[:-1].flat()).astype(float)
        return np.median(observations, 0), np.clip(observations.std(0), _LEAST_OBSERVATION_SCALE, None)

    def soften_penalty(self, share: float, original: Self) -> None:
        self.late_price = original.late_price * share
