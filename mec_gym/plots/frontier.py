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


def envs_with_delay_price() -> list[str]:
    """Return the ids of the environments in which waiting has a price."""
    return [env_id for env_id, entry in TASKS.items() if PRICE_OPTION in options_of(entry.task)]


def default_delay_prices(task: Task) -> list[float]:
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
    from mec_gym.plots.column_figure import Line, column_figure

    # The charge for bits still queued at an episode's end stands for the energy that they have yet to cost.
    # Without it a policy could appear below the clairvoyant bound.
    energy_j = table["energy_j"] + table.get("end_charge_j", 0)
    table = table.assign(energy_j=energy_j, dropped_share=table.get("dropped_share", 0))

    x_axis = axis_for("mean_wait_s", table["wait_s"])
    y_axis = axis_for("energy_j", energy_j, per=table["unit"].iloc[0])
    if "end_charge_j" in table:
        y_axis = y_axis._replace(label=f"{y_axis.label},\nwith the end charge")

    lines = {}
    for policy, policy_rows in table.groupby("policy", sort=False):
        rows = policy_rows.sort_values("value").drop_duplicates(["wait_s", "energy_j"])
        # A policy that ignores the price gives the same point at every price, up to rounding.
        points = rows[["wait_s", "energy_j"]].to_numpy(float)
        if np.allclose(points, points[0], rtol=1e-6, atol=0):
            rows = rows.iloc[:1]
        drops_bits = rows["dropped_share"].to_numpy() > MAX_DROPPED_SHARE
        lines[str(policy)] = Line(rows["wait_s"].to_numpy(float), rows["energy_j"].to_numpy(float), hollow=drops_bits)
    return column_figure(x_axis, y_axis, lines, hollow_means=f"drops over {MAX_DROPPED_SHARE:.0%} of the bits")


def write_frontier(table: "DataFrame", files: list[Path]) -> None:
    """Write the table to the first of `files` as CSV, and its figure to the others."""
    from mec_gym.plots.column_figure import save_pictures

    figure = frontier_figure(table)
    csv_path, *picture_paths = files
    write_curve_csv(csv_path, table)
    save_pictures(figure, picture_paths)
