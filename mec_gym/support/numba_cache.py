"""A damaged cache or a full disk costs a compilation, and nothing more. This reaches into numba's internals."""

import logging
import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import IndexDataCacheFile

from mec_gym.support.numba_shortcuts import NEWEST_TESTED

_MARK = b"\ncrc32 "
_told: set[str] = set()


class _CheckedFiles(IndexDataCacheFile):
    """Damaged machine code can unpickle, then crash or give wrong numbers. So a checksum follows each pickle."""

    def _dump(self, content: Any) -> bytes:
        pickled = super()._dump(content)
        return pickled + _MARK + _checksum(pickled)

    def _load_data(self, name: str) -> Any:
        content = Path(self._data_path(name)).read_bytes()
        pickled, mark, checksum = content.rpartition(_MARK)
        if mark and checksum != _checksum(pickled):
            raise ValueError("its checksum is wrong")
        return pickle.loads(content)


def _checksum(content: bytes) -> bytes:
    return b"%08x" % zlib.crc32(content)


def guard_cache(kernel: Any) -> None:
    cache: Any = getattr(kernel, "_cache", None)
    if not hasattr(cache, "_cache_file"):
        return
    if numba.version_info.short <= NEWEST_TESTED:
        cache._cache_file.__class__ = _CheckedFiles
    cache.load_overload = partial(_or_forget, cache, cache.load_overload, "replacing a damaged file in")
    cache.save_overload = partial(_or_forget, cache, cache.save_overload, "cannot keep compiled code in")


def _or_forget(cache: Any, action: Callable[..., Any], trouble: str, *arguments: Any) -> Any:
    try:
        return action(*arguments)
    except Exception as error:  # Unpickling a damaged file can raise anything.
        if trouble not in _told:
            _told.add(trouble)
            logging.getLogger("mec_gym").warning(f"mec-gym: {trouble} {cache.cache_path}: {error}")
        with suppress(OSError):
            Path(cache._cache_file._index_path).unlink()
        return None
