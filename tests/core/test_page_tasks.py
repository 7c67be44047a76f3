"""The three tasks of the page on own tasks, against hand calculations and through everything that they are promised."""

import json
import math
import re
from itertools import product
from pathlib import Path

import cloudpickle
import cvxpy as cp
import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import data_equivalence
from pettingzoo.test import parallel_api_test
from pytest import approx

import mec_gym
from mec_gym import Leaderboard, evaluate

pytestmark = pytest.mark.usefixtures("page")
RULES = {"ThreeServers-v0": "local", "Battery-v0": "greedy", "SumRate-v0": "equal"}
SHORT = {"episode_blocks": 4}
RADIO_WORDS = re.compile(r"helper|\blate\b|energy|outage", re.IGNORECASE)
each_task = pytest.mark.parametrize("env_id", RULES)


def test_they_are_short_and_need_only_public_names(modules):
    assert len(modules) == 3
    for text in modules.values():
        assert len(text.splitlines()) <= 65 and "helper" not in text.lower()
        assert {*re.findall(r"mec_gym\.(\w+)", text)} <= {*mec_gym.__all__}


@each_task
def test_it_passes_the_checks_and_its_oracle_scores_1(env_id):
    mec_gym.check_task(env_id, **SHORT)
    report = evaluate("oracle", env_id, 3, **SHORT)
    assert report.score == approx(1, abs=1e-6) and not report.notes


def test_three_servers_match_a_hand_calculation():
    table = mec_gym.record(lambda _: [0, 3, 3, 1], "ThreeServers-v0", 2, **SHORT)
    by_hand_s = (
        table.task_bits_0 * 500 / 1e9
        + table.task_bits_1 * (1 / table.rates_bps_1_2 + 500 / 4e9)
        + table.task_bits_2 * (1 / table.rates_bps_2_2 + 500 / 4e9)
        + table.task_bits_3 * (1 / table.rates_bps_3_0 + 500 / 2e9)
    )
    report = evaluate(lambda _: [0, 3, 3, 1], "ThreeServers-v0", 2, **SHORT)
    assert table.time_s.to_numpy() == approx(by_hand_s) and report.value == approx(by_hand_s.mean())
    assert report.score == approx(table.reference_time_s.sum() / by_hand_s.sum()) and report.score < 1
    assert table.regret.to_numpy() == approx(by_hand_s - table.reference_time_s)
    assert report.figures == {"mean_offloaded_share": 0.75}


def test_water_filling_matches_a_convex_solver_and_a_gain_is_scored_as_policy_over_optimum():
    table = mec_gym.record("equal", "SumRate-v0", 1, **SHORT)
    snr_per_w = table.filter(like="snr_per_w").to_numpy()
    powers_w = cp.Variable(snr_per_w.shape, nonneg=True)
    best = cp.Problem(cp.Maximize(cp.sum(cp.log1p(cp.multiply(snr_per_w, powers_w)))), [cp.sum(powers_w, 1) <= 0.2])
    best_bps = best.solve() / np.log(2) * 180e3 / 4
    equal_bps = 180e3 * np.log2(1 + 0.05 * snr_per_w).sum() / 4
    report = evaluate("equal", "SumRate-v0", 1, **SHORT)
    assert (report.value, report.reference_value, report.score) == approx((equal_bps, best_bps, equal_bps / best_bps))
    assert (table.regret > 0).all()


def test_the_charge_carries_over_and_the_plan_matches_a_search_of_all_plans():
    table = mec_gym.record(lambda _: 2, "Battery-v0", 1, **SHORT)

    def bits_of(plan):
        charge, bits = 5, 0
        for asked, harvest, snr_per_j in zip(plan, table.harvest, table.snr_per_j, strict=True):
            bits += 1e4 * math.log2(1 + snr_per_j * 1e-3 * min(asked, charge))
            charge = min(max(charge - asked, 0) + harvest, 10)
        return bits

    report = evaluate(lambda _: 2, "Battery-v0", 1, **SHORT)
    assert table.charge[:2].tolist() == [5, 3 + table.harvest[0]] and report.unit == "episode"
    assert report.value == approx(bits_of([2] * 4))
    assert report.reference_value == approx(max(map(bits_of, product(range(11), repeat=4))))


@each_task
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_native_vector_equals_gymnasiums_own(env_id, mode):
    ours = gym.make_vec(env_id, 3, autoreset_mode=mode, **SHORT)
    theirs = gym.make_vec(env_id, 3, "sync", {"autoreset_mode": mode}, **SHORT)
    assert data_equivalence(ours.reset(seed=1), theirs.reset(seed=1))
    ours.action_space.seed(0)
    for _ in range(11):
        actions = ours.action_space.sample()
        assert data_equivalence(ours.step(actions), theirs.step(actions))


@each_task
def test_an_own_loop_gets_the_score_and_the_regret_of_evaluate(env_id):
    scored = mec_gym.ScoredEnv(env_id, 3, **SHORT)
    env = mec_gym.RegretInfo(scored)
    policy = mec_gym.make_policy(RULES[env_id], env)
    rewards, regrets = [], []
    while not scored.finished:
        observation, _ = env.reset()
        for _ in range(4):
            observation, reward, terminated, truncated, info = env.step(policy(observation))
            rewards.append(reward)
            regrets.append(info["regret"])
        assert (terminated, truncated) == (env_id == "Battery-v0", env_id != "Battery-v0")
    report = evaluate(RULES[env_id], env_id, 3, **SHORT)
    table = scored.record()
    assert scored.report().score == approx(report.score)
    sign = 1 if report.objective.maximise else -1
    assert rewards == approx(sign * table[report.objective.name].to_numpy())
    assert regrets == approx(table.regret.to_numpy(), abs=1e-4 * report.value)


@each_task
def test_the_oracle_acts_in_a_vector_whose_episodes_restart(env_id):
    envs = gym.make_vec(env_id, 2, autoreset_mode="SameStep", **SHORT)
    oracle = mec_gym.make_policy("oracle", envs)
    observations, _ = envs.reset(seed=[2**32, 2**32 + 1])  # The seeds of an evaluation's first episodes.
    total = 0
    for _ in range(4):
        observations, rewards, *_ = envs.step(oracle(observations))
        total += abs(rewards.sum())
    assert total == approx(evaluate("random", env_id, 2, **SHORT).totals.reference.sum(), rel=1e-5)
    assert oracle(observations).shape == envs.action_space.shape


def test_reports_name_the_objective_its_unit_and_the_kind_of_reference():
    servers, battery, rate = (evaluate(rule, env_id, 3, **SHORT) for env_id, rule in RULES.items())
    assert re.search(r"against the optimum; time [\d.]+ s per block", str(servers))
    assert re.search(r"against the clairvoyant bound .*; data [\d.]+ kbit per episode", str(battery))
    assert re.search(r"rate [\d.]+ kbit/s per block", str(rate)) and rate.latex_row().endswith(r"kbit/s \\")
    stored = json.loads(json.dumps(rate.to_dict(), allow_nan=False))
    assert stored["objective"] == {"name": "rate_bps", "unit": "bit/s", "maximise": True} and "energy_j" not in stored
    assert cloudpickle.loads(cloudpickle.dumps(rate)) == rate and rate.energy_j is None and not rate.leaves_work


@each_task
def test_compare_finds_the_better_policy_whether_it_minimises_or_maximises(env_id):
    result = mec_gym.compare("oracle", "random", env_id, 30, **SHORT)
    assert 0 < result.low < result.difference < result.high
    assert "oracle is better than random" in str(result) and not RADIO_WORDS.search(str(result))


def test_the_interval_of_a_gain_covers_its_true_score():
    truth = evaluate("equal", "SumRate-v0", 2000, 999, episode_blocks=20).score
    reports = [evaluate("equal", "SumRate-v0", 8, seed, **SHORT) for seed in range(150)]
    covered = np.mean([report.score_low <= truth <= report.score_high for report in reports])
    assert covered >= 0.92 and np.median([report.score_high - report.score_low for report in reports]) < 0.3


def test_a_curve_varies_a_parameter_and_its_axes_name_the_objective():
    table = mec_gym.curve(["oracle", "equal"], "sum_rate.bandwidth_hz", ["1 MHz", "2 MHz"], "SumRate-v0", 5, **SHORT)
    equal = table[table.policy == "equal"]
    assert equal.value.tolist() == [1e6, 2e6] and equal.rate_bps.iloc[1] == approx(2 * equal.rate_bps.iloc[0])
    assert ((table.rate_bps_low < table.rate_bps) & (table.rate_bps < table.rate_bps_high)).all()
    mec_gym.plot_curve(table, "figure")
    axes = mec_gym.plot_curve(pd.read_csv("figure/curve.csv")).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("bandwidth (MHz)", "rate per block (Mbit/s)")
    with pytest.raises(ValueError, match=r"Did you mean 'sum_rate\.budget_w'"):
        mec_gym.curve(["equal"], "sumrate.budget_w", [1], "SumRate-v0")


def test_a_board_has_the_tasks_presets_and_objective_and_opens_again():
    board = mec_gym.benchmark({"mine": "equal"}, "SumRate-v0")
    board.save("board")
    assert Leaderboard.load("board/leaderboard.json").boards == board.boards
    assert [*board.boards[0]["options"]] == ["default", "weak"] and board.boards[0]["suite_version"] == 1
    assert json.loads(Path("board/leaderboard.json").read_text())["version"] == 3
    for suffix in ("md", "tex", "html"):
        text = re.sub(
            r"<style>.*</style>|base64,[^\"]*", "", Path(f"board/leaderboard.{suffix}").read_text(), flags=re.S
        )
        assert "Mean rate per block" in text and "kbit/s" in text and not RADIO_WORDS.search(text)
    assert pd.read_csv("board/leaderboard.csv").objective_unit.unique().tolist() == ["bit/s"]


def test_pettingzoo_gives_each_user_its_own_part_and_its_own_reward():
    team = mec_gym.parallel_env(env_id="ThreeServers-v0", **SHORT)
    parallel_api_test(team, 10)
    joint = gym.make("ThreeServers-v0", **SHORT)
    views, _ = team.reset(seed=3)
    observation, _ = joint.reset(seed=3)
    assert views["user_2"][:4].tolist() == observation[8:12].tolist()
    rewards = team.step(dict(zip(team.agents, [0, 1, 1, 2], strict=True)))[1]
    assert sum(rewards.values()) == approx(joint.step([0, 1, 1, 2])[1])
    assert rewards["user_0"] == approx(-observation[0] * 1e6 * 500 / 1e9)
    with pytest.raises(ValueError, match="needs a user_split"):
        mec_gym.parallel_env(env_id="SumRate-v0")


def test_the_plain_frame_shows_only_the_tasks_own_quantities_and_a_task_can_draw_its_own():
    env = gym.make("Battery-v0", render_mode="ansi")
    env.reset(seed=0)
    assert "charge: 5" in env.render() and "action" not in env.render()
    env.step(2)
    assert "spent: 2 mJ" in env.render() and "next charge" in env.render() and not RADIO_WORDS.search(env.render())
    for env_id, has_bars in (("Battery-v0", False), ("SumRate-v0", True)):
        env = gym.make(env_id, render_mode="rgb_array")
        env.reset(seed=0)
        env.step(np.full(4, 0.05) if has_bars else 1)
        frame = env.render()
        assert frame.shape == (480, 720, 3) and ((frame != 255).any(axis=2).mean() > 0.3) == has_bars


def test_a_data_set_holds_its_actions_and_replays(monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", "sets")
    dataset = minari.load_dataset(mec_gym.write_dataset("oracle", "SumRate-v0", 2, noise=0.1, episode_blocks=50))
    env = dataset.recover_environment()
    env.reset(seed=int(next(iter(dataset.storage.get_episode_metadata([0])))["seed"]))
    assert [env.step(action)[1] for action in dataset[0].actions] == approx(dataset[0].rewards)
    assert dataset.storage.metadata["ref_min_score"] < dataset.storage.metadata["ref_max_score"]


def test_the_commands_take_its_flags_and_speak_of_its_objective(python):
    Path("narrow.toml").write_text('[sum_rate]\nbandwidth_hz = "15 kHz"\n')
    output = python("""
import sys
from mec_gym.cli.main import main
for line in (
    "scenario narrow.toml",
    "evaluate --channels 2 --scenario narrow.toml --episodes 3 --record steps.csv",
    "compare oracle equal --episodes 5",
    "curve equal --over channels --values 2,3 --episodes 2",
    "benchmark --episodes 2",
    "render --frames 2",
    "evaluate --trace gains.csv",
):
    sys.argv = ["mec-gym", *line.split(), "--env", "sum_rate:SumRate-v0"]
    try:
        main()
    except SystemExit as stop:
        print("exit:", stop.code)
""").stdout
    assert output.count("exit: 0") == 6 and "scenarios have no trace" in output
    assert "bandwidth_hz = 15000.0" in output and "the policy's rate over the reference's" in output
    assert not RADIO_WORDS.search(output)
    assert {"snr_per_w_1", "powers_w_1", "reference_action_1"} <= {*pd.read_csv("steps.csv")}


def test_a_stored_board_of_version_3_opens_whole():
    (board,) = Leaderboard.load(Path(__file__).parents[1] / "data/formats/3/leaderboard.json").boards
    row = next(row for row in board["rows"] if (row["policy"], row["scenario"]) == ("equal", "weak"))
    report = evaluate("equal", "SumRate-v0", board["episodes"], board["seed"], scenario="weak")
    assert (row["score"], row["value"], row["energy_j"]) == (approx(report.score), approx(report.value), None)
    assert board["objective"] == report.to_dict()["objective"]
