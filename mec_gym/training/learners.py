"""Defines the interface that a run needs from a learner, and makes the learner of each algorithm."""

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
from mec_gym.training.marginal_costs import DifferentiableTask, MarginalCostLearner
from mec_gym.training.recipe import Recipe
from mec_gym.training.reinforcement import ReinforcementLearner
from mec_gym.training.standard_env import with_standard_actions

# These algorithms query the three-node model or its oracle. All others see only an environment's steps.
_MODEL_BASED_ALGORITHMS = ("graph", "general", "imitation")


class Learner(Protocol):
    """An algorithm in training. A run calls `learn` once for each checkpoint."""

    @property
    def steps(self) -> int:
        """The number of steps taken since the run began."""

    def learn(self, until_steps: int, env_seed: int, on_progress: Callable[[int], None]) -> None:
        """Train on new episodes from `env_seed` until `steps` reaches `until_steps`. `on_progress` receives `steps`."""

    def network(self) -> Network:
        """Return a copy of the present policy, without exploration."""

    def state(self) -> dict[str, Any]:
        """Return everything that training needs to resume, as tensors and numbers."""

    def restore(self, state: dict[str, Any]) -> None:
        """Load what `state` returned."""


def make_learner(algorithm: str, recipe: Recipe, task: Problem, options: Mapping[str, Any], seed: int) -> Learner:
    """Return a new learner for the task. `options` are those that the task was made with."""
    set_random_seed(seed)
    if algorithm not in _MODEL_BASED_ALGORITHMS:
        envs = make_sb3_env(task.env_id, recipe.envs, **options)
        return make_model_free_learner(algorithm, recipe, task, envs, seed)

    if not isinstance(task, Task):
        raise ValueError(f"{algorithm} learns from the three-node model, so it cannot train on {task.env_id}.")
    if algorithm == "imitation":
        return ImitationLearner(recipe, task)
    if algorithm == "general":
        return GeneralLearner(recipe, task, options)
    if isinstance(task, DifferentiableTask):
        return MarginalCostLearner(recipe, task, options)
    return GraphLearner(recipe, task, options)


def make_model_free_learner(algorithm: str, recipe: Recipe, task: Problem, envs: VecEnvAdapter, seed: int) -> Learner:
    """Return a new learner that learns only from the observations and rewards of `envs`."""
    set_random_seed(seed)
    envs = with_standard_actions(envs)
    if algorithm == "frugal":
        return FrugalLearner(recipe, envs.vector_env)
    return ReinforcementLearner(algorithm, recipe, task, envs, seed)
