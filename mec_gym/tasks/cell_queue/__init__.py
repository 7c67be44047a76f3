"""`MecCellQueue-v0`: users with queues who share a cell, and `solve_cell_queue`, their clairvoyant optimum."""

from mec_gym.core import Entry
from mec_gym.tasks.cell_queue.api import CellQueueSolution, solve_cell_queue
from mec_gym.tasks.cell_queue.rules import BASELINES
from mec_gym.tasks.cell_queue.scene import scene
from mec_gym.tasks.cell_queue.task import CellQueueTask

__all__ = ["ENTRY", "CellQueueSolution", "solve_cell_queue"]

ENTRY = Entry(
    CellQueueTask,
    BASELINES,
    suite_episodes=40,
    scene=scene,
    board_options=("users", "coding"),
    suite_scenarios=("bursty",),
    few_episodes=16,
)
