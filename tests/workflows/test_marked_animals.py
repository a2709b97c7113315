"""Specs with marked states: what is refused, and what each command makes of them."""

import json

import numpy as np
import pandas as pd
import pytest
from building import refusal
from marked_cases import CASES, CONSTANT, PSI, alive, estimated
from scipy import stats
from support import command, load

import modelspec

FEW = pd.DataFrame({"ch": ["10100", "01101", "00110"], "freq": [1, 2, 1], "sex": ["f", "m", "f"], "x": [1, np.nan, 2]})
SEXES = {"axes": {"sex": ["f", "m"]}}
BY_SEX = estimated({"phi[sex]": [0.5, 0.75], "p": 0.4}) | SEXES


def built(**changes):
    loaded = CONSTANT.loaded(FEW, **changes)._loaded
    return loaded.model(loaded.variant())


def with_transition(**keys):
    return alive() | {"transitions": {"live": {"from": "alive", "rate": "phi", **keys}}}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"states": {"alive": {"marked": "birds.seen", "next": "alive"}}}, "needs the axis `bird`"),
        ({"states": {"alive[bird]": {"marked": "birds.sex", "next": "alive"}}}, "is not the capture histories"),
        (alive(next="alive * phi", noise="poisson(predicted)"), "takes no `noise`"),
        (alive(next="alive^2"), "its own value times rates"),
        (alive(next="alive * phi + 0.1"), "its own value times rates"),
        (alive(next="mean(alive, bird)"), "its own value times rates"),
        (alive(next="alive * 2 * phi"), "the survival of `alive` sums to 1.4"),
        (alive(next="alive * phi * plogis(birds.x)"), "`birds.x` is missing at bird 2"),
        (alive(next="alive * phi", initial=0.5), "does not say which class"),
        (BY_SEX | with_transition(), "the rates of `alive` vary by sex"),
        (BY_SEX | alive(next="alive * phi"), "the rates of `alive` vary by sex"),
        (estimated({"phi": 0.5, "p[sex]": [0.4, 0.5]}) | SEXES, "the chance of being seen varies by sex"),
        ({"observe": {"birds.seen": "recapture(alive, 3 * p)"}}, "the chance of being seen is 1.2"),
        ({"observe": {"birds.seen": "recapture(alive, p * (time != 3))"}}, "does not allow"),
        ({"observe": {"birds.seen": "recapture(phi, p)"}}, "`phi` is not a marked state"),
        ({"observe": {"birds.seen": "bernoulli(alive * p)"}}, "can be used only by"),
        ({"rates": {"x": "recapture(alive, p)"}}, "can only be the whole likelihood"),
        (
            alive(next="alive * plogis(e)")
            | {"parameters": {"p": 0.5, "sd": "uniform(0, 1)", "e[bird]": "normal(0, sd)"}, "values": {}},
            "is not one animal's whole history",
        ),
    ],
)
def test_what_cannot_be_a_model_of_marked_animals_is_refused(changes, words):
    fault = refusal(built, **changes)
    assert words in fault.cause
    assert fault.hint


@pytest.mark.parametrize("initial", ["m", "sex == m", {"f": 0, "m": 1}])
def test_initial_gives_the_class_that_is_not_seen(initial):
    spec = CONSTANT.loaded(FEW, **BY_SEX | alive(", sex", next="alive * phi", initial=initial))
    assert spec.analyze()["life_expectancy"] == pytest.approx(4)
    assert "from its first capture; sex: " in repr(spec.show())


def test_survivorship_and_life_expectancy_are_means_over_the_animals():
    for state in (alive(next="alive * phi[sex=birds.sex]"), alive(", sex", next="alive * phi", initial="birds.sex")):
        found = CONSTANT.loaded(FEW, **BY_SEX | state).analyze().to_dict()
        assert found["life_expectancy"] == pytest.approx((2 + 4) / 2)
        assert found["survivorship"][3] == {"steps": 3, "survivorship": pytest.approx((0.5**3 + 0.75**3) / 2)}
        groups = {row["group"].split(", ")[0]: row["life_expectancy"] for row in found["marked_groups"]}
        assert groups == pytest.approx({"sex f": 2, "sex m": 4})
        assert found["lambda"] is None


def test_life_expectancy_by_class_is_from_the_fundamental_matrix():
    case = CASES["sites"]
    found = case.loaded(case.histories(20, seed=1)).analyze().by_class("life_expectancy")["alive"]
    assert found.values == pytest.approx(np.linalg.inv(np.eye(3) - np.diag([0.6, 0.7, 0.8]) @ PSI).sum(axis=1))


def test_the_mean_survival_leaves_out_the_step_after_the_last_occasion():
    spec = CASES["by year"].loaded(FEW)
    assert spec.analyze()["survival"] == pytest.approx(0.65)
    assert spec.analyze(at=2)["survival"] == pytest.approx(0.6)
    assert "no population" in refusal(spec.analyze, solve="phi").cause


def test_analyze_passes_over_a_marked_state_beside_a_population():
    states = CONSTANT.spec["states"] | {"N": {"initial": 1, "next": "N * (phi + 0.5)"}}
    found = CONSTANT.loaded(FEW, states=states).analyze()
    assert (found["lambda"], found["classes"]) == (pytest.approx(1.2), 1)


@pytest.mark.parametrize("name", ["age by site", "an unobservable class", "a mixture"])
def test_simulated_histories_come_as_often_as_their_likelihood_says(name, tmp_path):
    case = CASES[name]
    design = pd.DataFrame({"ch": [f"0{case.codes[1]}0.0"], "freq": [20_000], "age": ["juv"]})
    case.loaded(design).simulate(out=tmp_path)
    table = pd.read_csv(tmp_path / "birds.csv", dtype={"ch": str})
    expected = 20_000 * np.exp([case.by_forward(row) for row in table.to_dict("records")])
    assert table["ch"].str.fullmatch(rf"0{case.codes[1]}\w\.\w").all()
    assert stats.chisquare(table["freq"], expected).pvalue > 1e-3
    assert case.loaded(tmp_path / "birds.csv").check().observations > 20_000


def test_on_a_longer_clock_the_histories_keep_their_occasions():
    states = CONSTANT.spec["states"] | {"N": {"initial": 1, "next": "N * (phi + 0.5)"}}
    simulated = CONSTANT.loaded(FEW, states=states).simulate(steps=8)
    assert simulated.states["N"].values[-1] == pytest.approx(1.2**7)
    assert set(simulated.tables["birds"]["ch"].str.len()) == {5}


def test_a_saved_fit_keeps_a_frame_of_histories(tmp_path):
    fit = CONSTANT.loaded(CONSTANT.histories(60, seed=1)).fit(method="mle", out=tmp_path / "fit")
    assert modelspec.open_results(tmp_path / "fit").fit(1).fitted().equals(fit.fitted())


def test_a_simulated_m_array_keeps_its_releases(tmp_path):
    marray = pd.DataFrame({"release": [1, 3], "2": [9, 0], "3": 0, "4": [1, 5], "5": 0, "never": [49_990, 95]})
    data = {"birds": {"file": "birds.csv", "marray": "bird"}}
    table = CONSTANT.loaded(marray, data=data).simulate().tables["birds"]
    counts = table.drop(columns="release").to_numpy()
    assert counts.sum(axis=1).tolist() == [50_000, 100]
    chances = 0.28 * 0.42 ** np.arange(4)
    assert stats.chisquare(counts[0], 50_000 * np.append(chances, 1 - chances.sum())).pvalue > 1e-3
    assert CONSTANT.loaded(table, data=data).check().observations == 50_100


def test_a_plant_that_is_recorded_twice_in_a_year_names_its_lines(tmp_path):
    text = """
        modelspec: 1
        time: {from: 2001, to: 2002, step: year}
        axes: {plant: census.id}
        data: {census: census.csv}
        observe: {lead(census.size): "normal(census.size, 1)"}
    """
    spec = load(tmp_path, text, census="id,year,size\na,2001,1\nb,2001,2\na,2002,3\nb,2001,4\n")
    assert "lines 3 and 5 are both for year 2001, plant b" in refusal(spec.check).cause


@pytest.mark.slow
def test_every_command_takes_a_multistate_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = CASES["sites"]
    case.histories(300, seed=1)[["ch", "freq"]].to_csv("birds.csv", index=False)
    spec = {"modelspec": 1, "engine": "matrix", "time": {"from": 1, "to": 5}} | case.spec
    spec |= {
        "data": {"birds": {"file": "birds.csv", "histories": "bird"}},
        "observe": {"birds.seen": "recapture(alive, p)"},
    }
    (tmp_path / "spec.yaml").write_text(json.dumps(spec), encoding="utf-8")
    for line in (
        "check spec.yaml",
        "show spec.yaml",
        "fit spec.yaml --method nuts --jobs 1 --out fit",
        "analyze spec.yaml --fit fit",
        "report fit",
        "simulate spec.yaml --out simulated",
        "fit spec.yaml --method mle --data birds=simulated/birds.csv",
        "validate spec.yaml --method mle --folds 3 --jobs 1",
    ):
        outcome = command(*line.split())
        assert outcome.status == 0, f"{line}: {outcome.err}"
        assert "could not be made" not in outcome.err
