"""The base of everything that users write as a TOML table or a dict."""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, Self, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from mec_gym.support.checks import unknown

_KINDS = {
    "model": "a table of keys",
    "dict": "a table of keys",
    "list": "a list",
    "tuple": "a list",
    "string": "text in quotes",
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
}
_KEY_UNITS = {unit.lower(): unit for unit in ("dB", "dBm", "dBW", "mW", "kHz", "MHz", "GHz", "ms", "us", "km")} | {
    "kmh": "km/h"
}


class Settings(BaseModel):
    """Frozen and validated. An unknown key is named, with the closest known one."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _has_known_keys(cls, values: Any) -> Any:
        if isinstance(values, Mapping):
            tables = {name: _keys_of(field.annotation) for name, field in cls.model_fields.items()}
            check_keys(values, tables, tables)
        return values

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A pickle from before a key existed gets that key's default."""
        defaults = {name: field.default for name, field in type(self).model_fields.items()}
        super().__setstate__({**state, "__dict__": defaults | state["__dict__"]})

    @classmethod
    def parse(cls, values: Mapping[str, Any], source: object) -> Self:
        """Validate `values`, reporting each fault on one line with its source and key."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise ValueError("\n".join(_lines(source, values, error.errors()))) from None


def check_keys(
    values: Mapping[Any, object], known: Collection[str], tables: Mapping[str, Collection[str]] | None = None
) -> None:
    """Refuse an unknown key. `tables` holds the keys one level down, where it may belong."""
    for key, value in values.items():
        if key in known:
            continue
        if homes := [table for table, keys in (tables or {}).items() if key in keys]:
            raise ValueError(f"The key {key!r} belongs in the table [{homes[0]}].")
        # Renaming power_dbm = 23 to power_w = 23 would change its size, so the unit moves into the value.
        stem, _, suffix = str(key).rpartition("_")
        twins = [name for name in known if stem in (name, name.rpartition("_")[0])]
        if twins and (unit := _KEY_UNITS.get(suffix.lower())):
            written = [f"{end} {unit}" for end in value] if isinstance(value, list) else f"{value} {unit}"
            raise ValueError(f"Unknown key {key!r}. Put the unit in the value: {twins[0]} = {json.dumps(written)}.")
        raise ValueError(unknown("key", key, known))


def _keys_of(annotation: Any) -> list[str]:
    kinds = (annotation, *get_args(annotation))
    return [key for kind in kinds for key in getattr(kind, "model_fields", getattr(kind, "__dataclass_fields__", ()))]


def _lines(source: object, values: object, faults: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """One line for each of the user's keys. The validator reports each form that a key may take apart."""
    by_key: dict[str, list[Mapping[str, Any]]] = {}
    for fault in faults:
        by_key.setdefault(_users_key(values, fault), []).append(fault)
    for key, found in by_key.items():
        if own := [str(fault["ctx"]["error"]) for fault in found if fault["type"] == "value_error"]:
            cause = own[0]
        elif found[0]["type"] == "missing":
            cause = "This key is required." if isinstance(found[0]["loc"][-1], str) else "The list is too short."
        else:
            cause = f"Expected {' or '.join(dict.fromkeys(map(_expected, found)))}, got {found[0]['input']!r:.80}."
        yield f"{source}: {key}: {cause}" if key else f"{source}: {cause}"


def _users_key(values: Any, fault: Mapping[str, Any]) -> str:
    keys = []
    for part in fault["loc"]:
        if isinstance(values, Mapping) and (part in values or fault["type"] == "missing"):
            keys.append(str(part))
            values = values.get(part)
    return ".".join(keys)


def _expected(fault: Mapping[str, Any]) -> str:
    return _KINDS.get(fault["type"].partition("_")[0]) or fault["msg"].removeprefix("Input should be ")


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it, table by table."""
    result = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        result[key] = merged(base[key], value) if both_tables else value
    return result
