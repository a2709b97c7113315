"""Tempered sequential Monte Carlo against mixtures whose weights and evidence are known. All data are invented."""

import itertools

import numpy as np
import pytest
from scipy import special, stats
from support import load

import modelspec
from modelspec.inference.nuts.chains import ChainSegment
from modelspec.inference.smc import exploration, shares

# Only the size of each x is seen, so its posterior is a mixture of two normals, one of each sign.
SIZES = """
    modelspec: 1
    axes:
      part: [PARTS]
    data:
      seen: seen.csv
    parameters:
      x[part]: normal(0.4, 1.5)
    observe:
      seen.size: normal(abs(x), 0.1)
"""


def sizes_seen(folder, sizes, prior="normal(0.4, 1.5)"):
    parts = "abc"[: len(sizes)]
    table = "part,size\n" + "".join(f"{part},{size}\n" for part, size in zip(parts, sizes))
    return load(folder, SIZES.replace("PARTS", ", ".join(parts)).replace("normal(0.4, 1.5)", prior), seen=table)


def mass(size, sign):
    return stats.norm.pdf(sign * size, 0.4, np.hypot(1.5, 0.1))


def draws_of(fit):
    return fit._stored.estimate.flat_draws


def assert_evidence(fit, exact):
    assert fit["diagnostics"]["log_evidence_mc_error"] < 0.1
    assert fit["log_evidence"] == pytest.approx(exact, abs=0.01 + 4 * fit["diagnostics"]["log_evidence_mc_error"])


@pytest.mark.slow
def test_the_eight_modes_of_a_mixture_get_their_weights_and_its_evidence(tmp_path):
    sizes = [1.0, 2.0, 3.0]
    fit = sizes_seen(tmp_path, sizes).fit(method="smc", jobs=1)
    masses = {signs: np.prod(list(map(mass, sizes, signs))) for signs in itertools.product((1, -1), repeat=3)}
    evidence = sum(masses.values())
    assert fit.status == "ok"
    assert len(fit["diagnostics"]["modes"]) == 8
    for signs, own in masses.items():
        assert (np.sign(draws_of(fit)) == signs).all(axis=1).mean() == pytest.approx(own / evidence, abs=0.01)
    assert_evidence(fit, np.log(evidence))
    assert fit["p_dic"] == pytest.approx(3, abs=0.5)  # from the mean of all the modes it would be in the hundreds


def test_auto_turns_to_tempering_and_threads_change_nothing(tmp_path):
    spec = sizes_seen(tmp_path, [2.0])
    fit = spec.fit(jobs=1)
    assert (fit["method"], fit.status) == ("smc", "ok")
    assert (draws_of(fit) > 0).mean() == pytest.approx(mass(2, 1) / (mass(2, 1) + mass(2, -1)), abs=0.01)
    assert any("has 2 modes" in note for note in fit.notes)
    assert np.array_equal(draws_of(spec.fit(jobs=2)), draws_of(fit))


def test_modes_that_touch_are_not_counted_twice(tmp_path):
    fit = sizes_seen(tmp_path, [0.3]).fit(method="smc", jobs=1)
    x = np.linspace(-2, 2, 40_001)
    density = stats.norm.pdf(x, 0.4, 1.5) * stats.norm.pdf(0.3, abs(x), 0.1)
    assert fit.status == "ok"
    assert_evidence(fit, np.log(density.sum() * 1e-4))
    assert (draws_of(fit) > 0).mean() == pytest.approx(density[x > 0].sum() / density.sum(), abs=0.03)


def test_a_mode_that_the_search_splits_in_two_is_reported_and_weighed_as_one(tmp_path, monkeypatch):
    search = exploration.Exploration.search

    def split_leader(self, known):
        leader, other = search(self, known)
        halves = [leader.draws[:, 0] < 2, leader.draws[:, 0] >= 2]
        found = [ChainSegment(*(values[half] for values in vars(leader.found).values())) for half in halves]
        return [*(exploration.ScoutedMode(each, leader.chain) for each in found), other]

    monkeypatch.setattr(exploration.Exploration, "search", split_leader)
    fit = sizes_seen(tmp_path, [2.0]).fit(method="smc", jobs=1)
    exact = np.array([mass(2, 1), mass(2, -1)])
    assert [mode["share"] for mode in fit["diagnostics"]["modes"]] == pytest.approx(exact / exact.sum(), abs=0.02)
    assert_evidence(fit, np.log(exact.sum()))


def test_an_improper_prior_gives_shares_and_no_evidence(tmp_path):
    fit = sizes_seen(tmp_path, [2.0], prior="flat()").fit(method="smc", jobs=1)
    assert (draws_of(fit) > 0).mean() == pytest.approx(0.5, abs=0.01)
    assert fit["log_evidence"] is None


def test_a_mode_in_a_billionth_of_the_prior_is_found_and_weighed(tmp_path):
    """Tempering from the prior would miss it: the likelihood is level over all the rest."""
    spec = """
        modelspec: 1
        data:
          seen: {file: seen.csv, rows: plot}
        parameters:
          beta: uniform(0, 1e7)
        observe:
          seen.survival: normal(1 / (1 + 100 * beta), 0.077)
    """
    fit = load(tmp_path, spec, seen="survival\n0.5\n").fit(method="smc", jobs=1)
    log_beta, step = np.linspace(-25, np.log(1e7), 400_001, retstep=True)
    masses = step * np.exp(log_beta) / 1e7 * stats.norm.pdf(0.5, 1 / (1 + 100 * np.exp(log_beta)), 0.077)
    share = masses[log_beta < 0].sum() / masses.sum()
    assert 0.2 < share < 0.8
    assert fit.status == "ok"
    assert (draws_of(fit) < 1).mean() == pytest.approx(share, abs=0.03)
    assert_evidence(fit, np.log(masses.sum()))


@pytest.mark.slow
def test_with_sampled_states_the_shares_the_evidence_and_the_paths_are_right(tmp_path):
    spec = """
        modelspec: 1
        engine: matrix
        time: {from: 1, to: 5, census: end}
        axes:
          site: [a, b, c, d, e, f]
        data:
          seen: seen.csv
        parameters:
          level: normal(0.4, 1.5)
        states:
          x[site]:
            initial: 0
            next: level + 0.5 * x
            noise: normal(predicted, 0.5)
          size[site]:
            initial: 0
            next: abs(level) + 0.5 * size
            noise: normal(predicted, 0.5)
        observe:
          seen.y: normal(size, 0.4)
          seen.z: normal(x, 30)
    """
    lags = np.subtract.outer(np.arange(5), np.arange(5))
    carried = np.where(lags >= 0, 0.5 ** np.abs(lags), 0)  # of each step's input, to each later census
    y = 2 * carried.sum(axis=1) + np.random.default_rng(0).normal(0, 0.6, (6, 5)).round(2)
    rows = [f"{site},{t + 1},{y[i, t]},1\n" for i, site in enumerate("abcdef") for t in range(5)]
    fit = load(tmp_path, spec, seen="site,time,y,z\n" + "".join(rows)).fit(method="smc", jobs=1)

    def loglik(data, level, sd):
        covariance = 0.25 * carried @ carried.T + sd**2 * np.eye(5)
        return stats.multivariate_normal.logpdf(data, level * carried.sum(axis=1), covariance).sum()

    levels, step = np.linspace(-3, 3, 301, retstep=True)
    logs = [loglik(y, abs(level), 0.4) + loglik(np.ones((6, 5)), level, 30) for level in levels]
    logs += stats.norm.logpdf(levels, 0.4, 1.5)
    share = special.softmax(logs)[levels > 0].sum()
    assert "the states, in guided form" in fit["diagnostics"]["sampled"]
    assert fit.status == "ok"
    assert (draws_of(fit) > 0).mean() == pytest.approx(share, abs=0.03)
    assert_evidence(fit, special.logsumexp(logs) + np.log(step))

    estimate = fit._stored.estimate
    of_paths = np.sign(estimate.paths["x"][:, 1:].sum(axis=(1, 2)))
    assert np.array_equal(of_paths, np.sign(draws_of(fit)[estimate.path_draws.astype(int), 0]))
    assert (of_paths > 0).mean() == pytest.approx(share, abs=0.03)


def test_runs_that_disagree_are_not_ok(tmp_path, monkeypatch):
    monkeypatch.setattr(shares, "LARGEST_SHARE_ERROR", 1e-6)
    monkeypatch.setattr(shares, "_MOST_RUNS", 8)
    assert "independent runs of tempering disagree" in sizes_seen(tmp_path, [2.0]).fit(method="smc", jobs=1).status


@pytest.mark.slow
def test_a_search_that_is_still_finding_modes_is_not_ok(tmp_path, monkeypatch):
    monkeypatch.setattr(exploration, "ROUNDS", 2)
    spec = """
        modelspec: 1
        data:
          seen: {file: seen.csv, rows: plot}
        parameters:
          x: normal(0, 40)
        observe:
          seen.y: normal(cos(x), 0.1)
    """
    fit = load(tmp_path, spec, seen="y\n0\n").fit(method="smc", starts=12, draws=200, jobs=1)
    assert "new modes were still appearing" in fit.status


@pytest.mark.slow
def test_under_the_thesis_prior_seeds_agree_on_the_modes_of_the_shrimp():
    spec = modelspec.load("brown-shrimp-thesis-prior")
    fits = [spec.fit("BWS", method="smc", seed=seed, jobs=1) for seed in (1, 2)]
    assert [fit.status for fit in fits] == ["ok", "ok"]
    for one, other in zip(*(fit["diagnostics"]["modes"][:2] for fit in fits), strict=True):
        assert one["share"] == pytest.approx(other["share"], abs=4 * np.hypot(one["share_se"], other["share_se"]))
    assert fits[0]["log_evidence"] == pytest.approx(fits[1]["log_evidence"], abs=0.3)
