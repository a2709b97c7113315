"""`ok` means right: fits that once misled, and others of their kinds. The data in `faults` are invented."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import DATA, ROOT, command, needs_shared, write

import modelspec
from modelspec.inference.posterior import Posterior
from modelspec.results.sign_evidence import weigh

FAULTS = ROOT / "tests" / "faults"
DROP = stats.chi2.ppf(0.95, 1) / 2


def fit_of(name, *arguments, **options):
    return modelspec.load(FAULTS / f"{name}.yaml").fit(*arguments, jobs=1, **options)


def model_of(observed, parameters, columns, **sections):
    """A model of the column `y` in a table `d` of records."""
    spec = {"modelspec": 1, "data": {"d": {"file": "d.csv", "rows": "record"}}, "parameters": parameters}
    return modelspec.load(spec | {"observe": {"d.y": observed}} | sections, data={"d": pd.DataFrame(columns)})


# Estimates that run to a bound, or to infinity.


def test_a_negative_binomial_of_poisson_counts_has_its_size_at_the_bound():
    y = pd.read_csv(FAULTS / "poisson-limit.csv").y
    loglik = stats.poisson.logpmf(y, y.mean()).sum()
    fit = fit_of("poisson-limit", 2)
    assert fit.status == "at its bound, or not identified: size"
    assert fit.loglik == pytest.approx(loglik, abs=1e-4) == pytest.approx(-65.93955, abs=1e-4)
    least = optimize.brentq(lambda r: stats.nbinom.logpmf(y, r, r / (r + y.mean())).sum() - loglik + DROP, 1, 1e4)
    size, mu = fit["parameters"]["size"], fit["parameters"]["mu"]
    assert (size["sd"], size["lower"], size["upper"]) == (None, pytest.approx(least, rel=0.01), None)
    assert mu["sd"] == pytest.approx(math.sqrt(y.mean() / len(y)), rel=1e-3)


def test_a_sweep_charges_that_negative_binomial_for_its_needless_parameter():
    ranking = modelspec.load(FAULTS / "poisson-limit.yaml").sweep(jobs=1).ranking.set_index("variant")
    delta = (4 + 12 / 22) - (2 + 4 / 23)  # AICc's penalties, at the same likelihood
    assert ranking.weight[2] == pytest.approx(special.expit(-delta / 2), abs=1e-3)


def test_a_survival_of_one_gets_a_profile_limit_that_reaches_the_growth_rate():
    fit = fit_of("all-survive")
    top = fit["parameters"]["a[top]"]
    assert fit.status == "at its bound, or not identified: a[top]"
    assert (top["sd"], top["upper"]) == (None, None)
    assert special.expit(top["lower"]) == pytest.approx(math.exp(-DROP / 15), abs=1e-3)
    assert fit["parameters"]["a[low]"]["sd"] == pytest.approx(math.sqrt(1 / 6 + 1 / 9), rel=1e-3)
    draws = fit.draws["posterior"]["a"].values[0, :, 2]
    assert (draws < top["lower"]).mean() == pytest.approx(0.025, abs=0.015)
    # Lambda is at least the cube root of the offspring of a first breeding, with each survival at its lower limit.
    gloomiest = (6 * special.expit(fit.parameters.lower).prod()) ** (1 / 3)
    assert fit.analyze(draws=100).to_dict()["intervals"]["lambda"]["lower"] > gloomiest


def test_a_baseline_that_runs_away_takes_its_contrast_with_it():
    columns = {"y": [1] * 12 + [1] * 5 + [0] * 7, "x": [0] * 12 + [1] * 12}
    fit = model_of("bernoulli(plogis(a + b * d.x))", {"a": "flat()", "b": "flat()"}, columns).fit()
    a, b = fit["parameters"].values()
    assert fit.status == "at its bound, or not identified: a, b"
    assert special.expit(a["lower"]) == pytest.approx(math.exp(-DROP / 12), abs=1e-3)
    assert a["upper"] is None and b["lower"] is None and b["upper"] < 0


@pytest.mark.parametrize("unit", [1, 1e4, 1e-4])
def test_complete_separation_bounds_a_slope_on_one_side(unit):
    x = np.array([-3, -2, -1.5, -0.5, 1, 1.5, 2, 4])
    fit = model_of(
        "bernoulli(plogis(a + b * d.x))", {"a": "flat()", "b": "flat()"}, {"y": 1 * (x > 0), "x": x * unit}
    ).fit()

    def drop(b):
        return optimize.minimize_scalar(lambda a: np.logaddexp(0, -np.sign(x) * (a + b * x)).sum()).fun

    least = optimize.brentq(lambda b: drop(b) - DROP, 0.1, 10)
    assert "b" in fit["diagnostics"]["at_bound"] and fit["parameters"]["b"]["upper"] is None
    assert fit["parameters"]["b"]["lower"] * unit == pytest.approx(least, rel=0.01)


@pytest.mark.parametrize(("prior", "mean", "lower"), [("positive()", "m", 0), ("flat()", "exp(m)", None)])
def test_counts_that_are_all_zero_bound_their_mean_from_above(prior, mean, lower):
    fit = model_of(f"poisson({mean})", {"m": prior}, {"y": [0] * 8}).fit()
    row = fit["parameters"]["m"]
    assert fit["diagnostics"]["at_bound"] == ["m"] and row["lower"] == lower
    assert (row["upper"] if lower == 0 else math.exp(row["upper"])) == pytest.approx(DROP / 8, rel=0.01)


def test_a_fate_that_was_never_seen_has_its_share_bounded():
    spec = {
        "modelspec": 1,
        "axes": {"fate": ["stay", "grow", "die"]},
        "data": {"d": "d.csv"},
        "parameters": {"shares[fate]": "dirichlet(1, 1, 1)"},
        "observe": {"d.n": "multinomial(shares)"},
    }
    counts = pd.DataFrame({"fate": ["stay", "grow", "die"], "n": [12, 0, 8]})
    fit = modelspec.load(spec, data={"d": counts}).fit(method="mle")
    assert fit.status == "at its bound, or not identified: shares"
    assert fit.parameters.upper["shares[grow]"] == pytest.approx(1 - math.exp(-DROP / 20), rel=0.15)


def test_an_improper_posterior_is_flagged_and_not_sampled():
    columns = {"y": [1] * 12 + [1] * 5 + [0] * 7, "x": [0] * 12 + [1] * 12}
    spec = model_of("bernoulli(plogis(a * (1 - d.x) + b * d.x))", {"a": "flat()", "b": "normal(0, 2)"}, columns)
    fit = spec.fit(jobs=1)
    assert fit.method == "laplace" and fit["diagnostics"]["at_bound"] == ["a"]
    assert special.expit(fit["parameters"]["a"]["lower"]) == pytest.approx(math.exp(-DROP / 12), abs=1e-3)


def test_a_lopsided_likelihood_is_ok_with_its_profile_interval():
    fit = model_of("poisson(m)", {"m": "positive()"}, {"y": [0, 0, 1, 0]}).fit()
    ends = [optimize.brentq(lambda m: 4 * m - 1 - math.log(4 * m) - DROP, *span) for span in ((1e-6, 0.25), (0.25, 9))]
    assert fit.status == "ok" and fit["diagnostics"]["profiled"] == ["m"]
    assert list(fit.parameters.loc["m", ["lower", "upper"]]) == pytest.approx(ends, rel=0.01)


# Sound models that are badly scaled, and unsound ones that look like them.


def logistic_errors(design, y):
    """Standard errors by Newton's method in an orthonormal basis, where nothing is badly scaled."""
    basis, upper = np.linalg.qr(design)
    coefficients = np.zeros(design.shape[1])
    for _ in range(20):
        p = special.expit(basis @ coefficients)
        information = basis.T * (p * (1 - p)) @ basis
        coefficients += np.linalg.solve(information, basis.T @ (y - p))
    return np.linalg.norm(np.linalg.solve(upper, np.linalg.cholesky(np.linalg.inv(information))), axis=1)


def test_a_quadratic_in_the_calendar_year_is_identified():
    fit = fit_of("year-squared")
    assert fit.status == "ok"
    assert list(fit.parameters.sd) == pytest.approx([55_281, 54.91, 0.013635], rel=1e-3)


def test_so_is_a_cubic_and_a_needless_term_beside_it_is_not():
    data = pd.read_csv(FAULTS / "year-squared.csv")
    columns = {"y": data.alive, "t": data.yr, "mass": data.mass}
    errors = logistic_errors(np.c_[np.vander(data.yr.astype(float), 4, increasing=True), data.mass], data.alive)
    cubic = "a + b * d.t + c * d.t^2 + e * d.t^3 + f * d.mass"
    fit = model_of(f"bernoulli(plogis({cubic}))", dict.fromkeys("abcef", "flat()"), columns).fit()
    assert fit.status == "ok" and list(fit.parameters.sd) == pytest.approx(errors, rel=0.01)
    fit = model_of(f"bernoulli(plogis({cubic} + g * d.mass))", dict.fromkeys("abcefg", "flat()"), columns).fit()
    assert fit.status.startswith("not identified") and fit.status.endswith(": f, g")
    assert list(fit.parameters.sd[:4]) == pytest.approx(errors[:4], rel=0.01)


def test_an_abundance_in_the_year_zero_is_vague_but_identified():
    years = np.arange(2001, 2016)
    y = np.random.default_rng(1).poisson(30 * np.exp(0.02 * (years - 2008)))
    fit = model_of("poisson(n0 * exp(r * d.t))", {"n0": "positive()", "r": "flat()"}, {"y": y, "t": years}).fit()
    means = fit.parameters.estimate["n0"] * np.exp(fit.parameters.estimate["r"] * years)
    spread = means @ (years - means @ years / means.sum()) ** 2
    assert fit.status == "ok" and fit.parameters.sd["r"] == pytest.approx(spread**-0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("chance", "prior"), [("p * q", "uniform(0, 1)"), ("p * q", "positive()"), ("plogis(p * q)", "flat()")]
)
def test_a_curved_ridge_is_not_identified(chance, prior):
    spec = model_of(f"binomial(20, {chance})", {"p": prior, "q": prior}, {"y": [5, 7, 6]}, values={"p": 0.5, "q": 0.4})
    fit = spec.fit(method="mle")
    assert fit.status.startswith("not identified") and fit.status.endswith(": p, q")
    assert fit.parameters.sd.isna().all()


# Parameters on which the likelihood does not depend.


def test_masked_cells_are_named_and_left_out_of_k():
    fit = fit_of("masked")
    assert (fit.status, fit.k) == ("ok", 3) and fit["aic"] == pytest.approx(6 - 2 * fit.loglik)
    assert any("b[3], b[4], b[5], b[6]" in note for note in fit.notes)
    np.testing.assert_allclose(fit.parameters.sd, [1 / 4, *[math.sqrt(1 / 4 + 1 / 16)] * 2, *[np.nan] * 4], rtol=1e-4)


@pytest.mark.parametrize("method", ["mle", "laplace", "nuts"])
def test_an_idle_parameter_with_no_prior_disturbs_no_method_and_gives_no_interval(method):
    sections = {"rates": {"both": "m + unused", "twice": "2 * m"}, "outputs": ["both", "twice"]}
    parameters = {"m": "flat()", "unused": "positive()"}
    fit = model_of("normal(m + unused * d.x, 1)", parameters, {"y": [1, 2, 3, 4], "x": [0] * 4}, **sections)
    fit = fit.fit(method=method, jobs=1)
    assert (fit.status, fit.k, fit["diagnostics"]["held"]) == ("ok", 1, ["unused"])
    assert fit["outputs"]["twice"]["sd"] == pytest.approx(1, rel=0.1) and fit["outputs"]["both"]["sd"] is None


def test_a_threshold_and_the_parent_of_a_random_effect_are_not_idle():
    columns = {"y": [1, 2, 9, 8], "t": [2001, 2002, 2003, 2004]}
    parameters = {"m": "flat()", "jump": "flat()", "change": "flat()"}
    fit = model_of("normal(m + jump * (d.t > change), 1)", parameters, columns, values={"change": 2002.5}).fit()
    assert fit.k == 3 and "change" in fit.status
    parameters = {"shape": "lognormal(0, 1)", "rate[record]": "gamma(shape, 1)"}
    assert model_of("poisson(rate)", parameters, columns).fit(method="laplace").k == 1  # the rates are integrated out


# Approximations.


def test_few_groups_are_sampled_by_default_and_their_gaussian_is_doubted():
    """The expected values are by quadrature over `tau`, given which the data are normal."""
    fit = fit_of("six-sites")
    tau = fit.draws["posterior"]["tau"].values
    assert (fit.method, fit.status) == ("nuts", "ok")
    assert tau.mean() == pytest.approx(0.620, abs=0.04)
    assert np.quantile(tau, [0.025, 0.975]) == pytest.approx([0.053, 1.448], rel=0.08, abs=0.03)
    assert fit["log_evidence"] == pytest.approx(-44.00, abs=0.15)
    for seed in range(1, 9):
        assert "Laplace approximation is doubtful" in fit_of("six-sites", method="laplace", seed=seed).status


def test_a_sweep_by_evidence_replaces_a_doubtful_one(tmp_path):
    text = (FAULTS / "six-sites.yaml").read_text().replace("half_normal(1)", "half_normal($scale)")
    path = write(tmp_path, "spec.yaml", text + "grid: {factors: {scale: [1, 2]}}\n")
    ranking = modelspec.load(path, data={"d": FAULTS / "six-sites.csv"}).sweep(by="evidence", jobs=1).ranking
    assert ranking.set_index("variant").log_evidence[1] == pytest.approx(-44.00, abs=0.15)


def test_auto_samples_what_is_cheap_unless_the_gaussian_is_exact():
    columns = {"y": [31, 44, 38, 40]}
    exact = model_of("normal(m, 5)", {"m": "normal(30, 10)"}, columns).fit(jobs=1)
    assert (exact.method, exact.status) == ("laplace", "ok")
    close = model_of("poisson(m)", {"m": "gamma(2, 0.1)"}, columns).fit(jobs=1)
    assert (close.method, close.status) == ("nuts", "ok")
    assert close.parameters.sd["m"] == pytest.approx(math.sqrt(155) / 4.1, rel=0.1)
    assert close["aic"] == pytest.approx(2 - 2 * stats.poisson.logpmf(columns["y"], 155 / 4.1).sum(), abs=1e-3)


def test_a_gaussian_on_the_log_scale_does_not_make_its_delta_method_sd_right():
    fit = model_of("normal(log(m), 1)", {"m": "lognormal(0, 1)"}, {"y": [0.3]}).fit(method="laplace")
    assert fit["diagnostics"]["pareto_k"] < 0.5 and fit.status.endswith("another sd or interval for m")


@pytest.mark.slow
def test_chains_do_not_keep_a_low_rank_kernel_that_the_search_rejected():
    fit = fit_of("rough-kernel", method="nuts", draws=3000)
    assert fit.status == "ok" and fit.parameters.estimate["m[1]"] == pytest.approx(0.415, abs=0.008)


@pytest.mark.slow
def test_a_low_rank_kernel_that_passes_at_the_mode_is_checked_at_the_draws(monkeypatch):
    monkeypatch.setattr("modelspec.inference.optimisation.modes._CLOSE_ENOUGH", math.inf)
    refined, refine = [], Posterior.refine
    monkeypatch.setattr(Posterior, "refine", lambda posterior: (refined.append(1), refine(posterior)))
    fit = fit_of("rough-kernel", method="nuts", draws=3000)
    assert refined and fit.parameters.estimate["m[1]"] == pytest.approx(0.415, abs=0.008)


@needs_shared
@pytest.mark.slow
def test_house_martins_get_their_whole_uncertainty_in_growth():
    spec = modelspec.load(FAULTS / "house-martin.yaml", data={"martins": DATA / "counts" / "house-martin.csv"})
    fit = spec.fit(jobs=1)
    assert fit.status == "ok" and fit.parameters.sd["growth"] == pytest.approx(0.0255, rel=0.08)
    assert list(fit.parameters.estimate[:2]) == pytest.approx([0.100, 0.067], abs=0.005)
    assert spec.fit(method="laplace").status != "ok"


# What is shown.


@needs_shared
@pytest.mark.slow
def test_albacore_yield_is_from_all_the_draws_and_is_shown(tmp_path):
    data = f"fishery={DATA / 'fisheries' / 'albacore.csv'}"
    shown = command("fit", FAULTS / "albacore.yaml", "--data", data, "--draws", 5000, "--out", tmp_path, "--jobs", 1)
    posterior = modelspec.open_results(tmp_path).fit().draws["posterior"]
    saved = pd.read_csv(tmp_path / "outputs.csv").set_index("output").estimate["MSY"]
    assert saved == pytest.approx(float((posterior["r"] * posterior["K"] / 4).mean()))
    assert saved == pytest.approx(19.41, abs=0.1)
    (row,) = (line.split() for line in shown.out.splitlines() if line.startswith("MSY "))
    assert row[1] == f"{saved:.4g}"


def test_outputs_of_parameters_and_of_states_use_every_draw():
    spec = {
        "modelspec": 1,
        "engine": "matrix",
        "time": {"from": 2001, "to": 2003, "step": "year"},
        "data": {"d": "d.csv"},
        "parameters": {"r": "lognormal(0, 0.3)"},
        "rates": {"doubled": "2 * r", "half": "n / 2"},
        "states": {"n": {"initial": 10, "next": "r * n"}},
        "observe": {"d.y": "poisson(n)"},
        "outputs": ["doubled", "half"],
    }
    data = pd.DataFrame({"year": [2001, 2002, 2003], "y": [11, 14, 15]})
    fit = modelspec.load(spec, data={"d": data}).fit(method="nuts", draws=500, jobs=1)
    r, outputs = fit.draws["posterior"]["r"].values, fit["outputs"]
    assert list(outputs) == ["doubled", "half[2001]", "half[2002]", "half[2003]"]
    assert outputs["doubled"]["estimate"] == pytest.approx(2 * r.mean())
    assert outputs["half[2003]"]["estimate"] == pytest.approx((5 * r**2).mean())
    assert list(fit.outputs().upper) == pytest.approx([row["upper"] for row in outputs.values()])


def test_an_odds_ratio_that_is_only_a_bound_is_shown_as_one(tmp_path):
    spec = """
    modelspec: 1
    data: {d: {file: d.csv, rows: plot}}
    parameters: {sure: "normal(3, 1)", likely: "normal(0.5, 1)", wrong: "normal(0.5, 1)"}
    observe: {d.x: "normal(sure, 0.1)", d.y: "normal(likely, 0.1)", d.z: "normal(wrong, 0.1)"}
    """
    write(tmp_path, "d.csv", "x,y,z\n3,3,-3\n")
    shown = command("fit", write(tmp_path, "spec.yaml", spec), "--method", "laplace", "--draws", 200).out
    rows = {line.split()[0]: line for line in shown.splitlines() if line}
    assert f">{399 * stats.norm.sf(3) / stats.norm.cdf(3):.3g} " in rows["sure"] and "against" not in rows["sure"]
    assert " >" in rows["likely"] and "strong support" in rows["likely"]
    assert " <" in rows["wrong"] and "refuted" in rows["wrong"]
    assert weigh(0.998, 1.0, draws=1000).evidence == "at least substantial support"
