"""Builds the settings that define a run, as plain data for `run.json`.

This module does not import torch, so a sweep can check all its settings quickly before any run starts.
"""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mec_gym.core import Problem
from mec_gym.core.standard_actions import standard_space
from mec_gym.scoring.scored_episodes import MAX_SEED
from mec_gym.support.checks import check_integer
from mec_gym.tasks import entry_of
from mec_gym.training.memory import MAX_BYTES, check_memory, machine_bytes
from mec_gym.training.recipe import Recipe, load_recipe

# The settings hold the checksums of a scenario's trace files under this key.
TRACE_DIGESTS = "trace_sha256"


def run_settings(
    algorithm: str,
    task: Problem,
    seed: int,
    steps: int | None,
    changes: Mapping[str, object],
    reward: object,
    is_local: bool = True,
) -> dict[str, Any]:
    """Check the arguments of `train`, and return the run's complete settings.

    Args:
        algorithm, task, seed, steps: as in `train`.
        changes: the user's changes to the recipe.
        reward: the user's `reward` option, or None for the recipe's.
        is_local: whether the run will train on this machine, whose memory then limits it.
    """
    changes = dict(changes)
    if steps is not None:
        changes["steps"] = check_integer("steps", steps, 1)
    standard_space(task.action_space)  # This refuses an action space that no network can act in.
    recipe = load_recipe(algorithm, task, changes)
    limit_bytes = machine_bytes() if is_local else MAX_BYTES
    check_memory(algorithm, recipe, task, limit_bytes)

    return {
        "algorithm": algorithm,
        "env_id": task.env_id,
        "seed": checked_seed(seed),
        "options": task.options | {"reward": reward or recipe.reward},
        "recipe": recipe_as_json(recipe),
        **trace_digests(task),
    }


def recipe_as_json(recipe: Recipe) -> dict[str, Any]:
    """Return the recipe as a run stores it."""
    return recipe.model_dump(mode="json", exclude_none=True)


def trace_digests(task: Problem) -> dict[str, list[str]]:
    """Return the settings' entry for the checksums of the task's trace files. It is empty if there is no trace."""
    digests = [_sha256(Path(path)) for path in task.scenario.trace_paths]
    return {TRACE_DIGESTS: digests} if digests else {}


def checked_seed(seed: int) -> int:
    return check_integer("seed", seed, 0, MAX_SEED)


def recorded_scenario(settings: Mapping[str, Any], source: object = "The run") -> Any:
    """Return the scenario in the settings, in the format of their registered task.

    This reads no file and imports no module that the scenario names. An error names `source` as the scenario's origin.
    """
    scenario_format = entry_of(settings["env_id"]).task.scenario_format()
    return scenario_format.recorded(settings["options"]["scenario"], source)


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
