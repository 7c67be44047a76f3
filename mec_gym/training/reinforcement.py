"""The `ppo`, `sac`, `td3` and `dqn` learners: Stable-Baselines3's algorithms, trained from rewards under a recipe.

The losses are the standard ones, and Stable-Baselines3 implements them. Here s is a state, a an action, r the reward,
s' the next state, gamma the discount, pi the policy and Q the action value. Q' is a target network.

- PPO (proximal policy optimisation) maximises min(rho A, clip(rho, 1 - eps, 1 + eps) A), where A is the advantage
  estimate, rho = pi(a|s) / pi_old(a|s), and eps is the clip range. Its critic regresses on the returns.
- SAC (soft actor-critic) maximises Q(s, a) - alpha log pi(a|s), where alpha is the entropy coefficient.
- TD3 (twin delayed deep deterministic policy gradient) maximises Q(s, pi(s)). The two critics of SAC and of TD3
  minimise a squared temporal-difference error, whose target uses the smaller of their two values.
- DQN (deep Q-network) minimises the Huber loss of Q(s, a) - r - gamma max_a' Q'(s', a').

This module adds fixed standardisation of the observations, and the recipe's schedules of the learning rate, the
exploration and the late price.
"""

import inspect
import io
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import ActionNoise, NormalActionNoise
from stable_baselines3.common.vec_env import VecEnv

from mec_gym.core import Problem
from mec_gym.core.actions import is_standard_space
from mec_gym.envs import task_of
from mec_gym.policies import Network
from mec_gym.support.checks import Array, check_choice
from mec_gym.training.export import ACTIVATION_LAYERS, Standardise, model_to_network, shift_and_scale
from mec_gym.training.optimisers import Soap
from mec_gym.training.recipe import Recipe

# A run sets these arguments of the model itself.
_RESERVED_ARGUMENTS = {"policy", "env", "learning_rate", "policy_kwargs", "seed", "device", "_init_setup_model"}
# A recipe may not switch these arguments on, for the reasons given.
_REFUSED_ARGUMENTS = {
    "use_sde": "a policy file cannot hold state-dependent exploration",
    "action_noise": "the recipe's `noise` sets it",
    "tensorboard_log": "a run writes its own log",
}
# A checkpoint holds these attributes of the model and of its replay buffer, where they exist.
_MODEL_COUNTERS = ("num_timesteps", "_n_updates", "_n_calls", "exploration_rate")
_BUFFER_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


class _Noise(ActionNoise):
    """Gaussian action noise with the standard deviation `spread`, drawn for all environments at once.

    Stable-Baselines3's own noise loops over the environments, which is slow. A TD3 `model.zip` of version 0.1 refers to
    this class, so its name must stay.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.spread = 0.0

    def __call__(self) -> Array:
        return self.spread * torch.randn(self.shape).numpy()

    def reset(self, indices: Iterable[int] | None = None) -> None:
        """Do nothing, since this noise has no state."""


class _RecipeSchedules(BaseCallback):
    """Applies the recipe's schedules before each rollout.

    They follow the total number of steps. Stable-Baselines3's own schedules follow the progress of one call to `learn`,
    and a run makes a call for each checkpoint.
    """

    def __init__(self, recipe: Recipe, task: Problem, noise: _Noise, on_progress: Callable[[int], None]) -> None:
        super().__init__()
        self._recipe = recipe
        self._task = task
        self._noise = noise
        self._on_progress = on_progress

    def _on_rollout_start(self) -> None:
        steps = self.model.num_timesteps
        self._on_progress(steps)

        learning_rate = self._recipe.learning_rate_at(steps)
        self.model.lr_schedule = lambda _: learning_rate
        task_of(self.model.env).soften_penalty(self._recipe.penalty_at(steps), self._task)
        if self._recipe.noise is not None:
            self._set_exploration(self._recipe.noise_at(steps))

    def _set_exploration(self, amount: float) -> None:
        """Set the parameter that controls exploration in the model's algorithm."""
        model = self.model
        if isinstance(model, sb3.TD3):
            self._noise.spread = amount
            model.action_noise = self._noise
        elif isinstance(model, sb3.SAC):
            model.ent_coef_tensor = torch.tensor(amount)
        elif isinstance(model, sb3.DQN):
            model.exploration_schedule = lambda _: amount
        else:
            # PPO has this parameter only with continuous actions. It follows the schedule instead of being learned.
            log_std = getattr(model.policy, "log_std", None)
            if log_std is not None:
                log_std.requires_grad_(False)
                log_std.fill_(math.log(amount))

    def _on_step(self) -> bool:
        return True


class ReinforcementLearner:
    """A Stable-Baselines3 model behind the `Learner` interface."""

    def __init__(self, algorithm: str, recipe: Recipe, task: Problem, env: VecEnv, seed: int) -> None:
        self._recipe = recipe
        self._task = task
        self._env = env

        model_class = getattr(sb3, algorithm.upper())
        _check_model_arguments(algorithm, model_class, recipe)
        policy_arguments = _policy_arguments(algorithm, recipe, task)
        try:
            self.model = model_class(
                "MlpPolicy", env, policy_kwargs=policy_arguments, seed=seed, device="cpu", **recipe.model
            )
        except (AssertionError, TypeError, ValueError) as error:
            raise ValueError(f"Stable-Baselines3 refuses {recipe.model}: {error}") from error
        self.model.set_logger(Logger(folder=None, output_formats=[]))

    @property
    def steps(self) -> int:
        return self.model.num_timesteps

    def learn(self, until_steps: int, env_seed: int, on_progress: Callable[[int], None]) -> None:
        self._env.seed(env_seed)
        self.model.action_space.seed(env_seed)
        self.model.set_env(self._env, force_reset=True)

        action_shape = self._env.action_space.shape or ()
        noise = _Noise((self._env.num_envs, *action_shape))
        schedules = _RecipeSchedules(self._recipe, self._task, noise, on_progress)
        # `learn` would copy the noise for each environment, so the callback sets it only after `learn` has started.
        self.model.action_noise = None
        self.model.learn(until_steps - self.steps, schedules, log_interval=None, reset_num_timesteps=False)

    def network(self) -> Network:
        return model_to_network(self.model, self._task)

    def model_zip(self) -> bytes | None:
        """Return the content of `model.zip`, without our noise class and our schedules.

        Stable-Baselines3 makes new schedules when it loads a model. The result is None if the model learned standard
        actions in place of the task's own, because such a model would not fit the task.
        """
        if not is_standard_space(self._task.action_space):
            return None
        model = self.model
        if isinstance(model.action_noise, _Noise):
            shape = model.action_space.shape
            model.action_noise = NormalActionNoise(np.zeros(shape), np.full(shape, model.action_noise.spread))
        content = io.BytesIO()
        model.save(content, exclude=["lr_schedule", "exploration_schedule"])
        return content.getvalue()

    def state(self) -> dict[str, Any]:
        """Return only tensors and numbers, so that a checkpoint loads without running code."""
        counters = {name: getattr(self.model, name) for name in _MODEL_COUNTERS if hasattr(self.model, name)}
        state = {"parameters": self.model.get_parameters(), "counters": counters}

        buffer = getattr(self.model, "replay_buffer", None)
        if buffer is not None:
            # With `optimize_memory_usage` there is no array of next observations.
            arrays = {name: getattr(buffer, name, None) for name in _BUFFER_ARRAYS}
            state["buffer"] = {name: torch.from_numpy(array) for name, array in arrays.items() if array is not None}
            state["buffer_position"] = (buffer.pos, buffer.full)

        # SAC learns its entropy coefficient if `ent_coef` is "auto".
        if getattr(self.model, "log_ent_coef", None) is not None:
            state["log_ent_coef"] = self.model.log_ent_coef.detach()
        return state

    def restore(self, state: dict[str, Any]) -> None:
        self.model.set_parameters(state["parameters"], device="cpu")
        vars(self.model).update(state["counters"])
        if "log_ent_coef" in state:
            self.model.log_ent_coef.data.copy_(state["log_ent_coef"])
        if "buffer" in state:
            buffer = self.model.replay_buffer
            buffer.pos, buffer.full = state["buffer_position"]
            for name, values in state["buffer"].items():
                np.copyto(getattr(buffer, name), values.numpy())


def _check_model_arguments(algorithm: str, model_class: type, recipe: Recipe) -> None:
    """Refuse any key of `recipe.model` that the class does not take, or that a run cannot support."""
    allowed = [name for name in inspect.signature(model_class).parameters if name not in _RESERVED_ARGUMENTS]
    for key, value in recipe.model.items():
        check_choice(f"{algorithm} argument", key, allowed)
        if key in _REFUSED_ARGUMENTS and value:
            raise ValueError(f"The recipe cannot set model.{key}: {_REFUSED_ARGUMENTS[key]}.")


def _policy_arguments(algorithm: str, recipe: Recipe, task: Problem) -> dict[str, object]:
    """Return the model's `policy_kwargs`: its networks, their standardised inputs, and their optimiser."""
    actor_widths = list(recipe.hidden)
    critic_widths = list(recipe.critic_hidden or recipe.hidden)
    architecture: list[int] | dict[str, list[int]]
    if algorithm == "dqn":
        architecture = actor_widths
    elif algorithm == "ppo":
        architecture = {"pi": actor_widths, "vf": critic_widths}
    else:
        architecture = {"pi": actor_widths, "qf": critic_widths}

    shift, scale = shift_and_scale(task)
    arguments: dict[str, object] = {
        "net_arch": architecture,
        "activation_fn": ACTIVATION_LAYERS[recipe.activation],
        "features_extractor_class": Standardise,
        "features_extractor_kwargs": {"shift": shift, "scale": scale, "limit": recipe.observation_clip},
    }
    if recipe.optimiser == "soap":
        arguments["optimizer_class"] = Soap
    else:
        arguments["optimizer_kwargs"] = {"fused": True}
    return arguments
