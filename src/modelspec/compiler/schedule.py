"""Deciding which nodes are stored, which are fused into their users, and when each is computed.

Everything is computed at the outermost level that it can be. A node that depends on data alone is a
constant. One that feeds a carried variable and depends on one runs inside that loop, step by step. All
others run once, before or after the loop, over all steps together.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from modelspec.graph.algebra import core_of, is_operation
from modelspec.graph.nodes import (
    CORE,
    RUN,
    Apply,
    Axes,
    Axis,
    Carry,
    Literal,
    Loop,
    Node,
    Routine,
    Sum,
    Take,
    Variable,
    cells,
    dependents,
    in_order,
    is_constant,
    run,
    shape,
)
from modelspec.graph.structure import mixed_axes

_MOST_FUSED = 48  # operations in one kernel; more would gain little and compile slowly
_LEAST_APART = 2_000  # cells in one part of one equation
_LEAST_FOR_BLAS = 400  # multiplications in one product


@dataclass(frozen=True, eq=False)
class Operation:
    """One piece of work: computing `node` over `ranges` into the array of `target`.

    `frame` shifts the target along its loop's axis.
    """

    node: Node
    target: Node
    ranges: Axes
    frame: int = 0


@dataclass
class OperationGroup:
    """Operations that run once or, with a loop, at each of these `positions` along its axis."""

    loop: Loop | None
    steps: list[Operation]
    positions: range | None = None


def product_axes(node: Node, skip: Axis | None) -> tuple[Axis | None, Axis, Axis | None] | None:
    """If `node` is a matrix product worth a call to BLAS: its row, summed and column axes."""
    if not (isinstance(node, Sum) and not node.into and is_operation(node.args[0], "multiply")):
        return None
    a, b = node.args[0].args

    def largest(axes: Iterable[Axis]) -> Axis | None:
        return max((axis for axis in axes if axis != skip), key=lambda axis: axis.size, default=None)

    inner = largest(axis for axis in node.over if axis in a.axes and axis in b.axes)
    rows = largest(axis for axis in node.axes if axis not in b.axes)
    columns = largest(axis for axis in node.axes if axis not in a.axes)
    if not inner or not (rows or columns) or inner.size < 8:
        return None
    work = inner.size * (rows.size if rows else 1) * (columns.size if columns else 1)
    return (rows, inner, columns) if work >= _LEAST_FOR_BLAS else None


class Schedule:
    """The plan for computing `outputs`: which nodes are `stored`, and the `blocks` of operations in order.

    `loops` come in the order that they run in. `loop_of` gives the loop of each node that must be computed inside
    one.
    """

    def __init__(self, outputs: Iterable[Node], loops: Sequence[Loop]) -> None:
        self.outputs = list(outputs)
        self.carries = {carry.variable: carry for loop in loops for carry in loop.carries}
        self.nodes = self.reached(self.outputs)
        self.loops: list[tuple[Loop, list[Carry]]] = []  # each with the carries that the outputs need
        for loop in loops:
            used = [carry for carry in loop.carries if carry.variable in self.nodes]
            if used:
                self.loops.append((loop, used))
        self.loop_of: dict[Node, Loop] = {}
        for loop, carries in self.loops:
            inside = dependents([c.next for c in carries], [c.variable for c in carries])
            self.loop_of |= dict.fromkeys(inside, loop)
        ends = [node for _, carries in self.loops for c in carries for node in (c.initial, c.next)]
        self.order = in_order([*ends, *self.outputs], is_constant)
        self.stored = self._nodes_to_store(ends)
        self.in_place = self._in_place()
        self.blocks = self._blocks()

    def reached(self, roots: Iterable[Node]) -> set[Node]:
        """All that `roots` depend on, through carried variables too."""
        found: set[Node] = set()
        pending = list(roots)
        while pending:
            new = [node for node in in_order(pending, lambda n: n.constant or n in found) if node not in found]
            found.update(new)
            carries = [self.carries[node] for node in new if isinstance(node, Variable) and node in self.carries]
            pending = [node for carry in carries for node in (carry.initial, carry.next)]
        return found

    def affected(self, sources: Iterable[Node]) -> set[Node]:
        """All that depends on `sources`, through carried variables too."""
        found = set(sources)
        while True:
            for node in self.order:
                if not found.isdisjoint(node.args):
                    found.add(node)
            new = {v for v, c in self.carries.items() if v not in found and (c.initial in found or c.next in found)}
            if not new:
                return found
            found |= new

    def axis_to_take_apart(self, block: OperationGroup) -> Axis | None:
        """An axis, such as sites, whose cells never meet in a loop, and are each large enough to fill the cache."""
        if block.loop is None or not block.steps:
            return None
        inside = [node for node, loop in self.loop_of.items() if loop is block.loop]
        leading = {node.axes[1:2] for node in inside}
        if len(leading) > 1:
            return None
        axes = leading.pop()
        if not axes or axes[0].order >= CORE:
            return None
        carries = [carry for carry in block.loop.carries if carry.variable in self.nodes]
        mixed = mixed_axes([carry.next for carry in carries], [carry.variable for carry in carries])
        largest = max(cells(step.ranges[2:]) for step in block.steps)
        return axes[0] if axes[0] not in mixed and largest >= _LEAST_APART else None

    def _nodes_to_store(self, ends: Sequence[Node]) -> set[Node]:
        """The nodes that get an array of their own. `ends` are the carries' initial and next values."""
        stored = {node for node in self.outputs if not isinstance(node, Variable)}
        stored |= {node for node in ends if isinstance(node, Apply)}
        stored |= _terms_of_sums(self.outputs)
        users: dict[Node, set[Node]] = {}  # the stored nodes into whose kernels each node would be fused
        for node in reversed(self.order):
            if node.constant or isinstance(node, Variable):
                continue
            if isinstance(node, Sum | Routine) or (
                isinstance(node, Apply) and not self._can_fuse(node, users.get(node))
            ):
                stored.add(node)
            loop = self.loop_of.get(node)
            if isinstance(node, Routine):
                stored.update(arg for arg in node.args if not _is_contiguous_view(arg))
            elif isinstance(node, Take):
                stored.add(node.args[0])
            elif product_axes(node, loop.axis if loop else None):
                stored.update(arg for arg in node.args[0].args if not isinstance(arg, Take))
            if loop:  # cells that every step reads are put side by side first
                stored.update(arg for arg in node.args if isinstance(arg, Take) and loop.axis not in arg.axes)
            for arg in node.args:
                users.setdefault(arg, set()).update([node] if node in stored else users.get(node, ()))
        self._limit_fusion(stored)
        return {node for node in stored if not (node.constant or isinstance(node, Variable))}

    def _can_fuse(self, node: Node, users: set[Node] | None) -> bool:
        """Whether `node` is better computed inside the kernels of its `users` than stored."""
        if not users or any(self.loop_of.get(user) is not self.loop_of.get(node) for user in users):
            return False
        if is_operation(node, "negate") or (
            is_operation(node, "add", "subtract", "multiply", "power") and isinstance(node.args[-1], Literal)
        ):
            return True  # cheaper to repeat than to store
        user = next(iter(users))
        return len(users) == 1 and node.axes == (user.ranges if isinstance(user, Sum) else user.axes)

    def _limit_fusion(self, stored: set[Node]) -> None:
        """Adds to `stored` wherever a kernel would otherwise hold too many operations."""
        sizes: dict[Node, int] = {}
        for node in self.order:
            if isinstance(node, Apply) and not node.constant:
                sizes[node] = 1 + sum(sizes.get(arg, 0) for arg in node.args if arg not in stored)
                if sizes[node] > _MOST_FUSED:
                    stored.update(arg for arg in node.args if arg in sizes)
                    sizes[node] = 1

    def _in_place(self) -> dict[Node, Variable]:
        """The nodes that are computed straight into a variable's next frame, which saves copying them there."""
        uses = Counter([*self.outputs, *(arg for node in self.order for arg in node.args)])
        uses.update(carry.next for _, carries in self.loops for carry in carries)
        found: dict[Node, Variable] = {}
        for loop, carries in self.loops:
            for carry in carries:
                node = carry.next
                if _is_renamed_result(node) and uses[node] == uses[node.args[0]] == 1:
                    node = node.args[0]
                if node in self.stored and self.loop_of.get(node) is loop and carry.next.axes == carry.variable.axes:
                    found.setdefault(node, carry.variable)
        return found

    def _blocks(self) -> list[OperationGroup]:
        """For each loop, what runs before it and then the loop itself; and last, all that remains."""
        blocks: list[OperationGroup] = []
        done: set[Node] = set()

        def steps(roots: Iterable[Node], loop: Loop | None) -> list[Operation]:
            """The operations that `roots` need in `loop`, or outside all loops, and that are not yet scheduled."""
            nodes = [n for n in in_order(roots, is_constant) if n in self.stored and self.loop_of.get(n) is loop]
            fresh = [node for node in nodes if node not in done]
            done.update(fresh)
            return [Operation(node, node, node.ranges if isinstance(node, Sum) else node.axes) for node in fresh]

        for loop, carries in self.loops:
            ends = [node for carry in carries for node in (carry.initial, carry.next)]
            starts = [Operation(carry.initial, carry.variable, carry.variable.axes[1:]) for carry in carries]
            copies = [_copy_to_next_frame(carry) for carry in carries if carry.variable not in self.in_place.values()]
            blocks.append(OperationGroup(None, steps(ends, None) + starts))
            inside = steps(ends, loop)
            count = loop.axis.size if loop.steps is None else loop.steps
            blocks.append(OperationGroup(loop, inside + copies, range(count)))
            needed = self._needed_outside(loop) if loop.read_at_end and count < loop.axis.size else set()
            if needed:
                at_end = [step for step in inside if step.node in needed]
                blocks.append(OperationGroup(loop, at_end, range(count, count + 1)))
        return [*blocks, OperationGroup(None, steps(self.outputs, None))]

    def _needed_outside(self, loop: Loop) -> set[Node]:
        """What a loop computes that is also needed outside it, such as a catch that is both removed and observed."""
        read = [arg for node in self.order if self.loop_of.get(node) is not loop for arg in node.args]
        needed = in_order([node for node in [*read, *self.outputs] if self.loop_of.get(node) is loop], is_constant)
        return {node for node in needed if node in self.stored and self.loop_of.get(node) is loop}


def _terms_of_sums(outputs: Iterable[Node]) -> set[Node]:
    """The terms that scalar outputs add up, and their partial sums.

    A log density has many terms. Fused, each mixture of priors would need its own kernel; stored, each prior needs
    one.
    """

    def is_term(node: Node) -> bool:
        return bool(node.axes) or node.constant or not is_operation(node, "add")

    return {node for node in in_order(outputs, is_term) if isinstance(node, Apply)}


def _copy_to_next_frame(carry: Carry) -> Operation:
    return Operation(carry.next, carry.variable, carry.variable.axes, frame=1)


def _is_renamed_result(node: Node) -> bool:
    """Whether `node` is a routine's result, laid out as it was, with its core axes given back their names."""
    if not (isinstance(node, Take) and isinstance(node.args[0], Routine)):
        return False
    core = core_of(node.args[0])
    names = node.axes[len(node.axes) - len(core) :]
    return shape(names) == shape(core) and node.index == tuple(zip(core, map(run, names)))


def _is_contiguous_view(node: Node) -> bool:
    """Whether a routine's argument is a stored array whose last axes have only been renamed."""
    if not isinstance(node, Take):
        return False
    core = core_of(node)
    index = dict(node.index)
    trailing = node.args[0].axes[len(node.args[0].axes) - len(core) :]
    renamed = [
        index[a].axes if a in index and index[a].name == RUN and index[a].axes[0].size == a.size else ()
        for a in trailing
    ]
    elsewhere = any(axis in core for a, positions in node.index if a not in trailing for axis in positions.axes)
    return renamed == [(axis,) for axis in core] and not elsewhere
