"""JSON that we stored. Whatever it lacks is reported with the file and the key."""

import json
from collections.abc import Mapping
from types import UnionType
from typing import Any, TypeAlias

# A type, `{key: shape}` for an object that has at least those keys, or `[shape]` for a list.
Shape: TypeAlias = "type | UnionType | Mapping[str, Shape] | list[Shape]"


class MissingKeyError(ValueError, KeyError):
    """Also a `KeyError`, since code that takes a record for a plain dict expects one."""

    def __str__(self) -> str:
        return str(self.args[0])


class Record(dict[str, Any]):
    """A JSON object that knows where it came from."""

    source = trail = ""

    def __missing__(self, key: str) -> None:
        raise MissingKeyError(f"{self.source} is damaged: it lacks {f'{self.trail}.{key}'.lstrip('.')!r}.")


def parse_json(text: str, source: object) -> Record:
    """The object in `text`. It and the objects inside it are records of `source`."""
    try:
        content = _as_records(json.loads(text), str(source), "")
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{source} is damaged: {error}.") from error
    if not isinstance(content, Record):
        raise ValueError(f"{source} is damaged: it must hold a JSON object, got {content!r:.40}.")
    return content


def check_shape(record: Record, shape: Mapping[str, Shape]) -> None:
    """Refuse a record that lacks a key of `shape`, or has the wrong kind of value there."""
    for key, inner in shape.items():
        _check(record[key], inner, record.source, f"{record.trail}.{key}".lstrip("."))


def _check(value: object, shape: Shape, source: str, trail: str) -> None:
    if isinstance(shape, Mapping) and isinstance(value, Record):
        check_shape(value, shape)
    elif isinstance(shape, list) and isinstance(value, list):
        for index, item in enumerate(value):
            _check(item, shape[0], source, f"{trail}[{index}]")
    elif isinstance(shape, Mapping | list) or not isinstance(value, shape):
        kind = type(shape) if isinstance(shape, Mapping | list) else shape
        raise ValueError(
            f"{source} is damaged: {trail!r} must be {getattr(kind, '__name__', kind)}, got {value!r:.40}."
        )


def _as_records(value: object, source: str, trail: str) -> object:
    if isinstance(value, list):
        return [_as_records(item, source, f"{trail}[{index}]") for index, item in enumerate(value)]
    if not isinstance(value, dict):
        return value
    record = Record({key: _as_records(item, source, f"{trail}.{key}") for key, item in value.items()})
    record.source, record.trail = source, trail
    return record
