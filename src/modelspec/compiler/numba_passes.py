"""The quick translator: only some of numba's passes, which are private to it and may differ in a new release.

numba would optimise each function by itself, load it, and optimise it again inside each of its callers. That is
two thirds of its time, and none of it is wanted: `machine` optimises a finished kernel once. So only numba's type
inference and lowering are run, and a function that calls another remembers the modules that it needs.

Kernels own no memory, so numba need not link its memory manager, nor work out when each variable dies.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, compiler, typed_passes, untyped_passes
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import PassManager
from numba.core.cpu_options import FastMathOptions
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from modelspec.compiler.translation import CompileOptions, Translation

_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)


class _UncheckedPasses(PassManager):  # type: ignore[misc]
    """Runs passes without analysing the whole function again after each."""

    def _runPass(self, index: int, compiler_pass: Any, state: Any) -> None:
        compiler_pass.analysis = self._analysis
        compiler_pass.run_pass(state)


class _Pipeline(compiler.CompilerBase):  # type: ignore[misc]
    """numba's compiler, cut down to the passes that infer types and write LLVM's language."""

    def define_pipelines(self) -> list[Any]:
        manager = _UncheckedPasses("to LLVM")
        for each in _PASSES:
            manager.add_pass(each)
        manager.finalize()
        return [manager]


class _Collector(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A stand-in for numba's code library, which keeps the modules that it is handed and compiles none."""

    def __init__(self) -> None:
        super().__init__(cpu_target.target_context.codegen(), "collector")
        self.modules: dict[str, Any] = {}

    def add_ir_module(self, ir_module: Any) -> None:
        self._keep(str(ir_module))

    def add_linking_library(self, library: Any) -> None:
        if library is not rtsys.library:  # numba offers its memory manager to every function
            self._keep(library.get_llvm_str())

    def _keep(self, text: str) -> None:
        module = llvm.parse_assembly(text)
        defined = [value for value in (*module.functions, *module.global_variables) if not value.is_declaration]
        for value in defined:
            if value.linkage == llvm.Linkage.external:
                value.linkage = llvm.Linkage.weak_odr  # so that two modules may both define it
        self.modules[defined[0].name] = module


@cache
def translated(function: Callable[..., Any], arguments: tuple[Any, ...], options: CompileOptions) -> Translation:
    """`function` in LLVM's language, for arguments of these numba types."""
    flags = compiler.Flags()
    library = _Collector()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt = False
    flags.error_model = "numpy"
    flags.fastmath = FastMathOptions(set(options.fast_math))
    flags.forceinline = options.inlined
    flags.noalias = options.unaliased
    with global_compiler_lock:
        contexts = cpu_target.typing_context, cpu_target.target_context
        result = compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library, _Pipeline)
    return Translation(result.fndesc.mangled_name, library.modules, result.signature, result.fndesc)


def emit_call(callee: Translation, context: Any, builder: Any, values: Any) -> Any:
    """Writes a call of `callee` into the function that is being translated."""
    context.active_code_library.modules |= callee.modules
    return context.call_internal(builder, callee.handle, callee.signature, values)
