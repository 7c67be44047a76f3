"""Find the stack of wrappers around any library's environment, and play episodes through it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import gymnasium as gym

from mec_gym.core import Problem
from mec_gym.envs.single import MecEnv
from mec_gym.envs.vector import MecVectorEnv
from mec_gym.interop.pettingzoo import TeamView, is_pettingzoo_env
from mec_gym.interop.vectors import FirstEnvView, SingleEnvView, tile_like
from mec_gym.interop.workers import WorkerEnvProxy
from mec_gym.interop.wrapped_env import WrappedEnv
from mec_gym.interop.wrappers import (
    SB3_VEC_ENV,
    Spaces,
    WrapperInfo,
    describe_wrapper,
    frozen_wrappers,
    is_library_class,
    split_wrappers,
)
from mec_gym.support.checks import Array, import_callable
from mec_gym.support.notes import USE_SCORED_ENV

# Each environment has a lock, so that two threads that evaluate on it take turns.
_LOCKS: WeakKeyDictionary[object, AbstractContextManager[object]] = WeakKeyDictionary()


@dataclass
class WrapperStack:
    """All the wrappers between a policy and the bare environment.

    From the outside in, a user's environment consists of vector wrappers, a vector environment, the wrappers of one of
    its environments, and the bare `MecEnv`. Any of the first three may be absent.

    Attributes:
        single: the one environment with its own wrappers, in this process or in a worker. It is None if the stack has
            only vector wrappers.
        vector: the vector wrappers, from the outside in.
        base: the vector environment that the vector wrappers were made for.
        statistics: running statistics by `WrapperInfo.key`, for the wrappers whose own are empty.
    """

    single: WrappedEnv | WorkerEnvProxy | None = None
    vector: list[Any] = field(default_factory=list)
    base: Any = None
    statistics: dict[str, object] = field(default_factory=dict)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        # Version 0.2 pickled the outermost wrapper and the bare environment as two attributes.
        bare = stored.pop("bare", None)
        if bare:
            stored["single"] = WrappedEnv(stored["single"], bare)
        vars(self).update(stored)

    def layers(self) -> list[WrapperInfo]:
        """Return a description of each wrapper, from the outside in."""
        layers = [describe_wrapper(wrapper) for wrapper in self.vector]
        if self.single is not None:
            layers.extend(self.single.layers())
        return layers

    def active_layers(self, task: Problem) -> list[WrapperInfo]:
        """Return the wrappers that may change what a policy sees or does in an episode of `task`."""
        return [layer for layer in self.layers() if layer.passive_steps < task.steps]

    def spaces(self, task: Problem) -> Spaces:
        """Return the spaces of one environment's observations and actions, outside every wrapper."""
        if self.vector:
            outermost = self.vector[0]
            if isinstance(outermost, gym.vector.VectorEnv):
                return outermost.single_observation_space, outermost.single_action_space
            return outermost.observation_space, outermost.action_space
        if self.single is not None:
            return self.single.spaces()
        return task.observation_space, task.action_space

    def with_statistics_of(self, other: "WrapperStack") -> "WrapperStack":
        """Return a copy in which wrappers with empty statistics use those of the same wrappers in `other`.

        Wrappers that were built just for scoring have empty statistics, unlike those that were used in training.
        """
        empty_keys = {layer.key for layer in self.layers() if layer.has_empty_statistics}
        statistics = {layer.key: layer.obs_rms for layer in other.layers() if layer.obs_rms and layer.key in empty_keys}
        return replace(self, statistics=statistics)

    def notes(self) -> list[str]:
        """Return notes on why a score through these wrappers may differ from what the user expects."""
        notes = []
        for layer in self.layers():
            if layer.has_empty_statistics and layer.key not in self.statistics:
                notes.append(
                    f"The statistics of {layer.name} are empty, so it does not scale observations as in training. "
                    "Score through the trained wrappers (wrappers=True on that environment), or load the saved "
                    "statistics."
                )
        if self.base is not None and not _is_standard_vector_env(self.base):
            notes.append(f"It is scored without what {type(self.base).__name__} itself does. {USE_SCORED_ENV}")
        return notes

    @contextmanager
    def switched_to(
        self, task: Problem, notes: list[str], limit: int | None = None, perturb: Callable[[Array], Array] | None = None
    ) -> Iterator[tuple[Any, SingleEnvView]]:
        """Switch the user's environment to `task`, with its wrappers frozen, and restore everything on exit.

        Args:
            task: the task to play.
            notes: a list that receives, on exit, any notes on what happened during play.
            limit: the largest number of steps of an episode that are scored, or None for all.
            perturb: a function that is applied to every action, as in `Episodes`.

        Yields:
            The environment to reset and step, and the one environment inside any vector wrappers.
        """
        wrapped = self.single
        if wrapped is None:
            bare = MecEnv(task)
            wrapped = WrappedEnv(bare, bare)

        with ExitStack() as undo:
            locked_env = self.base if isinstance(wrapped, WorkerEnvProxy) else wrapped.bare
            undo.enter_context(_LOCKS.setdefault(locked_env, threading.RLock()))
            wrapped.start_scoring(task, self.statistics, limit, perturb)
            undo.callback(lambda: notes.extend(wrapped.stop_scoring()))

            single_env = SingleEnvView(wrapped)
            if self.vector:
                tiled_env = tile_like(single_env, self.base)
                outermost = undo.enter_context(frozen_wrappers(self.vector, tiled_env, self.statistics))
                yield FirstEnvView(outermost, tiled_env), single_env
            else:
                yield single_env, single_env


def _is_standard_vector_env(envs: object) -> bool:
    """Return whether a vector environment is known to do nothing but step its environments."""
    return (
        type(envs).__module__.startswith("mec_gym.")
        or type(envs) in (gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv)
        or is_library_class(envs, SB3_VEC_ENV, "DummyVecEnv", "SubprocVecEnv")
    )


def find_wrapper_stack(env: object, index: int = 0) -> WrapperStack | None:
    """Return the wrappers around an environment, or None if no mec-gym environment can be reached inside them.

    For a vector environment, these are its vector wrappers and the wrappers of its environment number `index`.
    """
    if is_pettingzoo_env(env):
        view = TeamView(env)
        return WrapperStack(WrappedEnv(view, view.bare))

    wrappers, base = split_wrappers(env)
    if isinstance(base, MecEnv):
        return WrapperStack(WrappedEnv(env, base))

    if isinstance(base, MecVectorEnv):
        # The native vector environment holds no single environments, so an equivalent one is made.
        bare = MecEnv(base.task)
        outer = gym.wrappers.TimeLimit(bare, base.max_episode_steps) if base.max_episode_steps else bare
        return WrapperStack(WrappedEnv(outer, bare), wrappers, base)

    attributes = getattr(base, "__dict__", {})
    if "envs" in attributes:  # The environments are in this process.
        outer = attributes["envs"][index]
        _, innermost = split_wrappers(outer)
        if isinstance(innermost, MecEnv):
            return WrapperStack(WrappedEnv(outer, innermost), wrappers, base)

    if "processes" in attributes and not base.closed and _workers_run_mec_envs(base):
        return WrapperStack(WorkerEnvProxy(base, index), wrappers, base)
    return None


def requested_wrapper_stack(wrappers: Any, env: object, task: Problem, index: int = 0) -> WrapperStack:
    """Return the stack that the user's argument `wrappers` asks for.

    Args:
        wrappers: True for the wrappers of `env`; a wrapped environment; or a function that wraps an environment, which
            may be given as `"module:function"`.
        env: the environment or the id that the user gave.
        task: the task to score on.
        index: which environment of `env` is meant, if that is a vector environment.
    """
    if wrappers is True:
        if isinstance(env, str | Problem | None):
            raise ValueError(
                "wrappers=True plays through an environment's own wrappers, so give the environment, not its id. "
                "With an id, wrappers is a function that wraps one."
            )
        wrapped_env = env
    elif isinstance(wrappers, str) or callable(wrappers):
        bare = MecEnv(task)
        bare.spec = gym.spec(task.env_id)
        wrap = import_callable(wrappers) if isinstance(wrappers, str) else wrappers
        wrapped_env = wrap(env if is_pettingzoo_env(env) else bare)

        _, innermost = split_wrappers(wrapped_env)
        if isinstance(innermost, gym.Env) and not isinstance(innermost, MecEnv):
            # The user's own environment class holds the bare environment without being a wrapper.
            return WrapperStack(WrappedEnv(wrapped_env, bare))
    else:
        wrapped_env = wrappers

    stack = find_wrapper_stack(wrapped_env, index if wrapped_env is env else 0)
    if stack is None:
        raise TypeError(
            "wrappers must be, or return, an open mec-gym environment inside Gymnasium or Stable-Baselines3 wrappers. "
            f"Got {wrapped_env!r:.120}. {USE_SCORED_ENV}"
        )
    return stack


def _workers_run_mec_envs(envs: Any) -> bool:
    """Return whether every worker has `MecEnv.apply_function`. A worker dies if it is asked for a missing method."""
    if hasattr(envs, "has_attr"):  # Only the vector environments of Stable-Baselines3 have this.
        return envs.has_attr("apply_function")
    return all(envs.call("has_wrapper_attr", "apply_function"))
