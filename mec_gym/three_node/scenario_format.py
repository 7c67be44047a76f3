"""Loads the scenarios of the three-node tasks.

A scenario that a saved policy or result has recorded may come from a stranger. Unless the user allows it, such a
scenario may not import code, or make an error message quote a file from outside the folder that it came in.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mec_gym.core.scenario_format import ScenarioFormat
from mec_gym.scenarios import ALL_PRESETS, PRESETS, CellSource, Scenario, ScenarioLike, load_scenario
from mec_gym.support.checks import check_choice
from mec_gym.support.files import PathLike

# A change to this list needs a new version of the suite.
SUITE_SCENARIOS = ("paper", "rayleigh", "mobile", "heavy")
# A study often varies one or two fields of a system. With this many changed, it counts as another system.
_OTHER_SYSTEM_FIELDS = 3


class ThreeNodeScenarios(ScenarioFormat):
    """The format of `Scenario`, which every three-node task uses."""

    def __init__(self) -> None:
        self.default = "rayleigh"
        self.presets = ALL_PRESETS
        self.suite = SUITE_SCENARIOS
        self.tables = tuple(Scenario.model_fields)
        self.variants = {"a helper": {"system": {"has_helper": True}}, "no helper": {"system": {"has_helper": False}}}

    def load(self, scenario: ScenarioLike, folder: PathLike = ".") -> Scenario:
        return load_scenario(scenario, folder)

    def recorded(self, stored: Any, source: object) -> Scenario:
        if isinstance(stored, str):
            return load_scenario(check_choice(f"preset in {source}:", stored, PRESETS))
        tables = {key: value for key, value in stored.items() if key != "version"}
        return Scenario.parse(tables, source)

    def trusted(self, stored: object, source: Path, allow_import: bool) -> Scenario:
        return _load_recorded(stored, source, allow_import)

    def with_key(self, written: ScenarioLike, key: str, value: object) -> Scenario:
        """Return the scenario with one key changed.

        The change is applied to the scenario as it was written, so that a noise density follows a new bandwidth.
        """
        base = load_scenario(written)
        table, _, name = key.partition(".")
        drawn_tables = base.to_dict().get("draw", {})
        if name in drawn_tables.get(table, ()):
            raise ValueError(
                f"{base.name} draws {key} anew for each system, so a curve cannot set it. Vary draw.{key}."
            )
        return super().with_key(written, key, value)

    def table_of(self, key: str) -> None:
        return None

    def variant_of(self, scenario: Scenario) -> str:
        return "a helper" if scenario.system.has_helper else "no helper"

    def is_other_system(self, trained_on: Scenario, scenario: Scenario) -> bool:
        if trained_on.draw is not None:  # An agent that was trained on many systems is meant for any.
            return False
        changed_fields = np.count_nonzero(scenario.system.packed != trained_on.system.packed)
        return bool(changed_fields >= _OTHER_SYSTEM_FIELDS) or scenario.draw is not None


def _load_recorded(stored: object, source: Path, allow_import: bool) -> Scenario:
    """Load the scenario that the file or folder `source` recorded, and find its traces."""
    if not allow_import:
        _refuse_code(stored, source)
    folder = source.absolute() if source.is_dir() else source.absolute().parent
    try:
        scenario = load_scenario(stored, folder)  # type: ignore[arg-type]
    except (ValueError, RuntimeError) as error:  # A path such as ~nobody/trace.csv raises a RuntimeError.
        raise ValueError(f"{source} records a scenario that cannot be used. {error}") from None
    if not scenario.trace_paths:
        return scenario

    trace_paths = [_locate_trace(Path(path), folder) for path in scenario.trace_paths]
    scenario = scenario.with_trace_paths(trace_paths)
    real_folder = folder.resolve()
    outside_paths = []
    for path in scenario.trace_paths:
        real_path = Path(path).resolve()
        if not real_path.is_relative_to(real_folder):
            outside_paths.append(path)
    if outside_paths and not allow_import:
        _check_is_trace(scenario, outside_paths, source)
    return scenario


def _refuse_code(stored: object, source: Path) -> None:
    """Raise an error if loading the recorded scenario could run code or contact another machine."""
    remedy = "If you trust it, pass --allow-import (allow_import=True in Python). Or give a scenario of your own."
    base = stored.get("extends") if isinstance(stored, Mapping) else stored
    if base is not None and base not in ALL_PRESETS:
        raise ValueError(f"{source} names the scenario file {base!r:.200}, which could import any code. {remedy}")
    if not isinstance(stored, Mapping):
        return

    channel = stored.get("channel")
    if channel is not None:
        module = str(channel).partition(":")[0]
        raise ValueError(
            f"{source} names the channel {channel!r:.200}, and importing the module "
            f"{module!r:.200} can run any code. {remedy}"
        )
    if os.name == "nt" and _has_network_path(stored.get("trace")):
        raise ValueError(f"{source} names a trace on another machine. {remedy}")


def _has_network_path(trace: object) -> bool:
    """Return whether any text in the table starts with two slashes or backslashes, as a Windows network path does."""
    # The `repr` shows nested values too. It puts a quote before each text, and doubles each backslash.
    text = repr(trace)
    return "'//" in text or "'\\\\\\\\" in text


def _locate_trace(path: Path, folder: Path) -> Path:
    """Return the trace's path. If nothing is there, look for a copy that was moved along with the result."""
    if path.exists():
        return path
    for candidate in (folder / path.name, folder / "trace" / path.name):
        if candidate.is_file():
            return candidate
    return path


def _check_is_trace(scenario: Scenario, outside_paths: list[str], source: Path) -> None:
    """Check that the files outside the result's folder can be read as traces, and hide the reason if they cannot.

    The trace reader's errors quote the file, and a stranger must not be able to choose which file is quoted.
    """
    for path in outside_paths:
        if not Path(path).is_file():
            raise FileNotFoundError(
                f"{source} was trained on the trace {path}, which is not there. Put it beside that file, "
                "or give a scenario of your own."
            )
    try:
        CellSource(scenario, late_price="default")
    except ValueError:
        paths = ", ".join(outside_paths)
        raise ValueError(
            f"{source} names {paths}, outside its own folder, and that is not the trace it describes. "
            "If you trust it, --allow-import (allow_import=True in Python) shows why."
        ) from None
