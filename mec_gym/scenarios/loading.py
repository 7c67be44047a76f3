"""Turn whatever `scenario=` was given into a `Scenario`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from mec_gym.scenarios.scenario import SCENARIO_VERSION, Scenario
from mec_gym.support.checks import unknown
from mec_gym.support.files import PathLike, check_version, read_toml
from mec_gym.support.settings import merged

ScenarioLike: TypeAlias = Scenario | Mapping[str, Any] | PathLike
PRESETS = ("paper", "rayleigh", "mobile", "heavy", "phone")
PRESET_FOLDER = Path(__file__).parent / "presets"


def load_scenario(scenario: ScenarioLike = "rayleigh", folder: PathLike = ".") -> Scenario:
    """Resolve a preset's name, a TOML file, a dict or a `Scenario`. Relative paths start at `folder`."""
    if isinstance(scenario, Scenario):
        return scenario
    source = "scenario" if isinstance(scenario, Mapping) else scenario
    return Scenario.parse(_values(scenario, Path(folder), ()), source)


def _values(scenario: object, folder: Path, seen: tuple[Path, ...]) -> dict[str, Any]:
    if isinstance(scenario, Scenario):
        return {key: value for key, value in scenario.to_dict().items() if key != "version"} | {
            "channel": scenario.channel
        }
    if isinstance(scenario, Mapping):
        values, source = {"name": "custom", **scenario}, "The scenario"
    else:
        path = _locate(scenario, folder)
        if path in seen:
            raise ValueError(f"{path} extends itself, directly or through another file.")
        if not (written := read_toml(path)):
            raise ValueError(f"{path} is empty. `mec-gym scenario rayleigh` prints a scenario to start from.")
        values, source, folder, seen = {"name": path.stem, **written}, str(path), path.parent, (*seen, path)
    check_version(source, values.pop("version", 1), SCENARIO_VERSION)
    trace = values.get("trace")
    if isinstance(trace, Mapping) and isinstance(trace.get("path"), str | os.PathLike):
        values["trace"] = {**trace, "path": str((folder / Path(trace["path"]).expanduser()).resolve())}
    base = values.pop("extends", None)
    return values if base is None else merged(_values(base, folder, seen), values)


def _locate(name: object, folder: Path) -> Path:
    if name in PRESETS:
        return PRESET_FOLDER / f"{name}.toml"
    if not isinstance(name, str | os.PathLike):
        raise ValueError(f"A scenario is a preset's name, a TOML file, a dict or a Scenario, got {name!r}.")
    path = folder / Path(name).expanduser()
    if not path.suffix and not path.is_file():
        raise ValueError(f"{unknown('scenario', name, PRESETS)} Or give the path of a TOML file.")
    return path.resolve()
