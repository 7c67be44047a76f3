"""Draw the map of a task with several users: where each node is, and where each user's bits went."""

import numpy as np

from mec_gym.rendering.canvas import BACKGROUND, COLOURS, GREY, LIGHT_GREY, Area, Canvas
from mec_gym.rendering.text import MIN_VISIBLE_SHARE
from mec_gym.support.checks import Array
from mec_gym.support.formatting import si
from mec_gym.three_node.scene import Panel, Scene

# A map with more nodes than this has no room for their names.
_MAX_NAMED_NODES = 24


def draw_map(canvas: Canvas, area: Area, scene: Scene, panel: Panel) -> None:
    """Draw the AP in the middle, and each other node as a pie chart of its shares."""
    assert scene.positions_m is not None
    nodes = len(scene.positions_m)
    is_named = nodes <= _MAX_NAMED_NODES
    centre = area.at(0.5, 0.5)
    map_radius = min(area.width, area.height) / 2
    farthest_m = np.hypot(*scene.positions_m.T).max()
    points = centre + scene.positions_m * (map_radius - 12) / farthest_m

    canvas.disc(centre, map_radius, BACKGROUND)
    decision_maker = panel.title.partition(":")[0].partition(" (")[0]
    canvas.text(centre + np.array([-map_radius - 12, 8 - map_radius]), decision_maker, anchor="lm")
    scale = "farthest: " + si(farthest_m, "m") if scene.to_scale else "not to scale"
    scale_offset = np.array([min(map_radius + 56, area.width / 2), map_radius - 4])
    canvas.text(centre + scale_offset, scale, 11, GREY, "rm")

    if panel.helpers is not None:
        users = len(panel.helpers)
        shares = {"user": np.arange(nodes) < users, "helper": np.arange(nodes) >= users}
        _draw_pairs(canvas, centre, points, panel.helpers, line_width=2 if is_named else 1)
    else:
        users = nodes
        shares = panel.shares or {}
        _draw_uplinks(canvas, centre, points, shares["AP"], extra_width=2 if is_named else 0.25)

    canvas.node(centre, 10, "AP", text_size=10)
    for node, point in enumerate(points):
        node_shares = {kind: float(values[node]) for kind, values in shares.items()}
        _draw_pie(canvas, point, _node_radius(nodes), node_shares)
        if is_named:
            name = f"u{node}" if node < users else f"h{node - users}"
            canvas.text(point, name, 10, "white")


def _node_radius(nodes: int) -> float:
    if nodes <= _MAX_NAMED_NODES:
        return 10
    if nodes <= 100:
        return 4
    return 2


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


def _draw_pie(canvas: Canvas, centre: Array, radius: float, shares: dict[str, float]) -> None:
    # A user without a task has no shares, and stays grey.
    canvas.disc(centre, radius, GREY)
    start = 0.0
    for kind, share in shares.items():
        if share > MIN_VISIBLE_SHARE:
            canvas.disc(centre, radius, COLOURS.get(kind, GREY), start, start + share)
        start += share
