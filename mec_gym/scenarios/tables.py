"""Define and validate a scenario's tables `[system]`, `[geometry]`, `[fading]` and `[task]`."""

import math
from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from typing import Annotated, Any

from pydantic import BeforeValidator, PlainSerializer, SerializerFunctionWrapHandler, model_serializer, model_validator

from mec_gym.model import System
from mec_gym.model.block import GAIN_HINT
from mec_gym.support.checks import check_choice, check_number
from mec_gym.support.settings import Settings, check_keys
from mec_gym.support.units import quantity_reader, read_si_range, split_unit, to_si

SYSTEM_FIELDS = tuple(field.name for field in fields(System))
NODE_CYCLES = ("user_cycles_per_bit", "helper_cycles_per_bit", "ap_cycles_per_bit")
# `cycles_per_bit` is not a field. It sets each of `NODE_CYCLES` that is not given itself.
SYSTEM_KEYS = (*SYSTEM_FIELDS, "cycles_per_bit")
# The last word of a key of `[system]` says which units its value may have.
_QUANTITY_BY_KEY_ENDING = {"w": "power", "hz": "frequency", "gap": "ratio", "bit": "cycles"}
# Setting one of these keys discards the listed keys, if they were inherited from another scenario or table.
REPLACED_KEYS: dict[str, tuple[str, ...]] = {
    "cycles_per_bit": NODE_CYCLES,
    "doppler_hz": ("correlation",),
    "correlation": ("doppler_hz",),
    "probability": ("poisson_mean",),
    "poisson_mean": ("probability",),
}
MAX_POISSON_MEAN = 1000
MAX_REFERENCE_GAIN = 1e3


def _span(kind: str, low: float, high: float) -> BeforeValidator:
    """Return a validator for one value or a range of the quantity `kind`, from `low` to `high` in SI units."""
    return BeforeValidator(lambda value, info: read_si_range(info.field_name, kind, low, high, value))


def _optional(kind: str, low: float, high: float, hint: str = "") -> BeforeValidator:
    """Return a validator for None or one value of the quantity `kind`, from `low` to `high` in SI units."""
    read = quantity_reader(kind, low, high, hint)
    return BeforeValidator(lambda value: None if value is None else read(value))


def density_keys(system: Mapping[str, object]) -> list[str]:
    """Return the keys of a `[system]` table whose noise is written as a density, such as "-174 dBm/Hz"."""
    keys = []
    for key, written in system.items():
        if "noise" in str(key):
            _, unit = split_unit(written)
            if unit.lower().endswith("hz"):
                keys.append(key)
    return keys


def read_system(table: object) -> System:
    """Return the `System` that a `[system]` table describes. A noise density is multiplied by the bandwidth."""
    if isinstance(table, System):
        return table
    if not isinstance(table, Mapping):
        raise ValueError(f"Expected a table of keys, such as bandwidth_hz, got {table!r}.")
    check_keys(table, SYSTEM_KEYS)

    densities = density_keys(table)
    values: dict[str, Any] = {}
    for key, written in table.items():
        values[key] = _read_system_value(key, written, is_density=key in densities)
    if "cycles_per_bit" in values:
        cycles_per_bit = check_number("cycles_per_bit", values.pop("cycles_per_bit"), 1e-40, 1e30)
        for key in NODE_CYCLES:
            values.setdefault(key, cycles_per_bit)

    # Building a `System` checks the bandwidth, and supplies its default if the table has none.
    bandwidth_hz = System(**values).bandwidth_hz
    for key in densities:
        values[key] *= bandwidth_hz
    return System(**values)


def _read_system_value(key: str, written: object, is_density: bool) -> object:
    """Convert one value of `[system]` to SI units."""
    if key == "has_helper":
        return written
    ending = key.rpartition("_")[2]
    kind = "density" if is_density else _QUANTITY_BY_KEY_ENDING.get(ending, "plain")
    try:
        return to_si(written, kind)
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None


def serialize_range(ends: tuple[float, float]) -> float | list[float]:
    """Return a range as a user writes it: one value if its ends are equal, and otherwise `[low, high]`."""
    low, high = ends
    return low if low == high else [low, high]


# A span is a range `(low, high)`. A fixed value is held as a span whose ends are equal.
Span = Annotated[tuple[float, float], PlainSerializer(serialize_range, return_type=Any)]
Distance = Annotated[float, BeforeValidator(quantity_reader("length", 1e-3, 1e8))]
_ReferenceGain = Annotated[float, BeforeValidator(quantity_reader("ratio", 1e-30, MAX_REFERENCE_GAIN, GAIN_HINT))]
_FadingKind = Annotated[str, BeforeValidator(partial(check_choice, "kind", allowed=("none", "rayleigh", "rician")))]


class Geometry(Settings):
    """The `[geometry]` table: where the nodes are, and the path loss. The user is at the origin.

    Attributes:
        ap_distance_m: the AP's position on the x axis.
        helper_distance_m: the helper's x coordinate. If it is a range, the position is drawn once in each episode.
        helper_offset_m: the helper's y coordinate.
        helper_speed_mps: the helper's speed along its range. It turns round at the range's ends.
        reference_gain, reference_distance_m, path_loss_exponent: g0, d0 and n in the gain `g0 * (d / d0) ** -n`.
        min_distance_m: a shorter link has the gain of this distance. By default it is the reference distance.
    """

    ap_distance_m: Distance = 250.0
    helper_distance_m: Annotated[Span, _span("length", -1e8, 1e8)] = (120.0, 120.0)
    helper_offset_m: Annotated[float, BeforeValidator(quantity_reader("length", -1e8, 1e8))] = 0.0
    helper_speed_mps: Annotated[float, BeforeValidator(quantity_reader("speed", 0, 1e5))] = 0.0
    reference_gain: _ReferenceGain = 1e-6
    reference_distance_m: Distance = 10.0
    path_loss_exponent: Annotated[float, BeforeValidator(quantity_reader("plain", 0, 10))] = 3.0
    min_distance_m: Annotated[float | None, _optional("length", 1e-3, 1e8)] = None

    @property
    def has_helper_range(self) -> bool:
        """Whether `helper_distance_m` is a range, and not a single position."""
        low, high = self.helper_distance_m
        return low != high

    @model_validator(mode="after")
    def _check_moving_helper_has_range(self) -> "Geometry":
        if self.helper_speed_mps and not self.has_helper_range:
            raise ValueError("A moving helper needs a range: helper_distance_m = [low, high].")
        return self


class Fading(Settings):
    """The `[fading]` table: small-scale fading of mean 1, and log-normal shadowing of median 1.

    Each link fades independently of the others.

    Attributes:
        kind: `none`, `rayleigh` or `rician`.
        k_factor: the Rician K-factor, which is the line-of-sight power divided by the scattered power.
        correlation: the correlation of the scattered complex amplitude from one block to the next. In a `Scenario` with
            a `doppler_hz`, it is computed from that.
        shadowing_db: the standard deviation of the shadowing.
        shadowing_correlation: the correlation of the shadowing, in dB, from one block to the next.
        doppler_hz: the maximum Doppler shift, which may be given in place of `correlation`.
    """

    kind: _FadingKind = "rayleigh"
    k_factor: Annotated[float, BeforeValidator(quantity_reader("ratio", 0, 1e9))] = 0.0
    correlation: Annotated[float, BeforeValidator(quantity_reader("plain", -1, 1))] = 0.0
    shadowing_db: Annotated[float, BeforeValidator(quantity_reader("decibel", 0, 20))] = 0.0
    shadowing_correlation: Annotated[float, BeforeValidator(quantity_reader("plain", 0, 1))] = 0.0
    doppler_hz: Annotated[float | None, _optional("frequency", 0, 1e6)] = None

    @model_validator(mode="before")
    @classmethod
    def _check_doppler_or_correlation(cls, values: object) -> object:
        if isinstance(values, Mapping) and "correlation" in values and values.get("doppler_hz") is not None:
            raise ValueError("doppler_hz sets the correlation. Give one of the two.")
        return values

    @model_validator(mode="after")
    def _check_k_factor_fits_kind(self) -> "Fading":
        if self.kind != "rician" and self.k_factor:
            raise ValueError(f"k_factor = {self.k_factor:g} needs kind = 'rician', got {self.kind!r}.")
        if self.kind == "rician" and "k_factor" not in self.model_fields_set:
            raise ValueError("kind = 'rician' needs a k_factor, such as \"6 dB\".")
        return self

    @model_serializer(mode="wrap")
    def _omit_computed_correlation(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Leave out a correlation that comes from `doppler_hz`, since a table with both would not load again."""
        values = dump(self)
        if self.doppler_hz is not None:
            values.pop("correlation", None)
        return values

    def for_blocks(self, duration_s: tuple[float, float]) -> "Fading":
        """Return the fading with its `correlation` computed from `doppler_hz`, if that is set.

        By Clarke's model the correlation is `J0(2 pi f T)`, where J0 is the Bessel function of order 0, f is the
        Doppler shift and T is the duration of a block.
        """
        if self.doppler_hz is None:
            return self
        shortest_s, longest_s = duration_s
        if shortest_s != longest_s:
            raise ValueError(
                f"doppler_hz needs blocks of one length, got duration_s = {list(duration_s)}. "
                "Give one duration_s, or a correlation in place of doppler_hz."
            )
        from scipy.special import j0

        correlation = float(j0(2 * math.pi * self.doppler_hz * shortest_s))
        return self.model_copy(update={"correlation": correlation})


class Workload(Settings):
    """The `[task]` table: how large tasks are and how often they arrive. By default every block has one task.

    Attributes:
        bits: a task's size. If it is a range, each task's size is drawn uniformly from it.
        duration_s: a block's duration. If it is a range, each block's duration is drawn uniformly from it.
        probability: if it is set, a block has a task with this probability.
        poisson_mean: if it is set, a block has a Poisson number of tasks with this mean, and their sizes add up.
    """

    bits: Annotated[Span, _span("size", 0, 1e15)] = (2e4, 2e5)
    duration_s: Annotated[Span, _span("time", 1e-9, 1e6)] = (0.1, 0.1)
    probability: Annotated[float | None, _optional("plain", 0, 1)] = None
    poisson_mean: Annotated[float | None, _optional("plain", 0, MAX_POISSON_MEAN, " It is in tasks a block.")] = None

    @model_validator(mode="after")
    def _check_one_arrival_process(self) -> "Workload":
        if self.probability is not None and self.poisson_mean is not None:
            raise ValueError("Give probability or poisson_mean, not both.")
        return self
