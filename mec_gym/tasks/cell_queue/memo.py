"""Cache slow results in this process, under a hash of the numbers that they are computed from."""

import hashlib
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

Value = TypeVar("Value")
# The oldest results are dropped when the inputs of all exceed this size. A result is about twice its inputs' size.
_MAX_INPUT_BYTES = 50_000_000
# Every result counts as at least this large, which limits the number of small ones.
_MIN_ENTRY_BYTES = 2000
# This maps a hash to a result of any type and the size of its inputs, with the oldest first.
_cache: dict[bytes, tuple[Any, int]] = {}
_lock = threading.Lock()


def memoised(name: str, inputs: Sequence[ArrayLike], compute: Callable[[], Value]) -> Value:
    """Return `compute()`, or its cached result if there is one under this name for equal `inputs`."""
    arrays = [np.ascontiguousarray(values) for values in inputs]
    digest = hashlib.sha256(name.encode())
    for array in arrays:
        digest.update(repr(array.shape).encode() + array.tobytes())
    key = digest.digest()

    entry = _cache.get(key)
    if entry is not None:
        return entry[0]

    value = compute()
    input_bytes = sum(array.nbytes for array in arrays)
    _store(key, value, max(input_bytes, _MIN_ENTRY_BYTES))
    return value


def _store(key: bytes, value: object, size_bytes: int) -> None:
    """Add a result to the cache, and drop the oldest ones while the cache is too large."""
    with _lock:
        total_bytes = size_bytes + sum(size for _, size in _cache.values())
        _cache[key] = (value, size_bytes)
        while total_bytes > _MAX_INPUT_BYTES and len(_cache) > 1:
            oldest_key = next(iter(_cache))
            _, dropped_bytes = _cache.pop(oldest_key)
            total_bytes -= dropped_bytes
