"""The `imitation` learner: behavioural cloning of the oracle, followed by fine-tuning on the true cost.

For an observation s, the network's action is a = pi(s), and the oracle's action is a*.

1. The first phase is behavioural cloning, with the absolute error |a - a*| as its loss. The oracle labels the states
   that the network itself visits.
2. The second phase is zeroth-order optimisation of the smoothed cost E[C(s, a + sigma z)], where C is the block's cost,
   z is standard normal noise, and sigma is the recipe's `noise`. See `smoothed_cost_gradient`.

The recipe's `refine_from` is the share of the run after which the second phase starts.
"""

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
from mec_gym.training.export import ACTIVATION_LAYERS, Standardise, mlp_to_network, shift_and_scale
from mec_gym.training.gradient_estimates import absolute_error_gradient, smoothed_cost_gradient
from mec_gym.training.recipe import Recipe


class ImitationLearner(DirectLearner):
    """An MLP that learns from newly drawn blocks, and uses each block once."""

    def __init__(self, recipe: Recipe, task: Task) -> None:
        self._oracle = make_policy("oracle", task)
        shift, scale = shift_and_scale(task)
        self._features = Standardise(task.observation_space, shift, scale)

        observation_size = task.observation_space.shape[0]
        action_size = int(np.prod(task.action_space.shape or 1))
        layers = create_mlp(observation_size, action_size, list(recipe.hidden), ACTIVATION_LAYERS[recipe.activation])
        super().__init__(recipe, task, nn.Sequential(*layers))

    def learn(self, until_steps: int, env_seed: int, on_progress: Callable[[int], None]) -> None:
        recipe = self._recipe
        rng = np.random.default_rng(env_seed)
        episodes = Episodes(self._task, recipe.envs)
        while self.steps < until_steps:
            if episodes.ended.all():
                episodes.start([rng] * recipe.envs)
            observations = episodes.observe()
            outputs = self.outputs(observations)
            actions = outputs.detach().numpy()

            if self._is_cloning:
                gradient = absolute_error_gradient(actions, self._oracle(observations))
            else:
                gradient = smoothed_cost_gradient(self._task, episodes.state, actions, recipe.noise_at(self.steps), rng)
            self._update(outputs, gradient)

            episodes.step(actions)
            on_progress(self.steps)

    def outputs(self, observations: Array) -> torch.Tensor:
        """Return the network's actions, before they are clipped to [-1, 1]."""
        return self._layers(self._features(torch.from_numpy(observations)))

    def network(self) -> Network:
        return mlp_to_network(self._features, [self._layers], "clip", self._task, **self._provenance)
