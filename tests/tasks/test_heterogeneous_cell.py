from functools import partial
from itertools import product
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from pettingzoo.test import parallel_api_test
from pytest import approx

from mec_gym import (
    Allocation,
    Block,
    curve,
    evaluate,
    make_policy,
    parallel_env,
    physical,
    policy_names,
    record,
    solve_cell,
    to_action,
    to_allocation,
    to_block,
    to_observation,
)
from mec_gym.training import train

ID = "MecCell-v0"
GAINS = ("gain_user_helper", "gain_user_ap", "gain_helper_ap")
SHORT = {"episode_blocks": 5}
DIRECT = {"extends": "rayleigh", "system": {"has_helper": False}}
LISTED = {
    "extends": "rayleigh",
    "users": [
        {"has_helper": False, "user_capacitance": 2e-27, "user_max_power_w": 1},
        {"user_max_cpu_hz": 5e8, "snr_gap": 2, "helper_noise_w": 3e-10},
        {"ap_distance_m": 150, "cycles_per_bit": 700, "probability": 0.5},
    ],
}
MIXED = {"extends": "urban", "each_user": {"has_helper": [False, True]}, "task": {"probability": 0.7}}
SCENARIOS = {"urban": "urban", "direct": DIRECT, "listed": LISTED, "mixed": MIXED, "drawn": "cells-test"}
every_scenario = pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)
both_splits = pytest.mark.parametrize("split", ["partial", "binary"])
pytestmark = pytest.mark.filterwarnings("ignore::mec_gym.ScoreWarning")


def test_each_user_runs_on_its_own_hardware():
    env = gym.make(ID, scenario=LISTED, late_price=1e-4)
    env.reset(options={"block": Block(task_bits=1e5, duration_s=0.1, **dict.fromkeys(GAINS, 1e-10))})
    info = env.step(np.zeros(3, int))[4]
    assert (info["energy_j"], info["late_bits"]) == approx((0.2 + 0.1 / 8 + 0.1 * 0.7**3, 5e4))


@pytest.mark.parametrize(("split", "action"), [("binary", [1, 0]), ("partial", [-1, 1])])
def test_without_helpers_the_agent_is_offered_none(split, action):
    env = gym.make(ID, scenario=DIRECT, users=2, split=split)
    env.reset(options={"block": Block(task_bits=1e5, duration_s=0.1, **dict(zip(GAINS, (0, 2e-10, 0), strict=True)))})
    time_s = 0.1 - 1e5 / 5e9
    assert env.step(np.array(action))[4]["cost_j"] == approx(0.1 + time_s * (2 ** (0.1 / time_s) - 1) / 2)
    assert "helper" not in policy_names(env)
    with pytest.raises(ValueError, match="Nobody has a helper"):
        make_policy("helper", env)


@every_scenario
@both_splits
def test_observations_determine_the_optimum_and_no_rule_beats_it(scenario, split):
    env = gym.make(ID, scenario=scenario, split=split, coding="relative", **SHORT)
    scores = {name: evaluate(make_policy(name, env).__call__, env, 4).score for name in policy_names(env)}
    assert scores["oracle"] > 0.9999
    assert 0 < min(scores.values()) < max(scores.values()) < 1 + 1e-6


@pytest.mark.parametrize("scenario", ["urban", MIXED, "cells-test"], ids=["urban", "mixed", "drawn"])
def test_the_oracle_equals_brute_force(scenario):
    choices = gym.make(ID, scenario=scenario).action_space.nvec[0]
    actions = np.array(list(product(range(choices), repeat=4)))
    envs = gym.make_vec(ID, len(actions), users=4, scenario=scenario, episode_blocks=1)
    for seed in range(5):
        chosen = make_policy("oracle", envs)(envs.reset(seed=[seed] * len(actions))[0][0])
        rewards = envs.step(actions)[1]
        assert rewards[(actions == chosen).all(axis=1)][0] == approx(rewards.max(), rel=1e-6)


def test_the_coding_changes_no_cost():
    scores = [evaluate("own-best", ID, 2, coding=coding, **SHORT).score for coding in ("absolute", "relative")]
    assert scores[0] == approx(scores[1])


def test_the_absolute_coding_is_refused_only_where_it_would_hide_the_hardware():
    with pytest.raises(ValueError, match=r"cycles_per_bit varies.*coding='relative'"):
        gym.make(ID, scenario="urban", coding="absolute")
    scattered = {"each_user": {"ap_distance_m": [150, 300]}}
    assert evaluate("oracle", ID, 1, scenario=scattered, coding="absolute", **SHORT).score == approx(1)


def test_the_notes_include_the_scenarios():
    slow = {"each_user": {"user_max_cpu_hz": [5e8, 1e9]}}
    assert any("ap_cycles_per_bit" in note for note in evaluate("local", ID, 1, scenario=slow, **SHORT).notes)


@both_splits
@pytest.mark.filterwarnings("error")
def test_pettingzoos_own_test(split):
    parallel_api_test(parallel_env(env_id=ID, scenario="urban", users=3, split=split, **SHORT), num_cycles=12)


def test_each_agent_pays_its_own_cells_late_price():
    team, env = parallel_env(env_id=ID, scenario="cells-test"), gym.make(ID, scenario="cells-test")
    for seed in range(3):
        team.reset(seed=seed), env.reset(seed=seed)
        rewards = team.step(dict.fromkeys(team.agents, 1))[1]
        assert sum(rewards.values()) == approx(env.step(np.ones(10, int))[1])


@every_scenario
@both_splits
def test_solve_cell_scores_one_in_physical_units(scenario, split):
    for batched in (False, True):
        table = record(
            physical(partial(solve_cell, split=split), batched), ID, 2, scenario=scenario, split=split, **SHORT
        )
        assert table["cost_j"].to_numpy() == approx(table["oracle_cost_j"].to_numpy())


def test_each_user_has_its_own_power_cap():
    def sending(powers_w):
        allocation = Allocation(slots_s=[0, 0.01, 0], bits=[0, 0, 0], powers_w=np.outer(powers_w, [0, 1, 0]))
        return evaluate(physical(lambda block, systems: allocation), ID, 1, scenario=LISTED, **SHORT)

    assert sending([1, 2, 2]).energy_j == approx(0.05)
    with pytest.raises(ValueError, match=r"for user 0, .* is 2 W, over user_max_power_w = 1\b"):
        sending([2, 2, 2])


@every_scenario
@both_splits
def test_the_conversions_agree_with_the_environment(scenario, split):
    env = gym.make(ID, scenario=scenario, split=split)
    observation = env.reset(seed=1)[0]
    block, action = to_block(observation, env), make_policy("oracle", env)(observation)
    assert to_observation(block, env) == approx(observation, abs=1e-5)
    allocation = to_allocation(action, block, env)
    again = to_allocation(to_action(allocation, observation, env), observation, env)
    assert again.bits == approx(allocation.bits, abs=1)
    assert allocation.bits.sum() == approx(block.task_bits.sum() - env.step(action)[4]["late_bits"])


@pytest.mark.parametrize("scenario", ["urban", LISTED, MIXED], ids=["urban", "listed", "mixed"])
def test_an_observation_alone_gives_its_block_and_a_cell_with_its_optimum(scenario):
    env = gym.make(ID, scenario=scenario)
    observation, task = env.reset(seed=0)[0], env.unwrapped.task
    true = task.offered(env.unwrapped.episodes.state)[0]
    best_j = env.step(make_policy("oracle", env)(observation))[4]["cost_j"]
    env.reset(seed=1)
    block = to_block(observation, env)
    assert block.gain_user_ap == approx(true.gain_user_ap, rel=1e-5, abs=0)
    assert block.task_bits == approx(true.task_bits, rel=1e-5)
    action = make_policy(physical(partial(solve_cell, split="binary")), env)(observation)
    env.reset(seed=0)
    assert env.step(action)[4]["cost_j"] == approx(best_j)


def test_a_block_needs_a_running_episode_where_systems_are_drawn():
    envs = gym.make_vec(ID, 3, scenario="urban")
    block = Block(task_bits=[1e4] * 10, duration_s=0.1, **dict.fromkeys(GAINS, 1e-10))
    with pytest.raises(ValueError, match="Pass the running environment"):
        to_observation(block, envs)
    observations = envs.reset(seed=0)[0]
    assert np.array_equal(to_observation(to_block(observations, envs), envs), observations)
    with pytest.raises(ValueError, match="a block for each, not 1"):
        to_observation(block, envs)


def test_curves_over_users_and_over_their_ranges():
    table = curve(["local"], "users", [1, 4], ID, 50, scenario="urban", episode_blocks=1)
    assert table["energy_j"][1] / table["energy_j"][0] == approx(4, rel=0.4)
    table = curve(
        ["local", "oracle"], "each_user.ap_distance_m", [[50, 100], "400 m"], ID, 2, scenario="urban", **SHORT
    )
    local_j, oracle_j = table["cost_j"].to_numpy().reshape(2, 2).T
    assert local_j[0] == local_j[1] and oracle_j[0] < oracle_j[1]


def test_a_stored_run_on_each_users_own_trace_opens():
    Path("gains.csv").write_text("a,b\n" + "-100,-110\n-103,-107\n" * 10)
    users = [{"trace": {"columns": {"user_ap": name}}} for name in "ab"]
    scenario = {"extends": "urban", "trace": {"path": "gains.csv", "unit": "db"}, "users": users}
    recipe = {"checkpoints": 1, "hidden": [8, 8]}
    run = train("graph", "runs/own", ID, steps=128, recipe=recipe, scenario=scenario, episode_blocks=20)
    table = record(run, episodes=1)
    assert {*np.round(10 * np.log10(table["gain_user_ap_1"]))} == {-110, -107}
