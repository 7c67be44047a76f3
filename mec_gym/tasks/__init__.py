"""The built-in tasks, one folder each, and the registry that users' own tasks join."""

from mec_gym.tasks import binary, cell, cell_queue, deadline, imperfect_csi, offload, pairing, queue
from mec_gym.tasks.cell import CellSolution, solve_cell
from mec_gym.tasks.cell_queue import CellQueueSolution, solve_cell_queue
from mec_gym.tasks.imperfect_csi import solve_imperfect
from mec_gym.tasks.moved import answer_to_old_names, moved_name
from mec_gym.tasks.registry import (
    TASKS,
    add,
    entry_of,
    make_task,
    options_of,
    plain_id,
    register,
    register_installed_ids,
)

__all__ = [
    "DEFAULT_CELL_ENV",
    "DEFAULT_ENV",
    "DEFAULT_TEAM_ENV",
    "TASKS",
    "CellQueueSolution",
    "CellSolution",
    "entry_of",
    "make_task",
    "moved_name",
    "options_of",
    "plain_id",
    "register",
    "register_installed_ids",
    "solve_cell",
    "solve_cell_queue",
    "solve_imperfect",
]

for _folder in (offload, deadline, binary, pairing, queue, cell, cell_queue, imperfect_csi):
    add(_folder.ENTRY)
answer_to_old_names()
# What is played unless an id is given: in Gymnasium, and in PettingZoo.
DEFAULT_ENV, DEFAULT_TEAM_ENV = offload.ENTRY.task.env_id, pairing.ENTRY.task.env_id
# What `mec-gym scenario` previews for several users.
DEFAULT_CELL_ENV = cell.ENTRY.task.env_id
