"""Compile inner kernels only within their caller, through numba's internals.

numba wraps, optimises and assembles every kernel, and again inside each caller that inlines it. Leaving that to the
outermost caller halves the time to compile. A numba newer than those tested compiles in its own way.
"""

from functools import cached_property
from types import SimpleNamespace
from typing import Any, ClassVar

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

NEWEST_TESTED = (0, 68)
_NEEDLESS_PASSES = {
    *("WithLifting", "InlineClosureLikes", "RewriteSemanticConstants", "RewriteDynamicRaises", "DeadBranchPrune"),
    *("MakeFunctionToJitFunction", "InlineInlinables", "FindLiterallyCalls", "LiteralUnroll", "InlineOverloads"),
    *("NopythonRewrites", "NoPythonSupportedFeatureValidation", "IRLegalization"),
}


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


class _Typing:
    """A typing context that works out the type of `float + float` and the like once, not at each place and sweep."""

    _known: ClassVar[dict[Any, Any]] = {}

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, args: Any, keywords: Any) -> Any:
        if keywords or not all(isinstance(kind, numba.types.Number | numba.types.Boolean) for kind in args):
            return self._context.resolve_function_type(function, args, keywords)
        if (key := (function, *args)) not in self._known:
            self._known[key] = self._context.resolve_function_type(function, args, keywords)
        return self._known[key]


class _InlinedCompiler(Compiler):
    """A kernel that takes no array is plain arithmetic: it counts no references, and needs few of numba's passes."""

    def __init__(self, typing: Any, target: Any, library: Any, args: Any, result: Any, flags: Any, *more: Any) -> None:
        # Counting references to an array, unless optimised away early, keeps a caller's loop out of vector registers.
        self.is_plain = not any(target.data_model_manager[kind].contains_nrt_meminfo() for kind in args)
        if self.is_plain:
            library, target = _InlinedCode(target.codegen(), "inlined"), target.subtarget(enable_nrt=False)
            flags.nrt = False
        super().__init__(_Typing(typing), target, library, args, result, flags, *more)

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        if self.is_plain:
            pipeline.passes[:] = [step for step in pipeline.passes if step[0].__name__ not in _NEEDLESS_PASSES]
        return [pipeline]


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
