"""Compiling one native function into object code, which can be loaded without numba."""

from __future__ import annotations

import importlib
import re
from functools import cache
from typing import Any

import llvmlite.binding as llvm
from numba import types

from modelspec.compiler import entries
from modelspec.compiler.kernels import FusedLoop, Handwritten, Kernel, Native
from modelspec.compiler.native import elementary, remainders, special, tails
from modelspec.compiler.native.intrinsics import masked_vectors
from modelspec.compiler.translation import CompileOptions, Translation, translated, with_either_translator

_TYPES = {"i": types.int64, "p": types.CPointer(types.float64), "l": types.CPointer(types.int64)}
# LLVM turns loops that fill or copy into calls of these. The last two are Apple's.
_FROM_THE_C_LIBRARY = re.compile(r"llvm\..*|mem(set|cpy|move)|memset_pattern\d+|bzero")
_BRANCHING = {"floor", "equal", "less", "less_equal", "sign"}


def compile_native(native: Native, symbol: str, machine: Any) -> bytes:
    """Object code that defines the C function `symbol`."""
    return with_either_translator(lambda: _object_code(native, symbol, machine))


def _object_code(native: Native, symbol: str, machine: Any) -> bytes:
    if isinstance(native, FusedLoop):
        parts = {kernel: _generated(kernel) for kernel, _, _ in native.calls}
        names = {kernel: part.name for kernel, part in parts.items()}
        module = _linked(entries.of_fused_loop(symbol, native, names, masked_vectors()), list(parts.values()), machine)
    elif isinstance(native, Kernel):
        part = _generated(native)
        module = _linked(entries.on_tape(symbol, part.name, native.signature, masked_vectors()), [part], machine)
    else:
        part = _handwritten(native)
        entry = entries.direct if native.direct else entries.on_tape
        module = _linked(entry(symbol, part.name, native.signature), [part], machine)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != symbol:
            value.linkage = llvm.Linkage.internal
    _optimise(module, machine, level=2, vectorise=True)
    if isinstance(native, FusedLoop):
        # `optsize` made LLVM vectorise the loops with masks. Their lengths are known, so without it they unroll.
        module = llvm.parse_assembly(str(module).replace(" optsize ", " "))
        _optimise(module, machine, level=3, vectorise=False)
    for value in (*module.functions, *module.global_variables):
        if value.is_declaration and not _FROM_THE_C_LIBRARY.fullmatch(value.name):
            raise RuntimeError(f"{native} needs {value.name}, which is not there when numba is not loaded")
    return bytes(machine.emit_object(module))


def _handwritten(native: Handwritten) -> Translation:
    """A handwritten function, translated into LLVM's language."""
    function = getattr(importlib.import_module(native.module), native.function)
    translation: Translation = function.translation(*map(_TYPES.get, native.signature))
    return translation


@cache
def _python_function(kernel: Kernel) -> Any:
    """A kernel, written out as a Python function."""
    from modelspec.compiler.source import source

    namespace = {**vars(special), **vars(tails), **vars(remainders), **vars(elementary)}
    exec(source(kernel), namespace)  # generated from operation names and numbers alone
    return namespace["kernel"]


def _generated(kernel: Kernel) -> Translation:
    """A kernel, translated into LLVM's language."""
    # Full fastmath would drop the tests for NaN and infinity. Where the last digit can decide a branch,
    # division is not replaced by a reciprocal (arcp) either.
    exact = any(operation in _BRANCHING for operation, _ in kernel.statements)
    fast_math = frozenset(["contract", "reassoc"] if exact else ["contract", "reassoc", "arcp"])
    options = CompileOptions(fast_math, inlined=True, unaliased=not kernel.overlapping)
    return translated(_python_function(kernel), tuple(map(_TYPES.get, kernel.signature)), options)


def _linked(entry: str, parts: list[Translation], machine: Any) -> Any:
    """One LLVM module that holds the entry function and all that it calls."""
    module = llvm.parse_assembly(entry)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    needed: dict[str, Any] = {}  # by name, since parts may call the same function
    for part in parts:
        entries.require_convention(part.modules.values(), part.name, len(part.signature.args))
        needed |= part.modules
    for dependency in needed.values():
        module.link_in(dependency, preserve=True)
    return module


def _optimise(module: Any, machine: Any, level: int, vectorise: bool) -> None:
    """Runs LLVM's optimiser on `module`, in place."""
    tuning = llvm.create_pipeline_tuning_options(speed_level=level)
    tuning.loop_vectorization, tuning.slp_vectorization = vectorise, False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
