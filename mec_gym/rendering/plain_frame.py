"""Draw the step of a plain `Problem` as an RGB image: the task's own drawing, or else a table of its named values.

Positions and lengths are shares of the figure's width and height, from its bottom left corner.
"""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

from mec_gym.core.scene import PlainScene
from mec_gym.rendering.canvas import HEIGHT, WIDTH
from mec_gym.rendering.plain_text import labelled_values
from mec_gym.support.checks import Array

_DPI = 100
_HEADING_COLOUR = "#2a6fb0"
_MARGIN = 0.03
_INDENT = 0.02
_COLUMN_GAP = 0.02
_TABLE_TOP = 0.86
_TABLE_HEIGHT = 0.86

_FONT_PT = 10
_MIN_FONT_PT = 6.5
# A column spreads up to the first number of lines at their full spacing. Up to the second, their letters keep their
# full size. Up to the third, the letters shrink, and beyond that a second column starts.
_SPACED_LINES = 18
_FULL_SIZE_LINES = 22
_MAX_LINES_PER_COLUMN = 33
_MAX_COLUMNS = 2
# Labels take at least the first and at most the second of these shares of a column.
_MIN_LABEL_SHARE = 0.25
_MAX_LABEL_SHARE = 0.5


class _TableLine(NamedTuple):
    """A value with its label, or a heading, whose `value` is None."""

    label: str
    value: str | None = None


def draw_plain_frame(title: str, scene: PlainScene) -> Array:
    """Return the frame as `[HEIGHT, WIDTH, 3]` bytes."""
    figure = Figure((WIDTH / _DPI, HEIGHT / _DPI), _DPI, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    heading = figure.suptitle(title, x=_MARGIN, ha="left", fontsize=11, parse_math=False)
    _fit(heading, 1 - 2 * _MARGIN)
    if scene.draw is None:
        _draw_table(figure, _table_lines(scene))
    else:
        scene.draw(figure.add_subplot())

    canvas.draw()
    rgba = np.array(canvas.buffer_rgba())
    return rgba[..., :3].copy()


def _table_lines(scene: PlainScene) -> list[_TableLine]:
    """Return a line for each heading and value. If they are too many, the last line says how many are left out."""
    lines = []
    for heading, rows in labelled_values(scene).items():
        lines.append(_TableLine(heading))
        lines += [_TableLine(label, value) for label, value in rows]

    max_lines = _MAX_COLUMNS * _MAX_LINES_PER_COLUMN
    if len(lines) > max_lines:
        left_out = len(lines) - (max_lines - 1)
        lines = lines[: max_lines - 1]
        lines.append(_TableLine(f"{left_out} more lines are in render_mode='ansi'"))
    return lines


def _draw_table(figure: Figure, lines: list[_TableLine]) -> None:
    columns = math.ceil(len(lines) / _MAX_LINES_PER_COLUMN)
    for column in range(columns):
        lines_per_column = math.ceil(len(lines) / columns)
        first = column * lines_per_column
        width = (1 - 2 * _MARGIN) / columns
        _draw_column(figure, lines[first : first + lines_per_column], _MARGIN + column * width, width, lines_per_column)


def _draw_column(figure: Figure, lines: list[_TableLine], left: float, width: float, lines_per_column: int) -> None:
    """Write the labels, and then the values to the right of the widest label."""
    line_height = _TABLE_HEIGHT / max(lines_per_column, _SPACED_LINES)
    font_pt = _FONT_PT * min(1, _FULL_SIZE_LINES / lines_per_column)
    baselines = [_TABLE_TOP - row * line_height for row in range(len(lines))]

    label_width = _MIN_LABEL_SHARE * width
    for line, baseline in zip(lines, baselines, strict=True):
        label = figure.text(left, baseline, line.label, fontsize=font_pt, parse_math=False)
        if line.value is None:
            label.set(color=_HEADING_COLOUR, fontweight="bold")
            _fit(label, width - _COLUMN_GAP)
        else:
            label.set_x(left + _INDENT)
            _fit(label, _MAX_LABEL_SHARE * width)
            label_width = max(label_width, _width(label))

    value_offset = _INDENT + label_width + _COLUMN_GAP
    for line, baseline in zip(lines, baselines, strict=True):
        if line.value is not None:
            value = figure.text(left + value_offset, baseline, line.value, fontsize=font_pt, parse_math=False)
            _fit(value, width - value_offset - _COLUMN_GAP)


def _fit(text: Text, max_width: float) -> None:
    """Shrink the text's letters until it fits the width. If they would become too small to read, cut off its end."""
    if _width(text) <= max_width:
        return
    fitting_pt = float(text.get_fontsize()) * max_width / _width(text)
    # Letters are rounded to whole pixels, so they are made a little smaller than proportion asks.
    text.set_fontsize(max(0.95 * fitting_pt, _MIN_FONT_PT))

    kept = text.get_text()
    while kept and _width(text) > max_width:
        # The number of letters that fit is estimated from their mean width. At least one is removed.
        fitting_letters = int(len(kept) * max_width / _width(text))
        kept = kept[: min(fitting_letters, len(kept) - 1)]
        text.set_text(kept + "…")


def _width(text: Text) -> float:
    return text.get_window_extent().width / WIDTH
