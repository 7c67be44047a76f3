"""The settings that define a run. They need no torch, so a sweep can check them before any work starts."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mec_gym.scoring.evaluation import MAX_SEED
from mec_gym.support.checks import whole
from mec_gym.tasks import make_task
from mec_gym.training.recipe import load_recipe


def run_settings(
    algorithm: str, env_id: str, seed: int, steps: int | None, changes: Mapping[str, Any], options: Mapping[str, Any]
) -> dict[str, Any]:
    """Check and resolve the arguments of `train`, as plain data."""
    task = make_task(env_id, **options)
    recipe = load_recipe(
        algorithm, task, {**changes} if steps is None else {**changes, "steps": whole("steps", steps, 1)}
    )
    return {
        "algorithm": algorithm,
        "env_id": task.env_id,
        "seed": whole("seed", seed, 0, MAX_SEED),
        "options": task.options | {"reward": options.get("reward", recipe.reward)},
        "recipe": recipe.model_dump(mode="json", exclude_none=True),
    }


def check_same_settings(folder: Path, stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    if differences := list(_differences(stored, wanted, "")):
        raise FileExistsError(f"{folder} holds a run with other settings: {'; '.join(differences)}.")


def _differences(stored: Any, wanted: Any, key: str) -> Iterator[str]:
    if isinstance(stored, Mapping) and isinstance(wanted, Mapping):
        for name in {**stored, **wanted}:
            yield from _differences(stored.get(name), wanted.get(name), f"{key}.{name}".lstrip("."))
    elif stored != wanted:
        yield f"{key} is {stored!r}, not {wanted!r}"
