"""The native vector environment."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from mec_gym.core import Episodes, Problem, Quantities
from mec_gym.core.horizons import terminates
from mec_gym.envs.resets import has_info, info_keys, own_options
from mec_gym.rendering import RENDER_METADATA, Viewer
from mec_gym.support.checks import Array, choice, whole
from mec_gym.tasks import make_task, options_of

MAX_ENVS = 1_000_000


class MecVectorEnv(VectorEnv[Array, Array, Array]):
    """`num_envs` episodes in one set of arrays. For the same seed it equals `SyncVectorEnv`, step for step.

    `max_episode_steps` truncates episodes as `gymnasium.make` does, and `disable_env_checker` has nothing to disable.
    """

    metadata = {**RENDER_METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        task: str,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        *,
        max_episode_steps: int | None = None,
        disable_env_checker: bool | None = None,
        **options: object,
    ) -> None:
        self.task = make_task(task, **options)
        self._options: dict[str, object] | None = options
        has_limit = max_episode_steps is not None and max_episode_steps != -1
        self.max_episode_steps = whole("max_episode_steps", max_episode_steps, 1) if has_limit else None
        self.num_envs = whole("num_envs", num_envs, 1, MAX_ENVS)
        self.episodes = Episodes(self.task, self.num_envs)
        modes = [mode.value for mode in AutoresetMode]
        self.autoreset_mode = AutoresetMode(
            choice("autoreset_mode", getattr(autoreset_mode, "value", autoreset_mode), modes)
        )
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.single_observation_space, self.single_action_space = self.task.observation_space, self.task.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.render_mode, self._viewer = render_mode, Viewer(render_mode)
        self._rngs: list[Any] = [None] * self.num_envs
        self._rng_seeds = [-1] * self.num_envs

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Version 0.1 pickles lack these. Gymnasium's word for an unknown seed is -1."""
        vars(self).update({"max_episode_steps": None, "_options": None, "_rng_seeds": [-1] * state["num_envs"]} | state)

    @property
    def np_random_seed(self) -> tuple[int, ...]:  # type: ignore[override]
        """Each environment's seed, as in `SyncVectorEnv`."""
        self._seed_each(range(self.num_envs), [None] * self.num_envs)
        return tuple(self._rng_seeds)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Mapping[str, object] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, bool)))
        if mask.dtype != bool or mask.shape != (self.num_envs,) or not mask.any():
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, at least one true. Got {mask!r}.")
        if not len(self.episodes.inputs) and not mask.all():
            raise gym.error.ResetNeeded("Reset every environment once before using reset_mask.")
        seeds = self._seeds(seed)
        which = np.flatnonzero(mask).tolist()
        self._seed_each(which, seeds)
        super().reset(seed=seeds[0] if mask[0] else None)
        self._start(mask, own_options(options))
        if self.render_mode == "human":
            self.render()
        informed = mask & [has_info(one, options) for one in seeds]
        info = {key: np.zeros(self.num_envs) for key in info_keys(self.task) if informed.any()}
        return self.episodes.observe(), info | {f"_{key}": informed.copy() for key in info}

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        episodes, limit = self.episodes, self.max_episode_steps
        stale = episodes.ended if limit is None else episodes.ended | (episodes.clocks >= limit)
        any_stale = stale.any()
        if any_stale and (self.autoreset_mode != AutoresetMode.NEXT_STEP or not len(episodes.inputs)):
            raise gym.error.ResetNeeded(f"Environment {stale.argmax()} has no running episode. Call reset().")
        rewards, quantities = episodes.step(episodes.checked(actions, (self.num_envs,)))
        if any_stale:
            rewards[stale] = 0
            self._start(stale)
        ended, never = episodes.ended, np.zeros(self.num_envs, bool)
        terminated, truncated = (ended, never) if terminates(self.task) else (never, ended)
        if limit is not None:
            truncated = truncated | (episodes.clocks >= limit)
            ended = terminated | truncated
        if self.autoreset_mode == AutoresetMode.SAME_STEP and ended.any():
            final = np.full(self.num_envs, None)
            final[ended] = np.fromiter(episodes.observe()[ended], object)
            info = self._info(quantities, ~ended) | {"final_obs": final, "final_info": self._info(quantities, ended)}
            info |= {"_final_obs": ended.copy(), "_final_info": ended.copy()}
            self._start(ended)
        else:
            info = self._info(quantities, ~stale)
        if self.render_mode == "human":
            self.render()
        return episodes.observe(), rewards, terminated, truncated, info

    def render(self) -> tuple[Array | str | None, ...]:  # type: ignore[override]
        """One frame for each environment. The `human` window shows the first."""
        shown = 1 if self.render_mode == "human" else self.num_envs
        return tuple(self._viewer.render(self.episodes, index) for index in range(shown))

    def close_extras(self, **kwargs: object) -> None:
        self._viewer.close()

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """What each environment, on its own, would have under this name. A task's options count as attributes."""
        if name in ("np_random", "np_random_seed"):
            seeds = self.np_random_seed
            return tuple(self._rngs) if name == "np_random" else seeds
        if name in ("observation_space", "action_space"):
            name = f"single_{name}"
        holder = self.task if name in ("scenario", "late_price") else self
        is_option = holder is self and name in self.task.options
        return (self.task.options[name] if is_option else getattr(holder, name),) * self.num_envs

    def set_attr(self, name: str, values: object) -> None:
        """Set `task`, one of its options, `render_mode` or a plain attribute, for all environments alike.

        A new task or option holds from the next step, on the blocks already drawn, and must keep the spaces. If it
        changes the length of an episode, `reset` comes next.
        """
        if isinstance(values, list | tuple):
            if len(values) != self.num_envs or any(value != values[0] for value in values):
                raise ValueError(f"The {self.num_envs} environments share one {name}, got {values!r:.80}.")
            values = values[0]
        if name in options_of(type(self.task)):
            given = self.task.options | {"scenario": self.task.scenario} if self._options is None else self._options
            self._change_task(make_task(self.task.env_id, **given | {name: values}), given | {name: values})
        elif name == "task":
            self._change_task(values, None)
        elif name == "render_mode":
            self._viewer.close()
            self._viewer, self.render_mode = Viewer(values), values  # type: ignore[arg-type, assignment]
        else:
            setattr(self, name, values)

    def call(self, name: str, *args: object, **kwargs: object) -> tuple[Any, ...]:
        """As in `SyncVectorEnv`, for attributes and `render`. The environments have no other methods of their own."""
        if name == "render":
            return self.render(*args, **kwargs)
        if callable((values := self.get_attr(name))[0]):
            raise ValueError(f"The environments are one object, so call its own {name}().")
        return values

    def _change_task(self, task: object, options: dict[str, object] | None) -> None:
        spaces = self.single_observation_space, self.single_action_space
        if not isinstance(task, Problem) or (task.observation_space, task.action_space) != spaces:
            raise ValueError(f"A change must keep the spaces {spaces}. For others, make new environments.")
        if (type(task), task.steps, task.row_width) != (type(self.task), self.task.steps, self.task.row_width):
            self.episodes = Episodes(task, self.num_envs)
        self.task = self.episodes.task = task
        self._options = options

    def _seed_each(self, which: Sequence[int], seeds: Sequence[int | None]) -> None:
        for index in which:
            if seeds[index] is not None or self._rngs[index] is None:
                self._rngs[index], self._rng_seeds[index] = seeding.np_random(seeds[index])

    def _seeds(self, seed: int | Sequence[int | None] | None) -> Sequence[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if np.isscalar(seed):
            return range(first := whole("seed", seed, 0), first + self.num_envs)
        if not isinstance(seed, Sequence | np.ndarray) or len(seed) != self.num_envs:
            raise ValueError(f"seed must be one integer or a list of {self.num_envs}, got {seed!r:.80}.")
        return [one.item() if isinstance(one, np.integer) else one for one in seed]

    def _start(self, mask: Array, options: dict[str, object] | None = None) -> None:
        which = np.flatnonzero(mask)
        self.episodes.start([self._rngs[index] for index in which.tolist()], which, options)

    def _info(self, quantities: Quantities, present: Array) -> dict[str, Any]:
        """Step info as `SyncVectorEnv` stacks it: zeros and a false mask where an environment has none."""
        if not present.all():
            if not present.any():
                return {}
            quantities = quantities.map(lambda values: values * present)
        info = dict(zip(self.task.common_info_keys, quantities.table, strict=False))
        info |= {key: quantities.own[key] for key in self.task.info_keys}
        return info | {f"_{key}": present.copy() for key in info}
