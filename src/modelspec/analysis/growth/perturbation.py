"""Sensitivities and elasticities of the growth rate, and life table response experiments.

With <v, w> = 1, a change dK changes lambda by <v, dK w>. K is never formed: each transition is applied
to w and weighed by v.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from modelspec.analysis.findings import Findings
from modelspec.analysis.growth.demography import Growth, Projection, growth
from modelspec.analysis.maps.operators import Operator
from modelspec.analysis.maps.step import Key, Step
from modelspec.equations.point import Point
from modelspec.errors import Code, fault
from modelspec.graph.evaluate import arrange, evaluate_on
from modelspec.graph.nodes import Array, variables_in
from modelspec.model.parts import PARAMETER, PER_CAPITA, Flow, Quantity

_MOST_CELLS_LISTED = 200


def by_class(projection: Projection, rates: Growth, found: Findings) -> None:
    """Adds the elasticities of survival and reproduction, by the class that they start from. Together they sum to 1."""
    if not rates.defined:
        reason = "lambda is a repeated root, so it has no derivative" if rates.rate else "lambda is zero"
        found.mark_undefined(reason, "elasticity_survival", "elasticity_reproduction")
        return

    def elasticities(part: Operator) -> Array:
        return part.apply_transposed(rates.value) * rates.stable / rates.rate

    reproduction = projection.reproduction
    births = elasticities(reproduction) if reproduction else np.zeros(len(rates.stable))
    found.by_class["elasticity_survival"] = np.maximum(elasticities(projection.survival), 0)
    found.by_class["elasticity_reproduction"] = births
    found.by_class["sensitivity"] = rates.stable * rates.value  # to K[i, i]
    if reproduction:
        found.measures["elasticity_survival"] = float(1 - births.sum())
        found.measures["elasticity_reproduction"] = float(births.sum())
    else:
        found.mark_undefined(projection.why_no_reproduction, "elasticity_survival", "elasticity_reproduction")


def matrices(kernel: Array, rates: Growth) -> dict[str, Array]:
    """The kernel, with the sensitivity and the elasticity of lambda to each of its cells if they are defined."""
    if not rates.defined:
        return {"kernel": kernel}
    sensitivity = np.outer(rates.value, rates.stable)
    return {"kernel": kernel, "sensitivity": sensitivity, "elasticity": sensitivity * kernel / rates.rate}


def by_transition_and_parameter(step: Step, point: Point, rates: Growth, found: Findings) -> None:
    """Adds the tables `transitions` and `parameters`.

    A transition's elasticity is its share of what arrives; its sensitivity is to its rate rising in every class.
    """
    model = step.model
    slopes = step.slopes(rates.value, rates.stable)
    found.tables["transitions"] = [
        {
            "transition": flow.name,
            "kind": "reproduction" if flow.reproduction else "survival",
            "sensitivity": np.nan if _is_matrix(flow) else float(slopes[PER_CAPITA, flow.name]),
            "elasticity": float(rates.value @ step.delivered(flow)) / rates.rate if flow.arrives else np.nan,
        }
        for flow in model.flows
        if flow.origin and (PER_CAPITA, flow.name) in slopes
    ]
    found.tables["parameters"] = by_parameter(step, point, slopes, rates.rate)


def by_parameter(step: Step, point: Point, slopes: dict[Key, Array], rate: float) -> list[dict[str, Any]]:
    """A row for each cell of each parameter, given the `slopes` of a growth `rate`."""
    return [
        {"parameter": element, "value": value, "sensitivity": slope, "elasticity": slope * value / rate}
        for name, quantity in step.model.parameters.items()
        if (PARAMETER, name) in slopes
        for element, value, slope in _elements(name, quantity, point, slopes[PARAMETER, name])
    ]


def _is_matrix(flow: Flow) -> bool:
    """Whether a transition's rate is a whole matrix, from each class to each other."""
    return any(axis.twin in flow.rate.axes for axis in flow.rate.axes)


def _elements(name: str, quantity: Quantity, point: Point, slopes: Array) -> Iterator[tuple[str, float, float]]:
    """Each cell's name, value and slope. There are none for a formula of the states or of other axes."""
    axes = [dimension.axis for dimension in quantity.dimensions]
    if set(quantity.axes) > set(axes) or not set(variables_in(quantity.node)) <= point.keys():
        return
    values = evaluate_on(quantity.node, axes, point).ravel()
    labels = itertools.product(*(dimension.labels for dimension in quantity.dimensions))
    for cell, value, slope in zip(labels, values, arrange(slopes, quantity.axes, axes).ravel()):
        if value or len(values) <= _MOST_CELLS_LISTED:
            yield f"{name}[{','.join(cell)}]" if cell else name, float(value), float(slope)


def _mean(a: Operator, b: Operator) -> Operator:
    return Operator(
        a.size,
        lambda x: (a.apply(x) + b.apply(x)) / 2,
        lambda x: (a.apply_transposed(x) + b.apply_transposed(x)) / 2,
    )


def life_table_response(reference: Projection, treatment: Projection) -> Findings:
    """Contributions to the difference in lambda: differences in K, times sensitivities at the midpoint."""
    if list(reference.labels) != list(treatment.labels):
        raise fault(
            Code.NOT_COMPARABLE, "the two variants have different classes", hint="An LTRE needs one life cycle."
        )
    a = reference.kernel
    b = treatment.kernel
    found = Findings()
    births = reference.reproduction and treatment.reproduction and _mean(reference.reproduction, treatment.reproduction)
    survival = _mean(reference.survival, treatment.survival) if births else _mean(a, b)
    rates = growth(Projection(_mean(a, b), survival, births, reference.labels), found)

    def contributions(before: Operator, after: Operator) -> Array:
        return (after.apply_transposed(rates.value) - before.apply_transposed(rates.value)) * rates.stable

    found.by_class["contribution"] = contributions(a, b)
    difference = treatment.spectrum().radius - reference.spectrum().radius
    found.measures = {
        "difference": difference,
        "sum_of_contributions": float(found.by_class["contribution"].sum()),
    }
    if reference.reproduction and treatment.reproduction:
        found.measures["from_reproduction"] = float(contributions(reference.reproduction, treatment.reproduction).sum())
        found.measures["from_survival"] = float(contributions(reference.survival, treatment.survival).sum())
    if a.small:
        found.matrices["contributions"] = (b.matrix - a.matrix) * np.outer(rates.value, rates.stable)
    return found
