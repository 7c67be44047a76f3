"""`MecPairing-v0` for PettingZoo, one agent a user."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from mec_gym.envs.ledger import INFO_KEYS, settle
from mec_gym.envs.pairing import PairingTask
from mec_gym.envs.single import MecEnv
from mec_gym.envs.viewer import RENDER_METADATA
from mec_gym.support.checks import Array, choice


class PairingParallelEnv(ParallelEnv):
    """For the same seed it plays the blocks of `MecPairing-v0`, and takes the same options.

    Actions: 0 for no helper, or `h + 1` to ask for helper `h`.
    Observations: those of `MecPairing-v0`, rotated so that the agent's own part comes first.
    Reward and info: each user's own. The energy rewards sum to that of `MecPairing-v0`.
    """

    metadata = {**RENDER_METADATA, "name": "mec_pairing_v0"}  # noqa: RUF012

    def __init__(self, render_mode: str | None = None, **options: Any) -> None:
        self._env = MecEnv(PairingTask.env_id, render_mode, **options)
        assert isinstance(self._env.task, PairingTask)
        self.task, self.render_mode, self.state_space = self._env.task, render_mode, self._env.observation_space
        self.possible_agents = [f"user_{user}" for user in range(self.task.users)]
        self.agents: list[str] = []
        self._observation_spaces = dict.fromkeys(self.possible_agents, self.state_space)
        self._action_spaces = {agent: spaces.Discrete(self.task.choices) for agent in self.possible_agents}

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self._observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self._action_spaces[agent]

    def reset(self, seed: int | None = None, options: Mapping[str, Any] | None = None) -> tuple[Any, Any]:
        # PettingZoo requires that unknown options be ignored.
        observation, _ = self._env.reset(seed=seed, options={"block": (options or {}).get("block")})
        self.agents = list(self.possible_agents)
        return self._views(observation), {agent: {} for agent in self.agents}

    def step(self, actions: Mapping[str, Any]) -> tuple[Any, Any, Any, Any, Any]:
        task, agents, rows, joint = self.task, self.possible_agents, self._env.episodes.rows, self._joint(actions)
        observation, _, terminated, truncated, _ = self._env.step(joint)
        ledger = settle(*task.plan(rows, task.check_actions(joint, ())), task.system, task.late_price)
        infos = [dict(zip(INFO_KEYS, entries, strict=False)) for entries in ledger.T.tolist()]
        if terminated or truncated:
            self.agents = []
        return (
            self._views(observation),
            dict(zip(agents, task.rewards(rows, ledger).tolist(), strict=True)),
            dict.fromkeys(agents, terminated),
            dict.fromkeys(agents, truncated),
            dict(zip(agents, infos, strict=True)),
        )

    def state(self) -> Array:
        """The observation of `MecPairing-v0`."""
        return self._env.episodes.observe()[0]

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()

    def team_policy(self, act: Callable[[dict[str, Array]], Mapping[str, Any]]) -> Callable[[Array], Array]:
        """Turn `act(observations) -> actions`, both keyed by agent, into a policy for `evaluate`."""

        def team(observation: Array) -> Array:
            return self._joint(act(self._views(observation)))

        return team

    def _views(self, observation: Array) -> dict[str, Array]:
        width = len(observation) // self.task.users
        return {agent: np.roll(observation, -user * width) for user, agent in enumerate(self.possible_agents)}

    def _joint(self, actions: Mapping[str, Any]) -> Array:
        for agent in actions:
            choice("agent", agent, self.possible_agents)
        if missing := [agent for agent in self.possible_agents if agent not in actions]:
            raise ValueError(f"Every agent must act, but there is no action for {', '.join(missing)}.")
        return np.array([actions[agent] for agent in self.possible_agents])
