"""Joining the calls of a loop's step into one function.

When a state has only a few dozen cells, calling a kernel costs more than its arithmetic. A fused loop is the same
kernels with their lengths and relative places written in, so that LLVM can make them straight-line code. It knows the
shape of one step, but not the number of steps, nor any value. Each shape must be compiled afresh, so only a loop that
will run very many times is fused.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from modelspec.compiler.kernels import LANES, FusedLoop, Kernel, LoopPointer, padded_to_lanes
from modelspec.compiler.lowering import Equation
from modelspec.compiler.tape import Instruction
from modelspec.graph.nodes import Integers, cells

WORTH_FUSING = 2e7  # calls in all, which take about as long as a fused loop does to compile
_LONGEST_CALL = 128  # cells in one call; beyond this the call itself hardly counts
_MOST_OPERATIONS = 600


def can_fuse(step: Sequence[Equation]) -> bool:
    """Whether a loop's step is small enough to fuse, and makes the same calls every time."""
    operations = 0
    for equation in step:
        kernel = equation.kernel
        length = cells(equation.inner)
        if length > _LONGEST_CALL or equation.context.loop in equation.outer:
            return False
        vectors = padded_to_lanes(length) // LANES
        operations += cells(equation.outer) * vectors * (len(kernel.statements) + len(kernel.operands))
    return operations <= _MOST_OPERATIONS


def fused_loop(step: Sequence[Instruction], steps: int, reverse: bool) -> Instruction:
    """One instruction that makes the calls of `step`, `steps` times over."""
    origins: dict[Hashable, int] = {}  # where each array is first used
    columns: dict[bytes, Integers] = {}  # the moves of pointers that have no steady stride

    def place(array: Hashable, starts: int | Integers) -> LoopPointer:
        """The pointer that is at `starts` in `array` at each step."""
        in_turn = np.broadcast_to(starts, steps)[:: -1 if reverse else 1]
        first = int(in_turn[0])
        origins.setdefault(array, first)
        shift = first - origins[array]
        moved = in_turn - first
        array_number = list(origins).index(array)
        stride = int(moved[min(1, steps - 1)])
        if (moved == stride * np.arange(steps)).all():
            return LoopPointer(array_number, shift, stride, None)
        columns[moved.tobytes()] = moved
        return LoopPointer(array_number, shift, 0, list(columns).index(moved.tobytes()))

    calls = []
    for instruction in step:
        assert isinstance(instruction.native, Kernel)
        length, *starts = instruction.arguments
        places = list(map(place, instruction.arrays, starts))
        for row in instruction.table.tolist():
            shifted = tuple(each._replace(shift=each.shift + by) for each, by in zip(places, row))
            calls.append((instruction.native, int(length), shifted))
    table = np.ascontiguousarray(np.transpose(list(columns.values())), dtype=np.int64)
    arguments = [steps, table.ctypes.data // 8, *origins.values()]
    one_row = np.zeros((1, 1 + len(origins)), np.int64)
    return Instruction(FusedLoop(len(origins), len(columns), tuple(calls)), arguments, one_row, lists=[table])
