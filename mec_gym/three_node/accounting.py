"""Turns the steps of a three-node task into scores and records."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from mec_gym.core import Objective, StateTable
from mec_gym.core.accounting import Accounting
from mec_gym.core.objective import COST_IN_JOULES
from mec_gym.core.trajectories import SolvedReference, Trajectories
from mec_gym.model import Allocation
from mec_gym.model.block import BLOCK_WIDTH
from mec_gym.support.checks import Array
from mec_gym.three_node.breakdown import EnergyBreakdown
from mec_gym.three_node.charges import with_final_cost
from mec_gym.three_node.columns import PLAN_COLUMNS, named_columns
from mec_gym.three_node.costs import Costs

if TYPE_CHECKING:
    from mec_gym.three_node.task import Task

_RECORDED_COSTS = ("energy_j", "late_bits", "cost_j")
# A record has about this many columns beside those of the blocks and the allocations.
_OTHER_COLUMNS = 10
# A cost may be under its energy by this share through rounding alone.
_ROUNDING = 1e-9


class Oracle:
    """The policy `oracle` of a task that registers no rule of that name. It gives allocations, and no actions."""

    batched = True

    def allocate(self, task: "Task", state: StateTable) -> Allocation:
        return task.optimal_allocation(state)

    def __call__(self, observations: Array) -> Array:
        raise ValueError("This task's oracle has no actions to give. Register a policy named 'oracle' with the task.")


class EnergyAccounting(Accounting):
    """The accounting of a `Task`. Its objective is the cost in joules, and its decisions are allocations."""

    task: "Task"
    regret_key = "regret_j"
    oracle_gives_decisions = True

    @property
    def objective(self) -> Objective:
        return COST_IN_JOULES

    @property
    def reference_key(self) -> str:
        return "oracle_cost_j"

    @property
    def reported_keys(self) -> tuple[str, ...]:
        return "cost_j", "energy_j"

    def decisions_of(self, state: StateTable, actions: Array) -> Allocation:
        return self.task.allocate(state, actions)

    def as_array(self, decisions: Allocation) -> Array:
        return decisions.table

    def from_array(self, array: Array) -> Allocation:
        return Allocation.unchecked(array)

    def play_decisions(self, state: StateTable, decisions: Allocation) -> Costs:
        return self.task.costs(state, decisions)

    def solve(self, inputs: StateTable) -> SolvedReference:
        optimum = self.task.optimum(inputs)
        trajectories = Trajectories(inputs[:-1], optimum.allocation.table, optimum.costs, are_decisions=True)
        return SolvedReference(trajectories, optimum.notes, optimum.bound_j, optimum.outage)

    def reference_policy(self, inputs: StateTable) -> Callable[[StateTable], Allocation]:
        return self.task.optimal_allocation

    def oracle(self) -> Oracle:
        return Oracle()

    def count(self, played: Trajectories, live: Array, is_last: Array) -> Costs:
        """Return the costs as they are scored, which includes the charge for work left at an episode's end."""
        costs = with_final_cost(self.task, played.quantities, is_last)
        return super().count(played._replace(quantities=costs), live, is_last)

    def breakdown(self) -> EnergyBreakdown:
        return EnergyBreakdown(self.task)

    def record_width(self) -> int:
        split = self.task.user_split()
        users = 1 if split is None else split.users
        # Each user has a block, the policy's allocation and the oracle's.
        columns_per_user = BLOCK_WIDTH + 2 * len(PLAN_COLUMNS)
        return _OTHER_COLUMNS + columns_per_user * users

    def record_columns(self, policy: Trajectories, reference: Trajectories) -> dict[str, Array]:
        """Return the columns of a record: the block, the policy's allocation and costs, and then the oracle's."""
        assert policy.choices is not None and reference.choices is not None
        state = policy.states
        allocation = self.allocation_of(policy)

        columns = self.task.block_columns(state, allocation, policy.choices)
        columns.update(named_columns(PLAN_COLUMNS, allocation.table))
        for name in _RECORDED_COSTS:
            columns[name] = getattr(policy.quantities, name)
        columns.update(policy.quantities.own)
        for name, values in self.task.context_columns(state).items():
            if name not in policy.quantities.own and values.ndim == 1:
                columns[name] = values

        oracle_names = [f"oracle_{name}" for name in PLAN_COLUMNS]
        columns.update(named_columns(oracle_names, reference.choices))
        for name in _RECORDED_COSTS:
            columns[f"oracle_{name}"] = getattr(reference.quantities, name)
        return columns

    def allocation_of(self, steps: Trajectories) -> Allocation:
        """Return the allocations that the steps `[n]` ran, whether they hold allocations or actions."""
        assert steps.choices is not None
        if steps.are_decisions:
            return Allocation.unchecked(steps.choices)
        return self.task.allocate(steps.states, steps.choices)

    def early_end_warning(self) -> str:
        if self.task.horizon == "finite":
            return "Work unfinished by then is not charged, so the score is too high."
        return "Work left by then is charged as at an episode's end."

    def outlier_remedies(self) -> list[str]:
        task = self.task
        remedies = []
        if task.options["late_price"] != "auto" and task.late_price > task.pricing().late_price("auto"):
            remedies.append('late_price="auto" (--late-price auto)')
        has_optimal_powers = (
            task.options.get("power", "optimal") == "optimal" or task.options.get("control") == "amount"
        )
        if not has_optimal_powers:
            remedies.append('power="optimal" (--power optimal)')
        return remedies

    def step_faults(self, quantities: Costs) -> Iterator[str]:
        min_cost_j = quantities.energy_j - _ROUNDING * np.abs(quantities.energy_j)
        if (quantities.cost_j < min_cost_j).any():
            yield "cost_j is less than energy_j. Use Costs.add_energy, and write no bonus as a negative cost."
