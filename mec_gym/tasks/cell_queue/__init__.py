"""`MecCellQueue-v0`, in which users with queues share a cell, and its solver `solve_cell_queue`.

`queues` has the dynamics, and `task` the options and the references. `clairvoyant` solves an episode whose future is
known. `planner` is the best known causal policy, and `causal_bound` is a lower bound on the cost of any such policy.
"""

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
