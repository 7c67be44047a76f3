"""Read the `[each_user]` and `[[users]]` tables of a scenario, which make the users of a cell heterogeneous."""

from collections.abc import Mapping
from typing import Any

from mec_gym.scenarios.ranges import Ranges, TableType, read_range, read_value
from mec_gym.scenarios.tables import SYSTEM_KEYS, Fading, Geometry, Workload, serialize_range
from mec_gym.support.settings import check_keys

MAX_LISTED_USERS = 1000
# All users of a cell share these keys. Each maps to the name of the table in which it must be given.
_SHARED_KEYS = {
    "bandwidth_hz": "system",
    "ap_noise_w": "system",
    "ap_max_cpu_hz": "system",
    "duration_s": "task",
    **dict.fromkeys(Fading.model_fields, "fading"),
}
_USER_KEYS = [key for key in (*SYSTEM_KEYS, *Geometry.model_fields, *Workload.model_fields) if key not in _SHARED_KEYS]


def _table_type(key: str) -> TableType:
    """Return the type of the scenario's table that a user's key belongs to."""
    if key in Geometry.model_fields:
        return Geometry
    if key in Workload.model_fields:
        return Workload
    return None


def _check_user_table(table: object, *extra_keys: str) -> Mapping[str, object]:
    """Return the table if it has only keys that may differ between users, or `extra_keys`."""
    if not isinstance(table, Mapping):
        raise ValueError(f"Expected a table of keys, such as ap_distance_m, got {table!r:.80}.")
    for key in table:
        if key in _SHARED_KEYS:
            raise ValueError(f"All the users of a cell share {key}. Give it in [{_SHARED_KEYS[key]}].")
        if key in ("system", "geometry", "task"):
            raise ValueError(f"Write the keys of [{key}] directly, with no table of that name around them.")
    check_keys(table, _USER_KEYS + list(extra_keys))
    if "probability" in table and "poisson_mean" in table:
        raise ValueError("Give probability or poisson_mean, not both.")
    return table


def read_each_user(table: object) -> Ranges | None:
    """Return the ranges of `[each_user]` in SI units, or None if it has none. A single value v is the range [v, v]."""
    if table is None:
        return None
    ranges = {}
    for key, written in _check_user_table(table).items():
        ends = written if isinstance(written, list | tuple) else [written, written]
        ranges[key] = read_range(_table_type(key), key, ends)
    return ranges or None


def read_users(entries: object) -> tuple[dict[str, object], ...] | None:
    """Return each entry of `[[users]]` in SI units, or None if there are no entries."""
    if entries is None:
        return None
    if not isinstance(entries, list | tuple):
        raise ValueError(
            f"Expected a table for each user, each under a line [[users]], got {entries!r:.80}. "
            "The number of users is an option of the environment (users=, --users)."
        )
    if len(entries) > MAX_LISTED_USERS:
        raise ValueError(f"A cell has at most {MAX_LISTED_USERS:,} users, got {len(entries):,}.")

    users = []
    for index, entry in enumerate(entries):
        try:
            users.append(_read_user(entry))
        except ValueError as error:
            raise ValueError(f"User {index}: {error}") from None
    return tuple(users) or None


def _read_user(entry: object) -> dict[str, object]:
    values: dict[str, object] = {}
    for key, written in _check_user_table(entry, "trace").items():
        if key == "trace":
            values[key] = _read_user_trace(written)
        else:
            values[key] = read_value(_table_type(key), key, written)
    return values


def _read_user_trace(written: object) -> dict[str, object]:
    """Return a user's keys of `trace`. They are validated later, together with those of the scenario's `[trace]`."""
    if not isinstance(written, Mapping):
        example = '{ columns = { user_ap = "dev3" } }'
        raise ValueError(f"trace: Expected a table, such as {example}, got {written!r:.80}.")
    if "path" in written:
        raise ValueError("trace: The users replay the scenario's own files. Give the path in [trace].")
    return dict(written)


def serialize_user_table(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return `[each_user]` or one entry of `[[users]]` as plain data. A range with equal ends becomes one value."""
    return {key: serialize_range(value) if isinstance(value, tuple) else value for key, value in table.items()}


def serialize_users(entries: tuple[dict[str, Any], ...]) -> list[dict[str, Any]]:
    return [serialize_user_table(entry) for entry in entries]
