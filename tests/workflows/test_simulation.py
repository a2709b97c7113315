"""`simulate`: what it draws, and that the tables it writes give those draws back as data."""

import numpy as np
import pandas as pd
import pytest
from building import loaded, refusal
from numpy.testing import assert_allclose
from scipy import stats
from support import SHARED, command, needs_shared

import modelspec
from modelspec.build.loaded_spec import LoadedSpec
from modelspec.graph.evaluate import evaluate_on


def simulated(folder, text, options=None, **tables):
    loaded(folder, text, **tables)
    return modelspec.load(folder / "spec.yaml").simulate(out=folder / "out", **options or {})


def given_back(spec, simulation, out):
    """The names of the observations whose simulated values the written tables hold, exactly and alone."""
    opened = LoadedSpec.open(spec).changed({name: out / f"{name}.csv" for name in simulation.tables})
    model, names = opened.model(opened.variant()), []
    for found in model.observations:
        if not any(f"recovered from `{found.name}`" in note for note in simulation.notes):
            read = np.where(found.counted, evaluate_on(found.observed, found.axes), np.nan)
            assert found.counted.any()
            drawn = simulation.observations[found.name].values
            writable = np.abs(drawn) < np.log(1e150) if found.name.startswith("log(") else True
            assert_allclose(read, np.where(writable, drawn, np.nan), rtol=1e-9, atol=1e-12)
            names.append(found.name)
    assert any("SIMULATED" in note for note in model.notes)
    return names


YEARS = "time: {from: 2000, to: 2002, step: year}\naxes:\n  site: [a, '007']\n  size: {from: 0, to: 1, bins: 4}\n"
TABLE = "year,y,z,kept\n2000,0.5,2,yes\n2002,0.25,4,no\n"


@pytest.mark.parametrize(
    "keys",
    [
        ["d.y"],
        ["log(d.y)"],
        ["log10(d.y + 1)"],
        ["logit(d.y)"],
        ["3 * d.y"],
        ["1 - d.y^2"],
        ["log(d.y / d.z)"],
        ["d.z - d.y", "d.y"],
    ],
    ids=" and ".join,
)
def test_a_column_is_recovered_from_what_is_observed(tmp_path, keys):
    observe = "".join(f"  {key}: normal(0.3 + 0.1 * (d.kept == yes), 0.01)\n" for key in keys)
    simulation = simulated(tmp_path, f"{YEARS}data: {{d: d.csv}}\nobserve:\n{observe}", d=TABLE)
    assert given_back(tmp_path / "spec.yaml", simulation, tmp_path / "out") == keys


@pytest.mark.parametrize("key", ["d.y - mean(d.y, year)", "d.y * d.y", "abs(d.y)"])
def test_no_table_is_written_for_what_cannot_be_undone(tmp_path, key):
    simulation = simulated(tmp_path, f"{YEARS}data: {{d: d.csv}}\nobserve:\n  {key}: normal(0, 1)", d=TABLE)
    assert not simulation.tables and not (tmp_path / "out" / "d.csv").exists()
    assert f"No column can be recovered from `{key}`, so it is in observations.csv alone." in simulation.notes


@pytest.mark.parametrize(
    ("entry", "observe", "headers"),
    [
        ("", "d.y: poisson(m + t)", ["year", "site", "y"]),
        ("wide: {y: 'n_{site}'}", "log(d.y): normal(m + t, 1)", ["year", "n_a", "n_007"]),
        ("tally: y, axes: {size: mm}", "d.y: poisson(m + t + size)", ["year", "site", "mm"]),
    ],
)
def test_simulating_before_any_data_exist(tmp_path, entry, observe, headers):
    spec = f"{YEARS}data:\n  d: {{file: d.csv, {entry}}}\nparameters:\n  m[site]: [3, 9]\nobserve:\n  {observe}"
    simulation = simulated(tmp_path, spec)
    assert list(simulation.tables["d"]) == headers
    assert simulation.observations.to_dataarray().notnull().all()
    assert given_back(tmp_path / "spec.yaml", simulation, tmp_path / "out")


def test_a_design_is_taken_from_a_table_whose_observed_column_is_empty(tmp_path):
    spec = f"{YEARS}data: {{d: d.csv}}\nobserve:\n  d.y: poisson(d.effort)"
    assert "other columns" in refusal(simulated, tmp_path, spec).cause
    table = simulated(tmp_path, spec, d="year,effort,y\n2000,1e6,\n2002,0,\n").tables["d"]
    assert table["year"].tolist() == [2000, 2002]
    assert_allclose(table["y"], [1e6, 0], rtol=0.005)


GROWTH = """
    engine: matrix
    time: {from: 2000-11, to: 2001-02, step: month}
    data: {d: d.csv}
    parameters:
      r: lognormal(0, 0.5)
    values: {r: 2}
    rates:
      doubled: 2 * n
    states:
      n: {initial: 1, next: r * n}
    observe:
      d.y: normal(n, 1e-9)
    outputs: [doubled]
"""
MONTHS = "Year;Month;y\n2000;Nov;1,5\n2001;Jan;2,5\n"


def test_the_files_of_a_simulation(tmp_path):
    loaded(tmp_path, GROWTH, d=MONTHS)
    assert command("simulate", tmp_path / "spec.yaml", "--out", tmp_path / "out", "--steps", 6).status == 0
    states, outputs, table = (pd.read_csv(tmp_path / "out" / f"{name}.csv") for name in ("states", "outputs", "d"))
    assert states["n"].tolist() == [1, 2, 4, 8, 16, 32]
    assert outputs["doubled"].tolist() == [2, 4, 8, 16, 32, 64]
    assert table["Month"].tolist() == ["Nov", "Jan", "3", "4"]  # the survey's own months, then those added
    assert_allclose(table["y"], [1, 4, 16, 32], rtol=1e-6)
    assert command("check", tmp_path / "spec.yaml", "--data", f"d={tmp_path / 'out' / 'd.csv'}").status == 0


def test_a_value_that_no_datum_gives_is_left_empty(tmp_path):
    spec = f"{YEARS}data: {{d: d.csv}}\nobserve:\n  sqrt(d.y): normal(d.z - 3, 1e-9)"
    simulation = simulated(tmp_path, spec, d=TABLE)
    assert_allclose(simulation.tables["d"]["y"], [np.nan, 1], rtol=1e-6)
    assert any("gives 1 of the simulated `sqrt(d.y)`" in note for note in simulation.notes)


def test_the_seed_decides_the_draws(tmp_path):
    loaded(tmp_path, GROWTH, d=MONTHS)
    runs = [modelspec.load(tmp_path / "spec.yaml").simulate(seed=seed).tables["d"] for seed in (1, 1, 2)]
    assert runs[0].equals(runs[1]) and not runs[0].equals(runs[2])


def test_prior_predictive_draws_follow_the_prior(tmp_path):
    simulation = simulated(tmp_path, GROWTH, {"prior": True, "replicates": 200}, d=MONTHS)
    r = simulation.parameters["r"].to_numpy()
    assert stats.kstest(r, stats.lognorm(0.5).cdf).pvalue > 1e-3
    assert_allclose(simulation.states["n"].values, r[:, None] ** np.arange(4))
    assert len(pd.read_csv(tmp_path / "out" / "parameters.csv")) == 200


def test_a_prior_with_no_density_cannot_be_drawn_from(tmp_path):
    spec = GROWTH.replace("lognormal(0, 0.5)", "flat()")
    assert refusal(simulated, tmp_path, spec, {"prior": True}, d=MONTHS).code.value == "E210"


def test_labels_stay_text_in_the_files(tmp_path):
    spec = "axes: {site: ['=1+1', '@x']}\ndata: {d: d.csv}\nparameters:\n  m[site]: [1, 2]\nobserve:\n  d.y: poisson(m)"
    simulation = simulated(tmp_path, spec)
    assert pd.read_csv(tmp_path / "out" / "d.csv")["site"].tolist() == ["'=1+1", "'@x"]
    assert given_back(tmp_path / "spec.yaml", simulation, tmp_path / "out") == ["d.y"]


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "recovered"),
    [
        ("apalachicola-oyster", ["fishery.pounds"]),
        ("brown-shrimp", ["survey.per_ha"]),
        ("estuary-food-web", ["log(survey.abundance)"]),
        ("harbor-seal", ["seals.log_count"]),
        ("pacific-oyster-fit", ["census.survived", "census.size_next_mm - census.size_mm"]),
        ("tomales-oyster", ["survey.count"]),
        ("tomales-oyster-noisy", ["survey.count"]),
    ],
)
def test_real_specs_take_back_their_simulated_tables(tmp_path, name, recovered):
    spec = SHARED / "specs" / f"{name}.yaml"
    assert given_back(spec, modelspec.load(spec).simulate(out=tmp_path), tmp_path) == recovered
