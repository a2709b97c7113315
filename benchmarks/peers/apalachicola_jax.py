"""Variant 1 of `apalachicola-oyster` in JAX: one compiled value and gradient, at the priors' medians.

The 324 months are one scan, and all that does not depend on the state is computed outside it.

`gradient` is JAX's best. The spec fixes `Linf_ratio` at 1 and `K_amplitude` at 0, so length at age never
changes: lengths, selectivity and weights are constants, and survival is computed once a year.
`gradient-lengths` gives the same numbers but carries length as a state, as any other setting of those two
would need. `mode` climbs to the posterior mode, to check the model.
"""

import common  # isort: skip

from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm
from scipy.optimize import minimize
from scipy.special import betaincinv, betaln, logit

YEARS = np.arange(1986, 2013)
AUGUST = 7
AREA_M2, K, LINF, LEGAL_LENGTH, SHELL_SURVIVAL, K_SHELL = 2e6, 0.1, 90.0, 76.2, 0.8, 1e-4
LINF_RATIO = 1.0
L0 = LINF * (1 - np.exp(-K * np.arange(1, 37)))
PULSE = np.exp(np.cos(2 * np.pi * (np.arange(1, 13) - 7) / 12))

# theta is logit U0, then the logs of R0, compensation - 1, q_ratio - 1, M0 and the two sets of anomalies.
U0_PRIOR = 2, 30
LOG_MEDIANS = np.concatenate([np.log([5e8, 20, 2, 0.1]), np.zeros(2 * len(YEARS))])
LOG_SDS = np.concatenate([[2, 1, 1, 0.3], np.full(2 * len(YEARS), 0.5)])
MEDIAN = np.concatenate([[logit(betaincinv(*U0_PRIOR, 0.5))], LOG_MEDIANS])


class Data(NamedTuple):
    trips: np.ndarray  # [year]
    pounds: np.ndarray  # [year]
    surveyed: np.ndarray  # indices of the years with a survey
    index: np.ndarray  # [surveyed year, (sublegal, legal)]


def read_data(shared: Path) -> Data:
    fishery = pd.read_csv(shared / "data/apalachicola/fishery.csv", index_col="year").loc[YEARS]
    survey = pd.read_csv(shared / "paper-tables/pine-A2.2-survey.csv", index_col=["class", "year", "bar"])
    index = {}
    for size_class in ("sublegal", "legal"):
        logs = np.log(survey["density"][size_class].unstack("bar"))
        bar_effect = logs.mean()
        index[size_class] = np.exp((logs - bar_effect).mean(axis="columns")) * np.exp(bar_effect).mean()
    index = pd.DataFrame(index)
    trips, pounds = fishery[["trips", "pounds"]].to_numpy(float).T
    return Data(trips, pounds, index.index.to_numpy() - YEARS[0], index.to_numpy())


def selectivity(length):
    return jax.nn.sigmoid((length - LEGAL_LENGTH) / (0.13 / 1.7 * LINF))


def meat(length):
    return (length / 82) ** 3 / 30


def older(newborn, cohorts):
    return jnp.concatenate([jnp.atleast_1d(newborn), cohorts[:-1]])


def project(theta, data: Data, carry_lengths: bool):
    """Exploitation and catch as [year, month], and the counts of each August as [year, class]."""
    u0, positive = jax.nn.sigmoid(theta[0]), jnp.exp(theta[1:])
    r0, compensation, q_ratio, m0 = positive[0], 1 + positive[1], 1 + positive[2], positive[3]
    recruit_anomaly, mortality_anomaly = positive[4:].reshape(2, -1)

    s0, v0 = jnp.exp(-m0 * LINF / L0), selectivity(L0)
    unfished = r0 * jnp.cumprod(older(1.0, s0))
    fished = r0 * jnp.cumprod(older(1.0, s0 * (1 - v0 * u0)))
    cover0, spawners0 = unfished @ L0**2, unfished @ L0**3
    shell_per_oyster = K_SHELL * (1 - s0) * L0**2 / (1 - SHELL_SURVIVAL)
    k_q = (q_ratio - 1) / (fished @ (v0 * meat(L0)))
    crowding = jnp.log(compensation) / cover0

    effort = jnp.repeat(-q_ratio * jnp.log1p(-u0) * data.trips / data.trips.mean(), 12)
    settlement = r0 * compensation / (unfished @ shell_per_oyster) / spawners0
    potential = settlement * jnp.outer(recruit_anomaly, PULSE / PULSE.mean()).ravel()
    mortality = m0 * mortality_anomaly

    def month(n, shell, length, v, survival, effort, potential):
        biomass = jnp.sum(n * (v * meat(length)))
        u = 1 - jnp.exp(-effort / (1 + k_q * biomass))
        recruits = potential * shell * jnp.sum(n * length**3) * jnp.exp(-crowding * jnp.sum(n * length**2))
        shell = SHELL_SURVIVAL * shell + K_SHELL * jnp.sum(n * (1 - survival) * length**2)
        return older(recruits, n * survival * (1 - v * u)), shell, (u, u * biomass, n)

    def fixed_step(state, inputs):
        n, shell, record = month(*state, L0, v0, *inputs)
        return (n, shell), record

    def growing_step(state, inputs):
        (n, shell, length), (mortality, *others) = state, inputs
        linf = LINF * LINF_RATIO / (1 + (LINF_RATIO - 1) * jnp.sum(n * length**2) / cover0)
        survival = jnp.exp(-mortality * linf / length)
        n, shell, record = month(n, shell, length, selectivity(length), survival, *others)
        return (n, shell, (1 - np.exp(-K)) * linf + np.exp(-K) * older(0.0, length)), (*record, length)

    start = fished, fished @ shell_per_oyster
    if carry_lengths:
        inputs = jnp.repeat(mortality, 12), effort, potential
        _, (u, catch, n, lengths) = jax.lax.scan(growing_step, (*start, L0), inputs)
        length = lengths[AUGUST::12]
    else:
        survival = jnp.repeat(jnp.exp(-jnp.outer(mortality, LINF / L0)), 12, axis=0)
        _, (u, catch, n) = jax.lax.scan(fixed_step, start, (survival, effort, potential))
        length = L0
    n, v = n[AUGUST::12], selectivity(length)
    counted = jnp.stack([jnp.sum(n * ((1 - v) * (length >= 20)), 1), jnp.sum(n * v, 1)], axis=1)
    return u.reshape(-1, 12), catch.reshape(-1, 12), counted


def lognormal(observed, median, sd):
    return jnp.sum(norm.logpdf(np.log(observed), jnp.log(median), sd) - np.log(observed))


def log_prior(theta):
    a, b = U0_PRIOR
    u0 = a * jax.nn.log_sigmoid(theta[0]) + b * jax.nn.log_sigmoid(-theta[0]) - betaln(a, b)
    return u0 + norm.logpdf(theta[1:], LOG_MEDIANS, LOG_SDS).sum()


def log_posterior(theta, data: Data, carry_lengths: bool = False):
    _, catch, counted = project(theta, data, carry_lengths)
    survey = lognormal(data.index, counted[data.surveyed] / AREA_M2, 0.2)
    return survey + lognormal(data.pounds, catch.sum(1), np.sqrt(1 / 12)) + log_prior(theta)


def compile_gradient(data: Data, carry_lengths: bool = False):
    return jax.jit(jax.value_and_grad(partial(log_posterior, data=data, carry_lengths=carry_lengths)))


def gradient(arguments, carry_lengths: bool = False) -> dict:
    compiled = compile_gradient(read_data(arguments.shared), carry_lengths)
    seconds, logpost, slope = common.time_gradient(compiled, MEDIAN)
    loglik = logpost - float(log_prior(MEDIAN))
    return {"cpu_seconds": seconds, "logpost": logpost, "loglik": loglik, "gradient_norm": slope}


def mode(arguments) -> dict:
    start = common.cpu_seconds()
    data = read_data(arguments.shared)
    compiled = compile_gradient(data)

    def objective(theta):
        value, slope = compiled(theta)
        return -float(value), -np.asarray(slope)

    options = {"gtol": 1e-4, "hess_inv0": 1e-3 * np.eye(len(MEDIAN))}
    climb = minimize(objective, MEDIAN, jac=True, method="BFGS", options=options)
    seconds = common.cpu_seconds() - start
    exploitation = np.asarray(project(climb.x, data, carry_lengths=False)[0]).mean(1)
    return {
        "cpu_seconds": seconds,
        "logpost": -climb.fun,
        "loglik": -climb.fun - float(log_prior(climb.x)),
        "M0": np.exp(climb.x[4]),
        "mean_U": dict(zip(YEARS.tolist(), exploitation)),
    }


if __name__ == "__main__":
    cases = {"gradient": gradient, "gradient-lengths": partial(gradient, carry_lengths=True), "mode": mode}
    common.run(__doc__, cases)
