"""A callback that scores a model against the oracle during a user's own Stable-Baselines3 training."""

from collections import Counter
from statistics import fmean

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from mec_gym.benchmark.suite import VALIDATION_SEED
from mec_gym.core import Problem
from mec_gym.envs import tasks_of
from mec_gym.policies import Policy
from mec_gym.policies.request import Request
from mec_gym.policies.resolving import resolve_policy
from mec_gym.policies.types import EnvLike, WrappersLike
from mec_gym.scoring import Report
from mec_gym.scoring.evaluation import evaluate_all
from mec_gym.scoring.scored_episodes import MAX_SEED, episode_seeds
from mec_gym.support.checks import check_integer
from mec_gym.support.generators import preserve_global_generators
from mec_gym.support.notes import warn


class ScoreCallback(BaseCallback):
    """Score the model every `every` steps and at the end of training. The agent never sees these scores.

    The callback logs `oracle/score`, and `oracle/late_rate` if the task has one. The model is scored through the
    wrappers that it trains in, and their state is left unchanged. If the environments of a vector differ from each
    other, each distinct one is scored and logged as `oracle/score_SCENARIO`, and `oracle/score` is their mean.

    Args:
        every: the number of steps between two evaluations.
        episodes, seed: as in `evaluate`. The default seed is the validation seed, not the suite's.
        env: the environment to score in, or an id. By default it is the training environment.
        wrappers: as in `evaluate`.

    Attributes:
        reports: a pair `(steps, Report)` for each evaluation so far and each distinct environment.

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
        self._every = check_integer("every", every, 1)
        self._episodes = check_integer("episodes", episodes, 1)
        self._seed = check_integer("seed", seed, 0, MAX_SEED)
        self._env = env
        self._wrappers = wrappers
        # These notes have already been given as warnings. Pickles of earlier releases have this attribute's name.
        self._said: set[str] = set()
        self.reports: list[tuple[int, Report]] = []

    def _init_callback(self) -> None:
        """Score one episode, so that a mistake in the arguments fails before training starts."""
        for task, policy in self._tasks_and_policies():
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

    @preserve_global_generators()  # A user's channel function may draw from the global random generators.
    def _tasks_and_policies(self) -> list[tuple[Problem, Policy]]:
        """Return the task of each distinct environment, together with the model as a policy for that task."""
        env = self.training_env if self._env is None else self._env

        first_indices: dict[object, int] = {}
        if not isinstance(env, str):
            for index, task in enumerate(tasks_of(env)):
                first_indices.setdefault(_task_identity(task), index)
        indices = list(first_indices.values()) or [0]

        pairs = []
        for index in indices:
            request = Request(env=env, wrappers=self._wrappers, index=index)
            pairs.append(resolve_policy(self.model, request))
        return pairs

    def _score(self, is_last: bool) -> None:
        """Evaluate the model, log its scores, and warn of the notes that are new."""
        pairs = self._tasks_and_policies()
        reports = [evaluate_all([policy], task, self._episodes, self._seed)[0] for task, policy in pairs]

        # The final evaluation replaces a periodic one at the same step.
        self.reports[:] = [(steps, report) for steps, report in self.reports if steps != self.num_timesteps]
        self.reports += [(self.num_timesteps, report) for report in reports]
        self._scored_at = self.num_timesteps
        self._log_scores(reports)

        notes: list[str] = []
        for task, policy in pairs:
            notes += policy.notes
            notes += task.notes()
        # A report's notes describe the policy's results, which are not worth a warning while it is half trained.
        if is_last:
            for report in reports:
                notes += report.notes
        warn(note for note in notes if note not in self._said)
        self._said.update(notes)

    def _log_scores(self, reports: list[Report]) -> None:
        self.logger.record("oracle/score", fmean(report.score for report in reports))
        if all(report.has_energy for report in reports):
            self.logger.record("oracle/late_rate", fmean(report.late_rate for report in reports))

        if len(reports) > 1:
            name_counts = Counter[str]()
            for report in reports:
                name = report.options["scenario"]["name"]
                name_counts[name] += 1
                key = f"oracle/score_{name}"
                if name_counts[name] > 1:
                    key += f"_{name_counts[name]}"
                self.logger.record(key, report.score)
        self.logger.dump(self.num_timesteps)


def _task_identity(task: Problem) -> tuple[str, str, bytes | None]:
    """Return a key that is equal for two tasks that need only one evaluation between them."""
    sampled_blocks = None
    if task.scenario.has_function:
        # The options name a channel function, but two lambdas have the same name. Their samples tell them apart.
        inputs, _ = task.draw([np.random.default_rng(0)])
        sampled_blocks = inputs.table.tobytes()
    return task.env_id, repr(task.options), sampled_blocks
