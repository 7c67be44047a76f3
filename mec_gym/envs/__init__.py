"""The tasks as Gymnasium and PettingZoo environments."""

from typing import TYPE_CHECKING

from mec_gym.envs.lookup import task_of, tasks_of
from mec_gym.envs.regret import RegretInfo
from mec_gym.support.checks import require
from mec_gym.tasks import DEFAULT_TEAM_ENV

if TYPE_CHECKING:
    from mec_gym.envs.parallel import MecParallelEnv

__all__ = ["RegretInfo", "parallel_env", "task_of", "tasks_of"]


def parallel_env(
    render_mode: str | None = None, *, env_id: str = DEFAULT_TEAM_ENV, **options: object
) -> "MecParallelEnv":
    """A task with several users as a PettingZoo `ParallelEnv`, one agent a user. Needs the `[multiagent]` extra."""
    require("pettingzoo", "multiagent", "The PettingZoo environment")
    from mec_gym.envs.parallel import MecParallelEnv

    return MecParallelEnv(render_mode, env_id, **options)
