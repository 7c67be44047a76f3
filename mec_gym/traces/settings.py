"""Define and validate `Trace`: the keys of a scenario's `[trace]`, which are also the arguments of `read_trace`."""

import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeGuard, TypeVar

import numpy as np
from pydantic import BeforeValidator, SerializerFunctionWrapHandler, model_serializer, model_validator

from mec_gym.support.checks import check_choice, check_integer, check_number
from mec_gym.support.settings import Settings
from mec_gym.support.units import quantity_reader
from mec_gym.traces.column_selection import LINKS, Column, find_columns, has_three_gains
from mec_gym.traces.formats import Table, TableRequest, open_table
from mec_gym.traces.formats.unit_words import is_size_unit
from mec_gym.traces.size_names import SIZE_UNITS, parse_size_unit

TRACE_UNITS = ("linear", "db", "dbm", "w", "mw", "loss_db", "amplitude")
POWER_UNITS = ("dbm", "w", "mw")
MISSING_CHOICES = ("error", "hold", "drop", "dead")
# These keys are stored even when they have their default. See `Trace._omit_unused_optional_keys`.
_ALWAYS_STORED_KEYS = ("path", "columns", "unit", "offset_db", "missing", "rows", "variable", "task_column")

_Value = TypeVar("_Value")


def _is_list(value: object) -> TypeGuard[Sequence[object]]:
    """Return whether the value is a list, a tuple, an array or another sequence that is not text."""
    return isinstance(value, Sequence | np.ndarray) and not isinstance(value, str | bytes)


def _optional(read: Callable[[object], object]) -> BeforeValidator:
    """Return a validator that lets None pass, and gives any other value to `read`."""
    return BeforeValidator(lambda value: None if value is None else read(value))


def _read_by_link(read: Callable[[object], _Value], table: Mapping[object, object]) -> dict[str, _Value]:
    """Read a table whose keys are links, and return it in the order of `LINKS`.

    The key "user_ap" may also be written "User-AP" or "gain_user_ap".
    """
    key_by_link = {}
    for key in table:
        name = str(key).lower().replace("-", "_").removeprefix("gain_")
        key_by_link[check_choice("link", name, LINKS)] = key
    if not key_by_link or len(key_by_link) < len(table):
        raise ValueError(f"Name each measured link once, from {', '.join(LINKS)}. Got {table!r}.")
    return {link: read(table[key_by_link[link]]) for link in LINKS if link in key_by_link}


def _read_file(value: object) -> str:
    if isinstance(value, str | os.PathLike) and str(value):
        return os.fspath(value)
    raise ValueError(f"Expected a file's path, or one for each link, got {value!r:.80}.")


def _read_path(value: object) -> str | tuple[str, ...] | dict[str, str]:
    if isinstance(value, Mapping):
        return _read_by_link(_read_file, value)
    if _is_list(value) and len(value) > 0:
        return tuple(map(_read_file, value))
    return _read_file(value)


def _read_column(value: object) -> Column:
    if isinstance(value, str):
        return str(value)  # This makes a plain string of a NumPy string.
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return check_integer("A column's position", value, 0)
    raise ValueError(f"A column is a name, or a position counted from 0, got {value!r}.")


def _read_columns(value: object) -> tuple[Column, ...] | dict[str, Column]:
    if isinstance(value, Mapping):
        # An empty table says that the trace has task sizes and no links.
        return _read_by_link(_read_column, value) if value else {}
    if not _is_list(value) or len(value) != 3:
        raise ValueError(
            f"columns must list three links: user-helper, user-AP, helper-AP. Got {value!r}. "
            "For fewer, name each link, as in {'user_ap': 'RSRP'}."
        )
    return tuple(map(_read_column, value))


def _read_link_column(value: object) -> Column | tuple[Column, ...]:
    if _is_list(value) and len(value) > 0:
        return tuple(map(_read_column, value))
    return _read_column(value)


def _read_unit(value: object) -> object:
    if str(value).lower() not in TRACE_UNITS:
        # The closest name is not suggested, because it may mislead: "dbm" is closest to "dBW", but is 30 dB off.
        raise ValueError(f"Unknown unit {value!r}. Choose from: {', '.join(TRACE_UNITS)}.")
    return value


def _read_missing(value: object) -> str:
    return check_choice("missing", value, MISSING_CHOICES)


def _read_task_unit(value: object) -> str:
    """Return the standard spelling of a unit of size: "bytes" gives "B". An ambiguous one such as "kb" is refused."""
    text = str(value).strip()
    choices = ", ".join(SIZE_UNITS)
    if not is_size_unit(text):
        raise ValueError(f"Unknown unit of size {value!r}. Choose from: {choices}.")
    meanings = parse_size_unit(text).meanings
    if len(meanings) > 1:
        raise ValueError(f"{value!r} is ambiguous. Choose from: {choices}.")
    return meanings[0]


def _read_rows(value: object) -> tuple[int, int]:
    if not _is_list(value) or len(value) != 2:
        raise ValueError(f"rows must be [start, stop], got {value!r}.")
    start = check_integer("The start of `rows`", value[0], 0)
    stop = check_integer("The stop of `rows`", value[1], 0)
    return start, stop


def _read_transmit_dbm(value: object) -> float | tuple[float, ...]:
    read_level = quantity_reader("level", -200, 200)
    if _is_list(value):
        return tuple(map(read_level, value))
    return read_level(value)


def _read_missing_values(value: object) -> tuple[float | str, ...]:
    marks = value if _is_list(value) else [value]
    return tuple(
        mark if isinstance(mark, str) else check_number("A missing value", mark, -1e308, 1e308) for mark in marks
    )


class Trace(Settings):
    """Which files to replay, and how to read them. `read_trace` describes every key that is not listed here.

    Attributes:
        task_column: the column of task sizes, which is in the first file.
        task_unit: the unit of those sizes, if they are not in bits and the file does not state their unit.
    """

    path: Annotated[str | tuple[str, ...] | dict[str, str], BeforeValidator(_read_path)]
    columns: Annotated[tuple[Column, ...] | dict[str, Column] | None, _optional(_read_columns)] = None
    unit: Annotated[str | None, _optional(_read_unit)] = None
    offset_db: Annotated[float, BeforeValidator(quantity_reader("decibel", -1000, 1000))] = 0.0
    missing: Annotated[str, BeforeValidator(_read_missing)] = "error"
    rows: Annotated[tuple[int, int] | None, _optional(_read_rows)] = None
    variable: str | None = None
    task_column: Annotated[Column | None, _optional(_read_column)] = None
    transmit_dbm: Annotated[float | tuple[float, ...] | None, _optional(_read_transmit_dbm)] = None
    missing_values: Annotated[tuple[float | str, ...] | None, _optional(_read_missing_values)] = None
    transpose: bool | None = None
    header: bool | None = None
    link_column: Annotated[Column | tuple[Column, ...] | None, _optional(_read_link_column)] = None
    value_column: Annotated[Column | None, _optional(_read_column)] = None
    time_column: Annotated[Column | None, _optional(_read_column)] = None
    time_step: Annotated[float | None, _optional(quantity_reader("plain", 1e-12, 1e18))] = None
    task_unit: Annotated[str | None, _optional(_read_task_unit)] = None

    @model_validator(mode="after")
    def _check_keys_agree(self) -> "Trace":
        """Refuse keys that contradict each other, or that disagree about the number of links."""
        link_count = len(self.stated_links)
        file_count = len(self.paths)
        if self.columns == {}:
            if self.task_column is None:
                raise ValueError(f"columns names no link. Name some of {', '.join(LINKS)}, or give a task_column.")
            if not isinstance(self.path, str) or self.link_column is not None or self.value_column is not None:
                raise ValueError("Tasks alone come from one file, with no link_column or value_column.")

        if isinstance(self.path, dict) and self.columns is not None:
            path_links = ", ".join(self.path)
            column_links = ", ".join(self.columns if isinstance(self.columns, dict) else LINKS)
            if path_links != column_links:
                raise ValueError(f"path has the links {path_links}, but columns has {column_links}.")
        if file_count not in (1, link_count):
            raise ValueError(
                f"path lists {file_count} files for {link_count} link(s). Give one for each link, or name their "
                "links, as in {'user_ap': 'a.csv', 'helper_ap': 'b.csv'}."
            )
        if link_count and isinstance(self.transmit_dbm, tuple) and len(self.transmit_dbm) != link_count:
            raise ValueError(f"transmit_dbm must be one number, or one for each of the {link_count} measured link(s).")

        if self.time_step is not None and self.time_column is None:
            raise ValueError("time_step needs a time_column.")
        if self.value_column is not None and self.link_column is None:
            if file_count < link_count:
                raise ValueError(
                    "value_column is for a table in which each row is a packet, so it needs a link_column; "
                    "or a file for each link."
                )
            if self.columns is not None:
                raise ValueError("columns and value_column both name the readings. Give one, or add a link_column.")
        return self

    @model_serializer(mode="wrap")
    def _omit_unused_optional_keys(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Leave out the keys that have their default, except `_ALWAYS_STORED_KEYS`.

        A stored run resumes only if its settings are written exactly as before. So a key that an earlier release did
        not have must not appear until it is used.
        """
        fields = type(self).model_fields
        values = dump(self)
        return {
            key: value for key, value in values.items() if key in _ALWAYS_STORED_KEYS or value != fields[key].default
        }

    def __hash__(self) -> int:
        # The default hash would fail on `path` and `columns`, which may be dicts.
        return hash((self.paths, self.stated_links, self.rows))

    @property
    def paths(self) -> tuple[str, ...]:
        """The one file, or the file of each measured link."""
        if isinstance(self.path, str):
            return (self.path,)
        if isinstance(self.path, dict):
            return tuple(self.path.values())
        return self.path

    @property
    def links(self) -> tuple[int, ...]:
        """The measured links, as positions in `LINKS`. A scenario draws the others.

        If the keys name a `task_column` and say nothing about gains, the file is opened to see whether it has any.
        """
        if not self._may_have_only_tasks:
            return self.stated_links
        path, request = self.requests()[0]
        table = open_table(path, request)
        return self.resolved(table).stated_links

    @property
    def stated_links(self) -> tuple[int, ...]:
        """The links that `path` or `columns` names, as positions in `LINKS`, or all three if neither is a dict."""
        if isinstance(self.path, dict):
            names = tuple(self.path)
        elif isinstance(self.columns, dict):
            names = tuple(self.columns)
        else:
            names = LINKS
        return tuple(LINKS.index(name) for name in names)

    @property
    def key_columns(self) -> tuple[Column, ...]:
        """The value of `link_column`, always as a tuple."""
        if self.link_column is None:
            return ()
        if isinstance(self.link_column, tuple):
            return self.link_column
        return (self.link_column,)

    @property
    def _may_have_only_tasks(self) -> bool:
        """Whether the trace is one file with a `task_column`, and no key says that the file also has gains."""
        gain_keys = (self.columns, self.unit, self.transmit_dbm, self.link_column)
        mentions_gains = any(value is not None for value in gain_keys) or self.offset_db != 0
        return self.task_column is not None and isinstance(self.path, str) and not mentions_gains

    def resolved(self, table: Table) -> "Trace":
        """Return the trace, with `columns` set to {} if `table`, its first file, turns out to have only task sizes."""
        if not self._may_have_only_tasks:
            return self
        reserved = find_columns(table, self.task_column, self.time_column)
        if has_three_gains(table, reserved):
            return self
        return self.model_copy(update={"columns": {}})

    def columns_in(self, file_index: int) -> list[Column] | None:
        """Return the entries of `columns` that refer to the file `paths[file_index]`, or None if it is not set."""
        if self.columns is None:
            return None
        columns = list(self.columns.values() if isinstance(self.columns, dict) else self.columns)
        if len(self.paths) == 1:
            return columns
        return columns[file_index : file_index + 1]

    def requests(self) -> list[tuple[Path, TableRequest]]:
        """Return the path of each file, with the settings that `open_table` needs to find the table in it."""
        return [(Path(path).expanduser(), self._request_for(index)) for index, path in enumerate(self.paths)]

    def _request_for(self, file_index: int) -> TableRequest:
        # In these two lists, None stands for a key that is not set.
        reading_columns: list[Column | None] = []
        if self.link_column is None:
            reading_columns += self.columns_in(file_index) or []
            reading_count = len(self.stated_links) // len(self.paths)
        else:
            reading_count = 1  # Among packets, `columns` names links, and all their readings are in one column.
        reading_columns.append(self.value_column)

        side_columns = [*self.key_columns, self.time_column]
        if file_index == 0:
            side_columns.append(self.task_column)

        all_columns = reading_columns + side_columns
        has_one_series = len(self.paths) >= len(self.stated_links) or self._may_have_only_tasks
        return TableRequest(
            self.variable,
            self.transpose,
            self.header,
            names=tuple(column for column in all_columns if isinstance(column, str)),
            side_names=tuple(column for column in side_columns if isinstance(column, str)),
            gain_columns=reading_count,
            one_column=has_one_series and all(column in (None, 0) for column in all_columns),
            ragged_rows_missing=self.missing != "error",
        )

    def with_paths(self, paths: Sequence[str | os.PathLike[str]]) -> "Trace":
        """Return the same trace, read from `paths`, which replace `self.paths` one for one."""
        if not _is_list(paths) or len(paths) != len(self.paths):
            raise ValueError(f"The trace has {len(self.paths)} file(s), so give a list of as many. Got {paths!r}.")
        files = tuple(map(_read_file, paths))
        if isinstance(self.path, str):
            return self.model_copy(update={"path": files[0]})
        if isinstance(self.path, dict):
            return self.model_copy(update={"path": dict(zip(self.path, files, strict=True))})
        return self.model_copy(update={"path": files})


def map_paths(change: Callable[[object], object], path: object) -> object:
    """Apply `change` to each file in a value of the key `path`, which may be one file, a list or a table by link."""
    if isinstance(path, Mapping):
        return {link: change(file) for link, file in path.items()}
    if _is_list(path):
        return tuple(map(change, path))
    return change(path)
