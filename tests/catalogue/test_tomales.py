"""Kimbro, White & Grosholz 2018: the real survey against independent values, and the bundled simulated one."""

import runpy

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit
from support import DATA, ROOT, SHARED, command, needs_shared

import modelspec

REAL = SHARED / "specs" / "tomales-oyster.yaml"
FOLDER = ROOT / "catalogue" / "tomales-oyster"


@needs_shared
@pytest.mark.parametrize(("variant", "loglik"), [(1, -6393.3294), (109, -5888.1222)])
def test_the_likelihood_at_the_priors_medians(variant, loglik):
    assert command("loglik", REAL, "--variant", variant, "--json").json["loglik"] == pytest.approx(loglik, abs=5e-5)


def test_variants_carry_the_papers_model_numbers():
    paper = pd.read_csv(FOLDER / "table-5A.csv", index_col="model").sort_index()
    grid, forms = modelspec.load("tomales-oyster").grid(), {"Con": "constant", "Grad": "gradient", "Unim": "unimodal"}
    for ours, theirs in [
        ("recruit_space", "rec_space"),
        ("adult_space", "adult_space"),
        ("juvenile_space", "juv_space"),
    ]:
        assert list(grid[ours]) == list(paper[theirs].map(forms))
    assert list(grid.growth == "by_site") == list(paper.growth == "Var")


@needs_shared
def test_von_bertalanffy_curves_are_the_least_squares_ones():
    records = pd.read_csv(DATA / "tomales" / "growth.csv").dropna(subset="mean_cm")
    fit = modelspec.load("tomales-growth", data={"growth": DATA / "tomales" / "growth.csv"}).fit()
    assert fit.status.endswith("Linf[W1], k[W1]")  # its oysters were lost while still growing in a straight line
    for site, own in records[records.site != "W1"].groupby("site"):
        best, _ = curve_fit(
            lambda age, top, k: top * (1 - np.exp(-k * age)), own.age_months / 12, own.mean_cm * 10, [60, 1]
        )
        np.testing.assert_allclose(fit.parameters.estimate[[f"Linf[{site}]", f"k[{site}]"]], best, rtol=1e-3)


@needs_shared
@pytest.mark.slow
def test_the_real_sweep_reaches_every_known_mode():
    ranking = modelspec.load(REAL).sweep(method="laplace").ranking.set_index("variant")
    known = pd.read_csv(SHARED / "checks" / "tomales-modes.csv", index_col="variant")
    assert ranking.delta.notna().sum() == 216
    assert list(ranking.k[known.index]) == list(known.k)
    shortfall = known.logpost - ranking.logpost[known.index]
    assert shortfall[shortfall > 0.05].to_dict() == {}


@pytest.mark.slow
def test_the_simulated_survey_gives_back_its_variant_and_its_values():
    made = runpy.run_path(str(FOLDER / "simulate.py"))
    # A quarter of the grid, to save time; `make demo` runs all of it.
    results = modelspec.load("tomales-oyster").sweep(
        method="laplace", pick={"growth": "by_site", "mortality_time": "constant"}
    )
    assert results.ranking.set_index("variant").delta[made["VARIANT"]] < 10
    fit = results.fit(made["VARIANT"])
    table, truth = fit.parameters, pd.Series(made["TRUTH"])
    assert ((table.lower[truth.index] < truth) & (truth < table.upper[truth.index])).mean() > 0.75
    assert any("SIMULATED" in note for note in fit.notes)
