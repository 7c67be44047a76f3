"""Plots. They do not use pyplot, so they work on any backend."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from mec_gym.plots.style import BASE_FONT, colour, font_for, plain, styles
from mec_gym.scoring.summary import Row
from mec_gym.support.files import PathLike, atomic

Curve: TypeAlias = Sequence[Mapping[str, float]]


class NotebookFigure(Figure):
    """Jupyter shows a plain figure only once pyplot has drawn something."""

    def _repr_png_(self) -> bytes:
        render(self, file := io.BytesIO(), "png", 150)
        return file.getvalue()


def new_plot(x_label: str, y_label: str, size_in: tuple[float, float] = (6.4, 3.6)) -> tuple[Figure, Axes]:
    figure = NotebookFigure(size_in, layout="constrained")
    return figure, _tidied(figure.add_subplot(xlabel=x_label, ylabel=y_label))


def _tidied(axes: Axes) -> Axes:
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def save_figure(figure: Figure, path: PathLike, dpi: int = 120) -> None:
    with atomic(path) as scratch, scratch.open("wb") as file:
        render(figure, file, Path(path).suffix[1:].lower() or "png", dpi)


def render(figure: Figure, file: IO[bytes], kind: str, dpi: int) -> None:
    """Draw a figure, each letter in a font that has it."""
    borrows = False
    for text in figure.findobj(Text):
        if others := {font_for(letter) or BASE_FONT for letter in text.get_text()} - {BASE_FONT}:
            text.set_fontfamily([BASE_FONT, *sorted(others)])
            borrows = True
    # Publishers want TrueType fonts in a PDF, but not every borrowed font can be embedded as one.
    with rc_context({"pdf.fonttype": 3 if borrows else 42}):
        figure.savefig(file, format=kind, dpi=dpi, metadata={"CreationDate": None} if kind == "pdf" else None)


def learning_curves(curves: Mapping[str, Sequence[Curve]]) -> Figure:
    """The gap to the reference against steps: one colour a name, one line a training seed."""
    figure, axes = new_plot("training steps", "gap to the reference: 1 - score")
    for name, style in styles(curves).items():
        for run, curve in enumerate(curves[name]):
            steps, scores = np.array([(point["steps"], point["score"]) for point in curve]).T
            (line,) = axes.loglog(steps, np.maximum(1 - scores, 1e-5), ms=2.5, lw=1, **style)
            if run:
                line.set_label(None)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def gap_distributions(gaps: Mapping[str, Mapping[str, Sequence[float]]], unit: str) -> Figure:
    """A panel for each scenario: for each name, the share of units whose gap is under a given size."""
    columns = min(len(gaps), 2)
    rows = -(-len(gaps) // columns)
    figure = NotebookFigure((2.2 + 4 * columns, 0.5 + 2.6 * rows), layout="constrained")
    looks = styles(dict.fromkeys(name for by_name in gaps.values() for name in by_name))
    for index, (scenario, by_name) in enumerate(gaps.items()):
        axes = _tidied(figure.add_subplot(rows, columns, index + 1, title=plain(scenario)))
        axes.set(xlabel=f"gap of one {unit}: 1 - score", ylabel=f"share of {unit}s\nwith a smaller gap")
        for name, percentiles in by_name.items():
            shares = np.linspace(0, 1, len(percentiles))
            axes.plot(percentiles, shares, lw=1.3, ms=4, markevery=slice(10, None, 20), fillstyle="none", **looks[name])
        axes.set_xscale("symlog", linthresh=1e-3 if unit == "block" else 1e-2)
        axes.set_xlim(min(0, *map(min, by_name.values())) - 1e-4, 1.1)
    keys = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    figure.legend(handles=list(keys.values()), loc="outside right upper", frameon=False, handlelength=3)
    return figure


def score_bars(rows: Sequence[Row]) -> Figure:
    """Each row's score, with its interval. Trained agents are solid, and rules are pale."""
    where = ", ".join(dict.fromkeys(plain(row["scenario"]) for row in rows))
    label = f"score on {where}: the oracle's cost over the policy's"
    figure, axes = new_plot(label, "policy", (6.4, 0.8 + 0.26 * len(rows)))
    ends = []
    for place, row in enumerate(rows):
        score, tint = row["score"], colour(row["policy"])
        is_trained = row["trained_on"] or row["learned_from"]
        axes.barh(place, score, facecolor=(tint, 1 if is_trained else 0.3), edgecolor=tint)
        if row["score_low"] is not None and row["score_high"] is not None:
            axes.plot([row["score_low"], row["score_high"]], [place, place], color="black", lw=1.2)
        ends.append(row["score_high"] or score)
        axes.annotate(f"{score:.4f}", (ends[-1], place), (4, 0), textcoords="offset points", va="center", fontsize=8)
    axes.set_yticks(range(len(rows)), [plain(row["policy"]) for row in rows])
    axes.set(xlim=(0, 1.12 * max(1, *ends)), ylim=(len(rows) - 0.4, -0.6), axisbelow=True)
    axes.grid(axis="y", visible=False)
    return figure
