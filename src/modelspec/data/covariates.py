"""Preparing a covariate: standardising it, filling its gaps, and drawing its measurement error."""

from __future__ import annotations

import numpy as np

from modelspec.errors import Code, fault
from modelspec.graph.nodes import Array


def moments(values: Array, name: str) -> tuple[float, float]:
    """The mean and the sd (n - 1) of the values that are present."""
    present = values[~np.isnan(values)]
    if not present.size:
        hint = "Check the column and the time range, or leave this covariate out."
        raise fault(Code.UNINFORMATIVE_COLUMN, f"`{name}` is missing at every time", hint=hint)
    return float(present.mean()), float(present.std(ddof=1)) if np.ptp(present) else 0.0


def standardized(values: Array, reference: Array, name: str) -> tuple[Array, float]:
    """The z-scores by the mean and sd of `reference`, and that sd."""
    mean, sd = moments(reference, name)
    if not sd:
        cause = f"`{name}` is constant, at {mean:g}, so it cannot be standardised"
        raise fault(Code.UNINFORMATIVE_COLUMN, cause, hint="A constant covariate explains nothing; leave it out.")
    return (values - mean) / sd, sd


def filled(values: Array, reference: Array, name: str, how: str, random: np.random.Generator | None) -> Array:
    """`values`, whose first axis is time, with no gaps. Without `random`, a draw is its mean."""
    gaps = np.isnan(values)
    if not gaps.any():
        return values
    mean, sd = moments(reference, name)
    if how == "interpolate":
        return np.asarray(np.apply_along_axis(_interpolated, 0, values))
    return np.where(gaps, random.normal(mean, sd, values.shape) if how == "draw" and random else mean, values)


def _interpolated(series: Array) -> Array:
    """Straight lines between known values; the ends are held level."""
    known = np.flatnonzero(~np.isnan(series))
    return np.interp(np.arange(len(series)), known, series[known]) if known.size else series
