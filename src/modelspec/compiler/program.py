"""A compiled graph: its workspace, and the tapes that fill it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from modelspec import limits
from modelspec.compiler.addressing import Storage
from modelspec.compiler.loop_fusion import WORTH_FUSING, can_fuse, fused_loop
from modelspec.compiler.lowering import Context, Equation, Lowered, RoutineCall, lower, set_to
from modelspec.compiler.schedule import OperationGroup, Schedule
from modelspec.compiler.skipping import needed_steps
from modelspec.compiler.tape import Instruction, Tape
from modelspec.graph.algebra import core_of
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Array, Axes, Integers, Loop, Node, Routine, Variable, cells, shape

_LINE = 8  # doubles in a cache line


class Program:
    """A compiled graph that computes `outputs` from `inputs`. Write and read them through `value`, which gives views.

    If it is `differentiable`, every step of every loop is kept, for the backward pass. `runs` is roughly how often it
    will be run, and so says how much compiling is worthwhile.
    """

    def __init__(
        self,
        outputs: Iterable[Node],
        inputs: Iterable[Variable],
        loops: Sequence[Loop] = (),
        differentiable: bool = False,
        runs: int = 1,
    ) -> None:
        self.schedule = schedule = Schedule(outputs, loops)
        self._needed_steps = needed_steps(schedule)
        self._storage: dict[Node, Storage] = {}
        self._spares: list[Storage] = []
        for node in [*inputs, *schedule.outputs]:
            self._place(node)
        self._blocks = [self._lower(block, runs, differentiable) for block in schedule.blocks]
        self._choose_frames(differentiable)
        self._allocate(differentiable)

    def _lower(self, block: OperationGroup, runs: int, differentiable: bool) -> tuple[Context, list[Lowered]]:
        """Turns a group of operations into kernel calls: one slice of an axis at a time, as a fused loop, or singly."""
        steps = None if block.positions is None else np.array(block.positions, dtype=np.int64)
        apart = self.schedule.axis_to_take_apart(block)
        axis = block.loop.axis if block.loop else None
        context = Context(self.schedule.stored, self._place, self._spare, axis, steps, differentiable)
        if apart:
            in_turn = replace(context, apart=apart)
            lowered = [lower(step, in_turn) for step in block.steps]
            if all(step.outer[:1] == (apart,) for step in lowered):
                return in_turn, lowered
        lowered = [lower(step, context) for step in block.steps]
        if steps is not None and runs * len(steps) * sum(cells(step.outer) for step in lowered) >= WORTH_FUSING:
            fusing = replace(context, fusing=True)
            equations = [Equation(step.step, fusing) for step in lowered if isinstance(step, Equation)]
            if len(equations) == len(lowered) and can_fuse(equations):
                return fusing, list(equations)
        return context, lowered

    def _place(self, node: Node) -> tuple[Storage, int]:
        """The storage of a node, and its first frame there: 1 if it is written into its carry's next step."""
        owner = self.schedule.in_place.get(node, node)
        if owner not in self._storage:
            self._storage[owner] = Storage(owner.axes)
        return self._storage[owner], int(owner is not node)

    def _spare(self, axes: Axes) -> Storage:
        """New storage that belongs to no node."""
        self._spares.append(Storage(axes))
        return self._spares[-1]

    def _choose_frames(self, differentiable: bool) -> None:
        """Decides how many steps of each array are kept. What only its own loop reads need not be kept for all."""
        schedule = self.schedule
        outlive = {self._place(node)[0] for node in schedule.outputs}
        for (_, lowered), block in zip(self._blocks, schedule.blocks):
            own = {self._storage.get(node) for node, loop in schedule.loop_of.items() if loop is block.loop}
            outlive.update(read.storage for step in lowered for read in step.reads if read.storage not in own)
        for node, storage in self._storage.items():
            passing = node in schedule.loop_of and storage not in outlive
            if node in schedule.carries:
                storage.frames = storage.adjoint_frames = 2 if passing and not differentiable else node.axes[0].size + 1
            elif passing:
                storage.frames = None if differentiable else 1
                storage.adjoint_frames = 1

    def _allocate(self, differentiable: bool) -> None:
        """Lays out the arrays and their adjoints in one workspace, and fills in the constants."""
        end = _LINE
        for storage in [*self._storage.values(), *self._spares]:
            storage.start = end
            end += _whole_lines(storage.size())
        if differentiable:
            varying = [storage for node, storage in self._storage.items() if not node.constant]
            for storage in sorted(varying, key=lambda storage: storage.adjoint_frames == 1):
                storage.adjoint_start = end
                end += _whole_lines(storage.size(adjoint=True))
        limits.enforce(
            end,
            4 * limits.ARRAY_CELLS,
            "numbers in memory at once",
            hint="Use fewer bins, steps or particles.",
        )
        self.workspace = aligned(np.broadcast_to(0.0, end))
        for node in self._storage:
            if node.constant:
                self.value(node)[...] = evaluate(node)

    def start(self, node: Node, adjoint: bool = False) -> int:
        """Where a node, or its adjoint, begins in the workspace."""
        storage, frame = self._place(node)
        return (storage.adjoint_start if adjoint else storage.start) + frame * storage.frame_size

    def value(self, node: Node) -> Array:
        """A view of a node's cells in the workspace."""
        return self.workspace[self.start(node) :][: cells(node.axes)].reshape(shape(node.axes))

    def adjoint(self, node: Node) -> Array:
        """A view of the gradient with respect to a node."""
        return self.workspace[self.start(node, adjoint=True) :][: cells(node.axes)].reshape(shape(node.axes))

    def scratch(self, routine: Node) -> Array:
        """What a routine has left in its scratch space, with a row for each cell outside its core."""
        found = next(
            s.scratch for _, steps in self._blocks for s in steps if isinstance(s, RoutineCall) and s.node is routine
        )
        return self.workspace[found.start :][: found.size()].reshape(shape(found.axes))

    def forward(
        self,
        outputs: Iterable[Node] | None = None,
        changed: Iterable[Node] | None = None,
        unchanged: Collection[Node] = (),
    ) -> Tape:
        """The tape that computes `outputs`, or else everything.

        With `changed`, it redoes only what depends on those inputs; with `unchanged`, only what does not.
        """
        needed = self.schedule.nodes if outputs is None else self.schedule.reached(outputs)
        if changed is not None:
            needed = needed & self.schedule.affected(changed)
        if unchanged:
            needed = needed - self.schedule.affected(unchanged)
        tapes = []
        for context, lowered in self._blocks:
            calls = []
            for step in (step for step in lowered if step.step.target in needed):
                calls += self._where_needed(step, step.forward())
            tapes.append(_tape(calls, context))
        return Tape.join(*tapes)

    def backward(self, output: Node, inputs: Iterable[Variable]) -> Tape:
        """The tape that, after `forward`, leaves the gradient of the sum of `output` in the adjoints of `inputs`."""
        clear, sweep = self.backward_from([output], inputs)
        seed = [] if output.constant else [set_to(1.0, self.start(output, adjoint=True), cells(output.axes))]
        return Tape.join(clear, Tape.of(seed), sweep)

    def backward_from(self, outputs: Iterable[Node], inputs: Iterable[Variable]) -> tuple[Tape, Tape]:
        """A tape that clears the adjoints, and one that passes those of `outputs` back. Set these between the two."""
        outputs = [node for node in outputs if not node.constant]
        inputs = list(inputs)
        active = self.schedule.reached(outputs) & self.schedule.affected(inputs)
        stored = self._storage.keys() | self.schedule.in_place.keys()
        arrays = {self._place(node)[0] for node in [*active, *inputs, *outputs] if node in stored}
        tapes = []
        for context, lowered in reversed(self._blocks):
            used = [step for step in reversed(lowered) if step.step.target in active]
            passing = dict.fromkeys(step.target.storage for step in used if step.target.storage.adjoint_frames == 1)
            parts = context.apart.size if context.apart else 1
            cleared = (
                [_clear_one(array, parts) for array in passing] if context.fusing or parts > 1 else _clear(passing)
            )
            calls = [call for step in used for call in self._where_needed(step, step.backward(active))]
            tapes.append(_tape(cleared + calls, context, reverse=True))
        return Tape.of(_clear(array for array in arrays if array.adjoint_frames != 1)), Tape.join(*tapes)

    def _where_needed(self, step: Lowered, calls: list[Instruction]) -> list[Instruction]:
        """The calls of one operation, marked with the steps of its loop at which anything uses it."""
        marked = self._needed_steps.get(step.step.target)
        return calls if marked is None else [replace(call, when=marked) for call in calls]

    def positions(self, nodes: Iterable[Node], adjoint: bool = False) -> Integers:
        """Where the cells of `nodes`, or of their adjoints, lie in the workspace, end to end."""
        spans = [self.start(node, adjoint) + np.arange(cells(node.axes)) for node in nodes]
        return np.concatenate([np.zeros(0, dtype=np.int64), *spans])

    @cached_property
    def work(self) -> int:
        """Roughly how many operations on one cell a run takes. It is counted, never timed, so it is reproducible."""
        return sum(_operations(node) for node in self.schedule.nodes if not node.constant)

    def runner(self, *tapes: Tape) -> Callable[[], None]:
        """A function that runs `tapes`, or else the whole forward pass."""
        return (Tape.join(*tapes) if tapes else self.forward()).bound(self.workspace)

    def copy(self) -> Self:
        """The same program with a workspace of its own, for another thread."""
        twin = copy.copy(self)
        twin.workspace = aligned(self.workspace)
        return twin

    def lowered(self) -> list[tuple[bool, Lowered]]:
        """Each step in order, with whether it runs inside a loop."""
        return [(context.steps is not None, step) for context, lowered in self._blocks for step in lowered]


def _operations(node: Node) -> int:
    """Roughly how many operations on one cell a node takes."""
    if not isinstance(node, Routine):
        return cells(node.axes)
    # A routine does linear algebra: about one matrix-vector product for each vector that it is given.
    widest = max((axis.size for argument in node.args for axis in core_of(argument)[1:]), default=1)
    return widest * (cells(node.axes) + sum(cells(argument.axes) for argument in node.args))


def _tape(calls: list[Instruction], context: Context, reverse: bool = False) -> Tape:
    """The tape that runs one group's `calls` in the way that `context` has chosen."""
    if context.fusing and context.steps is not None and calls:
        return Tape.of([fused_loop(calls, len(context.steps), reverse)])
    if context.apart:
        parts = context.apart.size
        in_turn = [[call.part(i, parts) for call in calls] for i in range(parts)]
        return Tape.join(*(Tape.of(part, context.steps, reverse) for part in in_turn))
    return Tape.of(calls, context.steps, reverse)


def _whole_lines(size: int) -> int:
    """`size`, rounded up to whole cache lines.

    At least one cell is left spare, for a run that starts one cell before the next array.
    """
    return (size // _LINE + 1) * _LINE


def aligned(values: Array) -> Array:
    """A flat copy that starts on a cache line."""
    block = np.empty(values.size + _LINE)
    placed = block[-block.ctypes.data // 8 % _LINE :][: values.size]
    placed[:] = values.reshape(-1)
    return placed


def _clear_one(array: Storage, parts: int) -> Instruction:
    return set_to(0.0, array.adjoint_start, array.size(adjoint=True), (array, True), parts)


def _clear(arrays: Iterable[Storage]) -> list[Instruction]:
    """Zeroes adjoints, neighbours together."""
    spans: list[list[int]] = []
    for array in sorted(set(arrays), key=lambda array: array.adjoint_start):
        end = array.adjoint_start + _whole_lines(array.size(adjoint=True))
        if spans and spans[-1][1] == array.adjoint_start:
            spans[-1][1] = end
        else:
            spans.append([array.adjoint_start, end])
    return [set_to(0.0, start, end - start) for start, end in spans]
