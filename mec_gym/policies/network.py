"""Trained networks, which are stored as plain arrays and run with NumPy."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from mec_gym.core import Problem
from mec_gym.core.actions import choice_count, is_standard_space
from mec_gym.core.standard_actions import from_standard
from mec_gym.policies.graph import POOLED_PARTS, forward
from mec_gym.support.checks import Array, check_choice, check_integer
from mec_gym.support.files import PathLike, check_version, read_npz, write_npz
from mec_gym.support.records import Shape, check_shape, parse_json

# Version 2 adds graph networks. Other networks are still written as version 1, which every release reads.
POLICY_VERSION = 2
MAX_ROUNDS = 1000
MAX_POLICY_BYTES = 200_000_000
ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "relu": lambda x: np.maximum(x, 0),
    "tanh": np.tanh,
    "silu": lambda x: 0.5 * x * (1 + np.tanh(0.5 * x)),  # This is x times its sigmoid, and cannot overflow.
}
OUTPUTS = ("clip", "tanh", "argmax")

_REQUIRED_ENTRIES: dict[str, Shape] = {
    "interface": str,
    "activation": str,
    "output": str,
    "limit": object,
    "uses_oracle": bool,
}
# These describe the training. An exported model may have none of them.
_OPTIONAL_ENTRIES: dict[str, Shape] = {
    "learned_from": str,
    "settings": {"env_id": str, "options": {"scenario": dict}},
    "curve": [{"steps": int}],
}
# A graph network takes a large batch in parts of about this many inputs, which keeps its nodes in the CPU's cache.
_INPUTS_PER_PART = 20_000


@dataclass(frozen=True, eq=False)
class Network:
    """A multilayer perceptron or a graph network. Its inputs are `clip((observation - shift) / scale, -limit, limit)`.

    Attributes:
        layers: each layer's weights `[out, in]` and biases `[out]`.
        about: `interface`, `activation`, `output`, `limit`, `action_shape`, `uses_oracle`, and how it was trained.
            A graph network has `rounds` in place of `action_shape`.
        team: for a graph network, the `graph_inputs()` of the task that it is used in.
        action_space: the action space of that task, if the network's outputs must be converted to it.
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
        if self.is_graph:
            return self._graph_actions(observations)
        outputs = self._perceptron_outputs(observations)
        actions = self._actions(outputs, self.about["action_shape"])
        if self.action_space is None:
            return actions
        return from_standard(self.action_space, actions)

    def _standardised(self, inputs: Array) -> Array:
        limit = self.about["limit"]
        return np.clip((inputs - self.shift) / self.scale, -limit, limit)

    def _perceptron_outputs(self, observations: Array) -> Array:
        activation = ACTIVATIONS[self.about["activation"]]
        values = self._standardised(observations)
        for weights, biases in self.layers[:-1]:
            values = activation(values @ weights.T + biases)
        last_weights, last_biases = self.layers[-1]
        return values @ last_weights.T + last_biases

    def _graph_actions(self, observations: Array) -> Array:
        if self.team is None:
            raise ValueError("A graph network needs the size of a task. Use make_policy, or fitted(task).")
        part_count = min(observations.size // _INPUTS_PER_PART, len(observations))
        parts = np.array_split(observations, max(part_count, 1))
        outputs = np.concatenate([self._graph_outputs(self.team, part) for part in parts])
        return self._actions(outputs, self.team.action_space.shape or ())

    def _graph_outputs(self, graph_inputs: Any, observations: Array) -> Array:
        nodes = self._standardised(graph_inputs.graph_nodes(observations))
        outputs = forward(np, nodes, self.layers, ACTIVATIONS[self.about["activation"]], self.about["rounds"])
        # A task with fewer actions, such as a cell without helpers, marks the outputs that it uses.
        is_used = graph_inputs.graph_outputs or ()
        if len(is_used) == outputs.shape[-1]:
            return outputs[..., np.array(is_used)]
        return outputs

    def _actions(self, outputs: Array, action_shape: Sequence[int]) -> Array:
        if self.about["output"] == "argmax":
            return outputs.reshape(len(outputs), *action_shape, -1).argmax(axis=-1)
        outputs = outputs.reshape(len(outputs), -1)
        if self.about["output"] == "tanh":
            return np.tanh(outputs)
        return np.clip(outputs, -1, 1)

    def save(self, path: PathLike) -> None:
        version = 2 if self.is_graph else 1
        about_text = json.dumps(self.about | {"version": version})
        arrays = {"about": np.array(about_text)}
        for index, (weights, biases) in enumerate(self.layers):
            arrays[f"weights{index}"] = weights
            arrays[f"biases{index}"] = biases
        arrays["shift"] = self.shift
        arrays["scale"] = self.scale
        write_npz(path, arrays)

    @classmethod
    def load(cls, path: PathLike) -> "Network":
        arrays = read_npz(Path(path), MAX_POLICY_BYTES)
        if "about" not in arrays:
            raise ValueError(f"{path} is no mec-gym policy: it has no 'about' entry.")
        about = parse_json(str(arrays.pop("about")), path)
        check_version(path, about.get("version"), POLICY_VERSION)
        check_shape(about, _expected_entries(about))
        try:
            layers = _read_layers(arrays)
            network = cls(arrays["shift"], arrays["scale"], layers, about)
            network._check_consistent()
        except KeyError as error:
            raise ValueError(f"{path} is damaged: it lacks {error}.") from None
        except (ValueError, TypeError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None
        return network

    def fitted(self, task: Problem, source: object = "The network") -> "Network":
        """Return this network as a rule for `task`. `source` names it in the error if it does not fit."""
        self.check_fits(task, source)
        if self.is_graph:
            return replace(self, team=task.graph_inputs())
        return self.acting_in(task.action_space)

    def acting_in(self, space: spaces.Space[Any]) -> "Network":
        """Return a network that gives actions of `space`. A file's outputs run from -1 to 1, whatever the space is."""
        return replace(self, action_space=None if is_standard_space(space) else space)

    def check_fits(self, task: Problem, source: object) -> None:
        if self._has_sizes_of(task) and self.about["interface"] in task.policy_interfaces():
            return
        raise ValueError(
            f"{source} does not fit: it has the observations and actions of {self.about['interface']!r} "
            f"({self.shift.size} in, {self._output_count} out), and this {task.env_id} has those of "
            f"{task.interface!r}. Check the environment's id and the options that shape its spaces, such as power, "
            "coding or users."
        )

    @property
    def _output_count(self) -> int:
        _, last_biases = self.layers[-1]
        return last_biases.size

    def _has_sizes_of(self, task: Problem) -> bool:
        input_count = self.shift.size
        needed_outputs = int(np.prod(task.action_space.shape or 1))
        if self.about["output"] == "argmax":
            needed_outputs *= choice_count(task.action_space)
        if not self.is_graph:
            return input_count == task.observation_space.shape[0] and self._output_count == needed_outputs

        graph_inputs = task.graph_inputs()
        if graph_inputs is None:
            return False
        zeros = np.zeros((1, *task.observation_space.shape), np.float32)
        if graph_inputs.graph_nodes(zeros).shape[-1] != input_count:
            return False
        return self._graph_outputs(graph_inputs, zeros).size == needed_outputs

    def _check_consistent(self) -> None:
        check_choice("activation", self.about["activation"], ACTIVATIONS)
        check_choice("output", self.about["output"], OUTPUTS)
        limit = self.about["limit"]
        if not (isinstance(limit, int | float) and limit > 0):
            raise ValueError(f"limit must be above 0, got {limit}")
        if self.is_graph:
            check_integer("rounds", self.about["rounds"], 0, MAX_ROUNDS)

        shapes = [(weights.shape, biases.shape) for weights, biases in self.layers]
        expected_shapes = [(shape, shape[:1]) for shape in self._expected_weight_shapes()]
        if shapes != expected_shapes:
            raise ValueError(f"its layers do not chain: {[weights.shape for weights, _ in self.layers]}")
        if self.shift.ndim != 1 or self.scale.shape != self.shift.shape or (self.scale <= 0).any():
            raise ValueError("shift and scale must be vectors of one length, and scale positive")

    def _expected_weight_shapes(self) -> list[tuple[int, int]]:
        """Return the shapes `[out, in]` that the weights must have for each layer to feed the next."""
        sizes = [self.shift.size] + [biases.size for _, biases in self.layers]
        if not self.is_graph:
            return [(outputs, inputs) for inputs, outputs in pairwise(sizes)]

        width = sizes[1]
        pooling_shape = (width, POOLED_PARTS * width)
        shapes = [(width, sizes[0])]
        for weights, _ in self.layers[1:-1]:
            shapes.append(pooling_shape if weights.shape == pooling_shape else (width, width))
        shapes.append((sizes[-1], width))
        return shapes


def _expected_entries(about: Mapping[str, object]) -> dict[str, Shape]:
    """Return the entries that this `about` record must have, with their types."""
    entries = dict(_REQUIRED_ENTRIES)
    if "rounds" in about:
        entries["rounds"] = int
    else:
        entries["action_shape"] = [int]
    for key, shape in _OPTIONAL_ENTRIES.items():
        if key in about:
            entries[key] = shape
    return entries


def _read_layers(arrays: Mapping[str, Array]) -> list[tuple[Array, Array]]:
    for name, array in arrays.items():
        if array.dtype.kind != "f" or not np.isfinite(array).all():
            raise ValueError(f"{name} holds values that are not finite numbers")
    # Beside shift and scale there are two arrays a layer. The count rounds up, so that a missing one is named.
    layer_count = max((len(arrays) - 1) // 2, 1)
    return [(arrays[f"weights{index}"], arrays[f"biases{index}"]) for index in range(layer_count)]
