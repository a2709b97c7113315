"""Growth rates against projection: frequency-dependent models, the check on every rate, and random specs."""

import numpy as np
import pytest
from pytest import approx
from support import ROOT

import modelspec

FAULTS = ROOT / "tests" / "faults"
MATING = {
    "harmonic": ("2 * n[male] / (n[male] + n[female] + 1e-9)", lambda f, m: 2 * m / (m + f)),
    "minimum": ("min(1, n[male] / n[female])", lambda f, m: min(1, m / f)),
    "guarded": ("where(n[male] > 0, sqrt(n[male] / n[female]), 0)", lambda f, m: (m / f) ** 0.5),
}
RATES = {"clutch": 3, "s_young": 0.4, "s_female": 0.7, "s_male": 0.25}


def projected(mating, seasons=(1,), **changes):
    """Long-run growth per step of the two-sex life cycle, whose clutch is multiplied by each of `seasons` in turn."""
    clutch, s_young, s_female, s_male = (RATES | changes).values()
    n = np.ones(3)
    for _ in range(600):
        n /= n.sum()
        for season in seasons:
            young, females, males = n
            born = season * clutch * MATING[mating][1](females, males) * females
            n = np.array([born, s_young / 2 * young + s_female * females, s_young / 2 * young + s_male * males])
    return n.sum() ** (1 / len(seasons))


def two_sexes(mated, order=("young", "female", "male"), initial=50, **sections):
    def live(rate, origin, destination):
        return {"from": "n", "rate": f"{rate} * (class == {origin})", "to": {"class": destination}}

    spec = {
        "modelspec": 1,
        "engine": "matrix",
        "axes": {"class": list(order)},
        "parameters": RATES,
        "rates": {"mated": mated},
        "states": {"n[class]": {"initial": initial}},
        "transitions": {
            "daughters": live("s_young / 2", "young", "female"),
            "sons": live("s_young / 2", "young", "male"),
            "females": live("s_female", "female", "female"),
            "males": live("s_male", "male", "male"),
            "breed": live("clutch * mated", "female", "young") | {"kind": "reproduction"},
        },
    }
    return spec | sections


def assert_sensitivities(table, growth):
    assert set(table.parameter) == set(RATES)
    for name, slope in zip(table.parameter, table.sensitivity):
        above, below = (growth(**{name: RATES[name] + change}) for change in (1e-6, -1e-6))
        assert slope == approx((above - below) / 2e-6, abs=1e-7)


@pytest.mark.parametrize(("mating", "growth"), [("minimum", 0.909618), ("harmonic", 1.047689)])
def test_two_sexes_grow_as_at_their_stable_structure(mating, growth):
    spec = modelspec.load(FAULTS / f"two-sex-{mating}.yaml")
    found = spec.analyze()
    assert found["lambda"] == approx(projected(mating)) == approx(growth)
    assert found["lambda_at"] == "the stable structure"
    assert "no equilibrium" in found["undefined"]["equilibrium_total"]
    assert not found.warnings
    assert_sensitivities(found.table("parameters"), lambda **changes: projected(mating, **changes))
    assert projected(mating, s_male=spec.analyze(solve="s_male")["solved"]["value"]) == approx(1)
    assert modelspec.compare(spec, "loggerhead", way="systems").table().growth_rate[0] == approx(growth)


@pytest.mark.parametrize("initial", [1e-3, 1e9, {"female": 10, "young": 5, "male": 0}])
def test_the_start_does_not_matter(initial):
    found = modelspec.load(two_sexes(MATING["harmonic"][0], initial=initial)).analyze()
    assert found["lambda"] == approx(projected("harmonic"))


def test_two_sexes_written_as_formulas():
    states = {
        "young": {"initial": 5, "next": "clutch * 2 * female * male / (female + male)"},
        "female": {"initial": 5, "next": "s_young / 2 * young + s_female * female"},
        "male": {"initial": 5, "next": "s_young / 2 * young + s_male * male"},
    }
    found = modelspec.load({"modelspec": 1, "engine": "matrix", "parameters": RATES, "states": states}).analyze()
    assert found["lambda"] == approx(projected("harmonic"))
    assert_sensitivities(found.table("parameters"), lambda **changes: projected("harmonic", **changes))


def test_two_sexes_by_age():
    spec = {
        "modelspec": 1,
        "engine": "age",
        "axes": {"age": {"from": 1, "to": 2, "plus_group": True}, "sex": ["f", "m"]},
        "parameters": RATES,
        "rates": {"females": "N[age=2, sex=f]", "males": "N[age=2, sex=m]"},
        "states": {
            "N[age, sex]": {
                "initial": 9,
                "newborn": "clutch * min(females, males) / 2",
                "next": "N * where(age == 1, s_young, where(sex == f, s_female, s_male))",
            }
        },
    }
    found = modelspec.load(spec).analyze()
    assert found["lambda"] == approx(projected("minimum"))
    assert_sensitivities(found.table("parameters"), lambda **changes: projected("minimum", **changes))


def test_two_sexes_with_a_breeding_season():
    mated = f"(t == 3 * floor(t / 3)) * 3 * {MATING['harmonic'][0]}"
    found = modelspec.load(two_sexes(mated, time={"from": 1, "to": 9})).analyze()
    assert (found["lambda"], found["seasonal_lambda"]) == approx(
        (projected("harmonic"), projected("harmonic", (3, 0, 0)))
    )
    assert_sensitivities(
        found.table("seasonal_parameters"), lambda **changes: projected("harmonic", (3, 0, 0), **changes)
    )


def test_two_sexes_at_sites_that_never_meet():
    spec = two_sexes(MATING["minimum"][0], states={"n[site, class]": {"initial": 50}})
    spec["axes"]["site"] = ["poor", "rich"]
    spec["parameters"] = {name: x for name, x in RATES.items() if name != "clutch"} | {"clutch[site]": [2, 5]}
    groups = modelspec.load(spec).analyze().table("groups")
    assert groups["lambda"].tolist() == approx([projected("minimum", clutch=clutch) for clutch in (2, 5)])


@pytest.mark.parametrize("mating", MATING)
def test_two_sexes_with_crowding_have_the_same_growth_when_rare(mating):
    mated = f"{MATING[mating][0]} * 2 / (1 + sum(n, class) / 400)"
    found = modelspec.load(two_sexes(mated)).analyze()
    assert (found["lambda"], found["lambda_at"]) == (approx(projected(mating, clutch=6), rel=1e-5), "low density")
    crowded = 6 / (1 + found["equilibrium_total"] / 400)
    assert projected(mating, clutch=crowded) == approx(1)


def test_an_allee_effect_is_not_taken_for_a_guard():
    found = modelspec.load(two_sexes("2 * n[male] / (n[male] + n[female] + 20)")).analyze()
    assert (found["lambda"], found["lambda_at"]) == (approx(0.7), "low density")


def test_immigrants_give_a_declining_two_sex_population_an_equilibrium():
    spec = two_sexes(MATING["minimum"][0])
    spec["transitions"]["arrive"] = {"into": "n", "rate": "10 * (class == young)"}
    found = modelspec.load(spec).analyze()
    young = 10 / (1 - 3 * 0.2 / 0.75)
    assert found["lambda"] == approx(projected("minimum"))
    assert found["equilibrium_total"] == approx(young * (1 + 0.2 / 0.3 + 0.2 / 0.75))


@pytest.mark.slow
@pytest.mark.parametrize("among", ["years", "variants"])
def test_stochastic_growth_follows_the_sex_ratio(among):
    """With males always scarce, births are clutch times males, so the reference is a product of random matrices."""
    spec = two_sexes(MATING["minimum"][0], time={"from": 1, "to": 2, "step": "year"})
    spec["parameters"] = {name: x for name, x in RATES.items() if name != "clutch"}
    if among == "years":
        spec["parameters"]["clutch[year]"] = [2, 4]
    else:
        spec["parameters"]["clutch"] = {"$weather": {"dry": 2, "wet": 4}}
        spec["grid"] = {"factors": {"weather": ["dry", "wet"]}}
    found = modelspec.load(spec).analyze(stochastic=among, steps=5_000)
    young, males, logs = 0.5, 0.5, []
    for clutch in np.random.default_rng(0).choice([2, 4], 100_000).tolist():
        young, males = clutch * males, 0.2 * young + 0.25 * males
        logs.append(young + males)
        young, males = young / logs[-1], males / logs[-1]
    error = found["log_stochastic_growth_rate_se"]
    assert found["log_stochastic_growth_rate"] == approx(np.log(logs).mean(), abs=4 * error)
    assert error < 0.005


def test_a_short_time_step_settles_too():
    states = {
        "female": {"initial": 5, "next": "female + 1e-5 * (female * male / (female + male) - 0.1 * female)"},
        "male": {"initial": 5, "next": "male + 1e-5 * (female * male / (female + male) - 0.3 * male)"},
    }
    found = modelspec.load({"modelspec": 1, "engine": "matrix", "states": states}).analyze()
    assert (found["lambda"] - 1) / 1e-5 == approx(0.3, rel=1e-5)  # at 40% males, 0.4 - 0.1 = 0.6 - 0.3


def test_a_tie_between_the_sexes_is_warned_of():
    found = modelspec.load(two_sexes(MATING["minimum"][0])).analyze(set={"s_male": 0.7})
    assert found["lambda"] == approx(projected("minimum", s_male=0.7))
    assert "kink" in found.warnings[0]


def test_a_rate_of_crowding_that_is_zero_leaves_a_linear_model():
    spec = two_sexes("exp(-crowd * sum(n, class))", parameters=RATES | {"crowd": 0})
    found = modelspec.load(spec).analyze()
    assert (found["lambda"], found["lambda_at"]) == (approx(1.2), "any density")


@pytest.mark.parametrize(
    "states",
    [
        {"n": {"initial": 5, "next": "3 * sqrt(n)"}},  # growth has no limit at low density
        {"n": {"initial": 5, "next": "n * exp(0.4 - 0.1 * log(n))"}},
        {"a": {"initial": 5, "next": "a - b"}, "b": {"initial": 5, "next": "a + b"}},  # no structure is kept
        {  # the ratio of a to b is chaotic
            "a": {"initial": 5, "next": "a * exp(3 * (1 - a / b))"},
            "b": {"initial": 7, "next": "b"},
        },
    ],
)
def test_a_growth_rate_that_projection_does_not_bear_out_is_undefined(states):
    found = modelspec.load({"modelspec": 1, "engine": "matrix", "states": states}).analyze()
    assert np.isnan(found["lambda"])
    assert "`simulate`" in found["undefined"]["lambda"] or "does not settle" in found["undefined"]["lambda"]
    assert any(warning.startswith("Lambda is undefined") for warning in found.warnings)


def test_growth_that_nears_its_limit_slowly_is_borne_out():
    spec = {
        "modelspec": 1,
        "engine": "matrix",
        "states": {"n": {"initial": 800}},
        "transitions": {"breed": {"from": "n", "rate": "exp(0.4 * (1 - (n / 1000)^0.1))", "kind": "reproduction"}},
    }
    assert modelspec.load(spec).analyze()["lambda"] == approx(np.exp(0.4))


def test_a_guard_against_an_empty_habitat_does_not_hide_growth():
    states = {"n": {"initial": 5, "next": "where(n > 0, 2 * n / (1 + n / 100), 0)"}}
    assert modelspec.load({"modelspec": 1, "engine": "matrix", "states": states}).analyze()["lambda"] == approx(2)


def random_spec(kind, seed, shuffle=False):
    """A spec and the steps in its cycle. Shuffling changes only the order of its labels."""
    random = np.random.default_rng(seed)
    labels = ["young", "female", "male"] if "sex" in kind else list("abcde")[: random.integers(2, 6)]
    order = labels[1:] + labels[:1] if shuffle else labels
    time, period, season = {"from": 1, "to": 240}, 1, "1"
    if "seasonal" in kind and seed % 2:
        time, period = {"from": "2001-03", "to": "2021-02", "step": "month"}, 12
        season = f"(0.1 + 4 * (month == {random.integers(1, 13)}))"
    elif "seasonal" in kind:
        period = int(random.choice([2, 3, 5]))
        season = f"(1 + 0.9 * cos(2 * pi * t / {period}))"
    if "sex" in kind:
        rates = dict(zip(RATES, random.uniform([2, 0.3, 0.3, 0.3], [6, 0.8, 0.7, 0.7]).tolist()))
        mated = f"{season} * {MATING[list(MATING)[seed % 3]][0]}"
        return two_sexes(mated, order, time=time, parameters=rates), period
    moves, births = random.uniform(0.02, 1 / len(labels), (2, len(labels), len(labels)))
    cells = np.ix_(*[[labels.index(label) for label in order]] * 2)
    spec = {
        "modelspec": 1,
        "engine": "matrix",
        "time": time,
        "axes": {"class": order},
        "states": {"n[class]": {"initial": 50}},
        "transitions": {
            "live": {"from": "n", "matrix": moves[cells].tolist()},
            "breed": {"from": "n", "kind": "reproduction", "rate": season, "matrix": births[cells].tolist()},
        },
    }
    return spec, period


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 15))])
@pytest.mark.parametrize("kind", ["linear", "seasonal", "two-sex", "seasonal two-sex"])
def test_growth_is_that_of_a_long_simulation_in_any_order_of_labels(kind, seed):
    spec, period = random_spec(kind, seed)
    if "sex" in kind:  # a declining population must stay far above the guard
        spec["states"]["n[class]"]["initial"] = 1e60
    loaded = modelspec.load(spec)
    totals = loaded.simulate().states["n"].values.reshape(240, -1).sum(axis=1)
    found = loaded.analyze()
    growth = found["seasonal_lambda" if period > 1 else "lambda"]
    assert growth == approx((totals[-1] / totals[-1 - period]) ** (1 / period))
    shuffled = modelspec.load(random_spec(kind, seed, shuffle=True)[0]).analyze()
    assert shuffled.measures == approx(found.measures, nan_ok=True)
    assert shuffled.warnings == found.warnings
