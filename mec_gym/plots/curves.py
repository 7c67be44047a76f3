"""A curve's table as a figure for a paper."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mec_gym.core import Objective
from mec_gym.core.reference import reference_kind
from mec_gym.scoring.report import leaves_work
from mec_gym.support.checks import Array, choice
from mec_gym.support.files import PathLike, refuse_existing, write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from mec_gym.plots.column_figure import Axis

CURVE_VERSION = 1
_ENDS = {"score": ["score_low", "score_high"]} | {f"{n}_j": [f"{n}_low_j", f"{n}_high_j"] for n in ("energy", "cost")}
_WRITTEN = re.compile(r"\s*([-+]?[\d.]+(?:e[-+]?\d+)?)\s*(.*?)\s*")


def curve_files(out: PathLike) -> list[Path]:
    """The CSV, PDF and PNG: `curve.*` in the folder `out`, or named after `out` if it has one of their suffixes."""
    path, suffixes = Path(out), (".csv", ".pdf", ".png")
    stem = path.with_suffix("") if path.suffix.lower() in suffixes else path / "curve"
    return [stem.with_name(stem.name + suffix) for suffix in suffixes]


def plot_curve(
    table: "DataFrame", out: PathLike | None = None, y: str | None = None, overwrite: bool = False
) -> "Figure":
    """Draw what `curve` returned, or learning curves, one column of a paper wide.

    A point is hollow where energy hides unfinished work. Learning curves show their seeds' mean and its interval.

    Args:
        table: from `curve`, or its CSV read by pandas. For learning curves, any table with the columns `steps` and
            `score`, and a row for each seed: a run's `curve.csv`, or the `table`s of `benchmark_learner` joined.
            A column `learner` or `policy` names the lines.
        out: a folder for `curve.csv`, `.pdf` and `.png`; or a file with one of those suffixes, to name all three.
        y: the column to draw, such as `energy_j`, `cost_j`, `score` or `late_rate`. By default the energy; for
            any other `Problem` its objective, and for learning curves the score.
        overwrite: replace existing files.

    Returns:
        A matplotlib `Figure`, 3.5 inches wide.

    Note:
        A policy's colour depends on its name alone. Letters that no installed font has are drawn as their codes, with a
        warning.

    Example:
        >>> table = mec_gym.curve(["local"], "task.duration_s", [0.1, 0.2], episodes=1, scenario="paper")
        >>> mec_gym.plot_curve(table).axes[0].get_xlabel()
        'block length T (ms)'
    """
    from pandas import DataFrame

    from mec_gym.plots.column_figure import save_pictures
    from mec_gym.plots.learning import RESCALED, learning_figure, points_of

    table = DataFrame(table)
    lacking = [name for name in ("policy", "over", "value", "given", "unit", "reference") if name not in table]
    if lacking and "steps" not in table:
        raise ValueError(f"The table is not from curve(): it lacks {', '.join(lacking)}. Learning curves need steps.")
    numbers = table.select_dtypes("number").dropna(axis=1, how="all").columns
    y = choice("column to draw", y or ("score" if lacking else default_column(table)), numbers)
    refuse_existing(files := [] if out is None else curve_files(out), overwrite)
    if lacking:
        figure = learning_figure(points_of(table, y), RESCALED if y == "score" and "raw_score" in table else y)
    else:
        figure = _curve_figure(table, y)
    if files:
        cells = table.drop(columns="format_version", errors="ignore")
        write_csv(files[0], list(cells), cells.astype(object).where(cells.notna(), None).to_numpy(), CURVE_VERSION)
        save_pictures(figure, files[1:])
    return figure


def default_column(table: "DataFrame") -> str:
    return str(table["objective"].iloc[0]) if "objective" in table else "energy_j"


def _curve_figure(table: "DataFrame", y: str) -> "Figure":
    from mec_gym.plots.column_figure import Line, column_figure

    end_columns = _ENDS[y] if y in _ENDS and "objective" not in table else [f"{y}_low", f"{y}_high"]
    points = table.drop_duplicates("given")
    x_axis, x, x_names = _x_axis(points)
    order, lines = np.argsort(x, kind="stable"), {}
    for label, rows in table.groupby("policy", sort=False):
        rows = rows.drop_duplicates("given").set_index("given").reindex(points["given"].iloc[order])
        ends = rows[end_columns].to_numpy(float).T if end_columns[0] in rows else None
        hollow = leaves_work(rows).to_numpy() if y == "energy_j" and "objective" not in table else None
        lines[str(label)] = Line(rows[y].to_numpy(float), ends, hollow)
    return column_figure(x_axis, _y_axis(table, y), x[order], lines, "", x_names, "leaves work undone")


def _x_axis(points: "DataFrame") -> tuple["Axis", Array, list[str]]:
    """Numbers get their unit, and decibels stay decibels. Anything else is named in the order given."""
    from mec_gym.plots.column_figure import Axis, axis_for

    over, texts = points["over"].iloc[0], [str(text).removeprefix("'") for text in points["given"]]
    written = [match for text in texts if (match := _WRITTEN.fullmatch(text.replace("\u2212", "-")))]
    if len(written) < len(texts) or points["value"].dtype.kind not in "iuf":
        names = [str(value) for value in points["value"]] if over == "scenario" else texts
        return Axis(axis_for(over, []).label.partition(" (")[0]), np.arange(len(texts), dtype=float), names
    if len(units := {match[2] for match in written}) == 1 and (unit := units.pop()).startswith("dB"):
        return axis_for(over, [], unit=unit), np.array([float(match[1]) for match in written]), []
    x = points["value"].to_numpy(float)
    is_geometric = x.min() > 0 and x.max() >= 20 * x.min() and np.median(x) < x.max() / 4
    return axis_for(over, x, bool(is_geometric)), x, []


def _y_axis(table: "DataFrame", y: str) -> "Axis":
    from mec_gym.plots.column_figure import Axis, axis_for, axis_in_unit

    values = table[y].dropna().to_numpy(float)
    is_wide = bool(values.min() > 0 and values.max() > 10 * values.min())
    if "objective" in table and y.removeprefix("reference_") == default_column(table):
        unit = str(table["objective_unit"].fillna("").iloc[0]).removeprefix("'")
        label = Objective(y, unit).label
        return axis_in_unit(f"{label} per {table['unit'].iloc[0]}", unit, values, is_wide)
    if y.endswith(("_rate", "_share")):
        return Axis(f"{y.replace('_', ' ')} (%)", 100)
    if y == "score":
        kinds = [reference_kind(name) for name in table["reference"].unique()]
        if all(kind.is_optimum for kind in kinds):
            return Axis("score (1 is optimal)")
        references = " or ".join(kind.noun for kind in kinds).removeprefix("the ")
        return Axis(f"score against the\n{references}")
    return axis_for(y, values, is_wide, per=table["unit"].iloc[0] if y.endswith("_j") else "")
