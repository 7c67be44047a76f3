"""Defines `Entry`, through which the rest of the package finds a task, its baselines and its trained agents."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from mec_gym.core.problem import Problem
from mec_gym.core.rules import Rule
from mec_gym.core.states import StateTable
from mec_gym.core.type_aliases import AnyScene, AnyState, AnyTask
from mec_gym.support.checks import Array


@dataclass(frozen=True)
class Baseline:
    """A policy that needs no training.

    Attributes:
        make: builds the rule for a task.
        uses_oracle: whether it is the oracle, or a bound.
        listed: says whether tables show it for a task. It can be asked for by name in any case.
        stand_in: the name of the baseline that it is the same as where it is not listed, if any.
    """

    make: Callable[[AnyTask], Rule]
    uses_oracle: bool = False
    listed: Callable[[AnyTask], bool] = lambda task: True
    stand_in: str = ""

    @classmethod
    def of(cls, act: Callable[..., Array], uses_oracle: bool = False, **fixed: object) -> "Baseline":
        """Make a baseline that calls `act(task, observations, **fixed)`."""
        return cls(lambda task: partial(act, task, **fixed), uses_oracle)


def fixed(task: Problem, observations: Array, action: float) -> Array:
    """Return the same value `action` in every entry of every action, whatever is observed."""
    action_shape = task.action_space.shape or ()
    return np.full((len(observations), *action_shape), action)


@dataclass(frozen=True)
class Entry:
    """A task in the registry. Its `recipes.toml` and `weights/INTERFACE/NAME.npz` are in the folder of its class.

    The *suite* is the fixed set of scenarios and episodes on which policies are scored. A *board* is the leaderboard's
    table for one task and its options.

    Attributes:
        baselines: the baselines by name. `random` is added to every task.
        suite_episodes: episodes of each preset in the suite. Changing it needs a new suite version.
        scene: a replacement for the task's `scene_of`, with the task as its first argument.
        board_options: the options that only choose a board. A result with any other option is outside the suite.
        boards: the options of each board that we publish.
        suite_scenarios: the presets of its suite, if not the usual ones. Changing them needs a new suite version.
        few_episodes: where the reference is slow, the most episodes that commands and training score by default.
    """

    task: type[Problem]
    baselines: Mapping[str, Baseline]
    suite_episodes: int
    scene: Callable[[AnyTask, AnyState, Array | None], AnyScene] | None = None
    board_options: tuple[str, ...] = ()
    boards: tuple[Mapping[str, object], ...] = ({},)
    suite_scenarios: tuple[str, ...] | None = None
    few_episodes: int | None = None

    @property
    def folder(self) -> Path:
        """The folder of the module that defines the task, or the current folder if that module has no file."""
        module = sys.modules.get(self.task.__module__)
        return Path(getattr(module, "__file__", "")).parent

    @property
    def weights(self) -> list[Path]:
        """The files of all the trained agents that come with the task."""
        return sorted(self.folder.glob("weights/*/*.npz"))

    def shipped(self, task: Problem) -> dict[str, Path]:
        """Return the files of the trained agents that fit a task's options, by name."""
        return {path.stem: path for path in self.weights if path.parent.name in task.policy_interfaces()}

    def suite(self) -> tuple[str, ...]:
        """Return the names of the scenarios in the task's suite."""
        return self.suite_scenarios or self.task.scenario_format().suite

    def scene_of(self, task: Problem, state: StateTable, actions: Array | None) -> AnyScene:
        """Return what the rendered frame of a state shows."""
        if self.scene is None:
            return task.scene_of(state, actions)
        return self.scene(task, state, actions)
