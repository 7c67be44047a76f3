"""The settings that define a run, as plain data. No torch, so a sweep checks them before any work."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mec_gym.core import Problem
from mec_gym.core.standard_actions import standard_space
from mec_gym.scoring.evaluation import MAX_SEED
from mec_gym.support.checks import whole
from mec_gym.tasks import entry_of
from mec_gym.training.memory import MAX_BYTES, check_memory, machine_bytes
from mec_gym.training.recipe import load_recipe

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
    """Check and resolve the arguments of `train`, as plain data. Without a `reward`, the recipe's holds."""
    if steps is not None:
        changes = {**changes, "steps": whole("steps", steps, 1)}
    standard_space(task.action_space)  # This refuses actions that no network can give.
    recipe = load_recipe(algorithm, task, {**changes})
    check_memory(algorithm, recipe, task, machine_bytes() if is_local else MAX_BYTES)
    settings = {
        "algorithm": algorithm,
        "env_id": task.env_id,
        "seed": checked_seed(seed),
        "options": task.options | {"reward": reward or recipe.reward},
        "recipe": recipe.model_dump(mode="json", exclude_none=True),
    }
    return settings | trace_digests(task)


def trace_digests(task: Problem) -> dict[str, list[str]]:
    digests = [_sha256(Path(path)) for path in task.scenario.trace_paths]
    return {TRACE_DIGESTS: digests} if digests else {}


def checked_seed(seed: int) -> int:
    return whole("seed", seed, 0, MAX_SEED)


def scenario_of(settings: Mapping[str, Any], source: object = "The run") -> Any:
    """The recorded scenario of a registered task. This reads no file that it names, and imports nothing."""
    return entry_of(settings["env_id"]).task.scenario_format().recorded(settings["options"]["scenario"], source)


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
