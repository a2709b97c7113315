"""The spare translator: numba's public `njit`, for a release whose private passes differ from those expected.

It computes the same numbers. It takes longer to compile, and cannot tell LLVM that arrays do not overlap.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numba

from modelspec.compiler.translation import CompileOptions, Translation


@cache
def translated(function: Callable[..., Any], arguments: tuple[Any, ...], options: CompileOptions) -> Translation:
    """`function` in LLVM's language, for arguments of these numba types."""
    jitted = numba.njit(
        [arguments],
        fastmath=set(options.fast_math),
        forceinline=options.inlined,
        error_model="numpy",
        boundscheck=False,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
    )(function)
    module = llvm.parse_assembly(jitted.inspect_llvm(arguments))
    # Whatever it calls has been linked in already, with a weaker linkage.
    (own,) = (each for each in module.functions if not each.is_declaration and each.linkage == llvm.Linkage.external)
    return Translation(own.name, {own.name: module}, jitted.nopython_signatures[0], jitted)


def emit_call(callee: Translation, context: Any, builder: Any, values: Any) -> Any:
    """Writes a call of `callee` into the function that is being translated."""
    return context.get_function(numba.typeof(callee.handle), callee.signature)(builder, values)
