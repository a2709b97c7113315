"""The uncertainty in whatever can be worked out at one point, such as a growth rate, from the draws of a fit."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from modelspec.equations.point import Point
from modelspec.errors import ModelspecError
from modelspec.inference.estimate import Estimate
from modelspec.inference.intervals import highest_density
from modelspec.inference.sampling import evenly
from modelspec.model.parts import Model
from modelspec.notices import Kind, notice
from modelspec.results.points import fitted_point
from modelspec.results.wording import words

Measures = Mapping[str, float]
Intervals = dict[str, dict[str, float]]
FAILURES = (ModelspecError, np.linalg.LinAlgError, ArithmeticError)


def at_draws(model: Model, estimate: Estimate, count: int, measure: Callable[[Point], Measures]) -> list[Measures]:
    """The measures at up to `count` draws. One at which the model fails has no measures."""
    samples: list[Measures] = []
    for draw in estimate.flat_draws[evenly(len(estimate.flat_draws), count)]:
        try:
            samples.append(measure(fitted_point(model, dict(zip(estimate.names, draw)))))
        except FAILURES:
            samples.append({})
    return samples


def intervals_of(estimates: Measures, samples: Sequence[Measures]) -> Intervals:
    """Each measure's mean, sd and 95% highest-density interval, over the samples in which it is defined."""
    intervals = {}
    for name, estimate in estimates.items():
        values = np.array([sample.get(name, np.nan) for sample in samples])
        finite = values[np.isfinite(values)]
        if len(finite) > 1:
            lower, upper = highest_density(finite)
            intervals[name] = {
                "estimate": estimate,
                "mean": float(finite.mean()),
                "sd": float(finite.std(ddof=1)),
                "lower": float(lower),
                "upper": float(upper),
                "share_defined": len(finite) / len(values),
            }
    return intervals


def warnings_of_unestimated(model: Model, estimate: Estimate, measure: Callable[[Point], Measures]) -> list[str]:
    """A warning, if some measures follow from parameters that the fit could not estimate, and so left as they were."""
    if not estimate.held:
        return []
    before = measure(fitted_point(model, estimate.point))
    try:
        after = measure(fitted_point(model, estimate.point_with_held_moved()))
    except FAILURES:
        after = {}
    changed = [
        name
        for name in before
        if not np.isclose(before[name], after.get(name, np.nan), rtol=1e-9, atol=0, equal_nan=True)
    ]
    return [words(notice(Kind.ARBITRARY, measures=changed, held=estimate.held))] if changed else []


def gaps_in(intervals: Intervals, names: Iterable[str]) -> list[str]:
    """A warning, if some of these intervals rest on only a part of the draws."""
    shares = {name: intervals[name]["share_defined"] for name in names if name in intervals}
    partial = [name for name, share in shares.items() if share < 0.975]
    if not partial:
        return []
    return [words(notice(Kind.PARTLY_UNDEFINED, names=partial, share=1 - min(shares.values())))]
