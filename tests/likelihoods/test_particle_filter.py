"""The particle filter is unbiased, and the form that NUTS samples integrates to the same likelihood."""

import numpy as np
import pytest
from scipy import stats
from state_space import Case, model_of
from support import DATA, command, load, needs_shared

from modelspec.errors import ComputationError
from modelspec.graph.algebra import without_names
from modelspec.likelihoods.density import GraphDensity, LikelihoodGraph
from modelspec.likelihoods.noise_form import joint
from modelspec.likelihoods.particles.filtering import ParticleFilter

FIRST = {"guided": Case(), "bootstrap": Case(floor=True)}
FURTHER = {
    "census at the end": Case(census="end"),
    "bootstrap, census at the end": Case(census="end", floor=True),
    "known start": Case(random_start=False),
    "known start, census at the end": Case(random_start=False, census="end"),
    "two series": Case(("each", "again")),
    "a picked cell": Case(("picked",)),
    "a picked cell and every cell": Case(("picked", "each"), census="end"),
    "a sum over sites": Case(("summed",)),
    "a sum and every cell": Case(("summed", "each")),
    "log scale": Case(on_log=True),
}
CASES = [
    *(pytest.param(case, id=name) for name, case in FIRST.items()),
    *(pytest.param(case, id=name, marks=pytest.mark.slow) for name, case in FURTHER.items()),
]


def assert_unbiased(spec, exact, particles=25):
    """With so few particles, a filter that is only consistent would be out by more than this allows."""
    runs = ParticleFilter(model_of(spec), without_names(), [], particles).replicates(
        np.zeros(0), np.random.default_rng(1), 3000
    )
    ratios = np.exp(runs.sum(axis=1) - exact)
    assert stats.sem(ratios) < 0.025
    assert ratios.mean() == pytest.approx(1, abs=4 * stats.sem(ratios))


@pytest.mark.parametrize("case", CASES)
def test_the_filter_is_unbiased(tmp_path, case):
    assert_unbiased(case.spec(tmp_path), case.loglik())


@pytest.mark.parametrize("case", CASES)
def test_the_joint_density_integrates_to_the_likelihood(tmp_path, case):
    """It is Gaussian in the noise, so differences give its integral exactly."""
    form = joint(model_of(case.spec(tmp_path)), without_names())
    density = GraphDensity(LikelihoodGraph(form.log_density, loops=form.path.loops), form.noises, gradient=False)
    at, units = density.value, np.eye(density.size)
    height, slopes = at(0 * units[0]), np.array([(at(u) - at(-u)) / 2 for u in units])
    precision = -np.array([[at(u + v) - at(u) - at(v) + height for u in units] for v in units])
    volume = -np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
    assert height + slopes @ np.linalg.solve(precision, slopes) / 2 + volume == pytest.approx(case.loglik(), abs=1e-8)


def test_the_filters_draws_are_independent_standard_normals(tmp_path):
    text = """
        modelspec: 1
        engine: matrix
        time: {from: 1, to: 400}
        axes:
          site: {from: 1, to: 125}
        states:
          x[site]: {initial: 0, next: 0, noise: "normal(predicted, 1)"}
    """
    runs, random = (
        ParticleFilter(model_of(load(tmp_path, text)), without_names(), [], 3, paths=True),
        np.random.default_rng(2),
    )
    runs.terms(np.zeros(0), runs.seeds(random))
    draws = runs.path(random)["x"][1:]
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.001
    for a, b in ((draws[1:], draws[:-1]), (draws[:, 1:], draws[:, :-1])):
        assert abs((a * b).mean()) < 4 / np.sqrt(a.size)


COUNTS = """
    modelspec: 1
    engine: matrix
    time: {from: 1, to: 6}
    data: {survey: survey.csv}
    states:
      n:
        initial: 3
        next: 1 + 0.5 * n
        noise: %s
        floor: %s
    observe:
      survey.count: %s
"""
SURVEY = "time,count\n1,2\n2,0\n3,1\n5,3\n6,0\n"


def by_summing(values, start, moves, seen):
    """The likelihood of SURVEY where the state takes only `values`, and `moves` is (from, to)."""
    chances = 1.0 * np.isclose(values, start)
    for count in (2, 0, 1, None, 3, 0):
        chances = (chances if count is None else chances * seen(count)) @ moves
    return np.log(chances.sum())


@pytest.mark.slow
def test_the_filter_is_unbiased_under_poisson_noise(tmp_path):
    spec, n = load(tmp_path, COUNTS % ("poisson(predicted)", 0, "binomial(n, 0.6)"), survey=SURVEY), np.arange(60)
    moves = stats.poisson.pmf(n, 1 + 0.5 * n[:, None])
    assert_unbiased(spec, by_summing(n, 3, moves, lambda count: stats.binom.pmf(count, n, 0.6)))


@pytest.mark.slow
def test_the_filter_is_unbiased_where_a_floor_is_often_reached(tmp_path):
    spec = load(tmp_path, COUNTS % ("normal(predicted, 2)", 1, "poisson(n)"), survey=SURVEY)
    n = np.linspace(1, 21, 1001)
    below = stats.norm.cdf(n + 0.01, 1 + 0.5 * n[:, None], 2)
    moves = np.diff(below, axis=1, prepend=0)  # the first cell takes all that falls below the floor
    assert_unbiased(spec, by_summing(n, 3, moves, lambda count: stats.poisson.pmf(count, n)))


@pytest.mark.slow
def test_a_collapsed_filter_names_the_time(tmp_path):
    text = COUNTS % ("poisson(predicted)", 0, "binomial(n, 0.6)")
    spec = load(tmp_path, text, survey=SURVEY.replace("5,3", "5,300"))
    with pytest.raises(ComputationError, match="collapsed at time 5"):
        spec.loglik()
    outcome = command("loglik", tmp_path / "spec.yaml")
    assert (outcome.status, "Traceback" in outcome.err) == (1, False)


def test_loglik_filters_on_request_and_gives_its_error(tmp_path):
    found = Case().spec(tmp_path).loglik(particles=500)
    assert 0 < found.se < 0.05
    assert found.loglik == pytest.approx(Case().loglik(), abs=4 * found.se)


@needs_shared
@pytest.mark.slow
def test_pomps_gompertz_series(tmp_path):
    text = """
        modelspec: 1
        engine: matrix
        time: {from: 0, to: 100}
        data: {series: %s}
        parameters: {r: positive(), sigma: positive(), tau: positive()}
        values: {r: 0.1, sigma: 0.1, tau: 0.1}
        states:
          X:
            initial: 1
            next: exp(exp(-r) * log(X))
            noise: lognormal(log(predicted), sigma)
        observe:
          series.Y: lognormal(log(X), tau)
    """
    spec = load(tmp_path, text % (DATA / "pomp" / "gompertz.csv"))
    assert spec.loglik().loglik == pytest.approx(36.00855, abs=1e-5)
    assert spec.fit(method="mle")["loglik"] == pytest.approx(37.87797, abs=1e-4)
    filtered = spec.loglik(particles=5000)
    assert filtered.loglik == pytest.approx(36.00855, abs=0.1)


@needs_shared
@pytest.mark.slow
def test_pomps_ricker_series(tmp_path):
    text = """
        modelspec: 1
        engine: matrix
        time: {from: 0, to: 50}
        data: {series: %s}
        states:
          N:
            initial: 7
            next: exp(3.8) * N * exp(-N)
            noise: lognormal(log(predicted), 0.3)
        observe:
          series.y: poisson(10 * N)
    """
    found = load(tmp_path, text % (DATA / "pomp" / "ricker.csv")).loglik(particles=20_000)
    assert found.se < 0.05
    assert found.loglik == pytest.approx(-139.050, abs=0.12)


RICKER = """
    modelspec: 1
    engine: matrix
    time: {from: 1, to: 3}
    data: {survey: survey.csv}
    states:
      n:
        initial: 1.5
        next: n * exp(1 - n)
        noise: lognormal(log(predicted), 0.4)
    observe:
      survey.density: lognormal(log(n), 0.3)
"""


@pytest.mark.slow
def test_the_joint_density_is_right_across_a_gap_in_a_ricker_series(tmp_path):
    form = joint(model_of(load(tmp_path, RICKER, survey="time,density\n3,0.8\n")), without_names())
    density = GraphDensity(LikelihoodGraph(form.log_density, loops=form.path.loops), form.noises, gradient=False)
    z = np.arange(-4, 4, 0.01)  # the log of the state that was not seen
    ahead = stats.lognorm.pdf(0.8, 0.5, scale=np.exp(z + 1 - np.exp(z)))
    exact = 0.01 * stats.norm.pdf(z, np.log(1.5) - 0.5, 0.4) @ ahead
    # The two later coordinates are independent standard normals, whose density at 0 is 1 / (2 pi).
    assert 0.01 * 2 * np.pi * sum(np.exp(density.value(np.array([e, 0, 0]))) for e in z) == pytest.approx(exact)
