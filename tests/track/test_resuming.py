"""Which stored runs a study reuses, and what it says of them."""

import csv
import dataclasses
import json
import shutil
from argparse import Namespace
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from typer.testing import CliRunner

import mec_gym
from mec_gym import LearnerResult, ScoreWarning, benchmark_learner
from mec_gym.cli.main import app
from mec_gym.track import study as study_module

BINARY = "MecBinary-v0"
RELEASED = Path(__file__).parents[1] / "data/released/0.3/studies"
study = partial(benchmark_learner, steps=10, seeds=1, tasks=[BINARY], out="out", episodes=2, workers=0, progress=False)


@pytest.fixture(autouse=True)
def _without_figures(monkeypatch, request):
    """The figures take most of a small study's time."""
    if "tables" not in request.node.name:
        monkeypatch.setattr(study_module, "write_outputs", lambda results, folder: None)


def learn(make_env, steps, seed):
    env = make_env()
    env.reset(seed=seed)
    env.step(0)
    return lambda observation: seed % 3


def configurable(make_env, steps, seed, **ignored):
    return learn(make_env, steps, seed)


@dataclasses.dataclass
class Args:
    rate: float = 0.1
    batch_size: int = 0
    losses: list = dataclasses.field(default_factory=list)


@pytest.mark.parametrize(
    ("before", "after", "difference"),
    [
        (Args(0.1), Args(0.2), "args.rate was 0.1, and is now 0.2"),
        (Namespace(net={"width": 8}), Namespace(net={"width": 16}), "args.net.width was 8, and is now 16"),
        ({}, {"rate": 1}, "args.rate was not given"),
        (np.zeros(500), np.eye(1, 500, 250)[0], "SHA-256"),
        (np.tanh, np.exp, "tanh"),
    ],
)
def test_other_settings_are_refused_whether_stated_or_bound(before, after, difference):
    study(partial(configurable, args=before), name="bound")
    study(learn, name="stated", settings={"args": before})
    with pytest.raises(FileExistsError, match=difference):
        study(partial(configurable, args=after), name="bound")
    with pytest.raises(FileExistsError, match=difference):
        study(learn, name="stated", settings={"args": after})


def test_reused_runs_are_not_run_again_and_a_note_says_what_they_were_matched_on():
    seeds_run = []

    def logging(make_env, steps, seed):
        seeds_run.append(seed)
        return learn(make_env, steps, seed)

    assert not study(logging, settings={"rate": 0.1}).notes
    with pytest.warns(ScoreWarning, match=r"1 of its 2 runs were reused from out.*name and its settings \(rate=0.1\)"):
        result = study(logging, settings={"rate": 0.1}, seeds=2)
    assert seeds_run == [0, 1]
    assert result.table.seed.tolist() == [0, 1]


@pytest.mark.filterwarnings("ignore::mec_gym.ScoreWarning")
def test_what_the_learner_writes_to_is_no_setting():
    def writing(make_env, steps, seed, args, log):
        args.batch_size = steps
        args.losses.append(seed)
        log[f"seed {seed}"] = "done"
        return learn(make_env, steps, seed)

    learner = partial(writing, args=Args(), log={})
    for seeds in (1, 2, 3):
        assert len(study(learner, seeds=seeds).table) == seeds
    assert "3 of its 3" in study(partial(writing, args=Args(), log={}), seeds=3).notes[0]
    with pytest.raises(FileExistsError, match=r"args\.rate"):
        study(partial(writing, args=Args(rate=0.5), log={}))


def test_a_learner_whose_runs_all_failed_may_change():
    with pytest.warns(ScoreWarning, match="It failed"):
        study(lambda make_env, steps, seed: 1 / 0, name="mine", settings="first try")
    assert not study(learn, name="mine", settings="second try").notes


def test_the_command_takes_settings(monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    Path("mine.py").write_text("def learn(make_env, steps, seed):\n    return lambda observation: 0\n")
    command = f"track mine:learn --env {BINARY} --steps 5 --seeds 1 --episodes 1 --workers 0 --settings"
    assert "reused" not in CliRunner().invoke(app, f"{command} v1").stderr
    assert "settings='v1'" in CliRunner().invoke(app, f"{command} v1").stderr
    assert "was 'v1', and is now 'v2'" in str(CliRunner().invoke(app, f"{command} v2").exception)


class Home(mec_gym.Task):
    env_id = "Home-v0"
    action_space = gym.spaces.Discrete(3)

    def allocate(self, state, actions):
        bits = np.outer(state.task_bits * actions / 2, [1, 0, 0])
        return mec_gym.Allocation(slots_s=[0, 0, 0], bits=bits, powers_w=[0, 0, 0])

    def optimal_allocation(self, state):
        return self.allocate(state, np.full(len(state), 2))


def with_circuit_energy(task, state, allocation):
    costs = Home.costs(task, state, allocation)
    costs.add_energy(0.5)
    return costs


@pytest.mark.parametrize(
    "change",
    [
        {"costs": with_circuit_energy},
        {"optimal_allocation": lambda task, state: task.allocate(state, np.full(len(state), 1.9))},
        {"observe": lambda task, state: Home.observe(task, state)[:, ::-1]},
        {"rewards": lambda task, state, costs: -costs.energy_j},
    ],
    ids=lambda change: next(iter(change)),
)
def test_runs_on_a_task_whose_rules_have_changed_are_refused(change):
    mec_gym.register(Home)
    study(learn, tasks=["Home-v0"])
    with pytest.warns(ScoreWarning, match="reused"):
        study(learn, tasks=["Home-v0"])
    mec_gym.register(type("Changed", (Home,), {"env_id": "Home-v0", **change}))
    with pytest.raises(FileExistsError, match="before its rules or its channels changed"):
        study(learn, tasks=["Home-v0"], name="another learner")


def test_tables_are_written_by_name_and_a_users_own_keys_are_kept():
    def rows():
        with Path("out/track.csv").open() as file:
            return list(csv.DictReader(file))

    first = study(learn, seeds=2)
    before = rows()
    stored = json.loads(Path("out/track.json").read_text())
    stored["runs"][0]["comment"] = "Checked."
    Path("out/track.json").write_text(json.dumps(stored, sort_keys=True))
    with pytest.warns(ScoreWarning, match="reused"):
        again = study(learn, seeds=2)
    assert rows() == before
    assert again.table.equals(first.table)
    assert "Checked." in Path("out/track.json").read_text()


@pytest.mark.parametrize("name", ["own", "built-in", "scenario"])
def test_a_study_of_version_1_opens_whole(name):
    (result,) = LearnerResult.load(RELEASED / name)
    assert result.runs == json.loads((RELEASED / name / "track.json").read_text())["runs"]


def test_a_study_of_version_1_resumes_and_says_that_it_recorded_no_settings():
    shutil.copytree(RELEASED / "scenario", "out", ignore=shutil.ignore_patterns("*.csv"))
    (stored,) = LearnerResult.load("out")
    with pytest.warns(ScoreWarning, match="1 of its 2 runs.*name alone"):
        result = study(learn, seeds=2, scenario="heavy")
    assert result.runs[0] == stored.runs[0]
    assert stored.runs[1]["error"] and not result.runs[1]["error"]
    assert json.loads(Path("out/track.json").read_text())["version"] == 2


def test_a_built_in_learner_of_version_1_is_matched_on_its_release(monkeypatch):
    shutil.copytree(RELEASED / "built-in", "out")
    monkeypatch.setattr("mec_gym.track.learner.versions", lambda: {"mec-gym": "0.3.0"})
    with pytest.warns(ScoreWarning, match="algorithm='sb3-ppo', mec-gym='0.3.0'"):
        study("sb3-ppo", steps=2048)
    monkeypatch.setattr("mec_gym.track.learner.versions", lambda: {"mec-gym": "9.0"})
    with pytest.raises(FileExistsError, match=r"mec-gym was '0\.3\.0'"):
        study("sb3-ppo", steps=2048)
