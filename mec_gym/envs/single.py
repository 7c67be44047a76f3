"""The Gymnasium environment."""

from typing import Any

import gymnasium as gym

from mec_gym.engine import Episodes, Ledger
from mec_gym.engine.ledger import INFO_KEYS
from mec_gym.rendering import RENDER_METADATA, Viewer
from mec_gym.support.checks import Array
from mec_gym.tasks import make_task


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
        actions = self.checked(action)
        return self.advance(self.task.play(self.episodes.rows, actions), actions)

    def checked(self, action: Any) -> Array:
        """The action as a batch of one, if an episode is running."""
        if self._ended:
            raise gym.error.ResetNeeded("No episode is running. Call reset() before step().")
        return self.task.check_actions(action, ())

    def advance(self, ledger: Ledger, actions: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Finish a step that cost `ledger`."""
        episodes, terminates = self.episodes, self.task.terminates
        reward = episodes.advance(ledger, actions).item()
        self._ended = ended = episodes.ended.item()
        if self.render_mode == "human":
            self.render()
        info = dict(zip(INFO_KEYS, ledger.table.ravel().tolist(), strict=False))
        if ledger.own:
            info |= {key: ledger.own[key].item() for key in self.task.own_info_keys}
        return episodes.observe()[0], reward, ended and terminates, ended and not terminates, info

    def render(self) -> Any:
        return self._viewer.render(self.episodes, 0)

    def close(self) -> None:
        self._viewer.close()
