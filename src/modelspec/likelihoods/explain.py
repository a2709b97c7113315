"""Saying why a likelihood is not finite: which observation, at which time and in which cell."""

from __future__ import annotations

from modelspec.build.trial import check_run, impossible_observation
from modelspec.equations.point import Point
from modelspec.errors import ComputationError, ModelspecError
from modelspec.likelihoods.simulator import Simulator
from modelspec.model.parts import Model


def require_valid_run(model: Model, point: Point) -> None:
    """Raises if a model of counts or of harvest goes wrong in a run without noise at `point`."""
    if model.spec.harvest or model.counts:
        check_run(model, Simulator(model, noise=False).run(point).known)


def no_finite_likelihood(model: Model, point: Point) -> ModelspecError:
    """The error that says why the likelihood is not finite at `point`, judged from a run without noise."""
    known = Simulator(model, noise=False).run(point).known
    check_run(model, known)
    if found := impossible_observation(model, known):
        return found[0]
    return ComputationError(
        "the likelihood or its gradient is not finite at the starting values, though each observation is "
        "possible without noise. Check that every sd is above zero, and give better `values`."
    )
