"""Simulated counts at three sites, small specs of them, and the densities that check their validation."""

import numpy as np
import pandas as pd
from scipy import stats

import modelspec

YEARS = np.arange(2001, 2013)
SITES = ["A", "B", "C"]


def survey(seed=3):
    """SIMULATED: `x` is a covariate, `y` a regression on it, `walk` a noisy random walk, and `count` Poisson."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame([(year, site) for year in YEARS for site in SITES], columns=["year", "site"])
    table["x"] = random.normal(size=len(table))
    table["y"] = 4 + 0.8 * table.x + random.normal(size=len(table))
    states = random.normal(0, 0.6, (len(YEARS), len(SITES))).cumsum(axis=0).ravel()
    table["walk"] = states + random.normal(0, 0.5, len(table))
    table["count"] = random.poisson(3.0, len(table)).astype(float)
    return table


def spec(table, **sections):
    written = {
        "modelspec": 1,
        **({"engine": "mar"} if "states" in sections else {}),
        "time": {"from": 2001, "to": 2012, "step": "year"},
        "axes": {"site": SITES},
        "data": {"d": "d.csv"},
        **sections,
    }
    return modelspec.load(written, data=dict.fromkeys(written["data"], table))


REGRESSION = {
    "parameters": {"a": "normal(0, 5)", "b": "normal(0, 2)"},
    "observe": {"d.y": "normal(a + b * d.x, 1)"},
}
RANDOM_WALK = {
    "parameters": {"q": "positive()", "r": "positive()"},
    "values": {"q": 0.5, "r": 0.5},
    "rates": {"total": "sum(level, site) + 20"},
    "states": {"level[site]": {"initial": "normal(0, 1)", "next": "level", "noise": "normal(predicted, q)"}},
    "observe": {"d.walk": "normal(level, r)"},
    "outputs": ["total"],
}


def normal_density(values, covariance, rows):
    """The log density of some rows of a normal vector with mean 0."""
    rows = np.asarray(rows)
    return stats.multivariate_normal(cov=covariance[np.ix_(rows, rows)]).logpdf(np.asarray(values)[rows])


def predictive(values, covariance, training, scored):
    return normal_density(values, covariance, training | scored) - normal_density(values, covariance, training)


def regression_covariance(table):
    return 25 + 4 * np.outer(table.x, table.x) + np.eye(len(table))


def walk_covariance(table, q, r):
    steps = (table.year - YEARS[0]).to_numpy()
    same_site = np.equal.outer(table.site.to_numpy(), table.site.to_numpy())
    return same_site * (1 + q**2 * np.minimum.outer(steps, steps)) + r**2 * np.eye(len(table))
