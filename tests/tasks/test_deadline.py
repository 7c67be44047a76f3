import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

from mec_gym import evaluate, make_policy, sample_blocks, solve

ID = "MecDeadline-v0"


def test_bits_carry_over_and_are_charged_only_at_the_deadline():
    env = gym.make(ID, scenario="paper", job_bits=4e5, deadline_blocks=3)
    env.reset(seed=0)
    steps = [env.step(np.array([action])) for action in (-0.5, -1.0, -1 / 3)]
    block_j = solve(sample_blocks(1, "paper")).energy_j[0]
    assert [1e6 * 10 ** step[0][3] for step in steps] == approx([3e5, 3e5, 2e5], rel=1e-6)
    assert [step[0][4] for step in steps] == [2, 1, 0]
    assert [step[1] for step in steps] == approx([-block_j, 0, -block_j - 2.4e-5 * 2e5])
    assert [step[2:4] for step in steps] == [(False, False), (False, False), (True, False)]


def test_bits_that_an_allocation_fails_to_finish_carry_over():
    env = gym.make(ID, control="allocation")
    env.reset(seed=0)
    observation, reward, _, _, info = env.step(np.array([1, 1, 1, 1, 1, -1, -1, -1]))
    assert (10 ** observation[3], reward, info["late_bits"]) == approx((0.8, -0.8, 0))


def test_the_policies_rank_as_theory_says_and_match_a_coarse_outside_calculation():
    reports = [evaluate(name, ID, 3000) for name in ("clairvoyant", "oracle", "replan", "even", "greedy")]
    costs_j = [report.cost_j for report in reports]
    assert costs_j == sorted(costs_j)
    assert [costs_j[index] for index in (0, 1, 3)] == approx([0.269, 0.291, 0.373], rel=0.05)
    assert (reports[0].clairvoyant_score, reports[1].score) == approx((1, 1), abs=1e-5)


def test_the_clairvoyant_bound_holds_on_each_episode():
    envs, totals_j = gym.make_vec(ID, 200), {}
    for name in ("clairvoyant", "oracle", "replan"):
        policy, observations, totals_j[name] = make_policy(name, envs), envs.reset(seed=0)[0], 0
        for _ in range(10):
            observations, rewards, *_ = envs.step(policy(observations))
            totals_j[name] -= rewards
    assert (totals_j["clairvoyant"] <= np.minimum(totals_j["oracle"], totals_j["replan"]) * (1 + 1e-6)).all()


def test_the_oracle_beats_itself_nudged_either_way():
    oracle = make_policy("oracle", ID)
    for factor in (0.95, 1.05):

        def nudged(observations, factor=factor):
            return np.where(observations[:, 4:5] > 1, (oracle(observations) + 1) * factor - 1, 1)

        assert evaluate(nudged, ID, 2000, batched=True).score < 1


def test_correlated_channels_are_scored_against_the_bound_and_say_so():
    with pytest.warns(UserWarning, match="causal optimum is not known"):
        report = evaluate("oracle", ID, 50, scenario="mobile")
    assert report.score == approx(report.clairvoyant_score)
    assert report.score < 1
    assert "clairvoyant bound" in str(report)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"deadline_blocks": 201}, "1 to 200"), ({"job_bits": 0}, "job_bits"), ({"power": "minimal"}, "allocation")],
)
def test_wrong_options(options, message):
    with pytest.raises(ValueError, match=message):
        gym.make(ID, **options)
