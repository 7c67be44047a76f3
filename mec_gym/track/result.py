"""A learner's runs on one budget, and the figures that sum them up."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mec_gym.scoring import aggregates
from mec_gym.scoring.intervals import NO_INTERVAL, Interval
from mec_gym.support.checks import Array
from mec_gym.support.files import PathLike
from mec_gym.track.definition import BUDGETS, EPISODES, TRACK_VERSION
from mec_gym.track.run import Run, table_row
from mec_gym.track.study_file import Study, read_study

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, repr=False)
class LearnerResult:
    """What `benchmark_learner` returns. Scores are rescaled, so that `random` is 0 and the task's reference 1.

    Attributes:
        learner, steps: its name, and its budget.
        runs: the rows of `table`, as plain dicts.
        changes: what it was scored with in place of the track's own: options of the tasks, and `episodes`.
        reuse_note: if some runs were taken from the study's folder, how many, and what they were matched on.

    Example:
        >>> def learn(make_env, steps, seed):
        ...     return "oracle"
        >>> result = mec_gym.benchmark_learner(learn, 1000, 2, ["MecBinary-v0"], "study", workers=0)
        >>> round(result.score, 3), result.track_version, result.learned_from
        (1.0, None, 'the oracle')
        >>> mec_gym.LearnerResult.load("study") == [result]
        True
    """

    learner: str
    steps: int
    runs: list[Run]
    changes: dict[str, Any] = field(default_factory=dict)
    reuse_note: str | None = field(default=None, compare=False)

    @classmethod
    def load(cls, path: PathLike) -> list["LearnerResult"]:
        """Each learner at each budget in a study's folder, or its `track.json`."""
        return results_in(read_study(Path(path)))

    @property
    def table(self) -> "DataFrame":
        """A row for each `env_id` and `seed`: its `score`, the `raw_score` that `evaluate` gives, and more."""
        from pandas import DataFrame

        figures = ("score", "raw_score", "random_score", "late_rate", "seconds")
        rows = [table_row(run) for run in self.runs]
        return DataFrame(rows).astype(dict.fromkeys(figures, float))

    @cached_property
    def task_scores(self) -> dict[str, Array]:
        """Each task's score for each seed. It is empty if one failed, since the rest would flatter the learner."""
        tasks: dict[str, list[float | None]] = {}
        for run in self.runs:
            tasks.setdefault(run["env_id"], []).append(run["score"])
        return {env_id: np.array([] if None in scores else scores) for env_id, scores in tasks.items()}

    @property
    def _scores(self) -> list[Array]:
        return [] if any(run["error"] for run in self.runs) else [*self.task_scores.values()]

    @property
    def score(self) -> float | None:
        """The mean over the tasks and seeds. None if a run failed."""
        return aggregates.mean_score(self._scores) if self._scores else None

    @property
    def iqm(self) -> float | None:
        """The interquartile mean of the runs."""
        return aggregates.interquartile_mean(self._scores) if self._scores else None

    @cached_property
    def _interval(self) -> Interval:
        return aggregates.mean_interval(self._scores) if self._scores else NO_INTERVAL

    @property
    def low(self) -> float | None:
        """With `high`, a 95% stratified bootstrap interval of `score` over seeds. One seed has none."""
        return self._interval[0]

    @property
    def high(self) -> float | None:
        return self._interval[1]

    def chance_of_beating(self, other: "LearnerResult") -> float:
        """That one of its runs scores above one of the other's, on a task picked at random."""
        if not (self._scores and other._scores and self.is_like(other)):
            raise ValueError(f"Two learners compare on the same tasks and options, with no failed run. Got {other}")
        return aggregates.chance_of_beating(self._scores, [other.task_scores[task] for task in self.task_scores])

    def is_like(self, other: "LearnerResult") -> bool:
        return (self.task_scores.keys(), self.changes) == (other.task_scores.keys(), other.changes)

    @property
    def outside(self) -> list[str]:
        """What puts it outside the track: `steps`, `tasks`, or one of its `changes`."""
        differs = {"steps": self.steps not in BUDGETS, "tasks": self.task_scores.keys() != EPISODES.keys()}
        return [*(name for name in differs if differs[name]), *self.changes]

    @property
    def track_version(self) -> int | None:
        """None if it is outside the track."""
        return None if self.outside else TRACK_VERSION

    @property
    def learned_from(self) -> str:
        teachers = (name for run in self.runs for name in (run["learned_from"] or "").split(", ") if name)
        return ", ".join(dict.fromkeys(teachers))

    @property
    def notes(self) -> list[str]:
        """Each failure and each note of a run once, with the tasks that it is about."""
        places: dict[str, dict[str, list[int]]] = {}
        for run in self.runs:
            for text in [f"It failed, so there is no overall score. {run['error']}"] if run["error"] else run["notes"]:
                places.setdefault(text, {}).setdefault(run["env_id"], []).append(run["seed"])
        title = f"{self.learner} at {self.steps:,} steps"
        notes = [f"{title}, on {', '.join(map(self._place, tasks.items()))}: {text}" for text, tasks in places.items()]
        if self.reuse_note is not None:
            notes.insert(0, f"{title}: {self.reuse_note}")
        return notes

    def _place(self, task: tuple[str, Sequence[int]]) -> str:
        env_id, seeds = task
        is_all = len(seeds) == sum(run["env_id"] == env_id for run in self.runs)
        return env_id if is_all else f"{env_id} (seed {', '.join(map(str, seeds))})"

    @property
    def standing(self) -> str:
        return f"outside the track ({', '.join(self.outside)})" if self.outside else f"track {TRACK_VERSION}"

    def __repr__(self) -> str:
        interval = "" if self.low is None else f" (95%: {self.low:.3f} to {self.high:.3f})"
        figures = "no overall score" if self.score is None else f"score {self.score:.3f}{interval}, IQM {self.iqm:.3f}"
        learned = f", learned from {self.learned_from}" * bool(self.learned_from)
        return f"{self.learner} at {self.steps:,} steps, {self.standing}: {figures}{learned}"


def results_in(study: Study) -> list[LearnerResult]:
    """By budget, then by learner."""
    groups: dict[tuple[int, str], list[Run]] = {}
    order = {env_id: place for place, env_id in enumerate(EPISODES)}
    for run in sorted(
        study["runs"], key=lambda run: (order.get(run["env_id"], len(order)), run["env_id"], run["seed"])
    ):
        groups.setdefault((run["steps"], run["learner"]), []).append(run)
    return [LearnerResult(name, steps, groups[steps, name], study["changes"]) for steps, name in sorted(groups)]
