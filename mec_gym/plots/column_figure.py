"""Draw a figure of lines that fits one column of a two-column paper, and that can be read in greyscale."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from mec_gym.plots.axis_labels import Axis
from mec_gym.plots.charts import new_plot, save_figure, set_plain_log_ticks
from mec_gym.plots.lines import LinePlot
from mec_gym.plots.style import distinct_labels
from mec_gym.support.checks import Array

COLUMN_WIDTH_IN = 3.5
PRINT_DPI = 300
FONT_PT = 8
LEGEND_FONT_PT = 7
# This is the figure's height without its legend.
_PLOT_HEIGHT_IN = 2.4

# About this many letters fit along each axis, and each letter is about this wide.
_X_AXIS_LETTERS = 42
_Y_AXIS_LETTERS = 32
_LETTER_WIDTH_IN = 0.065
_TEXT_LINE_HEIGHT_IN = 0.13
# More names than this along the x axis stand upright, unless they are short.
_MAX_WRAPPED_NAMES = 4
# Of more upright names than this, only every second or third is written, so that they do not overlap.
_MAX_UPRIGHT_NAMES = 20
# Lines with more points than the first number get smaller markers, and with more than the second, fewer.
_MAX_POINTS_WITH_LARGE_MARKERS = 12
_MAX_POINTS_ALL_MARKED = 25


class Line(NamedTuple):
    """One policy's values, in SI units.

    Attributes:
        x, y: `[points]`. The line has a gap where `y` is not finite.
        intervals: `[2, points]`, the lower and upper ends of each point's confidence interval.
        hollow: `[points]`, true for the points that get a hollow marker as a warning.
    """

    x: Array
    y: Array
    intervals: Array | None = None
    hollow: Array | None = None


def column_figure(
    x_axis: Axis,
    y_axis: Axis,
    lines: Mapping[str, Line],
    title: str = "",
    x_names: Sequence[str] = (),
    hollow_means: str = "",
) -> Figure:
    """Draw the lines under a legend.

    If the points are not numbers, `x_names` label the x values 0, 1, 2 and so on. `hollow_means` is the explanation
    of any hollow markers.
    """
    figure, axes = new_plot("", "", (COLUMN_WIDTH_IN, _PLOT_HEIGHT_IN))
    most_points = max(len(line.x) for line in lines.values())
    marker_pt = 4.5 if most_points <= _MAX_POINTS_WITH_LARGE_MARKERS else 3.5
    marker_spacing_pt = 0 if most_points <= _MAX_POINTS_ALL_MARKED else 25
    plot = LinePlot(figure, lines, marker_pt, marker_spacing_pt)

    for name, line in lines.items():
        x = line.x * x_axis.scale
        y = line.y * y_axis.scale
        plot.add(axes, name, x, y, line.hollow)
        if line.intervals is not None:
            plot.add_intervals(axes, name, x, y, line.intervals * y_axis.scale)

    axes.set_xscale("log" if x_axis.log else "linear")
    axes.set_yscale("log" if y_axis.log else "linear")
    if not any(line.y.any() for line in lines.values()):
        axes.set_ylim(-0.05, 1)
    _label_axes(axes, x_axis, y_axis)

    all_x = np.hstack([line.x for line in lines.values()]) * x_axis.scale
    if x_names:
        _name_x_ticks(figure, axes, x_names)
    elif not x_axis.log and (all_x == all_x.round()).all():
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    axes.tick_params(which="both", labelsize=FONT_PT)

    plot.finish(LEGEND_FONT_PT, title, hollow_means)
    return figure


def _label_axes(axes: Axes, x_axis: Axis, y_axis: Axis) -> None:
    """Write both labels. A logarithmic axis of moderate values gets plain numbers in place of powers of ten."""
    axes.set_xlabel(_wrapped(x_axis.label, _X_AXIS_LETTERS), fontsize=FONT_PT)
    axes.set_ylabel(_wrapped(y_axis.label, _Y_AXIS_LETTERS), fontsize=FONT_PT)
    sides = ((axes.xaxis, x_axis, axes.get_xlim()), (axes.yaxis, y_axis, axes.get_ylim()))
    for side, axis, (low, high) in sides:
        side.get_offset_text().set_fontsize(FONT_PT)
        if axis.log and low > 1e-3 and high < 1e5:
            set_plain_log_ticks(side, StrMethodFormatter("{x:g}"))


def _wrapped(text: str, letters: int) -> str:
    """Return the text with line breaks added, so that no line has more than this many letters."""
    return "\n".join(textwrap.fill(line, letters) for line in text.splitlines())


def _name_x_ticks(figure: Figure, axes: Axes, names: Sequence[str]) -> None:
    """Write the names under the x axis, wrapped or upright, and make the figure taller by the room that they need."""
    label_of = distinct_labels(names)
    labels = [label_of[name] for name in names]
    longest_label = max(len(label) for label in labels)
    letters_per_name = _X_AXIS_LETTERS // len(names) - 1

    if longest_label <= letters_per_name or len(names) <= _MAX_WRAPPED_NAMES:
        labels = [_wrapped(label, letters_per_name) for label in labels]
        axes.set_xticks(range(len(names)), labels)
        extra_height_in = _TEXT_LINE_HEIGHT_IN * max(label.count("\n") for label in labels)
    else:
        stride = math.ceil(len(names) / _MAX_UPRIGHT_NAMES)
        axes.set_xticks(range(0, len(names), stride), labels[::stride], rotation=90)
        extra_height_in = _LETTER_WIDTH_IN * longest_label
    axes.set_xlim(-0.5, len(names) - 0.5)
    figure.set_figheight(figure.get_figheight() + extra_height_in)


def save_pictures(figure: Figure, paths: Iterable[Path]) -> None:
    """Save the figure to each path, at the resolution for print."""
    for path in paths:
        save_figure(figure, path, PRINT_DPI)
