from dataclasses import replace
from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pytest import approx
from scipy.optimize import minimize, minimize_scalar

from mec_gym import (
    Allocation,
    Block,
    ScoreWarning,
    System,
    evaluate,
    make_policy,
    parallel_env,
    physical,
    record,
    solve_cell,
)

ID = "MecCell-v0"
PRICE = System().default_late_price
# At one watt the SNRs are 8 to the helper and 2 to the AP. The helper cannot relay.
BLOCK = Block(task_bits=1e5, duration_s=0.1, gain_user_helper=8e-10, gain_user_ap=2e-10, gain_helper_ap=0)
both_splits = pytest.mark.parametrize("split", ["partial", "binary"])


def step(action, block=BLOCK, users=2, **options):
    env = gym.make(ID, users=users, **options)
    env.reset(options={"block": block})
    return env.step(np.array(action))[4]


def sending_j(bits, time_s, snr):
    return time_s * (2 ** (bits / 1e6 / time_s) - 1) / snr


def helper_j(bits, time_s):
    return 3e-28 * (1000 * bits) ** 3 / time_s**2


def test_local_users_do_not_interact_and_their_excess_is_late():
    info = step([0, 0], replace(BLOCK, task_bits=[1e5, 2.5e5]))
    assert (info["energy_j"], info["late_bits"], info["cost_j"]) == approx((0.1 + 0.8, 5e4, 0.9 + 5e4 * 2.4e-5))


def test_helpers_compute_once_every_user_has_sent():
    by_hand = minimize_scalar(lambda t: 2 * sending_j(1e5, t, 8) + 2 * helper_j(1e5, 0.1 - 2 * t), bounds=(0.01, 0.04))
    assert step([1, 1])["cost_j"] == approx(by_hand.fun, rel=1e-5)


def test_users_share_the_channel_and_the_server():
    info = step([2, 2], scenario={"system": {"ap_cycles_per_bit": 500}})
    assert info["cost_j"] == approx(2 * sending_j(1e5, (0.1 - 2e5 * 500 / 5e9) / 2, 2))


def test_shares_are_the_users_own_and_then_its_helpers():
    def by_hand_j(t):
        sent_j = sending_j(6e4, t[0], 8) + sending_j(2e4, 0.1 - t[0] - 2e4 / 5e9, 2)
        return 0.1 + 1e-16 * 2e4**3 + sent_j + helper_j(6e4, 0.1 - t[0])

    least_j = minimize(by_hand_j, [0.04], method="Nelder-Mead", tol=1e-9).fun
    assert step([-0.6, 0.5, 1, 0], split="partial")["cost_j"] == approx(least_j)


@pytest.mark.parametrize("scenario", ["rayleigh", "heavy"])
def test_the_oracle_equals_brute_force_and_descent_ends_where_no_move_saves(scenario):
    actions = np.array(list(product(range(3), repeat=4)))
    envs = gym.make_vec(ID, len(actions), users=4, scenario=scenario, episode_blocks=1)
    for seed in range(10):
        observation = envs.reset(seed=[seed] * len(actions))[0][0]
        rewards = envs.step(actions)[1]
        for name, reach in (("oracle", 4), ("coordinate-descent", 1)):
            moves = (actions != make_policy(name, envs)(observation)).sum(axis=1)
            assert rewards[moves == 0][0] == approx(rewards[moves <= reach].max(), rel=1e-6)


def test_alone_a_users_own_best_is_optimal_and_its_actions_are_those_of_the_binary_task():
    for split in ("binary", "partial"):
        assert evaluate("own-best", ID, 2, users=1, split=split).score == approx(1, abs=1e-4)
    binary, block = gym.make("MecBinary-v0"), replace(BLOCK, gain_helper_ap=5e-10)
    for node in range(3):
        binary.reset(options={"block": block})
        assert step([node], block, users=1)["cost_j"] == approx(-binary.step(node)[1])


def test_the_baselines_rank_as_expected_and_show_their_time():
    reports = [evaluate(name, ID, 3, users=6) for name in ("ap", "own-best", "local", "coordinate-descent", "oracle")]
    assert [report.score for report in reports] == sorted({report.score for report in reports})
    assert all(report.decision_time_s > 0 for report in reports)


def test_a_report_says_when_the_search_reached_its_limit():
    with pytest.warns(ScoreWarning, match="search reached its limit of 2 steps"):
        exact, cut = (evaluate("local", ID, 1, users=20, search_limit=limit) for limit in (10**6, 2))
    assert cut.score > exact.score
    assert not exact.notes
    assert "proven within" in cut.notes[0]


@pytest.mark.parametrize("source", ["fading", "channel", "trace"])
def test_users_are_independent_episodes(source):
    np.savetxt("gains.csv", np.random.default_rng(0).exponential(3e-10, (5000, 3)), delimiter=",")
    scenario = {
        "fading": "rayleigh",
        "channel": {"extends": "rayleigh", "channel": lambda rng, blocks: rng.exponential(3e-10, (blocks, 3))},
        "trace": {"extends": "rayleigh", "trace": {"path": "gains.csv", "unit": "linear"}},
    }[source]
    envs = gym.make_vec(ID, 500, users=2, scenario=scenario, episode_blocks=2)
    correlations = np.corrcoef(envs.reset(seed=0)[0].T)
    assert np.abs(correlations[:4, 4:]).max() < 0.2


@both_splits
def test_solve_cell_scores_one_in_physical_units(split):
    policy = physical(lambda block, system: solve_cell(block, system, split, PRICE).allocation)
    table = record(policy, ID, 1, users=3, split=split, episode_blocks=10)
    assert table["cost_j"].to_numpy() == approx(table["oracle_cost_j"].to_numpy())


@pytest.mark.parametrize(
    ("slots_s", "bits", "message"),
    [([0.06, 0, 0], [0, 1e4, 0], "sum to 0.12 s"), ([0.01, 0, 0], [1e4, 1e4, 0], "at one node")],
)
def test_an_allocation_that_breaks_the_cells_rules_is_refused(slots_s, bits, message):
    allocation = Allocation(slots_s=[slots_s] * 2, bits=[bits] * 2, powers_w=[[1, 0, 0]] * 2)
    with pytest.raises(ValueError, match=message):
        evaluate(physical(lambda block, system: allocation), ID, 1, users=2)


@both_splits
@pytest.mark.filterwarnings("error")
def test_pettingzoos_own_tests(split):
    parallel_api_test(parallel_env(env_id=ID, users=3, split=split, episode_blocks=10), num_cycles=25)
    parallel_seed_test(lambda: parallel_env(env_id=ID, users=3, split=split, episode_blocks=10), num_cycles=25)


def test_each_agent_pays_for_its_own_user():
    team = parallel_env(env_id=ID, users=3)
    team.reset(options={"block": BLOCK})
    rewards = team.step({"user_0": 2, "user_1": 0, "user_2": 2})[1]
    sent_j = sending_j(1e5, (0.1 - 2e5 / 5e9) / 2, 2)
    assert rewards == approx({"user_0": -sent_j, "user_1": -0.1, "user_2": -sent_j})


@pytest.mark.parametrize(("split", "action"), [("binary", 1), ("partial", [-1, 1])])
def test_a_team_is_scored_by_the_same_oracle(split, action):
    env = parallel_env(env_id=ID, users=3, split=split)
    helpers = env.team_policy(lambda views: dict.fromkeys(views, action))
    assert evaluate(helpers, env, 1).score == evaluate("helper", ID, 1, users=3, split=split).score


def test_the_frame_shows_each_users_time():
    env = gym.make(ID, users=2, render_mode="ansi")
    env.reset(options={"block": BLOCK})
    env.step([2, 2])
    agent = env.render().partition("oracle")[0]
    assert "50 ms at u0" in agent and "50 ms at u1" in agent


@pytest.mark.parametrize(
    ("options", "message"),
    [({"users": 1001}, "users.*got 1001"), ({"users": 0}, "users.*got 0"), ({"split": "half"}, "partial, binary")],
)
def test_limits(options, message):
    with pytest.raises(ValueError, match=message):
        gym.make(ID, **options)
