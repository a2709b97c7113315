"""What variability forms and the engines mean, written as equations in the formula language."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from modelspec.build.parameters import square
from modelspec.build.translate import DISTRIBUTIONS
from modelspec.data.dimensions import Dimension
from modelspec.data.library import Library
from modelspec.formula.syntax import Call, Name, OperatorChain, parse, walk
from modelspec.model.cells import UNSET, Cells, split_key
from modelspec.model.parts import Flow, Model
from modelspec.spec.schema import FormSpec, StateSpec, TransitionSpec
from modelspec.spec.tree import Text, is_number
from modelspec.workflows.describe.lines import DRAWN, EQUALS, Line, cell_lines, indexed, primed, quoted, written_lines

_INVERSE_LINKS = {"log": "exp({})", "logit": "invlogit({})", "identity": "{}"}


def _factor(formula: str) -> str:
    """`formula`, in brackets if a product needs them."""
    tree = parse(formula).tree
    loose = isinstance(tree, OperatorChain) and tree.operators[0] not in "*/"
    return f"({formula})" if loose or (isinstance(tree, Call) and tree.function == "not") else str(formula)


def form_equations(model: Model, name: str, form: FormSpec) -> Iterator[Line]:
    """The equations of a rate with a variability form: link(rate) = intercept + time part + space part."""
    own = [dimension.name for dimension in model.rates[name].dimensions]

    def part(key: str) -> str:
        quantity = model.parameters.get(f"{name}.{key}")
        return indexed(f"{name}.{key}", [d.name for d in quantity.dimensions] if quantity else [])

    period = form.per or "time"
    along = _factor(form.along or "site")
    deviation, before = (indexed(f"{name}.deviation", [at, *own]) for at in (period, f"{period} - 1"))
    in_time = {
        "trend": f"{part('trend')} * t",
        "step": f"{part('shift')} * (time >= {quoted(form.at or '')})",
        "random": part("time_effect"),
        "random_walk": deviation,
        "ar1": deviation,
    }
    in_space = {
        "gradient": f"{part('slope')} * {along}",
        "unimodal": f"{part('curvature')} * ({along} - {part('centre')})^2",
    }
    # Every other form that varies in space has an effect for each site.
    site_effect = part("site_effect") if f"{name}.site_effect" in model.parameters else None
    terms = filter(None, [part("intercept"), in_time.get(form.time), in_space.get(form.space, site_effect)])
    yield Line(indexed(name, own), EQUALS, _INVERSE_LINKS[form.link].format(" + ".join(terms)))
    if form.time == "random_walk":
        yield Line(deviation, EQUALS, f"{before} + {part('innovation')}", remark="starts at 0")
    elif form.time == "ar1":
        carried = f"{part('rho')} * {before} + {part('innovation')}"
        yield Line(deviation, EQUALS, carried, remark="starts from its stationary distribution")


def dynamics(model: Model, library: Library) -> Iterator[Line]:
    """The equations of the transitions, and then of each state's next value."""
    declared = {split_key(key)[0]: (split_key(key)[1], state) for key, state in model.spec.states.items()}
    dimensions = {str(name): [model.dimensions[axis] for axis in axes] for name, (axes, _) in declared.items()}
    for flow in model.flows:
        yield from _transition(model, flow, dimensions, library)
    for name, (_, state) in declared.items():
        yield from _next_state(model, name, dimensions[name], state)


def _next_state(model: Model, name: str, dimensions: Sequence[Dimension], state: StateSpec) -> Iterator[Line]:
    """The equations that take one state from step t to t + 1, with its noise."""
    # With noise, the equations give `predicted`, around which the state is drawn.
    target, after = (f"{name}.predicted", []) if state.noise else (name, ["t + 1"])
    axes = [dimension.name for dimension in dimensions]
    if state.newborn is not None:
        yield from _cohorts(model, target, dimensions, state, after)
    elif state.next is not None:
        yield from written_lines(target, dimensions, state.next, after)
    elif model.states_are_logs:
        yield Line(indexed(target, [*axes, *after]), EQUALS, _autoregression(model, name, axes))
    else:
        arriving = [quoted(flow.name) for flow in model.flows if flow.into == name and flow.arrives]
        yield Line(indexed(target, [*axes, *after]), EQUALS, " + ".join(arriving) or "0")
    if state.noise:
        floor = f"at least {state.floor}" if state.floor else ""
        yield Line(indexed(name, [*axes, "t + 1"]), DRAWN, _renamed(state.noise, "predicted", target), remark=floor)


def _renamed(formula: str, old: str, new: str) -> str:
    """`formula` with each use of the name `old` replaced by `new`."""
    for start, end in sorted((name.span for name in parse(formula).names() if name.text == old), reverse=True):
        formula = formula[:start] + new + formula[end:]
    return formula


def _cohorts(
    model: Model, name: str, dimensions: Sequence[Dimension], state: StateSpec, after: Sequence[str]
) -> Iterator[Line]:
    """The equations of an age-structured state: its newborns, and each cohort a step older."""
    age = model.dimensions["age"]
    others = [dimension for dimension in dimensions if dimension is not age]
    yield from written_lines(name, others, state.newborn, [f"age = {quoted(age.labels[0])}", *after])
    plus_group = f"plus group: {state.plus_group}" if state.plus_group else "the last age is a plus group"
    if isinstance(state.next, str):
        older = written_lines(name, others, state.next, ["age + 1", *after])
    else:
        older = written_lines(name, dimensions, state.next, after)
        older = [replace(line, left=line.left.replace(name, f"{name}.one_step_older", 1)) for line in older]
    yield from (replace(line, remark=plus_group if age.plus_group else "") for line in older)


def _autoregression(model: Model, name: str, axes: Sequence[str]) -> str:
    """The right-hand side of a multivariate autoregression, with the terms that `mar` asks for."""
    mar = model.spec.mar

    def coefficient(key: str) -> str:
        own = f"mar.{key}" if f"mar.{key}" in model.parameters else key
        if mar and mar.change and f"{key}.change" in model.parameters:
            return f"({own} + {key}.change * (time >= {quoted(mar.change.at)}))"
        return own

    terms = [indexed(name, [*axes, "t"])]
    if mar and mar.growth is not None:
        is_formula = isinstance(mar.growth, str) and not _is_distribution(model, mar.growth)
        terms.append(mar.growth if is_formula else coefficient("growth"))
    if mar and mar.density is not None:
        density = model.parameters.get("mar.density") or model.parameters.get("density")
        lagged = bool(density and len(density.dimensions[-1]) > 1)
        past = indexed(name, [*axes, "t + 1 - lag" if lagged else "t"])
        term = f"{coefficient('density')} * " + (f"exp({past})" if mar.form == "ricker" else past)
        terms.append(f"sum({term}, lag)" if lagged else term)
    if mar and mar.interactions:
        other = primed(axes[0])
        terms.append(f"sum({coefficient('interactions')} * {name}[{other}, t], {other})")
    if mar and mar.covariates:
        terms.append(f"sum({coefficient('covariates')} * covariate[t], covariate)")
    return " + ".join(terms)


def _is_distribution(model: Model, formula: str) -> bool:
    """Whether a formula calls a distribution or names a prior."""
    parts = list(walk(parse(formula).tree))
    called = any(isinstance(part, Call) and part.function in DISTRIBUTIONS for part in parts)
    return called or any(isinstance(part, Name) and part.text in model.spec.priors for part in parts)


def _transition(model: Model, flow: Flow, dimensions: dict[str, list[Dimension]], library: Library) -> Iterator[Line]:
    """The equations of one transition.

    What arrives is the source times the rate times the share that goes to each destination, summed over sources.
    """
    spec = model.spec.transitions[Text(flow.name)]
    name = quoted(flow.name)
    parent = next((other for other in model.flows if other.name == spec.source and not flow.direct), None)
    receiving = dimensions[flow.into]
    source = dimensions[parent.into if parent else spec.source or flow.into]
    factors = [quoted(spec.source)] if spec.source else []
    details = []
    if isinstance(spec.rate, str):
        factors.append(_factor(spec.rate))
    elif spec.rate is not None:
        factors.append(f"{name}.rate")
        details += written_lines(f"{name}.rate", source, spec.rate)
    moved = [model.dimensions[axis] for axis in spec.to]
    for dimension in moved:
        factors.append(f"P({primed(dimension.name)})")
        details += _destination(model, flow, dimension, spec)
    if spec.matrix is not None:
        moved = [dimension for dimension in receiving if dimension.axis.twin in flow.rate.axes] or receiving[-1:]
        axes = [primed(moved[0].name), moved[0].name]
        factors.append(indexed(f"{name}.matrix", axes))
        details += cell_lines(f"{name}.matrix", _matrix(moved[0], spec, library), axes=axes)
    summed = [d.name for d in source if d in moved or d not in receiving] if spec.source else []
    placed = {*model.clock.axes, *(axis for d in (*source, *receiving) for axis in (d.axis, d.axis.twin))}
    summed += [axis.name for axis in flow.rate.axes if axis not in placed]
    product = " * ".join(factors)
    left = indexed(name, [primed(d.name) if d in moved else d.name for d in receiving])
    right = f"sum({product}, {', '.join(summed)})" if summed else product
    yield Line(left, EQUALS, right, remark="reproduction" if flow.reproduction else "")
    yield from details


def _destination(model: Model, flow: Flow, dimension: Dimension, spec: TransitionSpec) -> list[Line]:
    """The equations that say where on one axis a transition arrives."""
    name = quoted(flow.name)
    written = spec.to[Text(dimension.name)]
    arrival = primed(dimension.name)
    if isinstance(written, dict) and dimension.edges is not None and list(written) == ["density"]:
        density = _renamed(written[Text("density")], f"{dimension.name}_next", arrival)
        return [Line(f"{name}.P[{arrival}]", EQUALS, f"{_factor(density)} * bin_width")]
    if not isinstance(written, str):
        return cell_lines(f"{name}.P", Cells.read([dimension], written), axes=[arrival])
    if any(weights.dimension is dimension for weights in flow.weights):
        return [Line(f"{name}.P[{arrival}]", EQUALS, f"{_factor(written)} / sum({written}, {arrival})")]
    position = dimension.find(written) if dimension.values is None else None
    if position is not None:
        return [Line(f"{name}.{arrival}", EQUALS, quoted(dimension.labels[position]))]
    return [Line(f"{name}.{arrival}", DRAWN if _is_distribution(model, written) else EQUALS, written)]


def _matrix(dimension: Dimension, spec: TransitionSpec, library: Library) -> Cells:
    """The cells of a transition's matrix, without the zeros."""
    if isinstance(spec.matrix, Text):
        values = np.asarray(library.matrix(spec.matrix, dimension.labels))
        cells = Cells.empty(square(dimension))
        for row, column in zip(*np.nonzero(values)):
            cells.assign((row, column), Text(f"{values[row, column]:.12g}"))
        return cells
    cells = Cells.read(square(dimension), spec.matrix)
    for text, mask in cells.in_use():
        if is_number(text) and float(text) == 0:
            cells.choice[mask] = UNSET
    return cells
