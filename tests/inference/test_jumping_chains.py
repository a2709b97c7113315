"""The chains of a costly posterior, against closed forms and quadrature. All data are invented."""

import numpy as np
import pytest
from scipy import special, stats
from state_space import model_of
from support import load

from modelspec.inference import kernel_layout as at
from modelspec.inference import work
from modelspec.inference.diagnostics import Diagnosis
from modelspec.inference.nuts.chains import Chain
from modelspec.inference.nuts.jumping_chains import JumpingChain
from modelspec.inference.nuts.jumps import Jumps
from modelspec.inference.nuts.metric import Bend, Metric
from modelspec.inference.nuts.mixture import Mixture
from modelspec.inference.posterior import Posterior

# After a count of 0 the rate is gamma(0.5, 2), whose log has a long tail on one side and a wall on the other.
WALL = """
    modelspec: 1
    data:
      seen: seen.csv
    parameters:
      rate: gamma(0.5, 1)
    observe:
      seen.count: poisson(rate)
"""


@pytest.fixture
def costly(monkeypatch):
    monkeypatch.setattr(work, "_CHEAP_TO_SAMPLE", 0)


@pytest.fixture
def wall(tmp_path):
    return Posterior.of(model_of(load(tmp_path, WALL, seen="count\n0\n"))).density()


def assert_is_the_log_of_that_gamma(logs):
    for chance in (0.02, 0.2, 0.5, 0.8, 0.98):
        below = 1.0 * (logs < np.log(stats.gamma.ppf(chance, 0.5, scale=0.5)))
        (error,) = Diagnosis.of(["below"], below[None, :, None]).mcse
        assert error < 0.01
        assert below.mean() == pytest.approx(chance, abs=4 * error)


def test_halved_steps_keep_the_posterior_and_get_past_a_wall(wall):
    metric = Metric.linear(np.array([2.5]), 1)
    runs = {}
    for kind in (Chain, JumpingChain):
        chain = kind(wall, np.zeros(1), metric, 1, 0.8)
        chain.use(metric, step=1.0)
        runs[kind] = chain.run(lambda units: None, 100_000)
    assert runs[Chain].stats[:, at.DIVERGING].mean() > 0.005
    assert runs[JumpingChain].stats[:, at.DIVERGING].mean() < 0.0005
    assert_is_the_log_of_that_gamma(runs[JumpingChain].draws[:, 0])


@pytest.mark.slow
def test_jumps_alone_keep_the_posterior_however_poor_their_mixtures(wall):
    bent = Metric(np.ones(1), np.eye(1), Bend(np.array([0.5]), np.array([-2.0])))
    mixtures = [
        Mixture(bent, np.array([0.7, 0.3]), np.array([[3.0], [-1.0]]), np.array([[[1.0]], [[3.0]]])),
        Mixture(Metric.linear(np.ones(1), 1), np.ones(1), np.array([[-6.0]]), np.array([[[4.0]]])),
    ]
    jumps = Jumps(mixtures, np.array([0.6, 0.4]), proposals=4)
    random = np.random.default_rng(1)
    draws = [np.zeros(1)]
    for _ in range(10_000):
        draws.append(jumps.jump(wall, draws[-1], wall.value(draws[-1]), random))
    assert_is_the_log_of_that_gamma(np.array(draws)[:, 0])


@pytest.mark.slow
def test_a_slope_with_a_plateau_and_a_narrow_peak_matches_quadrature(tmp_path, costly):
    text = """
        modelspec: 1
        data:
          pots: pots.csv
        axes:
          pot: [a, b, c]
        parameters:
          level: normal(-2, 1)
          slope: normal(0, 1)
        observe:
          pots.died: poisson(0.5 + 10 * exp(level + slope * pots.km))
    """
    spec = load(tmp_path, text, pots="pot,km,died\na,6,2\nb,12,1\nc,16,3\n")
    fit = spec.fit(method="nuts", jobs=1)
    level, slope = np.meshgrid(np.linspace(-8, 4, 400), np.linspace(-5, 1, 3000))
    logs = stats.norm.logpdf(level, -2, 1) + stats.norm.logpdf(slope)
    logs += sum(stats.poisson.logpmf(y, 0.5 + 10 * np.exp(level + slope * km)) for km, y in ((6, 2), (12, 1), (16, 3)))
    weights = special.softmax(logs)
    assert fit.status == "ok"
    assert fit["diagnostics"]["target_accept"] == 0.8
    for name, grid in (("level", level), ("slope", slope)):
        row = fit["parameters"][name]
        assert row["estimate"] == pytest.approx((weights * grid).sum(), abs=4 * row["mcse"])


@pytest.mark.slow
def test_chains_jump_between_two_modes_in_their_shares_on_any_number_of_threads(tmp_path, costly):
    text = """
        modelspec: 1
        data:
          seen: seen.csv
        parameters:
          x: normal(0.4, 1.5)
          other: gamma(2, 1)
        observe:
          seen.size: normal(max(x, -2 * x), 0.1)
          seen.count: poisson(other)
    """
    spec = load(tmp_path, text, seen="size,count\n2,1\n")
    fit = spec.fit(method="nuts", starts=12, warmup=200, draws=500, jobs=1)
    above, below = stats.norm.pdf(2, 0.4, np.hypot(1.5, 0.1)), stats.norm.pdf(2, -0.8, np.hypot(3, 0.1))
    draws = fit._stored.estimate.flat_draws
    assert fit.status == "ok"
    assert (draws[:, 0] > 0).mean() == pytest.approx(above / (above + below), abs=0.045)
    again = spec.fit(method="nuts", starts=12, warmup=200, draws=500, jobs=2)
    assert np.array_equal(again._stored.estimate.flat_draws, draws)
