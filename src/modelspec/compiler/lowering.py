"""From one step of a schedule to its instructions, forwards and backwards."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence, Set
from dataclasses import dataclass, replace

import numpy as np

from modelspec.compiler import blas
from modelspec.compiler.addressing import (
    Address,
    Rows,
    Storage,
    access,
    address_of,
    inner_axes,
    row_axes,
    rows_of,
)
from modelspec.compiler.kernels import LISTED, RUN, Argument, Handwritten, Kernel, Native, Statement
from modelspec.compiler.schedule import Operation, product_axes
from modelspec.compiler.tape import Instruction
from modelspec.graph.algebra import core_of
from modelspec.graph.nodes import Apply, Axes, Axis, Index, Integers, Literal, Node, Routine, Sum, Take, cells

# Where each routine is written.
ROUTINES = {
    **dict.fromkeys(["recurrence", "cholesky", "solve_lower"], "vectors"),
    **dict.fromkeys(["normals", "resample", "inherit"], "particles"),
    "kalman": "kalman",
    "low_rank_path": "low_rank",
}


@dataclass
class Context:
    """`place` gives a stored node's array and frame; `spare` makes an array that no node owns.

    A loop may be `fusing` its calls into one, or be run whole for each cell of `apart` in turn.
    """

    stored: Set[Node]
    place: Callable[[Node], tuple[Storage, int]]
    spare: Callable[[Axes], Storage]
    loop: Axis | None
    steps: Integers | None
    fusing: bool = False
    apart: Axis | None = None


def set_to(value: float, start: int | Integers, length: int, array: Hashable = None) -> Instruction:
    kernel, one_row = Kernel((), ("literal", value), (), RUN), np.zeros((1, 1), dtype=np.int64)
    return Instruction(kernel, [length, start], one_row, arrays=[array])


class Lowered(ABC):
    def __init__(self, step: Operation, context: Context) -> None:
        self.step, self.context = step, context
        self.ranges = tuple(axis for axis in step.ranges if axis != context.loop)
        self.computes = step.target is step.node and not step.frame
        into = step.node.into if isinstance(step.node, Sum) and self.computes else ()
        self.target = self.address(step.target, into, step.frame)
        self.reads: list[Address] = []
        self.outer: Axes = ()

    def address(self, node: Node, index: Index = (), frame: int = 0) -> Address:
        storage, own_frame = self.context.place(node)
        return address_of(storage, own_frame + frame, index, self.step.ranges, self.context.loop)

    def read(self, node: Node) -> Address:
        is_view = (
            isinstance(node, Take) and not node.constant and (node not in self.context.stored or self.is_root(node))
        )
        self.reads.append(
            self.address(node.args[0], node.index) if isinstance(node, Take) and is_view else self.address(node)
        )
        return self.reads[-1]

    def is_root(self, node: Node) -> bool:
        return self.computes and node is self.step.node

    def lay_out(self, addresses: Sequence[Address], inner: Axes, listed: Sequence[bool] = ()) -> list[Rows]:
        loop = self.context.loop
        self.outer = row_axes(addresses, tuple(axis for axis in self.ranges if axis not in inner), loop)
        return [rows_of(a, self.outer, inner, loop, bool(listed and listed[i])) for i, a in enumerate(addresses)]

    def call(
        self,
        native: Native,
        numbers: Sequence[int],
        pointers: Sequence[tuple[Rows, bool]],
        lists: Sequence[Rows] = (),
    ) -> Instruction:
        """Each pointer is an operand's rows, and whether its adjoint is meant."""
        steps = self.context.steps
        starts = [rows.address.starts(steps, adjoint) + _at(rows.by_step, steps) for rows, adjoint in pointers]
        held = [rows.lists for rows in lists if rows.lists is not None]
        columns = [rows.by_row for rows, _ in pointers] + [r.list_by_row for r in lists if r.list_by_row is not None]
        per_step = cells(self.outer[1:]) if self.context.loop in self.outer else None
        arguments = [*numbers, *starts, *(offsets.ctypes.data // 8 for offsets in held)]
        arrays = [(rows.address.storage, adjoint) for rows, adjoint in pointers]
        return Instruction(native, arguments, np.stack(columns, axis=1), per_step, held, arrays)

    def cleared(self) -> Instruction:
        storage = self.target.storage
        start = Address(storage, self.target.frame, framed=self.target.framed).starts(self.context.steps, False)
        size = storage.frame_size if self.target.framed else cells(storage.axes)
        parts = self.context.apart.size if self.context.apart else 1
        first_part = set_to(0.0, start, size // parts, (storage, False))
        return replace(first_part, table=np.arange(0, size, size // parts)[:, None])

    @abstractmethod
    def forward(self) -> list[Instruction]: ...

    @abstractmethod
    def backward(self, active: Set[Node]) -> list[Instruction]:
        """Adds to the adjoints of the operands that are `active`."""


def _at(by_step: Integers | int, steps: Integers | None) -> Integers | int:
    return by_step if isinstance(by_step, int) else by_step[steps]


class Equation(Lowered):
    """Arithmetic, perhaps summed: a generated kernel."""

    def __init__(self, step: Operation, context: Context) -> None:
        super().__init__(step, context)
        self.operands: list[Node] = []
        self._statements: list[Statement] = []
        self._seen: dict[Node, Argument] = {}
        summed = isinstance(step.node, Sum) and self.computes
        result = self._argument(step.node.args[0] if summed else step.node)
        addresses = [self.target, *self.reads]
        self.inner = inner_axes(addresses, tuple(axis for axis in self.ranges if axis != context.apart))
        if context.fusing and any(access(address, self.inner) == LISTED for address in addresses):
            self.inner = ()  # a weld knows each cell's place, and needs no list of them
        target, *operands = how = [access(address, self.inner) for address in addresses]
        self.rows = self.lay_out(addresses, self.inner, [each == LISTED for each in how])
        self.listed = [rows for rows in self.rows if rows.lists is not None]
        whole = isinstance(step.node, Sum) and not step.node.into and set(step.node.over) == set(self.inner)
        self.kernel = Kernel(
            tuple(self._statements), result, tuple(operands), target, summed and not whole, bool(self.inner)
        )

    def _argument(self, node: Node) -> Argument:
        if isinstance(node, Literal):
            return ("literal", node.value)
        if node in self._seen:
            return self._seen[node]
        if isinstance(node, Apply) and not node.constant and (node not in self.context.stored or self.is_root(node)):
            self._statements.append((node.operation, tuple(map(self._argument, node.args))))
            argument = ("statement", len(self._statements) - 1)
        else:
            self.read(node)
            self.operands.append(node)
            argument = ("operand", len(self.operands) - 1)
        # Constants are never merged, or two numbers that happened to be equal would need another kernel.
        if not node.constant:
            self._seen[node] = argument
        return argument

    def forward(self) -> list[Instruction]:
        call = self.call(self.kernel, [cells(self.inner)], [(rows, False) for rows in self.rows], self.listed)
        return [self.cleared(), call] if self.kernel.adds else [call]

    def backward(self, active: Set[Node]) -> list[Instruction]:
        wanted = tuple(i for i, node in enumerate(self.operands) if node in active)
        arrays = [self.reads[i].storage for i in wanted]
        kernel = self.kernel._replace(wanted=wanted, overlapping=len(set(arrays)) < len(arrays))
        adjoints = [(self.rows[i], True) for i in (0, *(i + 1 for i in wanted))]
        pointers = [(rows, False) for rows in self.rows] + adjoints
        return [self.call(kernel, [cells(self.inner)], pointers, self.listed)] if wanted else []


class Product(Lowered):
    """A matrix product, or a stack of them."""

    def __init__(self, step: Operation, context: Context, axes: tuple[Axis | None, Axis, Axis | None]) -> None:
        super().__init__(step, context)
        assert isinstance(step.node, Sum)
        rows, inner, columns = axes
        self.operands = step.node.args[0].args
        addresses = [self.target, *map(self.read, self.operands)]
        core = tuple(axis for axis in axes if axis)
        self.adds = len(step.node.over) > 1
        self.c, self.a, self.b = matrices = [
            blas.Matrix(
                laid,
                *(axis.size if axis else 1 for axis in pair),
                *(laid.address.strides.get(axis, 0) if axis else 0 for axis in pair),
            )
            for laid, pair in zip(self.lay_out(addresses, core), [(rows, columns), (rows, inner), (inner, columns)])
        ]
        tabled = any(axis in core for address in addresses for on, _ in address.tables for axis in on)
        self.usable = not tabled and all(matrix.usable for matrix in matrices)

    def _product(
        self, c: blas.Matrix, a: blas.Matrix, b: blas.Matrix, adjoints: Sequence[bool], adds: bool
    ) -> Instruction:
        marked = [m._replace(operand=(m.operand, adjoint)) for m, adjoint in zip((c, a, b), adjoints)]
        return self.call(*blas.product(marked[0], marked[1], marked[2], adds))

    def forward(self) -> list[Instruction]:
        call = self._product(self.c, self.a, self.b, [False] * 3, self.adds)
        return [self.cleared(), call] if self.adds else [call]

    def backward(self, active: Set[Node]) -> list[Instruction]:
        calls = []
        if self.operands[0] in active:
            calls.append(self._product(self.a, self.c, self.b.T, [True, True, False], adds=True))
        if self.operands[1] in active:
            calls.append(self._product(self.b, self.a.T, self.c, [True, False, True], adds=True))
        return calls


class RoutineCall(Lowered):
    """A handwritten routine, once for each row of the axes outside its core."""

    def __init__(self, step: Operation, context: Context) -> None:
        super().__init__(step, context)
        assert isinstance(step.node, Routine)
        self.node = node = step.node
        batch = node.axes[: len(node.axes) - len(core_of(node))]
        self.scratch = context.spare((*batch, Axis(core_of(node)[0].order, "scratch", node.scratch)))
        # Adjoints that nothing wants are written here.
        self.sink = context.spare((Axis(0, "sink", max(cells(core_of(arg)) for arg in node.args)),))
        scratch, sink = (address_of(s, 0, (), batch, context.loop) for s in (self.scratch, self.sink))
        *self.rows, self.sink_rows = self.lay_out(
            [self.target, scratch, *map(self.read, node.args), sink], core_of(node)
        )

    def _call(self, suffix: str, adjoints: Sequence[tuple[Rows, bool]]) -> list[Instruction]:
        pointers = [(rows, False) for rows in self.rows] + list(adjoints)
        signature = "i" * len(self.node.sizes) + "p" * len(pointers)
        native = Handwritten(
            f"modelspec.compiler.native.{ROUTINES[self.node.name]}", self.node.name + suffix, signature
        )
        return [self.call(native, self.node.sizes, pointers)]

    def forward(self) -> list[Instruction]:
        return self._call("", [])

    def backward(self, active: Set[Node]) -> list[Instruction]:
        of_args = [
            (rows, True) if arg in active else (self.sink_rows, False)
            for arg, rows in zip(self.node.args, self.rows[2:])
        ]
        return self._call("_backward", [(self.rows[0], True), *of_args])


def lower(step: Operation, context: Context) -> Lowered:
    if step.target is step.node and not step.frame:
        if isinstance(step.node, Routine):
            return RoutineCall(step, context)
        axes = (
            product_axes(step.node, context.loop)
            if step.node.args and step.node.args[0] not in context.stored
            else None
        )
        if axes and (product := Product(step, context, axes)).usable:
            return product
    return Equation(step, context)
