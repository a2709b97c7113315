"""How time and memory grow at ten times the sites, steps, bins, particles and variants. All data here are simulated."""

import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "peers"))

import common  # first, since it holds BLAS to one thread
import measure
import numpy as np
import pandas as pd
import yaml

import modelspec
from modelspec.inference.posterior import Posterior

RANDOM = np.random.default_rng(1)


def posterior_of(spec, counts):
    loaded = modelspec.load({"modelspec": 1, "data": {"survey": "survey.csv"}, **spec}, data={"survey": counts})._loaded
    return Posterior.of(loaded.model(loaded.variant()))


def survey(values, **axes):
    cells = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    return pd.DataFrame({"y": values(len(cells))}, cells)


def open_ipm(sites=7, steps=10, bins=100, noise=None):
    spec = {
        "engine": "ipm",
        "time": {"from": 1, "to": steps, "step": "year", "census": "end", "spin_up": 0 if noise else 50},
        "axes": {"site": {"from": 1, "to": sites}, "size": {"from": 0, "to": 100, "bins": bins}},
        "parameters": {"m[site]": "lognormal(-1, 1)", "r": "lognormal(3, 1)"},
        "states": {"n[site, size]": {"initial": 0, **(noise or {})}},
        "transitions": {
            "grow": {"from": "n", "rate": "exp(-m)", "to": {"size": "normal(30 + 0.4 * size + sin(site), 7)"}},
            "settle": {"into": "n", "rate": "r", "to": {"size": "normal(20, 4)"}},
        },
        "observe": {"survey.y": "poisson(n + 0.01)"},
    }
    sizes = (np.arange(bins) + 0.5) * 100 / bins
    return posterior_of(
        spec, survey(lambda n: RANDOM.poisson(0.3, n), year=range(1, steps + 1), site=range(1, sites + 1), size=sizes)
    )


def gradient(posterior):
    density = posterior.density()
    seconds = common.seconds_per_call(lambda: density.value_and_gradient(posterior.start), batches=3)
    return seconds, density.program.workspace.nbytes + density.both_ways.words.nbytes


def filtered(particles):
    posterior = open_ipm(noise={"noise": "normal(predicted, 0.01)", "floor": 0})
    runs = posterior.noisy.filter(particles)
    seconds = common.seconds_per_call(lambda: runs.terms(posterior.start, runs.seeds(RANDOM)), batches=3)
    return seconds, runs._program.workspace.nbytes


def swept(variants):
    spec = {
        "modelspec": 1,
        "data": {"plots": {"file": "plots.csv", "rows": "plot"}},
        "parameters": {"mean": "normal(0, 3)"},
        "observe": {"plots.y": "normal(mean + $a / 100, 1 + $b / 10 + $c / 100 + $d / 1000)"},
        "grid": {"factors": {"a": list(range(variants // 216)), **{name: list(range(6)) for name in "bcd"}}},
    }
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame({"y": RANDOM.standard_normal(50)}).to_csv(Path(folder, "plots.csv"), index=False)
        Path(folder, "spec.yaml").write_text(yaml.safe_dump(spec))
        command = ("sweep", Path(folder, "spec.yaml"), "--method", "laplace", "--jobs", 2)
        measure.modelspec(*command, "--pick", "b=0", "--pick", "c=0", "--pick", "a=0")
        run = measure.modelspec(*command)
    return run.cpu, 1e6 * run.megabytes


def show(title, before, after):
    (time, memory), (longer, more) = before, after
    sizes = f"{memory / 1e6:.3g} to {more / 1e6:.3g} MB"
    print(
        f"{title:<44}time x {longer / time:<6.1f}memory x {more / memory:<6.1f}({time:.3g} to {longer:.3g} s; {sizes})",
        flush=True,
    )


if __name__ == "__main__":
    # First, since a child process is counted as having had its parent's peak memory.
    show("Sweep, whole process, 216 to 2,160 variants", swept(216), swept(2160))
    usual = gradient(open_ipm())
    show("IPM gradient, 7 to 70 sites", usual, gradient(open_ipm(sites=70)))
    show("IPM gradient, 10 to 100 steps", usual, gradient(open_ipm(steps=100)))
    show("IPM gradient, 100 to 1,000 bins", usual, gradient(open_ipm(bins=1000)))
    show("Particle filter, 100 to 1,000 particles", filtered(100), filtered(1000))
