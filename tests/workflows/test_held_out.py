"""Held-out responses leak into nothing: change them, and the fit without them is the same."""

import numpy as np
import pytest
from scipy import stats
from validation_cases import RANDOM_WALK, SITES, spec, survey

import modelspec

TABLE = survey().assign(block=lambda table: table.year % 3)
FLAT = {"a": "flat()", "b": "flat()", "s": "positive()"}
TWICE = {"d": "d.csv", "e": {"file": "d.csv", "fill": "interpolate"}}
LOG_COUNTS = {"level[site]": {"initial": "normal(1, 1)", "next": "level", "noise": "normal(predicted, 0.2)"}}

LEAKS = {
    "standardize": {"observe": {"standardize(d.y, time, site)": "normal(a + b * d.x, s)"}},
    "a standardised table": {
        "data": {"d": {"file": "d.csv", "standardize": True}},
        "observe": {"d.y": "normal(a + b * d.x, s)"},
    },
    "mean and sd": {"observe": {"d.y": "normal(a * mean(d.y, time) + b * d.x, s * sd(d.y, time, site))"}},
    "lag": {"observe": {"d.y": "normal(a + b * lag(d.y), s)"}},
    "lead": {"observe": {"d.y": "normal(a + b * lead(d.y), s)"}},
    "a lagged total": {"observe": {"d.y": "normal(a + b * lag(sum(d.y, site)), s)"}},
    "the same file twice": {"data": TWICE, "observe": {"d.y": "normal(a + b * lag(e.y), s)"}},
    "weights": {"observe": {"d.y": {"as": "normal(a + b * d.x, s)", "weights": "abs(lag(d.y))"}}},
    "when": {"observe": {"d.y": {"as": "normal(a + b * d.x, s)", "when": "lag(d.y) > 3"}}},
    "a prior": {
        "parameters": FLAT | {"a": "normal(mean(d.y, time, site), 0.1)", "s": 1},
        "observe": {"d.y": "normal(a + b * d.x, s)"},
    },
    "the Kalman filter": RANDOM_WALK | {"observe": {"d.y - 4": "normal(level, r)"}},
    "guided states": {
        "parameters": {"a": "flat()"},
        "states": LOG_COUNTS,
        "observe": {"d.count": "poisson(exp(level + a * d.x))"},
    },
}


def changed(rows):
    return TABLE.assign(**{name: np.where(rows, 3 * TABLE[name] + 7, TABLE[name]) for name in ("y", "count")})


def validated(table, case, **options):
    return spec(table, **{"parameters": FLAT} | LEAKS[case]).validate(jobs=1, **options)


@pytest.mark.parametrize("case", [case for case in LEAKS if case != "when"])
def test_a_fold_knows_nothing_of_its_own_values(case):
    one, other = (validated(table, case, folds="block")["folds"][0] for table in (TABLE, changed(TABLE.block == 0)))
    assert one["fold"] == "block 0"
    assert one["loglik"] == pytest.approx(other["loglik"], abs=1e-6)
    assert one["parameters"] == pytest.approx(other["parameters"], abs=1e-6)
    assert one["elpd"] > other["elpd"]


@pytest.mark.parametrize("case", ["standardize", "mean and sd", "lag", "when", "the same file twice"])
def test_a_peel_and_its_forecasts_know_nothing_of_later_values(case):
    one, other = (validated(table, case, peels=1)["peels"][0] for table in (TABLE, changed(TABLE.year == 2012)))
    assert one["loglik"] == pytest.approx(other["loglik"], abs=1e-6)
    forecasts = [[row["forecast"] for row in peel["forecasts"]] for peel in (one, other)]
    assert forecasts[0]
    assert forecasts[0] == pytest.approx(forecasts[1], abs=1e-6)


def regression_score(y, x, training, scored):
    slope, intercept = np.polyfit(x[training], y[training], 1)
    errors = y - intercept - slope * x
    return stats.norm(0, np.sqrt((errors[training] ** 2).mean())).logpdf(errors[scored]).sum()


@pytest.mark.parametrize("case", ["standardize", "a standardised table"])
def test_held_out_values_are_standardised_by_the_rest(case):
    found = validated(TABLE, case, folds="site")
    for site, fold in zip(SITES, found["folds"], strict=True):
        training = TABLE.site != site
        z = (TABLE.y - TABLE.y[training].mean()) / TABLE.y[training].std()
        assert fold["elpd"] == pytest.approx(regression_score(z, TABLE.x, training, ~training), abs=1e-3)


def test_a_value_whose_predictor_is_held_out_is_neither_fitted_nor_scored():
    found = validated(TABLE, "lag", folds="block")
    before = TABLE.y.shift(len(SITES))
    held = TABLE.block == 0
    scored = held & before.notna()
    training = ~held & ~held.shift(len(SITES), fill_value=False)
    assert found["folds"][0]["elpd"] == pytest.approx(regression_score(TABLE.y, before, training, scored), abs=1e-3)
    assert "Values that depend on held-out ones are left out of the refits too: up to 12 in a fold." in found.notes


def test_a_peel_of_growth_rates_loses_only_the_last_count():
    model = spec(TABLE, parameters=FLAT, observe={"lead(d.y) - d.y": "normal(a + b * d.y, s)"})
    (peel,) = model.validate(peels=1, jobs=1)["peels"]
    growth = TABLE.y.shift(-len(SITES)) - TABLE.y
    assert peel["elpd"] == pytest.approx(regression_score(growth, TABLE.y, TABLE.year < 2011, TABLE.year == 2011), 1e-4)


def test_a_mean_over_sites_may_itself_be_the_response():
    model = spec(TABLE, parameters=FLAT, observe={"mean(d.y, site)": "normal(a + b * mean(d.x, site), s)"})
    means = TABLE.groupby("year")[["x", "y"]].mean()
    expected = regression_score(means.y, means.x, means.index < 2012, means.index == 2012)
    assert model.validate(folds="future:1", jobs=1).elpd == pytest.approx(expected, abs=1e-3)


def test_a_site_is_not_predicted_from_its_own_mean():
    found = validated(TABLE, "mean and sd", folds="site")
    assert found["elpd"] is None
    assert "12 of them need a mean or an sd of held-out values alone" in found.status


def test_a_value_that_starts_a_state_is_never_held_out():
    states = {"n[site]": {"initial": "d.y", "next": "n + b"}}
    model = spec(TABLE, parameters={"b": "flat()"}, states=states, observe={"d.y": "normal(n, 1)"})
    found = model.validate(folds="site", jobs=1)
    assert found.folds.n_predicted.tolist() == [11, 11, 11]
    assert any("made from 3 values of `d.y`" in note for note in found.notes)


def test_a_response_that_drives_the_states_is_held_out_only_where_it_cannot_reach_the_fit():
    states = {"n[site]": {"initial": 4, "next": "a + b * d.y"}}
    model = spec(TABLE, parameters=FLAT, states=states, observe={"d.y": "normal(n, 1)"})
    with pytest.raises(modelspec.SpecError, match="is observed and also drives the states"):
        model.validate(folds=3, jobs=1)
    for folds in ("site", "future:2"):
        found = model.validate(folds=folds, jobs=1)
        assert found.status == "ok"
        assert found.notes[1:] == []
