"""How every hot loop is compiled.

The classes here shorten the wait for a first answer. They extend numba's private parts, hence the upper bound on
its version.
"""

import contextlib
import gc
import logging
import os
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numba
from numba.core import event, ir
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import AnalysisPass, register_pass
from numba.core.dispatcher import Dispatcher
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.core.typed_passes import AnnotateTypes

# numba lets a function inherit what is left unsaid from whichever caller compiles it first.
_OPTIONS = {"error_model": "numpy", "forceinline": False, "fastmath": False, "no_cfunc_wrapper": True}
# For closures, comprehensions and arithmetic on whole arrays, which hot loops don't have.
_IDLE_PASSES = {"inline_closure_likes", "inline_overloads", "nopython_rewrites"}


class _Announcer(event.Listener):
    """Says once why the first run is slow."""

    said = False

    def on_start(self, started: event.Event) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("regime_stream."):
            self.said = True
            logging.getLogger(__name__).info(
                "Compiling for this machine. It takes some seconds, and is kept."
            )

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())


class _WholeLibrary(JITCodeLibrary):
    """Optimises once. numba goes over each function, and then twice over the whole module."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _PieceLibrary(_WholeLibrary):
    """Hands its code to callers as it is. numba would optimise and assemble it, and again in every caller."""

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for module, linkage in (
            (self._shared_module, "linkonce_odr"),
            (self._final_module, "available_externally"),
        ):
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = linkage


@register_pass(mutates_CFG=False, analysis_only=True)
class _SkipReferenceCounts(AnalysisPass):
    """A function that only borrows its arguments' arrays needn't count references, which is slow to compile and run."""

    _name = "regime_stream_skip_reference_counts"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        made = [
            state.typemap[assignment.target.name]
            for block in state.func_ir.blocks.values()
            for assignment in block.find_insts(ir.Assign)
            if isinstance(assignment.value, ir.Expr)
        ]
        models = state.targetctx.data_model_manager
        if not any(models[kind].contains_nrt_meminfo() for kind in {*made, state.return_type}):
            state.targetctx = state.targetctx.subtarget(enable_nrt=False)
        return False


class _WholeCompiler(Compiler):
    """numba's own, less the work that our functions don't need."""

    library_class = _WholeLibrary

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0].name() not in _IDLE_PASSES]
        pipeline.add_pass_after(_SkipReferenceCounts, AnnotateTypes)
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        # Compiling makes millions of objects that all stay alive, so collecting meanwhile is wasted.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class _PieceCompiler(_WholeCompiler):
    """For a function that becomes machine code only as a part of its caller."""

    library_class = _PieceLibrary


class _Cache(FunctionCache):
    """A function's machine code on disk."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # numba watches only the function's own file, and would keep stale copies of what it takes from others.
        with contextlib.suppress(OSError):
            borrowed = [os.path.getmtime(path) for path in _borrowed_files(function)]
            self._cache_file._source_stamp = (self._cache_file._source_stamp, borrowed)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba would first import all that it can compile, and SciPy, which takes longer than most commands' work.
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


class _Compiled(CPUDispatcher):
    """A function for Python to call. Compiled callers get a piece instead, which needs no wrapper or cache."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        whole = _OPTIONS | options | {"nopython": True, "nogil": True}
        super().__init__(function, targetoptions=whole, pipeline_class=_WholeCompiler)
        self._piece = _piece(function, options)
        # A read-only install with no writable home compiles at each start instead.
        with contextlib.suppress(RuntimeError):
            self._cache = _Cache(function)

    @property
    def _numba_type_(self) -> Any:
        return self._piece._numba_type_


def _piece(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    return numba.njit(function, **_OPTIONS | options, no_cpython_wrapper=True, pipeline_class=_PieceCompiler)


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Machine code that releases the GIL, cached on disk wherever numba finds a folder it can write."""
    return function if numba.config.DISABLE_JIT else _Compiled(function, options)


def _borrowed_files(function: Callable[..., Any]) -> list[str]:
    """The modules of its package that the function's file imports whole, or takes compiled functions from."""
    names = {
        value.__name__ if isinstance(value, ModuleType) else value.py_func.__module__
        for value in function.__globals__.values()
        if isinstance(value, ModuleType | Dispatcher)
    }
    package = function.__module__.partition(".")[0] + "."
    ours = sorted(name for name in names - {function.__module__} if name.startswith(package))
    return [str(sys.modules[name].__file__) for name in ours]


def vectorised(function: Callable[..., Any]) -> Any:
    """As `compiled`, but sums may be reordered and fused, which vector instructions need.

    Call it from Python only. A compiled caller reorders its own copy again, and the process that compiles then
    differs in its last bits from those that load the cache.
    """
    return compiled(function, fastmath={"reassoc", "contract", "nsz"})


def inlined(function: Callable[..., Any]) -> Any:
    """A piece of an inner loop that only other compiled code calls, and that is always inlined there."""
    return _piece(function, {"forceinline": True})
