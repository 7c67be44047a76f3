"""Make and save figures, and draw the leaderboard's charts. Nothing here uses pyplot, so any backend works."""

import io
import math
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, Formatter, LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from mec_gym.plots.lines import LinePlot
from mec_gym.plots.style import colour, distinct_labels, drawable_label, set_fallback_fonts
from mec_gym.scoring.summary import Row
from mec_gym.support.files import PathLike, atomic_path

# One training run has a point for each evaluation, with the keys `steps` and `score`.
LearningCurve: TypeAlias = Sequence[Mapping[str, float]]

# A logarithmic axis cannot show a gap of zero or less, so smaller gaps are drawn at this value.
_MIN_GAP = 1e-5
_LEGEND_FONT_PT = 8
# A line of the score chart's x label fits under its axes even beside long names.
_SCORE_LABEL_LETTERS = 56
# These are the values of matplotlib's setting `pdf.fonttype`.
_PDF_TYPE_3 = 3
_PDF_TRUETYPE = 42


class NotebookFigure(Figure):
    """A figure that shows itself in Jupyter, which shows a plain `Figure` only once pyplot has drawn something."""

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        render(self, file, "png", dpi=150)
        return file.getvalue()


def new_plot(x_label: str, y_label: str, size_in: tuple[float, float] = (6.4, 3.6)) -> tuple[Figure, Axes]:
    """Return a figure of this width and height in inches, and its one pair of axes."""
    figure = NotebookFigure(size_in, layout="constrained")
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label)
    _style_axes(axes)
    return figure, axes


def _style_axes(axes: Axes) -> None:
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def set_plain_log_ticks(axis: Axis, formatter: Formatter) -> None:
    """Label a logarithmic axis, which has its data already, with a few plain numbers.

    matplotlib's own labels are powers of ten, which overlap on a short range and are slow to typeset.
    """
    low, high = axis.get_view_interval()
    ratio = high / low
    if ratio < 4:
        axis.set_major_locator(MaxNLocator(5))
    elif ratio < 200:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    else:
        axis.set_major_locator(LogLocator(subs=(1,)))
    axis.set_major_formatter(formatter)
    axis.set_minor_formatter(NullFormatter())


def save_figure(figure: Figure, path: PathLike, dpi: int = 120) -> None:
    """Save the figure in the format that the path's suffix names, or as PNG if the path has none."""
    file_format = Path(path).suffix[1:].lower() or "png"
    with atomic_path(path) as temporary_path, temporary_path.open("wb") as file:
        render(figure, file, file_format, dpi)


def render(figure: Figure, file: IO[bytes], kind: str, dpi: int) -> None:
    """Write the figure to an open file in the format `kind`, with each letter in a font that has it."""
    uses_fallback_fonts = set_fallback_fonts(figure)
    # Publishers want TrueType fonts in a PDF, but not every fallback font can be embedded as one.
    font_type = _PDF_TYPE_3 if uses_fallback_fonts else _PDF_TRUETYPE
    # Without a date, the same figure always gives the same file.
    metadata = {"CreationDate": None} if kind == "pdf" else None
    with rc_context({"pdf.fonttype": font_type}):
        figure.savefig(file, format=kind, dpi=dpi, metadata=metadata)


def learning_curves(curves: Mapping[str, Sequence[LearningCurve]]) -> Figure:
    """Draw the gap to the reference against steps, with a colour for each name and a line for each training seed."""
    figure, axes = new_plot("training steps", "gap to the reference: 1 - score")
    axes.set(xscale="log", yscale="log")
    plot = LinePlot(figure, curves, marker_pt=3.5, marker_spacing_pt=20)
    for name, runs in curves.items():
        for curve in runs:
            steps = np.array([point["steps"] for point in curve], float)
            scores = np.array([point["score"] for point in curve])
            plot.add(axes, name, steps, np.maximum(1 - scores, _MIN_GAP))

    set_plain_log_ticks(axes.xaxis, EngFormatter(sep=""))
    set_plain_log_ticks(axes.yaxis, StrMethodFormatter("{x:g}"))
    _finish_and_fix_layout(plot, figure)
    return figure


def gap_distributions(gaps: Mapping[str, Mapping[str, Sequence[float]]], unit: str) -> Figure:
    """Draw the cumulative distribution of each policy's gap (1 - score), in a panel for each scenario.

    Args:
        gaps: by scenario and then by policy, evenly spaced percentiles of the gap, from the 0th to the 100th.
        unit: what one gap is measured on, such as "block" or "episode".
    """
    columns = min(len(gaps), 2)
    rows = math.ceil(len(gaps) / columns)
    figure = NotebookFigure((1.6 + 4 * columns, 0.5 + 2.6 * rows), layout="constrained")

    policies: dict[str, None] = {}
    for percentiles_by_policy in gaps.values():
        policies.update(dict.fromkeys(percentiles_by_policy))
    plot = LinePlot(figure, policies, marker_spacing_pt=35)

    for index, (scenario, percentiles_by_policy) in enumerate(gaps.items()):
        axes = figure.add_subplot(rows, columns, index + 1, title=drawable_label(scenario))
        _style_axes(axes)
        axes.set(xlabel=f"gap of one {unit}: 1 - score", ylabel=f"share of {unit}s\nwith a smaller gap")
        for name, percentiles in percentiles_by_policy.items():
            shares = np.linspace(0, 1, len(percentiles))
            plot.add(axes, name, percentiles, shares)

        linear_range = 1e-3 if unit == "block" else 1e-2
        axes.set_xscale("symlog", linthresh=linear_range)
        axes.xaxis.set_major_formatter("{x:g}")  # Powers of ten would be typeset as mathematics, which is slow.
        smallest_gap = min(min(percentiles) for percentiles in percentiles_by_policy.values())
        # The margins leave room for the markers at a gap of 0, where the optimum is, and at a gap of 1.
        axes.set_xlim(1.2 * min(0, smallest_gap) - 0.15 * linear_range, 1.25)

    _finish_and_fix_layout(plot, figure)
    return figure


def _finish_and_fix_layout(plot: LinePlot, figure: Figure) -> None:
    """Finish a chart that nobody edits afterwards. Its layout is slow, so saving it should not compute that again."""
    plot.finish(_LEGEND_FONT_PT)
    figure.set_layout_engine("none")


def score_bars(rows: Sequence[Row]) -> Figure:
    """Draw each row's score as a bar, with its interval. Trained agents are solid, and rules are pale."""
    scenarios = ", ".join(dict.fromkeys(drawable_label(row["scenario"]) for row in rows))
    x_label = f"score on {scenarios}: the oracle's cost over the policy's"
    x_label = textwrap.fill(x_label, _SCORE_LABEL_LETTERS)
    labels = distinct_labels([row["policy"] for row in rows])

    # Long names and a long x label make the figure larger, and not the bars smaller.
    longest_label = max(len(line) for line in "\n".join(labels.values()).splitlines())
    lines_per_bar = max(len(label.splitlines()) for label in labels.values())
    width_in = max(6.4, 5.2 + 0.09 * longest_label)
    height_in = 0.8 + 0.26 * lines_per_bar * len(rows) + 0.17 * x_label.count("\n")
    figure, axes = new_plot(x_label, "policy", (width_in, height_in))

    largest_score = 1.0
    for position, row in enumerate(rows):
        score = row["score"]
        bar_colour = colour(row["policy"])
        is_trained = row["trained_on"] or row["learned_from"]
        opacity = 1 if is_trained else 0.3
        axes.barh(position, score, facecolor=(bar_colour, opacity), edgecolor=bar_colour)
        if row["score_low"] is not None and row["score_high"] is not None:
            axes.plot([row["score_low"], row["score_high"]], [position, position], color="black", linewidth=1.2)

        right_end = row["score_high"] or score
        largest_score = max(largest_score, right_end)
        axes.annotate(
            f"{score:.4f}", (right_end, position), xytext=(4, 0), textcoords="offset points", va="center", fontsize=8
        )

    axes.set_yticks(range(len(rows)), [labels[row["policy"]] for row in rows])
    # The x axis leaves room for the numbers, and the y axis runs downwards so that the first row is on top.
    axes.set(xlim=(0, 1.12 * largest_score), ylim=(len(rows) - 0.4, -0.6), axisbelow=True)
    axes.grid(axis="y", visible=False)
    return figure
