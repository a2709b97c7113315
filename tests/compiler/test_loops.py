"""The quicker ways to run a loop, each against a plain computation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from state_space import model_of
from support import load

from modelspec.compiler import program, schedule
from modelspec.compiler.kernels import FusedLoop
from modelspec.compiler.lowering import Product
from modelspec.inference.posterior import Posterior

MONTHLY = """
modelspec: 1
engine: matrix
time: {from: 2001-01, to: LAST-12, step: month}
axes:
  stage: {from: 1, to: 5}
  jump: [0, 2]
data: {survey: survey.csv}
parameters:
  mortality[year]: lognormal(-2, 0.5)
  crowding: lognormal(-6, 1)
  share[jump]: [0.7, 0.3]
  settlers: 30
states:
  n[stage]: {initial: 20 / stage}
transitions:
  grow:
    from: n
    rate: exp(-mortality * (1 + 2 / stage)) * share / (1 + crowding * sum(n, stage))
    to: {stage: stage + jump}
  settle: {into: n, rate: settlers * (1 + month / 12), to: {stage: 1}}
observe:
  survey.count: poisson(n + 0.5)
"""
SURVEY = pd.DataFrame({"year": [2001, 2002, 2003, 2003], "month": [4, 7, 2, 12], "stage": [1, 3, 5, 4]})
COUNTS = [70, 31, 0, 2]


def monthly(tmp_path, last=2003, extra="", **changes):
    text = MONTHLY.replace("LAST", str(last))
    for old, new in changes.items():
        text = text.replace(old, new)
    return Posterior.of(model_of(load(tmp_path, text, survey=SURVEY.assign(count=COUNTS).to_csv(index=False) + extra)))


def plain_monthly(position):
    *mortality, crowding = np.exp(position)
    stage = np.arange(1, 6)
    n, path = 20 / stage, []
    for t in range(36):
        path.append(n)
        alive = n * np.exp(-mortality[t // 12] * (1 + 2 / stage)) / (1 + crowding * n.sum())
        n = 0.7 * alive + 0.3 * np.r_[0, 0, alive[:3]]
        n[0] += 30 * (1 + (t % 12 + 1) / 12)
    seen = np.array(path)[12 * (SURVEY.year - 2001) + SURVEY.month - 1, SURVEY.stage - 1]
    return stats.poisson.logpmf(COUNTS, seen + 0.5).sum()


def fused_loops(posterior):
    return {
        each.native for each in posterior.density(False).both_ways.instructions if isinstance(each.native, FusedLoop)
    }


@pytest.mark.parametrize("fused", [False, True])
def test_yearly_rates_in_a_monthly_loop(tmp_path, monkeypatch, fused):
    monkeypatch.setattr(program, "WORTH_FUSING", 0 if fused else np.inf)
    posterior, position = monthly(tmp_path), np.array([-1.7, -2.4, -2.0, -5.5])
    assert len(fused_loops(posterior)) == 2 * fused
    value, gradient = posterior.density(False).value_and_gradient(position)
    assert value == pytest.approx(plain_monthly(position), rel=1e-12)
    differences = [(plain_monthly(position + h) - plain_monthly(position - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(gradient, differences, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("crowding", [np.nan, 800.0, -800.0])
def test_a_fused_loop_is_as_its_kernels_at_nan_overflow_and_underflow(tmp_path, monkeypatch, crowding):
    found = []
    for threshold in (0, np.inf):
        monkeypatch.setattr(program, "WORTH_FUSING", threshold)
        value, gradient = monthly(tmp_path).density(False).value_and_gradient(np.array([-1.7, 7.0, -2.0, crowding]))
        found.append([value, *gradient])
    np.testing.assert_allclose(*found, rtol=1e-12, atol=1e-300)
    assert np.isfinite(found[0][0]) == (not np.isnan(crowding))


def test_a_longer_series_and_new_numbers_need_no_new_fused_loop(tmp_path, monkeypatch):
    monkeypatch.setattr(program, "WORTH_FUSING", 0)
    before = fused_loops(monthly(tmp_path))
    assert before
    assert fused_loops(monthly(tmp_path, 2009, "2008,3,2,11\n", **{"settlers: 30": "settlers: 12"})) == before


SITES = """
modelspec: 1
engine: matrix
time: {from: 1, to: 5, spin_up: 4}
axes:
  site: [a, b, c]
  stage: [young, old]
data: {survey: survey.csv}
parameters:
  s[site]: beta(4, 2)
states:
  n[site, stage]:
    initial: 10
    noise: normal(predicted, 0.5)
    floor: 0
transitions:
  live: {from: n, rate: s, matrix: [[0.5, 0.9], [0.4, 0.8]]}
  arrive: {into: n, rate: ARRIVALS, to: {stage: young}}
observe:
  survey.count: poisson(n + 0.1)
"""
BY_SITE = "time,site,stage,count\n1,a,young,9\n2,b,old,0\n2,c,old,12\n5,a,old,7\n5,c,young,0\n"


@pytest.mark.parametrize(("arrivals", "apart"), [("3", True), ("mean(n[stage=old], site) / 4", False)])
def test_populations_are_taken_one_at_a_time_only_if_they_never_meet(tmp_path, monkeypatch, arrivals, apart):
    posterior = Posterior.of(model_of(load(tmp_path, SITES.replace("ARRIVALS", f'"{arrivals}"'), survey=BY_SITE)))
    found = []
    for threshold in (np.inf, 0):
        monkeypatch.setattr(schedule, "_LEAST_APART", threshold)
        runs = posterior.noisy.filter(24)
        found.append(runs.terms(np.array([0.2, 0.9, -0.3]), np.arange(runs.populations)))
    assert {bool(step.context.apart) for looped, step in runs._program.lowered() if looped} == {apart}
    assert np.isfinite(found).all()
    np.testing.assert_allclose(*found, rtol=1e-12)


GROWING = """
modelspec: 1
engine: ipm
time: {from: 1, to: 4, spin_up: 3, census: end}
axes:
  site: {from: 1, to: SITE_COUNT}
  size: {from: 0, to: 45, bins: 45}
data: {survey: survey.csv}
parameters:
  s[site]: beta(4, 2)
  gain: normal(3, 1)
states:
  n[site, size]: {initial: 1}
transitions:
  grow: {from: n, rate: s, to: {size: "normal(0.8 * size + gain + SHIFT, 3)"}}
observe:
  survey.total: normal(sum(n * size, size), 50)
"""


@pytest.mark.parametrize(("sites", "shift"), [(3, "0"), (11, "0"), (3, "site")])
def test_thin_products_and_populations_in_turn_give_the_value_and_gradient_of_numpy(tmp_path, sites, shift):
    """One kernel for a few sites is a thin product. A kernel for each site has the sites taken in turn."""
    rows = "".join(f"{time},{site},{100 * time + site}\n" for time in (1, 4) for site in range(1, sites + 1))
    text = GROWING.replace("SITE_COUNT", str(sites)).replace("SHIFT", shift)
    posterior = Posterior.of(model_of(load(tmp_path, text, survey="time,site,total\n" + rows)))
    size = np.arange(45) + 0.5
    site = np.arange(1, sites + 1)

    def loglik(position):
        point = dict(zip(posterior.coordinates.names, posterior.coordinates.elements(position[None])[0]))
        survival = np.array([point[f"s[{each}]"] for each in site])
        mean = 0.8 * size + point["gain"] + (site * (shift == "site"))[:, None]
        kernel = np.diff(stats.norm.cdf(np.arange(1, 45), mean[..., None], 3), prepend=0, append=1)
        n = np.ones((sites, 45))
        total = 0.0
        for time in range(-2, 5):
            n = np.einsum("si,sij->sj", n * survival[:, None], kernel)
            if time in (1, 4):
                total += stats.norm.logpdf(100 * time + site, n @ size, 50).sum()
        return total

    density = posterior.density(with_prior=False)
    position = np.linspace(0.3, 1.5, density.size)
    value, gradient = density.value_and_gradient(position)
    slopes = [(loglik(position + step) - loglik(position - step)) / 2e-5 for step in 1e-5 * np.eye(density.size)]
    assert value == pytest.approx(loglik(position), rel=1e-10)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-6)
    in_loops = [step for looped, step in density.program.lowered() if looped]
    assert any(step.context.apart for step in in_loops) == (shift == "site")
    assert any(isinstance(step, Product) and step.scratch for step in in_loops) == (shift == "0")
