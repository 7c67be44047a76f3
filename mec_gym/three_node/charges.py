"""Computes what a score charges beyond the energy of a step."""

from typing import TYPE_CHECKING

import numpy as np

from mec_gym.support.checks import Array
from mec_gym.three_node.costs import Costs

if TYPE_CHECKING:
    from mec_gym.three_node.task import Task


def with_final_cost(task: "Task", costs: Costs, is_last: Array) -> Costs:
    """Return a copy of `costs` in which each episode's last step is also charged for the work that it leaves."""
    last_costs = costs.map(lambda values: values[..., is_last])
    scored = Costs(costs.table.copy(), **costs.own)
    scored.cost_j[is_last] += task.final_cost_j(last_costs)
    return scored


def undone_cost_j(task: "Task", costs: Costs) -> Array:
    """Return the part of the cost that is charged for late or waiting bits. A task may charge for other things too."""
    beyond_energy_j = costs.cost_j - costs.energy_j
    if task.scenario.draw is None:
        late_j = task.late_price * costs.late_bits
    else:
        # Each drawn system has a late price of its own, so `task.late_price` does not apply.
        late_j = np.where(costs.late_bits > 0, beyond_energy_j, 0.0)
    waiting_j = costs.own.get("waiting_j", 0.0)
    return np.minimum(late_j + waiting_j, beyond_energy_j)
