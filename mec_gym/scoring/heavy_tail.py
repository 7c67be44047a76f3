"""Notices when a handful of blocks decide a score."""

import math

import numpy as np

from mec_gym.engine import Task
from mec_gym.support.checks import Array
from mec_gym.support.formatting import percent

MOST_OUTLIERS = 10
# On the presets the late price keeps a block's cost under about 100 times the mean.
OUTLIER_RATIO = 150
# With fewer units than this, every one of them weighs much, and the interval says so.
_LEAST_UNITS = 20
_LEAST_MOVE = 0.02


class HeavyTail:
    """The units (blocks, or episodes where work carries over) that cost a policy most, and the totals of the rest."""

    def __init__(self) -> None:
        self._units = 0
        self._costliest = np.empty((2, 0))
        self._rest_j = np.zeros(2)

    def add(self, policy_j: Array, reference_j: Array) -> None:
        self._units += len(policy_j)
        costs_j = np.concatenate([self._costliest, [policy_j, reference_j]], axis=1)
        cut = max(costs_j.shape[1] - MOST_OUTLIERS, 0)
        order = np.argpartition(costs_j[0], cut)
        self._costliest = costs_j[:, order[cut:]]
        self._rest_j += costs_j[:, order[:cut]].sum(axis=1)

    def notes(self, task: Task) -> list[str]:
        """Speaks if the score would move without a few units that are outliers, or that hold most of the cost."""
        if self._units < _LEAST_UNITS:
            return []
        costs_j = self._costliest[:, np.argsort(-self._costliest[0])]
        policy_j, reference_j = self._rest_j + costs_j.sum(axis=1)
        most = min(MOST_OUTLIERS, max(self._units // 100, 1))
        typical_j = (self._rest_j[0] + costs_j[0, most:].sum()) / (self._units - most)
        count = int((costs_j[0, :most] > OUTLIER_RATIO * typical_j).sum())
        if not count and self._units >= 100 and costs_j[0, :most].sum() > policy_j / 2:
            count = most
        others_j, others_reference_j = self._rest_j + costs_j[:, count:].sum(axis=1)
        if not (count and others_j > 0 and others_reference_j > 0):
            return []
        score, without = reference_j / policy_j, others_reference_j / others_j
        if abs(math.log(without / score)) < _LEAST_MOVE:
            return []
        unit = "block" if task.horizon == "block" else "episode"
        return [
            f"A handful of {unit}s decide this score: {count} of {self._units:,} make "
            f"{percent(1 - others_j / policy_j)} of the cost, and without them it would be {without:.3g}, not "
            f"{score:.3g}. Another seed may give quite another score. Use {_remedies(task)}."
        ]


def _remedies(task: Task) -> str:
    """Those that these options leave open."""
    options, remedies = task.options, []
    if options["late_price"] != "auto" and task.late_price > task.pricing().late_price("auto"):
        remedies.append('late_price="auto" (--late-price auto)')
    if options.get("power", "optimal") != "optimal" and options.get("control") != "amount":
        remedies.append('power="optimal" (--power optimal)')
    return f"{', '.join(remedies)} and more episodes" if remedies else "more episodes"
