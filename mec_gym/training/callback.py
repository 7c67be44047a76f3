"""Scores against the oracle during a user's own Stable-Baselines3 training."""

from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from mec_gym.envs import task_of
from mec_gym.scoring import Report, evaluate
from mec_gym.scoring.suite import VALIDATION_SEED
from mec_gym.support.checks import whole


class ScoreCallback(BaseCallback):
    """Every `every` steps and at the end, log `oracle/score` and `oracle/late_rate`. The agent never sees them.

    Attributes:
        reports: `(steps, Report)` for each evaluation so far.
    """

    def __init__(self, every: int = 50_000, episodes: int = 50, seed: int = VALIDATION_SEED, env: Any = None) -> None:
        """`env` is the environment to score in; by default the one being trained in."""
        super().__init__()
        self._every, self._episodes = whole("every", every, 1), whole("episodes", episodes, 1)
        self._seed, self._env = seed, env
        self.reports: list[tuple[int, Report]] = []

    def _on_training_start(self) -> None:
        self._task, self._scored_at = task_of(self._env or self.training_env), self.num_timesteps

    def _on_step(self) -> bool:
        if self.num_timesteps >= self._scored_at + self._every:
            self._score()
        return True

    def _on_training_end(self) -> None:
        self._score()
        self.logger.dump(self.num_timesteps)

    def _score(self) -> None:
        report = evaluate(self.model, self._task, self._episodes, self._seed)
        if self.reports and self.reports[-1][0] == self.num_timesteps:
            self.reports.pop()
        self.reports.append((self.num_timesteps, report))
        self._scored_at = self.num_timesteps
        self.logger.record("oracle/score", report.score)
        self.logger.record("oracle/late_rate", report.late_rate)
