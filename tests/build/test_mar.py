"""The `mar` engine: its equation, its faults, and what trips the users of other time-series tools."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import command, write

import modelspec
from modelspec import SpecError

YEARS = np.arange(2000, 2030)
RANDOM = np.random.default_rng(1)
WALK = np.cumsum(RANDOM.normal(0.05, 0.3, (len(YEARS), 2)), axis=0)
SERIES = pd.DataFrame(WALK + RANDOM.normal(0, 0.3, WALK.shape), columns=["hare", "lynx"]).assign(
    year=YEARS, snow=RANDOM.normal(size=len(YEARS)), one=1.0, blank=np.nan
)


def web(mar, years=30, **sections):
    """Two species, with noise unless `states` says otherwise."""
    return {
        "modelspec": 1,
        "engine": "mar",
        "time": {"from": 2000, "to": 1999 + years, "step": "year", "census": "end"},
        "axes": {"species": ["hare", "lynx"]},
        "data": {"d": {"file": "d.csv", "wide": {"y": "{species}"}}},
        "parameters": {"x0[species]": "flat()", "q": "positive()", "r[species]": "positive()"},
        "states": {"x[species]": {"initial": "x0", "noise": "normal(predicted, q)"}},
        "mar": mar,
        "observe": {"d.y": "normal(x, r)"},
    } | sections


def load(spec, data=SERIES):
    return modelspec.load(spec, data={"d": data})


@pytest.mark.parametrize(("form", "g"), [("gompertz", lambda x: x), ("ricker", np.exp)])
def test_the_state_follows_the_equation_of_mac_nally_et_al(form, g):
    mar = {
        "form": form,
        "growth": "0.3 - 0.01 * t",
        "lags": {"hare": 3, "else": 1},
        "density": {"hare": [-0.4, 0.1, -0.05], "lynx": [-0.3]},
        "interactions": {"hare": {"lynx": -0.2}, "lynx": {"hare": 0.1}},
        "covariates": {"lynx": {"d.snow": 0.15}},
    }
    spec = web(mar, parameters={}, observe={}, states={"x[species]": {"initial": [0.5, -0.2]}})
    hare, lynx = [0.5] * 3, [-0.2]
    for t, snow in enumerate(SERIES["snow"]):
        h, x, growth = hare[-1], lynx[-1], 0.3 - 0.01 * t
        hare.append(h + growth - 0.4 * g(h) + 0.1 * g(hare[-2]) - 0.05 * g(hare[-3]) - 0.2 * x)
        lynx.append(x + growth - 0.3 * g(x) + 0.1 * h + 0.15 * snow)
    np.testing.assert_allclose(load(spec).simulate().states["x"], np.transpose([hare[3:], lynx[1:]]), atol=1e-12)


def test_a_change_shifts_the_estimated_coefficients_from_its_year_on():
    mar = {"growth": "flat()", "density": -1, "change": {"at": 2010, "by": "normal(0, 1)"}}
    values = {"growth": [1, 2], "growth.change": [0.5, -1]}
    spec = web(mar, parameters={}, observe={}, states={"x[species]": {"initial": 0}}, values=values)
    np.testing.assert_allclose(load(spec).simulate().states["x"], np.where(YEARS[:, None] < 2010, [1, 2], [1.5, 1]))


@pytest.mark.parametrize(
    ("mar", "code", "words"),
    [
        ({"interactions": {"hare": {"linx": 0.1}}}, "E207", "Did you mean `lynx`"),
        ({"interactions": {"hair": {"lynx": 0.1}}}, "E207", "Did you mean `hare`"),
        ({"covariates": {"hair": {"d.snow": 0.1}}}, "E207", "Did you mean `hare`"),
        ({"density": {"linx": -0.5}}, "E207", "Did you mean `lynx`"),
        ({"covariates": {"hare": {"d.snw": 0.1}}}, "E402", "Did you mean `snow`"),
        ({"covariates": {"hare": {"d.blank": 0.1}}}, "E410", "`d.blank` is missing at every time"),
        ({"covariates": {"d.snow": 0.1}}, "E307", "response: {table.column: prior}"),
        ({"interactions": {"hare": {"hare": 0.1}}}, "E307", "belongs under `density`"),
        ({"lags": 1.5, "density": -0.5}, "E307", "`1.5` cannot be a number of lags"),
        ({"lags": {"hare": 2}, "density": {"lynx": {2: 0.1}}}, "E307", "a term for lag 2, and `lags` here is 1"),
        ({"density": {"else": [-0.5, 0.1]}}, "E307", "Raise `lags`"),
        ({"growth": "flat()", "change": {"at": 1990, "by": "flat()"}}, "E302", "1990"),
    ],
)
def test_a_fault_in_an_effect_is_named(mar, code, words):
    with pytest.raises(SpecError) as caught:
        load(web(mar)).check()
    assert caught.value.codes == [code]
    assert words in str(caught.value)


def test_a_flat_initial_state_is_not_taken_for_a_standard_normal():
    spec = web({}, states={"x[species]": {"initial": "flat()", "noise": "normal(predicted, q)"}})
    # A diffuse start leaves the density of the differences. With both sds at 1, those are a moving average.
    steps = len(YEARS) - 1
    differences = stats.multivariate_normal(cov=3 * np.eye(steps) - np.eye(steps, k=1) - np.eye(steps, k=-1))
    expected = sum(differences.logpdf(np.diff(SERIES[species])) for species in ("hare", "lynx"))
    assert load(spec).loglik().to_dict()["loglik"] == pytest.approx(expected)


def test_a_constant_covariate_is_named():
    fit = load(web({"growth": "flat()", "covariates": {"hare": {"d.one": "flat()"}}})).fit(method="mle")
    assert any("`d.one` is constant" in note for note in fit.notes)
    assert "not identified" in fit.status
    assert "growth[hare]" in fit.status
    assert "covariates[hare,d.one]" in fit.status


def test_zero_counts_under_a_lognormal_name_their_row_and_the_choices(tmp_path):
    write(tmp_path, "counts.csv", "year,n\n2000,5\n2001,0\n2002,7\n")
    spec = """
        modelspec: 1
        engine: mar
        time: {from: 2000, to: 2002, step: year}
        data: {counts: counts.csv}
        states:
          x:
            initial: 1
            noise: normal(predicted, 0.3)
        observe:
          counts.n: lognormal(x, 0.2)
    """
    outcome = command("loglik", write(tmp_path, "spec.yaml", spec))
    assert outcome.status == 2
    assert "counts.csv:3" in outcome.err
    assert "zeros: missing" in outcome.err


DRIFT = {"growth": "flat()"}


def test_absent_rows_are_the_same_as_empty_ones():
    kept = SERIES[SERIES["year"].isin([2000, 2001, 2004])]
    padded = kept.set_index("year").reindex(range(2000, 2005)).reset_index()
    steps = np.array([1, 2, 5])
    expected = stats.multivariate_normal.logpdf(
        kept[["hare", "lynx"]].T, cov=np.minimum.outer(steps, steps) + np.eye(3)
    )
    for data in (kept, padded):
        assert load(web(DRIFT, years=5), data).loglik().loglik == pytest.approx(expected.sum())


def test_a_missing_covariate_names_its_column_and_year():
    gappy = SERIES.assign(snow=SERIES["snow"].where(YEARS != 2007))
    with pytest.raises(SpecError, match=r"(?s)snow.*2007.*fill"):
        load(web({"covariates": {"hare": {"d.snow": 0.1}}}), gappy).check()


def test_two_series_with_different_gaps_and_no_first_value():
    gappy = SERIES.assign(hare=SERIES["hare"].where(YEARS % 3 != 2), lynx=SERIES["lynx"].where(YEARS % 4 != 3))
    assert np.isnan(gappy["hare"][0])
    expected = 0
    for series in (gappy["hare"].dropna(), gappy["lynx"].dropna()):
        steps = series.index.to_numpy() + 1
        expected += stats.multivariate_normal.logpdf(series, cov=np.minimum.outer(steps, steps) + np.eye(len(steps)))
    assert load(web(DRIFT), gappy).loglik().loglik == pytest.approx(expected)


def test_a_variance_at_its_bound_is_reported():
    """Fifteen points that zigzag about a line are all observation error."""
    zigzag = 0.1 * np.arange(30) + 0.3 * (-1) ** np.arange(30)
    fit = load(web(DRIFT, years=15), SERIES.assign(hare=zigzag, lynx=np.nan)).fit(
        method="mle", set={"x0[lynx]": 0, "growth[lynx]": 0, "r[lynx]": 1}
    )
    assert fit.n == 15
    assert fit.status == "at its bound, or not identified: q"
    assert fit.parameters["sd"].isna().to_dict() == {name: name == "q" for name in fit.parameters.index}


@pytest.mark.parametrize("factor", [1e3, 1e-3])
def test_data_in_other_units_give_the_equivalent_fit(factor):
    scaled = SERIES.assign(hare=factor * SERIES["hare"], lynx=factor * SERIES["lynx"])
    usual, other = (load(web(DRIFT), data).fit(method="mle") for data in (SERIES, scaled))
    assert usual.status == other.status == "ok"
    assert other.loglik == pytest.approx(usual.loglik - 60 * np.log(factor), abs=1e-5)
    columns = ["estimate", "sd"]
    np.testing.assert_allclose(other.parameters[columns] / factor, usual.parameters[columns], rtol=2e-3, atol=1e-5)


def test_a_series_seen_without_error_is_its_own_smoothed_state():
    fit = load(web(DRIFT)).fit(method="mle", set={"r[hare]": 0})
    states = fit.states().set_index("species")
    for column in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(states.loc["hare", column], SERIES["hare"], atol=1e-6)
    assert (states.loc["lynx", "sd"] > 0.05).all()


def test_states_at_known_parameters_have_their_exact_intervals():
    fit = load(web(DRIFT)).fit(method="mle", set={"x0": 0, "growth": 0, "q": 0.3, "r": 0.2})
    steps = np.arange(1, 31)
    prior = 0.09 * np.minimum.outer(steps, steps)
    gain = prior @ np.linalg.inv(prior + 0.04 * np.eye(30))
    mean, sd = gain @ SERIES["lynx"], np.sqrt(np.diag(prior - gain @ prior))
    expected = np.transpose([mean, sd, *stats.norm.interval(0.95, mean, sd)])
    lynx = fit.states().query("species == 'lynx'")
    np.testing.assert_allclose(lynx[["estimate", "sd", "lower", "upper"]], expected, atol=1e-8)


def test_two_intercepts_that_only_add_are_named():
    spec = web({"growth": "births + immigration"})
    spec["parameters"] |= {"births": "flat()", "immigration": "flat()"}
    fit = load(spec).fit(method="mle")
    assert "not identified" in fit.status
    assert set(fit.status.rpartition(": ")[2].split(", ")) == {"births", "immigration"}
    assert set(fit.parameters.index[fit.parameters["sd"].isna()]) == {"births", "immigration"}


def test_residuals_and_r_squared_of_a_walk_seen_without_error():
    """Each value is then predicted by the one before, plus the drift."""
    fit = load(web(DRIFT)).fit(method="mle", set={"r": 0, "x0": 0})
    y = SERIES[["hare", "lynx"]].to_numpy()
    steps = np.diff(y, axis=0, prepend=0)
    errors = steps - steps.mean(axis=0)
    np.testing.assert_allclose(fit.fitted()["one_step_residual"], (errors / errors.std()).ravel(), atol=1e-5)
    assert fit["r_squared"] == pytest.approx(np.corrcoef(y.ravel(), (y - errors).ravel())[0, 1] ** 2)


def test_a_monthly_model_takes_yearly_and_seasonal_effects():
    spec = web(
        {"growth": "bloom", "density": -1, "covariates": {"hare": {"d.snow": 2}}},
        time={"from": "2000-01", "to": "2001-12", "step": "month", "census": "end"},
        parameters={"bloom[season]": {"spring": 1, "else": 0}},
        states={"x[species]": {"initial": 0}},
        observe={},
    )
    spring = np.tile(np.isin(np.arange(1, 13), [3, 4, 5]), 2)
    expected = [spring + 2 * np.repeat(SERIES["snow"][:2].to_numpy(), 12), spring]
    np.testing.assert_allclose(load(spec).simulate().states["x"], np.transpose(expected), atol=1e-12)
