"""A network that copies the oracle's actions, and is then refined on the true cost."""

from collections.abc import Callable

import numpy as np
import torch
from stable_baselines3.common.torch_layers import create_mlp
from torch import nn

from mec_gym.core import Episodes
from mec_gym.policies import Network, make_policy
from mec_gym.support.checks import Array
from mec_gym.three_node import Task
from mec_gym.training.direct import DirectLearner
from mec_gym.training.export import ACTIVATION_LAYERS, Standardise, standardisation, to_network
from mec_gym.training.gradient_estimates import copying_gradient, cost_gradient
from mec_gym.training.recipe import Recipe


class ImitationLearner(DirectLearner):
    """Every example is a fresh block."""

    def __init__(self, recipe: Recipe, task: Task) -> None:
        self._oracle = make_policy("oracle", task)
        self._features = Standardise(task.observation_space, **standardisation(task))
        sizes = task.observation_space.shape[0], int(np.prod(task.action_space.shape or 1))
        layers = create_mlp(*sizes, list(recipe.hidden), ACTIVATION_LAYERS[recipe.activation])
        super().__init__(recipe, task, nn.Sequential(*layers))

    def learn(self, until_steps: int, env_seed: int, on_progress: Callable[[int], None]) -> None:
        recipe, rng = self._recipe, np.random.default_rng(env_seed)
        episodes = Episodes(self._task, recipe.envs)
        while self.steps < until_steps:
            if episodes.ended.all():
                episodes.start([rng] * recipe.envs)
            observations = episodes.observe()
            actions = self.outputs(observations)
            chosen = actions.detach().numpy()
            if self._is_copying:
                gradient = copying_gradient(chosen, self._oracle(observations))
            else:
                gradient = cost_gradient(self._task, episodes.state, chosen, recipe.noise_at(self.steps), rng)
            self._descend(actions, gradient)
            episodes.step(chosen)
            on_progress(self.steps)

    def outputs(self, observations: Array) -> torch.Tensor:
        return self._layers(self._features(torch.from_numpy(observations)))

    def network(self) -> Network:
        return to_network(self._features, [self._layers], "clip", self._task, **self._source)
