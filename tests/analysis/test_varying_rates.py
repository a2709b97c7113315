"""Rates that vary in time: the mean of the one-step maps, `--at`, cycles and trends. All data here are invented."""

import datetime
import functools
import math
import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, special, stats
from support import DATA, ROOT, command, load, needs_shared

import modelspec

FAULTS = ROOT / "tests" / "faults"
MONTHS = {"from": "2001-01", "to": "2004-12", "step": "month"}
YEARS = {"from": 2001, "to": 2024, "step": "year"}


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def over_cycle(matrices):
    """Growth per step of the product, the first matrix acting first."""
    return radius(functools.reduce(lambda product, matrix: matrix @ product, matrices)) ** (1 / len(matrices))


def leslie(survival, fecundity):
    return np.array([[0, fecundity], [0.5, survival]])


def two_stages(time, **sections):
    """The spec of `leslie(s, f)`."""
    return {
        "modelspec": 1,
        "engine": "matrix",
        "time": time,
        "axes": {"stage": ["young", "adult"]},
        "states": {"n[stage]": {"initial": 100}},
        "transitions": {
            "live": {"from": "n", "matrix": [[0, 0], [0.5, "s"]]},
            "breed": {"from": "n", "kind": "reproduction", "matrix": [[0, "f"], [0, 0]]},
        },
        **sections,
    }


def trends(analysis):
    return [warning for warning in analysis.warnings if "trend" in warning]


def test_a_trend_is_averaged_and_warned_of():
    spec, kernels = modelspec.load(FAULTS / "trend.yaml"), [leslie(special.expit(2 - 0.08 * t), 0.4) for t in range(30)]
    found = spec.analyze()
    assert found["lambda"] == approx(radius(np.mean(kernels, axis=0))) == approx(0.9021, abs=5e-5)
    assert re.search(r"1991.*1\.0681.*2020.*0\.7045", *trends(found))
    assert spec.analyze(at=2010)["lambda"] == approx(radius(kernels[19]))
    assert spec.analyze(at="mean-inputs")["lambda"] == approx(radius(kernels[0]))
    last = command("analyze", FAULTS / "trend.yaml", "--at", "last", "--json").json
    assert (last["lambda"], last["warnings"]) == (approx(radius(kernels[-1])), [])
    assert "trend" in modelspec.compare(spec, "loggerhead", way="systems").warnings[0]


def test_solving_honours_the_time():
    spec = modelspec.load(FAULTS / "trend.yaml")
    solved = spec.analyze(at="last", solve="s.intercept")["solved"]["value"]
    assert special.expit(solved - 0.08 * 29) == approx(0.8)  # 1 = s + 0.5 f


@pytest.mark.parametrize(
    ("spec", "at"), [(FAULTS / "trend.yaml", "1990"), (FAULTS / "trend.yaml", "median"), ("loggerhead", "0")]
)
def test_a_time_that_the_clock_lacks_is_refused(spec, at):
    outcome = command("analyze", spec, "--at", at)
    assert outcome.status == 2
    assert f"`--at` cannot be `{at}`" in outcome.err


def test_a_regime_shift_has_the_yield_of_its_mean_map():
    spec = modelspec.load(FAULTS / "regime-shift.yaml")
    assert [spec.analyze(at=at)["msy"] for at in ("mean", "last", 1991)] == approx([100, 50, 150])  # r K / 4


def test_fitted_yearly_rates_are_averaged_on_their_own_scale():
    spec = modelspec.load(FAULTS / "yearly-mean.yaml")
    found = spec.analyze(fit=spec.fit(method="mle", starts=1), draws=20)
    assert (found["lambda"], found["R0"]) == approx((radius(leslie(0.7, 0.8)), 4 / 3), rel=1e-5)
    assert not trends(found)


def breeding_month(litter=4):
    return [np.array([[0.75, litter * (month == 5)], [0.15, 0.93]]) for month in range(1, 13)]


def test_the_growth_over_a_breeding_year_is_the_headline(tmp_path):
    path = FAULTS / "breeding-month.yaml"
    spec, growth = modelspec.load(path), over_cycle(breeding_month())
    found = spec.analyze()
    assert (found["lambda"], found["seasonal_lambda"], growth) == approx((1.081039, 1.050629, 1.050629))
    assert re.search(r"Growth\n +seasonal_lambda +1.050629", command("analyze", path).out)
    assert modelspec.compare(spec, "loggerhead", way="systems").table().growth_rate[0] == approx(1.8088, abs=5e-5)

    by_litter = math.log(over_cycle(breeding_month(4.0004)) / over_cycle(breeding_month(3.9996))) / 2e-4
    seasons = found.table("seasons").set_index("season")
    assert seasons.elasticity_reproduction["May"] == approx(12 * by_litter)
    assert seasons.elasticity_reproduction.drop("May").tolist() == [0] * 11
    assert found.table("seasonal_parameters").elasticity[0] == approx(by_litter)
    assert found.matrix("elasticity[May]").loc["young", "adult"] == approx(12 * by_litter)

    released = spec.analyze(at="mean-inputs")
    assert (released["lambda"], released["equilibrium_total"]) == approx((0.93, found["equilibrium_total"]))
    assert spec.analyze(at="2002-05")["lambda"] == approx(radius(breeding_month()[4]))
    assert spec.analyze(at=2002)["seasonal_lambda"] == approx(growth)
    litter = spec.analyze(solve="litter", target="seasonal_lambda=1")["solved"]["value"]
    assert over_cycle(breeding_month(litter)) == approx(1)
    assert any("--for seasonal_lambda=1" in warning for warning in spec.analyze(solve="litter").warnings)


@needs_shared
def test_two_seasons_on_a_numbered_clock(tmp_path):
    spec = f"""
        modelspec: 1
        engine: matrix
        time: {{from: 1, to: 20}}
        axes:
          stage: [larva, I, II, III, IV]
        rates:
          is_summer: t - 2 * floor(t / 2)
        states:
          n[stage]: {{initial: 10}}
        transitions:
          winter: {{from: n, rate: 1 - is_summer, matrix: {DATA}/matrices/coral_winter.csv}}
          summer: {{from: n, rate: is_summer, matrix: {DATA}/matrices/coral_summer.csv}}
    """
    found = load(tmp_path, spec).analyze()
    assert (found["lambda"], found["seasonal_lambda"]) == approx((0.963033, 0.959140))


def test_a_spring_fishery_is_averaged_over_the_weeks_of_its_own_calendar():
    found = modelspec.load(FAULTS / "spring-fishery.yaml").analyze()
    is_open = [(datetime.date(2001, 1, 1) + datetime.timedelta(weeks=week)).month <= 3 for week in range(522)]

    def lost_yield(rate):
        stock, catches = 500.0, []
        for fishing in is_open * 12:
            catches.append(rate * stock * fishing)
            stock += stock * (1 - stock / 1000) / 104 - catches[-1]
        return -np.mean(catches[-522:])

    best = optimize.minimize_scalar(lost_yield, bounds=(0.01, 0.03), options={"xatol": 1e-9})
    assert found["msy_rate"] == approx(best.x, rel=1e-4) == approx(0.0193, abs=5e-5)
    assert found["msy"] == approx(-best.fun)
    assert not trends(found)


@pytest.mark.slow
def test_reports_lead_with_the_growth_of_the_population(tmp_path):
    assert command("fit", "harbor-seal", "--out", tmp_path / "seal").status == 0
    growth = modelspec.compare(tmp_path / "seal", "loggerhead").table().growth_rate[0]
    assert growth == approx(1.047, abs=5e-4)
    modelspec.load(FAULTS / "breeding-month.yaml").report(tmp_path / "month.html")
    seal, month = (re.sub("<[^>]*>|\\s", "", (tmp_path / f).read_text()) for f in ("seal/report.html", "month.html"))
    assert re.search(r"growthrate1\.047\d*peryear", seal)
    assert "growsby4.7%ayear" in seal
    assert re.search(r"growthrate,overthecycle1\.05\d*permonth", month)
    assert "growsby5.1%amonth" in month
    assert "Byseason" in month


def from_data(time, columns, **sections):
    return modelspec.load(two_stages(time, data={"d": "d.csv"}, **sections), data={"d": pd.DataFrame(columns)})


def spellings(time, linear_predictor, formula, form):
    """Specs in which logit(s) has the same values, written in each way."""
    survival = special.expit(linear_predictor)
    if time["step"] == "month":
        axis, columns = "time", {"year": np.repeat(range(2001, 2005), 12), "month": np.tile(range(1, 13), 4)}
    else:
        axis, columns = "year", {"year": np.arange(2001, 2025)}
    yield modelspec.load(two_stages(time, parameters={f"s[{axis}]": survival.tolist(), "f": 0.6}))
    yield modelspec.load(two_stages(time, parameters={"f": 0.6}, rates={"s": f"invlogit({formula})"}))
    yield from_data(time, columns | {"s": survival}, parameters={"f": 0.6}, rates={"s": "d.s"})
    if form:
        yield modelspec.load(two_stages(time, parameters={"f": 0.6}, rates={"s": {"link": "logit", **form}}))


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("pattern", ["trend", "step", "monthly", "alternating", "monthly and yearly"])
def test_the_spelling_of_a_rate_does_not_matter(pattern, seed):
    random = np.random.default_rng(seed)
    a, b = random.uniform(0.3, 1.2, 2).tolist()
    time, period = (MONTHS, 12) if "monthly" in pattern else (YEARS, 2 if pattern == "alternating" else None)
    t = np.arange(48 if period == 12 else 24)
    wave = a + b * np.sin(2 * np.pi * (t % 12 + 1) / 12)
    if pattern == "trend":
        written = a - b * t / 10, f"{a} - {b} * (year - 2001) / 10", {"time": "trend", "intercept": a, "trend": -b / 10}
    elif pattern == "step":
        form = {"time": "step", "intercept": a, "shift": b, "at": 2010}
        written = a + b * (t >= 9), f"{a} + {b} * (year >= 2010)", form
    elif pattern == "alternating":
        values = a + b * (t % 2)
        written = values, f"{a} + {b} * (t - 2 * floor(t / 2))", {"time": "yearly", "intercept": values.tolist()}
    elif pattern == "monthly":
        form = {"time": "monthly", "intercept": wave[:12].tolist()}
        written = wave, f"{a} + {b} * sin(2 * pi * (t + 1) / 12)", form
    else:
        formula = f"{a} + {b} * sin(2 * pi * month / 12) + 0.3 * cos(2 * year)"
        written = wave + 0.3 * np.cos(2 * (2001 + t // 12)), formula, None  # no link form has both
    kernels = np.array([leslie(s, 0.6) for s in special.expit(written[0])])
    analyses = [spec.analyze() for spec in spellings(time, *written)]
    for found in analyses:
        assert found["lambda"] == approx(radius(kernels.mean(axis=0)))
        assert found.measures == approx(analyses[0].measures, nan_ok=True)
        assert found.warnings == analyses[0].warnings
        assert bool(trends(found)) == (period is None)
        seasonal = period and approx(over_cycle([kernels[phase::period].mean(axis=0) for phase in range(period)]))
        assert found.measures.get("seasonal_lambda") == seasonal


@pytest.mark.parametrize("seed", range(3))
def test_noise_has_neither_cycle_nor_trend_but_does_not_hide_one(seed):
    noise = np.random.default_rng(seed).uniform(0.7, 0.9, 24)
    calendar = {"year": np.arange(2001, 2025)}
    found = from_data(YEARS, calendar | {"s": noise}, rates={"s": "d.s", "f": 0.6}).analyze()
    assert "seasonal_lambda" not in found.measures
    assert not found.warnings
    masting = noise * np.tile([0.1, 0.2, 3], 8)
    assert from_data(YEARS, calendar | {"f": masting}, rates={"s": 0.8, "f": "d.f"}).analyze()["cycle_steps"] == 3
    falling = noise - np.linspace(0, 0.5, 24)
    assert trends(from_data(YEARS, calendar | {"s": falling}, rates={"s": "d.s", "f": 0.6}).analyze())


@pytest.mark.parametrize(
    "s", ["invlogit(2 - t / 10)", "0.9 - 0.1 * (year - 2001)", "0.8 - 0.3 * (t > 17)", "0.8 - 0.3 * (t == 17)"]
)
def test_a_change_that_does_not_recur_is_no_season(s):
    found = modelspec.load(two_stages(MONTHS, rates={"s": s, "f": 0.6})).analyze()
    assert "seasonal_lambda" not in found.measures
    assert bool(trends(found)) == ("==" not in s)


def test_a_trend_beneath_seasons_is_given_by_its_first_and_last_year():
    found = modelspec.load(two_stages(MONTHS, rates={"s": "0.95 - t / 500", "f": "3 * (month == 5)"})).analyze()
    kernels = [leslie(0.95 - t / 500, 3 * (t % 12 == 4)) for t in range(48)]
    assert (found["trend"]["first"], found["trend"]["last"]) == approx(
        (over_cycle(kernels[:12]), over_cycle(kernels[36:]))
    )


@pytest.mark.slow
def test_a_short_cycle_is_kept_within_a_calendar_of_weeks():
    time = {"from": "2001-01-01", "to": "2010-12-31", "step": "week"}
    rates = {"odd": "t - 2 * floor(t / 2)", "s": "0.9 - 0.8 * odd", "f": "2 * odd * (month <= 3)"}
    months = [(datetime.date(2001, 1, 1) + datetime.timedelta(weeks=week)).month for week in range(522)]
    kernels = [leslie(0.9 - 0.8 * (t % 2), 2 * (t % 2) * (month <= 3)) for t, month in enumerate(months)]
    spec = modelspec.load(two_stages(time, rates=rates))
    assert spec.analyze()["seasonal_lambda"] == approx(over_cycle(kernels))
    assert spec.analyze(at="2001-01-10")["lambda"] == approx(radius(kernels[1]))


def test_the_last_step_may_lack_data():
    columns = {"year": np.arange(2001, 2025), "s": [*np.linspace(0.9, 0.5, 23), np.nan]}
    spec = from_data(YEARS, columns, rates={"s": "d.s", "f": 0.6})
    assert spec.analyze()["lambda"] == approx(radius(leslie(0.7, 0.6)))
    assert spec.analyze(at="last")["lambda"] == approx(radius(leslie(0.5, 0.6)))


@pytest.mark.parametrize(
    ("time", "f", "words"),
    [({}, "t + 1", "no `from` and `to`"), (MONTHS | {"to": "2001-03"}, "month == 5", "less than a year")],
)
def test_a_clock_too_short_for_its_rates_is_warned_of(time, f, words):
    assert words in " ".join(modelspec.load(two_stages(time, rates={"s": 0.8, "f": f})).analyze().warnings)


@pytest.mark.slow
def test_a_long_cycle_of_days_neither_overflows_nor_underflows():
    spec = {
        "modelspec": 1,
        "engine": "matrix",
        "time": {"from": "2001-01-01", "to": "2004-12-31", "step": "day"},
        "rates": {"r": "where(month <= 6, 0.8, 0.9)"},
        "states": {"n": {"initial": 10, "next": "n * exp(r * (1 - n / 50))"}},
    }
    found, early = modelspec.load(spec).analyze(), (4 * 181 + 1) / 1461
    assert found["seasonal_lambda"] == approx(math.exp(0.8 * early + 0.9 * (1 - early)))
    assert found["equilibrium_total"] == approx(50)
    assert found["return_rate"] == approx(0.2**early * 0.1 ** (1 - early))
    assert found["density_dependence"] == approx(0.8 * early + 0.9 * (1 - early))


def test_an_equilibrium_is_that_of_the_mean_map_and_not_of_the_mean_rates():
    spec = {
        "modelspec": 1,
        "engine": "matrix",
        "time": {"from": 1, "to": 3},
        "parameters": {"K[time]": [100, 1000, 400]},
        "states": {"n": {"initial": 10, "next": "n + 0.5 * n * (1 - n / K)"}},
    }
    assert modelspec.load(spec).analyze()["equilibrium_total"] == approx(stats.hmean([100, 1000, 400]))
    assert modelspec.load(spec).analyze(at="mean-inputs")["equilibrium_total"] == approx(500)


@pytest.mark.parametrize(
    ("bins", "ages"),
    [(40, 1), pytest.param(250, 1, marks=pytest.mark.slow), pytest.param(120, 15, marks=pytest.mark.slow)],
)
def test_a_seasonal_ipm_has_the_mean_and_the_product_of_its_kernels(bins, ages):
    """The sizes reach a kernel that is written out, one that is only applied, and a stack of them."""
    spec = {
        "modelspec": 1,
        "engine": "ipm",
        "time": {"from": 1, "to": 6},
        "axes": {
            "age": {"from": 1, "to": ages, "plus_group": True},
            "size": {"from": 0, "to": 10, "bins": bins, "integration": "midpoint", "eviction": "lose"},
        },
        "parameters": {"gain": 1.5},
        "rates": {"wet": "t - 2 * floor(t / 2)"},
        "states": {"n[age, size]": {"initial": 1}},
        "transitions": {
            "grow": {
                "from": "n",
                "rate": "invlogit(size / 3 - wet)",
                "to": {"age": "age + 1", "size": "normal(1 + 0.6 * size + gain * wet + age / 50, 0.5)"},
            },
            "seed": {
                "from": "n",
                "kind": "reproduction",
                "rate": "wet * size / 5",
                "to": {"age": 1, "size": "normal(2, 0.4)"},
            },
        },
    }
    size, width = (np.arange(bins) + 0.5) * 10 / bins, 10 / bins

    def step(n, wet, gain):
        following = np.zeros_like(n)
        for age in range(ages):
            following[min(age + 1, ages - 1)] += growth(age, wet, gain) @ (special.expit(size / 3 - wet) * n[age])
        following[0] += width * stats.norm.pdf(size, 2, 0.4) * (wet * size / 5 * n).sum()
        return following

    @functools.cache
    def growth(age, wet, gain):
        return width * stats.norm.pdf(size[:, None], 1 + 0.6 * size + gain * wet + (age + 1) / 50, 0.5)

    def projected(advance):
        n = np.ones((ages, bins))
        for _ in range(150):
            n = advance(n / n.sum())
        return n.sum()

    def seasonal(gain):
        return projected(lambda n: step(step(n, 0, gain), 1, gain)) ** 0.5

    found = modelspec.load(spec).analyze()
    assert found["lambda"] == approx(projected(lambda n: (step(n, 0, 1.5) + step(n, 1, 1.5)) / 2))
    assert found["seasonal_lambda"] == approx(seasonal(1.5))
    assert found.table("seasonal_parameters").sensitivity[0] == approx((seasonal(1.5001) - seasonal(1.4999)) / 2e-4)


def test_the_site_that_leads_over_the_cycle_need_not_lead_on_average():
    spec = {
        "modelspec": 1,
        "engine": "matrix",
        "time": {"from": 1, "to": 4},
        "axes": {"site": ["steady", "wild"]},
        "rates": {"r[site]": {"steady": 1.1, "wild": "0.2 + 2.8 * (t - 2 * floor(t / 2))"}},
        "states": {"n[site]": {"initial": 1}},
        "transitions": {"live": {"from": "n", "rate": "r", "kind": "reproduction"}},
    }
    found = modelspec.load(spec).analyze()
    assert (found["lambda"], found["lambda_of"]) == (approx(1.6), "wild")
    assert (found["seasonal_lambda"], found["seasonal_lambda_of"]) == (approx(1.1), "steady")


def test_a_trait_follows_the_seasons_too():
    states = {
        "N[age]": {"initial": 9, "newborn": "(month == 5) * sum(N * L, age)", "next": "N * invlogit(1 + L)"},
        "L[age]": {"initial": 1, "newborn": 0.2, "next": "(month <= 6) + 0.7 * L", "plus_group": "last"},
    }
    axes = {"age": {"from": 1, "to": 6, "plus_group": True}}
    spec = modelspec.load({"modelspec": 1, "engine": "age", "time": MONTHS, "axes": axes, "states": states})
    totals = spec.simulate().states["N"].values.sum(axis=1)
    assert spec.analyze()["seasonal_lambda"] == approx((totals[-1] / totals[-13]) ** (1 / 12))


def test_a_smooth_cycle_is_found_from_one_and_a_half_rounds():
    found = modelspec.load(two_stages({"from": 1, "to": 15}, rates={"s": 0.9, "f": "1 + sin(pi * t / 5)"})).analyze()
    assert found["seasonal_lambda"] == approx(over_cycle([leslie(0.9, 1 + np.sin(np.pi * t / 5)) for t in range(10)]))


def test_a_destination_may_vary_in_time():
    spec = {
        "modelspec": 1,
        "engine": "matrix",
        "time": {"from": 1, "to": 4},
        "axes": {"stage": {"from": 1, "to": 3}},
        "states": {"n[stage]": {"initial": 1}},
        "transitions": {
            "live": {"from": "n", "rate": 0.7, "to": {"stage": "min(stage + t - 2 * floor(t / 2), 3)"}},
            "breed": {"from": "n", "rate": "stage - 1", "kind": "reproduction", "to": {"stage": 1}},
        },
    }
    births = np.outer([1, 0, 0], [0, 1, 2])
    kernels = [births + 0.7 * np.eye(3), births + 0.7 * np.array([[0, 0, 0], [1, 0, 0], [0, 1, 1]])]
    found = modelspec.load(spec).analyze()
    assert (found["lambda"], found["seasonal_lambda"]) == approx((radius(sum(kernels) / 2), over_cycle(kernels)))
