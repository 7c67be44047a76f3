"""A wrapper that reports how far each step is from the optimum."""

from typing import Any

import gymnasium as gym

from mec_gym.envs.single import MecEnv
from mec_gym.support.checks import Array


class RegretInfo(gym.Wrapper[Array, Any, Array, Any], gym.utils.RecordConstructorArgs):
    """Adds `oracle_cost_j` and `regret_j`, the step's cost less the oracle's, to each step's info.

    In `MecDeadline-v0` the oracle plays its own episode on the same channels, so read the sum over an episode.
    """

    def __init__(self, env: gym.Env[Array, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        if not isinstance(env.unwrapped, MecEnv):
            raise TypeError(f"RegretInfo wraps a single mec-gym environment, got {env!r}.")
        self._episodes = env.unwrapped.episodes
        self._script: Array | None = None

    def step(self, action: Any) -> tuple[Array, Any, bool, bool, dict[str, Any]]:
        script, clock = self._episodes.script, self._episodes.clocks[0]
        observation, reward, terminated, truncated, info = super().step(action)
        if "cost_j" in info:  # An autoreset inside this wrapper plays no block.
            if script is not self._script:
                self._script, self._costs_j = script, self._episodes.task.optimum(script).ledger.cost_j[:, 0]
            oracle_j = float(self._costs_j[clock])
            info = {**info, "oracle_cost_j": oracle_j, "regret_j": info["cost_j"] - oracle_j}
        return observation, reward, terminated, truncated, info
