"""Scores against the oracle during a user's own Stable-Baselines3 training."""

from collections import Counter
from statistics import fmean

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from mec_gym.benchmark.suite import VALIDATION_SEED
from mec_gym.core import Problem
from mec_gym.envs import tasks_of
from mec_gym.policies import Policy
from mec_gym.policies.request import Request
from mec_gym.policies.resolving import resolve
from mec_gym.policies.types import EnvLike, WrappersLike
from mec_gym.scoring import Report
from mec_gym.scoring.evaluation import MAX_SEED, episode_seeds, evaluate_all
from mec_gym.support.checks import whole
from mec_gym.support.generators import global_generators_kept
from mec_gym.support.notes import warn


class ScoreCallback(BaseCallback):
    """Every `every` steps and at the end, log `oracle/score` and any `oracle/late_rate`. The agent never sees them.

    The model plays through the wrappers that it trains in, and leaves them as they were. Where the environments of a
    vector differ, each kind is scored and logged as `oracle/score_SCENARIO`, and `oracle/score` is their mean.

    Args:
        every: steps between two scores.
        episodes, seed: as in `evaluate`. The default seed is the validation seed, not the suite's.
        env: the environment to score in, or an id; by default the one being trained in.
        wrappers: as in `evaluate`.

    Attributes:
        reports: `(steps, Report)` for each evaluation so far, and each kind of environment.

    Example:
        >>> from stable_baselines3 import PPO
        >>> callback = mec_gym.training.ScoreCallback(every=64, episodes=1)
        >>> model = PPO("MlpPolicy", mec_gym.training.make_sb3_env(num_envs=8), n_steps=8).learn(128, callback)
        >>> [steps for steps, report in callback.reports]
        [64, 128]
    """

    def __init__(
        self,
        every: int = 50_000,
        episodes: int = 50,
        seed: int = VALIDATION_SEED,
        env: EnvLike | None = None,
        *,
        wrappers: WrappersLike = None,
    ) -> None:
        super().__init__()
        self._every, self._episodes = whole("every", every, 1), whole("episodes", episodes, 1)
        self._seed, self._env, self._wrappers = whole("seed", seed, 0, MAX_SEED), env, wrappers
        self._said: set[str] = set()
        self.reports: list[tuple[int, Report]] = []

    def _init_callback(self) -> None:
        """Whatever would fail at the first score fails now."""
        for task, policy in self._players():
            episode_seeds(task, self._episodes, self._seed)
            evaluate_all([policy], task, 1, self._seed)

    def _on_training_start(self) -> None:
        self._scored_at = self.num_timesteps

    def _on_step(self) -> bool:
        if self.num_timesteps >= self._scored_at + self._every:
            self._score(is_last=False)
        return True

    def _on_training_end(self) -> None:
        self._score(is_last=True)

    @global_generators_kept()  # A channel function may draw from them.
    def _players(self) -> list[tuple[Problem, Policy]]:
        """The model made ready for each kind of environment."""
        env, kinds = self.training_env if self._env is None else self._env, dict[object, int]()
        for index, task in enumerate(() if isinstance(env, str) else tasks_of(env)):
            # Options name a channel function, but do not tell two lambdas apart.
            blocks = task.draw([np.random.default_rng(0)])[0].table.tobytes() if task.scenario.has_function else None
            kinds.setdefault((task.env_id, repr(task.options), blocks), index)
        requests = [Request(env=env, wrappers=self._wrappers, index=index) for index in kinds.values() or [0]]
        return [(found.task, found.policies[""][0]) for found in (resolve({"": [self.model]}, one) for one in requests)]

    def _score(self, is_last: bool) -> None:
        players = self._players()
        reports = [evaluate_all([policy], task, self._episodes, self._seed)[0] for task, policy in players]
        self.reports[:] = [entry for entry in self.reports if entry[0] != self.num_timesteps]
        self.reports += [(self.num_timesteps, report) for report in reports]
        self._scored_at, names = self.num_timesteps, Counter[str]()
        self.logger.record("oracle/score", fmean(report.score for report in reports))
        if all(report.has_energy for report in reports):
            self.logger.record("oracle/late_rate", fmean(report.late_rate for report in reports))
        for report in reports if len(reports) > 1 else ():
            names[name := report.options["scenario"]["name"]] += 1
            self.logger.record(f"oracle/score_{name}{f'_{names[name]}' * (names[name] > 1)}", report.score)
        self.logger.dump(self.num_timesteps)
        # What holds only for a half-trained policy is not worth a warning.
        notes = [note for task, policy in players for note in (*policy.notes, *task.notes())]
        notes += [note for report in reports for note in report.notes] * is_last
        warn(note for note in notes if note not in self._said)
        self._said.update(notes)
