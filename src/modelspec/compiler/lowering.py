"""From one operation of a schedule to its instructions, forwards and backwards."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence, Set
from dataclasses import dataclass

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
from modelspec.compiler.kernels import LANES, LISTED, RUN, Argument, Handwritten, Kernel, Native, Statement
from modelspec.compiler.on_demand import slot_of
from modelspec.compiler.schedule import Operation, product_axes
from modelspec.compiler.tape import Instruction
from modelspec.graph.algebra import core_of
from modelspec.graph.nodes import Apply, Axes, Axis, Index, Integers, Literal, Node, Routine, Sum, Take, cells

# Where each routine is written.
ROUTINES = {
    **dict.fromkeys(["recurrence", "cholesky", "solve_lower"], "vectors"),
    **dict.fromkeys(["normals", "resample", "inherit"], "particles"),
    **dict.fromkeys(["uniforms", "gammas", "poisson_counts", "binomial_counts", "multinomial_counts"], "counts"),
    **dict.fromkeys(["upper_normal", "poisson_tilt"], "truncated"),
    **dict.fromkeys(["normalise", "focus"], "quadrature"),
    **dict.fromkeys(["gram", "row_forms", "sandwich", "condition"], "covariances"),
    **dict.fromkeys(["poisson_weights", "poisson_draws", "binned_weights", "binned_draws"], "adapted"),
    "kalman": "kalman",
    "low_rank_path": "low_rank",
}
# The rare case of a routine, which is compiled on demand. Its slot is passed after the routine's sizes.
_VAGUE = "modelspec.compiler.native.kalman_vague"
_RARE_CASES = {
    "kalman": Handwritten(_VAGUE, "vague_forward", "iii" + "p" * 11, direct=True),
    "kalman_backward": Handwritten(_VAGUE, "vague_backward", "iii" + "p" * 17, direct=True),
}
_THIN_PRODUCT = Handwritten("modelspec.compiler.native.thin", "thin_product", "i" * 10 + "pppp")
_MOST_THIN_ROWS = 2 * LANES
_LEAST_BESIDE_THIN = 32  # rows and columns of the large matrix


@dataclass
class Context:
    """What an operation needs to know of the program and the loop that it is in.

    `place` gives a stored node's array and frame, and `spare` makes an array that no node owns. A loop may be
    `fusing` its calls into one, or be run whole for each cell of `apart` in turn. A program that is `differentiable`
    is run often enough to be worth compiling special products for.
    """

    stored: Set[Node]
    place: Callable[[Node], tuple[Storage, int]]
    spare: Callable[[Axes], Storage]
    loop: Axis | None
    steps: Integers | None
    differentiable: bool = False
    fusing: bool = False
    apart: Axis | None = None


def set_to(value: float, start: int | Integers, length: int, array: Hashable = None, parts: int = 1) -> Instruction:
    """The instruction that writes `value` to `length` cells from `start`, with a row for each of its equal `parts`."""
    kernel = Kernel((), ("literal", value), (), RUN)
    rows = np.arange(parts, dtype=np.int64)[:, None] * (length // parts)
    return Instruction(kernel, [length // parts, start], rows, arrays=[array])


class Lowered(ABC):
    """An operation with its addresses worked out, which can give the instructions for its value and its gradient."""

    def __init__(self, step: Operation, context: Context) -> None:
        self.step, self.context = step, context
        self.ranges = tuple(axis for axis in step.ranges if axis != context.loop)
        self.computes = step.target is step.node and not step.frame  # otherwise it copies into a carried variable
        into = step.node.into if isinstance(step.node, Sum) and self.computes else ()
        self.target = self.address(step.target, into, step.frame)
        self.reads: list[Address] = []
        self.outer: Axes = ()

    def address(self, node: Node, index: Index = (), frame: int = 0) -> Address:
        storage, own_frame = self.context.place(node)
        return address_of(storage, own_frame + frame, index, self.step.ranges, self.context.loop)

    def read(self, node: Node) -> Address:
        """Enters `node` among the operands, and returns its address. A look-up is read in place, without a copy."""
        if isinstance(node, Take) and self.is_computed_here(node):
            address = self.address(node.args[0], node.index)
        else:
            address = self.address(node)
        self.reads.append(address)
        return address

    def is_computed_here(self, node: Node) -> bool:
        """Whether `node` is part of this operation, and not an array that is already in the workspace."""
        is_result = self.computes and node is self.step.node
        return not node.constant and (is_result or node not in self.context.stored)

    def lay_out(self, addresses: Sequence[Address], inner: Axes, listed: Sequence[bool] = ()) -> list[Rows]:
        """Each address as rows, for a call that itself runs over `inner`. The remaining axes become `outer`."""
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
        """The instruction that calls `native`. Each pointer is an operand's rows, and whether its adjoint is meant."""
        steps = self.context.steps
        starts = [rows.address.starts(steps, adjoint) + _at_steps(rows.by_step, steps) for rows, adjoint in pointers]
        offset_lists = [rows.lists for rows in lists if rows.lists is not None]
        columns = [rows.by_row for rows, _ in pointers] + [r.list_by_row for r in lists if r.list_by_row is not None]
        per_step = cells(self.outer[1:]) if self.context.loop in self.outer else None
        arguments = [*numbers, *starts, *(offsets.ctypes.data // 8 for offsets in offset_lists)]
        arrays = [(rows.address.storage, adjoint) for rows, adjoint in pointers]
        return Instruction(native, arguments, np.stack(columns, axis=1), per_step, offset_lists, arrays)

    def cleared(self) -> Instruction:
        """The instruction that zeroes the target, before a sum is added up in it."""
        storage = self.target.storage
        start = Address(storage, self.target.frame, framed=self.target.framed).starts(self.context.steps, False)
        size = storage.frame_size if self.target.framed else cells(storage.axes)
        parts = self.context.apart.size if self.context.apart else 1
        return set_to(0.0, start, size, (storage, False), parts)

    @abstractmethod
    def forward(self) -> list[Instruction]: ...

    @abstractmethod
    def backward(self, active: Set[Node]) -> list[Instruction]:
        """Adds to the adjoints of the operands that are `active`."""


def _at_steps(by_step: Integers | int, steps: Integers | None) -> Integers | int:
    return by_step if isinstance(by_step, int) else by_step[steps]


class Equation(Lowered):
    """Cell-by-cell arithmetic, perhaps summed, which a generated kernel computes."""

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
            self.inner = ()  # a fused loop knows each cell's place, and needs no list of them
        accesses = [access(address, self.inner) for address in addresses]
        target, *operands = accesses
        self.rows = self.lay_out(addresses, self.inner, [each == LISTED for each in accesses])
        self.listed = [rows for rows in self.rows if rows.lists is not None]
        sums_in_one_call = isinstance(step.node, Sum) and not step.node.into and set(step.node.over) == set(self.inner)
        adds = summed and not sums_in_one_call
        self.kernel = Kernel(tuple(self._statements), result, tuple(operands), target, adds, looped=bool(self.inner))

    def _argument(self, node: Node) -> Argument:
        """How the kernel refers to `node`, after adding the statements and operands that it needs."""
        if isinstance(node, Literal):
            return ("literal", node.value)
        if node in self._seen:
            return self._seen[node]
        if isinstance(node, Apply) and self.is_computed_here(node):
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


def _matrix(operand: Rows, rows: Axis | None, columns: Axis | None) -> blas.Matrix:
    """An operand as a matrix on these axes. A vector lacks one of them."""
    sizes = [axis.size if axis else 1 for axis in (rows, columns)]
    strides = [operand.address.strides.get(axis, 0) if axis else 0 for axis in (rows, columns)]
    return blas.Matrix(operand, *sizes, *strides)


class Product(Lowered):
    """A matrix product c = a b, or a stack of them. It is `usable` if BLAS can read all three in place."""

    def __init__(self, step: Operation, context: Context, axes: tuple[Axis | None, Axis, Axis | None]) -> None:
        super().__init__(step, context)
        assert isinstance(step.node, Sum)
        rows, inner, columns = axes
        self.operands = step.node.args[0].args
        addresses = [self.target, *map(self.read, self.operands)]
        core = tuple(axis for axis in axes if axis)
        self.adds = len(step.node.over) > 1
        sizes = sorted(axis.size if axis else 1 for axis in axes)
        may_be_thin = context.differentiable and 1 < sizes[0] <= _MOST_THIN_ROWS and sizes[1] >= _LEAST_BESIDE_THIN
        if may_be_thin:
            scratch = context.spare((Axis(0, "scratch", LANES * (sizes[1] + sizes[2])),))
            addresses.append(Address(scratch))
        c_rows, a_rows, b_rows, *self.scratch = self.lay_out(addresses, core)
        self.c = _matrix(c_rows, rows, columns)
        self.a = _matrix(a_rows, rows, inner)
        self.b = _matrix(b_rows, inner, columns)
        is_looked_up = any(axis in core for address in addresses for on, _ in address.tables for axis in on)
        self.usable = not is_looked_up and all(matrix.usable for matrix in (self.c, self.a, self.b))

    def _product(
        self, c: blas.Matrix, a: blas.Matrix, b: blas.Matrix, adjoints: Sequence[bool], adds: bool
    ) -> Instruction:
        """The instruction for c = a b, or c += a b. `adjoints` says for each whether its adjoint is meant."""
        c, a, b = (m._replace(operand=(m.operand, adjoint)) for m, adjoint in zip((c, a, b), adjoints))
        if not self.scratch or min(c.rows, c.columns) > _MOST_THIN_ROWS:
            return self.call(*blas.product(c, a, b, adds))
        if c.rows > c.columns:
            c, a, b = c.T, b.T, a.T
        strides = [stride for matrix in (c, a, b) for stride in (matrix.row_stride, matrix.column_stride)]
        pointers = [c.operand, a.operand, b.operand, (self.scratch[0], False)]
        return self.call(_THIN_PRODUCT, [c.rows, c.columns, a.columns, int(adds), *strides], pointers)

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
        addresses = [self.target, scratch, *map(self.read, node.args), sink]
        *self.rows, self.sink_rows = self.lay_out(addresses, core_of(node))

    def _call(self, suffix: str, adjoints: Sequence[tuple[Rows, bool]]) -> list[Instruction]:
        pointers = [(rows, False) for rows in self.rows] + list(adjoints)
        name = self.node.name + suffix
        numbers = list(self.node.sizes)
        if name in _RARE_CASES:
            numbers.append(slot_of(_RARE_CASES[name]).address)
        module = f"modelspec.compiler.native.{ROUTINES[self.node.name]}"
        native = Handwritten(module, name, "i" * len(numbers) + "p" * len(pointers))
        return [self.call(native, numbers, pointers)]

    def forward(self) -> list[Instruction]:
        return self._call("", [])

    def backward(self, active: Set[Node]) -> list[Instruction]:
        of_args = [
            (rows, True) if arg in active else (self.sink_rows, False)
            for arg, rows in zip(self.node.args, self.rows[2:])
        ]
        return self._call("_backward", [(self.rows[0], True), *of_args])


def lower(step: Operation, context: Context) -> Lowered:
    """An operation as a routine's call, as a product by BLAS, or failing those as a generated kernel."""
    if step.target is step.node and not step.frame:
        if isinstance(step.node, Routine):
            return RoutineCall(step, context)
        terms_are_fused = bool(step.node.args) and step.node.args[0] not in context.stored
        axes = product_axes(step.node, context.loop) if terms_are_fused else None
        if axes:
            product = Product(step, context, axes)
            if product.usable:
                return product
    return Equation(step, context)
