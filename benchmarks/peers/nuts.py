"""Four chains of NumPyro's NUTS, one after another, compiled once."""

import common  # isort: skip

import os
from collections.abc import Callable

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

CHAINS = 4

# XLA reads these at its first computation. Without library calls for small arrays, the whole sampler is one
# kernel and runs twice as fast; lighter optimisation wins back some of the time that takes to compile.
os.environ["XLA_FLAGS"] += (
    " --xla_cpu_experimental_ynn_fusion_type="
    " --xla_backend_optimization_level=1"
    " --xla_cpu_parallel_codegen_split_count=1"
)


def sample(model: Callable, name_draws: Callable, draws: int, seed: int, **settings) -> dict:
    """Sample `model` after 1000 steps of warm-up, and summarise the draws that `name_draws` picks out.

    The clock covers the whole process, imports and compilation included, up to the last draw.
    """
    mcmc = MCMC(
        NUTS(model, **settings),
        num_warmup=1000,
        num_samples=draws,
        num_chains=CHAINS,
        # In turn, like "sequential", which compiles every chain anew and takes twice as long.
        chain_method=lambda chain: jax.jit(lambda inputs: jax.lax.map(chain, inputs)),
        progress_bar=False,
    )
    mcmc.run(jax.random.key(seed), extra_fields=("num_steps",))
    samples = {site: np.asarray(x) for site, x in mcmc.get_samples(group_by_chain=True).items()}
    seconds = common.cpu_seconds()

    from draws import summarise  # after the clock has stopped, since scipy.stats is slow to import

    extra = mcmc.get_extra_fields(group_by_chain=True)
    return {
        "divergences": int(np.sum(np.asarray(extra["diverging"]))),
        "gradients_per_draw": float(np.mean(np.asarray(extra["num_steps"]))),
        **summarise(name_draws(samples), seconds),
    }
