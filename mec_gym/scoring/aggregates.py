"""Sum up a learner's scores on several tasks, with several training seeds on each, in one figure.

The statistics are those of Agarwal and others, "Deep reinforcement learning at the edge of the statistical precipice"
(2021). In every function, `scores` has an array for each task, with an entry for each seed.
"""

import math
from collections.abc import Sequence

import numpy as np

from mec_gym.scoring.intervals import NO_INTERVAL, Interval, welch_quantile
from mec_gym.support.checks import Array

_RESAMPLES = 10_000
# This is the 97.5% quantile of the standard normal distribution.
_NORMAL_QUANTILE = 1.959964


def mean_score(scores: Sequence[Array]) -> float:
    """Return the mean over the tasks of each task's mean score."""
    task_means = [task_scores.mean() for task_scores in scores]
    return float(np.mean(task_means))


def interquartile_mean(scores: Sequence[Array]) -> float:
    """Return the mean of all runs without the best quarter and the worst quarter."""
    runs = np.sort(np.concatenate(scores))
    quarter = len(runs) // 4
    return float(runs[quarter : len(runs) - quarter].mean())


def percentile_interval(scores: Sequence[Array]) -> Array:
    """Return the 95% interval for `mean_score` by the stratified bootstrap, which resamples each task's seeds."""
    rng = np.random.default_rng(0)
    task_means = []
    for task_scores in scores:
        resamples = rng.choice(task_scores, (_RESAMPLES, len(task_scores)))
        task_means.append(resamples.mean(axis=1))
    return np.percentile(np.mean(task_means, axis=0), [2.5, 97.5])


def mean_interval(scores: Sequence[Array]) -> Interval:
    """Return `percentile_interval`, widened because the bootstrap is too narrow on few seeds.

    The bootstrap divides a variance by n and not by n - 1, and its quantiles are normal ones. The widening corrects
    both, with Student's t at the Welch-Satterthwaite degrees of freedom.
    """
    seed_counts = np.array([len(task_scores) for task_scores in scores])
    if seed_counts.min() < 2:
        return NO_INTERVAL
    mean = mean_score(scores)
    variances = np.array([task_scores.var(ddof=1) for task_scores in scores]) / seed_counts
    if variances.sum() == 0:
        return mean, mean

    variance_shares = variances / variances.sum()
    bootstrap_shrinkage = math.sqrt(variance_shares @ (1 - 1 / seed_counts))
    widening = welch_quantile(variances, seed_counts) / _NORMAL_QUANTILE / bootstrap_shrinkage
    low, high = mean + widening * (percentile_interval(scores) - mean)
    return float(low), float(high)


def chance_of_beating(ours: Sequence[Array], theirs: Sequence[Array]) -> float:
    """Return the probability that a run of ours scores above one of theirs, on a random task. A tie counts half."""
    task_chances = []
    for our_scores, their_scores in zip(ours, theirs, strict=True):
        signs = np.sign(our_scores[:, None] - their_scores)
        task_chances.append((1 + signs).mean() / 2)
    return float(np.mean(task_chances))


def performance_profile(scores: Sequence[Array], thresholds: Array) -> Array:
    """Return the share of runs that score above each threshold. Every task has the same weight."""
    task_shares = [(task_scores[:, None] > thresholds).mean(axis=0) for task_scores in scores]
    return np.mean(task_shares, axis=0)
