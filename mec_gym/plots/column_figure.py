"""A figure of lines that fits one column of a two-column paper, and reads in grey."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, Locator, LogLocator, MaxNLocator, NullFormatter

from mec_gym.plots.charts import new_plot, save_figure
from mec_gym.plots.style import plain, styles
from mec_gym.support.checks import Array
from mec_gym.support.formatting import PREFIXES

COLUMN_IN, PRINT_DPI, FONT_PT = 3.5, 300, 8
_UNITS = {"s": "s", "j": "J", "w": "W", "hz": "Hz", "m": "m", "bits": "bit", "bps": "bit/s"}
_UNPREFIXED = {"db": "dB", "dbm": "dBm", "mps": "m/s"}
_NAMES = {
    "duration_s": "block length T",
    "bits": "task size L",
    "job_bits": "job size",
    "helper_distance_m": "helper's distance from the user",
    "ap_distance_m": "AP's distance from the user",
    "deadline_blocks": "deadline (blocks)",
    "late_price": "late price (J/bit)",
    "delay_price": "delay price (J per bit and second)",
    "k_factor": "K factor",
}
_HOLLOW: dict[str, Any] = {"ls": "", "mfc": "white", "ms": 4.5, "mew": 0.8, "zorder": 3}
_CAPITALS = {"ap": "AP", "cpu": "CPU", "csi": "CSI", "snr": "SNR"}


class Axis(NamedTuple):
    """A label with its unit, and what SI values are multiplied by to be in that unit."""

    label: str
    scale: float = 1.0
    log: bool = False


class Line(NamedTuple):
    """Values in SI units. `ends` is `[2, points]`, their intervals. `hollow` marks the points to read with care."""

    y: Array
    ends: Array | None = None
    hollow: Array | None = None


def axis_for(key: str, values: Iterable[float], log: bool = False, unit: str = "", per: str = "") -> Axis:
    """The axis of a key whose name ends in its unit, such as `task.duration_s`, with a prefix to suit the values."""
    name = key.rpartition(".")[2]
    *stem, ending = name.split("_")
    words = stem if ending in _UNITS | _UNPREFIXED else [*stem, ending]
    label = _NAMES.get(name) or " ".join(_CAPITALS.get(word, word) for word in words)
    symbol = unit or _UNITS.get(ending) or _UNPREFIXED.get(ending, "")
    if symbol:
        label = label.partition(" (")[0]
    if per:
        label += f" per {per}"
    return axis_in_unit(label, symbol, values, log)


def axis_in_unit(label: str, unit: str, values: Iterable[float], log: bool = False) -> Axis:
    """An SI unit gets a prefix to suit the values."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0)
    power = 0
    if largest and unit in _UNITS.values():
        power = math.floor(math.log10(largest / 2) / 3)
    if power not in PREFIXES or (power < 0 and unit in ("bit", "bit/s", "m")):
        power = 0
    prefix = PREFIXES[power].replace("u", "\xb5")
    return Axis(f"{label} ({prefix}{plain(unit)})" if unit else label, 1000.0**-power, log)


def column_figure(
    x_axis: Axis,
    y_axis: Axis,
    x: Array,
    lines: Mapping[str, Line],
    title: str = "",
    x_names: Sequence[str] = (),
    hollow_means: str = "",
) -> Figure:
    """The legend stands above the axes, so it hides no point. `x_names` label points that are not numbers."""
    looks = styles(lines)
    labels = [look["label"] for look in looks.values()]
    is_marked = any(line.hollow is not None and line.hollow.any() for line in lines.values())
    labels += [hollow_means] * is_marked
    columns = max(min(60 // (max(map(len, labels)) + 7), 4, len(labels)), 1)
    rows = math.ceil(len(labels) / columns)
    columns = math.ceil(len(labels) / rows)
    figure, axes = new_plot("", "", (COLUMN_IN, 2.35 + 0.17 * (rows + bool(title))))
    places = x * x_axis.scale
    for name, line in lines.items():
        look, y = looks[name], line.y * y_axis.scale
        axes.plot(places, y, lw=1.1, ms=3.5 if len(x) > 12 else 4.5, mew=0.8, **look)
        if line.ends is not None:
            low, high = line.ends * y_axis.scale
            errors = np.abs([y - low, high - y])
            axes.errorbar(places, y, errors, fmt="none", ecolor=look["color"], elinewidth=0.7, capsize=2, capthick=0.7)
        if line.hollow is not None:
            axes.plot(places[line.hollow], y[line.hollow], marker=look["marker"], color=look["color"], **_HOLLOW)
    axes.set(xscale="log" if x_axis.log else "linear", yscale="log" if y_axis.log else "linear")
    if not any(line.y.any() for line in lines.values()):
        axes.set_ylim(-0.05, 1)
    for side, axis, (start, stop) in ((axes.xaxis, x_axis, axes.get_xlim()), (axes.yaxis, y_axis, axes.get_ylim())):
        side.set_label_text(axis.label, fontsize=FONT_PT)
        side.get_offset_text().set_fontsize(FONT_PT)
        if axis.log and start > 1e-3 and stop < 1e5:
            side.set_major_locator(_log_ticks(stop / start))
            side.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            side.set_minor_formatter(NullFormatter())
    if x_names:
        tilt = 30 * (sum(map(len, x_names)) > 36)
        axes.set_xticks(places, list(map(plain, x_names)), rotation=tilt, ha="right" if tilt else "center")
    elif not x_axis.log and (places == places.round()).all():
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    axes.tick_params(which="both", labelsize=FONT_PT)
    handles = axes.get_legend_handles_labels()[0]
    handles += [Line2D([], [], marker="o", color="black", **_HOLLOW)] * is_marked
    spacing = {"handlelength": 2.6, "columnspacing": 1, "handletextpad": 0.5, "labelspacing": 0.3, "borderpad": 0}
    words = {"title": title, "title_fontsize": FONT_PT, "fontsize": FONT_PT - 1}
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False, **words, **spacing)
    return figure


def _log_ticks(span: float) -> Locator:
    return MaxNLocator(5) if span < 4 else LogLocator(subs=(1, 2, 5) if span < 200 else (1,))


def save_pictures(figure: Figure, paths: Iterable[Path]) -> None:
    for path in paths:
        save_figure(figure, path, PRINT_DPI)
