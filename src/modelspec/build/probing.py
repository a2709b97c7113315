"""Finding which cells of a formula depend on which data, by trying it with arbitrary parameters and states.

A trial, unlike a look at the formula, does not depend on how the formula is written.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice

import numpy as np

from modelspec.errors import how_many
from modelspec.graph.algebra import total
from modelspec.graph.evaluate import Values, evaluate, evaluate_on
from modelspec.graph.nodes import Array, Axes, Mask, Node, constant, shape, union, variables_in
from modelspec.model.parts import Model

_MOST_NAMED = 6


def arbitrary_values(roots: Sequence[Node]) -> Values:
    """Values for the variables of `roots`, at which a formula is zero or undefined only if it always is."""
    random = np.random.default_rng(0)
    return {variable: random.uniform(0.3, 0.7, shape(variable.axes)) for variable in variables_in(*roots)}


def evaluate_with(root: Node, known: Values) -> Array:
    """The value of `root`, where `known` may stand in for columns of data as well as for variables."""
    return known[root] if root in known else evaluate(root, known)


def reach(source: Node, cells: Mask, roots: Sequence[Node], axes: Axes) -> Mask:
    """The cells, on `axes`, at which any of `roots` depends on these `cells` of `source`."""
    reached = np.zeros(shape(axes), dtype=bool)
    if cells.any():
        known = arbitrary_values(roots)
        marked = {**known, source: np.where(cells, np.nan, evaluate(source, known))}
        for root in roots:
            changed = np.isnan(evaluate_with(root, marked)) & ~np.isnan(evaluate(root, known))
            reached |= somewhere(changed, root.axes, axes)
    return reached


def somewhere(cells: Mask, own: Axes, axes: Axes) -> Mask:
    """`cells`, which lie on `own`, laid on `axes`: true where they are for some cell of the axes that are lost."""
    return evaluate_on(total(constant(cells, own), set(own) - set(axes)), union(axes)) > 0


def at_cells(model: Model, cells: Mask, axes: Axes) -> str:
    """` at year 2005; year 2006`, for the first few of `cells`."""
    named = [
        ", ".join(f"{axis.name} {model.dimensions[axis.name].label(i)}" for axis, i in zip(axes, cell))
        for cell in islice(np.argwhere(cells), _MOST_NAMED)
    ]
    more = int(cells.sum()) - len(named)
    return (" at " + "; ".join(named) + (f"; and {how_many(more, 'other')}" if more else "")) if axes else ""
