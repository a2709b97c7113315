"""Rescaling the data's units, or reordering rows and labels, changes no conclusion of a fit."""

import numpy as np
import pandas as pd
import pytest

import modelspec

SITES = ["north", "east", "south", "unvisited"]


def records(random):
    """Three sites of four have data. In the south every animal lives, so one estimate runs to infinity."""
    site = np.repeat(SITES[:3], random.integers(12, 20, 3))
    x = random.normal(random.uniform(0, 300), 1, len(site))
    effect = (x - x.mean()) * random.uniform(0.2, 0.6) + (site == "east")
    alive = np.where(site == "south", 1, random.random(len(site)) < 0.5)
    return pd.DataFrame({"site": site, "x": x, "mass": 5 + effect + random.normal(0, 1, len(site)), "alive": alive})


def fitted(observe, parameters, table, sites=SITES, **options):
    spec = {
        "modelspec": 1,
        "axes": {"site": list(sites)},
        "data": {"d": {"file": "d.csv", "rows": "record"}},
        "parameters": parameters,
        "observe": observe,
    }
    return modelspec.load(spec, data={"d": table}).fit(jobs=1, **options)


def disguised(table, random):
    """The table in other units and another order; the units of `x` and `mass`; and another order of the labels."""
    x_unit, mass_unit = 10 ** random.uniform(-9, 9, 2)
    changed = table.assign(x=table.x * x_unit, mass=table.mass * mass_unit).iloc[random.permutation(len(table))]
    return changed, x_unit, mass_unit, map(str, random.permutation(SITES))


def verdict(fit):
    found = fit["diagnostics"]
    return fit.status == "ok", fit.k, *(set(found[key]) for key in ("at_bound", "idle"))


def assert_same_table(plain, other, units, tolerance):
    """Every figure agrees to within a share of that parameter's sd, or of its one limit."""
    for name, row in plain.parameters.iterrows():
        unit = units[name.partition("[")[0]]
        columns = ["estimate", "sd", "lower", "upper"] if row.sd > 0 else ["sd", "lower", "upper"]
        width = row.sd if row.sd > 0 else np.nan_to_num(abs(row.lower))
        found = other.parameters.loc[name, columns].astype(float) / unit
        np.testing.assert_allclose(found, row[columns].astype(float), atol=tolerance * width, err_msg=name)


@pytest.mark.parametrize("seed", range(10))
def test_a_regression(seed):
    random = np.random.default_rng(seed)
    model = {"d.mass": "normal(a[site=d.site] + b * d.x, s)"}, {"a[site]": "flat()", "b": "flat()", "s": "positive()"}
    table = records(random)
    changed, x_unit, mass_unit, sites = disguised(table, random)
    plain, other = fitted(*model, table), fitted(*model, changed, sites)
    assert verdict(plain) == verdict(other) == (True, 5, set(), {"a[unvisited]"})
    assert other.loglik + len(table) * np.log(mass_unit) == pytest.approx(plain.loglik, abs=1e-5)
    assert_same_table(plain, other, {"a": mass_unit, "b": mass_unit / x_unit, "s": mass_unit}, 0.01)


@pytest.mark.parametrize("seed", range(10))
def test_a_logistic_regression_with_an_estimate_at_infinity(seed):
    random = np.random.default_rng(100 + seed)
    model = {"d.alive": "bernoulli(plogis(a[site=d.site] + b * d.x))"}, {"a[site]": "flat()", "b": "flat()"}
    table = records(random)
    changed, x_unit, _, sites = disguised(table, random)
    plain, other = fitted(*model, table), fitted(*model, changed, sites)
    assert verdict(plain) == verdict(other) == (False, 4, {"a[south]"}, {"a[unvisited]"})
    assert other.loglik == pytest.approx(plain.loglik, abs=1e-5)
    assert_same_table(plain, other, {"a": 1, "b": 1 / x_unit}, 0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_posterior_whose_priors_are_rescaled_with_the_data(seed):
    random = np.random.default_rng(200 + seed)
    table = records(random)
    changed, _, unit, sites = disguised(table, random)

    def model(unit):
        priors = {"a[site]": f"normal({5 * unit:.17e}, {2 * unit:.17e})", "s": f"half_normal({2 * unit:.17e})"}
        return {"d.mass": "normal(a[site=d.site], s)"}, priors

    plain, other = fitted(*model(1), table), fitted(*model(unit), changed, sites)
    assert (plain.method, plain.status, plain.k) == (other.method, other.status, other.k) == ("nuts", "ok", 4)
    assert other["log_evidence"] + len(table) * np.log(unit) == pytest.approx(plain["log_evidence"], abs=0.1)
    assert_same_table(plain, other, {"a": unit, "s": unit}, 0.4)  # an HDI's end has a Monte Carlo error of 0.1 sd
