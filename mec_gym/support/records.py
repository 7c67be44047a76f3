"""Parses and checks JSON that mec-gym wrote. A missing key or a wrong type is reported with the file and the key."""

import json
import sys
from collections.abc import Mapping
from functools import cache
from types import UnionType
from typing import Any, TypeAlias, get_args, get_origin, get_type_hints, is_typeddict

# A shape describes what a JSON value must be. It is a type, such as `list[float]` or a `TypedDict`; or `{key: shape}`,
# for an object with at least those keys; or `[shape]`, for a list of such values.
Shape: TypeAlias = "type | UnionType | Mapping[str, Shape] | list[Shape]"
_cached_type_hints = cache(get_type_hints)


class MissingKeyError(ValueError, KeyError):
    """A stored file lacks a key. It is also a `KeyError`, which code that treats a record as a plain dict expects."""

    def __str__(self) -> str:
        return str(self.args[0])  # `KeyError` would put the message in quotes.


class Record(dict[str, Any]):
    """A JSON object that knows where it came from, so that looking up a missing key gives a clear error.

    Attributes:
        source: the name of the file.
        trail: the path of keys and indices from the file's top object to this one, such as `.boards[2]`.
    """

    source = ""
    trail = ""

    def __missing__(self, key: str) -> None:
        raise _missing_key_error(self.source, f"{self.trail}.{key}")


def parse_json(text: str, source: object) -> Record:
    """Parse the JSON object in `text`. It and every object inside it become a `Record` of `source`."""
    try:
        content = _as_records(json.loads(text), str(source), "")
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{source} is damaged: {error}.") from error
    if not isinstance(content, Record):
        raise ValueError(f"{source} is damaged: it must hold a JSON object, got {content!r:.40}.")
    return content


def check_shape(record: Record, shape: Mapping[str, Shape]) -> None:
    """Refuse a record that lacks a key of `shape`, or has the wrong kind of value there."""
    _check_value(record, shape, record.source, record.trail)


def _check_value(value: object, shape: object, source: str, key_path: str) -> None:
    """Check one value against its shape, and then the values inside it."""
    shape = _expand_container_type(shape, value)
    if isinstance(shape, Mapping):
        if not isinstance(value, dict):
            raise _wrong_type_error(value, type(shape), source, key_path)
        for key, inner_shape in shape.items():
            if key not in value:
                raise _missing_key_error(source, f"{key_path}.{key}")
            _check_value(value[key], inner_shape, source, f"{key_path}.{key}")
    elif isinstance(shape, list):
        if not isinstance(value, list):
            raise _wrong_type_error(value, type(shape), source, key_path)
        for index, item in enumerate(value):
            _check_value(item, shape[0], source, f"{key_path}[{index}]")
    elif not _has_type(value, shape):
        raise _wrong_type_error(value, shape, source, key_path)


def _expand_container_type(shape: Any, value: object) -> object:
    """Rewrite a `TypedDict`, `list[X]` or `dict[str, X]` as `{key: shape}` or `[shape]`. Other shapes are unchanged."""
    if is_typeddict(shape):
        type_hints = _cached_type_hints(shape)
        return {key: hint for key, hint in type_hints.items() if key in shape.__required_keys__}
    if get_origin(shape) is list:
        return list(get_args(shape))
    if get_origin(shape) is dict:
        keys = list(value) if isinstance(value, dict) else []
        return dict.fromkeys(keys, get_args(shape)[1])
    return shape


def _has_type(value: object, expected_type: Any) -> bool:
    accepts_floats = expected_type is float or float in get_args(expected_type)
    if accepts_floats and isinstance(value, int | float):
        # An integer will do for a float. NaN, infinity, and an integer too large for a float will not.
        return abs(value) <= sys.float_info.max
    return expected_type is Any or isinstance(value, expected_type)


def _missing_key_error(source: str, key_path: str) -> MissingKeyError:
    key_path = key_path.lstrip(".")
    return MissingKeyError(f"{source} is damaged: it lacks {key_path!r}.")


def _wrong_type_error(value: object, expected_type: object, source: str, key_path: str) -> ValueError:
    key_path = key_path.lstrip(".")
    type_name = getattr(expected_type, "__name__", expected_type)
    return ValueError(f"{source} is damaged: {key_path!r} must be {type_name}, got {value!r:.40}.")


def _as_records(value: object, source: str, key_path: str) -> object:
    """Return parsed JSON with each dict in it replaced by a `Record`."""
    if isinstance(value, list):
        return [_as_records(item, source, f"{key_path}[{index}]") for index, item in enumerate(value)]
    if not isinstance(value, dict):
        return value
    record = Record({key: _as_records(item, source, f"{key_path}.{key}") for key, item in value.items()})
    record.source = source
    record.trail = key_path
    return record
