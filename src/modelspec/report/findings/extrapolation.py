"""Whether a growth rate rests on sizes or ages that the data do not cover."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from modelspec.formula.syntax import Name, Pick, parse, walk
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Array
from modelspec.model.parts import Model
from modelspec.report.context import ReportContext
from modelspec.report.findings.statements import Statement, rough

_TELLING = 0.2  # of the elasticity


def _observed_at(model: Model) -> dict[str, list[Array]]:
    """For each axis, the columns at whose values the observations read rates, as in `survival[size=census.size]`."""
    found: dict[str, list[Array]] = {}
    parts = (part for entry in model.spec.observe.values() for part in walk(parse(entry.distribution).tree))
    for axis, value in (choice for part in parts if isinstance(part, Pick) for choice in part.choices):
        table, _, column = value.text.partition(".") if isinstance(value, Name) else ("", "", "")
        if axis and table in model.tables and column in model.tables[table].columns:
            found.setdefault(axis.text, []).append(evaluate(model.tables[table].columns[column].node).ravel())
    return found


def of_extrapolation(context: ReportContext) -> Iterator[Statement]:
    """A caveat, if on some axis much of lambda's elasticity lies beyond the data."""
    by_class = context.findings.by_class
    if not context.fit or "elasticity_survival" not in by_class or "groups" in context.findings.tables:
        return
    elasticity = np.nan_to_num(by_class["elasticity_survival"] + by_class.get("elasticity_reproduction", 0))
    gaps = []
    for name, columns in _observed_at(context.model).items():
        dimension = context.model.dimensions.get(name)
        if dimension is None or dimension.values is None or dimension.given_labels:
            continue
        ends = np.array([np.nanmin(np.concatenate(columns)), np.nanmax(np.concatenate(columns))])
        half_a_bin = 0 if dimension.edges is None else (dimension.edges[1] - dimension.edges[0]) / 2
        beyond = np.flatnonzero((dimension.values < ends[0] - half_a_bin) | (dimension.values > ends[1] + half_a_bin))
        share = elasticity[np.isin(context.analyzer.layout.positions_on(dimension.axis), beyond)].sum()
        if share > _TELLING:
            covered = f"{context.names.of(name)} from {rough(ends[0])} to {rough(ends[1])}"
            gaps.append(f"the data cover {covered}, and {share:.0%} of its elasticity lies outside that range")
    if gaps:
        yield Statement("This growth rate is an extrapolation:", gaps)
