"""The flags that choose a scenario or describe a trace."""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from mec_gym.scenarios import PRESETS, Scenario, ScenarioLike, load_scenario


def _scenario(text: str) -> object:
    return typer.Option(help=text, rich_help_panel="Scenario", show_default=False)


@dataclasses.dataclass
class ScenarioFlags:
    scenario: Annotated[str | None, _scenario(f"A TOML file, or a preset: {', '.join(PRESETS)}.")] = None
    trace: Annotated[Path | None, _scenario("Measured gains to replay: text, .npy, .npz or .mat.")] = None
    columns: Annotated[str | None, _scenario("The trace's user-helper,user-AP,helper-AP names or positions.")] = None
    unit: Annotated[str | None, _scenario("The trace's unit: linear or db.")] = None
    offset_db: Annotated[float | None, _scenario("Added to the trace's gains.")] = None
    missing: Annotated[str | None, _scenario("For rows that lack a value: error, hold or drop.")] = None
    rows: Annotated[str | None, _scenario("START:STOP, the trace's rows to keep, counted from 0.")] = None
    variable: Annotated[str | None, _scenario("The matrix to read from an .npz or .mat trace.")] = None
    task_column: Annotated[str | None, _scenario("The trace's column of task sizes, in bits.")] = None

    @property
    def given(self) -> bool:
        return any(value is not None for value in vars(self).values())

    def resolve(self, default: ScenarioLike) -> Scenario:
        base = load_scenario(default if self.scenario is None else self.scenario)
        changes = {
            "path": self.trace and str(self.trace),
            "columns": None if self.columns is None else [_column(name) for name in self.columns.split(",")],
            "rows": None if self.rows is None else _row_range(self.rows),
            "task_column": self.task_column and _column(self.task_column),
            **{name: getattr(self, name) for name in ("unit", "offset_db", "missing", "variable")},
        }
        changes = {name: value for name, value in changes.items() if value is not None}
        if changes and base.trace is None and self.trace is None:
            raise ValueError(f"--{next(iter(changes)).replace('_', '-')} describes a trace. Give one with --trace.")
        if self.trace is not None:
            return load_scenario({"extends": base, "name": self.trace.stem, "trace": {"rows": None, **changes}})
        return load_scenario({"extends": base, "name": base.name, "trace": changes}) if changes else base


def _column(text: str) -> str | int:
    return int(text) if text.strip().isdecimal() else text.strip()


def _row_range(text: str) -> list[int]:
    start, _, stop = text.partition(":")
    if not ((start or "0").isdecimal() and stop.isdecimal()):
        raise ValueError(f"--rows must be START:STOP, such as 0:400, got {text!r}.")
    return [int(start or 0), int(stop)]
