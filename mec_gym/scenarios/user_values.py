"""Hold the parameters of all users of many cells in one array, so that their episodes can be drawn together.

An array of *user values* has shape `[..., keys, 2]`, with a row for each of `KEYS`. The row of a key whose value is a
range, such as `bits`, holds its low end and its high end. The row of any other key holds its value twice. A key that
is not set, such as `probability`, is NaN.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mec_gym.scenarios.scenario import Scenario
from mec_gym.scenarios.tables import REPLACED_KEYS, SYSTEM_FIELDS, Geometry, Workload
from mec_gym.support.checks import Array

KEYS = (*SYSTEM_FIELDS, *Geometry.model_fields, *Workload.model_fields)
_RANGE_KEYS = ("helper_distance_m", "bits", "duration_s")


def scenario_values(scenario: Scenario) -> Array:
    """Return the user values `[keys, 2]` that the scenario's `[system]`, `[geometry]` and `[task]` give."""
    tables = [
        (scenario.system, SYSTEM_FIELDS),
        (scenario.geometry, tuple(Geometry.model_fields)),
        (scenario.task, tuple(Workload.model_fields)),
    ]
    rows = []
    for table, keys in tables:
        for key in keys:
            # `getattr` also finds the class's default, for a key that is missing from an old pickle.
            value = getattr(table, key)
            rows.append(value if key in _RANGE_KEYS else (value, value))
    return np.array(rows, float)


def in_setting_order(keys: Iterable[str]) -> list[str]:
    """Sort keys so that their order in a file changes nothing.

    `cycles_per_bit` comes first, so that a key for one node, such as `ap_cycles_per_bit`, overrides it.
    """
    return sorted(keys, key=lambda key: (key != "cycles_per_bit", key))


def rows_of_key(key: str) -> list[int]:
    """Return the rows that setting `key` changes: its own, and those of the keys that it replaces."""
    names = (key, *REPLACED_KEYS.get(key, ()))
    return [KEYS.index(name) for name in names if name in KEYS]


def set_key(values: Array, key: str, value: ArrayLike) -> None:
    """Set a key in `values`, in place.

    `cycles_per_bit` sets the rows of all three nodes. `probability` clears `poisson_mean`, and the other way round.
    """
    for row in rows_of_key(key):
        if key in (KEYS[row], "cycles_per_bit"):
            values[..., row, :] = value
        else:
            values[..., row, :] = np.nan


def packed_systems(values: Array) -> Array:
    """Return each user's `System.packed`, `[episodes, users, 15]`, from `values [episodes, users, keys, 2]`."""
    return np.ascontiguousarray(values[:, :, : len(SYSTEM_FIELDS), 0])


def user_positions_m(values: Array) -> Array:
    """Return positions `[episodes, users, 2]` around an AP at the origin, from `values [episodes, users, keys, 2]`.

    Only distances affect the gains, so the users are spread at equal angles.
    """
    user_count = values.shape[1]
    angles = 2 * np.pi * np.arange(user_count) / user_count
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    distances_m = values[:, :, KEYS.index("ap_distance_m"), :1]
    return distances_m * directions


def user_geometry(values: Array) -> Geometry:
    """Return a `Geometry` whose fields are arrays `[episodes, 1, users]`. It is not validated."""
    fields = _fields_as_arrays(values, Geometry.model_fields)
    min_distances_m = fields["min_distance_m"]
    if min_distances_m is not None:
        # Some users have this key. For the others it is the reference distance.
        fields["min_distance_m"] = np.where(np.isnan(min_distances_m), fields["reference_distance_m"], min_distances_m)
    return Geometry.model_construct(**fields)


def user_workload(values: Array) -> Workload:
    """Return a `Workload` whose fields are arrays `[episodes, 1, users]`. It is not validated."""
    fields = _fields_as_arrays(values, Workload.model_fields)
    return Workload.model_construct(**fields)


def _fields_as_arrays(values: Array, keys: Iterable[str]) -> dict[str, Any]:
    """Return each key as an array `[episodes, 1, users]`, as a pair of them for a range, or None if no user has it."""
    fields: dict[str, Any] = {}
    for key in keys:
        row = KEYS.index(key)
        low = values[:, None, :, row, 0]
        if key in _RANGE_KEYS:
            high = values[:, None, :, row, 1]
            fields[key] = (low, high)
        elif np.isnan(low).all():
            fields[key] = None
        else:
            fields[key] = low
    return fields
