"""Laplace's approximation against the Kalman filter, closed forms, quadrature and published fits.

All data here but the published ones are simulated.
"""

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import special, stats
from support import SHARED, command, needs_shared

import modelspec
from modelspec.errors import ModelspecError
from modelspec.inference.posterior import Posterior
from modelspec.likelihoods.laplace.sparsity import Pattern

RANDOM = np.random.default_rng(1)
SERIES = pd.DataFrame(
    {"year": range(2001, 2013), "y": 3 + 0.2 * RANDOM.normal(size=12).cumsum(), "c": RANDOM.poisson(20, 12)}
)
SERIES.loc[4, "y"] = np.nan


def series(text, clock=""):
    head = f"modelspec: 1\ntime: {{from: 2001, to: 2012, step: year, {clock}}}\ndata: {{d: d.csv}}\n"
    return modelspec.load(yaml.safe_load(head + text), data={"d": SERIES})


def posterior_of(spec):
    return Posterior.of(spec._loaded.model(spec._loaded.variant()), "laplace")


LINEAR = {
    "a state without noise": (
        "",
        """
engine: matrix
parameters: {s: positive(), b: flat()}
values: {s: 0.3, b: 0.8}
states:
  x: {initial: "normal(3, 1)", next: b * x + 0.5, noise: "normal(predicted, s)"}
  w: {initial: 1, next: 0.5 * w + 0.1 * x}
observe: {d.y: "normal(x + w, 0.2)"}""",
    ),
    "lags, at the end of each step": (
        "census: end",
        """
engine: mar
parameters: {s: positive()}
values: {s: 0.3}
states: {x: {initial: "normal(3, 1)", noise: "normal(predicted, s)"}}
mar: {growth: 0.5, lags: 3, density: [-0.3, 0.1, 0.05]}
observe: {d.y: "normal(x, 0.2)"}""",
    ),
    "noise in one age, after spin-up": (
        "spin_up: 3",
        """
engine: age
axes: {age: {from: 1, to: 3, plus_group: true}}
parameters: {s: positive(), m: positive()}
values: {s: 0.3, m: 0.5}
states:
  N[age]: {initial: 1, newborn: 1, next: N * m, noise: "normal(predicted, s * (age == 1))"}
observe: {d.y: "normal(sum(N, age), 0.2)"}""",
    ),
}


@pytest.mark.parametrize(
    "name", [*list(LINEAR)[:1], *(pytest.param(n, marks=pytest.mark.slow) for n in list(LINEAR)[1:])]
)
def test_it_equals_the_kalman_filter(name):
    clock, text = LINEAR[name]
    exact, approximate = series(text, clock).loglik(), series(text, clock).loglik(integrate="laplace")
    assert (exact.integrated_by, approximate.integrated_by) == ("exact", "laplace")
    assert approximate.loglik == pytest.approx(exact.loglik, abs=1e-10)
    assert approximate.approximation_error == 0


LEVEL = """
engine: matrix
parameters: {s: positive()}
values: {s: 0.3}
states: {x: {initial: flat(), next: x, noise: "normal(predicted, s)"}}
observe: {d.y: "normal(x, 0.2)"}"""


def test_a_diffuse_start_gives_the_density_of_the_differences():
    years, y = SERIES.dropna()[["year", "y"]].to_numpy().T
    differencing = np.diff(np.eye(len(y)), axis=0)
    covariance = np.diag(0.09 * np.diff(years)) + 0.04 * differencing @ differencing.T
    assert series(LEVEL).loglik().loglik == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(np.diff(y)))


def test_the_terms_of_a_series_are_one_step_ahead_densities():
    spec = series(LEVEL.replace("flat()", '"normal(3, 1)"'))
    kalman = Posterior.of(spec._loaded.model(spec._loaded.variant()))
    terms = []
    for posterior in (kalman, posterior_of(spec)):
        density = posterior.density()
        density.value(posterior.start)
        terms.append(dict(zip(posterior.smooth.term_labels(), density.terms())))
    assert terms[0].pop("d.y at year 2005") == 0
    assert terms[1] == pytest.approx(terms[0], abs=1e-9)


NONLINEAR = [
    """
rates: {r: {link: log, intercept: flat(), time: random_walk, time_sd: positive()}}
observe: {d.c: poisson(r)}""",
    """
engine: matrix
rates: {r: {link: log, intercept: flat(), time: ar1, rho: "uniform(0, 1)", time_sd: positive()}}
values: {r.time_sd: 0.2}
states: {n: {initial: 20, next: n * r}}
observe: {d.c: poisson(n)}""",
    """
engine: matrix
parameters: {s: positive(), size: positive()}
values: {s: 30, size: 50}
states: {x: {initial: positive(), next: x, noise: "predicted * gamma(s, s)"}}
observe: {d.c: "negative_binomial(x, size)"}""",
    """
engine: matrix
axes: {stage: [a, b, c]}
parameters: {s: positive(), f: positive()}
values: {s: 0.2, f: 1}
states:
  n[stage]: {initial: [20, 0, 0], noise: "lognormal(log(predicted), s)"}
transitions: {A: {from: n, matrix: [[0, f, f], [0.8, 0, 0], [0, 0.7, 0]]}}
observe: {d.c: "poisson(sum(n, stage))"}""",
    """
engine: matrix
parameters: {s: positive(), "b[year]": "normal(0.9, s)"}
values: {s: 0.05}
states: {x: {initial: "normal(3, 1)", next: b * x + 0.3, noise: "normal(predicted, 0.1)"}}
observe: {d.y: "normal(x, 0.2)"}""",
]


@pytest.mark.parametrize("i", [0, *(pytest.param(i, marks=pytest.mark.slow) for i in range(1, len(NONLINEAR)))])
def test_gradients_agree_with_differences_at_random_points(i):
    posterior = posterior_of(series(NONLINEAR[i]))
    density, random = posterior.density(), np.random.default_rng(i)
    for position in posterior.start + 0.2 * random.standard_normal((3, density.size)):
        slopes = [
            (density.value(position + h) - density.value(position - h)) / 2e-4 for h in 1e-4 * np.eye(density.size)
        ]
        np.testing.assert_allclose(density.value_and_gradient(position)[1], slopes, rtol=1e-4, atol=1e-4)


def binary_groups(groups, trials, sd):
    random = np.random.default_rng(2)
    alive = random.binomial(trials, special.expit(random.normal(0.3, sd, groups)))
    spec = {
        "modelspec": 1,
        "axes": {"site": {"from": 1, "to": groups}},
        "data": {"d": "d.csv"},
        "parameters": {"mu": "flat()", "tau": "positive()", "u[site]": "normal(mu, tau)"},
        "values": {"mu": 0.3, "tau": sd, "u": 0.1},
        "observe": {"d.alive": f"binomial({trials}, plogis(u))"},
    }
    scores, weights = np.polynomial.hermite_e.hermegauss(150)
    chances = stats.binom.pmf(alive[:, None], trials, special.expit(0.3 + sd * scores))
    exact = np.log(chances @ weights / weights.sum()).sum()
    return modelspec.load(spec, data={"d": pd.DataFrame({"site": range(1, groups + 1), "alive": alive})}), alive, exact


@pytest.mark.parametrize(("groups", "trials", "sd", "is_rough"), [(30, 20, 0.8, False), (300, 2, 2.0, True)])
def test_the_check_measures_the_error(groups, trials, sd, is_rough):
    spec, _, exact = binary_groups(groups, trials, sd)
    found = spec.loglik()
    error = exact - found.loglik
    assert found.approximation_error == pytest.approx(error, abs=4 * found.approximation_error_se + 0.03 * abs(error))
    assert (abs(error) > 1) == bool(found.warnings) == is_rough
    assert (spec.fit(method="mle", starts=1).status != "ok") == is_rough


def test_none_holds_the_effects_at_their_values():
    spec, alive, _ = binary_groups(30, 20, 0.8)
    found = spec.loglik(integrate="none")
    assert found.integrated_by == "none"
    assert found.loglik == pytest.approx(stats.binom.logpmf(alive, 20, special.expit(0.1)).sum())


@pytest.mark.parametrize(
    ("change", "integrate", "words"),
    [
        (('s)"}', 's)", floor: 0}'), "laplace", "the `floor` of `x`.*Use .*`--integrate particles`"),
        (('"normal(predicted, s)"', "poisson(predicted + s)"), "laplace", "discrete.*Use .*`--integrate particles`"),
        (('"normal(3, 1)"', "flat()"), "particles", "diffuse start.*Use `--integrate laplace`"),
        (("x", "x"), "laplac", "Did you mean `laplace`"),
    ],
)
def test_a_choice_that_does_not_apply_names_one_that_does(change, integrate, words):
    with pytest.raises(ModelspecError, match=f"(?s){words}"):
        series(LEVEL.replace("flat()", '"normal(3, 1)"').replace(*change)).loglik(integrate=integrate)


def test_the_order_of_elimination_keeps_crossed_effects_sparse():
    plots, years = np.divmod(np.arange(3000), 10)
    pattern = Pattern.of(310, 10 + plots, years)  # the ten years come first, and would link every plot to every other
    assert len(pattern.rows) == 310 + 3000 + 45


def target(name, *options):
    return command("fit", SHARED / "targets" / f"{name}.yaml", "--method", "mle", "--json", *options).json


def assert_estimates(found, expected, on_log=False):
    """To 1% of a standard error, or the digits given; and standard errors to 2%."""
    for name, (estimate, se) in expected.items():
        row = found["parameters"][name]
        own_se = row["sd"] / row["estimate"] if on_log else row["sd"]
        assert (np.log(row["estimate"]) if on_log else row["estimate"]) == pytest.approx(
            estimate, abs=0.01 * own_se + 5e-5
        )
        assert se is None or own_se == pytest.approx(se, rel=0.02)


@needs_shared
def test_theta_logistic_as_tmb_fits_it(tmp_path):
    found = target("theta-logistic", "--out", tmp_path / "fit")
    assert (found["status"], found["k"], found["integrated_by"]) == ("ok", 5, "laplace")
    assert found["loglik"] == pytest.approx(-2.971193, abs=1e-3)
    logs = [(-2.60329, 0.2214), (0.76257, 0.4496), (6.72501, 0.0533), (-4.74960, 0.3539), (-3.18892, 0.1340)]
    assert_estimates(found, dict(zip(["r0", "theta", "K", "Q", "R"], logs)), on_log=True)
    assert found["loglik"] + found["diagnostics"]["approximation_error"] == pytest.approx(-2.8665, abs=0.04)
    x = modelspec.open_results(tmp_path / "fit").fit().states().set_index("time").loc[100]
    assert (x.estimate, x.sd) == (pytest.approx(6.70110, abs=1e-3), pytest.approx(0.1034, rel=0.02))


@needs_shared
@pytest.mark.slow
def test_cod_as_tmb_fits_it():
    fit = modelspec.load(SHARED / "targets" / "cod.yaml").fit(method="mle")
    assert (fit.status, fit.k, fit.n) == ("ok", 16, 493)
    assert fit.loglik == pytest.approx(-138.699882, abs=1e-3)
    expected = {"log_q[1]": (-10.8404, 0.1210), "log_q[5]": (-8.2989, None), "rho": (0.9086, 0.0466)}
    expected |= {"sd_F": (0.1117, None), "sd_recruits": (0.5016, None), "sd_survival": (0.0959, None)}
    assert_estimates(fit.to_dict(), expected | {"log_a": (1.8467, 0.1464), "log_b": (-13.857, 1.191)})
    theirs, ours = pd.read_csv(SHARED / "checks" / "cod-states.csv"), fit.outputs().set_index("output")
    for name, column in (("ssb", "ssb"), ("fbar", "fbar"), ("recruits", "rec")):
        errors = theirs[f"{column}_se"].to_numpy()
        assert (np.abs(ours.loc[name].estimate.to_numpy() - theirs[column].to_numpy()) < 0.01 * errors).all()
        np.testing.assert_allclose(ours.loc[name].sd, errors, rtol=0.02)


@needs_shared
def test_carlina_growth_is_the_closed_form():
    found = target("carlina-growth")
    assert (found["status"], found["k"]) == ("ok", 5)
    assert found["loglik"] == pytest.approx(-93.014, abs=1e-3)
    expected = {"intercept": 1.2731, "slope": 0.6992, "sd": 0.2748, "year_sd": 0.1628, "quadrat_sd": 0.0700}
    assert_estimates(found, {name: (value, None) for name, value in expected.items()})


@needs_shared
@pytest.mark.parametrize(("variant", "loglik", "k"), [(1, -220.508, 3), (2, -219.439, 4)])
def test_carlina_flowering_is_near_quadrature(variant, loglik, k):
    found = target("carlina-flowering", "--variant", variant)
    assert (found["status"], found["k"]) == ("ok", k)
    assert found["loglik"] == pytest.approx(loglik, abs=0.25)
    assert found["loglik"] + found["diagnostics"]["approximation_error"] == pytest.approx(loglik, abs=0.06)
    for name, value in {"intercept": -16.09, "slope": 3.864, "year_sd": 1.049}.items() if variant == 1 else ():
        row = found["parameters"][name]
        assert row["estimate"] == pytest.approx(value, abs=0.05 * row["sd"])
