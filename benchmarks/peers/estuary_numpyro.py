"""Variant 1 of `estuary-food-web` by NUTS in NumPyro: effective draws per CPU-second.

States are in the guided form of `shrimp_numpyro.py`, which beat both a centred form with no scan and a dense
metric. Each species' intercept is sampled as its growth at typical values of its regressors; that shear
has Jacobian 1, and takes away the intercept's correlation with every slope. The effects are read from the
spec's own tables, and covariates enter as one matrix product outside the scan.
"""

import common  # isort: skip

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import nuts
from estuary import LONGEST_LAG, SDS, SIGNS, FoodWeb, name_draws, read_food_web


def model(web: FoodWeb):
    years, count = web.log_abundance.shape
    seen = ~np.isnan(web.log_abundance)
    typical = np.nanmean(web.log_abundance, 0)
    y, error_sd = np.where(seen, web.log_abundance, typical), np.where(seen, web.error_sd, 1.0)

    signs = np.array([SIGNS[term.prior] for term in web.terms if term.prior in SIGNS])
    sds = np.array([SDS[term.prior] for term in web.terms[len(signs) :]])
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


def full(arguments) -> dict:
    web = read_food_web(arguments.shared)
    return nuts.sample(
        partial(model, web),
        partial(name_draws, web),
        arguments,
        init_strategy=numpyro.infer.init_to_uniform(radius=0.5),  # keeps the first dynamics tame
        max_tree_depth=(6, 8),  # in warm-up, then after: deep trees are wasted before the metric is known
    )


if __name__ == "__main__":
    common.run(__doc__, {"full": full}, **common.SAMPLING)
