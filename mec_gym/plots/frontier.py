"""Draw energy against delay: the curve that each policy traces as the price of waiting rises."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mec_gym.plots.curves import write_curve_csv
from mec_gym.tasks import TASKS, options_of
from mec_gym.three_node import Task

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

PRICE_OPTION = "delay_price"
# A policy can save both energy and time by dropping bits. If it drops more than this share, its point is marked.
MAX_DROPPED_SHARE = 0.01
_DEFAULT_PRICE_COUNT = 6


def waiting_envs() -> list[str]:
    """Return the ids of the environments in which waiting has a price."""
    return [env_id for env_id, entry in TASKS.items() if PRICE_OPTION in options_of(entry.task)]


def usual_prices(task: Task) -> list[float]:
    """Return the default delay prices, two for each factor of ten, rounded to one digit.

    At the highest, keeping a bit waiting for one block costs about as much as processing a typical bit.
    """
    break_even_price = task.pricing().typical_bit_price() / np.mean(task.scenario.task.duration_s)
    highest_half_decade = round(2 * math.log10(break_even_price))
    half_decades = range(highest_half_decade - _DEFAULT_PRICE_COUNT + 1, highest_half_decade + 1)
    prices = [10 ** (half_decade / 2) for half_decade in half_decades]
    return [float(f"{price:.0e}") for price in prices]


def frontier_figure(table: "DataFrame") -> "Figure":
    """Draw a line for each policy of a curve over the delay price. A policy that ignores the price is one point."""
    from mec_gym.plots.axis_labels import axis_for
    from mec_gym.plots.charts import new_plot
    from mec_gym.plots.column_figure import FONT_PT
    from mec_gym.plots.style import styles

    # The charge for bits still queued at an episode's end stands for the energy that they have yet to cost.
    # Without it a policy could appear below the clairvoyant bound.
    energy_j = table["energy_j"] + table.get("end_charge_j", 0)
    table = table.assign(energy_j=energy_j, dropped_share=table.get("dropped_share", 0))

    x_axis = axis_for("mean_wait_s", table["wait_s"])
    y_axis = axis_for("energy_j", energy_j, per=table["unit"].iloc[0])
    y_label = y_axis.label
    if "end_charge_j" in table:
        y_label += ", with the end charge"
    figure, axes = new_plot(x_axis.label, y_label, (4.8, 3.0))

    for name, style in styles(table["policy"].unique()).items():
        rows = table[table["policy"] == name].sort_values("value").drop_duplicates(["wait_s", "energy_j"])
        x = rows["wait_s"] * x_axis.scale
        y = rows["energy_j"] * y_axis.scale
        if len(rows) > 1:
            axes.plot(x, y, linewidth=1.1, markersize=4, **style)
        else:
            # Single points lie on or near the lines, so they go on top.
            (point,) = axes.plot(x, y, markersize=6, zorder=3, **style)
            point.set_linestyle("")
        drops = rows["dropped_share"] > MAX_DROPPED_SHARE
        axes.plot(x[drops], y[drops], ls="", marker=style["marker"], color=style["color"], mfc="white", ms=5, zorder=4)
    if (table["dropped_share"] > MAX_DROPPED_SHARE).any():
        axes.plot([], [], "ko", mfc="white", ms=5, label=f"drops over {MAX_DROPPED_SHARE:.0%}")

    axes.tick_params(labelsize=FONT_PT)
    axes.xaxis.label.set_fontsize(FONT_PT)
    axes.yaxis.label.set_fontsize(FONT_PT)
    figure.legend(loc="outside right upper", fontsize=FONT_PT, frameon=False)
    return figure


def write_frontier(table: "DataFrame", files: list[Path]) -> None:
    """Write the table to the first of `files` as CSV, and its figure to the others."""
    from mec_gym.plots.column_figure import save_pictures

    figure = frontier_figure(table)
    csv_path, *picture_paths = files
    write_curve_csv(csv_path, table)
    save_pictures(figure, picture_paths)
