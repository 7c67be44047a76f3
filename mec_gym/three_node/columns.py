"""Names the columns that blocks and allocations have in a record."""

from collections.abc import Sequence

from mec_gym.support.checks import Array

PLAN_COLUMNS = (
    "slot1_s",
    "slot2_s",
    "slot3_s",
    "user_bits",
    "helper_bits",
    "ap_bits",
    "power1_w",
    "power2_w",
    "power3_w",
)


def named_columns(names: Sequence[str], table: Array) -> dict[str, Array]:
    """Return the columns of a table `[n, len(names)]` by name.

    A table `[n, users, len(names)]` gives columns for each user, whose names end in the user's number.
    """
    if table.ndim == 2:
        return dict(zip(names, table.T, strict=True))

    columns = {}
    for user in range(table.shape[1]):
        for name, values in named_columns(names, table[:, user]).items():
            columns[f"{name}_{user}"] = values
    return columns
