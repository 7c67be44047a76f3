from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

from mec_gym import evaluate, make_policy, physical, policy_names, record, sample_blocks, solve
from mec_gym.tasks import make_task
from mec_gym.tasks.deadline import channel_state, planner, rules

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


def test_on_correlated_channels_the_oracle_plays_as_the_planner_and_says_so():
    with pytest.warns(UserWarning, match="causal optimum is not known"):
        report = evaluate("oracle", ID, 20, scenario="mobile")
    assert report == replace(evaluate("planner", ID, 20, scenario="mobile"), notes=report.notes)
    assert report.score == approx(report.clairvoyant_score)
    assert "clairvoyant bound" in str(report)
    assert policy_names(gym.make(ID, scenario="mobile"))[0] == "planner"


def test_the_planner_nears_both_bounds():
    report = evaluate("planner", ID, 1500, scenario="mobile")
    assert report.score > 0.875
    assert 0.94 < report.causal_score < 1


def test_the_planner_remembers_an_episode_and_no_other():
    env = gym.make(ID, scenario="mobile")
    policy, seen, actions = make_policy("planner", env), [env.reset(seed=0)[0]], []
    for _ in range(5):
        actions.append(policy(seen[-1]))
        assert policy(seen[-1]) == actions[-1]
        seen.append(env.step(actions[-1])[0])
    assert [policy(observation) for observation in seen[:-1]] == actions
    assert make_policy("planner", env)(seen[4]) != actions[4]


@pytest.fixture
def brief_fit(monkeypatch):
    monkeypatch.setattr(planner, "_UPDATES", 150)
    monkeypatch.setattr(planner, "_FITTED_BLOCKS", 30_000)
    monkeypatch.setattr(planner, "_BATCH_BLOCKS", 1000)


def drawn(task, count):
    seeds = list(range(count))
    return task.draw([np.random.default_rng(seed) for seed in seeds])[0], seeds


def test_on_independent_blocks_the_causal_bound_is_valid_and_tight(brief_fit):
    task = make_task(ID, deadline_blocks=4, job_bits=4e5)
    inputs, seeds = drawn(task, 2000)
    optimum = task.optimum(inputs)
    oracle_j = optimum.costs.cost_j.sum()
    assert optimum.bound_j.sum() / oracle_j < 0.95
    assert 0.975 < task.relaxed_bound_j(inputs, seeds).sum() / oracle_j < 1
    assert task.relaxed_bound_j(inputs, seeds[::-1]) is None


@pytest.mark.parametrize(
    "fading",
    [
        {"correlation": 0.9, "shadowing_db": 4, "shadowing_correlation": 0.9},
        {"kind": "rician", "k_factor": 3, "correlation": 0.8},
        {"shadowing_db": 3, "shadowing_correlation": 0.5},
        {"kind": "none", "shadowing_db": 3, "shadowing_correlation": 0.9},
    ],
)
def test_a_block_has_the_distribution_of_its_alternatives(fading):
    geometry = {"helper_distance_m": [30, 220], "helper_speed_mps": 100}
    task = make_task(ID, scenario={"fading": fading, "geometry": geometry, "task": {"duration_s": [0.05, 0.2]}})
    inputs, seeds = drawn(task, 1000)
    others = next(channel_state.alternative_blocks(task.scenario, inputs := inputs.table, seeds, 4))
    ranks = (others[..., 1:] < inputs[1, :, 1:5]).mean(axis=0)
    # Whatever the block before was like, the true one ranks in the middle on average.
    was_good = inputs[0, :, 2] > np.median(inputs[0, :, 2])
    assert [ranks[was_good].mean(axis=0), ranks[~was_good].mean(axis=0)] == approx(np.full((2, 4), 0.5), abs=0.045)


def slow_channel(rng, blocks):
    """One link is dead, and the others keep their level for a whole episode."""
    return [1e-9, 0, 1e-9] * rng.lognormal(0, 1.5, 3) * rng.exponential(size=(blocks, 3))


def test_the_planner_fits_a_channel_function_and_a_trace(brief_fit):
    np.save("trace.npy", np.vstack([slow_channel(np.random.default_rng(seed), 20) for seed in range(20)]))
    for scenario in ({"channel": slow_channel}, {"trace": {"path": "trace.npy", "unit": "linear"}}):
        fitted, even = (evaluate(name, ID, 300, scenario=scenario, deadline_blocks=5) for name in ("planner", "even"))
        assert even.score + 0.02 < fitted.score < 1
        assert fitted.causal_score is None


def test_the_clairvoyant_plans_once_unless_play_leaves_its_plan(monkeypatch):
    planned, plan = [], rules.Clairvoyant.plan
    monkeypatch.setattr(rules.Clairvoyant, "plan", lambda rule, s: planned.append(len(s)) or plan(rule, s))
    env = gym.make(ID, deadline_blocks=200, job_bits=2e7)
    policy, observation = make_policy("clairvoyant", env), env.reset(seed=0)[0]
    for step in range(200):
        action = policy(observation)
        if step == 120:
            assert action == approx(make_policy("clairvoyant", env)(observation), abs=1e-6)
        observation, *_, info = env.step(np.array([-0.5]) if step == 100 else action)
    assert [length for length in planned if length != 81] == [201, 100]
    assert info["late_bits"] == 0


def test_a_policy_in_physical_units_sees_the_bits_and_blocks_left():
    def even(block, system, blocks_left):
        return solve(replace(block, task_bits=block.task_bits / blocks_left), system)

    table = record(physical(even), ID, 2)
    assert table["task_bits"][:10].tolist() == approx(np.arange(10, 0, -1) * 1e5)
    assert table["cost_j"].sum() / 2 == approx(evaluate("even", ID, 2).cost_j, rel=1e-5)
    env = gym.make(ID, control="allocation")
    observation = env.reset(seed=0)[0]
    assert 10 ** env.step(make_policy(physical(even), env)(observation))[0][3] == approx(0.9, rel=1e-4)


def test_the_automatic_late_price_goes_by_the_job():
    prices = [make_task(ID, scenario="phone", job_bits=bits).late_price for bits in (5e4, 2e6)]
    blocks = replace(sample_blocks(10_000, "phone"), task_bits=5e3)
    assert prices[0] == approx(
        100 * np.median(solve(blocks, make_task(ID, scenario="phone").system).prices[:, 4]), 0.01
    )
    assert prices[1] > 2 * prices[0]


def test_optimal_powers_leave_expensive_bits_for_later():
    infos = {}
    for power in ("minimal", "optimal"):
        env = gym.make(ID, control="allocation", power=power, late_price=3e-8)
        env.reset(seed=0)
        infos[power] = env.step(np.array([1, 1, 1, 1, 1]))[4]
    # The user's marginal cost, 3e-18 * (bits / 0.1 s) ** 2, reaches the price at 10 kbit.
    assert (infos["minimal"]["energy_j"], infos["optimal"]["energy_j"]) == approx((0.8, 1e-4))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"deadline_blocks": 201}, "1 to 200"), ({"job_bits": 0}, "job_bits"), ({"power": "minimal"}, "allocation")],
)
def test_wrong_options(options, message):
    with pytest.raises(ValueError, match=message):
        gym.make(ID, **options)
