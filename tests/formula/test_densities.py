"""Densities, their gradients, tails and truncations against mpmath, from 1e-12 to 1e15 in each argument.

A result is allowed the error that rounding its arguments to doubles could cause, and a little more.
"""

import math

import mpmath as mp
import numpy as np
import pytest

from modelspec.compiler.program import Program
from modelspec.formula.distributions import Dirichlet, Multinomial, Univariate
from modelspec.formula.families import FAMILIES
from modelspec.graph.algebra import apply, exp, total
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import DISCRETE, Axis, constant, variable

log, lgamma = mp.log, mp.loggamma


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(90):
        yield


def normal(x, mean, sd):
    return -(((x - mean) / sd) ** 2) / 2 - log(sd) - log(2 * mp.pi) / 2


def student(x, df, mean, sd):
    scale = lgamma((df + 1) / 2) - lgamma(df / 2) - log(df * mp.pi) / 2 - log(sd)
    return scale - (df + 1) / 2 * log(1 + ((x - mean) / sd) ** 2 / df)


def negative_binomial(x, mean, size):
    ways = lgamma(x + size) - lgamma(size) - lgamma(x + 1)
    return ways + size * log(size / (size + mean)) + x * log(mean / (size + mean))


def beta_binomial(x, n, mean, size):
    a, b = mean * size, (1 - mean) * size
    ways = lgamma(n + 1) - lgamma(x + 1) - lgamma(n - x + 1)
    return ways + lgamma(x + a) + lgamma(n - x + b) - lgamma(n + size) + lgamma(size) - lgamma(a) - lgamma(b)


EXACT = {
    "beta_binomial": beta_binomial,
    "discrete_uniform": lambda x, lo, hi: -log(hi - lo + 1),
    "normal": normal,
    "lognormal": lambda x, mean, sd: normal(log(x), mean, sd) - log(x),
    "half_normal": lambda x, sd: normal(x, 0, sd) + log(2),
    "student_t": student,
    "uniform": lambda x, lo, hi: -log(hi - lo),
    "beta": lambda x, a, b: (a - 1) * log(x) + (b - 1) * log(1 - x) + lgamma(a + b) - lgamma(a) - lgamma(b),
    "gamma": lambda x, a, rate: a * log(rate) + (a - 1) * log(x) - rate * x - lgamma(a),
    "inverse_gamma": lambda x, a, scale: a * log(scale) - (a + 1) * log(x) - scale / x - lgamma(a),
    "exponential": lambda x, rate: log(rate) - rate * x,
    "weibull": lambda x, k, scale: log(k / scale) + (k - 1) * log(x / scale) - (x / scale) ** k,
    "poisson": lambda x, mean: x * log(mean) - mean - lgamma(x + 1),
    "negative_binomial": negative_binomial,
    "bernoulli": lambda x, p: log(p if x else 1 - p),
    "binomial": lambda x, n, p: lgamma(n + 1) - lgamma(x + 1) - lgamma(n - x + 1) + x * log(p) + (n - x) * log(1 - p),
}


def anywhere(random):
    return 10 ** random.uniform(*((-12, 15) if random.random() < 0.7 else (-1, 2)))


def chance(random):
    small = 10 ** random.uniform(-12, -0.3)
    return small if random.random() < 0.5 else 1 - small


def case(name, random):
    """A value and arguments. Half of the values are near the centre, where the terms of a density cancel most."""
    a, b, c, z = anywhere(random), anywhere(random), anywhere(random), 2 * random.normal()
    p, n = chance(random), math.ceil(a)
    args, near = {
        "normal": ((a, b), a + z * b),
        "lognormal": ((math.log(a), b), a * math.exp(z * min(b, 5))),
        "half_normal": ((a,), abs(z) * a),
        "student_t": ((a, b, c), b + z * c),
        "uniform": ((-a, b), b * p),
        "beta": ((a, b), 1 / (1 + b / a * math.exp(z * min(math.sqrt(1 / a + 1 / b), 5)))),
        "gamma": ((a, b), a / b * math.exp(z * min(a**-0.5, 5))),
        "inverse_gamma": ((a, b), b / a * math.exp(z * min(a**-0.5, 5))),
        "exponential": ((a,), abs(z) / a),
        "weibull": ((a, b), b * math.exp(z * min(1 / a, 5))),
        "poisson": ((a,), a + z * math.sqrt(a)),
        "negative_binomial": ((a, b), a + z * math.sqrt(a + a * a / b)),
        "bernoulli": ((p,), float(z > 0)),
        "binomial": ((n, p), n * p + z * math.sqrt(n * p * (1 - p))),
        "beta_binomial": ((n, p, b), n * p + z * math.sqrt(n * p * (1 - p) * (n + b) / (1 + b))),
        "discrete_uniform": ((0, n), n * p),
    }[name]
    x = near if random.random() < 0.5 or name in ("uniform", "bernoulli") else anywhere(random)
    if name == "beta":
        x = near if x == near and near < 1 else p
    if name == "weibull" and a * math.log(x / b) > 500:  # the log density itself would overflow
        x = b
    if FAMILIES[name].discrete:
        x = min(max(round(x), 0), n if name in ("binomial", "beta_binomial", "discrete_uniform") else 1e15)
    return x, *args


def both_ways(build, rows):
    """The values by NumPy; and the values and the slopes in each column by a compiled kernel."""
    columns = np.array(rows, dtype=float).T
    axis = Axis(DISCRETE, "case", len(rows))
    inputs = [variable(f"x{i}", [axis]) for i in range(len(columns))]
    node = build(*inputs)
    summed = total(node, [axis])
    program = Program([node, summed], inputs, differentiable=True)
    for each, column in zip(inputs, columns):
        program.value(each)[:] = column
    program.runner(program.forward(), program.backward(summed, inputs))()
    slopes = np.array([program.adjoint(each) for each in inputs]).T
    return evaluate(node, dict(zip(inputs, columns))), program.value(node), slopes


def nudged(row, i, by):
    return [value * (1 + by) if j == i else value for j, value in enumerate(row)]


def elasticity(function, row, i):
    """The slope in the log of argument i."""
    step = mp.mpf(10) ** -30
    return (function(*nudged(row, i, step)) - function(*nudged(row, i, -step))) / (2 * step)


def check(build, exact, rows, moving, tolerance=1e-11):
    """Slopes are compared on the log scale, where an optimiser moves. A log is rounded by up to 35 digits' worth."""
    rounding = mp.mpf(2e-14)
    for row, by_numpy, compiled, slopes in zip(rows, *both_ways(build, rows)):
        given = list(map(mp.mpf, row))
        value, expected = exact(*given), {i: elasticity(exact, given, i) for i in moving}
        allowed = tolerance * (1 + abs(value)) + rounding * sum(map(abs, expected.values()))
        assert abs(by_numpy - value) <= allowed, (row, by_numpy, float(value))
        assert abs(compiled - value) <= allowed, (row, compiled, float(value))
        for i, slope in expected.items():
            error = abs(slopes[i] * row[i] - slope) - 100 * allowed
            if not error <= 0:
                moved = (elasticity(exact, nudged(given, j, rounding), i) - slope for j in moving)
                assert error <= sum(map(abs, moved)), (row, i, slopes[i] * row[i], float(slope))


def test_every_family_is_tested():
    assert set(EXACT) == set(FAMILIES) - {"flat", "positive"}


@pytest.mark.parametrize("name", EXACT)
def test_a_density_and_its_gradient(name):
    random = np.random.default_rng(1)
    rows = [case(name, random) for _ in range(150)]
    whole = {"binomial": 2, "beta_binomial": 2, "discrete_uniform": 3}.get(name, int(FAMILIES[name].discrete))
    moving = range(whole, len(rows[0]))
    check(lambda x, *args: Univariate(name, args).log_density(x), EXACT[name], rows, moving)


@pytest.mark.parametrize("name", EXACT)
def test_a_density_of_known_numbers(name):
    """With moderate data or fixed shapes, a quicker form is used."""
    random = np.random.default_rng(2)
    for row in (case(name, random) for _ in range(100)):
        x, *args = map(constant, row)
        value = EXACT[name](*map(mp.mpf, row))
        moved = sum(abs(elasticity(EXACT[name], list(map(mp.mpf, row)), i)) for i in range(1, len(row)))
        found = float(evaluate(Univariate(name, tuple(args)).log_density(x)))
        assert abs(found - value) <= 1e-9 * (1 + abs(value)) + 2e-14 * moved, row


def test_compositions_with_large_totals():
    parts = Axis(DISCRETE, "part", 3)
    shares, seen = np.array([0.125, 0.25, 0.625]), np.array([0.125 + 2**-26, 0.25, 0.625 - 2**-26])
    for n in (2.0**-40, 8.0, 2.0**30, 2.0**50):
        a, x = list(map(mp.mpf, n * shares)), list(map(mp.mpf, seen))
        exact = lgamma(n) + sum((each - 1) * log(y) - lgamma(each) for each, y in zip(a, x))
        found = Dirichlet("dirichlet", (constant(n * shares, [parts]),), parts).log_density(constant(seen, [parts]))
        assert evaluate(found) == pytest.approx(float(exact), abs=1e-9)
        exact = lgamma(mp.mpf(n) + 1) + sum(n * y * log(p) - lgamma(n * y + 1) for p, y in zip(shares, x))
        found = Multinomial("multinomial", (constant(shares, [parts]),), parts).log_density(constant(n * seen, [parts]))
        assert evaluate(found) == pytest.approx(float(exact), abs=1e-9)


@pytest.mark.parametrize(
    ("link", "inverse"),
    [
        (lambda z: apply("invlogit", z), lambda z: (1 / (1 + mp.exp(-z)), 1 / (1 + mp.exp(z)))),
        (lambda z: apply("normal_cdf", z), lambda z: (mp.ncdf(z), mp.ncdf(-z))),
        (lambda z: constant(1) - exp(-exp(z)), lambda z: (-mp.expm1(-mp.exp(z)), mp.exp(-mp.exp(z)))),
    ],
    ids=["logit", "probit", "cloglog"],
)
def test_a_chance_that_rounds_to_0_or_1(link, inverse):
    rows = [(x, z) for x in (0, 1) for z in (-300, -50, -9, -0.3, 0.4, 9, 50, 300)]
    build = lambda x, z: Univariate("bernoulli", (link(z),)).log_density(x)  # noqa: E731
    check(build, lambda x, z: log(inverse(z)[0 if x else 1]), rows, [1])


@pytest.mark.parametrize("order", range(5))
def test_stirlings_remainder_to_any_order(order):
    def exact(x):
        return mp.diff(lambda y: lgamma(y) - (y - 0.5) * log(y) + y - log(2 * mp.pi) / 2, x, order, h=x / 10**15)

    rows = [(x,) for x in (1e-12, 0.3, 1, 7.99, 8, 30, 1e6)]
    for values in both_ways(lambda x: apply("stirling_remainder", x, order), rows)[:2]:
        np.testing.assert_allclose(values, [float(exact(mp.mpf(x))) for (x,) in rows], rtol=1e-8)


def tail_integral(log_integrand, scale, direction):
    """By mpmath's own quadrature, over pieces that double in length."""
    ends = [mp.mpf(0), direction * mp.mpf(scale)]
    while log_integrand(ends[-1]) > -45:
        ends.append(ends[-1] + direction * min(abs(ends[-1]), 1 if abs(ends[-1]) < 70 else mp.inf))

    def integrand(w):
        with mp.workdps(60):
            return mp.exp(log_integrand(w))

    with mp.workdps(15):
        return scale * direction * mp.quad(lambda u: integrand(scale * u), [end / scale for end in ends])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gamma", "beta"])
def test_tail_ratios_over_the_whole_range(name):
    random = np.random.default_rng(3)
    cases = [case(name, random) for _ in range(60)]
    rows = [(x * b, a) if name == "gamma" else (x / (1 - x), a, b) for x, a, b in cases]
    for row, by_numpy, compiled, _ in zip(rows, *both_ways(lambda *args: apply(f"{name}_tail_ratio", *args), rows)):
        x, a, *b = map(mp.mpf, row)

        def log_integrand(w, x=x, a=a, b=b):
            return a * w - ((a + b[0]) * log((1 + x * mp.exp(w)) / (1 + x)) if b else x * mp.expm1(w))

        pull = (a + b[0]) * x / (1 + x) if b else x
        scale = 1 / (1 + abs(pull - a) + mp.sqrt(pull / (1 + x) if b else x))
        exact = np.sign(by_numpy) * float(tail_integral(log_integrand, scale, -int(np.sign(by_numpy))))
        allowed = 1e-10 + 1e-15 * float(min([a, *b]) * scale)
        np.testing.assert_allclose([by_numpy, compiled], exact, rtol=allowed, err_msg=str(row))


def normal_between(lo, hi):
    return mp.ncdf(-lo) - mp.ncdf(-hi) if lo > 0 else mp.ncdf(hi) - mp.ncdf(lo)


def student_tail(t, df):
    if t < 0:
        return 1 - student_tail(-t, df)
    return mp.betainc(df / 2, 0.5, 0, df / (df + t * t), regularized=True) / 2 if t < mp.inf else 0


def gamma_between(lo, hi, a):
    if lo > a:
        return mp.gammainc(a, lo, regularized=True) - mp.gammainc(a, hi, regularized=True)
    return mp.gammainc(a, 0, hi, regularized=True) - mp.gammainc(a, 0, lo, regularized=True)


def counts_between(name):
    def between(lo, hi, *args):
        def mass(counts):
            return sum(mp.exp(EXACT[name](k, *args)) for k in counts)

        return mass(range(int(max(lo, 0)), int(hi) + 1)) if hi < mp.inf else 1 - mass(range(int(lo)))

    return between


BETWEEN = {
    "normal": lambda lo, hi, mean, sd: normal_between((lo - mean) / sd, (hi - mean) / sd),
    "lognormal": lambda lo, hi, mean, sd: normal_between((log(max(lo, 0)) - mean) / sd, (log(hi) - mean) / sd),
    "half_normal": lambda lo, hi, sd: 2 * normal_between(max(lo, 0) / sd, hi / sd),
    "student_t": lambda lo, hi, df, mean, sd: student_tail((lo - mean) / sd, df) - student_tail((hi - mean) / sd, df),
    "gamma": lambda lo, hi, a, rate: gamma_between(max(lo, 0) * rate, hi * rate, a),
    "inverse_gamma": lambda lo, hi, a, scale: gamma_between(scale / hi, scale / lo if lo > 0 else mp.inf, a),
    "exponential": lambda lo, hi, rate: mp.exp(-rate * max(lo, 0)) - mp.exp(-rate * hi),
    "weibull": lambda lo, hi, k, scale: gamma_between((max(lo, 0) / scale) ** k, (hi / scale) ** k, 1),
    "beta": lambda lo, hi, a, b: (
        mp.betainc(a, b, max(lo, 0), min(hi, 1), regularized=True)
        if a > b
        else mp.betainc(b, a, 1 - min(hi, 1), 1 - max(lo, 0), regularized=True)
    ),
    **{name: counts_between(name) for name in ("poisson", "negative_binomial", "binomial")},
}
WIDE = [1e-12, 1e-4, 0.7, 3.0, 195.0, 1e5, 1e15]
ARGUMENTS = {
    "normal": [(mean, sd) for mean in (-1e15, -1e8, -30, 0.3, 0.5, 4, 1e12) for sd in WIDE],
    "lognormal": [(mean, sd) for mean in (-1e12, -1e4, -0.7, 40) for sd in WIDE],
    "half_normal": [(sd,) for sd in WIDE],
    "student_t": [(df, mean, sd) for df in (0.01, 1, 4, 300) for mean in (-50, 0.3, 0.5) for sd in WIDE],
    "gamma": [(shape, rate) for shape in (1e-12, 0.2, 2.5, 400.5) for rate in WIDE],
    "inverse_gamma": [(shape, scale) for shape in (1e-12, 0.2, 2.5, 400.5) for scale in WIDE],
    "exponential": [(rate,) for rate in WIDE],
    "weibull": [(shape, scale) for shape in (1e-6, 0.5, 3) for scale in WIDE],
    "beta": [(a, b) for a in (1e-3, 2, 900) for b in (1e-3, 0.5, 40, 3000)],
    "poisson": [(mean,) for mean in WIDE],
    "negative_binomial": [(mean, size) for mean in WIDE for size in WIDE],
    "binomial": [(n, p) for n in (9, 1e4, 1e15) for p in (1e-12, 0.3, 1 - 1e-12)],
}
ENDS = {"above": (True, False), "below": (False, True), "between": (True, True)}
QUICK = [("normal", "above"), ("gamma", "above")]
SLOW = [
    *((name, "between") for name in ("normal", "student_t", "gamma", "beta", "weibull", "poisson")),
    *((name, "above") for name in ("lognormal", "half_normal", "exponential", "negative_binomial")),
    *((name, "below") for name in ("inverse_gamma", "binomial")),
]


def interval(name, ends):
    """The bounds, infinite where they are open, and two values within them."""
    lo, inside, hi = (2, 3, 6) if FAMILIES[name].discrete else (0.3, 0.45, 0.8)
    has_lower, has_upper = ENDS[ends]
    return lo if has_lower else -math.inf, hi if has_upper else math.inf, (inside, lo if has_lower else hi)


def truncated(name, args, lo, hi):
    lower, upper = (constant(end) if math.isfinite(end) else None for end in (lo, hi))
    return Univariate(name, tuple(args), lower=lower, upper=upper)


@pytest.mark.parametrize(
    ("name", "ends"),
    [*QUICK, *(pytest.param(*each, marks=pytest.mark.slow) for each in SLOW)],
)
def test_a_truncated_density_and_its_gradient(name, ends):
    lo, hi, values = interval(name, ends)
    rows = [(x, *args) for args in ARGUMENTS[name] for x in values]

    def exact(x, *args):
        return EXACT[name](x, *args) - log(BETWEEN[name](mp.mpf(lo), mp.mpf(hi), *args))

    moving = range(2 if name == "binomial" else 1, len(rows[0]))
    with mp.workdps(150):
        check(lambda x, *args: truncated(name, args, lo, hi).log_density(x), exact, rows, moving, 1e-9)


@pytest.mark.parametrize("name", ["poisson", "negative_binomial"])
def test_counts_without_zeros(name):
    def exact(x, *args):
        return EXACT[name](x, *args) - log(1 - mp.exp(EXACT[name](0, *args)))

    rows = [(3, *args) for args in ARGUMENTS[name]]
    build = lambda x, *args: truncated(name, args, 1, math.inf).log_density(constant(3))  # noqa: E731
    check(build, exact, rows, range(1, len(rows[0])))


MEANS = {
    "normal": [(0.4, 1), (-30, 1), (9, 0.5), (0.2, 1e9)],
    "lognormal": [(0, 1), (-40, 1), (3, 0.3)],
    "half_normal": [(0.02,), (5,)],
    "student_t": [(1, 0, 1), (4, 0.5, 0.1), (300, -9, 1)],
    "gamma": [(2, 195), (0.2, 1), (400, 100)],
    "inverse_gamma": [(3, 2), (0.5, 1), (40, 1)],
    "exponential": [(1e-9,), (300,)],
    "weibull": [(0.5, 1), (3, 0.05), (8, 40)],
    "beta": [(2, 5), (900, 3), (2, 800)],
    "poisson": [(1e-9,), (1.127,), (60,)],
    "negative_binomial": [(3, 0.5), (0.01, 1e12), (40, 30)],
    "binomial": [(9, 0.3), (9, 1e-6), (200, 0.5)],
}


@pytest.mark.parametrize("name", MEANS)
@pytest.mark.parametrize("ends", ENDS)
def test_the_mean_of_a_truncated_family(name, ends):
    """Against a sum or an integral of its density, which is tested above."""
    lo, hi, _ = interval(name, ends)
    for args in MEANS[name]:
        ours = truncated(name, map(constant, args), lo, hi)
        found = float(evaluate(ours.mean()))
        if ends != "between" and (name, args[0]) == ("student_t", 1):
            assert found == (math.inf if ends == "above" else -math.inf)
            continue
        if ends == "above" and (name, args[0]) == ("inverse_gamma", 0.5):
            assert found == math.inf
            continue
        if FAMILIES[name].discrete:
            x, weights = np.arange(2000.0), 1
        else:
            x, weights = double_exponential(max(lo, 0) if FAMILIES[name].support(*ours.args)[0] else lo, hi, name)
        masses = weights * np.exp(evaluate(ours.log_density(constant(x, [Axis(DISCRETE, "x", len(x))]))))
        assert masses.sum() == pytest.approx(1, rel=1e-8), args
        assert found == pytest.approx(masses @ x, rel=1e-8), args


def double_exponential(lo, hi, name):
    """Points and weights of a fine quadrature rule, crowded at the ends."""
    t, step = np.linspace(-5.3, 5.3, 7001, retstep=True)
    u, weights = np.exp(2 * np.sinh(t)), 2 * np.cosh(t) * step
    hi = min(hi, 1) if name == "beta" else hi
    if math.isfinite(hi - lo):
        return np.minimum(lo + (hi - lo) * u / (1 + u), hi), weights * (hi - lo) * u / (1 + u) ** 2
    return lo + u if math.isfinite(lo) else hi - u, weights * u


@pytest.mark.parametrize(
    ("name", "args", "lo", "hi"),
    [
        ("normal", (-100, 1), 0.3, math.inf),
        ("gamma", (2, 195), 0.3, math.inf),
        ("poisson", (1.5,), 30, math.inf),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [
                ("lognormal", (60, 1), 0.3, 0.8),
                ("half_normal", (0.001,), 0.3, math.inf),
                ("weibull", (3, 0.01), 0.3, 0.8),
                ("student_t", (40, -30, 1), 0.3, math.inf),
                ("inverse_gamma", (3, 200), -math.inf, 0.8),
                ("beta", (2, 300), 0.3, math.inf),
                ("poisson", (1e-17,), 1, math.inf),
                ("poisson", (100,), 400, math.inf),
                ("negative_binomial", (3, 2), 200, math.inf),
                ("negative_binomial", (3, 1e15), 1, math.inf),
                ("binomial", (1e12, 1e-12), 25, math.inf),
            ]
        ),
    ],
)
def test_draws_from_a_far_tail(name, args, lo, hi):
    rows = [(z, *args) for z in (-2, 0, 1, 3)]
    for draws in both_ways(lambda z, *args: truncated(name, args, lo, hi).quantile(z), rows)[:2]:
        for (z, *_), x in zip(rows, draws):
            with mp.workdps(250):
                whole, through, before = (
                    BETWEEN[name](mp.mpf(lo), mp.mpf(end), *map(mp.mpf, args))
                    for end in (hi, x, x - FAMILIES[name].discrete)
                )
            assert before / whole - 1e-7 <= mp.ncdf(z) <= through / whole + 1e-7, (z, x)
