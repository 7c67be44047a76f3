"""`train`, `evaluate` and `benchmark` pass on what may mislead, in Python and as commands."""

import warnings
from pathlib import Path

import pytest
from typer.testing import CliRunner

import mec_gym
from mec_gym import ScoreWarning, benchmark, evaluate
from mec_gym.cli.main import app
from mec_gym.training import train

# Any policy that offloads is late in the rare deep fades, and only there.
FADES = """import numpy as np

def gains(rng, blocks):
    return np.where(rng.random((blocks, 1)) < 5e-4, 0.0, np.full((blocks, 3), 1e-9))
"""
SCENARIO = 'extends = "phone"\nlate_price = 1.0\nchannel = "rare_fades:gains"\n'
OPTIONS, FLAGS = {"scenario": "fades.toml", "power": "minimal"}, "--scenario fades.toml --power minimal"
# Hardly trained, so that it still offloads in a fade.
RECIPE = {"envs": 8, "hidden": [64], "checkpoints": 1, "learning_rate": [1e-6, 1e-6]}


def command(line):
    return CliRunner().invoke(app, f"{line} {FLAGS}", catch_exceptions=False).stderr


CALLS = {
    "train": lambda: train("imitation", "run", steps=512, seed=1, recipe=RECIPE, **OPTIONS),
    "evaluate": lambda: evaluate("mean-channel", **OPTIONS),
    "benchmark": lambda: benchmark(
        {"mine": "mean-channel"}, built_in=False, scenarios=["fades.toml"], episodes=100, power="minimal"
    ),
    "mec-gym train": lambda: command("train imitation --steps 512 --set envs=8 --set hidden=[4] --set checkpoints=1"),
    "mec-gym evaluate": lambda: command("evaluate mean-channel"),
    "mec-gym benchmark": lambda: command("benchmark mean-channel --only --episodes 100"),
}


@pytest.mark.parametrize("name", CALLS)
def test_outlying_blocks_and_a_late_price_out_of_scale_are_said(name, monkeypatch):
    Path("rare_fades.py").write_text(FADES)
    Path("fades.toml").write_text(SCENARIO)
    monkeypatch.syspath_prepend(".")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        printed = CALLS[name]()
    said = printed if " " in name else " ".join(str(one.message) for one in caught if one.category is ScoreWarning)
    assert "A few outlying blocks" in said and "times the typical cost" in said and "--late-price auto" in said


def test_an_energy_that_leaves_work_undone_is_marked_in_every_table():
    cheap = {"scenario": "phone", "episodes": 2}
    with pytest.warns(mec_gym.ScoreWarning, match=r'only because it leaves work undone.*late_price="default"'):
        report = mec_gym.evaluate("local", "MecBinary-v0", **cheap)
        table = mec_gym.curve(["oracle", "local"], "task.duration_s", [0.1], "MecBinary-v0", **cheap)
        mec_gym.benchmark({"local": "local"}, "MecBinary-v0", built_in=False, scenarios=["phone"], episodes=2).save(".")
    assert report.energy_j < report.oracle_energy_j and report.leaves_work
    assert "leaves work undone" in str(report) and "J ! &" in report.latex_row()
    assert table.leaves_work.tolist() == [False, True]
    assert all("J !" in Path(f"leaderboard.{kind}").read_text() for kind in ("md", "tex", "html"))
    shown = CliRunner().invoke(app, ["evaluate", "local", "--scenario", "phone", "--episodes", "2"]).stdout
    assert "J !" in shown and "! marks" in shown
    finishing = mec_gym.evaluate("local", scenario="paper", episodes=1)
    assert not (finishing.leaves_work or finishing.notes or "!" in finishing.latex_row())


def test_work_that_no_policy_can_finish_is_not_blamed_on_the_late_price():
    # The users' CPUs are slower than the scenario's own, so the cell's default price is far lower than its system's.
    scenario = {"extends": "urban", "task": {"bits": "400 kbit"}}
    with pytest.warns(ScoreWarning, match="No policy can finish the work in 100% of the blocks"):
        report = evaluate("ap", "MecCell-v0", 2, scenario=scenario, late_price="default", episode_blocks=3)
    assert not any('late_price="default"' in note for note in report.notes)


def test_the_clairvoyant_policys_score_above_one_is_not_put_down_to_luck():
    with pytest.warns(ScoreWarning, match="This policy reads the future"):
        report = evaluate("clairvoyant", "MecQueue-v0", 3, episode_blocks=50)
    assert report.score > 1
    assert not any("luck" in note for note in report.notes)
