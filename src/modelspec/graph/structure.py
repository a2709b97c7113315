"""Questions about a graph's structure, and rewritings that follow from the answers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from modelspec.graph.algebra import (
    ONE,
    ZERO,
    Rewrite,
    add_up,
    apply,
    core_of,
    equal,
    less,
    rebuild,
    recurrence,
    take,
    total,
    where,
)
from modelspec.graph.evaluate import evaluate, evaluate_on
from modelspec.graph.nodes import (
    Apply,
    Axis,
    Bindings,
    Constant,
    Named,
    Node,
    Routine,
    Sum,
    Take,
    cells,
    constant,
    dependents,
    in_order,
    union,
)

MISSING = constant(np.nan)


class NotLinear(Exception):
    """A graph is not linear in the variables asked about."""


def linear_part(root: Node, directions: Bindings) -> Node:
    """For root = A x + c, the graph of A d, where `directions` maps each x to its d."""
    dependent = dependents([root], directions)
    parts: dict[Node, Node] = dict(directions)
    for node in in_order([root], lambda n: n in parts or n not in dependent):
        if node in dependent and node not in parts:
            parts[node] = _linear_step(node, [parts.get(arg) for arg in node.args])
    return parts.get(root, ZERO)


def _linear_step(node: Node, parts: list[Node | None]) -> Node:
    """The linear part of `node`, from those of its arguments. None stands for an argument that does not vary."""
    zeroed = [part or ZERO for part in parts]
    operation = node.operation if isinstance(node, Apply) else ""
    if isinstance(node, (Named, Take, Sum)) or operation in ("add", "subtract", "negate"):
        return rebuild(node, zeroed)
    scaled = (operation == "multiply" and None in parts) or (operation == "divide" and parts[1] is None)
    if scaled:
        return rebuild(node, [part or arg for part, arg in zip(parts, node.args)])
    solved = isinstance(node, Routine) and node.name in ("recurrence", "solve_lower")
    if (operation == "where" or solved) and parts[0] is None:
        return rebuild(node, [node.args[0], *zeroed[1:]])
    raise NotLinear


def is_linear(roots: Iterable[Node], variables: Iterable[Node]) -> bool:
    """Whether every root is a linear function of `variables` together, plus a constant."""
    same = {variable: variable for variable in variables}
    try:
        for root in roots:
            linear_part(root, same)
    except NotLinear:
        return False
    return True


def mixed_axes(roots: Iterable[Node], variables: Iterable[Node]) -> set[Axis]:
    """The axes along which one cell of `variables` can reach another cell of `roots`."""
    mixed: set[Axis] = set()
    for node in dependents(roots, variables):
        if isinstance(node, Take):
            mixed.update(axis for axis, _ in node.index)
        elif isinstance(node, Sum):
            mixed.update(node.over)
    return mixed


def gather(root: Node, index: Mapping[Axis, Constant]) -> Node:
    """`take(root, index)`, computing only the cells that are taken wherever that is less work."""

    def is_computed_whole(node: Node) -> bool:
        if node.constant or not isinstance(node, (Apply, Named, Sum)) or (isinstance(node, Sum) and node.into):
            return True
        if isinstance(node, Sum) and any(axis in index for axis in node.over):
            return True
        return cells(take(node, index).axes) > cells(node.axes)

    leaves = {node: take(node, index) for node in in_order([root], is_computed_whole) if is_computed_whole(node)}
    return Rewrite(leaves)(root)


def presence(root: Node) -> Node:
    """1 where all the data that `root` uses are present, else 0. It is `ONE` if nothing is missing."""
    found: dict[Node, Node] = {}
    for node in in_order([root]):
        args = [found[arg] for arg in node.args]
        if isinstance(node, Constant):
            gaps = np.isnan(node.values)
            found[node] = constant(~gaps, node.axes) if gaps.any() else ONE
        else:
            found[node] = ONE if all(arg is ONE for arg in args) else _presence(node, args)
    result = found[root]
    return ONE if evaluate(result).all() else result


def _presence(node: Node, args: list[Node]) -> Node:
    """Where `node` has all its data, from where each of its arguments has."""
    if isinstance(node, Take):
        return take(args[0], dict(node.index))
    if isinstance(node, Sum):
        return equal(total(1 - args[0], node.over, dict(node.into)), 0)
    if isinstance(node, Routine) and node.name == "recurrence":
        # A gap spoils its own cell and those after it. The first factor is never used.
        (along,) = core_of(node)
        factor, term = args
        gaps = 1 - term + (1 - factor) * constant(np.arange(along.size) > 0, [along])
        return equal(recurrence(1, gaps, along), 0)
    if isinstance(node, Routine):
        core = union(axis for arg in node.args for axis in arg.axes if axis not in node.axes[:-1])
        return equal(add_up(total(1 - arg, [a for a in core if a in arg.axes]) for arg in args), 0)
    if isinstance(node, Apply) and node.operation == "where" and node.args[0].constant:
        return where(args[0], where(equal(node.args[0], 0), args[2], args[1]), 0)
    result = args[0]
    for arg in args[1:]:
        result = apply("multiply", result, arg)
    return result


def total_present(
    terms: Node, over: Iterable[Axis], into: Mapping[Axis, Constant] | None = None, mean: bool = False
) -> Node:
    """A sum or a mean that skips missing data, and is missing where all of it is."""
    over = tuple(over)
    present = presence(terms)
    count = total(present, over, into)
    result = total(where(present, terms, 0), over, into)
    if mean:
        result = result / count
    return result if evaluate_on(count, count.axes).all() else where(less(0, count), result, MISSING)
