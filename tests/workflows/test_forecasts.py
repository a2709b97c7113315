"""Forecasts and scenarios, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from support import command, load

from modelspec.errors import SpecError

YEARS = np.arange(2001, 2011)
EFFORT = np.array([4.0, 6, 5, 7, 3, 5, 6, 4, 2, 8])
DRAWS = 2_000

# Everything that moves the stock is known, so that each future is a single number.
STOCK = """
    modelspec: 1
    engine: matrix
    time: {from: 2001, to: 2010, step: year}
    data: {log: log.csv}
    parameters: {q: positive(), r: 1.2, limit: 2}
    rates:
      scale: 0.2 / limit
      U: scale * limit * log.effort / mean(log.effort, year)
      catch: U * B
      landed: cumsum(catch, year)
    states:
      B: {initial: 100, next: r * (B - catch)}
    observe:
      log.index: lognormal(log(q * B), 0.1)
    outputs: [landed]
    harvest: {rate: U, yield: catch, stock: catch}
    scenarios:
      half: {set: {log.effort: log.effort / 2}}
      stocked: {add: {B: 10}}
"""


def stock_path(future_rates, added=0.0, r=1.2):
    """The stock entering each future year, and all that has been landed by its end."""
    B, landed, rows = 100.0, 0.0, []
    for i, U in enumerate([*(0.2 * EFFORT / EFFORT.mean()), *future_rates]):
        landed += U * B
        rows.append((B, landed))
        B = 1.2 * B * (1 - U) if i < 10 else r * B * (1 - U) + added
    return np.array(rows[10:]).T


def series(forecast, quantity, scenario="baseline", column="median"):
    table = forecast.table
    return table[(table.quantity == quantity) & (table.scenario == scenario)][column].to_numpy()


def csv(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("stock")


@pytest.fixture(scope="module")
def spec(folder):
    return load(folder, STOCK, log=csv(year=YEARS, effort=EFFORT, index=np.linspace(50, 30, 10)))


@pytest.fixture(scope="module")
def fit(spec):
    return spec.fit(method="mle", starts=1, jobs=1)


def test_a_covariate_that_ends_is_repeated_and_its_mean_stays_as_fitted(fit):
    forecast = fit.forecast(4, draws=3, below={"B": 30})
    last = 0.2 * 8 / 5
    for scenario, expected in {
        "baseline": stock_path([last] * 4),
        "half": stock_path([last / 2] * 4),
        "stocked": stock_path([last] * 4, added=10),
    }.items():
        np.testing.assert_allclose([series(forecast, name, scenario) for name in ("B", "landed")], expected)
        risk = forecast.risks.set_index("scenario").loc[scenario]
        assert (risk.ever_below, risk.below_at_end) == ((expected[0] < 30).any(), expected[0, -1] < 30)
    assert list(series(forecast, "B", column="time")) == ["2011", "2012", "2013", "2014"]
    assert any("last year of log.effort is repeated" in note.replace("`", "") for note in forecast.notes)


def test_a_constant_that_follows_a_change_is_named_and_can_be_held(fit):
    scenarios = {"follows": {"limit": 1}, "held": {"set": {"limit": 1}, "hold": ["scale"]}, "faster": {"r": 1.5}}
    forecast = fit.forecast(4, scenarios=scenarios, draws=1)
    for scenario, expected in {
        "follows": stock_path([0.32] * 4),
        "held": stock_path([0.16] * 4),
        "faster": stock_path([0.32] * 4, r=1.5),
    }.items():
        np.testing.assert_allclose([series(forecast, name, scenario) for name in ("B", "landed")], expected)
    (note,) = (note for note in forecast.notes if "change too" in note)
    assert "`follows`" in note and "scale" in note.partition(":")[2]


def test_later_rows_give_the_future_and_a_missing_last_step_is_filled(spec):
    effort = [*EFFORT[:9], np.nan, 1.0]
    log = pd.DataFrame({"year": [*YEARS, 2011], "effort": effort, "index": 40.0})
    fit = spec.fit(method="mle", starts=1, jobs=1, data={"log": log}, set={"U": "0.04 * log.effort"})
    growth = 1.2 * (1 - 0.04 * np.array([*EFFORT[:9], 2, 1, 1]))
    np.testing.assert_allclose(series(fit.forecast(3, scenarios=[], draws=1), "B"), 100 * np.cumprod(growth)[9:])
    with pytest.raises(SpecError, match="is missing at year 2010"):  # filling it would move the mean effort
        spec.fit(method="mle", starts=1, jobs=1, data={"log": log}).forecast(3)


def test_a_threshold_may_be_on_a_formula(fit):
    forecast = fit.forecast(2, scenarios=[], draws=1, below={"B / 100": 0.9})
    np.testing.assert_allclose(series(forecast, "B / 100"), stock_path([0.32] * 2)[0] / 100)


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        ({"limt": 1}, "Did you mean `limit`"),
        ({"B": 1}, "use `add`"),
        ({"add": {"r": 1}}, "not a state"),
        ({"set": {"r": 1}, "hold": ["scal"]}, "Did you mean `scale`"),
        ({"U": "5 * U"}, "under `mine`, the harvest rate `U` is 1.6 at year 2011"),
    ],
)
def test_faults_in_a_scenario_are_named(fit, scenario, words):
    with pytest.raises(SpecError, match=words):
        fit.forecast(2, scenarios={"mine": scenario}, draws=2)


def test_a_change_that_reaches_nothing_is_mentioned(fit):
    assert any("no effect" in note for note in fit.forecast(2, scenarios={"mine": {"q": 1}}, draws=1).notes)


def test_the_command(spec, folder):
    out = folder / "fit"
    spec.fit(method="mle", starts=1, jobs=1, out=out)
    options = ["--steps", 4, "--draws", 2, "--change", "limit=1", "--hold", "scale", "--below", "B=30"]
    found = command("forecast", out, *options, "--json", "--csv", folder / "future.csv").json
    medians = [row["median"] for row in found["forecast"] if (row["scenario"], row["quantity"]) == ("changed", "B")]
    np.testing.assert_allclose(medians, stock_path([0.16] * 4)[0])
    assert len(pd.read_csv(folder / "future.csv")) == len(found["forecast"])
    assert "At 2014" in command("forecast", out, *options).out
    for wrong in (["--hold", "scale"], ["--below", "B"], ["--below", "C=1"], ["--scenario", "none"], ["--steps", 0]):
        assert command("forecast", out, *wrong).status == 2


Y = np.array([0.3, 0.1, 0.9, 0.7, 1.4, 1.0, 1.6, 2.2, 1.8, 2.5])
WALK = """
    modelspec: 1
    engine: mar
    time: {from: 2001, to: 2010, step: year, census: %s}
    data: {counts: counts.csv}
    parameters: {drift: "normal(0, 1)"}
    mar: {growth: drift}
    states:
      x: {initial: 0, noise: "%s"}
    observe:
      counts.y: normal(x, 0.2)
"""


def assert_normal(forecast, quantity, mean, sd, effective=DRAWS):
    """Within four Monte Carlo errors. That of a 2.5% point is 2.7 times the mean's."""
    error = 4 * sd / np.sqrt(effective)
    assert (np.abs(series(forecast, quantity, column="mean") - mean) < error).all()
    for column, z in (("lower", -1.96), ("upper", 1.96)):
        assert (np.abs(series(forecast, quantity, column=column) - mean - z * sd) < 2.7 * error).all()


@pytest.mark.parametrize(
    ("method", "census", "noise"),
    [
        ("laplace", "end", "normal(predicted, 0.3)"),
        pytest.param("laplace", "start", "normal(predicted, 0.3)", marks=pytest.mark.slow),
        # All but normal, and so sampled with its states rather than filtered.
        pytest.param("nuts", "start", "truncate(normal(predicted, 0.3), -50, 50)", marks=pytest.mark.slow),
        pytest.param("pmcmc", "end", "truncate(normal(predicted, 0.3), -50, 50)", marks=pytest.mark.slow),
    ],
)
def test_a_random_walk_with_uncertain_drift(tmp_path, method, census, noise):
    """The observed and the future states are jointly normal, so the one is conditioned on the other."""
    fit = load(tmp_path, WALK % (census, noise), counts=csv(year=YEARS, y=Y)).fit(method=method, jobs=1)
    steps = np.arange(15.0) + (census == "end")
    covariance = np.outer(steps, steps) + 0.09 * np.minimum.outer(steps, steps)
    gain = np.linalg.solve(covariance[:10, :10] + 0.04 * np.eye(10), covariance[:10, 10:]).T
    sd = np.sqrt(np.diag(covariance[10:, 10:] - gain @ covariance[:10, 10:]))
    forecast = fit.forecast(5, draws=DRAWS, scenarios={"lifted": {"add": {"x": 1}}})
    assert_normal(forecast, "x", gain @ Y, sd, effective=1_000 if method == "laplace" else 400)
    lift = series(forecast, "x", "lifted", "mean") - series(forecast, "x", column="mean")
    np.testing.assert_allclose(lift, np.arange(5) + (census == "end"), atol=1e-6)  # the same random numbers


EFFECTS = """
    modelspec: 1
    time: {from: 2001, to: 2010, step: year}
    data: {counts: counts.csv}
    parameters:
      own[year]: flat()
    values:
      own: [0, 0, 0, 0, 0, 0, 0, 0, 0, 0]
    rates:
      level: {link: identity, intercept: 0, time: ar1, rho: 0.8, time_sd: 0.5}
    observe:
      counts.y: normal(level, 0.001)
      counts.z: normal(own, 0.001)
    outputs: [level, own]
"""


def test_random_effects_are_drawn_and_free_yearly_values_are_resampled(tmp_path):
    spec = load(tmp_path, EFFECTS, counts=csv(year=YEARS, y=Y, z=YEARS % 2))
    forecast = spec.fit(method="laplace", starts=1, jobs=1).forecast(3, draws=DRAWS, below={"own": 0.5})
    decay = 0.8 ** np.arange(1, 4)
    assert_normal(forecast, "level", Y[-1] * decay, 0.5 * np.sqrt((1 - decay**2) / (1 - 0.8**2)))
    risk = forecast.risks.iloc[0]
    assert (risk.below_at_end, risk.ever_below) == pytest.approx((1 / 2, 7 / 8), abs=4 * 0.5 / np.sqrt(DRAWS))


@pytest.mark.slow
def test_a_monthly_model_fitted_to_the_middle_of_a_year(tmp_path):
    """Yearly data, a seasonal pattern that is normalised, and a horizon that ends within a year."""
    text = """
        modelspec: 1
        engine: age
        time: {from: 2001-01, to: 2002-06, step: month}
        axes:
          age: {from: 1, to: 2}
        data: {log: log.csv}
        parameters: {q: positive(), peak: 1}
        rates:
          pulse: exp(peak * cos(2 * pi * month / 12))
          born: pulse / mean(pulse, month) * log.effort / mean(log.effort, year)
        states:
          N[age]: {initial: 1, newborn: born, next: 0 * N}
        observe:
          log.index: {as: "lognormal(log(q * N[1]), 1)", when: month == 3}
    """
    fit = load(tmp_path, text, log=csv(year=[2001, 2002], effort=[1, 3], index=[1, 2])).fit(method="mle", jobs=1)
    forecast = fit.forecast(9, draws=1, scenarios={"mine": {"peak": 2, "log.effort": "2 * log.effort"}})
    before, after = (np.exp(peak * np.cos(2 * np.pi * np.arange(1, 13) / 12)) for peak in (1, 2))
    expected = [1.5 * before[5] / before.mean(), *(3 * np.roll(after, -6)[:8] / after.mean())]
    np.testing.assert_allclose(series(forecast, "N", "mine"), expected)


@pytest.mark.slow
def test_an_ipm_keeps_growing_at_its_known_rate(tmp_path):
    text = """
        modelspec: 1
        engine: ipm
        time: {from: 2001, to: 2010, step: year}
        axes:
          size: {from: 0, to: 10, bins: 25}
        data: {counts: counts.csv}
        parameters: {s: positive()}
        states:
          n[size]: {initial: 4}
        transitions:
          grow: {from: n, rate: s, to: {size: "normal(1 + 0.8 * size, 1)"}}
        observe:
          counts.y: lognormal(log(sum(n, size)), 0.1)
    """
    t = np.arange(10)
    fit = load(tmp_path, text, counts=csv(year=YEARS, y=100 * 0.9**t)).fit(method="mle", starts=1, jobs=1)
    forecast, ahead = fit.forecast(3, draws=1_000, below={"log(sum(n, size))": 0}), np.arange(10, 13)
    assert_normal(forecast, "log(sum(n, size))", np.log(100 * 0.9**ahead), ahead * 0.1 / np.sqrt(t @ t), 1_000)
