"""What the learners that need no critic share: an update along a given slope, and the slopes themselves."""

from typing import Any

import numpy as np
import torch
from torch import nn

from mec_gym.engine import Task
from mec_gym.support.checks import Array
from mec_gym.training.optimisers import make_optimiser
from mec_gym.training.recipe import Recipe

_PROBE_PAIRS = 8


class DirectLearner:
    """Each update takes `recipe.envs` blocks."""

    def __init__(self, recipe: Recipe, task: Task, layers: nn.Module) -> None:
        if recipe.model:
            raise ValueError(f"This algorithm takes no Stable-Baselines3 arguments, got {recipe.model}.")
        self._recipe, self._task, self._layers = recipe, task, layers
        self._optimiser = make_optimiser(recipe.optimiser, layers.parameters())
        self.steps = 0

    @property
    def _is_copying(self) -> bool:
        return self.steps < self._recipe.refine_from * self._recipe.steps

    @property
    def _source(self) -> dict[str, Any]:
        """What a policy file says that the network learned from."""
        copied = self._recipe.refine_from > 0
        return {"uses_oracle": copied, "learned_from": "oracle" if copied else "tries"}

    def _descend(self, outputs: torch.Tensor, slope: Array) -> None:
        self._optimiser.param_groups[0]["lr"] = self._recipe.learning_rate_at(self.steps)
        self._optimiser.zero_grad()
        outputs.backward(torch.from_numpy(slope / self._recipe.envs).float())
        nn.utils.clip_grad_norm_(self._layers.parameters(), 1.0)
        self._optimiser.step()
        self.steps += self._recipe.envs

    def state(self) -> dict[str, Any]:
        return {"layers": self._layers.state_dict(), "optimiser": self._optimiser.state_dict(), "steps": self.steps}

    def restore(self, state: dict[str, Any]) -> None:
        self._layers.load_state_dict(state["layers"])
        self._optimiser.load_state_dict(state["optimiser"])
        self.steps = state["steps"]


def copying_slope(actions: Array, target: Array) -> Array:
    """Of the absolute error. Going past a bound that the oracle sits on is no error, as actions are clipped."""
    return np.sign(actions - target) * ~((np.abs(target) == 1) & (actions * target > 1))


def cost_slope(
    task: Task, rows: Array, actions: Array, spread: float, rng: np.random.Generator, group: int = 0
) -> Array:
    """Of the cost smoothed by noise, from mirrored probes. Smoothing leaves a margin against late bits."""
    probes = rng.standard_normal((_PROBE_PAIRS, *actions.shape), dtype=np.float32)
    tried = (actions + spread * np.stack([probes, -probes])).reshape(-1, actions.shape[1])
    repeated = np.tile(rows, (2 * _PROBE_PAIRS, 1))
    up_j, down_j = task.play(repeated, tried).cost_j.reshape(2, _PROBE_PAIRS, -1)
    # Between the absolute cost, which the score sums, and the relative one, which is far less noisy.
    scale_j = (
        np.sqrt(
            (up_j + down_j).mean(axis=0)
            * (up_j + down_j).reshape(_PROBE_PAIRS, -1, group or len(rows)).mean(axis=(0, 2)).repeat(group or len(rows))
        )
        + 1e-30
    )
    return (((up_j - down_j) / scale_j)[..., None] * probes).mean(axis=0) / spread
