"""Define `Scenario`: a system, and how its channels and tasks are drawn."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal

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
from mec_gym.scenarios.users import read_each_user, read_users, serialize_user_table, serialize_users
from mec_gym.support.checks import check_integer, check_number, unknown_name_message
from mec_gym.support.files import PathLike
from mec_gym.support.formatting import format_gain_db
from mec_gym.support.settings import Settings
from mec_gym.support.units import to_si
from mec_gym.traces.settings import Trace

SCENARIO_VERSION = 1
TASKS_ALONE_HINT = "A trace beside a channel function holds tasks alone: a task_column, and columns = {}."
MIN_LATE_PRICE = 1e-30
_MAX_LATE_PRICE = 1e30


def read_late_price(value: object) -> float | Literal["auto"] | None:
    """Return a user's late price in joules per bit, or `"auto"`, or None for the system's default."""
    if value is None:
        return None
    if isinstance(value, str) and value.isalpha():
        if value == "auto":
            return "auto"
        if value == "default":
            return None
        raise ValueError(
            unknown_name_message("late_price", value, ("auto", "default")) + " Or give a number of joules per bit."
        )
    hint = " It is in joules per bit, or 'auto' or 'default'."
    return check_number("late_price", to_si(value, "price"), MIN_LATE_PRICE, _MAX_LATE_PRICE, hint)


def _read_channel(value: object) -> object:
    is_import_name = isinstance(value, str) and ":" in value
    if value is None or callable(value) or is_import_name:
        return value
    raise ValueError(f"Expected a function (rng, blocks) -> gains, or its name as 'module:function', got {value!r}.")


def _import_name(channel: object) -> str:
    """Return "module:function" for a channel function. A callable object is named by its class."""
    if isinstance(channel, str):
        return channel
    if hasattr(channel, "__qualname__"):
        return f"{channel.__module__}:{channel.__qualname__}"
    channel_class = type(channel)
    return f"{channel_class.__module__}:{channel_class.__qualname__}"


# A channel is None, a user's function, or the name of one as "module:function".
_Channel = Annotated[Any, PlainValidator(_read_channel), PlainSerializer(_import_name, when_used="unless-none")]


class Scenario(Settings):
    """A system, and how its channels and tasks are drawn. It is frozen, and holds every value in SI units.

    Each argument is a key or table of a scenario file. What is not given is as in the `rayleigh` preset.

    Attributes:
        name: the label in results.
        late_price: joules per late bit, `"auto"`, or None for the system's default. An environment's option of the same
            name overrides it.
        channel: `channel(rng, blocks)` returns one episode's linear gains, `[blocks, 3]`, drawing only from `rng`. It
            replaces geometry and fading.
        system: the hardware, a `System`.
        geometry: distances in metres, and the path loss.
        fading: fading and shadowing, and their correlations from block to block.
        task: a task's `bits`, a block's `duration_s`, and how often tasks arrive.
        trace: measured gains or task sizes to replay. Whatever the trace does not measure is drawn.
        draw: ranges from which many systems are made. Each episode picks one, and `drawn(index)` returns one.
        each_user: ranges from which every user of a cell draws its own values, once in each episode.
        users: a table of fixed values for each user of a cell. These override `each_user`.

    Example:
        >>> scenario = mec_gym.Scenario(task={"bits": "50 kbit", "probability": 0.3}, fading={"doppler_hz": 2})
        >>> scenario.task.bits, round(scenario.fading.correlation, 3)
        ((50000.0, 50000.0), 0.643)
    """

    name: str = "custom"
    late_price: Annotated[float | Literal["auto"] | None, BeforeValidator(read_late_price)] = None
    channel: _Channel = None
    system: Annotated[System, BeforeValidator(read_system), PlainSerializer(System.to_dict)] = System()
    geometry: Geometry = Geometry()
    fading: Fading = Fading()
    task: Workload = Workload()
    trace: Trace | None = None
    draw: Draw | None = None
    each_user: Annotated[
        Ranges | None, BeforeValidator(read_each_user), PlainSerializer(serialize_user_table, when_used="unless-none")
    ] = None
    users: Annotated[
        tuple[dict[str, Any], ...] | None,
        BeforeValidator(read_users),
        PlainSerializer(serialize_users, when_used="unless-none"),
    ] = None

    def __hash__(self) -> int:
        # The default hash would fail on the fields that hold dicts.
        return hash((self.name, self.system, self.geometry, self.fading, self.task))

    @model_validator(mode="before")
    @classmethod
    def _check_no_density_with_drawn_bandwidth(cls, values: object) -> object:
        """A noise density becomes a power when the scenario is loaded, so it would not follow a drawn bandwidth."""
        if not isinstance(values, Mapping):
            return values
        system = values.get("system")
        draw = values.get("draw")
        densities = density_keys(system) if isinstance(system, Mapping) else []
        drawn_system = draw.get("system") if isinstance(draw, Mapping) else None
        if densities and isinstance(drawn_system, Mapping) and "bandwidth_hz" in drawn_system:
            raise ValueError(f"{densities[0]} is a density, which cannot follow a drawn bandwidth. Give a power.")
        return values

    @model_validator(mode="after")
    def _check_one_source_of_gains(self) -> "Scenario":
        traces = self.traces  # Reading this property also validates each user's trace.
        if self.channel is not None and any(trace.task_column is None for trace in traces):
            raise ValueError(f"Give a trace or a channel function, not both. {TASKS_ALONE_HINT}")
        return self

    @model_validator(mode="after")
    def _check_drawn_speed_has_range(self) -> "Scenario":
        is_speed_drawn = self.draw is not None and "helper_speed_mps" in self.draw.geometry
        if is_speed_drawn and not all(geometry.has_helper_range for geometry in self.extreme_geometries()):
            raise ValueError("A drawn helper_speed_mps needs a range in [geometry]: helper_distance_m = [low, high].")
        return self

    @model_validator(mode="after")
    def _check_one_arrival_process(self) -> "Scenario":
        drawn_task = self.draw.task if self.draw is not None else {}
        has_probability = "probability" in drawn_task or self.task.probability is not None
        has_poisson_mean = "poisson_mean" in drawn_task or self.task.poisson_mean is not None
        if has_probability and has_poisson_mean:
            raise ValueError("Between [task] and [draw.task], give probability or poisson_mean, not both.")
        return self

    @model_validator(mode="after")
    def _check_drawn_cycles_are_used(self) -> "Scenario":
        """`cycles_per_bit` in `[each_user]` sets all three nodes, so drawing one node's key would have no effect."""
        each_user = self.each_user or {}
        if self.draw is not None and "cycles_per_bit" in each_user:
            for key in NODE_CYCLES:
                if key in self.draw.system and key not in each_user:
                    raise ValueError(f"cycles_per_bit in [each_user] hides the drawn {key}. Draw cycles_per_bit.")
        return self

    @model_validator(mode="after")
    def _check_each_users_geometry(self) -> "Scenario":
        for geometry in self.extreme_geometries():
            if geometry.helper_speed_mps and not geometry.has_helper_range:
                raise ValueError("A moving helper needs a range of helper_distance_m, in [geometry] or [[users]].")
            highest_gain = float(path_gain(geometry, 0.0))
            if highest_gain > MAX_REFERENCE_GAIN:
                raise ValueError(
                    f"At min_distance_m = {geometry.min_distance_m:g} the path gain would be "
                    f"{format_gain_db(highest_gain)}. Raise it, or check reference_gain and reference_distance_m."
                )
        return self

    @model_validator(mode="after")
    def _set_correlation_from_doppler(self) -> "Scenario":
        # The model is frozen, so the field is written through its `__dict__`.
        vars(self)["fading"] = self.fading.for_blocks(self.task.duration_s)
        return self

    def extreme_geometries(self) -> Iterator[Geometry]:
        """Yield each user's geometry twice: with every range of `each_user` at its lower end, then at its upper end."""
        each_user = self.each_user or {}
        for user in self.users or [{}]:
            for end in (0, 1):
                values = {key: ends[end] for key, ends in each_user.items()}
                if "helper_distance_m" in values:
                    # `Geometry` holds this key as a range, but a user draws a single position.
                    position_m = values["helper_distance_m"]
                    values["helper_distance_m"] = (position_m, position_m)
                values.update(user)
                changes = {key: value for key, value in values.items() if key in Geometry.model_fields}
                yield self.geometry.model_copy(update=changes)

    @property
    def has_heterogeneous_users(self) -> bool:
        """Whether the users are heterogeneous, which `each_user` or `users` makes them. Only a cell can play those."""
        return self.each_user is not None or self.users is not None

    @property
    def has_unlike_users(self) -> bool:
        """The same as `has_heterogeneous_users`, under the name that earlier releases gave it."""
        return self.has_heterogeneous_users

    @property
    def has_function(self) -> bool:
        """Whether it has a channel function, which a stored result cannot rebuild without importing code."""
        return self.channel is not None

    @property
    def generated(self) -> bool:
        """Whether all gains come from the geometry and the fading, and none from a trace or a channel function."""
        return self.channel is None and self.trace is None

    @property
    def independent(self) -> bool:
        """Whether blocks are known to be independent and identically distributed."""
        fading = self.fading
        has_correlated_fading = fading.kind != "none" and fading.correlation != 0
        has_correlated_shadowing = fading.shadowing_db != 0 and fading.shadowing_correlation != 0
        # A value that is drawn once for an episode makes the blocks of that episode depend on each other.
        draws_per_episode = self.geometry.has_helper_range or self.has_heterogeneous_users or self.draw is not None
        return self.generated and not (has_correlated_fading or has_correlated_shadowing or draws_per_episode)

    def drawn(self, index: int) -> "Scenario":
        """Return the system `index` of the `draw` table, as a scenario of its own."""
        if self.draw is None:
            raise ValueError(f"The scenario {self.name!r} has one system. Only one with a [draw] table has more.")
        position = check_integer("index", index, 0, self.draw.systems - 1)
        tables = self.draw.tables(position, self.system, self.geometry, self.task, self.each_user)
        changes = {
            "name": f"{self.name}-{index}",
            "draw": None,
            "system": tables.system,
            "geometry": tables.geometry,
            "task": tables.task,
            "each_user": tables.each_user,
            "fading": self.fading.for_blocks(tables.task.duration_s),
        }
        return self.model_copy(update=changes)

    @property
    def traces(self) -> list[Trace]:
        """A trace for each of `users` if they have their own, or else a list with the scenario's trace, if any.

        A user's trace is the scenario's `trace` with that user's keys in place of the scenario's.
        """
        keys_by_user = [user.get("trace") for user in self.users or ()]
        if all(keys is None for keys in keys_by_user):
            return [] if self.trace is None else [self.trace]
        if self.trace is None:
            raise ValueError("A user's trace picks from the scenario's. Add a [trace] with its path.")
        if None in keys_by_user:
            raise ValueError(f"User {keys_by_user.index(None)} has no trace. Give every user one, or none.")

        shared_keys = self.trace.model_dump()
        traces = []
        for index, user in enumerate(self.users or ()):
            traces.append(Trace.parse(shared_keys | user["trace"], f"User {index}: trace"))
        return traces

    @property
    def trace_paths(self) -> tuple[str, ...]:
        """The files that the trace reads. There are none if the scenario has no trace."""
        return () if self.trace is None else self.trace.paths

    def with_trace_paths(self, paths: Sequence[PathLike]) -> "Scenario":
        """Return the same scenario, reading `paths` in place of `trace_paths`, one for one."""
        if self.trace is not None:
            return self.model_copy(update={"trace": self.trace.with_paths(paths)})
        if paths:
            raise ValueError(f"The scenario {self.name!r} has no trace, so it takes no files. Got {paths!r}.")
        return self

    def to_dict(self) -> dict[str, Any]:
        """Return every value in SI units, as plain data that `scenario=` accepts."""
        return {"version": SCENARIO_VERSION, **self.model_dump(mode="json", exclude_none=True)}

    def to_toml(self) -> str:
        """Return the text of a scenario file that has every value in SI units."""
        return tomli_w.dumps(self.to_dict())
