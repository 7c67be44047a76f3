"""Draw one line for each policy so that all stay visible, in colour and in greyscale, with a legend that matches them.

The optimum is a wide pale band with large markers, under the other lines. A policy that reaches it runs inside it.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from mec_gym.plots.legend import add_legend
from mec_gym.plots.markers import Polyline, choose_marked_points
from mec_gym.plots.style import optimum_among, set_fallback_fonts, styles
from mec_gym.support.checks import Array

_POINTS_PER_INCH = 72
_LINE_WIDTH_PT = 1.1
_BAND_WIDTH_PT = 4.0
# The band has this share of the optimum's colour, and is otherwise white.
_BAND_TINT = 0.23
# A marker's edge has this share of the line's colour, and is otherwise black. In greyscale it shows on the band.
_EDGE_SHADE = 0.6
# The optimum's marker is this much larger than the others, so that it shows around any of them.
_OPTIMUM_MARKER_EXTRA_PT = 3.5
# The markers of one line are at least this many marker sizes apart.
_MIN_MARKER_SPACING = 2

# These are matplotlib's z orders. A solid line goes under dashed ones, because it shows through their gaps.
_BAND_LAYER = 1.6
_INTERVAL_LAYER = 1.7
_OPTIMUM_MARKER_LAYER = 1.8
_SOLID_LAYER = 1.9
_DASHED_LAYER = 2.0
_MARKER_LAYER = 3.0


class _DrawnLine(NamedTuple):
    """A line on its axes. `hollow` is as `LinePlot.add` got it."""

    name: str
    axes: Axes
    artist: Line2D
    hollow: Array | None


class LinePlot:
    """Collect the lines of one figure, on any of its axes. Call `finish` once the axes have their scales and labels.

    Args:
        figure: a figure with constrained layout, whose height does not yet include the legend.
        names: every policy, in the order of the legend.
        marker_pt: the size of the markers.
        marker_spacing_pt: the least distance between two markers of one line, for lines of many points.
    """

    def __init__(
        self, figure: Figure, names: Iterable[str], marker_pt: float = 4.5, marker_spacing_pt: float = 0.0
    ) -> None:
        self._figure = figure
        self._styles = styles(names)
        self._optimum = optimum_among(self._styles)
        self._marker_pt = marker_pt
        self._marker_spacing_pt = marker_spacing_pt
        self._lines: list[_DrawnLine] = []

    def add(self, axes: Axes, name: str, x: ArrayLike, y: ArrayLike, hollow: Array | None = None) -> None:
        """Draw a line of this policy. `hollow [points]` is true for the points that get a hollow marker."""
        style = self._styles[name]
        # The markers are drawn later and apart from the line, when it is known where they would hide each other.
        (artist,) = axes.plot(x, y, markevery=[], markeredgewidth=0.6, markeredgecolor=_shade(style["color"]), **style)
        if name == self._optimum:
            band_colour = _tint(style["color"])
            artist.set(color=band_colour, markerfacecolor=band_colour, linestyle="-", linewidth=_BAND_WIDTH_PT)
            artist.set(marker="o", markersize=self._marker_pt + _OPTIMUM_MARKER_EXTRA_PT, zorder=_BAND_LAYER)
            artist.set_solid_capstyle("butt")
        else:
            layer = _SOLID_LAYER if style["linestyle"] == "-" else _DASHED_LAYER
            artist.set(linewidth=_LINE_WIDTH_PT, markersize=self._marker_pt, zorder=layer)
        if np.size(x) == 1:
            artist.set_linestyle("")
        self._lines.append(_DrawnLine(name, axes, artist, hollow))

    def add_intervals(self, axes: Axes, name: str, x: Array, y: Array, intervals: Array) -> None:
        """Draw error bars from `intervals [2, points]`, the lower and upper ends around each `y`."""
        low, high = intervals
        errors = np.abs([y - low, high - y])
        # The caps of many points would merge into a block.
        cap_pt = 0 if self._marker_spacing_pt else 2
        axes.errorbar(
            x,
            y,
            errors,
            fmt="none",
            ecolor=self._styles[name]["color"],
            elinewidth=0.7,
            capsize=cap_pt,
            capthick=0.7,
            zorder=_INTERVAL_LAYER,
        )

    def finish(self, font_pt: float, title: str = "", hollow_means: str = "") -> None:
        """Add the legend, a note on what hollow markers mean if there are any, and the markers."""
        if any(line.hollow is not None and line.hollow.any() for line in self._lines):
            self._figure.axes[0].set_title(f"hollow marker: {hollow_means}", loc="right", fontsize=font_pt, pad=3)

        first_lines: dict[str, _DrawnLine] = {}
        for line in self._lines:
            first_lines.setdefault(line.name, line)
        handles = [_legend_handle(first_lines[name]) for name in self._styles if name in first_lines]
        if handles:
            add_legend(self._figure, handles, font_pt, title)

        # Distances between markers are known only once the axes have their size.
        set_fallback_fonts(self._figure)
        layout = self._figure.get_layout_engine()
        assert layout is not None
        layout.execute(self._figure)

        for axes in self._figure.axes:
            lines = [line for line in self._lines if line.axes is axes]
            # The optimum's markers need not make way, because they show around the others.
            self._draw_markers(axes, [line for line in lines if line.name == self._optimum], _OPTIMUM_MARKER_LAYER)
            self._draw_markers(axes, [line for line in lines if line.name != self._optimum], _MARKER_LAYER)

    def _draw_markers(self, axes: Axes, lines: list[_DrawnLine], layer: float) -> None:
        """Draw the markers of lines whose markers have one size."""
        if not lines:
            return
        pt_per_pixel = _POINTS_PER_INCH / self._figure.dpi
        polylines = []
        for line in lines:
            points = np.array(line.artist.get_xydata(), float)
            is_finite = np.isfinite(points).all(axis=1)
            points[is_finite] = axes.transData.transform(points[is_finite]) * pt_per_pixel
            points[~is_finite] = np.nan
            hollow = np.zeros(len(points), bool) if line.hollow is None else line.hollow
            polylines.append(Polyline(points, hollow))

        size_pt = lines[0].artist.get_markersize()
        spacing_pt = max(self._marker_spacing_pt, _MIN_MARKER_SPACING * size_pt)
        marked_by_line = choose_marked_points(polylines, size_pt, spacing_pt)

        for line, polyline, marked_points in zip(lines, polylines, marked_by_line, strict=True):
            filled_points = [point for point in marked_points if not polyline.hollow[point]]
            self._add_marker_artist(line, filled_points, layer)
            if line.hollow is not None:
                hollow_points = [point for point in marked_points if polyline.hollow[point]]
                self._add_marker_artist(line, hollow_points, layer).set_markerfacecolor("white")

    def _add_marker_artist(self, line: _DrawnLine, points: list[int], layer: float) -> Line2D:
        """Draw markers in the line's style on its points with these indices."""
        x, y = np.array(line.artist.get_xydata(), float)[points].T
        artist = Line2D(x, y)
        artist.update_from(line.artist)
        # A label that starts with an underscore stays out of any legend that a user adds.
        artist.set(linestyle="", label="_markers", zorder=layer)
        line.axes.add_artist(artist)
        return artist


def _legend_handle(line: _DrawnLine) -> Line2D:
    """Return a copy of the line for the legend. Its marker is hollow if all of the line's markers are."""
    handle = Line2D([], [])
    handle.update_from(line.artist)
    has_value = np.isfinite(np.array(line.artist.get_ydata(), float))
    if line.hollow is not None and has_value.any() and line.hollow[has_value].all():
        handle.set_markerfacecolor("white")
    return handle


def _shade(colour: str) -> str:
    red, green, blue = _EDGE_SHADE * np.array(to_rgb(colour))
    return to_hex((red, green, blue))


def _tint(colour: str) -> str:
    red, green, blue = 1 - _BAND_TINT * (1 - np.array(to_rgb(colour)))
    return to_hex((red, green, blue))
