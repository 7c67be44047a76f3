"""Draw a figure of lines that fits one column of a two-column paper, and that can be read in greyscale."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, Locator, LogLocator, MaxNLocator, NullFormatter

from mec_gym.plots.axis_labels import Axis
from mec_gym.plots.charts import new_plot, save_figure
from mec_gym.plots.style import Style, plain, styles
from mec_gym.support.checks import Array

COLUMN_WIDTH_IN = 3.5
PRINT_DPI = 300
FONT_PT = 8

_HOLLOW_MARKER: dict[str, Any] = {"ls": "", "mfc": "white", "ms": 4.5, "mew": 0.8, "zorder": 3}
# A row of the legend holds about this many letters, and an entry's line and marker take the room of a few.
_LEGEND_ROW_LETTERS = 60
_LEGEND_HANDLE_LETTERS = 7
_MAX_LEGEND_COLUMNS = 4
# Names along the x axis are tilted if together they have more letters than this.
_MAX_LEVEL_TICK_LETTERS = 36


class Line(NamedTuple):
    """This holds one policy's values, in SI units.

    Attributes:
        y: `[points]`.
        intervals: `[2, points]`, the lower and upper ends of each point's confidence interval.
        hollow: `[points]`, true for the points that get a hollow marker as a warning.
    """

    y: Array
    intervals: Array | None = None
    hollow: Array | None = None


def column_figure(
    x_axis: Axis,
    y_axis: Axis,
    x: Array,
    lines: Mapping[str, Line],
    title: str = "",
    x_names: Sequence[str] = (),
    hollow_means: str = "",
) -> Figure:
    """Draw the lines over the same `x`. The legend stands above the axes, so it hides no point.

    `x_names` label the points if they are not numbers, and `hollow_means` explains hollow markers in the legend.
    """
    style_of = styles(lines)
    labels = [style["label"] for style in style_of.values()]
    has_hollow_points = any(line.hollow is not None and line.hollow.any() for line in lines.values())
    if has_hollow_points:
        labels.append(hollow_means)

    legend_rows, legend_columns = _legend_shape(labels)
    if title:
        legend_rows += 1
    figure, axes = new_plot("", "", (COLUMN_WIDTH_IN, 2.35 + 0.17 * legend_rows))

    scaled_x = x * x_axis.scale
    for name, line in lines.items():
        _draw_line(axes, scaled_x, line, y_axis.scale, style_of[name])

    axes.set_xscale("log" if x_axis.log else "linear")
    axes.set_yscale("log" if y_axis.log else "linear")
    if not any(line.y.any() for line in lines.values()):
        axes.set_ylim(-0.05, 1)
    _label_axes(axes, x_axis, y_axis)
    if x_names:
        _name_x_ticks(axes, scaled_x, x_names)
    elif not x_axis.log and (scaled_x == scaled_x.round()).all():
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    axes.tick_params(which="both", labelsize=FONT_PT)

    handles, _ = axes.get_legend_handles_labels()
    if has_hollow_points:
        handles.append(Line2D([], [], marker="o", color="black", **_HOLLOW_MARKER))
    figure.legend(
        handles,
        labels,
        loc="outside upper center",
        ncols=legend_columns,
        frameon=False,
        title=title,
        title_fontsize=FONT_PT,
        fontsize=FONT_PT - 1,
        handlelength=2.6,
        columnspacing=1,
        handletextpad=0.5,
        labelspacing=0.3,
        borderpad=0,
    )
    return figure


def _legend_shape(labels: Sequence[str]) -> tuple[int, int]:
    """Return the fewest rows that hold the labels, and the fewest columns that those rows need."""
    entry_letters = max(len(label) for label in labels) + _LEGEND_HANDLE_LETTERS
    max_columns = min(_LEGEND_ROW_LETTERS // entry_letters, _MAX_LEGEND_COLUMNS, len(labels))
    rows = math.ceil(len(labels) / max(max_columns, 1))
    return rows, math.ceil(len(labels) / rows)


def _draw_line(axes: Axes, x: Array, line: Line, y_scale: float, style: Style) -> None:
    y = line.y * y_scale
    marker_pt = 3.5 if len(x) > 12 else 4.5
    axes.plot(x, y, linewidth=1.1, markersize=marker_pt, markeredgewidth=0.8, **style)
    if line.intervals is not None:
        low, high = line.intervals * y_scale
        errors = np.abs([y - low, high - y])
        axes.errorbar(x, y, errors, fmt="none", ecolor=style["color"], elinewidth=0.7, capsize=2, capthick=0.7)
    if line.hollow is not None:
        axes.plot(x[line.hollow], y[line.hollow], marker=style["marker"], color=style["color"], **_HOLLOW_MARKER)


def _label_axes(axes: Axes, x_axis: Axis, y_axis: Axis) -> None:
    """Write both labels. A logarithmic axis of moderate values gets plain numbers in place of powers of ten."""
    sides = ((axes.xaxis, x_axis, axes.get_xlim()), (axes.yaxis, y_axis, axes.get_ylim()))
    for side, axis, (low, high) in sides:
        side.set_label_text(axis.label, fontsize=FONT_PT)
        side.get_offset_text().set_fontsize(FONT_PT)
        if axis.log and low > 1e-3 and high < 1e5:
            side.set_major_locator(_log_ticks(high / low))
            side.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            side.set_minor_formatter(NullFormatter())


def _log_ticks(ratio: float) -> Locator:
    """Return the ticks for a logarithmic axis whose upper limit is `ratio` times its lower limit."""
    if ratio < 4:
        return MaxNLocator(5)
    if ratio < 200:
        return LogLocator(subs=(1, 2, 5))
    return LogLocator(subs=(1,))


def _name_x_ticks(axes: Axes, x: Array, names: Sequence[str]) -> None:
    labels = [plain(name) for name in names]
    if sum(len(name) for name in names) > _MAX_LEVEL_TICK_LETTERS:
        axes.set_xticks(x, labels, rotation=30, ha="right")
    else:
        axes.set_xticks(x, labels)


def save_pictures(figure: Figure, paths: Iterable[Path]) -> None:
    """Save the figure to each path, at the resolution for print."""
    for path in paths:
        save_figure(figure, path, PRINT_DPI)
