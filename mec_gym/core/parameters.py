"""Defines `Parameters`, which reads and validates a task's own section of a scenario file."""

from collections.abc import Mapping, Sequence
from typing import get_args

import numpy as np
from pydantic import ConfigDict, ValidationInfo, field_validator

from mec_gym.support.settings import Settings
from mec_gym.support.units import split_unit, to_si

# A key's ending gives its kind of quantity. The first match counts, so longer endings come first.
_KINDS_BY_ENDING = {
    "_w_per_hz": "density",
    "_cycles_per_bit": "cycles",
    "_j_per_bit": "price",
    "_hz": "frequency",
    "_w": "power",
    "_j": "energy",
    "_s": "time",
    "_m": "length",
    "_bits": "size",
    "_bps": "rate",
    "_mps": "speed",
    "_db": "decibel",
    "_dbm": "level",
    "_gain": "ratio",
    "_gains": "ratio",
    "_snr": "ratio",
}
_SIGNED_KINDS = ("length", "speed", "decibel", "level")


class Parameters(Settings):
    """The base of a task's nested class `Parameters`, which lists the keys of its section with their defaults.

    A key's ending says which units its value may be written in: `_hz`, `_w`, `_j`, `_s`, `_m`, `_bits`, `_bps`, `_mps`,
    `_db`, `_dbm`, `_w_per_hz`, `_j_per_bit`, `cycles_per_bit`, and `_gain` or `_snr` for a ratio that may be in dB.
    Values are converted to the unit of that ending. They must be finite, and not negative unless they are a length, a
    speed or in decibels. It is a pydantic model, so `pydantic.Field(gt=0)` sets a further limit.

    Example:
        >>> class Link(mec_gym.Parameters):
        ...     bandwidth_hz: float = 1e6
        ...     powers_w: tuple[float, ...] = (0.1, 0.2)
        >>> Link(bandwidth_hz="20 MHz", powers_w=["20 dBm", "1 W"])
        Link(bandwidth_hz=20000000.0, powers_w=(0.1, 1.0))
    """

    model_config = ConfigDict(allow_inf_nan=False, validate_default=True)

    @field_validator("*", mode="before")
    @classmethod
    def _read_units(cls, value: object, info: ValidationInfo) -> object:
        """Convert a value with a unit to a number, if the key's ending gives a kind of quantity."""
        key = str(info.field_name)
        annotation = cls.model_fields[key].annotation
        if isinstance(value, bool) and bool not in (annotation, *get_args(annotation)):
            raise ValueError(f"This key takes no true or false, got {value!r}.")
        for ending, kind in _KINDS_BY_ENDING.items():
            if f"_{key}".endswith(ending):
                return _in_si_units(value, kind)
        return value


def _in_si_units(value: object, kind: str) -> object:
    """Convert one value, or each value in a list, to SI units."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        _check_units_on_all(value)
        return [_in_si_units(entry, kind) for entry in value]
    if isinstance(value, Mapping):
        return value
    _, unit = split_unit(value)
    if kind == "power" and unit.endswith("/Hz"):
        raise ValueError(f"{value!r} is a density, and this key takes a power. Multiply it by the bandwidth.")
    number = to_si(value, kind)
    if isinstance(number, int | float) and number < 0 and kind not in _SIGNED_KINDS:
        raise ValueError(f"The value must be 0 or more, got {value!r}. For decibels, write the unit in quotes.")
    return number


def _check_units_on_all(values: Sequence[object]) -> None:
    """Refuse a list in which only some entries have a unit. In [1, "5 Mbit"], the 1 would mean one bit."""
    units = [split_unit(entry)[1] for entry in values if entry != 0]
    if any(units) and not all(units):
        raise ValueError(f"In {list(values)!r}, some entries have a unit and some have none. Write it on each.")
