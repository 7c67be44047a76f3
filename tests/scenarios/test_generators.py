"""The generators' statistics against theory."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from mec_gym import capacity, load_scenario, sample_blocks

PATH_GAINS = 1e-6 * (np.array([120, 250, 130]) / 10) ** -3


def factors(count=40_000, **fading):
    return sample_blocks(count, {"fading": fading}, seed=1).table[:, 2:] / PATH_GAINS


def lag_one(values):
    episodes = values.reshape(-1, 100)
    return np.corrcoef(episodes[:, :-1].ravel(), episodes[:, 1:].ravel())[0, 1]


def test_the_paper_preset_is_path_loss_only():
    assert sample_blocks(3, "paper").table == approx(np.tile([1e5, 0.1, *PATH_GAINS], (3, 1)), rel=1e-12, abs=0)


def test_rayleigh_gains_are_exponential_and_independent():
    values = factors()
    assert all(stats.kstest(link, "expon").pvalue > 1e-3 for link in values.T)
    assert np.corrcoef(values.T) == approx(np.eye(3), abs=0.02)
    assert abs(lag_one(values[:, 0])) < 0.02


def test_tasks_and_block_lengths_are_uniform():
    blocks = sample_blocks(20_000, {"task": {"duration_s": ["50 ms", "150 ms"]}})
    assert stats.kstest(blocks.task_bits, stats.uniform(2e4, 1.8e5).cdf).pvalue > 1e-3
    assert stats.kstest(blocks.duration_s, stats.uniform(0.05, 0.1).cdf).pvalue > 1e-3


@pytest.mark.parametrize("k_factor", [0.5, 4])
def test_rician_gains_are_noncentral_chi_square(k_factor):
    law = stats.ncx2(2, 2 * k_factor, scale=0.5 / (1 + k_factor))
    assert stats.kstest(factors(kind="rician", k_factor=k_factor).ravel(), law.cdf).pvalue > 1e-3


def test_correlated_fading_is_rayleigh_from_the_first_block():
    values = factors(200_000, correlation=0.9)
    assert lag_one(values[:, 0]) == approx(0.81, abs=0.01)
    assert all(stats.kstest(values[block::100].ravel(), "expon").pvalue > 1e-3 for block in (0, 99))


def test_shadowing_is_log_normal():
    decibels = 10 * np.log10(factors(200_000, kind="none", shadowing_db=4, shadowing_correlation=0.8))
    assert stats.kstest(decibels[::100].ravel(), stats.norm(0, 4).cdf).pvalue > 1e-3
    assert lag_one(decibels[:, 1]) == approx(0.8, abs=0.01)


def test_the_helper_keeps_its_speed_and_its_range():
    scenario = {"extends": "mobile", "fading": {"kind": "none", "shadowing_db": 0}}
    gains = sample_blocks(50_000, scenario).gain_user_helper.reshape(-1, 100)
    along_m = np.sqrt((10 * (gains / 1e-6) ** (-1 / 3)) ** 2 - 20**2)
    assert (along_m.min(), along_m.max()) == approx((30, 220), abs=0.1)
    assert np.median(np.abs(np.diff(along_m))) == approx(1) == np.abs(np.diff(along_m)).max()
    assert stats.kstest(along_m[:, 0], stats.uniform(30, 190).cdf).pvalue > 1e-3


def test_heavy_has_some_outage():
    blocks = sample_blocks(10_000, "heavy")
    assert 0.01 < (blocks.task_bits > capacity(blocks, load_scenario("heavy").system)).mean() < 0.3


def test_a_users_channel_function():
    def channel(rng, blocks):
        return rng.uniform(1e-10, 2e-10, (blocks, 3))

    first, again = (sample_blocks(300, {"channel": channel}, seed=2) for _ in range(2))
    assert first == again
    assert first.gain_helper_ap.mean() == approx(1.5e-10, rel=0.05, abs=0)


@pytest.mark.parametrize(("gains", "message"), [(np.ones(3), "shape"), (np.full((101, 3), -90), "not dB")])
def test_a_wrong_channel_function_is_refused(gains, message):
    with pytest.raises(ValueError, match=message):
        sample_blocks(5, {"channel": lambda rng, blocks: gains})
