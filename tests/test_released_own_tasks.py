"""Tasks that a user wrote for version 0.3 still give what they gave there. Never regenerate the data.

`own_tasks.json` has each task's options and what 0.3 returned. `own_pickles.xz` has an environment of each, pickled in
the middle of an episode, and `own_run.tar.xz` a finished run.
"""

import importlib.util
import json
import lzma
import pickle
import sys
import tarfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

import mec_gym

DATA = Path(__file__).parent / "data" / "released" / "0.3"
CASES = json.loads((DATA / "own_tasks.json").read_text())
# Version 0.3 could not draw a `Team` that a user wrote.
DRAWN = [env_id for env_id in CASES if "texts" in CASES[env_id]]
# The time varies, a format may get a new version, and later versions may correct the interval and the notes.
VARYING = {"decision_time_s", "version", "score_low", "score_high", "notes"}


@pytest.fixture(autouse=True)
def _own_tasks(monkeypatch):
    """Import the user's module anew, since registrations end with each test."""
    spec = importlib.util.spec_from_file_location("own_tasks", DATA / "own_tasks.py")
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "own_tasks", module)
    spec.loader.exec_module(module)


def assert_keeps(new, old):
    """All that `old` holds is in `new`, whose dicts may hold more."""
    if isinstance(old, dict):
        if "late_j" in old:  # Version 0.3 took every cost but energy for lateness.
            new = new | {"late_j": new["late_j"] + new["other_j"]}
        for key in old.keys() - VARYING:
            assert_keeps(new[key], old[key])
    elif isinstance(old, list):
        for new_item, old_item in zip(new, old, strict=True):
            assert_keeps(new_item, old_item)
    elif isinstance(old, float):
        assert new == approx(old, rel=1e-5, abs=1e-9)
    else:
        assert new == old


def assert_steps(env, stored):
    for action, old_step in zip(stored["actions"], stored["steps"], strict=True):
        step = env.step(action if isinstance(action, dict) else np.array(action))
        assert_keeps(step, old_step)


def assert_first_steps(env, stored):
    assert_keeps(env.reset(seed=7), stored["reset"])
    assert_steps(env, stored)


@pytest.mark.parametrize("env_id", CASES)
def test_a_single_environment_takes_the_same_steps(env_id):
    case = CASES[env_id]
    env = gym.make(env_id, **case["options"])
    assert_first_steps(env, case["single"])


@pytest.mark.parametrize("env_id", CASES)
def test_a_vector_environment_takes_the_same_steps(env_id):
    case = CASES[env_id]
    envs = gym.make_vec(env_id, 2, **case["options"])
    assert_first_steps(envs, case["vector"])


@pytest.mark.parametrize("env_id", CASES)
def test_each_step_has_the_same_regret(env_id):
    case = CASES[env_id]
    env = mec_gym.RegretInfo(gym.make(env_id, **case["options"]))
    assert_first_steps(env, case["regret"])


def test_a_team_takes_the_same_steps_in_pettingzoo():
    case = CASES["Crew-v0"]
    env = mec_gym.parallel_env(env_id="Crew-v0", **case["options"])
    assert_first_steps(env, case["parallel"])


@pytest.mark.parametrize("env_id", CASES)
def test_policies_get_the_same_reports(env_id):
    case = CASES[env_id]
    for policy, old_report in case["reports"].items():
        report = mec_gym.evaluate(policy, env_id, episodes=3, **case["options"])
        assert_keeps(report.to_dict(), old_report)


def test_a_policy_in_physical_units_gets_the_same_report():
    case = CASES["WakeUp-v0"]
    policy = mec_gym.physical(mec_gym.solve)
    report = mec_gym.evaluate(policy, "WakeUp-v0", episodes=3, **case["options"])
    assert_keeps(report.to_dict(), case["physical"])


def test_the_note_of_a_task_reaches_its_report():
    with pytest.warns(mec_gym.ScoreWarning) as warnings:
        report = mec_gym.evaluate("home", "WakeUp-v0", episodes=1, episode_blocks=4, wake_up_j=100.0)
    note = "Waking up costs so much that the radio is never used."
    assert note in report.notes
    assert any(note in str(warning.message) for warning in warnings)


@pytest.mark.parametrize("env_id", CASES)
def test_a_record_has_the_same_columns_and_sums(env_id):
    case = CASES[env_id]
    table = mec_gym.record("random", env_id, episodes=2, **case["options"])
    sums = {column: table[column].sum() for column in case["record"]}
    assert_keeps(sums, case["record"])


@pytest.mark.parametrize("env_id", DRAWN)
def test_a_frame_has_the_same_text(env_id):
    case = CASES[env_id]
    text_after_reset, text_after_step = case["texts"]
    first_action = np.array(case["single"]["actions"][0])
    env = gym.make(env_id, render_mode="ansi", **case["options"])
    env.reset(seed=7)
    # Version 0.3 drew every cost but energy as late bits.
    assert env.render().replace("other cost", "late") == text_after_reset
    env.step(first_action)
    assert env.render().replace("other cost", "late") == text_after_step


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 1 cannot read the generators that NumPy 2 pickled.")
@pytest.mark.parametrize("env_id", CASES)
def test_a_pickled_environment_goes_on(env_id):
    packed = (DATA / "own_pickles.xz").read_bytes()
    pickles = pickle.loads(lzma.decompress(packed))
    env = pickle.loads(pickles[env_id])
    stored = CASES[env_id]["pickled"]
    assert_steps(env, stored)
    observation, _ = env.reset()
    assert_keeps(observation, stored["then"])


def test_a_trained_run_gets_the_same_report():
    with tarfile.open(DATA / "own_run.tar.xz") as archive:
        archive.extractall(filter="data")
    report = mec_gym.evaluate("own-run", "Job-v0", episodes=3)
    assert_keeps(report.to_dict(), CASES["Job-v0"]["run"]["report"])


def test_a_team_of_ones_own_is_drawn_with_each_users_cost():
    env = gym.make("Crew-v0", render_mode="ansi")
    env.reset(seed=0)
    env.step(env.action_space.sample())
    costs = [line for line in env.render().splitlines() if line.startswith("  cost: ")]
    assert [line.count("J") for line in costs] == [env.unwrapped.task.users] * 2
    mec_gym.check_task("Crew-v0", episode_blocks=3)
