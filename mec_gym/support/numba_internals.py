"""Holds all the code that uses numba's private interface. If a version lacks a part, kernels work without it."""

import logging
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

_CHECKSUM_PREFIX = b"\ncrc32 "
# Each kind of cache fault is logged once in a process.
_logged_faults: set[str] = set()


def no_alias_options() -> dict[str, type]:
    """Return options that tell LLVM that no two array arguments overlap, as numba does for its parallel loops."""
    try:
        from numba.core.compiler import Compiler
    except ImportError:
        return {}

    class NoAliasCompiler(Compiler):
        def __init__(self, *arguments: object, **keywords: object) -> None:
            super().__init__(*arguments, **keywords)
            with suppress(AttributeError):
                self.state.flags.noalias = True

    return {"pipeline_class": NoAliasCompiler}


def guard_cache(kernel: Any) -> None:
    """Patch a kernel's disk cache, so that a damaged file or a full disk causes a new compilation and no error."""
    with suppress(AttributeError):
        cache = kernel._cache
        files = cache._cache_file
        guarded = partial(_call_or_drop_cache, Path(files._index_path))
        cache.load_overload = partial(guarded, cache.load_overload, "replacing a damaged file in")
        cache.save_overload = partial(guarded, cache.save_overload, "cannot keep compiled code in")

        # Damaged machine code can unpickle, then crash or give wrong numbers. So a checksum follows each pickle.
        # Both replacements are made before either is set, in case this numba has only one of the two methods.
        dump = partial(_dump_with_checksum, files._dump)
        load = partial(_load_if_checksum_matches, files._data_path, files._load_data)
        files._dump = dump
        files._load_data = load


def _checksum(content: bytes) -> bytes:
    return b"%08x" % zlib.crc32(content)


def _dump_with_checksum(dump: Callable[..., bytes], *arguments: object) -> bytes:
    pickled = dump(*arguments)
    return pickled + _CHECKSUM_PREFIX + _checksum(pickled)


def _load_if_checksum_matches(path_of: Callable[[str], str], load: Callable[[str], object], name: str) -> object:
    content = Path(path_of(name)).read_bytes()
    pickled, prefix, stored_checksum = content.rpartition(_CHECKSUM_PREFIX)
    if prefix and stored_checksum != _checksum(pickled):
        raise ValueError("its checksum is wrong")
    return load(name)


def _call_or_drop_cache(
    index_path: Path, cache_method: Callable[..., object], fault_text: str, *arguments: object, **keywords: object
) -> object:
    """Call a method of the cache. If it fails, log that, delete the cache's index, and return None, as for a miss."""
    try:
        return cache_method(*arguments, **keywords)
    except Exception as error:  # Unpickling a damaged file can raise anything.
        if fault_text not in _logged_faults:
            _logged_faults.add(fault_text)
            logging.getLogger("mec_gym").warning(f"mec-gym: {fault_text} {index_path.parent}: {error}")
        with suppress(OSError):
            index_path.unlink()
        return None
