"""What is released must keep working. Never regenerate the data that these tests read: see CONTRIBUTING.md."""

import csv
import json
import re
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx
from typer.testing import CliRunner

import mec_gym.training
from mec_gym import Leaderboard, load_scenario, make_policy
from mec_gym.cli.main import app
from mec_gym.tasks import TASKS
from mec_gym.training import train

DATA = Path(__file__).parent / "data"
FORMATS = DATA / "formats" / "1"
FIRST_STEPS = [case for path in sorted(DATA.glob("first_steps*.json")) for case in json.loads(path.read_text())]
# Each command, and the stored samples of what it prints or writes.
WRITERS = {
    "solve --json": ["solve.json"],
    "evaluate local --episodes 2 --json": ["evaluate.json"],
    "solve --sample 3 --out expert.csv": ["expert.csv"],
    "solve --sample 3 --out expert.npz": ["expert.npz"],
    "benchmark local --only --scenario rayleigh --episodes 2 --out .": ["leaderboard.json", "leaderboard.csv"],
    "paper --out .": ["findings.json", "figure3.csv"],
    "sweep sweep.toml --out .": ["summary.csv"],
    "compare local communication --episodes 5 --json": ["../2/compare.json"],
    "frontier greedy --only --prices 1e-6 --episodes 2 --out .": ["../2/frontier.csv"],
}
RELEASED_NAMES = """
    Allocation Block Leaderboard OracleError Outcome Policy RegretInfo Report Scenario Solution System benchmark
    capacity evaluate execute load_scenario make_policy parallel_env policy_names read_trace sample_blocks solve
    ScoreCallback VecEnvAdapter export_policy make_sb3_env sweep train
"""
VARYING = {"decision_time_s", "versions", "validation_score", "late_rate", "folder"}
# The first intervals were too narrow, and the first boards did not say whether a policy was batched.
VARYING |= {"score_low", "score_high", "batched"}


def content(path):
    if path.name == "leaderboard.json":
        return Leaderboard.load(path).to_dict()
    if path.suffix == ".npz":
        return {name: array.tolist() for name, array in np.load(path).items()}
    if path.suffix == ".csv":
        return [{k: number(v) for k, v in row.items()} for row in csv.DictReader(path.read_text().splitlines())]
    return json.loads(path.read_text())


def number(text):
    try:
        return float(text)
    except ValueError:
        return text


def assert_keeps(new, old):
    """All that `old` holds is in `new`, which may hold more."""
    if isinstance(old, dict):
        assert old.keys() <= new.keys()
        for key in old.keys() - VARYING:
            assert_keeps(new[key], old[key])
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_keeps(*pair)
    else:
        assert new == (approx(old, rel=1e-4, abs=1e-14) if isinstance(old, float) else old)


def test_the_released_names_are_still_public():
    assert {*RELEASED_NAMES.split()} <= {*mec_gym.__all__, *mec_gym.training.__all__}


def test_every_id_is_pinned():
    assert {case["id"] for case in FIRST_STEPS} == {*TASKS}


@pytest.mark.parametrize("case", FIRST_STEPS, ids=lambda case: f"{case['id']} {case['options']}")
def test_first_steps(case):
    env = gym.make(case["id"], **case["options"])
    assert env.reset(seed=2026)[0] == approx(case["observation"], abs=1e-6)
    for step in case["steps"]:
        observation, reward, _, _, info = env.step(np.array(step["action"]))
        assert observation == approx(step["observation"], abs=1e-6)
        assert reward == approx(step["reward"], rel=1e-6)
        assert_keeps(info, step["info"])


@pytest.mark.parametrize("command", WRITERS)
def test_commands_still_write_all_that_they_wrote(command):
    for path in FORMATS.glob("*.toml"):
        shutil.copyfile(path, path.name)
    result = CliRunner().invoke(app, command, catch_exceptions=False)
    for name in WRITERS[command]:
        written = json.loads(result.stdout) if "--json" in command else content(Path(Path(name).name))
        assert_keeps(written, content(FORMATS / name))


@pytest.mark.parametrize(("name", "preset"), [("scenario.toml", "mobile"), ("../2/systems.toml", "systems-test")])
def test_a_stored_scenario_loads(name, preset):
    assert load_scenario(FORMATS / name) == load_scenario(preset)


def test_a_stored_leaderboard_gives_its_tables_again():
    Leaderboard.load(FORMATS / "leaderboard.json").save(".")
    for name in ("leaderboard.md", "leaderboard.tex"):
        scores = re.findall(r"\d\.\d{4}|\S+% late", (FORMATS / name).read_text())
        assert scores
        assert all(score in Path(name).read_text() for score in scores)
    assert all("format version 1" in (folder / "leaderboard.html").read_text("utf-8") for folder in (Path(), FORMATS))


def test_a_stored_policy_acts_as_it_did():
    policy = make_policy(FORMATS / "run" / "policy.npz", gym.make("MecOffload-v0", power="minimal"))
    assert policy([1, 0, 0.5, 0.1]) == approx([-0.002589, -0.0037552, -0.0011589, 0.0060663], abs=1e-6)


def test_a_stored_half_finished_run_resumes():
    shutil.copytree(FORMATS / "run", "run")
    stored = content(Path("run/run.json"))
    settings = stored["settings"]
    train("ppo", "run", recipe=settings["recipe"], resume=True, **settings["options"])
    run = content(Path("run/run.json"))
    assert run["finished"] and not stored["finished"]
    assert run["curve"][:1] == stored["curve"]
    assert content(Path("run/curve.csv"))[:1] == content(FORMATS / "run" / "curve.csv")
