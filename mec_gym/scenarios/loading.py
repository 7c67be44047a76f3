"""Load a `Scenario` from a preset's name, a TOML file or a dict, and merge in the scenario that it `extends`."""

import os
import re
from collections.abc import Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from mec_gym.scenarios.scenario import SCENARIO_VERSION, Scenario
from mec_gym.scenarios.tables import NODE_CYCLES, REPLACED_KEYS
from mec_gym.support.checks import unknown_name_message
from mec_gym.support.files import PathLike, check_version, read_toml
from mec_gym.support.settings import merge_tables
from mec_gym.support.text import BACKSLASH_HINT
from mec_gym.traces.settings import map_paths

ScenarioLike: TypeAlias = Scenario | Mapping[str, Any] | PathLike
PRESETS = ("paper", "rayleigh", "mobile", "heavy", "phone", "bursty")
# These presets draw a system, or a cell's users, for each episode. Only some tasks support that.
DRAWN_PRESETS = ("systems-train", "systems-test", "urban", "cells-train", "cells-test")
ALL_PRESETS = (*PRESETS, *DRAWN_PRESETS)
PRESET_FOLDER = Path(__file__).parent / "presets"
_TABLES = ("system", "geometry", "fading", "task")
# Matches a character such as the tab that TOML or Python makes of the "\t" in "data\trace.csv".
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f]")


def load_scenario(scenario: ScenarioLike = "rayleigh", folder: PathLike = ".") -> Scenario:
    """Load a scenario: follow its `extends`, convert its units and check every key. No trace is read yet.

    Args:
        scenario: a preset's name, a TOML file, a dict with the same keys, or a `Scenario`.
        folder: where a relative path starts. The paths inside a file start at that file's folder.

    Returns:
        The `Scenario`, in SI units.

    Raises:
        ValueError: with a line for each faulty key.

    Example:
        >>> scenario = mec_gym.load_scenario({"extends": "heavy", "system": {"user_max_power_w": "20 dBm"}})
        >>> scenario.system.user_max_power_w, scenario.system.ap_cycles_per_bit
        (0.1, 1000.0)
    """
    if isinstance(scenario, Scenario):
        return scenario
    source = "scenario" if isinstance(scenario, Mapping) else scenario
    values = _read_with_inheritance(scenario, Path(folder), extending_files=())
    return Scenario.parse(values, source)


def _read_with_inheritance(scenario: object, folder: Path, extending_files: tuple[Path, ...]) -> dict[str, Any]:
    """Return a scenario's keys, merged with those of the scenario that it extends. They are not validated yet.

    `extending_files` are the files whose `extends` led here. Meeting one of them again means that they form a cycle.
    """
    if isinstance(scenario, Scenario):
        values = scenario.to_dict()
        del values["version"]
        values["channel"] = scenario.channel  # `to_dict` has only the function's name.
        return values

    if isinstance(scenario, Mapping):
        values = {"name": "custom", **scenario}
        source = "The scenario"
    else:
        path = _find_file(scenario, folder)
        if path in extending_files:
            raise ValueError(f"{path} extends itself, directly or through another file.")
        values = _read_file(path)
        source = str(path)
        folder = path.parent
        extending_files = (*extending_files, path)
    version = values.pop("version", 1)
    check_version(source, version, SCENARIO_VERSION)

    # Paths are made absolute here, because an inherited path starts at another folder.
    trace = values.get("trace")
    if isinstance(trace, Mapping) and "path" in trace:
        absolute_paths = map_paths(partial(_absolute_trace_path, source, folder), trace["path"])
        values["trace"] = {**trace, "path": absolute_paths}

    base = values.pop("extends", None)
    if base is None:
        return values
    inherited = _read_with_inheritance(base, folder, extending_files)
    inherited = _without_overridden_keys(inherited, values)
    _check_node_cycles_are_used(inherited, values, source)
    return merge_tables(inherited, values)


def _read_file(path: Path) -> dict[str, Any]:
    """Return the keys of a scenario file. Its `name` is the file's name by default."""
    values = read_toml(path)
    if not values:
        raise ValueError(f"{path} is empty. `mec-gym scenario rayleigh` prints a scenario to start from.")
    return {"name": path.stem, **values}


def _without_overridden_keys(inherited: dict[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `inherited` keys without those that would override one of `values` or conflict with it."""
    remaining = dict(inherited)
    for name in _TABLES:
        if name in inherited:
            remaining[name] = _without_keys(inherited[name], _given_keys(values.get(name)))

    # A key of the trace, such as `columns`, replaces the inherited key entirely, and is not merged link by link.
    trace = values.get("trace")
    inherited_trace = inherited.get("trace")
    if isinstance(trace, Mapping) and isinstance(inherited_trace, Mapping):
        remaining["trace"] = {key: value for key, value in inherited_trace.items() if key not in trace}

    # A key that this scenario sets for all users must not be overridden by inherited values for single users.
    keys_for_all_users = []
    for name in (*_TABLES, "each_user"):
        keys_for_all_users += _given_keys(values.get(name))
    remaining["each_user"] = _without_keys(inherited.get("each_user"), keys_for_all_users)
    if isinstance(inherited.get("users"), list | tuple) and "users" not in values:
        remaining["users"] = [_without_keys(user, keys_for_all_users) for user in inherited["users"]]
    return remaining


def _check_node_cycles_are_used(inherited: Mapping[str, Any], values: Mapping[str, Any], source: str) -> None:
    """Refuse a key such as `system.ap_cycles_per_bit` if the users inherit a `cycles_per_bit` that overrides it.

    That inherited key cannot simply be removed, because it also sets the other two nodes.
    """
    node_keys = [key for key in _given_keys(values.get("system")) if key in NODE_CYCLES]

    user_tables = []
    if isinstance(inherited.get("users"), list | tuple) and "users" not in values:
        user_tables += inherited["users"]
    clears_each_user = "each_user" in values and values["each_user"] is None
    if not clears_each_user:
        user_tables.append(inherited["each_user"])

    if node_keys and any("cycles_per_bit" in _given_keys(table) for table in user_tables):
        raise ValueError(
            f"{source}: system.{node_keys[0]} would be hidden by the users' cycles_per_bit in the scenario that it "
            "extends. Give it beside that key, or set system.cycles_per_bit too."
        )


def _given_keys(table: object) -> list[str]:
    """Return the keys of a table whose values are not None. Anything that is not a table has none."""
    if not isinstance(table, Mapping):
        return []
    return [key for key, value in table.items() if value is not None]


def _without_keys(table: object, keys: Collection[str]) -> object:
    """Return a table without `keys` and the keys that they replace. Anything else is left for validation to refuse."""
    if not isinstance(table, Mapping):
        return table
    removed = set(keys)
    for key in keys:
        removed.update(REPLACED_KEYS.get(key, ()))
    return {key: value for key, value in table.items() if key not in removed}


def _absolute_trace_path(source: str, folder: Path, written: object) -> object:
    """Return the absolute path of a trace file. A value that is not a path is left for validation to refuse."""
    if not isinstance(written, str | os.PathLike) or written == "":
        return written
    path = _path_from(folder, written, f"{source}: trace.path")
    return str(path.resolve())


def _path_from(folder: Path, written: PathLike, label: str) -> Path:
    """Return the path `written`, starting at `folder`. `label` names it in errors.

    The path may have been typed on Windows. So a backslash separates folders, unless a file has that exact name.
    """
    text = os.fspath(written)
    path = folder / Path(text).expanduser()
    if _CONTROL_CHARACTER.search(text) and not path.exists():
        raise ValueError(f"{label}: {text!r} holds a tab, a line break or the like. {BACKSLASH_HINT}")
    if "\\" in text and not path.exists():
        return folder / Path(text.replace("\\", "/")).expanduser()
    return path


def _find_file(name: object, folder: Path) -> Path:
    """Return the file of a preset, or the absolute path of the user's own scenario file."""
    if name in ALL_PRESETS:
        return PRESET_FOLDER / f"{name}.toml"
    if not isinstance(name, str | os.PathLike):
        raise ValueError(f"A scenario is a preset's name, a TOML file, a dict or a Scenario, got {name!r}.")
    path = _path_from(folder, name, "The scenario's path")
    if not path.suffix and not path.is_file():
        raise ValueError(unknown_name_message("scenario", name, ALL_PRESETS) + " Or give the path of a TOML file.")
    return path.resolve()
