"""Which learner an algorithm has, and what a run needs of one."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from stable_baselines3.common.utils import set_random_seed

from mec_gym.core import Problem
from mec_gym.policies import Network
from mec_gym.three_node import Task
from mec_gym.training.adapter import VecEnvAdapter, make_sb3_env
from mec_gym.training.frugal import FrugalLearner
from mec_gym.training.general import GeneralLearner
from mec_gym.training.graph import GraphLearner
from mec_gym.training.imitation import ImitationLearner
from mec_gym.training.marginal_costs import HasGradients, MarginalCostLearner
from mec_gym.training.recipe import Recipe
from mec_gym.training.reinforcement import ReinforcementLearner
from mec_gym.training.standard_env import with_standard_actions


class Learner(Protocol):
    @property
    def steps(self) -> int: ...

    def learn(self, until_steps: int, env_seed: int, on_progress: Callable[[int], None]) -> None: ...

    def network(self) -> Network: ...

    def state(self) -> dict[str, Any]: ...

    def restore(self, state: dict[str, Any]) -> None: ...


def make_learner(algorithm: str, recipe: Recipe, task: Problem, options: Mapping[str, Any], seed: int) -> Learner:
    set_random_seed(seed)
    if algorithm not in ("graph", "general", "imitation"):
        return reward_learner(algorithm, recipe, task, make_sb3_env(task.env_id, recipe.envs, **options), seed)
    if not isinstance(task, Task):
        raise ValueError(f"{algorithm} learns from the three-node model, so it cannot train on {task.env_id}.")
    if algorithm == "graph":
        return (MarginalCostLearner if isinstance(task, HasGradients) else GraphLearner)(recipe, task, options)
    if algorithm == "general":
        return GeneralLearner(recipe, task, options)
    return ImitationLearner(recipe, task)


def reward_learner(algorithm: str, recipe: Recipe, task: Problem, envs: VecEnvAdapter, seed: int) -> Learner:
    """One that learns from the steps of `envs` alone."""
    set_random_seed(seed)
    envs = with_standard_actions(envs)
    if algorithm == "frugal":
        return FrugalLearner(recipe, envs.vector_env)
    return ReinforcementLearner(algorithm, recipe, task, envs, seed)
