"""Published fits of autoregressive models: the MARSS User Guide 3.11.7, pomp, and Mac Nally et al. 2010."""

import numpy as np
import pandas as pd
import pytest
from support import DATA, ROOT, SHARED, needs_shared

import modelspec
from modelspec.build.loaded_spec import LoadedSpec


def z_scores(frame):
    return (frame - frame.mean()) / frame.std()


def isle_royale():
    counts = pd.read_csv(DATA / "marss" / "isleRoyal.csv", index_col="Year").loc[1960:2011, ["Wolf", "Moose"]]
    spec = {
        "modelspec": 1,
        "engine": "mar",
        "time": {"from": 1960, "to": 2011, "step": "year", "census": "end"},
        "axes": {"species": ["Wolf", "Moose"]},
        "data": {"d": {"file": "d.csv", "wide": {"y": "{species}"}}},
        "parameters": {"x0[species]": "flat()", "q[species]": "positive()"},
        "values": {
            "x0": [0.1471, -1.4089],
            "q": [0.4485, 0.1758],
            "density": [0.767 - 1, 0.8277 - 1],
            "interactions": {"Wolf": {"Moose": 0.0783}, "Moose": {"Wolf": -0.1788}},
        },
        "states": {"x[species]": {"initial": "x0", "noise": "normal(predicted, sqrt(q))"}},
        "mar": {"density": "flat()", "interactions": {"else": "flat()"}},
        "observe": {"d.y": "normal(x, 0)"},
    }
    return spec, {"d": z_scores(np.log(counts)).reset_index()}


def lake_washington(error, b, variance, covariance, initial, temperature, phosphorus):
    table = {"file": str(DATA / "marss" / "lakeWAplanktonTrans.csv"), "standardize": True}
    spec = {
        "modelspec": 1,
        "engine": "mar",
        "time": {"from": "1965-01", "to": "1974-12", "step": "month", "census": "end"},
        "axes": {"algae": ["Greens", "Bluegreens"]},
        "data": {"d": table | {"wide": {"y": "{algae}"}}},
        "parameters": {"x0[algae]": "flat()", "Q[algae]": "covariance(equal)", "r": error},
        "values": {
            "x0": initial,
            "Q": {"variance": variance, "covariance": covariance},
            "density": [each - 1 for each in b],
            "covariates": np.transpose([temperature, phosphorus]).tolist(),
        },
        "states": {"x[algae]": {"initial": "x0", "noise": "mvnormal(predicted, Q)"}},
        "mar": {"density": "flat()", "covariates": {"else": {"d.Temp": "flat()", "d.TP": "flat()"}}},
        "observe": {"d.y": "normal(x, sqrt(r))"},
    }
    return spec, {}


def lake_without_error():
    return lake_washington(0, [0.1981, 0.7672], 0.4899, -0.0221, [-1.2915, -0.4179], [0.2844, 0.1655], [0.0332, 0.134])


def lake_with_error():
    b, initial = [0.31497, 0.76205], [-0.9002, -0.40473]
    return lake_washington(0.16, b, 0.33374, -0.00331, initial, [0.23448, 0.1696], [0.02423, 0.1412])


@needs_shared
@pytest.mark.parametrize(
    ("case", "n", "k", "loglik", "aicc"),
    [
        (isle_royale, 104, 8, -81.53121, 180.5782),
        (lake_without_error, 222, 10, -236.6106, 494.2638),
        (lake_with_error, 222, 10, -241.5301, 504.1029),
    ],
)
def test_the_marss_user_guide(case, n, k, loglik, aicc):
    written, data = case()
    spec = modelspec.load(written, data=data)
    assert spec.loglik().loglik == pytest.approx(loglik, abs=1e-4)
    fit = modelspec.load(written | {"values": {}}, data=data).fit(method="mle")
    assert (fit.status, fit.n, fit.k) == ("ok", n, k)
    assert round(fit["aicc"], 4) <= aicc
    assert fit.loglik == pytest.approx(loglik, abs=0.01)


@needs_shared
def test_harbor_seals():
    counts = DATA / "marss" / "harborSealWA.csv"
    spec, n = modelspec.load("harbor-seal", data={"seals": counts}), pd.read_csv(counts, index_col=0).count().sum()
    assert spec.loglik().loglik == pytest.approx(3.5932, abs=5e-5)
    fit = spec.fit()
    assert (fit.method, fit.status, fit.n, fit.k) == ("mle", "ok", n, 8)
    assert fit.loglik == pytest.approx(3.59597, abs=1e-5)
    assert fit["aicc"] <= -2 * 3.5932 + 2 * 8 * n / (n - 8 - 1)


@needs_shared
def test_the_gompertz_model_of_pomp_is_exact_and_agrees_with_the_particle_filter():
    spec = modelspec.load(
        {
            "modelspec": 1,
            "engine": "mar",
            "time": {"from": 1, "to": 100, "census": "end"},
            "data": {"d": str(DATA / "pomp" / "gompertz.csv")},
            "parameters": dict.fromkeys(["r", "sigma", "tau"], "positive()"),
            "values": dict.fromkeys(["r", "sigma", "tau"], 0.1),
            "states": {"x": {"initial": 0, "noise": "normal(predicted, sigma)"}},
            "mar": {"density": "exp(-r) - 1"},
            "observe": {"d.Y": "lognormal(x, tau)"},
        }
    )
    exact, filtered = spec.loglik(), spec.loglik(particles=2000)
    assert (exact.se, exact.loglik) == (None, pytest.approx(36.00855, abs=5e-6))
    assert filtered.se < 0.1
    assert filtered.loglik == pytest.approx(36.00855, abs=4 * filtered.se)
    assert spec.fit(method="mle").loglik == pytest.approx(37.87797, abs=5e-6)


def test_the_bundled_seal_counts_recover_the_values_that_made_them():
    found = modelspec.load("harbor-seal").fit().parameters
    for name, truth in {"u": 0.04759, "r": 0.04523, "offset[SJI]": 0.80153, "offset[HC]": -0.62665}.items():
        assert abs(found.loc[name, "estimate"] - truth) < 3 * found.loc[name, "sd"]


@pytest.mark.parametrize(("extension", "further"), [("uncertain", 0), ("two-phase", 54 + 15 + 14), ("further", 32)])
def test_the_extensions_of_the_estuary_model_add_their_parameters(extension, further):
    loaded = LoadedSpec.open(f"estuary-food-web-{extension}")
    unknowns = loaded.model(loaded.variant(None, None)).unknowns
    assert sum(len(unknown.names) for unknown in unknowns) == 54 + 15 + 21 + further


@needs_shared
@pytest.mark.slow
def test_the_estuary_food_web_on_the_real_series():
    fit = modelspec.load(SHARED / "specs" / "estuary-food-web.yaml").fit(method="nuts", jobs=1)
    assert fit.status == "ok"
    found = fit.parameters
    independent = {
        "longfin_smelt,env.x2_spring": (-0.96, 0.21),
        "calanoid_spring,env.x2_spring": (-0.65, 0.16),
        "mysids,env.x2_spring": (-0.29, 0.12),
        "delta_smelt,env.temp_summer": (-0.26, 0.12),
    }
    for name, expected in independent.items():
        assert tuple(found.loc[f"covariates[{name}]", ["estimate", "sd"]]) == pytest.approx(expected, abs=0.025)
    published = pd.read_csv(ROOT / "catalogue" / "estuary-food-web" / "table-A1.csv", index_col="parameter")
    effects = published[published["kind"].isin(["alpha", "beta"])].join(found["estimate"])
    strong = effects[effects["odds_ratio"] >= 3.2]
    assert (len(effects), len(strong)) == (54, 12)
    assert effects["estimate"].between(effects["q025"], effects["q975"]).sum() >= 48
    # Longfin smelt have no effect on mysids in this series, and the sign of the estimate changes from run to run.
    signed = strong.drop("interactions[mysids,longfin_smelt]")
    assert (np.sign(signed["estimate"]) == np.sign(signed["mean"])).all()
