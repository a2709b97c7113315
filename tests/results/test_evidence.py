"""Odds ratios for signs, ranking, and the partition of r-squared."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import command, load, write

import modelspec
from modelspec.notices import Kind, notice
from modelspec.results.ranking import partition, rank
from modelspec.results.record import FitRecord
from modelspec.results.sign_evidence import weigh
from modelspec.results.storage import netcdf


@pytest.mark.parametrize(
    ("prior_odds", "posterior_odds", "ratio", "evidence"),
    [  # odds that the effect is positive; the ratios are those of Mac Nally et al. 2010, Table A1
        (1 / 3, 1 / 37.3, 12.4, "strong support"),
        (1 / 3, 1 / 26.0, 8.7, "substantial support"),
        (3, 5.5, 1.8, "weak support"),
        (1 / 3, 1 / 1.3, 0.4, "weakly against"),
        (1 / 3, 2.4, 1 / 7.1, "against"),
        (1, 1 / 258.3, 258.3, "strong support"),
        (1, 6.0, 6.0, "inconclusive"),
        (1 / 3, 10.8, 1 / 32.3, "refuted"),  # Table C1
    ],
)
def test_the_papers_odds_ratios_and_classes(prior_odds, posterior_odds, ratio, evidence):
    found = weigh(prior_odds / (1 + prior_odds), posterior_odds / (1 + posterior_odds), draws=60_000)
    assert found.odds_ratio == pytest.approx(ratio, rel=0.1 if ratio == 0.4 else 0.02)
    assert (found.evidence, found.odds_ratio_is_bound) == (evidence, False)


def test_no_draw_on_one_side_only_bounds_the_ratio():
    found = weigh(0.75, 1.0, draws=1000)
    assert (found.odds_ratio, found.odds_ratio_is_bound) == (pytest.approx(1999 / 3), True)


def test_evidence_from_the_fit_of_any_spec():
    """Each coefficient is seen once, with an sd of 1, so its posterior is a one-dimensional integral."""
    priors = {
        "helps": "weibull(2, 1) - 0.55",
        "harms": "0.55 - weibull(2, 1)",
        "either": "flat()",
        "centre": "normal(1, 1)",
        "nested": "normal(centre, 1)",
        "size": "half_normal(1)",
    }
    seen = ["helps", "harms", "either", "nested", "size"]
    spec = {
        "modelspec": 1,
        "data": {"d": {"file": "d.csv", "rows": "record"}},
        "parameters": priors,
        "observe": {f"d.{name}": f"normal({name}, 1)" for name in seen},
    }
    data = {"d": pd.DataFrame([dict.fromkeys(seen, 0.8)])}
    found = modelspec.load(spec, data=data).fit(method="nuts", draws=2500, jobs=1).parameters
    weibull = stats.weibull_min(2, loc=-0.55)
    cases = {
        "helps": (weibull.pdf, np.exp(-(0.55**2)), 1),
        "harms": (lambda b: weibull.pdf(-b), 1 - np.exp(-(0.55**2)), -1),
        "either": (lambda b: 1, 0.5, 1),
        "nested": (stats.norm(1, np.sqrt(2)).pdf, stats.norm.cdf(1 / np.sqrt(2)), 1),
    }
    for name, (prior, before, sign) in cases.items():
        below, above = (
            integrate.quad(lambda b, prior=prior: prior(b) * stats.norm.pdf(b, 0.8), *ends)[0]
            for ends in ((-8, 0), (0, 8))
        )
        row = found.loc[name]
        assert (row["prior_p_positive"], row["favoured_sign"]) == (pytest.approx(before, abs=1e-4), sign)
        assert row["p_positive"] == pytest.approx(above / (above + below), abs=0.025)
        assert row["odds_ratio"] == pytest.approx((above / below * (1 - before) / before) ** sign, rel=0.2)
    assert np.isnan(found.loc["size", "odds_ratio"])


def record(variant, levels=None, data="same", aic=None, **others):
    return FitRecord(variant, None, levels or {}, "mle", data_fingerprint=data, criteria={"aic": aic}, **others)


def test_ranking_gives_akaike_weights_and_explains_what_it_leaves_out():
    failed = record(2, data=None, failure=notice(Kind.ERROR, message="no start"))
    rows = rank([record(1, aic=12), failed, record(3, aic=10), record(4, data="other", aic=1), record(5)], "aic")
    assert [row.variant for row in rows] == [3, 1, 2, 4, 5]
    assert [row.delta for row in rows] == [0, 2, None, None, None]
    assert rows[0].weight == pytest.approx(1 / (1 + np.exp(-1)))
    assert [row.standing for row in rows] == ["ok", "ok", "failed", "not ranked", "not ranked"]
    assert [row.status for row in rows[2:]] == [
        "failed: no start",
        "not ranked: it observes other cells than the rest",
        "not ranked: it has no aic",
    ]


R_SQUARED = {"": 0.10, "A": 0.30, "B": 0.40, "C": 0.20, "AB": 0.50, "AC": 0.35, "BC": 0.55, "ABC": 0.70}
FACTORS = {term: ["with", "without"] for term in "ABC"} | {"form": ["first", "second"]}


def rows_of(r_squared, form):
    levels = [{term: "with" if term in terms else "without" for term in "ABC"} | {"form": form} for terms in r_squared]
    return rank(
        [record(i, each, aic=i, r_squared=r) for i, (each, r) in enumerate(zip(levels, r_squared.values()))], "aic"
    )


def test_the_partition_of_a_worked_case():
    """A gains 0.20 alone, 0.10 and 0.15 after one other term, and 0.15 after both; and likewise B and C."""
    incomplete = rows_of({"A": 0.9, "AB": 0.95}, "first")
    found = partition(incomplete + rows_of(R_SQUARED, "second"), FACTORS)
    independent = [(0.20 + 0.125 + 0.15) / 3, (0.30 + 0.275 + 0.35) / 3, (0.10 + 0.10 + 0.20) / 3]
    assert [row["independent"] for row in found] == pytest.approx(independent)
    assert [row["joint"] for row in found] == pytest.approx(np.array([0.20, 0.30, 0.10]) - independent)
    assert sum(independent) == pytest.approx(found[0]["with_all"] - found[0]["without_any"])
    assert found[0]["held"] == "form=second"


def test_a_factor_that_was_picked_is_held():
    found = partition(rows_of({terms: r for terms, r in R_SQUARED.items() if "C" in terms}, "first"), FACTORS)
    assert {row["factor"]: row["independent"] for row in found} == pytest.approx({"A": 0.15, "B": 0.35})
    assert found[0]["held"] == "C=with, form=first"


def test_there_is_no_partition_without_every_combination():
    assert partition(rows_of({terms: r for terms, r in R_SQUARED.items() if terms != "AB"}, "first"), FACTORS) == []


def test_the_interval_of_a_new_count_is_the_poissons():
    spec = {
        "modelspec": 1,
        "data": {"d": {"file": "d.csv", "rows": "plot"}},
        "parameters": {"rate": "positive()"},
        "observe": {"d.n": "poisson(rate)"},
    }
    counts = np.random.default_rng(1).poisson(100, 200)
    fitted = modelspec.load(spec, data={"d": pd.DataFrame({"n": counts})}).fit(method="mle").fitted()
    assert tuple(fitted[["new_lower", "new_upper"]].mean()) == pytest.approx(
        stats.poisson.interval(0.95, counts.mean()), abs=1.5
    )


LEANING = """
    modelspec: 1
    data:
      d: {file: d.csv, rows: plot}
    parameters:
      effect: normal(0.5, 1)
    observe:
      d.y: normal(effect, 1)
"""


def test_a_fit_with_no_folder_makes_no_file_and_says_what_its_odds_are(tmp_path, monkeypatch):
    write(tmp_path, "d.csv", "y\n-1\n-2\n0\n")
    monkeypatch.setattr(netcdf, "to_bytes", lambda *args: pytest.fail("the fit was put into a file"))
    shown = command("fit", write(tmp_path, "spec.yaml", LEANING), "--method", "laplace", "--jobs", 1).out
    (row,) = (line.split() for line in shown.splitlines() if line.startswith("effect "))
    assert float(row[1]) == pytest.approx(-2.5 / 4) and "+" in row
    assert "posterior odds of the sign shown over its prior odds" in shown


def test_a_bad_count_is_refused_as_it_was_given(tmp_path):
    spec = load(tmp_path, LEANING, d="y\n-1\n-2\n0\n")
    with pytest.raises(modelspec.SpecError, match="`refits` cannot be -1"):
        spec.sweep(refits=-1)
    with pytest.raises(modelspec.SpecError, match="`seed` cannot be -1"):
        spec.fit(method="laplace", jobs=1).simulate(seed=-1)
