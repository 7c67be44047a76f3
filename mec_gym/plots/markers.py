"""Choose where lines get their markers, so that lines which lie on each other can all be seen.

A marker stands on its data point if no other line's marker is there. Otherwise it moves along its own line to the
nearest free position. If the data points are too close together for that, the lines take turns to mark them.

All positions and distances are in typographic points on the page.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mec_gym.support.checks import Array

# Two markers hide each other if their centres are closer than this many marker sizes.
_CLEARANCE = 0.8
# A marker moves in steps of this many marker sizes.
_STEP = 1.35
# A point without neighbours has no line to move along, so its marker moves sideways by at most this many steps.
_MAX_SIDEWAYS_STEPS = 5


class Polyline(NamedTuple):
    """This is one line as it lies on the page.

    Attributes:
        points: `[points, 2]`, with NaN where the line has no value.
        hollow: `[points]`, true for the points whose marker is a warning. They choose their position first.
    """

    points: Array
    hollow: Array


class Marker(NamedTuple):
    """This is the marker of the data point with the index `point`."""

    point: int
    position: Array


def place_markers(
    polylines: Sequence[Polyline], size: float, min_spacing: float, x_limits: tuple[float, float]
) -> list[list[Marker]]:
    """Return the markers of each polyline, placed greedily from the first data point to the last.

    Args:
        polylines: the lines of one pair of axes.
        size: the diameter of a marker.
        min_spacing: the least distance between two markers of one line. Points in between get none.
        x_limits: the left and right edges of the axes.
    """
    markers: list[list[Marker]] = [[] for _ in polylines]
    # Row i has the positions of the markers of polyline i, and NaN for its points that have none.
    most_points = max((len(polyline.points) for polyline in polylines), default=0)
    positions = np.full((len(polylines), most_points, 2), np.nan)

    for point in range(most_points):
        for line in _lines_in_order_of_choice(polylines, markers, point):
            polyline = polylines[line]
            if _is_near_last_marker(polyline, point, markers[line], min_spacing):
                continue
            other_positions = np.delete(positions, line, axis=0)
            for position in _candidates(polyline, point, _STEP * size, x_limits):
                distances = np.linalg.norm(other_positions - position, axis=-1)
                if not (distances < _CLEARANCE * size).any():
                    markers[line].append(Marker(point, position))
                    positions[line, point] = position
                    break
    return markers


def _lines_in_order_of_choice(polylines: Sequence[Polyline], markers: Sequence[list[Marker]], point: int) -> list[int]:
    """Return the lines that have this point: single points first, then warnings, then those with fewest markers."""
    priorities = {}
    for line, polyline in enumerate(polylines):
        if _has_point(polyline, point):
            has_neighbours = bool(_neighbours(polyline, point))
            priorities[line] = (has_neighbours, not polyline.hollow[point], len(markers[line]))
    return sorted(priorities, key=lambda line: priorities[line])


def _is_near_last_marker(polyline: Polyline, point: int, markers: list[Marker], min_spacing: float) -> bool:
    """Return whether the line's last marker makes one at this point needless. A change of filling is always shown."""
    if not markers:
        return False
    last_point = markers[-1].point
    if polyline.hollow[last_point] != polyline.hollow[point]:
        return False
    return bool(np.linalg.norm(polyline.points[point] - polyline.points[last_point]) < min_spacing)


def _candidates(polyline: Polyline, point: int, step: float, x_limits: tuple[float, float]) -> Iterator[Array]:
    """Yield the positions that a point's marker may take, nearest first. It moves at most halfway to a neighbour."""
    origin = polyline.points[point]
    yield origin

    neighbours = _neighbours(polyline, point)
    ends = [(origin + neighbour) / 2 for neighbour in neighbours]
    if not neighbours:
        for direction in (1, -1):
            end_x = np.clip(origin[0] + direction * _MAX_SIDEWAYS_STEPS * step, *x_limits)
            ends.append(np.array([end_x, origin[1]]))

    lengths = [float(np.linalg.norm(end - origin)) for end in ends]
    for steps in range(1, int(max(lengths) / step) + 1):
        for end, length in zip(ends, lengths, strict=True):
            if steps * step <= length:
                yield origin + (end - origin) * steps * step / length


def _neighbours(polyline: Polyline, point: int) -> list[Array]:
    return [polyline.points[other] for other in (point + 1, point - 1) if _has_point(polyline, other)]


def _has_point(polyline: Polyline, point: int) -> bool:
    return 0 <= point < len(polyline.points) and bool(np.isfinite(polyline.points[point]).all())
