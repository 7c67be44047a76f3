"""Compile inner kernels only within their caller, through numba's internals.

numba wraps, optimises and assembles every kernel, and again inside each caller that inlines it. Leaving that to the
outermost caller halves the time to compile. A numba newer than those tested compiles in its own way.
"""

from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

NEWEST_TESTED = (0, 68)


class _InlinedCode(JITCodeLibrary):
    """Code that is only ever linked into a caller, so it has no address and no environment."""

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    def _optimize_final_module(self) -> None:
        """The caller's optimisation covers it."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _InlinedCompiler(Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        # Counting references to an array, unless optimised away early, keeps a caller's loop out of vector registers.
        if not any(isinstance(kind, numba.types.Array) for kind in self.state.args):
            self.state.library = _InlinedCode(self.state.targetctx.codegen(), "inlined")


class UnaliasedCompiler(Compiler):
    """Tells LLVM that no two arrays overlap, as numba does for its parallel loops."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if hasattr(self.state.flags, "noalias"):
            self.state.flags.noalias = True


class _Kernel(CPUDispatcher):
    """Python calls this kernel. Compiled code calls its twin."""

    options: dict[str, Any]

    @cached_property
    def twin(self) -> Any:
        return numba.njit(self.py_func, no_cpython_wrapper=True, pipeline_class=_InlinedCompiler, **self.options)

    @property
    def _numba_type_(self) -> Any:
        return numba.typeof(self.twin)


def shortcut(kernel: Any, options: dict[str, Any]) -> Any:
    """The same kernel, made with `options`, but quicker to compile."""
    if type(kernel) is CPUDispatcher and numba.version_info.short <= NEWEST_TESTED:
        kernel.__class__, kernel.options = _Kernel, options
    return kernel
