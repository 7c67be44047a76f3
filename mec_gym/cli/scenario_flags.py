"""The flags that choose a scenario or describe a trace."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

from mec_gym.core.scenario_format import ScenarioFormat
from mec_gym.scenarios import ALL_PRESETS, Scenario, ScenarioLike, load_scenario
from mec_gym.tasks import entry_of
from mec_gym.traces.column_selection import LINKS, Column
from mec_gym.traces.settings import POWER_UNITS, Trace
from mec_gym.traces.size_names import SIZE_UNITS


def _scenario(text: str) -> object:
    return typer.Option(help=text, rich_help_panel="Scenario", show_default=False)


def _trace(text: str, *names: str) -> object:
    return typer.Option(*names, help=text, rich_help_panel="Reading a trace", show_default=False)


@dataclasses.dataclass
class ScenarioFlags:
    scenario: Annotated[str | None, _scenario(f"A TOML file, or a preset: {', '.join(ALL_PRESETS)}.")] = None
    trace: Annotated[
        list[str] | None, _scenario("Measured gains to replay. Repeat it for a file a link, perhaps as user_ap=FILE.")
    ] = None
    columns: Annotated[
        str | None,
        _trace("Names or positions of user-helper,user-AP,helper-AP; for fewer links, user_ap=NAME; or none."),
    ] = None
    unit: Annotated[str | None, _trace("linear, db, dbm, w, mw, loss_db or amplitude.")] = None
    transmit_dbm: Annotated[
        str | None, _trace("For dbm, w and mw, the power sent: one number, or one for each link.")
    ] = None
    offset_db: Annotated[float | None, _trace("Added to the gains.")] = None
    missing: Annotated[str | None, _trace("Where a value is missing: error, hold, drop or dead.")] = None
    missing_values: Annotated[list[str] | None, _trace("What marks a lost reading, such as -200,127.")] = None
    rows: Annotated[str | None, _trace("START:STOP, the blocks to keep, counted from 0.")] = None
    variable: Annotated[str | None, _trace("The sheet, matrix, data set or struct field, such as run.h.")] = None
    transpose: Annotated[bool | None, _trace("Each row is a link.", "--transpose/--no-transpose")] = None
    header: Annotated[bool | None, _trace("The first row of numbers is a header.", "--header/--no-header")] = None
    link_column: Annotated[list[str] | None, _trace("For a row a packet, what names its link, such as tx,rx.")] = None
    value_column: Annotated[str | None, _trace("The readings, among packets or in each link's file.")] = None
    time_column: Annotated[str | None, _trace("Puts links that report at uneven times on one clock.")] = None
    time_step: Annotated[float | None, _trace("That clock's step. By default the slowest link's median gap.")] = None
    task_column: Annotated[str | None, _trace("The column of task sizes. It needs no gains beside it.")] = None
    task_unit: Annotated[
        str | None, _trace(f"The sizes' unit: {', '.join(SIZE_UNITS)}. By default the file's, or else bit.")
    ] = None

    @property
    def given(self) -> bool:
        return any(value is not None for value in vars(self).values())

    @property
    def describes_trace(self) -> bool:
        return any(value is not None for name, value in vars(self).items() if name != "scenario")

    def resolve(self, default: ScenarioLike) -> Scenario:
        return load_scenario(self.edited(default if self.scenario is None else self.scenario))

    def for_task(self, env_id: str) -> dict[str, Any]:
        """The option `scenario`, if any of these flags is given."""
        if not self.given:
            return {}
        scenario_format = entry_of(env_id).task.scenario_format()
        written = scenario_format.default if self.scenario is None else self.scenario
        return {"scenario": scenario_format.load(self.with_trace(scenario_format, written))}

    def with_trace(self, scenario_format: ScenarioFormat, written: Any) -> Any:
        """As `edited`, for a task's own format."""
        if not self.describes_trace:
            return written
        if "trace" not in scenario_format.tables:
            raise ValueError(
                "This task's scenarios have no trace, so leave out --trace and the flags that describe it."
            )
        return self.edited(written)

    def edited(self, written: ScenarioLike) -> ScenarioLike:
        """A scenario with the trace that the flags describe. It stays as written, so a curve can extend it."""
        base = load_scenario(written)
        changes = self._changes(base.trace)
        if not self.trace:
            if changes and base.trace is None:
                raise ValueError(f"--{next(iter(changes)).replace('_', '-')} describes a trace. Give one with --trace.")
            return {"extends": written, "name": base.name, "trace": changes} if changes else written
        files = _by_link("--trace", self.trace)
        name = Path(next(iter(files.values() if isinstance(files, dict) else files)).removesuffix(".gz")).stem
        if isinstance(files, list) and base.trace and self.columns is None and len(base.trace.paths) == len(files):
            path: object = base.trace.with_paths(files).path  # Other recordings of the same links.
        else:
            path = files[0] if isinstance(files, list) and len(files) == 1 else files
        return {"extends": written, "name": name, "trace": {"path": path, "rows": None, **changes}}

    def _changes(self, before: Trace | None) -> dict[str, Any]:
        changes = {key: value for key, value in vars(self).items() if value is not None and key in Trace.model_fields}
        # Among packets `columns` names links, and an id such as 007 is no position.
        are_links = self.link_column is not None or (before is not None and before.link_column is not None)
        readers: dict[str, Any] = {
            "columns": lambda text: _columns(text, str if are_links else _column),
            "rows": _row_range,
            "transmit_dbm": lambda text: _listed([text]) if "," in text else text,
            "missing_values": lambda texts: [_number_or_word(mark) for mark in _listed(texts)],
            "link_column": lambda texts: [_column(name) for name in _listed(texts)],
            **dict.fromkeys(("value_column", "time_column", "task_column"), _column),
        }
        changes = {key: readers[key](value) if key in readers else value for key, value in changes.items()}
        if self.unit is not None and self.unit.lower() not in POWER_UNITS:
            changes.setdefault("transmit_dbm", None)
        return changes


def _listed(texts: list[str]) -> list[str]:
    return [part.strip() for text in texts for part in text.split(",")]


def _by_link(flag: str, parts: list[str]) -> list[str] | dict[str, str]:
    pairs = [part.partition("=") for part in parts]
    named = {link: value for key, sign, value in pairs if sign and (link := key.lower().replace("-", "_")) in LINKS}
    if named and len(named) < len(parts):
        raise ValueError(f"In {flag}, name every link or none, and each once, from {', '.join(LINKS)}. Got {parts}.")
    return named or parts


def _columns(text: str, read: Any) -> list[Column] | dict[str, Column]:
    if text.strip().lower() == "none":
        return {}
    names = _by_link("--columns", _listed([text]))
    if isinstance(names, list) and len(names) != 3:
        raise ValueError(
            f"--columns must list three links: user-helper, user-AP, helper-AP. Got {text!r}. For fewer, name each "
            f"from {', '.join(LINKS)}, as in --columns user_ap=RSRP."
        )
    return {link: read(name) for link, name in names.items()} if isinstance(names, dict) else list(map(read, names))


def _column(text: str) -> Column:
    return int(text) if text.strip().isdecimal() else text.strip()


def _number_or_word(text: str) -> float | str:
    try:
        return float(text) if abs(float(text)) < 1e308 else text
    except ValueError:
        return text


def _row_range(text: str) -> list[int]:
    start, _, stop = text.partition(":")
    if not ((start or "0").isdecimal() and stop.isdecimal()):
        raise ValueError(f"--rows must be START:STOP, such as 0:400, got {text!r}.")
    return [int(start or 0), int(stop)]
