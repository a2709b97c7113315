"""A cell with a weight counts as that many equal cells, in every likelihood and criterion. The data are invented."""

import numpy as np
import pytest
from building import build, refusal
from scipy import stats
from support import load

from modelspec.equations.observed_density import LoglikAlong, fingerprint
from modelspec.equations.point import starting_point
from modelspec.inference.criteria.formulas import from_draws, from_gaussian
from modelspec.likelihoods.table import choose_likelihood

RECORDS = """
data: {d: {file: d.csv, rows: row}}
parameters:
  mu: lognormal(0, 1)
observe:
  d.y: {as: poisson(mu), weights: d.w}
"""
COUNTS = "y,w\n0,3\n2,1\n5,2\n9,0\n7,\n"


def test_weights_count_in_the_likelihood_in_n_and_in_the_fingerprint(tmp_path):
    model = build(tmp_path, RECORDS, d=COUNTS)
    assert model.n == 6
    assert LoglikAlong(model)(starting_point(model)) == pytest.approx(stats.poisson.logpmf([0, 0, 0, 2, 5, 5], 1).sum())
    assert "2 values of `d.y` are left out: the weight is 0 or missing" in model.notes[0]
    assert fingerprint(model) != fingerprint(build(tmp_path, RECORDS, d="y,w\n0,2\n2,1\n5,3\n"))


def test_a_negative_weight_names_its_line(tmp_path):
    fault = refusal(build, tmp_path, RECORDS, d=COUNTS + "1,-2\n")
    assert (fault.cause, fault.place.line) == ("the weight `d.w` is -2 at row 6", 7)


def test_a_vector_has_one_weight(tmp_path):
    spec = RECORDS.replace("poisson(mu)", "multinomial(row)")
    model = build(tmp_path, spec, d="y,w\n1,2\n3,2\n")
    assert LoglikAlong(model)({}) == pytest.approx(2 * stats.binom.logpmf(1, 4, 1 / 3))
    assert "A vector counts whole" in refusal(build, tmp_path, spec, d="y,w\n1,2\n3,1\n").hint


def test_criteria_are_those_of_the_repeated_terms():
    terms = np.random.default_rng(0).normal(-2, 0.3, (400, 3))
    repeats = np.array([3, 1, 2])
    for criteria, parts in ((from_draws, (terms, terms[0])), (from_gaussian, (terms[0], terms[1:3], terms[3:5]))):
        weighted = criteria(*(part * repeats for part in parts), repeats=repeats)
        repeated = criteria(*(np.repeat(part, repeats, axis=-1) for part in parts))
        assert weighted.criteria == pytest.approx(repeated.criteria)
        np.testing.assert_allclose(weighted.pointwise["looic"], repeated.pointwise["looic"])


@pytest.mark.slow
def test_a_fit_is_that_of_the_repeated_rows(tmp_path):
    spec = "modelspec: 1" + RECORDS
    weighted = load(tmp_path, spec, d=COUNTS).fit(method="laplace", seed=1)
    repeated = load(tmp_path, spec, d="y,w\n0,1\n0,1\n0,1\n2,1\n5,1\n5,1\n").fit(method="laplace", seed=1)
    assert weighted.n == repeated.n == 6
    for key in ("loglik", "dic", "waic", "looic"):
        assert weighted[key] == pytest.approx(repeated[key], rel=1e-4)


SERIES = """
engine: matrix
time: {from: 1, to: 4}
data: {d: d.csv}
states:
  x: {initial: "normal(0, 1)", next: x, noise: "normal(predicted, 0.5)"}
observe:
  d.y: {as: "normal(x, 0.7)", weights: d.w}
"""


@pytest.mark.slow
@pytest.mark.parametrize(("integrate", "tolerance"), [("auto", 1e-7), ("particles", 0.05)])
def test_weighted_observations_of_a_hidden_state(tmp_path, integrate, tolerance):
    model = build(tmp_path, SERIES, d="time,y,w\n1,0.3,2\n2,1.1,1\n3,0.2,3\n4,-0.5,1\n")
    steps = np.repeat(np.arange(4), [2, 1, 3, 1])
    covariance = 1 + 0.25 * np.minimum.outer(steps, steps) + 0.49 * np.eye(7)
    expected = stats.multivariate_normal(cov=covariance).logpdf(np.array([0.3, 1.1, 0.2, -0.5])[steps])
    found = choose_likelihood(model, integrate).evaluate({}, np.random.default_rng(0), 5000)
    assert found.loglik == pytest.approx(expected, abs=tolerance)
