"""Building equation graphs.

Each function returns the simplest node that means what was asked. Only identities that keep or improve
precision are used, and only on literals and logarithms, so a user's formula is computed as written.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar, cast

import numpy as np

from modelspec.graph.nodes import (
    CORE,
    RUN,
    Apply,
    Array,
    Axes,
    Axis,
    Bindings,
    Constant,
    Index,
    Literal,
    Named,
    Node,
    Operand,
    Routine,
    Sum,
    Take,
    cells,
    constant,
    in_order,
    literal,
    make,
    run,
    shape,
    union,
)
from modelspec.graph.operations import OPERATIONS, ROUTINES

_A = TypeVar("_A", bound=np.ndarray)
ZERO = literal(0)
ONE = literal(1)


def as_node(value: Operand) -> Node:
    return value if isinstance(value, Node) else literal(value)


def apply(operation: str, *operands: Operand) -> Node:
    """The node for one of `OPERATIONS` on these operands, which broadcast by the names of their axes."""
    args = tuple(map(as_node, operands))
    if simpler := _simplify(operation, args):
        return simpler
    axes = args[0].axes
    for arg in args[1:]:
        if arg.axes and arg.axes != axes:
            axes = union(axes, arg.axes)
    return make(Apply, axes, args, all(arg.constant for arg in args), operation=operation)


def is_operation(node: Node, *operations: str) -> bool:
    return isinstance(node, Apply) and node.operation in operations


def _simplify(operation: str, args: tuple[Node, ...]) -> Node | None:
    """A simpler node that equals this operation on `args`, or None if there is none."""
    first = args[0]
    last = args[-1]
    values = [arg.value for arg in args if isinstance(arg, Literal)]
    if len(values) == len(args):
        with np.errstate(all="ignore"):
            return literal(OPERATIONS[operation](*map(np.float64, values)))
    match operation:
        case "add" | "subtract" if last is ZERO:
            return first
        case "add" if first is ZERO:
            return last
        case "subtract" if first is ZERO:
            return -last
        case "multiply" | "divide" if first is ZERO:
            return ZERO
        case "multiply" if last is ZERO or first is ONE:
            return last
        case "multiply" | "divide" | "power" if last is ONE:
            return first
        case "negate" if is_operation(first, "negate"):
            return first.args[0]
        case "where" if isinstance(first, Literal) and first.value == first.value:  # not NaN
            return args[1] if first.value else last
        case "where" if args[1] is last is ZERO:
            return ZERO
        case "log":
            return _simpler_log(first)
        case "log1p" if is_operation(first, "negate") and is_operation(first.args[0], "invlogit"):
            return -apply("softplus", first.args[0].args[0])
    return None


def _simpler_log(x: Node, choices: int = 100) -> Node | None:
    """log(x) with its exponentials cancelled, or None if none can be. `choices` limits the depth of `where`s."""
    if is_operation(x, "invlogit"):
        return -apply("softplus", -x.args[0])
    if choices and is_operation(x, "where"):  # a formula for each label makes a long chain of last branches
        test, yes, no = x.args
        log_yes = _simpler_log(yes, min(choices - 1, 2))
        log_no = _simpler_log(no, choices - 1)
        return where(test, log_yes or log(yes), log_no or log(no)) if log_yes or log_no else None
    if not _has_exponential_factor(x):
        return None
    if isinstance(x, Take):
        return take(log(x.args[0]), dict(x.index))
    assert isinstance(x, Apply)
    match x.operation:
        case "exp":
            return x.args[0]
        case "sqrt":
            return 0.5 * log(x.args[0])
        case "power":
            return x.args[1] * log(x.args[0])
        case "multiply":
            return log(x.args[0]) + log(x.args[1])
    return log(x.args[0]) - log(x.args[1])


def _is_exponential(x: Node, depth: int = 8) -> bool:
    """Whether `x` is a product of exponentials, and so is positive."""
    if not depth:
        return False
    if is_operation(x, "exp"):
        return True
    if isinstance(x, Take) or is_operation(x, "sqrt", "power"):
        return _is_exponential(x.args[0], depth - 1)
    return is_operation(x, "multiply", "divide") and all(_is_exponential(a, depth - 1) for a in x.args)


def _has_exponential_factor(x: Node, depth: int = 8) -> bool:
    """Whether `x` has an exponential factor that can safely be taken out of its log."""
    if _is_exponential(x):
        return True
    if not (depth and is_operation(x, "multiply", "divide")):
        return False
    # log(a b) = log a + log b fails only if both are negative, which a positive factor rules out.
    a, b = x.args
    is_positive = [isinstance(n, (Constant, Literal)) and bool(np.all(values_of(n) > 0)) for n in (a, b)]
    return (
        _is_exponential(a)
        or _is_exponential(b)
        or (is_positive[0] and _has_exponential_factor(b, depth - 1))
        or (is_positive[1] and _has_exponential_factor(a, depth - 1))
    )


def values_of(leaf: Constant | Literal) -> Array:
    return leaf.values if isinstance(leaf, Constant) else np.array(leaf.value)


def exp(x: Operand) -> Node:
    return apply("exp", x)


def log(x: Operand) -> Node:
    return apply("log", x)


def sqrt(x: Operand) -> Node:
    return apply("sqrt", x)


def where(test: Operand, yes: Operand, no: Operand) -> Node:
    return apply("where", test, yes, no)


def less(a: Operand, b: Operand) -> Node:
    return apply("less", a, b)


def equal(a: Operand, b: Operand) -> Node:
    return apply("equal", a, b)


def add_up(terms: Iterable[Node]) -> Node:
    """The sum of several nodes. Those on the fewest cells are added first, which saves work."""
    return sum(sorted(terms, key=lambda term: cells(term.axes)), ZERO)


def named(role: str, name: str, node: Node) -> Named:
    """`node`, marked so that it can be found and replaced."""
    return make(Named, node.axes, (node,), node.constant, role=role, name=name)


def spread(values: _A, axes: Axes, onto: Axes) -> _A:
    """`values`, which lie on `axes`, shaped to broadcast against an array on `onto`."""
    return cast(_A, values.reshape([axis.size if axis in axes else 1 for axis in onto]))


def look_up(values: Array, axes: Axes, index: Mapping[Axis, Constant], onto: Axes) -> Array:
    """The NumPy form of `take`: `values`, which lie on `axes`, read at `index` and laid out on `onto`."""
    positions = [index[axis] if axis in index else run(axis) for axis in axes]
    return np.asarray(values[tuple(spread(p.values, p.axes, onto).astype(np.intp) for p in positions)])


def _taken_axes(axes: Axes, index: Mapping[Axis, Constant]) -> Axes:
    """The axes of the result, when an array on `axes` is read at `index`."""
    return union((a for a in axes if a not in index), *(p.axes for a, p in index.items() if a in axes))


def take(source: Node, index: Mapping[Axis, Constant | int]) -> Node:
    """`source` read at given positions. An axis that it lacks is passed over, as broadcasting implies."""
    wanted = {a: p if isinstance(p, Constant) else constant(p) for a, p in index.items() if a in source.axes}
    if isinstance(source, Take):
        inner = {axis: _compose(positions, wanted) for axis, positions in source.index}
        source = source.args[0]
        wanted = {a: p for a, p in wanted.items() if a in source.axes} | inner
    wanted = {a: p for a, p in wanted.items() if not (p.name == RUN and p.axes == (a,) and p.values[0] == 0)}
    if not wanted:
        return source
    return make(Take, _taken_axes(source.axes, wanted), (source,), source.constant, index=_as_index(wanted))


def _as_index(index: Mapping[Axis, Constant]) -> Index:
    return tuple(sorted(index.items(), key=lambda item: item[0]))


def _compose(inner: Constant, outer: Mapping[Axis, Constant]) -> Constant:
    """The positions of one look-up that does the work of `inner` followed by `outer`."""
    used = [outer[axis] for axis in inner.axes if axis in outer]
    if not used:
        return inner
    axes = _taken_axes(inner.axes, outer)
    if inner.name == RUN and used[0].name == RUN:
        start = inner.values[0] + used[0].values[0]
        if start >= -1:
            return run(axes[0], int(start))
    return constant(np.maximum(look_up(inner.values, inner.axes, outer, axes), 0), axes)


def rename(source: Node, names: Mapping[Axis, Axis]) -> Node:
    """`source` with some of its axes replaced by others. Giving two axes one name takes their diagonal."""
    return take(source, {old: run(new) for old, new in names.items()})


def total(source: Node, over: Iterable[Axis], into: Mapping[Axis, Constant] | None = None) -> Node:
    """The sum over `over`, of which `source` may lack some. See `Sum` for `into`."""
    into = into or {}
    ranges = union(source.axes, *(p.axes for p in into.values()))
    over = union(over)
    if source is ZERO:
        return ZERO
    if absent := [axis for axis in over if axis not in ranges]:
        return total(source, set(over) - set(absent), into) * constant(cells(absent))
    if not over and not into:
        return source
    axes = union((axis for axis in ranges if axis not in over), into)
    return make(Sum, axes, (source,), source.constant, over=over, into=_as_index(into))


def fill(source: Node, axes: Iterable[Axis]) -> Node:
    """`source`, repeated along those of `axes` that it lacks."""
    absent = [axis for axis in axes if axis not in source.axes]
    return source + constant(0.0, absent) if absent else source


def routine(name: str, sizes: Axes, args: Sequence[tuple[Node, Axes]], result: Axes, scratch: int = 0) -> Node:
    """A call of a handwritten routine, which repeats over all axes but its core ones.

    Each argument comes with its core axes, and `result` has those of the result. The routine is told the lengths of
    `sizes`, and gets `scratch` cells to work in.
    """

    def cores(axes: Axes) -> dict[Axis, Axis]:
        return {axis: Axis(CORE + i, f"core{i}", axis.size) for i, axis in enumerate(axes)}

    moved = tuple(rename(fill(node, core), cores(core)) for node, core in args)
    call = _routine_node(name, moved, union(cores(result).values()), shape(sizes), scratch)
    return rename(call, {new: old for old, new in cores(result).items()})


def _routine_node(name: str, args: tuple[Node, ...], core: Axes, sizes: tuple[int, ...], scratch: int) -> Routine:
    axes = union((axis for arg in args for axis in arg.axes if axis.order < CORE), core)
    known = name in ROUTINES and all(arg.constant for arg in args)
    return make(Routine, axes, args, known, name=name, sizes=sizes, scratch=scratch)


def core_of(node: Node) -> Axes:
    """The axes of a routine's argument or result that the routine itself works along."""
    return tuple(axis for axis in node.axes if axis.order >= CORE)


def recurrence(factor: Operand, term: Operand, axis: Axis) -> Node:
    """y[0] = term[0] and y[i] = factor[i] y[i - 1] + term[i], along `axis`."""
    return routine("recurrence", (axis,), [(as_node(factor), (axis,)), (as_node(term), (axis,))], (axis,))


def cholesky(matrix: Node, axis: Axis) -> Node:
    """The lower triangular factor of a matrix on `axis` (rows) and its twin (columns)."""
    square = (axis, axis.twin)
    return routine("cholesky", (axis,), [(matrix, square)], square)


def solve_lower(lower: Node, vector: Node, axis: Axis) -> Node:
    """The x for which lower x = vector, where `lower` is a lower triangular matrix on `axis` and its twin."""
    return routine("solve_lower", (axis,), [(lower, (axis, axis.twin)), (vector, (axis,))], (axis,))


def identity(axis: Axis) -> Constant:
    return constant(np.eye(axis.size), (axis, axis.twin))


def diagonal(matrix: Node, axis: Axis) -> Node:
    return rename(matrix, {axis.twin: axis})


def rebuild(node: Node, args: Sequence[Node]) -> Node:
    """A node like `node`, on other arguments."""
    if all(new is old for new, old in zip(args, node.args)):
        return node
    if isinstance(node, Apply):
        return apply(node.operation, *args)
    if isinstance(node, Named):
        return named(node.role, node.name, args[0])
    if isinstance(node, Take):
        return take(args[0], dict(node.index))
    if isinstance(node, Sum):
        return total(args[0], node.over, dict(node.into))
    assert isinstance(node, Routine)
    whole = tuple(fill(new, core_of(old)) for new, old in zip(args, node.args))
    return _routine_node(node.name, whole, core_of(node), node.sizes, node.scratch)


class Rewrite:
    """Rewrites graphs from the leaves up, remembering what it has done.

    Nodes in `replacements` are replaced whole. `rule`, if given, sees every other node with its
    rewritten arguments, and returns its replacement or None.
    """

    def __init__(
        self,
        replacements: Bindings | None = None,
        rule: Callable[[Node, list[Node]], Node | None] | None = None,
    ) -> None:
        self.done: dict[Node, Node] = dict(replacements or {})
        self.rule = rule

    def __call__(self, root: Node) -> Node:
        done = self.done
        for node in in_order([root], done.__contains__):
            if node not in done:
                args = [done[arg] for arg in node.args]
                done[node] = (self.rule and self.rule(node, args)) or rebuild(node, args)
        return done[root]


def substitute(root: Node, replacements: Bindings) -> Node:
    """`root` with these nodes replaced."""
    return Rewrite(replacements)(root)


def without_names(replacements: Bindings | None = None) -> Rewrite:
    """A substitution that also drops names, so that simplifications can see through them."""
    return Rewrite(replacements, lambda node, args: args[0] if isinstance(node, Named) else None)
