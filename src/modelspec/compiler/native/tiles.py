"""A vector times a small matrix whose rows are padded to whole lanes of eight, summed in registers.

At a few dozen rows, a call into BLAS costs more than the arithmetic, and LLVM will not keep a loop's sums
in registers across its outer loop. It does split a vector of eight into whatever the processor has.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import pack_array, unpack_tuple
from numba.extending import models, register_model

from modelspec.compiler.native.intrinsics import Pointer, in_llvm, inlined, native, offset, use_masked_vectors

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Sums(types.Type):  # type: ignore[misc]
    """Running sums, side by side in a few vectors."""

    def __init__(self, vectors: int) -> None:
        super().__init__(f"sums{vectors}")
        self.vectors, self.held = range(vectors), ir.ArrayType(_VECTOR, vectors)


register_model(_Sums)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.held))


def _vector_at(builder: Any, pointer: Any, i: int) -> Any:
    return builder.bitcast(builder.gep(pointer, [ir.IntType(64)(i * LANES)]), _VECTOR.as_pointer())


def zeros(vectors: int) -> Callable[[], Any]:
    """Makes the function that starts this many vectors of sums."""
    kind = _Sums(vectors)
    return in_llvm(lambda context: (kind(), lambda c, builder, s, args: ir.Constant(kind.held, None)))


@in_llvm
def plus(context: Any, sums: Any, weight: Any, row: Any) -> Any:
    """sums + weight * row, for one weight."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), args[1], ir.IntType(32)(0))
        weights = builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))
        terms = (builder.load(_vector_at(builder, args[2], i), align=8) for i in sums.vectors)
        products = [builder.fmul(weights, term, flags=["contract"]) for term in terms]
        added = [builder.fadd(a, b, flags=["contract"]) for a, b in zip(unpack_tuple(builder, args[0]), products)]
        return pack_array(builder, added)

    return sums(sums, types.float64, row), emit


@in_llvm
def _add(context: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return pack_array(builder, list(map(builder.fadd, *(unpack_tuple(builder, arg) for arg in args))))

    return a(a, b), emit


@in_llvm
def store(context: Any, row: Any, sums: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for i, vector in enumerate(unpack_tuple(builder, args[1])):
            builder.store(vector, _vector_at(builder, args[0], i), align=8)
        return context.get_dummy_value()

    return types.void(row, sums), emit


def _columns(vectors: int) -> Callable[..., None]:
    nothing = zeros(vectors)

    def columns(count: int, stride: int, out: Pointer, weights: Pointer, apart: int, rows: Pointer) -> None:
        a = b = c = d = nothing()  # four sums, so that none waits for the one before
        for _ in range(count >> 2):
            a, b = plus(a, weights[0], rows), plus(b, weights[apart], offset(rows, stride))
            weights, rows = offset(weights, 2 * apart), offset(rows, 2 * stride)
            c, d = plus(c, weights[0], rows), plus(d, weights[apart], offset(rows, stride))
            weights, rows = offset(weights, 2 * apart), offset(rows, 2 * stride)
        store(out, _add(_add(a, b), _add(c, d)))

    return inlined(columns)


_one, _two, _three, _four = map(_columns, (1, 2, 3, 4))


@native
def weigh_rows(count: int, width: int, out: Pointer, weights: Pointer, apart: int, rows: Pointer) -> None:
    """out = the sum over k of weights[k * apart] rows[k]. `count` is a multiple of four, and `width` of eight."""
    use_masked_vectors()
    left = width
    while left >= 32:
        _four(count, width, out, weights, apart, rows)
        out, rows, left = offset(out, 32), offset(rows, 32), left - 32
    if left == 24:
        _three(count, width, out, weights, apart, rows)
    elif left == 16:
        _two(count, width, out, weights, apart, rows)
    elif left == 8:
        _one(count, width, out, weights, apart, rows)
