"""The one list of tasks. Each folder's `ENTRY` says what it holds."""

import importlib
import inspect

import gymnasium as gym

from mec_gym.engine import Entry, Task
from mec_gym.support.checks import choice, unknown
from mec_gym.tasks.cell import CellSolution, solve_cell
from mec_gym.tasks.moved import answer_to_old_names

__all__ = [
    "DEFAULT_ENV",
    "DEFAULT_TEAM_ENV",
    "TASKS",
    "CellSolution",
    "entry_of",
    "make_task",
    "register",
    "solve_cell",
]
_FOLDERS = (
    "offload",
    "deadline",
    "binary",
    "pairing",
    "queue",
    "cell",
)
TASKS: dict[str, Entry] = {}


class UnknownOptionError(TypeError, ValueError):
    """Libraries that probe for options, such as TorchRL, expect Python's own kind of error and its wording."""


def register(entry: Entry) -> None:
    """Give a task its single and vector environments, its flags, and a place in scoring and training."""
    env_id = entry.task.env_id
    TASKS[env_id] = entry
    if env_id not in gym.registry:
        gym.register(
            env_id,
            entry_point="mec_gym.envs.single:MecEnv",
            vector_entry_point="mec_gym.envs.vector:MecVectorEnv",
            kwargs={"task": env_id},
        )


def entry_of(task: Task | str) -> Entry:
    """The entry of a task, or of an id."""
    env_id = task.env_id if isinstance(task, Task) else str(task).removeprefix("mec_gym:")
    return TASKS[choice("environment", env_id, TASKS)]


def make_task(env_id: str, /, **options: object) -> Task:
    kind = entry_of(env_id).task
    known = inspect.signature(kind).parameters
    for name in options:
        if name not in known:
            advice = unknown(f"{kind.env_id} option", name, known)
            raise UnknownOptionError(f"{advice} (The environment got an unexpected keyword argument {name!r}.)")
    return kind(**options)  # type: ignore[arg-type]


for _folder in _FOLDERS:
    register(importlib.import_module(f"{__name__}.{_folder}").ENTRY)
answer_to_old_names()
DEFAULT_ENV = next(iter(TASKS))
# What `parallel_env` plays unless it is given an id.
DEFAULT_TEAM_ENV = "MecPairing-v0"
