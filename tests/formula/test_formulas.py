"""Every operator, function and distribution of the formula language, against NumPy and SciPy."""

import math

import numpy as np
import pytest
from building import array, build, estimated, refusal, value
from numpy.testing import assert_allclose
from scipy import special, stats

from modelspec.equations.point import starting_point
from modelspec.formula.families import FAMILIES
from modelspec.formula.functions import FUNCTIONS
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import DISCRETE, Axis, constant

X = np.array([0.1, 0.45, 0.8])
ON_X = "axes: {x: [0.1, 0.45, 0.8]}"

ARITHMETIC = {
    "1 + 2 * 3 - 4 / 8": 6.5,
    "-2^2": -4,
    "2^3^2": 512,
    "2 ** -1": 0.5,
    "(-2)^3": -8,
    "8 / 4 / 2": 1,
    "8 - 4 - 2": 2,
    "1e-11 * 1E11 + .5 + 2.": 3.5,
    "pi": math.pi,
    "(1 < 2) + (2 <= 2) + (1 > 2) + (3 >= 4) + (1 == 1) + (1 != 1)": 3,
    "2 and 3": 1,
    "0 or 0": 0,
    "1 or 0 and 0": 1,
    "not 1 == 2": 1,
    "not 5 or 0": 0,
}
CALLS = {
    "exp(x)": np.exp(X),
    "log(x)": np.log(X),
    "log(x, 2)": np.log2(X),
    "log10(x)": np.log10(X),
    "log1p(x)": np.log1p(X),
    "sqrt(x)": np.sqrt(X),
    "abs(x - 0.5)": np.abs(X - 0.5),
    "sign(x - 0.45)": [-1, 0, 1],
    "floor(-4 * x)": [-1, -2, -4],
    "ceiling(4 * x)": [1, 2, 4],
    "sin(x)": np.sin(X),
    "cos(x)": np.cos(X),
    "tanh(x)": np.tanh(X),
    "logit(x)": special.logit(X),
    "qlogis(x)": special.logit(X),
    "invlogit(x)": special.expit(X),
    "plogis(x)": special.expit(X),
    "min(x, 0.5, 1 - x)": [0.1, 0.45, 0.2],
    "pmin(x, 0.5)": [0.1, 0.45, 0.5],
    "max(x, 0.5)": [0.5, 0.5, 0.8],
    "pmax(x, 0.5)": [0.5, 0.5, 0.8],
    "clip(x, 0.2, 0.7)": [0.2, 0.45, 0.7],
    "where(x > 0.4, x, -1)": [-1, 0.45, 0.8],
    "ifelse(x > 0.5, 1, 2)": [2, 2, 1],
    "normal_cdf(x, 1, 2)": stats.norm(1, 2).cdf(X),
    "pnorm(x)": stats.norm.cdf(X),
    "dnorm(x, 1, 2)": stats.norm(1, 2).pdf(X),
    "dlnorm(x, 0, 2)": stats.lognorm(2).pdf(X),
    "dexp(x, 3)": stats.expon(scale=1 / 3).pdf(X),
    "dunif(x, 0.2, 0.7)": [0, 2, 0],
    "dgamma(x, 2, 3)": stats.gamma(2, scale=1 / 3).pdf(X),
    "sum(x, x)": X.sum(),
    "mean(x, x)": X.mean(),
    "sd(x, x)": X.std(ddof=1),
    "standardize(x, x)": stats.zscore(X, ddof=1),
    "cumsum(x, x)": X.cumsum(),
    "cumprod(x, x)": X.cumprod(),
    "survivorship(x, x)": [1, 0.1, 0.045],
    "survivorship(0.5, x)": [1, 0.5, 0.25],
    "sum(2, x)": 6,
}


@pytest.mark.parametrize(("formula", "expected"), (ARITHMETIC | CALLS).items(), ids=list(ARITHMETIC | CALLS))
def test_formula(tmp_path, formula, expected):
    assert_allclose(value(tmp_path, formula, ON_X), expected, rtol=1e-12)


def test_every_function_is_tested():
    assert set(FUNCTIONS) <= {formula.partition("(")[0] for formula in CALLS}


NAMES = [
    "lambda",
    "beta",
    "gamma",
    "N",
    "S",
    "E",
    "I",
    "class",
    "in",
    "t",
    "pi",
    "exp",
    "if",
    "None",
    "λ",
    "größe",
    "数",
]


@pytest.mark.parametrize("name", NAMES)
def test_awkward_names(tmp_path, name):
    assert value(tmp_path, f"exp(0) * {name}^2", f"parameters:\n  {name}: 3") == 9
    assert value(tmp_path, f"sum({name}, {name}) + ({name} * 10)[{name}=2]", f"axes:\n  {name}: [1, 2]") == 23


def test_a_name_may_be_a_distribution_too(tmp_path):
    assert value(
        tmp_path, "beta + gamma", "parameters:\n  beta: beta(2, 2)\n  gamma: gamma(1, log(2))"
    ) == pytest.approx(1.5)


PICKS = """
    time: {from: 2000-11, to: 2001-04, step: month}
    axes:
      site: [north, "south bay", "no", 3]
      age: {from: 1, to: 4}
      size: {from: 0, to: 10, bins: 5}
    parameters:
      a[site]: [1, 2, 3, 4]
      b[site, age]: {north: {1..2: 5, 3..: 6}, else: 7}
      c[size]: {..4: 1, else: 2}
      m[month]: {Jan..Mar: 1, 12: 2, else: 3}
      s[season]: {winter: 10, fall: 30, else: 20}
    rates:
      g: size^2 + age
"""


@pytest.mark.parametrize(
    ("formula", "expected"),
    {
        "a[north]": 1,
        "a[NORTH]": 1,
        'a["south bay"]': 2,
        "a[no]": 3,
        "a[3]": 4,
        "a[site=3]": 4,
        "a * (site == 3)": [0, 0, 0, 4],
        "a * (site != north)": [0, 2, 3, 4],
        "b[north]": [5, 5, 6, 6],
        "b[north, 3]": 6,
        "b[age=2]": [5, 7, 7, 7],
        "b[age=2, site=north]": 5,
        "b[north][age=min(age + 1, 4)]": [5, 6, 6, 6],
        "c": [1, 1, 2, 2, 2],
        "c[size=4]": 2,
        "g[size=2.5, age=1]": 7.25,
        "g[age=1][size=age]": [2, 5, 10, 17],
        "m[Feb]": 1,
        "m[month=Dec]": 2,
        "m + 0 * t": [3, 2, 1, 1, 1, 3],
        "s + t": [30, 11, 12, 13, 24, 25],
        "mean(s, month)": 20,
        "sum(m, season)": 29,
        "sum(s, time)": 100,
        "sum(t, month)": [1, 14],
        "t * (month == Jan)": [0, 0, 2, 0, 0, 0],
        "t * (season == winter and year == 2001)": [0, 0, 2, 3, 0, 0],
        "time >= 2001-02": [0, 0, 0, 1, 1, 1],
        '"2000-12" == time': [0, 1, 0, 0, 0, 0],
        "t[time=2001-03]": 4,
        "cumsum(m, time)": [3, 5, 6, 7, 8, 11],
    }.items(),
)
def test_picks_labels_and_the_clock(tmp_path, formula, expected):
    assert_allclose(value(tmp_path, formula, PICKS), expected)


@pytest.mark.parametrize("formula", ["a[south]", "a[2]", "b[age=9]", "c[size=10]", "t[time=1999-01]", "site == east"])
def test_a_label_that_is_not_there(tmp_path, formula):
    assert refusal(value, tmp_path, formula, PICKS).code.value == "E207"


GAPS = {"survey": "year,site,y\n2000,a,1\n2000,b,3\n2001,a,5\n2001,b,NA\n2003,a,\n"}
SURVEY = "time: {from: 2000, to: 2003, step: year}\naxes: {site: [a, b]}\ndata: {survey: survey.csv}"


@pytest.mark.parametrize(
    ("formula", "expected"),
    {
        "sum(survey.y, site)": [4, 5, np.nan, np.nan],
        "mean(survey.y, site)": [2, 5, np.nan, np.nan],
        "mean(survey.y, year)": [3, 3],
        "mean(survey.y, year, site)": 3,
        "mean(mean(survey.y, site), year)": 3.5,
        "sum(survey.y * year, year)": [12005, 6000],
        "sd(survey.y, year, site)": 2,
        "survey.y[b] > 0": [1, np.nan, np.nan, np.nan],
    }.items(),
)
def test_sums_and_means_skip_missing_data(tmp_path, formula, expected):
    assert_allclose(value(tmp_path, formula, SURVEY, **GAPS), expected)


def prior(folder, text, key="p"):
    model = build(folder, f"axes: {{k: [a, b, c]}}\nparameters:\n  {key}: {text}\noutputs: [p]")
    return model, model.unknowns[0].prior


def observed(folder, text):
    """A distribution as `observe` has it, since counts cannot be priors."""
    return build(folder, f"data: {{d: d.csv}}\nobserve:\n  d.y: {text}", d="y\nNA\n").observations[0].distribution


def on_points(function, points):
    return evaluate(
        function(constant(points, [Axis(DISCRETE, "point", len(points))]))
        + constant(0.0 * points, [Axis(DISCRETE, "point", len(points))])
    )


CONTINUOUS = {
    "normal(1, 2)": stats.norm(1, 2),
    "lognormal(0.5, 0.7)": stats.lognorm(0.7, scale=math.exp(0.5)),
    "half_normal(2)": stats.halfnorm(scale=2),
    "student_t(4, 1, 2)": stats.t(4, 1, 2),
    "uniform(-1, 3)": stats.uniform(-1, 4),
    "beta(2, 5)": stats.beta(2, 5),
    "gamma(3, 2)": stats.gamma(3, scale=0.5),
    "inverse_gamma(3, 2)": stats.invgamma(3, scale=2),
    "exponential(4)": stats.expon(scale=0.25),
    "weibull(2, 3)": stats.weibull_min(2, scale=3),
    "1 + 2 * gamma(3, 2)": stats.gamma(3, loc=1, scale=1),
    "(beta(2, 5) - 1) / 4": stats.beta(2, 5, loc=-0.25, scale=0.25),
    "0.55 - weibull(2, 1)": stats.weibull_max(2, loc=0.55),
    "truncate(normal(1, 2), 0, inf)": stats.truncnorm(-0.5, np.inf, 1, 2),
    "truncate(normal(1, 2), -inf, 0)": stats.truncnorm(-np.inf, -0.5, 1, 2),
    "truncate(3 - 2 * normal(0, 1), 0, 4)": stats.truncnorm(-1.5, 0.5, 3, 2),
    "10 * truncate(exponential(1), 0, 2)": stats.truncexpon(2, scale=10),
    "truncate(weibull(2, 1), 0.5, 2)": stats.truncweibull_min(2, 0.5, 2),
    "truncate(normal(-12, 1), 0, inf)": stats.truncnorm(12, np.inf, -12, 1),
    "truncate(normal(0, 1), 9, 10)": stats.truncnorm(9, 10),
}
COUNTS = {
    "poisson(3.5)": stats.poisson(3.5),
    "negative_binomial(4, 2)": stats.nbinom(2, 2 / 6),
    "bernoulli(0.3)": stats.bernoulli(0.3),
    "binomial(7, 0.4)": stats.binom(7, 0.4),
    "beta_binomial(7, 0.4, 5)": stats.betabinom(7, 2, 3),
    "discrete_uniform(0, 6)": stats.randint(0, 7),
    "1 + poisson(2)": stats.poisson(2, loc=1),
}
SHARES = np.array([0.01, 0.2, 0.5, 0.77, 0.99])


@pytest.mark.parametrize("text", CONTINUOUS)
def test_continuous_distribution(tmp_path, text):
    (model, ours), theirs = prior(tmp_path, text), CONTINUOUS[text]
    x = theirs.ppf(SHARES)
    assert_allclose(on_points(ours.log_density, x), theirs.logpdf(x), rtol=1e-9, atol=1e-12)
    assert_allclose(on_points(ours.cdf, x), SHARES, rtol=1e-9)
    assert_allclose(np.sort(on_points(ours.quantile, stats.norm.ppf([0.1, 0.9]))), theirs.ppf([0.1, 0.9]), rtol=1e-9)
    assert_allclose(array(model, "p"), theirs.median(), rtol=1e-9)
    assert_allclose(evaluate(ours.mean()), theirs.mean(), rtol=1e-3 if "truncate" in text else 1e-12)
    outside = np.array([end + step for end, step in zip(theirs.support(), (-0.1, 0.1)) if np.isfinite(end)])
    assert (on_points(ours.log_density, outside) == -np.inf).all()


@pytest.mark.parametrize("text", COUNTS)
def test_distribution_of_counts(tmp_path, text):
    ours, theirs, k = observed(tmp_path, text), COUNTS[text], np.arange(-1.0, 10)
    assert_allclose(on_points(ours.log_density, k), theirs.logpmf(k), rtol=1e-10)
    assert_allclose(on_points(ours.cdf, k), theirs.cdf(k), rtol=1e-10)
    quantile = ours.quantile if ours.quantile_rises else lambda z: ours.family.quantile(z, *ours.args)
    assert_allclose(on_points(quantile, stats.norm.ppf(SHARES)), theirs.ppf(SHARES))
    assert evaluate(ours.mean()) == pytest.approx(theirs.mean())


def test_counts_truncated_at_one(tmp_path):
    ours, k = observed(tmp_path, "truncate(poisson(2), 1, inf)"), np.arange(0.0, 6)
    assert_allclose(np.exp(on_points(ours.log_density, k)), (k > 0) * stats.poisson(2).pmf(k) / (1 - math.exp(-2)))
    assert on_points(ours.quantile, np.array([-5.0]))[0] == 1


def test_every_family_is_tested():
    assert set(FAMILIES) - {"flat", "positive"} <= {text.partition("(")[0] for text in CONTINUOUS | COUNTS}


@pytest.mark.parametrize(
    ("key", "text", "start"),
    [
        ("p", "flat()", 0),
        ("p", "positive()", 1),
        ("p", "2 + positive()", 3),
        ("p[k]", "dirichlet(1, 2, 5)", [0.125, 0.25, 0.625]),
        ("p[k]", "dirichlet(2)", [1 / 3] * 3),
        ("p[k]", "covariance()", np.eye(3)),
        ("p[k]", "covariance(equal)", np.eye(3)),
    ],
)
def test_default_start(tmp_path, key, text, start):
    assert_allclose(array(prior(tmp_path, text, key)[0], "p"), start)


COVARIANCE = [[2, 0.5, 0], [0.5, 1, 0.3], [0, 0.3, 3]]


@pytest.mark.parametrize(
    ("text", "y", "theirs"),
    [
        ("dirichlet(1, 2, 5)", [0.2, 0.3, 0.5], stats.dirichlet([1, 2, 5]).logpdf),
        ("multinomial(10, w)", [1, 3, 6], stats.multinomial(10, [0.125, 0.25, 0.625]).logpmf),
        ("multinomial(w)", [1, 0, 6], stats.multinomial(7, [0.125, 0.25, 0.625]).logpmf),
        ("mvnormal(w, Q)", [1, 3, 6], stats.multivariate_normal([1, 2, 5], COVARIANCE).logpdf),
        ("mvnormal(0, w)", [1, 3, 6], stats.multivariate_normal([0, 0, 0], [1, 2, 5]).logpdf),
    ],
)
def test_distribution_of_a_vector(tmp_path, text, y, theirs):
    spec = f"""
        axes: {{k: [a, b, c]}}
        data: {{d: d.csv}}
        parameters:
          w[k]: [1, 2, 5]
          Q[k]: {COVARIANCE}
        observe:
          d.y: {text}
    """
    (found,) = build(tmp_path, spec, d="k,y\n" + "".join(f"{k},{x}\n" for k, x in zip("abc", y))).observations
    assert evaluate(found.distribution.log_density(found.observed)) == pytest.approx(theirs(y))


def test_a_prior_may_use_other_parameters_and_named_priors(tmp_path):
    spec = """
        axes: {site: [a, b]}
        priors:
          wide: normal(3, 10)
        parameters:
          effect[site]: normal(centre + 1, spread)
          centre: 2 * wide
          spread: half_normal(1)
        values: {"effect[b]": 0.5}
        outputs: [effect]
    """
    model = build(tmp_path, spec)
    assert sorted(estimated(model)) == ["centre", "effect[a]", "effect[b]", "spread"]
    assert_allclose(array(model, "effect"), [7, 0.5])
    assert len(starting_point(model)) == 3


@pytest.mark.parametrize(
    "formula",
    [
        "__import__('pathlib').Path('{marker}').touch()",
        "open('{marker}', 'w')",
        "exec(\"open('{marker}', 'w')\")",
        "[open('{marker}', 'w') for x in (1,)]",
        "(lambda: open('{marker}', 'w'))()",
        "pi.__class__",
    ],
)
def test_a_formula_is_never_executed(tmp_path, formula):
    marker = tmp_path / "marker"
    assert refusal(value, tmp_path, formula.format(marker=marker)).code.value in ("E201", "E202", "E204")
    assert not marker.exists()
