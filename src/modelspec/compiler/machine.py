"""Compiling one native function with numba, into object code that can be loaded without numba."""

from __future__ import annotations

import importlib
import re
from typing import Any

import llvmlite.binding as llvm
from numba import njit, types
from numba.core.compiler import Compiler

from modelspec.compiler.kernels import Handwritten, Kernel, Native
from modelspec.compiler.native import elementary, special
from modelspec.compiler.native.intrinsics import BARE, Unaliased, use_masked_vectors

_TYPES = {"i": types.int64, "p": types.CPointer(types.float64), "l": types.CPointer(types.int64)}
_FROM_THE_C_LIBRARY = re.compile(r"llvm\..*|mem(set|cpy|move)")


def compile_native(native: Native, symbol: str, machine: Any) -> bytes:
    """Object code that defines the C function `symbol`."""
    if isinstance(native, Kernel):
        function, pipeline = _generated(native), Compiler if native.overlapping else Unaliased
    else:
        function, pipeline = (
            getattr(importlib.import_module(native.module), native.function).py_func,
            Compiler,
        )
    signature = types.void(*(_TYPES[letter] for letter in native.signature))
    compiled = njit(signature, pipeline_class=pipeline, fastmath=_liberties(native), **BARE)(function)
    inner = compiled.overloads[signature.args].fndesc.mangled_name
    entry = _direct_entry if isinstance(native, Handwritten) and native.direct else _tape_entry
    module = llvm.parse_assembly(compiled.inspect_llvm(signature.args) + entry(symbol, inner, native.signature))
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != symbol:
            value.linkage = llvm.Linkage.internal if value.is_function else llvm.Linkage.weak_odr
        elif value.is_declaration and not _FROM_THE_C_LIBRARY.fullmatch(value.name):
            raise RuntimeError(f"{native} needs {value.name}, which is not there when numba is not loaded")
    return bytes(machine.emit_object(module))


def _liberties(native: Native) -> set[str]:
    """Full fastmath would drop the tests for NaN and infinity. Where a last digit can decide a branch, less still."""
    operations = {operation for operation, _ in native.statements} if isinstance(native, Kernel) else {"floor"}
    exact = operations & {"floor", "equal", "less", "less_equal", "sign"}
    return {"contract", "reassoc"} if exact else {"contract", "reassoc", "arcp"}


def _generated(kernel: Kernel) -> Any:
    from modelspec.compiler.source import source

    namespace = {**vars(special), **vars(elementary), "use_masked_vectors": use_masked_vectors}
    exec(source(kernel), namespace)  # generated from operation names and numbers alone
    return namespace["kernel"]


def _call(inner: str, signature: str) -> str:
    """numba's own convention puts a result and an exception first."""
    arguments = "".join(f", {'i64' if letter == 'i' else 'ptr'} %a{j}" for j, letter in enumerate(signature))
    return f'call i32 @"{inner}"(ptr %result, ptr %raised{arguments})'


_SLOTS = "%result = alloca ptr\n%raised = alloca ptr"


def _direct_entry(symbol: str, inner: str, signature: str) -> str:
    arguments = ", ".join(f"{'i64' if letter == 'i' else 'ptr'} %a{j}" for j, letter in enumerate(signature))
    return f"define void @{symbol}({arguments}) {{\n{_SLOTS}\n{_call(inner, signature)}\nret void\n}}"


def _tape_entry(symbol: str, inner: str, signature: str) -> str:
    """Calls the function once for each row of an instruction; `tape.Instruction` gives the layout."""

    def read(name: str, array: str, position: int) -> str:
        return f"%{name}.at = getelementptr i64, ptr %{array}, i64 {position}\n%{name} = load i64, ptr %{name}.at"

    lines, column = [], 0
    for j, letter in enumerate(signature):
        lines.append(read(f"a{j}" if letter == "i" else f"base{j}", "call", 4 + j))
        if letter != "i":
            lines += [read(f"shift{j}", "row", column), f"%start{j} = add i64 %base{j}, %shift{j}"]
            origin = "%workspace" if letter == "p" else "null"
            lines.append(f"%a{j} = getelementptr i64, ptr {origin}, i64 %start{j}")
            column += 1
    arguments = "\n".join(lines)
    return f"""
        define void @{symbol}(ptr %workspace, ptr %call) {{
        start:
            {_SLOTS}
            {read("rows", "call", 2)}
            {read("table", "call", 3)}
            %first = inttoptr i64 %table to ptr
            br label %loop
        loop:
            %row = phi ptr [%first, %start], [%next, %loop]
            %left = phi i64 [%rows, %start], [%fewer, %loop]
            {arguments}
            {_call(inner, signature)}
            %next = getelementptr i64, ptr %row, i64 {column}
            %fewer = sub i64 %left, 1
            %more = icmp sgt i64 %fewer, 0
            br i1 %more, label %loop, label %done
        done:
            ret void
        }}"""
