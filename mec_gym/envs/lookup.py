"""Find the task behind any library's environment."""

from typing import Any

from mec_gym.core import Problem
from mec_gym.tasks import TASKS, make_task


def task_of(env: object) -> Problem:
    """The task behind an id or an environment. Of several environments, the first one's."""
    return tasks_of(env)[0]


def tasks_of(env: object) -> list[Problem]:
    """The task of each environment in `env`, even in another process. The native vector environment has one."""
    if isinstance(env, str):
        return [make_task(env)]
    if not (tasks := _inside(env)):
        raise TypeError(f"Expected a mec-gym environment or one of the ids {', '.join(TASKS)}, got {env!r}.")
    return tasks


def _inside(env: Any) -> list[Problem]:
    inner = getattr(env, "unwrapped", env)
    if isinstance(task := env if isinstance(env, Problem) else getattr(inner, "task", None), Problem):
        return [task]
    for link in ("vector_env", "par_env", "vec_envs"):  # Our adapter's, and those of SuperSuit and RLlib.
        if (held := getattr(inner, link, None)) is not None:
            return [task for part in (held if isinstance(held, list) else [held]) for task in _inside(part)]
    return [parcel.fn for (parcel,) in _parcels(inner)]


def _parcels(envs: Any) -> list[Any]:
    """Ask before fetching: a worker process dies if it lacks the attribute."""
    if hasattr(envs, "has_attr"):  # Stable-Baselines3
        return envs.get_attr("task_parcel") if envs.has_attr("task_parcel") else []
    if hasattr(envs, "call"):  # Gymnasium
        return envs.call("task_parcel") if all(envs.call("has_wrapper_attr", "task_parcel")) else []
    return []
