"""`MecCell-v0`: users who share one band in time and one server, and `solve_cell`, their optimum."""

from mec_gym.core import Entry
from mec_gym.tasks.cell.api import CellSolution, solve_cell
from mec_gym.tasks.cell.rules import BASELINES
from mec_gym.tasks.cell.scene import scene
from mec_gym.tasks.cell.task import CellTask

__all__ = ["ENTRY", "CellSolution", "solve_cell"]

ENTRY = Entry(
    CellTask,
    BASELINES,
    suite_episodes=20,
    scene=scene,
    board_options=("users", "split", "coding"),
    boards=({}, {"split": "partial"}),
)
