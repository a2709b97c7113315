"""Draws of counts in the particle filter beside NumPy's own, and one filter of a blowfly model beside plain R.

Each particle has its own mean, as in a filter. NumPy is timed both so and with one mean for all, which spares it its
set-up, and the quicker is given. The blowfly model is Wood's (2010), by two-day steps; its counts are simulated.
"""

import json
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.compiler.program import Program
from modelspec.formula.distributions import Multinomial, Univariate
from modelspec.graph.algebra import fill, without_names
from modelspec.graph.nodes import DISCRETE, PARTICLES, Axis, constant, variable
from modelspec.likelihoods.particles.draws import ParticleDraws
from modelspec.likelihoods.particles.filtering import ParticleFilter

HERE = Path(__file__).parent
MEANS = (0.1, 1, 5, 9.9, 15, 100, 10_000)
PARTICLE = Axis(PARTICLES, "<particles>", 10_000)
SHARES = np.array([0.1, 0.2, 0.3, 0.4])
STEPS, FILTERS, FILTER_PARTICLES = 180, 10, 1_000
BLOWFLIES = f"""
modelspec: 1
engine: matrix
time: {{from: 1, to: {STEPS}}}
data: {{flies: flies.csv}}
rates:
  N: recruits + survivors
  parents: lag(recruits, 7) + lag(survivors, 7)
states:
  luck: {{initial: 1, next: 1, noise: "gamma(1.8, 1.8)"}}
  recruits:
    initial: 400
    next: 6.6 * parents * exp(-parents / 680)
    noise: negative_binomial(predicted, 1.1)
  survivors:
    initial: 500
    next: N * exp(-0.32 * luck)
    noise: binomial(N, exp(-0.32 * luck))
observe:
  flies.count: negative_binomial(N + 1, 25)
"""


def quickest(run, times=15):
    """The least CPU time of a few runs, after a first."""
    run()
    spent = []
    for _ in range(times):
        began = time.process_time()
        run()
        spent.append(time.process_time() - began)
    return min(spent)


def our_seconds(make, means):
    """`make` gives a distribution, from the node that holds each particle's mean."""
    seed, mean = variable("seed"), variable("mean", [PARTICLE])
    distribution = make(mean)
    axes = tuple(axis for axis in distribution.axes if axis != PARTICLE)
    program = Program([fill(ParticleDraws(PARTICLE, ()).of(distribution, axes, seed), [PARTICLE])], [seed, mean], [])
    program.value(mean)[...] = means
    run = program.runner()

    def with_new_seed():
        program.value(seed)[...] += 1
        run()

    return quickest(with_new_seed)


def draws():
    """For each family and mean: nanoseconds for one draw, ours and NumPy's."""
    random = np.random.default_rng(1)
    classes = Axis(DISCRETE, "class", len(SHARES))
    size = PARTICLE.size
    for centre in MEANS:
        means = centre * np.exp(random.normal(0, 0.1, size))
        trials = int(np.ceil(4 * centre))
        wholes = np.ceil(means).astype(int)
        families = {
            "Poisson": (lambda m: Univariate("poisson", (m,)), means, lambda m: random.poisson(m, size)),
            "binomial": (
                lambda p, n=trials: Univariate("binomial", (constant(n), p)),
                means / trials,
                lambda p, n=trials: random.binomial(n, p, size),
            ),
            "negative binomial": (
                lambda m: Univariate("negative_binomial", (m, constant(2))),
                means,
                lambda m: random.negative_binomial(2, 2 / (2 + m), size),
            ),
            "multinomial of 4": (
                lambda n: Multinomial("multinomial", (n, constant(SHARES, [classes])), classes),
                wholes,
                lambda n: random.multinomial(n, SHARES, size),
            ),
        }
        for name, (make, argument, by_numpy) in families.items():
            theirs = min(quickest(lambda f=by_numpy, x=each: f(x), 5) for each in (argument, argument[0]))
            yield f"{name}, mean {centre:g}", 1e9 * our_seconds(make, argument) / size, 1e9 * theirs / size


def simulated_flies(random):
    past = [900] * 8
    luck = 1
    for _ in range(STEPS - 1):
        expected = 6.6 * past[-8] * np.exp(-past[-8] / 680)
        recruits = random.negative_binomial(1.1, 1.1 / (1.1 + expected))
        past.append(recruits + random.binomial(past[-1], np.exp(-0.32 * luck)))
        luck = random.gamma(1.8, 1 / 1.8)
    counts = random.negative_binomial(25, 25 / (26 + np.array(past[7:])))
    return pd.DataFrame({"time": np.arange(1, STEPS + 1), "count": counts})


def blowflies():
    """Our filter and R's: the least CPU time of one, and the log-likelihoods of several. R's is None without R."""
    with tempfile.TemporaryDirectory() as folder:
        table, spec = Path(folder) / "flies.csv", Path(folder) / "flies.yaml"
        random = np.random.default_rng(1)
        simulated_flies(random).to_csv(table, index=False)
        spec.write_text(BLOWFLIES)
        loaded = LoadedSpec.open(spec)
        runs = ParticleFilter(loaded.model(loaded.variant(1)), without_names(), [], FILTER_PARTICLES)
        logliks = []
        seconds = quickest(lambda: logliks.append(runs.log_density(np.zeros(0), runs.seeds(random))), FILTERS)
        ours = {"cpu_seconds": seconds, "logliks": logliks}
        if not shutil.which("Rscript"):
            return ours, None
        command = ["Rscript", HERE / "peers" / "blowflies.R", table, str(FILTER_PARTICLES), str(FILTERS)]
        return ours, json.loads(subprocess.run(command, capture_output=True, check=True, text=True).stdout)


def measure():
    ours, theirs = blowflies()
    return {"draws": list(draws()), "blowflies": ours, "blowflies_in_r": theirs}


if __name__ == "__main__":
    print(json.dumps(measure()))
