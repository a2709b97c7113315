"""Fits that sum out discrete quantities: published values, the bound on a count, nesting, results and refusals.

Data that are not in the shared folder are simulated.
"""

import numpy as np
import pandas as pd
import pytest
from discrete_cases import table
from scipy import optimize, special, stats
from state_space import model_of
from support import DATA, SHARED, command, load, needs_shared

import modelspec
from modelspec.errors import SpecError
from modelspec.likelihoods.forward.likelihood import ForwardLikelihood
from modelspec.likelihoods.table import choose_likelihood

SITES = """
modelspec: 1
axes: {{site: {{from: 1, to: {sites}}}, visit: {{from: 1, to: {visits}}}}}
data: {{d: d.csv}}
"""
N_MIXTURE = """
parameters: {lambda: positive(), p: "uniform(0, 1)", "N[site]": poisson(lambda)}
rates: {total: "sum(N, site)", occupied: "sum(N > 0, site)"}
observe: {d.y: "binomial(N, p)"}
outputs: [total, occupied]
"""
TURNOVER = """
engine: matrix
time: {{from: 1, to: {years}, step: year}}
states:
  z[site]: {{initial: bernoulli(0.5), next: 0.7 * z + (1 - z) * gain, noise: bernoulli(predicted)}}
observe: {{d.y: bernoulli(z * p)}}
"""


def surveys(folder, text, y):
    """A spec of `y`, by site and visit; or by year, site and visit."""
    header = SITES.format(sites=y.shape[-2], visits=y.shape[-1])
    return load(folder, header + text, d=table(["year", "site", "visit"][-y.ndim :], y=y))


def repeated_counts(mean, p, sites):
    random = np.random.default_rng(1)
    return random.binomial(random.poisson(mean, (sites, 1)), p, (sites, 3))


def n_mixture(y, log_prior, p, most):
    """For each site, the log joint probability of its counts and of each N up to `most`."""
    n = np.arange(most + 1)
    counts, which = np.unique(y, return_inverse=True)
    return log_prior(n) + np.nansum(stats.binom.logpmf(counts[:, None], n, p)[which.reshape(y.shape)], axis=1)


def forward_backward(y, gain, p):
    """The log-likelihood of `TURNOVER`, and the smoothed probabilities. `gain` has a value for each year."""
    seen = np.stack([np.nansum(y, axis=2) == 0, np.where(np.isnan(y), 1, np.where(y == 1, p, 1 - p)).prod(axis=2)], -1)
    moves = [np.array([[1 - each, each], [0.3, 0.7]]) for each in gain]
    forward, backward, loglik = np.zeros(seen.shape), np.ones(seen.shape), 0.0
    for t in range(len(y)):
        joint = seen[t] * (forward[t - 1] @ moves[t - 1] if t else 0.5)
        loglik += np.log(joint.sum(axis=1)).sum()
        forward[t] = joint / joint.sum(axis=1, keepdims=True)
    for t in range(len(y) - 2, -1, -1):
        backward[t] = (backward[t + 1] * seen[t + 1]) @ moves[t].T
        backward[t] /= backward[t].sum(axis=1, keepdims=True)
    return loglik, (forward * backward)[..., 1] / (forward * backward).sum(axis=-1)


def detections(years, sites, visits=2):
    random = np.random.default_rng(3)
    z = [random.random(sites) < 0.5]
    for _ in range(years - 1):
        z.append(random.random(sites) < np.where(z[-1], 0.7, 0.3))
    return (np.array(z)[..., None] & (random.random((years, sites, visits)) < 0.6)).astype(float)


@pytest.mark.parametrize(
    ("prior", "log_prior", "observed", "p"),
    [
        ("poisson(900)", stats.poisson(900).logpmf, 3, 0.002),
        ("poisson(1)", stats.poisson(1).logpmf, 60, 0.5),
        ("negative_binomial(5, 0.05)", stats.nbinom(0.05, 0.05 / 5.05).logpmf, 9, 0.02),
    ],
    ids=["far above the data", "far below the data", "a long tail"],
)
def test_the_bound_on_a_count_is_found(tmp_path, prior, log_prior, observed, p):
    y = np.array([[observed, observed - 1, observed - 3], [0, 1, 0]])
    text = f'parameters: {{"N[site]": "{prior}"}}\nobserve: {{d.y: "binomial(N, {p})"}}'
    expected = special.logsumexp(n_mixture(y, log_prior, p, 20_000), axis=1).sum()
    assert surveys(tmp_path, text, y).loglik().loglik == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
def test_an_n_mixture_fit_raises_its_bound_and_gives_the_counts(tmp_path):
    y = repeated_counts(40, 0.25, sites=200)
    fit = surveys(tmp_path, N_MIXTURE, y).fit(method="mle")

    def joint(x):
        return n_mixture(y, stats.poisson(np.exp(x[0])).logpmf, special.expit(x[1]), 250)

    best = optimize.minimize(lambda x: -special.logsumexp(joint(x), axis=1).sum(), [3.5, -1], method="BFGS")
    assert (fit["status"], fit["k"], fit["integrated_by"]) == ("ok", 2, "exact")
    assert fit["loglik"] == pytest.approx(-best.fun, abs=1e-5)
    assert fit["parameters"]["lambda"]["estimate"] == pytest.approx(np.exp(best.x[0]), rel=1e-3)

    means = special.softmax(joint(best.x), axis=1) @ np.arange(251)
    assert [fit["parameters"][f"N[{i + 1}]"]["estimate"] for i in range(200)] == pytest.approx(means, rel=1e-3)
    assert fit.outputs().set_index("output").estimate["total"] == pytest.approx(means.sum(), rel=1e-3)


def test_an_output_that_is_not_linear_is_not_taken_at_the_mean(tmp_path):
    y = repeated_counts(0.8, 0.5, sites=200)
    fit = surveys(tmp_path, N_MIXTURE, y).fit(method="mle", set={"p": 0.5})
    joint = n_mixture(y, stats.poisson(fit["parameters"]["lambda"]["estimate"]).logpmf, 0.5, 30)
    occupied = (1 - special.softmax(joint, axis=1)[:, 0]).sum()  # at the mean of N, it would be all 200
    assert fit.outputs().set_index("output").estimate["occupied"] == pytest.approx(occupied, abs=0.5)


@pytest.mark.slow
def test_an_abundance_that_runs_away_is_a_problem(tmp_path):
    y = np.array([[0, 3, 6], [6, 0, 3], [3, 6, 0], [1, 5, 3]])  # visits to a site agree less than by chance
    fit = surveys(tmp_path, N_MIXTURE, y).fit(method="mle")
    assert "the data do not rule out ever larger values of N" in fit["status"]


def test_nothing_underflows(tmp_path):
    """Each occupied year's data have a probability far below the smallest float, and there are many years."""
    y = np.ones((300, 1, 3))
    spec = surveys(tmp_path, TURNOVER.format(years=300) + "parameters: {gain: 0.3, p: 1.0e-200}", y)
    assert spec.loglik().loglik == pytest.approx(np.log(0.5) + 299 * np.log(0.7) + 900 * np.log(1e-200), rel=1e-12)


def test_a_dynamic_fit_gives_smoothed_probabilities_and_counts_no_idle_cell(tmp_path):
    y = detections(years=5, sites=80)
    y[4] = np.nan
    text = TURNOVER.format(years=5) + 'parameters: {"gain[year]": "uniform(0, 1)", p: "uniform(0, 1)"}'
    fit = surveys(tmp_path, text, y).fit(method="mle")
    assert (fit["k"], fit["diagnostics"]["idle"]) == (4, ["gain[4]", "gain[5]"])

    estimates = {name: row["estimate"] for name, row in fit["parameters"].items()}
    loglik, smoothed = forward_backward(y, [estimates[f"gain[{t}]"] for t in range(1, 6)], estimates["p"])
    assert fit["loglik"] == pytest.approx(loglik, abs=1e-8)
    states = fit.states()
    assert states.estimate.to_numpy() == pytest.approx(smoothed.ravel(), abs=1e-9)
    assert (states.lower[(y == 1).any(axis=2).ravel()] == 1).all()


def laplace_approximation(log_joint, size):
    """With the Hessian by differences."""
    mode = optimize.minimize(lambda u: -log_joint(u), np.zeros(size), method="BFGS", jac="3-point", tol=1e-8).x
    steps = 1e-3 * np.eye(size)

    def curvature(a, b):
        return (
            log_joint(mode + a - b) + log_joint(mode - a + b) - log_joint(mode + a + b) - log_joint(mode - a - b)
        ) / 4e-6

    hessian = [[curvature(a, b) for a in steps] for b in steps]
    return log_joint(mode) - np.linalg.slogdet(hessian)[1] / 2 + size / 2 * np.log(2 * np.pi)


@pytest.mark.slow
def test_random_years_are_integrated_around_the_forward_algorithm(tmp_path):
    y = detections(years=4, sites=30)
    text = """
parameters: {sd: half_normal(1), "e[year]": "normal(0, sd)", p: 0.6}
rates: {gain: invlogit(e - 1)}
values: {sd: 0.7}
"""
    found = surveys(tmp_path, TURNOVER.format(years=4) + text, y).loglik()

    def log_joint(e):
        return forward_backward(y, special.expit(e - 1), 0.6)[0] + stats.norm.logpdf(e, 0, 0.7).sum()

    assert found.integrated_by == "laplace"
    assert found.loglik == pytest.approx(laplace_approximation(log_joint, 4), abs=1e-5)


@pytest.mark.slow
def test_random_sites_are_integrated_around_a_count_whose_bound_they_raise(tmp_path):
    y = np.array([[2, 3, 1], [0, 0, 1], [95, 110, 102]])
    text = """
parameters: {sd: half_normal(1), "e[site]": "normal(0, sd)", "N[site]": poisson(exp(e))}
observe: {d.y: poisson(N)}
values: {sd: 2}
"""
    n = np.arange(1, 400)

    def log_joint(e):
        terms = stats.poisson.logpmf(n, np.exp(e)[:, None]) + stats.poisson.logpmf(y[..., None], n).sum(axis=1)
        return special.logsumexp(terms, axis=1).sum() + stats.norm.logpdf(e, 0, 2).sum()

    assert surveys(tmp_path, text, y).loglik().loglik == pytest.approx(laplace_approximation(log_joint, 3), abs=1e-5)


@pytest.mark.slow
def test_the_sampled_posterior_of_occupancy_matches_quadrature(tmp_path):
    y = detections(years=1, sites=40, visits=3)[0]
    text = (
        'parameters: {psi: "beta(1, 1)", p: "beta(1, 1)", "z[site]": bernoulli(psi)}\nobserve: {d.y: bernoulli(z * p)}'
    )
    fit = surveys(tmp_path, text, y).fit(method="nuts", jobs=1, out=tmp_path / "out")

    psi, p = np.meshgrid(*[(np.arange(200) + 0.5) / 200] * 2)
    seen = y.sum(axis=1)[:, None, None]
    occupied = psi * p**seen * (1 - p) ** (3 - seen)
    of_sites = occupied + (1 - psi) * (seen == 0)
    weights = of_sites.prod(axis=0) / of_sites.prod(axis=0).sum()
    unseen = int(np.argmin(seen))
    expected = {"psi": psi, "p": p, f"z[{unseen + 1}]": occupied[unseen] / of_sites[unseen]}
    assert (fit["status"], fit["k"]) == ("ok", 2)
    for name, values in expected.items():
        assert fit["parameters"][name]["estimate"] == pytest.approx((weights * values).sum(), abs=0.01)
    assert not fit.record.has_signed_priors  # 0 against 1 is no question of sign
    assert command("report", tmp_path / "out").status == 0


def test_discrete_parameters_can_be_held_at_their_values(tmp_path):
    y = np.array([[1, 2, 0], [3, 1, 1]])
    found = surveys(tmp_path, N_MIXTURE + "values: {N: [2, 5], p: 0.4}", y).loglik(integrate="none")
    assert found.integrated_by == "none"
    assert found.loglik == pytest.approx(stats.binom.logpmf(y, [[2], [5]], 0.4).sum())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('parameters: {N: poisson(1e9)}\nobserve: {d.y: "binomial(N, 0.1)"}', "possible values"),
        ('parameters: {"N[site]": poisson(2e5)}\nobserve: {d.y: "binomial(N, 0.1)"}', "terms at once"),
        ('parameters: {"z[site]": bernoulli(0.5)}\nobserve: {d.y: "poisson(1 + sum(z, site))"}', "40 cells of `z`"),
    ],
)
def test_a_sum_that_is_too_large_is_refused_with_what_to_use(tmp_path, text, words):
    spec = surveys(tmp_path, text, np.ones((40, 3)))
    with pytest.raises(SpecError, match=words) as raised:
        spec.loglik()
    assert "lognormal" in raised.value.faults[0].hint
    assert words in command("check", tmp_path / "spec.yaml").err


@pytest.mark.parametrize(
    ("state", "words"),
    [
        ("{initial: 1, next: N + 1, noise: poisson(predicted)}", "no upper limit"),
        ('{initial: 5000, next: N, noise: "binomial(N, 0.9)"}', "possible values"),
        ('{initial: poisson(20), next: "0.3 * sum(N, site)"}', "too many values"),
    ],
)
def test_states_with_many_values_are_left_to_the_filters(tmp_path, state, words):
    text = (
        "engine: matrix\ntime: {from: 1, to: 8, step: year}\nobserve: {d.y: poisson(N)}\nstates:\n  N[site]: " + state
    )
    model = model_of(surveys(tmp_path, text, np.ones((8, 3, 1))))
    assert words in ForwardLikelihood.obstacle(model)
    assert choose_likelihood(model).integrated_by in ("moments", "particles")


def test_a_continuous_parameter_cannot_be_drawn_from_a_discrete_one(tmp_path):
    text = 'parameters: {z: bernoulli(0.5), b: "normal(z, 1)"}\nobserve: {d.y: poisson(exp(b))}'
    with pytest.raises(SpecError, match="uses the discrete parameter `z`"):
        surveys(tmp_path, text, np.ones((2, 3))).loglik()


def test_a_composition_of_a_hidden_count_is_observed_by_its_total_and_its_shares(tmp_path):
    y = np.array([[2, 1, 0], [0, 0, 0], [1, 3, 1]])
    text = 'parameters: {"N[site]": poisson(6), "seen[visit]": [0.3, 0.2, 0.1]}\nobserve:\n'
    with pytest.raises(SpecError, match=r"sample `d\.y` is hidden"):
        surveys(tmp_path, text + "  d.y: dirichlet_multinomial(N, seen, 5)", y).loglik()
    in_parts = "  sum(d.y, visit): binomial(N, sum(seen, visit))\n  d.y: multinomial(seen)"
    thinned = stats.poisson.logpmf(y, 6 * np.array([0.3, 0.2, 0.1])).sum()
    for written in (in_parts, "  d.y: multinomial(N, seen)"):
        assert surveys(tmp_path, text + written, y).loglik().loglik == pytest.approx(thinned, abs=1e-9)


def test_data_that_no_hidden_value_allows_are_named(tmp_path):
    text = 'parameters: {"z[site]": bernoulli(0.5)}\nobserve: {d.y: "binomial(z, 0.5)"}'
    with pytest.raises(SpecError, match=r"d\.y at site 2 are impossible"):
        surveys(tmp_path, text, np.array([[0, 1, 0], [0, 2, 1]])).loglik()


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(("variant", "aic", "k"), [(1, 5193.50, 4), (4, 5127.63, 26)])
def test_crossbills_match_unmarked(variant, aic, k):
    fit = modelspec.load(SHARED / "targets/crossbill.yaml").fit(variant, method="mle")
    assert (fit["aic"], fit["k"]) == (pytest.approx(aic, abs=0.05), k)


@needs_shared
@pytest.mark.slow
def test_mallards_match_an_independent_maximum(tmp_path):
    counts, sites = (pd.read_csv(DATA / f"counts/{name}.csv") for name in ("mallard", "mallard-sites"))
    text = f"""
    modelspec: 1
    axes: {{site: sites.site, visit: {{from: 1, to: 3}}}}
    data: {{d: {DATA}/counts/mallard.csv, sites: {DATA}/counts/mallard-sites.csv}}
    parameters: {{a: flat(), b: flat(), c: flat(), size: positive(), "N[site]": "negative_binomial(lambda, size)"}}
    rates: {{lambda: exp(a + b * sites.elev)}}
    observe: {{d.count: "binomial(N, invlogit(c))"}}
    """
    y = counts.pivot(index="site", columns="visit", values="count").reindex(sites.site).to_numpy()

    def deviance(x):
        mean, size = np.exp(x[0] + x[1] * sites.elev.to_numpy())[:, None], np.exp(x[3])
        joint = n_mixture(y, stats.nbinom(size, size / (size + mean)).logpmf, special.expit(x[2]), 120)
        return -special.logsumexp(joint, axis=1).sum()

    best = optimize.minimize(deviance, [-1, -1, 0, -1], method="BFGS")
    assert load(tmp_path, text).fit(method="mle")["loglik"] == pytest.approx(-best.fun, abs=1e-4)
