"""Trained networks: stored as plain arrays, run with NumPy."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from mec_gym.core import Problem
from mec_gym.core.actions import choice_count, is_standard
from mec_gym.core.standard_actions import from_standard
from mec_gym.policies.graph import POOLED_PARTS, forward
from mec_gym.support.checks import Array, choice, whole
from mec_gym.support.files import PathLike, check_version, read_npz, write_npz
from mec_gym.support.records import Shape, check_shape, parse_json

# Version 2 adds graph networks. Others are still written as version 1, which every release reads.
POLICY_VERSION = 2
MAX_ROUNDS = 1000
MAX_POLICY_BYTES = 200_000_000
ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "relu": lambda x: np.maximum(x, 0),
    "tanh": np.tanh,
    "silu": lambda x: 0.5 * x * (1 + np.tanh(0.5 * x)),
}
OUTPUTS = ("clip", "tanh", "argmax")
_ABOUT: dict[str, Shape] = {"interface": str, "activation": str, "output": str, "limit": object, "uses_oracle": bool}
# An exported model has none of these.
_HISTORY: dict[str, Shape] = {
    "learned_from": str,
    "settings": {"env_id": str, "options": {"scenario": dict}},
    "curve": [{"steps": int}],
}
# A graph network takes a large batch in parts of about this many inputs, which keeps its nodes in the cache.
_PART_SIZE = 20_000


@dataclass(frozen=True, eq=False)
class Network:
    """A multilayer perceptron on `clip((observation - shift) / scale, -limit, limit)`, or a graph network.

    Attributes:
        layers: weights `[out, in]` and biases `[out]`.
        about: `interface`, `activation`, `output`, `limit`, `action_shape`, `uses_oracle`, and how it was trained.
            A graph network has `rounds` in place of `action_shape`.
        team: the task that a graph network was `fitted` to.
        action_space: that of the task that it was `fitted` to, if its standard actions must be converted.
    """

    shift: Array
    scale: Array
    layers: list[tuple[Array, Array]]
    about: dict[str, Any]
    team: Any = None
    action_space: spaces.Space[Any] | None = None

    @property
    def is_graph(self) -> bool:
        return "rounds" in self.about

    def __call__(self, observations: Array) -> Array:
        if not self.is_graph:
            actions = self._actions(self._perceptron(observations), self.about["action_shape"])
            return actions if self.action_space is None else from_standard(self.action_space, actions)
        if self.team is None:
            raise ValueError("A graph network needs the size of a task. Use make_policy, or fitted(task).")
        parts = np.array_split(observations, max(min(observations.size // _PART_SIZE, len(observations)), 1))
        values = np.concatenate([self._graph(self.team, part) for part in parts])
        return self._actions(values, self.team.action_space.shape or ())

    def _standardised(self, inputs: Array) -> Array:
        return np.clip((inputs - self.shift) / self.scale, -self.about["limit"], self.about["limit"])

    def _perceptron(self, observations: Array) -> Array:
        values, activation = self._standardised(observations), ACTIVATIONS[self.about["activation"]]
        for weights, biases in self.layers[:-1]:
            values = activation(values @ weights.T + biases)
        return values @ self.layers[-1][0].T + self.layers[-1][1]

    def _graph(self, team: Any, observations: Array) -> Array:
        nodes = self._standardised(team.graph_nodes(observations))
        values = forward(np, nodes, self.layers, ACTIVATIONS[self.about["activation"]], self.about["rounds"])
        return values[..., np.array(used)] if len(used := team.graph_outputs or ()) == values.shape[-1] else values

    def _actions(self, values: Array, shape: Sequence[int]) -> Array:
        if self.about["output"] == "argmax":
            return values.reshape(len(values), *shape, -1).argmax(axis=-1)
        values = values.reshape(len(values), -1)
        return np.tanh(values) if self.about["output"] == "tanh" else np.clip(values, -1, 1)

    def save(self, path: PathLike) -> None:
        arrays = {"about": np.array(json.dumps({**self.about, "version": 2 if self.is_graph else 1}))}
        for index, (weights, biases) in enumerate(self.layers):
            arrays |= {f"weights{index}": weights, f"biases{index}": biases}
        write_npz(path, arrays | {"shift": self.shift, "scale": self.scale})

    @classmethod
    def load(cls, path: PathLike) -> "Network":
        arrays = read_npz(Path(path), MAX_POLICY_BYTES)
        if "about" not in arrays:
            raise ValueError(f"{path} is no mec-gym policy: it has no 'about' entry.")
        about = parse_json(str(arrays.pop("about")), path)
        check_version(path, about.get("version"), POLICY_VERSION)
        form: dict[str, Shape] = {"rounds": int} if "rounds" in about else {"action_shape": [int]}
        check_shape(about, _ABOUT | form | {key: shape for key, shape in _HISTORY.items() if key in about})
        try:
            for name, array in arrays.items():
                if array.dtype.kind != "f" or not np.isfinite(array).all():
                    raise ValueError(f"{name} holds values that are not finite numbers")
            layers = [(arrays[f"weights{i}"], arrays[f"biases{i}"]) for i in range(max((len(arrays) - 1) // 2, 1))]
            network = cls(arrays["shift"], arrays["scale"], layers, about)
            network._check()
        except KeyError as error:
            raise ValueError(f"{path} is damaged: it lacks {error}.") from None
        except (ValueError, TypeError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None
        return network

    def fitted(self, task: Problem, source: object = "The network") -> "Network":
        """This network as a rule for `task`, which it must fit."""
        self.check_fits(task, source)
        if self.is_graph:
            return replace(self, team=task.graph_inputs())
        return self.acting_in(task.action_space)

    def acting_in(self, space: spaces.Space[Any]) -> "Network":
        """A file holds standard actions, whatever the task's space is. This gives those of `space`."""
        return replace(self, action_space=None if is_standard(space) else space)

    def check_fits(self, task: Problem, source: object) -> None:
        inputs, outputs = self.shift.size, self.layers[-1][1].size
        wanted = int(np.prod(task.action_space.shape or 1)) * (
            choice_count(task.action_space) if self.about["output"] == "argmax" else 1
        )
        if not self.is_graph:
            fits = (inputs, outputs) == (task.observation_space.shape[0], wanted)
        elif fits := task.graph_inputs() is not None:
            team = task.graph_inputs()
            blank = np.zeros((1, *task.observation_space.shape), np.float32)
            fits = team.graph_nodes(blank).shape[-1] == inputs and self._graph(team, blank).size == wanted
        if not fits or self.about["interface"] not in task.policy_interfaces():
            raise ValueError(
                f"{source} does not fit: it has the observations and actions of {self.about['interface']!r} "
                f"({inputs} in, {outputs} out), and this {task.env_id} has those of {task.interface!r}. "
                "Check the environment's id and the options that shape its spaces, such as power, coding or users."
            )

    def _check(self) -> None:
        choice("activation", self.about["activation"], ACTIVATIONS)
        choice("output", self.about["output"], OUTPUTS)
        if not (isinstance(self.about["limit"], int | float) and self.about["limit"] > 0):
            raise ValueError(f"limit must be above 0, got {self.about['limit']}")
        sizes = [self.shift.size, *(biases.size for _, biases in self.layers)]
        expected = [((rows, columns), (rows,)) for columns, rows in pairwise(sizes)]
        if self.is_graph:
            whole("rounds", self.about["rounds"], 0, MAX_ROUNDS)
            width, middle = sizes[1], [weights.shape for weights, _ in self.layers[1:-1]]
            pooled = (width, POOLED_PARTS * width)
            residual = [(pooled if shape == pooled else (width, width), (width,)) for shape in middle]
            expected = [expected[0], *residual, ((sizes[-1], width), (sizes[-1],))]
        if [(weights.shape, biases.shape) for weights, biases in self.layers] != expected:
            raise ValueError(f"its layers do not chain: {[weights.shape for weights, _ in self.layers]}")
        if self.shift.ndim != 1 or self.scale.shape != self.shift.shape or (self.scale <= 0).any():
            raise ValueError("shift and scale must be vectors of one length, and scale positive")
