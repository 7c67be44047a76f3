"""`ScoredEnv`, an environment that scores whatever loop steps it."""

import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mec_gym.core.episodes import Step
from mec_gym.envs import parallel_env
from mec_gym.envs.single import Info, MecEnv
from mec_gym.policies import Policy
from mec_gym.policies.request import step_limit
from mec_gym.scoring.chunk_reference import References
from mec_gym.scoring.evaluation import PlayedChunk
from mec_gym.scoring.played import Played, episode_mismatch_notes
from mec_gym.scoring.recording import RecordTable, check_size
from mec_gym.scoring.report import Report
from mec_gym.scoring.scored_episodes import draw_chunks, episode_seeds
from mec_gym.scoring.tally import Tally
from mec_gym.support.checks import Array
from mec_gym.support.generators import preserve_global_generators
from mec_gym.support.notes import Note, warn
from mec_gym.support.usage import ResourceUse, record_use, running_code_of
from mec_gym.tasks import DEFAULT_ENV

if TYPE_CHECKING:
    from pandas import DataFrame

    from mec_gym.envs.parallel import MecParallelEnv

_RESTART_ADVICE = (
    "If something else stepped the environment first, as check_env does, it used up scored episodes. Call restart() "
    "on the ScoredEnv before your own loop."
)


class EpisodesLeftError(RuntimeError, ValueError):
    """A report was asked for before all episodes were played."""


class ScoredEnv(MecEnv):
    """An environment that gives your own loop the episodes of an evaluation, and then makes its `Report`.

    Wrap it as you like. The k-th episode that is stepped is episode k of `evaluate`, whatever seed `reset` is given,
    and a reset with no step after it uses up none. After the last one, further episodes run and are not scored. An
    episode that is cut short ends at the next `reset`. It keeps every step, within the limit of `record`.

    Any code that steps it uses up episodes. So call `restart` if a checker or training has stepped it first.

    Args:
        env_id: the task's id.
        episodes: how many episodes to score.
        seed: chooses the episodes, as in `evaluate`.
        options: the environment's options, with `render_mode` and `max_episode_steps` as in `gymnasium.make`.

    Example:
        >>> env = mec_gym.ScoredEnv("MecBinary-v0", episodes=2, scenario="paper")
        >>> while not env.finished:
        ...     observation, info = env.reset()
        ...     done = False
        ...     while not done:
        ...         observation, reward, terminated, truncated, info = env.step(0)
        ...         done = terminated or truncated
        >>> env.report().score == mec_gym.evaluate("local", "MecBinary-v0", episodes=2, scenario="paper").score
        True
    """

    def __init__(self, env_id: str = DEFAULT_ENV, episodes: int = 100, seed: int = 0, **options: Any) -> None:
        max_episode_steps = options.pop("max_episode_steps", None)
        options.pop("disable_env_checker", None)
        super().__init__(env_id, **options)
        self._limit = step_limit(max_episode_steps)
        self._seed = seed
        self._seeds = episode_seeds(self.task, episodes, seed)
        check_size(self.task, episodes)

        # A decision's time runs from when an observation is returned until the next action arrives.
        self._answered_s = 0.0
        self.episodes.listeners = (self._record_step,)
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
        if not self._is_recording():
            return super().reset(seed=seed, options=options)
        self._end_episode()
        episode_seed = seed if self.finished else self._seeds[len(self._played)]
        observation, info = super().reset(seed=episode_seed, options=options)
        self._answered_s = time.perf_counter()
        if seed is None and not options:
            return observation, {}  # A plain environment gives no info after such a reset either.
        return observation, info

    def checked(self, action: Any) -> Array:
        self._asked_s = time.perf_counter()
        return super().checked(action)

    def finish_step(self, *step: Any) -> tuple[Array, float, bool, bool, Info]:
        observation, reward, terminated, truncated, info = super().finish_step(*step)
        if self._limit is not None and self.episodes.clocks[0] >= self._limit:
            truncated = True
            self._ended = True
        if (terminated or truncated) and self._is_recording():
            self._end_episode()
        self._answered_s = time.perf_counter()
        return observation, reward, terminated, truncated, info

    def close(self) -> None:
        self._end_episode()
        super().close()

    def parallel_env(self) -> "MecParallelEnv":
        """Return this environment as a PettingZoo `ParallelEnv`, if its task has several users."""
        return parallel_env(env_id=self)

    def report(self, name: str = "policy") -> Report:
        """Return the `Report` that `evaluate` would, under `name`. A decision's time is all the time between steps."""
        return self._score(name, table=None)

    def record(self) -> "DataFrame":
        """Return the table that `record` would."""
        table = RecordTable()
        self._score("policy", table)
        return table.to_data_frame()

    def _score(self, name: str, table: RecordTable | None) -> Report:
        """Take the steps of `evaluate`, with the recorded episodes in place of a policy that plays."""
        self._check_finished()
        policy = Policy(name, self.task, np.asarray)  # It only carries the name and the notes, and never acts.
        policy.batched = False
        policy.note(*self.notes())
        # A time limit of the user's own cuts every episode to the same length.
        has_time_limit = len(self._played) > 1 and len(self._played_lengths()) == 1

        tally = Tally(self.task)
        record_use(ResourceUse("episodes", self.task.env_id))
        with preserve_global_generators(), running_code_of("task"):
            for chunk in draw_chunks(self.task, self._seeds):
                start = chunk.first_episode
                played = Played.joined(self._played[start : start + len(chunk.seeds)])
                if not has_time_limit and played.ends_early(chunk.episodes, self._limit):
                    policy.note(Note(_RESTART_ADVICE, "episodes"))
                policy.note(*episode_mismatch_notes(chunk.episodes, played, self._limit))
                reference = References(chunk).matching(played)
                tally.add(reference, played)
                if table is not None:
                    table.add(PlayedChunk(0, start, reference, played))

        report = tally.report(policy, self._seed)
        warn(report.notes, stacklevel=4)
        return report

    def _check_finished(self) -> None:
        # A time limit outside this environment ends the last episode unnoticed. It has ended if it is as long as all
        # the others are.
        is_last_episode = len(self._played) == len(self._seeds) - 1
        if is_last_episode and self._played_lengths() == {len(self._steps)}:
            self._end_episode()
        if self.finished:
            return

        if self._steps:
            advice = f"One is under way, at step {len(self._steps):,}. If your loop has ended it, call reset()."
        else:
            advice = "Play until `finished` is true."
            if not self._played:
                advice += " None was stepped: if a library made a copy of the environment, ask that one."
        episodes_left = len(self._seeds) - len(self._played)
        raise EpisodesLeftError(f"{episodes_left:,} of {len(self._seeds):,} episodes are left. {advice}")

    def _played_lengths(self) -> set[int]:
        return {int(episode.lengths[0]) for episode in self._played}

    def _is_recording(self) -> bool:
        """Whether steps are recorded. They are not while `evaluate` plays episodes of its own in this environment."""
        return self._record_step in self.episodes.listeners

    def _record_step(self, step: Step) -> None:
        if not self.finished:
            self._steps.append(step._replace(actions=np.array(step.actions)))  # A loop may reuse its array.
            self._times_s.append(self._asked_s - self._answered_s)

    _hear = _record_step  # Pickles of version 0.3 know the method by this name.

    def _end_episode(self) -> None:
        if self._steps:
            lengths = np.array([len(self._steps)])
            self._played.append(Played.from_steps(self._steps, lengths, self._times_s))
            self._steps = []
            self._times_s = []
