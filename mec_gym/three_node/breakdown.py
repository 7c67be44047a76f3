"""Collects what a three-node report holds beside the cost: energy, late bits, outage, and where a policy loses."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np

from mec_gym.core.accounting import Breakdown
from mec_gym.core.horizons import averaging_unit
from mec_gym.core.objective import ratio
from mec_gym.core.trajectories import PairedEpisodes, totals_per_unit
from mec_gym.core.type_aliases import AnyTask
from mec_gym.support.checks import Array
from mec_gym.support.formatting import format_percent
from mec_gym.three_node.charges import undone_cost_j
from mec_gym.three_node.costs import Costs

# A policy may owe its low energy to unfinished work if it is late more often than `_HIGH_LATE_RATE`, and spends less
# than `_LOW_ENERGY_SHARE` of the oracle's energy.
_HIGH_LATE_RATE = 0.05
_LOW_ENERGY_SHARE = 0.99
_HIGH_OUTAGE_RATE = 0.5

_LOSS_GROUPS = 5
# A policy's extra cost over the reference is split into these parts.
_LOSS_PARTS = ("transmit_j", "computing_j", "late_j", "other_j")
# A difference under this share of the costs is rounding error.
_ROUNDING = 1e-12


class EnergyBreakdown(Breakdown):
    """Running totals of a policy's and the reference's energy, cost and lateness.

    Reports give means per unit. A unit is a block, or a whole episode if that is one job. Only totals are kept, and not
    each block's values, so that a long evaluation needs little memory.
    """

    # The task is a three-node `Task`, whose module imports this one.
    task: AnyTask

    def __init__(self, task: AnyTask) -> None:
        super().__init__(task)
        self._units = 0
        self._totals: Counter[str] = Counter()
        self._episode_energies_j: list[Array] = []
        self._groups: dict[str, _LossGroups] = {}

    def add(self, paired: PairedEpisodes) -> None:
        """Add a chunk of episodes to the totals."""
        assert paired.reference.outage is not None
        unit_totals = partial(totals_per_unit, live=paired.live, unit=averaging_unit(self.task))
        policy = paired.policy_counted.map(unit_totals)
        reference = paired.reference_counted.map(unit_totals)
        policy_undone_j = self.undone_j(paired.policy.quantities, paired.policy_counted, paired.live)
        reference_undone_j = self.undone_j(
            paired.reference.trajectories.quantities, paired.reference_counted, paired.live
        )
        extra_undone_j = unit_totals(policy_undone_j - reference_undone_j)

        unit_values = {"outage_rate": unit_totals(paired.reference.outage), "undone_j": extra_undone_j}
        for prefix, costs in (("", policy), ("oracle_", reference)):
            unit_values[f"{prefix}energy_j"] = costs.energy_j
            unit_values[f"{prefix}cost_j"] = costs.cost_j
            unit_values[f"{prefix}late_rate"] = costs.is_late
        self._totals.update({name: values.sum() for name, values in unit_values.items()})
        self._units += len(extra_undone_j)
        self._episode_energies_j.append(paired.policy_counted.energy_j.sum(axis=0))

        loads_bps, gains = self.task.conditions(paired.inputs[:-1])
        for name, values in (("load_bps", loads_bps), ("gain", gains)):
            unit_means = unit_totals(values) / unit_totals(paired.live)
            if name not in self._groups:
                self._groups[name] = _LossGroups(unit_means)
            self._groups[name].add(unit_means, policy, reference, extra_undone_j)

    def undone_j(self, played: Costs, counted: Costs, live: Array) -> Array:
        """Return the part of the scored costs, `[steps, episodes]`, that is charged for unfinished work.

        That is the price of late bits, of waiting bits, and of the work that is left at an episode's end.
        """
        final_cost_j = counted.cost_j - played.cost_j
        return np.where(live, undone_cost_j(self.task, played) + final_cost_j, 0)

    def report_fields(self) -> dict[str, Any]:
        losses = {name: groups.rows(self._units) for name, groups in self._groups.items()}
        return {**self._means(), "losses": losses}

    def episode_energy_j(self) -> Array:
        return np.concatenate(self._episode_energies_j)

    def notes(self, reference_total: float) -> list[str]:
        notes = self._saved_energy_notes()
        if self.task.late_price != 0 and not reference_total:
            notes.append(
                "The reference spent nothing, as when no task arrives, so the score says nothing. Use more episodes."
            )
        return notes

    def _means(self) -> dict[str, float]:
        return {name: float(total / self._units) for name, total in self._totals.items()}

    def _saved_energy_notes(self) -> list[str]:
        """Return the notes for a policy that spends less energy than the oracle by leaving bits late."""
        task = self.task
        means = self._means()
        if means["late_rate"] <= _HIGH_LATE_RATE or means["energy_j"] >= _LOW_ENERGY_SHARE * means["oracle_energy_j"]:
            return []

        notes = []
        if means["outage_rate"] > _HIGH_OUTAGE_RATE:
            outage_percent = format_percent(round(means["outage_rate"], 2))
            notes.append(
                f"No policy can finish the work in {outage_percent} of the {averaging_unit(task)}s, "
                "at any late price, so an energy here is not that of finishing. Compare costs, or lighten the load."
            )

        # At less than half the default price, it pays the user to give up on bits that it could have computed.
        is_price_low = task.late_price < task.pricing().late_price("default") / 2
        if is_price_low and task.options["late_price"] != "default":
            notes.append(
                "It spends less energy than the oracle only because it leaves work undone, which this late price "
                "makes cheap. Compare costs. For the energy of finishing every task that can be, raise the price: "
                'late_price="default" or more.'
            )
        return notes


class _LossGroups:
    """Totals of the units in five groups, sorted by one condition such as the load.

    The borders between the groups are the quantiles of the condition in the first chunk of episodes.

    Attributes:
        _totals: a column for each group. Its rows are the number of units, the reference's cost, the policy's cost,
            and then `_LOSS_PARTS`.
    """

    def __init__(self, first_conditions: Array) -> None:
        self._edges = np.quantile(first_conditions, np.arange(1, _LOSS_GROUPS) / _LOSS_GROUPS)
        self._totals = np.zeros((3 + len(_LOSS_PARTS), _LOSS_GROUPS))
        self._lowest = np.inf
        self._highest = 0.0

    def add(self, conditions: Array, policy: Costs, reference: Costs, extra_undone_j: Array) -> None:
        """Add each unit to the group of its condition. Every argument has one entry for each unit."""
        extra = Costs(policy.table - reference.table)
        extra_computing_j = extra.energy_j - extra.transmit_j
        extra_other_j = extra.cost_j - extra.energy_j - extra_undone_j
        is_rounding = np.abs(extra_other_j) < _ROUNDING * (policy.cost_j + reference.cost_j)
        extra_other_j[is_rounding] = 0

        groups = np.searchsorted(self._edges, conditions)
        self._totals[0] += np.bincount(groups, minlength=_LOSS_GROUPS)
        costs_j = (reference.cost_j, policy.cost_j, extra.transmit_j, extra_computing_j, extra_undone_j, extra_other_j)
        for totals_j, unit_costs_j in zip(self._totals[1:], costs_j, strict=True):
            totals_j += np.bincount(groups, unit_costs_j, _LOSS_GROUPS)

        self._lowest = min(self._lowest, conditions.min())
        self._highest = max(self._highest, conditions.max())

    def rows(self, units: int) -> list[dict[str, float]]:
        """Return a row of the report's `losses` for each group that is not empty. `units` counts all the groups."""
        borders = [self._lowest, *self._edges, self._highest]
        rows = []
        for group, totals in enumerate(self._totals.T):
            count, reference_j, policy_j, *parts_j = totals
            if not count:
                continue
            row = {
                "low": borders[group],
                "high": borders[group + 1],
                "share": count / units,
                "score": ratio(reference_j, policy_j),
            }
            for name, part_j in zip(_LOSS_PARTS, parts_j, strict=True):
                row[name] = part_j / units
            rows.append({key: float(f"{value:.6g}") for key, value in row.items()})
        return rows
