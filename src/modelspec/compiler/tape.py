"""A tape: the calls that compute something, in order, as integers that one native loop runs through."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from modelspec.compiler.cache import address
from modelspec.compiler.kernels import Handwritten, Native
from modelspec.graph.nodes import Array, Integers, Mask

EXECUTE = Handwritten("modelspec.compiler.native.vectors", "execute", "pli", direct=True)


@cache
def function(native: Handwritten) -> Callable[..., None]:
    """A `direct` handwritten function, as one that Python can call with integers and addresses, without the GIL."""
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * len(native.signature))(address(native))


@dataclass
class Instruction:
    """A native function, called once for each row of `table`.

    On the tape it is these words: its address, its length, the number of rows, the table's address, then
    `arguments`. A pointer argument is a start, in units of 8 bytes, to which its column of `table` is added.

    An argument that is an array has a value for each step of the loop. If `rows_per_step` is set, the table has that
    many rows for each step. If `when` is, the call is made only at the steps that it marks. `lists` keeps alive the
    arrays that arguments point into.
    """

    native: Native
    arguments: Sequence[int | Integers]
    table: Integers
    rows_per_step: int | None = None
    lists: Sequence[Integers] = ()
    arrays: Sequence[Hashable] = ()  # which array each pointer is into
    when: Mask | None = None

    def part(self, i: int, parts: int) -> Instruction:
        """This instruction for only the i-th of `parts` equal shares of its rows."""
        return replace(self, table=np.split(self.table, parts)[i])

    def words(self, steps: Integers | None) -> list[int | Integers]:
        """The integers that stand for it on a tape. One that changes along `steps` is an array."""
        table: int | Integers = self.table.ctypes.data
        if self.rows_per_step and steps is not None:
            table = table + steps * self.rows_per_step * self.table.strides[0]
        rows = self.rows_per_step or len(self.table)
        return [address(self.native), 4 + len(self.arguments), rows, table, *self.arguments]


@dataclass
class Tape:
    """A list of instructions, encoded as integers. It holds only offsets, so it serves any copy of its workspace."""

    words: Integers = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    instructions: Sequence[Instruction] = ()  # kept alive: the words point into their tables

    @classmethod
    def of(cls, instructions: Sequence[Instruction], steps: Integers | None = None, reverse: bool = False) -> Tape:
        """The tape that makes these calls once, or at each of `steps`. `reverse` takes the last step first."""
        calls = [instruction.words(steps) for instruction in instructions]
        columns = [word for call in calls for word in call]
        words = np.empty((1 if steps is None else len(steps), len(columns)), dtype=np.int64)
        words[:] = [0 if isinstance(word, np.ndarray) else word for word in columns]
        for i, word in enumerate(columns):
            if isinstance(word, np.ndarray):
                words[:, i] = word
        is_made = np.ones(words.shape, dtype=bool)  # whether each word's call is made at each step
        end = 0
        for instruction, call in zip(instructions, calls):
            end += len(call)
            if instruction.when is not None and steps is not None:
                is_made[:, end - len(call) : end] = instruction.when[steps, None]
        order = slice(None, None, -1 if reverse else 1)
        return cls(words[order][is_made[order]], instructions)

    @classmethod
    def join(cls, *tapes: Tape) -> Tape:
        """The tape that runs these one after another."""
        return cls(np.concatenate([tape.words for tape in tapes]), [i for tape in tapes for i in tape.instructions])

    def bound(self, workspace: Array) -> Callable[[], None]:
        """A function that runs this tape in `workspace`."""
        execute = function(EXECUTE)
        arguments = (workspace.ctypes.data, self.words.ctypes.data, len(self.words))

        def run(_alive: Any = (self, workspace)) -> None:
            execute(*arguments)

        return run
