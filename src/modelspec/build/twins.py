"""`other(x)`: x on a second copy of its axis, the twin, so that a formula can describe pairs of cells.

`rho^abs(age - other(age))` has a value for each pair of ages. Such an array is a covariance matrix, or the weights with
which individuals move from each cell to every other.
"""

from __future__ import annotations

import numpy as np

from modelspec.build.reader import FormulaReader
from modelspec.data.dimensions import AXIS_VALUES, Dimension, is_twin
from modelspec.errors import Code, listing, located
from modelspec.formula.syntax import Call, Expression, Label, Name
from modelspec.graph.algebra import fill, identity, rename
from modelspec.graph.nodes import Axis, Node, constant


def other(reader: FormulaReader, tree: Call) -> Node:
    """`other(x)`, or `other(x, axis)`. An x that is the same everywhere stays as it is."""
    reader.check_arguments(tree, ("x", "axis"), fewest=1)
    written = reader.text(tree.arguments[0])
    (x,) = reader.nodes(tree.arguments[:1])
    declared = {dimension.axis for dimension in reader.scope.declared_dimensions(written)}
    x = fill(x, sorted(declared - reader.scope.clock.axes))
    axes = [reader.dimension(tree.arguments[1]).axis] if len(tree.arguments) == 2 else _own_axes(reader, x)
    if any(map(is_twin, [*x.axes, *axes])):
        cause = f"`{written}` lies on the second copy of an axis already"
        raise reader.error(Code.WRONG_AXES, cause, tree, "Put `other` once round each name that it applies to.")
    if len(axes) > 1:
        cause = f"`{written}` varies by {listing(axis.name for axis in axes)}, and `other` takes one axis"
        raise reader.error(Code.WRONG_AXES, cause, tree, f"Name it, as in `other({written}, {axes[0].name})`.")
    return rename(x, {axis: axis.twin for axis in axes})


def _own_axes(reader: FormulaReader, x: Node) -> list[Axis]:
    """The axes that `other(x)` may mean. Those of the clock count only if x has no others."""
    timeless = [axis for axis in x.axes if axis not in reader.scope.clock.axes]
    return timeless or list(x.axes)


def twin_named(reader: FormulaReader, tree: Expression) -> Dimension | None:
    """The axis in `other(axis)`; None for any other formula."""
    if isinstance(tree, Call) and tree.function == "other" and len(tree.arguments) == 1:
        argument = tree.arguments[0]
        if isinstance(argument, Name):
            return reader.scope.dimensions.get(argument.text)
    return None


def twin_label_test(reader: FormulaReader, left: Expression, right: Expression) -> Node | None:
    """`site == other(site)` or `other(site) == north`, where the labels are words; None for any other test."""
    for tested, compared in ((left, right), (right, left)):
        dimension = twin_named(reader, tested)
        if dimension is None or dimension.values is not None or not isinstance(compared, Name | Label):
            continue
        if isinstance(compared, Name) and compared.text == dimension.name:
            return identity(dimension.axis)
        is_label = isinstance(compared, Label) or not reader.scope.defines(compared.text)
        if is_label or dimension.find(compared.text) is not None:
            with located(reader.formula.at(compared)):
                position = dimension.position(compared.text)
            return constant(np.arange(len(dimension)) == position, [dimension.axis.twin], AXIS_VALUES)
    return None
