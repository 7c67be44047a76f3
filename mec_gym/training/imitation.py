"""A network that copies the oracle's actions, and is then refined on the true cost."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.torch_layers import create_mlp
from torch import nn

from mec_gym.engine import Episodes, Task
from mec_gym.policies import Network, make_policy
from mec_gym.support.checks import Array
from mec_gym.training.export import ACTIVATION_LAYERS, Standardise, standardisation, to_network
from mec_gym.training.recipe import Recipe

_PROBE_PAIRS = 8


class ImitationLearner:
    """Every example is a fresh block, `recipe.envs` of them to an update."""

    def __init__(self, recipe: Recipe, task: Task) -> None:
        if recipe.model:
            raise ValueError(f"Imitation takes no Stable-Baselines3 arguments, got {recipe.model}.")
        self._recipe, self._task, self._oracle = recipe, task, make_policy("oracle", task)
        self._features = Standardise(task.observation_space, **standardisation(task))
        sizes = task.observation_space.shape[0], int(np.prod(task.action_space.shape or 1))
        self._layers = nn.Sequential(*create_mlp(*sizes, list(recipe.hidden), ACTIVATION_LAYERS[recipe.activation]))
        self._optimiser = torch.optim.Adam(self._layers.parameters(), fused=True)
        self.steps = 0

    def learn(self, until_steps: int, env_seed: int, on_progress: Callable[[int], None]) -> None:
        recipe, rng = self._recipe, np.random.default_rng(env_seed)
        episodes = Episodes(self._task, recipe.envs)
        while self.steps < until_steps:
            if episodes.ended.all():
                episodes.start([rng] * recipe.envs)
            observations = episodes.observe()
            actions = self._layers(self._features(torch.from_numpy(observations)))
            chosen = actions.detach().numpy()
            if self.steps < recipe.refine_from * recipe.steps:
                slope = self._copying_slope(observations, chosen)
            else:
                slope = self._cost_slope(episodes.rows, chosen, rng)
            self._optimiser.param_groups[0]["lr"] = recipe.learning_rate_at(self.steps)
            self._optimiser.zero_grad()
            actions.backward(torch.from_numpy(slope / recipe.envs).float())
            nn.utils.clip_grad_norm_(self._layers.parameters(), 1.0)
            self._optimiser.step()
            episodes.step(chosen)
            self.steps += recipe.envs
            on_progress(self.steps)

    def _copying_slope(self, observations: Array, actions: Array) -> Array:
        """Of the absolute error. Going past a bound that the oracle sits on is no error, as actions are clipped."""
        target = self._oracle(observations)
        return np.sign(actions - target) * ~((np.abs(target) == 1) & (actions * target > 1))

    def _cost_slope(self, rows: Array, actions: Array, rng: np.random.Generator) -> Array:
        """Of the cost smoothed by noise, from mirrored probes. Smoothing leaves a margin against late bits."""
        task, spread = self._task, self._recipe.noise_at(self.steps)
        probes = rng.standard_normal((_PROBE_PAIRS, *actions.shape), dtype=np.float32)
        tried = (actions + spread * np.stack([probes, -probes])).reshape(-1, actions.shape[1])
        repeated = np.tile(rows, (2 * _PROBE_PAIRS, 1))
        up_j, down_j = task.play(repeated, tried).cost_j.reshape(2, _PROBE_PAIRS, -1)
        # Between the absolute cost, which the score sums, and the relative one, which is far less noisy.
        scale_j = np.sqrt((up_j + down_j).mean(axis=0) * (up_j + down_j).mean()) + 1e-30
        return (((up_j - down_j) / scale_j)[..., None] * probes).mean(axis=0) / spread

    def network(self) -> Network:
        return to_network(self._features, [self._layers], "clip", self._task, uses_oracle=True)

    def state(self) -> dict[str, Any]:
        return {"layers": self._layers.state_dict(), "optimiser": self._optimiser.state_dict(), "steps": self.steps}

    def restore(self, state: dict[str, Any]) -> None:
        self._layers.load_state_dict(state["layers"])
        self._optimiser.load_state_dict(state["optimiser"])
        self.steps = state["steps"]
