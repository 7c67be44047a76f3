"""The score, and running totals small enough for very long evaluations."""

from typing import Any

import numpy as np

from mec_gym.engine import Costs
from mec_gym.support.checks import Array

_LOSS_GROUPS = 5
_ROUNDING = 1e-12


def score(reference_j: Any, policy_j: Any) -> Any:
    """The reference's cost over the policy's. Spending nothing where nothing is needed scores 1."""
    return np.divide(reference_j, policy_j, out=np.ones(np.shape(policy_j)), where=np.greater(policy_j, 0))[()]


class UnitTotals:
    """Totals over units (blocks or jobs), added a chunk at a time."""

    def __init__(self) -> None:
        self._totals = np.zeros(9)
        self._scores: list[Array] = []
        self._edges: dict[str, Array] = {}
        self._groups: dict[str, Array] = {}
        self._ranges: dict[str, tuple[float, float]] = {}

    def add(
        self,
        policy: Costs,
        reference: Costs,
        undone_j: Array,
        outage: Array,
        conditions: dict[str, Array],
        scores: Array,
    ) -> None:
        """Every argument has an entry for each unit, but `scores` may have one for each episode.

        `undone_j` is how much more than the reference the policy pays for unfinished work.
        """
        sums = (line.sum() for costs in (policy, reference) for line in (costs.energy_j, costs.cost_j, costs.is_late))
        self._totals += [len(outage), outage.sum(), undone_j.sum(), *sums]
        self._scores.append(scores.astype(np.float32))
        extra = Costs(policy.table - reference.table)
        other_j = extra.cost_j - extra.energy_j - undone_j
        other_j[np.abs(other_j) < _ROUNDING * (policy.cost_j + reference.cost_j)] = 0
        parts = (extra.transmit_j, extra.energy_j - extra.transmit_j, undone_j, other_j)
        for name, values in conditions.items():
            if name not in self._edges:
                self._edges[name] = np.quantile(values, np.arange(1, _LOSS_GROUPS) / _LOSS_GROUPS)
                self._groups[name], self._ranges[name] = np.zeros((7, _LOSS_GROUPS)), (np.inf, 0.0)
            groups = np.searchsorted(self._edges[name], values)
            for total, weights in zip(self._groups[name], (None, reference.cost_j, policy.cost_j, *parts), strict=True):
                total += np.bincount(groups, weights, _LOSS_GROUPS)
            low, high = self._ranges[name]
            self._ranges[name] = min(low, values.min()), max(high, values.max())

    def summary(self) -> dict[str, Any]:
        """The fields of `Report` that are statistics of the units."""
        units = self._totals[0]
        names = (
            "outage_rate",
            "undone_j",
            "energy_j",
            "cost_j",
            "late_rate",
            "oracle_energy_j",
            "oracle_cost_j",
            "oracle_late_rate",
        )
        scores = np.percentile(np.concatenate(self._scores), np.arange(101), overwrite_input=True).astype(float)
        return dict(zip(names, (self._totals[1:] / units).tolist(), strict=True)) | {
            "worst_score": float(scores[1]),
            "gap_percentiles": [float(f"{gap:.3g}") for gap in 1 - scores[::-1]],
            "losses": {name: self._losses(name, units) for name in self._groups},
        }

    def _losses(self, name: str, units: float) -> list[dict[str, float]]:
        ends = [self._ranges[name][0], *self._edges[name], self._ranges[name][1]]
        keys = ("low", "high", "share", "score", "transmit_j", "computing_j", "late_j", "other_j")
        rows = (
            (ends[group], ends[group + 1], count / units, score(reference_j, policy_j), *(np.array(parts_j) / units))
            for group, (count, reference_j, policy_j, *parts_j) in enumerate(self._groups[name].T)
            if count
        )
        return [{key: float(f"{value:.6g}") for key, value in zip(keys, row, strict=True)} for row in rows]
