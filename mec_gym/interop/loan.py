"""A user's wrapped environment, on loan for an evaluation."""

import copy
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from mec_gym.core import Problem
from mec_gym.core.episodes import Step
from mec_gym.envs.single import MecEnv
from mec_gym.interop.wrappers import Layer, borrowed, describe, moments, peel
from mec_gym.support.checks import Array
from mec_gym.support.generators import global_generators_kept
from mec_gym.support.notes import USE_SCORED_ENV

# Wrappers may take several decisions for one block, but not without end.
_MOST_IDLE_STEPS = 10_000


class _Listener(partial[None]):
    def __reduce__(self) -> tuple[Any, ...]:
        """A policy may copy its environment to look ahead. The copy's steps are nobody's business."""
        return partial, (id,)


class Wrapped:
    """One bare environment inside `outer`. Between `borrow` and `give_back` it plays another task, and is overheard.

    Whatever its methods take and give can cross to another process.
    """

    _inputs: object = None

    def __init__(self, outer: Any, bare: MecEnv) -> None:
        self.outer, self.bare = outer, bare

    def layers(self) -> list[Layer]:
        return [describe(layer) for layer in self._layers()]

    def notes(self) -> list[str]:
        return self.bare.notes()

    def spaces(self) -> tuple[Any, Any]:
        return self.outer.observation_space, self.outer.action_space

    def has_masks(self) -> bool:
        return isinstance(self.outer, gym.Env) and self.outer.has_wrapper_attr("action_masks")

    def masks(self) -> Array:
        return np.asarray(self.outer.get_wrapper_attr("action_masks")())

    def attribute(self, name: str) -> object:
        return self.outer.get_wrapper_attr(name)

    def borrow(
        self,
        task: Problem,
        statistics: Mapping[str, object],
        limit: int | None,
        perturb: Callable[[Array], Array] | None,
    ) -> None:
        """Switch the bare environment to `task`. `limit` cuts its episodes, and `perturb` is as in `Episodes`."""
        bare, own = self.bare, self.bare.task
        if (own.observation_space, own.action_space) != (task.observation_space, task.action_space):
            raise ValueError(
                f"The wrappers do not fit: they wrap {own.interface}, and this {task.env_id} is {task.interface}. "
                "Check the environment's id and options."
            )
        if own.options["reward"] != task.options["reward"]:  # A wrapper may show the reward.
            task = copy.copy(task)
            task.options = task.options | {"reward": own.options["reward"]}
            task.log_reward = own.log_reward
        self._heard, self._notes, self._is_disturbed = list[Step](), list[str](), False
        self._caller: int | None = None  # The thread that is in `reset` or `step`.
        self._limit, self._moments, self._idle = limit or task.steps, list[bytes](), 0
        with ExitStack() as undo:
            undo.enter_context(global_generators_kept())
            undo.enter_context(bare.switched(task, _Listener(self._hear), perturb))
            undo.enter_context(borrowed([bare], None, {}))  # A subclass may have state of its own.
            self._env = undo.enter_context(borrowed(self._layers(), bare, statistics))
            self._undo = undo.pop_all()

    def give_back(self) -> list[str]:
        """Leave everything as it was found, and say why what was played may not be what the user runs."""
        self._undo.close()
        if self._is_disturbed:
            self._notes.append(f"Another thread, or the policy, stepped or reset the environment. {USE_SCORED_ENV}")
        return self._notes

    def is_disturbed(self) -> bool:
        return self._is_disturbed

    def begin(self, seed: int) -> None:
        """The next reset starts a scored episode, on this seed's blocks even if a wrapper keeps the seed to itself."""
        self.bare.np_random, self._inputs = np.random.default_rng(seed), None
        self._heard.clear()

    def reset(self, seed: int | None) -> Any:
        answer = self._call(self._env.reset, seed=seed)
        if self._inputs is None:
            self._inputs, self._moments = self.bare.episodes.inputs, self._moments or self._present_moments()
        return answer

    def step(self, action: object) -> tuple[Any, bool]:
        """What the wrappers return, and whether the scored episode is over in the bare environment."""
        count, episodes = len(self._heard), self.bare.episodes
        self._is_disturbed |= episodes.inputs is not self._left_on
        answer = self._call(self._env.step, action)
        self._idle = self._idle + 1 if len(self._heard) == count else 0
        is_over = episodes.inputs is not self._inputs or episodes.has_ended(0) or len(self._heard) >= self._limit
        if self._idle > _MOST_IDLE_STEPS:
            raise ValueError("The wrappers played no block. They must step the environment that they are given.")
        if len(self._heard) > count and not (is_over or answer[2] or answer[3]):  # An episode's end may add a charge.
            self._check_cost(answer[-1], self._heard[count:])
        return answer, is_over

    def steps(self) -> list[Step]:
        """Those of the scored episode."""
        inputs = self._heard[0].inputs if self._heard and self._is_disturbed else self._inputs
        if steps := [step for step in self._heard if step.inputs is inputs][: self._limit]:
            return steps
        raise ValueError("The wrappers played no block. They must step the environment that they are given.")

    def check_frozen(self, seed: int) -> None:
        """After the last episode. What a wrapper starts anew in each episode is no drift, so look after a reset."""
        if self._present_moments() != self._moments:
            self._call(self._env.reset, seed=seed)
        self._notes += [
            f"The statistics of {type(layer).__name__} could not be frozen, and moved while it was scored. Give it an "
            f"attribute training = True, and let it update them only while that is true. {USE_SCORED_ENV}"
            for layer, then in zip(self._layers(), self._moments, strict=True)
            if moments(layer) != then
        ]

    def _call(self, method: Callable[..., Any], *values: object, **named: object) -> Any:
        self._caller = threading.get_ident()
        try:
            return method(*values, **named)
        finally:
            self._caller, self._left_on = None, self.bare.episodes.inputs

    def _layers(self) -> list[Any]:
        layers, inner = peel(self.outer)
        return layers if inner is self.bare else [*layers, inner]  # That is a class which holds the bare one.

    def _present_moments(self) -> list[bytes]:
        return [moments(layer) for layer in self._layers()]

    def _hear(self, step: Step) -> None:
        self._is_disturbed |= threading.get_ident() != self._caller
        self._heard.append(step._replace(actions=np.array(step.actions)))  # A wrapper may reuse its array.

    def _check_cost(self, info: Any, steps: list[Step]) -> None:
        if not isinstance(info, Mapping) or self._notes:
            return
        task = self.bare.task
        for key in task.accounting().reported_keys:
            row = task.common_info_keys.index(key)
            values = [step.quantities.table[row].item() for step in steps]
            told = info.get(key, values[-1])
            if told != values[-1] and not np.isclose(told, [*values, sum(values)], rtol=1e-5, atol=0).any():
                self._notes.append(
                    f"A wrapper changes {key}, and the score counts only the costs of the task, as its oracle does. "
                    "To score other costs, write a Task. A ScoredEnv also counts only the task's."
                )
                return
