"""Each compiled operation against NumPy's or SciPy's, over its whole range and at its awkward values."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from modelspec.compiler.program import Program
from modelspec.graph.algebra import apply, total
from modelspec.graph.nodes import DISCRETE, Axis, variable

TINY = 5e-324
AWKWARD = [np.nan, np.inf, -np.inf, 0.0, 1.0, -1.0, TINY, 1e-310, 1e-300, 1e308, -1e308, 709.7, 709.8, -745.0, -746.0]
SPREAD = np.concatenate([s * np.geomspace(1e-12, 700, 400) for s in (1, -1)] + [1 + np.linspace(-1e-6, 1e-6, 21)])


def compiled(operation, *columns, slopes=False):
    axis = Axis(DISCRETE, "i", len(columns[0]))
    inputs = [variable(f"x{i}", [axis]) for i in range(len(columns))]
    result = apply(operation, *inputs)
    summed = total(result, [axis])
    program = Program([result, summed], inputs, differentiable=slopes)
    for each, column in zip(inputs, columns):
        program.value(each)[:] = column
    program.runner()()
    if not slopes:
        return program.value(result)
    program.runner(program.backward(summed, inputs))()
    return [program.adjoint(each) for each in inputs]


def log_gamma(x):
    """SciPy's overflows for a subnormal x, where it is -log x."""
    return np.where(x < 0, np.nan, np.where(x < 1e-300, -np.log(x), special.gammaln(x)))


def grid(*values):
    return np.array(list(itertools.product(*values)), dtype=float).T


@pytest.mark.parametrize(
    ("operation", "reference", "relative", "absolute"),
    [
        ("exp", np.exp, 1e-15, 2 * TINY),
        ("log", np.log, 1e-15, 0),
        ("log1p", np.log1p, 2e-15, 0),
        ("sqrt", np.sqrt, 0, 0),
        ("invlogit", special.expit, 2e-15, 1e-308),
        ("softplus", lambda x: np.logaddexp(0, x), 2e-15, 2 * TINY),
        ("normal_cdf", special.ndtr, 1e-12, 1e-300),
        ("lgamma", log_gamma, 1e-14, 2e-14),
        ("sign", np.sign, 0, 0),
    ],
)
def test_functions_of_one_number(operation, reference, relative, absolute):
    x = np.concatenate([AWKWARD, SPREAD])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled(operation, x), reference(x), rtol=relative, atol=absolute)


def test_power_keeps_the_signs_and_limits_of_pow():
    x, y = grid([np.nan, np.inf, 0, 1, -1, 2.5, -2.5, 1e-200, 1e200], [np.nan, 0, 1, -1, 2, 3, -3, 0.5, -0.5, 7.25])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled("power", x, y), x**y, rtol=1e-12)


@pytest.mark.parametrize(
    ("operation", "reference"),
    [
        ("minimum", np.minimum),
        ("maximum", np.maximum),
        ("less", lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, a < b)),
    ],
)
def test_nan_is_never_lost_in_a_choice(operation, reference):
    a, b = grid(*[[np.nan, -np.inf, -1, 0, 2, np.inf]] * 2)
    np.testing.assert_array_equal(compiled(operation, a, b), reference(a, b))


def test_incomplete_gamma_and_beta_with_their_slopes():
    cases = {
        "gamma_cdf": (lambda x, a: special.gammainc(a, x), grid([1e-3, 0.4, 3, 40, 900], [0.2, 1, 7.5, 850])),
        "beta_cdf": (
            lambda x, a, b: special.betainc(a, b, x),
            grid([0.01, 0.3, 0.52, 0.97], [0.4, 3, 200], [0.7, 180]),
        ),
    }
    for operation, (reference, columns) in cases.items():
        np.testing.assert_allclose(compiled(operation, *columns), reference(*columns), atol=1e-11)
        for i, slope in enumerate(compiled(operation, *columns, slopes=True)):
            step = 1e-6 * columns * (np.arange(len(columns)) == i)[:, None]
            difference = (reference(*(columns + step)) - reference(*(columns - step))) / (2 * step[i])
            np.testing.assert_allclose(slope, difference, rtol=1e-5, atol=1e-7)


P = [1e-9, 0.0213, 0.3017, 0.5013, 0.9107, 1 - 1e-7]


@pytest.mark.parametrize(
    ("operation", "reference", "arguments"),
    [
        ("normal_quantile", stats.norm.ppf, []),
        ("gamma_quantile", stats.gamma.ppf, [[0.05, 1, 4.5, 3000]]),
        ("poisson_quantile", stats.poisson.ppf, [[0.01, 3, 59, 61, 2500, 4e5]]),
        ("binomial_quantile", stats.binom.ppf, [[1, 12, 5000], [0.003, 0.41, 0.98]]),
        ("negative_binomial_quantile", stats.nbinom.ppf, [[0.3, 5, 400], [0.02, 0.6]]),
    ],
)
def test_quantiles(operation, reference, arguments):
    columns = grid(P, *arguments)
    np.testing.assert_allclose(compiled(operation, *columns), reference(*columns), rtol=1e-6)


def test_the_beta_quantile_inverts_the_cdf():
    p, a, b = grid(P, [0.5, 6], [2, 40])
    np.testing.assert_allclose(special.betainc(a, b, compiled("beta_quantile", p, a, b)), p, rtol=1e-9)
