"""Draw the table that `curve` returns as a figure for a paper, and save both.

`import mec_gym` loads this module, so its functions import pandas and matplotlib only when they are called.
"""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mec_gym.core import Objective
from mec_gym.core.reference import reference_kind
from mec_gym.scoring.report import leaves_work
from mec_gym.support.checks import Array, check_choice
from mec_gym.support.files import PathLike, refuse_existing, write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from mec_gym.plots.axis_labels import Axis

CURVE_VERSION = 1
_FILE_SUFFIXES = (".csv", ".pdf", ".png")
_CURVE_COLUMNS = ("policy", "over", "value", "given", "unit", "reference")
# A three-node task's table keeps the unit at the end of these names. Other intervals just add `_low` and `_high`.
_ENERGY_INTERVAL_COLUMNS = {"energy_j": ["energy_low_j", "energy_high_j"], "cost_j": ["cost_low_j", "cost_high_j"]}
_NUMBER_AND_UNIT = re.compile(r"\s*(?P<number>[-+]?[\d.]+(?:e[-+]?\d+)?)\s*(?P<unit>.*?)\s*")
_MINUS_SIGN = "\u2212"


def curve_files(out: PathLike) -> list[Path]:
    """Return the paths of the CSV, the PDF and the PNG.

    They are named after `out` if it has one of those suffixes. Otherwise they are `curve.*` in the folder `out`.
    """
    path = Path(out)
    stem = path.with_suffix("") if path.suffix.lower() in _FILE_SUFFIXES else path / "curve"
    return [stem.with_name(stem.name + suffix) for suffix in _FILE_SUFFIXES]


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
        A policy's colour depends on its name alone. The optimum is a wide grey band under the other lines, if its name
        starts with the word "oracle", "optimum" or "optimal". Where lines coincide, they take turns to mark their
        points. Letters that no installed font has are drawn as their codes, with a warning.

    Example:
        >>> table = mec_gym.curve(["local"], "task.duration_s", [0.1, 0.2], episodes=1, scenario="paper")
        >>> mec_gym.plot_curve(table).axes[0].get_xlabel()
        'block length T (ms)'
    """
    from pandas import DataFrame

    from mec_gym.plots.column_figure import save_pictures

    table = DataFrame(table)
    missing_columns = ", ".join(name for name in _CURVE_COLUMNS if name not in table)
    is_learning_curve = bool(missing_columns)
    if is_learning_curve and "steps" not in table:
        raise ValueError(f"The table is not from curve(): it lacks {missing_columns}. Learning curves need steps.")

    if not y:
        y = "score" if is_learning_curve else default_column(table)
    numeric_columns = table.select_dtypes("number").dropna(axis=1, how="all").columns
    y = check_choice("column to draw", y, numeric_columns)

    files = [] if out is None else curve_files(out)
    refuse_existing(files, overwrite)

    figure = _learning_curve_figure(table, y) if is_learning_curve else _curve_figure(table, y)
    if files:
        csv_path, *picture_paths = files
        write_curve_csv(csv_path, table.drop(columns="format_version", errors="ignore"))
        save_pictures(figure, picture_paths)
    return figure


def write_curve_csv(path: Path, table: "DataFrame") -> None:
    """Write the table with its format version, and with empty cells for missing values."""
    cells = table.astype(object).where(table.notna(), None).to_numpy()
    write_csv(path, list(table), cells, CURVE_VERSION)


def default_column(table: "DataFrame") -> str:
    """Return the column that is drawn by default: a `Problem`'s own objective, or a three-node task's energy."""
    if _has_own_objective(table):
        return str(table["objective"].iloc[0])
    return "energy_j"


def _has_own_objective(table: "DataFrame") -> bool:
    return "objective" in table


def _learning_curve_figure(table: "DataFrame", y: str) -> "Figure":
    from mec_gym.plots.learning import RESCALED_SCORE_LABEL, learning_figure, scores_by_budget

    # The learning track's tables keep the score that `evaluate` gives in `raw_score`.
    is_rescaled = y == "score" and "raw_score" in table
    label = RESCALED_SCORE_LABEL if is_rescaled else y
    return learning_figure(scores_by_budget(table, y), label)


def _curve_figure(table: "DataFrame", y: str) -> "Figure":
    """Draw a line for each policy. The column `given` has each x value as the user wrote it, and identifies it."""
    from mec_gym.plots.column_figure import Line, column_figure

    points = table.drop_duplicates("given")
    x_axis, x, x_names = _x_axis(points)
    order = np.argsort(x, kind="stable")
    given_in_order = points["given"].iloc[order]

    interval_columns = [f"{y}_low", f"{y}_high"]
    if not _has_own_objective(table):
        interval_columns = _ENERGY_INTERVAL_COLUMNS.get(y, interval_columns)
    # A policy can save energy by leaving work undone, so such points are marked.
    marks_undone_work = y == "energy_j" and not _has_own_objective(table)

    lines = {}
    for policy, policy_rows in table.groupby("policy", sort=False):
        rows = policy_rows.drop_duplicates("given").set_index("given").reindex(given_in_order)
        intervals = rows[interval_columns].to_numpy(float).T if interval_columns[0] in rows else None
        hollow = leaves_work(rows).to_numpy() if marks_undone_work else None
        lines[str(policy)] = Line(x[order], rows[y].to_numpy(float), intervals, hollow)
    return column_figure(x_axis, _y_axis(table, y), lines, x_names=x_names, hollow_means="leaves work undone")


def _x_axis(points: "DataFrame") -> tuple["Axis", Array, list[str]]:
    """Return the x axis, each point's position on it, and the points' names if they are not numbers.

    Numbers are shown in SI units, unless all were given in the same decibel unit. Other values keep their order.
    """
    from mec_gym.plots.axis_labels import Axis, axis_for, without_unit

    key = points["over"].iloc[0]
    # A CSV file has an apostrophe before any text that a spreadsheet would take for a formula.
    texts = [str(text).removeprefix("'") for text in points["given"]]
    matches = [_NUMBER_AND_UNIT.fullmatch(text.replace(_MINUS_SIGN, "-")) for text in texts]
    quantities = [match for match in matches if match]

    are_numbers = len(quantities) == len(texts) and points["value"].dtype.kind in "iuf"
    if not are_numbers:
        names = [str(value) for value in points["value"]] if key == "scenario" else texts
        label = without_unit(axis_for(key, []).label)
        return Axis(label), np.arange(len(texts), dtype=float), names

    unit = quantities[0]["unit"]
    if unit.startswith("dB") and all(quantity["unit"] == unit for quantity in quantities):
        decibels = np.array([float(quantity["number"]) for quantity in quantities])
        return axis_for(key, [], unit=unit), decibels, []

    x = points["value"].to_numpy(float)
    # Values such as 1, 10, 100 span a wide range and crowd at its low end, so they get a logarithmic axis.
    is_geometric = x.min() > 0 and x.max() >= 20 * x.min() and np.median(x) < x.max() / 4
    return axis_for(key, x, log=bool(is_geometric)), x, []


def _y_axis(table: "DataFrame", y: str) -> "Axis":
    """Return the axis for the column `y`. It is logarithmic if a physical quantity spans more than a factor of ten."""
    from mec_gym.plots.axis_labels import Axis, axis_for, axis_in_unit

    values = table[y].dropna().to_numpy(float)
    is_log = bool(values.min() > 0 and values.max() > 10 * values.min())
    block_or_episode = table["unit"].iloc[0]

    if _has_own_objective(table) and y.removeprefix("reference_") == default_column(table):
        unit = str(table["objective_unit"].fillna("").iloc[0]).removeprefix("'")
        label = Objective(y, unit).label
        return axis_in_unit(f"{label} per {block_or_episode}", unit, values, is_log)
    if y.endswith(("_rate", "_share")):
        label = y.replace("_", " ")
        return Axis(f"{label} (%)", scale=100)
    if y == "score":
        return Axis(_score_label(table))
    if y.endswith("_j"):
        return axis_for(y, values, is_log, per=block_or_episode)
    return axis_for(y, values, is_log)


def _score_label(table: "DataFrame") -> str:
    """Return a label that names what the scores are measured against."""
    kinds = [reference_kind(name) for name in table["reference"].unique()]
    if all(kind.is_optimum for kind in kinds):
        return "score (1 is optimal)"
    references = " or ".join(kind.noun for kind in kinds).removeprefix("the ")
    return f"score against the\n{references}"
