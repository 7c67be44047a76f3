"""Defines the single Gymnasium environment."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeAlias, TypeVar

import gymnasium as gym
from gymnasium.vector.utils import CloudpickleWrapper
from numpy.typing import ArrayLike

from mec_gym.core import Episodes, Problem, Quantities
from mec_gym.core.episodes import Step
from mec_gym.core.horizons import terminates
from mec_gym.envs.resets import info_keys, reset_has_info, without_wrapper_options
from mec_gym.rendering import RENDER_METADATA, Viewer
from mec_gym.support.checks import Array
from mec_gym.tasks import make_task

Info: TypeAlias = dict[str, float]
Returned = TypeVar("Returned")


class MecEnv(gym.Env[Array, ArrayLike]):
    """Plays one episode at a time of a task, given as a `Problem` or an id. The task's docstring lists `options`."""

    metadata = RENDER_METADATA

    def __init__(self, task: str | Problem, render_mode: str | None = None, **options: object) -> None:
        if isinstance(task, Problem) and options:
            raise ValueError(f"Options ({', '.join(options)}) go with an id. A task already has its own.")
        self.task = task if isinstance(task, Problem) else make_task(task, **options)
        self.metadata = dict(self.metadata)  # Gymnasium 1.1 writes into it when it vectorises.
        self.episodes = Episodes(self.task, 1)
        self.observation_space = self.task.observation_space
        self.action_space = self.task.action_space
        self._viewer = Viewer(render_mode)
        self.render_mode = render_mode
        self._ended = True

    @property
    def picklable_task(self) -> tuple[CloudpickleWrapper]:
        """The task, wrapped so that a worker process can send it even if it holds a lambda.

        The wrapper is callable, and a vector's `call` would call it. The tuple around it prevents that.
        """
        return (CloudpickleWrapper(self.task),)  # type: ignore[arg-type]

    def apply_function(self, function: Callable[["MecEnv"], Returned]) -> Returned:
        """Return `function(self)`. This lets a vector's `call` or `env_method` run our code in a worker process."""
        return function(self)

    @contextmanager
    def temporary_task(
        self, task: Problem, listener: Callable[[Step], None], perturb: Callable[[Array], Array] | None
    ) -> Iterator[None]:
        """Play `task` inside this context, and afterwards resume the original episode where it was.

        Wrappers and policies may hold references to this environment and to its `Episodes`. So both objects stay the
        same, and only their attribute dicts are replaced. `listener` and `perturb` are those of `Episodes`.
        """
        render_mode = None if self.render_mode == "human" else self.render_mode
        new_env = MecEnv(task, render_mode)
        episodes = self.episodes
        original_env_attributes = vars(self)
        original_episodes_attributes = vars(episodes)

        episodes.__dict__ = vars(new_env.episodes) | {"listeners": (listener,), "perturb": perturb}
        self.__dict__ = original_env_attributes | vars(new_env) | {"episodes": episodes, "_np_random": None}
        try:
            yield
        finally:
            self.__dict__ = original_env_attributes
            episodes.__dict__ = original_episodes_attributes

    def notes(self) -> list[str]:
        """Return a note if a subclass overrides `step`, because a score does not count what that changes."""
        if type(self).step is MecEnv.step:
            return []
        return [
            f"{type(self).__name__} has a step of its own, and the score counts only the costs of the task, as its "
            "oracle does. To score other costs, write a Task. A ScoredEnv also counts only the task's."
        ]

    def reset(self, *, seed: int | None = None, options: Mapping[str, object] | None = None) -> tuple[Array, Info]:
        super().reset(seed=seed)
        task_options = without_wrapper_options(options) if options else None
        self.episodes.start([self.np_random], options=task_options)
        self._ended = False
        if self.render_mode == "human":
            self.render()

        observation = self.episodes.observe()[0]
        info = dict.fromkeys(info_keys(self.task), 0.0) if reset_has_info(seed, options) else {}
        return observation, info

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, Info]:
        actions = self.checked(action)
        quantities = self.task.play(self.episodes.state, actions)
        return self.finish_step(quantities, actions)

    def checked(self, action: ArrayLike) -> Array:
        """Check that an episode is running and that the action is valid. Return the action as a batch of one."""
        if self._ended:
            raise gym.error.ResetNeeded("No episode is running. Call reset() before step().")
        return self.episodes.checked(action, ())

    def finish_step(self, quantities: Quantities, actions: Array) -> tuple[Array, float, bool, bool, Info]:
        """Go to the next state after a step that gave `quantities`, and return what `step` returns."""
        episodes = self.episodes
        reward = episodes.advance(quantities, actions).item()
        ended = episodes.has_ended(0)
        self._ended = ended
        if self.render_mode == "human":
            self.render()

        common_values = quantities.table.ravel().tolist()
        info = dict(zip(self.task.common_info_keys, common_values))  # noqa: B905  `strict=` takes 2% of a step.
        if quantities.own:
            for key in self.task.info_keys:
                info[key] = quantities.own[key].item()

        terminated = ended and terminates(self.task)
        truncated = ended and not terminated
        return episodes.observe()[0], reward, terminated, truncated, info

    def render(self) -> Array | str | None:
        return self._viewer.render(self.episodes, 0)

    def close(self) -> None:
        self._viewer.close()
