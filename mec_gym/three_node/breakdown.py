"""What a three-node report holds beside the cost: energy, late bits, outage, and where a policy loses."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np

from mec_gym.core.accounting import Breakdown
from mec_gym.core.horizons import unit_of
from mec_gym.core.objective import ratio
from mec_gym.core.trajectories import PairedEpisodes, per_unit
from mec_gym.support.checks import Array
from mec_gym.support.formatting import percent
from mec_gym.three_node.charges import undone_cost_j
from mec_gym.three_node.costs import Costs

# A policy that is late this often may owe its low energy to that.
_OFTEN_LATE = 0.05
_MOSTLY_OUTAGE = 0.5
_LOSS_GROUPS = 5
_ROUNDING = 1e-12


class EnergyBreakdown(Breakdown):
    """Totals over units, which are blocks or jobs. They stay small however long an evaluation is."""

    def __init__(self, task: Any) -> None:
        super().__init__(task)
        self._units = 0
        self._totals: Counter[str] = Counter()
        self._episode_energies_j: list[Array] = []
        self._groups: dict[str, _LossGroups] = {}

    def add(self, paired: PairedEpisodes) -> None:
        assert paired.reference.outage is not None
        unit_totals = partial(per_unit, live=paired.live, unit=unit_of(self.task))
        policy = paired.policy_counted.map(unit_totals)
        reference = paired.reference_counted.map(unit_totals)
        policy_undone_j = self.undone_j(paired.policy.quantities, paired.policy_counted, paired.live)
        reference_undone_j = self.undone_j(
            paired.reference.trajectories.quantities, paired.reference_counted, paired.live
        )
        undone_j = unit_totals(policy_undone_j - reference_undone_j)

        each_unit = {"outage_rate": unit_totals(paired.reference.outage), "undone_j": undone_j}
        for prefix, costs in (("", policy), ("oracle_", reference)):
            each_unit[f"{prefix}energy_j"] = costs.energy_j
            each_unit[f"{prefix}cost_j"] = costs.cost_j
            each_unit[f"{prefix}late_rate"] = costs.is_late
        self._totals.update({name: values.sum() for name, values in each_unit.items()})
        self._units += len(undone_j)
        self._episode_energies_j.append(paired.policy_counted.energy_j.sum(axis=0))

        conditions = zip(("load_bps", "gain"), self.task.conditions(paired.inputs[:-1]), strict=True)
        for name, values in conditions:
            means = unit_totals(values) / unit_totals(paired.live)
            if name not in self._groups:
                self._groups[name] = _LossGroups(means)
            self._groups[name].add(means, policy, reference, undone_j)

    def undone_j(self, played: Costs, counted: Costs, live: Array) -> Array:
        """`[steps, episodes]`: the part of the counted costs that is for late bits, waiting bits and work left."""
        final_cost_j = counted.cost_j - played.cost_j
        return np.where(live, undone_cost_j(self.task, played) + final_cost_j, 0)

    def report_fields(self) -> dict[str, Any]:
        return self._means() | {"losses": {name: groups.rows(self._units) for name, groups in self._groups.items()}}

    def episode_energy_j(self) -> Array:
        return np.concatenate(self._episode_energies_j)

    def notes(self, reference_total: float) -> list[str]:
        notes = self._saved_energy_notes()
        if self.task.late_price != 0 and not reference_total:
            notes.append(
                "The reference spent nothing, as when no task arrives, so the score says nothing. Use more episodes."
            )
        return notes

    def _means(self) -> dict[str, Any]:
        return {name: float(total / self._units) for name, total in self._totals.items()}

    def _saved_energy_notes(self) -> list[str]:
        """For a policy that spends less energy than the oracle by leaving bits late."""
        task = self.task
        means = self._means()
        if means["late_rate"] <= _OFTEN_LATE or means["energy_j"] >= 0.99 * means["oracle_energy_j"]:
            return []
        notes = []
        if means["outage_rate"] > _MOSTLY_OUTAGE:
            notes.append(
                f"No policy can finish the work in {percent(round(means['outage_rate'], 2))} of the {unit_of(task)}s, "
                "at any late price, so an energy here is not that of finishing. Compare costs, or lighten the load."
            )
        # Under half the default price, the user gives up on bits that it could have computed.
        if task.late_price < task.pricing().late_price("default") / 2 and task.options["late_price"] != "default":
            notes.append(
                "It spends less energy than the oracle only because it leaves work undone, which this late price "
                "makes cheap. Compare costs. For the energy of finishing every task that can be, raise the price: "
                'late_price="default" or more.'
            )
        return notes


class _LossGroups:
    """The units in five groups by one condition, such as the load. The first chunk's quantiles part the groups."""

    def __init__(self, first_conditions: Array) -> None:
        self._edges = np.quantile(first_conditions, np.arange(1, _LOSS_GROUPS) / _LOSS_GROUPS)
        self._totals = np.zeros((7, _LOSS_GROUPS))
        self._lowest = np.inf
        self._highest = 0.0

    def add(self, conditions: Array, policy: Costs, reference: Costs, undone_j: Array) -> None:
        extra = Costs(policy.table - reference.table)
        other_j = extra.cost_j - extra.energy_j - undone_j
        other_j[np.abs(other_j) < _ROUNDING * (policy.cost_j + reference.cost_j)] = 0
        parts_j = (extra.transmit_j, extra.energy_j - extra.transmit_j, undone_j, other_j)
        groups = np.searchsorted(self._edges, conditions)
        for total, weights in zip(self._totals, (None, reference.cost_j, policy.cost_j, *parts_j), strict=True):
            total += np.bincount(groups, weights, _LOSS_GROUPS)
        self._lowest = min(self._lowest, conditions.min())
        self._highest = max(self._highest, conditions.max())

    def rows(self, units: int) -> list[dict[str, float]]:
        ends = [self._lowest, *self._edges, self._highest]
        rows = []
        for group, (count, reference_j, policy_j, *parts_j) in enumerate(self._totals.T):
            if not count:
                continue
            row = {"low": ends[group], "high": ends[group + 1], "share": count / units}
            row["score"] = ratio(reference_j, policy_j)
            row |= zip(("transmit_j", "computing_j", "late_j", "other_j"), np.array(parts_j) / units, strict=True)
            rows.append({key: float(f"{value:.6g}") for key, value in row.items()})
        return rows
