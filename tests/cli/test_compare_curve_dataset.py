import json
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx
from typer.testing import CliRunner

from mec_gym import evaluate
from mec_gym.cli.main import app
from mec_gym.cli.output import print_table
from mec_gym.policies import Network
from mec_gym.scoring import dataset

RUN = Path(__file__).parents[1] / "data" / "formats" / "1" / "run"


def run(command):
    return CliRunner().invoke(app, command, catch_exceptions=False).stdout


def test_compare_speaks_a_sentence_and_takes_seeds_from_commas_or_a_folder():
    assert run("compare local oracle --episodes 3").startswith("local is worse than oracle on MecOffload-v0, rayleigh")
    for seed in (0, 1):
        shutil.copytree(RUN, f"runs/seed-{seed}")
    result = json.loads(run("compare runs local,random,oracle --episodes 2 --json"))
    assert (len(result["first_reports"]), len(result["second_reports"])) == (2, 3)
    assert result["second_reports"][0]["options"]["power"] == "minimal"


def test_curve_writes_its_three_files():
    printed = run("curve mine=local --over task.bits --values 1e5:3e5:3 --scenario paper --episodes 1 --out fig")
    assert sorted(path.name for path in Path("fig").iterdir()) == ["curve.csv", "curve.pdf", "curve.png"]
    table = pd.read_csv("fig/curve.csv")
    assert table["value"].tolist() == [1e5, 2e5, 3e5] and {*table["policy"]} == {"mine"}
    assert table["score"][0] == approx(evaluate("local", episodes=1, scenario="paper").score)
    assert "100 mJ" in printed and "800 mJ *" in printed
    with pytest.raises(FileExistsError):
        run("curve nobody --over task.bits --values 1 --out fig")
    with pytest.raises(ValueError, match="Did you mean 'score'"):
        run("curve local --over task.bits --values 1 --y scor")


def test_dataset_prints_what_minari_opens(monkeypatch):
    minari = pytest.importorskip("minari", reason="It needs NumPy 2.")
    monkeypatch.setattr(dataset, "_REFERENCE_STEPS", 1)
    printed = json.loads(run("dataset local --episodes 3 --episode-blocks 2 --reward log --out sets --json"))
    monkeypatch.setenv("MINARI_DATASETS_PATH", "sets")
    data = minari.load_dataset(printed["dataset_id"])
    assert data.total_steps == 6 and data[0].rewards == approx([0, 0], abs=1e-5)


@pytest.mark.parametrize(
    "command", ["compare got.npz local", "curve got.npz --over task.bits --values 1", "dataset got.npz"]
)
def test_a_stored_policy_imports_nothing_unasked(command, monkeypatch):
    Path("planted.py").write_text("def gains(rng, blocks): ...")
    monkeypatch.syspath_prepend(".")
    network = Network.load(RUN / "policy.npz")
    network.about["settings"]["options"]["scenario"]["channel"] = "planted:gains"
    network.save("got.npz")
    with pytest.raises(ValueError, match="--allow-import"):
        run(command)
    assert "planted" not in sys.modules


def test_a_table_wider_than_the_terminal_comes_in_parts(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("COLUMNS", "40")
    print_table(["policy", *"abcd"], [["mine", *(letter * 12 for letter in "wxyz")]])
    printed = capsys.readouterr().out
    assert printed.count("mine") == 2 and all(letter * 12 in printed for letter in "wxyz")
