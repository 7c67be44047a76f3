import json
import shlex
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image
from pytest import approx

from mec_gym import Block, evaluate, load_scenario, solve
from mec_gym.cli.main import app, main

TRACE = "--trace rss.csv --columns a,b,c --unit db --offset-db -115"


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run a command line. Return what it printed, or with `fails` its error."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)
    rows = np.column_stack([np.arange(150), np.random.default_rng(0).normal(20, 4, (150, 3))])
    np.savetxt("rss.csv", rows, delimiter=",", header="time,a,b,c")

    def run(line, fails=False):
        monkeypatch.setattr(sys, "argv", ["mec-gym", *shlex.split(line)])
        with pytest.raises(SystemExit) as stop:
            main()
        assert bool(stop.value.code) == fails, stop.value.code
        printed = capsys.readouterr().out
        return stop.value.code if fails else json.loads(printed) if "--json" in line else printed

    return run


@pytest.mark.parametrize("command", [command.callback.__name__ for command in app.registered_commands])
def test_help(cli, command):
    assert f"mec-gym {command}" in cli(f"{command} --help")


def test_solve_one_block(cli):
    assert "Energy: 100 mJ" in cli("solve --scheme local")
    result = cli("solve --task-bits '0.2 Mbit' --duration-s '50 ms' --gain-user-ap '-100 dB' --json")
    assert [result["block"][key] for key in ("task_bits", "duration_s", "gain_user_ap")] == [2e5, 0.05, 1e-10]
    assert result["energy_j"] == solve(Block(**result["block"])).energy_j
    assert sum(result["transmit_j"] + result["computing_j"]) == approx(result["energy_j"])
    assert "cannot finish" in cli("solve --task-bits 1e8")
    assert cli("solve --task-bits 1e8 --json")["energy_j"] is None


def test_solve_a_trace_into_csv_and_npz(cli):
    for name in ("optima.csv", "optima.npz"):
        cli(f"solve {TRACE} --rows 10:60 --out {name}")
    table, arrays = np.genfromtxt("optima.csv", delimiter=",", names=True), np.load("optima.npz")
    assert table["gain_user_ap"] / 10 ** (np.loadtxt("rss.csv", delimiter=",")[10:60, 2] / 10 - 11.5) == approx(1)
    assert np.array_equal(table["helper_bits"], arrays["bits"][:, 1])
    assert "already exists" in cli(f"solve {TRACE} --out optima.csv", fails=True)


def test_an_expert_data_set_replays_in_the_environment(cli):
    cli("solve --sample 200 --scenario heavy --out expert.npz")
    expert, envs = np.load("expert.npz"), gym.make_vec("MecOffload-v0", 200, scenario="heavy")
    blocks = Block(**{name: expert[name] for name in Block.__dataclass_fields__})
    assert np.array_equal(envs.reset(options={"block": blocks})[0], expert["observations"])
    assert -envs.step(expert["actions"])[1] == approx(expert["cost_j"], rel=1e-3)


def test_evaluate_names_and_a_users_function(cli):
    Path("my_rules.py").write_text("def all_local(observation):\n    return [1, 1, 1, 1, -1, -1, -1]\n")
    local, mine = cli("evaluate local my_rules:all_local --episodes 3 --seed 2 --json")["reports"]
    assert local["score"] == evaluate("local", episodes=3, seed=2).score == approx(mine["score"])
    assert "causal optimum is not known" in cli(f"evaluate even --env MecDeadline-v0 --episodes 3 {TRACE}")


def test_a_fault_in_a_users_policy_is_placed(cli):
    Path("faulty.py").write_text("def act(observation):\n    return 1 / 0\n")
    assert "faulty.py, line 2" in cli("evaluate faulty:act", fails=True)


def test_train_on_some_rows_then_score_benchmark_and_render_on_others(cli):
    table = cli(f"train --steps 2048 --set checkpoints=1 --power minimal {TRACE} --rows 0:100 --out run")
    assert all(name in table for name in ("./run", "oracle", "local", "computation", "communication"))
    (report,) = cli("evaluate run --rows 100:150 --episodes 2 --json")["reports"]
    assert (report["options"]["power"], report["options"]["scenario"]["trace"]["rows"]) == ("minimal", [100, 150])
    assert "mine" in cli("benchmark mine=run --only --episodes 2")
    assert "trained on rss" in Path("leaderboard/leaderboard.md").read_text()
    cli("render run --frames 3")
    with Image.open("episode.gif") as gif:
        assert gif.n_frames == 3


def test_a_printed_scenario_loads(cli):
    Path("mine.toml").write_text(cli("scenario mobile"))
    assert load_scenario("mine.toml") == load_scenario("mobile")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve --gain-user-ap -92", "not dB"),
        ("solve --task-bits '3 GHz'", "--task-bits"),
        ("solve --sample 5", "--out"),
        ("solve --sample 5 --out x.xlsx", ".csv, .npz"),
        ("solve --trace rss.csv --out x.csv", "ambiguous"),
        ("evaluate oracel", "Did you mean 'oracle'"),
        ("evaluate runs/none", "No such policy"),
        ("evaluate --unit db", "--trace"),
        ("evaluate --users 3", "Unknown MecOffload-v0 option 'users'"),
        ("train --set hidden", "KEY=VALUE"),
        ("benchmark =local", "LABEL=POLICY"),
        ("benchmark --out rss.csv", "is a file"),
        ("train --out rss.csv", "is a file"),
        ("evaluate --env MecBinry-v0", "Did you mean 'MecBinary-v0'"),
        ("sweep none.toml", "No such file"),
        ("render --frames 0", "from 1 to 1,000"),
        ("paper --scenario none.toml", "No such file"),
    ],
)
def test_mistakes_give_one_line_and_write_nothing(cli, line, message):
    error = cli(line, fails=True)
    assert error.startswith("Error: ") and message in error and "\n" not in error
    assert [path.name for path in Path().iterdir()] == ["rss.csv"]
