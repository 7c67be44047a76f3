"""Flags that several commands share, and the environment they describe."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from mec_gym.envs import DEFAULT_ENV, TASKS
from mec_gym.scenarios import PRESETS, Scenario, ScenarioLike, load_scenario

Json = Annotated[bool, typer.Option("--json", help="Print JSON, in SI units.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing files.")]
AllowPickle = Annotated[
    bool, typer.Option("--allow-pickle", help="Load Stable-Baselines3 .zip files, which can run any code.")
]
POLICY_HELP = "A built-in name, a run folder, a policy .npz, a Stable-Baselines3 .zip, or module:function."


def _flag(panel: str, text: str) -> Any:
    return typer.Option(help=text, rich_help_panel=panel, show_default=False)


_scenario, _env = functools.partial(_flag, "Scenario"), functools.partial(_flag, "Environment")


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


@dataclasses.dataclass
class EnvFlags:
    env: Annotated[str | None, _env(f"{', '.join(TASKS)}. The first is the default.")] = None
    power: Annotated[str | None, _env("agent (the default), or minimal to have powers derived.")] = None
    late_price: Annotated[float | None, _env("Joules per late bit; 2.4e-5 for the paper's system.")] = None
    episode_blocks: Annotated[int | None, _env("Blocks in an episode; by default 100.")] = None
    control: Annotated[str | None, _env("MecDeadline-v0: amount (the default) or allocation.")] = None
    job_bits: Annotated[float | None, _env("MecDeadline-v0: the job's size; by default 1e6.")] = None
    deadline_blocks: Annotated[int | None, _env("MecDeadline-v0: by default 10.")] = None
    users: Annotated[int | None, _env("MecPairing-v0: by default 6.")] = None
    helpers: Annotated[int | None, _env("MecPairing-v0: by default 4.")] = None

    def resolve(self, where: ScenarioFlags, run: Mapping[str, Any] | None = None) -> tuple[str, dict[str, Any]]:
        """The id and options that the flags ask for. Where they are silent, those of a run's settings hold."""
        options = {name: value for name, value in vars(self).items() if value is not None}
        env_id = options.pop("env", run["env_id"] if run else DEFAULT_ENV).removeprefix("mec_gym:")
        inherited = dict(run["options"]) if run and run["env_id"] == env_id else {}
        if where.scenario is not None:  # The default price belongs to the scenario's system.
            inherited.pop("late_price", None)
        if where.given:
            options["scenario"] = where.resolve(inherited.get("scenario", "rayleigh"))
        return env_id, inherited | options


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each dataclass argument of `command` as that class's fields."""
    own = inspect.signature(command).parameters
    groups = {name: p.annotation for name, p in own.items() if p.annotation in (ScenarioFlags, EnvFlags)}
    parameters = [p for name, p in own.items() if name not in groups]
    parameters += [p for group in groups.values() for p in inspect.signature(group).parameters.values()]

    def spread(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in dataclasses.fields(group)})
        command(**values)

    spread.__name__, spread.__doc__ = command.__name__, command.__doc__
    spread.__annotations__ = {p.name: p.annotation for p in parameters}
    spread.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return spread


def _column(text: str) -> str | int:
    return int(text) if text.strip().isdecimal() else text.strip()


def _row_range(text: str) -> list[int]:
    start, _, stop = text.partition(":")
    if not ((start or "0").isdecimal() and stop.isdecimal()):
        raise ValueError(f"--rows must be START:STOP, such as 0:400, got {text!r}.")
    return [int(start or 0), int(stop)]
