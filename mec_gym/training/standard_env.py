"""Gives a vector environment the standard actions that the built-in learners use.

Standard continuous actions lie from -1 to 1, and standard discrete ones count from 0. See `core.standard_actions`.
"""

from typing import Any

from gymnasium.vector import VectorActionWrapper, VectorEnv
from gymnasium.vector.utils import batch_space

from mec_gym.core.actions import is_standard_space
from mec_gym.core.standard_actions import from_standard, standard_space
from mec_gym.support.checks import Array
from mec_gym.training.adapter import VecEnvAdapter


class _StandardActions(VectorActionWrapper):
    """Takes standard actions, and converts them to the environment's own."""

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        super().__init__(env)
        self.single_action_space = standard_space(env.single_action_space)
        self.action_space = batch_space(self.single_action_space, env.num_envs)

    def actions(self, actions: Array) -> Array:
        return from_standard(self.env.single_action_space, actions)


def with_standard_actions(envs: VecEnvAdapter) -> VecEnvAdapter:
    """Return the environments themselves if their actions are standard, and otherwise wrap them."""
    if is_standard_space(envs.action_space):
        return envs
    return VecEnvAdapter(_StandardActions(envs.vector_env))
