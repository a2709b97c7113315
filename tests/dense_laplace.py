"""Laplace's approximation by dense finite differences, which shares nothing with the code under test."""

import numpy as np
from scipy.optimize import minimize

STEP = 1e-3


def normal(x, mean, sd):
    """The sum of normal log densities. SciPy's own is too slow to call thousands of times."""
    return np.sum(-0.5 * ((x - mean) / sd) ** 2 - np.log(sd) - 0.5 * np.log(2 * np.pi))


def slopes(f, u, step=STEP):
    return np.array([(f(u + move) - f(u - move)) / (2 * step) for move in step * np.eye(len(u))])


def curvature(f, u):
    """Minus the Hessian, by Richardson's extrapolation."""

    def by_differences(step):
        return -slopes(lambda v: slopes(f, v, step), u, step)

    return (4 * by_differences(STEP) - by_differences(2 * STEP)) / 3


def dense_laplace(log_density, start):
    """The approximate log of the integral of exp(`log_density`)."""
    with np.errstate(all="ignore"):
        mode = minimize(lambda u: -log_density(u), start, jac="3-point", options={"gtol": 1e-7}).x
    sign, log_determinant = np.linalg.slogdet(curvature(log_density, mode))
    assert sign > 0
    return log_density(mode) - 0.5 * log_determinant + len(mode) / 2 * np.log(2 * np.pi)
