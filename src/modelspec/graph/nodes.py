"""The nodes of an equation graph.

A node is an array on named axes, and broadcasts by name. Nodes are immutable and interned: building
the same expression twice gives the same object, so common work is shared without a search for it.
Build them with the functions of `algebra`, which simplify; the classes here only hold structure.
"""

from __future__ import annotations

import hashlib
import math
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]


class Axis(NamedTuple):
    """A named dimension of an array.

    Arrays are stored with their axes sorted by `order`: time outermost, particles innermost.
    """

    order: float
    name: str
    size: int

    @property
    def twin(self) -> Axis:
        """A second copy of this axis, such as the destination of a transition."""
        return Axis(self.order + 0.25, self.name + "'", self.size)


Axes = tuple[Axis, ...]

# Where each kind of axis sorts.
STEPS = 0
CELLS = 50
DISCRETE = 1_000
CONTINUOUS = 100_000
BASIS = 1e6
PARTICLES = 2e6
CORE = 3e6


def union(*groups: Iterable[Axis]) -> Axes:
    """All the axes of these groups, once each, in the order that they are stored in."""
    return tuple(sorted(set().union(*groups)))


def shape(axes: Iterable[Axis]) -> tuple[int, ...]:
    return tuple(axis.size for axis in axes)


def cells(axes: Iterable[Axis]) -> int:
    """The number of cells in an array on these axes."""
    return math.prod(axis.size for axis in axes)


class Node:
    """An array on `axes`, computed from `args`. It is `constant` if it is known without running the model."""

    __slots__ = ("__weakref__", "args", "axes", "constant")
    __array_ufunc__ = None
    args: tuple[Node, ...]
    axes: Axes
    constant: bool

    def __add__(self, other: Operand) -> Node:
        return _apply("add", self, other)

    def __radd__(self, other: Operand) -> Node:
        return _apply("add", other, self)

    def __sub__(self, other: Operand) -> Node:
        return _apply("subtract", self, other)

    def __rsub__(self, other: Operand) -> Node:
        return _apply("subtract", other, self)

    def __mul__(self, other: Operand) -> Node:
        return _apply("multiply", self, other)

    def __rmul__(self, other: Operand) -> Node:
        return _apply("multiply", other, self)

    def __truediv__(self, other: Operand) -> Node:
        return _apply("divide", self, other)

    def __rtruediv__(self, other: Operand) -> Node:
        return _apply("divide", other, self)

    def __pow__(self, other: Operand) -> Node:
        return _apply("power", self, other)

    def __neg__(self) -> Node:
        return _apply("negate", self)


Operand = Node | float


def _apply(operation: str, *args: Operand) -> Node:
    return algebra.apply(operation, *args)


class Literal(Node):
    """A number that is part of an equation's structure, and so is written into its kernel."""

    __slots__ = ("value",)
    value: float


class Constant(Node):
    """Numbers that reach a kernel at run time. NaN means missing. `name` says where they came from."""

    __slots__ = ("name", "values")
    values: Array
    name: str


class Variable(Node):
    """An array that is supplied later: a parameter, a state, a noise."""

    __slots__ = ("name",)
    name: str


class Apply(Node):
    """One of `operations.OPERATIONS`, cell by cell."""

    __slots__ = ("operation",)
    operation: str


class Named(Node):
    """Its argument, marked as (say) a rate or a parameter so that it can be found and replaced."""

    __slots__ = ("name", "role")
    role: str
    name: str


Index = tuple[tuple[Axis, Constant], ...]


class Take(Node):
    """A look-up: each indexed axis of the argument is read at the positions that its constant holds."""

    __slots__ = ("index",)
    index: Index


class Sum(Node):
    """The argument summed over `over`; with `into`, each term is added at the positions given there."""

    __slots__ = ("into", "over")
    over: Axes
    into: Index

    @property
    def ranges(self) -> Axes:
        """The axes that the terms run over."""
        return union(self.args[0].axes, *(positions.axes for _, positions in self.into))


class Routine(Node):
    """An algorithm that works on whole vectors or matrices: the last axes of each argument, its core."""

    __slots__ = ("name", "scratch", "sizes")
    name: str
    sizes: tuple[int, ...]
    scratch: int


@dataclass(frozen=True)
class Carry:
    """A variable that a loop updates: variable[0] = initial, and variable[t + 1] = next[t]."""

    variable: Variable
    initial: Node
    next: Node


@dataclass(frozen=True)
class Loop:
    """Variables that are carried along `axis`. Only the first `steps` steps are run, if that is given.

    If it is `read_at_end`, functions of the variables are also wanted at the step that those leave them at.
    """

    axis: Axis
    carries: tuple[Carry, ...]
    steps: int | None = None
    read_at_end: bool = False


_N = TypeVar("_N", bound=Node)
_interned: weakref.WeakValueDictionary[Hashable, Any] = weakref.WeakValueDictionary()


def make(kind: type[_N], axes: Axes, args: tuple[Node, ...], constant: bool, **fields: Hashable) -> _N:
    """The one node of this kind with these parts, which is created if it does not yet exist."""
    key: tuple[Any, ...] = (kind, axes, args, *fields.values())
    node: _N | None = _interned.get(key)
    if node is None:
        node = _interned[key] = kind()
        node.axes = axes
        node.args = args
        node.constant = constant
        for name, value in fields.items():
            setattr(node, name, value)
    return node


def literal(value: float) -> Literal:
    return make(Literal, (), (), True, value=float(value))


def variable(name: str, axes: Iterable[Axis] = ()) -> Variable:
    return make(Variable, union(axes), (), False, name=name)


def constant(values: ArrayLike, axes: Iterable[Axis] = (), name: str = "") -> Constant:
    """A constant from `values`, whose dimensions are `axes` in the order given."""
    axes = tuple(axes)
    array = np.asarray(values, dtype=np.float64)
    if array.shape != shape(axes):
        array = np.broadcast_to(array, shape(axes))
    order = sorted(range(len(axes)), key=axes.__getitem__)
    array = np.array(array.transpose(order), order="C")
    content = array.tobytes() if array.size < 64 else hashlib.sha1(array.data, usedforsecurity=False).digest()
    key = (Constant, union(axes), name, content)
    node: Constant | None = _interned.get(key)
    if node is None:
        node = _interned[key] = Constant()
        array.flags.writeable = False
        node.axes = key[1]
        node.args = ()
        node.constant = True
        node.values = array
        node.name = name
    return node


RUN = "<run>"


def run(axis: Axis, start: int = 0) -> Constant:
    """Consecutive positions along `axis`. The compiler reads these without a table of positions.

    A run may start at -1, provided that what is read there is never used.
    """
    return constant(np.arange(start, start + axis.size), [axis], RUN)


def in_order(roots: Iterable[Node], stop: Callable[[Node], bool] | None = None) -> list[Node]:
    """Every node that `roots` depend on, arguments first. Nodes where `stop` holds are not opened."""
    seen: set[Node] = set()
    ordered: list[Node] = []
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        node, opened = pending.pop()
        if opened:
            ordered.append(node)
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            if node.args and not (stop and stop(node)):
                pending += [(arg, False) for arg in reversed(node.args)]
    return ordered


def is_constant(node: Node) -> bool:
    return node.constant


def variables_in(*roots: Node) -> list[Variable]:
    """The variables that `roots` depend on."""
    return [node for node in in_order(roots, is_constant) if isinstance(node, Variable)]


def dependents(roots: Iterable[Node], sources: Iterable[Node]) -> set[Node]:
    """The nodes below `roots` whose value depends on any of `sources`, these included."""
    found = set(sources)
    for node in in_order(roots, found.__contains__):
        if not found.isdisjoint(node.args):
            found.add(node)
    return found


def depends_on(node: Node, sources: Iterable[Node]) -> bool:
    return node in dependents([node], sources)


Bindings = Mapping[Any, Node]

from modelspec.graph import algebra  # noqa: E402  (the operators above are its functions)
