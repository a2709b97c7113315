"""Models for the checks of fit, each with simulated data that are true to it or have one fault planted.

The data are drawn here by NumPy, apart from the package's simulator.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from state_space import model_of
from support import load

from modelspec.equations.point import starting_point
from modelspec.inference.estimate import Estimate
from modelspec.results.checks.judging import check_fit
from modelspec.results.prediction import Prediction

YEARS, SITES = 50, 4
# Hidden quantities take up the weak pattern about half of the time.
AUTOCORRELATED_SDS = {"autocorrelation": 1.0, "weak autocorrelation": 0.4}


def table(axes, **columns):
    """Arrays as a long table, with labels from 1. NaN is a gap."""
    shape = next(iter(columns.values())).shape
    rows = [[*axes, *columns]]
    for cell in itertools.product(*map(range, shape)):
        values = (float(column[cell]) for column in columns.values())
        rows.append([*(str(i + 1) for i in cell), *("" if math.isnan(x) else f"{x:.12g}" for x in values)])
    return "\n".join(map(",".join, rows)) + "\n"


def spec_of(folder, body, years=YEARS, sites=SITES, **columns):
    """A spec whose table `d` has these columns, by time and site."""
    head = f"modelspec: 1\nengine: matrix\ntime: {{from: 1, to: {years}}}\naxes: {{site: {{from: 1, to: {sites}}}}}\n"
    return load(folder, head + "data: {d: d.csv}\n" + body, d=table(["time", "site"], **columns))


def at_values(spec):
    """What a fit would predict, had it ended at the spec's starting values."""
    model = model_of(spec)
    point = starting_point(model)
    names = [name for unknown in model.unknowns for name in unknown.names]
    values = np.concatenate([[], *(point[unknown.variable].ravel() for unknown in model.unknowns)])
    return Prediction(model, Estimate("mle", 0, names, {"estimate": values}, values[None, None], 0.0))


def shocks(random, fault, sd):
    """What moves all sites in each year. The model takes these for independent, with this sd."""
    values = random.normal(0, 1, YEARS)
    if fault in AUTOCORRELATED_SDS:
        for t in range(1, YEARS):
            values[t] = 0.8 * values[t - 1] + 0.6 * values[t]
        return AUTOCORRELATED_SDS[fault] * values
    return sd * values + (fault == "trend") * np.linspace(-0.5, 0.5, YEARS)


def counts(random, fault, log_means):
    means = np.exp(log_means)[:, None] * np.ones(SITES)
    if fault == "overdispersion":
        means = means * random.gamma(2, 1 / 2, means.shape)
    return random.poisson(means) * (random.random(means.shape) > 0.2 * (fault == "excess_zeros"))


def followed(slope, shocks):
    """x' = slope x + shock, from x = 0."""
    return np.array(list(itertools.accumulate(shocks[:-1], lambda x, shock: slope * x + shock, initial=0.0)))


def plain(random, fault):
    return counts(random, fault, 1.2 + shocks(random, fault, 0))


def year_effects(random, fault):
    return counts(random, fault, 1.4 + shocks(random, fault, 0.3))


def linear(random, fault):
    x = followed(0.5, shocks(random, fault, 0.3))
    return x[:, None] + random.normal(0, 0.2 * (1.5 if fault == "overdispersion" else 1), (YEARS, SITES))


def gompertz(random, fault):
    return counts(random, fault, 1.8 + followed(0.5, shocks(random, fault, 0.3)))


def regimes(random, fault):
    is_good = np.cumsum([0, *(random.random(YEARS - 1) < 0.2)]) % 2
    return counts(random, fault, 0.8 + is_good + 1.5 * shocks(random, fault, 0))


def immigration(random, fault):
    numbers = [40]
    for shock in shocks(random, fault, 0)[:-1]:
        numbers.append(random.poisson(0.3 * numbers[-1] + 28 * np.exp(shock)))
    return counts(random, fault, np.log(0.1 * np.array(numbers)))


@dataclass(frozen=True)
class Case:
    """A model, and a function that draws data given a generator and a fault."""

    body: str
    draw: object
    is_refitted: bool = True  # if not, it is checked at the true values, since a fit takes seconds
    faults: tuple = ("overdispersion", "excess_zeros", "autocorrelation", "trend")

    def spec(self, folder, random, fault=None):
        return spec_of(folder, self.body, y=self.draw(random, fault))

    def verdicts(self, folder, random, fault=None):
        spec = self.spec(folder, random, fault)
        if not self.is_refitted:
            return check_fit(at_values(spec))
        return spec.fit(method="mle", starts=1, draws=100, jobs=1).record.checks


CASES = {
    "plain": Case("rates: {m: {link: log, intercept: flat()}}\nobserve: {d.y: poisson(m)}", plain),
    "random effects": Case(
        "rates: {m: {link: log, intercept: flat(), time: random, time_sd: positive()}}\nobserve: {d.y: poisson(m)}",
        year_effects,
    ),
    "Kalman": Case(
        "parameters: {a: flat(), s: positive()}\n"
        "states: {x: {initial: 0, next: a + 0.5 * x, noise: 'normal(predicted, s)'}}\n"
        "observe: {d.y: 'normal(x, 0.2)'}",
        linear,
        faults=("overdispersion", "autocorrelation", "trend"),
    ),
    "Laplace": Case(
        "parameters: {a: flat(), s: positive()}\n"
        "states: {x: {initial: 0, next: 0.5 * x, noise: 'normal(predicted, s)'}}\n"
        "observe: {d.y: poisson(exp(a + x))}",
        gompertz,
    ),
    "forward": Case(
        "parameters: {a: flat()}\n"
        "states: {z: {initial: 0, next: 0.2 + 0.6 * z, noise: bernoulli(predicted)}}\n"
        "observe: {d.y: poisson(exp(a + z))}",
        regimes,
    ),
    "moments": Case(
        "parameters: {b: positive()}\nvalues: {b: 28}\n"
        "states: {N: {initial: 40, next: 0.3 * N + b, noise: poisson(predicted)}}\n"
        "observe: {d.y: poisson(0.1 * N)}",
        immigration,
        is_refitted=False,
    ),
}
