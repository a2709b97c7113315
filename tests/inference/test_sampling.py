"""NUTS and particle MCMC against posteriors that are known exactly, and how they behave as commands."""

import _thread
import threading

import numpy as np
import pytest
from scipy import stats
from state_space import Case, model_of
from support import command, load, write

import modelspec
from modelspec.errors import SpecError
from modelspec.inference import methods
from modelspec.inference.estimate import Settings
from modelspec.inference.nuts import sampler as nuts
from modelspec.inference.posterior import Posterior
from modelspec.results.wording import words

CONJUGATE = """
    modelspec: 1
    engine: matrix
    axes:
      stage: [egg, larva, adult]
    data:
      plots: {file: plots.csv, rows: plot}
      catch: catch.csv
    parameters:
      rate: gamma(2, 1)
      survival: beta(2, 3)
      shares[stage]: dirichlet(1, 2, 3)
      growth: truncate(normal(0, 1), 0.2, 3)
      shifted: 2 - 3 * beta(2, 5)
    observe:
      plots.count: poisson(rate)
      plots.alive: binomial(10, survival)
      plots.growth: normal(growth, 1)
      plots.change: normal(shifted, 2)
      catch.count: multinomial(20, shares)
"""
PLOTS = "count,alive,growth,change\n3,9,0.1,-1\n0,10,-0.4,\n5,8,0.9,\n"
CATCH = "stage,count\negg,12\nlarva,8\nadult,0\n"


@pytest.fixture(scope="module")
def conjugate(tmp_path_factory):
    return load(tmp_path_factory.mktemp("conjugate"), CONJUGATE, plots=PLOTS, catch=CATCH)


def cdf_on(midpoints, log_densities):
    return lambda x: np.interp(x, midpoints, (np.cumsum(log_densities) - log_densities / 2) / log_densities.sum())


def assert_follows(fit, name, cdf):
    """The share of draws below each of the exact quantiles, within four standard errors."""
    row, estimate = fit["parameters"][name], fit._stored.estimate
    chances = cdf(estimate.flat_draws[:, list(estimate.names).index(name)])
    effective = min(row["ess"], row["ess_tail"])
    assert effective > 400
    for level in (0.025, 0.25, 0.5, 0.75, 0.975):
        assert (chances < level).mean() == pytest.approx(level, abs=4 * np.sqrt(level * (1 - level) / effective)), name


def test_nuts_matches_conjugate_truncated_and_shifted_posteriors(conjugate):
    fit = conjugate.fit(method="nuts", draws=5000, jobs=1)
    assert fit["status"] == "ok"
    assert_follows(fit, "rate", stats.gamma(2 + 8, scale=1 / (1 + 3)).cdf)
    assert_follows(fit, "survival", stats.beta(2 + 27, 3 + 3).cdf)
    for stage, weight in (("egg", 13), ("larva", 10), ("adult", 3)):
        assert_follows(fit, f"shares[{stage}]", stats.beta(weight, 26 - weight).cdf)
    assert_follows(fit, "growth", stats.truncnorm((0.2 - 0.15) / 0.5, (3 - 0.15) / 0.5, 0.15, 0.5).cdf)
    grid = np.arange(-0.9995, 2, 0.001)
    assert_follows(fit, "shifted", cdf_on(grid, stats.beta(2, 5).pdf((2 - grid) / 3) * stats.norm.pdf(-1, grid, 2)))


def test_the_seed_alone_decides_the_draws(conjugate):
    def draws(**options):
        return conjugate.fit(method="nuts", draws=50, **options)._stored.estimate.draws

    assert np.array_equal(draws(jobs=1), draws(jobs=3))
    assert not np.array_equal(draws(jobs=1), draws(jobs=1, seed=2))


def test_one_short_chain_runs_and_is_not_called_converged(conjugate):
    fit = conjugate.fit(method="nuts", chains=1, draws=8, warmup=20)
    assert fit["status"].startswith("not converged")
    assert (fit["diagnostics"]["chains"], fit["diagnostics"]["draws"]) == (1, 8)


def test_ctrl_c_stops_every_chain(conjugate):
    def interrupt(stage, done):
        if stage.startswith("sampling"):
            _thread.interrupt_main()

    before = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        conjugate.fit(method="nuts", draws=5_000_000, jobs=2, progress=interrupt)
    assert threading.active_count() == before


def test_a_method_that_cannot_apply_says_which_can(conjugate):
    with pytest.raises(SpecError, match=r"(?s)no latent states.*Use `mle` or `laplace` or `nuts`"):
        conjugate.fit(method="pmcmc")


COUNTS = """
    modelspec: 1
    engine: matrix
    time: {from: 1, to: 4}
    data: {survey: survey.csv}
    parameters:
      growth: uniform(0, 2)
    states:
      n:
        initial: %s
        next: growth * n
        noise: %s
    observe:
      survey.count: poisson(n)
"""
SURVEY = "time,count\n1,3\n2,4\n3,2\n4,5\n"


@pytest.mark.parametrize(
    ("noise", "integrate", "method", "reason"),
    [
        ("poisson(predicted)", "auto", "laplace", "moment filter"),
        ("normal(predicted, 1)\n        floor: 0", "auto", "laplace", "moment filter"),
        ("poisson(predicted)", "particles", "pmcmc", "discrete"),
        ("normal(predicted, 1)\n        floor: 0", "particles", "pmcmc", "`floor`"),
        ("lognormal(log(predicted), 0.2)", "auto", "nuts", "not linear and Gaussian"),
    ],
)
def test_auto_says_which_method_and_why(tmp_path, noise, integrate, method, reason):
    model = model_of(load(tmp_path, COUNTS % (3, noise), survey=SURVEY))
    chosen, why = methods.choose(Posterior.of(model, integrate))
    assert chosen == method
    assert reason in words(why)


def test_nuts_refuses_discrete_noise_that_is_not_integrated_out(tmp_path):
    load(tmp_path, COUNTS % (3, "poisson(predicted)"), survey=SURVEY)
    outcome = command("fit", tmp_path / "spec.yaml", "--method", "nuts", "--integrate", "particles")
    assert outcome.status == 2
    assert "Use `pmcmc`" in outcome.err


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "pmcmc"])
def test_a_start_with_no_finite_likelihood_names_the_observation(tmp_path, method):
    write(tmp_path, "survey.csv", SURVEY)
    spec = write(tmp_path, "spec.yaml", COUNTS % (0, "lognormal(log(predicted), 0.2)"))
    outcome = command("fit", spec, "--method", method)
    assert outcome.status in (1, 2)
    assert "survey.count" in outcome.err
    assert "time 1" in outcome.err


@pytest.mark.slow
def test_nuts_matches_a_hierarchical_posterior(tmp_path):
    """Eight groups whose sd may be near 0: the funnel. Given that sd, the rest integrates out in closed form."""
    y, se = np.array([28, 8, -3, 7, -1, 1, 18, 12]), np.array([15, 10, 16, 11, 9, 11, 10, 18])
    text = """
        modelspec: 1
        engine: matrix
        axes:
          site: {from: 1, to: 8}
        data: {sites: sites.csv}
        parameters:
          centre: normal(0, 5)
          spread: half_normal(5)
          effect[site]: normal(centre, spread)
        observe:
          sites.y: normal(effect, sites.se)
    """
    sites = "site,y,se\n" + "".join(f"{i + 1},{y[i]},{se[i]}\n" for i in range(8))
    fit = load(tmp_path, text, sites=sites).fit(method="nuts", draws=4000, jobs=1)
    grid = np.arange(0.005, 40, 0.01)
    log_densities = [stats.multivariate_normal.pdf(y, cov=25 + np.diag(se**2 + spread**2)) for spread in grid]
    assert fit["status"] == "ok"
    assert_follows(fit, "spread", cdf_on(grid, log_densities * stats.norm.pdf(grid, 0, 5)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "options"),
    [
        pytest.param(Case(floor=True), {"method": "nuts"}, id="nuts, non-centred"),
        pytest.param(Case(), {"method": "nuts"}, id="nuts, Kalman"),
        pytest.param(Case(), {"method": "pmcmc"}, id="pmcmc, guided"),
        pytest.param(Case(floor=True), {"method": "pmcmc", "particles": 6, "draws": 8000}, id="pmcmc, few particles"),
        pytest.param(Case(floor=True), {"method": "pmcmc", "proposal": "single"}, id="pmcmc, delayed rejection"),
    ],
)
def test_every_sampler_finds_the_exact_posterior_of_a_state_space_model(tmp_path, case, options):
    fit = case.spec(tmp_path, "uniform(-1, 1)").fit(jobs=1, **options)
    grid = np.arange(-0.995, 1, 0.01)
    logliks = np.array([case.loglik(slope) for slope in grid])
    weights = np.exp(logliks) / np.exp(logliks).sum()
    assert fit["status"] == "ok"
    assert_follows(fit, "slope", cdf_on(grid, weights))

    if "particles" not in options:
        at_mean = case.loglik(np.tanh(weights @ np.arctanh(grid)))
        assert fit["loglik"] == pytest.approx(weights @ logliks, abs=0.25)
        assert fit["dic"] == pytest.approx(-4 * weights @ logliks + 2 * at_mean, abs=1)

    means, variances = np.transpose([case.smoothed(slope) for slope in grid], (1, 0, 2))
    mean = weights @ means
    sd = np.sqrt(weights @ (variances + means**2) - mean**2)
    states = fit.states()[:14]
    assert np.abs((states["estimate"] - mean[:14]) / sd[:14]).max() < 4 / np.sqrt(200)
    assert states["sd"].to_numpy() == pytest.approx(sd[:14], rel=0.25)


@pytest.mark.slow
def test_pmcmc_does_not_depend_on_jobs_and_runs_one_short_chain(tmp_path):
    spec = Case(floor=True).spec(tmp_path, "uniform(-1, 1)")
    one, two = (spec.fit(method="pmcmc", draws=50, warmup=50, jobs=jobs) for jobs in (1, 2))
    assert np.array_equal(one._stored.estimate.draws, two._stored.estimate.draws)
    assert one["dic"] == two["dic"]
    assert spec.fit(method="pmcmc", chains=1, draws=8, warmup=20)["status"].startswith("not converged")


CALIBRATED = """
    modelspec: 1
    engine: matrix
    time: {from: 1, to: 12}
    data: {survey: survey.csv}
    parameters:
      growth: normal(1, 0.3)
      process_sd: lognormal(-1.2, 0.4)
      observation_sd: lognormal(-1.2, 0.4)
    states:
      n:
        initial: lognormal(0, 0.5)
        next: exp(growth) * n / (1 + n)
        noise: lognormal(log(predicted), process_sd)
    observe:
      survey.density: lognormal(log(n), observation_sd)
"""


def simulated(random):
    """Parameters from their priors, and a survey, with a gap, from the model above."""
    truth = growth, process_sd, observation_sd = random.normal(1, 0.3), *random.lognormal(-1.2, 0.4, 2)
    n, rows = random.lognormal(0, 0.5), ["time,density"]
    for time in range(1, 13):
        rows += [f"{time},{random.lognormal(np.log(n), observation_sd)}"] * (time != 6)
        n = random.lognormal(growth + np.log(n / (1 + n)), process_sd)
    return dict(zip(("growth", "process_sd", "observation_sd"), truth)), "\n".join(rows)


@pytest.mark.slow
def test_simulation_based_calibration(tmp_path):
    """If the sampler is right, the rank of the truth among its draws is uniform (Talts et al. 2018)."""
    random, ranks = np.random.default_rng(1), []
    for replicate in range(200):
        truth, survey = simulated(random)
        posterior = Posterior.of(model_of(load(tmp_path, CALIBRATED, survey=survey)))
        settings = Settings((replicate,), chains=1, warmup=250, draws=297)
        _, diagnosis, _ = nuts.sample(posterior, nuts.Target.of(posterior), settings)
        ranks.append((diagnosis.draws[0, ::3] < [truth[name] for name in diagnosis.names]).sum(axis=0))
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column // 10, minlength=10)).pvalue > 0.002


@pytest.mark.slow
def test_pmcmc_and_nuts_agree_on_a_nonlinear_model(tmp_path):
    spec = load(tmp_path, CALIBRATED, survey=simulated(np.random.default_rng(2))[1])
    by_nuts, by_pmcmc = spec.fit(jobs=1), spec.fit(method="pmcmc", jobs=1)
    assert (by_nuts["method"], by_nuts["status"], by_pmcmc["status"]) == ("nuts", "ok", "ok")
    assert any("`nuts` was chosen because" in note for note in by_nuts["notes"])
    for name, ours in by_nuts["parameters"].items():
        theirs = by_pmcmc["parameters"][name]
        assert ours["estimate"] == pytest.approx(theirs["estimate"], abs=4 * np.hypot(ours["mcse"], theirs["mcse"]))
        assert ours["sd"] == pytest.approx(theirs["sd"], rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["random", "random_walk", "ar1"])
def test_random_time_and_space_forms_sample_well(tmp_path, form):
    text = f"""
        modelspec: 1
        engine: matrix
        time: {{from: 2001, to: 2015, step: year}}
        axes:
          site: {{from: 1, to: 8}}
        data: {{survey: survey.csv}}
        rates:
          recruits:
            link: log
            intercept: normal(0, 3)
            time: {form}
            time_sd: half_normal(1)
            {"rho: uniform(-1, 1)" * (form == "ar1")}
            space: random
            space_sd: half_normal(1)
        observe:
          survey.count: poisson(recruits)
    """
    random = np.random.default_rng(3)
    means = np.exp(2 + random.normal(0, 0.3, (15, 1)) + random.normal(0, 0.5, 8))
    rows = [f"{2001 + t},{1 + i},{count}\n" for (t, i), count in np.ndenumerate(random.poisson(means))]
    fit = load(tmp_path, text, survey="year,site,count\n" + "".join(rows)).fit(method="nuts", max_draws=2000, jobs=1)
    spread = fit["parameters"]["recruits.space_sd"]
    assert fit["status"] == "ok"
    assert spread["lower"] < 0.5 < spread["upper"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variant", "reference"),
    [
        (
            "NULL",
            {
                "alpha": (0.178, 0.013),
                "gamma[2]": (0.572, 0.055),
                "gamma[3]": (0.345, 0.055),
                "gamma[4]": (0.083, 0.026),
            }
            | {"process_variance": (0.88, 0.10), "observation_variance": (0.18, 0.08)},
        ),
        (
            "BWS",
            {"alpha[1]": (0.239, 0.057), "alpha[2]": (0.181, 0.054), "alpha[3]": (0.182, 0.039)}
            | {"alpha[4]": (0.249, 0.106), "process_variance": (0.925, 0.11), "observation_variance": (0.148, 0.085)},
        ),
    ],
)
def test_brown_shrimp_matches_an_independent_fit(variant, reference):
    fit = modelspec.load("brown-shrimp").fit(variant, jobs=1)
    assert fit["status"] == "ok"
    for name, (mean, sd) in reference.items():
        assert fit["parameters"][name]["estimate"] == pytest.approx(mean, abs=0.2 * sd), name
        assert fit["parameters"][name]["sd"] == pytest.approx(sd, rel=0.15), name


@pytest.mark.slow
def test_under_the_thesis_prior_the_chains_are_said_to_sit_in_different_modes():
    fit = modelspec.load("brown-shrimp-thesis-prior").fit("BWS", method="nuts", chains=8, draws=200, jobs=1)
    assert "different modes" in fit["status"]
    assert "beta[" in fit["status"]


@pytest.mark.slow
def test_a_chain_that_converges_within_one_of_several_modes_is_not_called_ok():
    fit = modelspec.load("brown-shrimp-thesis-prior").fit("BWS", method="nuts", chains=1, particles=32, jobs=1)
    assert "further chains sit in different modes" in fit["status"]
    assert "beta[" in fit["status"]


UNGUIDED = """
modelspec: 1
engine: matrix
time: {from: 1, to: 40}
data: {survey: survey.csv}
parameters:
  error: lognormal(-1.5, 0.6)
states:
  x: {initial: "normal(0, 0.5)", next: 0.7 * x, noise: "normal(predicted, 0.3)", floor: -100}
observe:
  survey.y: normal(x, error)
"""


@pytest.mark.slow
def test_filtered_criteria_hold_where_the_filter_is_much_noisier_at_some_draws(tmp_path):
    """A floor that is never reached leaves the filter without a guide. The series is simulated."""
    random, x = np.random.default_rng(0), [0.0]
    for _ in range(39):
        x.append(0.7 * x[-1] + 0.3 * random.normal())
    y = x + 0.15 * random.normal(size=40)

    def terms(log_error):
        mean, variance, found = 0.0, 0.25, []
        for seen in y:
            total = variance + np.exp(2 * log_error)
            found.append(stats.norm.logpdf(seen, mean, np.sqrt(total)))
            mean, variance = (
                0.7 * (mean + variance / total * (seen - mean)),
                0.49 * variance * (1 - variance / total) + 0.09,
            )
        return np.array(found)

    grid = np.linspace(-5, 1, 300)
    by_step = np.array([terms(each) for each in grid])
    weights = np.exp(by_step.sum(axis=1)) * stats.norm.pdf(grid, -1.5, 0.6)
    weights /= weights.sum()
    mean = weights @ by_step
    dic = -4 * mean.sum() + 2 * terms(weights @ grid).sum()
    waic = -2 * (np.log(weights @ np.exp(by_step)) - weights @ (by_step - mean) ** 2).sum()
    survey = "time,y\n" + "".join(f"{t},{seen}\n" for t, seen in enumerate(y, 1))
    fit = load(tmp_path, UNGUIDED, survey=survey).fit(method="nuts", integrate="particles", jobs=1)
    errors = fit["diagnostics"]["criteria_mc_error"]
    assert max(errors.values()) < 0.25
    assert fit["dic"] == pytest.approx(dic, abs=4 * errors["dic"])
    assert fit["waic"] == pytest.approx(waic, abs=4 * errors["waic"])
