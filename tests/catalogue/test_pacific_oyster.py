"""The models of Moore et al. 2016, from their specs alone."""

import numpy as np
import pytest
import yaml
from pytest import approx
from support import DATA, ROOT, command, needs_shared

import modelspec
from modelspec.analysis.maps.operators import Operator
from modelspec.analysis.maps.stacks import MatrixStack

PUBLISHED = yaml.safe_load((ROOT / "specs" / "pacific-oyster.yaml").read_text())["parameters"]
del PUBLISHED["retention"]
REAL = {"census": DATA / "pacific-oyster" / "census.csv"}


@pytest.mark.parametrize(("variant", "expected"), [(1, 0.506033), (2, 1.002910), (3, 1.499481)])
def test_growth_rates(variant, expected):
    found = command("analyze", "pacific-oyster", "--variant", variant, "--json").json
    assert found["lambda"] == approx(expected, abs=1e-6)
    assert found["classes"] == 4_515


@pytest.mark.parametrize(("variant", "expected", "overflow"), [(1, 1.009, 0.6217), (2, 1.508, 0.0181)])
def test_the_size_only_model(variant, expected, overflow):
    found = modelspec.load("pacific-oyster-size-only").analyze(variant)
    assert found["lambda"] == approx(expected, abs=5e-4)
    assert float(found.by_class("stable_distribution")["n"][-1]) == approx(overflow, abs=5e-5)


def test_the_kernel_is_never_formed_and_is_applied_few_times(monkeypatch):
    layers, by_layer = [], MatrixStack._by_layer

    def counted(*args):
        vectors = by_layer(*args)
        layers.append(vectors.any(axis=(1, 2)).sum())
        return vectors

    monkeypatch.setattr(MatrixStack, "_by_layer", counted)
    monkeypatch.setattr(Operator, "matrix", property(lambda self: pytest.fail("a dense kernel was formed")))
    modelspec.load("pacific-oyster").analyze(2)
    assert 15 < sum(layers) < 27 * 15  # a few passes through its 15 ages, two of them to check lambda


def test_sensitivities_agree_with_finite_differences():
    spec = modelspec.load("pacific-oyster")
    slopes = spec.analyze(2).table("parameters").set_index("parameter")["sensitivity"]
    for name in ("g_both", "g_sd", "s_age"):
        up, down = (spec.analyze(2, set={name: PUBLISHED[name] * (1 + h)})["lambda"] for h in (1e-5, -1e-5))
        assert slopes[name] == approx((up - down) / (2e-5 * PUBLISHED[name]), rel=1e-5)


@pytest.mark.slow
def test_the_retention_that_sustains_the_population():
    spec = modelspec.load("pacific-oyster")
    # R0 is proportional to retention, and lambda is 1 where R0 is.
    assert spec.analyze(solve="retention")["solved"]["value"] == approx(2.44e-15 / spec.analyze()["R0"], rel=1e-8)


@needs_shared
@pytest.mark.slow
def test_the_fit_to_the_real_census(tmp_path):
    options = ("pacific-oyster-fit", "--variant", 9, "--data", f"census={REAL['census']}", "--json")
    fit = command("fit", *options, "--method", "mle", "--jobs", 1, "--out", tmp_path / "fit").json
    assert fit["loglik"] == approx(-15214.095, abs=1e-3)
    assert {name: found["estimate"] for name, found in fit["parameters"].items()} == approx(PUBLISHED, rel=1e-4)


@pytest.mark.slow
def test_a_fit_carries_its_uncertainty_into_lambda():
    spec = modelspec.load("pacific-oyster-fit")
    fit = spec.fit(9, method="mle", jobs=1)
    for name, found in fit.to_dict()["parameters"].items():
        assert found["estimate"] == approx(PUBLISHED[name], abs=4 * found["sd"])
    found = spec.analyze(fit=fit, draws=60)
    interval = found["intervals"]["lambda"]
    assert interval["lower"] < found["lambda"] < interval["upper"]
    assert found["lambda"] == approx(1.002910, abs=4 * interval["sd"])


@needs_shared
@pytest.mark.slow
def test_the_two_growth_kernels_are_ranked_on_one_scale():
    spec = modelspec.load("pacific-oyster-fit", data=REAL)
    lognormal, normal = (spec.fit(variant, method="mle", jobs=1).to_dict() for variant in (9, 18))
    assert normal["n"] == lognormal["n"]
    census = np.genfromtxt(REAL["census"], delimiter=",", names=True)
    grown = census[census["size_next_mm"] > census["size_mm"]]
    increments = grown["size_next_mm"] - grown["size_mm"]
    design = np.c_[np.ones(len(grown)), grown["age"], grown["size_mm"], grown["age"] * grown["size_mm"]]
    plain, logged = (np.linalg.lstsq(design, y, rcond=None)[1][0] for y in (increments, np.log(increments)))
    # A regression's loglik is -n/2 log(RSS) and a constant. That of the logs needs their Jacobian as well.
    without_jacobian = len(grown) / 2 * np.log(plain / logged)
    assert lognormal["loglik"] - normal["loglik"] == approx(without_jacobian - np.log(increments).sum(), abs=0.01)
    assert lognormal["loglik"] < normal["loglik"]
    assert without_jacobian > 0  # the paper's order
