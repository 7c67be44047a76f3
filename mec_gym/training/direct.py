"""What the learners that need no critic share: an update along a given gradient."""

from typing import Any

import torch
from torch import nn

from mec_gym.support.checks import Array
from mec_gym.three_node import Task
from mec_gym.training.optimisers import make_optimiser
from mec_gym.training.recipe import Recipe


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

    def _descend(self, outputs: torch.Tensor, gradient: Array) -> None:
        self._optimiser.param_groups[0]["lr"] = self._recipe.learning_rate_at(self.steps)
        self._optimiser.zero_grad()
        outputs.backward(torch.from_numpy(gradient / self._recipe.envs).float())
        nn.utils.clip_grad_norm_(self._layers.parameters(), 1.0)
        self._optimiser.step()
        self.steps += self._recipe.envs

    def state(self) -> dict[str, Any]:
        return {"layers": self._layers.state_dict(), "optimiser": self._optimiser.state_dict(), "steps": self.steps}

    def restore(self, state: dict[str, Any]) -> None:
        self._layers.load_state_dict(state["layers"])
        self._optimiser.load_state_dict(state["optimiser"])
        self.steps = state["steps"]
