"""Arrivals, Doppler shifts and a scenario's common mistakes, as the tasks and their reports meet them."""

import math
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

from mec_gym import Block, ScoreWarning, evaluate
from mec_gym.scenarios import PRESETS
from mec_gym.tasks import make_task

pytestmark = pytest.mark.filterwarnings("error")
HANDSET = Path(__file__).parents[1] / "data" / "handset.toml"
IDS = ("MecOffload-v0", "MecBinary-v0", "MecDeadline-v0", "MecQueue-v0", "MecPairing-v0")
ARRIVALS = [({"probability": 0.3}, 0.3, 0.7), ({"poisson_mean": 1.2}, 1.2, math.exp(-1.2))]


def noted(policy, scenario, match, env_id="MecBinary-v0"):
    with pytest.warns(ScoreWarning) as caught:
        report = evaluate(policy, env_id, 3, scenario=scenario)
    assert [str(warning.message) for warning in caught] == list(report.notes)
    assert sum(match in note for note in report.notes) == 1
    return report


def test_dead_helper_links_name_the_key_for_a_direct_uplink():
    def channel(rng, blocks):
        return np.tile([0, 1e-9, 0], (blocks, 1))

    assert noted("local", {"channel": channel}, "has_helper = false").score == approx(1)
    mended = evaluate("local", "MecBinary-v0", 3, scenario={"channel": channel, "system": {"has_helper": False}})
    assert mended.score < 0.1 and not mended.notes


def test_a_loss_given_at_one_kilometre_names_the_least_distance():
    noted("ap", {"extends": HANDSET, "system": {"cycles_per_bit": 1000}}, "min_distance_m")
    mended = {"extends": HANDSET, "system": {"cycles_per_bit": 1000}, "geometry": {"min_distance_m": "10 m"}}
    assert not make_task("MecBinary-v0", scenario=mended).notes()


def test_a_server_of_one_cycle_a_bit_is_noted_unless_it_is_meant():
    mistaken = noted("ap", {"system": {"ap_max_cpu_hz": "10 GHz"}}, "cycles_per_bit")
    meant = evaluate("ap", "MecBinary-v0", 3, scenario={"system": {"ap_max_cpu_hz": 1e13, "ap_cycles_per_bit": 1000}})
    assert meant.score == approx(mistaken.score) and not meant.notes


@pytest.mark.parametrize("env_id", [*IDS, "MecCell-v0"])
def test_every_task_carries_the_scenarios_notes(env_id):
    assert any("min_distance_m" in note for note in make_task(env_id, scenario=HANDSET).notes())


@pytest.mark.parametrize("preset", PRESETS)
def test_the_presets_stay_quiet(preset):
    assert not make_task("MecBinary-v0", scenario=preset).notes()


@pytest.mark.parametrize(("keys", "tasks", "empty"), ARRIVALS)
def test_pairing_draws_each_users_arrivals(keys, tasks, empty):
    task = make_task("MecPairing-v0", scenario={"task": keys})
    bits = task.user_rows(task.draw([np.random.default_rng(0)] * 20)[0]).task_bits
    assert (bits.mean(), (bits == 0).mean()) == approx((1.1e5 * tasks, empty), rel=0.05)
    assert (bits == 0).all(axis=-2).mean() == approx(empty**6, abs=0.02)


@pytest.mark.parametrize("keys", [keys for keys, *_ in ARRIVALS])
def test_the_deadline_task_says_that_it_has_no_arrivals(keys):
    (note,) = make_task("MecDeadline-v0", scenario={"task": keys}).notes()
    assert note.startswith(f"task.{next(iter(keys))} plays no part")


@pytest.mark.parametrize("env_id", ["MecOffload-v0", "MecBinary-v0", "MecPairing-v0"])
@pytest.mark.parametrize(
    "scenario", [{"task": {"probability": 0.1}}, {"task": {"poisson_mean": 0.5}}, {"fading": {"doppler_hz": 6}}]
)
def test_rewards_and_scores_stay_in_scale(env_id, scenario):
    options = {"scenario": scenario, "late_price": "auto", "reward": "log"}
    envs = gym.make_vec(env_id, 200, **options)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    assert np.abs(envs.step(envs.action_space.sample())[1]).max() < 10
    assert evaluate("oracle", env_id, 2, **options).score == approx(1, abs=1e-4)


def test_power_spent_on_an_empty_block_is_held_against_the_mean_task():
    env = gym.make("MecOffload-v0", scenario={"task": {"bits": 1e5, "probability": 0.5}}, reward="log")
    env.reset(
        options={"block": Block(task_bits=0, duration_s=0.1, gain_user_helper=0, gain_user_ap=0, gain_helper_ap=0)}
    )
    # 10 W for 0.1 s, where computing 100 kbit takes 0.1 J.
    assert env.step(np.ones(7))[1] == approx(-math.log(11))
