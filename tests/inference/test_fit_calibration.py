"""Over small random models whose posterior is known by quadrature, a fit that is called `ok` has the right sds."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import modelspec


def midpoints(low, high, count=160):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def normalised(log_density):
    return np.exp(log_density - special.logsumexp(log_density))


def sd_of(weights, values, squares=None):
    squares = values**2 if squares is None else squares
    return np.sqrt((weights * squares).sum() - (weights * values).sum() ** 2)


def of_records(observed, parameters, **columns):
    spec = {"data": {"d": {"file": "d.csv", "rows": "unit"}}, "parameters": parameters, "observe": {"d.y": observed}}
    return spec, pd.DataFrame(columns)


def of_groups(observed, scale, **columns):
    priors = {"mu": "normal(0, 1.5)", "tau": f"half_normal({scale})", "u[unit]": "normal(mu, tau)"}
    return of_records(observed, priors, **columns)


def sds_of_groups(logliks, scale):
    """`logliks` holds each group's log-likelihood as a function of its effect, which is integrated on a grid too."""
    mu, tau = np.meshgrid(midpoints(-7, 7, 100), midpoints(0, 5 * scale, 70), indexing="ij")
    scores = midpoints(-6, 6, 240)
    effects = mu[..., None] + tau[..., None] * scores
    log_posterior, moments = stats.norm.logpdf(mu, 0, 1.5) + stats.norm.logpdf(tau, 0, scale), []
    for loglik in logliks:
        joint = loglik(effects) - scores**2 / 2
        top = joint.max(axis=-1)
        shares = np.exp(joint - top[..., None])
        total = shares.sum(axis=-1)
        log_posterior += top + np.log(total)
        moments.append([(shares * effects).sum(axis=-1) / total, (shares * effects**2).sum(axis=-1) / total])
    weights = normalised(log_posterior)
    return [sd_of(weights, mu), sd_of(weights, tau), *(sd_of(weights, *each) for each in moments)]


def few_normal_groups(random):
    scale, error = random.uniform(0.5, 1.5), random.uniform(0.3, 1, random.integers(3, 7))
    y = random.normal(0, np.hypot(random.choice([0, 0.1, 0.7]), error))
    logliks = [lambda u, y=y, s=s: -(((y - u) / s) ** 2) / 2 for y, s in zip(y, error)]
    return *of_groups("normal(u, d.error)", scale, y=y, error=error), sds_of_groups(logliks, scale)


def sparse_counts_in_groups(random):
    scale = random.uniform(0.5, 1.2)
    y = random.poisson(np.exp(random.normal(random.uniform(-1, 1), random.choice([0, 0.7]), random.integers(3, 7))))
    return *of_groups("poisson(exp(u))", scale, y=y), sds_of_groups(
        [lambda u, y=y: y * u - np.exp(u) for y in y], scale
    )


def a_rare_event(random):
    y, spread = random.poisson(random.uniform(0.05, 0.6), random.integers(2, 8)), random.uniform(1, 3)
    x = midpoints(-20, 5, 2000)
    weights = normalised(y.sum() * x - len(y) * np.exp(x) + stats.norm.logpdf(x, 0, spread))
    return *of_records("poisson(rate)", {"rate": f"lognormal(0, {spread})"}, y=y), [sd_of(weights, np.exp(x))]


def survival_of_a_few(random):
    x = random.normal(0, 1, random.integers(5, 12))
    y = 1 * (random.random(len(x)) < special.expit(1.5 + 2 * x))
    a, b = np.meshgrid(midpoints(-18, 18), midpoints(-18, 18))
    loglik = -sum(np.logaddexp(0, (1 - 2 * alive) * (a + b * each)) for each, alive in zip(x, y))
    weights = normalised(loglik - (a**2 + b**2) / 18)
    priors = {"a": "normal(0, 3)", "b": "normal(0, 3)"}
    return *of_records("bernoulli(plogis(a + b * d.x))", priors, y=y, x=x), [sd_of(weights, a), sd_of(weights, b)]


def clumped_counts(random):
    y = random.negative_binomial(1, random.uniform(0.3, 0.7), random.integers(4, 12))
    log_mean, log_size = np.meshgrid(midpoints(-7, 7), midpoints(-14, 4))
    mean, size = np.exp(log_mean), np.exp(log_size)
    loglik = sum(stats.nbinom.logpmf(each, size, size / (size + mean)) for each in y)
    weights = normalised(loglik + stats.gamma.logpdf(mean, 2) + log_mean + stats.expon.logpdf(size, 0, 2) + log_size)
    priors = {"m": "gamma(2, 1)", "size": "exponential(0.5)"}
    return *of_records("negative_binomial(m, size)", priors, y=y), [sd_of(weights, mean), sd_of(weights, size)]


def a_short_noisy_walk(random):
    steps = int(random.integers(6, 16))
    process, error = random.permutation([random.choice([0.01, 0.1]), 0.2])
    y = np.cumsum(random.normal(0, process, steps)) + random.normal(0, error, steps)
    times = np.arange(1, steps + 1)
    q, r = np.meshgrid(midpoints(0, 1, 120), midpoints(0, 1, 120))
    covariance = q[..., None, None] ** 2 * np.minimum.outer(times, times) + r[..., None, None] ** 2 * np.eye(steps) + 1
    loglik = -(np.linalg.slogdet(covariance)[1] + np.linalg.solve(covariance, y) @ y) / 2
    spec = {
        "engine": "matrix",
        "time": {"from": 1, "to": steps, "step": "year"},
        "data": {"d": "d.csv"},
        "parameters": {"q": "uniform(0, 1)", "r": "uniform(0, 1)"},
        "states": {"x": {"initial": "normal(0, 1)", "next": "x", "noise": "normal(predicted, q)"}},
        "observe": {"d.y": "normal(x, r)"},
    }
    weights = normalised(loglik)
    return spec, pd.DataFrame({"year": times, "y": y}), [sd_of(weights, q), sd_of(weights, r)]


KINDS = [
    few_normal_groups,
    sparse_counts_in_groups,
    a_rare_event,
    survival_of_a_few,
    clumped_counts,
    a_short_noisy_walk,
]
MODELS = 54


@pytest.mark.slow
def test_a_fit_that_is_ok_has_its_sds_within_a_fifth_and_nearly_all_are_ok():
    errors = {"auto": {}, "laplace": {}}
    for seed in range(MODELS):
        kind = KINDS[seed % len(KINDS)]
        spec, table, exact = kind(np.random.default_rng(seed))
        loaded = modelspec.load({"modelspec": 1, **spec}, data={"d": table})
        for method, found in errors.items():
            fit = loaded.fit(method=method, seed=seed, jobs=1)
            if fit.status == "ok":
                found[kind.__name__, seed] = np.abs(fit.parameters.sd / exact - 1).max()
    for method, found in errors.items():
        print(f"{method}: {len(found)} of {MODELS} are ok; the worst sd is off by {max(found.values(), default=0):.1%}")
        assert not {case: error for case, error in found.items() if not error < 0.2}
    assert len(errors["auto"]) >= 0.9 * MODELS
