"""Scores a task by expected costs, if its real costs depend on something that no policy observes.

An example is the error of a channel estimate. Taking the expectation over it keeps luck out of the score.
"""

from abc import abstractmethod
from collections.abc import Mapping

import numpy as np

from mec_gym.core import StateTable
from mec_gym.core.objective import ratio
from mec_gym.core.trajectories import PairedEpisodes, SolvedReference, Trajectories
from mec_gym.core.type_aliases import AnyState
from mec_gym.model import Allocation
from mec_gym.support.checks import Array
from mec_gym.three_node.accounting import EnergyAccounting
from mec_gym.three_node.breakdown import EnergyBreakdown
from mec_gym.three_node.charges import undone_cost_j
from mec_gym.three_node.costs import Costs
from mec_gym.three_node.task import Task

# The reference's expected costs hold `Uncertain.informed_cost_j` in their `own` quantities, under this key.
INFORMED = "informed_cost_j"
# Expected costs also hold what the step really cost. This maps each key there to its attribute of `Costs`.
REALISED = {f"realised_{name}": name for name in ("energy_j", "late_bits", "cost_j")}


class Uncertain(Task):
    """The part of a task whose state holds more than a policy is shown, and in which no step affects the next.

    `costs` gives what really happens, for rewards and infos. Scores use `expected_costs`, which may be slow, and
    `optimal_allocation` minimises those.
    """

    @abstractmethod
    def expected_costs(self, state: AnyState, allocation: Allocation) -> Costs:
        """Return the mean of `costs`, `[n]`, over all that a policy is not shown. Its `is_late` is not used."""

    @abstractmethod
    def informed_cost_j(self, state: AnyState) -> Array:
        """Return the least cost `[n]` of a policy that is shown everything."""

    def accounting(self) -> "ExpectedAccounting":
        return ExpectedAccounting(self)


class ExpectedAccounting(EnergyAccounting):
    """Accounting that scores expected costs. Only `is_late` is taken from what really happened."""

    task: Uncertain
    realised_keys = tuple(REALISED)

    def count(self, played: Trajectories, live: Array, is_last: Array) -> Costs:
        steps = played.select_steps(live)
        realised = steps.quantities
        expected = self.task.expected_costs(steps.states, self.allocation_of(steps))
        expected.is_late = realised.is_late

        own = dict(realised.own)
        for key, name in REALISED.items():
            own[key] = getattr(realised, name)
        return Costs(expected.table, **own).map(lambda values: _scatter_to_episodes(values, live))

    def step_values(self, state: StateTable, actions: Array) -> Array:
        return self.task.expected_costs(state, self.task.allocate(state, actions)).cost_j

    def count_reference(self, solved: SolvedReference, live: Array, is_last: Array) -> Costs:
        costs = self.count(solved.trajectories, live, is_last)
        informed_j = self.task.informed_cost_j(solved.trajectories.states[live])
        costs.own[INFORMED] = _scatter_to_episodes(informed_j, live)
        return costs

    def breakdown(self) -> "_ExpectedBreakdown":
        return _ExpectedBreakdown(self.task)

    def record_columns(self, policy: Trajectories, reference: Trajectories) -> dict[str, Array]:
        columns = super().record_columns(policy, reference)
        for key in REALISED:
            columns[f"oracle_{key}"] = reference.quantities.own[key]
        columns[INFORMED] = reference.quantities.own[INFORMED]
        return columns


class _ExpectedBreakdown(EnergyBreakdown):
    """A breakdown that also reports the realised cost, and the oracle's cost over that with full knowledge."""

    _informed_j = 0.0

    def add(self, paired: PairedEpisodes) -> None:
        super().add(paired)
        self._informed_j += float(paired.reference_counted.own[INFORMED].sum())

    def undone_j(self, played: Costs, counted: Costs, live: Array) -> Array:
        return undone_cost_j(self.task, counted)

    def figures(self, means: Mapping[str, float], reference_total: float) -> dict[str, float]:
        over_informed = float(ratio(reference_total, self._informed_j))
        figures = {"realised_cost_j": means["realised_cost_j"], "oracle_over_informed": over_informed}
        figures.update(super().figures(means, reference_total))
        return figures


def _scatter_to_episodes(values: Array, live: Array) -> Array:
    """Turn the live steps' values `[..., n]` into `[..., steps, episodes]`, with 0 past each episode's end."""
    scattered = np.zeros((*values.shape[:-1], *live.shape))
    scattered[..., live] = values
    return scattered
