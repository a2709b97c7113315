"""Models with demographic noise, each with the mean and covariance of its first step, worked out by hand.

Each has an axis `copy` of populations that never meet, so that one run gives many independent draws.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

HEAD = "time: {from: 1, to: 2}\naxes:\n  copy: {from: 1, to: COPIES}\n"


@dataclass
class Case:
    """The cells of `mean` and `covariance` are those of the demographic states, end to end."""

    text: str
    mean: np.ndarray
    covariance: np.ndarray

    def spec(self, copies):
        return HEAD.replace("COPIES", str(copies)) + self.text


def branching(text, numbers, survival, expected_young):
    """Caswell (2001, section 15.1): multinomial columns of `survival`, and Poisson young."""
    survivors = survival @ numbers
    covariance = np.diag(survivors + expected_young) - survival @ np.diag(numbers) @ survival.T
    return Case(text, survivors + expected_young, covariance)


def stages():
    text = """
  stage: [a, b, c]
engine: matrix
states:
  N[stage, copy]: {initial: "where(stage == a, 40, where(stage == b, 3, 9))", noise: demographic}
transitions:
  live: {from: N, matrix: [[0.2, 0.1, 0], [0.5, 0.3, 0.05], [0.1, 0.6, 0.9]]}
  breed: {from: N, rate: {a: 0, b: 1, c: 2.5}, to: {stage: {a: 0.9, b: 0.1}}, kind: reproduction}
  arrive: {into: N, rate: 1.5, to: {stage: c}}
"""
    survival = np.array([[0.2, 0.1, 0], [0.5, 0.3, 0.05], [0.1, 0.6, 0.9]])
    return branching(text, np.array([40, 3, 9]), survival, np.array([0.9 * 25.5, 0.1 * 25.5, 1.5]))


def two_states_and_crowding():
    text = """
  sex: [f, m]
engine: matrix
states:
  young[copy]: {initial: 30, noise: demographic}
  adults[copy, sex]: {initial: "where(sex == f, 8, 5)", noise: demographic}
  food[copy]: {initial: 2.5, next: food}
transitions:
  wait: {from: young, rate: 0.3 / (1 + young / 60)}
  mature: {from: young, into: adults, rate: 0.5, to: {sex: {f: 0.6, m: 0.4}}}
  live: {from: adults, rate: 0.8}
  breed: {from: adults, into: young, rate: "food * (sex == f)", kind: reproduction}
"""
    survival = np.array([[0.2, 0, 0], [0.3, 0.8, 0], [0.2, 0, 0.8]])
    return branching(text, np.array([30, 8, 5]), survival, np.array([20, 0, 0]))


def sizes_at_sites():
    text = """
  site: [x, y]
  size: {from: 0, to: 5, bins: 5, eviction: lose}
engine: ipm
states:
  N[copy, site, size]: {initial: "(size + 0.5) * where(site == x, 4, 1)", noise: demographic}
transitions:
  live:
    from: N
    rate: 0.4 + 0.1 * size
    to: {size: "normal(1 + 0.8 * size, 0.9)", site: "exp(-(site != other(site)))"}
  seed: {from: N, rate: 0.2 * size, to: {size: "normal(1, 0.5)"}, kind: reproduction}
"""
    edges, size = np.arange(6), np.arange(5) + 0.5
    growth = np.diff(stats.norm(1 + 0.8 * size, 0.9).cdf(edges[:, None]), axis=0)
    moving = np.array([[1, np.exp(-1)], [np.exp(-1), 1]]) / (1 + np.exp(-1))
    numbers = np.outer([4, 1], size + 0.5)
    young = np.outer(numbers @ (0.2 * size), np.diff(stats.norm(1, 0.5).cdf(edges)))
    return branching(text, numbers.ravel(), np.kron(moving, growth * (0.4 + 0.1 * size)), young.ravel())


def only_survivors_breed():
    text = """
  stage: [young, old]
engine: matrix
states:
  N[stage, copy]: {initial: 10, noise: demographic}
transitions:
  live: {from: N, rate: {young: 0.3, old: 0.7}, intermediate: true}
  age: {from: live, to: {stage: old}}
  breed: {from: live, rate: {young: 1, old: 3}, to: {stage: young}, kind: reproduction}
"""
    variance, fecundity = 10 * 0.21, np.array([1, 3])
    young = 3 * 1 + 7 * 3
    between = variance * fecundity.sum()
    return Case(text, np.array([young, 10]), np.array([[young + variance * 10, between], [between, 2 * variance]]))


def fractions():
    """2.25 individuals are 2, and a third with chance 1/4."""
    text = """
engine: matrix
states:
  N[copy]: {initial: 2.25, noise: demographic}
transitions:
  live: {from: N, rate: 0.6}
  breed: {from: N, rate: 2, kind: reproduction}
"""
    return Case(text, np.array([2.25 * 2.6]), np.array([[2.25 * (0.24 + 2) + 0.25 * 0.75 * 2.6**2]]))


def cohorts(plus_group):
    text = f"""
  age: {{from: 1, to: 3, plus_group: {plus_group}}}
engine: age
states:
  immature[copy, age]:
    initial: 30 / age
    next: immature * exp(-0.01 * sum(immature, age)) * (1 - 0.25 * age)
    newborn: 2 * sum(mature, age)
    plus_group: sum
    noise: demographic
  mature[copy, age]:
    initial: 5 * age
    next: (mature - 2) * 0.9 + 0.25 * age * immature * exp(-0.01 * sum(immature, age)) + 0.5
    newborn: 0
    plus_group: sum
    noise: demographic
"""
    age = np.arange(1, 4)
    ageing = np.eye(3, k=-1) + np.diag([0, 0, plus_group == "true"])
    living = np.exp(-0.55)
    survival = np.block(
        [
            [ageing * living * (1 - 0.25 * age), np.zeros((3, 3))],
            [ageing * living * 0.25 * age, ageing * 0.9 * (1 - 2 / (5 * age))],
        ]
    )
    young = np.concatenate([[60, 0, 0], ageing @ np.full(3, 0.5)])
    return branching(text, np.concatenate([30 / age, 5 * age]), survival, young)


CASES = {
    "stages": stages(),
    "two states and crowding": two_states_and_crowding(),
    "sizes at sites": sizes_at_sites(),
    "only survivors breed": only_survivors_breed(),
    "fractions": fractions(),
    "cohorts": cohorts("false"),
    "cohorts with a plus group": cohorts("true"),
}
