"""Kernels that are taken one matrix at a time, and models with a greatest age, against dense NumPy."""

import numpy as np
import pytest
from pytest import approx
from scipy import special, stats
from support import load

from modelspec.analysis.maps import stacks

SPEC = """
    modelspec: 1
    engine: ipm
    axes:
      site: [bay, reef]
      age: {from: 1, to: 4, plus_group: %s}
      size: {from: 0, to: 12, bins: 30, eviction: lose, integration: %s}
    parameters:
      gain[age]: [2.0, 1.5, 1.0, 0.5]
      spread: 0.9
      shelter[site]: [0.2, -0.3]
    states:
      n[site, age, size]: {initial: 1}
    transitions:
      grow:
        from: n
        rate: invlogit(shelter + 0.1 * size)
        to: {age: age + 1, size: "normal(0.9 * size + gain, spread)"}
      spawn:
        kind: reproduction
        from: grow
        rate: 0.1 * size
        to: {site: {bay: 0.7, reef: 0.3}, age: 1, size: "normal(1.5 + 0.2 * size, 0.6)"}
"""
EDGES = np.linspace(0, 12, 31)
SIZES = (EDGES[1:] + EDGES[:-1]) / 2


def dense(plus_group, rule, second_gain=1.5, spread=0.9, reef=-0.3):
    """U and F."""

    def shares(mean, sd):
        if rule == "cdf":
            return np.diff(stats.norm.cdf(EDGES[:, None], mean, sd), axis=0)
        return 0.4 * stats.norm.pdf(SIZES[:, None], mean, sd)

    survival = np.zeros((2, 4, 30, 2, 4, 30))
    for site, shelter in enumerate([0.2, reef]):
        for age, gain in enumerate([2.0, second_gain, 1.0, 0.5][: 3 + plus_group]):
            grown = shares(0.9 * SIZES + gain, spread) * special.expit(shelter + 0.1 * SIZES)
            survival[site, min(age + 1, 3), :, site, age] = grown
    born = shares(1.5 + 0.2 * SIZES, 0.6) * 0.1 * SIZES
    spawning = np.kron(np.outer([0.7, 0.3], [1, 1]), np.kron(np.outer([1, 0, 0, 0], np.ones(4)), born))
    return survival.reshape(240, 240), spawning @ survival.reshape(240, 240)


def leading(matrix):
    """By power iteration, which keeps the digits of small entries where `eig` does not."""
    vector = np.ones(len(matrix))
    for _ in range(2_000):
        vector = matrix @ (vector / vector.sum())
    return vector.sum(), vector


@pytest.mark.parametrize(("plus_group", "rule"), [(False, "cdf"), (True, "midpoint")])
def test_a_stack_of_kernels_gives_what_the_whole_matrix_does(tmp_path, monkeypatch, plus_group, rule):
    monkeypatch.setattr(stacks, "LEAST_IN_ALL", 0)
    monkeypatch.setattr(stacks, "LEAST_IN_EACH", 0)
    differentiated, slopes = [], stacks.MatrixStack.slopes
    monkeypatch.setattr(stacks.MatrixStack, "slopes", lambda *args: differentiated.append(1) or slopes(*args))
    found = load(tmp_path, SPEC % (plus_group, rule)).analyze()
    assert differentiated

    survival, births = dense(plus_group, rule)
    (rate, stable), (_, value) = leading(survival + births), leading((survival + births).T)
    stable /= stable.sum()
    value /= value @ stable
    lifetimes = np.linalg.inv(np.eye(240) - survival)
    assert found["lambda"] == approx(rate, rel=1e-11)
    assert found["R0"] == approx(leading(births @ lifetimes)[0], rel=1e-10)
    expected = {"stable_distribution": stable, "reproductive_value": value, "life_expectancy": lifetimes.sum(axis=0)}
    for name, values in expected.items():
        assert found.by_class(name)["n"].values.ravel() == approx(values, abs=1e-9)

    sensitivity = found.table("parameters").set_index("parameter")["sensitivity"]
    for name, key, at in (("gain[2]", "second_gain", 1.5), ("spread", "spread", 0.9), ("shelter[reef]", "reef", -0.3)):
        up, down = (sum(dense(plus_group, rule, **{key: at + h})) for h in (1e-5, -1e-5))
        assert sensitivity[name] == approx(value @ (up - down) @ stable / 2e-5, rel=1e-6)
