"""Descriptions of native functions. Each is hashable, and is all that its machine code depends on."""

from __future__ import annotations

from typing import NamedTuple

# How an operand moves along a kernel's loop.
SAME, RUN, LISTED = "same", "run", "listed"

# An argument of a statement: ("operand", i), ("statement", i) or ("literal", value).
Argument = tuple[str, float]
Statement = tuple[str, tuple[Argument, ...]]


class Kernel(NamedTuple):
    """One equation along one loop: the last of `statements`, or `result` alone if there are none.

    With `wanted`, it is the equation's adjoint, which adds to the adjoints of those operands.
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
    """A pointer at step t of a weld: its array's, plus `shift`, plus stride t or else an entry of its table."""

    array: int
    shift: int
    stride: int
    column: int | None


class FusedLoop(NamedTuple):
    """A loop over the same few calls: each a kernel, its length and its pointers. See `fusing`.

    It takes the number of steps, a table with a row of `columns` for each, and its arrays.
    """

    arrays: int
    columns: int
    calls: tuple[tuple[Kernel, int, tuple[LoopPointer, ...]], ...]

    @property
    def signature(self) -> str:
        return "il" + "p" * self.arrays


Native = Kernel | Handwritten | FusedLoop
