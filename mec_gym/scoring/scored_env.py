"""An environment that scores whatever loop steps it."""

import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mec_gym.core.episodes import Episodes, Step
from mec_gym.envs import parallel_env
from mec_gym.envs.single import Info, MecEnv
from mec_gym.policies import Policy
from mec_gym.scoring.evaluation import Round, episode_seeds, evaluate_all
from mec_gym.scoring.playing import Played, ends_early
from mec_gym.scoring.recording import check_size, table_of
from mec_gym.scoring.report import Report
from mec_gym.support.checks import Array, whole
from mec_gym.support.notes import warn
from mec_gym.tasks import DEFAULT_ENV

if TYPE_CHECKING:
    from pandas import DataFrame

    from mec_gym.envs.parallel import MecParallelEnv

_RESTART = (
    "If something else stepped the environment first, as check_env does, it used up scored episodes. Call restart() "
    "on the ScoredEnv before your own loop."
)


class EpisodesLeftError(RuntimeError, ValueError):
    """A report was asked for too early."""


class ScoredEnv(MecEnv):
    """A bare environment that deals an evaluation's episodes to your own loop, and then gives its `Report`.

    Wrap it as you like. The k-th episode that is stepped is episode k of `evaluate`, whatever seed `reset` is given,
    and a reset with no step after it uses up none. After the last one, further episodes run and are not scored. An
    episode that is cut short ends at the next `reset`. It keeps every step, within the limit of `record`.

    Whatever steps it uses up episodes, so call `restart` after a checker or training has.

    Args:
        env_id: the task.
        episodes: how many to score.
        seed: picks them, as in `evaluate`.
        options: the environment's options, with `render_mode` and `max_episode_steps` as in `gymnasium.make`.

    Example:
        >>> env = mec_gym.ScoredEnv("MecBinary-v0", episodes=2, scenario="paper")
        >>> while not env.finished:
        ...     observation, done = env.reset()[0], False
        ...     while not done:
        ...         observation, reward, terminated, truncated, info = env.step(0)
        ...         done = terminated or truncated
        >>> env.report().score == mec_gym.evaluate("local", "MecBinary-v0", episodes=2, scenario="paper").score
        True
    """

    def __init__(self, env_id: str = DEFAULT_ENV, episodes: int = 100, seed: int = 0, **options: Any) -> None:
        limit = options.pop("max_episode_steps", None)
        options.pop("disable_env_checker", None)
        super().__init__(env_id, **options)
        self._limit = None if limit in (None, -1) else whole("max_episode_steps", limit, 1)
        self._seed, self._seeds = seed, episode_seeds(self.task, episodes, seed)
        check_size(self.task, episodes)
        self._answered_s, self.episodes.listeners = 0.0, (self._hear,)
        self.restart()

    def restart(self) -> None:
        """Forget all that was played. The next `reset` starts the first scored episode again."""
        self._played: list[Played] = []
        self._steps: list[Step] = []
        self._times_s: list[float] = []
        self._ended = True

    @property
    def finished(self) -> bool:
        """Whether every episode has been played."""
        return len(self._played) == len(self._seeds)

    def reset(self, *, seed: int | None = None, options: Mapping[str, object] | None = None) -> tuple[Array, Info]:
        if self._hear not in self.episodes.listeners:  # `evaluate` has borrowed it.
            return super().reset(seed=seed, options=options)
        self._end_episode()
        observation, info = super().reset(
            seed=seed if self.finished else self._seeds[len(self._played)], options=options
        )
        self._answered_s = time.perf_counter()
        return observation, info if seed is not None or options else {}

    def checked(self, action: Any) -> Array:
        self._asked_s = time.perf_counter()
        return super().checked(action)

    def finish_step(self, *step: Any) -> tuple[Array, float, bool, bool, Info]:
        observation, reward, terminated, truncated, info = super().finish_step(*step)
        if self._limit is not None and self.episodes.clocks[0] >= self._limit:
            truncated = self._ended = True
        if (terminated or truncated) and self._hear in self.episodes.listeners:
            self._end_episode()
        self._answered_s = time.perf_counter()
        return observation, reward, terminated, truncated, info

    def close(self) -> None:
        self._end_episode()
        super().close()

    def parallel_env(self) -> "MecParallelEnv":
        """This environment as a PettingZoo `ParallelEnv`, if its task has several users."""
        return parallel_env(env_id=self)

    def report(self, name: str = "policy") -> Report:
        """The `Report` that `evaluate` gives, under `name`. Its decision time is all the time between two steps."""
        return self._scored(name, None)

    def record(self) -> "DataFrame":
        """The table that `record` gives."""
        return table_of(lambda on_round: self._scored("policy", on_round))

    def _scored(self, name: str, on_round: Callable[[Round], None] | None) -> Report:
        # A time limit outside does not tell of the last episode's end, but it ends all of them alike.
        is_last = len(self._played) == len(self._seeds) - 1
        if is_last and {len(self._steps)} == {int(one.lengths[0]) for one in self._played}:
            self._end_episode()
        if left := len(self._seeds) - len(self._played):
            raise EpisodesLeftError(f"{left:,} of {len(self._seeds):,} episodes are left. {self._advice()}")
        policy = Policy(name, self.task, np.asarray)
        policy.batched, policy.limit = False, self._limit
        policy.note(*self.notes())
        # A time limit of the user's own cuts every episode alike.
        is_time_limit = len(self._played) > 1 and np.ptp([one.lengths[0] for one in self._played]) == 0

        def replay(policy: Policy, drawn: Episodes, seeds: range, first: int, on_done: object) -> Played:
            played = Played.joined(self._played[first : first + len(seeds)])
            if not is_time_limit and ends_early(self.task, drawn, played, self._limit):
                policy.note(_RESTART)
            return played

        (report,) = evaluate_all([policy], self.task, len(self._seeds), self._seed, False, on_round, replay)
        warn(report.notes, stacklevel=4)
        return report

    def _advice(self) -> str:
        if self._steps:
            return f"One is under way, at step {len(self._steps):,}. If your loop has ended it, call reset()."
        copied = " None was stepped: if a library made a copy of the environment, ask that one." * (not self._played)
        return f"Play until `finished` is true.{copied}"

    def _hear(self, step: Step) -> None:
        if not self.finished:
            self._steps.append(step._replace(actions=np.array(step.actions)))  # A loop may reuse its array.
            self._times_s.append(self._asked_s - self._answered_s)

    def _end_episode(self) -> None:
        if self._steps:
            self._played.append(Played.of(self._steps, np.array([len(self._steps)]), self._times_s))
            self._steps, self._times_s = [], []
