"""Every caller agrees on which task a policy is for."""

import json
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers as w
from pytest import approx
from stable_baselines3 import PPO
from typer.testing import CliRunner

import mec_gym
from mec_gym import ScoredEnv, ScoreWarning, benchmark, compare, curve, evaluate, make_policy, record
from mec_gym.cli.main import app
from mec_gym.training import export_policy, make_sb3_env, train

pytestmark = pytest.mark.filterwarnings("error::mec_gym.ScoreWarning")
SHORT = {"episode_blocks": 4}


def command(line):
    return json.loads(CliRunner().invoke(app, [*line.split(), "--json"], catch_exceptions=False).stdout)


def test_an_exported_policy_brings_its_scenario_and_options_to_every_caller():
    options = {"power": "optimal", "scenario": "heavy", **SHORT}
    model = PPO("MlpPolicy", gym.make("MecOffload-v0", **options), seed=0)
    export_policy(model, "mine.npz")
    expected = approx(evaluate(model, episodes=2, **options).score, rel=1e-4)
    table = record("mine.npz", episodes=2)
    assert evaluate("mine.npz", episodes=2).score == table.oracle_cost_j.sum() / table.cost_j.sum() == expected
    assert compare("mine.npz", "local", episodes=2).first_score == expected
    assert curve(["mine.npz"], "task.duration_s", [0.1], episodes=2).score[0] == expected
    assert command("evaluate mine.npz --episodes 2")["reports"][0]["score"] == expected
    assert command("curve mine.npz --over task.duration_s --values 0.1 --episodes 2")["rows"][0]["score"] == expected
    assert mec_gym.write_dataset("mine.npz", episodes=1, out="data").startswith("mec-gym/offload-optimal/heavy")
    board = benchmark({"mine": "mine.npz"}, built_in=False, episodes=1, scenarios=["paper"]).boards[0]
    assert board["interface"] == "offload-optimal" and board["rows"][0]["trained_on"] == "heavy"
    assert command("benchmark mine.npz --only --episodes 1 --scenario paper")["boards"][0]["rows"][0][
        "score"
    ] == approx(board["rows"][0]["score"])


def test_an_exported_policy_that_fits_the_defaults_says_where_it_was_trained():
    export_policy(PPO("MlpPolicy", gym.make("MecOffload-v0", scenario="mobile")), "mine.npz")
    with pytest.warns(ScoreWarning, match="trained on scenario 'mobile'"):
        evaluate("mine.npz", episodes=1)


def test_a_benchmark_takes_the_arguments_of_evaluate():
    def zeros(observations):
        return np.zeros((len(observations), 7))

    board = benchmark({"mine": zeros}, built_in=False, episodes=2, batched=True, max_episode_steps=3).boards[0]
    expected = evaluate(lambda _: np.zeros(7), episodes=2, seed=board["seed"], scenario="paper", episode_blocks=3)
    assert board["rows"][0]["batched"] and board["rows"][0]["score"] == approx(expected.score)


def test_a_time_limit_is_an_option_as_in_gymnasium():
    report = evaluate("oracle", episodes=2, max_episode_steps=10, render_mode=None)
    assert report.blocks == 20 and report.score > 0.999


def test_a_rule_made_for_another_system_is_noted_only_if_it_acts_otherwise():
    assert evaluate(make_policy("oracle"), episodes=1, scenario="mobile").score > 0.999
    for name, scenario in [("oracle", "phone"), ("mean-channel", "mobile")]:
        with pytest.warns(ScoreWarning, match="made for other options or another scenario"):
            evaluate(make_policy(name), episodes=1, scenario=scenario)


def test_policies_that_do_not_meet_the_same_wrappers_are_noted():
    def halve(env):
        return w.TransformAction(env, lambda action: action / 2, env.action_space)

    agent = make_policy("local")
    with pytest.warns(ScoreWarning, match="local: It is played bare, and the others through wrappers"):
        assert compare(lambda seen: agent(seen), "local", episodes=2, wrappers=halve, **SHORT).difference != 0
    assert compare(lambda seen: agent(seen), agent, episodes=2, wrappers=halve, **SHORT).difference == 0


def test_a_command_refuses_two_environments():
    with pytest.raises(ValueError, match="MecBinary-v0, MecQueue-v0"):
        command("benchmark --env MecBinary-v0 --env MecQueue-v0 mine=random --only --episodes 2")


@pytest.mark.parametrize("score", [evaluate, record])
def test_the_number_of_episodes_is_checked_before_the_policy_is_loaded(score):
    with pytest.raises(ValueError, match=r"episodes.* must be a whole number"):
        score("no-such-policy", episodes=0)


def test_a_curve_checks_its_arguments_before_any_work():
    def never(observation):
        raise AssertionError("The work began.")

    for mistake, message in [({"seed": 2**40}, "seed"), ({"episodes": 200}, r"episodes \(of 1,000,000")]:
        with pytest.raises(ValueError, match=message):
            curve([never], "episode_blocks", [2, 10**6], **{"episodes": 1} | mistake)


@pytest.mark.parametrize("takes_options", [True, False])
def test_an_id_registered_around_one_of_ours_goes_wherever_an_id_does(takes_options):
    make, options = partial(gym.make, "MecOffload-v0", power="minimal", **SHORT), {"power": "minimal", **SHORT}
    gym.register("Mine-v0", (lambda **more: make(**more)) if takes_options else lambda: make())
    expected = evaluate("local", episodes=2, **options)
    assert evaluate("local", "Mine-v0", 2) == expected and make_policy("ppo", "Mine-v0").interface == "offload-minimal"
    assert command("evaluate local --env Mine-v0 --episodes 2")["reports"][0]["score"] == expected.score
    assert ScoredEnv("Mine-v0").action_space == make_sb3_env("Mine-v0", 2).action_space == make().action_space
    heavy = evaluate("local", episodes=2, seed=2_000_000, scenario="heavy", **options).score
    assert evaluate("local", "Mine-v0", 2, 2_000_000, scenario="heavy").score == heavy
    assert benchmark({"a": "local"}, "Mine-v0", built_in=False, episodes=2).boards[0]["rows"][-1]["score"] == heavy
    assert curve(["local"], "task.duration_s", [0.1], "Mine-v0", 2).score[0] == expected.score
    train("imitation", "run", "Mine-v0", steps=256, recipe={"checkpoints": 1})
    assert json.loads(Path("run/run.json").read_text())["settings"]["options"]["power"] == "minimal"


def test_a_registered_ids_wrappers_and_limit_are_played_or_said_to_be_left_out():
    gym.register("Mine-v0", lambda: w.FrameStackObservation(gym.make("MecBinary-v0"), 2), max_episode_steps=3)
    report = evaluate(lambda frames: frames.shape[0], "Mine-v0", 2)
    assert (
        report.score
        == evaluate("ap", "Mine-v0", 2).score
        == evaluate("ap", "MecBinary-v0", 2, max_episode_steps=3).score
    )
    with pytest.warns(ScoreWarning, match="TimeLimit, FrameStackObservation.*left out"):
        ScoredEnv("Mine-v0")
    with pytest.raises(ValueError, match="Unknown environment 'CartPole-v1'"):
        evaluate("random", "CartPole-v1")


def test_the_queue_offers_what_its_page_says_and_has_no_observation_of_a_block():
    def idle(block, system, dropped_bits):
        dropped.append(dropped_bits)
        return mec_gym.Allocation(slots_s=[0, 0, 0], bits=[0, 0, 0], powers_w=[0, 0, 0])

    dropped = []
    evaluate(mec_gym.physical(idle), "MecQueue-v0", 1, scenario="paper", buffer_bits=2.5e5, **SHORT)
    assert dropped == [0, 0, 5e4, 1e5]
    with pytest.raises(ValueError, match="also holds dropped_bits"):
        mec_gym.to_observation(mec_gym.sample_blocks(1), "MecQueue-v0")
