"""Verdicts: their tests, their remedies, and where a user meets them."""

import numpy as np
import pytest
from check_cases import CASES, at_values, spec_of
from scipy import stats
from support import command, load

import modelspec
from modelspec.graph.nodes import Axis
from modelspec.inference.criteria import psis
from modelspec.results.checks import significance, wording
from modelspec.results.checks.judging import check_fit
from modelspec.results.checks.timing import Timeline
from modelspec.results.checks.verdicts import LEVEL, Change, FitCheck, FitVerdict, Obstacle, Remedy, failures
from modelspec.results.record import FitRecord


def timeline(scores):
    lines, times = np.indices(scores.shape).reshape(2, -1)
    return Timeline(Axis(0, "time", scores.shape[1]), (), lines, times, scores.ravel())


def verdicts(spec):
    return {each.check: each for each in check_fit(at_values(spec)) if each.series.startswith("d.")}


def test_p_values_are_those_of_the_exact_tests():
    random = np.random.default_rng(0)
    scores = 1.2 * random.normal(size=40) + np.linspace(-0.7, 0.7, 40)
    exact = stats.chi2.sf(scores @ scores, 40)
    assert significance.overdispersion(scores).p_value == pytest.approx(exact, rel=0.15)
    exact = stats.linregress(range(40), scores).pvalue
    assert significance.trend(timeline(scores[None])).p_value == pytest.approx(exact, rel=0.15)
    for chances, zeros in [(random.uniform(0, 0.4, 60), 19), (random.uniform(0.6, 1, 60), 55)]:
        counts = np.ones(1)
        for chance in chances:
            counts = np.convolve(counts, [1 - chance, chance])
        found = significance.excess_zeros(chances, np.arange(60) < zeros)
        assert found.p_value == pytest.approx(counts[zeros:].sum(), rel=0.15)


@pytest.mark.parametrize("shape", [(1, 30), (6, 20), (100, 4)])
@pytest.mark.parametrize("test", [significance.trend, lambda each: significance.autocorrelation(each, 0)])
def test_the_tests_in_time_hold_their_level_whatever_the_spread_and_the_offsets(shape, test):
    random = np.random.default_rng(1)
    draws = 2 * random.normal(size=(1500, *shape)) + random.normal(size=(shape[0], 1))
    alarms = sum(test(timeline(scores)).p_value < LEVEL for scores in draws)
    assert 3 <= alarms <= stats.binom.ppf(0.999, len(draws), LEVEL)


def test_trends_that_cancel_are_found_and_one_is_named(tmp_path):
    y = np.random.default_rng(2).normal(size=(30, 3)) + np.outer(np.linspace(-1, 1, 30), [1, -2.5, 1.5])
    found = verdicts(spec_of(tmp_path, "observe: {d.y: 'normal(0, 1)'}", 30, 3, y=y))[FitCheck.TREND]
    assert (found.failed, found.where, found.value < 0) == (True, "site 2", True)
    assert found.remedies[0] == Remedy(Change.SEPARATE_TRENDS, ("site",))


def test_a_series_that_is_followed_closely_is_not_checked_in_time(tmp_path):
    y = 0.1 * np.sin(np.arange(30) / 5)[:, None]
    found = verdicts(spec_of(tmp_path, "observe: {d.y: 'normal(0, 1)'}", 30, 1, y=y))
    assert found[FitCheck.AUTOCORRELATION].obstacle is found[FitCheck.TREND].obstacle is Obstacle.FOLLOWED_CLOSELY


def test_lives_that_end_show_no_trend(tmp_path):
    deaths = np.random.default_rng(3).geometric(0.15, 300) - 1
    years = np.arange(15)[:, None]
    y = np.where(years > deaths, np.nan, years < deaths)
    found = verdicts(spec_of(tmp_path, "observe: {d.y: bernoulli(0.85)}", 15, 300, y=y))
    assert [each.outcome for each in found.values()] == ["not_checked", "not_checked", "passed", "passed"]
    assert found[FitCheck.OVERDISPERSION].obstacle is Obstacle.BINARY


STATE = "states: {N: {initial: 4, next: N}}\n"
FORM = "rates: {m: {link: log, intercept: 1.4%s}}\n"


@pytest.mark.parametrize(
    ("head", "family", "check", "remedies"),
    [
        (STATE, "poisson(N)", "overdispersion", [("negative_binomial",), ("process_noise", "N")]),
        ("", "binomial(90, 0.05)", "overdispersion", [("beta_binomial",), ("random_effect",)]),
        ("", "multinomial(1 + 0 * site)", "overdispersion", [("dirichlet_multinomial",), ("random_effect",)]),
        ("", "negative_binomial(4, 50)", "overdispersion", [("estimate_spread", "size"), ("random_effect",)]),
        ("", "negative_binomial(4, 50)", "excess_zeros", [("zero_inflated",)]),
        ("", "zero_inflated(0.01, poisson(4))", "excess_zeros", [("negative_binomial",), ("vary_zeros",)]),
        (FORM % "", "poisson(m)", "trend", [("trending_rate", "m"), ("covariate",)]),
        (FORM % ", time: trend, trend: 0", "poisson(m)", "trend", [("wandering_rate", "m"), ("covariate",)]),
        (
            STATE + FORM % "",
            "poisson(N * m / 4)",
            "autocorrelation",
            [("process_noise", "N"), ("correlated_rate", "m")],
        ),
    ],
)
def test_a_remedy_suits_what_the_spec_has(tmp_path, head, family, check, remedies):
    random = np.random.default_rng(4)
    y = random.poisson(np.exp(np.linspace(0, 2.4, 40))[:, None] * random.gamma(2, 0.5, (40, 4)))
    y[:, 0] += 1
    found = verdicts(spec_of(tmp_path, f"{head}observe: {{d.y: '{family}'}}", 40, 4, y=y))[check]
    assert [(each.change, *each.names) for each in found.remedies] == remedies


def test_every_code_has_words():
    for change in Change:
        assert wording.advice(FitVerdict("y", FitCheck.TREND, remedies=(Remedy(change, ("r",)),))).endswith(".")
    for obstacle in Obstacle:
        assert "was not checked for trend, as " in wording.words(FitVerdict("y", FitCheck.TREND, obstacle=obstacle))


HISTORIES = """
modelspec: 1
engine: matrix
time: {from: 1, to: 10}
data: {d: {file: d.csv, histories: bird}}
states:
  alive[bird]: {marked: d.seen}
transitions:
  live: {from: alive, rate: 0.8}
observe: {d.seen: 'recapture(alive, 0.5)'}
"""


@pytest.mark.parametrize("transients", [0, 0.4])
def test_capture_histories_show_transients(tmp_path, transients):
    random = np.random.default_rng(5)
    steps = np.arange(10)
    first = random.integers(9, size=(800, 1))
    life = random.geometric(0.2, first.shape) * (random.random(first.shape) > transients)
    seen = (steps == first) | ((steps > first) & (steps < first + life) & (random.random((800, 10)) < 0.5))
    rows = "".join("".join(map(str, row)) + "\n" for row in seen.astype(int))
    found = verdicts(load(tmp_path, HISTORIES, d="ch\n" + rows))
    assert found[FitCheck.OVERDISPERSION].p_value is not None
    assert found[FitCheck.OVERDISPERSION].failed == bool(transients)
    assert transients or not failures(found.values())


@pytest.mark.slow
def test_an_overdispersed_leader_is_told_of_and_keeps_its_status(tmp_path):
    y = CASES["plain"].draw(np.random.default_rng(6), "overdispersion")
    body = "rates: {m: {link: log, intercept: flat(), time: $time, trend: flat()}}\nobserve: {d.y: poisson(m)}\n"
    spec_of(tmp_path, body + "grid: {factors: {time: [constant, trend]}}", y=y)
    out = tmp_path / "out"
    swept = command("sweep", tmp_path / "spec.yaml", "--out", out, "--jobs", 1)
    assert "weights are too sure" in swept.out + swept.err
    assert "weights are too sure" in (out / "report.html").read_text(encoding="utf-8")

    results = modelspec.open_results(out)
    assert any("`negative_binomial(mean, size)`" in warning for warning in results.to_dict()["warnings"])
    fit = results.fit()
    assert fit.status == "ok"
    assert FitRecord.from_dict(fit.to_dict()) == fit.record
    row = fit.checks.set_index("check").loc["overdispersion"]
    assert row.outcome == "failed"
    assert row.value == pytest.approx((fit.residuals().residual ** 2).mean())
    assert "residuals" in fit.figures()
    assert "negative_binomial" in command("fit", tmp_path / "spec.yaml").err  # the advice is a warning


def test_a_record_from_before_the_checks_has_none():
    stored = FitRecord(1, None, {}, "mle").to_dict()
    del stored["checks"]
    record = FitRecord.from_dict(stored)
    assert record.checks is None
    assert "Fit it again" in wording.summary(record.checks)


def test_the_threshold_of_pareto_k_is_the_published_one():
    """The figures are those of the release notes of the R package loo, 2.7.0."""
    found = [psis.threshold(draws) for draws in (100, 320, 1000, 2200, 10_000)]
    assert found == pytest.approx([0.5, 0.6, 0.67, 0.7, 0.7], abs=0.005)
