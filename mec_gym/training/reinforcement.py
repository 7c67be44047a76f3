"""Stable-Baselines3 agents under a recipe. They learn from rewards alone."""

import inspect
import io
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import ActionNoise, NormalActionNoise
from stable_baselines3.common.vec_env import VecEnv

from mec_gym.core import Problem
from mec_gym.core.actions import is_standard
from mec_gym.envs import task_of
from mec_gym.policies import Network
from mec_gym.support.checks import Array, choice
from mec_gym.training.export import ACTIVATION_LAYERS, Standardise, network_of, standardisation
from mec_gym.training.optimisers import Soap
from mec_gym.training.recipe import Recipe

_BUFFER_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
# Arguments that a run has no use for, and why.
_REFUSED = {
    "use_sde": "a policy file cannot hold state-dependent exploration",
    "action_noise": "the recipe's `noise` sets it",
    "tensorboard_log": "a run writes its own log",
}
_COUNTERS = ("num_timesteps", "_n_updates", "_n_calls", "exploration_rate")


class _Noise(ActionNoise):
    """Gaussian noise for all environments in one draw. Stable-Baselines3's own loops over them.

    The TD3 `model.zip` of version 0.1 names this class.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.spread = shape, 0.0

    def __call__(self) -> Array:
        return self.spread * torch.randn(self.shape).numpy()

    def reset(self, indices: Any = None) -> None:
        """It has no state."""


class _Schedule(BaseCallback):
    """Follows the recipe by steps taken, which unlike Stable-Baselines3's progress spans calls to `learn`."""

    def __init__(self, recipe: Recipe, task: Problem, noise: _Noise, on_progress: Callable[[int], None]) -> None:
        super().__init__()
        self._recipe, self._task, self._noise, self._on_progress = recipe, task, noise, on_progress

    def _on_rollout_start(self) -> None:
        model: Any = self.model
        self._on_progress(model.num_timesteps)
        rate = self._recipe.learning_rate_at(model.num_timesteps)
        model.lr_schedule = lambda _: rate
        task_of(model.env).soften_penalty(self._recipe.penalty_at(model.num_timesteps), self._task)
        if self._recipe.noise is None:
            return
        spread = self._recipe.noise_at(model.num_timesteps)
        if isinstance(model, sb3.TD3):
            self._noise.spread, model.action_noise = spread, self._noise
        elif isinstance(model, sb3.SAC):
            model.ent_coef_tensor = torch.tensor(spread)
        elif isinstance(model, sb3.DQN):
            model.exploration_schedule = lambda _: spread
        elif hasattr(model.policy, "log_std"):
            model.policy.log_std.requires_grad_(False).fill_(math.log(spread))

    def _on_step(self) -> bool:
        return True


class ReinforcementLearner:
    def __init__(self, algorithm: str, recipe: Recipe, task: Problem, env: VecEnv, seed: int) -> None:
        kind = getattr(sb3, algorithm.upper())
        set_by_us = {"policy", "env", "learning_rate", "policy_kwargs", "seed", "device", "_init_setup_model"}
        for key in recipe.model:
            choice(
                f"{algorithm} argument",
                key,
                (name for name in inspect.signature(kind).parameters if name not in set_by_us),
            )
            if key in _REFUSED and recipe.model[key]:
                raise ValueError(f"The recipe cannot set model.{key}: {_REFUSED[key]}.")
        actor, critic = list(recipe.hidden), list(recipe.critic_hidden or recipe.hidden)
        policy = {
            "net_arch": actor if algorithm == "dqn" else {"pi": actor, "vf" if algorithm == "ppo" else "qf": critic},
            "activation_fn": ACTIVATION_LAYERS[recipe.activation],
            "features_extractor_class": Standardise,
            "features_extractor_kwargs": {**standardisation(task), "limit": recipe.observation_clip},
            **({"optimizer_class": Soap} if recipe.optimiser == "soap" else {"optimizer_kwargs": {"fused": True}}),
        }
        self._recipe, self._task, self._env = recipe, task, env
        try:
            self.model = kind("MlpPolicy", env, policy_kwargs=policy, seed=seed, device="cpu", **recipe.model)
        except (AssertionError, TypeError, ValueError) as error:
            raise ValueError(f"Stable-Baselines3 refuses {recipe.model}: {error}") from error
        self.model.set_logger(Logger(None, []))

    @property
    def steps(self) -> int:
        return self.model.num_timesteps

    def learn(self, until_steps: int, env_seed: int, on_progress: Callable[[int], None]) -> None:
        self._env.seed(env_seed)
        self.model.action_space.seed(env_seed)
        self.model.set_env(self._env, force_reset=True)
        noise = _Noise((self._env.num_envs, *(self._env.action_space.shape or ())))
        schedule = _Schedule(self._recipe, self._task, noise, on_progress)
        self.model.action_noise = None
        self.model.learn(until_steps - self.steps, schedule, log_interval=None, reset_num_timesteps=False)

    def network(self) -> Network:
        return network_of(self.model, self._task)

    def model_zip(self) -> bytes | None:
        """The model, without our noise and schedules. Stable-Baselines3 makes schedules anew when it loads one.

        A model that learned standard actions in place of the task's own would not fit the task, so there is none.
        """
        model, content = self.model, io.BytesIO()
        if not is_standard(self._task.action_space):
            return None
        if isinstance(model.action_noise, _Noise):
            shape = model.action_space.shape
            model.action_noise = NormalActionNoise(np.zeros(shape), np.full(shape, model.action_noise.spread))
        model.save(content, exclude=["lr_schedule", "exploration_schedule"])
        return content.getvalue()

    def state(self) -> dict[str, Any]:
        """Tensors and numbers only, so that a checkpoint loads without running code."""
        counters = {name: getattr(self.model, name) for name in _COUNTERS if hasattr(self.model, name)}
        state = {"parameters": self.model.get_parameters(), "counters": counters}
        if (buffer := getattr(self.model, "replay_buffer", None)) is not None:
            # With `optimize_memory_usage` there is no array of next observations.
            arrays = {name: getattr(buffer, name, None) for name in _BUFFER_ARRAYS}
            state["buffer"] = {name: torch.from_numpy(array) for name, array in arrays.items() if array is not None}
            state["buffer_position"] = buffer.pos, buffer.full
        if getattr(self.model, "log_ent_coef", None) is not None:  # SAC learns it if `ent_coef` is "auto".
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
