"""The Tomales oyster grid in JAX: its posterior modes, and the cost of one gradient.

`sweep` times reading the data, then compiling each variant and climbing from six starts by BFGS.
`gradient` times one compiled value and gradient of the log posterior, at the priors' medians.

Growth kernels are computed once, outside JAX. Pooled growth moves all sites by one matrix product,
survival is computed once for the spin-up (and once in all when mortality is constant), and the
likelihood takes logarithms only where oysters were counted. Low-rank kernels were no clear gain in XLA.
"""

import common  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
import tomales
from scipy.optimize import minimize

STARTS = 6


class Posterior:
    """One variant's log posterior, as a function of a flat vector on the unconstrained scale."""

    def __init__(self, variant: tomales.Variant, survey: tomales.Survey, kernels: tomales.Kernels):
        blocks = tomales.priors(variant)
        self.survey, self.kernels = survey, kernels
        self.names = np.array([name for name, (mean, _) in blocks.items() for _ in mean])
        self.median = np.concatenate([mean for mean, _ in blocks.values()])
        self.sd = np.array([blocks[name][1] for name in self.names])
        self.value_and_gradient = jax.jit(jax.value_and_grad(self.logpost))

    def block(self, theta, name):
        where = np.flatnonzero(self.names == name)
        return theta[where[0] : where[-1] + 1]

    def rate(self, theta, name):
        """A rate as [time, site, 1]. Row 0 is the spin-up's; a yearly rate has the years after it."""
        intercept, space = self.block(theta, f"{name}.intercept"), jnp.zeros_like(self.kernels.distance)
        if len(intercept) > 1:
            intercept = jnp.concatenate([intercept.mean(keepdims=True), intercept])
        if f"{name}.slope" in self.names:
            space = self.block(theta, f"{name}.slope") * self.kernels.distance
        if f"{name}.curvature" in self.names:
            offset = self.kernels.distance - self.block(theta, f"{name}.centre")
            space = self.block(theta, f"{name}.curvature") * offset**2
        return jnp.exp(intercept[:, None] + space)[..., None]

    def grow(self, n):
        growth = self.kernels.growth
        return n @ growth[0] if len(growth) == 1 else jnp.einsum("si,sij->sj", n, growth)

    def loglik(self, theta):
        survey, adult = self.survey, self.kernels.adult
        survival = jnp.exp(-adult * self.rate(theta, "adult") - (1 - adult) * self.rate(theta, "juvenile"))
        settlers = self.rate(theta, "recruits") * self.kernels.recruit_sizes

        def step(n, rates):
            n = self.grow(n * rates[0]) + rates[1]
            return n, n

        def by_year(rate):
            return jnp.broadcast_to(rate[-tomales.YEARS :], (tomales.YEARS, *rate.shape[1:]))

        held = survival[0], settlers[0]
        n, _ = jax.lax.scan(lambda n, _: (step(n, held)[0], None), settlers[0], length=tomales.SPIN_UP - 1)
        _, path = jax.lax.scan(step, n, (by_year(survival), by_year(settlers)))
        density = path[survey.years] + jnp.exp(theta[0])
        seen = np.flatnonzero(survey.counts)
        counted = survey.counts.ravel()[seen] @ jnp.log(density.ravel()[seen])
        return counted - jnp.sum(survey.quadrats[..., None] * density) + survey.constant

    def logprior(self, theta):
        constant = np.log(self.sd * np.sqrt(2 * np.pi)).sum()
        return -0.5 * (((theta - self.median) / self.sd) ** 2).sum() - constant

    def logpost(self, theta):
        return self.loglik(theta) + self.logprior(theta)

    def mode(self, random: np.random.Generator) -> np.ndarray:
        """The best end of six climbs: from the medians, and from five points scattered about them.

        Slopes and curvatures multiply kilometres and their squares, so they are scaled to match.
        """
        scales = {"slope": 0.1, "curvature": 0.03}
        scale = self.sd * np.array([scales.get(name.split(".")[-1], 1.0) for name in self.names])

        def objective(z):
            value, gradient = map(np.asarray, self.value_and_gradient(self.median + scale * z))
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                return 1e100, np.zeros_like(z)
            return -float(value), -gradient * scale

        starts = random.standard_normal((STARTS, len(scale)))
        starts[0] = 0
        # The data are far more precise than the priors, so BFGS begins from a narrow guess.
        options = {"gtol": 0.03, "hess_inv0": 0.02 * np.eye(len(scale))}
        climbs = [minimize(objective, z, jac=True, method="BFGS", options=options) for z in starts]
        return self.median + scale * min(climbs, key=lambda climb: climb.fun).x


def posteriors(shared, numbers):
    survey = tomales.read_survey(shared)
    kernels = {growth: tomales.read_kernels(shared, growth) for growth in ("pooled", "by_site")}
    for number in numbers:
        variant = tomales.VARIANTS[number]
        yield number, Posterior(variant, survey, kernels[variant.growth])


def sweep(arguments) -> dict:
    start = common.cpu_seconds()
    logpost, loglik, k = {}, {}, {}
    for number, posterior in posteriors(arguments.shared, list(tomales.VARIANTS)[:: arguments.every]):
        mode = posterior.mode(np.random.default_rng([arguments.seed, number]))
        logpost[number] = float(posterior.value_and_gradient(mode)[0])
        loglik[number] = logpost[number] - posterior.logprior(mode)
        k[number] = len(mode)
    return {"cpu_seconds": common.cpu_seconds() - start, "logpost": logpost, "loglik": loglik, "k": k}


def gradient(arguments) -> dict:
    result = {"cpu_seconds": {}, "logpost": {}, "loglik": {}, "gradient_norm": {}}
    for number, posterior in posteriors(arguments.shared, [1, 124, 216]):
        seconds, logpost, slope = common.time_gradient(posterior.value_and_gradient, posterior.median)
        result["cpu_seconds"][number] = seconds
        result["logpost"][number] = logpost
        result["loglik"][number] = logpost - posterior.logprior(posterior.median)
        result["gradient_norm"][number] = slope
    return result


if __name__ == "__main__":
    common.run(__doc__, {"sweep": sweep, "gradient": gradient}, every=(1, "sweep variants 1, 1 + EVERY, ..."))
