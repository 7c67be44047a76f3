"""Loads and records the scenarios of a `Problem`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import create_model

from mec_gym.core.parameters import Parameters
from mec_gym.core.type_aliases import AnyScenario, AnyScenarioInput
from mec_gym.support.checks import unknown_name_message
from mec_gym.support.files import PathLike, check_version, read_toml
from mec_gym.support.settings import Settings, merge_tables

SECTION_VERSION = 1
DEFAULT_SCENARIO = "default"


@dataclass(frozen=True)
class SectionScenario:
    """A named set of a task's parameters. It has the members that shared code reads from any task's scenario.

    Attributes:
        trace_paths: the files of measurements that it reads.
        has_function: whether it holds a function of the user's, which a stored result cannot rebuild safely.
    """

    name: str
    section: str
    parameters: Parameters
    trace_paths: ClassVar[tuple[str, ...]] = ()
    has_function: ClassVar[bool] = False

    def to_dict(self) -> dict[str, Any]:
        """Return the scenario as plain data that `scenario=` accepts."""
        return {"version": SECTION_VERSION, "name": self.name, self.section: self.parameters.model_dump(mode="json")}

    def with_trace_paths(self, paths: Sequence[PathLike]) -> Self:
        """Return the scenario with other trace files. This kind reads none, so it is unchanged."""
        return self


class ScenarioFormat:
    """The format of scenarios with one section, which holds a task's `Parameters`.

    Attributes:
        default: the scenario that is meant where none is named.
        presets: the names that stand for a scenario.
        suite: the presets that a board is scored on.
        tables: the tables that a scenario may have.
        variants: scenarios that give a task different spaces, each under a description of its difference.
    """

    def __init__(self, section: str, parameters: type[Parameters], presets: Mapping[str, Mapping[str, Any]]) -> None:
        self._section = section
        self._parameters = parameters
        self._preset_values = {DEFAULT_SCENARIO: {}, **presets}
        self.default = DEFAULT_SCENARIO
        self.presets: tuple[str, ...] = tuple(self._preset_values)
        self.suite = self.presets
        self.tables: tuple[str, ...] = (section,)
        self.variants: Mapping[str, AnyScenarioInput] = {"": DEFAULT_SCENARIO}

    def load(self, scenario: AnyScenarioInput, folder: PathLike = ".") -> AnyScenario:
        """Load a scenario from a preset's name, a TOML file or a dict. A relative path starts at `folder`."""
        source = scenario if isinstance(scenario, str | os.PathLike) else "scenario"
        values = self._read_values(scenario, Path(folder), seen_paths=())
        return self._parse(values, source)

    def recorded(self, stored: object, source: object) -> AnyScenario:
        """Rebuild the scenario that the file `source` recorded. Nothing that it names is read or imported."""
        if not isinstance(stored, Mapping):
            raise ValueError(f"{source} records the scenario {stored!r:.80}, where a table of keys should be.")
        values = dict(stored)
        check_version(source, values.pop("version", 1), SECTION_VERSION)
        return self._parse(values, source)

    def trusted(self, stored: object, source: Path, allow_import: bool) -> AnyScenario:
        """Rebuild a recorded scenario so that it can be played. A subclass imports code only if `allow_import`."""
        return self.recorded(stored, source)

    def with_key(self, written: AnyScenarioInput, key: str, value: object) -> AnyScenario:
        """Load the scenario `written` with one key, such as `battery.capacity_j`, set to `value`."""
        *table_names, last_name = key.split(".")
        change: dict[str, object] = {last_name: value}
        for name in reversed(table_names):
            change = {name: change}
        original = self.load(written)
        return self.load({"extends": written, "name": original.name, **change})

    def table_of(self, key: str) -> str | None:
        """Return the table that has this key, for the error message when the key is given as an option."""
        return self._section if key in self._parameters.model_fields else None

    def variant_of(self, scenario: AnyScenario) -> str:
        """Return the key of `variants` that describes this scenario."""
        return ""

    def is_other_system(self, trained_on: AnyScenario, scenario: AnyScenario) -> bool:
        """Return whether `scenario` is known to differ too much from the one that an agent was trained on."""
        return False

    def _read_values(self, scenario: object, folder: Path, seen_paths: tuple[Path, ...]) -> dict[str, Any]:
        """Return a scenario's keys, merged over those of the scenario that it extends.

        `seen_paths` are the files that extend this one, and serve to detect a cycle.
        """
        if isinstance(scenario, SectionScenario):
            scenario = scenario.to_dict()
        if isinstance(scenario, str) and scenario in self._preset_values:
            return {"name": scenario, self._section: self._preset_values[scenario]}

        if isinstance(scenario, Mapping):
            source = "The scenario"
            values = {"name": "custom", **scenario}
        else:
            path = self._find_file(scenario, folder)
            if path in seen_paths:
                raise ValueError(f"{path} extends itself, directly or through another file.")
            written = read_toml(path)
            if not written:
                raise ValueError(f"{path} is empty. `mec-gym scenario --env ID` prints a scenario to start from.")
            source = str(path)
            values = {"name": path.stem, **written}
            folder = path.parent
            seen_paths = (*seen_paths, path)

        check_version(source, values.pop("version", 1), SECTION_VERSION)
        base = values.pop("extends", None)
        if base is None:
            return values
        return merge_tables(self._read_values(base, folder, seen_paths), values)

    def _find_file(self, name: object, folder: Path) -> Path:
        if not isinstance(name, str | os.PathLike):
            raise ValueError(
                f"This task's scenario is a preset's name, or a TOML file or a dict with the table [{self._section}]. "
                f"Got a {type(name).__name__}."
            )
        path = folder / Path(name).expanduser()
        if not path.suffix and not path.is_file():
            raise ValueError(unknown_name_message("scenario", name, self.presets) + " Or give the path of a TOML file.")
        return path.resolve()

    def _parse(self, values: Mapping[str, Any], source: object) -> SectionScenario:
        """Validate the values against a pydantic model of the whole file, so that errors name the section too."""
        fields: dict[str, Any] = {"name": (str, "custom"), self._section: (self._parameters, ...)}
        file_model = create_model("ScenarioFile", __base__=Settings, **fields)
        parsed: Any = file_model.parse({self._section: {}, **values}, source)
        return SectionScenario(parsed.name, self._section, getattr(parsed, self._section))
