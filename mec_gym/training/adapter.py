"""Adapts the native vector environment to the `VecEnv` interface of Stable-Baselines3."""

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
from mec_gym.support.checks import Array, check_choice
from mec_gym.tasks import DEFAULT_ENV, TASKS, registered_id


class VecEnvAdapter(VecEnv):
    """Make a Gymnasium vector environment in `SAME_STEP` mode usable by Stable-Baselines3.

    Stable-Baselines3 loops over every info dict on every step, so the dicts are kept small. They hold only `info_keys`
    and what is needed when an episode ends. That includes the episode's return and length, as a `Monitor` reports them.

    Args:
        vector_env: a Gymnasium vector environment, in any vector wrappers.
        info_keys: the keys to keep from each step's info, such as `cost`.

    Example:
        >>> envs = mec_gym.training.VecEnvAdapter(gym.make_vec("MecOffload-v0", 3, autoreset_mode="SameStep"))
        >>> envs.reset().shape
        (3, 4)
    """

    def __init__(self, vector_env: VectorEnv[Array, Array, Array], info_keys: Sequence[str] = ()) -> None:
        mode = vector_env.metadata.get("autoreset_mode")
        if mode != AutoresetMode.SAME_STEP:
            raise ValueError(f"Stable-Baselines3 needs autoreset_mode='SameStep', got {mode}.")
        self.vector_env = vector_env

        known_keys = resets.info_keys(task_of(vector_env)) if info_keys else ()
        self._info_keys = [check_choice("info key", key, known_keys) for key in info_keys]
        self._start_episode_statistics(vector_env.num_envs)
        # This holds the attributes that `set_attr` gave to only some environments, as {name: {index: value}}.
        self._own: dict[str, dict[int, object]] = {}

        super().__init__(vector_env.num_envs, vector_env.single_observation_space, vector_env.single_action_space)
        self.metadata = {**vector_env.metadata, **self.metadata}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle, with defaults for the attributes that version 0.1 did not have."""
        self._start_episode_statistics(state["num_envs"])
        self._own = {}
        vars(self).update(state)

    def _start_episode_statistics(self, num_envs: int) -> None:
        self._returns = np.zeros(num_envs)
        self._lengths = np.zeros(num_envs, int)
        self._started_s = time.time()

    def reset(self) -> Array:
        first_options = self._options[0]
        if any(options is not first_options and options != first_options for options in self._options):
            raise ValueError("The environments share one set of reset options, but were given several.")
        observations, _ = self.vector_env.reset(seed=self._seeds, options=first_options or None)  # type: ignore[arg-type]

        self._returns[:] = 0
        self._lengths[:] = 0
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
            # An environment whose episode ended has already been reset, so its step's info is in `final_info`.
            final_values = info.get("final_info", {}).get(key, 0)
            values = np.where(dones, final_values, info.get(key, 0))
            for env_info, value in zip(infos, values.tolist(), strict=True):
                env_info[key] = value

        self._returns += rewards
        self._lengths += 1
        if dones.any():
            ended = np.flatnonzero(dones)
            elapsed_s = round(time.time() - self._started_s, 6)
            returns = self._returns[ended].tolist()
            lengths = self._lengths[ended].tolist()
            timeouts = (~terminated[ended]).tolist()
            for index, episode_return, length, timed_out in zip(
                ended.tolist(), returns, lengths, timeouts, strict=True
            ):
                infos[index]["terminal_observation"] = info["final_obs"][index]
                infos[index]["TimeLimit.truncated"] = timed_out
                infos[index]["episode"] = {"r": episode_return, "l": length, "t": elapsed_s}
            self._returns[ended] = 0
            self._lengths[ended] = 0
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.vector_env.close()

    def get_images(self) -> Sequence[Array | None]:
        return cast("Sequence[Array]", self.vector_env.render() or ())

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return the attribute of each selected environment."""
        overrides = self._own.get(attr_name, {})
        selected = self._index_list(indices)
        if all(index in overrides for index in selected):
            return [overrides[index] for index in selected]

        if attr_name in ("observation_space", "action_space"):
            # Vector wrappers may change the spaces, so these come from the outermost wrapper.
            values = [getattr(self.vector_env, f"single_{attr_name}")] * self.num_envs
        elif hasattr(self._base_env, "get_attr"):
            values = self._base_env.get_attr(attr_name)
        else:
            values = [getattr(self._base_env, attr_name)] * self.num_envs
        return [overrides[index] if index in overrides else values[index] for index in selected]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        """Set an attribute. An option such as `late_price` or `scenario` can be set only for all environments at once.

        An attribute that the environments do not have yet may be set for only some of them.
        """
        if not self._selects_all(indices) and (attr_name in self._own or not self.has_attr(attr_name)):
            overrides = self._own.setdefault(attr_name, {})
            for index in self._index_list(indices):
                overrides[index] = value
            return

        self._require_all(indices)
        self._base_env.set_attr(attr_name, [value] * self.num_envs)
        self._own.pop(attr_name, None)
        self.render_mode = self._base_env.render_mode

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        """Call a method of the environments, and return a result for each."""
        if method_name == "get_wrapper_attr":
            return self.get_attr(*args, *kwargs.values(), indices=indices)  # type: ignore[misc]
        if method_name == "set_wrapper_attr":
            self.set_attr(args[0], args[1], indices)
            return [True for _ in self._index_list(indices)]
        if method_name == "render":
            # A window shows only the first environment, so there may be fewer frames than environments.
            frames = self.get_images()
            return [frames[index] if index < len(frames) else None for index in self._index_list(indices)]

        self._require_all(indices)
        result = getattr(self._base_env, method_name)(*args, **kwargs)
        return [result] * self.num_envs

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        """Report a `Monitor`, because only then does `evaluate_policy` read the returns before `VecNormalize`."""
        return [wrapper_class is Monitor for _ in self._index_list(indices)]

    @property
    def _base_env(self) -> Any:
        """The vector environment without its wrappers. It may be ours, Gymnasium's or a user's."""
        return self.vector_env.unwrapped

    def _index_list(self, indices: VecEnvIndices) -> list[int]:
        """Return the selected indices, with negative ones counted from the end."""
        all_indices = range(self.num_envs)
        return [all_indices[index] for index in self._get_indices(indices)]

    def _selects_all(self, indices: VecEnvIndices) -> bool:
        return len(set(self._index_list(indices))) == self.num_envs

    def _require_all(self, indices: VecEnvIndices) -> None:
        if not self._selects_all(indices):
            raise ValueError(f"The environments are one object, so indices must be None or all of them, got {indices}.")


def make_sb3_env(
    env_id: str = DEFAULT_ENV,
    num_envs: int = 64,
    seed: int | None = None,
    info_keys: Sequence[str] = (),
    **options: object,
) -> VecEnvAdapter:
    """Make the native vector environment, adapted for Stable-Baselines3.

    Args:
        env_id: the task's id. If you registered an id of your own around a task, it is made `num_envs` times, each
            time with its wrappers.
        num_envs: the number of environments.
        seed: the seed of the first environment. The others get `seed + 1`, `seed + 2` and so on.
        info_keys: the keys to keep from each step's info, such as `cost`.
        options: the options of `gymnasium.make`.

    Returns:
        A `VecEnv` whose observations are `[num_envs, size]`.

    Note:
        `set_attr("late_price", 1e-4)` changes an option for all environments from their next step. Blocks that are
        already drawn do not change. A change of the spaces is refused, and a change of the episode's length needs a
        `reset`.

    Example:
        >>> mec_gym.training.make_sb3_env("MecQueue-v0", num_envs=8, seed=0).reset().shape
        (8, 6)
    """
    env_id = registered_id(env_id)
    same_step = {"autoreset_mode": AutoresetMode.SAME_STEP.value}
    arguments: dict[str, Any]
    if env_id in TASKS:
        arguments = {**same_step, **options}
    else:
        arguments = {"vectorization_mode": "sync", "vector_kwargs": same_step, **options}

    env = VecEnvAdapter(gym.make_vec(env_id, num_envs, **arguments), info_keys)
    if seed is not None:
        env.seed(seed)
    return env
