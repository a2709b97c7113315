"""Where each step reads and writes.

All arrays live in one workspace. A kernel runs along one loop; a table gives its operands' starts for
each row of the remaining axes. Every look-up is by constant positions, so all of this is worked out
once, here, and kernels do no index arithmetic.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from modelspec.compiler.kernels import LISTED, RUN, SAME
from modelspec.graph import nodes
from modelspec.graph.algebra import spread
from modelspec.graph.nodes import Axes, Axis, Index, Integers, cells, shape, union

_SHORT = 3  # a loop shorter than this is not worth a call of its own


@dataclass(eq=False)
class Storage:
    """Where an array and its adjoint lie in the workspace.

    A frame is the array's cells at one step of a loop. If `frames` is set, only that many of the latest are kept, in
    a ring. The starts are -1 until the workspace is laid out.
    """

    axes: Axes
    frames: int | None = None
    adjoint_frames: int | None = None
    start: int = -1
    adjoint_start: int = -1

    @property
    def frame_size(self) -> int:
        return cells(self.axes[1:])

    def size(self, adjoint: bool = False) -> int:
        frames = self.adjoint_frames if adjoint else self.frames
        return cells(self.axes) if frames is None else frames * self.frame_size


@dataclass
class Address:
    """Which cell of a stored array is meant, at each position along an operation's axes.

    It is offset + the sum of strides[axis] * position + the sum of `tables`, each an array of offsets on its own
    axes. `frame` shifts it by whole steps of the loop.
    """

    storage: Storage
    frame: int = 0
    offset: int = 0
    strides: dict[Axis, int] = field(default_factory=dict)
    tables: list[tuple[Axes, Integers]] = field(default_factory=list)
    framed: bool = False  # its first axis follows the loop that is running

    def on(self, axes: Axes) -> Integers:
        """The strided part of the address along `axes`, as an array that broadcasts against them."""
        result = np.zeros([1] * len(axes), dtype=np.int64)
        for axis in axes:
            if axis in self.strides:
                result = result + spread(np.arange(axis.size) * self.strides[axis], (axis,), axes)
        return result

    def starts(self, steps: Integers | None, adjoint: bool) -> Integers | int:
        """The start of the array at each step of the running loop."""
        storage = self.storage
        start = storage.adjoint_start if adjoint else storage.start
        frames = storage.adjoint_frames if adjoint else storage.frames
        if not self.framed:
            return start + self.offset + self.frame * storage.frame_size
        assert steps is not None
        frame_by_step = (steps + self.frame) % (frames or storage.axes[0].size)
        return start + self.offset + frame_by_step * storage.frame_size


def address_of(storage: Storage, frame: int, index: Index, ranges: Axes, loop: Axis | None) -> Address:
    """The address of `storage`, looked up at `index`, for an operation that runs over `ranges` inside `loop`."""
    found = Address(storage, frame)
    looked_up = dict(index)
    stride = 1
    for axis in reversed(storage.axes):
        positions = looked_up.get(axis)
        if positions is None and axis == loop:
            found.framed = True
        elif positions is None:
            if axis in ranges:
                found.strides[axis] = found.strides.get(axis, 0) + stride
        elif not positions.axes or (positions.name == nodes.RUN and (positions.values[0] >= 0 or stride == 1)):
            found.offset += stride * int(positions.values.flat[0])
            for along in positions.axes:
                found.strides[along] = found.strides.get(along, 0) + stride
        else:
            found.tables.append((positions.axes, np.maximum(positions.values, 0).astype(np.int64) * stride))
        stride *= axis.size
    return found


def inner_axes(addresses: Sequence[Address], ranges: Axes) -> Axes:
    """The last axes of `ranges`, which a kernel runs through as one loop.

    They are as many as keep every operand's kind of `access`, or as are needed for a loop that is worth a call.
    """
    count = 1
    while count < len(ranges):
        inner = ranges[-count:]
        wider = ranges[-count - 1 :]
        if cells(inner) >= _SHORT and any(access(a, wider) != access(a, inner) for a in addresses):
            break
        count += 1
    return ranges[-count:]


def access(address: Address, inner: Axes) -> str:
    """How an operand moves along the `inner` axes: SAME, RUN or LISTED."""
    if any(axis in inner for axes, _ in address.tables for axis in axes):
        return LISTED
    strides = [address.strides.get(axis, 0) for axis in inner]
    if not any(strides):
        return SAME
    return RUN if strides == [cells(inner[i + 1 :]) for i in range(len(inner))] else LISTED


@dataclass
class Rows:
    """One operand's offsets, for each row of a call's table and for each step of the loop.

    An operand that is LISTED also has `lists` of offsets along the kernel's loop, and where each row's list starts.
    """

    address: Address
    by_row: Integers
    by_step: Integers | int = 0
    lists: Integers | None = None
    list_by_row: Integers | None = None


def row_axes(addresses: Sequence[Address], outer: Axes, loop: Axis | None) -> Axes:
    """`outer`, led by the loop's axis if the rows differ from step to step."""
    varying = any(loop in axes and len(axes) > 1 for address in addresses for axes, _ in address.tables)
    return (loop, *outer) if loop and varying else outer


def rows_of(address: Address, outer: Axes, inner: Axes, loop: Axis | None, listed: bool = False) -> Rows:
    """Splits an address into what changes by row (`outer`), by step (`loop`) and, if `listed`, along `inner`."""
    by_row = address.on(outer)
    by_step = np.zeros(1, dtype=np.int64)
    along_inner = []
    if loop and loop not in outer and loop in address.strides:
        by_step = address.on((loop,))
    for axes, table in address.tables:
        if any(axis in inner for axis in axes):
            along_inner.append((axes, table))
        elif axes == (loop,) and loop not in outer:
            by_step = by_step + table
        else:
            by_row = by_row + spread(table, axes, outer)
    rows = Rows(address, _flattened(by_row, outer), by_step if by_step.size > 1 else int(by_step[0]))
    if listed:
        own = union(axis for axes, _ in along_inner for axis in axes if axis not in inner)
        lists = sum((spread(table, axes, own + inner) for axes, table in along_inner), address.on(inner))
        rows.lists = _flattened(lists, own + inner)
        rows.list_by_row = _flattened(spread(np.arange(cells(own)) * cells(inner), own, outer), outer)
    return rows


def _flattened(offsets: Integers, axes: Axes) -> Integers:
    if offsets.shape != shape(axes):
        offsets = np.broadcast_to(offsets, shape(axes))
    return np.ascontiguousarray(offsets, dtype=np.int64).reshape(-1)
