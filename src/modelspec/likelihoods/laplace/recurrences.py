"""Writing a random walk or an AR(1) effect in terms of its values, which gives it a banded Hessian.

In y[i] = factor[i] y[i - 1] + offset[i] + slope[i] e[i], let d be the part of y that the effects e make. Then
e[i] = (d[i] - factor[i] d[i - 1]) / slope[i]. The change from e to d is linear, so it leaves
Laplace's approximation as it was.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from modelspec.formula.functions import first_cell, previous
from modelspec.graph.algebra import ZERO, apply, log, rebuild, substitute, take, where
from modelspec.graph.evaluate import evaluate
from modelspec.graph.jacobians import NO_COLUMN, Jacobians
from modelspec.graph.nodes import Bindings, Node, Routine, Variable, cells, constant, dependents, depends_on, shape
from modelspec.graph.slopes import NoDerivative


@dataclass(frozen=True)
class Recentring:
    """With these `replacements`, the variable of an effect holds d. `log_jacobian` lies on that variable's axes."""

    replacements: Bindings
    log_jacobian: Node


def recentred(routine: Routine, effect: Variable, hidden: Sequence[Variable]) -> Recentring | None:
    """None unless each cell of `effect` enters one cell of the recurrence, and does so linearly."""
    factor, term = routine.args
    if routine.name != "recurrence" or not effect.axes or depends_on(factor, hidden):
        return None
    numbers = np.arange(cells(effect.axes)).reshape(shape(effect.axes))
    try:
        bands = Jacobians({effect: numbers}, [term]).of(term)
    except NoDerivative:
        return None
    if len(bands) != 1 or bands[0].slots or bands[0].value in dependents([bands[0].value], hidden):
        return None
    axes, columns = routine.axes, bands[0].columns_on(routine.axes)
    has_effect = columns != NO_COLUMN
    is_one_to_one = np.array_equal(np.sort(columns[has_effect]), numbers.ravel())
    has_gaps = (np.diff(has_effect.astype(int), axis=-1) < 0).any()
    if not is_one_to_one or has_gaps:
        return None

    own_cells = np.unravel_index(np.maximum(columns, 0), numbers.shape)
    outward = {axis: constant(positions, axes) for axis, positions in zip(effect.axes, own_cells)}
    places = np.unravel_index(np.flatnonzero(has_effect)[np.argsort(columns[has_effect])], columns.shape)
    inward = {axis: constant(positions.reshape(numbers.shape), effect.axes) for axis, positions in zip(axes, places)}
    slope = take(bands[0].value, inward)
    if slope.constant and not evaluate(slope).all():
        return None

    d = where(constant(has_effect, axes), take(effect, outward), 0)
    innovation = d - where(first_cell(axes[-1]), 0, factor * previous(d, axes[-1]))
    without_effect = rebuild(routine, [factor, substitute(term, {effect: ZERO})])
    replacements: Bindings = {effect: take(innovation, inward) / slope, routine: without_effect + d}
    return Recentring(replacements, constant(-1.0, effect.axes) * log(apply("absolute", slope)))
