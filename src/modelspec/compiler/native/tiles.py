"""Products of small matrices whose rows are padded to whole lanes of eight, summed in registers.

At a few dozen rows, a call into BLAS costs more than the arithmetic, and LLVM will not keep a loop's sums
in registers across its outer loop. It does split a vector of eight into whatever the processor has.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from modelspec.compiler.native.intrinsics import Pointer, in_llvm, offset, unaliased, use_masked_vectors

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("lanes")


_lanes = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _at(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), _VECTOR.as_pointer())


@in_llvm
def _load(context: Any, pointer: Any, index: Any) -> Any:
    return _lanes(pointer, types.int64), lambda c, builder, s, args: builder.load(_at(builder, *args), align=8)


@in_llvm
def _store(context: Any, pointer: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _at(builder, args[0], args[1]), align=8)
        set.add(builder.function.attributes, '"min-legal-vector-width"="512"')
        return context.get_dummy_value()

    return types.void(pointer, types.int64, _lanes), emit


@in_llvm
def _plus(context: Any, total: Any, weight: Any, value: Any) -> Any:
    """total + weight * value, for one weight."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), args[1], ir.IntType(32)(0))
        weights = builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))
        return builder.fadd(args[0], builder.fmul(weights, args[2], flags=["contract"]), flags=["contract"])

    return _lanes(_lanes, types.float64, _lanes), emit


@in_llvm
def _zeros(context: Any) -> Any:
    return _lanes(), lambda c, builder, s, args: ir.Constant(_VECTOR, None)


@unaliased
def add_rows(count: int, width: int, out: Pointer, weights: Pointer, rows: Pointer) -> None:
    """out += weights' rows. `count` is even."""
    use_masked_vectors()
    j = 0
    while j + 32 <= width:
        a, b, c, d = _load(out, j), _load(out, j + 8), _load(out, j + 16), _load(out, j + 24)
        e = f = g = h = _zeros()
        for k in range(0, count, 2):
            row, w, v = offset(rows, k * width + j), weights[k], weights[k + 1]
            a, b = _plus(a, w, _load(row, 0)), _plus(b, w, _load(row, 8))
            c, d = _plus(c, w, _load(row, 16)), _plus(d, w, _load(row, 24))
            e, f = _plus(e, v, _load(row, width)), _plus(f, v, _load(row, width + 8))
            g, h = _plus(g, v, _load(row, width + 16)), _plus(h, v, _load(row, width + 24))
        _store(out, j, _plus(a, 1.0, e))
        _store(out, j + 8, _plus(b, 1.0, f))
        _store(out, j + 16, _plus(c, 1.0, g))
        _store(out, j + 24, _plus(d, 1.0, h))
        j += 32
    while j < width:
        a, b = _load(out, j), _zeros()
        for k in range(0, count, 2):
            a = _plus(a, weights[k], _load(rows, k * width + j))
            b = _plus(b, weights[k + 1], _load(rows, (k + 1) * width + j))
        _store(out, j, _plus(a, 1.0, b))
        j += 8


@unaliased
def product(
    height: int, count: int, width: int, out: Pointer, left: Pointer, down: int, across: int, rows: Pointer
) -> None:
    """out = left rows, where left[i, k] is at i * down + k * across. `height` is a multiple of eight."""
    use_masked_vectors()
    for i in range(0, height, 8):
        for j in range(0, width, 8):
            a = b = c = d = e = f = g = h = _zeros()
            for k in range(count):
                w, row = offset(left, i * down + k * across), _load(rows, k * width + j)
                a, b, c, d = (
                    _plus(a, w[0], row),
                    _plus(b, w[down], row),
                    _plus(c, w[2 * down], row),
                    _plus(d, w[3 * down], row),
                )
                w = offset(w, 4 * down)
                e, f, g, h = (
                    _plus(e, w[0], row),
                    _plus(f, w[down], row),
                    _plus(g, w[2 * down], row),
                    _plus(h, w[3 * down], row),
                )
            at = offset(out, i * width + j)
            _store(at, 0, a)
            _store(at, width, b)
            _store(at, 2 * width, c)
            _store(at, 3 * width, d)
            _store(at, 4 * width, e)
            _store(at, 5 * width, f)
            _store(at, 6 * width, g)
            _store(at, 7 * width, h)
