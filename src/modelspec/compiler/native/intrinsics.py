"""The few machine-level operations that numba has no word for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from modelspec.compiler.translation import CompileOptions, as_intrinsic

F = TypeVar("F", bound=Callable[..., Any])
# Raw memory, indexed without bounds or wraparound.
Pointer = Any
_REORDERED = frozenset(["contract", "reassoc"])


def inlined(function: F) -> F:
    """Compiles a function into its callers, so that their loops can be vectorised."""
    return cast(F, as_intrinsic(function, CompileOptions(frozenset(["contract"]), inlined=True)))


def native(function: F) -> F:
    """Compiles a function whose sums may be reordered."""
    return cast(F, as_intrinsic(function, CompileOptions(_REORDERED)))


def unaliased(function: F) -> F:
    """Like `native`, for a function that never writes to what another of its arguments points at."""
    return cast(F, as_intrinsic(function, CompileOptions(_REORDERED, unaliased=True)))


def in_llvm(typer: Callable[..., Any]) -> Callable[..., Any]:
    """Makes a numba intrinsic. `typer` returns its signature, and a function that emits its LLVM instructions."""
    return cast(Callable[..., Any], intrinsic(typer))


def _number_in_llvm(typer: Callable[..., Any]) -> Callable[..., float]:
    """`in_llvm`, annotated as returning a float."""
    return in_llvm(typer)


@_number_in_llvm
def select(context: Any, test: Any, yes: Any, no: Any) -> Any:
    """`yes if test else no`, without a branch."""
    signature = types.float64(types.boolean, types.float64, types.float64)
    return signature, lambda context, builder, signature, args: builder.select(*args)


@in_llvm
def to_bits(context: Any, x: Any) -> Any:
    """The 64 bits of a float, as an unsigned integer."""
    return types.uint64(types.float64), lambda c, builder, s, args: builder.bitcast(args[0], ir.IntType(64))


@_number_in_llvm
def from_bits(context: Any, x: Any) -> Any:
    """The float that has these 64 bits."""
    return types.float64(types.uint64), lambda c, builder, s, args: builder.bitcast(args[0], ir.DoubleType())


def llvm_function(name: str) -> Callable[[float], float]:
    """One of LLVM's own functions of a float, such as `sqrt`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.call(builder.module.declare_intrinsic(f"llvm.{name}", [ir.DoubleType()]), args)

    return in_llvm(lambda context, x: (types.float64(types.float64), emit))


def polynomial(coefficients: Sequence[float]) -> Callable[[float], float]:
    """c[0] + c[1] x + ..., by Estrin's scheme, whose products do not wait for one another."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def fused(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

        terms = [ir.Constant(ir.DoubleType(), float(c)) for c in coefficients]
        power = args[0]
        while len(terms) > 1:
            paired = [fused(high, power, low) for low, high in zip(terms[::2], terms[1::2])]
            terms = paired + terms[2 * len(paired) :]
            power = builder.fmul(power, power)
        return terms[0]

    return in_llvm(lambda context, x: (types.float64(types.float64), emit))


def masked_vectors() -> list[str]:
    """The attributes that ask for the widest vectors, with a loop's last one masked, where the processor has them.

    Ecological arrays are short: 6 stages, 36 ages. Left alone, LLVM would run most of such a loop as its
    scalar remainder. When optimising for size it has no remainder, and less code to compile.
    """
    wide = ["optsize", '"prefer-vector-width"="512"', '"min-legal-vector-width"="512"']
    return wide if llvm.get_host_cpu_features().get("avx2") else []


@in_llvm
def use_masked_vectors(context: Any) -> Any:
    """Gives `masked_vectors` to the function that calls this. It would lose them if it were inlined."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        set.update(builder.function.attributes, ["noinline", *masked_vectors()])
        return context.get_dummy_value()

    return types.void(), emit


@in_llvm
def offset(context: Any, pointer: Any, by: Any) -> Any:
    """The pointer `by` elements further on."""
    return pointer(pointer, types.int64), lambda c, builder, s, args: builder.gep(args[0], [args[1]])


@in_llvm
def call(context: Any, address: Any, arguments: Any) -> Any:
    """Calls the C function at `address` with a tuple of arguments."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = cgutils.unpack_tuple(builder, args[1])
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)
        return context.get_dummy_value()

    return types.void(types.int64, arguments), emit


@in_llvm
def reference(context: Any, value: Any) -> Any:
    """A pointer to a copy of `value`, as Fortran takes its arguments."""
    return types.CPointer(value)(value), lambda c, builder, s, args: cgutils.alloca_once_value(builder, args[0])
