"""Detect a heavy tail: a few blocks or episodes that are so costly that they decide a score."""

import math

import numpy as np

from mec_gym.core import Problem
from mec_gym.core.horizons import carries_over
from mec_gym.support.checks import Array
from mec_gym.support.formatting import format_percent

MAX_OUTLIERS = 10
# An outlier is this many times a typical term. On the presets, the late price keeps blocks under about 100 times.
OUTLIER_RATIO = 150
# At most one in this many blocks or episodes counts as an outlier.
_UNITS_PER_OUTLIER = 100
# In a smaller sample every block or episode weighs much, and the interval shows that.
_MIN_UNITS = 20
# Outliers get a note if the score without them differs by this share.
_MIN_SCORE_CHANGE = 0.02
# These are the rows of an array of terms.
_DENOMINATOR = 0
_NUMERATOR = 1


class HeavyTail:
    """Keeps the terms of the score that have the largest denominators, and the sum of all other terms.

    There is one term for each unit that is compared, which is a block or an episode.
    """

    def __init__(self) -> None:
        self._units = 0
        self._largest = np.empty((2, 0))
        self._rest = np.zeros(2)

    def add(self, numerators: Array, denominators: Array) -> None:
        self._units += len(numerators)
        terms = np.concatenate([self._largest, [denominators, numerators]], axis=1)
        rest_count = max(terms.shape[1] - MAX_OUTLIERS, 0)
        order = np.argpartition(terms[_DENOMINATOR], rest_count)
        self._largest = terms[:, order[rest_count:]]
        self._rest += terms[:, order[:rest_count]].sum(axis=1)

    def notes(self, task: Problem) -> list[str]:
        """Return a note if the score would be different without a few outliers."""
        if self._units < _MIN_UNITS:
            return []
        largest = self._largest[:, np.argsort(-self._largest[_DENOMINATOR])]
        totals = self._rest + largest.sum(axis=1)
        outlier_count = self._outlier_count(largest[_DENOMINATOR], totals[_DENOMINATOR])
        other_totals = self._rest + largest[:, outlier_count:].sum(axis=1)
        if outlier_count == 0 or not (other_totals > 0).all():
            return []

        score = totals[_NUMERATOR] / totals[_DENOMINATOR]
        score_without = other_totals[_NUMERATOR] / other_totals[_DENOMINATOR]
        if abs(math.log(score_without / score)) < _MIN_SCORE_CHANGE:
            return []

        unit = "episode" if carries_over(task) else "block"
        accounting = task.accounting()
        outlier_share = 1 - other_totals[_DENOMINATOR] / totals[_DENOMINATOR]
        options = ", ".join(accounting.outlier_remedies())
        remedies = f"{options} and more episodes" if options else "more episodes"
        return [
            f"A few outlying {unit}s decide this score: {outlier_count} of {self._units:,} make "
            f"{format_percent(outlier_share)} of the {accounting.objective.label}, and without them it would be "
            f"{score_without:.3g}, not {score:.3g}. Another seed may give quite another score. Use {remedies}."
        ]

    def _outlier_count(self, largest: Array, total: float) -> int:
        """Count the outliers among the `largest` denominators, which are in falling order."""
        max_count = min(MAX_OUTLIERS, max(self._units // _UNITS_PER_OUTLIER, 1))
        candidates = largest[:max_count]
        typical = (self._rest[_DENOMINATOR] + largest[max_count:].sum()) / (self._units - max_count)
        count = int((candidates > OUTLIER_RATIO * typical).sum())
        # Terms that are no outliers one by one still count if together they hold most of the total.
        if count == 0 and self._units >= _UNITS_PER_OUTLIER and candidates.sum() > total / 2:
            return max_count
        return count
