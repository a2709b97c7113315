"""The Apalachicola oyster specs, against Pine et al. (2015) and the reference values."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import DATA, ROOT, SHARED, load, needs_shared

import modelspec

FOLDER, SPECS = ROOT / "catalogue" / "apalachicola-oyster", ROOT / "specs"
PRINTED = pd.read_csv(FOLDER / "exploitation.csv")
REAL = {"fishery": DATA / "apalachicola" / "fishery.csv"}
UNFISHED = {"U0": 1e-14, "spawning_peak": 0, "recruit_anomaly": 1, "mortality_anomaly": 1}
AGE = np.arange(1, 37)


def test_equation_27_reproduces_the_interpolated_survey(tmp_path):
    text = f"""
        modelspec: 1
        extends: "{SPECS / "apalachicola-oyster.yaml"}"
        rates:
          interpolated: exp(bar_effect + year_effect)
        outputs: [interpolated]
    """
    ours = load(tmp_path, text).simulate().outputs.interpolated.to_series()
    printed = pd.read_csv(FOLDER / "survey-interpolated.csv", index_col=list(ours.index.names)).density
    assert len(printed) == 23 * 8 * 2
    assert np.abs(ours[printed.index] - printed).to_numpy().max() < 0.09


@pytest.mark.parametrize(
    ("name", "pick"),
    [
        ("", {"recruitment": "ricker"}),
        ("", {"recruitment": "subsidised"}),
        ("", {"recruitment": "beverton_holt"}),
        ("-power", {}),
        ("-growth", {"crowding": "with"}),
    ],
)
def test_an_unfished_stock_stays_at_equilibrium(name, pick):
    states = modelspec.load(f"apalachicola-oyster{name}").simulate(pick=pick, set=UNFISHED).states
    length = 90 * (1 - np.exp(-0.1 * AGE))
    numbers = 5e8 * np.exp(-np.concatenate([[0], np.cumsum(9 / length[:-1])]))
    np.testing.assert_allclose(states.N, np.tile(numbers, (324, 1)), rtol=1e-7)
    np.testing.assert_allclose(states.L, np.tile(length, (324, 1)), rtol=1e-7)
    np.testing.assert_allclose(states.shell, states.shell[0].item(), rtol=1e-7)


@pytest.mark.parametrize(("power", "form"), [(1, "ricker"), (0, "subsidised")])
def test_equation_10a_spans_two_of_the_recruitment_forms(power, form):
    ours = modelspec.load("apalachicola-oyster-power").simulate(set={"settlement_power": power})
    other = modelspec.load("apalachicola-oyster").simulate(pick={"recruitment": form})
    np.testing.assert_allclose(ours.states.N, other.states.N)


def test_seasonal_growth_follows_ford_and_brody():
    lengths = modelspec.load("apalachicola-oyster-growth").simulate(pick={"seasons": "with"}).states.L
    K = 0.1 * (1 + 0.5 * np.cos(2 * np.pi * (np.arange(12, 0, -1) - 7) / 12))  # back from December
    np.testing.assert_allclose(lengths.sel(time="1990-01").squeeze()[:12], 90 * (1 - np.exp(-np.cumsum(K))))


@pytest.mark.parametrize(
    ("pattern", "peaks"), [("summer", [7]), ("spring", [5]), ("autumn", [9]), ("bimodal", [4, 10])]
)
def test_the_seasons_of_settlement(pattern, peaks):
    pulse = modelspec.load("apalachicola-oyster-spawning").simulate(pick={"settlement": pattern}).outputs.pulse.values
    is_peak = (pulse > np.roll(pulse, 1)) & (pulse > np.roll(pulse, -1)) & (pulse > pulse.max() / 2)
    assert list(np.flatnonzero(is_peak) + 1) == peaks


def test_length_frequencies_of_the_full_model():
    simulation = modelspec.load("apalachicola-oyster-lengths").simulate()
    numbers, lengths = simulation.states.N.values[-3], simulation.states.L.values[-3]
    counts = np.diff(stats.norm.cdf(np.arange(15, 110, 5)[:, None], lengths, 0.13 * lengths) @ numbers)
    np.testing.assert_allclose(simulation.outputs.length_frequency[-3], counts / counts.sum(), rtol=1e-6)


def growth_type_lengths(U):
    """Numbers in the 5 mm bins from 0 to 110, following each type month by month."""
    counts = np.zeros(22)
    for deviation in np.linspace(-2, 2, 21):
        alive, Linf = stats.norm.pdf(deviation), 90 + 9 * deviation
        for length in Linf * (1 - np.exp(-0.1 * AGE)):
            counts[int(length // 5)] += alive
            alive *= np.exp(-0.1 * Linf / length) * (1 - U * (length >= 75))
    return counts / counts.sum()


def test_equilibrium_lengths_of_the_growth_types():
    ours = modelspec.load("apalachicola-oyster-growth-types").simulate().outputs.length_frequency
    np.testing.assert_allclose(ours, [growth_type_lengths(U) for U in PRINTED.growth_type_model], atol=1e-12)


def test_growth_types_recover_exploitation_which_falls_as_mortality_rises():
    truth, spec = np.array([0.05, 0.08, 0.1, 0.15, 0.3]), modelspec.load("apalachicola-oyster-growth-types")
    legal = np.array([growth_type_lengths(U)[15:] for U in truth])
    counts = np.random.default_rng(1).multinomial(20_000, legal / legal.sum(axis=1, keepdims=True))
    data = {"lengths": pd.read_csv(FOLDER / "legal-lengths-simulated.csv").assign(count=counts.ravel())}
    low, right, high = (
        spec.fit(method="mle", data=data, set={"M0": M0, "measured": 20_000}, starts=1, jobs=1).parameters
        for M0 in (0.08, 0.1, 0.12)
    )
    assert (np.abs(right.estimate - truth) < 3 * right.sd).all() and (right.sd < 0.005).all()
    assert (low.estimate > right.estimate).all() and (right.estimate > high.estimate).all()


def mean_exploitation(fit):
    U = fit.outputs().query("output == 'U'")
    year = U.time.astype(str).str[:4].astype(int)
    return [U.estimate[year.between(first, last)].mean() for first, last in zip(PRINTED["from"], PRINTED["to"])]


@needs_shared
@pytest.mark.slow
def test_the_nine_variants_on_the_real_landings():
    spec = modelspec.load(SHARED / "specs" / "apalachicola-oyster.yaml")
    results = spec.sweep(method="laplace", starts=2, refits=0, jobs=1)
    logpost = results.ranking.set_index("variant").logpost
    assert len(logpost) == 9 and np.isfinite(logpost).all()
    assert list(logpost[[1, 4, 7]]) == pytest.approx([-590.76, -591.32, -592.65], abs=0.02)
    first = results.fit(1)
    assert first.loglik == pytest.approx(-568.53, abs=0.02)
    assert first.parameters.estimate["M0"] == pytest.approx(0.0748, abs=1e-4)
    assert mean_exploitation(first) == pytest.approx([0.083, 0.034, 0.047, 0.080, 0.157], abs=1e-3)
    assert mean_exploitation(results.fit(4)) == pytest.approx([0.032, 0.013, 0.018, 0.031, 0.062], abs=1e-3)


@needs_shared
def test_the_bundled_spec_is_the_target_spec():
    target = modelspec.load(SHARED / "specs" / "apalachicola-oyster.yaml")
    assert modelspec.load("apalachicola-oyster").loglik(data=REAL).loglik == pytest.approx(target.loglik().loglik)


@pytest.mark.slow
def test_the_scenarios_against_a_projection_by_hand():
    """Every parameter is fixed but the area, which only scales the survey, so each future is a single path."""
    fixed = {"R0": 5e8, "compensation": 20, "U0": 0.05, "q_ratio": 3, "M0": 0.1}
    spec = modelspec.load("apalachicola-oyster-area", set=UNFISHED | fixed)
    forecast = spec.fit(method="laplace", starts=1, jobs=1).forecast(24, draws=1)
    assert not any("change too" in note for note in forecast.notes)
    trips = pd.read_csv(FOLDER / "fishery-stand-in.csv").trips.to_numpy()
    L = 90 * (1 - np.exp(-0.1 * AGE))
    S, W = np.exp(-9 / L), (L / 82) ** 3 / 30

    def legal(limit):
        return 1 / (1 + np.exp(-(L - limit) / (0.13 / 1.7 * 90)))

    def shell_from(N):
        return 1e-4 * N @ ((1 - S) * L**2)

    unfished, fished = (5e8 * np.cumprod([1, *(S * (1 - legal(76.2) * U))[:-1]]) for U in (0, 0.05))
    q0, k_q, shell0 = -np.log(0.95) / trips.mean(), 2 / (fished @ (legal(76.2) * W)), shell_from(unfished) / 0.2
    for scenario in ("baseline", "less_effort", "closed_season", "size_limit", "shell_planting"):
        N, shell, catches = fished, shell_from(fished) / 0.2, []
        for t in range(324 + 24):
            now, month = scenario if t >= 324 else "", t % 12 + 1
            v, effort = legal(88.9 if now == "size_limit" else 76.2), trips[min(t // 12, 26)]
            effort *= 0.5 if now == "less_effort" else not (now == "closed_season" and 5 <= month <= 10)
            U = 1 - np.exp(-3 * q0 * effort / (1 + k_q * N @ (v * W)))
            catches.append(U * N @ (v * W))
            recruits = 5e8 * shell / shell0 * (N @ L**3) / (unfished @ L**3) * 20 ** (1 - N @ L**2 / (unfished @ L**2))
            shell = 0.8 * shell + shell_from(N) + (now == "shell_planting" and month == 5) * shell0 / 2
            N = np.array([recruits, *(N * S * (1 - v * U))[:-1]])
        ours = forecast.table.query("scenario == @scenario and quantity == 'catch'")["median"]
        np.testing.assert_allclose(ours, catches[324:], rtol=1e-7, atol=1e-6, err_msg=scenario)
