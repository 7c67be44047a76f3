"""Energy against delay: the curve that each policy traces as waiting gets dearer."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mec_gym.plots.curves import CURVE_VERSION
from mec_gym.support.files import write_csv
from mec_gym.tasks import TASKS, options_of
from mec_gym.three_node import Task

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

PRICE_OPTION = "delay_price"
# A policy can save both energy and time by dropping bits. Past this share, its point is marked.
DROPPED_SHARE = 0.01


def waiting_envs() -> list[str]:
    """The environments in which waiting has a price."""
    return [env_id for env_id, entry in TASKS.items() if PRICE_OPTION in options_of(entry.task)]


def usual_prices(task: Task) -> list[float]:
    """Two a decade, up to about where a block's wait costs as much as a typical bit."""
    top = round(2 * math.log10(task.pricing().typical_bit_price() / np.mean(task.scenario.task.duration_s)))
    return [float(f"{10 ** (half / 2):.0e}") for half in range(top - 5, top + 1)]


def frontier_figure(table: "DataFrame") -> "Figure":
    """A line for each policy of a curve over the delay price. One that ignores the price is a single point."""
    from mec_gym.plots.charts import new_plot
    from mec_gym.plots.column_figure import FONT_PT, axis_for
    from mec_gym.plots.style import styles

    # What an episode's end charges for stands for energy yet to be spent. With it, the bound's line is the least.
    energy_j, with_end = table["energy_j"] + table.get("end_charge_j", 0), "end_charge_j" in table
    table = table.assign(energy_j=energy_j, dropped_share=table.get("dropped_share", 0))
    x_axis, y_axis = axis_for("mean_wait_s", table["wait_s"]), axis_for("energy_j", energy_j, per=table["unit"].iloc[0])
    figure, axes = new_plot(x_axis.label, y_axis.label + ", with the end charge" * with_end, (4.8, 3.0))
    looks = styles(table["policy"].unique())
    for name, look in looks.items():
        rows = table[table["policy"] == name].sort_values("value").drop_duplicates(["wait_s", "energy_j"])
        x, y = rows["wait_s"] * x_axis.scale, rows["energy_j"] * y_axis.scale
        # Single points lie on or near the lines, so they go on top.
        (line,) = axes.plot(x, y, lw=1.1, ms=4 if len(rows) > 1 else 6, zorder=2 + (len(rows) == 1), **look)
        line.set_linestyle(look["linestyle"] if len(rows) > 1 else "")
        drops = rows["dropped_share"] > DROPPED_SHARE
        axes.plot(x[drops], y[drops], ls="", marker=look["marker"], color=look["color"], mfc="white", ms=5, zorder=4)
    if (table["dropped_share"] > DROPPED_SHARE).any():
        axes.plot([], [], "ko", mfc="white", ms=5, label=f"drops over {DROPPED_SHARE:.0%}")
    axes.tick_params(labelsize=FONT_PT)
    for side in (axes.xaxis, axes.yaxis):
        side.label.set_fontsize(FONT_PT)
    figure.legend(loc="outside right upper", fontsize=FONT_PT, frameon=False)
    return figure


def write_frontier(table: "DataFrame", files: list[Path]) -> None:
    """`files` are the CSV, then the pictures."""
    from mec_gym.plots.charts import save_figure
    from mec_gym.plots.column_figure import PRINT_DPI

    figure = frontier_figure(table)
    write_csv(files[0], list(table), table.astype(object).where(table.notna(), None).to_numpy(), CURVE_VERSION)
    for path in files[1:]:
        save_figure(figure, path, PRINT_DPI)
