"""The three-node energy model as a `Problem`: `Task` and its parts, its states and costs. It names no task."""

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
