"""Choose which data points get a marker, so that lines which lie on each other can all be seen.

A marker always stands on its data point, because a reader takes it for a measurement. Where the points of several
lines coincide, the lines take turns to mark them. All positions and distances are in typographic points on the page.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mec_gym.support.checks import Array

# A marker hides another if their centres are closer than this many marker sizes.
_HIDING_DISTANCE = 0.35


class Polyline(NamedTuple):
    """One line as it lies on the page.

    Attributes:
        points: `[points, 2]`, with NaN where the line has no value.
        hollow: `[points]`, true for the points whose marker is a warning.
    """

    points: Array
    hollow: Array


def choose_marked_points(polylines: Sequence[Polyline], size: float, min_spacing: float) -> list[list[int]]:
    """Return the indices of each polyline's marked points, chosen greedily from the first point to the last.

    Args:
        polylines: the lines of one pair of axes.
        size: the diameter of a marker.
        min_spacing: the least distance between two markers of one line. Points in between get none.
    """
    marked: list[list[int]] = [[] for _ in polylines]
    # Row i has the positions of the markers of polyline i, and NaN for its points that have none.
    max_points = max((len(polyline.points) for polyline in polylines), default=0)
    positions = np.full((len(polylines), max_points, 2), np.nan)

    for point in range(max_points):
        lines = [line for line, polyline in enumerate(polylines) if _has_point(polyline, point)]
        for line in sorted(lines, key=lambda line: len(marked[line])):  # The line with the fewest markers goes first.
            polyline = polylines[line]
            if _is_near_last_marker(polyline, point, marked[line], min_spacing):
                continue
            other_positions = np.delete(positions, line, axis=0)
            distances = np.linalg.norm(other_positions - polyline.points[point], axis=-1)
            would_hide_another = (distances < _HIDING_DISTANCE * size).any()
            if _needs_marker(polyline, point) or not would_hide_another:
                marked[line].append(point)
                positions[line, point] = polyline.points[point]
    return marked


def _needs_marker(polyline: Polyline, point: int) -> bool:
    """A warning must be shown, and so must a point that no line passes through."""
    is_on_a_line = _has_point(polyline, point - 1) or _has_point(polyline, point + 1)
    return bool(polyline.hollow[point]) or not is_on_a_line


def _is_near_last_marker(polyline: Polyline, point: int, marked_points: list[int], min_spacing: float) -> bool:
    """Return whether the line's last marker makes one at this point needless. A change of filling is always shown."""
    if not marked_points:
        return False
    last_point = marked_points[-1]
    if polyline.hollow[last_point] != polyline.hollow[point]:
        return False
    return bool(np.linalg.norm(polyline.points[point] - polyline.points[last_point]) < min_spacing)


def _has_point(polyline: Polyline, point: int) -> bool:
    return 0 <= point < len(polyline.points) and bool(np.isfinite(polyline.points[point]).all())
