"""Put a legend above a figure's axes, where it covers no data, and make the figure taller to hold it."""

import math
from collections.abc import Sequence

from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from mec_gym.plots.style import set_fallback_fonts

_MAX_COLUMNS = 6
# Text is a little wider at some resolutions than at others, so a legend leaves part of the width free.
_MAX_WIDTH_SHARE = 0.95
# The plot under a legend of height h is at least 1.6 + 1.8 h inches tall, so that its axes fill over half of a figure
# that is one column wide. It stops growing at a height that leaves a page room for the legend.
_PLOT_BASE_HEIGHT_IN = 1.6
_PLOT_HEIGHT_PER_LEGEND_HEIGHT = 1.8
_MAX_PLOT_HEIGHT_IN = 4.5


def add_legend(figure: Figure, handles: Sequence[Line2D], font_pt: float, title: str = "") -> None:
    """Add a legend with as many columns as fit. The figure keeps its width, and its plot never gets shorter."""
    width_in, plot_height_in = figure.get_size_inches()
    legend = _widest_legend(figure, handles, font_pt, title, _MAX_WIDTH_SHARE * width_in)

    legend_height_in = legend.get_window_extent().height / figure.dpi
    wanted_height_in = _PLOT_BASE_HEIGHT_IN + _PLOT_HEIGHT_PER_LEGEND_HEIGHT * legend_height_in
    plot_height_in = max(plot_height_in, min(wanted_height_in, _MAX_PLOT_HEIGHT_IN))
    figure.set_figheight(plot_height_in + legend_height_in)


def _widest_legend(
    figure: Figure, handles: Sequence[Line2D], font_pt: float, title: str, max_width_in: float
) -> Legend:
    """Add the legend with the fewest rows that fits the width. If even one column is too wide, shrink its letters."""
    # Only column counts that save a row are tried, so that the last column is not left nearly empty.
    column_counts = {math.ceil(len(handles) / rows) for rows in range(1, len(handles) + 1)}
    for columns in sorted(column_counts, reverse=True):
        if columns > _MAX_COLUMNS:
            continue
        legend = _new_legend(figure, handles, columns, font_pt, title)
        width_in = legend.get_window_extent().width / figure.dpi
        if width_in <= max_width_in:
            return legend
        legend.remove()
    return _new_legend(figure, handles, 1, font_pt * max_width_in / width_in, title)


def _new_legend(figure: Figure, handles: Sequence[Line2D], columns: int, font_pt: float, title: str) -> Legend:
    legend = figure.legend(
        handles=handles,
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        title=title,
        title_fontsize=font_pt + 1,
        fontsize=font_pt,
        # This is long enough to show a dash pattern on both sides of the marker.
        handlelength=3.2,
        columnspacing=1,
        handletextpad=0.5,
        labelspacing=0.3,
        borderpad=0.15,
    )
    # The legend can be measured only in the fonts that will draw it.
    set_fallback_fonts(legend)
    return legend
