"""Render the leaderboard as one HTML file that needs no network and no scripts."""

import base64
import io
from collections.abc import Sequence
from pathlib import Path

from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure
from PIL import Image

from mec_gym.benchmark import tables
from mec_gym.core.horizons import carries_over
from mec_gym.plots.charts import gap_distributions, learning_curves, render
from mec_gym.plots.style import colour, drawable_label
from mec_gym.scoring.summary import Board
from mec_gym.support.formatting import format_gain_db, format_percent, format_si, printable
from mec_gym.tasks import TASKS

_TEMPLATE = Path(__file__).with_name("page.html")
_STYLE_SHEET = Path(__file__).with_name("page.css")


def leaderboard_html(boards: Sequence[Board], stamp: str) -> str:
    """Return the page for these boards. `stamp` names the format and its version."""
    distinct_definitions = dict.fromkeys(tables.score_definition(board) for board in boards)
    return render_template(
        _TEMPLATE,
        boards=boards,
        stamp=stamp,
        definitions=distinct_definitions,
        tables=tables,
        curves_image=_learning_curves_image,
        gaps_image=_gaps_image,
    )


def render_template(template: Path, **values: object) -> str:
    """Fill in a Jinja template, which also receives the style sheet as `style`. Every value is escaped."""
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(si=format_si, decibels=format_gain_db, percent=format_percent, colour=colour)

    style = _STYLE_SHEET.read_text(encoding="utf-8").strip()
    compiled_template = environment.from_string(template.read_text(encoding="utf-8"))
    return printable(compiled_template.render(style=style, **values))


def _learning_curves_image(board: Board) -> str:
    curves = {printable(label): seed_curves for label, seed_curves in board["curves"].items()}
    return figure_data_url(learning_curves(curves))


def _gaps_image(board: Board) -> str:
    """Return the picture of each policy's distribution of the gap to the reference, on each scenario."""
    gaps_by_scenario: dict[str, dict[str, list[float]]] = {printable(name): {} for name in board["options"]}
    for rows in tables.ranked_policy_rows(board):
        for row in rows:
            gaps_by_policy = gaps_by_scenario[printable(row["scenario"])]
            gaps_by_policy[printable(row["policy"])] = row["gap_percentiles"]

    # Where work carries over between blocks, only a whole episode has a gap.
    entry = TASKS.get(board["env_id"])
    unit = "episode" if entry and carries_over(entry.task) else board["unit"]
    return figure_data_url(gap_distributions(gaps_by_scenario, drawable_label(printable(unit))))


def figure_data_url(figure: Figure) -> str:
    """Return a figure as a PNG image in a data URL. It is reduced to 256 colours, which keeps the page small."""
    full_colour_png = io.BytesIO()
    render(figure, full_colour_png, "png", dpi=110)

    image = Image.open(full_colour_png).convert("RGB")
    reduced_image = image.quantize(256, Image.Quantize.FASTOCTREE)
    reduced_png = io.BytesIO()
    reduced_image.save(reduced_png, "png", optimize=True)
    return "data:image/png;base64," + base64.b64encode(reduced_png.getvalue()).decode()
