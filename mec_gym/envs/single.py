"""The Gymnasium environment."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeAlias

import gymnasium as gym
from gymnasium.vector.utils import CloudpickleWrapper
from numpy.typing import ArrayLike

from mec_gym.core import Episodes, Problem, Quantities
from mec_gym.core.episodes import Step
from mec_gym.core.horizons import terminates
from mec_gym.envs.resets import has_info, info_keys, own_options
from mec_gym.rendering import RENDER_METADATA, Viewer
from mec_gym.support.checks import Array
from mec_gym.tasks import make_task

Info: TypeAlias = dict[str, float]


class MecEnv(gym.Env[Array, ArrayLike]):
    """One episode at a time of a task, or of the one with that id. Each task's docstring lists its `options`."""

    metadata = RENDER_METADATA

    def __init__(self, task: str | Problem, render_mode: str | None = None, **options: object) -> None:
        if isinstance(task, Problem) and options:
            raise ValueError(f"Options ({', '.join(options)}) go with an id. A task already has its own.")
        self.task = task if isinstance(task, Problem) else make_task(task, **options)
        self.metadata = dict(self.metadata)  # Gymnasium 1.1 writes into it when it vectorises.
        self.episodes = Episodes(self.task, 1)
        self.observation_space, self.action_space = self.task.observation_space, self.task.action_space
        self.render_mode, self._viewer = render_mode, Viewer(render_mode)
        self._ended = True

    @property
    def task_parcel(self) -> tuple[CloudpickleWrapper]:
        """The task, fit to leave a worker process even if its channel is a lambda. Gymnasium would call it bare."""
        return (CloudpickleWrapper(self.task),)  # type: ignore[arg-type]

    def passed_to(self, function: Callable[["MecEnv"], Any]) -> Any:
        """How a vector's `call` or `env_method` runs our code in the worker process."""
        return function(self)

    @contextmanager
    def switched(
        self, task: Problem, listener: Callable[[Step], None], perturb: Callable[[Array], Array] | None
    ) -> Iterator[None]:
        """Play `task` for a while, as the same objects, and then go on from where it was."""
        episodes, fresh = self.episodes, MecEnv(task, None if self.render_mode == "human" else self.render_mode)
        own, own_episodes = vars(self), vars(episodes)
        episodes.__dict__ = vars(fresh.episodes) | {"listeners": (listener,), "perturb": perturb}
        self.__dict__ = own | vars(fresh) | {"episodes": episodes, "_np_random": None}
        try:
            yield
        finally:
            self.__dict__, episodes.__dict__ = own, own_episodes

    def notes(self) -> list[str]:
        """A subclass's own `step` is not what a score counts."""
        if type(self).step is MecEnv.step:
            return []
        return [
            f"{type(self).__name__} has a step of its own, and the score counts only the costs of the task, as its "
            "oracle does. To score other costs, write a Task. A ScoredEnv also counts only the task's."
        ]

    def reset(self, *, seed: int | None = None, options: Mapping[str, object] | None = None) -> tuple[Array, Info]:
        super().reset(seed=seed)
        self.episodes.start([self.np_random], options=own_options(options) if options else None)
        self._ended = False
        if self.render_mode == "human":
            self.render()
        return self.episodes.observe()[0], dict.fromkeys(info_keys(self.task), 0.0) if has_info(seed, options) else {}

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, Info]:
        actions = self.checked(action)
        return self.finish_step(self.task.play(self.episodes.state, actions), actions)

    def checked(self, action: ArrayLike) -> Array:
        """The action as a batch of one, if an episode is running."""
        if self._ended:
            raise gym.error.ResetNeeded("No episode is running. Call reset() before step().")
        return self.episodes.checked(action, ())

    def finish_step(self, quantities: Quantities, actions: Array) -> tuple[Array, float, bool, bool, Info]:
        """Move on from a step that gave `quantities`."""
        episodes = self.episodes
        reward = episodes.advance(quantities, actions).item()
        self._ended = ended = episodes.has_ended(0)
        if self.render_mode == "human":
            self.render()
        entries = quantities.table.ravel().tolist()
        info = dict(zip(self.task.common_info_keys, entries))  # noqa: B905  The keyword takes 2% of a step.
        if quantities.own:
            info |= {key: quantities.own[key].item() for key in self.task.info_keys}
        terminated = ended and terminates(self.task)
        return episodes.observe()[0], reward, terminated, ended and not terminated, info

    def render(self) -> Array | str | None:
        return self._viewer.render(self.episodes, 0)

    def close(self) -> None:
        self._viewer.close()
