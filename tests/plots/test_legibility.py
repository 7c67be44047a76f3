"""Measure what a reader needs of a figure: visible lines, a legend that matches them, and labels that are whole."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from PIL import Image

from mec_gym import plot_curve
from mec_gym.plots.charts import gap_distributions, learning_curves, score_bars
from mec_gym.plots.frontier import frontier_figure
from mec_gym.plots.learning import learning_figure, profiles_figure

BASELINES = ["local", "computation", "communication", "ppo", "sac", "td3", "mine", "yours", "random"]
LONG_NAMES = [f"Attention-based offloading with a replay buffer, variant {n}" for n in range(9)]


def curve_table(names, points=5, spread=0.0):
    """Return a table as `curve` does. Each policy lies `spread` above the one before it."""
    rows = []
    for rank, name in enumerate(names):
        for x in np.linspace(0.05, 0.25, points):
            energy_j = (1 + rank * spread) * 0.01 / x
            rows.append({"policy": name, "value": x, "given": f"{x:g}", "wait_s": x, "energy_j": energy_j})
    table = pd.DataFrame(rows).assign(over="task.duration_s", unit="block", reference="oracle")
    return table.assign(cost_j=table["energy_j"], undone_j=0.0, late_rate=0.0)


def learner_scores(names):
    scores = {}
    for rank, name in enumerate(names):
        scores[1000, name] = [np.linspace(0, 1 - rank / 20, 3)]
    return scores


FIGURES = {
    "curve": lambda names: plot_curve(curve_table(names, spread=0.3)),
    "frontier": lambda names: frontier_figure(curve_table(names, spread=0.3)),
    "steps": lambda names: learning_figure(learner_scores(names)),
    "profiles": lambda names: profiles_figure(learner_scores(names)),
    "gaps": lambda names: gap_distributions({"paper": {name: [0, 0.1, 0.5] for name in names}}, "block"),
    "training": lambda names: learning_curves({name: [[{"steps": 10, "score": 0.5}]] for name in names}),
}


def grey_pixels(figure):
    """Draw the figure, and return it as a greyscale printer would."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(Image.fromarray(np.array(canvas.buffer_rgba())).convert("L"), int)


def appearance(line):
    return to_hex(line.get_color()), line.get_linestyle(), line.get_marker(), line.get_markersize()


def assert_inside(figure, artists):
    for artist in artists:
        box = artist.get_window_extent()
        assert figure.bbox.contains(box.x0, box.y0) and figure.bbox.contains(box.x1, box.y1), artist


def visible_areas_pt2(figure):
    """Return for each policy the area that changes clearly in greyscale when its line and its markers are hidden."""
    figure.set_dpi(144)
    whole = grey_pixels(figure)
    figure.set_layout_engine("none")
    (axes,) = figure.axes

    areas = {}
    for line in axes.get_legend_handles_labels()[0]:
        own_artists = [other for other in axes.lines if other.get_color() == line.get_color()]
        for artist in own_artists:
            artist.set_visible(False)
        changed = np.abs(grey_pixels(figure) - whole) > 30
        areas[line.get_label()] = changed.sum() / 4
        for artist in own_artists:
            artist.set_visible(True)
    return areas


@pytest.mark.parametrize(
    ("draw", "names", "points"),
    [
        (plot_curve, ["oracle", *BASELINES[:3]], 5),
        (plot_curve, ["oracle", *BASELINES], 27),
        (plot_curve, [*BASELINES[:3], "Optimum (exact)"], 40),
        (frontier_figure, ["clairvoyant", *BASELINES[:3]], 4),
    ],
)
def test_lines_that_lie_on_the_optimum_and_the_optimum_show_in_greyscale(draw, names, points):
    areas_pt2 = visible_areas_pt2(draw(curve_table(names, points)))
    (optimum,) = set(names) - set(BASELINES)
    # The curve is over 200 pt long, and a marker covers about 10 square points.
    assert areas_pt2.pop(optimum) > 200
    assert min(areas_pt2.values()) > 20


def test_lines_that_coincide_take_turns_to_mark_their_data_points():
    table = curve_table(BASELINES[:3], points=6)
    (axes,) = plot_curve(table).axes
    data_points = 1e3 * table[["value", "energy_j"]].to_numpy()[:6]
    for line in axes.lines[:3]:
        assert line.get_xydata() == pytest.approx(data_points)

    markers = [line.get_xydata() for line in axes.lines[3:] if len(line.get_xydata())]
    assert len(markers) == 3
    for turn, line_markers in enumerate(markers):
        assert line_markers == pytest.approx(data_points[turn::3])


def test_single_points_that_coincide_are_all_drawn_where_they_are():
    (axes,) = plot_curve(curve_table(BASELINES[:3], points=1)).axes
    markers = np.vstack([line.get_xydata() for line in axes.lines[3:]])
    assert markers == pytest.approx(np.tile(axes.lines[0].get_xydata(), (3, 1)))


@pytest.mark.parametrize(("kind", "policies"), [("curve", 2), *((kind, 10) for kind in FIGURES)])
def test_the_legend_matches_the_lines_and_leaves_them_most_of_the_figure(kind, policies):
    names = ["oracle", *LONG_NAMES][:policies]
    figure = FIGURES[kind](names)
    figure.draw_without_rendering()
    (axes,) = figure.axes
    (legend,) = figure.legends

    lines = {line.get_label(): line for line in axes.lines}
    labels = [text.get_text() for text in legend.get_texts()]
    assert len(set(labels)) == len(names)
    for label, handle in zip(labels, legend.legend_handles, strict=True):
        assert appearance(handle) == appearance(lines[label])

    assert not legend.get_window_extent().overlaps(axes.bbox)
    assert axes.get_position().width * axes.get_position().height > 0.5
    assert_inside(figure, [legend, axes.xaxis.label, axes.yaxis.label])


def test_a_policy_with_only_hollow_markers_has_one_in_the_legend():
    table = curve_table(["oracle", "local", "ppo"], spread=0.3)
    table.loc[table["policy"] == "local", "late_rate"] = 1.0
    figure = plot_curve(table)
    is_hollow = [handle.get_markerfacecolor() == "white" for handle in figure.legends[0].legend_handles]
    assert is_hollow == [False, True, False]
    assert figure.axes[0].get_title("right") == "hollow marker: leaves work undone"


def test_long_labels_are_whole_and_names_that_differ_in_the_middle_are_told_apart():
    names = [f"my own method, variant {letter}, trained on the urban cell for long" for letter in "AB"]
    column = "mean_energy_of_the_slowest_user_in_the_whole_cell_j"
    table = curve_table([*names, "W" * 40], spread=0.3).rename(columns={"energy_j": column})
    figure = plot_curve(table.assign(over="own.mean_time_between_two_urgent_packets_at_the_far_server_s"), y=column)
    figure.draw_without_rendering()
    (axes,) = figure.axes
    assert axes.get_xlabel().endswith("(ms)") and axes.get_ylabel().endswith("(mJ)")
    assert_inside(figure, [figure.legends[0], axes.xaxis.label, axes.yaxis.label])
    assert [text.get_text().replace("\n", " ") for text in figure.legends[0].get_texts()[:2]] == names


@pytest.mark.parametrize("points", [3, 30])
def test_long_names_on_the_x_axis_leave_the_plot_its_size(points):
    table = curve_table(["oracle"], points)
    scenarios = [f"a-scenario-with-a-long-name-{n}" for n in range(points)]
    figure = plot_curve(table.assign(over="scenario", value=scenarios, given=scenarios))
    figure.draw_without_rendering()
    (axes,) = figure.axes
    assert (axes.bbox.size / figure.dpi > [2.6, 1.7]).all()
    assert_inside(figure, axes.get_xticklabels())
    for first, second in combinations(axes.get_xticklabels(), 2):
        assert not first.get_window_extent().overlaps(second.get_window_extent())


def test_long_names_leave_the_score_bars_most_of_the_figure():
    row = {"score": 0.9, "score_low": None, "score_high": None, "trained_on": None, "learned_from": None}
    figure = score_bars([row | {"policy": name, "scenario": "a-scenario-with-a-long-name"} for name in LONG_NAMES])
    figure.draw_without_rendering()
    (axes,) = figure.axes
    assert axes.get_position().width > 0.55
    assert_inside(figure, [axes.xaxis.label, *axes.get_yticklabels()])


def test_the_steps_under_a_short_learning_curve_do_not_overlap():
    curve = [{"steps": 400_000, "score": 0.98}, {"steps": 8_000_000, "score": 0.999}]
    figure = learning_curves({"ppo": [curve]})
    figure.draw_without_rendering()

    labels = [label for label in figure.axes[0].get_xticklabels(which="both") if label.get_text()]
    assert {"500k", "1M", "2M", "5M"} <= {label.get_text() for label in labels}
    for first, second in combinations(labels, 2):
        assert not first.get_window_extent().overlaps(second.get_window_extent())
