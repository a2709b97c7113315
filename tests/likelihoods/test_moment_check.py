"""The moment filter as the commands use it: chosen, checked by particles, and corrected for."""

import numpy as np
import pytest
from scipy import optimize, stats
from small_models import Grid, SmallModel
from state_space import model_of
from support import SHARED, command, load, needs_shared

from modelspec.equations.point import starting_point
from modelspec.likelihoods.moments.likelihood import MomentLikelihood

SPEC = """
    modelspec: 1
    engine: matrix
    time: {from: 1, to: %d, census: end}
    data: {d: d.csv}
    parameters: {sd: "%s"}
    values: {sd: %r}
    states:
      x: {initial: 0, next: %s, noise: "normal(predicted, sd)", floor: 0}
    observe:
      d.y: poisson(3 * x + 0.2)
"""
COUNTS = [2, 0, 5, 7, 1, 0, 0, 3, 9, 4, 6, 1]
# Long gaps after which the state has either died out or taken off: no Gaussian stands for that.
SWITCHING = [0, *[np.nan] * 4, 0, *[np.nan] * 4, 14, *[np.nan] * 4, 15]


def spec_of(folder, counts, sd, following, prior="positive()"):
    table = "time,y\n" + "".join(f"{t},{'' if y != y else y}\n" for t, y in enumerate(counts, 1))
    return load(folder, SPEC % (len(counts), prior, sd, following), d=table)


def exact(counts, sd, following):
    def noise(x):
        return [stats.norm(following(x), sd)]

    def seen(x):
        return [stats.poisson(3 * x + 0.2)]

    return SmallModel("", {"y": counts}, Grid.floored(12, 200), [0], noise, seen, 0, census="end").terms().sum()


def test_loglik_takes_it_where_it_passes_its_check(tmp_path):
    found, truth = spec_of(tmp_path, COUNTS, 1.0, "0.5 * x + 0.4").loglik(), exact(COUNTS, 1, lambda x: 0.5 * x + 0.4)
    assert (found.integrated_by, found.method, found.se) == ("moments", "moment filter", None)
    assert found.loglik == pytest.approx(truth, abs=0.05)
    assert found.loglik + found.approximation_error == pytest.approx(truth, abs=4 * found.approximation_error_se)


@pytest.mark.slow
def test_where_it_is_wrong_the_check_measures_that_and_particles_take_over(tmp_path):
    spec = spec_of(tmp_path, SWITCHING, 0.3, "5 * x^4 / (1 + x^4)")
    truth = exact(SWITCHING, 0.3, lambda x: 5 * x**4 / (1 + x**4))
    forced, chosen = spec.loglik(integrate="moments"), spec.loglik()
    assert abs(forced.loglik - truth) > 1
    assert forced.loglik + forced.approximation_error == pytest.approx(truth, abs=4 * forced.approximation_error_se)
    assert "Do not rely" in forced.warnings[0]
    assert chosen.integrated_by == "particles"
    assert chosen.loglik == pytest.approx(truth, abs=4 * chosen.se)
    fixed = spec_of(tmp_path, SWITCHING, 0.3, "5 * x^4 / (1 + x^4)", prior="lognormal(log(0.3), 0.01)")
    assert "`pmcmc` is exact" in fixed.fit(method="laplace", integrate="moments").status


@pytest.mark.slow
def test_its_maximum_is_that_of_the_exact_likelihood(tmp_path):
    fit = spec_of(tmp_path, COUNTS, 1.0, "0.5 * x + 0.4").fit()
    best = optimize.minimize_scalar(lambda sd: -exact(COUNTS, sd, lambda x: 0.5 * x + 0.4), bounds=(0.3, 2))
    row = fit.to_dict()["parameters"]["sd"]
    assert (fit.method, fit.status, fit.to_dict()["integrated_by"]) == ("mle", "ok", "moments")
    assert fit.loglik == pytest.approx(-best.fun, abs=0.05)
    assert row["estimate"] == pytest.approx(best.x, abs=0.05 * row["sd"])


def test_the_check_sees_an_error_that_moves_an_estimate(tmp_path):
    """A density that is wrong by twice the coordinate moves its estimate by 2 se^2, which is 2 se of them."""
    likelihood = MomentLikelihood(model_of(spec_of(tmp_path, COUNTS, 1.0, "0.5 * x + 0.4")))
    honest = likelihood.density()

    class Tilted:
        def value(self, position):
            self.loglik = honest.value(position) + 2 * position[0]
            return self.loglik

    position, root = likelihood.coordinates.of(starting_point(likelihood.model)), np.array([[0.3]])
    assert not likelihood.error(honest, position, root, np.random.default_rng(0)).shifted.any()
    (shift,) = likelihood.error(Tilted(), position, root, np.random.default_rng(0)).shifts
    assert -0.6 <= shift < -0.4


@needs_shared
@pytest.mark.slow
def test_a_tomales_fit_reaches_the_mode_and_is_corrected_to_the_true_likelihood():
    """The mode, and the true log-likelihood there, are from a separate implementation."""
    spec = SHARED / "specs" / "tomales-oyster-noisy.yaml"
    fit = command("fit", spec, "--variant", 124, "--method", "laplace", "--starts", 1, "--json").json
    error = fit["diagnostics"]["approximation_error"]
    assert fit["logpost"] - error == pytest.approx(-2827.18, abs=0.05)
    assert fit["loglik"] == pytest.approx(-2774.7, abs=1.5)
    assert fit["parameters"]["process_sd"]["estimate"] == pytest.approx(0.0102, abs=1e-4)
