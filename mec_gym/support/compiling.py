"""The one way kernels are compiled and cached."""

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def _kernel_digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return hashlib.sha256(b"".join(source for source in sources if b"\n@compiled" in source)).hexdigest()[:10]


_DIGEST = _kernel_digest()
# Kernels are many and small, so they are inlined into their callers.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "forceinline": True}


def compiled(function: Kernel) -> Kernel:
    """Compile on first use, cache on disk, and release the GIL."""
    # numba checks only a kernel's own file for changes. The digest retires a cached caller when a callee changes.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return cast(Kernel, numba.njit(function, cache=True, **_OPTIONS))
    except RuntimeError:  # No writable cache folder: compile in each process.
        return cast(Kernel, numba.njit(function, **_OPTIONS))


class _CompileNotice(event.Listener):
    """Explains the pause before the first call, once."""

    told = False

    def on_start(self, started: Any) -> None:
        if not self.told and str(started.data["dispatcher"].py_func.__module__).startswith("mec_gym."):
            self.told = True
            logging.getLogger("mec_gym").warning("mec-gym: compiling for this machine (some seconds, then cached)")

    def on_end(self, ended: Any) -> None:
        """Nothing to add: the call simply returns."""


event.register("numba:compile", _CompileNotice())
