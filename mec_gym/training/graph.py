"""The `graph` learner: a permutation-equivariant graph neural network (GNN) for any number of users.

The network is described in `mec_gym.policies.graph`. It is trained on several system sizes in turn, in two phases. For
an observation s, the network's outputs are a = pi(s), and the oracle's action is a*.

1. The first phase is behavioural cloning. The loss is the mean over the users of the absolute error |a - a*| for
   continuous actions, or of the cross-entropy -log softmax(a)[a*] for discrete ones.
2. An optional second phase minimises the expected cost. It uses `smoothed_cost_gradient` for continuous actions, and
   `expected_cost_gradient` for discrete ones.
"""

import math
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
from mec_gym.training.export import ACTIVATION_LAYERS, weights_and_biases
from mec_gym.training.gradient_estimates import (
    absolute_error_gradient,
    cross_entropy_gradient,
    expected_cost_gradient,
    smoothed_cost_gradient,
)
from mec_gym.training.recipe import Recipe

# Standardised node features are clipped to plus or minus this.
_FEATURE_LIMIT = 8.0
# The features' shift and scale are estimated from this many states of each size.
_STANDARDISATION_SAMPLES = 64
# This floor keeps a feature that is nearly constant from being magnified.
_MIN_FEATURE_SCALE = 0.3
# Episodes are short, so that what is fixed within one, such as the nodes' positions, varies between examples.
_EPISODE_BLOCKS = 8
_BATCHES_PER_DRAW = 32


class GraphLearner(DirectLearner):
    """The updates use the run's own size and each of `recipe.sizes` in turn."""

    def __init__(self, recipe: Recipe, task: Task, options: Mapping[str, Any]) -> None:
        if len(set(recipe.hidden)) != 1:
            raise ValueError(f"A graph network's layers share one width, such as [32, 32], got {list(recipe.hidden)}.")
        sizes = [{}, *further_sizes(recipe, task)]
        tasks = [make_task(task.env_id, **{**options, "episode_blocks": _EPISODE_BLOCKS, **size}) for size in sizes]
        self._teams = [sized_task for sized_task in tasks if isinstance(sized_task, Team)]
        self._is_discrete = not isinstance(task.action_space, spaces.Box)
        self._shift, self._scale = _feature_shift_and_scale(self._teams)

        if bool(recipe.rounds) != self._teams[0].shares_helpers:
            raise ValueError(
                f"rounds must be above 0 if users compete for helpers, and 0 otherwise, got {recipe.rounds}."
            )
        self._linears = _make_layers(recipe, self._teams[0], feature_count=len(self._shift))
        super().__init__(recipe, task, nn.ModuleList(self._linears))

    def learn(self, until_steps: int, env_seed: int, on_progress: Callable[[int], None]) -> None:
        rng = np.random.default_rng(env_seed)
        demonstrations_by_team = [self._demonstrations(team, rng) for team in self._teams]
        while self.steps < until_steps:
            team_index = (self.steps // self._recipe.envs) % len(self._teams)
            team = self._teams[team_index]
            if self._is_cloning:
                observations, oracle_actions = next(demonstrations_by_team[team_index])
                self._update_by_cloning(team, observations, oracle_actions)
            else:
                self._update_on_cost(team, rng)
            on_progress(self.steps)

    def _update_by_cloning(self, team: Team, observations: Array, oracle_actions: Array) -> None:
        outputs = self.outputs(team, observations)
        output_values = outputs.detach().numpy()
        if self._is_discrete:
            gradient = cross_entropy_gradient(output_values, oracle_actions)
        else:
            gradient = absolute_error_gradient(output_values, oracle_actions)
        self._update(outputs, gradient / team.users)

    def _update_on_cost(self, team: Team, rng: np.random.Generator) -> None:
        state = _draw_states(team, self._recipe.envs, rng)
        outputs = self.outputs(team, team.observe(state))
        output_values = outputs.detach().numpy()
        if self._is_discrete:
            gradient = expected_cost_gradient(team, state, output_values, rng)
        else:
            # If each episode draws its own system, costs do not compare between blocks, so each block is its own group.
            group_size = None if team.scenario.draw is None else 1
            noise_std = self._recipe.noise_at(self.steps)
            gradient = smoothed_cost_gradient(team, state, output_values, noise_std, rng, group_size=group_size)
        self._update(outputs, gradient)

    def _demonstrations(self, team: Team, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """Yield batches of observations with the oracle's actions. Each draw is shuffled again for each pass."""
        oracle = make_policy("oracle", team)
        while True:
            states = _draw_states(team, _BATCHES_PER_DRAW * self._recipe.envs, rng)
            observations = team.observe(states)
            actions = oracle(observations)
            for _ in range(self._recipe.passes or 1):
                for batch in rng.permutation(len(actions)).reshape(_BATCHES_PER_DRAW, -1):
                    yield observations[batch], actions[batch]

    def outputs(self, team: Team, observations: Array) -> torch.Tensor:
        """Return logits `[n, users, choices]` for discrete actions, or else unclipped actions `[n, action size]`."""
        features = (team.graph_nodes(observations) - self._shift) / self._scale
        nodes = torch.from_numpy(np.clip(features, -_FEATURE_LIMIT, _FEATURE_LIMIT))
        layers = [(layer.weight, layer.bias) for layer in self._linears]
        activation = ACTIVATION_LAYERS[self._recipe.activation]()
        outputs = forward(torch, nodes, layers, activation, self._recipe.rounds or 0)

        if team.graph_outputs:
            outputs = outputs[..., list(team.graph_outputs)]
        if self._is_discrete:
            return outputs
        return outputs.flatten(1)

    def network(self) -> Network:
        layers = [weights_and_biases(layer) for layer in self._linears]
        about = {
            "interface": self._teams[0].family,
            "activation": self._recipe.activation,
            "output": "argmax" if self._is_discrete else "clip",
            "limit": _FEATURE_LIMIT,
            "rounds": self._recipe.rounds or 0,
            **self._provenance,
        }
        return Network(self._shift, self._scale, layers, about).fitted(self._task)


def further_sizes(recipe: Recipe, task: Task) -> tuple[Mapping[str, Any], ...]:
    """Return the options of each size to train on besides the run's own, such as `{"users": 4}`."""
    if task.scenario.users:  # A scenario that lists its users has only that size.
        return ()
    return recipe.sizes or ()


def _feature_shift_and_scale(teams: list[Team]) -> tuple[Array, Array]:
    """Return the median and the standard deviation of each node feature, over a fixed sample of every size."""
    rng = np.random.default_rng(0)
    samples = []
    for team in teams:
        states = _draw_states(team, _STANDARDISATION_SAMPLES, rng)
        nodes = team.graph_nodes(team.observe(states))
        samples.append(nodes.reshape(-1, nodes.shape[-1]))
    features = np.concatenate(samples)
    return np.median(features, axis=0), np.clip(features.std(axis=0), _MIN_FEATURE_SCALE, None)


def _make_layers(recipe: Recipe, team: Team, feature_count: int) -> list[nn.Linear]:
    """Return the linear layers that every node shares, from the first to the last."""
    if recipe.rounds:
        output_count = 1  # A node is a pair of a user and a helper, and its output is that pair's value.
    elif team.graph_outputs:
        output_count = len(team.graph_outputs)
    else:
        output_count = spaces.flatdim(team.user_action_space())

    width = recipe.hidden[0]
    middle_inputs = width * POOLED_PARTS if recipe.pooling else width
    # The order in which the layers are made decides their initial weights under a given seed.
    middle_layers = [nn.Linear(middle_inputs, width) for _ in recipe.hidden[1:]]
    first_layer = nn.Linear(feature_count, width)
    last_layer = nn.Linear(width, output_count)
    return [first_layer, *middle_layers, last_layer]


def _draw_states(task: Task, count: int, rng: np.random.Generator) -> State:
    """Return a flat batch of `count` states from new episodes."""
    episodes = math.ceil(count / task.steps)
    inputs, _ = task.draw([rng] * episodes)
    # The last row follows an episode's last step, and is never played.
    return inputs[:-1].flat()[:count]
