"""The Gymnasium environment."""

from typing import Any

import gymnasium as gym

from mec_gym.envs.episodes import Episodes
from mec_gym.envs.ledger import INFO_KEYS
from mec_gym.envs.tasks import make_task
from mec_gym.envs.viewer import RENDER_METADATA, Viewer
from mec_gym.support.checks import Array


class MecEnv(gym.Env[Array, Any]):
    """One episode at a time of the task registered as `task`. Each task's docstring lists its `options`."""

    metadata = RENDER_METADATA

    def __init__(self, task: str, render_mode: str | None = None, **options: Any) -> None:
        self.task = make_task(task, **options)
        self.episodes = Episodes(self.task, 1)
        self.observation_space, self.action_space = self.task.observation_space, self.task.action_space
        self.render_mode, self._viewer = render_mode, Viewer(render_mode)
        self._ended = True

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self.episodes.start([self.np_random], options=options)
        self._ended = False
        if self.render_mode == "human":
            self.render()
        return self.episodes.observe()[0], {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if self._ended:
            raise gym.error.ResetNeeded("No episode is running. Call reset() before step().")
        episodes, terminates = self.episodes, self.task.terminates
        rewards, ledger = episodes.step(self.task.check_actions(action, ()))
        self._ended = ended = episodes.ended.item()
        if self.render_mode == "human":
            self.render()
        info = dict(zip(INFO_KEYS, ledger.ravel().tolist(), strict=False))
        return episodes.observe()[0], rewards.item(), ended and terminates, ended and not terminates, info

    def render(self) -> Any:
        return self._viewer.render(self.episodes, 0)

    def close(self) -> None:
        self._viewer.close()
