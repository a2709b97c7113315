"""The NULL model of `brown-shrimp` by NUTS in NumPyro: effective draws per CPU-second.

States are in the guided form, which has no funnel. With predicted log density m, process variance s2,
observation y of variance t2, gain g = s2 / (s2 + t2) and a standard normal parameter e,

    x = m + g (y - m) + sqrt((1 - g) s2) e,    weighted by N(y; m, s2 + t2);

g is 0 where y is missing. Two more things make this NumPyro's best. Shrimp gain at least two classes a
month and survival is constant, so classes 1-2, then 3-4, then 5-6 can each be computed for all months at
once, with no scan. And classes 5 and 6 feed nothing, so their states integrate out exactly.
"""

import common  # isort: skip

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import nuts
import shrimp

INITIAL_MEAN, INITIAL_VARIANCE = np.log(500), 9.0


def model(log_density):
    seen, y = ~np.isnan(log_density), np.nan_to_num(log_density)
    settlement = numpyro.sample("settlement", dist.Uniform(0, 10000).expand([3, 4]))
    process_variance = numpyro.sample("process_variance", dist.Uniform(0.001, 10))
    observation_variance = numpyro.sample("observation_variance", dist.Uniform(0.001, 10))
    alpha = numpyro.sample("alpha", dist.Uniform(0, 1))
    gamma = numpyro.sample("gamma", dist.Dirichlet(np.ones(3)))
    e = numpyro.sample("e", dist.Normal().expand([4, shrimp.MONTHS]))

    variance = jnp.where(np.arange(shrimp.MONTHS) == 0, INITIAL_VARIANCE, process_variance)
    total = variance + observation_variance
    gain = seen * variance / total

    def log_mean(*arrivals):
        """What arrives in one month is the next month's prediction."""
        return jnp.pad(jnp.log(jnp.stack(arrivals)[:, :-1]), ((0, 0), (1, 0)), constant_values=INITIAL_MEAN)

    def density(m, rows):
        return jnp.exp(m + gain[rows] * (y[rows] - m) + jnp.sqrt((1 - gain[rows]) * variance) * e[rows])

    s1, s2, s3 = settlement @ np.eye(4)[:, shrimp.SEASON]
    two, three, four = alpha * gamma
    small = log_mean(s1, s2)
    n1, n2 = density(small, slice(0, 2))
    medium = log_mean(s3 + two * n1, three * n1 + two * n2)
    n3, n4 = density(medium, slice(2, 4))
    large = log_mean(four * n1 + three * n2 + two * n3, four * n2 + three * n3 + two * n4)
    predicted = jnp.concatenate([small, medium, large])
    numpyro.sample("y", dist.Normal(predicted, jnp.sqrt(total)).mask(seen), obs=y)


def null(arguments) -> dict:
    conditioned = partial(model, shrimp.read_log_density(arguments.shared))
    return nuts.sample(conditioned, shrimp.name_draws, arguments)


if __name__ == "__main__":
    common.run(__doc__, {"null": null}, **common.SAMPLING)
