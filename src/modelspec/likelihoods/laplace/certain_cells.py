"""Finding the cells of a state that its noise leaves certain, such as ages whose sd is 0, or a lognormal of nobody.

Such a cell has no density, so it cannot be hidden. It follows from the others, as a state without noise does.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from modelspec.equations.point import Point, initial_values
from modelspec.formula.distributions import Distribution, Univariate
from modelspec.graph.evaluate import Values, evaluate_on
from modelspec.graph.nodes import Array, Axes, Mask, Node, shape
from modelspec.likelihoods.laplace.scales import independent_if_possible
from modelspec.model.parts import Model

_TRIAL_SIZES = (1.0, 1e-3, 1e3)


@dataclass(frozen=True)
class Certainty:
    """For each cell: whether it is `certain`, and whether it is then `zero`."""

    certain: Mask
    zero: Mask


def certainty(given: Node | Distribution, axes: Axes, known: Values) -> Certainty:
    """Of a value, or of a draw from a distribution, on `axes`."""
    if isinstance(given, Node):
        return Certainty(np.ones(shape(axes), dtype=bool), evaluate_on(given, axes, known) == 0)
    given = independent_if_possible(given)
    if not (isinstance(given, Univariate) and (gaussian := given.gaussian())):
        return Certainty(*np.zeros((2, *shape(axes)), dtype=bool))
    on_log, mean, sd = gaussian
    no_spread = evaluate_on(sd, axes, known) == 0
    if not (on_log or no_spread.any()):
        return Certainty(no_spread, no_spread)
    means = evaluate_on(mean, axes, known)
    zero = means == -np.inf if on_log else no_spread & (means == 0)
    return Certainty(no_spread | zero, zero)


def certain_cells(model: Model, point: Point) -> dict[str, Certainty]:
    """For each state, at each step, what is certain in the value that leaves it, whatever the states may be.

    It is judged at trial states of very different sizes, so that a chance zero at one of them does not count.
    """
    random = np.random.default_rng(0)
    nearby = {each: values + 1e-3 * random.random(values.shape) * (values == 0) for each, values in point.items()}
    found = _at_trial_states(model, nearby, _TRIAL_SIZES[0], random)
    if any(found[state.name].certain.any() for state in model.states if state.noise):
        for size in _TRIAL_SIZES[1:]:
            other = _at_trial_states(model, nearby, size, random)
            found = {n: Certainty(c.certain & other[n].certain, c.zero & other[n].zero) for n, c in found.items()}
    return found


def _at_trial_states(model: Model, point: Point, size: float, random: np.random.Generator) -> dict[str, Certainty]:
    """Zeros pass from one step to the next, so they are followed until no more appear."""
    trial = {state.name: size * random.uniform(0.3, 0.9, shape(state.variable.axes)) for state in model.states}
    fixed = [state for state in model.states if isinstance(state.initial, Node) and not model.clock.spin_up]
    first: Mapping[str, Array] = initial_values(model, point) if fixed else {}
    for state in fixed:
        trial[state.name][0] *= first[state.name] != 0
    while True:
        known = {**point, **{state.variable: trial[state.name] for state in model.states}}
        found = {s.name: certainty(s.noise or s.predicted, s.variable.axes, known) for s in model.states}
        if not any(trial[name][1:][each.zero[:-1]].any() for name, each in found.items()):
            return found
        for name, each in found.items():
            trial[name][1:][each.zero[:-1]] = 0
