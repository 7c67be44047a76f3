"""Find the task behind any library's environment."""

from typing import Any

from mec_gym.engine import Task
from mec_gym.tasks import TASKS, make_task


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
