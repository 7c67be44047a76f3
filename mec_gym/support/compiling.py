"""The one way kernels are compiled and cached."""

import gc
import hashlib
import inspect
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from mec_gym.support.numba_cache import guard_cache
from mec_gym.support.numba_shortcuts import UnaliasedCompiler, shortcut

Kernel = TypeVar("Kernel", bound=Callable[..., Any])
_PACKAGE = Path(__file__).parents[1]
# Kernels are many and small, so they are inlined into their callers.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "forceinline": True, "no_cfunc_wrapper": True}


@cache
def _digest(folder: Path) -> str:
    """Of the kernels that those in `folder` may call: the shared ones, and their neighbours."""
    sources = (path.read_bytes() for path in sorted({*_PACKAGE.glob("*/*.py"), *folder.glob("*.py")}))
    return hashlib.sha256(b"".join(source for source in sources if b"\n@compiled" in source)).hexdigest()[:10]


def compiled(function: Kernel, **options: Any) -> Kernel:
    """Compile on first use, cache on disk, and release the GIL."""
    # numba checks only a kernel's own file for changes. The digest retires a cached caller when a callee changes.
    function.__qualname__ += f"_{_digest(Path(inspect.getfile(function)).parent)}"
    try:
        kernel = numba.njit(function, cache=True, **_OPTIONS, **options)
    except RuntimeError:  # No writable cache folder: compile in each process.
        kernel = numba.njit(function, **_OPTIONS, **options)
    guard_cache(kernel)
    return cast(Kernel, shortcut(kernel, _OPTIONS))


def compiled_lanes(function: Kernel) -> Kernel:
    """For a loop over rows that should run in vector registers.

    What it writes must not overlap another argument. It asserts the width of its rows, or the compiler bets on 1.
    """
    return compiled(function, pipeline_class=UnaliasedCompiler)


class _WhileCompiling(event.Listener):
    """Explains the pause before the first call, once, and spares the compiler the garbage collector's passes."""

    told, depth, collecting = False, 0, False

    def on_start(self, started: Any) -> None:
        if not _is_ours(started):
            return
        if not self.told:
            self.told = True
            logging.getLogger("mec_gym").warning("mec-gym: compiling for this machine (some seconds, then cached)")
        self.collecting = self.collecting if self.depth else gc.isenabled()
        self.depth += 1
        gc.disable()

    def on_end(self, ended: Any) -> None:
        if _is_ours(ended):
            self.depth -= 1
            if self.collecting and not self.depth:
                gc.enable()


def _is_ours(happened: Any) -> bool:
    return str(happened.data["dispatcher"].py_func.__module__).startswith("mec_gym.")


event.register("numba:compile", _WhileCompiling())
