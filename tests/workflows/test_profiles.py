"""Profiles, against closed forms."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq
from support import command, load

Y = np.array([4.1, 5.3, 3.2, 6.8, 5.9, 4.4, 7.1, 5.0])
N, CHI2 = len(Y), stats.chi2.ppf(0.95, 1)
SAMPLE = """
    modelspec: 1
    data:
      sample: {file: sample.csv, rows: unit}
    parameters:
      %s
    observe:
      sample.y: normal(mu, sigma)
"""


def sample(folder, *parameters):
    return load(folder, SAMPLE % "\n      ".join(parameters), sample="y\n" + "\n".join(map(str, Y)))


@pytest.fixture
def spec(tmp_path):
    return sample(tmp_path, "mu: flat()", "sigma: positive()")


def test_the_mean_of_a_normal_sample(spec):
    found = spec.profile("mu", points=5)
    table = found.table
    variance = Y.var() + (table.value - Y.mean()) ** 2
    np.testing.assert_allclose(table.loglik, -N / 2 * (np.log(2 * np.pi * variance) + 1), atol=1e-6)
    np.testing.assert_allclose(table["drop"], N / 2 * np.log(variance / Y.var()), atol=1e-6)
    np.testing.assert_allclose(table.sigma, np.sqrt(variance), rtol=1e-4)
    reach = Y.std() * np.sqrt(np.expm1(CHI2 / N))
    assert (found.lower, found.best, found.upper) == pytest.approx(Y.mean() + reach * np.array([-1, 0, 1]), abs=0.01)


def test_a_fixed_parameter_peaks_between_the_values_given(tmp_path):
    """Nothing is left to refit, and the profile is an exact parabola."""
    found = sample(tmp_path, "mu: 1", "sigma: 2").profile("mu", [9, 0, 3, 3])
    assert [row["value"] for row in found.points] == [0, 3, 9]
    reach = 2 * np.sqrt(CHI2 / N)
    assert (found.lower, found.best, found.upper) == pytest.approx(Y.mean() + reach * np.array([-1, 0, 1]))


def test_an_impossible_value_fails_alone_and_an_open_end_is_none(spec):
    found = spec.profile("sigma", [-1, 0.5, 1, 1.5])
    assert [row["status"].startswith("failed") for row in found.points] == [True, False, False, False]
    lower = brentq(lambda s: N * (np.log(s**2 / Y.var()) + Y.var() / s**2 - 1) - CHI2, 0.1, Y.std())
    assert found.lower == pytest.approx(lower, abs=0.02)
    assert found.upper is None


def test_random_effects_are_integrated_out_of_the_profile_of_their_sd(tmp_path):
    spec = sample(tmp_path, "tau: half_normal(5)", "mu[unit]: normal(5, tau)", "sigma: 0.5")
    found = spec.profile("tau", [0.05, 0.5, 1, 2, 4])
    exact = [stats.norm.logpdf(Y, 5, np.hypot(0.5, tau)).sum() for tau in found.table.value]
    assert found.of == "marginal"
    np.testing.assert_allclose(found.table.marginal, exact, atol=1e-4)


def test_the_command(spec, tmp_path):
    path = tmp_path / "spec.yaml"
    found = command("profile", path, "mu", "--from", 3, "--to", 7, "--points", 3, "--json").json
    assert [row["value"] for row in found["points"]] == [3, 5, 7]
    assert "The best value is 5.225" in command("profile", path, "mu", "--values", "4,6").out
    for wrong in (["nu"], ["mu", "--from", 1], ["mu", "--values", "1,nan"], ["mu", "--method", "nuts"]):
        assert command("profile", path, *wrong).status == 2
    assert "no value of `sigma`" in command("profile", path, "sigma", "--values", "-1,-2").err
