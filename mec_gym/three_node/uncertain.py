"""Scores without luck, for a task whose steps turn on something that no policy can know."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from mec_gym.core.objective import ratio
from mec_gym.core.trajectories import PairedEpisodes, Solved, Trajectories
from mec_gym.model import Allocation
from mec_gym.support.checks import Array
from mec_gym.three_node.accounting import EnergyAccounting
from mec_gym.three_node.breakdown import EnergyBreakdown
from mec_gym.three_node.charges import undone_cost_j
from mec_gym.three_node.costs import Costs
from mec_gym.three_node.task import Task

INFORMED = "informed_cost_j"
# What a step really cost is kept among the expected costs' own quantities, under these names.
REALISED = {f"realised_{name}": name for name in ("energy_j", "late_bits", "cost_j")}


class Uncertain(Task):
    """The part of a task whose state holds more than a policy is shown, and whose steps stand alone.

    `costs` gives what really happens, for rewards and infos. Scores use `expected_costs`, which may be slow, and
    `optimal_allocation` minimises those.
    """

    @abstractmethod
    def expected_costs(self, state: Any, allocation: Allocation) -> Costs:
        """`[n]`: the mean of `costs` over all that a policy is not shown. Its `is_late` is not used."""

    @abstractmethod
    def informed_cost_j(self, state: Any) -> Array:
        """`[n]`: the least cost to a policy that is shown everything."""

    def accounting(self) -> "ExpectedAccounting":
        return ExpectedAccounting(self)


class ExpectedAccounting(EnergyAccounting):
    """It counts expected costs. Whether a step was late stays as it happened."""

    task: Uncertain
    realised_keys = tuple(REALISED)

    def count(self, played: Trajectories, live: Array, is_last: Array) -> Costs:
        steps = played.picked(live)
        realised = steps.quantities
        expected = self.task.expected_costs(steps.states, self.allocation_of(steps))
        expected.is_late = realised.is_late
        own = realised.own | {key: getattr(realised, name) for key, name in REALISED.items()}
        return Costs(expected.table, **own).map(partial(_spread, live))

    def step_values(self, state: Any, actions: Array) -> Array:
        return self.task.expected_costs(state, self.task.allocate(state, actions)).cost_j

    def count_reference(self, solved: Solved, live: Array, is_last: Array) -> Costs:
        costs = self.count(solved.trajectories, live, is_last)
        costs.own[INFORMED] = _spread(live, self.task.informed_cost_j(solved.trajectories.states[live]))
        return costs

    def breakdown(self) -> "_ExpectedBreakdown":
        return _ExpectedBreakdown(self.task)

    def record_columns(self, policy: Trajectories, reference: Trajectories) -> dict[str, Array]:
        columns = super().record_columns(policy, reference)
        columns |= {f"oracle_{name}": reference.quantities.own[name] for name in REALISED}
        columns[INFORMED] = reference.quantities.own[INFORMED]
        return columns


class _ExpectedBreakdown(EnergyBreakdown):
    _informed_j = 0.0

    def add(self, paired: PairedEpisodes) -> None:
        super().add(paired)
        self._informed_j += float(paired.reference_counted.own[INFORMED].sum())

    def undone_j(self, played: Costs, counted: Costs, live: Array) -> Array:
        return undone_cost_j(self.task, counted)

    def figures(self, means: Mapping[str, float], reference_total: float) -> dict[str, float]:
        over_informed = float(ratio(reference_total, self._informed_j))
        own = {"realised_cost_j": means["realised_cost_j"], "oracle_over_informed": over_informed}
        return own | super().figures(means, reference_total)


def _spread(live: Array, values: Array) -> Array:
    """From the live steps' `[..., n]` to `[..., steps, episodes]`."""
    spread = np.zeros((*values.shape[:-1], *live.shape))
    spread[..., live] = values
    return spread
