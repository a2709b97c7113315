"""Checks that the covariance matrix of each `mvnormal` is one: symmetric, and with no negative variance.

A Cholesky factor reads only the lower triangle, so a formula that is not symmetric would otherwise pass in silence.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from modelspec.build.probing import arbitrary_values
from modelspec.errors import Code, Faults, Place, fault
from modelspec.formula.distributions import MultivariateNormal
from modelspec.graph.evaluate import Values, evaluate
from modelspec.graph.nodes import Array, Axis, Node, variables_in
from modelspec.model.parts import Model

_ROUNDING = 1e-9


@dataclass(frozen=True)
class _Use:
    """A covariance matrix across `axis`, and what it is `of`. Only process noise and the like may be singular."""

    of: str
    matrix: Node
    axis: Axis
    place: Place | None
    may_be_singular: bool


def check_covariances(model: Model, start: Values) -> None:
    """Raises a fault for each matrix that is not symmetric, or that is not a covariance at the `start`."""
    faults = Faults()
    for use in _uses(model):
        with faults.gather(use.place):
            _require_symmetric(model, use)
            if all(variable in start for variable in variables_in(use.matrix)):
                _require_positive(use, start)
    faults.raise_any()


def _uses(model: Model) -> Iterator[_Use]:
    everywhere: list[tuple[str, object, Place | None, bool]] = []
    for unknown in model.unknowns:
        everywhere.append((f"the prior of `{unknown.parameter}`", unknown.prior, unknown.place, False))
    for state in model.states:
        everywhere.append((f"the initial value of `{state.name}`", state.initial, state.place, True))
        everywhere.append((f"the noise of `{state.name}`", state.noise, state.place, True))
    for observation in model.observations:
        everywhere.append((f"`{observation.name}`", observation.distribution, observation.place, True))
    for of, given, place, may_be_singular in everywhere:
        if isinstance(given, MultivariateNormal) and given.along.twin in given.args[1].axes:
            yield _Use(of, given.args[1], given.along, place, may_be_singular)


def _matrices(use: _Use, known: Values) -> Array:
    """The values of a covariance, with its rows and columns last."""
    square = [use.matrix.axes.index(axis) for axis in (use.axis, use.axis.twin)]
    return np.moveaxis(evaluate(use.matrix, known), square, [-2, -1])


def _require_symmetric(model: Model, use: _Use) -> None:
    """The test is at arbitrary values, since starting values that are all alike can hide the fault."""
    known = dict(arbitrary_values([use.matrix]))
    for unknown in model.unknowns:
        if unknown.symmetric and unknown.variable in known:
            known[unknown.variable] = known[unknown.variable] @ known[unknown.variable].T
    matrices = _matrices(use, known)
    finite = np.where(np.isfinite(matrices), matrices, 0)
    if np.abs(finite - finite.swapaxes(-1, -2)).max() > _ROUNDING * np.abs(finite).max():
        hint = "With an sd for each label, write `sd * other(sd)`, not `sd^2`. For a distance, use `abs(x - other(x))`."
        raise fault(Code.DISTRIBUTION, f"the covariance matrix of {use.of} is not symmetric", hint=hint)


def _require_positive(use: _Use, start: Values) -> None:
    matrices = _matrices(use, start)
    complete = matrices[np.isfinite(matrices).all(axis=(-1, -2))]
    if not complete.size:
        if use.may_be_singular:  # its data are missing, which other checks report
            return
        cause = f"the covariance matrix of {use.of} is undefined at the starting values"
        raise fault(Code.DISTRIBUTION, cause, hint="Check the `values` of its parameters: a range must be above 0.")
    # Scaled to correlations, so that variances of very different sizes do not look like rounding.
    sds = np.sqrt(np.abs(np.diagonal(complete, axis1=-2, axis2=-1)))
    sds = np.where(sds > 0, sds, 1)
    lowest = np.linalg.eigvalsh(complete / sds[..., :, None] / sds[..., None, :]).min()
    if lowest < -_ROUNDING or (lowest < 1e-14 and not use.may_be_singular):
        cause = f"the covariance matrix of {use.of} is not positive definite at the starting values"
        hint = "Each sd must be above 0, and each correlation between -1 and 1. Check its formula and the `values`."
        raise fault(Code.DISTRIBUTION, cause, hint=hint)
