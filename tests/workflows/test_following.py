"""`simulate`, where data depend on their own past. All data here are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import modelspec

PLANTS = {
    "modelspec": 1,
    "time": {"from": 2001, "to": 2006, "step": "year"},
    "axes": {"plant": "census.id"},
    "data": {"census": "census.csv"},
    "observe": {
        "lead(census.alive)": "bernoulli(plogis(0.3 * census.size))",
        "lead(census.size)": "normal(2 + 0.8 * census.size, 1)",
        "census.fruits": "poisson(exp(0.2 * census.size))",
    },
}


def sheet(plants=1500):
    """Each plant is 5 across whenever it is seen, for one to three years, and is then found dead."""
    random = np.random.default_rng(1)
    rows = []
    for plant in range(plants):
        first, years = random.integers(2001, 2004), random.integers(1, 4)
        rows += [(plant, first + i, 1, 5.0, 0) for i in range(years)] + [(plant, first + years, 0, np.nan, np.nan)]
    return pd.DataFrame(rows, columns=["id", "year", "alive", "size", "fruits"])


def test_plants_are_followed_from_their_first_records_until_they_die():
    real = sheet()
    simulation = modelspec.load(PLANTS, data={"census": real}).simulate(seed=1)
    assert any("Records end where `census.alive` is 0" in note for note in simulation.notes)
    table = simulation.tables["census"].apply(pd.to_numeric).sort_values(["id", "year"])
    by_plant = table.groupby("id")
    first, last = by_plant.head(1), by_plant.tail(1)
    assert first[["year", "size"]].values.tolist() == real.groupby("id").head(1)[["year", "size"]].values.tolist()
    assert ((last["alive"] == 0) | (last["year"] == 2006)).all()
    assert (by_plant["year"].diff().dropna() == 1).all()
    assert (table["size"].isna() == (table["alive"] == 0)).all()
    assert (table["fruits"].isna() == (table["alive"] == 0)).all()

    pairs = table.assign(later=by_plant["size"].shift(-1), lives=by_plant["alive"].shift(-1)).dropna(subset="lives")
    assert pairs["alive"].all()
    assert stats.kstest((pairs["later"] - 2 - 0.8 * pairs["size"]).dropna(), "norm").pvalue > 1e-3
    chance, fruits = special.expit(0.3 * pairs["size"]), np.exp(0.2 * pairs["size"])
    assert abs((pairs["lives"] - chance).sum()) < 4 * np.sqrt((chance * (1 - chance)).sum())
    assert abs((pairs["fruits"] - fruits).sum()) < 4 * np.sqrt(fruits.sum())


def test_an_autoregression_starts_again_after_a_gap():
    spec = {
        "modelspec": 1,
        "time": {"from": 1, "to": 7},
        "data": {"d": "d.csv"},
        "observe": {"log(d.y)": "normal(log(2 * lag(d.y)), 1e-9)"},
    }
    real = pd.DataFrame({"time": range(1, 8), "y": [1, 9, 9, np.nan, 5, 9, 9]})
    simulated = modelspec.load(spec, data={"d": real}).simulate().tables["d"]["y"].astype(float)
    assert simulated.tolist() == pytest.approx([1, 2, 4, np.nan, 5, 10, 20], nan_ok=True)
