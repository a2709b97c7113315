"""Points in parameter space: the starting values, draws from the prior, and the initial state at a point."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np

from modelspec.equations.mean_environment import MeanEnvironment
from modelspec.errors import Code, Fault, Faults, fault
from modelspec.formula.distributions import Covariance, Dirichlet, Distribution, MultivariateNormal, Univariate
from modelspec.graph.algebra import ZERO, substitute
from modelspec.graph.evaluate import Values, evaluate_on
from modelspec.graph.nodes import Array, Axes, Mask, Node, Variable, constant, shape, variables_in
from modelspec.model.parts import Model, State, Unknown

Point = dict[Variable, Array]


def central(distribution: Distribution) -> Node:
    """The median; or, for a vector, the mean."""
    return distribution.quantile(ZERO) if isinstance(distribution, Univariate) else distribution.mean()


def starting_point(model: Model) -> Point:
    """`values`, and for the rest the priors' medians."""
    point: Point = {}
    faults = Faults()
    for unknown in model.unknowns:
        values, found = _start(unknown, point) if unknown.prior_contents.variables else _own_start(unknown)
        point[unknown.variable] = values.copy()
        faults.found += found
    faults.raise_any()
    return point


def _start(unknown: Unknown, earlier: Point) -> tuple[Array, list[Fault]]:
    """Its starting values, and a fault if its prior does not allow them."""
    default = evaluate_on(central(unknown.prior), unknown.variable.axes, earlier)
    values = np.where(np.isnan(unknown.start), default, unknown.start)
    wrong = _outside_support(unknown, earlier | {unknown.variable: values})
    if not wrong.any():
        return values, []
    i = int(np.argmax(wrong))
    cause = f"`{unknown.names[i]}` is {values.flat[i]:g} at the start, which `{unknown.prior_text}` does not allow"
    shares = isinstance(unknown.prior, Dirichlet)
    hint = "Shares must sum to 1." if shares else "Change its entry in `values`, or its prior."
    return values, [Fault(Code.PARAMETER, cause, unknown.place, hint)]


@lru_cache(maxsize=256)
def _own_start(unknown: Unknown) -> tuple[Array, list[Fault]]:
    """The start of an unknown whose prior uses no other. Variants share their unknowns."""
    return _start(unknown, {})


def _outside_support(unknown: Unknown, point: Point) -> Mask:
    """The cells of an unknown whose values at `point` its prior does not allow."""
    prior = unknown.prior
    axes = unknown.variable.axes
    value = point[unknown.variable]
    wrong: Mask = ~np.isfinite(value)
    if isinstance(prior, Univariate) and not np.isnan(unknown.start).all():
        x = evaluate_on((unknown.variable - prior.shift) / prior.scale, axes, point)
        lo, hi = (evaluate_on(bound, axes, point) if bound else np.nan for bound in prior.base_support())
        wrong = wrong | (x < lo) | (x > hi)
    elif isinstance(prior, Dirichlet):
        wrong = wrong | (value < 0) | (np.abs(value.sum(axis=-1, keepdims=True) - 1) > 1e-6)
    elif isinstance(prior, Covariance) and not wrong.any():
        wrong = wrong | (value != value.T) | (np.linalg.eigvalsh(value)[0] <= 0)
    return wrong


def draw_point(model: Model, random: np.random.Generator, keep: Callable[[Unknown], Array | None]) -> Point:
    """Draws each unknown from its prior, given those before it. `keep` gives values to keep, with NaN for none."""
    point: Point = {}
    for unknown in model.unknowns:
        axes = unknown.variable.axes
        kept = keep(unknown)
        if kept is None or np.isnan(kept).any():
            if isinstance(unknown.prior, Covariance) or not getattr(unknown.prior, "proper", True):
                cause = f"`{unknown.parameter}` cannot be drawn from `{unknown.prior_text}`, which has no density"
                raise fault(Code.DISTRIBUTION, cause, unknown.place, "Give it a proper prior, or fix it with --set.")
            scores = constant(random.standard_normal(shape(axes)), axes)
            drawn = evaluate_on(unknown.prior.quantile(scores), axes, point)
            if kept is not None and isinstance(unknown.prior, MultivariateNormal):
                drawn = _conditioned(unknown.prior, axes, point, drawn, kept)
            kept = drawn if kept is None else np.where(np.isnan(kept), drawn, kept)
        point[unknown.variable] = kept
    return point


def _conditioned(prior: MultivariateNormal, axes: Axes, point: Point, drawn: Array, kept: Array) -> Array:
    """Correlated vectors that were `drawn` freely, made into draws given the parts that are `kept`.

    With k for the kept parts, x + C[:, k] C[k, k]^-1 (kept - x[k]) has the conditional distribution. So a forecast
    continues a correlated series from its fitted years.
    """
    covariances = evaluate_on(prior.covariance(), [*axes, prior.along.twin], point)
    conditioned = np.array(drawn)
    for vector in np.ndindex(kept.shape[:-1]):
        known = ~np.isnan(kept[vector])
        if known.any():
            columns = covariances[vector][:, known]
            surprise = (kept[vector] - drawn[vector])[known]
            conditioned[vector] += columns @ np.linalg.lstsq(columns[known], surprise, rcond=None)[0]
    return conditioned


def require_drawable_start(model: Model) -> None:
    """Refuses a model with a diffuse start, which has no distribution to draw the first state from."""
    for state in model.states:
        if state.diffuse:
            cause = f"`{state.name}` has a diffuse start, so the model cannot be drawn from its start"
            hint = (
                "Give its `initial` a number or a proper distribution, perhaps in a spec that `extends` this one. "
                "Or fit the model, and use `forecast`."
            )
            raise fault(Code.DISTRIBUTION, cause, state.place, hint)


def point_of(model: Model, elements: Mapping[str, float]) -> Point:
    """A point from the values of its elements, by name. Elements that are not given are NaN."""
    point: Point = {}
    for unknown in model.unknowns:
        values = np.reshape([elements.get(name, np.nan) for name in unknown.names], shape(unknown.variable.axes))
        point[unknown.variable] = np.where(np.isnan(values), values.T, values) if unknown.symmetric else values
    return point


def initial_nodes(model: Model, draw: Callable[[State, Distribution], Node]) -> dict[str, Node]:
    """Each state's initial value, with no time axis. One that uses another state uses its initial value."""
    clock = model.clock
    found = dict[str, Node]()
    pending = list(model.states)
    while pending:
        earlier = {state.variable: found[state.name] for state in model.states if state.name in found}
        waiting = {state.variable for state in pending}
        ready = [state for state in pending if waiting.isdisjoint(variables_in(*state.initial_nodes))]
        if not ready:
            cause = f"the initial value of `{pending[0].name}` depends on itself"
            hint = "It uses a rate that uses this state."
            raise fault(Code.CYCLE, cause, pending[0].place, hint, names=[pending[0].name])
        timeless: Callable[[Node], Node] = (
            MeanEnvironment(clock, earlier) if clock.spin_up else _at_first_step(model, earlier)
        )
        for state in ready:
            initial = state.initial
            found[state.name] = (
                draw(state, initial.map(timeless)) if isinstance(initial, Distribution) else timeless(initial)
            )
            pending.remove(state)
    return found


def _at_first_step(model: Model, earlier: Mapping[Variable, Node]) -> Callable[[Node], Node]:
    return lambda node: model.clock.at_step(substitute(node, earlier), 0)


def initial_values(model: Model, point: Values) -> dict[str, Array]:
    """The initial states at `point`; a random one is at its median."""
    nodes = initial_nodes(model, lambda state, distribution: central(distribution))
    return {state.name: evaluate_on(nodes[state.name], state.axes, point) for state in model.states}
