"""Tuned training settings, kept as data in `recipes/`."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from gymnasium import spaces
from pydantic import Field, PositiveFloat, PositiveInt

from mec_gym.core import Problem
from mec_gym.core.horizons import carries_over
from mec_gym.policies.network import MAX_ROUNDS
from mec_gym.support.checks import choice
from mec_gym.support.files import read_toml
from mec_gym.support.settings import Settings, merged
from mec_gym.tasks import entry_of

ALGORITHMS = ("ppo", "sac", "td3", "dqn", "imitation", "general", "graph", "frugal")
# A recipe's `[short]` table is for the first of these budgets, and plays no part from the second on.
SHORT_STEPS, LONG_STEPS = 10_000, 2_000_000
_MAX_LIST = 1000
_FOLDER = Path(__file__).parent / "recipes"


class Recipe(Settings):
    """Pairs are a schedule's start and end.

    Attributes:
        steps: environment steps; for imitation, examples.
        checkpoints: how many times the run is scored and saved.
        learning_rate: falls along a straight line, or along a geometric curve with `decay = "geometric"`.
        noise: the spread of exploration, falling geometrically. For SAC it is the entropy coefficient, for DQN the
            share of random actions, and for imitation the spread over which the true cost is smoothed.
        first_penalty: the share of the late price charged at first. It grows to the whole by 80% of the run, so that
            early noise does not drive the agent away from offloading. Scores always use the whole price.
        refine_from: for imitation, general and graph, the share of the run spent copying the oracle. After it they
            learn from the true cost.
        optimiser: `adam`, or `soap`, which takes longer for an update and needs far fewer of them.
        sizes: for graph, the options of further sizes to train on, in turn with the run's own.
        late_prices: for general, further late prices to train on, in turn with the run's own.
        pooling: for graph, whether each hidden layer also sees the mean and the maximum over the users.
        rounds: for graph, rounds of messages between users that compete for helpers.
        passes: for graph, how many times each of the oracle's answers is learned from.
        updates: for frugal, the gradient steps of the whole run; with several users or discrete actions, twice those.
        observation_clip: for Stable-Baselines3's algorithms, the limit on standardised observations; by default 8.
        model: further arguments of the Stable-Baselines3 class.
    """

    steps: PositiveInt
    envs: int = Field(ge=1, le=65_536)
    checkpoints: int = Field(20, ge=1, le=1000)
    hidden: tuple[PositiveInt, ...] = Field(max_length=_MAX_LIST)
    critic_hidden: tuple[PositiveInt, ...] | None = Field(None, max_length=_MAX_LIST)
    activation: Literal["relu", "tanh", "silu"] = "silu"
    reward: Literal["energy", "linear", "scaled", "log"] = "log"
    learning_rate: tuple[PositiveFloat, PositiveFloat]
    decay: Literal["linear", "geometric"] = "linear"
    noise: tuple[PositiveFloat, PositiveFloat] | None = None
    first_penalty: float = Field(1.0, gt=0, le=1)
    refine_from: float = Field(1.0, ge=0, le=1)
    # Runs store their recipe without the keys that are None, so a later key must default to that.
    optimiser: Literal["adam", "soap"] | None = None
    sizes: tuple[dict[str, int | Literal["auto"]], ...] | None = Field(None, max_length=_MAX_LIST)
    late_prices: tuple[str | PositiveFloat, ...] | None = Field(None, max_length=_MAX_LIST)
    pooling: bool | None = None
    rounds: int | None = Field(None, ge=0, le=MAX_ROUNDS)
    passes: int | None = Field(None, ge=1, le=1000)
    updates: int | None = Field(None, ge=1, le=10**9)
    observation_clip: PositiveFloat | None = None
    model: dict[str, Any] = Field(default_factory=dict)

    def learning_rate_at(self, steps: int) -> float:
        start, end = self.learning_rate
        done = min(steps / self.steps, 1)
        return start + (end - start) * done if self.decay == "linear" else start * (end / start) ** done

    def penalty_at(self, steps: int) -> float:
        return self.first_penalty ** max(1 - steps / (0.8 * self.steps), 0)

    def noise_at(self, steps: int) -> float:
        assert self.noise is not None
        return self.noise[0] * (self.noise[1] / self.noise[0]) ** min(steps / self.steps, 1)


def load_recipe(algorithm: str, task: Problem, changes: Mapping[str, Any], fit: bool = True) -> Recipe:
    """The algorithm's settings, then each fitting table of the task's default recipes and of its `recipes.toml`.

    With `fit`, they are then fitted to a budget of fewer steps. The `changes` come last.
    """
    values = read_toml(_FOLDER / f"{choice('algorithm', algorithm, ALGORITHMS)}.toml")
    del values["version"]
    own_path = entry_of(task).folder / "recipes.toml"
    tuned = merged({"frugal": {"": {}}}, read_toml(task.default_recipes))
    own = read_toml(own_path) if own_path.exists() else {}
    words = _recipe_words(task)
    fitting = {name: _fitting_tables(tuned, name, words) + _fitting_tables(own, name, words) for name in ALGORITHMS}
    if not fitting[algorithm]:
        others = ", ".join(name for name, tables in fitting.items() if tables)
        is_miscoded = algorithm == "general" and algorithm in own
        needs = ' without coding="relative" (--coding relative)' if is_miscoded else ""
        raise ValueError(f"{algorithm} cannot train on {task.env_id}{needs}. Choose from: {others}.")
    for table in fitting[algorithm]:
        values = merged(values, table)
    short, source = values.pop("short", {}), f"{algorithm} recipe"
    recipe = Recipe.parse(merged(values, changes), source)
    long_steps = min(values["steps"], LONG_STEPS)
    if not (fit and short) or recipe.steps >= long_steps:
        return recipe
    weight = min(math.log(long_steps / recipe.steps) / math.log(max(long_steps / SHORT_STEPS, 2)), 1)
    values = _between(Recipe.parse(values, source).model_dump(exclude_none=True), short, weight)
    return Recipe.parse(merged(_in_whole_batches(values, recipe.steps), changes), source)


def _recipe_words(task: Problem) -> set[str]:
    """A table fits a task that has all the words of its name."""
    words = {"", *task.interface.split("-")}
    if isinstance(task.action_space, spaces.Box):
        words.add("continuous")
    if isinstance(task.action_space, spaces.Discrete):
        words.add("choice")
    if carries_over(task):
        words.add("carried")
    return words


def _fitting_tables(recipes: Mapping[str, Any], algorithm: str, words: set[str]) -> list[dict[str, Any]]:
    return [table for name, table in recipes.get(algorithm, {}).items() if words.issuperset(name.split("-"))]


def _between(long: Any, short: Any, weight: float, key: str = "") -> Any:
    """Numbers move geometrically, from `long` at a weight of 0 to `short` at 1. For GAE, its horizon does.

    A word, or a key that only `short` has, changes at a quarter.
    """
    if key == "gae_lambda":
        return round(1 - _between(1 - long, 1 - short, weight), 3)
    if isinstance(short, dict):
        return long | {key: _between(long.get(key), value, weight, key) for key, value in short.items()}
    if isinstance(short, str) or long is None:
        return short if weight > 0.25 else long
    if isinstance(short, list):
        return [_between(*ends, weight) for ends in zip(long, short, strict=True)]
    value = long * (short / long) ** weight
    return round(value) if isinstance(short, int) else float(f"{value:.2g}")


def _in_whole_batches(values: dict[str, Any], steps: int) -> dict[str, Any]:
    """A rollout is a whole number of batches, and at most a twentieth of the budget, so a run overshoots no further."""
    model, most = values["model"], max(steps // 20, 2)
    if "n_steps" in model:
        model["n_steps"] = min(model["n_steps"], most)
    values["envs"] = min(values["envs"], most // model.get("n_steps", 1))
    if "n_steps" in model:
        rollout = values["envs"] * model["n_steps"]
        sizes = (rollout // count for count in range(1, rollout) if rollout % count == 0)
        model["batch_size"] = min(sizes, key=lambda size: abs(math.log(size / model["batch_size"])))
    return values
