"""Four chains of NumPyro's NUTS, one after another, compiled once."""

import common  # isort: skip

import os
from collections.abc import Callable
from functools import partial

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


def sample(model: Callable, name_draws: Callable, arguments, **settings) -> dict:
    """Samples `model` twice, and summarises the draws that `name_draws` picks out.

    The cold time is that of the whole process up to the first run's last draw. The warm time is that of the second
    run of the compiled chains alone, which makes the same draws.
    """
    compiled = []

    def in_turn(chain):
        """Like NumPyro's "sequential", which compiles every chain anew and takes twice as long."""
        chains = jax.jit(lambda inputs: jax.lax.map(chain, inputs))

        def run(inputs):
            compiled.append(partial(chains, inputs))
            return chains(inputs)

        return run

    mcmc = MCMC(
        NUTS(model, **settings),
        num_warmup=arguments.warmup,
        num_samples=arguments.draws,
        num_chains=CHAINS,
        chain_method=in_turn,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(arguments.seed), extra_fields=("num_steps",))
    samples = {site: np.asarray(x) for site, x in mcmc.get_samples(group_by_chain=True).items()}
    cold_seconds = common.cpu_seconds()
    jax.block_until_ready(compiled[0]())
    warm_seconds = common.cpu_seconds() - cold_seconds

    from draws import summarise  # after the clock has stopped, since scipy.stats is slow to import

    extra = mcmc.get_extra_fields(group_by_chain=True)
    return {
        "divergences": int(np.sum(np.asarray(extra["diverging"]))),
        "gradients_per_draw": float(np.mean(np.asarray(extra["num_steps"]))),
        **summarise(name_draws(samples), cold_seconds, warm_seconds),
    }
