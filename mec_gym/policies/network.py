"""Trained networks: stored as plain arrays, run with NumPy."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from mec_gym.engine import Task
from mec_gym.support.checks import Array, choice
from mec_gym.support.files import PathLike, check_version, read_npz, write_npz

POLICY_VERSION = 1
MAX_POLICY_BYTES = 200_000_000
ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "relu": lambda x: np.maximum(x, 0),
    "tanh": np.tanh,
    "silu": lambda x: 0.5 * x * (1 + np.tanh(0.5 * x)),
}
OUTPUTS = ("clip", "tanh", "argmax")


@dataclass(frozen=True, eq=False)
class Network:
    """A multilayer perceptron on `clip((observation - shift) / scale, -limit, limit)`.

    Attributes:
        layers: weights `[out, in]` and biases `[out]`.
        about: `interface`, `activation`, `output`, `limit`, `action_shape`, `uses_oracle`, and how it was trained.
    """

    shift: Array
    scale: Array
    layers: list[tuple[Array, Array]]
    about: dict[str, Any]

    def __call__(self, observations: Array) -> Array:
        limit, activation, output = self.about["limit"], ACTIVATIONS[self.about["activation"]], self.about["output"]
        values = np.clip((observations - self.shift) / self.scale, -limit, limit)
        for weights, biases in self.layers[:-1]:
            values = activation(values @ weights.T + biases)
        values = values @ self.layers[-1][0].T + self.layers[-1][1]
        if output == "argmax":
            return values.reshape(len(values), *self.about["action_shape"], -1).argmax(axis=-1)
        return np.tanh(values) if output == "tanh" else np.clip(values, -1, 1)

    def save(self, path: PathLike) -> None:
        arrays = {"about": np.array(json.dumps({**self.about, "version": POLICY_VERSION}))}
        for index, (weights, biases) in enumerate(self.layers):
            arrays |= {f"weights{index}": weights, f"biases{index}": biases}
        write_npz(path, arrays | {"shift": self.shift, "scale": self.scale})

    @classmethod
    def load(cls, path: PathLike) -> "Network":
        arrays = read_npz(Path(path), MAX_POLICY_BYTES)
        try:
            about = dict(json.loads(str(arrays.pop("about"))))
        except (KeyError, ValueError, TypeError):
            raise ValueError(f"{path} is no mec-gym policy: it has no readable 'about' entry.") from None
        check_version(path, about.get("version"), POLICY_VERSION)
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

    def check_fits(self, task: Task, source: object) -> None:
        inputs, outputs = self.shift.size, self.layers[-1][1].size
        wanted = int(np.prod(task.action_space.shape or 1)) * (task.choices if self.about["output"] == "argmax" else 1)
        if self.about["interface"] != task.interface or (inputs, outputs) != (task.observation_space.shape[0], wanted):
            raise ValueError(
                f"{source} does not fit: it has the observations and actions of {self.about['interface']!r} "
                f"({inputs} in, {outputs} out), and this {task.env_id} has those of {task.interface!r}. "
                "Check the environment's id and its power, control, users and helpers options."
            )

    def _check(self) -> None:
        choice("activation", self.about["activation"], ACTIVATIONS)
        choice("output", self.about["output"], OUTPUTS)
        for key, kind in (("interface", str), ("limit", float), ("action_shape", list), ("uses_oracle", bool)):
            if not isinstance(self.about[key], kind):
                raise ValueError(f"{key} must be a {kind.__name__}, got {self.about[key]!r}")
        sizes = [self.shift.size, *(biases.size for _, biases in self.layers)]
        expected = [((rows, columns), (rows,)) for columns, rows in pairwise(sizes)]
        if [(weights.shape, biases.shape) for weights, biases in self.layers] != expected:
            raise ValueError(f"its layers do not chain: {[weights.shape for weights, _ in self.layers]}")
        if self.shift.ndim != 1 or self.scale.shape != self.shift.shape or (self.scale <= 0).any():
            raise ValueError("shift and scale must be vectors of one length, and scale positive")
