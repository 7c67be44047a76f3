"""Offers the tasks as Gymnasium and PettingZoo environments."""

from typing import TYPE_CHECKING

from mec_gym.envs.lookup import task_of, tasks_of
from mec_gym.envs.regret import RegretInfo
from mec_gym.envs.single import MecEnv
from mec_gym.support.checks import import_optional
from mec_gym.tasks import DEFAULT_TEAM_ENV

if TYPE_CHECKING:
    from mec_gym.envs.parallel import MecParallelEnv

__all__ = ["RegretInfo", "parallel_env", "task_of", "tasks_of"]


def parallel_env(
    render_mode: str | None = None, *, env_id: str | MecEnv = DEFAULT_TEAM_ENV, **options: object
) -> "MecParallelEnv":
    """Make a PettingZoo environment with one agent for each user of a task. It needs the `[multiagent]` extra.

    Args:
        render_mode: as in `gymnasium.make`.
        env_id: the task, or a `ScoredEnv` of it.
        options: the task's options.

    Returns:
        A `ParallelEnv`. Each agent sees the task's observation with its own part first, and gets its user's reward.

    Example:
        >>> observations, infos = mec_gym.parallel_env(env_id="MecCell-v0", users=2).reset(seed=0)
        >>> {agent: observation.shape for agent, observation in observations.items()}
        {'user_0': (8,), 'user_1': (8,)}
    """
    import_optional("pettingzoo", "multiagent", "The PettingZoo environment")
    from mec_gym.envs.parallel import MecParallelEnv

    return MecParallelEnv(render_mode, env_id, **options)
