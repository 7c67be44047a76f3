"""Draw a scene as an RGB image."""

from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mec_gym.model.block import LINK_NAMES
from mec_gym.rendering.text import link_labels, total_backlog_bits
from mec_gym.support.checks import Array
from mec_gym.support.formatting import si
from mec_gym.three_node.scene import NODE_KINDS, SLOT_KINDS, Panel, Part, Scene

WIDTH, HEIGHT = 720, 480
# Drawn larger and then shrunk, because Pillow does not smooth its lines.
_ZOOM = 2
_INK, _GREY, _FAINT, _GROUND = "#1d2733", "#8794a1", "#d5dbe1", "#f3f5f7"
COLOURS = {
    "user": "#2a6fb0",
    "helper": "#2b8a62",
    "AP": "#7a56b3",
    "slot 1": "#4d5b6b",
    "slot 2": "#b8690a",
    "slot 3": "#a8508c",
    "slot 4": "#0f8494",
    "other": "#77771c",
    "other cost": "#6b4a2b",
    "late": "#d62222",
    "paired": "#2b8a62",
    "alone": "#2a6fb0",
}
_MARGIN, _PICTURES_TOP, _BAR_LEFT, _BAR_WIDTH, _BAR_HEIGHT = 20, 36, 76, 624, 22
# Each label's offset from the middle of its link, and its anchor.
_LINK_LABELS = {"user-helper": ((-8, -12), "rm"), "user-AP": ((0, 18), "mm"), "helper-AP": ((8, -12), "lm")}
# A map with more nodes than this has no room for their names.
_NAMED_NODES = 24


class _Area(NamedTuple):
    left: float
    top: float
    width: float
    height: float

    def at(self, across: Any, down: Any) -> Array:
        """The points at these shares of the width and the height."""
        return np.stack(np.broadcast_arrays(self.left + across * self.width, self.top + down * self.height), axis=-1)


@cache
def _font(size: int) -> Any:
    return ImageFont.load_default(size * _ZOOM)


class _Canvas:
    def __init__(self) -> None:
        self.image = Image.new("RGB", (WIDTH * _ZOOM, HEIGHT * _ZOOM), "white")
        self._draw = ImageDraw.Draw(self.image)

    def text(self, place: Any, words: str, size: int = 13, colour: str = _INK, anchor: str = "mm") -> None:
        self._draw.text(tuple(np.multiply(place, _ZOOM)), words, colour, _font(size), anchor)

    def fits(self, words: str, width: float) -> bool:
        return self._draw.textlength(words, _font(12)) / _ZOOM < width - 4

    def line(self, start: Any, end: Any, colour: str, width: float) -> None:
        self._draw.line(np.multiply([*start, *end], _ZOOM).tolist(), colour, round(width * _ZOOM))

    def box(self, left: float, top: float, width: float, height: float, colour: str) -> None:
        self._draw.rectangle(np.multiply([left, top, left + width, top + height], _ZOOM).tolist(), colour, "white")

    def polygon(self, points: Array, colour: str) -> None:
        self._draw.polygon((points * _ZOOM).ravel().tolist(), colour)

    def disc(self, centre: Array, radius: float, colour: str, turns: tuple[float, float] = (0, 1)) -> None:
        """The sector between two shares of a full turn."""
        corners = np.concatenate([centre - radius, centre + radius]) * _ZOOM
        self._draw.pieslice(corners.tolist(), 360 * turns[0] - 90, 360 * turns[1] - 90, colour)

    def node(self, centre: Array, radius: float, kind: str, name: str, size: int) -> None:
        self.disc(centre, radius, COLOURS[kind])
        self.text(centre, name, size, "white")


def draw_frame(title: str, scene: Scene) -> Array:
    canvas = _Canvas()
    canvas.text((_MARGIN, 20), title, 15, anchor="lm")
    # The oracle keeps the second place, whether or not the agent has acted.
    panels = [*[None] * (2 - len(scene.panels)), *scene.panels]
    panel_height = 30 + (_BAR_HEIGHT + 3) * len(scene.panels[0].bars)
    first = HEIGHT - 26 - 2 * panel_height

    pictures: list[Callable[..., None]] = [_draw_links] * (scene.gains is not None)
    pictures += [partial(_draw_map, panel=panel) for panel in panels if scene.places_m is not None]
    pictures += [_draw_backlog] * (scene.backlog_bits is not None)
    for place, draw in enumerate(pictures):
        width = (WIDTH - 2 * _MARGIN) / len(pictures)
        draw(canvas, _Area(_MARGIN + place * width, _PICTURES_TOP, width, first - _PICTURES_TOP), scene)

    # The two energy bars share one scale, so that the agent's waste shows as length.
    most_j = max(sum(part.size for part in panel.bars["energy"]) for panel in scene.panels)
    for place, panel in enumerate(scene.panels, 2 - len(scene.panels)):
        top = first + panel_height * place + 12
        canvas.text((_MARGIN, top), panel.title, 15, COLOURS["late"] if "LATE" in panel.title else _INK, "lm")
        for row, (name, parts) in enumerate(panel.bars.items()):
            total = most_j if name == "energy" else sum(part.size for part in parts)
            _draw_bar(canvas, name, parts, total, top + 12 + row * (_BAR_HEIGHT + 3))
    _draw_legend(canvas, scene)
    return np.array(canvas.image.reduce(_ZOOM))


def _draw_links(canvas: _Canvas, area: _Area, scene: Scene) -> None:
    assert scene.gains is not None
    level = 0.75 if scene.has_helper else 0.5
    nodes = {"user": area.at(0.14, level), "helper": area.at(0.5, 0.22), "AP": area.at(0.86, level)}
    for name, label in link_labels(scene).items():
        start, end = (nodes[node] for node in name.split("-"))
        gain = scene.gains[LINK_NAMES.index(name)]
        # One pixel for each 4 dB above -115 dB.
        canvas.line(start, end, _GREY if gain else _FAINT, np.clip((10 * np.log10(gain + 1e-99) + 115) / 4, 1, 10))
        offset, anchor = _LINK_LABELS[name]
        canvas.text((start + end) / 2 + offset, label, anchor=anchor)
    for name in NODE_KINDS if scene.has_helper else ("user", "AP"):
        canvas.node(nodes[name], 26, name, name, 13)


def _draw_map(canvas: _Canvas, area: _Area, scene: Scene, panel: Panel | None) -> None:
    if panel is None or scene.places_m is None:
        return
    centre, edge, is_named = area.at(0.5, 0.5), min(area.width, area.height) / 2, len(scene.places_m) <= _NAMED_NODES
    farthest_m, radius = np.hypot(*scene.places_m.T).max(), 10 if is_named else 4 if len(scene.places_m) <= 100 else 2
    points = centre + scene.places_m * (edge - 12) / farthest_m
    scale = f"farthest: {si(farthest_m, 'm')}" if scene.to_scale else "not to scale"
    canvas.disc(centre, edge, _GROUND)
    canvas.text(centre + np.array([-edge - 12, 8 - edge]), panel.title.split(":")[0].split(" (")[0], anchor="lm")
    canvas.text(centre + np.array([min(edge + 56, area.width / 2), edge - 4]), scale, 11, _GREY, "rm")

    if panel.helpers is not None:
        users = len(panel.helpers)
        for point, helper in zip(points, panel.helpers, strict=False):
            end, colour = (points[users + helper - 1], COLOURS["helper"]) if helper else (centre, _FAINT)
            canvas.line(point, end, colour, 2 if is_named else 1)
        shares = {"user": np.arange(len(points)) < users, "helper": np.arange(len(points)) >= users}
    else:
        users, shares = len(points), panel.shares or {}
        for point, share in zip(points, shares["AP"], strict=True):
            if share > 0.005:
                canvas.line(point, centre, COLOURS["AP"], 0.5 + share * (2 if is_named else 0.25))
    canvas.node(centre, 10, "AP", "AP", 10)
    for index, point in enumerate(points):
        canvas.disc(point, radius, _GREY)  # It shows where a user has no task.
        ends = np.cumsum([0, *(own[index] for own in shares.values())])
        for kind, turns in zip(shares, pairwise(ends), strict=True):
            if turns[1] - turns[0] > 0.005:
                canvas.disc(point, radius, COLOURS.get(kind, _GREY), turns)
        canvas.text(point, (f"u{index}" if index < users else f"h{index - users}") * is_named, 10, "white")


def _draw_backlog(canvas: _Canvas, area: _Area, scene: Scene) -> None:
    """A step for each block, with the present one dark."""
    assert scene.backlog_bits is not None
    bits = total_backlog_bits(scene.backlog_bits)
    plot = _Area(area.left + 24, area.top + 28, area.width - 24, area.height - 52)
    columns = max(len(bits), 20)
    canvas.box(*plot, _GROUND)
    for block, share in enumerate(bits / (bits.max() or 1)):
        across, down = (block + np.array([0, 0, 1, 1])) / columns, 1 - share * np.array([0, 1, 1, 0])
        canvas.polygon(plot.at(across, down), _INK if block == len(bits) - 1 else _GREY)
    canvas.text(plot.at(0, 0) - (0, 10), f"backlog, at most {si(bits.max(), 'bit')}", 12, anchor="lm")
    canvas.text(plot.at(0, 1) + np.array([0, 10]), f"the last {len(bits)} blocks" * (len(bits) > 1), 11, _GREY, "lm")


def _draw_bar(canvas: _Canvas, name: str, parts: list[Part], total: float, top: float) -> None:
    middle, left = top + _BAR_HEIGHT / 2, float(_BAR_LEFT)
    canvas.text((_BAR_LEFT - 8, middle), name, anchor="rm")
    for part in parts:
        width = _BAR_WIDTH * part.size / total
        canvas.box(left, top, max(width, 3 * (part.kind == "late")), _BAR_HEIGHT, COLOURS.get(part.kind, _FAINT))
        brief = [part.owner] if part.owner else [part.label, part.label.partition(" at ")[0]]
        labels = ["idle"] if part.kind == "idle" else [f"{part.owner or part.kind}: {part.label}", *brief]
        label = next((text for text in labels if canvas.fits(text, width)), "")
        canvas.text((left + width / 2, middle), label, 12, "white" if part.kind in COLOURS else _INK)
        left += width


def _draw_legend(canvas: _Canvas, scene: Scene) -> None:
    kinds = [*NODE_KINDS, *SLOT_KINDS * ("time" in scene.panels[0].bars), "late"]
    kinds = [kind for kind in kinds if scene.has_helper or kind not in ("helper", "slot 1", "slot 3")]
    shown = (part.kind for panel in scene.panels for parts in panel.bars.values() for part in parts)
    kinds += [kind for kind in dict.fromkeys(shown) if kind not in (*kinds, "idle", "paired", "alone")]
    for index, kind in enumerate(kinds):
        left = _BAR_LEFT + index * min(78, _BAR_WIDTH / len(kinds))
        canvas.box(left, HEIGHT - 22, 12, 12, COLOURS.get(kind, _FAINT))
        canvas.text((left + 17, HEIGHT - 16), kind, 12, anchor="lm")
