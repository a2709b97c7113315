"""The specs that follow a paper's own calculations more closely than its text does."""

import numpy as np
import pandas as pd
import pytest
from support import DATA, ROOT, load, needs_shared

import modelspec

ESTUARY = dict.fromkeys(["survey", "env"], DATA / "estuary" / "annual.csv")
ZOOPLANKTON = ["calanoid_spring", "calanoid_summer", "mysids"]


@needs_shared
def test_weighted_growth_gives_kimbros_table_a3():
    printed = pd.read_csv(ROOT / "catalogue" / "tomales-oyster" / "sites.csv", index_col="site")
    spec = modelspec.load("tomales-growth-weighted", data={"growth": DATA / "tomales" / "growth.csv"})
    ours = spec.fit(method="mle", jobs=1).parameters.estimate
    at_age_zero_cm = {"E2": 0.13, "E4": 0.20, "W4": 0.13}
    for site, row in printed.iterrows():
        assert ours[f"Linf[{site}]"] == pytest.approx(row.Linf_mm, abs=0.01)
        assert round(ours[f"k[{site}]"], 2) == row.k_per_year
        assert round(ours[f"L0[{site}]"] / 10, 2) == at_age_zero_cm.get(site, 0)


def test_the_estuary_readings_are_the_main_model_with_terms_fixed():
    main = modelspec.load("estuary-food-web")
    fish = {"density[delta_smelt,1]": -0.3, "density[striped_bass,4]": 0.1}
    pinned = main.loglik(set=fish | {f"density[{name},1]": 0 for name in ZOOPLANKTON}).loglik
    for name in ("zero-lags", "no-walk"):
        spec = modelspec.load(f"estuary-food-web-{name}")
        assert spec.loglik(set=fish).loglik == pytest.approx(pinned, abs=1e-8)


@needs_shared
@pytest.mark.slow
def test_the_partition_against_both_nulls():
    results = modelspec.load("estuary-food-web-no-walk", data=ESTUARY).sweep(method="nuts", jobs=1)
    shares = results.r_squared_partition.set_index("factor")
    # From a separate implementation of the same reading.
    assert list(shares.independent_from_zero) == pytest.approx([0.16, 0.17, 0.34], abs=0.015)
    assert shares.independent["food_web"] < 0.04
    effects = results.fit(1).parameters.estimate
    on_prey = effects[[f"interactions[{prey},longfin_smelt]" for prey in ("mysids", "calanoid_spring")]]
    assert list(on_prey) == pytest.approx([-0.25, -0.33], abs=0.03)


@pytest.mark.parametrize(("recruitment", "fixed"), [("ricker", {}), ("beverton_holt", {"shell_share": 0.5})])
def test_the_unconstrained_oyster_fishery_holds_the_main_one(recruitment, fixed):
    shared = {"R0": 4e8, "compensation": 12, "U0": 0.05, "q_ratio": 2.5, "M0": 0.09, "area_km2": 3}
    main, free = (modelspec.load(name) for name in ("apalachicola-oyster", "apalachicola-oyster-unconstrained"))
    pick = {"recruitment": recruitment}
    expected = main.simulate(pick=pick, set=shared).states.N
    np.testing.assert_allclose(free.simulate(pick=pick, set=shared | fixed).states.N, expected)


def test_shares_from_a_null_of_zero_are_those_of_the_partition_with_that_null(tmp_path):
    text = """
        modelspec: 1
        data:
          d: {file: d.csv, rows: plot}
        parameters:
          level: flat()
          $rain: {with: {a: flat()}, without: {a: 0}}
          $sun: {with: {b: flat()}, without: {b: 0}}
        observe:
          d.y: normal(level + d.offset + a * d.rain + b * d.sun, 1)
        grid: {factors: {rain: [with, without], sun: [with, without]}}
    """
    table = "y,offset,rain,sun\n1,0,1,3\n4,1,2,1\n3,2,0,2\n8,3,4,2\n7,4,1,5\n9,5,3,1\n"
    results = load(tmp_path, text, d=table).sweep(method="mle", jobs=1)
    both, sun, rain, neither = results.ranking.sort_values("variant").r_squared
    assert neither > 0.5
    expected = [(rain + both - sun) / 2, (sun + both - rain) / 2]
    assert list(results.r_squared_partition.independent_from_zero) == pytest.approx(expected)
