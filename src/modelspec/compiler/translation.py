"""From Python to LLVM's language, by numba.

There are two translators, each a module with `translated` and `emit_call`. `numba_passes` is the quick one, and
`numba_public` takes over if that fails. One function calls another as an intrinsic, which works with either.
"""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Set
from dataclasses import dataclass, field
from importlib import import_module
from types import ModuleType
from typing import Any

import numba
from numba import types
from numba.extending import intrinsic

_QUICK = "modelspec.compiler.numba_passes"
_SPARE = "modelspec.compiler.numba_public"
_in_use = _QUICK


@dataclass(frozen=True)
class CompileOptions:
    """How one function is compiled.

    `fast_math` holds LLVM's fast-math flags. An `inlined` function is compiled into its callers. An `unaliased` one
    never writes where another argument points.
    """

    fast_math: Set[str]
    inlined: bool = False
    unaliased: bool = False


@dataclass(frozen=True)
class Translation:
    """A function in LLVM's language. `modules` define the function `name`, and all that it calls.

    `signature` holds its numba types, and `handle` is what its translator needs in order to call it.
    """

    name: str
    modules: dict[str, Any] = field(repr=False)
    signature: Any = field(repr=False)
    handle: Any = field(repr=False)


def _translator() -> ModuleType:
    return import_module(_in_use)


def with_either_translator(compile_: Callable[[], bytes]) -> bytes:
    """What `compile_` returns. If it works only with the spare translator, this process keeps to that one."""
    global _in_use
    if _in_use == _SPARE:
        return compile_()
    try:
        return compile_()
    except Exception:  # a private interface can change in any way
        _in_use = _SPARE
        try:
            code = compile_()
        except BaseException:
            _in_use = _QUICK
            raise
    message = f"modelspec compiles more slowly with numba {numba.__version__}. Its results are not affected."
    warnings.warn(message, RuntimeWarning, stacklevel=1)
    return code


def translated(function: Callable[..., Any], arguments: tuple[Any, ...], options: CompileOptions) -> Translation:
    """`function` in LLVM's language, for arguments of these numba types."""
    translation: Translation = _translator().translated(function, arguments, options)
    return translation


def as_intrinsic(function: Callable[..., Any], options: CompileOptions) -> Any:
    """`function`, in a form that translated code can call. Python cannot."""

    def translation(*arguments: Any) -> Translation:
        return translated(function, tuple(map(types.unliteral, arguments)), options)

    def typer(context: Any, *arguments: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            # numba keeps this function, so it must serve whichever translator is in use when it is called.
            return _translator().emit_call(translation(*arguments), context, builder, values)

        return translation(*arguments).signature, emit

    first = inspect.Parameter("_context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    typer.__dict__["__signature__"] = inspect.Signature([first, *inspect.signature(function).parameters.values()])
    typer.__name__ = function.__name__
    made = intrinsic(typer)
    made.translation = translation
    return made
