"""Defines the native vector environment, which steps all its episodes with one call of the task."""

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
from mec_gym.envs.resets import info_keys, reset_has_info, without_wrapper_options
from mec_gym.rendering import RENDER_METADATA, Viewer
from mec_gym.support.checks import Array, check_choice, check_integer
from mec_gym.tasks import make_task, options_of

MAX_ENVS = 1_000_000
# Gymnasium uses this value for a seed that is not known.
_UNKNOWN_SEED = -1


class MecVectorEnv(VectorEnv[Array, Array, Array]):
    """Runs `num_envs` episodes in one set of arrays. For the same seed it equals `SyncVectorEnv`, step for step.

    `max_episode_steps` truncates episodes as `gymnasium.make` does, and `disable_env_checker` is accepted and ignored.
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
        # The options that the task was made from, or None once a task is set directly.
        self._options: dict[str, object] | None = options
        has_limit = max_episode_steps is not None and max_episode_steps != -1
        self.max_episode_steps = check_integer("max_episode_steps", max_episode_steps, 1) if has_limit else None
        self.num_envs = check_integer("num_envs", num_envs, 1, MAX_ENVS)
        self.episodes = Episodes(self.task, self.num_envs)

        mode_names = [mode.value for mode in AutoresetMode]
        mode_name = getattr(autoreset_mode, "value", autoreset_mode)
        self.autoreset_mode = AutoresetMode(check_choice("autoreset_mode", mode_name, mode_names))
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}

        self.single_observation_space = self.task.observation_space
        self.single_action_space = self.task.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._viewer = Viewer(render_mode)
        self.render_mode = render_mode
        # Each environment's generator is None until it is first needed.
        self._rngs: list[Any] = [None] * self.num_envs
        self._rng_seeds = [_UNKNOWN_SEED] * self.num_envs

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle, with defaults for the attributes that version 0.1 did not have."""
        defaults = {"max_episode_steps": None, "_options": None, "_rng_seeds": [_UNKNOWN_SEED] * state["num_envs"]}
        vars(self).update(defaults | state)

    @property
    def np_random_seed(self) -> tuple[int, ...]:  # type: ignore[override]
        """Each environment's seed, as in `SyncVectorEnv`."""
        self._seed_generators(range(self.num_envs), [None] * self.num_envs)
        return tuple(self._rng_seeds)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Mapping[str, object] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        options = dict(options or {})
        all_envs = np.ones(self.num_envs, bool)
        mask = np.asarray(options.pop("reset_mask", all_envs))
        if mask.dtype != bool or mask.shape != (self.num_envs,) or not mask.any():
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, at least one true. Got {mask!r}.")
        if not len(self.episodes.inputs) and not mask.all():
            raise gym.error.ResetNeeded("Reset every environment once before using reset_mask.")

        seeds = self._seeds(seed)
        self._seed_generators(np.flatnonzero(mask).tolist(), seeds)
        super().reset(seed=seeds[0] if mask[0] else None)
        self._start(mask, without_wrapper_options(options))
        if self.render_mode == "human":
            self.render()

        # In Gymnasium's infos, `_KEY` is a mask of the environments that have `KEY`.
        gives_info = mask & [reset_has_info(env_seed, options) for env_seed in seeds]
        keys = info_keys(self.task) if gives_info.any() else ()
        values = {key: np.zeros(self.num_envs) for key in keys}
        masks = {f"_{key}": gives_info.copy() for key in keys}
        return self.episodes.observe(), values | masks

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        episodes = self.episodes
        step_limit = self.max_episode_steps

        # Episodes that ended at the last step are played with the others, and their results are discarded.
        needs_reset = episodes.ended
        if step_limit is not None:
            needs_reset = needs_reset | (episodes.clocks >= step_limit)
        any_needs_reset = needs_reset.any()
        if any_needs_reset and (self.autoreset_mode != AutoresetMode.NEXT_STEP or not len(episodes.inputs)):
            raise gym.error.ResetNeeded(f"Environment {needs_reset.argmax()} has no running episode. Call reset().")
        checked_actions = episodes.checked(actions, (self.num_envs,))
        rewards, quantities = episodes.step(checked_actions)
        if any_needs_reset:
            rewards[needs_reset] = 0
            self._start(needs_reset)

        ended = episodes.ended
        if terminates(self.task):
            terminated = ended
            truncated = np.zeros(self.num_envs, bool)
        else:
            terminated = np.zeros(self.num_envs, bool)
            truncated = ended
        if step_limit is not None:
            truncated = truncated | (episodes.clocks >= step_limit)
            ended = terminated | truncated

        if self.autoreset_mode == AutoresetMode.SAME_STEP and ended.any():
            # The last observation and info of an ended episode move into the info, and its next episode starts now.
            final_observations = np.full(self.num_envs, None)
            final_observations[ended] = np.fromiter(episodes.observe()[ended], object)
            info = self._info(quantities, ~ended)
            info["final_obs"] = final_observations
            info["final_info"] = self._info(quantities, ended)
            info["_final_obs"] = ended.copy()
            info["_final_info"] = ended.copy()
            self._start(ended)
        else:
            info = self._info(quantities, ~needs_reset)
        if self.render_mode == "human":
            self.render()
        return episodes.observe(), rewards, terminated, truncated, info

    def render(self) -> tuple[Array | str | None, ...]:  # type: ignore[override]
        """Return one frame for each environment. The `human` window shows only the first."""
        frame_count = 1 if self.render_mode == "human" else self.num_envs
        return tuple(self._viewer.render(self.episodes, index) for index in range(frame_count))

    def close_extras(self, **kwargs: object) -> None:
        self._viewer.close()

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Return the attribute that each environment would have on its own. A task's options count as attributes."""
        if name in ("np_random", "np_random_seed"):
            seeds = self.np_random_seed  # This also makes any generators that are missing.
            return tuple(self._rngs) if name == "np_random" else seeds

        if name in ("observation_space", "action_space"):
            name = f"single_{name}"
        if name in ("scenario", "late_price"):  # The task holds their resolved values.
            value = getattr(self.task, name)
        elif name in self.task.options:
            value = self.task.options[name]
        else:
            value = getattr(self, name)
        return (value,) * self.num_envs

    def set_attr(self, name: str, values: object) -> None:
        """Set `task`, one of its options, `render_mode` or a plain attribute, to one value for all environments.

        A new task or option applies from the next step, on the blocks already drawn, and must keep the spaces. If it
        changes the length of an episode, call `reset` next.
        """
        value = values
        if isinstance(values, list | tuple):
            if len(values) != self.num_envs or any(other != values[0] for other in values):
                raise ValueError(f"The {self.num_envs} environments share one {name}, got {values!r:.80}.")
            value = values[0]

        if name in options_of(type(self.task)):
            self._change_option(name, value)
        elif name == "task":
            self._change_task(value, None)
        elif name == "render_mode":
            self._viewer.close()
            self._viewer = Viewer(value)  # type: ignore[arg-type]
            self.render_mode = value  # type: ignore[assignment]
        else:
            setattr(self, name, value)

    def call(self, name: str, *args: object, **kwargs: object) -> tuple[Any, ...]:
        """Read an attribute or call `render`, as `SyncVectorEnv.call` does. No other method can be called this way."""
        if name == "render":
            return self.render(*args, **kwargs)
        values = self.get_attr(name)
        if callable(values[0]):
            raise ValueError(f"The environments are one object, so call its own {name}().")
        return values

    def _change_option(self, name: str, value: object) -> None:
        """Replace the task by one that is made from the same options, except for this one."""
        old_options = self._options
        if old_options is None:
            old_options = self.task.options | {"scenario": self.task.scenario}
        new_options = old_options | {name: value}
        self._change_task(make_task(self.task.env_id, **new_options), new_options)

    def _change_task(self, task: object, options: dict[str, object] | None) -> None:
        """Replace the task. The running episodes continue if their states still fit the new one."""
        spaces = (self.single_observation_space, self.single_action_space)
        if not isinstance(task, Problem) or (task.observation_space, task.action_space) != spaces:
            raise ValueError(f"A change must keep the spaces {spaces}. For others, make new environments.")
        if (type(task), task.steps, task.row_width) != (type(self.task), self.task.steps, self.task.row_width):
            self.episodes = Episodes(task, self.num_envs)
        self.task = task
        self.episodes.task = task
        self._options = options

    def _seed_generators(self, which: Sequence[int], seeds: Sequence[int | None]) -> None:
        """Give a new generator to each environment in `which` that has a seed, or that has no generator yet."""
        for index in which:
            if seeds[index] is not None or self._rngs[index] is None:
                self._rngs[index], self._rng_seeds[index] = seeding.np_random(seeds[index])

    def _seeds(self, seed: int | Sequence[int | None] | None) -> Sequence[int | None]:
        """Return a seed or None for each environment. One integer gives consecutive seeds, as in Gymnasium."""
        if seed is None:
            return [None] * self.num_envs
        if np.isscalar(seed):
            first_seed = check_integer("seed", seed, 0)
            return range(first_seed, first_seed + self.num_envs)
        if not isinstance(seed, Sequence | np.ndarray) or len(seed) != self.num_envs:
            raise ValueError(f"seed must be one integer or a list of {self.num_envs}, got {seed!r:.80}.")
        return [entry.item() if isinstance(entry, np.integer) else entry for entry in seed]

    def _start(self, mask: Array, options: dict[str, object] | None = None) -> None:
        """Start a new episode in each environment of `mask`."""
        indices = np.flatnonzero(mask)
        rngs = [self._rngs[index] for index in indices.tolist()]
        self.episodes.start(rngs, indices, options)

    def _info(self, quantities: Quantities, present: Array) -> dict[str, Any]:
        """Return a step's info as `SyncVectorEnv` stacks it, with zeros and a false mask where not `present`."""
        if not present.all():
            if not present.any():
                return {}
            quantities = quantities.map(lambda values: values * present)
        info = dict(zip(self.task.common_info_keys, quantities.table, strict=False))
        for key in self.task.info_keys:
            info[key] = quantities.own[key]
        masks = {f"_{key}": present.copy() for key in info}
        return info | masks
