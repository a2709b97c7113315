"""A vector, or four, times a small matrix whose rows are padded to whole lanes of eight, summed in registers.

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

from modelspec.compiler.kernels import LANES, padded_to_lanes
from modelspec.compiler.native.intrinsics import Pointer, in_llvm, inlined, native, offset, use_masked_vectors

padded = inlined(padded_to_lanes)  # for native code to call
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Sums(types.Type):  # type: ignore[misc]
    """The numba type of running sums that lie side by side in a few vectors."""

    def __init__(self, vectors: int) -> None:
        super().__init__(f"sums{vectors}")
        self.vectors = range(vectors)
        self.llvm_type = ir.ArrayType(_VECTOR, vectors)


register_model(_Sums)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.llvm_type))


def _vector_at(builder: Any, pointer: Any, i: int) -> Any:
    """A pointer to the i-th vector of a row."""
    return builder.bitcast(builder.gep(pointer, [ir.IntType(64)(i * LANES)]), _VECTOR.as_pointer())


def _repeated(builder: Any, number: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def zeros(vectors: int) -> Callable[[], Any]:
    """Makes the function that starts this many vectors of sums."""
    kind = _Sums(vectors)
    return in_llvm(lambda context: (kind(), lambda c, builder, s, args: ir.Constant(kind.llvm_type, None)))


@in_llvm
def plus(context: Any, sums: Any, weight: Any, row: Any) -> Any:
    """sums + weight * row, for one weight."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        weights = _repeated(builder, args[1])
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
    """Writes the sums to the start of `row`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for i, vector in enumerate(unpack_tuple(builder, args[1])):
            builder.store(vector, _vector_at(builder, args[0], i), align=8)
        return context.get_dummy_value()

    return types.void(row, sums), emit


def _one_row(vectors: int) -> Callable[..., None]:
    """Makes the product with one row of weights, for columns that fill this many vectors."""
    zero_sums = zeros(vectors)

    def columns(count: int, width: int, out: Pointer, weights: Pointer, down: int, across: int, rows: Pointer) -> None:
        a = b = c = d = zero_sums()  # four sums, so that none waits for the one before
        for _ in range(count >> 2):
            a = plus(a, weights[0], rows)
            b = plus(b, weights[1], offset(rows, width))
            c = plus(c, weights[2], offset(rows, 2 * width))
            d = plus(d, weights[3], offset(rows, 3 * width))
            weights = offset(weights, 4)
            rows = offset(rows, 4 * width)
        store(out, _add(_add(a, b), _add(c, d)))

    return inlined(columns)


def four_rows(vectors: int) -> Callable[..., None]:
    """Makes the product with four rows of weights, for columns that fill this many vectors."""
    zero_sums = zeros(vectors)

    def columns(count: int, width: int, out: Pointer, weights: Pointer, down: int, across: int, rows: Pointer) -> None:
        a = b = c = d = zero_sums()
        for _ in range(count):
            a = plus(a, weights[0], rows)
            b = plus(b, weights[down], rows)
            c = plus(c, weights[2 * down], rows)
            d = plus(d, weights[3 * down], rows)
            weights = offset(weights, across)
            rows = offset(rows, width)
        store(out, a)
        store(offset(out, width), b)
        store(offset(out, 2 * width), c)
        store(offset(out, 3 * width), d)

    return inlined(columns)


def _of_any_width(columns: Callable[[int], Callable[..., None]]) -> Callable[..., None]:
    """Makes a product for rows of any padded width, from `_one_row` or `four_rows`.

    It works across the rows four vectors at a time, which is as many as the registers hold.
    """
    one, two, three, four = map(columns, (1, 2, 3, 4))

    def product(count: int, width: int, out: Pointer, weights: Pointer, down: int, across: int, rows: Pointer) -> None:
        use_masked_vectors()
        left = width
        while left >= 32:
            four(count, width, out, weights, down, across, rows)
            out = offset(out, 32)
            rows = offset(rows, 32)
            left = left - 32
        if left == 24:
            three(count, width, out, weights, down, across, rows)
        elif left == 16:
            two(count, width, out, weights, down, across, rows)
        elif left == 8:
            one(count, width, out, weights, down, across, rows)

    return native(product)


_weigh_rows = _of_any_width(_one_row)
# For i < 4, out[i] = the sum over k < count of weights[i * down + k * across] rows[k]. Each row is read just once.
weigh_rows_four_ways = _of_any_width(four_rows)


@inlined
def weigh_rows(count: int, width: int, out: Pointer, weights: Pointer, rows: Pointer) -> None:
    """out = the sum over k of weights[k] rows[k].

    Both are read on to a multiple of four, so they must be padded: one with zeros, the other with finite numbers.
    """
    _weigh_rows(count + 3, width, out, weights, 0, 1, rows)


@in_llvm
def plus_scaled(context: Any, sums: Any, weight: Any, other: Any) -> Any:
    """sums + weight * other, where `other` is held in registers too."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        weights = _repeated(builder, args[1])
        products = [builder.fmul(weights, term, flags=["contract"]) for term in unpack_tuple(builder, args[2])]
        added = [builder.fadd(a, b, flags=["contract"]) for a, b in zip(unpack_tuple(builder, args[0]), products)]
        return pack_array(builder, added)

    return sums(sums, types.float64, sums), emit


@in_llvm
def dotted(context: Any, sums: Any, row: Any) -> Any:
    """The dot product of one vector of sums with a row."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms = builder.fmul(unpack_tuple(builder, args[0])[0], builder.load(_vector_at(builder, args[1], 0), align=8))
        for half in (4, 2, 1):
            kind = ir.VectorType(ir.IntType(32), half)
            low, high = (ir.Constant(kind, list(range(start, start + half))) for start in (0, half))
            terms = builder.fadd(builder.shuffle_vector(terms, terms, low), builder.shuffle_vector(terms, terms, high))
        return builder.extract_element(terms, ir.IntType(32)(0))

    return types.float64(sums, row), emit
