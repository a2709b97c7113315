"""Values of a model's parameters: those of a fit, and that of one cell which a user names."""

from __future__ import annotations

import numpy as np

from modelspec.equations.point import Point, point_of
from modelspec.errors import Code, fault, listing, suggest
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import variables_in
from modelspec.model.cells import Cells, split_key
from modelspec.model.parts import Model
from modelspec.spec.grid import Variant


def fitted_point(model: Model, elements: dict[str, float]) -> Point:
    """The point of `model` at a fit's estimates, which must cover every unknown."""
    point = point_of(model, elements)
    lacking = [
        name
        for unknown in model.unknowns
        for name, value in zip(unknown.names, point[unknown.variable].ravel())
        if np.isnan(value)
    ]
    if lacking:
        hint = "It is a fit of another model; check `--variant`."
        raise fault(Code.NOT_COMPARABLE, f"the fit has no estimate of {listing(lacking, 5)}", hint=hint)
    return point


def one_cell(model: Model, variant: Variant, key: str, point: Point) -> tuple[str, float]:
    """The cell that `key` means, as a fit would name it, and its value at `point`."""
    name, labels = split_key(key)
    if name not in model.parameters:
        hint = suggest(name, model.parameters, "parameters")
        raise fault(Code.OPTION, f"{variant} has no parameter `{name}`", hint=hint)
    quantity = model.parameters[name]
    cells = Cells.empty(quantity.dimensions)
    chosen = cells.at(labels)
    element = cells.names(name, chosen)[0]
    if chosen.sum() != 1:
        raise fault(Code.OPTION, f"`{name}` is an array", hint=f"Name one cell, such as `{element}`.")
    if set(quantity.axes) > set(cells.axes) or not set(variables_in(quantity.node)) <= point.keys():
        raise fault(Code.OPTION, f"`{name}` is a formula, not one number", hint="Name a parameter within it.")
    return element, float(evaluate_on(quantity.node, cells.axes, point)[chosen][0])
