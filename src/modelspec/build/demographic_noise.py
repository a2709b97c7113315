"""Giving `noise: demographic` to the states that ask for it, and refusing it where it has no meaning."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from modelspec import limits
from modelspec.build.scope import Scope
from modelspec.errors import Code, Faults, fault
from modelspec.formula.demographic import DEMOGRAPHIC, Demographic, Fate, Origin, every_fate, rivals
from modelspec.formula.distributions import Distribution
from modelspec.graph.algebra import ONE, ZERO, apply, exp, where
from modelspec.graph.nodes import Node, cells, constant
from modelspec.model.parts import State
from modelspec.spec.document import base_name
from modelspec.spec.schema import StateSpec

# The fates of individuals, each with the state that it starts from; or None, for an input.
Fates = Sequence[tuple[str | None, Fate]]


def is_demographic(scope: Scope, spec: StateSpec) -> bool:
    """Whether a state asks for demographic noise, and not for an entry of `priors` that has that name."""
    return spec.noise is not None and spec.noise.strip() == DEMOGRAPHIC and DEMOGRAPHIC not in scope.spec.priors


def demographic_states(scope: Scope) -> list[str]:
    return [base_name(key) for key, spec in scope.spec.states.items() if is_demographic(scope, spec)]


def with_demographic_noise(scope: Scope, states: Sequence[State], fates: Fates, faults: Faults) -> tuple[State, ...]:
    """`states`, with noise in those that ask for this. `fates` are the engine's ways into them."""
    names = demographic_states(scope)
    if not names or faults.found:
        return tuple(states)
    origins = tuple(_origins(scope, states, fates, names))
    changed = []
    for state in states:
        if state.name in names:
            with faults.gather(state.place):
                _require_fates(state, origins)
            added = scope.amended(state.name, ZERO)
            noise = Demographic(DEMOGRAPHIC, (state.predicted, added), state.name, state.axes, origins)
            state = replace(state, noise=noise)
        changed.append(state)
    return tuple(changed)


def _origins(scope: Scope, states: Sequence[State], fates: Fates, demographic: Collection[str]) -> list[Origin]:
    found = [Origin("inputs", ONE, (), tuple(fate for origin, fate in fates if origin is None), is_rounded=False)]
    for state in states:
        own = Origin(state.name, state.variable, state.axes, tuple(fate for name, fate in fates if name == state.name))
        if state.name in demographic:
            found.append(replace(own, rounding=_rounding(scope, state)))
        else:  # it may be a biomass, whose fractions breed too
            found.append(replace(own, fates=tuple(rivals(own.fates))))
            found.append(replace(own, fates=tuple(fate for fate in own.fates if fate.is_poisson), is_rounded=False))
    return [origin for origin in found if origin.fates]


def _rounding(scope: Scope, state: State) -> Node:
    """The variance that rounding the first numbers adds: f (1 - f), for a fraction f.

    Where those are estimated, that would put a kink at every whole number, so a smooth curve of its mean stands in.
    """
    clock = scope.clock
    initial = state.initial
    if isinstance(initial, Distribution) and initial.discrete and not clock.spin_up:
        return ZERO
    if isinstance(initial, Node) and initial.constant and not clock.spin_up:
        fraction = clock.at_step(initial - apply("floor", initial), 0)
        variance = fraction * (1 - fraction)
    else:
        variance = (1 - exp(-6 * apply("maximum", state.variable, 0))) / 6
    return where(constant(np.arange(clock.steps) == 0, [clock.axis]), variance, 0)


def _require_fates(state: State, origins: Sequence[Origin]) -> None:
    fates = [fate for origin in origins for fate in every_fate(origin.fates)]
    if not any(fate.into == state.name for fate in fates) and state.predicted is not ZERO:
        cause = f"demographic noise needs to know which of `{state.name}` survive and which are born, and cannot tell"
        hint = (
            "It suits states that `transitions` deliver to, and numbers in the `age` engine. "
            "For a `next` formula, write a distribution, such as `noise: poisson(predicted)`."
        )
        raise fault(Code.STATE, cause, hint=hint)
    for fate in (fate for fate in fates if not fate.is_poisson):
        limits.enforce(cells(fate.axes) * cells(fate.route.spread), limits.ARRAY_CELLS, "cells in one array")
