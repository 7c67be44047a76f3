"""What a score charges beyond a step's energy."""

from typing import TYPE_CHECKING

import numpy as np

from mec_gym.support.checks import Array
from mec_gym.three_node.costs import Costs

if TYPE_CHECKING:
    from mec_gym.three_node.task import Task


def settled(task: "Task", costs: Costs, last: Array) -> Costs:
    """`costs` as they are scored: with the final cost added where `last` marks an episode's last step."""
    scored = Costs(costs.table.copy(), **costs.own)
    scored.cost_j[last] += task.final_cost_j(costs.map(lambda values: values[..., last]))
    return scored


def undone_cost_j(task: "Task", costs: Costs) -> Array:
    """The part of the cost that is for late bits, or for bits that wait. A task may charge for other things too."""
    beyond_energy_j = costs.cost_j - costs.energy_j
    late_j = task.late_price * costs.late_bits
    if task.scenario.draw is not None:  # Each system has a late price of its own.
        late_j = np.where(costs.late_bits > 0, beyond_energy_j, 0.0)
    return np.minimum(late_j + costs.own.get("waiting_j", 0.0), beyond_energy_j)
