"""One network for any number of users, which copies the oracle at several sizes and can then be refined on the cost."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import nn

from mec_gym.policies import Network, make_policy
from mec_gym.policies.graph import POOLED_PARTS, forward
from mec_gym.support.checks import Array
from mec_gym.tasks import make_task
from mec_gym.three_node import State, Task, Team
from mec_gym.training.direct import DirectLearner
from mec_gym.training.export import ACTIVATION_LAYERS
from mec_gym.training.gradient_estimates import choosing_gradient, copying_gradient, cost_gradient, switching_gradient
from mec_gym.training.recipe import Recipe

_LIMIT = 8.0
# Short, since what an episode fixes, such as where the nodes are, should vary between examples.
_EPISODE_BLOCKS = 8
_BATCHES_A_DRAW = 32


class GraphLearner(DirectLearner):
    """Updates take the sizes in turn."""

    def __init__(self, recipe: Recipe, task: Task, options: Mapping[str, Any]) -> None:
        if len(set(recipe.hidden)) != 1:
            raise ValueError(f"A graph network's layers share one width, such as [32, 32], got {list(recipe.hidden)}.")
        # A scenario that lists its users has only that size.
        sizes = [{}, *(() if task.scenario.users else recipe.sizes or ())]
        tasks = [make_task(task.env_id, **{**options, "episode_blocks": _EPISODE_BLOCKS, **size}) for size in sizes]
        self._teams = [team for team in tasks if isinstance(team, Team)]
        self._is_discrete = not isinstance(task.action_space, spaces.Box)

        rng = np.random.default_rng(0)
        samples = [team.graph_nodes(team.observe(_fresh_states(team, 64, rng))) for team in self._teams]
        nodes = np.concatenate([sample.reshape(-1, sample.shape[-1]) for sample in samples])
        self._shift, self._scale = np.median(nodes, axis=0), np.clip(nodes.std(axis=0), 0.3, None)
        if bool(recipe.rounds) != self._teams[0].shares_helpers:
            raise ValueError(f"rounds must be above 0 just where users compete for helpers, got {recipe.rounds}.")
        each = self._teams[0].user_action_space()
        outputs = 1 if recipe.rounds else len(self._teams[0].graph_outputs or ()) or spaces.flatdim(each)
        width = recipe.hidden[0]
        middle = [nn.Linear(width * (POOLED_PARTS if recipe.pooling else 1), width) for _ in recipe.hidden[1:]]
        self._linears = [nn.Linear(len(self._shift), width), *middle, nn.Linear(width, outputs)]
        super().__init__(recipe, task, nn.ModuleList(self._linears))

    def learn(self, until_steps: int, env_seed: int, on_progress: Callable[[int], None]) -> None:
        recipe, rng = self._recipe, np.random.default_rng(env_seed)
        lessons = [self._lessons(team, rng) for team in self._teams]
        while self.steps < until_steps:
            turn = self.steps // recipe.envs % len(self._teams)
            team = self._teams[turn]
            if self._is_copying:
                observations, target = next(lessons[turn])
                outputs = self.outputs(team, observations)
                chosen = outputs.detach().numpy()
                gradient = (choosing_gradient if self._is_discrete else copying_gradient)(chosen, target) / team.users
            else:
                state = _fresh_states(team, recipe.envs, rng)
                outputs = self.outputs(team, team.observe(state))
                chosen = outputs.detach().numpy()
                if self._is_discrete:
                    gradient = switching_gradient(team, state, chosen, rng)
                else:
                    group = 0 if team.scenario.draw is None else 1
                    gradient = cost_gradient(team, state, chosen, recipe.noise_at(self.steps), rng, group=group)
            self._descend(outputs, gradient)
            on_progress(self.steps)

    def _lessons(self, team: Team, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """Batches of observations with the oracle's actions, reshuffled for each pass."""
        oracle = make_policy("oracle", team)
        while True:
            observations = team.observe(_fresh_states(team, _BATCHES_A_DRAW * self._recipe.envs, rng))
            actions = oracle(observations)
            for _ in range(self._recipe.passes or 1):
                for batch in rng.permutation(len(actions)).reshape(_BATCHES_A_DRAW, -1):
                    yield observations[batch], actions[batch]

    def outputs(self, team: Team, observations: Array) -> torch.Tensor:
        nodes = torch.from_numpy(np.clip((team.graph_nodes(observations) - self._shift) / self._scale, -_LIMIT, _LIMIT))
        layers = [(layer.weight, layer.bias) for layer in self._linears]
        outputs = forward(torch, nodes, layers, ACTIVATION_LAYERS[self._recipe.activation](), self._recipe.rounds or 0)
        outputs = outputs[..., list(team.graph_outputs)] if team.graph_outputs else outputs
        return outputs if self._is_discrete else outputs.flatten(1)

    def network(self) -> Network:
        layers = [(layer.weight.detach().numpy().copy(), layer.bias.detach().numpy().copy()) for layer in self._linears]
        about = {
            "interface": self._teams[0].family,
            "activation": self._recipe.activation,
            "output": "argmax" if self._is_discrete else "clip",
            "limit": _LIMIT,
            "rounds": self._recipe.rounds or 0,
        }
        return Network(self._shift, self._scale, layers, about | self._source).fitted(self._task)


def _fresh_states(task: Task, count: int, rng: np.random.Generator) -> State:
    return task.draw([rng] * -(-count // task.steps))[0][:-1].flat()[:count]
