"""A kernel's side of `compiler.on_demand`."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types

from modelspec.compiler.native.intrinsics import call, in_llvm, inlined


@in_llvm
def _integers_at(context: Any, address: Any) -> Any:
    signature = types.CPointer(types.int64)(types.int64)
    return signature, lambda c, builder, s, args: builder.inttoptr(args[0], ir.IntType(64).as_pointer())


@inlined
def address_in(slot: int) -> int:
    """The address of the function in this slot, compiling it if need be. It is 0 if that failed."""
    words = _integers_at(slot)
    if words[0] == 0:
        call(words[1], (slot,))
    address: int = words[0]
    return address
