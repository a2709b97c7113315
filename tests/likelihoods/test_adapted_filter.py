"""The adapted particle filter against exact likelihoods, and against a separate implementation."""

import numpy as np
import pytest
from building import build
from scipy import integrate, stats
from small_models import MODELS
from state_space import Case, model_of
from support import SHARED, needs_shared

import modelspec
from modelspec.equations.point import starting_point
from modelspec.errors import ComputationError
from modelspec.likelihoods.particles.filtering import log_mean
from modelspec.likelihoods.particles.likelihood import AdaptedLikelihood, ParticleLikelihood

QUICK = ["two floored cells that mix", "lognormal Ricker, counted precisely from a vague start"]
ADAPTED = [name for name, case in MODELS.items() if case.is_adapted]


def adapted(model, particles, **options):
    likelihood = AdaptedLikelihood(model)
    return likelihood.filter(particles, **options), likelihood.coordinates.of(starting_point(model))


@pytest.mark.parametrize("name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in ADAPTED])
def test_it_is_unbiased_with_a_handful_of_particles(tmp_path, name):
    case = MODELS[name]
    model = case.model(tmp_path)
    runs, start = adapted(model, 8)
    ratios = np.exp(runs.replicates(start, np.random.default_rng(0), 3000).sum(axis=1) - case.terms().sum())
    se = ratios.std() / np.sqrt(len(ratios))
    assert se < 0.02
    assert ratios.mean() == pytest.approx(1, abs=4 * se)


@pytest.mark.parametrize(("count", "mean", "sd"), [(0, 0.5, 1), (1, -1, 1), (6, 2, 0.3), (40, 0.2, 4), (900, 250, 60)])
def test_a_counted_cell_is_weighed_and_drawn_exactly(tmp_path, count, mean, sd):
    text = f"""
        engine: matrix
        time: {{from: 1, to: 1, census: end}}
        data: {{d: d.csv}}
        parameters: {{mean: "normal({mean}, 1)", sd: "lognormal(log({sd}), 1)"}}
        states:
          x: {{initial: 0, next: mean + x, noise: "normal(predicted, sd)", floor: 0}}
        observe: {{d.y: poisson(3 * x + 0.2)}}
    """
    runs, start = adapted(build(tmp_path, text, d=f"time,y\n1,{count}\n"), 2, paths=True)
    edges = np.linspace(0, max(mean, 0) + 12 * sd, 200_001)
    middles, random = np.append(0, (edges[1:] + edges[:-1]) / 2), np.random.default_rng(0)
    masses = np.diff(stats.norm.cdf(edges, mean, sd), prepend=0) * stats.poisson.pmf(count, 3 * middles + 0.2)
    draws = []
    for _ in range(3000):
        value = runs.terms(start, runs.seeds(random)).sum()
        draws.append(runs.path(random)["x"][-1])
    assert value == pytest.approx(np.log(masses.sum()), abs=1e-6)
    below = np.mean(np.array(draws)[:, None] <= edges[::100], axis=0)
    assert np.abs(below - np.cumsum(masses)[::100] / masses.sum()).max() < 1.95 / np.sqrt(3000)  # Kolmogorov's 0.1%


def test_its_paths_are_draws_of_the_states_given_all_the_data(tmp_path):
    case, random = MODELS[QUICK[0]], np.random.default_rng(0)
    runs, start = adapted(case.model(tmp_path), 200, paths=True)
    paths = []
    for _ in range(1000):
        runs.terms(start, runs.seeds(random))
        paths.append(runs.path(random)["N"][:-1])
    means, sds = case.smoothed()
    assert (np.abs(np.mean(paths, axis=0) - means) <= 4 * sds / np.sqrt(1000) + 1e-12).all()
    assert np.std(paths, axis=0) == pytest.approx(sds, rel=0.2, abs=1e-12)


def test_it_says_where_it_would_be_the_ordinary_filter(tmp_path):
    assert "single cells" in AdaptedLikelihood.obstacle(MODELS["a total of Poisson stages"].model(tmp_path))
    assert "single cells" in AdaptedLikelihood.obstacle(model_of(Case().spec(tmp_path)))


@needs_shared
@pytest.mark.slow
def test_tomales_bay_at_the_mode_of_variant_124():
    runs, start = adapted(model_of(modelspec.load(SHARED / "targets" / "tomales-noisy-124.yaml")), 1000)
    value, _ = log_mean(runs.replicates(start, np.random.default_rng(0), 10).sum(axis=1))
    assert value == pytest.approx(-2774.7, abs=3)


def test_a_filter_that_has_all_but_collapsed_gives_no_number_where_the_adapted_one_is_exact(tmp_path):
    """Forty cells that share a total are each counted precisely, one step from a known start."""
    text = """
        engine: matrix
        time: {from: 1, to: 1, census: end}
        axes: {bin: {from: 1, to: 40}}
        data: {d: d.csv}
        states:
          x[bin]: {initial: 2, next: "mean(x, bin)", noise: "normal(predicted, 1)", floor: 0}
        observe: {d.y: poisson(30 * x + 0.2)}
    """
    model = build(tmp_path, text, d="time,bin,y\n" + "".join(f"1,{i},60\n" for i in range(1, 41)))
    point, random = starting_point(model), np.random.default_rng(0)
    with pytest.raises(ComputationError, match=r"collapsed at time 1.*`--integrate moments`"):
        ParticleLikelihood(model).evaluate(point, random)
    one, _ = integrate.quad(lambda x: stats.norm.pdf(x, 2) * stats.poisson.pmf(60, 30 * x + 0.2), 0, 6, points=[2])
    assert AdaptedLikelihood(model).evaluate(point, random).loglik == pytest.approx(40 * np.log(one), abs=1e-6)
