"""Compiles kernels with numba and caches them on disk. A kernel is a function decorated with `@compiled`.

With `NUMBA_DISABLE_JIT=1`, kernels run as Python, so that a debugger can step through them.
"""

import logging
import math
from collections.abc import Callable
from functools import cache, wraps
from types import FunctionType, SimpleNamespace
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from mec_gym.support.kernel_digest import kernel_digest
from mec_gym.support.numba_internals import guard_cache, no_alias_options

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# Kernels are many and small, so they are inlined into their callers.
_NUMBA_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "forceinline": True, "no_cfunc_wrapper": True}

# These functions of `math` raise an error where compiled code gives inf or NaN. NumPy's versions do not raise.
_RAISING_FUNCTIONS = ("sqrt", "exp", "expm1", "log", "log1p", "log2", "log10", "sin", "cos", "hypot")
_NUMPY_REPLACEMENTS = {name: getattr(np, name) for name in _RAISING_FUNCTIONS}
_IEEE_MATH = SimpleNamespace(**(vars(math) | _NUMPY_REPLACEMENTS))

# For each interpreted kernel, the function that returns its copy with IEEE arithmetic.
_ieee_copy_getters: dict[Callable[..., Any], Callable[[], FunctionType]] = {}


def compiled(function: Kernel, **options: Any) -> Kernel:
    """Make `function` a kernel: it is compiled on first use, is cached on disk, and releases the GIL."""
    if numba.config.DISABLE_JIT:
        return cast(Kernel, _interpreted_kernel(function))

    # numba names the cache's files after `__qualname__`, so a new digest makes it compile again.
    function.__qualname__ += f"_{kernel_digest(function)}"
    try:
        kernel = numba.njit(function, cache=True, **_NUMBA_OPTIONS, **options)
    except RuntimeError:  # No cache folder is writable, so each process compiles for itself.
        kernel = numba.njit(function, **_NUMBA_OPTIONS, **options)
    guard_cache(kernel)
    return cast(Kernel, kernel)


def compiled_simd(function: Kernel) -> Kernel:
    """Make a kernel of a loop over rows that should use SIMD instructions, with one row in each vector lane.

    The arrays that the function writes must not overlap its other arguments. It should also assert the width of its
    rows, because the compiler otherwise vectorises the loop only for a width of 1.
    """
    return compiled(function, **no_alias_options())


def _interpreted_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a kernel that runs `function` as Python, with the arithmetic of compiled code.

    Compiled code gives inf or NaN where Python's floats raise an error, as in `1 / 0.0`. So the kernel runs a copy of
    the function whose arguments, constants and globals are NumPy's floats.
    """

    # The copy is made at the first call, when the function's module has defined all its globals.
    @cache
    def get_ieee_copy() -> FunctionType:
        constants = _as_ieee(function.__code__.co_consts)
        code = function.__code__.replace(co_consts=constants)
        namespace = {name: _as_ieee(value) for name, value in function.__globals__.items()}

        # The copies call each other directly, so that a debugger steps from one kernel into the next.
        for name in code.co_names:
            value = namespace.get(name)
            if name != function.__name__ and callable(value) and value in _ieee_copy_getters:
                namespace[name] = _ieee_copy_getters[value]()
        return FunctionType(code, namespace, None, _as_ieee(function.__defaults__), function.__closure__)

    @wraps(function)
    def kernel(*arguments: object, **keywords: object) -> object:
        with np.errstate(all="ignore"):
            ieee_copy = get_ieee_copy()
            return ieee_copy(*_as_ieee(arguments), **keywords)

    _ieee_copy_getters[kernel] = get_ieee_copy
    return kernel


def _as_ieee(value: object) -> Any:
    """Return the replacement for `value` that behaves in Python as `value` does in compiled code."""
    if isinstance(value, tuple):
        make_tuple = getattr(value, "_make", tuple)  # A named tuple keeps its class.
        return make_tuple(map(_as_ieee, value))
    if isinstance(value, np.ndarray) and value.dtype.names:
        return value.view(np.recarray)  # Compiled code reads a record's fields as attributes.
    if type(value) is float:
        return np.float64(value)
    if value is math:
        return _IEEE_MATH
    return value


class _CompilationNotice(event.Listener):
    """Logs one message when the first of our kernels starts to compile, to explain the pause."""

    has_logged = False

    def on_start(self, start_event: event.Event) -> None:
        if self.has_logged:
            return
        module_name = str(start_event.data["dispatcher"].py_func.__module__)
        if module_name.startswith("mec_gym."):
            self.has_logged = True
            logging.getLogger("mec_gym").warning("mec-gym: compiling for this machine (some seconds, then cached)")

    def on_end(self, end_event: event.Event) -> None:
        """Do nothing. numba requires a listener to have this method."""


event.register("numba:compile", _CompilationNotice())
