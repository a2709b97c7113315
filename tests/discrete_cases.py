"""Small models with discrete hidden quantities, each written twice: as a spec, and as its joint density in Python.

The data are random numbers. `ranges` lists the values of each hidden cell, and `joint` takes one choice from each.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

NA = np.nan
CASES = {}


@dataclass
class Case:
    spec: str
    tables: dict
    ranges: list
    joint: Callable
    # For some quantities, their cells as a function of the hidden cells; a state's in order of time.
    reported: dict

    def enumerated(self):
        """The log-likelihood, every choice of the hidden cells that is possible, and its probability given the data."""
        choices = np.array(list(itertools.product(*self.ranges)))
        weights = np.array([self.joint(choice) for choice in choices])
        return math.log(weights.sum()), choices[weights > 0], weights[weights > 0] / weights.sum()


def case(make):
    CASES[make.__name__] = make
    return make


def table(axes, **columns):
    """A long table of arrays on `axes`, whose labels count from 1."""
    arrays = [np.asarray(values, dtype=float) for values in columns.values()]
    lines = [",".join([*axes, *columns])]
    for cell in np.ndindex(arrays[0].shape):
        values = ["NA" if np.isnan(each[cell]) else repr(float(each[cell])) for each in arrays]
        lines.append(",".join([*(str(i + 1) for i in cell), *values]))
    return "\n".join(lines) + "\n"


def with_gaps(random, values):
    return np.where(random.random(values.shape) < 0.2, NA, values)


def bernoulli(y, p):
    return np.prod(np.where(np.isnan(y), 1, np.where(y == 1, p, 1 - p)))


def binomial(y, n, p):
    cells = np.broadcast(y, n, p)
    return math.prod(math.comb(n, int(y)) * p**y * (1 - p) ** max(n - y, 0) for y, n, p in cells if not np.isnan(y))


def poisson(y, mean):
    return math.prod(m**y * math.exp(-m) / math.gamma(y + 1) for y, m in np.broadcast(y, mean) if not np.isnan(y))


def normal(y, mean, sd):
    return np.prod(np.exp(-0.5 * ((y - mean) / sd) ** 2) / (sd * math.sqrt(2 * math.pi)))


def header(a, b, axes, years=0, census="start"):
    """Every case has two parameters, `a` and `b`, between 0 and 1."""
    lines = ["modelspec: 1", "data: {d: d.csv}", f"values: {{a: {a}, b: {b}}}"]
    lines += ["axes:", *(f"  {name}: {{from: 1, to: {size}}}" for name, size in axes.items())] if axes else []
    if years:
        lines += ["engine: matrix", f"time: {{from: 1, to: {years}, step: year, census: {census}}}"]
    return "\n".join([*lines, "parameters:", "  a: uniform(0, 1)", "  b: uniform(0, 1)"])


@case
def occupancy(random, a, b):
    y = with_gaps(random, random.integers(2, size=(5, 3)) * random.integers(2, size=(5, 1)))
    y[3] = NA
    spec = """
  z[site]: bernoulli(a)
observe:
  d.y: bernoulli(z * b)
"""
    return Case(
        header(a, b, {"site": 5, "visit": 3}) + spec,
        {"d": table(["site", "visit"], y=y)},
        [(0, 1)] * 5,
        lambda z: bernoulli(z, a) * bernoulli(y, z[:, None] * b),
        {"z": lambda z: z},
    )


@case
def records_that_look_up_their_site(random, a, b):
    site, y = random.integers(4, size=9), random.integers(3, size=9)
    spec = """
  z[site]: {1: 1, 2: bernoulli(a), 3: bernoulli(a), 4: "binomial(2, b)"}
observe:
  d.y: poisson(0.3 + b * z[site=d.site])
"""

    def joint(x):
        z = np.array([1, *x])
        return bernoulli(x[:2], a) * binomial(x[2], 2, b) * poisson(y, 0.3 + b * z[site])

    return Case(
        header(a, b, {"site": 4}).replace("d.csv", "{file: d.csv, rows: record}") + spec,
        {"d": "site,y\n" + "".join(f"{s + 1},{count}\n" for s, count in zip(site, y))},
        [(0, 1), (0, 1), (0, 1, 2)],
        joint,
        {"z": lambda x: x},
    )


@case
def zero_inflated_n_mixture(random, a, b):
    y = np.array([random.integers(4, size=3), [0, 0, NA]])
    spec = """
  w[site]: bernoulli(a)
  N[site]: poisson(w * 3 * a)
observe:
  d.y: binomial(N, b)
"""
    return Case(
        header(a, b, {"site": 2, "visit": 3}) + spec,
        {"d": table(["site", "visit"], y=y)},
        [(0, 1)] * 2 + [range(25)] * 2,
        lambda x: bernoulli(x[:2], a) * poisson(x[2:], x[:2] * 3 * a) * binomial(y, x[2:, None], b),
        {"w": lambda x: x[:2], "N": lambda x: x[2:]},
    )


@case
def temporary_emigration(random, a, b):
    y = random.integers(3, size=(2, 2))
    spec = """
  M: poisson(2 * a)
  N[trip]: binomial(M, a)
observe:
  d.y: binomial(N, b)
"""
    return Case(
        header(a, b, {"trip": 2, "visit": 2}) + spec,
        {"d": table(["trip", "visit"], y=y)},
        [range(19)] * 3,
        lambda x: poisson(x[0], 2 * a) * binomial(x[1:], x[0], a) * binomial(y, x[1:, None], b),
        {"M": lambda x: x[:1], "N": lambda x: x[1:]},
    )


@case
def crossed_effects(random, a, b):
    y = random.integers(3, size=(4, 3))
    spec = """
  z[site]: bernoulli(a)
  fine[visit]: 1 + bernoulli(b)
observe:
  d.y: poisson(0.2 + z * fine)
"""
    return Case(
        header(a, b, {"site": 4, "visit": 3}) + spec,
        {"d": table(["site", "visit"], y=y)},
        [(0, 1)] * 4 + [(1, 2)] * 3,
        lambda x: bernoulli(x[:4], a) * bernoulli(x[4:] - 1, b) * poisson(y, 0.2 + np.outer(x[:4], x[4:])),
        {"z": lambda x: x[:4], "fine": lambda x: x[4:]},
    )


@case
def pooled_samples(random, a, b):
    y = random.integers(2, size=3)
    spec = """
  z[pool, plant]: bernoulli(a)
observe:
  d.y: bernoulli(0.05 + 0.9 * b * (sum(z, plant) > 0))
"""
    return Case(
        header(a, b, {"pool": 3, "plant": 3}) + spec,
        {"d": table(["pool"], y=y)},
        [(0, 1)] * 9,
        lambda z: bernoulli(z, a) * bernoulli(y, 0.05 + 0.9 * b * z.reshape(3, 3).any(axis=1)),
        {"z": lambda z: z},
    )


@case
def latent_classes(random, a, b):
    y = random.normal(2, 1, size=4)
    spec = """
  member[site, kind]: multinomial(1, weight)
rates:
  weight: a^kind
observe:
  d.y: normal(sum(member * kind, kind), b)
"""
    weights = a ** np.arange(1, 4)
    return Case(
        header(a, b, {"site": 4, "kind": 3}) + spec,
        {"d": table(["site"], y=y)},
        [range(3)] * 4,
        lambda kind: np.prod(weights[kind] / weights.sum()) * normal(y, kind + 1, b),
        {"member": lambda kind: np.eye(3)[kind]},
    )


@case
def clumped_broods_with_weighted_counts(random, a, b):
    y, weights = random.integers(4, size=(2, 2)), random.integers(1, 4, size=(2, 2))
    spec = """
  young[site, kind]: dirichlet_multinomial(3, a^kind, 4 * b)
observe:
  d.y: {as: poisson(0.5 + young * (site == 1)), weights: d.w}
"""
    concentrations = 4 * b * np.array([1, a]) / (1 + a)

    def joint(first):
        means = 0.5 + np.array([[first[0], 3 - first[0]], [0, 0]])
        return np.prod(stats.betabinom.pmf(first, 3, *concentrations)) * np.prod(stats.poisson.pmf(y, means) ** weights)

    return Case(
        header(a, b, {"site": 2, "kind": 2}) + spec,
        {"d": table(["site", "kind"], y=y, w=weights)},
        [range(4)] * 2,
        joint,
        {"young": lambda first: np.stack([first, 3 - first], axis=1)},
    )


def turnover(z, a, b):
    return bernoulli(z[0], a) * bernoulli(z[1:], z[:-1] * b + (1 - z[:-1]) * a / 2)


OCCUPIED = """
states:
  z[site]: {initial: bernoulli(a), next: z * b + (1 - z) * a / 2, noise: bernoulli(predicted)}
"""


@case
def dynamic_occupancy(random, a, b):
    y = with_gaps(random, random.integers(2, size=(4, 2, 2)) * random.integers(2, size=(4, 2, 1)))
    y[3, 1] = NA
    return Case(
        header(a, b, {"site": 2, "visit": 2}, years=4) + OCCUPIED + "observe: {d.y: bernoulli(z * b)}",
        {"d": table(["year", "site", "visit"], y=y)},
        [(0, 1)] * 8,
        lambda z: turnover(z.reshape(4, 2), a, b) * bernoulli(y, z.reshape(4, 2, 1) * b),
        {"z": lambda z: z},
    )


@case
def census_at_the_end_with_effects_above_and_below(random, a, b):
    y = random.integers(3, size=(2, 2))
    spec = "\n  rich: bernoulli(b)\n  present[year, site]: bernoulli(a)" + OCCUPIED

    def joint(x):
        z, present, rich = x[:6].reshape(3, 2), x[6:10].reshape(2, 2), x[10]
        hidden = turnover(z, a, b) * bernoulli(present, a) * bernoulli(rich, b)
        return hidden * poisson(y, 0.2 + z[1:] * present * (1 + rich))

    return Case(
        header(a, b, {"site": 2}, years=2, census="end")
        + spec
        + "observe: {d.y: poisson(0.2 + z * present * (1 + rich))}",
        {"d": table(["year", "site"], y=y)},
        [(0, 1)] * 11,
        joint,
        {"z": lambda x: x[2:6], "present": lambda x: x[6:10], "rich": lambda x: x[10:]},
    )


@case
def an_effect_on_each_step(random, a, b):
    y = random.integers(3, size=(3, 1))
    spec = """
  fire[year, site]: bernoulli(b)
states:
  z[site]: {initial: bernoulli(a), next: (1 - fire) * (0.2 + a * z / 2), noise: bernoulli(predicted)}
observe: {d.y: poisson(0.2 + z + fire)}
"""

    def joint(x):
        z, fire = x[:3], x[3:]
        steps = bernoulli(z[1:], (1 - fire[:2]) * (0.2 + a * z[:2] / 2))
        return bernoulli(fire, b) * bernoulli(z[0], a) * steps * poisson(y[:, 0], 0.2 + z + fire)

    return Case(
        header(a, b, {"site": 1}, years=3) + spec,
        {"d": table(["year", "site"], y=y)},
        [(0, 1)] * 6,
        joint,
        {"z": lambda x: x[:3], "fire": lambda x: x[3:]},
    )


@case
def patches_of_which_two_are_joined(random, a, b):
    y = random.integers(2, size=(3, 3))
    spec = """
rates:
  sources: (site < 3) * sum(z * (site < 3), site)
states:
  z[site]: {initial: bernoulli(a), next: 0.1 + 0.2 * z + 0.3 * b * sources, noise: bernoulli(predicted)}
observe: {d.y: bernoulli(0.1 + 0.8 * z * b)}
"""

    def joint(x):
        z = x.reshape(3, 3)
        sources = np.outer(z[:-1, :2].sum(axis=1), [1, 1, 0])
        steps = bernoulli(z[1:], 0.1 + 0.2 * z[:-1] + 0.3 * b * sources)
        return bernoulli(z[0], a) * steps * bernoulli(y, 0.1 + 0.8 * z * b)

    return Case(
        header(a, b, {"site": 3}, years=3) + spec,
        {"d": table(["year", "site"], y=y)},
        [(0, 1)] * 9,
        joint,
        {"z": lambda z: z},
    )


@case
def a_lag_and_a_trend(random, a, b):
    y = random.normal(size=6)
    spec = """
states:
  z: {initial: bernoulli(a), next: trend * (0.2 + 0.3 * z + 0.4 * before), noise: bernoulli(predicted)}
  before: {initial: 0, next: z}
  trend: {initial: 1, next: trend * b}
observe: {d.y: "normal(z - before + trend, 0.7)"}
"""

    def joint(z):
        before, trend = np.append(0, z[:-1]), b ** np.arange(6)
        steps = bernoulli(z[1:], (trend * (0.2 + 0.3 * z + 0.4 * before))[:-1])
        return bernoulli(z[0], a) * steps * normal(y, z - before + trend, 0.7)

    return Case(
        header(a, b, {}, years=6) + spec,
        {"d": table(["year"], y=y)},
        [(0, 1)] * 6,
        joint,
        {"z": lambda z: z, "before": lambda z: np.append(0, z[:-1])},
    )


@case
def survivors_of_a_cohort(random, a, b):
    y = np.array([2, NA, random.integers(3)])
    spec = """
states:
  N: {initial: poisson(2 * a), next: N, noise: "binomial(N, a)"}
observe: {d.y: "binomial(N, b)"}
"""
    return Case(
        header(a, b, {}, years=3) + spec,
        {"d": table(["year"], y=y)},
        [range(19)] * 3,
        lambda n: poisson(n[0], 2 * a) * binomial(n[1:], n[:-1], a) * binomial(y, n, b),
        {"N": lambda n: n},
    )


@case
def removal_sampling(random, a, b):
    y = random.integers(3, size=(3, 2))
    spec = """
states:
  left[site]: {initial: poisson(4 * a), next: left - d.y}
observe: {d.y: "binomial(left, b)"}
"""
    removed = np.cumsum(y, axis=0) - y
    return Case(
        header(a, b, {"site": 2}, years=3) + spec,
        {"d": table(["year", "site"], y=y)},
        [range(total, 30) for total in y.sum(axis=0)],
        lambda n: poisson(n, 4 * a) * binomial(y, n - removed, b),
        {"left": lambda n: n - removed},
    )


@case
def three_classes_through_time(random, a, b):
    y = random.integers(4, size=(3, 2))
    spec = """
states:
  s[site, kind]: {initial: "multinomial(1, a^kind)", next: s + b / kind, noise: "multinomial(1, predicted)"}
observe: {d.y: "poisson(sum(s * kind, kind))"}
"""
    first = a ** np.arange(1, 4)
    moves = np.eye(3) + b / np.arange(1, 4)
    moves /= moves.sum(axis=1, keepdims=True)

    def joint(x):
        kind = x.reshape(3, 2)
        return np.prod(first[kind[0]] / first.sum()) * np.prod(moves[kind[:-1], kind[1:]]) * poisson(y, kind + 1)

    return Case(
        header(a, b, {"site": 2, "kind": 3}, years=3) + spec,
        {"d": table(["year", "site"], y=y)},
        [range(3)] * 6,
        joint,
        {"s": lambda kind: np.eye(3)[kind]},
    )
