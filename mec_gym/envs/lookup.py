"""Finds the task behind any library's environment."""

from typing import Any

from mec_gym.core import Problem
from mec_gym.tasks import TASKS, make_task

# Our Stable-Baselines3 adapter, SuperSuit and RLlib keep the environments that they wrap in these attributes.
_WRAPPED_ENV_ATTRIBUTES = ("vector_env", "par_env", "vec_envs")


def task_of(env: object) -> Problem:
    """Return the task behind an id or an environment. For a vector of environments, return that of the first."""
    return tasks_of(env)[0]


def tasks_of(env: object) -> list[Problem]:
    """Return the task of each environment in `env`, even in another process. Our vector environment has only one."""
    if isinstance(env, str):
        return [make_task(env)]
    tasks = _find_tasks(env)
    if not tasks:
        raise TypeError(f"Expected a mec-gym environment or one of the ids {', '.join(TASKS)}, got {env!r}.")
    return tasks


def _find_tasks(env: object) -> list[Problem]:
    """Return the tasks inside any wrappers and vectors. The list is empty if there are none."""
    inner = getattr(env, "unwrapped", env)
    task = env if isinstance(env, Problem) else getattr(inner, "task", None)
    if isinstance(task, Problem):
        return [task]

    for attribute in _WRAPPED_ENV_ATTRIBUTES:
        wrapped = getattr(inner, attribute, None)
        if wrapped is None:
            continue
        wrapped_envs = wrapped if isinstance(wrapped, list) else [wrapped]
        tasks = []
        for wrapped_env in wrapped_envs:
            tasks.extend(_find_tasks(wrapped_env))
        return tasks

    return _fetch_tasks_of_vector(inner)


def _fetch_tasks_of_vector(envs: Any) -> list[Problem]:
    """Fetch the tasks from another library's vector environment, which may run them in worker processes.

    It first asks whether the attribute exists, because a worker process dies if it is asked for one that it lacks.
    """
    if hasattr(envs, "has_attr"):  # Stable-Baselines3's vector environments have this method.
        if not envs.has_attr("picklable_task"):
            return []
        wrapped_tasks = envs.get_attr("picklable_task")
    elif hasattr(envs, "call"):  # Gymnasium's have this one.
        if not all(envs.call("has_wrapper_attr", "picklable_task")):
            return []
        wrapped_tasks = envs.call("picklable_task")
    else:
        return []
    # Each is a tuple of one `CloudpickleWrapper`, whose `fn` is the task.
    return [wrapper.fn for (wrapper,) in wrapped_tasks]
