"""`lead`, `lag`, `is_missing`, `spline`, and an axis compared with a column. The data are invented."""

import numpy as np
import pytest
from building import build, path, refusal, value
from scipy.interpolate import CubicSpline
from scipy.stats import multivariate_normal
from support import SHARED, command, needs_shared, write

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.likelihoods.table import choose_likelihood

NA = np.nan
CONTEXT = """
time: {from: 2001, to: 2003, step: year}
axes: {plant: census.id, class: [young, adult]}
data: {census: census.csv}
"""
CENSUS = """
id,year,size,stage
a,2001,1,young
a,2002,2,Adult
a,2003,3,
b,2001,10,adult
b,2003,30,adult
"""


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("lead(census.size)", [[2, NA], [3, 30], [NA, NA]]),
        ("lag(census.size)", [[NA, NA], [1, 10], [2, NA]]),
        ("lag(census.size, 2)", [[NA, NA], [NA, NA], [1, 10]]),
        ("lead(census.stage == adult)", [[1, NA], [NA, 1], [NA, NA]]),
        ("sum(lead(census.size), year)", [5, 30]),
        ("is_missing(census.size)", [[0, 0], [0, 1], [0, 0]]),
        ("is_missing(census.stage)", [[0, 0], [0, 1], [1, 0]]),
        ("where(is_missing(lag(census.size)), -1, lag(census.size))", [[-1, -1], [1, 10], [2, -1]]),
        ("(class == census.stage)[adult]", [[0, 1], [1, NA], [NA, 1]]),
        ("(census.stage != class)[adult]", [[1, 0], [0, NA], [NA, 0]]),
    ],
)
def test_formulas_of_a_census(tmp_path, formula, expected):
    np.testing.assert_array_equal(value(tmp_path, formula, CONTEXT, census=CENSUS), expected)


def test_an_impossible_later_value_names_its_own_line(tmp_path):
    spec = CONTEXT + "observe:\n  lead(census.size): binomial(5, 0.5)"
    fault = refusal(build, tmp_path, spec, census=CENSUS)
    assert "is 30" in fault.cause
    assert fault.place.line == 6


def test_a_column_with_a_label_that_the_axis_lacks_names_its_line(tmp_path):
    fault = refusal(value, tmp_path, "class == census.stage", CONTEXT, census=CENSUS + "b,2002,1,old\n")
    assert fault.place.line == 7


@pytest.mark.parametrize(
    ("context", "formula", "cause"),
    [
        (CONTEXT, "lag(census.size, -1)", "cannot be a number of steps"),
        (CONTEXT.replace("census.csv", "{file: census.csv, rows: row}"), "lead(census.size)", "does not vary in time"),
        (CONTEXT.replace("step: year", "step: month"), "lead(census.size)", "coarser than the time step"),
    ],
)
def test_what_has_no_next_value_is_refused(tmp_path, context, formula, cause):
    assert cause in refusal(value, tmp_path, formula, context, census=CENSUS).cause


DELAYED = """
engine: matrix
time: {{from: 1, to: 6}}
rates:
  scaled: N * (t + 1)
states:
  N:
    initial: 1
    next: {}
"""


@pytest.mark.parametrize(
    ("following", "expected"),
    [
        ("N + lag(N)", [1, 2, 3, 5, 8, 13]),
        ("N + lag(N, 2)", [1, 2, 3, 4, 6, 9]),
        ("N + lag(lag(N))", [1, 2, 3, 4, 6, 9]),
        ("N + lag(scaled)", [1, 2, 3, 7, 16, 44]),
    ],
)
def test_a_lagged_state_starts_at_its_initial_value(tmp_path, following, expected):
    assert path(build(tmp_path, DELAYED.format(following)), "N").tolist() == expected


@pytest.mark.slow
def test_a_delay_gives_lambda_and_no_life_table(tmp_path):
    found = command("analyze", write(tmp_path, "s.yaml", "modelspec: 1" + DELAYED.format("N + lag(N)")), "--json").json
    assert found["lambda"] == pytest.approx((1 + 5**0.5) / 2)
    assert found["life_expectancy"] is None
    assert found["reactivity"] is None


@pytest.mark.slow
@pytest.mark.parametrize("integrate", ["auto", "laplace"])
def test_the_likelihood_of_a_second_order_autoregression(tmp_path, integrate):
    spec = """
    engine: matrix
    time: {from: 1, to: 4}
    data: {d: d.csv}
    states:
      x: {initial: "normal(0, 1)", next: 0.5 * x + 0.3 * lag(x), noise: "normal(predicted, 0.5)"}
    observe:
      d.y: normal(x - 0.2 * lag(x), 0.7)
    """
    model = build(tmp_path, spec, d="time,y\n1,0.3\n2,1.1\n3,0.2\n4,-0.5\n")
    scores = np.eye(4)
    rows = [scores[0], scores[0]]  # each state, as a combination of the independent normal scores
    for score in scores[1:]:
        rows.append(0.5 * rows[-1] + 0.3 * rows[-2] + 0.5 * score)
    means = np.array(rows[1:]) - 0.2 * np.array(rows[:-1])
    expected = multivariate_normal(cov=means @ means.T + 0.49 * scores).logpdf([0.3, 1.1, 0.2, -0.5])
    assert choose_likelihood(model, integrate).evaluate({}, np.random.default_rng(0)).loglik == pytest.approx(expected)


def test_a_state_has_no_lead(tmp_path):
    assert "uses a state" in refusal(build, tmp_path, DELAYED.format("lead(N)")).cause


@pytest.mark.parametrize("knots", [[1, 3], [1, -2, 0.5], [0, 2, -1, 4, 3, 3.5]])
def test_a_spline_is_natural_and_straight_beyond_its_ends(tmp_path, knots):
    context = f"""
    axes: {{x: {{from: -4, to: 14}}, knot: {{from: 1, to: {len(knots)}}}}}
    parameters:
      b[knot]: {knots}
    """
    x = np.arange(-4, 15)
    inside = x.clip(0, 10)
    reference = CubicSpline(np.linspace(0, 10, len(knots)), knots, bc_type="natural")
    expected = reference(inside) + reference(inside, 1) * (x - inside)
    np.testing.assert_allclose(value(tmp_path, "spline(x, b, 0, 10)", context), expected, atol=1e-12)


def test_a_spline_needs_knots(tmp_path):
    assert "two or more knots" in refusal(value, tmp_path, "spline(1, 2, 0, 10)").cause


@needs_shared
def test_columbine_has_the_pairs_of_a_self_join():
    opened = LoadedSpec.open(SHARED / "targets" / "columbine.yaml")
    assert [each.n for each in opened.model(opened.variant(1)).observations] == [1609, 774]


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected", "tolerance"),
    [
        ("columbine", [-1.07694, 0.18671, 5.2343, 0.54953, 9.8571], 1e-4),
        ("salamanders", [0.085, 1.145, 1.137, -1.733, 0.28], 0.005),  # by quadrature; 5% of the least standard error
    ],
)
def test_published_estimates(name, expected, tolerance):
    found = command("fit", SHARED / "targets" / f"{name}.yaml", "--method", "mle", "--json").json
    estimates = [each["estimate"] for each in found["parameters"].values()]
    np.testing.assert_allclose(estimates[:5], expected, atol=tolerance, rtol=0)
