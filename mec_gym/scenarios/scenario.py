"""A scenario: the system, and how its channels and tasks are drawn."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Annotated, Any, Literal

import numpy as np
import tomli_w
from pydantic import BeforeValidator, PlainSerializer, PlainValidator, model_validator

from mec_gym.model import System
from mec_gym.scenarios.channels import path_gain
from mec_gym.scenarios.ranges import Draw, Ranges
from mec_gym.scenarios.tables import (
    MAX_REFERENCE_GAIN,
    NODE_CYCLES,
    Fading,
    Geometry,
    Workload,
    density_keys,
    read_system,
)
from mec_gym.scenarios.users import as_written, read_each_user, read_users
from mec_gym.support.checks import real, unknown, whole
from mec_gym.support.files import PathLike
from mec_gym.support.formatting import decibels
from mec_gym.support.settings import Settings
from mec_gym.support.units import to_si
from mec_gym.traces.settings import Trace

SCENARIO_VERSION = 1
TASKS_ALONE_HINT = "A trace beside a channel function holds tasks alone: a task_column, and columns = {}."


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


class Scenario(Settings):
    """A system, and how its channels and tasks are drawn. It is frozen, and holds every value in SI units.

    Each argument is a key or table of a scenario file. What is not given is as in the `rayleigh` preset.

    Attributes:
        name: the label in results.
        late_price: joules per late bit, `"auto"`, or None for the system's default. An environment's option wins.
        channel: `channel(rng, blocks)` returns one episode's linear gains, `[blocks, 3]`, drawing only from `rng`. It
            replaces geometry and fading.
        system: the hardware, a `System`.
        geometry: distances in metres, and the path loss.
        fading: fading and shadowing, and their correlations from block to block.
        task: a task's `bits`, a block's `duration_s`, and how often tasks arrive.
        trace: measured gains or task sizes to replay. What it leaves out is drawn.
        draw: ranges for many systems, of which each episode has one. `drawn(index)` gives it.
        each_user: ranges from which every user of a cell draws its own values, once an episode.
        users: each user's own values.

    Example:
        >>> scenario = mec_gym.Scenario(task={"bits": "50 kbit", "probability": 0.3}, fading={"doppler_hz": 2})
        >>> scenario.task.bits, round(scenario.fading.correlation, 3)
        ((50000.0, 50000.0), 0.643)
    """

    name: str = "custom"
    late_price: Annotated[float | Literal["auto"] | None, BeforeValidator(read_late_price)] = None
    channel: Annotated[Any, PlainValidator(_channel), PlainSerializer(_import_name, when_used="unless-none")] = None
    system: Annotated[System, BeforeValidator(read_system), PlainSerializer(System.to_dict)] = System()
    geometry: Geometry = Geometry()
    fading: Fading = Fading()
    task: Workload = Workload()
    trace: Trace | None = None
    draw: Draw | None = None
    each_user: Annotated[
        Ranges | None, BeforeValidator(read_each_user), PlainSerializer(as_written, when_used="unless-none")
    ] = None
    users: Annotated[
        tuple[dict[str, Any], ...] | None,
        BeforeValidator(read_users),
        PlainSerializer(lambda users: list(map(as_written, users)), when_used="unless-none"),
    ] = None

    def __hash__(self) -> int:
        return hash((self.name, self.system, self.geometry, self.fading, self.task))

    @model_validator(mode="before")
    @classmethod
    def _keeps_its_noise(cls, values: Any) -> Any:
        draw, system = (values.get("draw"), values.get("system")) if isinstance(values, Mapping) else (None, None)
        drawn = draw.get("system") if isinstance(draw, Mapping) else None
        densities = density_keys(system) if isinstance(system, Mapping) else []
        if densities and isinstance(drawn, Mapping) and "bandwidth_hz" in drawn:
            raise ValueError(f"{densities[0]} is a density, which cannot follow a drawn bandwidth. Give a power.")
        return values

    @model_validator(mode="after")
    def _has_one_channel(self) -> "Scenario":
        traces = self.traces  # Which checks the users' own.
        if self.channel is not None and any(trace.task_column is None for trace in traces):
            raise ValueError(f"Give a trace or a channel function, not both. {TASKS_ALONE_HINT}")
        return self

    @model_validator(mode="after")
    def _drawn_helper_has_room(self) -> "Scenario":
        has_room = all(np.ptp(geometry.helper_distance_m) for geometry in self.extreme_geometries())
        if self.draw is not None and "helper_speed_mps" in self.draw.geometry and not has_room:
            raise ValueError("A drawn helper_speed_mps needs a range in [geometry]: helper_distance_m = [low, high].")
        return self

    @model_validator(mode="after")
    def _arrives_one_way(self) -> "Scenario":
        drawn = self.draw.task if self.draw else {}
        if all(key in drawn or getattr(self.task, key) is not None for key in ("probability", "poisson_mean")):
            raise ValueError("Between [task] and [draw.task], give probability or poisson_mean, not both.")
        return self

    @model_validator(mode="after")
    def _drawn_cycles_count(self) -> "Scenario":
        if self.draw is not None and "cycles_per_bit" in (each_user := self.each_user or {}):
            for key in NODE_CYCLES:
                if key in self.draw.system and key not in each_user:
                    raise ValueError(f"cycles_per_bit in [each_user] hides the drawn {key}. Draw cycles_per_bit.")
        return self

    @model_validator(mode="after")
    def _has_possible_places(self) -> "Scenario":
        for geometry in self.extreme_geometries():
            if geometry.helper_speed_mps and geometry.helper_distance_m[0] == geometry.helper_distance_m[1]:
                raise ValueError("A moving helper needs a range of helper_distance_m, in [geometry] or [[users]].")
            if (gain := path_gain(geometry, 0.0)) > MAX_REFERENCE_GAIN:
                raise ValueError(
                    f"At min_distance_m = {geometry.min_distance_m:g} the path gain would be {decibels(gain)}. "
                    "Raise it, or check reference_gain and reference_distance_m."
                )
        return self

    @model_validator(mode="after")
    def _follows_doppler(self) -> "Scenario":
        vars(self)["fading"] = self.fading.for_blocks(self.task.duration_s)
        return self

    def extreme_geometries(self) -> Iterator[Geometry]:
        """Each user's geometry, with the ranges of `each_user` at their lower ends and at their upper ones."""
        for user, end in product(self.users or [{}], (0, 1)):
            values = {key: ends[end] for key, ends in (self.each_user or {}).items()}
            if "helper_distance_m" in values:
                values["helper_distance_m"] = (values["helper_distance_m"],) * 2
            yield self.geometry.model_copy(
                update={key: value for key, value in (values | user).items() if key in Geometry.model_fields}
            )

    @property
    def has_unlike_users(self) -> bool:
        """Whether it has `each_user` or `users`, so that only a cell can play it."""
        return self.each_user is not None or self.users is not None

    @property
    def has_function(self) -> bool:
        """Whether it has a channel function, which a stored result cannot rebuild without importing code."""
        return self.channel is not None

    @property
    def generated(self) -> bool:
        """Whether gains come from the geometry and fading."""
        return self.channel is None and self.trace is None

    @property
    def independent(self) -> bool:
        """Whether blocks are known to be independent and identically distributed."""
        fading, (nearest_m, farthest_m) = self.fading, self.geometry.helper_distance_m
        memory = (fading.kind != "none" and fading.correlation) or fading.shadowing_db * fading.shadowing_correlation
        drawn_once = nearest_m < farthest_m or self.has_unlike_users or self.draw is not None
        return self.generated and not drawn_once and not memory

    def drawn(self, index: int) -> "Scenario":
        """One of the systems in `draw`, as a scenario of its own."""
        if self.draw is None:
            raise ValueError(f"The scenario {self.name!r} has one system. Only one with a [draw] table has more.")
        tables = self.draw.tables(
            whole("index", index, 0, self.draw.systems - 1), self.system, self.geometry, self.task, self.each_user
        )
        tables["fading"] = self.fading.for_blocks(tables["task"].duration_s)
        return self.model_copy(update={"name": f"{self.name}-{index}", "draw": None, **tables})

    @property
    def traces(self) -> list[Trace]:
        """The `trace` of each of `users`, laid over the scenario's; or the scenario's alone, if it has one."""
        own = [user.get("trace") for user in self.users or ()]
        if all(keys is None for keys in own):
            return [self.trace] if self.trace else []
        if self.trace is None:
            raise ValueError("A user's trace picks from the scenario's. Add a [trace] with its path.")
        if None in own:
            raise ValueError(f"User {own.index(None)} has no trace. Give every user one, or none.")
        shared = self.trace.model_dump()
        return [Trace.parse(shared | (keys or {}), f"User {index}: trace") for index, keys in enumerate(own)]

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
