"""Counts the CPU cores that are available for parallel work."""

import os


def usable_cores() -> int:
    """Return how many cores this process may run on. Under `taskset` or a batch scheduler, that is not all of them."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
