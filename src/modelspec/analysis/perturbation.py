"""Sensitivities and elasticities of the growth rate, and life table response experiments.

With <v, w> = 1, a change dK changes lambda by <v, dK w>. K is never formed: each transition is applied
to w and weighed by v.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from modelspec.analysis.demography import Growth, Projection, growth
from modelspec.analysis.findings import Findings
from modelspec.analysis.operators import Operator
from modelspec.analysis.step import Step
from modelspec.errors import Code, fault
from modelspec.graph.evaluate import arrange, evaluate_on
from modelspec.graph.nodes import Array
from modelspec.model.parts import PARAMETER, PER_CAPITA
from modelspec.model.point import Point

_MOST_CELLS_LISTED = 200


def by_class(projection: Projection, rates: Growth, found: Findings) -> None:
    """Survival's and reproduction's elasticities, by the class that they start from. Together they sum to 1."""
    total = rates.stable * rates.value
    births = (
        projection.reproduction.apply_transposed(rates.value) * rates.stable / rates.rate
        if projection.reproduction
        else 0 * total
    )
    found.by_class |= {
        "elasticity_survival": np.maximum(total - births, 0),
        "elasticity_reproduction": births,
        "sensitivity": total,
    }
    if projection.reproduction:
        found.measures |= {
            "elasticity_survival": float(1 - births.sum()),
            "elasticity_reproduction": float(births.sum()),
        }
    else:
        found.lacks(found.undefined["R0"], "elasticity_survival", "elasticity_reproduction")


def matrices(kernel: Array, rates: Growth) -> dict[str, Array]:
    sensitivity = np.outer(rates.value, rates.stable)
    return {"kernel": kernel, "sensitivity": sensitivity, "elasticity": sensitivity * kernel / rates.rate}


def by_transition_and_parameter(step: Step, point: Point, rates: Growth, found: Findings) -> None:
    """A transition's elasticity is its share of what arrives; its sensitivity is to its rate rising in every class."""
    model, slopes = step.model, step.slopes(rates.value, rates.stable)
    found.tables["transitions"] = [
        {
            "transition": flow.name,
            "kind": "reproduction" if flow.reproduction else "survival",
            "sensitivity": float(slopes[PER_CAPITA, flow.name]),
            "elasticity": float(step.apply_transposed(rates.value, flow.name) @ rates.stable / rates.rate)
            if flow.arrives
            else np.nan,
        }
        for flow in model.flows
        if flow.origin and (PER_CAPITA, flow.name) in slopes
    ]
    rows: list[dict[str, Any]] = []
    for name, quantity in model.parameters.items():
        if (PARAMETER, name) not in slopes or not set(quantity.axes) <= {d.axis for d in quantity.dimensions}:
            continue
        axes = [dimension.axis for dimension in quantity.dimensions]
        try:
            values = evaluate_on(quantity.node, axes, point).ravel()
        except KeyError:  # a formula of the states, written among the parameters
            continue
        labels = itertools.product(*(dimension.labels for dimension in quantity.dimensions))
        for cell, value, slope in zip(labels, values, arrange(slopes[PARAMETER, name], quantity.axes, axes).ravel()):
            if value or len(values) <= _MOST_CELLS_LISTED:
                element = f"{name}[{','.join(cell)}]" if cell else name
                rows.append(
                    {
                        "parameter": element,
                        "value": value,
                        "sensitivity": slope,
                        "elasticity": slope * value / rates.rate,
                    }
                )
    found.tables["parameters"] = rows


def life_table_response(reference: Projection, treatment: Projection) -> Findings:
    """Contributions to the difference in lambda: differences in K, times sensitivities at the midpoint."""
    if list(reference.labels) != list(treatment.labels):
        raise fault(
            Code.NOT_COMPARABLE,
            "the two variants have different classes",
            hint="An LTRE needs one life cycle.",
        )
    a, b, found = reference.kernel, treatment.kernel, Findings()
    middle = Operator(
        a.size,
        lambda x: (a.apply(x) + b.apply(x)) / 2,
        lambda x: (a.apply_transposed(x) + b.apply_transposed(x)) / 2,
    )
    rates = growth(Projection(middle, middle, None, reference.labels), Findings())

    def contributions(before: Operator, after: Operator) -> Array:
        return (after.apply_transposed(rates.value) - before.apply_transposed(rates.value)) * rates.stable

    found.by_class["contribution"] = contributions(a, b)
    difference = growth(treatment, Findings()).rate - growth(reference, Findings()).rate
    found.measures = {
        "difference": difference,
        "sum_of_contributions": float(found.by_class["contribution"].sum()),
    }
    if reference.reproduction and treatment.reproduction:
        births = float(contributions(reference.reproduction, treatment.reproduction).sum())
        found.measures |= {
            "from_reproduction": births,
            "from_survival": found.measures["sum_of_contributions"] - births,
        }
    if a.small:
        found.matrices["contributions"] = (b.matrix - a.matrix) * np.outer(rates.value, rates.stable)
    return found
