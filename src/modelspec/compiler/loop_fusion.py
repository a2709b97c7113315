"""Joining the calls of a loop's step into one function.

When a state has only a few dozen cells, calling a kernel costs more than its arithmetic. A weld is the same kernels
with their lengths and relative places written in, so that LLVM can make them straight-line code. It knows the shape
of one step, but not the number of steps, nor any value. Every other shape needs a weld of its own, so only a loop
that will run very many times is given one.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from modelspec.compiler.kernels import FusedLoop, Kernel, LoopPointer
from modelspec.compiler.lowering import Equation
from modelspec.compiler.tape import Instruction
from modelspec.graph.nodes import Integers, cells

WORTH_FUSING = 2e7  # calls in all, which take about as long as a weld does to compile
_LONGEST = 128  # cells in one call; beyond this the call itself hardly counts
_MOST_OPERATIONS = 600


def can_fuse(step: Sequence[Equation]) -> bool:
    operations = 0
    for equation in step:
        kernel, length = equation.kernel, cells(equation.inner)
        if length > _LONGEST or equation.context.loop in equation.outer:
            return False
        operations += cells(equation.outer) * -(-length // 8) * (len(kernel.statements) + len(kernel.operands))
    return operations <= _MOST_OPERATIONS


def fused_loop(step: Sequence[Instruction], steps: int, reverse: bool) -> Instruction:
    """One instruction for the whole loop."""
    origins: dict[Hashable, int] = {}  # where each array is first used
    columns: dict[bytes, Integers] = {}

    def place(array: Hashable, starts: int | Integers) -> LoopPointer:
        in_turn = np.broadcast_to(starts, steps)[:: -1 if reverse else 1]
        shift, moved = int(in_turn[0]) - origins.setdefault(array, int(in_turn[0])), in_turn - in_turn[0]
        number, stride = list(origins).index(array), int(moved[min(1, steps - 1)])
        if (moved == stride * np.arange(steps)).all():
            return LoopPointer(number, shift, stride, None)
        columns[moved.tobytes()] = moved
        return LoopPointer(number, shift, 0, list(columns).index(moved.tobytes()))

    calls = []
    for instruction in step:
        assert isinstance(instruction.native, Kernel)
        length, *starts = instruction.arguments
        places = list(map(place, instruction.arrays, starts))
        for row in instruction.table.tolist():
            shifted = tuple(each._replace(shift=each.shift + by) for each, by in zip(places, row))
            calls.append((instruction.native, int(length), shifted))
    table = np.ascontiguousarray(np.transpose(list(columns.values())), dtype=np.int64)
    arguments, one_row = [steps, table.ctypes.data // 8, *origins.values()], np.zeros((1, 1 + len(origins)), np.int64)
    return Instruction(FusedLoop(len(origins), len(columns), tuple(calls)), arguments, one_row, lists=[table])
