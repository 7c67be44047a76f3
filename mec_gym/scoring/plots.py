"""Plots. They use no global matplotlib state, so they work on any backend and in any thread."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mec_gym.support.files import PathLike, atomic

Curve: TypeAlias = Sequence[Mapping[str, float]]
_COLOURS = [*colormaps["tab20"](range(0, 20, 2)), *colormaps["tab20"](range(1, 20, 2))]


def new_plot(x_label: str, y_label: str, size_in: tuple[float, float] = (6.4, 3.6)) -> tuple[Figure, Axes]:
    figure = Figure(size_in, layout="constrained")
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save_figure(figure: Figure, path: PathLike) -> None:
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=120, metadata={"CreationDate": None} if scratch.suffix == ".pdf" else None)


def _plain(text: str) -> str:
    """Keep matplotlib from reading a user's name as mathematics, or hiding it for its leading underscore."""
    return " " + text.replace("$", r"\$")[-60:]


def learning_curves(curves: Mapping[str, Sequence[Curve]]) -> Figure:
    """The gap to the oracle against steps: one colour a name, one line a training seed."""
    figure, axes = new_plot("training steps", "1 - score")
    for index, (name, runs) in enumerate(curves.items()):
        for run, curve in enumerate(runs):
            steps, scores = np.array([(point["steps"], point["score"]) for point in curve]).T
            label = None if run else _plain(name)
            axes.loglog(steps, np.maximum(1 - scores, 1e-5), ".-", ms=3, lw=1, color=_COLOURS[index % 20], label=label)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def gap_distributions(gaps: Mapping[str, Sequence[float]], unit: str) -> Figure:
    """For each name, the share of units whose gap is under a given size."""
    figure, axes = new_plot(f"gap of one {unit}: 1 - score", f"share of {unit}s with a smaller gap")
    for index, (name, percentiles) in enumerate(gaps.items()):
        axes.plot(percentiles, np.linspace(0, 1, len(percentiles)), color=_COLOURS[index % 20], label=_plain(name))
    axes.set_xscale("symlog", linthresh=1e-3 if unit == "block" else 1e-2)
    axes.set_xlim(min(0, *map(min, gaps.values())), 1)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def score_bars(rows: Sequence[Mapping[str, Any]]) -> Figure:
    """Each row's score, with its interval."""
    figure, axes = new_plot("score (1 is optimal)", "", (6.4, 0.8 + 0.26 * len(rows)))
    scores, lows, highs = (np.array([row[key] for row in rows]) for key in ("score", "score_low", "score_high"))
    colours = ["#2a6fb0" if row["trained_on"] else "#a9b4bf" for row in rows]
    bars = axes.barh(range(len(rows)), scores, xerr=np.abs([scores - lows, highs - scores]), color=colours)
    axes.bar_label(bars, fmt="%.3f", padding=3, fontsize=8)
    axes.set(
        yticks=range(len(rows)), yticklabels=[_plain(row["policy"]) for row in rows], xlim=(0, 1.1 * max(1, *scores))
    )
    axes.invert_yaxis()
    axes.grid(axis="y", visible=False)
    return figure
