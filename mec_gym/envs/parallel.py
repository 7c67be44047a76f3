"""A task with several users for PettingZoo, one agent a user."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from gymnasium import error, spaces
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from mec_gym.core import Problem
from mec_gym.envs.single import Info, MecEnv
from mec_gym.rendering import RENDER_METADATA
from mec_gym.support.checks import Array, choice, unknown
from mec_gym.tasks import DEFAULT_TEAM_ENV, TASKS

Infos: TypeAlias = dict[str, Info]


class MecParallelEnv(ParallelEnv):
    """For the same seed it plays the blocks of the Gymnasium environment `env_id`, and takes the same options.

    Actions: the user's own part of that environment's.
    Observations: that environment's, rotated so that the agent's own part comes first.
    Reward and info: each user's own. Linear rewards sum to that environment's.
    """

    def __init__(
        self, render_mode: str | None = None, env_id: str | MecEnv = DEFAULT_TEAM_ENV, **options: object
    ) -> None:
        self._env = env_id if isinstance(env_id, MecEnv) else MecEnv(env_id, render_mode, **options)
        env_id = self._env.task.env_id
        split = self.task.user_split()
        if split is None:
            teams = [name for name, entry in TASKS.items() if entry.task.user_split is not Problem.user_split]
            raise ValueError(f"{unknown('task with several users', env_id, teams)} Your own needs a user_split method.")
        self.metadata = {**RENDER_METADATA, "name": env_id.lower().replace("mec", "mec_", 1).replace("-", "_")}
        self.render_mode, self.state_space = self._env.render_mode, self._env.observation_space
        self.possible_agents = [f"user_{user}" for user in range(split.users)]
        self.agents: list[str] = []
        self._observation_spaces: dict[str, spaces.Box] = {}
        self._action_spaces: dict[str, spaces.Space[Any]] = {}
        for user, agent in enumerate(self.possible_agents):
            self._observation_spaces[agent], self._action_spaces[agent] = self.task.user_spaces(split, user)

    @property
    def joint_env(self) -> MecEnv:
        """The Gymnasium environment that plays the blocks."""
        return self._env

    @property
    def task(self) -> Problem:
        return self._env.task

    @property
    def np_random(self) -> np.random.Generator:
        return self._env.np_random

    @property
    def observation_spaces(self) -> dict[str, spaces.Box]:
        return self._observation_spaces

    @property
    def action_spaces(self) -> dict[str, spaces.Space[Any]]:
        return self._action_spaces

    def observation_space(self, agent: str) -> spaces.Box:
        return self._observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self._action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: Mapping[str, object] | None = None
    ) -> tuple[dict[str, Array], Infos]:
        # PettingZoo requires that unknown options be ignored.
        known = {key: value for key, value in (options or {}).items() if key in self.task.reset_options}
        observation, _ = self._env.reset(seed=seed, options=known)
        self.agents = list(self.possible_agents)
        # The infos stay empty: at the end of an episode, SuperSuit lays them over those of its last step.
        return self._views(observation), {agent: {} for agent in self.agents}

    def step(
        self, actions: Mapping[str, ArrayLike]
    ) -> tuple[dict[str, Array], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        task, agents, state = self.task, self.possible_agents, self._env.episodes.state
        joint = self._env.checked(self._joint(actions))
        team, each_user = task.play_users(state, joint, len(agents))
        observation, _, terminated, truncated, _ = self._env.finish_step(team, joint)
        rows = each_user.table[:, 0].T.tolist()
        infos = [dict(zip(task.common_info_keys, row, strict=False)) for row in rows]
        if terminated or truncated:
            self.agents = []
        return (
            self._views(observation),
            dict(zip(agents, task.rewards(state, each_user)[0].tolist(), strict=True)),
            dict.fromkeys(agents, terminated),
            dict.fromkeys(agents, truncated),
            dict(zip(agents, infos, strict=True)),
        )

    def state(self) -> Array:
        """The Gymnasium environment's observation."""
        if not len(self._env.episodes.inputs):
            raise error.ResetNeeded("Call reset() before state().")
        return self._env.episodes.observe()[0]

    def render(self) -> Array | str | None:
        return self._env.render()

    def close(self) -> None:
        self._env.close()

    def team_policy(self, act: Callable[[dict[str, Array]], Mapping[str, ArrayLike]]) -> Callable[[Array], Array]:
        """Turn `act(observations) -> actions`, both keyed by agent, into a policy for `evaluate`."""

        def team(observation: Array) -> Array:
            return self._joint(act(self._views(observation)))

        team.__wrapped__ = act  # type: ignore[attr-defined]  # So that its reset() is found.
        return team

    def _views(self, observation: Array) -> dict[str, Array]:
        split = self.task.user_split()
        assert split is not None
        return {agent: split.view(observation, user) for user, agent in enumerate(self.possible_agents)}

    def _joint(self, actions: Mapping[str, ArrayLike]) -> Array:
        for agent in actions:
            choice("agent", agent, self.possible_agents)
        if missing := [agent for agent in self.possible_agents if agent not in actions]:
            raise ValueError(f"Every agent must act, but there is no action for {', '.join(missing)}.")
        parts = [np.asarray(actions[agent]) for agent in self.possible_agents]
        for agent, part in zip(self.possible_agents, parts, strict=True):
            shape = self._action_spaces[agent].shape or ()
            if part.shape != shape and not (part.shape == () and shape == (1,)):
                raise ValueError(f"Actions must be numbers of shape {shape} for each agent. {agent} gave {part.shape}.")
        return np.concatenate([part.ravel() for part in parts]).reshape(self.task.action_space.shape or ())


# The name in version 0.1 pickles.
PairingParallelEnv = MecParallelEnv
