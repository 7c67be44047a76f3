from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

from mec_gym import evaluate, make_policy
from mec_gym.scoring import playing
from mec_gym.scoring.intervals import score_interval

ALL_LOCAL = np.array([1, 1, 1, 1, -1, -1, -1])
DEAD_LINKS = {"channel": lambda rng, blocks: np.zeros((blocks, 3)), "task": {"bits": [1e5, 3e5]}}


def test_a_report_by_hand():
    """With dead links the user finishes up to 200 kbit, so half of these tasks are in outage."""
    report = evaluate(lambda _: ALL_LOCAL, episodes=50, scenario=DEAD_LINKS)
    assert (report.score, report.worst_score, report.blocks) == approx((1, 1, 5000))
    assert report.late_rate == report.outage_rate == approx(0.5, abs=0.02)
    assert report.energy_j == approx((0.375 + 0.8) / 2, rel=0.02)
    assert report.cost_j - report.energy_j == approx(2.4e-5 * 25_000, rel=0.05)


def test_a_slow_first_call_stays_out_of_the_decision_time(monkeypatch):
    clock_s = [0.0]

    def compiling(observation):
        clock_s[0] += 2 if clock_s[0] else 1000
        return ALL_LOCAL

    monkeypatch.setattr(playing, "time", SimpleNamespace(perf_counter=lambda: clock_s[0]))
    assert evaluate(compiling, episodes=1).decision_time_s == 2


def test_the_score_is_a_ratio_of_totals():
    report = evaluate(lambda _: -np.ones(7), episodes=50, scenario={**DEAD_LINKS, "task": {"bits": [0, 2e5]}})
    # The oracle's mean is 0.8 / 4 J, and doing nothing costs 2.4 J. Block by block, the mean ratio would be 1 / 18.
    assert report.score == approx(1 / 12, rel=0.02)
    assert report.worst_score == approx(0.01**2 / 6, rel=0.6)


def test_losses_add_up_to_the_extra_cost():
    report = evaluate("mean-channel", episodes=30)
    for groups in report.losses.values():
        parts_j = [group[part] for group in groups for part in ("transmit_j", "computing_j", "late_j")]
        assert sum(parts_j) == approx(report.cost_j - report.oracle_cost_j, rel=1e-4)
        assert [group["share"] for group in groups] == approx([0.2] * 5, abs=1e-3)


def test_every_form_of_a_policy_meets_the_same_blocks():
    policy = make_policy("computation")
    scores = [evaluate(form, episodes=3, seed=5).score for form in ("computation", policy, lambda seen: policy(seen))]
    assert scores == [scores[0]] * 3
    assert evaluate(policy, episodes=3, seed=6).score != scores[0]


def test_chunks_change_no_total(monkeypatch):
    whole = evaluate("computation", episodes=10)
    monkeypatch.setattr("mec_gym.scoring.scored_episodes._CHUNK_EPISODES", 3)
    chunked = evaluate("computation", episodes=10)
    assert (chunked.score, chunked.score_low, chunked.worst_score) == (whole.score, whole.score_low, whole.worst_score)


def test_an_episode_too_long_to_solve_at_once_stays_in_order():
    report = evaluate("oracle", "MecPairing-v0", 1, users=30, helpers=30, episode_blocks=520)
    assert (report.score, report.worst_score) == approx((1, 1))


def test_the_interval_covers_the_true_score():
    rng = np.random.default_rng(0)
    references_j = rng.gamma(20, size=(200, 60))
    intervals = [score_interval(costs_j, costs_j + rng.gamma(5, size=60)) for costs_j in references_j]
    assert np.mean([low < 0.8 < high for low, high in intervals]) == approx(0.94, abs=0.04)


def test_the_interval_widens_when_blocks_are_correlated():
    reports = [evaluate("local", scenario={"fading": {"correlation": value}}) for value in (0, 1)]
    independent, frozen = (report.score_high - report.score_low for report in reports)
    assert frozen > 3 * independent
    assert evaluate("local", episodes=1).score_low is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"policy": lambda _: np.full(7, np.nan)}, "finite"),
        ({"policy": lambda _: np.zeros(4)}, r"shape \(7,\)"),
        ({"policy": "no_such_module:act"}, "Cannot load"),
        ({"policy": make_policy("local"), "power": "minimal"}, "does not fit"),
        ({"episodes": 0}, "episodes.*got 0"),
        ({"episodes": 10**9}, "1,000,000"),
        ({"seed": -1}, "seed.*-1"),
        ({"env_id": "MecOfload-v0"}, "Did you mean 'MecOffload-v0'"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        evaluate(**{"policy": "local"} | arguments)
