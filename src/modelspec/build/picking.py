"""`x[axis=value]`: a cell of an array, or a rate evaluated at given values of one of its axes."""

from __future__ import annotations

import numpy as np

from modelspec.build.reader import FormulaReader
from modelspec.data.dimensions import Dimension
from modelspec.errors import Code, fault, listing, located, suggest
from modelspec.formula.syntax import Expression, Label, Name, Number, Pick
from modelspec.graph.algebra import Rewrite, equal, rename, take, total, where
from modelspec.graph.evaluate import evaluate, evaluate_on
from modelspec.graph.nodes import Apply, Named, Node, Sum, constant, in_order
from modelspec.graph.structure import MISSING, presence
from modelspec.model.parts import PARAMETER
from modelspec.spec.tree import is_number


def pick(reader: FormulaReader, tree: Pick) -> Node:
    """The array of `x[...]`, with each choice in the brackets made in turn."""
    (node,) = reader.nodes([tree.array])
    for axis_name, choice in tree.choices:
        dimension = reader.dimension(axis_name) if axis_name else _implied_dimension(reader, tree, node, choice)
        if dimension.axis == reader.scope.clock.axis:
            node = reader.scope.clock.stepwise(node)
        elif dimension.axis in reader.scope.clock.axes and reader.scope.clock.axis in node.axes:
            cause = f"`{reader.text(tree.array)}` changes at every step, so no one `{dimension.name}` can be picked"
            raise reader.error(Code.WRONG_AXES, cause, choice, f"Use `where({dimension.name} == ..., ..., 0)`.")
        with located(reader.formula.at(choice)):
            node = _picked(reader, node, dimension, choice)
    return node


def _picked(reader: FormulaReader, node: Node, dimension: Dimension, choice: Expression) -> Node:
    """`node` at one choice on `dimension`: a date, a label, a column of labels, or a formula."""
    if dimension is reader.scope.clock.time and (date := reader.date(choice)):
        return at_values(node, dimension, date)
    label = _label(reader, choice)
    if isinstance(choice, Label) or (isinstance(choice, Name) and _is_label(reader, label, dimension)):
        return take(node, {dimension.axis: dimension.position(label)})
    if isinstance(choice, Name) and dimension.given_labels and (column := reader.scope.column_named(label)):
        return at_positions(node, dimension, column[0].positions(column[1], dimension))
    if dimension.given_labels and (found := dimension.find(label)) is not None and not isinstance(choice, Name):
        return take(node, {dimension.axis: found})
    if isinstance(choice, Number) and dimension.values is None and any(map(is_number, dimension.given_labels)):
        dimension.position(label)  # among numbers, another number is not a position
    if dimension.axis not in reader.scope.clock.axes:
        node, values = reader.align([node, *reader.nodes([choice])])
        return at_values(node, dimension, values)
    return at_values(node, dimension, reader.nodes([choice])[0])


def _label(reader: FormulaReader, choice: Expression) -> str:
    """What stands in the brackets, without any quotes."""
    return choice.text if isinstance(choice, Label | Name) else reader.text(choice)


def _is_label(reader: FormulaReader, name: str, dimension: Dimension) -> bool:
    """Whether a bare word in a pick is meant as a label, such as `adult` or `Aug`, and not as a quantity."""
    found = dimension.find(name) is not None
    defined = reader.scope.defines(name)
    return (found or not defined) if dimension.values is None else (found and not defined)


def _implied_dimension(reader: FormulaReader, tree: Pick, node: Node, choice: Expression) -> Dimension:
    """The axis that `x[label]` means."""
    declared = reader.scope.declared_dimensions(reader.text(tree.array))
    if len(declared) == len(tree.choices) and all(axis is None for axis, _ in tree.choices):
        return next(dimension for dimension, (_, value) in zip(declared, tree.choices) if value is choice)
    varying = [dimension for dimension in reader.scope.dimensions.values() if dimension.axis in node.axes]
    own = list(dict.fromkeys([*declared, *varying]))
    own = [d for d in own if d in declared or d.axis != reader.scope.clock.axis] or own  # time is the last resort
    label = _label(reader, choice)
    with_label = [dimension for dimension in own if dimension.find(label) is not None]
    if not own:  # as when a variant has made the quantity the same everywhere
        with_label = [d for d in reader.scope.dimensions.values() if d.values is None and d.find(label) is not None]
    if len(with_label) == 1 or len(own) == 1:
        return (with_label or own)[0]
    if with_label:
        cause = f"`{label}` is a label of more than one axis: {listing(d.name for d in with_label)}"
        raise reader.error(Code.WRONG_AXES, cause, choice, f"Name the axis, as in `[{with_label[0].name}={label}]`.")
    labels = [dimension.label(i) for dimension in own for i in range(min(len(dimension), 50))]
    cause = f"no axis of `{reader.text(tree.array)}` has the label `{label}`"
    raise reader.error(Code.UNKNOWN_LABEL, cause, choice, suggest(label, labels, "labels"))


def at_positions(node: Node, dimension: Dimension, positions: Node) -> Node:
    """`node` at positions that may be missing."""
    values = evaluate(positions)
    taken = take(node, {dimension.axis: constant(np.nan_to_num(values), positions.axes)})
    return where(equal(positions, positions), taken, MISSING) if np.isnan(values).any() else taken


def at_values(root: Node, dimension: Dimension, values: Node) -> Node:
    """`root` at `values` of an axis. Formulas are evaluated there, and arrays read in the cells that hold them."""
    axis = dimension.axis

    def is_array(node: Node) -> bool:
        if isinstance(node, Sum):
            return bool(node.into) or not set(node.over).isdisjoint(values.axes)
        if isinstance(node, Named):
            return node.role == PARAMETER
        return not isinstance(node, Apply)

    def leaf(node: Node) -> Node:
        if axis not in node.axes:
            return node
        if node is dimension.node:
            return values
        return _look_up(node, dimension, values)

    def stop(node: Node) -> bool:
        return axis not in node.axes or is_array(node)

    leaves = {node: leaf(node) for node in in_order([root], stop) if stop(node)}
    return Rewrite(leaves)(root)


def _look_up(array: Node, dimension: Dimension, values: Node) -> Node:
    """The cells of `array` that hold `values`."""
    if not values.constant:
        if dimension.edges is not None:
            cause = f"an array on `{dimension.name}` cannot be read at a value that is estimated or changes"
            raise fault(Code.WRONG_AXES, cause, hint="Only a formula in the axis can be evaluated there.")
        twin = {dimension.axis: dimension.axis.twin}
        return total(where(equal(rename(dimension.node, twin), values), rename(array, twin), 0), twin.values())
    wanted = evaluate(values)
    positions = dimension.positions(wanted)
    strays = (positions < 0) & (evaluate_on(presence(values), values.axes) > 0)
    if strays.any():
        stray = f"{np.extract(strays, wanted)[0]:g}"
        hint = dimension.hint(stray)
        if dimension.name in ("time", "year") and dimension.axis in values.axes:
            hint += " For a covariate of an earlier step, give its table a `lag`."
        raise fault(Code.UNKNOWN_LABEL, f"`{stray}` is not on the axis `{dimension.name}`", hint=hint)
    return at_positions(array, dimension, constant(np.where(positions < 0, np.nan, positions), values.axes))
