"""Run the learning track, and publish its results and the coverage of its interval.

This takes hours. Runs that `baselines/results/track/track.json` already holds are not repeated.

Usage: python -m baselines.docs_tables.track
"""

import numpy as np

from baselines.docs_tables.publishing import RESULTS, docs_table, publish
from mec_gym import LearnerResult, benchmark_learner
from mec_gym.scoring.aggregates import mean_interval, percentile_interval
from mec_gym.support.checks import Array
from mec_gym.track.publishing import overall_score_table, task_score_table

STUDY_FOLDER = RESULTS / "track"
# Each entry has a budget of steps, a number of seeds and the learners that are run with them.
BUDGETS = (
    (10_000, 5, ("sb3-ppo", "ppo", "frugal")),
    (100_000, 5, ("sb3-ppo", "ppo", "frugal")),
    (1_000_000, 3, ("ppo", "frugal")),
)
TRIALS = 400


def coverage(spreads: Array, seeds: int, is_skewed: bool, trials: int = TRIALS) -> Array:
    """Return how often the plain bootstrap's interval, and how often the track's, contains the true overall score.

    Args:
        spreads: the standard deviation of the score over training seeds, for each task. The true mean is 0.
        seeds: the number of training seeds in each simulated study.
        is_skewed: whether the scores have an exponential tail of losses, and not a normal distribution.
        trials: the number of simulated studies.
    """
    rng = np.random.default_rng(seeds)
    shape = (trials, len(spreads), seeds)
    standard_scores = 1 - rng.exponential(size=shape) if is_skewed else rng.normal(size=shape)
    studies = spreads[:, None] * standard_scores

    intervals = []
    for study in studies:
        scores_by_task = list(study)
        intervals.append([percentile_interval(scores_by_task), mean_interval(scores_by_task)])

    ends = np.array(intervals)
    contains_zero = (ends[..., 0] <= 0) & (ends[..., 1] >= 0)
    return contains_zero.mean(axis=0)


def coverage_table(result: LearnerResult) -> str:
    """Return the coverage of both intervals in simulated studies whose tasks have the spreads of a real result."""
    spreads = np.array([scores.std(ddof=1) for scores in result.task_scores.values()])
    rows = [["Seeds", "Their scores", "Plain bootstrap", "Ours"]]
    for seeds in (3, 5):
        for distribution, is_skewed in (("Normal", False), ("Exponential losses", True)):
            plain_coverage, our_coverage = coverage(spreads, seeds, is_skewed)
            rows.append([str(seeds), distribution, f"{plain_coverage:.2f}", f"{our_coverage:.2f}"])
    return docs_table(rows)


def grid_as_docs_table(grid: list[list[str]], columns: int | None = None) -> str:
    """Return the first `columns` columns of one of the track's tables, in the style of the documentation."""
    header = [heading[0].upper() + heading[1:] for heading in grid[0][:columns]]
    rows = [header]
    for line in grid[1:]:
        learner, *cells = line[:columns]
        rows.append([f"`{learner}`", *cells])
    return docs_table(rows)


def main() -> None:
    results = {}
    for steps, seeds, learners in BUDGETS:
        for learner in learners:
            results[learner, steps] = benchmark_learner(learner, steps, seeds, out=STUDY_FOLDER)

    overall = overall_score_table(list(results.values()))
    by_task = task_score_table(list(results.values()))
    publish("README.md", "track", grid_as_docs_table(overall, columns=4))
    publish("docs/track.md", "results", grid_as_docs_table(overall, columns=7) + "\n" + grid_as_docs_table(by_task))
    publish("docs/trust.md", "track", coverage_table(results["ppo", 100_000]))
    (STUDY_FOLDER / ".lock").unlink(missing_ok=True)


if __name__ == "__main__":
    main()
