"""The moment filter against exact likelihoods: sums on a grid, the Kalman filter's, and published values."""

import numpy as np
import pytest
from building import build
from scipy import integrate, stats
from small_models import MODELS
from state_space import Case, model_of
from support import SHARED, needs_shared

import modelspec
from modelspec.equations.point import starting_point
from modelspec.graph.algebra import without_names
from modelspec.likelihoods.kalman.likelihood import KalmanLikelihood
from modelspec.likelihoods.moments.filter import MomentFilter
from modelspec.likelihoods.moments.likelihood import MomentLikelihood
from modelspec.likelihoods.moments.low_rank import LowRank
from modelspec.likelihoods.moments.smoothing import MomentSmoother
from modelspec.likelihoods.particles.filtering import log_mean
from modelspec.likelihoods.particles.likelihood import AdaptedLikelihood, ParticleLikelihood

QUICK = ["two floored cells that mix", "lognormal Ricker, counted precisely from a vague start"]
NAMES = [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in MODELS]


class Compiled:
    def __init__(self, model, kind=MomentLikelihood):
        likelihood = kind(model)
        self.start = likelihood.coordinates.of(starting_point(model))
        self.density = likelihood.density()
        self.value, self.gradient = self.density.value_and_gradient(self.start)
        self.terms = self.density.terms()

    def differences(self, step=1e-4):
        value, steps = self.density.value, step * np.eye(len(self.start))
        return np.array([value(self.start + each) - value(self.start - each) for each in steps]) / (2 * step)


@pytest.mark.parametrize("name", NAMES)
def test_each_census_has_nearly_its_exact_density_and_the_gradient_is_that_of_the_total(tmp_path, name):
    case = MODELS[name]
    found, exact = Compiled(case.model(tmp_path)), case.terms()
    assert found.value == pytest.approx(exact.sum(), abs=case.error)
    assert found.terms == pytest.approx(exact, abs=2 * case.error)
    assert found.terms.sum() == pytest.approx(found.value, abs=1e-10)
    assert found.gradient == pytest.approx(found.differences(), abs=5e-6)


ONE_COUNT = """
    engine: matrix
    time: {from: 1, to: 1, census: end}
    data: {d: d.csv}
    parameters:
      mean: normal(%r, 1)
      sd: lognormal(log(%r), 1)
      effort: lognormal(log(%r), 1)
      background: lognormal(log(%r), 1)
    states:
      x: {initial: 0, next: mean + 0 * x, noise: "normal(predicted, sd)", floor: 0}
    observe:
      d.y: poisson(effort * (x + background))
"""


@pytest.mark.parametrize(
    ("count", "mean", "sd", "effort", "background"),
    [
        (0, 0.01, 0.01, 100, 1e-5),
        (1, 0.0, 0.01, 100, 1e-5),
        (7, 0.03, 0.01, 100, 1e-3),
        (40, 0.01, 0.1, 100, 1e-5),  # the recursion would lose all its digits
        (3, -0.2, 0.01, 100, 1e-2),  # nearly all of it is at the floor
        (5000, 45.0, 10.0, 100, 0.5),
        (2, 5.0, 300.0, 10, 1e-3),
        (2, 5.0, 1e9, 10, 1e-3),
        (12, 0.1, 1e-5, 100, 1e-3),
        (0, 20.0, 0.01, 100, 1e-3),  # the density would underflow
    ],
)
def test_one_floored_cell_has_its_exact_chance_of_a_count(tmp_path, count, mean, sd, effort, background):
    found = Compiled(build(tmp_path, ONE_COUNT % (mean, sd, effort, background), d=f"time,y\n1,{count}\n"))

    def exact(position):
        return _chance_of_count(count, position[0], *np.exp(position[1:]))

    assert found.value == pytest.approx(exact(found.start), abs=1e-8)
    steps = 1e-4 * np.diag([max(sd, abs(mean)), 1, 1, 1])
    slopes = [(exact(found.start + step) - exact(found.start - step)) / (2 * step.sum()) for step in steps]
    assert found.gradient == pytest.approx(slopes, rel=1e-5, abs=1e-6)


def _chance_of_count(count, mean, sd, effort, background):
    def log_integrand(x):
        return stats.norm.logpdf(x, mean, sd) + stats.poisson.logpmf(count, effort * (x + background))

    places = np.concatenate([np.geomspace(1e-9, 1e4, 20_000), np.abs(mean + sd * np.linspace(-9, 9, 200))])
    logs = log_integrand(places)
    near = places[logs > logs.max() - 50]
    ends = (0 if near.min() == 1e-9 else near.min(), near.max())
    above, _ = integrate.quad(lambda x: np.exp(log_integrand(x) - logs.max()), *ends, epsabs=0, epsrel=1e-11)
    at_floor = stats.norm.logcdf(0, mean, sd) + stats.poisson.logpmf(count, effort * background)
    return np.logaddexp(logs.max() + np.log(above), at_floor)


@pytest.mark.parametrize(
    "case",
    [
        Case(("each", "again")),
        pytest.param(Case(("each", "summed"), census="end"), marks=pytest.mark.slow),
        pytest.param(Case(("picked", "again"), random_start=False), marks=pytest.mark.slow),
        pytest.param(Case(on_log=True, census="end"), marks=pytest.mark.slow),
        pytest.param(Case(("each", "summed"), floor=True), marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_it_is_exact_for_a_linear_gaussian_model_and_so_are_its_states(tmp_path, case):
    model = model_of(case.spec(tmp_path, slope="normal(0.6, 1)"))
    found = Compiled(model)
    assert found.value == pytest.approx(case.loglik(), abs=1e-6)
    assert found.gradient[0] == pytest.approx((case.loglik(0.60001) - case.loglik(0.59999)) / 2e-5, abs=1e-5)
    means, sds, on_log = MomentSmoother(model).moments(starting_point(model))["x"]
    assert on_log == case.on_log
    assert [means.ravel(), sds.ravel() ** 2] == [pytest.approx(each, abs=1e-6) for each in case.smoothed(0.6)]


LAGGED = """
    engine: mar
    time: {from: 1, to: 6, spin_up: %d}
    axes: {species: [hare, lynx]}
    data: {d: {file: d.csv, wide: {y: "{species}"}}}
    parameters:
      Q[species]: covariance()
      R[species]: covariance()
    values: {Q: [[0.3, 0.1], [0.1, 0.2]], R: [[0.2, -0.1], [-0.1, 0.3]]}
    states:
      x[species]: {initial: "normal(1, 0.7)", noise: "mvnormal(predicted, Q)"}
    mar:
      growth: normal(0.4, 1)
      lags: {hare: 2, else: 1}
      density: normal(-0.2, 1)
      interactions: {hare: {lynx: -0.1}}
    observe:
      d.y: mvnormal(x, R)
"""
SERIES = "time,hare,lynx\n1,1.2,0.4\n2,,0.9\n3,0.3,1.6\n4,,\n5,1.1,\n6,0.8,1.4\n"


@pytest.mark.slow
def test_lags_and_correlated_errors_give_the_kalman_filters_likelihood(tmp_path):
    model = build(tmp_path, LAGGED % 0, d=SERIES)
    found, exact = Compiled(model), Compiled(model, KalmanLikelihood)
    assert found.terms == pytest.approx(exact.terms, abs=1e-6)
    assert found.gradient == pytest.approx(exact.gradient, abs=1e-5)


@pytest.mark.slow
def test_a_random_start_keeps_its_variance_through_a_spin_up(tmp_path):
    text = """
        engine: matrix
        time: {from: 1, to: 2, spin_up: 3}
        data: {d: d.csv}
        parameters: {s: "normal(0.8, 1)"}
        states:
          x: {initial: "normal(2, 1.5)", next: s * x + 1, noise: "normal(predicted, 0.3)"}
        observe: {d.y: "normal(x, 0.4)"}
    """
    found = Compiled(build(tmp_path, text, d="time,y\n1,4.1\n2,3.2\n"))
    mean, variance = 2 * 0.8**3 + 1 + 0.8 + 0.8**2, (1.5 * 0.8**3) ** 2
    covariance = variance * np.array([[1, 0.8], [0.8, 0.64]]) + np.diag([0.16, 0.09 + 0.16])
    assert found.value == pytest.approx(
        stats.multivariate_normal.logpdf([4.1, 3.2], [mean, 0.8 * mean + 1], covariance)
    )
    assert found.gradient == pytest.approx(found.differences(1e-5), abs=1e-6)


@pytest.mark.parametrize("name", [QUICK[0], pytest.param("one stage counted, and the total", marks=pytest.mark.slow)])
def test_the_states_given_the_data_are_near_the_exact_ones_and_draws_stay_in_range(tmp_path, name):
    case, random = MODELS[name], np.random.default_rng(0)
    model = case.model(tmp_path)
    smoother, point, (exact_means, exact_sds) = MomentSmoother(model), starting_point(model), case.smoothed()
    means, sds, _ = smoother.moments(point)["N"]
    assert (np.abs(means[:-1] - exact_means) <= 0.1 * exact_sds + 1e-12).all()
    assert sds[:-1] == pytest.approx(exact_sds, rel=0.15, abs=1e-12)
    draws = np.array([smoother.path(point, random)["N"] for _ in range(400)])
    assert (np.abs(draws.mean(axis=0) - means) <= 4 * sds / 20 + 1e-12).all()
    assert draws.min() >= 0
    assert (draws == 0).any() if case.grid.floor else (draws % 1 == 0).all()


CLOSED = """
    engine: ipm
    time: {from: 1, to: 6}
    axes:
      site: [a, b]
      size: {from: 0, to: 10, bins: 42}
    data: {d: d.csv}
    parameters:
      survival: beta(6, 3)
      seeds: lognormal(log(0.15), 0.5)
      crowding: lognormal(log(0.02), 0.5)
      sd: lognormal(log(0.15), 0.5)
      growth: %s
    states:
      n[site, size]: {initial: "normal(0.6, 0.1)", noise: "normal(predicted, sd)", floor: 0}
    transitions:
      grow: {from: n, rate: survival, to: {size: "normal(growth + 0.6 * size, 1.2)"}}
      breed:
        from: n
        rate: seeds * size / (1 + crowding * sum(n, size))
        to: {size: "normal(2, 0.9)"}
        kind: reproduction
    observe:
      d.y: poisson(6 * n + 0.1)
"""


def _sizes():
    random, sizes = np.random.default_rng(1), (np.arange(42) + 0.5) * 10 / 42
    means = 6 * (1.3 * np.exp(-((sizes - 2) ** 2) / 2) + 0.8 * np.exp(-((sizes - 5) ** 2) / 6)) + 0.4
    rows = [(t, site, x, y) for t in (3, 4, 6) for site in "ab" for x, y in zip(sizes, random.poisson(means))]
    return "time,site,size,y\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.slow
def test_low_rank_agrees_with_the_whole_covariance_and_with_particles_under_crowding(tmp_path):
    model = build(tmp_path, CLOSED % "2.5", d=_sizes())
    estimated = build(tmp_path, CLOSED % "normal(2.5, 1)", d=_sizes())
    assert isinstance(MomentFilter(model, without_names()).propagation, LowRank)
    assert not isinstance(MomentFilter(estimated, without_names()).propagation, LowRank)
    thin, whole = Compiled(model), Compiled(estimated)
    assert thin.value == pytest.approx(whole.value, abs=0.02)
    for found in thin, whole:
        assert found.gradient == pytest.approx(found.differences(1e-5), abs=1e-5)
    particles = AdaptedLikelihood(model).filter(2000)
    value, se = log_mean(particles.replicates(thin.start, np.random.default_rng(0), 10).sum(axis=1))
    assert thin.value == pytest.approx(value, abs=0.3 + 3 * se)


COHORTS = """
    engine: age
    time: {from: 1, to: 7}
    axes: {age: {from: 1, to: 4, plus_group: true}}
    data: {d: d.csv, ages: ages.csv}
    parameters:
      survival: beta(6, 4)
      sd: lognormal(log(0.4), 0.5)
    states:
      R:
        initial: lognormal(log(100), 0.4)
        next: 30 + 0.6 * N[age=3] + N[age=4]
        noise: lognormal(log(predicted), sd)
      N[age]: {initial: "lognormal(log(60), 0.3)", newborn: R, next: survival * N, plus_group: sum}
    observe:
      d.index: lognormal(log(sum(N, age)), 0.2)
      ages.count: multinomial(N)
"""


@pytest.mark.slow
def test_cohorts_with_an_index_and_age_samples_agree_with_the_ordinary_particle_filter(tmp_path):
    counts = {2: [12, 5, 4, 9], 4: [9, 8, 7, 6], 5: [15, 5, 4, 6], 7: [11, 9, 6, 4]}
    ages = "time,age,count\n" + "".join(f"{t},{a},{y}\n" for t, row in counts.items() for a, y in enumerate(row, 1))
    model = build(tmp_path, COHORTS, d="time,index\n1,230\n2,260\n3,\n4,300\n5,340\n6,280\n7,330\n", ages=ages)
    found = Compiled(model)
    particles = ParticleLikelihood(model).filter(20_000)
    value, se = log_mean(particles.replicates(found.start, np.random.default_rng(0), 10).sum(axis=1))
    assert found.value == pytest.approx(value, abs=0.1 + 3 * se)
    assert found.gradient == pytest.approx(found.differences(), abs=5e-6)


@pytest.mark.slow
def test_noise_that_ties_the_cells_together_is_taken_with_its_covariance(tmp_path):
    """A multinomial's total is known exactly, so a count of the total says nothing of the cells."""
    text = """
        engine: matrix
        time: {from: 1, to: 1, census: end}
        axes: {stage: [a, b, c]}
        data: {d: d.csv}
        parameters:
          p[stage]: {a: 0.5, b: 0.3, c: 0.2}
          sd: lognormal(log(3), 1)
        states:
          N[stage]: {initial: 1, next: N * p, noise: "multinomial(200, predicted)"}
        observe: {d.y: "normal(N[a], sd)", d.z: "normal(N[b], sd)"}
    """
    found = Compiled(build(tmp_path, text, d="time,y,z\n1,110,51\n"))
    a, b = np.meshgrid(np.arange(201), np.arange(201))
    chances = stats.binom.pmf(a, 200, 0.5) * stats.binom.pmf(b, 200 - a, 0.6)
    exact = np.log((chances * stats.norm.pdf(110, a, 3) * stats.norm.pdf(51, b, 3)).sum())
    assert found.value == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize(
    ("noise", "observed", "reason"),
    [
        ("", "poisson(x)", "no latent states"),
        (', noise: "poisson(predicted)"', "poisson(x + mean(x, time))", "spans several steps"),
    ],
)
def test_it_says_why_it_does_not_apply(tmp_path, noise, observed, reason):
    text = f"""
        engine: matrix
        time: {{from: 1, to: 2}}
        data: {{d: d.csv}}
        states:
          x: {{initial: 4, next: x{noise}}}
        observe: {{d.y: "{observed}"}}
    """
    assert reason in MomentLikelihood.obstacle(build(tmp_path, text, d="time,y\n1,4\n2,3\n"))


@needs_shared
def test_tomales_bay_at_the_mode_of_variant_124():
    """The value is from a separate implementation."""
    found = Compiled(model_of(modelspec.load(SHARED / "targets" / "tomales-noisy-124.yaml")))
    assert found.value == pytest.approx(-2778.53, abs=0.05)
    assert found.gradient == pytest.approx(found.differences(1e-6), abs=1e-4)


def test_states_that_are_observed_without_error_have_the_density_of_their_steps(tmp_path):
    text = """
        engine: matrix
        time: {from: 1, to: 3, census: end}
        data: {d: d.csv}
        parameters: {r: "normal(0.5, 1)"}
        states:
          x: {initial: 20, next: x * exp(r * (1 - x / 50)), noise: "lognormal(log(predicted), 0.2)"}
        observe: {d.y: "lognormal(log(x), 0)"}
    """
    found, x = Compiled(build(tmp_path, text, d="time,y\n1,31\n2,33\n3,47\n")), np.array([20, 31, 33, 47])
    exact = stats.lognorm.logpdf(x[1:], 0.2, scale=x[:-1] * np.exp(0.5 * (1 - x[:-1] / 50)))
    assert found.terms == pytest.approx(exact, abs=1e-9)
    assert found.gradient == pytest.approx(found.differences(), abs=1e-6)
