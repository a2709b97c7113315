"""Fits of a three-site model to simulated capture histories: for `run.py` to set beside TMB, and at two sizes.

Usage: python multistate.py write FOLDER | fit FOLDER | scaling

Times are CPU seconds, with kernels compiled. As for TMB, the file has been read, and there is one search from the
priors' medians, with standard errors.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import modelspec
from modelspec.build.loaded_spec import LoadedSpec
from modelspec.data.library import Library
from modelspec.inference.estimate import Settings
from modelspec.inference.optimisation.gaussian import gaussian_at
from modelspec.inference.optimisation.modes import confirmed_modes
from modelspec.inference.posterior import Posterior

SURVIVAL = np.array([0.85, 0.8, 0.75])
DETECTION = np.array([0.7, 0.55, 0.6])
MOVES = np.array([[0.7, 0.2, 0.1], [0.15, 0.7, 0.15], [0.1, 0.3, 0.6]])
OCCASIONS = 10
FILE = "histories-simulated.csv"


def simulated(animals, occasions, random):
    """A table with a row for each animal."""
    first = random.integers(occasions - 1, size=animals)
    site = random.integers(3, size=animals)
    alive = np.ones(animals, dtype=bool)
    codes = np.zeros((animals, occasions), dtype=int)
    for t in range(occasions):
        out = first < t
        alive &= ~out | (random.random(animals) < SURVIVAL[site])
        site = np.where(out, (MOVES[site].cumsum(axis=1) < random.random((animals, 1))).sum(axis=1), site)
        seen = (first == t) | (out & alive & (random.random(animals) < DETECTION[site]))
        codes[:, t] = np.where(seen, site + 1, 0)
    return pd.DataFrame({"ch": ["".join(row) for row in np.array(list("0ABC"))[codes]]})


def spec_of(occasions, survival="phi"):
    return {
        "modelspec": 1,
        "engine": "matrix",
        "time": {"from": 1, "to": occasions},
        "axes": {"site": ["A", "B", "C"]},
        "data": {"birds": {"file": FILE, "histories": "bird"}},
        "parameters": {
            "phi[site]": "uniform(0, 1)",
            "p[site]": "uniform(0, 1)",
            "psi[site, other(site)]": "dirichlet(1)",
            "slope": "normal(0, 1)",
        },
        "states": {"alive[bird, site]": {"marked": "birds.seen"}},
        "transitions": {"live": {"from": "alive", "rate": survival, "to": {"site": "psi"}}},
        "observe": {"birds.seen": "recapture(alive, p)"},
    }


def timed(spec, repeats):
    """Set-up is from the table of texts to a density with its gradient. `checked` is the whole of `fit`."""

    def afresh():
        """The spec with its table read, and nothing else kept from an earlier fit."""
        library = Library()
        vars(library).update(spec._loaded.library.__getstate__())
        return LoadedSpec(spec._loaded.document, library)

    def fit():
        loaded = afresh()
        began = time.process_time()
        posterior = Posterior.of(loaded.model(loaded.variant()))
        assert posterior.density(with_prior=False).both_ways
        set_up = time.process_time()
        gaussian = gaussian_at(posterior, confirmed_modes(posterior, False, Settings(starts=1), None), False)
        fitted = time.process_time()
        type(spec)(afresh()).fit(method="mle", starts=1, jobs=1)
        return gaussian.optimum.value, gaussian.sd[0], set_up - began, fitted - set_up, time.process_time() - fitted

    spec.fit(method="mle", starts=1, jobs=1)
    keys = ("loglik", "first_se", "set_up_seconds", "fit_seconds", "checked_seconds")
    return dict(zip(keys, np.median([fit() for _ in range(repeats)], axis=0)))


def scaling():
    """Every history is distinct: over 16 occasions, or by a covariate of each animal, which leaves nothing to share."""
    random = np.random.default_rng(1)
    distinct = simulated(200_000, 16, random).drop_duplicates().sample(frac=1, random_state=1)
    with_mass = simulated(20_000, OCCASIONS, random).assign(mass=random.normal(size=20_000))
    for what, spec, table in (
        ("distinct histories", spec_of(16), distinct),
        ("histories with a covariate", spec_of(OCCASIONS, "plogis(logit(phi) + slope * birds.mass)"), with_mass),
    ):
        few, many = (timed(modelspec.load(spec, data={"birds": table[:n]}), 1) for n in (2_000, 20_000))
        few, many = (each["set_up_seconds"] + each["fit_seconds"] for each in (few, many))
        print(f"Multistate, 2,000 to 20,000 {what}: {few:.2f} to {many:.2f} s ({many / few:.1f} times)", flush=True)


def main(command, folder="."):
    if command == "write":
        simulated(20_000, OCCASIONS, np.random.default_rng(1)).to_csv(Path(folder, FILE), index=False)
        Path(folder, "multistate.yaml").write_text(json.dumps(spec_of(OCCASIONS)), encoding="utf-8")
    elif command == "fit":
        print(json.dumps(timed(modelspec.load(Path(folder, "multistate.yaml")), 9)))
    else:
        scaling()


if __name__ == "__main__":
    main(*sys.argv[1:])
