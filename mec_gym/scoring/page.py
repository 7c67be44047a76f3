"""The leaderboard as one HTML file that needs no network and no scripts."""

import base64
import io
from pathlib import Path

from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure
from PIL import Image

from mec_gym.scoring import tables
from mec_gym.scoring.plots import gap_distributions, learning_curves
from mec_gym.support.readable import decibels, si

_TEMPLATE = Path(__file__).with_name("page.html")


def page(boards: list[tables.Board], stamp: str) -> str:
    templates = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    templates.filters.update(si=si, decibels=decibels, percent=tables.percent)
    return templates.from_string(_TEMPLATE.read_text(encoding="utf-8")).render(
        boards=boards,
        stamp=stamp,
        tables=tables,
        curves_image=lambda board: _inline(learning_curves(board["curves"])),
        gaps_image=lambda board, rows: _inline(
            gap_distributions({rows[0]["scenario"]: {r["policy"]: r["gap_percentiles"] for r in rows}}, board["unit"])
        ),
    )


def _inline(figure: Figure) -> str:
    drawn, small = io.BytesIO(), io.BytesIO()
    figure.savefig(drawn, dpi=110)
    Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(small, "png", optimize=True)
    return "data:image/png;base64," + base64.b64encode(small.getvalue()).decode()
