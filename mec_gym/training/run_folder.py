"""The record that training leaves in a run folder, and whether a folder can take a run. It needs no torch."""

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
from mec_gym.training.settings import TRACE_DIGESTS, scenario_of

CURVE_COLUMNS = ("steps", "score", "late_rate", "seconds")
_RUN: dict[str, Shape] = {
    "settings": {"algorithm": str, "env_id": str, "seed": int, "options": {"scenario": dict | str}, "recipe": dict},
    "curve": [{"steps": float, "score": float, "late_rate": float | None, "seconds": float}],
    "versions": dict,
}


def read_run(folder: Path) -> Record:
    return read_json(folder / RUN_FILE, RUN_VERSION, {"settings": dict, "curve": [dict], "finished": bool})


def as_begun(
    settings: dict[str, Any], folder: Path, task: Problem, changes: Mapping[str, Any], reward: object
) -> dict[str, Any]:
    """The settings, unless `folder` holds a run of 0.1 or 0.2, whose recipes were not fitted to their steps."""
    if (folder / RUN_FILE).exists():
        check_shape(run := read_run(folder), _RUN)
        changes = {**changes, "steps": settings["recipe"]["steps"]}
        unfitted = load_recipe(settings["algorithm"], task, changes, fit=False)
        if unfitted == Recipe.parse(run["settings"]["recipe"], folder / RUN_FILE):
            options = settings["options"] | {"reward": reward or unfitted.reward}
            return settings | {"options": options, "recipe": unfitted.model_dump(mode="json", exclude_none=True)}
    return settings


def stored_run(folder: Path, settings: Mapping[str, Any], resume: bool = True) -> dict[str, Any] | None:
    """The run with these settings that `folder` holds, or None if it is free for one. Anything else is refused."""
    run = None
    if (folder / RUN_FILE).exists():
        if not resume:
            raise FileExistsError(f"{folder} already holds a run. Pass --resume to go on, or choose another folder.")
        run = read_run(folder)
        check_shape(run, _RUN)
        if differences := list(_differences(_as_of_today(run["settings"], settings, folder), settings, "")):
            raise FileExistsError(f"{folder} holds a run with other settings: {'; '.join(differences)}.")
    # Hidden files are our lock, a killed write or the desktop's own. A run overwrites none of them.
    elif folder.is_dir() and any(not path.name.startswith(".") for path in folder.iterdir()):
        raise FileExistsError(f"{folder} is not empty, and holds no run. Choose another folder.")
    if not (run and run["finished"]):
        check_writable(folder / RUN_FILE)
    return run


def _as_of_today(stored: Mapping[str, Any], wanted: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Stored settings, with the defaults of keys added since, and with their trace where it now lies."""
    source, added = folder / RUN_FILE, wanted["options"].keys() - stored["options"].keys()
    if stored["env_id"] != wanted["env_id"]:
        return {**wanted, "env_id": stored["env_id"]}
    options = inspect.signature(entry_of(wanted["env_id"]).task).parameters
    defaults = {name: option.default for name, option in options.items() if name in added}
    scenario, now = scenario_of(stored, source), scenario_of(wanted)
    if now.trace_paths and len(scenario.trace_paths) == len(now.trace_paths) and _is_same_trace(stored, wanted, folder):
        # By default a scenario is named after its trace file.
        name = scenario.name if scenario.trace_paths == now.trace_paths else now.name
        scenario = scenario.with_trace_paths(now.trace_paths).model_copy(update={"name": name})
    return {
        **stored,
        "options": defaults | stored["options"] | {"scenario": scenario.to_dict()},
        "recipe": Recipe.parse(stored["recipe"], source).model_dump(mode="json", exclude_none=True),
        TRACE_DIGESTS: wanted.get(TRACE_DIGESTS),
    }


def _is_same_trace(stored: Mapping[str, Any], wanted: Mapping[str, Any], folder: Path) -> bool:
    """A trace is known by its content. Version 0.1 recorded only its path, so there the name must do."""
    old, new = scenario_of(stored).trace_paths, scenario_of(wanted).trace_paths
    if TRACE_DIGESTS in stored:
        if stored[TRACE_DIGESTS] != wanted.get(TRACE_DIGESTS):
            raise FileExistsError(
                f"{folder} holds a run on other data: {', '.join(new)} is not what {', '.join(old)} was when it began. "
                "Restore the trace, or choose another folder."
            )
        return True
    has_same_names = [Path(path).name for path in old] == [Path(path).name for path in new]
    if has_same_names and old != new:
        warnings.warn(
            f"{folder} was trained on {', '.join(old)} and kept no checksum. Taking {', '.join(new)} for that trace.",
            stacklevel=1,
        )
    return has_same_names


def _differences(stored: object, wanted: object, key: str) -> Iterator[str]:
    if isinstance(stored, Mapping) and isinstance(wanted, Mapping):
        for name in {**stored, **wanted}:
            yield from _differences(stored.get(name), wanted.get(name), f"{key}.{name}".lstrip("."))
    elif stored != wanted:
        yield f"{key} is {stored!r}, not {wanted!r}"
