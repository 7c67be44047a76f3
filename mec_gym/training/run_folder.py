"""Reads a run folder's `run.json`, and decides whether a run may start or resume in a folder. It needs no torch."""

import inspect
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mec_gym.core import Problem
from mec_gym.policies.stored import RUN_FILE, RUN_VERSION
from mec_gym.support.files import check_writable, read_json
from mec_gym.support.records import Record, Shape, check_shape
from mec_gym.tasks import entry_of
from mec_gym.training.recipe import Recipe, load_recipe
from mec_gym.training.settings import TRACE_DIGESTS, recipe_as_json, recorded_scenario

CURVE_COLUMNS = ("steps", "score", "late_rate", "seconds")
# A run can resume only if its `run.json` has at least these keys.
_RESUMABLE_RUN_SHAPE: dict[str, Shape] = {
    "settings": {"algorithm": str, "env_id": str, "seed": int, "options": {"scenario": dict | str}, "recipe": dict},
    "curve": [{"steps": float, "score": float, "late_rate": float | None, "seconds": float}],
    "versions": dict,
}


def read_run(folder: Path) -> Record:
    """Return the content of the folder's `run.json`."""
    return read_json(folder / RUN_FILE, RUN_VERSION, {"settings": dict, "curve": [dict], "finished": bool})


def _read_resumable_run(folder: Path) -> Record:
    run = read_run(folder)
    check_shape(run, _RESUMABLE_RUN_SHAPE)
    return run


def settings_for_resuming(
    settings: dict[str, Any], folder: Path, task: Problem, changes: Mapping[str, Any], reward: object
) -> dict[str, Any]:
    """Return the settings with which to resume the run in `folder`. Usually they are `settings` unchanged.

    Versions 0.1 and 0.2 did not fit a recipe to its budget of steps. If the folder holds a run with such an unfitted
    recipe, the run continues with it. `changes` and `reward` are the user's, as given to `run_settings`.
    """
    if not (folder / RUN_FILE).exists():
        return settings
    run = _read_resumable_run(folder)

    changes = {**changes, "steps": settings["recipe"]["steps"]}
    unfitted_recipe = load_recipe(settings["algorithm"], task, changes, fit=False)
    stored_recipe = Recipe.parse(run["settings"]["recipe"], folder / RUN_FILE)
    if unfitted_recipe != stored_recipe:
        return settings

    options = settings["options"] | {"reward": reward or unfitted_recipe.reward}
    return settings | {"options": options, "recipe": recipe_as_json(unfitted_recipe)}


def check_run_folder(folder: Path, settings: Mapping[str, Any], resume: bool = True) -> dict[str, Any] | None:
    """Return the run with these settings that `folder` holds, or None if the folder is free for a new run.

    A folder that holds anything else is refused with a `FileExistsError`. Without `resume`, so is any existing run.
    """
    run_file = folder / RUN_FILE
    if not run_file.exists():
        # Hidden files are our lock, the remains of an interrupted write, or a file manager's. A run overwrites none.
        if folder.is_dir() and any(not path.name.startswith(".") for path in folder.iterdir()):
            raise FileExistsError(f"{folder} is not empty, and holds no run. Choose another folder.")
        check_writable(run_file)
        return None

    if not resume:
        raise FileExistsError(f"{folder} already holds a run. Pass --resume to go on, or choose another folder.")
    run = _read_resumable_run(folder)
    stored_settings = _comparable_settings(run["settings"], settings, folder)
    differences = "; ".join(_differences(stored_settings, settings))
    if differences:
        raise FileExistsError(f"{folder} holds a run with other settings: {differences}.")
    if not run["finished"]:
        check_writable(run_file)
    return run


def _comparable_settings(stored: Mapping[str, Any], requested: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return the stored settings in a form that differs from the requested ones only where the runs really differ.

    Keys that a later release added get their defaults, and a trace that has only moved gets its new path.
    """
    if stored["env_id"] != requested["env_id"]:
        # The other differences follow from this one, so only this one is reported.
        return {**requested, "env_id": stored["env_id"]}

    added_options = requested["options"].keys() - stored["options"].keys()
    parameters = inspect.signature(entry_of(requested["env_id"]).task).parameters
    defaults = {name: parameter.default for name, parameter in parameters.items() if name in added_options}

    source = folder / RUN_FILE
    scenario = recorded_scenario(stored, source)
    requested_scenario = recorded_scenario(requested)
    new_paths = requested_scenario.trace_paths
    if new_paths and len(scenario.trace_paths) == len(new_paths) and _is_same_trace(stored, requested, folder):
        # By default a scenario is named after its trace file, so a renamed trace renames the scenario.
        name = scenario.name if scenario.trace_paths == new_paths else requested_scenario.name
        scenario = scenario.with_trace_paths(new_paths).model_copy(update={"name": name})

    return {
        **stored,
        "options": defaults | stored["options"] | {"scenario": scenario.to_dict()},
        "recipe": recipe_as_json(Recipe.parse(stored["recipe"], source)),
        TRACE_DIGESTS: requested.get(TRACE_DIGESTS),
    }


def _is_same_trace(stored: Mapping[str, Any], requested: Mapping[str, Any], folder: Path) -> bool:
    """Return whether both settings use the same trace, and raise an error if its checksum has changed.

    Version 0.1 recorded no checksum, so for its runs the names of the files are compared.
    """
    old_paths = recorded_scenario(stored).trace_paths
    new_paths = recorded_scenario(requested).trace_paths
    old_text = ", ".join(old_paths)
    new_text = ", ".join(new_paths)

    if TRACE_DIGESTS in stored:
        if stored[TRACE_DIGESTS] != requested.get(TRACE_DIGESTS):
            raise FileExistsError(
                f"{folder} holds a run on other data: {new_text} is not what {old_text} was when it began. "
                "Restore the trace, or choose another folder."
            )
        return True

    has_same_names = [Path(path).name for path in old_paths] == [Path(path).name for path in new_paths]
    if has_same_names and old_paths != new_paths:
        warnings.warn(
            f"{folder} was trained on {old_text} and kept no checksum. Taking {new_text} for that trace.", stacklevel=1
        )
    return has_same_names


def _differences(stored: object, requested: object, key: str = "") -> Iterator[str]:
    """Yield a phrase for each value that differs between two nested mappings, under its dotted key."""
    if isinstance(stored, Mapping) and isinstance(requested, Mapping):
        for name in {**stored, **requested}:
            inner_key = f"{key}.{name}".lstrip(".")
            yield from _differences(stored.get(name), requested.get(name), inner_key)
    elif stored != requested:
        yield f"{key} is {stored!r}, not {requested!r}"
