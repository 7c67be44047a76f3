"""The scenarios of the three-node tasks, and how far one that a file recorded is trusted."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mec_gym.core.scenario_format import ScenarioFormat
from mec_gym.scenarios import ALL_PRESETS, PRESETS, CellSource, Scenario, load_scenario
from mec_gym.support.checks import choice
from mec_gym.support.files import PathLike

# A new value here needs a new version of the suite.
SUITE_SCENARIOS = ("paper", "rayleigh", "mobile", "heavy")
# A study often varies one or two fields of a system. With this many changed, it is another system.
_OTHER_SYSTEM_FIELDS = 3


class ThreeNodeScenarios(ScenarioFormat):
    def __init__(self) -> None:
        self.default = "rayleigh"
        self.presets = ALL_PRESETS
        self.suite = SUITE_SCENARIOS
        self.tables = tuple(Scenario.model_fields)
        self.variants = {"a helper": {"system": {"has_helper": True}}, "no helper": {"system": {"has_helper": False}}}

    def load(self, scenario: Any, folder: PathLike = ".") -> Scenario:
        return load_scenario(scenario, folder)

    def recorded(self, stored: Any, source: object) -> Scenario:
        if isinstance(stored, str):
            return load_scenario(choice(f"preset in {source}:", stored, PRESETS))
        return Scenario.parse({key: value for key, value in stored.items() if key != "version"}, source)

    def trusted(self, stored: Any, source: Path, allow_import: bool) -> Scenario:
        return _trusted(stored, source, allow_import)

    def with_key(self, written: Any, key: str, value: object) -> Scenario:
        """It extends the scenario as that was written, so that a noise density follows the bandwidth."""
        base = load_scenario(written)
        table, _, name = key.partition(".")
        if name in base.to_dict().get("draw", {}).get(table, ()):
            raise ValueError(
                f"{base.name} draws {key} anew for each system, so a curve cannot set it. Vary draw.{key}."
            )
        return super().with_key(written, key, value)

    def table_of(self, key: str) -> None:
        return None

    def variant_of(self, scenario: Scenario) -> str:
        return "a helper" if scenario.system.has_helper else "no helper"

    def is_other_system(self, trained_on: Scenario, scenario: Scenario) -> bool:
        if trained_on.draw is not None:  # An agent that met many systems is meant for any.
            return False
        other_fields = np.count_nonzero(scenario.system.packed != trained_on.system.packed)
        return bool(other_fields >= _OTHER_SYSTEM_FIELDS) or scenario.draw is not None


def _trusted(stored: object, source: Path, allow_import: bool) -> Scenario:
    if not allow_import:
        _refuse_code(stored, source)
    folder = source.absolute().parent if not source.is_dir() else source.absolute()
    try:
        scenario = load_scenario(stored, folder)  # type: ignore[arg-type]
    except (ValueError, RuntimeError) as error:  # The latter is for a path such as ~nobody/trace.csv.
        raise ValueError(f"{source} records a scenario that cannot be used. {error}") from None
    if not scenario.trace_paths:
        return scenario
    scenario = scenario.with_trace_paths([_moved(Path(path), folder) for path in scenario.trace_paths])
    outside = [path for path in scenario.trace_paths if not Path(path).resolve().is_relative_to(folder.resolve())]
    if outside and not allow_import:
        _check_is_trace(scenario, outside, source)
    return scenario


def _refuse_code(stored: object, source: Path) -> None:
    allow = "If you trust it, pass --allow-import (allow_import=True in Python). Or give a scenario of your own."
    other = stored.get("extends") if isinstance(stored, Mapping) else stored
    if other is not None and other not in ALL_PRESETS:
        raise ValueError(f"{source} names the scenario file {other!r:.200}, which could import any code. {allow}")
    if not isinstance(stored, Mapping):
        return
    if (channel := stored.get("channel")) is not None:
        raise ValueError(
            f"{source} names the channel {channel!r:.200}, and importing the module "
            f"{str(channel).partition(':')[0]!r:.200} can run any code. {allow}"
        )
    if os.name == "nt" and any(mark in repr(stored.get("trace")) for mark in ("'//", "'\\\\\\\\")):
        raise ValueError(f"{source} names a trace on another machine. {allow}")


def _moved(path: Path, folder: Path) -> Path:
    """A trace that is no longer where it was may have travelled with the result."""
    beside = (place / path.name for place in (folder, folder / "trace"))
    return path if path.exists() else next((other for other in beside if other.is_file()), path)


def _check_is_trace(scenario: Scenario, outside: list[str], source: Path) -> None:
    """A reader's errors quote the file, which a stranger must not be able to choose."""
    for path in outside:
        if not Path(path).is_file():
            raise FileNotFoundError(
                f"{source} was trained on the trace {path}, which is not there. Put it beside that file, "
                "or give a scenario of your own."
            )
    try:
        CellSource(scenario, late_price="default")
    except ValueError:
        raise ValueError(
            f"{source} names {', '.join(outside)}, outside its own folder, and that is not the trace it describes. "
            "If you trust it, --allow-import (allow_import=True in Python) shows why."
        ) from None
