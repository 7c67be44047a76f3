import json

import pytest
from pytest import approx

from baselines.docs_tables.coverage import difference_coverage, pool_of
from mec_gym import evaluate
from mec_gym.scoring.comparing import compare


def test_the_difference_is_that_of_the_two_scores_and_pairing_narrows_it():
    result = compare("oracle", "ppo", "MecOffload-v0", 10, 3, scenario="rayleigh")
    close = compare("sac", "ppo", "MecOffload-v0", 10, 3, scenario="heavy")
    sac, ppo = (evaluate(name, episodes=10, seed=3, scenario="heavy") for name in ("sac", "ppo"))
    assert 0 < result.low < result.difference < result.high
    assert close.difference == sac.score - ppo.score
    assert close.high - close.low < (sac.score_high - sac.score_low) + (ppo.score_high - ppo.score_low)
    assert str(result).startswith("oracle is better than ppo on MecOffload-v0, rayleigh: score 1.0000 against 0.97")
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["low"] == result.low


def test_swapping_the_sides_mirrors_the_result():
    one, other = compare("local", "computation", episodes=4), compare("computation", "local", episodes=4)
    assert (one.difference, one.low, one.high) == approx((-other.difference, -other.high, -other.low))
    assert "local is worse than computation" in str(one)


def test_a_policy_ties_with_itself_and_one_episode_decides_nothing():
    same, short = compare("local", "local", episodes=2), compare("oracle", "local", episodes=1)
    assert (same.difference, same.low, same.high) == (0, 0, 0) and " tie " in str(same)
    assert (short.low, short.high) == (None, None) and "cannot be told apart" in str(short)


def test_seeds_that_differ_widen_the_interval():
    seeds = ["ppo", "sac", "local"]
    result = compare(seeds, "computation", episodes=10)
    assert result.first_score == approx(sum(evaluate(name, episodes=10).score for name in seeds) / 3)
    assert result.low < -0.5 < 0.5 < result.high and "(3 seeds)" in str(result)
    with pytest.raises(ValueError, match="'second' is empty"):
        compare("local", [])


def test_the_interval_covers_the_true_difference():
    first = pool_of("communication", "MecOffload-v0", 500, scenario="mobile")
    second = pool_of("computation", "MecOffload-v0", 500, scenario="mobile")
    _, missed = difference_coverage(first, second, 5, trials=400)
    assert missed < 0.1
    _, missed = difference_coverage(first, second, 100, seeds=3, trials=400)
    assert 0.005 < missed < 0.1
