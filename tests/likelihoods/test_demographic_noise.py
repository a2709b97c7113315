"""`noise: demographic`: its draws, its moments, its likelihood, and where it is refused."""

import itertools
import textwrap

import numpy as np
import pytest
from building import build, refusal
from demographic_cases import CASES
from scipy import optimize, stats
from state_space import model_of
from support import load

from modelspec.equations.point import initial_values, starting_point
from modelspec.graph.algebra import without_names
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import BASIS, Axis, cells, constant, shape
from modelspec.likelihoods.moments.smoothing import MomentSmoother
from modelspec.likelihoods.particles.filtering import ParticleFilter
from modelspec.likelihoods.simulator import Simulator

COPIES = 20_000


def demographic(model):
    return [state for state in model.states if state.noise]


def assert_moments(model, paths, case):
    draws = np.hstack([paths[state.name][1].reshape(COPIES, -1) for state in demographic(model)])
    assert (draws == np.round(draws)).all()
    errors = draws - case.mean
    assert (np.abs(errors.mean(axis=0)) <= 4.5 * np.sqrt(np.diag(case.covariance) / COPIES)).all()
    products = errors[:, :, None] * errors[:, None, :]
    assert (np.abs(products.mean(axis=0) - case.covariance) <= 4.5 * products.std(axis=0) / np.sqrt(COPIES)).all()


@pytest.mark.parametrize("name", CASES)
def test_simulated_draws_have_the_right_mean_and_covariance(tmp_path, name):
    model = build(tmp_path, CASES[name].spec(COPIES))
    assert_moments(model, Simulator(model).run({}, np.random.default_rng(1)).paths, CASES[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_so_do_the_draws_of_a_particle_filter(tmp_path, name):
    model = build(tmp_path, CASES[name].spec(COPIES))
    random = np.random.default_rng(2)
    runs = ParticleFilter(model, without_names(), [], 3, paths=True)
    runs.terms(np.zeros(0), runs.seeds(random))
    assert_moments(model, runs.path(random), CASES[name])


@pytest.mark.parametrize("name", CASES)
def test_the_moment_filter_is_given_that_covariance(tmp_path, name):
    model = build(tmp_path, CASES[name].spec(1))
    states = demographic(model)
    column = Axis(BASIS, "column", len(CASES[name].mean))
    rows = np.split(np.eye(column.size), np.cumsum([cells(state.axes) for state in states]))
    basis = {s.name: constant(own.reshape(*shape(s.axes), -1), [*s.axes, column]) for s, own in zip(states, rows)}
    first = initial_values(model, starting_point(model))
    known = {s.variable: np.broadcast_to(first[s.name], shape(s.variable.axes)) for s in model.states}
    found = [evaluate_on(s.noise.covariance_times(basis), [*s.variable.axes, column], known)[0] for s in states]
    assert np.vstack([each.reshape(-1, column.size) for each in found]) == pytest.approx(CASES[name].covariance)


def test_extinction_is_as_likely_as_in_a_branching_process(tmp_path):
    """The chance by each generation is the offspring's generating function, applied that often to 0."""
    spec = load(
        tmp_path,
        """
        modelspec: 1
        engine: matrix
        time: {from: 1, to: 31}
        axes: {copy: {from: 1, to: 20000}, stage: [young, adult]}
        states:
          N[stage, copy]: {initial: stage == adult, noise: demographic}
        transitions:
          stay: {from: N, rate: {young: 0.2, adult: 0.6}}
          mature: {from: N, rate: {young: 0.4, adult: 0}, to: {stage: adult}}
          breed: {from: N, rate: {young: 0, adult: 1.1}, to: {stage: young}, kind: reproduction}
        """,
    )
    extinct = (spec.simulate(seed=1).states["N"].sum("stage") == 0).mean("copy").values
    young = adult = 0
    for found in extinct[1:]:
        young, adult = 0.4 + 0.2 * young + 0.4 * adult, (0.4 + 0.6 * adult) * np.exp(1.1 * (young - 1))
        assert found == pytest.approx(adult, abs=4 * np.sqrt(adult * (1 - adult) / 20_000))


TINY = """
    modelspec: 1
    engine: matrix
    time: {from: 1, to: 7}
    axes: {stage: [young, adult]}
    data: {d: d.csv}
    parameters: {f: positive()}
    values: {f: 0.9}
    states:
      N[stage]: {initial: {young: 3, adult: 4}, noise: demographic}
    transitions:
      stay: {from: N, rate: {young: 0.2, adult: 0.7}}
      mature: {from: N, rate: {young: 0.4, adult: 0}, to: {stage: adult}}
      breed: {from: N, rate: "f * (stage == adult) / (1 + 0.05 * N)", to: {stage: young}, kind: reproduction}
    observe:
      d.y: poisson(sum(N, stage) + 0.5)
"""
COUNTS = [6, 9, np.nan, 5, 10, 12, 8]
TABLE = "time,y\n" + "".join(f"{t},{'' if y != y else y}\n" for t, y in enumerate(COUNTS, 1))


def enumerated(f, most=28):
    """The log-likelihood of TINY, summed over every number of each fate."""
    k = np.arange(most)
    of_young = [stats.multinomial(n, [0.2, 0.4, 0.4]) for n in k]
    stay, mature = np.meshgrid(k, k, indexing="ij")
    fates = [
        each.pmf(np.stack([stay, mature, n - stay - mature], -1)) if n else stay + mature == 0
        for n, each in enumerate(of_young)
    ]
    more = k[:, None] - k[None, :]
    born = [stats.poisson(f * n / (1 + 0.05 * n)).pmf(more) for n in k]
    living = [stats.binom(n, 0.7).pmf(more) for n in k]
    chances = np.zeros((most, most))
    chances[3, 4] = 1
    loglik = 0
    for y in COUNTS:
        if y == y:
            chances = chances * stats.poisson(stay + mature + 0.5).pmf(y)
        loglik += np.log(chances.sum())
        chances = chances / chances.sum()
        chances = sum(chances[i, j] * born[j] @ fates[i] @ living[j].T for i, j in itertools.product(k, k))
    return loglik


def test_the_likelihood_is_that_of_exact_enumeration(tmp_path):
    spec, truth = load(tmp_path, TINY, d=TABLE), enumerated(0.9)
    by_particles, by_moments = spec.loglik(particles=20_000), spec.loglik()
    assert by_particles.se < 0.01
    assert by_particles.loglik == pytest.approx(truth, abs=4 * by_particles.se)
    assert by_moments.integrated_by == "moments"
    assert by_moments.loglik == pytest.approx(truth, abs=0.1)
    corrected = by_moments.loglik + by_moments.approximation_error
    assert corrected == pytest.approx(truth, abs=4 * by_moments.approximation_error_se)


@pytest.mark.slow
def test_a_fit_finds_the_maximum_of_that(tmp_path):
    fit = load(tmp_path, TINY, d=TABLE).fit()
    best = optimize.minimize_scalar(lambda f: -enumerated(f), bounds=(0.5, 2), options={"xatol": 0.002})
    row = fit.to_dict()["parameters"]["f"]
    assert (fit.method, fit.status) == ("mle", "ok")
    assert row["estimate"] == pytest.approx(best.x, abs=0.1 * row["sd"])


def refused(folder, text):
    return refusal(build, folder, "time: {from: 1, to: 3}\n" + textwrap.dedent(text))


@pytest.mark.parametrize(
    "text, words",
    [
        (
            "engine: matrix\nstates: {N: {initial: 5, next: N * exp(1 - N / 9), noise: demographic}}",
            "which of `N` survive and which are born",
        ),
        (
            """
            engine: matrix
            axes: {stage: [a, b]}
            states: {"N[stage]": {initial: 5, noise: demographic}}
            transitions: {all: {from: N, matrix: [[0, 2], [0.5, 0.8]]}}
            """,
            "survival from `N` (`all`) sums to 2.8 at stage b",
        ),
        (
            """
            engine: matrix
            states: {N: {initial: 5, noise: demographic}}
            transitions: {live: {from: N, rate: 0.5}, split: {from: live, rate: 0.5}}
            """,
            "counted again in `split`",
        ),
        (
            """
            engine: age
            axes: {age: {from: 1, to: 3}, site: [a, b]}
            states: {"N[age, site]": {initial: 5, newborn: 5, next: "0.4 * sum(N, site)", noise: demographic}}
            """,
            "moves individuals between cells",
        ),
        (
            """
            engine: age
            axes: {age: {from: 1, to: 3}}
            states:
              N[age]: {initial: 5, newborn: 5, next: 0.4 * N}
              length[age]: {initial: 5, newborn: 5, next: length + 2, noise: demographic}
            """,
            "which of `length` survive",
        ),
    ],
)
def test_it_is_refused_where_it_has_no_meaning(tmp_path, text, words):
    found = refused(tmp_path, text)
    assert words in found.cause
    assert found.place.line


def test_a_prior_may_still_be_called_demographic(tmp_path):
    text = """
        engine: matrix
        time: {from: 1, to: 3}
        priors: {demographic: "normal(0, 1)"}
        states: {x: {initial: 0, next: x, noise: demographic}}
    """
    assert build(tmp_path, text).states[0].noise.name == "normal"


@pytest.mark.slow
def test_paths_from_a_vague_start_keep_the_total_that_was_counted(tmp_path):
    """The prior of the total is a triangle that rises in proportion to it, which moves its mean by 4^2 / 70."""
    text = TINY.replace("poisson(sum(N, stage) + 0.5)", "normal(sum(N, stage), 4)").replace("0.05", "0.005")
    text = text.replace("{young: 3, adult: 4}", '"discrete_uniform(1, 300)"')
    model = model_of(load(tmp_path, text, d="time,y\n1,70\n"))
    smoother, random = MomentSmoother(model), np.random.default_rng(1)
    totals = np.array([smoother.path(starting_point(model), random)["N"][0].sum() for _ in range(150)])
    assert totals.mean() == pytest.approx(70.2, abs=4 * 4 / np.sqrt(150))
    assert totals.std() == pytest.approx(4, abs=4 * 4 / np.sqrt(300))


RARE = """
    modelspec: 1
    engine: matrix
    time: {from: 1, to: 3, census: end}
    data: {d: {file: d.csv, rows: trial}}
    parameters: {other: flat(), survival: 0.5, young: 0.4}
    states:
      N: {initial: 2, noise: demographic}
    transitions:
      live: {from: N, rate: "where(t < 3, 1, survival)"}
      breed: {from: N, rate: "where(t < 3, 0, young)", kind: reproduction}
    observe:
      d.y: normal(other, 1)
    scenarios:
      barren: {set: {young: 0}}
      helped: {add: {N: 1.5}}
"""


@pytest.mark.slow
def test_a_forecast_gives_the_risk_of_extinction_under_each_scenario(tmp_path):
    """Nothing happens to two individuals until the forecast begins."""
    forecast = load(tmp_path, RARE, d="y\n1\n2\n3\n").fit().forecast(steps=4, below={"N": 1}, draws=4000)
    risks = forecast.risks.set_index("scenario")["below_at_end"]
    extinct = 0
    for _ in range(4):
        extinct = (0.5 + 0.5 * extinct) * np.exp(0.4 * (extinct - 1))
    expected = {"baseline": extinct**2, "barren": (1 - 0.5**4) ** 2, "helped": 0}
    assert risks.to_dict() == pytest.approx(expected, abs=4 * np.sqrt(0.25 / 4000))
    helped = forecast.table.query("scenario == 'helped'")["mean"]
    assert helped.iloc[0] == pytest.approx(2 * 0.9 + 1.5, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("written", ["normal(sum(N, stage), 6)", "poisson(sum(N, stage))"])
def test_large_totals_need_no_sum_over_whole_numbers(tmp_path, written):
    text = TINY.replace("poisson(sum(N, stage) + 0.5)", written).replace("young: 3, adult: 4", "young: 30, adult: 40")
    spec = load(tmp_path, text.replace("0.05", "0.005"), d="time,y\n1,66\n2,85\n3,\n4,80\n5,104\n6,99\n7,121\n")
    by_moments, by_particles = spec.loglik(), spec.loglik(particles=20_000)
    assert by_moments.loglik == pytest.approx(by_particles.loglik, abs=0.1)
