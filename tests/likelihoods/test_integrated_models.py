"""Counts and capture histories in one model, against sums written out here. The data are invented."""

import numpy as np
import pytest
from scipy import special, stats
from support import SHARED, load, needs_shared

import modelspec

SPEC = """
    modelspec: 1
    engine: matrix
    time: {from: 1, to: 5, step: year}
    data: {counts: counts.csv, ringed: {file: ringed.csv, histories: bird}}
    parameters:
      level: normal(0, 1)
      year_sd: half_normal(1)
      effect[year]: normal(0, year_sd)
      young: gamma(8, 16)
    values: {level: 0.3, year_sd: 0.5, effect: [0.4, -0.6, 0.2, 0, 0.1], young: 0.5}
    rates: {survival: plogis(level + effect)}
    states:
      N: {initial: poisson(12), noise: demographic}
      alive[bird]: {marked: ringed.seen}
    transitions:
      live: {from: N, rate: survival}
      breed: {from: N, rate: young, kind: reproduction}
      live_ringed: {from: alive, rate: survival}
    observe:
      counts.y: poisson(N)
      ringed.seen: recapture(alive, 0.7)
"""
COUNTS = [11, 16, 9, 13, 15]
HISTORIES = {"11000": 9, "10000": 5, "11101": 2, "10110": 1, "01000": 8, "01110": 2, "00111": 4, "00100": 3, "00011": 3}
TABLES = {
    "counts": "year,y\n" + "".join(f"{year},{y}\n" for year, y in enumerate(COUNTS, 1)),
    "ringed": "ch,freq\n" + "".join(f"{ch},{freq}\n" for ch, freq in HISTORIES.items()),
}
N = np.arange(50)


def of_histories(survival):
    """Cormack-Jolly-Seber. `survival` has a row for each year, and a column for each point."""
    loglik = 0
    for ch, freq in HISTORIES.items():
        alive, dead = 1, 0
        for t in range(ch.index("1") + 1, len(ch)):
            alive, dead = alive * survival[t - 1], dead + alive * (1 - survival[t - 1])
            alive, dead = (alive * 0.7, 0) if ch[t] == "1" else (alive * 0.3, dead)
        loglik += freq * np.log(alive + dead)
    return loglik


def of_counts(survival, young):
    """The forward algorithm. Each step is read off its generating function, at roots of unity."""
    roots = np.exp(-2j * np.pi * np.arange(49) / 96)[:, None]
    chances = (stats.poisson.pmf(N, 12) * stats.poisson.pmf(COUNTS[0], N))[:, None]
    for y, s in zip(COUNTS[1:], survival):
        of_one = (1 - s + s * roots) * np.exp(young * (roots - 1))
        following = np.polynomial.polynomial.polyval(of_one, chances[:, None], tensor=False)
        chances = np.fft.irfft(following, axis=0)[: len(N)] * stats.poisson.pmf(y, N)[:, None]
    return np.log(np.maximum(chances.sum(axis=0), 1e-300))


@pytest.mark.slow
def test_the_likelihood_given_the_years(tmp_path):
    survival = special.expit(0.3 + np.array([[0.4], [-0.6], [0.2], [0]]))
    truth = (of_histories(survival) + of_counts(survival, 0.5)).item()
    spec = load(tmp_path, SPEC, **TABLES)
    by_particles = spec.loglik(particles=20_000)
    assert by_particles.loglik == pytest.approx(truth, abs=4 * by_particles.se)
    assert spec.loglik(integrate="moments").loglik == pytest.approx(truth, abs=0.1)


@pytest.mark.slow
def test_the_posterior_with_random_years_is_that_of_weighted_draws_from_the_prior(tmp_path):
    random = np.random.default_rng(1)
    level, year_sd = random.normal(size=40_000), np.abs(random.normal(size=40_000))
    young = random.gamma(8, 1 / 16, 40_000)
    survival = special.expit(level + year_sd * random.normal(size=(4, 40_000)))
    weights = special.softmax(of_histories(survival) + of_counts(survival, young))
    fit = load(tmp_path, SPEC, **TABLES).fit(jobs=1)
    assert fit.status == "ok"
    for name, draws in {"level": level, "year_sd": year_sd, "young": young}.items():
        found = fit.to_dict()["parameters"][name]
        error = found["sd"] * np.sqrt(1 / found["ess"] + (weights**2).sum())
        assert found["estimate"] == pytest.approx(weights @ draws, abs=4 * error)


@needs_shared
@pytest.mark.slow
def test_woodchat_has_the_posterior_of_the_book():
    """Schaub & Kery 2022, section 5.4, to a quarter of a standard deviation."""
    fit = modelspec.load(SHARED / "targets" / "woodchat.yaml").fit(jobs=1)
    published = {
        "mean_survival[juv]": 0.301,
        "mean_survival[ad]": 0.542,
        "p": 0.605,
        "mean_brood[yearling]": 2.673,
        "mean_brood[older]": 3.675,
        "count_sd": 13.03,
    }
    assert fit.status == "ok"
    for name, mean in published.items():
        found = fit.to_dict()["parameters"][name]
        assert found["estimate"] == pytest.approx(mean, abs=0.25 * found["sd"])
