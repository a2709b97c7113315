"""The age engine, against cohorts that are followed by hand; and the faults that a fishery's data can hold."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import DATA, ROOT, SHARED, command, load, needs_shared, write

import modelspec
from modelspec.errors import SpecError

AREAS = """
    modelspec: 1
    engine: age
    time: {from: 1, to: 8}
    axes:
      age: {from: 0, to: 2, plus_group: true}
      sex: [female, male]
      area: [north, south]
    parameters:
      survival[sex]: [0.8, 0.6]
      settling[area]: [0.75, 0.25]
    rates:
      staying: survival * exp(-1 / L)
    states:
      L[age, area]:
        initial: 2 + age
        newborn: 1 + settling
        next: L + (10 - L) / 4
      young[age, sex, area]:
        initial: 10
        newborn: eggs * settling / 2
        next: young * staying * (1 - L / 10)
      mature[age, sex, area]:
        initial: 0
        newborn: 0
        next: (mature + young * L / 10) * staying
      eggs:
        initial: 30
        next: eggs / 2 + sum(mature[female], age, area)
"""


def test_plus_group_with_sexes_areas_a_shared_trait_and_a_pool(tmp_path):
    spec = load(tmp_path, AREAS)
    states = spec.simulate().states
    survival, settling = np.array([0.8, 0.6])[:, None], np.array([0.75, 0.25])
    L, eggs = np.add.outer(np.arange(3.0), [2, 2]), 30.0
    young, mature = np.full((3, 2, 2), 10.0), np.zeros((3, 2, 2))
    for t in range(8):
        for name, expected in {"L": L, "young": young, "mature": mature, "eggs": eggs}.items():
            np.testing.assert_allclose(states[name][t], expected, err_msg=f"{name} at step {t}")
        staying, grown = survival * np.exp(-1 / L[:, None]), L + (10 - L) / 4
        still_young, now_mature = young * staying * (1 - L[:, None] / 10), (mature + young * L[:, None] / 10) * staying
        L = np.array([1 + settling, grown[0], np.average(grown[1:], axis=0, weights=still_young[1:].sum(axis=1))])
        young = np.array([[eggs * settling / 2] * 2, still_young[0], still_young[1:].sum(axis=0)])
        eggs = eggs / 2 + mature[:, 0].sum()
        mature = np.array([np.zeros((2, 2)), now_mature[0], now_mature[1:].sum(axis=0)])
    notes = " ".join(spec.check().notes)
    assert "`mature` is summed" in notes and "`L` is averaged, weighted by `young`" in notes


WEIGHTS = """
    modelspec: 1
    engine: age
    time: {from: 1, to: 2}
    axes:
      age: {from: 1, to: 2, plus_group: true}
    states:
      W[age]: {initial: [1, 4], newborn: 1, next: 2 * W, plus_group: %s}
      N[age]: {initial: %s, newborn: 5, next: N / 2}
"""


@pytest.mark.parametrize(
    ("rule", "numbers", "oldest"),
    [("N", [30, 10], 3.5), ("N", [0, 0], 2), ("last", [30, 10], 2), ("sum", [30, 10], 10)],
)
def test_the_rules_of_a_plus_group(tmp_path, rule, numbers, oldest):
    states = load(tmp_path, WEIGHTS % (rule, numbers)).simulate().states
    np.testing.assert_allclose([states.W[1], states.N[1]], [[1, oldest], [5, sum(numbers) / 2]])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("plus_group: N", "plus_group: M", "`M` is not `sum`, `last` or a state"),
        ("newborn: 5, ", "", "needs both `next` and `newborn`"),
        ("N[age]: {initial: [1, 1]", "N: {initial: 1", "`N` has no age"),
        ("to: 2, plus_group: true", "to: 2, bins: 2", "a discrete axis named `age`"),
    ],
)
def test_faults_in_the_states(tmp_path, old, new, words):
    with pytest.raises(SpecError, match=words):
        load(tmp_path, (WEIGHTS % ("N", [1, 1])).replace(old, new)).check()


EXAMPLE = ROOT / "catalogue" / "catch-at-age"


def test_catch_at_age_likelihood_agrees_with_scipy():
    fishery = pd.read_csv(EXAMPLE / "fishery-simulated.csv")
    ages = pd.read_csv(EXAMPLE / "ages-simulated.csv")["count"].to_numpy().reshape(20, 8)
    age = np.arange(1, 9)
    weight, mature = 5 * (1 - np.exp(-0.3 * age)) ** 3, 1 / (1 + np.exp(-2 * (age - 3)))
    N = 1000 * np.exp(-0.25 * (age - 1))
    N[-1] /= 1 - np.exp(-0.25)
    unfished, Z, expected = N @ (mature * weight), 0.25 + 0.2 * mature, 0.0
    for year, counts in zip(fishery.to_dict("records"), ages):
        caught, left = N * 0.2 * mature / Z * (1 - np.exp(-Z)), N @ (mature * weight) / unfished
        expected += stats.lognorm.logpdf(year["catch"], 0.05, scale=caught @ weight)
        expected += stats.lognorm.logpdf(year["index"], 0.2, scale=0.001 * N @ weight)
        expected += stats.multinomial.logpmf(counts, 200, caught / caught.sum())
        survivors = N * np.exp(-Z)
        N = np.array([1000 * 2.8 * left / (0.3 + 2.5 * left), *survivors[:-2], survivors[-2:].sum()])
    assert modelspec.load("catch-at-age").loglik().loglik == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mle", "laplace"])
def test_catch_at_age_recovers_what_it_was_simulated_from(method):
    # The last anomaly makes recruits that are never seen, so only a prior could settle it.
    fit = modelspec.load("catch-at-age").fit(method=method, starts=1, jobs=1, set={"recruit_anomaly[2019]": 1})
    for name, truth in {"R0": 1500, "age_selected": 2.5, "q": 0.002, "F[2011]": 0.5}.items():
        assert abs(fit.parameters.estimate[name] - truth) < 3 * fit.parameters.sd[name], name


NOISY = """
    modelspec: 1
    engine: age
    time: {from: 1, to: 12}
    axes:
      age: {from: 1, to: 3, plus_group: true}
    data: {survey: survey.csv}
    parameters:
      R: normal(100, 10)
    states:
      N[age]: {initial: [100, 50, 50], newborn: R, next: N / 2, noise: "normal(predicted, 5)"}
    observe:
      survey.total: normal(sum(N, age), 8)
"""


@pytest.mark.slow
@pytest.mark.parametrize("method", ["laplace", "nuts", "pmcmc"])
def test_process_noise_under_each_method(tmp_path, method):
    """The total follows T' = T / 2 + R + noise of variance 75, so the posterior of R is normal."""
    total, t = np.array([205.0, 214, 209, 231, 222, 216, 228, 210, 219, 226, 213, 224]), np.arange(12)
    survey = pd.DataFrame({"time": t + 1, "total": total}).to_csv(index=False)
    shocks = np.tril(0.5 ** np.subtract.outer(t, t))[:, 1:]
    slope, precision = shocks.sum(axis=1), np.linalg.inv(75 * shocks @ shocks.T + 64 * np.eye(12))
    variance = 1 / (slope @ precision @ slope + 1 / 100)
    mean = variance * (slope @ precision @ (total - 200 * 0.5**t) + 1)
    found = load(tmp_path, NOISY, survey=survey).fit(method=method, jobs=1).parameters.loc["R"]
    error = 1e-4 if method == "laplace" else 4 / np.sqrt(found.ess)
    assert (found.estimate, found.sd) == pytest.approx((mean, np.sqrt(variance)), abs=error * np.sqrt(variance))


FISHERY = """
    modelspec: 1
    engine: age
    time: {from: 2001, to: 2004, step: year}
    axes:
      age: {from: 1, to: 3}
    data: {log: log.csv}
    parameters: {q: "lognormal(log(0.01), 1)"}
    rates:
      U: q * log.effort
      v: age / 4
      catch: sum(U * v * N, age)
      stock: sum(N, age)
    states:
      N[age]: {initial: 100, newborn: 100, next: N * 0.8 * (1 - v * U)}
    observe:
      log.catch: lognormal(log(catch), 0.2)
"""
FAULTS = {
    "negative effort": ("2003,-5,20", "`log.effort` is -5 at year 2003"),
    "negative effort, and no catch": ("2003,-5,", "`log.effort` is -5 at year 2003"),
    "negative catch": ("2003,10,-20", "`log.catch` is -20 at year 2003"),
    "missing effort": ("2003,,20", "`log.effort` is missing at year 2003"),
    "no row": ("", "`log.effort` is missing at year 2003"),
    "a catch without effort": ("2003,0,20", "`log.effort` is 0 at year 2003"),
    "too much effort": ("2003,110,20", "the harvest rate `U` is 1.1 at year 2003, outside 0 to 1"),
}


def assert_refused(words, spec, out, *options):
    for name, own in {"check": [], "loglik": [], "simulate": ["--out", out], "fit": ["--jobs", 1]}.items():
        outcome = command(name, spec, *options, *own)
        assert outcome.status == 2 and words in outcome.err, f"{name}: {outcome.err}"


@pytest.mark.parametrize("harvest", ["", "    harvest: {rate: U, yield: catch, stock: stock}"], ids=["bare", "named"])
@pytest.mark.parametrize("kind", FAULTS)
def test_bad_fishery_data_are_named_with_their_time(tmp_path, kind, harvest):
    row, words = FAULTS[kind]
    write(tmp_path, "log.csv", f"year,effort,catch\n2001,10,15\n2002,20,25\n2004,10,12\n{row}")
    assert_refused(words, write(tmp_path, "spec.yaml", FISHERY + harvest), tmp_path / "out")


def test_a_closed_year_and_a_covariate_of_either_sign_are_no_faults(tmp_path):
    assert load(tmp_path, FISHERY, log="year,effort,catch\n2001,10,15\n2002,0,\n2003,5,9\n2004,10,12").check()
    spec = FISHERY.replace("log(catch), 0.2", "log(stock), 0.2")
    assert load(tmp_path, spec, log="year,effort,catch\n2001,1,15\n2002,-2,7\n2003,-1,9\n2004,2,12").check()


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"trips": -100}, "`fishery.trips` is -100 at year 1995"),
        ({"trips": -100, "pounds": np.nan}, "`fishery.trips` is -100 at year 1995"),
        ({"pounds": -100}, "`fishery.pounds` is -100 at"),
        ({"trips": np.nan}, "`fishery.trips` is missing at year 1995"),
        ({"trips": 0}, "`fishery.trips` is 0 at year 1995"),
        ("U=where(year == 1995, 1.1, 0.05)", "the harvest rate `U` is 1.1 at time 1995-01"),
    ],
)
def test_bad_input_in_the_target_spec(tmp_path, change, words):
    fishery = pd.read_csv(
        DATA / "apalachicola" / "fishery.csv", index_col="year", dtype={"trips": float, "pounds": float}
    )
    for column, value in change.items() if isinstance(change, dict) else ():
        fishery.loc[1995, column] = value
    fishery.to_csv(tmp_path / "fishery.csv")
    options = ["--variant", 1, "--data", f"fishery={tmp_path / 'fishery.csv'}"] + ["--set", change] * isinstance(
        change, str
    )
    assert_refused(words, SHARED / "specs" / "apalachicola-oyster.yaml", tmp_path / "out", *options)
