"""`other(x)`: dispersal, covariances and the correlated form, against NumPy and SciPy. The data are invented."""

import numpy as np
import pytest
from building import array, build, estimated, loaded, path, refusal, value
from scipy import stats

import modelspec
from modelspec.equations.observed_density import LoglikAlong
from modelspec.equations.point import draw_point, point_of, starting_point
from modelspec.errors import Code
from modelspec.formula.latex import latex
from modelspec.formula.syntax import parse
from modelspec.graph.evaluate import evaluate

KM = np.array([0.0, 1.5, 4.0])
DISTANCE = np.abs(KM[:, None] - KM)
SITES = """
engine: matrix
time: {from: 2001, to: 2004, step: year}
axes:
  site: [north, mid, south]
parameters:
  km[site]: [0, 1.5, 4]
"""
START = np.array([10.0, 2.0, 5.0])


def rows_to_one(weights):
    return weights / weights.sum(axis=1, keepdims=True)


def dispersing(to, parameters="", rate=0.9):
    return f"""{SITES}{parameters}
states:
  n[site]:
    initial: [10, 2, 5]
transitions:
  move:
    from: n
    rate: {rate}
    to:
      site: {to}
"""


def opened(folder, text, **tables):
    loaded(folder, text, **tables)
    return modelspec.load(folder / "spec.yaml")


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("km - other(km)", KM[:, None] - KM),
        ("site == other(site)", np.eye(3)),
        ("other(site) != site", 1 - np.eye(3)),
        ("km * (other(site) == south)", np.outer(KM, [0, 0, 1])),
        ("sum(other(km) * exp(-abs(km - other(km))), other(site))", np.exp(-DISTANCE) @ KM),
        ("other(km * t)", np.outer(range(4), KM)),
    ],
)
def test_formulas_of_pairs(tmp_path, formula, expected):
    np.testing.assert_allclose(value(tmp_path, formula, SITES), expected)


@pytest.mark.parametrize(
    ("to", "parameters", "shares"),
    [
        ("exp(-abs(km - other(km)) / 2)", "", rows_to_one(np.exp(-DISTANCE / 2))),
        ("exp(-abs(km - other(km)) / reach)", "  reach: uniform(1, 5)", rows_to_one(np.exp(-DISTANCE / 3))),
        ("other(km)", "", np.tile(KM / KM.sum(), (3, 1))),
        ("site != other(site)", "", (1 - np.eye(3)) / 2),
        ("other(quality)", "  quality: 2", np.full((3, 3), 1 / 3)),  # still weights, and not the second site
        ("site != other(site) and abs(km - other(km)) < 2", "", [[0, 1, 0], [1, 0, 0], [0, 0, 1]]),
        (
            "w",
            "  w[site, other(site)]: [[1, 3, 0], [0, 1, 0], [1, 1, 2]]",
            [[0.25, 0.75, 0], [0, 1, 0], [0.25, 0.25, 0.5]],
        ),
        ("psi", "  psi[site, other(site)]: dirichlet(1 + 2 * (site == other(site)))", (1 + 2 * np.eye(3)) / 5),
    ],
)
def test_dispersal_follows_its_scaled_weights(tmp_path, to, parameters, shares):
    expected = [START @ np.linalg.matrix_power(0.9 * np.array(shares), t) for t in range(4)]
    np.testing.assert_allclose(path(build(tmp_path, dispersing(to, parameters)), "n"), expected)


def test_weights_may_depend_on_the_numbers_at_the_destination(tmp_path):
    expected = [START]
    for _ in range(3):
        expected.append(0.9 * expected[-1] @ rows_to_one(np.exp(-DISTANCE) / (1 + expected[-1])))
    model = build(tmp_path, dispersing("exp(-abs(km - other(km))) / (1 + other(n))"))
    np.testing.assert_allclose(path(model, "n"), expected)


def test_an_ipm_with_dispersal_has_the_growth_rate_of_its_whole_kernel(tmp_path):
    spec = """
    engine: ipm
    axes:
      site: [north, mid, south]
      size: {from: 0, to: 6, bins: 12}
    parameters:
      km[site]: [0, 1.5, 4]
      gain[site]: [0.5, 1, 1.5]
    states:
      n[site, size]: {initial: 1}
    transitions:
      grow:
        from: n
        rate: invlogit(size - 2)
        to:
          size: normal(0.7 * size + gain, 0.6)
      breed:
        from: n
        kind: reproduction
        rate: 0.2 * size * gain
        to:
          site: other(gain) * exp(-abs(km - other(km)))
          size: normal(1, 0.5)
    """
    gain = np.array([0.5, 1, 1.5])
    size = np.arange(0.25, 6, 0.5)
    edges = np.array([-np.inf, *np.arange(0.5, 6, 0.5), np.inf])
    shares = rows_to_one(gain * np.exp(-DISTANCE))
    kernel = np.einsum("ij,y,i,x->jyix", shares, np.diff(stats.norm.cdf(edges, 1, 0.5)), gain, 0.2 * size)
    for i in range(3):
        growth = np.diff(stats.norm.cdf(edges[:, None], 0.7 * size + gain[i], 0.6), axis=0)
        kernel[i, :, i, :] += growth / (1 + np.exp(2 - size))
    expected = np.abs(np.linalg.eigvals(kernel.reshape(36, 36))).max()
    assert opened(tmp_path, spec).analyze().to_dict()["lambda"] == pytest.approx(expected, rel=1e-8)


def series(values):
    rows = (f"{2001 + t},{site},{y}" for t, row in enumerate(values) for site, y in zip(("north", "mid", "south"), row))
    return "year,site,y\n" + "\n".join(rows).replace("nan", "") + "\n"


@pytest.mark.slow
def test_dispersal_shares_are_recovered_from_exact_counts(tmp_path):
    psi = np.array([[0.7, 0.2, 0.1], [0.1, 0.6, 0.3], [0.5, 0.1, 0.4]])
    counts = [START @ np.linalg.matrix_power(0.9 * psi, t) for t in range(4)]
    spec = (
        dispersing("psi", "  psi[site, other(site)]: dirichlet(1)")
        + "data: {d: d.csv}\nobserve:\n  d.y: normal(n, 1e-3)"
    )
    fit = opened(tmp_path, spec, d=series(counts)).fit(method="mle")
    assert fit.parameters.estimate["psi[south,north]"] == pytest.approx(0.5, abs=5e-3)
    np.testing.assert_allclose(fit.parameters.estimate, psi.ravel(), atol=5e-3)


Y = np.array([[0.3, 1.1, -0.4], [0.9, np.nan, 0.2], [1.4, 0.8, 0.1], [0.6, 1.9, 1.0]])
LAGS = np.abs(np.arange(4)[:, None] - np.arange(4))
SEEN = ~np.isnan(Y.ravel())


def log_density(mean, covariance):
    """Of the values of Y that are present, given the moments of all its cells, year by year."""
    mean = np.broadcast_to(mean, Y.shape).ravel()
    return stats.multivariate_normal(mean[SEEN], covariance[np.ix_(SEEN, SEEN)]).logpdf(Y.ravel()[SEEN])


@pytest.mark.parametrize(
    ("covariance", "expected"),
    [
        ("0.5 * exp(-abs(km - other(km)))", np.kron(np.eye(4), 0.5 * np.exp(-DISTANCE))),
        ("(1 + km) * (-0.6)^abs(year - other(year))", np.kron((-0.6) ** LAGS, np.diag(1 + KM))),
    ],
)
def test_observations_correlated_across_sites_or_years(tmp_path, covariance, expected):
    model = build(tmp_path, f"{SITES}data: {{d: d.csv}}\nobserve:\n  d.y: mvnormal(0.7, {covariance})", d=series(Y))
    assert LoglikAlong(model)({}) == pytest.approx(log_density(0.7, expected))


def walking(noise, observed, initial="1"):
    return f"""{SITES}data: {{d: d.csv}}
states:
  x[site]:
    initial: {initial}
    next: 0.8 * x
    {noise and f"noise: {noise}"}
observe:
  d.y: {observed}
"""


DECAY = 0.8 ** np.arange(4)[:, None]


def test_noise_correlated_across_sites(tmp_path):
    spec = walking("mvnormal(predicted, 0.3 * exp(-abs(km - other(km))))", "normal(x, 0.5)")
    carried = np.tril(0.8**LAGS)[:, 1:]
    covariance = np.kron(carried @ carried.T, 0.3 * np.exp(-DISTANCE)) + 0.25 * np.eye(12)
    found = opened(tmp_path, spec, d=series(Y)).loglik().to_dict()["loglik"]
    assert found == pytest.approx(log_density(DECAY, covariance))


def test_a_states_errors_correlated_across_years(tmp_path):
    spec = walking("", "mvnormal(x, 0.4 * 0.5^abs(year - other(year)))")
    found = opened(tmp_path, spec, d=series(Y)).loglik().to_dict()["loglik"]
    assert found == pytest.approx(log_density(DECAY, np.kron(0.4 * 0.5**LAGS, np.eye(3))))


ACROSS_YEARS = f"""{SITES}  rho: uniform(0, 1)
  e[year, site]: mvnormal(km, (1 + km) * rho^abs(year - other(year)))
values:
  rho: 0.8
  e[2001]: [2, 3, -1]
outputs: [e]
"""


def test_a_prior_may_be_correlated_along_an_axis_that_is_not_the_last(tmp_path):
    model = build(tmp_path, ACROSS_YEARS)
    np.testing.assert_allclose(array(model, "e"), [[2, 3, -1], KM, KM, KM])
    values = np.nan_to_num(Y)
    cells = {
        f"e[{2001 + t},{site}]": values[t, i] for t in range(4) for i, site in enumerate(("north", "mid", "south"))
    }
    point = point_of(model, cells | {"rho": 0.8})
    np.testing.assert_allclose(evaluate(model.parameters["e"].node, point), values)
    effects = model.unknowns[-1]
    expected = stats.multivariate_normal(np.tile(KM, 4), np.kron(0.8**LAGS, np.diag(1 + KM))).logpdf(values.ravel())
    assert evaluate(effects.prior.log_density(effects.variable), point).sum() == pytest.approx(expected)


def test_correlated_effects_are_drawn_given_those_that_are_kept(tmp_path):
    model = build(tmp_path, ACROSS_YEARS)
    random = np.random.default_rng(1)
    points = [draw_point(model, random, lambda unknown: unknown.start) for _ in range(600)]
    draws = np.array([evaluate(model.parameters["e"].node, point) for point in points])
    # An autoregression, given its first value.
    mean = KM + DECAY * ([2, 3, -1] - KM)
    sd = np.sqrt((1 + KM) * (1 - DECAY**2))
    assert (np.abs(draws.mean(axis=0) - mean) <= 4 * sd / np.sqrt(600) + 1e-9).all()
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.12, atol=1e-9)


def correlated(name="r", along="km", reach="lognormal(1, 1)"):
    return f"""{SITES}rates:
  {name}:
    link: identity
    intercept: 0.7
    space: correlated
    along: {along}
    space_sd: 0.5
    range: {reach}
outputs: [r]
"""


@pytest.mark.parametrize(("name", "along", "copies"), [("r", "km", 1), ("r[year]", "2 + km", 4)])
def test_the_correlated_form_has_an_exponential_covariance(tmp_path, name, along, copies):
    model = build(tmp_path, correlated(name, along, reach=2))
    (effects,) = model.unknowns
    assert effects.random_effect
    point = draw_point(model, np.random.default_rng(0), lambda unknown: None)
    deviations = evaluate(model.rates["r"].node, point).reshape(copies, 3) - 0.7
    expected = stats.multivariate_normal(cov=0.25 * np.exp(-DISTANCE / 2)).logpdf(deviations).sum()
    assert evaluate(effects.prior.log_density(effects.variable), point).sum() == pytest.approx(expected)


def test_the_correlated_form_names_its_parameters(tmp_path):
    names = ["r.range", "r.site_effect[north]", "r.site_effect[mid]", "r.site_effect[south]"]
    assert estimated(build(tmp_path, correlated())) == names


@pytest.mark.parametrize(
    ("spec", "code", "words"),
    [
        (dispersing("km - other(km)"), Code.RATE_OUT_OF_RANGE, "is -1.5 at site north, to site mid"),
        (dispersing("mid", rate="other(km)"), Code.WRONG_AXES, "the rate of `move` varies by other(site)"),
        (dispersing("normal(other(km), 1)"), Code.WRONG_AXES, "the distribution of `move`"),
        (dispersing("other(other(km))"), Code.WRONG_AXES, "second copy"),
        (
            dispersing("other(km)").replace("from: n", "into: n").replace("other(km)", "other(km) < 0"),
            Code.RATE_OUT_OF_RANGE,
            "every weight",
        ),
        (
            dispersing("mid").replace("n[site]", "n[other(site)]").partition("transitions")[0],
            Code.WRONG_AXES,
            "the state `n`",
        ),
        (walking("normal(predicted, other(km))", "normal(x, 1)"), Code.WRONG_AXES, "the noise of `x` varies by other"),
        (walking("mvnormal(predicted, other(km))", "normal(x, 1)"), Code.WRONG_AXES, "not symmetric"),
        (walking("mvnormal(predicted, 0.5^abs(t - other(t)))", "normal(x, 1)"), Code.WRONG_AXES, "across time"),
        (walking("mvnormal(predicted, 2^abs(km - other(km)))", "normal(x, 1)"), Code.DISTRIBUTION, "positive definite"),
        (walking("", "normal(other(x), 1)"), Code.WRONG_AXES, "the observation `d.y` varies by other(site)"),
        (walking("", "mvnormal(x, exp(-abs(km - other(km)) - abs(t - other(t))))"), Code.WRONG_AXES, "takes one axis"),
        (
            f"{SITES}  sd[site]: positive()\n  e[site]: mvnormal(0, sd^2 * 0.5^abs(km - other(km)))\noutputs: [e]",
            Code.DISTRIBUTION,
            "the prior of `e` is not symmetric",
        ),
        (f"{SITES}  e[year]: mvnormal(0, 0.5^abs(km - other(km)))", Code.WRONG_AXES, "`e` lacks that axis"),
        (correlated(along="min(km, 1)"), Code.VARIABILITY, "`mid` and `south` are both at 1"),
        (correlated(along="km + t"), Code.VARIABILITY, "one value for each site"),
        (correlated(reach=0), Code.VARIABILITY, "must be above 0"),
        (correlated(reach="flat()"), Code.DISTRIBUTION, "undefined at the starting values"),
    ],
    ids=lambda each: each if isinstance(each, str) and "\n" not in each else "",
)
def test_misuse_is_refused(tmp_path, spec, code, words):
    found = refusal(build, tmp_path, spec, d=series(Y))
    assert (found.code, found.place is not None) == (code, True)
    assert words in found.cause


def test_latex_writes_a_prime():
    assert latex(parse("other(x)^2").tree) == r"{\left({x}^{\prime}\right)}^{2}"


def test_starting_values_of_declared_pairs(tmp_path):
    given = "  psi[site, other(site)]: dirichlet(1)\nvalues:\n  psi[south]: [0.5, 0.1, 0.4]"
    model = build(tmp_path, dispersing("psi", given))
    np.testing.assert_allclose(array(model, "psi"), [[1 / 3] * 3, [1 / 3] * 3, [0.5, 0.1, 0.4]])
    assert starting_point(model)[model.unknowns[0].variable].shape == (3, 3)


def test_the_correlated_form_is_integrated_out(tmp_path):
    spec = correlated(reach=2) + "data: {d: d.csv}\nobserve:\n  d.y: normal(r, 0.4)"
    covariance = np.kron(np.ones((4, 4)), 0.25 * np.exp(-DISTANCE / 2)) + 0.16 * np.eye(12)
    found = opened(tmp_path, spec, d=series(Y)).loglik().to_dict()["loglik"]
    assert found == pytest.approx(log_density(0.7, covariance))


@pytest.mark.slow
def test_latent_states_with_errors_correlated_across_years(tmp_path):
    spec = walking("normal(predicted, 0.3)", "mvnormal(x, 0.4 * 0.5^abs(year - other(year)))")
    carried = np.tril(0.8**LAGS)[:, 1:]
    covariance = np.kron(0.09 * carried @ carried.T + 0.4 * 0.5**LAGS, np.eye(3))
    found = opened(tmp_path, spec, d=series(Y)).loglik().to_dict()["loglik"]
    assert found == pytest.approx(log_density(DECAY, covariance))


def test_show_writes_weights_and_correlated_effects(tmp_path):
    shown = str(opened(tmp_path, dispersing("psi", "  psi[site, other(site)]: dirichlet(1)")).show())
    assert "psi[site, site'] ~ dirichlet(1)" in shown
    assert "move.P[site'] = psi / sum(psi, site')" in shown
    assert "r = r.intercept + r.site_effect[site]" in str(opened(tmp_path, correlated()).show())


def test_a_vector_knows_the_axis_that_it_is_correlated_along(tmp_path):
    assert build(tmp_path, ACROSS_YEARS).unknowns[-1].joint_along.name == "year"
    assert build(tmp_path, correlated("r[year]")).unknowns[-1].joint_along.name == "site"
