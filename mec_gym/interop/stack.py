"""The wrappers of any library's environment: finding them, and playing episodes through them."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import gymnasium as gym

from mec_gym.core import Problem
from mec_gym.envs.single import MecEnv
from mec_gym.envs.vector import MecVectorEnv
from mec_gym.interop.loan import Wrapped
from mec_gym.interop.pettingzoo import TeamView, is_team
from mec_gym.interop.vectors import FirstOfMany, Single, tiled
from mec_gym.interop.workers import Worker
from mec_gym.interop.wrappers import VEC_ENV, Layer, borrowed, describe, is_a, peel
from mec_gym.support.checks import Array, import_callable
from mec_gym.support.notes import USE_SCORED_ENV

# Evaluations of one environment take turns.
_LOCKS: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


@dataclass
class Stack:
    """The wrappers around one environment, under any vector wrappers.

    Attributes:
        single: that environment, here or in a worker; None if there are only vector wrappers.
        vector: the vector wrappers, from the outside in.
        base: the vector environment that those were made for.
        statistics: running statistics for the layers whose own are empty, by `Layer.key`.
    """

    single: Wrapped | Worker | None = None
    vector: list[Any] = field(default_factory=list)
    base: Any = None
    statistics: dict[str, object] = field(default_factory=dict)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if bare := stored.pop("bare", None):  # Version 0.2
            stored["single"] = Wrapped(stored["single"], bare)
        vars(self).update(stored)

    def layers(self) -> list[Layer]:
        return [*map(describe, self.vector), *(self.single.layers() if self.single else ())]

    def active(self, task: Problem) -> list[Layer]:
        """The layers that may change what a policy sees or does."""
        return [layer for layer in self.layers() if layer.limit < task.steps]

    def spaces(self, task: Problem) -> tuple[gym.Space[Any], gym.Space[Any]]:
        """Of one environment's observations and actions, outside every wrapper."""
        if self.single and not self.vector:
            return self.single.spaces()
        outer = self.vector[0] if self.vector else task
        if isinstance(outer, gym.vector.VectorEnv):
            return outer.single_observation_space, outer.single_action_space
        return outer.observation_space, outer.action_space

    def with_statistics_of(self, other: "Stack") -> "Stack":
        """Wrappers made anew have empty statistics. Give them those that the same wrappers in `other` gathered."""
        empty = {layer.key for layer in self.layers() if layer.is_empty}
        gathered = {layer.key: layer.obs_rms for layer in other.layers() if layer.obs_rms and layer.key in empty}
        return replace(self, statistics=gathered)

    def notes(self) -> list[str]:
        notes = [
            f"The statistics of {layer.name} are empty, so it does not scale observations as in training. "
            "Score through the trained wrappers (wrappers=True on that environment), or load the saved statistics."
            for layer in self.layers()
            if layer.is_empty and layer.key not in self.statistics
        ]
        is_ours = type(self.base).__module__.startswith("mec_gym.")
        is_known = type(self.base) in (type(None), gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv)
        if not (is_ours or is_known or is_a(self.base, VEC_ENV, "DummyVecEnv SubprocVecEnv")):
            notes.append(f"It is scored without what {type(self.base).__name__} itself does. {USE_SCORED_ENV}")
        return notes

    @contextmanager
    def lent(
        self, task: Problem, notes: list[str], limit: int | None = None, perturb: Callable[[Array], Array] | None = None
    ) -> Iterator[tuple[Any, Single]]:
        """Yield what to reset and step, and the one environment inside it. `notes` hears of any doubts afterwards."""
        single = self.single or Wrapped(bare := MecEnv(task), bare)
        with ExitStack() as undo:
            key = self.base if isinstance(single, Worker) else single.bare
            undo.enter_context(_LOCKS.setdefault(key, threading.RLock()))
            single.borrow(task, self.statistics, limit, perturb)
            undo.callback(lambda: notes.extend(single.give_back()))
            env = Single(single)
            if not self.vector:
                yield env, env
                return
            many = tiled(env, self.base)
            yield FirstOfMany(undo.enter_context(borrowed(self.vector, many, self.statistics)), many), env


def stack_of(env: object, index: int = 0) -> Stack | None:
    """The wrappers around an environment, or around number `index` of a vector. None if they cannot be reached."""
    if is_team(env):
        return Stack(Wrapped(view := TeamView(env), view.bare))
    layers, base = peel(env)
    state = getattr(base, "__dict__", {})
    if isinstance(base, MecEnv):
        return Stack(Wrapped(env, base))
    if isinstance(base, MecVectorEnv):
        bare, limit = MecEnv(base.task), base.max_episode_steps
        return Stack(Wrapped(gym.wrappers.TimeLimit(bare, limit) if limit else bare, bare), layers, base)
    if "envs" in state and isinstance(inner := peel(state["envs"][index])[1], MecEnv):
        return Stack(Wrapped(state["envs"][index], inner), layers, base)
    if "processes" in state and not base.closed and _runs_ours(base):
        return Stack(Worker(base, index), layers, base)
    return None


def asked_stack(wrappers: Any, env: object, task: Problem, index: int = 0) -> Stack:
    """The stack that the argument `wrappers` names, for scoring on `task`. True means that of `env`."""
    made = env if wrappers is True else wrappers
    if isinstance(env, str | Problem | None) and wrappers is True:
        raise ValueError(
            "wrappers=True plays through an environment's own wrappers, so give the environment, not its id. "
            "With an id, wrappers is a function that wraps one."
        )
    if isinstance(wrappers, str) or callable(wrappers):
        bare = MecEnv(task)
        bare.spec = gym.spec(task.env_id)
        made = (import_callable(wrappers) if isinstance(wrappers, str) else wrappers)(env if is_team(env) else bare)
        if isinstance(inner := peel(made)[1], gym.Env) and not isinstance(inner, MecEnv):  # It holds ours.
            return Stack(Wrapped(made, bare))
    if (stack := stack_of(made, index if made is env else 0)) is None:
        raise TypeError(
            "wrappers must be, or return, an open mec-gym environment inside Gymnasium or Stable-Baselines3 wrappers. "
            f"Got {made!r:.120}. {USE_SCORED_ENV}"
        )
    return stack


def _runs_ours(envs: Any) -> bool:
    """Ask before calling: a worker process dies if it lacks the method."""
    return envs.has_attr("passed_to") if hasattr(envs, "has_attr") else all(envs.call("has_wrapper_attr", "passed_to"))
