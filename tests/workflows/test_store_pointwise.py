"""`--store-pointwise`: the groups that it adds hold the right numbers, and ArviZ can use them."""

import numpy as np
import pytest
from check_cases import CASES, spec_of
from scipy import stats
from support import command

import modelspec

az = pytest.importorskip("arviz")
COUNTS = np.random.default_rng(1).poisson([2, 3, 5], (12, 3)).astype(float)
GRID = "parameters:\n  a: normal(0, 3)\n  $slope:\n    with: {b: 'normal(0, 1)'}\n    without: {b: 0}\n"
GRID += "observe: {d.y: poisson(exp(a + b * site))}\ngrid: {factors: {slope: [with, without]}}\n"


def elpd(fit):
    return az.loo(az.from_datatree(fit.draws)).elpd_loo


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [False, True])
def test_arviz_compares_and_plots_the_files_of_a_sweep(tmp_path, gaps):
    from matplotlib.figure import Figure

    y = np.where(gaps & (np.arange(36).reshape(12, 3) % 7 == 0), np.nan, COUNTS)
    spec_of(tmp_path, GRID, 12, 3, y=y)
    out = tmp_path / "out"
    flags = ("--method", "nuts", "--by", "looic", "--jobs", 1, "--draws", 500, "--json")
    ranking = command("sweep", tmp_path / "spec.yaml", "--out", out, "--store-pointwise", *flags).json["ranking"]
    files = {str(row["variant"]): az.from_netcdf(out / f"variant-{row['variant']}.nc") for row in ranking}

    data = files["1"]
    counted = ~np.isnan(y)
    means = np.exp(data.posterior.a.values[..., None] + data.posterior.b.values[..., None] * (counted.nonzero()[1] + 1))
    stored = data.log_likelihood["d.y"].values.reshape(means.shape)
    assert stored == pytest.approx(stats.poisson.logpmf(y[counted], means))
    assert data.observed_data["d.y"].values.ravel().tolist() == y[counted].tolist()
    errors = (data.posterior_predictive["d.y"].values.reshape(means.shape) - means) / np.sqrt(means)
    assert (errors.mean(), errors.var()) == pytest.approx((0, 1), abs=0.03)

    compared = az.compare(files)
    assert list(compared.index) == list(files)
    assert -2 * compared.elpd_loo.to_numpy() == pytest.approx([row["looic"] for row in ranking], abs=0.1)
    panel = Figure().subplots()
    az.plot_ppc(data, num_pp_samples=5, ax=panel)
    assert len(panel.lines) > 5
    assert az.loo_pit(data, y="d.y").size == counted.sum()


@pytest.mark.parametrize("name", ["random effects", "Kalman", "Laplace"])
def test_terms_have_the_hidden_quantities_integrated_out(tmp_path, name):
    spec = CASES[name].spec(tmp_path, np.random.default_rng(2))
    fit = spec.fit(method="mle", draws=20, starts=1, store_pointwise=True)
    tree = fit.draws
    first = {key: float(each[0, 0]) for key, each in tree["posterior"].items() if each.ndim == 2}
    assert float(tree["log_likelihood"]["terms"][0, 0].sum()) == pytest.approx(spec.loglik(set=first).loglik, abs=1e-4)
    assert tree["posterior_predictive"]["d.y"].shape[2:] == tree["observed_data"]["d.y"].shape


def test_a_weight_repeats_its_term_and_two_series_share_one_variable(tmp_path):
    body = "parameters: {a: 'normal(0, 3)'}\nobserve:\n  d.y: {as: poisson(exp(a)), weights: d.w}\n  d.z: normal(a, 1)"
    weights = 1.0 + np.arange(36).reshape(12, 3) % 3
    fit = spec_of(tmp_path, body, 12, 3, y=COUNTS, w=weights, z=np.log1p(COUNTS)).fit(store_pointwise=True, jobs=1)
    terms = fit.draws["log_likelihood"]["terms"]
    assert terms.shape[2] == fit.n == weights.sum() + 36
    assert terms.label[-1] == "d.z at time 12, site 3"
    assert -2 * elpd(fit) == pytest.approx(fit["looic"], abs=0.2)


def test_nothing_is_added_unasked_and_a_folder_is_not_resumed_without_it(tmp_path):
    spec = spec_of(tmp_path, GRID, 12, 3, y=COUNTS)
    assert "log_likelihood" not in spec.fit(method="mle", out=tmp_path / "out").draws
    with pytest.raises(modelspec.SpecError, match="store_pointwise"):
        spec.fit(method="mle", out=tmp_path / "out", store_pointwise=True)


def test_too_many_values_give_a_note(tmp_path, monkeypatch):
    monkeypatch.setattr("modelspec.limits.POINTWISE_VALUES", 100)
    fit = spec_of(tmp_path, GRID, 12, 3, y=COUNTS).fit(method="mle", store_pointwise=True)
    assert "log_likelihood" not in fit.draws
    assert any("Nothing pointwise is stored" in note for note in fit.notes)
