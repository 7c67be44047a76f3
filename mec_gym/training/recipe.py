"""Loads recipes. A recipe is the set of tuned hyperparameters of one algorithm, and is kept as data in `recipes/`."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from gymnasium import spaces
from pydantic import Field, PositiveFloat, PositiveInt

from mec_gym.core import Problem
from mec_gym.core.horizons import carries_over
from mec_gym.policies.network import MAX_ROUNDS
from mec_gym.support.checks import check_choice
from mec_gym.support.files import read_toml
from mec_gym.support.settings import Settings, merge_tables
from mec_gym.tasks import entry_of

ALGORITHMS = ("ppo", "sac", "td3", "dqn", "imitation", "general", "graph", "frugal")
# A recipe's `[short]` table is tuned for a budget of `SHORT_STEPS`, and has no effect from `LONG_STEPS` on.
SHORT_STEPS = 10_000
LONG_STEPS = 2_000_000
# A value that cannot be interpolated, such as a word, is taken from the `[short]` table above this weight.
_SWITCH_TO_SHORT_WEIGHT = 0.25
# A run finishes its last rollout, so this many rollouts or more keep it within 5% of its budget.
_MIN_ROLLOUTS = 20
# The whole late price is charged from this share of the run on.
_FULL_PENALTY_SHARE = 0.8
_MAX_LIST_LENGTH = 1000
_RECIPES_FOLDER = Path(__file__).parent / "recipes"


class Recipe(Settings):
    """The hyperparameters of a run. A pair of numbers is a schedule: its value at the run's start and at its end.

    Attributes:
        steps: the number of environment steps. For imitation, general and graph it is the number of examples.
        envs: the number of parallel environments. For imitation, general and graph it is the batch size.
        checkpoints: how many times the run is scored and saved.
        hidden: the widths of the policy network's hidden layers.
        critic_hidden: the widths of the critic's hidden layers. By default they are `hidden`.
        activation: the activation function of the hidden layers.
        reward: the environment's `reward` option during training.
        learning_rate: the schedule of the learning rate.
        decay: whether the learning rate falls along a straight line or along a geometric curve.
        noise: the schedule of the exploration noise's standard deviation, which falls geometrically. For SAC it is the
            entropy coefficient, and for DQN the share of random actions. For imitation, general and graph it is the
            standard deviation of the noise that smooths the true cost.
        first_penalty: the share of the late price that is charged at first. The share grows to 1 by 80% of the run, so
            that early noise does not drive the agent away from offloading. Scores always use the whole price.
        refine_from: for imitation, general and graph, the share of the run that is spent cloning the oracle. After
            that share they learn from the true cost.
        optimiser: `adam`, or `soap`, which takes longer for an update and needs far fewer updates.
        sizes: for graph, the options of further system sizes to train on, in turn with the run's own size.
        late_prices: for general, further late prices to train on, in turn with the run's own price.
        pooling: for graph, whether each hidden layer also sees the mean and the maximum over the users.
        rounds: for graph, the rounds of message passing between users that compete for helpers.
        passes: for graph, how many times each of the oracle's actions is used as an example.
        updates: for frugal, the number of gradient steps in the whole run. With several users or with discrete
            actions, it takes half this number.
        observation_clip: for Stable-Baselines3's algorithms, the limit on standardised observations, by default 8.
        model: further arguments of the Stable-Baselines3 class.
    """

    steps: PositiveInt
    envs: int = Field(ge=1, le=65_536)
    checkpoints: int = Field(20, ge=1, le=1000)
    hidden: tuple[PositiveInt, ...] = Field(max_length=_MAX_LIST_LENGTH)
    critic_hidden: tuple[PositiveInt, ...] | None = Field(None, max_length=_MAX_LIST_LENGTH)
    activation: Literal["relu", "tanh", "silu"] = "silu"
    reward: Literal["energy", "linear", "scaled", "log"] = "log"
    learning_rate: tuple[PositiveFloat, PositiveFloat]
    decay: Literal["linear", "geometric"] = "linear"
    noise: tuple[PositiveFloat, PositiveFloat] | None = None
    first_penalty: float = Field(1.0, gt=0, le=1)
    refine_from: float = Field(1.0, ge=0, le=1)
    # A run stores its recipe without the keys that are None. A new key must default to None, so that old runs resume.
    optimiser: Literal["adam", "soap"] | None = None
    sizes: tuple[dict[str, int | Literal["auto"]], ...] | None = Field(None, max_length=_MAX_LIST_LENGTH)
    late_prices: tuple[str | PositiveFloat, ...] | None = Field(None, max_length=_MAX_LIST_LENGTH)
    pooling: bool | None = None
    rounds: int | None = Field(None, ge=0, le=MAX_ROUNDS)
    passes: int | None = Field(None, ge=1, le=1000)
    updates: int | None = Field(None, ge=1, le=10**9)
    observation_clip: PositiveFloat | None = None
    model: dict[str, Any] = Field(default_factory=dict)

    def learning_rate_at(self, steps: int) -> float:
        start, end = self.learning_rate
        progress = min(steps / self.steps, 1)
        if self.decay == "linear":
            return start + (end - start) * progress
        return start * (end / start) ** progress

    def penalty_at(self, steps: int) -> float:
        """Return the share of the late price that is charged after this many steps."""
        ramp_left = max(1 - steps / (_FULL_PENALTY_SHARE * self.steps), 0)
        return self.first_penalty**ramp_left

    def noise_at(self, steps: int) -> float:
        assert self.noise is not None
        start, end = self.noise
        progress = min(steps / self.steps, 1)
        return start * (end / start) ** progress


def load_recipe(algorithm: str, task: Problem, changes: Mapping[str, Any], fit: bool = True) -> Recipe:
    """Return the recipe of an algorithm on a task. Each of these steps overrides the ones before it.

    1. The algorithm's file in `recipes/` gives the defaults.
    2. The tables that match the task apply, first from `task.default_recipes` and then from its own `recipes.toml`.
    3. If `fit` is true and the budget of steps is small, the values move towards those of the `[short]` table.
    4. The user's `changes` apply.
    """
    values = read_toml(_RECIPES_FOLDER / f"{check_choice('algorithm', algorithm, ALGORITHMS)}.toml")
    del values["version"]
    for table in _task_tables(algorithm, task):
        values = merge_tables(values, table)
    short_values = values.pop("short", {})

    source = f"{algorithm} recipe"
    recipe = Recipe.parse(merge_tables(values, changes), source)
    long_steps = min(values["steps"], LONG_STEPS)
    if not fit or not short_values or recipe.steps >= long_steps:
        return recipe

    # The weight grows with the logarithm of the cut in the budget, from 0 at `long_steps` to 1 at `SHORT_STEPS`.
    log_range = math.log(max(long_steps / SHORT_STEPS, 2))
    short_weight = min(math.log(long_steps / recipe.steps) / log_range, 1)
    long_values = Recipe.parse(values, source).model_dump(exclude_none=True)
    fitted_values = _interpolate(long_values, short_values, short_weight)
    _fit_rollout_to_budget(fitted_values, recipe.steps)
    return Recipe.parse(merge_tables(fitted_values, changes), source)


def _task_tables(algorithm: str, task: Problem) -> list[dict[str, Any]]:
    """Return the task's changes to the algorithm's defaults. Without any, the algorithm cannot train on the task."""
    # The empty table lets `frugal` train on every task.
    default_recipes = merge_tables({"frugal": {"": {}}}, read_toml(task.default_recipes))
    own_path = entry_of(task).folder / "recipes.toml"
    own_recipes = read_toml(own_path) if own_path.exists() else {}

    tags = _task_tags(task)
    tables_by_algorithm = {
        name: _matching_tables(default_recipes, name, tags) + _matching_tables(own_recipes, name, tags)
        for name in ALGORITHMS
    }
    if tables_by_algorithm[algorithm]:
        return tables_by_algorithm[algorithm]

    problem = f"{algorithm} cannot train on {task.env_id}"
    if algorithm == "general" and algorithm in own_recipes:
        problem += ' without coding="relative" (--coding relative)'
    usable = ", ".join(name for name, tables in tables_by_algorithm.items() if tables)
    raise ValueError(f"{problem}. Choose from: {usable}.")


def _task_tags(task: Problem) -> set[str]:
    """Return the words that describe the task in the names of recipe tables. The empty word describes every task."""
    tags = set(task.interface.split("-"))
    tags.add("")
    if isinstance(task.action_space, spaces.Box):
        tags.add("continuous")
    if isinstance(task.action_space, spaces.Discrete):
        tags.add("choice")
    if carries_over(task):
        tags.add("carried")
    return tags


def _matching_tables(recipes: Mapping[str, Any], algorithm: str, tags: set[str]) -> list[dict[str, Any]]:
    """Return the algorithm's tables whose names, such as `continuous-carried`, consist only of the task's tags."""
    tables = recipes.get(algorithm, {})
    return [table for name, table in tables.items() if tags.issuperset(name.split("-"))]


def _interpolate(long_value: Any, short_value: Any, short_weight: float, key: str = "") -> Any:
    """Interpolate geometrically, from `long_value` at a weight of 0 to `short_value` at a weight of 1.

    Tables and lists are interpolated entry by entry. A word, or a key that only the short table has, switches at
    `_SWITCH_TO_SHORT_WEIGHT`. A result is rounded to a whole number, or to two significant digits.
    """
    if key == "gae_lambda":
        # What matters is the horizon of the advantage estimate, 1 / (1 - lambda), so that is interpolated.
        return round(1 - _interpolate(1 - long_value, 1 - short_value, short_weight), 3)

    if isinstance(short_value, dict):
        table = dict(long_value)
        for name, short_entry in short_value.items():
            table[name] = _interpolate(long_value.get(name), short_entry, short_weight, name)
        return table
    if isinstance(short_value, str) or long_value is None:
        return short_value if short_weight > _SWITCH_TO_SHORT_WEIGHT else long_value
    if isinstance(short_value, list):
        entries = zip(long_value, short_value, strict=True)
        return [_interpolate(long_entry, short_entry, short_weight) for long_entry, short_entry in entries]

    value = long_value * (short_value / long_value) ** short_weight
    if isinstance(short_value, int):
        return round(value)
    return float(f"{value:.2g}")


def _fit_rollout_to_budget(values: dict[str, Any], steps: int) -> None:
    """Change `values` in place, so that a rollout is a small share of the budget and a whole number of batches."""
    model = values["model"]
    max_rollout_steps = max(steps // _MIN_ROLLOUTS, 2)
    if "n_steps" not in model:
        values["envs"] = min(values["envs"], max_rollout_steps)
        return

    model["n_steps"] = min(model["n_steps"], max_rollout_steps)
    values["envs"] = min(values["envs"], max_rollout_steps // model["n_steps"])

    # Of the batch sizes that divide the rollout, take the one whose ratio to the recipe's is closest to 1.
    rollout_steps = values["envs"] * model["n_steps"]
    batch_sizes = [rollout_steps // count for count in range(1, rollout_steps) if rollout_steps % count == 0]
    model["batch_size"] = min(batch_sizes, key=lambda size: abs(math.log(size / model["batch_size"])))
