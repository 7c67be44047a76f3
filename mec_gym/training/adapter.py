"""The native vector environment, as Stable-Baselines3 expects one."""

import time
from collections.abc import Sequence
from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from mec_gym.envs import resets, task_of
from mec_gym.support.checks import Array, choice
from mec_gym.tasks import DEFAULT_ENV, TASKS, plain_id


class VecEnvAdapter(VecEnv):
    """Wraps a vector environment in `SAME_STEP` mode.

    Stable-Baselines3 walks every info on every step, so they carry only `info_keys` and what an episode's end needs.
    That includes the episode's return and length, as from a `Monitor`.

    Args:
        vector_env: a Gymnasium vector environment, in any vector wrappers.
        info_keys: those to keep of each step's info, such as `cost`.

    Example:
        >>> envs = mec_gym.training.VecEnvAdapter(gym.make_vec("MecOffload-v0", 3, autoreset_mode="SameStep"))
        >>> envs.reset().shape
        (3, 4)
    """

    def __init__(self, vector_env: VectorEnv[Array, Array, Array], info_keys: Sequence[str] = ()) -> None:
        if (mode := vector_env.metadata.get("autoreset_mode")) != AutoresetMode.SAME_STEP:
            raise ValueError(f"Stable-Baselines3 needs autoreset_mode='SameStep', got {mode}.")
        self.vector_env = vector_env
        known = resets.info_keys(task_of(vector_env)) if info_keys else ()
        self._info_keys = [choice("info key", key, known) for key in info_keys]
        self._start_records(vector_env.num_envs)
        self._own: dict[str, dict[int, object]] = {}
        super().__init__(vector_env.num_envs, vector_env.single_observation_space, vector_env.single_action_space)
        self.metadata = {**vector_env.metadata, **self.metadata}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Version 0.1 pickles lack these."""
        self._start_records(state["num_envs"])
        vars(self).update({"_own": {}} | state)

    def _start_records(self, count: int) -> None:
        self._returns, self._lengths, self._started_s = np.zeros(count), np.zeros(count, int), time.time()

    def reset(self) -> Array:
        if any(options is not self._options[0] and options != self._options[0] for options in self._options):
            raise ValueError("The environments share one set of reset options, but were given several.")
        observations, _ = self.vector_env.reset(seed=self._seeds, options=self._options[0] or None)  # type: ignore[arg-type]
        self._returns[:], self._lengths[:] = 0, 0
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
        self._returns += rewards
        self._lengths += 1
        if dones.any():
            which, elapsed_s = np.flatnonzero(dones), round(time.time() - self._started_s, 6)
            columns = (which, self._returns[which], self._lengths[which], ~terminated[which])
            for index, total, length, is_cut in zip(*(column.tolist() for column in columns), strict=True):
                infos[index]["terminal_observation"] = info["final_obs"][index]
                infos[index]["TimeLimit.truncated"] = is_cut
                infos[index]["episode"] = {"r": total, "l": length, "t": elapsed_s}
            self._returns[which], self._lengths[which] = 0, 0
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.vector_env.close()

    def get_images(self) -> Sequence[Array | None]:
        return cast("Sequence[Array]", self.vector_env.render() or ())

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        own, which = self._own.get(attr_name, {}), self._indices(indices)
        if all(index in own for index in which):
            values: Sequence[Any] = ()
        elif attr_name in ("observation_space", "action_space"):  # As any vector wrappers leave them.
            values = [getattr(self.vector_env, f"single_{attr_name}")] * self.num_envs
        elif hasattr(self._bare, "get_attr"):
            values = self._bare.get_attr(attr_name)
        else:
            values = [getattr(self._bare, attr_name)] * self.num_envs
        return [own[index] if index in own else values[index] for index in which]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        """An option such as `late_price` or `scenario` takes effect, but only for all environments at once."""
        if not self._is_all(indices) and (attr_name in self._own or not self.has_attr(attr_name)):
            self._own.setdefault(attr_name, {}).update(dict.fromkeys(self._indices(indices), value))
            return
        self._whole(indices).set_attr(attr_name, [value] * self.num_envs)
        self._own.pop(attr_name, None)
        self.render_mode = self._bare.render_mode

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        if method_name == "get_wrapper_attr":
            return self.get_attr(*args, *kwargs.values(), indices=indices)  # type: ignore[misc]
        if method_name == "set_wrapper_attr":
            self.set_attr(args[0], args[1], indices)
            return [True for _ in self._indices(indices)]
        if method_name == "render":
            frames = self.get_images()  # A window shows the first environment alone.
            return [frames[index] if index < len(frames) else None for index in self._indices(indices)]
        return [getattr(self._whole(indices), method_name)(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        """`evaluate_policy` reads the true returns, not `VecNormalize`'s, only if it is told of a `Monitor`."""
        return [wrapper_class is Monitor for _ in self._indices(indices)]

    @property
    def _bare(self) -> Any:
        return self.vector_env.unwrapped

    def _indices(self, indices: VecEnvIndices) -> list[int]:
        return [range(self.num_envs)[index] for index in self._get_indices(indices)]

    def _is_all(self, indices: VecEnvIndices) -> bool:
        return len(set(self._indices(indices))) == self.num_envs

    def _whole(self, indices: VecEnvIndices) -> Any:
        if not self._is_all(indices):
            raise ValueError(f"The environments are one object, so indices must be None or all of them, got {indices}.")
        return self._bare


def make_sb3_env(
    env_id: str = DEFAULT_ENV,
    num_envs: int = 64,
    seed: int | None = None,
    info_keys: Sequence[str] = (),
    **options: object,
) -> VecEnvAdapter:
    """The native vector environment, for Stable-Baselines3.

    Args:
        env_id: the task. An id of your own around one is made `num_envs` times, with its wrappers.
        num_envs: how many environments.
        seed: of the first one; the others count up from it.
        info_keys: those to keep of each step's info, such as `cost`.
        options: those of `gymnasium.make`.

    Returns:
        A `VecEnv` whose observations are `[num_envs, size]`.

    Note:
        `set_attr("late_price", 1e-4)` changes an option for all environments from their next step. Blocks already drawn
        stay. A change of the spaces is refused, and one of the episode's length needs a `reset`.

    Example:
        >>> mec_gym.training.make_sb3_env("MecQueue-v0", num_envs=8, seed=0).reset().shape
        (8, 6)
    """
    mode, env_id = {"autoreset_mode": AutoresetMode.SAME_STEP.value}, plain_id(env_id)
    arguments: dict[str, Any] = mode if env_id in TASKS else {"vectorization_mode": "sync", "vector_kwargs": mode}
    env = VecEnvAdapter(gym.make_vec(env_id, num_envs, **{**arguments, **options}), info_keys)
    if seed is not None:
        env.seed(seed)
    return env
