"""Offers a task with several users as a PettingZoo environment, with one agent for each user."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
from gymnasium import error, spaces
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from mec_gym.core import Problem
from mec_gym.core.type_aliases import ActionSpace
from mec_gym.envs.single import Info, MecEnv
from mec_gym.rendering import RENDER_METADATA
from mec_gym.support.checks import Array, check_choice, unknown_name_message
from mec_gym.tasks import DEFAULT_TEAM_ENV, TASKS

Infos: TypeAlias = dict[str, Info]


class MecParallelEnv(ParallelEnv):
    """A PettingZoo environment that wraps the Gymnasium environment `env_id`, and takes the same options.

    For the same seed, the two play the same blocks. An agent's action is its user's part of the joint action. Its
    observation is the joint one, rotated so that its own part comes first. Its reward and its info are its user's own,
    and linear rewards sum to the joint reward.
    """

    def __init__(
        self, render_mode: str | None = None, env_id: str | MecEnv = DEFAULT_TEAM_ENV, **options: object
    ) -> None:
        self._env = env_id if isinstance(env_id, MecEnv) else MecEnv(env_id, render_mode, **options)
        env_id = self._env.task.env_id
        split = self.task.user_split()
        if split is None:
            raise ValueError(_single_user_message(env_id))

        # PettingZoo's names look like "mec_pairing_v0".
        name = env_id.lower().replace("mec", "mec_", 1).replace("-", "_")
        self.metadata = {**RENDER_METADATA, "name": name}
        self.render_mode = self._env.render_mode
        self.state_space = self._env.observation_space

        self.possible_agents = [f"user_{user}" for user in range(split.users)]
        self.agents: list[str] = []
        self._observation_spaces: dict[str, spaces.Box] = {}
        self._action_spaces: dict[str, ActionSpace] = {}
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
    def action_spaces(self) -> dict[str, ActionSpace]:
        return self._action_spaces

    def observation_space(self, agent: str) -> spaces.Box:
        return self._observation_spaces[agent]

    def action_space(self, agent: str) -> ActionSpace:
        return self._action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: Mapping[str, object] | None = None
    ) -> tuple[dict[str, Array], Infos]:
        # PettingZoo requires that unknown options be ignored.
        known_options = {key: value for key, value in (options or {}).items() if key in self.task.reset_options}
        observation, _ = self._env.reset(seed=seed, options=known_options)
        self.agents = list(self.possible_agents)
        # The infos stay empty, because at the end of an episode SuperSuit writes them over those of the last step.
        return self._views(observation), {agent: {} for agent in self.agents}

    def step(
        self, actions: Mapping[str, ArrayLike]
    ) -> tuple[dict[str, Array], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        task = self.task
        agents = self.possible_agents
        state = self._env.episodes.state
        joint_action = self._env.checked(self._joint(actions))
        joint_quantities, user_quantities = task.play_users(state, joint_action, len(agents))
        observation, _, terminated, truncated, _ = self._env.finish_step(joint_quantities, joint_action)
        if terminated or truncated:
            self.agents = []

        # The table is `[quantities, 1, users]`, and may have more rows than an info has keys.
        values_by_user = user_quantities.table[:, 0].T.tolist()
        infos = [dict(zip(task.common_info_keys, values, strict=False)) for values in values_by_user]
        rewards = task.rewards(state, user_quantities)[0].tolist()
        return (
            self._views(observation),
            dict(zip(agents, rewards, strict=True)),
            dict.fromkeys(agents, terminated),
            dict.fromkeys(agents, truncated),
            dict(zip(agents, infos, strict=True)),
        )

    def state(self) -> Array:
        """Return the global state, which is the Gymnasium environment's observation."""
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
            actions = act(self._views(observation))
            return self._joint(actions)

        # This lets `evaluate` find and call `act.reset()`, if there is one.
        team.__wrapped__ = act  # type: ignore[attr-defined]
        return team

    def _views(self, observation: Array) -> dict[str, Array]:
        """Return each agent's view of the joint observation."""
        split = self.task.user_split()
        assert split is not None
        return {agent: split.view(observation, user) for user, agent in enumerate(self.possible_agents)}

    def _joint(self, actions: Mapping[str, ArrayLike]) -> Array:
        """Check the agents' actions, and combine them into the joint action."""
        for agent in actions:
            check_choice("agent", agent, self.possible_agents)
        missing = [agent for agent in self.possible_agents if agent not in actions]
        if missing:
            raise ValueError(f"Every agent must act, but there is no action for {', '.join(missing)}.")

        parts = [np.asarray(actions[agent]) for agent in self.possible_agents]
        for agent, part in zip(self.possible_agents, parts, strict=True):
            shape = self._action_spaces[agent].shape or ()
            is_scalar_for_one_entry = part.shape == () and shape == (1,)
            if part.shape != shape and not is_scalar_for_one_entry:
                raise ValueError(f"Actions must be numbers of shape {shape} for each agent. {agent} gave {part.shape}.")
        flat_action = np.concatenate([part.ravel() for part in parts])
        return flat_action.reshape(self.task.action_space.shape or ())


def _single_user_message(env_id: str) -> str:
    """Return the error message for a task that has no `user_split`. It lists the tasks that have one."""
    multi_user_ids = [name for name, entry in TASKS.items() if entry.task.user_split is not Problem.user_split]
    message = unknown_name_message("task with several users", env_id, multi_user_ids)
    return f"{message} Your own needs a user_split method."


# Pickles of version 0.1 use this name.
PairingParallelEnv = MecParallelEnv
