"""An abundance stops at zero in forecasts and simulations. The catches and indices here are invented."""

import numpy as np
import pytest
from pytest import approx
from support import ROOT, load

FAULTS = ROOT / "tests" / "faults"
OVERFISHED = (FAULTS / "overfished.yaml").read_text()
SCHAEFER = "B + r * B * (1 - B / K) - d.catch"


def forecast(folder, text):
    spec = load(folder, text, overfished=(FAULTS / "overfished.csv").read_text())
    return spec.fit(method="nuts" if "noise" in text else "laplace", starts=1, jobs=1).forecast(
        15, draws=200, below={"B": 1e-6}
    )


def biomass(found, scenario):
    return found.table.query(f"scenario == '{scenario}' and quantity == 'B'")


@pytest.mark.parametrize(
    "text",
    [
        OVERFISHED,
        OVERFISHED.replace(SCHAEFER, "B + r * B * (1 - B / K) - U * B")
        + "\nrates: {U: d.catch / B}\nharvest: {rate: U, yield: B, stock: B}",
        pytest.param(
            OVERFISHED.replace(SCHAEFER, "B + 0.7 * r * B * log(K / B) - d.catch").replace("140", "250"),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            OVERFISHED.replace(SCHAEFER, SCHAEFER + ', noise: "lognormal(log(predicted), 0.02)"'),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["schaefer", "a harvest rate", "fox", "noise"],
)
def test_a_catch_that_cannot_be_taken_leaves_nothing(tmp_path, text):
    found = forecast(tmp_path, text)
    big = biomass(found, "big")
    assert big["median"].iloc[0] > 300 and big["median"].iloc[-1] == 0
    assert (big[["lower", "mean"]] >= 0).all(axis=None)
    assert biomass(found, "baseline")["median"].iloc[-1] > 500
    (note,) = (note for note in found.notes if "`big`" in note)
    collapsed = found.risks.set_index("scenario").loc["big", "below_at_end"]
    assert "cannot be taken" in note and f"in {round(200 * collapsed)} of 200 draws" in note


def simulate(folder, rest, **options):
    return load(folder, f"modelspec: 1\nengine: matrix\ntime: {{from: 1, to: 6}}\n{rest}").simulate(**options)


FALLING = "states: {B: {initial: 25, next: B - 10}}\n"


@pytest.mark.parametrize(
    "text",
    [
        FALLING + "rates: {index: log(0.1 * B^0.5)}\noutputs: [index]",
        FALLING + "parameters: {U: 0}\nrates: {stock: 2 * B}\nharvest: {rate: U, yield: U, stock: stock}",
        "states: {B: {initial: 25}}\ntransitions: {live: {from: B, rate: 1 - 10 / B}}",
        FALLING.replace("B - 10", "B * (1 - 10 / B), noise: 'lognormal(log(predicted), 1e-12)'"),
    ],
    ids=["its log is taken", "harvest names it", "transitions carry it", "its noise is lognormal"],
)
def test_a_simulated_abundance_stops_at_zero(tmp_path, text):
    found = simulate(tmp_path, text)
    assert found.states.B.to_numpy() == approx([25, 15, 5, 0, 0, 0])
    assert any("`B` would fall below zero at 4" in note for note in found.notes)


@pytest.mark.parametrize("rest", ["", "rates: {index: log(B^2)}\noutputs: [index]"])
def test_another_state_may_change_sign_with_a_warning(tmp_path, rest):
    found = simulate(tmp_path, FALLING + rest)
    assert found.states.B.to_numpy() == approx(25 - 10 * np.arange(6))
    assert any("`B` changes sign at 4" in note for note in found.notes)


def test_a_collapse_leaves_other_sites_alone_and_stocking_can_undo_it(tmp_path):
    text = """axes: {site: [a, b]}
parameters: {'catch[site]': [10, 1]}
states: {'B[site]': {initial: 25, next: B - catch + 30 * (time == 5)}}
rates: {index: 'log(sum(B, site))'}
outputs: [index]"""
    expected = [[25, 15, 5, 0, 0, 20], [25, 24, 23, 22, 21, 50]]
    np.testing.assert_allclose(simulate(tmp_path, text).states.B.T, expected)


COHORTS = """
    modelspec: 1
    engine: age
    time: {from: 1, to: 2, census: %s}
    axes: {age: {from: 1, to: 2, plus_group: true}}
    data: {d: d.csv}
    parameters: {q: positive(), quota: 0}
    rates: {stock: "sum(N, age)", U: quota / stock}
    states:
      N[age]: {initial: 50, newborn: 0.5 * stock * (1 - U), next: 0.5 * N * (1 - U)}
      balance: {initial: 50, next: balance - quota}
    observe: {d.y: "lognormal(log(q * stock), 0.1)"}
"""


@pytest.mark.parametrize(("census", "stock"), [("start", [100, 70, 40, 10, 0, 0]), ("end", [70, 40, 10, 0, 0, 0])])
def test_a_quota_exhausts_cohorts_but_another_state_goes_on(tmp_path, census, stock):
    fit = load(tmp_path, COHORTS % census, d="time,y\n1,90\n2,110").fit(method="mle", starts=1, jobs=1)
    found = fit.forecast(6, draws=2, scenarios={"fished": {"quota": 30}})
    medians = found.table.query("scenario == 'fished'").groupby("quantity")["median"].agg(list)
    assert medians["N"] == approx(stock)
    assert medians["balance"][-1] < -90
    assert any("`N` would fall below zero in 2 of 2 draws" in note for note in found.notes)
    (warning,) = found.warnings
    assert "`balance` changes sign" in warning
