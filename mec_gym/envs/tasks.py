"""The registered tasks."""

import inspect
from typing import Any

import gymnasium as gym

from mec_gym.envs.binary import BinaryTask
from mec_gym.envs.deadline import DeadlineTask
from mec_gym.envs.offload import OffloadTask
from mec_gym.envs.pairing import PairingTask
from mec_gym.envs.task import Task
from mec_gym.support.checks import choice, require

TASKS: dict[str, type[Task]] = {task.env_id: task for task in (OffloadTask, DeadlineTask, BinaryTask, PairingTask)}
DEFAULT_ENV = OffloadTask.env_id


def make_task(env_id: str, /, **options: Any) -> Task:
    task = TASKS[choice("environment", str(env_id).removeprefix("mec_gym:"), TASKS)]
    for name in options:
        choice(f"{task.env_id} option", name, inspect.signature(task).parameters)
    return task(**options)


def task_of(env: Any) -> Task:
    """The task behind an id, or behind a single, vector, Stable-Baselines3 or PettingZoo environment."""
    if isinstance(env, str):
        return make_task(env)
    inner = getattr(env, "unwrapped", env)
    task = env if isinstance(env, Task) else getattr(inner, "task", None)
    if task is None and hasattr(inner, "get_attr"):
        task = inner.get_attr("task")[0]
    if not isinstance(task, Task):
        raise TypeError(f"Expected a mec-gym environment or one of the ids {', '.join(TASKS)}, got {env!r}.")
    return task


def parallel_env(render_mode: str | None = None, **options: Any) -> Any:
    """`MecPairing-v0` as a PettingZoo `ParallelEnv`, one agent a user. Needs the `[multiagent]` extra."""
    require("pettingzoo", "multiagent", "The PettingZoo environment")
    from mec_gym.envs.parallel import PairingParallelEnv

    return PairingParallelEnv(render_mode, **options)


def register_environments() -> None:
    for env_id in TASKS:
        if env_id not in gym.registry:
            gym.register(
                env_id,
                entry_point="mec_gym.envs.single:MecEnv",
                vector_entry_point="mec_gym.envs.vector:MecVectorEnv",
                kwargs={"task": env_id},
            )
