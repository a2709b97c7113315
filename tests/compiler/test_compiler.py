"""The kernel cache, the low-rank path, and gradients at awkward places."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import load, write

import modelspec
from modelspec.compiler import cache
from modelspec.inference.posterior import Posterior

DECAY = """
modelspec: 1
engine: matrix
time: {from: 1, to: 4}
data: {counts: counts.csv}
parameters:
  s: beta(2, 2)
  start: 100
states:
  n: {initial: start}
transitions:
  stay: {from: n, rate: s}
observe:
  counts.y: poisson(n)
"""
COUNTS = "time,y\n1,98\n2,51\n4,12\n"
EXPECTED = stats.poisson.logpmf([98, 51, 12], [100, 50, 12.5]).sum()
IN_A_NEW_PROCESS = """
import json, sys, modelspec
from modelspec.compiler import cache
value = modelspec.load(sys.argv[1]).loglik().loglik
print(json.dumps([value, len(cache.compiled_here), "numba" in sys.modules]))
"""


def loglik_in_a_new_process(spec, folder):
    environment = os.environ | {"MODELSPEC_CACHE": str(folder)}
    done = subprocess.run(
        [sys.executable, "-c", IN_A_NEW_PROCESS, spec], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    value, compiled, imported_numba = json.loads(done.stdout)
    assert value == pytest.approx(EXPECTED, rel=1e-12)
    return compiled, imported_numba


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_a_broken_cache_does_no_harm(tmp_path):
    write(tmp_path, "counts.csv", COUNTS)
    spec, folder = write(tmp_path, "spec.yaml", DECAY), tmp_path / "cache"
    first, _ = loglik_in_a_new_process(spec, folder)
    assert first > 2
    assert loglik_in_a_new_process(spec, folder) == (0, False)

    truncated, swapped, other = sorted(folder.rglob("*.o"))[:3]
    truncated.write_bytes(truncated.read_bytes()[:200])
    swapped.write_bytes(other.read_bytes())
    assert loglik_in_a_new_process(spec, folder)[0] == 2
    assert loglik_in_a_new_process(spec, spec / "not a folder")[0] == first


def posterior_of(spec, variant=None):
    return Posterior.of(spec._loaded.model(spec._loaded.variant(variant)))


def kernels_used(spec, variant=None):
    posterior = posterior_of(spec, variant)
    return {instruction.native for instruction in posterior.density().both_ways.instructions}


def test_new_numbers_and_new_data_need_no_new_kernel(tmp_path):
    before = kernels_used(load(tmp_path, DECAY, counts=COUNTS))
    changed = DECAY.replace("beta(2, 2)", "beta(1, 7.5)").replace("start: 100", "start: 1").replace("to: 4", "to: 9")
    compiled = len(cache.compiled_here)
    assert kernels_used(load(tmp_path, changed, counts="time,y\n1,0\n2,3\n3,1\n5,0\n9,2\n")) == before
    assert len(cache.compiled_here) == compiled


def test_a_cell_that_is_not_used_cannot_spoil_the_gradient(tmp_path):
    spec = """
    modelspec: 1
    data:
      records: {file: records.csv, rows: record}
    parameters: {a: flat(), p: flat()}
    values: {a: 2, p: 0.5}
    observe:
      records.y: normal(where(records.x > 0, log(a * records.x), 0) + (a * records.x)^p, 1)
    """
    posterior = posterior_of(load(tmp_path, spec, records="x,y\n0,1\n2,4\n"))
    _, gradient = posterior.density().value_and_gradient(posterior.start)
    error = 4 - np.log(4) - 2
    np.testing.assert_allclose(gradient, [error * (1 / 2 + 1 / 2), error * 2 * np.log(4)], rtol=1e-12)


def open_population(bins, spin_up, census, background, counts):
    return modelspec.load(
        {
            "modelspec": 1,
            "engine": "ipm",
            "time": {"from": 1, "to": 3, "step": "year", "census": census, "spin_up": spin_up},
            "axes": {"site": [1, 2], "size": {"from": 0, "to": 60, "bins": bins}},
            "data": {"survey": "survey.csv"},
            "parameters": {"m[year]": "lognormal(-1, 0.5)", "r[site]": "lognormal(3, 1)", "start": "lognormal(-40, 1)"},
            "states": {"n[site, size]": {"initial": "start"}},
            "transitions": {
                "grow": {
                    "from": "n",
                    "rate": "exp(-m * (1 + 5 / size))",
                    "to": {"size": "normal(12 + 0.3 * size, 2 + site / 4)"},
                },
                "settle": {"into": "n", "rate": "r", "to": {"size": "normal(6, 2)"}},
            },
            "observe": {"survey.count": f"poisson(n + {background})"},
        },
        data={"survey": pd.DataFrame(counts, columns=["year", "site", "size", "count"])},
    )


COUNTED = [(1, 1, 5.1, 2), (2, 2, 14.2, 1), (3, 1, 16.3, 3), (3, 2, 50.5, 0), (3, 2, 7.7, 4)]


@pytest.mark.parametrize(("bins", "spin_up", "census"), [(91, 7, "start"), (96, 1, "end"), (90, 0, "end")])
def test_the_low_rank_path_agrees_with_the_plain_one(bins, spin_up, census):
    spec = open_population(bins, spin_up, census, 0.01, COUNTED)
    posterior = posterior_of(spec)
    position = posterior.start + np.array([0.3, -0.2, 0.1, 0.4, -0.3, 39])
    plain = spec.loglik(set=posterior.elements_of(position)).loglik
    for tolerance in (1e-3, 1e-7):  # the rank that is tried first, and the one that replaces it
        density = posterior.density()
        assert posterior.uses_shortcut
        _, gradient = density.value_and_gradient(position)
        assert density.loglik == pytest.approx(plain, abs=tolerance)
        differences = [(density.value(position + h) - density.value(position - h)) / 2e-6 for h in 1e-6 * np.eye(6)]
        np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=1e-6)
        posterior.refine()
    assert not posterior.uses_shortcut


@pytest.mark.parametrize("method", ["mle", "laplace"])
def test_a_fit_on_the_low_rank_path_reports_the_exact_likelihood(method):
    spec = open_population(91, 7, "start", 0.01, COUNTED)
    fit = spec.fit(method=method, starts=1)
    estimates = {name: row["estimate"] for name, row in fit["parameters"].items()}
    assert fit.loglik == pytest.approx(spec.loglik(set=estimates).loglik, abs=1e-9)


def test_the_low_rank_path_is_dropped_when_a_nearly_empty_cell_is_observed():
    spec = open_population(91, 7, "start", 0, [*COUNTED, (1, 1, 36.5, 1)])
    assert posterior_of(spec).uses_shortcut
    fit = spec.fit(method="laplace", starts=1)
    estimates = {name: row["estimate"] for name, row in fit["parameters"].items()}
    assert fit.loglik < -35  # that one oyster is all but impossible
    assert fit.loglik == pytest.approx(spec.loglik(set=estimates).loglik, abs=1e-8)


HARVESTED = """
modelspec: 1
engine: matrix
time: {from: 1, to: 5, census: start}
axes:
  stage: [young, old]
data: {landings: landings.csv}
parameters:
  u: beta(2, 8)
values: {u: 0.2}
rates:
  taken: cumsum(u * n, stage)
  catch: taken[old]
states:
  n[stage]:
    initial: 50
    next: n - catch / 2
observe:
  landings.y: normal(catch, 1)
"""


@pytest.mark.parametrize("last", [1, 3, 5])
def test_what_is_both_removed_and_observed_is_right_at_the_last_observation(tmp_path, last):
    t, y = np.arange(last), np.array([21.0, 15, 13, 11, 8])[:last]
    loaded = load(tmp_path, HARVESTED, landings=pd.DataFrame({"time": t + 1, "y": y}).to_csv(index=False))._loaded
    posterior = Posterior.of(loaded.model(loaded.variant()))
    density = posterior.density(with_prior=False)
    value, (slope,) = density.value_and_gradient(posterior.start)
    catch = 20 * 0.8**t
    assert value == pytest.approx(stats.norm.logpdf(y, catch).sum(), rel=1e-12)
    assert slope == pytest.approx((y - catch) @ (catch * (0.8 - 0.2 * t)), rel=1e-10)  # on the logit of u
