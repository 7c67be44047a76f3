"""Provide the shapes, text and colours that frames are drawn with. Lengths are in pixels, from the top left corner."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw, ImageFont

from mec_gym.support.checks import Array

WIDTH = 720
HEIGHT = 480
# Pillow does not smooth its lines, so the image is drawn this many times larger and then shrunk.
_ZOOM = 2
# Text that does not fit its place shrinks down to this size, and is then cut short.
_MIN_TEXT_SIZE = 9
_MIN_WIDTH_WITH_EDGE = 2

INK = "#1d2733"
DARK_GREY = "#5f6c7a"
GREY = "#8794a1"
LIGHT_GREY = "#d5dbe1"
BACKGROUND = "#f3f5f7"
# Each kind of node, and of part in a bar, has a colour that is dark enough for white text.
COLOURS = {
    "user": "#2a6fb0",
    "helper": "#2b8a62",
    "AP": "#7a56b3",
    "slot 1": "#4d5b6b",
    "slot 2": "#b8690a",
    "slot 3": "#a8508c",
    "slot 4": "#0f8494",
    "to helper": "#4d5b6b",
    "upload": "#b8690a",
    "relay": "#a8508c",
    "server": "#0f8494",
    "wasted": "#4d5b6b",
    "waiting": "#75828f",
    "later": "#75828f",
    "other": "#77771c",
    "other cost": "#6b4a2b",
    "late": "#d62222",
    "paired": "#2b8a62",
    "alone": "#2a6fb0",
}


class Area(NamedTuple):
    """A rectangle of the frame."""

    left: float
    top: float
    width: float
    height: float

    def at(self, across: float, down: float) -> Array:
        """Return the point at these shares of the width and the height."""
        return np.array([self.left + across * self.width, self.top + down * self.height])


@cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(size * _ZOOM)


def text_width(text: str, size: int) -> float:
    return _font(size).getlength(text) / _ZOOM


def _fitted(text: str, size: int, max_width: float) -> tuple[str, int]:
    """Return the text and the size with which it is no wider than `max_width`."""
    while size > _MIN_TEXT_SIZE and text_width(text, size) > max_width:
        size -= 1

    kept = text
    while kept and text_width(text, size) > max_width:
        kept = kept[:-1]
        text = kept + "..."
    return text, size


def _zoomed(coordinates: ArrayLike) -> list[float]:
    return np.multiply(coordinates, _ZOOM).ravel().tolist()


class Canvas:
    """A white image of a frame's size, to draw on."""

    def __init__(self) -> None:
        self._image = Image.new("RGB", (WIDTH * _ZOOM, HEIGHT * _ZOOM), "white")
        self._draw = ImageDraw.Draw(self._image)

    def pixels(self) -> Array:
        """Return the image as `[HEIGHT, WIDTH, 3]` bytes."""
        return np.array(self._image.reduce(_ZOOM))

    def text(
        self,
        point: ArrayLike,
        text: str,
        size: int = 13,
        colour: str = INK,
        anchor: str = "mm",
        max_width: float | None = None,
    ) -> None:
        """Write one line. The anchors "lm", "mm" and "rm" put its left end, its middle or its right end at `point`."""
        if max_width is not None:
            text, size = _fitted(text, size, max_width)
        x, y = _zoomed(point)
        self._draw.text((x, y), text, colour, _font(size), anchor)

    def line(self, start: Array, end: Array, colour: str, width: float) -> None:
        self._draw.line(_zoomed([start, end]), colour, round(width * _ZOOM))

    def box(self, area: Area, colour: str) -> None:
        """Fill the area. A white edge separates it from its neighbours, unless that would leave little of it."""
        edge = "white" if area.width >= _MIN_WIDTH_WITH_EDGE else None
        self._draw.rectangle(_zoomed([area.at(0, 0), area.at(1, 1)]), colour, outline=edge)

    def polygon(self, corners: list[Array], colour: str) -> None:
        self._draw.polygon(_zoomed(corners), colour)

    def disc(self, centre: Array, radius: float, colour: str, start: float = 0, end: float = 1) -> None:
        """Fill a disc, or its sector from `start` to `end`. These are shares of a turn, clockwise from the top."""
        corners = _zoomed([centre - radius, centre + radius])
        self._draw.pieslice(corners, 360 * start - 90, 360 * end - 90, colour)

    def node(self, centre: Array, radius: float, kind: str, text_size: int) -> None:
        """Draw a user, a helper or the AP as a disc with that word on it."""
        self.disc(centre, radius, COLOURS[kind])
        self.text(centre, kind, text_size, "white")
