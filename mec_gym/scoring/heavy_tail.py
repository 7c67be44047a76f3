"""Notices when a handful of blocks decide a score."""

import math

import numpy as np

from mec_gym.core import Problem
from mec_gym.core.horizons import carries_over
from mec_gym.support.checks import Array
from mec_gym.support.formatting import percent

MOST_OUTLIERS = 10
# On the presets the late price keeps a block's cost under about 100 times the mean.
OUTLIER_RATIO = 150
# With fewer units than this, every one of them weighs much, and the interval says so.
_LEAST_UNITS = 20
_LEAST_MOVE = 0.02


class HeavyTail:
    """The blocks or episodes with the largest parts of the score's denominator, and the totals of the rest."""

    def __init__(self) -> None:
        self._units = 0
        self._largest = np.empty((2, 0))
        self._rest = np.zeros(2)

    def add(self, numerators: Array, denominators: Array) -> None:
        self._units += len(numerators)
        terms = np.concatenate([self._largest, [denominators, numerators]], axis=1)
        cut = max(terms.shape[1] - MOST_OUTLIERS, 0)
        order = np.argpartition(terms[0], cut)
        self._largest = terms[:, order[cut:]]
        self._rest += terms[:, order[:cut]].sum(axis=1)

    def notes(self, task: Problem) -> list[str]:
        """Speaks if the score would move without a few outliers, or a few units that hold most of the denominator."""
        if self._units < _LEAST_UNITS:
            return []
        terms = self._largest[:, np.argsort(-self._largest[0])]
        denominator, numerator = self._rest + terms.sum(axis=1)
        most = min(MOST_OUTLIERS, max(self._units // 100, 1))
        typical = (self._rest[0] + terms[0, most:].sum()) / (self._units - most)
        count = int((terms[0, :most] > OUTLIER_RATIO * typical).sum())
        if not count and self._units >= 100 and terms[0, :most].sum() > denominator / 2:
            count = most
        others_denominator, others_numerator = self._rest + terms[:, count:].sum(axis=1)
        if not (count and others_denominator > 0 and others_numerator > 0):
            return []
        score, without = numerator / denominator, others_numerator / others_denominator
        if abs(math.log(without / score)) < _LEAST_MOVE:
            return []
        unit = "episode" if carries_over(task) else "block"
        accounting = task.accounting()
        options = ", ".join(accounting.outlier_remedies())
        remedies = f"{options} and more episodes" if options else "more episodes"
        return [
            f"A handful of {unit}s decide this score: {count} of {self._units:,} make "
            f"{percent(1 - others_denominator / denominator)} of the {accounting.objective.label}, "
            f"and without them it would be {without:.3g}, not {score:.3g}. Another seed may give quite another "
            f"score. Use {remedies}."
        ]
