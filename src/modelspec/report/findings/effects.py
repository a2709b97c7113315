"""The estimates that a reader would quote: the effects that are clear, or else the vital rates themselves.

An effect is a coefficient that may have either sign, and multiplies something that varies, such as a covariate. It is
clear if its 95% interval excludes zero.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from modelspec.formula.distributions import Univariate
from modelspec.graph.algebra import is_operation
from modelspec.graph.nodes import Named, Node, Take, dependents, in_order
from modelspec.model.parts import PARAMETER, Model, Observation, Unknown
from modelspec.report.context import ReportContext
from modelspec.report.findings.statements import Estimated, Statement, change_words
from modelspec.results.record import ParameterRow
from modelspec.results.run_values import expected
from modelspec.spec.document import base_name
from modelspec.spec.schema import FormSpec

_MOST_EFFECTS = 6
_MOST_UNCLEAR = 3
_MOST_ESTIMATES = 5
_MANY = 20  # among this many effects of nothing, one seems clear
_OF_FORMS = ("slope", "trend", "shift", "curvature")


def _may_have_either_sign(unknown: Unknown, row: ParameterRow) -> bool:
    prior = unknown.prior
    return row.sign is not None or (isinstance(prior, Univariate) and prior.base_support() == (None, None))


def _forms(model: Model) -> dict[str, FormSpec]:
    return {base_name(key): rate for key, rate in model.spec.rates.items() if isinstance(rate, FormSpec)}


def _location(observation: Observation) -> Node:
    """An observation's mean; for lognormal data, that of their logs, which leaves out the sd."""
    distribution = observation.distribution
    gaussian = distribution.gaussian() if isinstance(distribution, Univariate) else None
    return gaussian[1] if gaussian else expected(observation)


def _means(model: Model) -> list[Node]:
    """The graphs of what a model expects, as against the spread about that."""
    return [*(state.predicted for state in model.states), *map(_location, model.observations)]


def _coefficients(context: ReportContext) -> set[str]:
    """The parameters that multiply something which varies."""
    model = context.model
    found = {f"{rate}.{part}" for rate in _forms(model) for part in _OF_FORMS}
    found |= set(filter(context.names.is_between_series, model.parameters))
    return (found | {name for _, name, _ in _products(model)}) - _conditional(model)


def _products(model: Model) -> Iterator[tuple[Node, str, Node]]:
    """Each product of a parameter and a covariate, with that parameter's name and the covariate."""
    for product in (node for node in in_order(_means(model)) if is_operation(node, "multiply")):
        for factor, other in (product.args, product.args[::-1]):
            factor = factor.args[0] if isinstance(factor, Take) else factor
            if isinstance(factor, Named) and factor.role == PARAMETER and other.axes and other.constant:
                yield product, factor.name, other


def _conditional(model: Model) -> set[str]:
    """The coefficients of covariates that also interact. Each is an effect only where the other covariate is zero."""
    terms = {product: (name, covariate) for product, name, covariate in _products(model)}
    estimated = {unknown.parameter for unknown in model.unknowns}
    interactions = set()
    interacting = set()
    for product in (node for node in in_order(_means(model)) if is_operation(node, "multiply")):
        for term, other in (product.args, product.args[::-1]):
            if term in terms and terms[term][0] in estimated and other.axes and other.constant:
                interactions.add(terms[term][0])
                interacting |= {terms[term][1], other}
    return {name for name, covariate in terms.values() if covariate in interacting} - interactions


def _estimates(context: ReportContext) -> Iterator[tuple[Unknown, str, ParameterRow]]:
    """Each element that the fit estimated, but for random effects and what it held at the start."""
    assert context.fit
    rows = context.fit.record.parameters
    held = set(context.fit.estimate.held)
    for unknown in context.model.unknowns:
        for name in () if unknown.random_effect else unknown.names:
            if name in rows and name not in held and rows[name].estimate is not None:
                yield unknown, name, rows[name]


def _effect_words(context: ReportContext, name: str, effect: Estimated) -> str:
    """One clear effect, in the terms of its form if it has one."""
    assert context.fit
    names = context.names
    parameter = base_name(name)
    rate, _, part = name.rpartition(".")
    form = _forms(context.model).get(rate)
    if names.is_between_series(parameter):
        *response, source = names.places(name)
        whose = f"population growth of {response[0]}" if response else "population growth"
        return f"{whose} {'rises' if effect.value > 0 else 'falls'} with {source}, by a coefficient of {effect}"
    if form and part == "curvature" and (centre := context.fit.record.parameters.get(f"{rate}.centre")):
        turn = "lowest" if effect.value > 0 else "highest"
        return (
            f"{names.in_prose(rate)} is {turn} where {names.in_prose(form.along or '')} is {Estimated.of_row(centre)}"
        )
    if form and form.link == "log" and part in ("slope", "trend", "shift") and abs(effect.value) < 5:
        per = {
            "slope": f"for each unit of {names.in_prose(form.along or '')}",
            "trend": "a step",
            "shift": f"at {form.at}",
        }
        return f"{names.in_prose(rate)} {change_words(Estimated(*np.exp(effect)), 'rises', 'falls', per[part])}"
    return f"{names.in_prose(name)}: {'positive' if effect.value > 0 else 'negative'}, at {effect}"


def of_effects(context: ReportContext) -> Iterator[Statement]:
    """The effects that are clear, the clearest first, and those that are not."""
    if not context.fit:
        return
    coefficients = _coefficients(context)
    effects = {
        name: Estimated.of_row(row)
        for unknown, name, row in _estimates(context)
        if unknown.parameter in coefficients and _may_have_either_sign(unknown, row)
    }
    clear = [name for name, effect in effects.items() if effect.excludes(0)]
    clear.sort(key=lambda name: -abs(effects[name].value) / (effects[name].upper - effects[name].lower))
    unclear = [name for name in effects if name not in clear]
    if clear:
        text = "These effects are clear, as their 95% intervals exclude zero:"
        if len(clear) > _MOST_EFFECTS or len(effects) >= _MANY:
            by_chance = f", though about {len(effects) / _MANY:.0f} would by chance" if len(effects) >= _MANY else ""
            text = f"Of {len(effects):,} effects, {len(clear):,} have a 95% interval that excludes zero{by_chance}."
            text += " The clearest:"
        yield Statement(text, [_effect_words(context, name, effects[name]) for name in clear[:_MOST_EFFECTS]])
    if 0 < len(unclear) <= _MOST_UNCLEAR:
        items = [f"{context.names.in_prose(name)}: {effects[name]}" for name in unclear]
        yield Statement("The data do not settle the sign of these effects:", items)
    elif unclear and not clear:
        yield Statement(f"None of the {len(unclear):,} effects has a 95% interval that excludes zero.")
    if effects and _conditional(context.model):
        yield Statement("Covariates that interact have no one effect of their own; the figures show their curves.")


def _range_words(context: ReportContext, what: str, cells: dict[str, Estimated]) -> str:
    """One estimate, or the lowest and the highest of several, given by the words for their places."""
    name = context.names.in_prose(what)
    if len(cells) == 1:
        ((place, only),) = cells.items()
        return f"{name}{f' ({place})' if place else ''}: {only}"
    low, high = (choose(cells, key=lambda place: cells[place].value) for choose in (min, max))
    return f"{name}: lowest for {low}, at {cells[low]}, and highest for {high}, at {cells[high]}"


def _vital_rates(context: ReportContext) -> Iterator[str]:
    """The estimated rates and amounts that are on their own scale, and so mean something alone."""
    model = context.model
    in_means = set(in_order(_means(model)))
    by_parameter: dict[str, dict[str, Estimated]] = {}
    for unknown, name, row in _estimates(context):
        if unknown.variable in in_means and not _may_have_either_sign(unknown, row):
            by_parameter.setdefault(unknown.parameter, {})[", ".join(context.names.places(name))] = Estimated.of_row(
                row
            )
    estimated = dependents([model.rates[name].node for name in _forms(model) if name in model.rates], context.point)
    for name in _forms(model):
        if name in model.rates and (node := model.rates[name].node) in estimated:
            band = context.band(lambda run: np.asarray(run.value(node).mean()))
            mean = Estimated(float(band.centre), float(band.lower), float(band.upper))
            if math.isfinite(mean.value):
                yield f"{context.names.in_prose(name)}{', on average' if node.axes else ''}: {mean}"
    for parameter in sorted(by_parameter, key=lambda parameter: len(by_parameter[parameter]) > 1):
        if parameter not in model.outputs or len(by_parameter[parameter]) == 1:
            yield _range_words(context, parameter, by_parameter[parameter])


def of_vital_rates(context: ReportContext) -> list[Statement]:
    items = list(itertools.islice(_vital_rates(context), _MOST_ESTIMATES)) if context.fit else []
    return [Statement("The chief estimates:", items)] if items else []


def of_first_parameters(context: ReportContext) -> list[Statement]:
    """The first few estimates, for a model of which nothing more telling can be said."""
    rows = itertools.islice(_estimates(context), _MOST_ESTIMATES) if context.fit else ()
    items = [f"{context.names.in_prose(name)}: {Estimated.of_row(row)}" for _, name, row in rows]
    return [Statement("The chief estimates:", items)] if items else []
