"""The IPM engine, against the cases of ipmr (Levin et al. 2021) and against plain NumPy."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import special, stats
from support import load

SIMPLE = """
modelspec: 1
engine: ipm
axes:
  z: {from: 0, to: 50, bins: 100, integration: midpoint, eviction: truncate}
states:
  n[z]: {initial: 1}
transitions:
  grow:
    from: n
    rate: invlogit(2.2 + 0.25 * z)
    to:
      z: normal(0.2 + 1.02 * z, 0.7)
  seed:
    kind: reproduction
    from: n
    rate: invlogit(0.003 + 0.015 * z) * exp(1.3 + 0.075 * z)
    to:
      z: normal(2, 0.3)
"""
MONOCARP = """
modelspec: 1
engine: ipm
axes:
  z: {from: -2.65, to: 4.5, bins: 250, integration: midpoint, eviction: lose}
rates:
  flower: invlogit(-18 + 6.9 * z)
states:
  n[z]: {initial: 1}
transitions:
  grow:
    from: n
    rate: (1 - flower) * invlogit(-0.65 + 0.75 * z)
    to:
      z: normal(0.96 + 0.59 * z, 0.67)
  seed:
    kind: reproduction
    from: n
    rate: 0.007 * flower * exp(1 + 2.2 * z)
    to:
      z: normal(-0.08, 0.76)
"""
LIGUSTRUM = """
modelspec: 1
engine: ipm
axes:
  z: {from: 1.02, to: 624, bins: 500, integration: midpoint, eviction: truncate}
states:
  n[z]: {initial: 1}
  bank: {initial: 20}
transitions:
  grow:
    from: n
    rate: invlogit(-0.352 + 0.122 * z - 0.000213 * z^2)
    to:
      z: normal(5.781 + 0.988 * z, 20.55699)
  seed:
    kind: reproduction
    from: n
    into: bank
    rate: 0.5067 * invlogit(-11.46 + 0.0835 * z) * exp(2.6204 + 0.01256 * z)
  sprout:
    from: bank
    into: n
    rate: 0.15
    to:
      z: normal(5.6655, 2.0734)
"""
CROWDED = (
    SIMPLE.replace("0.25 * z", "0.25 * z - 0.022 * sum(n, z)")
    .replace("0.075 * z", "0.075 * z - 0.022 * sum(n, z)")
    .replace("0.003", "0.03")
    .replace("normal(2, 0.3)", "normal(0.5, 0.2)")
)


def test_simple(tmp_path):
    found = load(tmp_path, SIMPLE).analyze()
    assert found["lambda"] == approx(3.1235843089, abs=1e-9)
    assert not any("coarse" in warning for warning in found.warnings)


def test_a_coarse_mesh_is_reported(tmp_path):
    found = load(tmp_path, SIMPLE.replace("bins: 100", "bins: 25")).analyze()
    assert found["lambda"] == approx(1.12, abs=0.005)
    assert any("too coarse" in warning and "3.12" in warning for warning in found.warnings)


def test_monocarp(tmp_path):
    found = load(tmp_path, MONOCARP).analyze()
    assert found["lambda"] == approx(1.0593068095, abs=1e-9)
    assert found["R0"] == approx(1.268108, abs=1e-6)
    assert found.warnings == []


def test_eviction_is_reported_with_how_much_and_where(tmp_path):
    found = load(tmp_path, MONOCARP.replace("to: 4.5", "to: 3.5")).analyze()
    assert found["lambda"] == approx(0.9496, abs=1e-4)
    stable = found.by_class("stable_distribution")["n"]
    z = stable["z"].to_numpy()
    growing = stable.to_numpy() * special.expit(18 - 6.9 * z) * special.expit(-0.65 + 0.75 * z)
    share = np.average(stats.norm.sf(3.5, 0.96 + 0.59 * z, 0.67), weights=growing)
    assert found.table("eviction").set_index(["transition", "side"]).loc[("grow", "above"), "share"] == approx(share)
    assert any(f"`grow` sends {100 * share:.2g}% of its mass above z 3.5" in warning for warning in found.warnings)


def test_ligustrum_with_its_seed_bank(tmp_path):
    assert load(tmp_path, LIGUSTRUM).analyze()["lambda"] == approx(1.2220623043, abs=1e-9)


def test_density_dependence(tmp_path):
    spec = load(tmp_path, CROWDED)
    totals = spec.simulate(steps=101).states["n"].sum("z").to_numpy().ravel()
    assert totals[[1, 2, 10, 100]] == approx([361.235007, 57.000593, 91.314050, 101.060188], abs=1e-6)

    z = np.arange(100) / 2 + 0.25
    grow, seed = (
        numpy_shares(d, "midpoint", "truncate", 50, 100)
        for d in (stats.norm(0.2 + 1.02 * z, 0.7), stats.norm(0.5, 0.2))
    )

    def kernel(total):
        seeds = special.expit(0.03 + 0.015 * z) * np.exp(1.3 + 0.075 * z - 0.022 * total)
        return grow * special.expit(2.2 + 0.25 * z - 0.022 * total) + seed * seeds

    found = spec.analyze()
    steady = found.by_class("equilibrium")["n"].to_numpy()
    assert steady.sum() > 1
    assert kernel(steady.sum()) @ steady == approx(steady, rel=1e-7, abs=1e-8)
    assert found["lambda"] == approx(np.abs(np.linalg.eigvals(kernel(0))).max())


def numpy_shares(distribution, integration, eviction, top, bins):
    """Rows are to, columns are from."""
    edges = np.linspace(0, top, bins + 1)[:, None]
    cdf, width = distribution.cdf(edges), top / bins
    shares = np.diff(cdf, axis=0) if integration == "cdf" else distribution.pdf(edges[1:] - width / 2) * width
    if eviction == "truncate":
        return shares / (cdf[-1] - cdf[0])
    if eviction == "overflow":
        shares = np.vstack([shares, 0 * shares[0]])
    if eviction != "lose":
        shares[0] += cdf[0]
        shares[-1] += 1 - cdf[-1]
    return shares


def growth_only(folder, destination, integration="cdf", eviction="edge", sd=1.5):
    text = f"""
        modelspec: 1
        engine: ipm
        axes:
          z: {{from: 0, to: 10, bins: 20, integration: {integration}, eviction: {eviction}}}
        parameters: {{a: 1.1, b: 0.8, sd: {sd}}}
        states:
          n[z]: {{initial: 1}}
        transitions:
          grow:
            from: n
            rate: invlogit(0.2 * z)
            to:
              z: {destination}
        """
    return load(folder, text).analyze()


def assert_matches_numpy(found, distribution, integration, eviction):
    z = np.arange(20) / 2 + 0.25
    z = np.append(z, z[-1]) if eviction == "overflow" else z

    def kernel(**values):
        return numpy_shares(distribution(z, **values), integration, eviction, 10, 20) * special.expit(0.2 * z)

    values = {"a": 1.1, "b": 0.8, "sd": 1.5}
    assert found.matrix("kernel").to_numpy() == approx(kernel(**values), abs=1e-12)
    for name, slope in found.table("parameters").set_index("parameter")["sensitivity"].items():
        up, down = (np.abs(np.linalg.eigvals(kernel(**values | {name: values[name] + h}))).max() for h in (1e-6, -1e-6))
        assert slope == approx((up - down) / 2e-6, abs=1e-7)


@pytest.mark.parametrize("eviction", ["edge", "truncate", "overflow", "lose"])
@pytest.mark.parametrize("integration", ["cdf", "midpoint"])
def test_each_rule_and_its_sensitivities(tmp_path, integration, eviction):
    found = growth_only(tmp_path, "normal(a + b * z, sd)", integration, eviction)
    assert_matches_numpy(found, lambda z, a, b, sd: stats.norm(a + b * z, sd), integration, eviction)


@pytest.mark.slow
@pytest.mark.parametrize(("integration", "eviction"), [("cdf", "truncate"), ("midpoint", "edge")])
@pytest.mark.parametrize(
    ("destination", "distribution"),
    [
        ("b * z + lognormal(a, sd)", lambda z, a, b, sd: stats.lognorm(sd, b * z, math.exp(a))),
        ("gamma(a + b * z, sd)", lambda z, a, b, sd: stats.gamma(a + b * z, scale=1 / sd)),
    ],
)
def test_other_distributions(tmp_path, destination, distribution, integration, eviction):
    assert_matches_numpy(growth_only(tmp_path, destination, integration, eviction), distribution, integration, eviction)


def test_a_density_written_in_both_sizes(tmp_path):
    found = growth_only(tmp_path, "{density: 'dnorm(z_next, a + b * z, sd)'}")
    assert_matches_numpy(found, lambda z, a, b, sd: stats.norm(a + b * z, sd), "midpoint", "lose")


def test_with_no_spread_the_midpoint_rule_sends_everyone_to_one_bin(tmp_path):
    kernel = growth_only(tmp_path, "normal(a, sd)", "midpoint", "lose", sd=0).matrix("kernel").to_numpy()
    assert kernel == approx(np.outer(np.arange(20) == 2, special.expit(0.2 * (np.arange(20) / 2 + 0.25))))


AGE_BY_SIZE = """
modelspec: 1
engine: ipm
axes:
  age: {from: 1, to: 6, plus_group: PLUS}
  z: {from: 0, to: 10, bins: 40}
parameters: {seeds: 0.3}
states:
  n[age, z]: {initial: 1}
transitions:
  grow:
    from: n
    rate: invlogit(0.3 * z - 0.2 * age)
    to:
      age: age + 1
      z: normal(2 + 0.7 * z - 0.1 * age, 0.8)
  seed:
    kind: reproduction
    from: n
    rate: seeds * z * (age > 2)
    to:
      age: 1
      z: normal(1 + 0.2 * z, 0.5)
"""


@pytest.mark.parametrize("plus_group", [False, True])
def test_iteration_agrees_with_the_whole_kernel(tmp_path, plus_group):
    z, survival, births = np.arange(40) / 4 + 0.125, np.zeros((6, 40, 6, 40)), np.zeros((6, 40, 6, 40))
    for i, age in enumerate(range(1, 7)):
        grow = numpy_shares(stats.norm(2 + 0.7 * z - 0.1 * age, 0.8), "cdf", "edge", 10, 40)
        if age < 6 or plus_group:
            survival[min(i + 1, 5), :, i] = grow * special.expit(0.3 * z - 0.2 * age)
        births[0, :, i] = numpy_shares(stats.norm(1 + 0.2 * z, 0.5), "cdf", "edge", 10, 40) * 0.3 * z * (age > 2)
    survival, births = survival.reshape(240, 240), births.reshape(240, 240)
    (roots, right), (back, left) = np.linalg.eig(survival + births), np.linalg.eig((survival + births).T)
    second, rate = np.sort(np.abs(roots))[-2:]
    stable, value = np.abs(right[:, roots.real.argmax()]), np.abs(left[:, back.real.argmax()])
    stable /= stable.sum()
    value /= value @ stable
    visits = np.linalg.inv(np.eye(240) - survival)

    found = load(tmp_path, AGE_BY_SIZE.replace("PLUS", str(plus_group))).analyze()
    assert [found["lambda"], found["damping_ratio"]] == approx([rate, rate / second], rel=1e-8)
    assert found["R0"] == approx(np.abs(np.linalg.eigvals(births @ visits)).max(), rel=1e-9)
    assert found["age_at_maturity"] == approx(3)
    expected = {"stable_distribution": stable, "reproductive_value": value, "life_expectancy": visits.sum(axis=0)}
    for name, values in expected.items():
        assert found.by_class(name)["n"].to_numpy().ravel() == approx(values, abs=1e-9)
    by_age = (value @ births * stable / rate).reshape(6, 40).sum(axis=1)
    assert found["by_axis"]["age"]["elasticity_reproduction"] == approx(by_age, abs=1e-9)


def test_with_a_greatest_age_and_no_births_lambda_is_exactly_zero(tmp_path):
    found = load(tmp_path, AGE_BY_SIZE.replace("PLUS", "false")).analyze(set={"seeds": 0})
    assert found["lambda"] == found["R0"] == 0


@pytest.mark.parametrize("eviction", ["edge", "lose", "truncate"])
@pytest.mark.parametrize(
    ("sizes", "exact"), [("normal(m, 3)", stats.norm(50, 3)), ("lognormal(log(m), 0.04)", stats.lognorm(0.04, 0, 50))]
)
def test_the_upper_tail_of_a_kernel_keeps_its_digits(tmp_path, eviction, sizes, exact):
    spec = f"""
    modelspec: 1
    engine: ipm
    time: {{from: 1, to: 1, census: end}}
    axes:
      size: {{from: 0, to: 100, bins: 50, eviction: {eviction}}}
    data: {{survey: survey.csv}}
    parameters: {{m: "normal(50, 1)"}}
    states:
      n[size]: {{initial: 0}}
    transitions:
      settle: {{into: n, rate: 1, to: {{size: "{sizes}"}}}}
    observe:
      survey.count: poisson(n)
    """
    shares = [exact.cdf(24) - exact.cdf(22), exact.cdf(52) - exact.cdf(50), exact.sf(80) - exact.sf(82)]
    found = load(tmp_path, spec, survey="time,size,count\n1,23,1\n1,51,1\n1,81,1\n").loglik().loglik
    assert found == approx(stats.poisson.logpmf(1, shares).sum(), rel=1e-10)
