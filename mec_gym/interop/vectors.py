"""Play one episode at a time through the wrappers of a vector environment.

A vector wrapper keeps state for each of its environments, so it cannot be put around a single one. The episode is
therefore shown to it in every position of the batch, and only the first position is read. From the inside out, the
chain is `SingleEnvView`, `TiledVectorEnv`, the user's vector wrappers, and `FirstEnvView`.

A batch is an array or a tensor whose first axis counts the environments, or a dict or tuple of such batches.
"""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import SyncVectorEnv, VectorEnv

from mec_gym.interop.workers import WorkerEnvProxy
from mec_gym.interop.wrapped_env import StepResult, WrappedEnv


def as_batch_of_one(value: Any) -> Any:
    """Return one observation or action as a batch of one."""
    if isinstance(value, dict):
        return {key: as_batch_of_one(part) for key, part in value.items()}
    if isinstance(value, tuple):
        return tuple(as_batch_of_one(part) for part in value)
    if hasattr(value, "shape"):  # A tensor stays a tensor.
        return value[None]
    return np.asarray(value)[None]


def first_of_batch(batch: Any) -> Any:
    """Return the first observation or action of a batch."""
    if isinstance(batch, dict):
        return {key: first_of_batch(part) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return tuple(first_of_batch(part) for part in batch)
    return batch[0]


def _tile_batch(batch: Any, count: int) -> Any:
    """Return a batch of one repeated `count` times."""
    if isinstance(batch, dict):
        return {key: _tile_batch(part, count) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return tuple(_tile_batch(part, count) for part in batch)
    if isinstance(batch, list):
        # These are the infos of Stable-Baselines3. Its wrappers write to them, so each position gets its own copy.
        return [dict(batch[0]) for _ in range(count)]
    if isinstance(batch, np.ndarray):
        return np.repeat(batch, count, axis=0)
    return batch[[0] * count]  # Indexing repeats a tensor of any library.


class SingleEnvView(gym.Env[Any, Any]):
    """The Gymnasium interface to an environment that is being scored, in this process or in a worker.

    Attributes:
        wrapped: the environment.
        is_over: whether the scored episode has ended in the bare environment, even if a wrapper hides that.
    """

    is_over = False

    def __init__(self, wrapped: WrappedEnv | WorkerEnvProxy) -> None:
        self.wrapped = wrapped
        self.observation_space, self.action_space = wrapped.spaces()

    def prepare_episode(self, seed: int) -> None:
        """Make the next reset start a scored episode with the blocks of `seed`."""
        self.wrapped.prepare_episode(seed)
        self.is_over = False

    def reset(self, *, seed: int | None = None, options: object = None) -> tuple[Any, Any]:
        return self.wrapped.reset(seed)

    def step(self, action: object) -> StepResult:
        result, is_over = self.wrapped.step(action)
        if is_over:
            self.is_over = True
        return result

    def get_wrapper_attr(self, name: str) -> Any:
        if name in vars(self):
            return vars(self)[name]
        return self.wrapped.get_wrapper_attr(name)


class TiledVectorEnv:
    """A vector environment that shows the same episode in each of its `num_envs` positions.

    It serves the vector interfaces of both Gymnasium and Stable-Baselines3, and plays only the first action of a batch.

    Attributes:
        next_seed: the seed of the next reset, whatever the wrappers outside pass to `reset`.
    """

    next_seed: int | None = None

    def __init__(self, vector_of_one: Any, num_envs: int) -> None:
        self._vector_of_one = vector_of_one
        self.num_envs = num_envs

    def reset(self, **ignored: object) -> Any:
        if isinstance(self._vector_of_one, VectorEnv):
            result = self._vector_of_one.reset(seed=self.next_seed)
        else:
            self._vector_of_one.seed(self.next_seed)
            result = self._vector_of_one.reset()
        return _tile_batch(result, self.num_envs)

    def step(self, actions: Any) -> Any:
        result = self._vector_of_one.step(as_batch_of_one(first_of_batch(actions)))
        return _tile_batch(result, self.num_envs)

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        return self.step(self._actions)

    def get_attr(self, name: str, indices: object = None) -> list[object]:
        return self._vector_of_one.get_attr(name) * self.num_envs

    def env_method(self, name: str, *args: object, indices: object = None, **kwargs: object) -> list[object]:
        return self._vector_of_one.env_method(name, *args, **kwargs) * self.num_envs

    def __getattr__(self, name: str) -> object:
        return getattr(self._vector_of_one, name)


def tile_like(env: SingleEnvView, base: Any) -> TiledVectorEnv:
    """Return a replacement for the vector environment `base`, of the same library and size, that plays `env`."""
    if isinstance(base, VectorEnv):
        vector_of_one = SyncVectorEnv([lambda: env], autoreset_mode=base.metadata["autoreset_mode"])
        return TiledVectorEnv(vector_of_one, base.num_envs)

    from stable_baselines3.common.vec_env import DummyVecEnv

    return TiledVectorEnv(DummyVecEnv([lambda: env]), base.num_envs)


class FirstEnvView:
    """The first position of the vector wrappers `outer` around a `TiledVectorEnv`, as a single environment."""

    def __init__(self, outer: Any, inner: TiledVectorEnv) -> None:
        self._outer = outer
        self._inner = inner

    def reset(self, *, seed: int | None) -> tuple[Any, None]:
        self._inner.next_seed = seed
        result = self._outer.reset()
        # Gymnasium returns the observations with the infos, and Stable-Baselines3 returns them alone.
        observations = result[0] if isinstance(self._outer, VectorEnv) else result
        return first_of_batch(observations), None

    def step(self, action: object) -> tuple[Any, float, bool, bool, None]:
        """Play one action. The end of an episode, for whatever reason, is reported as `terminated`."""
        actions = _tile_batch(as_batch_of_one(action), self._inner.num_envs)
        # Gymnasium returns two arrays of flags, `terminated` and `truncated`, and Stable-Baselines3 one, `dones`.
        observations, rewards, *end_flags, _ = self._outer.step(actions)
        has_ended = any(flags[0] for flags in end_flags)
        return first_of_batch(observations), rewards[0], has_ended, False, None
