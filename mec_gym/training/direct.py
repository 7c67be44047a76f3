"""The base class of the learners that have no critic: `imitation`, `general` and `graph`.

Each of them computes, in NumPy, the gradient of its loss with respect to the network's outputs. This class
backpropagates that gradient to the weights and takes one optimiser step.
"""

from typing import Any

import torch
from torch import nn

from mec_gym.support.checks import Array
from mec_gym.three_node import Task
from mec_gym.training.optimisers import make_optimiser
from mec_gym.training.recipe import Recipe

_MAX_GRADIENT_NORM = 1.0


class DirectLearner:
    """A network with its optimiser. Each update uses a batch of `recipe.envs` blocks, and counts as that many steps."""

    def __init__(self, recipe: Recipe, task: Task, layers: nn.Module) -> None:
        if recipe.model:
            raise ValueError(f"This algorithm takes no Stable-Baselines3 arguments, got {recipe.model}.")
        self._recipe = recipe
        self._task = task
        self._layers = layers
        self._optimiser = make_optimiser(recipe.optimiser, layers.parameters())
        self.steps = 0

    @property
    def _is_cloning(self) -> bool:
        """Whether the run is still in its first phase, which is behavioural cloning of the oracle."""
        return self.steps < self._recipe.refine_from * self._recipe.steps

    @property
    def _provenance(self) -> dict[str, object]:
        """The entries of the policy file that say what the network learned from."""
        if self._recipe.refine_from > 0:
            return {"uses_oracle": True, "learned_from": "oracle"}
        return {"uses_oracle": False, "learned_from": "tries"}

    def _update(self, outputs: torch.Tensor, gradient: Array) -> None:
        """Take one optimiser step. `gradient` holds the derivative of each block's loss with respect to `outputs`."""
        self._optimiser.param_groups[0]["lr"] = self._recipe.learning_rate_at(self.steps)
        self._optimiser.zero_grad()
        gradient_of_mean_loss = torch.from_numpy(gradient / self._recipe.envs).float()
        outputs.backward(gradient_of_mean_loss)
        nn.utils.clip_grad_norm_(self._layers.parameters(), _MAX_GRADIENT_NORM)
        self._optimiser.step()
        self.steps += self._recipe.envs

    def state(self) -> dict[str, Any]:
        return {"layers": self._layers.state_dict(), "optimiser": self._optimiser.state_dict(), "steps": self.steps}

    def restore(self, state: dict[str, Any]) -> None:
        self._layers.load_state_dict(state["layers"])
        self._optimiser.load_state_dict(state["optimiser"])
        self.steps = state["steps"]
