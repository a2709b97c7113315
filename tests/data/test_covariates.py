"""Standardising covariates, filling their gaps, and multiple imputation."""

import numpy as np
import pandas as pd
import pytest

import modelspec
from modelspec import SpecError
from modelspec.build.loaded_spec import LoadedSpec
from modelspec.build.scope import BuildOptions
from modelspec.graph.evaluate import evaluate
from modelspec.report import screens

RANDOM = np.random.default_rng(1)
TRUE_RAIN = RANDOM.normal(10, 2, 20)
GAPS = np.isin(np.arange(20), [0, 5, 6, 12])
RAIN = np.where(GAPS, np.nan, TRUE_RAIN)
TABLE = pd.DataFrame(
    {"time": range(1, 21), "rain": RAIN, "rain_se": 0.5, "y": 0.7 * TRUE_RAIN + RANDOM.normal(0, 0.3, 20)}
)


def loaded(table=TABLE, **entry):
    """y is a regression on rain, with a total error variance of 0.25."""
    spec = {
        "modelspec": 1,
        "engine": "mar",
        "time": {"from": 1, "to": 20, "census": "end"},
        "data": {"survey": "d.csv", "env": {"file": "d.csv", **entry}},
        "states": {"x": {"initial": 0, "noise": "normal(predicted, 0.4)"}},
        "mar": {"density": -1, "covariates": {"env.rain": "flat()"}},
        "observe": {"survey.y": "normal(x, 0.3)"},
    }
    return LoadedSpec.open(spec).changed({"survey": table, "env": table})


def rain(loaded, imputation=None):
    model = loaded.model(loaded.variant(None, None), BuildOptions(imputation=imputation), strict=False)
    return evaluate(model.tables["env"].column("rain"))


def test_gaps_take_the_mean():
    np.testing.assert_allclose(rain(loaded(fill="mean")), np.where(GAPS, np.nanmean(RAIN), RAIN))


def test_gaps_are_interpolated_and_the_ends_held_level():
    expected = pd.Series(RAIN).interpolate(limit_direction="both")
    np.testing.assert_allclose(rain(loaded(fill="interpolate")), expected)


def test_standardising_comes_before_filling():
    expected = np.nan_to_num((RAIN - np.nanmean(RAIN)) / np.nanstd(RAIN, ddof=1))
    np.testing.assert_allclose(rain(loaded(fill="mean", standardize=True)), expected, atol=1e-12)


def test_gaps_are_drawn_from_the_column_and_errors_from_their_standard_errors():
    uncertain, sd = loaded(fill="draw", standardize=True, se={"rain": "rain_se"}), np.nanstd(RAIN, ddof=1)
    draws = np.array([rain(uncertain, (1, i)) for i in range(100)])
    scores = (draws - np.nan_to_num((RAIN - np.nanmean(RAIN)) / sd)) / np.where(GAPS, 1, 0.5 / sd)
    for part in (scores[:, GAPS], scores[:, ~GAPS]):
        assert part.mean() == pytest.approx(0, abs=4 / np.sqrt(part.size))
        assert part.std() == pytest.approx(1, abs=3 / np.sqrt(part.size))


def test_the_response_has_no_say_in_the_draws():
    other = TABLE.assign(y=-TABLE["y"])
    np.testing.assert_array_equal(rain(loaded(fill="draw"), (1, 0)), rain(loaded(other, fill="draw"), (1, 0)))


@pytest.mark.parametrize("method", ["mle", "laplace", "nuts"])
def test_fits_of_the_completed_tables_are_pooled_by_rubins_rule(method):
    uncertain = loaded(fill="draw", se={"rain": "rain_se"})
    completed = np.array([rain(uncertain, (1, i)) for i in range(4)])
    information = (completed**2).sum(axis=1)
    slopes, variances = completed @ TABLE["y"].to_numpy() / information, 0.25 / information
    sd = np.sqrt(variances.mean() + (1 + 1 / 4) * slopes.var(ddof=1))

    fit = modelspec.ModelSpec(uncertain).fit(method=method, imputations=4, jobs=1)
    found = fit.parameters.loc["covariates[env.rain]"]
    error = 0.05 * sd if method == "nuts" else 1e-6
    assert fit.status == "ok"
    assert fit["diagnostics"]["imputation_status"] == ["ok"] * 4
    assert (found["estimate"], found["sd"]) == pytest.approx((slopes.mean(), sd), abs=error)
    draws = fit.draws["posterior"]["covariates"].to_numpy().reshape(4, -1)
    np.testing.assert_allclose(draws.mean(axis=1), slopes, atol=0.2 * np.sqrt(variances.max()))
    assert np.isfinite(fit.states()["upper"]).all()
    screen = "\n".join(screens.of_fit(fit._stored, fit["outputs"]))
    assert ("chains of" in screen) == (method == "nuts")


@pytest.mark.parametrize(
    ("values", "entry", "words"),
    [
        (3.0, {"standardize": True}, "`env.rain` is constant"),
        (np.nan, {"standardize": True}, "`env.rain` is missing at every time"),
        (np.nan, {"fill": "mean"}, "`env.rain` is missing at every time"),
        (np.nan, {"fill": "interpolate"}, "`env.rain` is missing at every time"),
    ],
)
def test_a_covariate_that_says_nothing_is_named(values, entry, words):
    with pytest.raises(SpecError, match=words):
        rain(loaded(TABLE.assign(rain=values), **entry))
