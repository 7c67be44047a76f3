"""Take a snapshot of an arbitrary object's state, and later restore that state in place.

Scoring steps a user's own wrappers, which changes their counters, buffers and random generators. A deep copy would not
do, because the user's policy may hold references to the original objects.
"""

import copy
import random
import sys
from collections import deque
from contextlib import ExitStack
from typing import Any

import numpy as np

# A container or array of up to this many items counts as part of the state even if other objects refer to it too.
# It is also the number of items of one container that are searched for further state.
_SMALL_SIZE = 10_000
_MAX_DEPTH = 6


def restore_on_exit(value: object, undo: ExitStack, depth: int = _MAX_DEPTH) -> None:
    """Register callbacks with `undo` that put `value` back, in place, into its present state.

    The state includes the small containers, arrays and random generators in `value`, and the objects in it that nothing
    else refers to, down to `depth` levels. Shared objects, such as a model or a replay buffer, are left alone.
    """
    if isinstance(value, np.ndarray):
        if value.flags.writeable:
            undo.callback(np.copyto, value, value.copy())
    elif isinstance(value, np.random.Generator):
        undo.callback(setattr, value.bit_generator, "state", value.bit_generator.state)
    elif isinstance(value, random.Random):
        undo.callback(value.setstate, value.getstate())
    elif isinstance(value, dict | list | deque | set):
        if depth > 0:
            items = list(value.values()) if isinstance(value, dict) else list(value)
            _restore_items_on_exit(items, undo, depth - 1)
        undo.callback(refill, value, copy.copy(value))
    elif isinstance(getattr(value, "__dict__", None), dict):
        restore_on_exit(vars(value), undo, depth)


def _restore_items_on_exit(items: list[object], undo: ExitStack, depth: int) -> None:
    """Register those of a container's items that are small, or that only the container refers to."""
    # What `sys.getrefcount` adds to a count depends on the version of Python, so a fresh object calibrates it.
    items.append(object())
    reference_counts = [sys.getrefcount(item) for item in items]
    items.pop()
    fresh_object_count = reference_counts.pop()
    unshared_count = fresh_object_count + 1  # A real item is also held by its container.

    for item, count in zip(items[:_SMALL_SIZE], reference_counts, strict=False):
        if count <= unshared_count or _is_small_plain_data(item):
            restore_on_exit(item, undo, depth)


def _is_small_plain_data(value: object) -> bool:
    if isinstance(value, dict | list | deque | set):
        return len(value) <= _SMALL_SIZE
    if isinstance(value, np.ndarray):
        return value.size <= _SMALL_SIZE
    return isinstance(value, np.random.Generator | random.Random)


def refill(container: dict[Any, Any] | list[Any] | deque[Any] | set[Any], saved: Any) -> None:
    """Give `container` the contents of `saved`, which is an earlier copy of it."""
    if isinstance(container, dict):
        # A dict is never emptied in between, because it may hold the attributes of an object that is in use.
        for key in container.keys() - saved.keys():
            del container[key]
        for key, value in saved.items():
            container[key] = value
    elif isinstance(container, set):
        container.clear()
        container.update(saved)
    else:
        container.clear()
        container.extend(saved)
