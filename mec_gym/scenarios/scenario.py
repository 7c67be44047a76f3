"""A scenario: the system, and how its channels and tasks are drawn."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import partial
from typing import Annotated, Any, Literal

import tomli_w
from pydantic import BeforeValidator, PlainSerializer, PlainValidator, model_validator

from mec_gym.model import System
from mec_gym.model.block import GAIN_HINT
from mec_gym.scenarios.trace_settings import Trace  # Released pickles look for it in this module.
from mec_gym.scenarios.units import UNITS, quantity, read_span, split_unit, to_si
from mec_gym.support.checks import choice, real, unknown
from mec_gym.support.files import PathLike
from mec_gym.support.settings import Settings, check_keys

SCENARIO_VERSION = 1
_SYSTEM_KINDS = {"w": "power", "hz": "frequency", "gap": "ratio", "bit": "cycles"}
_SYSTEM_KEYS = [field.name for field in fields(System)]


def _span(kind: str, low: float, high: float) -> BeforeValidator:
    return BeforeValidator(lambda value, info: read_span(info.field_name, kind, low, high, value))


def _system(value: object) -> System:
    if isinstance(value, System):
        return value
    if not isinstance(value, Mapping):
        raise ValueError(f"Expected a table of keys, such as bandwidth_hz, got {value!r}.")
    check_keys(value, _SYSTEM_KEYS)
    values: dict[str, Any] = {}
    densities = [key for key in value if "noise" in key and split_unit(value[key])[1] in UNITS["density"]]
    for key, written in value.items():
        try:
            kind = "density" if key in densities else _SYSTEM_KINDS.get(key.rpartition("_")[2], "plain")
            values[key] = to_si(written, kind)
        except ValueError as error:
            raise ValueError(f"{key}: {error}") from None
    bandwidth_hz = System(**values).bandwidth_hz
    return System(**values | {key: values[key] * bandwidth_hz for key in densities})


def read_late_price(value: object) -> float | Literal["auto"] | None:
    """Joules per late bit, `"auto"`, or None for the system's default."""
    if value is None or (isinstance(value, str) and value.isalpha()):
        words = ("auto", "default")
        if value is not None and value not in words:
            raise ValueError(f"{unknown('late_price', value, words)} Or give a number of joules per bit.")
        return "auto" if value == "auto" else None
    return real("late_price", to_si(value, "price"), 1e-30, 1e30, " It is in joules per bit, or 'auto' or 'default'.")


def _channel(value: Any) -> Any:
    if value is None or callable(value) or (isinstance(value, str) and ":" in value):
        return value
    raise ValueError(f"Expected a function (rng, blocks) -> gains, or its name as 'module:function', got {value!r}.")


def _import_name(channel: Any) -> str:
    named = channel if hasattr(channel, "__qualname__") else type(channel)
    return channel if isinstance(channel, str) else f"{named.__module__}:{named.__qualname__}"


# A fixed value is a range whose ends meet.
Span = Annotated[tuple[float, float], PlainSerializer(lambda ends: ends[0] if ends[0] == ends[1] else list(ends))]
Distance = Annotated[float, BeforeValidator(quantity("length", 1e-3, 1e8))]
Correlation = Annotated[float, BeforeValidator(quantity("plain", 0, 1))]


class Geometry(Settings):
    """The user is at the origin and the AP on the x axis. Path loss is flat inside the reference distance.

    A range of `helper_distance_m` is drawn from once an episode, and a moving helper turns round at its ends.
    """

    ap_distance_m: Distance = 250.0
    helper_distance_m: Annotated[Span, _span("length", -1e8, 1e8)] = (120.0, 120.0)
    helper_offset_m: Annotated[float, BeforeValidator(quantity("length", -1e8, 1e8))] = 0.0
    helper_speed_mps: Annotated[float, BeforeValidator(quantity("speed", 0, 1e5))] = 0.0
    reference_gain: Annotated[float, BeforeValidator(quantity("ratio", 1e-30, 1e3, GAIN_HINT))] = 1e-6
    reference_distance_m: Distance = 10.0
    path_loss_exponent: Annotated[float, BeforeValidator(quantity("plain", 0, 10))] = 3.0

    @model_validator(mode="after")
    def _has_room_to_move(self) -> "Geometry":
        if self.helper_speed_mps and self.helper_distance_m[0] == self.helper_distance_m[1]:
            raise ValueError("A moving helper needs a range: helper_distance_m = [low, high].")
        return self


class Fading(Settings):
    """Fading of mean 1 and log-normal shadowing of median 1, on each link alone. Correlations are block to block."""

    kind: Annotated[str, BeforeValidator(partial(choice, "kind", allowed=("none", "rayleigh", "rician")))] = "rayleigh"
    k_factor: Annotated[float, BeforeValidator(quantity("ratio", 0, 1e9))] = 0.0
    correlation: Correlation = 0.0
    shadowing_db: Annotated[float, BeforeValidator(quantity("decibel", 0, 20))] = 0.0
    shadowing_correlation: Correlation = 0.0

    @model_validator(mode="after")
    def _k_factor_fits_kind(self) -> "Fading":
        if self.kind != "rician" and self.k_factor:
            raise ValueError(f"k_factor = {self.k_factor:g} needs kind = 'rician', got {self.kind!r}.")
        if self.kind == "rician" and "k_factor" not in self.model_fields_set:
            raise ValueError("kind = 'rician' needs a k_factor, such as \"6 dB\".")
        return self


class Workload(Settings):
    """Task size and block length: fixed, or drawn uniformly for each block."""

    bits: Annotated[Span, _span("size", 0, 1e15)] = (2e4, 2e5)
    duration_s: Annotated[Span, _span("time", 1e-9, 1e6)] = (0.1, 0.1)


class Scenario(Settings):
    """What is not given is as in the `rayleigh` preset. A `trace` or a `channel` replaces geometry and fading.

    The links that a trace leaves out are still drawn from them.

    `channel(rng, blocks)` returns one episode's linear gains, shape `(blocks, 3)`, drawing only from `rng`.
    `late_price` is joules per late bit, `"auto"` or `"default"`. An environment's own option overrides it.
    """

    name: str = "custom"
    late_price: Annotated[float | Literal["auto"] | None, BeforeValidator(read_late_price)] = None
    channel: Annotated[Any, PlainValidator(_channel), PlainSerializer(_import_name, when_used="unless-none")] = None
    system: Annotated[System, BeforeValidator(_system)] = System()
    geometry: Geometry = Geometry()
    fading: Fading = Fading()
    task: Workload = Workload()
    trace: Trace | None = None

    @model_validator(mode="after")
    def _has_one_channel(self) -> "Scenario":
        if self.channel is not None and self.trace is not None:
            raise ValueError("Give a trace or a channel function, not both.")
        return self

    @property
    def generated(self) -> bool:
        """Whether gains come from the geometry and fading."""
        return self.channel is None and self.trace is None

    @property
    def independent(self) -> bool:
        """Whether blocks are known to be independent and identically distributed."""
        fading, (nearest_m, farthest_m) = self.fading, self.geometry.helper_distance_m
        memory = (fading.kind != "none" and fading.correlation) or fading.shadowing_db * fading.shadowing_correlation
        return self.generated and nearest_m == farthest_m and not memory

    @property
    def trace_paths(self) -> tuple[str, ...]:
        """The files that the trace reads, if there is one."""
        return () if self.trace is None else self.trace.paths

    def with_trace_paths(self, paths: Sequence[PathLike]) -> "Scenario":
        """The same scenario, reading `paths` in place of `trace_paths`, one for one."""
        if self.trace is None and paths:
            raise ValueError(f"The scenario {self.name!r} has no trace, so it takes no files. Got {paths!r}.")
        return self if self.trace is None else self.model_copy(update={"trace": self.trace.with_paths(paths)})

    def to_dict(self) -> dict[str, Any]:
        """Every value in SI units, as plain data that `scenario=` accepts."""
        return {"version": SCENARIO_VERSION, **self.model_dump(mode="json", exclude_none=True)}

    def to_toml(self) -> str:
        return tomli_w.dumps(self.to_dict())
