"""The base of everything that users write as a TOML table or a dict."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from mec_gym.support.checks import choice


class Settings(BaseModel):
    """Frozen and validated. An unknown key is named, with the closest known one."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _has_known_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, Mapping) else ():
            choice("key", key, cls.model_fields)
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
            raise ValueError("\n".join(_line(source, fault) for fault in error.errors())) from None


def _line(source: object, fault: Mapping[str, Any]) -> str:
    key = ".".join(map(str, fault["loc"]))
    if fault["type"] == "value_error":
        cause = str(fault["ctx"]["error"])
    else:
        cause = "This key is required." if fault["type"] == "missing" else f"{fault['msg']}, got {fault['input']!r}."
    return f"{source}: {key}: {cause}" if key else f"{source}: {cause}"


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it, table by table."""
    result = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        result[key] = merged(base[key], value) if both_tables else value
    return result
