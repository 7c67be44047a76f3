"""Holds a learner's runs on one budget, and computes the statistics that summarise them."""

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
from mec_gym.track.study_file import StudyRecord, read_study

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, repr=False)
class LearnerResult:
    """The result of `benchmark_learner`. Scores are rescaled, so that `random` is 0 and the task's reference is 1.

    Attributes:
        learner: the learner's name.
        steps: the budget of each run.
        runs: the rows of `table`, as plain dicts.
        changes: the settings that differ from the track's own, which are options of the tasks and `episodes`.
        reuse_note: if some runs were reused from the study's folder, a note that says how many, and how they were
            matched to this learner.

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
        """Return a result for each learner and budget in a study. `path` is the study's folder or its `track.json`."""
        return results_in(read_study(Path(path)))

    @property
    def table(self) -> "DataFrame":
        """A row for each `env_id` and `seed`, with its rescaled `score`, the `raw_score` of `evaluate`, and more."""
        from pandas import DataFrame

        # A failed run has None in these columns, which becomes NaN.
        float_columns = ("score", "raw_score", "random_score", "late_rate", "seconds")
        rows = [table_row(run) for run in self.runs]
        return DataFrame(rows).astype(dict.fromkeys(float_columns, float))

    @cached_property
    def task_scores(self) -> dict[str, Array]:
        """For each task, the score of each seed.

        A task's array is empty if any of its runs failed, because the remaining runs would overstate the score.
        """
        scores_by_task: dict[str, list[float | None]] = {}
        for run in self.runs:
            scores_by_task.setdefault(run["env_id"], []).append(run["score"])
        return {env_id: np.array([] if None in scores else scores) for env_id, scores in scores_by_task.items()}

    @property
    def _scores(self) -> list[Array]:
        """The arrays of `task_scores`, or an empty list if any run failed."""
        if any(run["error"] for run in self.runs):
            return []
        return list(self.task_scores.values())

    @property
    def score(self) -> float | None:
        """The mean over the tasks and seeds, or None if a run failed."""
        return aggregates.mean_score(self._scores) if self._scores else None

    @property
    def iqm(self) -> float | None:
        """The interquartile mean, which leaves out the best and the worst quarter of the runs."""
        return aggregates.interquartile_mean(self._scores) if self._scores else None

    @cached_property
    def _interval(self) -> Interval:
        return aggregates.mean_interval(self._scores) if self._scores else NO_INTERVAL

    @property
    def low(self) -> float | None:
        """The lower end of a 95% interval of `score`. It is None if a run failed, or if a task has only one seed.

        The interval is a stratified bootstrap over each task's seeds. That alone is too narrow on few seeds, so it is
        widened with Student's t.
        """
        return self._interval[0]

    @property
    def high(self) -> float | None:
        """The upper end of the interval that starts at `low`."""
        return self._interval[1]

    def chance_of_beating(self, other: "LearnerResult") -> float:
        """Return the probability that a run of this learner scores above a run of the other, on a random task."""
        if not (self._scores and other._scores and self.is_like(other)):
            raise ValueError(f"Two learners compare on the same tasks and options, with no failed run. Got {other}")
        other_scores = [other.task_scores[env_id] for env_id in self.task_scores]
        return aggregates.chance_of_beating(self._scores, other_scores)

    def is_like(self, other: "LearnerResult") -> bool:
        """Return whether both results are on the same tasks with the same `changes`, so that their scores compare."""
        return self.task_scores.keys() == other.task_scores.keys() and self.changes == other.changes

    @property
    def outside(self) -> list[str]:
        """The settings that differ from the official track: `steps`, `tasks`, and the keys of `changes`."""
        differences = []
        if self.steps not in BUDGETS:
            differences.append("steps")
        if self.task_scores.keys() != EPISODES.keys():
            differences.append("tasks")
        return differences + list(self.changes)

    @property
    def track_version(self) -> int | None:
        """The version of the track that the result belongs to, or None if it is outside the track."""
        return None if self.outside else TRACK_VERSION

    @property
    def learned_from(self) -> str:
        """Every source that any run learned from, such as rewards or the oracle, with commas between them."""
        sources = []
        for run in self.runs:
            for source in (run["learned_from"] or "").split(", "):
                if source and source not in sources:
                    sources.append(source)
        return ", ".join(sources)

    @property
    def notes(self) -> list[str]:
        """The runs' failures and notes. Each appears once, with the tasks and seeds that it is about."""
        # This maps the text of a note to the runs that have it, as {env_id: seeds}.
        runs_by_text: dict[str, dict[str, list[int]]] = {}
        for run in self.runs:
            texts = run["notes"]
            if run["error"]:
                texts = [f"It failed, so there is no overall score. {run['error']}"]
            for text in texts:
                seeds_by_task = runs_by_text.setdefault(text, {})
                seeds_by_task.setdefault(run["env_id"], []).append(run["seed"])

        title = f"{self.learner} at {self.steps:,} steps"
        notes = []
        if self.reuse_note is not None:
            notes.append(f"{title}: {self.reuse_note}")
        for text, seeds_by_task in runs_by_text.items():
            tasks = ", ".join(self._task_and_seeds_text(env_id, seeds) for env_id, seeds in seeds_by_task.items())
            notes.append(f"{title}, on {tasks}: {text}")
        return notes

    def _task_and_seeds_text(self, env_id: str, seeds: Sequence[int]) -> str:
        """Name a task in a note, with its seeds unless the note is about all of them."""
        task_runs = [run for run in self.runs if run["env_id"] == env_id]
        if len(seeds) == len(task_runs):
            return env_id
        seeds_text = ", ".join(str(seed) for seed in seeds)
        return f"{env_id} (seed {seeds_text})"

    @property
    def standing(self) -> str:
        """A phrase that gives the track's version, or says why the result is outside the track."""
        if self.outside:
            return f"outside the track ({', '.join(self.outside)})"
        return f"track {TRACK_VERSION}"

    def __repr__(self) -> str:
        text = f"{self.learner} at {self.steps:,} steps, {self.standing}: "
        if self.score is None:
            text += "no overall score"
        else:
            text += f"score {self.score:.3f}"
            if self.low is not None:
                text += f" (95%: {self.low:.3f} to {self.high:.3f})"
            text += f", IQM {self.iqm:.3f}"
        if self.learned_from:
            text += f", learned from {self.learned_from}"
        return text


def results_in(study: StudyRecord) -> list[LearnerResult]:
    """Group the study's runs into results, sorted by budget and then by the learner's name."""
    runs_by_result: dict[tuple[int, str], list[Run]] = {}
    for run in sorted(study["runs"], key=_task_and_seed_order):
        runs_by_result.setdefault((run["steps"], run["learner"]), []).append(run)

    results = []
    for steps, name in sorted(runs_by_result):
        results.append(LearnerResult(name, steps, runs_by_result[steps, name], study["changes"]))
    return results


def _task_and_seed_order(run: Run) -> tuple[int, str, int]:
    """Return a sort key that puts the track's tasks in their usual order, and any others after them by name."""
    track_ids = list(EPISODES)
    env_id = run["env_id"]
    position = track_ids.index(env_id) if env_id in track_ids else len(track_ids)
    return position, env_id, run["seed"]
