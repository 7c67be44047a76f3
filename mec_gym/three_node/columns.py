"""The names of blocks and allocations in a record."""

from collections.abc import Sequence

from mec_gym.support.checks import Array

PLAN_COLUMNS = (
    *("slot1_s", "slot2_s", "slot3_s", "user_bits", "helper_bits", "ap_bits", "power1_w", "power2_w", "power3_w"),
)


def by_name(names: Sequence[str], table: Array) -> dict[str, Array]:
    """From `[n, len(names)]`, or from `[n, users, len(names)]`."""
    if table.ndim == 2:
        return dict(zip(names, table.T, strict=True))
    users = enumerate(table.swapaxes(0, 1))
    return {f"{name}_{user}": values for user, own in users for name, values in by_name(names, own).items()}
