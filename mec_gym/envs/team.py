"""A PettingZoo environment, with whatever wraps it, as one Gymnasium environment."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
from gymnasium import spaces

from mec_gym.support.checks import Array

Observations = dict[str, Array]


class TeamView(gym.Wrapper[Observations, Mapping[str, Any], Array, Any]):
    """Observations and actions are keyed by agent, as the wrappers of `parallel` have them. The reward is the team's.

    `unwrapped` is the Gymnasium environment that plays the blocks, so a score takes its costs from there.
    """

    def __init__(self, parallel: Any) -> None:
        super().__init__(parallel.unwrapped.joint_env)
        self.parallel, agents = parallel, parallel.possible_agents
        self.observation_space = spaces.Dict([(agent, parallel.observation_space(agent)) for agent in agents])  # type: ignore[assignment]
        self.action_space = spaces.Dict([(agent, parallel.action_space(agent)) for agent in agents])

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        return self.parallel.reset(seed=seed, options=options)

    def step(self, action: Mapping[str, Any]) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        observations, rewards, terminated, truncated, infos = self.parallel.step(action)
        return observations, float(sum(rewards.values())), any(terminated.values()), any(truncated.values()), infos
