"""Present a PettingZoo environment, with all its wrappers, as a single-agent environment."""

from collections.abc import Mapping
from typing import Any

from gymnasium import spaces

from mec_gym.interop.wrappers import split_wrappers


def is_pettingzoo_env(env: object) -> bool:
    """Return whether `env` is one of this package's PettingZoo environments, wrapped or not."""
    if not hasattr(env, "possible_agents"):
        return False
    unwrapped = getattr(env, "unwrapped", None)
    return hasattr(unwrapped, "joint_env")


class TeamView:
    """A PettingZoo environment with Gymnasium's `reset` and `step`.

    Observations and actions are dicts keyed by agent, as the environment's wrappers have them. The reward is the sum of
    the agents' rewards.

    Attributes:
        env: the environment with its wrappers, in PettingZoo's parallel form.
        bare: the Gymnasium environment that plays the blocks.
        wrapper_names: the class names of the wrappers, from the outside in.
    """

    def __init__(self, team: Any) -> None:
        from pettingzoo import AECEnv
        from pettingzoo.utils.conversions import aec_to_parallel

        self.env = aec_to_parallel(team) if isinstance(team, AECEnv) else team
        self.bare = team.unwrapped.joint_env
        self.possible_agents = team.possible_agents

        wrappers, _ = split_wrappers(self.env)
        self.wrapper_names = [type(wrapper).__name__ for wrapper in wrappers]

        # Given a list of pairs, `Dict` keeps the agents in order. It would sort the keys of a dict.
        self.observation_space = spaces.Dict([(agent, team.observation_space(agent)) for agent in team.possible_agents])
        self.action_space = spaces.Dict([(agent, team.action_space(agent)) for agent in team.possible_agents])

    def reset(self, seed: int | None) -> tuple[dict[str, Any], dict[str, Any]]:
        return self.env.reset(seed=seed)

    def step(self, action: Mapping[str, Any]) -> tuple[dict[str, Any], float, bool, bool, dict[str, Any]]:
        observations, rewards, terminated, truncated, infos = self.env.step(action)
        team_reward = float(sum(rewards.values()))
        return observations, team_reward, any(terminated.values()), any(truncated.values()), infos
