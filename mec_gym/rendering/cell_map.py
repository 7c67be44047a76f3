"""Draw the map of a task with several users: where each node is, its number, and where each user's bits went."""

from typing import NamedTuple

import numpy as np

from mec_gym.rendering.canvas import BACKGROUND, COLOURS, DARK_GREY, GREY, INK, LIGHT_GREY, Area, Canvas, text_width
from mec_gym.rendering.text import MIN_VISIBLE_SHARE
from mec_gym.support.checks import Array
from mec_gym.support.formatting import format_si
from mec_gym.three_node.scene import Panel, Scene

_HEADING_HEIGHT = 16
_AP_RADIUS = 10
# The farthest node stands this far inside the map's edge.
_EDGE_MARGIN = 10
# A node that would cover another moves to a free point of a grid with this spacing.
_GRID_STEP = 2
# Nodes keep this gap between them.
_NODE_GAP = 0.5
# A square node has this share of the radius as half its side, so that its corners cover no neighbour's number.
_SQUARE_SHARE = 0.85


class _NodeStyle(NamedTuple):
    """The look of the nodes on a map of up to `max_nodes`. With `has_letter`, user 3 reads "u3" and not "3"."""

    max_nodes: int
    radius: float
    text_size: int
    has_letter: bool


_NUMBERED_STYLES = (
    _NodeStyle(max_nodes=20, radius=11, text_size=10, has_letter=True),
    _NodeStyle(max_nodes=60, radius=8.5, text_size=10, has_letter=False),
    _NodeStyle(max_nodes=150, radius=7.5, text_size=9, has_letter=False),
)
# A node has room for two digits. Where it needs more, or the map is full, all nodes are dots without numbers.
_MAX_NUMBERED_NODES_OF_A_KIND = 100
_DOT_RADIUS = 2


def draw_map(canvas: Canvas, area: Area, scene: Scene, panel: Panel) -> None:
    """Draw the AP in the middle and every other node with its number. Nodes that would overlap are moved apart."""
    assert scene.positions_m is not None
    map_area = Area(area.left + 4, area.top + _HEADING_HEIGHT, area.width - 8, area.height - _HEADING_HEIGHT)
    centre = map_area.at(0.5, 0.5)
    map_radius = min(map_area.width, map_area.height) / 2
    farthest_m = np.hypot(*scene.positions_m.T).max()
    true_points = centre + scene.positions_m * (map_radius - _EDGE_MARGIN) / farthest_m

    users = len(true_points) if panel.helpers is None else len(panel.helpers)
    style, points = _arrange_nodes(true_points, users, map_area)
    radius = _DOT_RADIUS if style is None else style.radius
    has_moved = np.linalg.norm(points - true_points, axis=1) > radius

    scale = "not to scale"
    if scene.to_scale:
        scale = "farthest: " + format_si(farthest_m, "m")
        if has_moved.any():
            scale += ", nodes moved apart"
    _draw_heading(canvas, area, panel, scale)

    canvas.disc(centre, map_radius, BACKGROUND)
    line_width = 2 if style is not None and style.has_letter else 1
    if panel.helpers is not None:
        _draw_pairs(canvas, centre, points, panel.helpers, line_width)
    elif panel.shares is not None:
        _draw_uplinks(canvas, centre, points, panel.shares["AP"], line_width)
    # A thin line leads from a node that has moved to a dot at its true position.
    for point, true_point in zip(points[has_moved], true_points[has_moved], strict=True):
        canvas.line(point, true_point, GREY, 0.5)
        canvas.disc(true_point, 1.5, DARK_GREY)

    canvas.node(centre, _AP_RADIUS, "AP", text_size=10)
    for user, point in enumerate(points[:users]):
        shares = _shares_of(panel, user)
        _draw_pie(canvas, point, radius, shares)
        _draw_number(canvas, point, "u", user, style, "white" if shares else INK)
    for helper, point in enumerate(points[users:]):
        half_side = _SQUARE_SHARE * radius
        left, top = point - half_side
        canvas.box(Area(left, top, 2 * half_side, 2 * half_side), COLOURS["helper"])
        _draw_number(canvas, point, "h", helper, style, "white")


def _arrange_nodes(true_points: Array, users: int, area: Area) -> tuple[_NodeStyle | None, Array]:
    """Return the largest style in which all nodes fit with their numbers, and their points. None stands for dots."""
    helpers = len(true_points) - users
    if max(users, helpers) <= _MAX_NUMBERED_NODES_OF_A_KIND:
        for style in _NUMBERED_STYLES:
            if len(true_points) <= style.max_nodes:
                points = _moved_apart(true_points, style.radius, area)
                if points is not None:
                    return style, points
    return None, true_points


def _moved_apart(true_points: Array, radius: float, area: Area) -> Array | None:
    """Return a point for each disc, such that none covers another or the AP, or None if the area has no room.

    The discs are placed greedily, in order. Each keeps its true point if that is free, or takes the nearest free one.
    """
    xs = np.arange(area.left + radius, area.left + area.width - radius, _GRID_STEP)
    ys = np.arange(area.top + radius, area.top + area.height - radius, _GRID_STEP)
    grid = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)

    ap = area.at(0.5, 0.5)
    ap_clearance = _AP_RADIUS + radius + _NODE_GAP
    clearance = 2 * radius + _NODE_GAP
    free_points = grid[_distances(grid, ap) >= ap_clearance]

    points = true_points.copy()
    for node, true_point in enumerate(true_points):
        covers_ap = np.linalg.norm(true_point - ap) < ap_clearance
        covers_node = (_distances(points[:node], true_point) < clearance).any()
        if covers_ap or covers_node:
            if len(free_points) == 0:
                return None
            points[node] = free_points[_distances(free_points, true_point).argmin()]
        free_points = free_points[_distances(free_points, points[node]) >= clearance]
    return points


def _distances(points: Array, point: Array) -> Array:
    return np.hypot(points[:, 0] - point[0], points[:, 1] - point[1])


def _draw_heading(canvas: Canvas, area: Area, panel: Panel, scale: str) -> None:
    """Write whose map it is, and after that its scale."""
    middle = area.top + _HEADING_HEIGHT / 2 - 2
    decision_maker = panel.title.partition(":")[0].partition(" (")[0]
    name_width = min(text_width(decision_maker, 13), area.width / 3)
    canvas.text((area.left, middle), decision_maker, anchor="lm", max_width=name_width)

    scale_left = name_width + 8
    canvas.text((area.left + scale_left, middle), scale, 11, DARK_GREY, "lm", max_width=area.width - scale_left - 8)


def _draw_pairs(canvas: Canvas, ap: Array, points: Array, helpers: Array, line_width: float) -> None:
    """Join each user to its helper, or to the AP if it got none. `points` has the users first, then the helpers."""
    helper_points = points[len(helpers) :]
    for user, helper in enumerate(helpers):
        if helper:
            canvas.line(points[user], helper_points[helper - 1], COLOURS["helper"], line_width)
        else:
            canvas.line(points[user], ap, LIGHT_GREY, line_width)


def _draw_uplinks(canvas: Canvas, ap: Array, points: Array, ap_shares: Array, extra_width: float) -> None:
    """Join each user that offloads to the AP by a line, which is wider the more of its task it sends."""
    for point, share in zip(points, ap_shares, strict=True):
        if share > MIN_VISIBLE_SHARE:
            canvas.line(point, ap, COLOURS["AP"], 0.5 + share * extra_width)


def _shares_of(panel: Panel, user: int) -> dict[str, float]:
    """Return the visible shares of a user's bits by kind. A user without a task has none."""
    if panel.shares is None:
        return {"user": 1.0}
    return {kind: shares[user] for kind, shares in panel.shares.items() if shares[user] > MIN_VISIBLE_SHARE}


def _draw_pie(canvas: Canvas, centre: Array, radius: float, shares: dict[str, float]) -> None:
    canvas.disc(centre, radius, LIGHT_GREY)
    start = 0.0
    for kind, share in shares.items():
        canvas.disc(centre, radius, COLOURS.get(kind, GREY), start, start + share)
        start += share


def _draw_number(canvas: Canvas, point: Array, letter: str, number: int, style: _NodeStyle | None, colour: str) -> None:
    if style is not None:
        name = f"{letter}{number}" if style.has_letter else str(number)
        canvas.text(point, name, style.text_size, colour)
