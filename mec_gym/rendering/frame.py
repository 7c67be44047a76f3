"""Draw the scene of a three-node task as an RGB image.

From top to bottom, a frame has a title, a row of diagrams, the agent's bars, the oracle's bars and a legend.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from mec_gym.model.block import LINK_NAMES
from mec_gym.rendering.canvas import (
    BACKGROUND,
    COLOURS,
    DARK_GREY,
    GREY,
    HEIGHT,
    INK,
    LIGHT_GREY,
    WIDTH,
    Area,
    Canvas,
    text_width,
)
from mec_gym.rendering.cell_map import draw_map
from mec_gym.rendering.text import link_labels, total_backlog_bits
from mec_gym.support.checks import Array
from mec_gym.support.formatting import format_si
from mec_gym.three_node.scene import NODE_KINDS, PHASE_KINDS, SLOT_KINDS, Panel, Part, Scene, total_size

_MARGIN = 20
_CONTENT_WIDTH = WIDTH - 2 * _MARGIN
_DIAGRAMS_TOP = 36
_PANEL_TITLE_HEIGHT = 30
_BAR_LEFT = 76
_BAR_WIDTH = 624
_BAR_HEIGHT = 22
_BAR_PITCH = 25
_BAR_TEXT_SIZE = 12
_NUMBER_TEXT_SIZE = 10
_LEGEND_HEIGHT = 26
_LEGEND_TEXT_SIZES = (12, 11, 10, 9)
# An entry of the legend has a swatch and a space before its text, and a gap after it.
_SWATCH_SIZE = 12
_SWATCH_AND_SPACE = 16
_LEGEND_GAP = 12
# Late bits get at least this width, so that even a few can be seen.
_MIN_LATE_WIDTH = 3
# The backlog's columns keep one width until there are more blocks than this.
_MIN_BACKLOG_COLUMNS = 20
# In a diagram narrower than this, a link's estimate goes on a second line.
_MIN_WIDTH_FOR_ESTIMATES = 600
# Each link's label has an offset from the middle of the link, and an anchor.
_LINK_LABEL_POSITIONS = {"user-helper": ((-8, -12), "rm"), "user-AP": ((0, 18), "mm"), "helper-AP": ((8, -12), "lm")}


def draw_frame(title: str, scene: Scene) -> Array:
    """Return the frame as `[HEIGHT, WIDTH, 3]` bytes."""
    canvas = Canvas()
    canvas.text((_MARGIN, 20), title, 15, anchor="lm", max_width=_CONTENT_WIDTH)

    panel_height = _PANEL_TITLE_HEIGHT + _BAR_PITCH * len(scene.panels[0].bars)
    panels_top = HEIGHT - _LEGEND_HEIGHT - 2 * panel_height
    diagrams_area = Area(_MARGIN, _DIAGRAMS_TOP, _CONTENT_WIDTH, panels_top - _DIAGRAMS_TOP)
    _draw_diagrams(canvas, diagrams_area, scene)

    # The two energy bars share one scale, so that the agent's waste shows as length.
    full_scale_j = max(total_size(panel.bars["energy"]) for panel in scene.panels)
    for row, panel in enumerate(_agent_and_oracle(scene)):
        if panel is not None:
            _draw_panel(canvas, panel, panels_top + row * panel_height, full_scale_j)

    _draw_legend(canvas, scene)
    return canvas.pixels()


def _agent_and_oracle(scene: Scene) -> list[Panel | None]:
    """Return both panels, with None for an agent that has not acted, so that the oracle's never moves."""
    if len(scene.panels) == 1:
        return [None, scene.panels[0]]
    return list(scene.panels)


def _draw_diagrams(canvas: Canvas, area: Area, scene: Scene) -> None:
    """Divide the area equally among the links, the two maps and the backlog, as far as the scene has them."""
    diagrams: list[Callable[[Canvas, Area, Scene], None] | None] = []
    if scene.gains is not None:
        diagrams.append(_draw_links)
    if scene.positions_m is not None:
        for panel in _agent_and_oracle(scene):
            diagrams.append(None if panel is None else partial(draw_map, panel=panel))
    if scene.backlog_bits is not None:
        diagrams.append(_draw_backlog)

    for column, draw in enumerate(diagrams):
        width = area.width / len(diagrams)
        if draw is not None:
            draw(canvas, area._replace(left=area.left + column * width, width=width), scene)


def _draw_links(canvas: Canvas, area: Area, scene: Scene) -> None:
    """Draw a single user's nodes, and the links between them with their gains."""
    assert scene.gains is not None
    if scene.has_helper:
        nodes = {"user": area.at(0.14, 0.75), "helper": area.at(0.5, 0.22), "AP": area.at(0.86, 0.75)}
    else:
        nodes = {"user": area.at(0.14, 0.5), "AP": area.at(0.86, 0.5)}

    for link, label in link_labels(scene).items():
        sender, receiver = link.split("-")
        gain = scene.gains[LINK_NAMES.index(link)]
        canvas.line(nodes[sender], nodes[receiver], GREY if gain else LIGHT_GREY, _link_width(gain))

        middle = (nodes[sender] + nodes[receiver]) / 2
        _draw_link_label(canvas, area, link, middle, label)

    for kind, centre in nodes.items():
        canvas.node(centre, 26, kind, text_size=13)


def _draw_link_label(canvas: Canvas, area: Area, link: str, middle: Array, label: str) -> None:
    """Write the label beside the middle of its link, on the side that is away from the other links."""
    lines = [label]
    if area.width < _MIN_WIDTH_FOR_ESTIMATES:
        lines = label.replace(" (", "\n(").splitlines()

    offset, anchor = _LINK_LABEL_POSITIONS[link]
    x, y = middle + offset
    line_height = 15
    is_above_link = offset[1] < 0
    if is_above_link:
        y -= line_height * (len(lines) - 1)
    for row, line in enumerate(lines):
        canvas.text((x, y + row * line_height), line, anchor=anchor, max_width=0.3 * area.width)


def _link_width(gain: float) -> float:
    """Return one pixel for each 4 dB above -115 dB, but from 1 to 10 pixels."""
    if gain <= 0:
        return 1
    gain_db = 10 * np.log10(gain)
    return np.clip((gain_db + 115) / 4, 1, 10)


def _draw_backlog(canvas: Canvas, area: Area, scene: Scene) -> None:
    """Draw a column for each recent block's backlog. The present block's is dark."""
    assert scene.backlog_bits is not None
    backlog_bits = total_backlog_bits(scene.backlog_bits)
    blocks = len(backlog_bits)
    plot = Area(area.left + 24, area.top + 28, area.width - 24, area.height - 52)
    canvas.box(plot, BACKGROUND)

    columns = max(blocks, _MIN_BACKLOG_COLUMNS)
    full_scale_bits = backlog_bits.max() or 1
    for block, bits in enumerate(backlog_bits):
        left = block / columns
        right = (block + 1) / columns
        top = 1 - bits / full_scale_bits
        corners = [plot.at(left, 1), plot.at(left, top), plot.at(right, top), plot.at(right, 1)]
        canvas.polygon(corners, INK if block == blocks - 1 else GREY)

    largest = format_si(backlog_bits.max(), "bit")
    canvas.text((plot.left, plot.top - 10), f"backlog, at most {largest}", 12, anchor="lm")
    if blocks > 1:
        canvas.text((plot.left, plot.top + plot.height + 10), f"the last {blocks} blocks", 11, DARK_GREY, "lm")


def _draw_panel(canvas: Canvas, panel: Panel, top: float, full_scale_j: float) -> None:
    """Draw the title, in red if bits are late, and the bars. Only the energy bar may be shorter than the frame."""
    is_late = any(part.kind == "late" for part in panel.bars["bits"])
    title_colour = COLOURS["late"] if is_late else INK
    canvas.text((_MARGIN, top + 12), panel.title, 15, title_colour, "lm", max_width=_CONTENT_WIDTH)
    for row, (name, parts) in enumerate(panel.bars.items()):
        full_scale = full_scale_j if name == "energy" else total_size(parts)
        _draw_bar(canvas, name, parts, full_scale, top + 24 + row * _BAR_PITCH)


def _draw_bar(canvas: Canvas, name: str, parts: list[Part], full_scale: float, top: float) -> None:
    middle = top + _BAR_HEIGHT / 2
    canvas.text((_BAR_LEFT - 8, middle), name, anchor="rm")

    left = float(_BAR_LEFT)
    for part in parts:
        width = _BAR_WIDTH * part.size / full_scale
        drawn_width = max(width, _MIN_LATE_WIDTH) if part.kind == "late" else width
        canvas.box(Area(left, top, drawn_width, _BAR_HEIGHT), COLOURS.get(part.kind, LIGHT_GREY))

        text_colour = "white" if part.kind in COLOURS else INK
        label, text_size = _part_label(part, width)
        canvas.text((left + width / 2, middle), label, text_size, text_colour)
        left += width


def _part_label(part: Part, width: float) -> tuple[str, int]:
    """Return the fullest label that fits inside a part of this width, or "" if none does, and its text size."""
    if part.kind == "idle":
        labels = ["idle"]
    elif part.owner:
        labels = [f"{part.owner}: {part.label}", part.owner]
    else:
        without_power = part.label.partition(" at ")[0]
        labels = [f"{part.kind}: {part.label}", part.label, without_power]

    for label in labels:
        if text_width(label, _BAR_TEXT_SIZE) < width - 4:
            return label, _BAR_TEXT_SIZE

    # A narrow part may still hold its user's number, such as the 3 of "u3+h1".
    user_number = part.owner.partition("+")[0].removeprefix("u")
    if text_width(user_number, _NUMBER_TEXT_SIZE) < width - 2:
        return user_number, _NUMBER_TEXT_SIZE
    return "", _BAR_TEXT_SIZE


def _draw_legend(canvas: Canvas, scene: Scene) -> None:
    """Draw one row of entries, in the largest letters that fit."""
    labels = {kind: _legend_label(kind) for kind in _legend_kinds(scene)}
    for text_size in _LEGEND_TEXT_SIZES:
        widths = [_SWATCH_AND_SPACE + text_width(label, text_size) + _LEGEND_GAP for label in labels.values()]
        if sum(widths) <= _CONTENT_WIDTH + _LEGEND_GAP:
            break
    # If the entries are too wide even in the smallest letters, each gives up the same share of its width.
    squeeze = min(1, (_CONTENT_WIDTH + _LEGEND_GAP) / sum(widths))

    left = float(_MARGIN)
    for (kind, label), width in zip(labels.items(), widths, strict=True):
        swatch = Area(left, HEIGHT - 22, _SWATCH_SIZE, _SWATCH_SIZE)
        colour = COLOURS.get(kind, LIGHT_GREY)
        if kind == "user" and scene.panels[0].helpers is not None:
            # On a map that has both, users are round and helpers are square.
            canvas.disc(swatch.at(0.5, 0.5), _SWATCH_SIZE / 2, colour)
        else:
            canvas.box(swatch, colour)
        text_room = squeeze * width - _SWATCH_AND_SPACE - 2
        canvas.text((left + _SWATCH_AND_SPACE, HEIGHT - 16), label, text_size, anchor="lm", max_width=text_room)
        left += squeeze * width


def _legend_label(kind: str) -> str:
    """Return the kind's name. A numbered slot also gets the name of what happens in it."""
    if kind in SLOT_KINDS:
        phase = PHASE_KINDS[SLOT_KINDS.index(kind)]
        return f"{kind}: {phase}"
    return kind


def _legend_kinds(scene: Scene) -> list[str]:
    """Return the usual kinds, which keep the legend steady in a video, and then any others that the bars have."""
    kinds = [kind for kind in NODE_KINDS if scene.has_helper or kind != "helper"]
    if "time" in scene.panels[0].bars:
        if not scene.has_helper:
            kinds += ["upload", "server"]
        elif scene.positions_m is None:
            kinds += SLOT_KINDS
        else:
            kinds += PHASE_KINDS
    kinds.append("late")

    for panel in scene.panels:
        for parts in panel.bars.values():
            kinds += [part.kind for part in parts]
        if panel.shares is not None:
            has_task = np.any(list(panel.shares.values()), axis=0)
            if not has_task.all():
                kinds.append("no task")
    # The labels on these parts explain them.
    return [kind for kind in dict.fromkeys(kinds) if kind not in ("idle", "paired", "alone")]
