"""The C functions through which translated code is called, in LLVM's own language.

`inner` names a function as numba made it, whose first two arguments are for a result and an exception.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from modelspec.compiler.kernels import FusedLoop, Kernel

_RESULT_SLOTS = "%result = alloca ptr\n%raised = alloca ptr"


def require_convention(modules: Iterable[Any], inner: str, arguments: int) -> None:
    """Raises unless numba made `inner` as these entries call it. LLVM would link a wrong call, and it would crash."""
    for module in modules:
        for function in module.functions:
            if function.name == inner and len(list(function.arguments)) == 2 + arguments:
                return
    raise RuntimeError(
        "This release of numba calls its functions in a new way. Update modelspec, or install an older numba."
    )


def _typed(signature: str, names: Iterable[str]) -> list[str]:
    """Each name with the LLVM type of its letter in `signature`."""
    return [f"{'i64' if letter == 'i' else 'ptr'} {name}" for letter, name in zip(signature, names)]


def _numbered_arguments(signature: str) -> list[str]:
    """The typed arguments %a0, %a1 and so on."""
    return _typed(signature, (f"%a{j}" for j in range(len(signature))))


def _call(inner: str, arguments: Sequence[str]) -> str:
    return f'call i32 @"{inner}"({", ".join(["ptr %result", "ptr %raised", *arguments])})'


def _declaration(inner: str, signature: str) -> str:
    return f'declare i32 @"{inner}"({", ".join(["ptr", "ptr", *_numbered_arguments(signature)])})\n'


def direct(symbol: str, inner: str, signature: str) -> str:
    """An entry that passes its arguments straight on to `inner`."""
    arguments = _numbered_arguments(signature)
    body = f"{_RESULT_SLOTS}\n{_call(inner, arguments)}\nret void"
    return _declaration(inner, signature) + f"define void @{symbol}({', '.join(arguments)}) {{\n{body}\n}}"


def on_tape(symbol: str, inner: str, signature: str, attributes: Sequence[str] = ()) -> str:
    """An entry that takes a workspace and an instruction of a tape, and calls `inner` as the instruction says."""
    return _declaration(inner, signature) + _for_each_row(symbol, inner, signature, attributes)


def _load_integer(name: str, array: str, position: int) -> str:
    """The lines for `name = array[position]`."""
    return f"%{name}.at = getelementptr i64, ptr %{array}, i64 {position}\n%{name} = load i64, ptr %{name}.at"


def _for_each_row(symbol: str, inner: str, signature: str, attributes: Sequence[str]) -> str:
    """A function that calls `inner` once for each row of an instruction's table. See `tape.Instruction`."""
    once = [_load_integer("rows", "call", 2), _load_integer("table", "call", 3)]
    each_row = []
    column = 0
    for j, letter in enumerate(signature):
        once.append(_load_integer(f"a{j}" if letter == "i" else f"start{j}", "call", 4 + j))
        if letter == "i":
            continue
        each_row.append(_load_integer(f"shift{j}", "row", column))
        column += 1
        if letter == "p":
            once.append(f"%base{j} = getelementptr i64, ptr %workspace, i64 %start{j}")
        else:
            once += [f"%bytes{j} = mul i64 %start{j}, 8", f"%base{j} = inttoptr i64 %bytes{j} to ptr"]
        each_row.append(f"%a{j} = getelementptr i64, ptr %base{j}, i64 %shift{j}")
    before = "\n".join(once)
    inside = "\n".join(each_row)
    return f"""
        define void @{symbol}(ptr %workspace, ptr %call) {" ".join(attributes)} {{
        start:
            {_RESULT_SLOTS}
            {before}
            %first = inttoptr i64 %table to ptr
            br label %loop
        loop:
            %row = phi ptr [%first, %start], [%next, %loop]
            %left = phi i64 [%rows, %start], [%fewer, %loop]
            {inside}
            {_call(inner, _numbered_arguments(signature))}
            %next = getelementptr i64, ptr %row, i64 {column}
            %fewer = sub i64 %left, 1
            %more = icmp sgt i64 %fewer, 0
            br i1 %more, label %loop, label %done, !llvm.loop !0
        done:
            ret void
        }}
        !0 = distinct !{{!0, !{{!"llvm.loop.unroll.disable"}}, !{{!"llvm.loop.isvectorized", i32 1}}}}"""


def of_fused_loop(symbol: str, fused: FusedLoop, names: Mapping[Kernel, str], attributes: Sequence[str]) -> str:
    """An entry that runs a fused loop through all its steps. `names` holds each kernel's translated name.

    Its arrays are declared not to overlap, which lets values pass between kernels in registers.
    """
    lines = [f"%first = mul i64 %t, {fused.columns}", "%row = getelementptr i64, ptr %a1, i64 %first"]
    lines += [_load_integer(f"column{j}", "row", j) for j in range(fused.columns)]
    for i, (kernel, length, pointers) in enumerate(fused.calls):
        for j, (array, shift, stride, column) in enumerate(pointers):
            moved = f"mul nsw i64 %t, {stride}" if column is None else f"add i64 %column{column}, 0"
            lines.append(f"%moved{i}.{j} = {moved}")
            lines.append(f"%now{i}.{j} = getelementptr double, ptr %a{2 + array}, i64 %moved{i}.{j}")
            lines.append(f"%at{i}.{j} = getelementptr double, ptr %now{i}.{j}, i64 {shift}")
        lines.append(_call(names[kernel], [f"i64 {length}", *(f"ptr %at{i}.{j}" for j in range(len(pointers)))]))
    arguments = ["ptr %result", "ptr %raised", *_numbered_arguments(fused.signature)]
    arguments = [argument.replace("ptr", "ptr noalias") for argument in arguments]
    step = "\n".join(lines)
    loop = f"""
        define i32 @steps({", ".join(arguments)}) noinline {" ".join(attributes)} {{
        start:
            br label %loop
        loop:
            %t = phi i64 [0, %start], [%next, %loop]
            {step}
            %next = add nsw i64 %t, 1
            %more = icmp slt i64 %next, %a0
            br i1 %more, label %loop, label %done, !llvm.loop !0
        done:
            ret i32 0
        }}"""
    declared = "".join(_declaration(name, kernel.signature) for kernel, name in names.items())
    return declared + loop + _for_each_row(symbol, "steps", fused.signature, ())
