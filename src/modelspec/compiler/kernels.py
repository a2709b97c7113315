"""Descriptions of native functions. Each is hashable, and is all that its machine code depends on."""

from __future__ import annotations

from typing import NamedTuple

LANES = 8  # the numbers in one vector of the widest processors

# How an operand moves along a kernel's loop: it stays on one cell, runs over neighbouring cells, or follows a list.
SAME, RUN, LISTED = "same", "run", "listed"

# An argument of a statement: ("operand", i), ("statement", i) or ("literal", value).
Argument = tuple[str, float]
Statement = tuple[str, tuple[Argument, ...]]


class Kernel(NamedTuple):
    """A generated function that computes one equation along one loop.

    Its value is the last of `statements`, or `result` alone if there are none. `operands` and `target` say how each
    array moves along the loop. With `wanted`, it is the equation's adjoint, which adds to the adjoints of those
    operands.
    """

    statements: tuple[Statement, ...]
    result: Argument
    operands: tuple[str, ...]
    target: str
    adds: bool = False  # the target holds a sum that this adds to
    looped: bool = True
    wanted: tuple[int, ...] = ()
    overlapping: bool = False  # two of the wanted adjoints are parts of one array

    @property
    def signature(self) -> str:
        """A letter for each argument, as in `Handwritten`: the length, the arrays, then the lists of offsets."""
        lists = [self.target, *self.operands].count(LISTED)
        adjoints = 1 + len(self.wanted) if self.wanted else 0
        return "i" + "p" * (1 + len(self.operands) + adjoints) + "l" * lists


class Handwritten(NamedTuple):
    """A function of a module that is written in numba's subset of Python.

    A signature has a letter for each argument: i an integer, p a pointer to doubles, l one to integers.
    Unless it is `direct`ly called, it is an instruction of a tape.
    """

    module: str
    function: str
    signature: str
    direct: bool = False


class LoopPointer(NamedTuple):
    """Where one argument of a call points, at step t of a fused loop.

    That is `shift` cells into `array`, and further by `stride` * t or, if it has a `column`, by that entry of the
    loop's table.
    """

    array: int
    shift: int
    stride: int
    column: int | None


class FusedLoop(NamedTuple):
    """A loop over the same few calls: each a kernel, its length and its pointers. See `loop_fusion`.

    It takes the number of steps, a table with a row of `columns` for each, and its arrays.
    """

    arrays: int
    columns: int
    calls: tuple[tuple[Kernel, int, tuple[LoopPointer, ...]], ...]

    @property
    def signature(self) -> str:
        return "il" + "p" * self.arrays


Native = Kernel | Handwritten | FusedLoop


def padded_to_lanes(count: int) -> int:
    """`count`, rounded up to a whole number of vectors."""
    return (count + (LANES - 1)) & -LANES
