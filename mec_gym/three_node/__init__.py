"""The model of a user, a helper and an AP as a `Problem`: `Task` and its parts, with their states and costs.

The tasks that are built on it are in `mec_gym.tasks`, and nothing here refers to any one of them.
"""

from mec_gym.three_node.costs import Costs
from mec_gym.three_node.parts import Bounds, PhysicalUnits, Team
from mec_gym.three_node.state import Field, State
from mec_gym.three_node.task import Optimum, Task

__all__ = [
    "Bounds",
    "Costs",
    "Field",
    "Optimum",
    "PhysicalUnits",
    "State",
    "Task",
    "Team",
]
