"""An off-policy learner for few steps, from rewards alone: it keeps every step, and makes many updates on each.

A critic with layer norm is regressed on all steps so far, recent ones more often. With continuous actions, an actor
climbs that critic under its own exploration noise, as in DDPG. With discrete ones the critic is a state value plus an
advantage for each user's choice, as in branching Q-learning, and the largest advantages are the policy. Where there are
several users, they share the weights.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector import VectorEnv
from torch import Tensor, nn

from mec_gym.core.actions import choice_count
from mec_gym.core.horizons import carries_over
from mec_gym.envs import task_of
from mec_gym.policies import Network
from mec_gym.support.checks import Array
from mec_gym.training.export import ACTIVATION_LAYERS, Standardise, standardisation, to_network
from mec_gym.training.optimisers import make_optimiser
from mec_gym.training.recipe import Recipe

_BATCH, _ACTOR_RATE, _ACTOR_EVERY = 256, 0.25, 2
# Shares of the run: gathered before the first update, and run at the whole learning rate.
_WARM_UP, _STEADY = 0.02, 0.5
# Errors of the log cost beyond the first pull no harder. Beyond the second, a tanh has too little slope to come back.
_LARGEST_ERROR, _LARGEST_OUTPUT = 3.0, 2.0
# Where work carries over, the critic learns what work costs now long before it learns what waiting costs later. So the
# actor waits for a share of the run, and is at first held near the middle of its range. Exploration stays wider too.
_DISCOUNT, _REWARD_SPREAD, _ACTOR_WAITS, _HOLD, _NOISE_POWER = 0.98, 0.1, 0.2, 0.003, 0.7
# A policy file holds the users' network as one, whose size grows with their square.
_MOST_USERS = 32


class _SharedLinear(nn.Linear):
    """On `[n, users, inputs]`: the same weights for every user, who also sees the mean over all of them."""

    def __init__(self, inputs: int, outputs: int, users: int) -> None:
        super().__init__(inputs, outputs)
        self.users, self.of_mean = users, nn.Parameter(torch.zeros(inputs, outputs)) if users > 1 else None

    def forward(self, values: Tensor) -> Tensor:
        own = super().forward(values)
        return own if self.of_mean is None else own + values.mean(dim=1, keepdim=True) @ self.of_mean

    def flat(self) -> nn.Linear:
        """The same layer on `[n, users * inputs]`."""
        layer = nn.utils.skip_init(nn.Linear, self.users * self.in_features, self.users * self.out_features)
        layer.weight.data, layer.bias.data = (
            torch.block_diag(*[self.weight.data] * self.users),
            self.bias.data.repeat(self.users),
        )
        if self.of_mean is not None:
            layer.weight.data += self.of_mean.data.T.repeat(self.users, self.users) / self.users
        return layer


def _network(sizes: Sequence[int], users: int, activation: str, has_norm: bool) -> nn.Sequential:
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(sizes[:-1]):
        layers += [
            _SharedLinear(inputs, outputs, users),
            *[nn.LayerNorm(outputs, elementwise_affine=False)] * has_norm,
            ACTIVATION_LAYERS[activation](),
        ]
    layers.append(last := _SharedLinear(sizes[-2], sizes[-1], users))
    last.weight.data *= 0.1
    return nn.Sequential(*layers)


class FrugalLearner:
    def __init__(self, recipe: Recipe, envs: VectorEnv[Array, Array, Array]) -> None:
        """`envs` reset in the same step."""
        if recipe.model:
            raise ValueError(f"This algorithm takes no Stable-Baselines3 arguments, got {recipe.model}.")
        self._recipe, self._envs, self._task = recipe, envs, (task := task_of(envs))
        space, size = envs.single_action_space, task.observation_space.shape[0]
        users = task.interchangeable_users()
        self._users = users = users if users <= _MOST_USERS else 1
        self._choices = 0 if isinstance(space, spaces.Box) else choice_count(space)
        inputs, parts = size // users, int(np.prod(space.shape or 1)) // users
        scales = {
            name: np.reshape(values, (users, -1)).mean(axis=0).tolist() * users
            for name, values in standardisation(task).items()
        }
        self._features = Standardise(task.observation_space, **scales)
        self._actor = _network([inputs, *recipe.hidden, parts * (self._choices or 1)], users, recipe.activation, False)
        critic_sizes = [inputs + parts * (not self._choices), *(recipe.critic_hidden or recipe.hidden), 1]
        self._critic = _network(critic_sizes, users, recipe.activation, True)
        self._for_critic, self._for_actor = (_optimisers(one, recipe) for one in (self._critic, self._actor))
        self._optimisers = [*self._for_critic, *self._for_actor]
        self._stored: list[Any] = [self._actor, self._critic, *self._optimisers]
        # A row is a step: observation, action and next observation; then the reward, and whether the episode goes on.
        self._widths = [size, parts * users, size, 1, 1]
        self._buffer = torch.zeros(recipe.steps + envs.num_envs, sum(self._widths))
        self._carries_over, self._updates, self.steps = carries_over(task), 0, 0
        # Several users give more examples in a step, and a discrete choice needs no actor.
        self._all_updates = (recipe.updates or 0) / (2 if users > 1 or self._choices else 1)

    def learn(self, until_steps: int, env_seed: int, on_progress: Callable[[int], None]) -> None:
        recipe, observations = self._recipe, self._envs.reset(seed=env_seed)[0]
        while self.steps < until_steps:
            observations = self._gather(observations)
            done = min(self.steps / recipe.steps, 1)
            rate = recipe.learning_rate_at(round(recipe.steps * max(done - _STEADY, 0) / (1 - _STEADY)))
            for optimiser in self._optimisers:
                is_slow = optimiser in self._for_actor and not self._choices
                optimiser.param_groups[0]["lr"] = rate * _ACTOR_RATE**is_slow
            recent = self._buffer[self.steps // 2 : self.steps : self.steps // 10_000 + 1, -2]
            reward_mean, reward_spread = float(recent.mean()), float(recent.std(correction=0)) or 1.0
            while self._updates < self._all_updates * (done - _WARM_UP) / (1 - _WARM_UP):
                self._update(reward_mean, reward_spread, done)
            on_progress(self.steps)

    @torch.no_grad()
    def _gather(self, observations: Array) -> Array:
        states = self._features(torch.from_numpy(observations))
        actions = self._explored(self._actor(states.unflatten(1, (self._users, -1)))).flatten(1)
        played = actions.numpy().reshape(self._envs.action_space.shape or ())
        observations, rewards, terminated, truncated, info = self._envs.step(played)
        following, ended = observations.copy(), terminated | truncated
        if ended.any():
            following[ended] = np.stack(info["final_obs"][ended])
        outcomes = torch.from_numpy(np.column_stack([rewards, ~terminated]))
        rows = torch.cat([states, actions, self._features(torch.from_numpy(following)), outcomes], dim=1)
        self._buffer[self.steps : self.steps + len(rows)] = rows
        self.steps += len(rows)
        return observations

    def _explored(self, outputs: Tensor) -> Tensor:
        noise = self._recipe.noise_at(self.steps) ** (_NOISE_POWER if self._carries_over else 1)
        if not self._choices:
            return (outputs.tanh() + noise * torch.randn_like(outputs)).clamp(-1, 1)
        best = outputs.unflatten(2, (-1, self._choices)).argmax(dim=3)
        return torch.where(torch.rand(best.shape) < noise, torch.randint_like(best, self._choices), best)

    def _values(self, states: Tensor, actions: Tensor | None = None) -> Tensor:
        """`[n, 1]`: of these actions, or of the policy's."""
        if not self._choices:
            actions = self._actor(states).tanh() if actions is None else actions
            return self._critic(torch.cat([states, actions], dim=2)).mean(dim=1)
        advantages = self._actor(states).unflatten(2, (-1, self._choices))
        chosen = advantages.amax(dim=3) if actions is None else advantages.gather(3, actions.long()[..., None])[..., 0]
        return (self._critic(states) + (chosen - advantages.mean(dim=3)).sum(dim=2, keepdim=True)).mean(dim=1)

    def _update(self, reward_mean: float, reward_spread: float, done: float) -> None:
        self._updates += 1
        ages = torch.rand(round(_BATCH / self._users**0.7)) ** (1 if self._carries_over else 2)
        *parts, rewards, goes_on = self._buffer[((self.steps - 1) * (1 - ages)).round().long()].split(self._widths, 1)
        states, actions, following = (part.unflatten(1, (self._users, -1)) for part in parts)
        values = self._values(states, actions)
        with torch.no_grad():
            if self._carries_over:
                rewards = (rewards - reward_mean) * (_REWARD_SPREAD / reward_spread)
                gradient = values - rewards - _DISCOUNT * goes_on * self._values(following)
            else:  # The reward is minus a log of the cost. This fits the log of the mean cost, which a score counts.
                gradient = (values - rewards).clamp(max=_LARGEST_ERROR).expm1()
        _descend((values * gradient).mean(), self._optimisers if self._choices else self._for_critic)
        if self._choices or self._updates % _ACTOR_EVERY or (self._carries_over and done < _ACTOR_WAITS):
            return
        outputs = self._actor(states)
        loss = (outputs.abs() - _LARGEST_OUTPUT).relu().square().mean() - self._values(
            states, self._explored(outputs)
        ).mean()
        if self._carries_over:
            loss += _HOLD * (1 - done) ** 2 * outputs.square().mean()
        _descend(loss, self._for_actor)

    def network(self) -> Network:
        layers = [layer.flat() if isinstance(layer, _SharedLinear) else layer for layer in self._actor]
        return to_network(self._features, layers, "argmax" if self._choices else "tanh", self._task)

    def state(self) -> dict[str, Any]:
        parts = [part.state_dict() for part in self._stored]
        return {"parts": parts, "buffer": self._buffer[: self.steps].clone(), "updates": self._updates}

    def restore(self, state: dict[str, Any]) -> None:
        for part, stored in zip(self._stored, state["parts"], strict=True):
            part.load_state_dict(stored)
        self.steps, self._updates = len(state["buffer"]), state["updates"]
        self._buffer[: self.steps] = state["buffer"]


def _optimisers(network: nn.Module, recipe: Recipe) -> list[torch.optim.Optimizer]:
    """The recipe's for the weights. On biases, SOAP would take as long again and gain little."""
    weights, biases = ([part for part in network.parameters() if part.ndim == axes] for axes in (2, 1))
    return [make_optimiser(recipe.optimiser, weights), make_optimiser("adam", biases)]


def _descend(loss: Tensor, optimisers: list[torch.optim.Optimizer]) -> None:
    for optimiser in optimisers:
        optimiser.zero_grad()
    loss.backward(inputs=[part for optimiser in optimisers for part in optimiser.param_groups[0]["params"]])
    for optimiser in optimisers:
        optimiser.step()
