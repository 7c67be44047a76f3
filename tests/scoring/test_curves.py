import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from pytest import approx

from mec_gym import evaluate
from mec_gym.plots import style
from mec_gym.plots.charts import gap_distributions, learning_curves
from mec_gym.plots.curves import plot_curve
from mec_gym.scoring import curves
from mec_gym.scoring.curves import curve

SAMPLE = Path(__file__).parents[1] / "data" / "formats" / "2" / "curve.csv"


def test_local_energy_follows_the_square_law():
    values = ["50 ms", 0.1, np.float64(0.2)]
    table = curve(["local"], over="task.duration_s", values=values, scenario="paper", episodes=2)
    assert table["value"].tolist() == [0.05, 0.1, 0.2] and table["given"].tolist() == ["50 ms", "0.1", "0.2"]
    assert table["energy_j"].tolist() == approx(1e-27 * (1e3 * 1e5) ** 3 / table["value"].to_numpy() ** 2, rel=1e-5)
    assert table["energy_low_j"].tolist() == approx(table["energy_j"].tolist())


def test_a_point_is_an_evaluation_and_seeds_make_one_line():
    policies = {"one": "greedy", "two": ["greedy", "nearest"]}
    table = curve(policies, "users", [2, 3], "MecPairing-v0", 300, 5, episode_blocks=5).set_index(["policy", "value"])
    greedy, nearest = (evaluate(name, "MecPairing-v0", 300, 5, users=3, episode_blocks=5) for name in policies["two"])
    one, two = table.loc["one", 3], table.loc["two", 3]
    assert (one["score"], one["score_low"], one["energy_j"]) == (greedy.score, greedy.score_low, greedy.energy_j)
    assert one["energy_low_j"] < one["energy_j"] < one["energy_high_j"]
    assert (two["seeds"], two["cost_j"]) == (2, approx((greedy.cost_j + nearest.cost_j) / 2))


def test_a_noise_density_follows_the_bandwidth():
    def scenario(**system):
        return {"extends": "paper", "system": {"helper_noise_w": "-130 dBm/Hz", **system}}

    table = curve("computation", "system.bandwidth_hz", ["4 MHz"], episodes=1, scenario=scenario(bandwidth_hz="1 MHz"))
    fixed = scenario(bandwidth_hz=4e6, helper_noise_w=4e-10)
    assert table["cost_j"][0] == approx(evaluate("computation", episodes=1, scenario=fixed).cost_j)


def test_scores_against_different_references_are_pointed_out():
    with pytest.warns(UserWarning, match="At fading.correlation = 0.5 the causal optimum is not known"):
        table = curve("greedy", "fading.correlation", [0, 0.5], "MecQueue-v0", 1, episode_blocks=5)
    assert "oracle or the clairvoyant bound" in plot_curve(table, y="score").axes[0].get_ylabel()
    with pytest.raises(ValueError, match="column to draw 'score_low'"):  # One episode gives none.
        plot_curve(table, y="score_low")


def test_a_key_that_plays_no_part_is_pointed_out():
    with pytest.warns(UserWarning, match="No cost changes with fading.shadowing_correlation"):
        curve("local", over="fading.shadowing_correlation", values=[0, 0.5], episodes=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"over": "duration_s"}, "Did you mean 'task.duration_s'"),
        ({"over": "users"}, "Unknown scenario key or MecOffload-v0 option 'users'"),
        ({"values": [0.1, "5 kbit"]}, "kbit"),
        ({"values": [0.1, 0.1]}, "given 2 times"),
        ({"over": "task.bits", "scenario": "systems-test", "coding": "relative"}, "draws task.bits anew"),
        ({"values": []}, "from 1 to 200"),
        ({"values": range(10**12)}, "from 1 to 200"),
        ({"policies": ["local", "local"]}, "different names"),
        ({"over": "power", "values": ["agent"], "power": "minimal"}, "what the curve varies"),
        ({"policies": ["sac"], "over": "power", "values": ["agent", "minimal"]}, "does not fit"),
    ],
)
def test_mistakes_are_named_before_anything_is_scored(arguments, message, monkeypatch):
    monkeypatch.setattr(curves, "score_methods", None)
    with pytest.raises(ValueError, match=message):
        curve(**{"policies": ["local"], "over": "task.duration_s", "values": [0.1]} | arguments)


def test_a_stored_table_gives_a_figure_for_one_column():
    table = pd.read_csv(SAMPLE)
    (axes,) = plot_curve(table, "out/fig.pdf").axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("block length T (ms)", "energy per block (mJ)")
    assert Image.open("out/fig.png").width == 3.5 * 300 and b"/Type3" not in Path("out/fig.pdf").read_bytes()
    pd.testing.assert_frame_equal(pd.read_csv("out/fig.csv"), table)
    lines = {line.get_label(): line for line in axes.lines}
    assert lines["local"].get_ydata() == approx(1e3 * table[table["policy"] == "local"]["energy_j"].to_numpy())
    assert lines["local"].get_marker() != lines["oracle"].get_marker()
    # In 40 ms the user finishes 80 of its 100 kbit.
    hollow = [line.get_xdata().tolist() for line in axes.lines if line.get_markerfacecolor() == "white"]
    assert hollow == [[], [approx(40)]]
    with pytest.raises(FileExistsError):
        plot_curve(table, "out/fig.png")


@pytest.mark.parametrize(
    ("over", "values", "label", "places"),
    [
        ("system.user_max_power_w", ["30 dBm", "20 dBm"], "user max power (dBm)", [20, 30]),
        ("system.bandwidth_hz", [2e6, "5 MHz"], "bandwidth (MHz)", [2, 5]),
        ("scenario", ["paper", "heavy"], "scenario", [0, 1]),
        ("task.bits", [[1e4, 2e4], [1e4, 9e4]], "task size L", [0, 1]),
    ],
)
def test_an_axis_has_the_unit_that_was_meant(over, values, label, places):
    (axes,) = plot_curve(curve("computation", over, values, episodes=1, episode_blocks=5), y="score").axes
    assert (axes.get_xlabel(), axes.lines[0].get_xdata().tolist()) == (label, approx(places))


def test_a_policy_keeps_its_colour_whatever_is_drawn_beside_it():
    gaps = gap_distributions({"paper": {name: [0, 1] for name in ("mine", "local", "ppo")}}, "block")
    runs = learning_curves({name: [[{"steps": 1, "score": 0.5}]] for name in ("ppo", "other", "mine")})
    first, second = ({line.get_label(): line.get_color() for line in f.axes[0].lines} for f in (gaps, runs))
    assert (first["mine"], first["ppo"]) == (second["mine"], second["ppo"]) and len({*first.values()}) == 3


def test_letters_that_no_font_has_get_a_warning_and_no_box():
    with pytest.warns(UserWarning, match="No installed font has"):
        assert style.drawable_label("a\u0378") == "a<0378>"  # Unicode leaves this code unassigned.
    with warnings.catch_warnings(action="error"):
        assert style.drawable_label("_Метод $x$") == r" _Метод \$x\$"
