"""Random density-dependent specs: `analyze` agrees with a long `simulate`, in any units and with any time step.

In each, births fall as the total rises, by a Beverton-Holt, a Ricker or a Hassell curve. A step of `pace` applies that
share of each change, and so leaves the equilibrium where it is.
"""

import math

import numpy as np
import pytest
from pytest import approx
from support import load

CROWDING = ("1 / (1 + total / unit)", "exp(-total / unit)", "(1 + total / unit)^-2")


def matrix_spec(random):
    survival, growth = random.uniform(0.3, 0.8, (2, 4))
    return f"""
engine: matrix
axes: {{stage: {{from: 1, to: 4, plus_group: true}}}}
parameters:
  s[stage]: {survival.tolist()}
  g[stage]: {growth.tolist()}
  f[stage]: {[0, *random.uniform(3, 8, 3).tolist()]}
  SHARED
rates: {{total: "sum(n, stage)", crowding: CROWDING}}
states: {{"n[stage]": {{initial: start * unit}}}}
transitions:
  stay: {{from: n, rate: 1 - pace + pace * s * (1 - g)}}
  grow: {{from: n, rate: pace * s * g, to: {{stage: stage + 1}}}}
  breed: {{from: n, kind: reproduction, rate: pace * f * crowding, to: {{stage: 1}}}}
"""


def ipm_spec(random):
    return f"""
engine: ipm
axes: {{size: {{from: 0, to: 10, bins: 30}}}}
parameters:
  a: {random.uniform(-1, 0)}
  b: {random.uniform(0.5, 0.8)}
  f: {random.uniform(0.2, 1)}
  SHARED
rates: {{total: "sum(n, size)", crowding: CROWDING, s: invlogit(a + 0.2 * size)}}
states: {{"n[size]": {{initial: start * unit}}}}
transitions:
  wait: {{from: n, rate: 1 - pace}}
  grow: {{from: n, rate: pace * s, to: {{size: "normal(1 + b * size + crowding, 0.7)"}}}}
  breed: {{from: n, kind: reproduction, rate: pace * f * size * crowding, to: {{size: "normal(1.5, 0.5)"}}}}
"""


def age_spec(random):
    """Ageing cannot be slowed, so here `pace` slows the deaths and births of the plus group."""
    return f"""
engine: age
axes: {{age: {{from: 1, to: 5, plus_group: true}}}}
parameters:
  s[age]: {random.uniform(0.5, 0.85, 5).tolist()}
  f: {random.uniform(0.3, 2)}
  SHARED
rates: {{total: "n[5]", crowding: CROWDING}}
states:
  weight[age]: {{initial: 1, newborn: 1, next: weight + (4 - weight) / 2, plus_group: last}}
  n[age]:
    initial: start * unit
    newborn: pace * f * n[5] * weight[5] * crowding
    next: n * where(age == 5, 1 - pace * (1 - s), s)
"""


def random_spec(folder, kind, seed):
    random = np.random.default_rng(seed)
    shared = f"unit: 1\n  pace: 1\n  start: {10 ** random.uniform(-4, 0)}"
    text = kind(random).replace("SHARED", shared).replace("CROWDING", f'"{CROWDING[seed % 3]}"')
    return load(folder, "modelspec: 1" + text)


def cases(quick, slow):
    marked = [pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, quick + slow)]
    return pytest.mark.parametrize("seed", [*range(quick), *marked])


kinds = pytest.mark.parametrize("kind", [matrix_spec, ipm_spec, age_spec])


@kinds
@cases(2, 10)
def test_the_analysis_is_where_a_long_run_goes(tmp_path, kind, seed):
    spec = random_spec(tmp_path, kind, seed)
    found, path = spec.analyze(), spec.simulate(steps=3_000).states.n.to_numpy()
    equilibrium = found.by_class("equilibrium").n.to_numpy()
    distances = np.abs(path - equilibrium).sum(axis=1) / (equilibrium.sum() or 1)
    if found["return_rate"] > 1:
        assert distances[-200:].max() > 1e-3
        assert path[-200:].sum(axis=1).min() < equilibrium.sum() < path[-200:].sum(axis=1).max()
        return
    assert distances[-1] < max(1e-9, 100 * found["return_rate"] ** 3_000)
    # Between these distances the approach is geometric, though it may oscillate.
    near, nearer = (np.flatnonzero(distances > level)[-1] for level in (1e-5, 1e-10))
    assert math.log(1e-5) / (nearer - near) == approx(math.log(found["return_rate"]), rel=0.25)


@kinds
@cases(1, 8)
def test_units_change_no_conclusion(tmp_path, kind, seed):
    spec = random_spec(tmp_path, kind, seed)
    usual = spec.analyze()
    for unit in (1e-9, 1e12):
        found = spec.analyze(set={"unit": unit})
        expected = usual.measures | {"equilibrium_total": unit * usual["equilibrium_total"]}
        assert found["equilibrium_total"] == approx(expected["equilibrium_total"], rel=1e-8, abs=0)
        assert found.measures == approx(expected, rel=1e-5, nan_ok=True)
        assert len(found.warnings) == len(usual.warnings)


@kinds
@cases(1, 8)
def test_a_shorter_step_leaves_the_equilibrium(tmp_path, kind, seed):
    spec = random_spec(tmp_path, kind, seed)
    compared = slice(-1, None) if kind is age_spec else slice(None)
    usual = spec.analyze().by_class("equilibrium").n.to_numpy()[compared]
    for pace, unit in ((1 / 365, 1e12), (1e-5, 1e-9)):
        found = spec.analyze(set={"pace": pace, "unit": unit})
        assert found.by_class("equilibrium").n.to_numpy()[compared] / unit == approx(usual, rel=1e-6, abs=1e-12)
        assert found["return_rate"] < 1
