"""The leaderboard as one HTML file that needs no network and no scripts."""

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
from mec_gym.plots.style import colour, plain
from mec_gym.scoring.summary import Board
from mec_gym.support.formatting import decibels, percent, printable, si
from mec_gym.tasks import TASKS

_TEMPLATE = Path(__file__).with_name("page.html")


def page(boards: Sequence[Board], stamp: str) -> str:
    return rendered(
        _TEMPLATE,
        boards=boards,
        stamp=stamp,
        definitions=dict.fromkeys(map(tables.score_definition, boards)),
        tables=tables,
        curves_image=lambda board: inline(learning_curves({printable(k): v for k, v in board["curves"].items()})),
        gaps_image=_gaps_image,
    )


def rendered(template: Path, **values: object) -> str:
    """Every value is escaped."""
    templates = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    templates.filters.update(si=si, decibels=decibels, percent=percent, colour=colour)
    style = _TEMPLATE.with_suffix(".css").read_text(encoding="utf-8").strip()
    return printable(templates.from_string(template.read_text(encoding="utf-8")).render(style=style, **values))


def _gaps_image(board: Board) -> str:
    gaps: dict[str, dict[str, list[float]]] = {printable(name): {} for name in board["options"]}
    for row in (row for rows in tables.ranked(board) for row in rows):
        gaps[printable(row["scenario"])][printable(row["policy"])] = row["gap_percentiles"]
    entry = TASKS.get(board["env_id"])
    unit = "episode" if entry and carries_over(entry.task) else board["unit"]
    return inline(gap_distributions(gaps, plain(printable(unit))))


def inline(figure: Figure) -> str:
    drawn, small = io.BytesIO(), io.BytesIO()
    render(figure, drawn, "png", dpi=110)
    Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(small, "png", optimize=True)
    return "data:image/png;base64," + base64.b64encode(small.getvalue()).decode()
