"""Variant 1 of `estuary-food-web` by NUTS in NumPyro: effective draws per CPU-second, whole process.

States are in the guided form of `shrimp_numpyro.py`, which beat both a centred form with no scan and a dense
metric. Each species' intercept is sampled as its growth at typical values of its regressors; that shear
has Jacobian 1, and takes away the intercept's correlation with every slope. The effects are read from the
spec's own tables, and covariates enter as one matrix product outside the scan.
"""

import common  # isort: skip

from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import nuts
import yaml

LONGEST_LAG = 5
SIGNS = {"helps": 1, "harms": -1}


class Term(NamedTuple):
    """A coefficient: its name and prior, the species that it acts on and the regressor that it multiplies."""

    name: str
    prior: str
    response: int
    regressor: int


class FoodWeb(NamedTuple):
    species: list[str]
    log_abundance: np.ndarray  # [year, species], NaN where missing
    error_sd: np.ndarray  # [year, species]
    covariates: np.ndarray  # [year, column]: the trend, then the environment
    terms: list[Term]  # regressors are the states at lag 1, 2, ..., then the covariates


def read_food_web(shared: Path) -> FoodWeb:
    spec = yaml.safe_load((shared / "specs/estuary-food-web.yaml").read_text())
    table = np.genfromtxt(shared / "data/estuary/annual.csv", delimiter=",", names=True)
    species, mar = spec["axes"]["species"], spec["mar"]
    lags = mar["$autoregression"]["with"]["lags"]
    interactions = mar["$food_web"]["with"]["interactions"]
    effects = mar["$environment"]["with"]["covariates"]

    sources = sorted({source for row in effects.values() for source in row})
    environment = np.column_stack([table[source.removeprefix("env.")] for source in sources])
    scores = (environment - np.nanmean(environment, 0)) / np.nanstd(environment, 0, ddof=1)
    covariates = np.column_stack([np.arange(len(table)), np.nan_to_num(scores)])

    terms, trend = [], LONGEST_LAG * len(species)
    for i, name in enumerate(species):
        terms.append(Term(f"growth_trend[{name}]", "harms", i, trend))
        for lag in range(lags.get(name, lags["else"])):
            terms.append(Term(f"density[{name},{lag + 1}]", "normal", i, lag * len(species) + i))
        for source, prior in interactions.get(name, {}).items():
            terms.append(Term(f"interactions[{name},{source}]", prior, i, species.index(source)))
        for source, prior in effects.get(name, {}).items():
            terms.append(Term(f"covariates[{name},{source}]", prior, i, trend + 1 + sources.index(source)))
    terms.sort(key=lambda term: term.prior not in SIGNS)

    abundance = np.column_stack([table[name] for name in species])
    error = np.column_stack([table[f"{name}_se"] for name in species])
    return FoodWeb(species, np.log(abundance), error / abundance, covariates, terms)


def model(web: FoodWeb):
    years, count = web.log_abundance.shape
    seen = ~np.isnan(web.log_abundance)
    typical = np.nanmean(web.log_abundance, 0)
    y, error_sd = np.where(seen, web.log_abundance, typical), np.where(seen, web.error_sd, 1.0)

    signs = np.array([SIGNS[term.prior] for term in web.terms if term.prior in SIGNS])
    sds = np.array([{"normal": 1, "either": np.sqrt(1000)}[term.prior] for term in web.terms[len(signs) :]])
    signed = numpyro.sample("signed", dist.Weibull(1.0, 2.0).expand([len(signs)]))
    unsigned = numpyro.sample("unsigned", dist.Normal(0, sds))
    values = numpyro.deterministic("coefficients", jnp.concatenate([signs * (signed - 0.55), unsigned]))
    process_sd = numpyro.sample("process_sd", dist.Uniform(0.01, 10).expand([count]))
    initial = numpyro.sample("initial", dist.Normal(1, 2).expand([count]))

    centre = np.concatenate([np.tile(typical, LONGEST_LAG), web.covariates.mean(0)])
    cells = tuple(np.array([(term.regressor, term.response) for term in web.terms]).T)
    matrix = jnp.zeros((len(centre), count)).at[cells].set(values)
    level = numpyro.sample("level", dist.ImproperUniform(dist.constraints.real, (), (count,)))
    growth = numpyro.deterministic("growth_1967", level - centre @ matrix)
    numpyro.factor("growth_prior", dist.Normal().log_prob(growth).sum())

    e = numpyro.sample("e", dist.Normal().expand([years, count]))
    total = process_sd**2 + error_sd**2
    gain = seen * process_sd**2 / total
    shift = gain * y + jnp.sqrt(1 - gain) * process_sd * e
    outside = growth + web.covariates @ matrix[LONGEST_LAG * count :]
    inside = matrix[: LONGEST_LAG * count] + np.eye(LONGEST_LAG * count, count)

    def step(past, inputs):
        outside, keep, shift = inputs
        m = past @ inside + outside
        return jnp.concatenate([keep * m + shift, past[:-count]]), m

    _, m = jax.lax.scan(step, jnp.tile(initial, LONGEST_LAG), (outside, 1 - gain, shift))
    numpyro.sample("y", dist.Normal(m, jnp.sqrt(total)).mask(seen), obs=y)


def name_draws(web: FoodWeb, samples: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    named = {term.name: samples["coefficients"][..., i] for i, term in enumerate(web.terms)}
    for site in ("growth_1967", "process_sd"):
        named |= {f"{site}[{name}]": samples[site][..., i] for i, name in enumerate(web.species)}
    return named


def full(arguments) -> dict:
    web = read_food_web(arguments.shared)
    return nuts.sample(
        partial(model, web),
        partial(name_draws, web),
        arguments.draws,
        arguments.seed,
        init_strategy=numpyro.infer.init_to_uniform(radius=0.5),  # keeps the first dynamics tame
        max_tree_depth=(6, 8),  # in warm-up, then after: deep trees are wasted before the metric is known
    )


if __name__ == "__main__":
    common.run(__doc__, {"full": full}, draws=(1000, "draws in each of four chains"))
