"""Read the `[draw]` table of a scenario, and make its many systems from the ranges in that table."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from pydantic import BeforeValidator, Field

from mec_gym.model import System
from mec_gym.scenarios.tables import NODE_CYCLES, Geometry, Workload, density_keys, read_system
from mec_gym.support.checks import check_integer
from mec_gym.support.settings import Settings
from mec_gym.support.units import split_unit

MAX_SYSTEMS = 1_000_000
# The ends of a range are floats, or bools for `has_helper`. They are typed `Any` so that pydantic converts neither.
Ranges: TypeAlias = dict[str, tuple[Any, Any]]
# This is the table of a scenario that a key belongs to. None stands for `[system]`, which `read_system` reads.
TableType: TypeAlias = type[Geometry] | type[Workload] | None
_Table = TypeVar("_Table", Geometry, Workload)


def read_value(table_type: TableType, key: str, written: object) -> float | tuple[float, float]:
    """Return one key's value in SI units, converted and checked as the scenario's own table would do it."""
    table = {key: written}
    if density_keys(table):
        raise ValueError(f"{key}: Here a noise is a power, not a density. Got {written!r}.")
    if table_type is None:
        field = "user_cycles_per_bit" if key == "cycles_per_bit" else key
        return getattr(read_system(table), field)

    if table_type is Geometry and key == "helper_speed_mps":
        # A speed is refused without a range to move in. This one is a stand-in, and `Scenario` checks the real one.
        table["helper_distance_m"] = [0, 1]
    value = getattr(table_type.parse(table, repr(written)), key)
    if value is None:
        raise ValueError(f"{key}: Give a value, or leave the key out.")
    return value


def read_range(table_type: TableType, key: str, written: object) -> tuple[float, float]:
    """Return the two ends of a range such as ["1 MHz", "20 MHz"], in SI units."""
    if isinstance(written, list | tuple) and len(written) == 2:
        units = [split_unit(end)[1] for end in written]
        if units.count("") == 1:
            raise ValueError(f"{key}: Write the unit on both ends of {written!r}, or on neither.")
        low = _read_end(table_type, key, written[0])
        high = _read_end(table_type, key, written[1])
        if low <= high:
            return low, high
    raise ValueError(f"{key}: Give a range [low, high], got {written!r}.")


def _read_end(table_type: TableType, key: str, written: object) -> float:
    """Return one end of a range. A key such as `bits` reads a number v as the pair (v, v), whose maximum is v."""
    value = read_value(table_type, key, written)
    return np.max(value).item()


def _read_ranges(table_type: TableType, table: object) -> Ranges:
    if not isinstance(table, Mapping):
        raise ValueError(f"Expected a table of ranges, got {table!r}.")
    return {key: read_range(table_type, key, written) for key, written in table.items()}


class DrawnTables(NamedTuple):
    """The tables of a scenario as they are in one of its drawn systems."""

    system: System
    geometry: Geometry
    task: Workload
    each_user: Ranges | None


class Draw(Settings):
    """The `[draw]` table: a fixed set of systems, whose values are drawn from ranges.

    A range above zero is log-uniform, and any other is uniform. The scenario's own value may itself be a range, as
    `task.bits` and the keys of `[each_user]` are. Then the drawn value becomes its upper end, and the ratio of its ends
    is kept.

    Attributes:
        systems: the number of systems.
        seed: fixes the systems.
        system, geometry, task: ranges for keys of the scenario's tables of the same names.
    """

    systems: Annotated[int, BeforeValidator(partial(check_integer, "systems", low=1, high=MAX_SYSTEMS))] = 1000
    seed: Annotated[int, BeforeValidator(partial(check_integer, "seed", low=0))] = 0
    system: Annotated[Ranges, BeforeValidator(partial(_read_ranges, None))] = Field(default_factory=dict)
    geometry: Annotated[Ranges, BeforeValidator(partial(_read_ranges, Geometry))] = Field(default_factory=dict)
    task: Annotated[Ranges, BeforeValidator(partial(_read_ranges, Workload))] = Field(default_factory=dict)

    def __hash__(self) -> int:
        # The default hash would fail on the dicts of ranges.
        return hash((self.systems, self.seed))

    def tables(
        self, index: int, system: System, geometry: Geometry, task: Workload, each_user: Ranges | None
    ) -> DrawnTables:
        """Return the scenario's tables, which are the other arguments, with the values of the system `index`."""
        rng = np.random.default_rng([self.seed, index])
        system_values = _draw_values(self.system, rng)
        geometry_values = _draw_values(self.geometry, rng)
        task_values = _draw_values(self.task, rng)
        if each_user is not None:
            each_user = self._scaled_user_ranges(each_user, system_values | geometry_values | task_values, rng)

        if "cycles_per_bit" in system_values:
            cycles_per_bit = system_values.pop("cycles_per_bit")
            for key in NODE_CYCLES:
                system_values.setdefault(key, cycles_per_bit)
        return DrawnTables(
            system=replace(system, **system_values),
            geometry=_with_drawn_values(geometry, geometry_values),
            task=_with_drawn_values(task, task_values),
            each_user=each_user,
        )

    def _scaled_user_ranges(self, each_user: Ranges, values: Mapping[str, float], rng: np.random.Generator) -> Ranges:
        """Return the ranges of `[each_user]`, each scaled to end at its key's drawn value, if it has one."""
        ranges = dict(each_user)
        for key, value in values.items():
            if key not in each_user:
                continue
            if key == "has_helper":
                # Each end is a coin toss. So in some cells every user has a helper, in some none, and in the rest some.
                low, high = self.system[key]
                other_end = _value_in_range(low, high, rng.random())
                ranges[key] = (min(value, other_end), max(value, other_end))
            else:
                ranges[key] = _scaled_range(each_user[key], value)
        return ranges


def _draw_values(ranges: Ranges, rng: np.random.Generator) -> dict[str, Any]:
    """Draw a value from each range. The keys are sorted, so that their order in a file changes nothing."""
    fractions = rng.random(len(ranges)).tolist()
    values = {}
    for key, fraction in zip(sorted(ranges), fractions, strict=True):
        low, high = ranges[key]
        values[key] = _value_in_range(low, high, fraction)
    return values


def _value_in_range(low: float, high: float, fraction: float) -> float:
    """Return the value at `fraction` of the way from `low` to `high`, on a logarithmic scale if `low` is above 0."""
    if isinstance(low, bool):
        return low if fraction < 0.5 else high
    if low > 0:
        return low * (high / low) ** fraction
    return low + (high - low) * fraction


def _with_drawn_values(table: _Table, values: Mapping[str, float]) -> _Table:
    """Return a copy of the table with the drawn values. A key whose value is a range is scaled to end at its value."""
    changes: dict[str, float | tuple[float, float]] = {}
    for key, value in values.items():
        current = getattr(table, key)
        changes[key] = _scaled_range(current, value) if isinstance(current, tuple) else value
    return table.model_copy(update=changes)


def _scaled_range(ends: tuple[float, float], new_high: float) -> tuple[float, float]:
    """Scale a range so that its upper end becomes `new_high`: (0.1, 1) and 500 give (50, 500)."""
    low, high = ends
    new_low = new_high * (low / high) if high else new_high
    return min(new_low, new_high), max(new_low, new_high)  # A negative factor swaps the ends.
