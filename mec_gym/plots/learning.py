"""Draw learners' scores against their training steps, and their performance profiles."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from matplotlib.figure import Figure

from mec_gym.plots.axis_labels import Axis
from mec_gym.plots.column_figure import COLUMN_WIDTH_IN, FONT_PT, LEGEND_FONT_PT, Line, column_figure
from mec_gym.plots.lines import LinePlot
from mec_gym.scoring.aggregates import mean_interval, mean_score, performance_profile
from mec_gym.support.checks import Array, check_number_array

if TYPE_CHECKING:
    from pandas import DataFrame

# A key is a budget in steps and a learner's name. Its value has an array `[seeds]` of scores for each task.
ScoresByBudget: TypeAlias = Mapping[tuple[int, str], Sequence[Array]]

RESCALED_SCORE_LABEL = "score (random 0, reference 1)"
# A table may hold any finite number, and this bound stands for that.
_LARGEST_VALUE = 1e300
# Up to three profiles share the width of a page, and each further one widens the figure.
_PAGE_WIDTH_IN = 7.2
_PROFILE_WIDTH_IN = 2.4


def learning_figure(points: ScoresByBudget, label: str = RESCALED_SCORE_LABEL) -> Figure:
    """Draw each learner's mean score against its budget, with the confidence interval over seeds."""
    budgets = _budgets(points)
    lines = {}
    for learner in _learners(points):
        # Learners need not share their budgets, so each line has only those of its own learner.
        own_budgets = [budget for budget in budgets if points.get((budget, learner))]
        means = [mean_score(points[budget, learner]) for budget in own_budgets]
        intervals = [mean_interval(points[budget, learner]) for budget in own_budgets]
        lines[learner] = Line(np.array(own_budgets, float), np.array(means), np.array(intervals, float).T)

    is_log = budgets[0] > 0 and budgets[-1] >= 20 * budgets[0]
    return column_figure(Axis("environment steps", log=bool(is_log)), Axis(label), lines)


def scores_by_budget(table: "DataFrame", y: str) -> ScoresByBudget:
    """Group the column `y` of a table by its `steps`, its `learner` or `policy` if any, and its `env_id` if any."""
    check_number_array("The column steps", table["steps"].to_numpy(), 0, _LARGEST_VALUE)
    check_number_array(f"The column {y}", table[y].to_numpy(), -_LARGEST_VALUE, _LARGEST_VALUE)

    learners = table.get("learner", table.get("policy", "agent"))
    table = table.assign(learner=learners, env_id=table.get("env_id", ""))
    scores = {}
    for (budget, learner), rows in table.groupby(["steps", "learner"], sort=False, dropna=False):
        by_task = rows.groupby("env_id", dropna=False)[y]
        scores[budget, str(learner)] = [seed_scores.to_numpy(float) for _, seed_scores in by_task]
    return scores


def profiles_figure(points: ScoresByBudget) -> Figure:
    """Draw a panel for each budget, with the share of each learner's runs that score above each threshold."""
    budgets = _budgets(points)
    max_width_in = _PAGE_WIDTH_IN + _PROFILE_WIDTH_IN * max(len(budgets) - 3, 0)
    width_in = min(COLUMN_WIDTH_IN * len(budgets), max_width_in)
    figure = Figure((width_in, 2.5), layout="constrained")
    panels = figure.subplots(1, len(budgets), sharey=True, squeeze=False)[0]

    plot = LinePlot(figure, _learners(points), marker_pt=3.5, marker_spacing_pt=35)
    thresholds = np.linspace(-0.1, 1, 221)
    for (budget, learner), scores in points.items():
        axes = panels[budgets.index(budget)]
        shares = performance_profile(scores, thresholds)
        plot.add(axes, learner, thresholds, shares)

    for axes, budget in zip(panels, budgets, strict=True):
        axes.set_title(f"{budget:,} steps", fontsize=FONT_PT)
        axes.set_xlabel(RESCALED_SCORE_LABEL, fontsize=FONT_PT)
        axes.tick_params(labelsize=FONT_PT)
        axes.grid(alpha=0.25)
    panels[0].set_ylabel("share of runs above the score", fontsize=FONT_PT)

    plot.finish(LEGEND_FONT_PT)
    return figure


def _budgets(points: ScoresByBudget) -> list[int]:
    return sorted({budget for budget, _ in points})


def _learners(points: ScoresByBudget) -> list[str]:
    return list(dict.fromkeys(learner for _, learner in points))
