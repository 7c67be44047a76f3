"""Defines the flags that choose a scenario or describe a trace, which is a file of measured channels or tasks."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from mec_gym.core.scenario_format import ScenarioFormat
from mec_gym.scenarios import ALL_PRESETS, Scenario, ScenarioLike, load_scenario
from mec_gym.tasks import default_scenario, entry_of
from mec_gym.traces.column_selection import LINKS, Column
from mec_gym.traces.settings import POWER_UNITS, Trace
from mec_gym.traces.size_names import SIZE_UNITS

# A marker of this magnitude or more, such as "inf", is kept as a word.
_MAX_MARKER = 1e308


def _scenario_option(help_text: str) -> object:
    return typer.Option(help=help_text, rich_help_panel="Scenario", show_default=False)


def _trace_option(help_text: str, *names: str) -> object:
    return typer.Option(*names, help=help_text, rich_help_panel="Reading a trace", show_default=False)


@dataclasses.dataclass
class ScenarioFlags:
    """The values of `--scenario` and of the trace's flags. A flag that was not given is None."""

    scenario: Annotated[
        str | None,
        _scenario_option(
            f"The hardware, channels and workload: a TOML file, or one of the presets {', '.join(ALL_PRESETS)}."
        ),
    ] = None
    trace: Annotated[
        list[str] | None,
        _scenario_option(
            "A file of measured channel gains, to replay in place of the scenario's random channels. If each link has "
            "its own file, repeat the flag, as in --trace user_ap=FILE."
        ),
    ] = None
    columns: Annotated[
        str | None,
        _trace_option(
            "The three columns that hold the user-helper, user-AP and helper-AP links, as names or as positions from "
            "0, with commas. AP is the access point. For fewer links, write user_ap=NAME. For a file without gains, "
            "write none."
        ),
    ] = None
    unit: Annotated[
        str | None,
        _trace_option(
            "What the values are: linear or db for power gains; dbm, w or mw for received power; loss_db for path "
            "loss; or amplitude."
        ),
    ] = None
    transmit_dbm: Annotated[
        str | None,
        _trace_option(
            "If the values are received power, the transmit power in dBm: one number, or one for each link with commas."
        ),
    ] = None
    offset_db: Annotated[float | None, _trace_option("A number of decibels to add to every gain.")] = None
    missing: Annotated[
        str | None,
        _trace_option(
            "What to do where a value is missing: error (stop), hold (repeat the last value), drop (skip that time "
            "block) or dead (give the link zero gain)."
        ),
    ] = None
    missing_values: Annotated[
        list[str] | None, _trace_option("Numbers or words that mark a lost reading, such as -200,127.")
    ] = None
    rows: Annotated[
        str | None, _trace_option("Keep only the time blocks START:STOP, counted from 0 as in a Python slice.")
    ] = None
    variable: Annotated[
        str | None,
        _trace_option(
            "In a file with several tables, the sheet, matrix, data set or struct field to read, such as run.h."
        ),
    ] = None
    transpose: Annotated[
        bool | None,
        _trace_option("Whether each row is a link, and each column a time block.", "--transpose/--no-transpose"),
    ] = None
    header: Annotated[
        bool | None,
        _trace_option(
            "Whether the first row names the columns. Needed only if that row consists of numbers.",
            "--header/--no-header",
        ),
    ] = None
    link_column: Annotated[
        list[str] | None,
        _trace_option("For a log with one row for each packet, the columns that identify its link, such as tx,rx."),
    ] = None
    value_column: Annotated[
        str | None, _trace_option("The column of readings, in a log of packets or in each link's own file.")
    ] = None
    time_column: Annotated[
        str | None,
        _trace_option(
            "The column of timestamps. With it, links that report at different times are resampled together."
        ),
    ] = None
    time_step: Annotated[
        float | None,
        _trace_option(
            "The interval of that resampling, in the unit of the timestamps. By default it is the median gap between "
            "the readings of the slowest link."
        ),
    ] = None
    task_column: Annotated[
        str | None, _trace_option("The column of task sizes to replay. The file need not hold any gains.")
    ] = None
    task_unit: Annotated[
        str | None,
        _trace_option(
            f"The unit of the task sizes: {', '.join(SIZE_UNITS)}. By default it is the unit that the file states, or "
            "else bit."
        ),
    ] = None

    @property
    def any_given(self) -> bool:
        return any(value is not None for value in vars(self).values())

    @property
    def describes_trace(self) -> bool:
        return any(value is not None for name, value in vars(self).items() if name != "scenario")

    def resolve(self, default: ScenarioLike) -> Scenario:
        """Load the three-node scenario that the flags describe. Without `--scenario`, it starts from `default`."""
        base = default if self.scenario is None else self.scenario
        return load_scenario(self._with_trace(base))

    def task_options(self, env_id: str) -> dict[str, Any]:
        """Return the option `scenario` for this task, or no options if none of these flags was given."""
        if not self.any_given:
            return {}
        task_class = entry_of(env_id).task
        scenario_format = task_class.scenario_format()
        base = default_scenario(task_class) if self.scenario is None else self.scenario
        return {"scenario": scenario_format.load(self.with_trace_in_format(scenario_format, base))}

    def with_trace_in_format(self, scenario_format: ScenarioFormat, base: ScenarioLike) -> ScenarioLike:
        """Apply the trace's flags to a scenario of any task. A format that has no trace refuses them."""
        if not self.describes_trace:
            return base
        if "trace" not in scenario_format.tables:
            raise ValueError(
                "This task's scenarios have no trace, so leave out --trace and the flags that describe it."
            )
        return self._with_trace(base)

    def _with_trace(self, base: ScenarioLike) -> ScenarioLike:
        """Return a scenario that extends `base` with the trace that the flags describe.

        The result is a table as a user would write it, not a loaded scenario, so that a curve can extend it further.
        """
        loaded_base = load_scenario(base)
        changes = self._trace_changes(loaded_base.trace)
        if self.trace:
            files = _by_link("--trace", self.trace)
            path = self._trace_path(files, loaded_base.trace)
            # The base's range of rows belongs to its own files, so it is cleared.
            trace = {"path": path, "rows": None, **changes}
            return {"extends": base, "name": _scenario_name(files), "trace": trace}

        if not changes:
            return base
        if loaded_base.trace is None:
            first_flag = flag_name(next(iter(changes)))
            raise ValueError(f"{first_flag} describes a trace. Give one with --trace.")
        return {"extends": base, "name": loaded_base.name, "trace": changes}

    def _trace_path(self, files: list[str] | dict[str, str], base_trace: Trace | None) -> object:
        """Return the trace's key `path` for the files of `--trace`."""
        if isinstance(files, dict):
            return files
        if base_trace is not None and self.columns is None and len(base_trace.paths) == len(files):
            # The files are other recordings of the same links, so each takes the place of one of the base's files.
            return base_trace.with_paths(files).path
        if len(files) == 1:
            return files[0]
        return files

    def _trace_changes(self, base_trace: Trace | None) -> dict[str, Any]:
        """Return the keys of the trace that the flags set, parsed from their texts."""
        # In a log of packets, `columns` names links, so an id such as 007 must not be read as a position.
        base_has_packets = base_trace is not None and base_trace.link_column is not None
        has_packets = self.link_column is not None or base_has_packets
        parse_link = str if has_packets else _parse_column

        parsers: dict[str, Callable[[Any], object]] = {
            "columns": lambda text: _parse_columns(text, parse_link),
            "rows": _parse_row_range,
            "transmit_dbm": lambda text: _split_at_commas([text]) if "," in text else text,
            "missing_values": lambda texts: [_parse_marker(marker) for marker in _split_at_commas(texts)],
            "link_column": lambda texts: [_parse_column(name) for name in _split_at_commas(texts)],
            "value_column": _parse_column,
            "time_column": _parse_column,
            "task_column": _parse_column,
        }
        changes = {}
        for key, value in vars(self).items():
            if value is not None and key in Trace.model_fields:
                changes[key] = parsers[key](value) if key in parsers else value

        # Only received power has a transmit power, so any other unit clears the base's.
        if self.unit is not None and self.unit.lower() not in POWER_UNITS:
            changes.setdefault("transmit_dbm", None)
        return changes


def flag_name(key: str) -> str:
    """Return the flag for a key, such as `--task-bits` for `task_bits`."""
    return "--" + key.replace("_", "-")


def _scenario_name(files: list[str] | dict[str, str]) -> str:
    """Name a scenario after the first of its trace's files."""
    paths = list(files.values()) if isinstance(files, dict) else files
    return Path(paths[0].removesuffix(".gz")).stem


def _split_at_commas(texts: list[str]) -> list[str]:
    parts = []
    for text in texts:
        parts += [part.strip() for part in text.split(",")]
    return parts


def _by_link(flag: str, parts: list[str]) -> list[str] | dict[str, str]:
    """Return `{link: value}` if the parts have the form `LINK=VALUE`, or the parts themselves if none has."""
    values_by_link = {}
    for part in parts:
        key, equals_sign, value = part.partition("=")
        link = key.lower().replace("-", "_")
        if equals_sign and link in LINKS:
            values_by_link[link] = value

    if not values_by_link:
        return parts
    if len(values_by_link) < len(parts):
        raise ValueError(f"In {flag}, name every link or none, and each once, from {', '.join(LINKS)}. Got {parts}.")
    return values_by_link


def _parse_columns(text: str, parse_link: Callable[[str], Column]) -> list[Column] | dict[str, Column]:
    """Parse `--columns`. The word "none" gives an empty dict, which means that the file holds no gains."""
    if text.strip().lower() == "none":
        return {}
    names = _by_link("--columns", _split_at_commas([text]))
    if isinstance(names, dict):
        return {link: parse_link(name) for link, name in names.items()}
    if len(names) != len(LINKS):
        raise ValueError(
            f"--columns must list three links: user-helper, user-AP, helper-AP. Got {text!r}. For fewer, name each "
            f"from {', '.join(LINKS)}, as in --columns user_ap=RSRP."
        )
    return [parse_link(name) for name in names]


def _parse_column(text: str) -> Column:
    """Return a column's position if the text is a whole number, and otherwise its name."""
    text = text.strip()
    return int(text) if text.isdecimal() else text


def _parse_marker(text: str) -> float | str:
    """Parse one entry of `--missing-values`. Only a finite number becomes a float, so "nan" and "inf" stay words."""
    try:
        number = float(text)
    except ValueError:
        return text
    return number if abs(number) < _MAX_MARKER else text


def _parse_row_range(text: str) -> list[int]:
    start, _, stop = text.partition(":")
    start = start or "0"
    if not (start.isdecimal() and stop.isdecimal()):
        raise ValueError(f"--rows must be START:STOP, such as 0:400, got {text!r}.")
    return [int(start), int(stop)]
