import numpy as np
import pytest
from pytest import approx
from scipy import stats

from baselines.docs_tables.track import coverage
from mec_gym.scoring import aggregates

OURS, THEIRS = np.random.default_rng(0).random((2, 7, 5)).round(1)


def test_the_statistics_are_scipys():
    assert aggregates.interquartile_mean([*OURS]) == approx(stats.trim_mean(OURS, 0.25, axis=None))
    wins = stats.mannwhitneyu(OURS, THEIRS, axis=1).statistic / 25
    assert aggregates.chance_of_beating([*OURS], [*THEIRS]) == approx(wins.mean())


def test_one_task_gets_about_students_interval():
    seeds = np.array([-2.0, -1, -0.3, 0.3, 1, 2])
    assert aggregates.mean_interval([seeds]) == approx(stats.ttest_1samp(seeds, 0).confidence_interval(), rel=0.05)


@pytest.mark.parametrize("seeds", [3, 5])
def test_the_interval_covers_where_the_plain_bootstrap_does_not(seeds):
    plain, ours = coverage(np.array([3.0, 1, 1]), seeds, is_skewed=False, trials=200)
    assert plain < 0.9 < ours < 0.99
