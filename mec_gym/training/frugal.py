"""The `frugal` learner: off-policy RL from rewards alone, for small budgets of steps.

It keeps every transition in a replay buffer, and makes many updates for each. With continuous actions it is a variant
of DDPG (deep deterministic policy gradient). With discrete actions it is a variant of the branching dueling Q-network.
It has no target networks, and its critic uses layer normalisation. If there are several users, they share the weights.

Symbols: s is a state, a an action, r the reward, s' the next state, c is 0 if the episode terminated and otherwise 1,
and gamma is the discount. Q(s, a) is the action value, averaged over the users.

- With continuous actions, the critic is Q itself and the policy is pi(s) = tanh(actor(s)). The actor's loss is
  -Q(s, pi(s) + noise), under its own exploration noise, plus a penalty on large outputs.
- With discrete actions, the critic is a state value V(s), and the actor gives an advantage A_i(s, a_i) for each choice
  of each entry i of the action. Q(s, a) = V(s) + sum_i (A_i(s, a_i) - mean A_i(s, .)), and the policy pi takes the
  largest advantage of each entry. The critic's loss trains both networks.

The critic's loss depends on the task.

- If work carries over between blocks, it is the squared temporal-difference error (Q(s, a) - y)^2 / 2, with the fixed
  target y = r + gamma c Q(s', pi(s')) and standardised rewards.
- Otherwise gamma is 0, and it is the LINEX loss exp(d) - d - 1 of the error d = Q(s, a) - r, whose minimum is at
  Q = -log E[exp(-r)]. The reward is minus the logarithm of a cost, so -Q is the logarithm of the mean cost, which a
  score measures. A squared error would fit the mean of the logarithm instead.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector import VectorEnv
from torch import Tensor, nn
from torch.optim import Optimizer

from mec_gym.core import Problem
from mec_gym.core.actions import choice_count
from mec_gym.core.horizons import carries_over
from mec_gym.envs import task_of
from mec_gym.policies import Network
from mec_gym.support.checks import Array
from mec_gym.training.export import ACTIVATION_LAYERS, Standardise, mlp_to_network, shift_and_scale
from mec_gym.training.optimisers import make_optimiser
from mec_gym.training.recipe import Recipe

# Each user in a transition is an example, so a batch has _BATCH_SIZE / users**_BATCH_USERS_EXPONENT transitions.
_BATCH_SIZE = 256
_BATCH_USERS_EXPONENT = 0.7
# With continuous actions, the actor learns more slowly than the critic, and is updated less often.
_ACTOR_RATE_FACTOR = 0.25
_UPDATES_PER_ACTOR_UPDATE = 2
# The first update comes after this share of the run.
_WARM_UP_SHARE = 0.02
# The learning rate starts to fall after this share of the run.
_CONSTANT_RATE_SHARE = 0.5
# The error d of the LINEX loss is clipped here, so that one very costly step cannot dominate a batch.
_MAX_LOG_COST_ERROR = 3.0
# Actor outputs beyond this are penalised, because the tanh has too little slope there to bring them back.
_MAX_ACTOR_OUTPUT = 2.0
# The last layer starts with small weights, so that the first outputs are near 0.
_LAST_LAYER_SCALE = 0.1
# The rewards' mean and deviation are estimated from every k-th transition, where k grows by 1 after this many steps.
_STEPS_PER_REWARD_STRIDE = 10_000
# A policy file holds the users' shared network as one dense network, whose size grows with the square of their number.
_MAX_SHARING_USERS = 32

# The remaining constants apply only where work carries over between blocks.
_DISCOUNT = 0.98
_SCALED_REWARD_STD = 0.1
# The critic learns the present cost of work long before it learns the later cost of waiting. So the actor waits for a
# share of the run, and a fading penalty then holds it near the middle of its range.
_ACTOR_DELAY_SHARE = 0.2
_CENTRING_PENALTY = 0.003
# The noise is raised to this power, which keeps exploration wider.
_NOISE_EXPONENT = 0.7

# A row of the replay buffer is a transition: s, a, s', r and c.
_REWARD_COLUMN = -2


class _SharedLinear(nn.Linear):
    """A permutation-equivariant linear layer on values `[n, users, inputs]`, as in Deep Sets.

    Every user has the same weights. With several users, each also sees the mean input, through the weights `of_mean`.
    """

    def __init__(self, inputs: int, outputs: int, users: int) -> None:
        super().__init__(inputs, outputs)
        self.users = users
        self.of_mean = nn.Parameter(torch.zeros(inputs, outputs)) if users > 1 else None

    def forward(self, values: Tensor) -> Tensor:
        outputs = super().forward(values)
        if self.of_mean is None:
            return outputs
        return outputs + values.mean(dim=1, keepdim=True) @ self.of_mean

    def as_dense_layer(self) -> nn.Linear:
        """Return an ordinary layer that computes the same function on values `[n, users * inputs]`."""
        layer = nn.utils.skip_init(nn.Linear, self.users * self.in_features, self.users * self.out_features)
        diagonal_blocks = [self.weight.data] * self.users
        layer.weight.data = torch.block_diag(*diagonal_blocks)
        layer.bias.data = self.bias.data.repeat(self.users)
        if self.of_mean is not None:
            layer.weight.data += self.of_mean.data.T.repeat(self.users, self.users) / self.users
        return layer


def _shared_mlp(widths: Sequence[int], users: int, activation: str, layer_norm: bool) -> nn.Sequential:
    """Build an MLP that all users share. `widths` are those of one user's inputs, hidden layers and outputs."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths[:-1]):
        layers.append(_SharedLinear(inputs, outputs, users))
        if layer_norm:
            layers.append(nn.LayerNorm(outputs, elementwise_affine=False))
        layers.append(ACTIVATION_LAYERS[activation]())

    last_layer = _SharedLinear(widths[-2], widths[-1], users)
    last_layer.weight.data *= _LAST_LAYER_SCALE
    return nn.Sequential(*layers, last_layer)


class FrugalLearner:
    """The actor, the critic and the replay buffer. `envs` must be in `SAME_STEP` mode, and take standard actions."""

    def __init__(self, recipe: Recipe, envs: VectorEnv[Array, Array, Array]) -> None:
        if recipe.model:
            raise ValueError(f"This algorithm takes no Stable-Baselines3 arguments, got {recipe.model}.")
        self._recipe = recipe
        self._envs = envs
        self._task = task_of(envs)
        self._carries_over = carries_over(self._task)

        # If the users cannot share weights, the networks treat the whole system as one user.
        self._users = self._task.interchangeable_users()
        if self._users > _MAX_SHARING_USERS:
            self._users = 1

        action_space = envs.single_action_space
        self._is_discrete = not isinstance(action_space, spaces.Box)
        self._choices = choice_count(action_space) if self._is_discrete else 0
        observation_size = self._task.observation_space.shape[0]
        user_action_size = int(np.prod(action_space.shape or 1)) // self._users

        self._features = _shared_standardisation(self._task, self._users)
        self._actor, self._critic = self._make_networks(observation_size // self._users, user_action_size)
        self._critic_optimisers = _make_optimisers(self._critic, recipe)
        self._actor_optimisers = _make_optimisers(self._actor, recipe)
        self._optimisers = self._critic_optimisers + self._actor_optimisers

        self._row_widths = [observation_size, user_action_size * self._users, observation_size, 1, 1]
        self._buffer = torch.zeros(recipe.steps + envs.num_envs, sum(self._row_widths))
        self.steps = 0
        self._updates = 0

        # Half the updates suffice if several users give more examples in a step, or if no separate actor must learn.
        self._total_updates: float = recipe.updates or 0
        if self._users > 1 or self._is_discrete:
            self._total_updates /= 2

    def _make_networks(self, user_observation_size: int, user_action_size: int) -> tuple[nn.Sequential, nn.Sequential]:
        """Return the actor and the critic."""
        recipe = self._recipe
        if self._is_discrete:
            actor_outputs = user_action_size * self._choices
            critic_inputs = user_observation_size
        else:
            actor_outputs = user_action_size
            critic_inputs = user_observation_size + user_action_size

        actor_widths = [user_observation_size, *recipe.hidden, actor_outputs]
        actor = _shared_mlp(actor_widths, self._users, recipe.activation, layer_norm=False)
        critic_hidden = recipe.critic_hidden or recipe.hidden
        critic = _shared_mlp([critic_inputs, *critic_hidden, 1], self._users, recipe.activation, layer_norm=True)
        return actor, critic

    def learn(self, until_steps: int, env_seed: int, on_progress: Callable[[int], None]) -> None:
        observations, _ = self._envs.reset(seed=env_seed)
        while self.steps < until_steps:
            observations = self._collect_transitions(observations)
            progress = min(self.steps / self._recipe.steps, 1)
            self._set_learning_rates(progress)
            reward_mean, reward_std = self._recent_reward_statistics()

            # The updates are spread evenly over the part of the run that follows the warm-up.
            updates_due = self._total_updates * (progress - _WARM_UP_SHARE) / (1 - _WARM_UP_SHARE)
            while self._updates < updates_due:
                self._update(reward_mean, reward_std, progress)
            on_progress(self.steps)

    def _set_learning_rates(self, progress: float) -> None:
        """Hold the first rate for a share of the run, and then follow the recipe's whole schedule in the rest."""
        recipe = self._recipe
        schedule_steps = recipe.steps * max(progress - _CONSTANT_RATE_SHARE, 0) / (1 - _CONSTANT_RATE_SHARE)
        critic_rate = recipe.learning_rate_at(round(schedule_steps))
        actor_rate = critic_rate if self._is_discrete else critic_rate * _ACTOR_RATE_FACTOR
        for optimiser in self._critic_optimisers:
            optimiser.param_groups[0]["lr"] = critic_rate
        for optimiser in self._actor_optimisers:
            optimiser.param_groups[0]["lr"] = actor_rate

    def _recent_reward_statistics(self) -> tuple[float, float]:
        """Return the mean and the standard deviation of the rewards in the newer half of the buffer."""
        stride = self.steps // _STEPS_PER_REWARD_STRIDE + 1
        rewards = self._buffer[self.steps // 2 : self.steps : stride, _REWARD_COLUMN]
        std = float(rewards.std(correction=0))
        if std == 0:
            std = 1.0
        return float(rewards.mean()), std

    @torch.no_grad()
    def _collect_transitions(self, observations: Array) -> Array:
        """Step every environment once, store the transitions, and return the new observations."""
        states = self._features(torch.from_numpy(observations))
        outputs = self._actor(self._by_user(states))
        actions = self._exploring_actions(outputs).flatten(1)
        env_actions = actions.numpy().reshape(self._envs.action_space.shape or ())
        observations, rewards, terminated, truncated, info = self._envs.step(env_actions)

        # An environment whose episode ended has already been reset, so its last observation is in the info.
        next_observations = observations.copy()
        ended = terminated | truncated
        if ended.any():
            next_observations[ended] = np.stack(info["final_obs"][ended])
        next_states = self._features(torch.from_numpy(next_observations))

        rewards_and_continues = torch.from_numpy(np.column_stack([rewards, ~terminated]))
        rows = torch.cat([states, actions, next_states, rewards_and_continues], dim=1)
        self._buffer[self.steps : self.steps + len(rows)] = rows
        self.steps += len(rows)
        return observations

    def _by_user(self, values: Tensor) -> Tensor:
        """Reshape `[n, users * width]` to `[n, users, width]`."""
        return values.unflatten(1, (self._users, -1))

    def _exploring_actions(self, outputs: Tensor) -> Tensor:
        """Turn the actor's outputs into actions, with Gaussian noise or, if they are discrete, epsilon-greedily."""
        noise = self._recipe.noise_at(self.steps)
        if self._carries_over:
            noise = noise**_NOISE_EXPONENT
        if not self._is_discrete:
            return (outputs.tanh() + noise * torch.randn_like(outputs)).clamp(-1, 1)

        greedy_actions = outputs.unflatten(2, (-1, self._choices)).argmax(dim=3)
        is_random = torch.rand(greedy_actions.shape) < noise
        random_actions = torch.randint_like(greedy_actions, self._choices)
        return torch.where(is_random, random_actions, greedy_actions)

    def _q_values(self, states: Tensor, actions: Tensor | None = None) -> Tensor:
        """Return Q(s, a) as `[n, 1]`. Without `actions`, return Q(s, pi(s))."""
        if not self._is_discrete:
            if actions is None:
                actions = self._actor(states).tanh()
            return self._critic(torch.cat([states, actions], dim=2)).mean(dim=1)

        # The advantages have the shape [n, users, entries of a user's action, choices].
        advantages = self._actor(states).unflatten(2, (-1, self._choices))
        if actions is None:
            chosen_advantages = advantages.amax(dim=3)
        else:
            chosen_advantages = advantages.gather(3, actions.long()[..., None])[..., 0]
        state_values = self._critic(states)
        centred_advantages = chosen_advantages - advantages.mean(dim=3)
        return (state_values + centred_advantages.sum(dim=2, keepdim=True)).mean(dim=1)

    def _sample_batch(self) -> Tensor:
        """Draw rows of the buffer. Unless work carries over, recent rows are drawn more often."""
        batch_size = round(_BATCH_SIZE / self._users**_BATCH_USERS_EXPONENT)
        ages = torch.rand(batch_size)  # An age is 0 for the newest row, and 1 for the oldest.
        if not self._carries_over:
            ages = ages**2
        rows = ((self.steps - 1) * (1 - ages)).round().long()
        return self._buffer[rows]

    def _update(self, reward_mean: float, reward_std: float, progress: float) -> None:
        """Take one step on the critic's loss and, when it is due, one on the actor's."""
        self._updates += 1
        states, actions, next_states, rewards, continues = self._sample_batch().split(self._row_widths, dim=1)
        states = self._by_user(states)
        q_values = self._q_values(states, self._by_user(actions))

        # `loss_slopes` is the derivative of the critic's loss with respect to Q.
        with torch.no_grad():
            if self._carries_over:
                scaled_rewards = (rewards - reward_mean) * (_SCALED_REWARD_STD / reward_std)
                next_q_values = self._q_values(self._by_user(next_states))
                loss_slopes = q_values - scaled_rewards - _DISCOUNT * continues * next_q_values
            else:
                loss_slopes = (q_values - rewards).clamp(max=_MAX_LOG_COST_ERROR).expm1()
        # This has the same gradient as the critic's loss.
        surrogate_loss = (q_values * loss_slopes).mean()

        if self._is_discrete:
            _take_gradient_step(surrogate_loss, self._optimisers)
            return
        _take_gradient_step(surrogate_loss, self._critic_optimisers)

        is_actor_waiting = self._carries_over and progress < _ACTOR_DELAY_SHARE
        if self._updates % _UPDATES_PER_ACTOR_UPDATE == 0 and not is_actor_waiting:
            self._update_actor(states, progress)

    def _update_actor(self, states: Tensor, progress: float) -> None:
        """Take one deterministic policy gradient step, for continuous actions."""
        outputs = self._actor(states)
        saturation_penalty = (outputs.abs() - _MAX_ACTOR_OUTPUT).relu().square().mean()
        mean_q_value = self._q_values(states, self._exploring_actions(outputs)).mean()
        loss = saturation_penalty - mean_q_value
        if self._carries_over:
            loss += _CENTRING_PENALTY * (1 - progress) ** 2 * outputs.square().mean()
        _take_gradient_step(loss, self._actor_optimisers)

    def network(self) -> Network:
        layers = [layer.as_dense_layer() if isinstance(layer, _SharedLinear) else layer for layer in self._actor]
        output = "argmax" if self._is_discrete else "tanh"
        return mlp_to_network(self._features, layers, output, self._task)

    def _checkpointed_parts(self) -> list[nn.Module | Optimizer]:
        """Return the networks and the optimisers, in the order in which a checkpoint holds them."""
        return [self._actor, self._critic, *self._optimisers]

    def state(self) -> dict[str, Any]:
        return {
            "parts": [part.state_dict() for part in self._checkpointed_parts()],
            "buffer": self._buffer[: self.steps].clone(),
            "updates": self._updates,
        }

    def restore(self, state: dict[str, Any]) -> None:
        for part, part_state in zip(self._checkpointed_parts(), state["parts"], strict=True):
            part.load_state_dict(part_state)
        self.steps = len(state["buffer"])
        self._updates = state["updates"]
        self._buffer[: self.steps] = state["buffer"]


def _shared_standardisation(task: Problem, users: int) -> Standardise:
    """Standardise every user's observations alike, with the task's shift and scale averaged over the users."""
    shift, scale = shift_and_scale(task)
    user_shift = np.reshape(shift, (users, -1)).mean(axis=0).tolist()
    user_scale = np.reshape(scale, (users, -1)).mean(axis=0).tolist()
    return Standardise(task.observation_space, user_shift * users, user_scale * users)


def _make_optimisers(network: nn.Module, recipe: Recipe) -> list[Optimizer]:
    """Return the recipe's optimiser for the weights, and Adam for the biases.

    On the biases, SOAP would double the time of an update and gain little.
    """
    weights = [parameter for parameter in network.parameters() if parameter.ndim == 2]
    biases = [parameter for parameter in network.parameters() if parameter.ndim == 1]
    return [make_optimiser(recipe.optimiser, weights), make_optimiser("adam", biases)]


def _take_gradient_step(loss: Tensor, optimisers: list[Optimizer]) -> None:
    """Differentiate the loss with respect to these optimisers' parameters only, and step each optimiser."""
    parameters = []
    for optimiser in optimisers:
        optimiser.zero_grad()
        parameters += optimiser.param_groups[0]["params"]
    loss.backward(inputs=parameters)
    for optimiser in optimisers:
        optimiser.step()
