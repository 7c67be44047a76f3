"""Validates the settings that users write as a TOML table or a dict, and words the errors."""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, Self, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from pydantic_core import ErrorDetails

from mec_gym.support.checks import unknown_name_message

# The first word of a pydantic error's type, and our words for what was expected.
_EXPECTED_BY_ERROR_TYPE = {
    "model": "a table of keys",
    "dict": "a table of keys",
    "list": "a list",
    "tuple": "a list",
    "string": "text in quotes",
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
}
# The units that a user may wrongly put at the end of a key, as in `power_dbm`.
_UNITS_BY_KEY_SUFFIX = {
    "db": "dB",
    "dbm": "dBm",
    "dbw": "dBW",
    "mw": "mW",
    "khz": "kHz",
    "mhz": "MHz",
    "ghz": "GHz",
    "ms": "ms",
    "us": "us",
    "km": "km",
    "kmh": "km/h",
}


class Settings(BaseModel):
    """The base of frozen, validated settings. The error for an unknown key suggests the closest known one."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _has_known_keys(cls, values: object) -> object:
        if isinstance(values, Mapping):
            inner_keys = {name: _inner_keys_of(field.annotation) for name, field in cls.model_fields.items()}
            check_keys(values, known=inner_keys.keys(), tables=inner_keys)
        return values

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. If it is from before a key existed, that key gets its default."""
        defaults = {name: field.default for name, field in type(self).model_fields.items()}
        values = defaults | state["__dict__"]
        super().__setstate__({**state, "__dict__": values})

    @classmethod
    def parse(cls, values: Mapping[str, Any], source: object) -> Self:
        """Validate `values`. The error has one line for each wrong key, which names `source` and the key."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            lines = _error_lines(source, values, error.errors())
            raise ValueError("\n".join(lines)) from None


def check_keys(
    values: Mapping[Any, object], known: Collection[str], tables: Mapping[str, Collection[str]] | None = None
) -> None:
    """Refuse a key that is not `known`. `tables` holds the keys of the nested tables, where the key may belong."""
    for key, value in values.items():
        if key in known:
            continue
        for table, table_keys in (tables or {}).items():
            if key in table_keys:
                raise ValueError(f"The key {key!r} belongs in the table [{table}].")
        _refuse_unit_in_key(key, value, known)
        raise ValueError(unknown_name_message("key", key, known))


def _refuse_unit_in_key(key: object, value: object, known: Collection[str]) -> None:
    """If `key` is a known key with another unit, raise an error that shows how to move the unit into the value.

    Suggesting the closest key would mislead: `power_w = 23` is not the same power as `power_dbm = 23`.
    """
    stem, _, suffix = str(key).rpartition("_")
    unit = _UNITS_BY_KEY_SUFFIX.get(suffix.lower())
    keys_with_stem = [name for name in known if stem in (name, name.rpartition("_")[0])]
    if unit is None or not keys_with_stem:
        return
    if isinstance(value, list):
        value_text = json.dumps([f"{entry} {unit}" for entry in value])
    else:
        value_text = json.dumps(f"{value} {unit}")
    raise ValueError(f"Unknown key {key!r}. Put the unit in the value: {keys_with_stem[0]} = {value_text}.")


def _inner_keys_of(annotation: object) -> list[str]:
    """Return the fields of the pydantic models and dataclasses that a type annotation allows."""
    keys: list[str] = []
    for allowed_type in (annotation, *get_args(annotation)):
        dataclass_fields = getattr(allowed_type, "__dataclass_fields__", ())
        keys.extend(getattr(allowed_type, "model_fields", dataclass_fields))
    return keys


def _error_lines(source: object, values: object, errors: Sequence[ErrorDetails]) -> Iterator[str]:
    """Yield one line for each wrong key. pydantic gives a separate error for each type that a key may have."""
    errors_by_key: dict[str, list[ErrorDetails]] = {}
    for error in errors:
        key = _dotted_key_of(error, values)
        errors_by_key.setdefault(key, []).append(error)

    for key, key_errors in errors_by_key.items():
        cause = _describe_cause(key_errors)
        if key:
            yield f"{source}: {key}: {cause}"
        else:
            yield f"{source}: {cause}"


def _dotted_key_of(error: ErrorDetails, values: object) -> str:
    """Return the key as the user wrote it. pydantic's location also holds list indices and the names of types."""
    keys = []
    for part in error["loc"]:
        if isinstance(values, Mapping) and (part in values or error["type"] == "missing"):
            keys.append(str(part))
            values = values.get(part)
    return ".".join(keys)


def _describe_cause(errors: Sequence[ErrorDetails]) -> str:
    """Sum up the errors of one key. A message from one of our own validators is preferred."""
    for error in errors:
        if error["type"] == "value_error":
            return str(error["ctx"]["error"])

    first_error = errors[0]
    if first_error["type"] == "missing":
        is_key = isinstance(first_error["loc"][-1], str)
        return "This key is required." if is_key else "The list is too short."

    distinct_expectations = dict.fromkeys(_describe_expected(error) for error in errors)
    expected = " or ".join(distinct_expectations)
    return f"Expected {expected}, got {first_error['input']!r:.80}."


def _describe_expected(error: ErrorDetails) -> str:
    expected_type = error["type"].partition("_")[0]
    if expected_type in _EXPECTED_BY_ERROR_TYPE:
        return _EXPECTED_BY_ERROR_TYPE[expected_type]
    return error["msg"].removeprefix("Input should be ")


def merge_tables(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return `base` updated with `changes`. A nested table that both have is merged in the same way."""
    result = dict(base)
    for key, value in changes.items():
        if isinstance(value, Mapping) and isinstance(base.get(key), Mapping):
            result[key] = merge_tables(base[key], value)
        else:
            result[key] = value
    return result
