"""What a user says about a trace: the keys of `[trace]`, which are also the arguments of `read_trace`."""

import numbers
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, SerializerFunctionWrapHandler, model_serializer, model_validator

from mec_gym.support.checks import choice, real, whole
from mec_gym.support.settings import Settings
from mec_gym.support.units import quantity
from mec_gym.traces.column_selection import LINKS, Column, find_columns, has_three_gains
from mec_gym.traces.formats import Table, TableRequest, open_table
from mec_gym.traces.formats.unit_words import SIZE_UNIT
from mec_gym.traces.size_names import SIZE_UNITS, size_unit

TRACE_UNITS = ("linear", "db", "dbm", "w", "mw", "loss_db", "amplitude")
POWER_UNITS = ("dbm", "w", "mw")
MISSING_WAYS = ("error", "hold", "drop", "dead")
_RELEASED_KEYS = ("path", "columns", "unit", "offset_db", "missing", "rows", "variable", "task_column")


def _is_list(value: object) -> bool:
    return isinstance(value, Sequence | np.ndarray) and not isinstance(value, str | bytes)


def _optional(read: Callable[[Any], object]) -> BeforeValidator:
    return BeforeValidator(lambda value: None if value is None else read(value))


def _by_link(read: Callable[[Any], object], values: Mapping[Any, object]) -> dict[str, object]:
    """A table keyed by links, in the links' order."""
    found = {choice("link", re.sub("^gain_", "", str(key).lower().replace("-", "_")), LINKS): key for key in values}
    if not found or len(found) < len(values):
        raise ValueError(f"Name each measured link once, from {', '.join(LINKS)}. Got {values!r}.")
    return {link: read(values[found[link]]) for link in LINKS if link in found}


def _file(value: object) -> str:
    if isinstance(value, str | os.PathLike) and str(value):
        return os.fspath(value)
    raise ValueError(f"Expected a file's path, or one for each link, got {value!r:.80}.")


def _files(value: Any) -> object:
    if isinstance(value, Mapping):
        return _by_link(_file, value)
    return tuple(map(_file, value)) if _is_list(value) and len(value) else _file(value)


def _column(value: object) -> Column:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return whole("A column's position", value, 0)
    raise ValueError(f"A column is a name, or a position counted from 0, got {value!r}.")


def _columns(value: Any) -> object:
    if isinstance(value, Mapping):
        return _by_link(_column, value) if value else {}
    if not _is_list(value) or len(value) != 3:
        raise ValueError(
            f"columns must list three links: user-helper, user-AP, helper-AP. Got {value!r}. "
            "For fewer, name each link, as in {'user_ap': 'RSRP'}."
        )
    return tuple(map(_column, value))


def _key_columns(value: Any) -> object:
    return tuple(map(_column, value)) if _is_list(value) and len(value) else _column(value)


def _unit(value: object) -> object:
    if str(value).lower() not in TRACE_UNITS:
        # No nearest name is offered: the nearest to "dBW" is 30 dB off.
        raise ValueError(f"Unknown unit {value!r}. Choose from: {', '.join(TRACE_UNITS)}.")
    return value


def _task_unit(value: object) -> str:
    text = str(value).strip()
    if not re.fullmatch(SIZE_UNIT, text, re.IGNORECASE):
        raise ValueError(f"Unknown unit of size {value!r}. Choose from: {', '.join(SIZE_UNITS)}.")
    meanings = size_unit(text).meanings
    if len(meanings) > 1:
        raise ValueError(f"{value!r} is ambiguous. Choose from: {', '.join(SIZE_UNITS)}.")
    return meanings[0]


def _rows(value: Any) -> tuple[int, int]:
    if not _is_list(value) or len(value) != 2:
        raise ValueError(f"rows must be [start, stop], got {value!r}.")
    return whole("The start of `rows`", value[0], 0), whole("The stop of `rows`", value[1], 0)


def _levels(value: Any) -> object:
    read = quantity("level", -200, 200)
    return tuple(map(read, value)) if _is_list(value) else read(value)


def _sentinels(value: Any) -> tuple[float | str, ...]:
    sentinels = value if _is_list(value) else [value]
    return tuple(mark if isinstance(mark, str) else real("A missing value", mark, -1e308, 1e308) for mark in sentinels)


class Trace(Settings):
    """The arguments of `read_trace`, and optionally a column of task sizes and their unit."""

    path: Annotated[str | tuple[str, ...] | dict[str, str], BeforeValidator(_files)]
    columns: Annotated[tuple[Column, ...] | dict[str, Column] | None, _optional(_columns)] = None
    unit: Annotated[str | None, _optional(_unit)] = None
    offset_db: Annotated[float, BeforeValidator(quantity("decibel", -1000, 1000))] = 0.0
    missing: Annotated[str, BeforeValidator(lambda way: choice("missing", way, MISSING_WAYS))] = "error"
    rows: Annotated[tuple[int, int] | None, _optional(_rows)] = None
    variable: str | None = None
    task_column: Annotated[Column | None, _optional(_column)] = None
    transmit_dbm: Annotated[float | tuple[float, ...] | None, _optional(_levels)] = None
    missing_values: Annotated[tuple[float | str, ...] | None, _optional(_sentinels)] = None
    transpose: bool | None = None
    header: bool | None = None
    link_column: Annotated[Column | tuple[Column, ...] | None, _optional(_key_columns)] = None
    value_column: Annotated[Column | None, _optional(_column)] = None
    time_column: Annotated[Column | None, _optional(_column)] = None
    time_step: Annotated[float | None, _optional(quantity("plain", 1e-12, 1e18))] = None
    task_unit: Annotated[str | None, _optional(_task_unit)] = None

    @model_validator(mode="after")
    def _has_one_of_each_for_a_link(self) -> "Trace":
        count = len(self.stated_links)
        if self.columns == {}:
            if self.task_column is None:
                raise ValueError(f"columns names no link. Name some of {', '.join(LINKS)}, or give a task_column.")
            if not isinstance(self.path, str) or self.link_column is not None or self.value_column is not None:
                raise ValueError("Tasks alone come from one file, with no link_column or value_column.")
        if isinstance(self.path, dict) and self.columns is not None:
            named = tuple(self.columns) if isinstance(self.columns, dict) else LINKS
            if tuple(self.path) != named:
                raise ValueError(f"path has the links {', '.join(self.path)}, but columns has {', '.join(named)}.")
        if len(self.paths) not in (1, count):
            raise ValueError(
                f"path lists {len(self.paths)} files for {count} link(s). Give one for each link, or name their "
                "links, as in {'user_ap': 'a.csv', 'helper_ap': 'b.csv'}."
            )
        if count and isinstance(self.transmit_dbm, tuple) and len(self.transmit_dbm) != count:
            raise ValueError(f"transmit_dbm must be one number, or one for each of the {count} measured link(s).")
        if self.time_step is not None and self.time_column is None:
            raise ValueError("time_step needs a time_column.")
        if self.value_column is not None and self.link_column is None:
            if len(self.paths) < count:
                raise ValueError(
                    "value_column is for a row a packet, so it needs a link_column; or a file for each link."
                )
            if self.columns is not None:
                raise ValueError("columns and value_column both name the readings. Give one, or add a link_column.")
        return self

    @model_serializer(mode="wrap")
    def _without_later_defaults(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """A stored run resumes only if its settings are unchanged, so a later key appears once it is used."""
        fields = type(self).model_fields
        return {
            key: value for key, value in dump(self).items() if key in _RELEASED_KEYS or value != fields[key].default
        }

    def __hash__(self) -> int:
        return hash((self.paths, self.stated_links, self.rows))

    @property
    def links(self) -> tuple[int, ...]:
        """The measured links, as positions in `LINKS`. A scenario draws the others.

        If the keys name a `task_column` and say nothing of gains, the file is opened to see whether it has any.
        """
        if self._may_be_tasks_alone:
            return self.resolved(open_table(*self.requests()[0])).stated_links
        return self.stated_links

    @property
    def stated_links(self) -> tuple[int, ...]:
        """The links that the keys name; all three if they name none."""
        named = next((value for value in (self.path, self.columns) if isinstance(value, dict)), LINKS)
        return tuple(map(LINKS.index, named))

    @property
    def _may_be_tasks_alone(self) -> bool:
        of_gains = (self.columns, self.unit, self.transmit_dbm, self.link_column, self.offset_db or None)
        return self.task_column is not None and isinstance(self.path, str) and all(key is None for key in of_gains)

    def resolved(self, table: Table) -> "Trace":
        """The same trace, with `columns` empty if it turns out to hold tasks alone. `table` is its first file."""
        if not self._may_be_tasks_alone:
            return self
        has_gains = has_three_gains(table, find_columns(table, self.task_column, self.time_column))
        return self if has_gains else self.model_copy(update={"columns": {}})

    @property
    def key_columns(self) -> tuple[Column, ...]:
        """`link_column`, always as a tuple."""
        keys = self.link_column
        return () if keys is None else keys if isinstance(keys, tuple) else (keys,)

    def columns_in(self, file: int) -> list[Column] | None:
        """What `columns` asks of the file at that position in `paths`."""
        if self.columns is None:
            return None
        asked = list(self.columns.values() if isinstance(self.columns, dict) else self.columns)
        return asked if len(self.paths) == 1 else asked[file : file + 1]

    def requests(self) -> list[tuple[Path, TableRequest]]:
        """Each file, and what bears on finding the table in it."""
        found = []
        for index, path in enumerate(self.paths):
            gains = [*((self.link_column is None and self.columns_in(index)) or []), self.value_column]
            side = [*self.key_columns, self.time_column, None if index else self.task_column]
            count = 1 if self.link_column is not None else len(self.stated_links) // len(self.paths)
            is_single = len(self.paths) >= len(self.stated_links) or self._may_be_tasks_alone
            request = TableRequest(
                self.variable,
                self.transpose,
                self.header,
                names=tuple(column for column in gains + side if isinstance(column, str)),
                side_names=tuple(column for column in side if isinstance(column, str)),
                gain_columns=count,
                one_column=is_single and all(column in (None, 0) for column in gains + side),
                ragged_rows_missing=self.missing != "error",
            )
            found.append((Path(path).expanduser(), request))
        return found

    @property
    def paths(self) -> tuple[str, ...]:
        """The one file, or the file of each measured link."""
        if isinstance(self.path, str):
            return (self.path,)
        return tuple(self.path.values()) if isinstance(self.path, dict) else self.path

    def with_paths(self, paths: Sequence[str | os.PathLike[str]]) -> "Trace":
        """The same trace, read from other copies of `self.paths`."""
        if not _is_list(paths) or len(paths) != len(self.paths):
            raise ValueError(f"The trace has {len(self.paths)} file(s), so give a list of as many. Got {paths!r}.")
        others = iter(paths)
        return self.model_copy(update={"path": map_paths(lambda _: _file(next(others)), self.path)})


def map_paths(change: Callable[[Any], object], path: Any) -> object:
    """The value of the key `path` in the same shape, with each file changed."""
    if isinstance(path, Mapping):
        return {link: change(file) for link, file in path.items()}
    return tuple(map(change, path)) if _is_list(path) else change(path)
