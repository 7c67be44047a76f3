"""Whatever changes a part of the scenario starts from the task's own default, which is `bursty` for the cell queue."""

import json

import pytest
from typer.testing import CliRunner

from mec_gym import curve, evaluate
from mec_gym.cli.main import app

pytestmark = pytest.mark.filterwarnings("ignore::mec_gym.ScoreWarning")

ID = "MecCellQueue-v0"
SMALL = {"users": 2, "episode_blocks": 6}


def printed(*arguments):
    result = CliRunner().invoke(app, [*arguments, "--env", ID, "--users", "2", "--json"])
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_a_curve_at_the_default_value_is_the_default_evaluation():
    table = curve(["greedy"], "task.duration_s", [0.1], ID, episodes=2, **SMALL)
    assert table["cost_j"].item() == evaluate("greedy", ID, 2, **SMALL).cost_j


def test_the_preview_is_of_the_scenario_that_will_be_run():
    assert printed("scenario") == printed("scenario", "bursty")


def test_a_trace_replaces_only_the_channels(tmp_path):
    trace = tmp_path / "gains.csv"
    rows = [f"{-90 - row % 3},{-100 - row % 5},{-92 - row % 2}" for row in range(60)]
    trace.write_text("\n".join(["user_helper,user_ap,helper_ap", *rows]))
    command = ["evaluate", "greedy", "--trace", str(trace), "--unit", "db", "--episodes", "1", "--episode-blocks", "6"]
    (by_default,) = printed(*command)["reports"]
    (on_bursty,) = printed(*command, "--scenario", "bursty")["reports"]
    assert by_default["options"] == on_bursty["options"]
