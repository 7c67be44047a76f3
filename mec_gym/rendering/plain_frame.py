"""Draw the step of a plain `Problem` as an RGB image: the task's own drawing, or else a table of its named values."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from mec_gym.core.scene import PlainScene
from mec_gym.rendering.canvas import HEIGHT, WIDTH
from mec_gym.rendering.plain_text import labelled_values
from mec_gym.support.checks import Array

_DPI = 100
_HEADING_COLOUR = "#2a6fb0"
# With more lines than this, the letters shrink to fit.
_FULL_SIZE_LINES = 18


def draw_plain_frame(title: str, scene: PlainScene) -> Array:
    """Return the frame as `[HEIGHT, WIDTH, 3]` bytes."""
    figure = Figure((WIDTH / _DPI, HEIGHT / _DPI), _DPI, layout="constrained")
    figure.suptitle(title, x=0.03, ha="left", fontsize=11)
    if scene.draw is None:
        _draw_values(figure, scene)
    else:
        scene.draw(figure.add_subplot())

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    rgba = np.array(canvas.buffer_rgba())
    return rgba[..., :3].copy()


def _draw_values(figure: Figure, scene: PlainScene) -> None:
    """Write a line for each heading and each value. Positions are shares of the figure's width and height."""
    groups = labelled_values(scene)
    used_lines = sum(len(rows) + 1 for rows in groups.values())
    line_count = max(used_lines, _FULL_SIZE_LINES)
    line_height = 0.86 / line_count
    font_size = 10 * _FULL_SIZE_LINES / line_count

    top = 0.86
    for heading, rows in groups.items():
        figure.text(0.03, top, heading, fontsize=font_size, color=_HEADING_COLOUR, weight="bold")
        top -= line_height
        for label, text in rows:
            figure.text(0.05, top, label, fontsize=font_size)
            figure.text(0.3, top, text, fontsize=font_size, parse_math=False)
            top -= line_height
