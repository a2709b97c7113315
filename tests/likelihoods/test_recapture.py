"""The likelihood of capture histories, against enumeration, a plain forward algorithm, quadrature and MARK."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from marked_cases import CASES, CONSTANT, STEPS, alive, expit
from scipy import stats
from scipy.optimize import minimize
from scipy.special import logsumexp
from support import DATA, SHARED, needs_shared

import modelspec
from modelspec.build.trial import trial_run
from modelspec.equations.observed_density import LoglikAlong, observed_terms, summed
from modelspec.equations.point import starting_point
from modelspec.graph.algebra import without_names
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import cells, in_order
from modelspec.likelihoods.table import choose_likelihood

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(21)


def model_of(spec):
    return spec._loaded.model(spec._loaded.variant())


def terms_of(model):
    return observed_terms(model.observations, without_names())


def known_at_start(model):
    return trial_run(model, starting_point(model))


def in_numpy(spec):
    """The log-likelihood's graph, evaluated without compiling it."""
    model = model_of(spec)
    return float(evaluate(summed(terms_of(model)), known_at_start(model)))


@pytest.mark.parametrize("name", CASES)
def test_it_equals_the_sum_over_every_path(name):
    case = CASES[name]
    histories = case.histories(60, seed=1)
    expected = case.loglik(histories, case.by_enumeration)
    assert case.loglik(histories) == pytest.approx(expected, rel=1e-12)
    assert in_numpy(case.loaded(histories)) == pytest.approx(expected, rel=1e-12)
    model = model_of(case.loaded(histories))
    assert LoglikAlong(model)(known_at_start(model)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("name", [pytest.param(n, marks=() if n == "sites" else pytest.mark.slow) for n in CASES])
def test_the_compiled_likelihood_and_its_gradient(name):
    case = CASES[name]
    histories = case.histories(60, seed=2)
    model = model_of(case.loaded(histories))
    likelihood = choose_likelihood(model)
    density = likelihood.density()
    position = likelihood.coordinates.of(starting_point(model))
    value, gradient = density.value_and_gradient(position)
    assert value == pytest.approx(case.loglik(histories), rel=1e-11)
    steps = 1e-5 * np.eye(len(position))
    slopes = [(density.value(position + step) - density.value(position - step)) / 2e-5 for step in steps]
    assert gradient == pytest.approx(slopes, abs=1e-6)


def test_a_long_history_does_not_underflow():
    case = replace(CASES["a mixture"], detection=lambda t, row: [0.001, 0.002])
    spec = case.spec | {"values": case.spec["values"] | {"p": [0.001, 0.002]}, "time": {"from": 1, "to": 150}}
    histories = pd.DataFrame({"ch": ["1" * 150, "0" * 20 + "1101" * 30 + "0" * 10], "freq": [1, 2]})
    loaded = replace(case, spec=spec).loaded(histories)
    assert case.by_forward(histories.iloc[0]) < -900
    assert in_numpy(loaded) == pytest.approx(case.loglik(histories), rel=1e-12)


def test_detection_may_depend_on_the_last_capture():
    histories = CONSTANT.histories(40, seed=3)
    histories["ch"] = histories["ch"].str.replace(".", "0")
    case = replace(CONSTANT, detection=lambda t, row: 0.4 if row["ch"][t - 1] == "1" else 0.2)
    observe = {"birds.seen": "recapture(alive, where(lag(birds.seen), p, p / 2))"}
    assert in_numpy(case.loaded(histories, observe=observe)) == pytest.approx(case.loglik(histories), rel=1e-12)


def test_when_and_weights_choose_and_weigh_animals():
    histories = CONSTANT.histories(40, seed=3)
    entry = {"as": "recapture(alive, p)", "when": "birds.sex == f", "weights": "2"}
    loaded = CONSTANT.loaded(histories, observe={"birds.seen": entry})
    females = histories[histories.sex == "f"]
    assert in_numpy(loaded) == pytest.approx(2 * CONSTANT.loglik(females), rel=1e-12)


def test_n_is_the_releases_before_the_last_occasion():
    histories = pd.DataFrame({"ch": ["11011", "01100", "00001", "10000", "0001."], "freq": [2, -3, 5, -1, 1]})
    assert model_of(CONSTANT.loaded(histories)).n == 2 * 3 + 3 * 1 + 0 + 0 + 1


def test_like_animals_are_computed_once():
    case = CASES["age by site"]
    histories = case.histories(60, seed=1)
    rates = {"p": "by_site * where(birds.sex == f, 1, 0.5)"}
    changes = {key: {k.replace("p[", "by_site["): v for k, v in case.spec[key].items()} for key in ["parameters"]}

    def work(table):
        model = model_of(case.loaded(table, rates=rates, values={}, **changes))
        return sum(cells(node.axes) for node in in_order([summed(terms_of(model))]) if not node.constant)

    assert work(pd.concat([histories] * 50)) < 1.05 * work(histories)


def test_a_term_is_one_animal_in_the_same_order_however_they_are_pooled():
    histories = CONSTANT.histories(80, seed=4).drop(columns="mass").filter(regex="^(?!size)")
    data = {"birds": {"file": "birds.csv", "histories": "bird"}}
    by_animal = []
    for factor in ("1", "where(birds.sex == f, 1, 1.0000001)", "where(birds.age == ad, 1, 1.0000001)"):
        model = model_of(CONSTANT.loaded(histories, data=data, **alive(next=f"alive * phi * {factor}")))
        (terms,) = terms_of(model)
        counts = evaluate(terms.weights)
        by_animal.append(np.repeat(evaluate(terms.node, starting_point(model)) / counts, counts.astype(int)))
    each = [CONSTANT.by_forward(row) for row in histories.to_dict("records") for _ in range(abs(row["freq"]))]
    assert sorted(by_animal[0]) == pytest.approx(sorted(x for x in each if abs(x) > 1e-12))
    assert by_animal[1] == pytest.approx(by_animal[0], abs=1e-5)
    assert by_animal[2] == pytest.approx(by_animal[0], abs=1e-5)


def test_fitted_values_are_chances_of_capture_given_the_past():
    model = model_of(CONSTANT.loaded(pd.DataFrame({"ch": ["01010"], "freq": [1]})))
    fitted = evaluate(model.observations[0].distribution.mean(), starting_point(model))[:, 0]
    assert fitted[2:] == pytest.approx([0.28, 0.7 * 0.6 * 0.28 / (1 - 0.28), 0.28])


def test_a_survival_above_one_has_no_likelihood():
    loaded = CONSTANT.loaded(CONSTANT.histories(20, seed=1), **alive(next="alive * phi * 1.4"))
    model = model_of(loaded)
    point = {each: np.full_like(value, 0.9) for each, value in starting_point(model).items()}
    assert np.isnan(evaluate(summed(terms_of(model)), point))


@pytest.mark.slow
@pytest.mark.parametrize("survival", ["where(z, 0.9, phi)", "phi * z"])
def test_a_discrete_effect_of_each_animal_is_summed_out(survival):
    histories = CONSTANT.histories(60, seed=1).assign(freq=1)
    parameters = {"phi": "uniform(0, 1)", "p": "uniform(0, 1)", "z[bird]": "bernoulli(0.3)"}
    model = model_of(CONSTANT.loaded(histories, **alive(next=f"alive * {survival}"), parameters=parameters))
    cases = [replace(CONSTANT, moves=lambda t, row, x=x: x) for x in ((0.7, 0.9) if "where" in survival else (0, 0.7))]
    with np.errstate(all="ignore"):
        each = [[case.by_enumeration(row) for case in cases] for row in histories.to_dict("records")]
    likelihood = choose_likelihood(model)
    value, _ = likelihood.density().value_and_gradient(likelihood.coordinates.of(starting_point(model)))
    assert value == pytest.approx(logsumexp(each, b=[0.7, 0.3], axis=1).sum(), rel=1e-10)


def with_effect(axis, histories, sd):
    parameters = {"p": "uniform(0, 1)", "sd": "uniform(0, 3)", f"effect[{axis}]": "normal(0, sd)"}
    changes = alive(next="alive * plogis(0.8 + effect)") | {"parameters": parameters, "values": {"p": 0.4, "sd": sd}}
    return CONSTANT.loaded(histories, **changes)


@pytest.mark.slow
def test_random_individuals_agree_with_quadrature():
    histories = CONSTANT.histories(40, seed=5).assign(freq=1)
    by_node = [
        [replace(CONSTANT, moves=lambda t, row, z=z: expit(0.8 + 0.3 * z)).by_forward(row) for z in NODES]
        for row in histories.to_dict("records")
    ]
    exact = logsumexp(by_node, b=WEIGHTS / WEIGHTS.sum(), axis=1).sum()
    assert with_effect("bird", histories, 0.3).loglik().loglik == pytest.approx(exact, abs=0.02)


@pytest.mark.slow
def test_random_years_agree_with_laplaces_approximation_by_differences():
    histories = CONSTANT.histories(60, seed=6)

    def minus_joint(effects):
        case = replace(CONSTANT, moves=lambda t, row: expit(0.8 + effects[t]))
        return -case.loglik(histories) - stats.norm(0, 0.5).logpdf(effects).sum()

    mode = minimize(minus_joint, np.zeros(STEPS - 1), method="BFGS").x
    h = 1e-3 * np.eye(STEPS - 1)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [[sum(i * j * minus_joint(mode + i * a + j * b) for i, j in signs) / 4e-6 for a in h] for b in h]
    expected = -minus_joint(mode) - np.linalg.slogdet(np.array(hessian) / (2 * np.pi))[1] / 2
    assert with_effect("time", histories, 0.5).loglik().loglik == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "integrate"), [("normal(predicted, 3)", "auto"), ("poisson(predicted)", "moments")])
def test_histories_add_to_a_filtered_series_that_shares_their_rates(noise, integrate):
    histories = CONSTANT.histories(60, seed=7)
    case = replace(CONSTANT, tables={"counts": pd.DataFrame({"time": range(1, 6), "n": [48, 55, 52, 61, 66]})})
    numbers = {"N": {"initial": "normal(50, 5)", "next": "N * (phi + 0.35)", "noise": noise}}
    counted = {"counts.n": "normal(N, 4)"}
    both = {"states": CONSTANT.spec["states"] | numbers, "observe": counted | {"birds.seen": "recapture(alive, p)"}}
    together = case.loaded(histories, **both).loglik(integrate=integrate)
    alone = case.loaded(histories, states=numbers, observe=counted).loglik(integrate=integrate)
    assert together.method == alone.method == {"auto": "Kalman filter", "moments": "moment filter"}[integrate]
    assert together.loglik == pytest.approx(alone.loglik + CONSTANT.loglik(histories), abs=1e-8)


@needs_shared
@pytest.mark.parametrize("source", ["dipper-ch.csv", "dipper.inp", "dipper-wide.csv", "dipper-marray.csv"])
def test_the_dippers_give_what_mark_gives(source):
    name = "dipper-marray" if "marray" in source else "dipper"
    spec = modelspec.load(SHARED / "targets" / f"{name}.yaml", data={"birds": DATA / "marked" / source})
    fits = [spec.fit(variant, method="mle") for variant in range(1, 6)]
    assert [-2 * fit.loglik for fit in fits] == pytest.approx(
        [666.8377, 659.7301, 660.1028, 664.4802, 656.9502], abs=1e-3
    )
    assert [(fit.k, fit.n) for fit in fits] == [(k, 426) for k in (2, 7, 3, 7, 12)]
    assert fits[2]["aicc"] == pytest.approx(666.160, abs=1e-3)
    assert list(fits[0].parameters["estimate"]) == pytest.approx([0.56024, 0.90258], abs=1e-4)
    assert list(fits[0].parameters["sd"]) == pytest.approx([0.02513, 0.02859], rel=2e-3)
    assert [fit.status == "ok" for fit in fits] == [True, True, True, True, False]
