"""N-mixture models with covariates and gaps, against sums written out here. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import modelspec
from modelspec.errors import SpecError

SITES, VISITS = 30, 3
N = np.arange(400)[:, None]
_random = np.random.default_rng(1)
FOREST, WIND = _random.normal(size=SITES), _random.normal(size=(SITES, VISITS))
MEAN = np.exp(1.2 + 0.5 * FOREST)
COUNTS = _random.binomial(_random.poisson(MEAN)[:, None], 0.3, (SITES, VISITS)).astype(float)
COUNTS[0] = 0
COUNTS[1] = COUNTS[2, 1] = COUNTS[3, 0] = COUNTS[4, 2] = np.nan
ABUNDANCES = {
    "poisson(lambda)": stats.poisson(MEAN).pmf(N),
    "negative_binomial(lambda, 1.5)": stats.nbinom(1.5, 1.5 / (1.5 + MEAN)).pmf(N),
    "zero_inflated(0.2, poisson(lambda))": 0.2 * (N == 0) + 0.8 * stats.poisson(MEAN).pmf(N),
}


def surveys(abundance, observe, counts=COUNTS):
    site, visit = np.indices(counts.shape).reshape(2, -1) + 1
    spec = {
        "modelspec": 1,
        "axes": {"site": "sites.site", "visit": {"from": 1, "to": VISITS}},
        "data": {"sites": "sites.csv", "d": "d.csv"},
        "parameters": {"a": "flat()", "b": "flat()", "N[site]": abundance},
        "values": {"a": 1.2, "b": -0.4},
        "rates": {"lambda": "exp(a + 0.5 * sites.forest)", "p": "plogis(b - 0.6 * d.wind)", "q": "plogis(b)"},
        "observe": {"d.y": observe},
    }
    sites = pd.DataFrame({"site": np.arange(SITES) + 1, "forest": FOREST, "freq": 1 + np.arange(SITES) % 3})
    visits = pd.DataFrame({"site": site, "visit": visit, "y": counts.ravel(), "wind": WIND.ravel()})
    return modelspec.load(spec, data={"sites": sites, "d": visits})


@pytest.mark.parametrize("abundance", list(ABUNDANCES)[1:])
def test_repeated_counts(abundance):
    seen = np.nansum(stats.binom.logpmf(COUNTS, N[..., None], special.expit(-0.4 - 0.6 * WIND)), axis=-1)
    expected = np.log((ABUNDANCES[abundance] * np.exp(seen)).sum(axis=0)).sum()
    assert surveys(abundance, "binomial(N, p)").loglik().loglik == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("abundance", list(ABUNDANCES)[:2])
def test_removals_are_a_multinomial_with_a_class_of_the_unseen(abundance):
    p = special.expit(-0.4 - 0.6 * WIND)
    chances = np.where(np.isnan(COUNTS), 0, p * np.cumprod(1 - p, axis=1) / (1 - p))
    counts = np.nan_to_num(COUNTS)
    unseen = N - counts.sum(axis=1)
    ways = special.gammaln(N + 1) - special.gammaln(np.maximum(unseen, 0) + 1) - special.gammaln(counts + 1).sum(axis=1)
    seen = ways + special.xlogy(counts, chances).sum(axis=1) + unseen * np.log1p(-chances.sum(axis=1))
    expected = np.log((ABUNDANCES[abundance] * np.exp(seen) * (unseen >= 0)).sum(axis=0)).sum()
    spec = surveys(abundance, "multinomial(N, p * survivorship(1 - p, visit))")
    assert spec.loglik().loglik == pytest.approx(expected, abs=1e-6)


def test_simulated_removals_come_from_those_that_are_left():
    spec = surveys("discrete_uniform(4, 4)", "multinomial(N, q * (1 - q)^(visit - 1))", np.ones((SITES, VISITS)))
    counts = spec.simulate(replicates=100, seed=1).observations["d.y"].values.reshape(-1, VISITS)
    q = special.expit(-0.4)
    chances = q * (1 - q) ** np.arange(VISITS)
    assert counts.sum(axis=1).max() == 4
    assert counts.mean(axis=0) == pytest.approx(4 * chances, abs=4 / np.sqrt(len(counts)))
    assert np.cov(counts.T) == pytest.approx(4 * (np.diag(chances) - np.outer(chances, chances)), abs=0.08)


def test_weights_cannot_stand_for_sites_with_one_history():
    with pytest.raises(SpecError, match="cannot stand for several sites"):
        surveys("bernoulli(0.5)", {"as": "bernoulli(N * p)", "weights": "sites.freq"}, np.sign(COUNTS)).loglik()
