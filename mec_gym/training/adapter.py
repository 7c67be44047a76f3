"""The native vector environment, as Stable-Baselines3 expects one."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env import VecEnv

from mec_gym.engine.ledger import INFO_KEYS
from mec_gym.support.checks import Array, choice
from mec_gym.tasks import DEFAULT_ENV


class VecEnvAdapter(VecEnv):
    """Wraps a vector environment in `SAME_STEP` mode.

    Stable-Baselines3 walks every info on every step, so they carry only `info_keys` and what an episode's end needs.
    """

    def __init__(self, vector_env: VectorEnv[Any, Any, Any], info_keys: Sequence[str] = ()) -> None:
        if (mode := vector_env.metadata.get("autoreset_mode")) != AutoresetMode.SAME_STEP:
            raise ValueError(f"Stable-Baselines3 needs autoreset_mode='SameStep', got {mode}.")
        self.vector_env = vector_env
        self._info_keys = [choice("info key", key, INFO_KEYS) for key in info_keys]
        super().__init__(vector_env.num_envs, vector_env.single_observation_space, vector_env.single_action_space)

    def reset(self) -> Array:
        if any(options is not self._options[0] and options != self._options[0] for options in self._options):
            raise ValueError("The environments share one set of reset options, but were given several.")
        observations, _ = self.vector_env.reset(seed=self._seeds, options=self._options[0] or None)  # type: ignore[arg-type]
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, info = self.vector_env.step(self._actions)
        dones = terminated | truncated
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for key in self._info_keys:
            values = np.where(dones, info.get("final_info", {}).get(key, 0), info.get(key, 0))
            for single, value in zip(infos, values.tolist(), strict=True):
                single[key] = value
        for index in np.flatnonzero(dones).tolist():
            infos[index]["terminal_observation"] = info["final_obs"][index]
            infos[index]["TimeLimit.truncated"] = bool(truncated[index] and not terminated[index])
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.vector_env.close()

    def get_images(self) -> Sequence[Any]:
        return self.vector_env.render() or ()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.vector_env.unwrapped, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self._whole(indices), attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        return [getattr(self._whole(indices), method_name)(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _whole(self, indices: Any) -> Any:
        if sorted(self._get_indices(indices)) != list(range(self.num_envs)):
            raise ValueError(f"The environments are one object, so indices must be None or all of them, got {indices}.")
        return self.vector_env.unwrapped


def make_sb3_env(
    env_id: str = DEFAULT_ENV,
    num_envs: int = 64,
    seed: int | None = None,
    info_keys: Sequence[str] = (),
    **options: Any,
) -> VecEnvAdapter:
    """`num_envs` environments for Stable-Baselines3. `options` are those of `gymnasium.make`."""
    env = VecEnvAdapter(gym.make_vec(env_id, num_envs, autoreset_mode=AutoresetMode.SAME_STEP, **options), info_keys)
    if seed is not None:
        env.seed(seed)
    return env
