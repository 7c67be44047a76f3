"""The native vector environment."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from mec_gym.engine import Episodes, Ledger
from mec_gym.engine.ledger import INFO_KEYS
from mec_gym.rendering import RENDER_METADATA, Viewer
from mec_gym.support.checks import Array, choice, whole
from mec_gym.tasks import make_task

MAX_ENVS = 1_000_000


class MecVectorEnv(VectorEnv[Array, Array, Array]):
    """`num_envs` episodes in one set of arrays. For the same seed it equals `SyncVectorEnv`, step for step."""

    metadata = {**RENDER_METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        task: str,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        self.task = make_task(task, **options)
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

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, bool)))
        if mask.dtype != bool or mask.shape != (self.num_envs,) or not mask.any():
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, at least one true. Got {mask!r}.")
        if self._rngs[0] is None and not mask.all():
            raise gym.error.ResetNeeded("Reset every environment once before using reset_mask.")
        seeds = self._seeds(seed)
        for index in np.flatnonzero(mask).tolist():
            if seeds[index] is not None or self._rngs[index] is None:
                self._rngs[index] = seeding.np_random(seeds[index])[0]
        self._start(mask, options)
        return self.episodes.observe(), {}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        episodes, stale = self.episodes, self.episodes.ended
        any_stale = stale.any()
        if any_stale and (self.autoreset_mode != AutoresetMode.NEXT_STEP or self._rngs[0] is None):
            raise gym.error.ResetNeeded(f"Environment {stale.argmax()} has no running episode. Call reset().")
        rewards, ledger = episodes.step(self.task.check_actions(actions, (self.num_envs,)))
        if any_stale:
            rewards[stale] = 0
            self._start(stale)
        ended, never = episodes.ended, np.zeros(self.num_envs, bool)
        if self.autoreset_mode == AutoresetMode.SAME_STEP and ended.any():
            final = np.full(self.num_envs, None)
            final[ended] = np.fromiter(episodes.observe()[ended], object)
            info = self._info(ledger, ~ended) | {"final_obs": final, "final_info": self._info(ledger, ended)}
            info |= {"_final_obs": ended.copy(), "_final_info": ended.copy()}
            self._start(ended)
        else:
            info = self._info(ledger, ~stale)
        if self.render_mode == "human":
            self.render()
        terminated, truncated = (ended, never) if self.task.terminates else (never, ended)
        return episodes.observe(), rewards, terminated, truncated, info

    def render(self) -> Any:
        """One frame for each environment. The `human` window shows the first."""
        shown = 1 if self.render_mode == "human" else self.num_envs
        return tuple(self._viewer.render(self.episodes, index) for index in range(shown))

    def close_extras(self, **kwargs: Any) -> None:
        self._viewer.close()

    def _seeds(self, seed: int | Sequence[int | None] | None) -> Sequence[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if np.isscalar(seed):
            return range(first := whole("seed", seed, 0), first + self.num_envs)
        if not isinstance(seed, Sequence) or len(seed) != self.num_envs:
            raise ValueError(f"seed must be one integer or a list of {self.num_envs}, got {seed!r:.80}.")
        return seed

    def _start(self, mask: Array, options: dict[str, Any] | None = None) -> None:
        which = np.flatnonzero(mask)
        self.episodes.start([self._rngs[index] for index in which.tolist()], which, options)

    def _info(self, ledger: Ledger, present: Array) -> dict[str, Any]:
        """Step info as `SyncVectorEnv` stacks it: zeros and a false mask where an environment has none."""
        if not present.all():
            if not present.any():
                return {}
            ledger = ledger.map(lambda values: values * present)
        info = dict(zip(INFO_KEYS, ledger.table, strict=False))
        info |= {key: ledger.own[key] for key in self.task.own_info_keys}
        return info | {f"_{key}": present.copy() for key in info}
