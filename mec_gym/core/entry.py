"""All that the rest of the package knows of a task's folder."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mec_gym.core.problem import Problem
from mec_gym.core.rules import Rule
from mec_gym.support.checks import Array


@dataclass(frozen=True)
class Baseline:
    """A policy that needs no training.

    Attributes:
        make: builds the rule for a task.
        uses_oracle: whether it is the oracle, or a bound.
        listed: whether tables show it for a task. It can be asked for by name regardless.
        stand_in: the baseline that it plays as where it is not listed, if any.
    """

    make: Callable[[Any], Rule]
    uses_oracle: bool = False
    listed: Callable[[Any], bool] = lambda task: True
    stand_in: str = ""

    @classmethod
    def of(cls, act: Callable[..., Array], uses_oracle: bool = False, **fixed: object) -> "Baseline":
        """From `act(task, observations, **fixed)`."""
        return cls(lambda task: partial(act, task, **fixed), uses_oracle)


def fixed(task: Problem, observations: Array, action: float) -> Array:
    """The rule that gives every part of the action one value."""
    return np.full((len(observations), *(task.action_space.shape or ())), action)


@dataclass(frozen=True)
class Entry:
    """A task, and what goes with it. Its `recipes.toml` and `weights/INTERFACE/NAME.npz` lie beside its class.

    Attributes:
        baselines: by name. `random` comes by itself.
        suite_episodes: episodes of each preset in the suite. Changing it needs a new suite version.
        scene: in place of the task's `scene_of`, with the task as its first argument.
        board_options: the options that only choose a board. Setting any other leaves the suite.
        boards: the options of each board that we publish.
        suite_scenarios: the presets of its suite, if not the usual ones. Changing them needs a new suite version.
        few_episodes: where the reference is slow, the most episodes that commands and training score by default.
    """

    task: type[Problem]
    baselines: Mapping[str, Baseline]
    suite_episodes: int
    scene: Callable[[Any, Any, Array | None], Any] | None = None
    board_options: tuple[str, ...] = ()
    boards: tuple[Mapping[str, object], ...] = ({},)
    suite_scenarios: tuple[str, ...] | None = None
    few_episodes: int | None = None

    @property
    def folder(self) -> Path:
        return Path(getattr(sys.modules.get(self.task.__module__), "__file__", "")).parent

    @property
    def weights(self) -> list[Path]:
        """Every shipped agent."""
        return sorted(self.folder.glob("weights/*/*.npz"))

    def shipped(self, task: Problem) -> dict[str, Path]:
        """The shipped agents that fit a task's options, by name."""
        return {path.stem: path for path in self.weights if path.parent.name in task.policy_interfaces()}

    def suite(self) -> tuple[str, ...]:
        return self.suite_scenarios or self.task.scenario_format().suite

    def scene_of(self, task: Problem, state: Any, actions: Array | None) -> Any:
        if self.scene is None:
            return task.scene_of(state, actions)
        return self.scene(task, state, actions)
