"""The causal score, on bounds that are made by hand and on an overloaded cell."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from mec_gym import ScoreWarning, evaluate
from mec_gym.scoring.causal_score import causal_score
from mec_gym.scoring.report import EpisodeTotals

CLAIRVOYANT_J = np.array([8.0, 10, 12, 10])
TOTALS = EpisodeTotals(CLAIRVOYANT_J, np.array([11.0, 12, 15, 12]), np.zeros(4), np.ones(4))


def test_an_estimate_has_students_interval():
    causal_j = np.array([9.0, 12.5, 13, 11.5])
    found = causal_score(causal_j, CLAIRVOYANT_J, TOTALS)
    pulls = causal_j / causal_j.mean() - TOTALS.cost_j / TOTALS.cost_j.mean()
    reach = stats.t.ppf(0.975, 3) * stats.sem(pulls)
    assert found[:3] == approx((0.92, 0.92 * np.exp(-reach), 0.92 * np.exp(reach)))


def test_an_estimate_under_the_clairvoyant_bound_gives_way_to_it():
    found = causal_score(CLAIRVOYANT_J - [3, 3.1, 3, 2.9], CLAIRVOYANT_J, TOTALS)
    assert found.low < found.score == 0.8 < found.high


def test_a_noisy_estimate_is_withheld_with_the_episodes_that_would_do():
    # Its standard error is 2.31 J, or 2.31 times the limit of 10% of 10 J. That takes 4 * 2.31^2 = 21 episodes.
    found = causal_score(CLAIRVOYANT_J + np.array([5, -3, 5, -3]), CLAIRVOYANT_J, TOTALS)
    assert found.score is None
    assert "too noisy here. About 50 episodes" in found.note


def test_one_episode_gives_only_an_exact_causal_score():
    exact = evaluate("even", "MecDeadline-v0", 1)
    assert exact.causal_score == approx(exact.score)
    estimated = evaluate("greedy", "MecCellQueue-v0", 1, users=3, episode_blocks=20)
    assert estimated.causal_score == estimated.clairvoyant_score


def test_an_overloaded_cell_has_no_causal_score_under_its_score():
    # The server of this cell is a little too slow, and blocks are short, so the planner's prices swing widely.
    scenario = {
        "system": {
            "has_helper": False,
            "bandwidth_hz": "10 MHz",
            "ap_noise_w": "-174 dBm/Hz",
            "user_max_power_w": 0.5,
            "cycles_per_bit": 737.5,
            "user_max_cpu_hz": 1e9,
            "ap_max_cpu_hz": 20e9,
        },
        "geometry": {"reference_gain": 1e-4, "reference_distance_m": 1, "path_loss_exponent": 4, "ap_distance_m": 150},
        "fading": {"kind": "rayleigh"},
        "task": {"bits": [0, 8000], "duration_s": 1e-3},
    }
    with pytest.warns(ScoreWarning):
        report = evaluate("greedy", "MecCellQueue-v0", 3, scenario=scenario, users=5, episode_blocks=120)
    assert report.causal_low <= report.score <= report.causal_score <= report.causal_high
