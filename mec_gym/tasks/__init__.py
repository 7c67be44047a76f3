"""The built-in tasks, which have one folder each, and the registry that also holds users' own tasks."""

from mec_gym.tasks import binary, cell, cell_queue, deadline, imperfect_csi, offload, pairing, queue
from mec_gym.tasks.cell import CellSolution, solve_cell
from mec_gym.tasks.cell_queue import CellQueueSolution, solve_cell_queue
from mec_gym.tasks.imperfect_csi import solve_imperfect
from mec_gym.tasks.moved import install_old_modules, moved_name
from mec_gym.tasks.registry import (
    TASKS,
    add_entry,
    default_scenario,
    entry_of,
    make_task,
    options_of,
    register,
    register_installed_ids,
    registered_id,
)

__all__ = [
    "DEFAULT_CELL_ENV",
    "DEFAULT_ENV",
    "DEFAULT_TEAM_ENV",
    "TASKS",
    "CellQueueSolution",
    "CellSolution",
    "default_scenario",
    "entry_of",
    "make_task",
    "moved_name",
    "options_of",
    "register",
    "register_installed_ids",
    "registered_id",
    "solve_cell",
    "solve_cell_queue",
    "solve_imperfect",
]

for _folder in (offload, deadline, binary, pairing, queue, cell, cell_queue, imperfect_csi):
    add_entry(_folder.ENTRY)
install_old_modules()

# These tasks are played when no id is given, in Gymnasium and in PettingZoo.
DEFAULT_ENV = offload.ENTRY.task.env_id
DEFAULT_TEAM_ENV = pairing.ENTRY.task.env_id
# `mec-gym scenario` previews this task for a scenario with several users.
DEFAULT_CELL_ENV = cell.ENTRY.task.env_id
