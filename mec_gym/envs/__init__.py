"""The four tasks, as single and vector Gymnasium environments."""

from mec_gym.envs.episodes import Episodes
from mec_gym.envs.regret import RegretInfo
from mec_gym.envs.task import Task
from mec_gym.envs.tasks import DEFAULT_ENV, TASKS, make_task, parallel_env, register_environments, task_of

__all__ = [
    "DEFAULT_ENV",
    "TASKS",
    "Episodes",
    "RegretInfo",
    "Task",
    "make_task",
    "parallel_env",
    "register_environments",
    "task_of",
]
