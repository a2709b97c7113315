"""Small state-space models with invented data, each written as a spec and again in SciPy, and filtered on a grid."""

import string
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from building import build
from scipy import stats

GAP = np.nan


def legendre(low, high, points):
    places, weights = np.polynomial.legendre.leggauss(points)
    return low + (high - low) * (places + 1) / 2, weights * (high - low) / 2


@dataclass(frozen=True)
class Grid:
    """The values of one cell. With a `floor`, the first holds all the chance below it."""

    values: np.ndarray
    widths: np.ndarray | None = None
    floor: bool = False

    @classmethod
    def counts(cls, most):
        return cls(np.arange(most + 1.0))

    @classmethod
    def floored(cls, high, points):
        values, widths = legendre(0, high, points)
        return cls(np.append(0, values), np.append(0, widths), floor=True)

    @classmethod
    def logs(cls, low, high, points):
        logs, widths = legendre(np.log(low), np.log(high), points)
        return cls(np.exp(logs), widths * np.exp(logs))

    def masses(self, distribution):
        """Its parameters may be columns, and there is then a row for each."""
        if self.widths is None:
            return distribution.pmf(self.values)
        masses = distribution.pdf(self.values) * self.widths
        return masses + distribution.cdf(0) * (self.values == 0) if self.floor else masses


@dataclass(frozen=True)
class SmallModel:
    """`noise` and `seen` take a value of each cell. They give each cell's next distribution, and each series' own.

    `first` has a number or a distribution for each cell. `error` is how far off the moment filter may be.
    """

    spec: str
    data: dict
    grid: Grid
    first: list
    noise: Callable
    seen: Callable
    error: float
    census: str = "start"
    spin_up: int = 0
    is_adapted: bool = True
    by_stage: list = field(default_factory=list)

    def model(self, folder):
        steps = len(next(iter(self.data.values())))
        time = f"time: {{from: 1, to: {steps}, census: {self.census}, spin_up: {self.spin_up}}}"
        plain = {name: series for name, series in self.data.items() if name not in self.by_stage}
        tables = {}
        if plain:
            tables["d"] = _table(["time", *plain], [[t + 1, *row] for t, row in enumerate(zip(*plain.values()))])
        if self.by_stage:
            stages = zip(string.ascii_lowercase, self.by_stage)
            rows = [[t + 1, stage, y] for stage, name in stages for t, y in enumerate(self.data[name])]
            tables["s"] = _table(["time", "stage", "y"], rows)
        files = ", ".join(f"{name}: {name}.csv" for name in tables)
        body = "\n".join(line.strip(" ") for line in self.spec.splitlines())
        return build(folder, f"engine: matrix\n{time}\ndata: {{{files}}}\n{body}\n", **tables)

    def _joint(self, chances, distributions):
        rows = [np.broadcast_to(self.grid.masses(d), (len(chances), len(self.grid.values))) for d in distributions]
        if len(rows) == 1:
            return chances @ rows[0]
        return ((chances[:, None] * rows[0]).T @ rows[1]).ravel()

    def filtered(self):
        """For each census: its log predictive density, and the cells' values with their filtered chances."""
        grid = [each.ravel() for each in np.meshgrid(*[self.grid.values] * len(self.first), indexing="ij")]
        if np.isscalar(self.first[0]):
            cells, chances = [np.array([float(x)]) for x in self.first], np.ones(1)
        else:
            cells, chances = grid, self._joint(np.ones(1), self.first)
        for t, row in enumerate(zip(*self.data.values())):
            if t or self.census == "end":
                cells, chances = grid, self._joint(chances, self.noise(*(x[:, None] for x in cells)))
            chances = chances * self._likelihood(cells, row)
            yield np.log(chances.sum()), cells, (chances := chances / chances.sum())

    def _likelihood(self, cells, row):
        seen = self.seen(*cells)
        if callable(seen):
            return seen(*row)
        densities = [(d.pmf if hasattr(d, "pmf") else d.pdf)(y) for d, y in zip(seen, row) if not np.isnan(y)]
        return np.prod(densities, axis=0)

    def terms(self):
        return np.array([term for term, _, _ in self.filtered()])

    def smoothed(self):
        """The mean and the sd of each cell at each census, given all the data."""
        history, rows, found = list(self.filtered()), list(zip(*self.data.values())), []
        later = 1.0
        for t, (_, cells, chances) in reversed(list(enumerate(history))):
            posterior = chances * later / (chances * later).sum()
            means = [posterior @ x for x in cells]
            found.append([means, [np.sqrt(posterior @ (x - mean) ** 2) for x, mean in zip(cells, means)]])
            if t:
                ahead = np.broadcast_to(later * self._likelihood(cells, rows[t]), chances.shape)
                steps = [self.grid.masses(d) for d in self.noise(*(x[:, None] for x in history[t - 1][1]))]
                later = steps[0] @ ahead.reshape(len(self.grid.values), -1)
                later = later[:, 0] if len(steps) == 1 else (later * steps[1]).sum(axis=1)
        return np.array(found[::-1]).transpose(1, 0, 2)


def _table(header, rows):
    return "\n".join(",".join("" if x != x else str(x) for x in row) for row in [header, *rows]) + "\n"


def lognormal(median, sd):
    return stats.lognorm(sd, scale=median)


def negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))


def _composition(family):
    def seen(a, b):
        def density(total, first, second):
            share = 1 if np.isnan(first) else family(first, second, a, b)
            return share * (1 if np.isnan(total) else lognormal(a + b, 0.15).pdf(total))

        return density

    return seen


_TWO_STAGES = "axes: {stage: [a, b]}\n"
_TRANSITIONS = """transitions: {
    breed: {from: N, rate: {a: 0, b: f}, to: {stage: a}}, live: {from: N, rate: {a: 0.4, b: 0.6}, to: {stage: b}}}
"""
_LOGNORMAL_STAGES = (
    _TWO_STAGES
    + _TRANSITIONS
    + """parameters: {f: "lognormal(0, 1)", sd: "lognormal(log(0.2), 1)"}
    states: {"N[stage]": {initial: "lognormal(log(20), 0.3)", noise: "lognormal(log(predicted), sd)"}}
    """
)
_LOGNORMAL_STAGES_AGAIN = {
    "grid": Grid.logs(2, 200, 60),
    "first": [lognormal(20, 0.3)] * 2,
    "noise": lambda a, b: [lognormal(b, 0.2), lognormal(0.4 * a + 0.6 * b, 0.2)],
    "is_adapted": False,
    "by_stage": ["a", "b"],
}

MODELS = {
    "floored and counted, after a spin-up": SmallModel(
        """parameters: {s: "beta(2, 2)", sd: "lognormal(0, 1)", b: "lognormal(log(0.2), 1)", q: "lognormal(log(3), 1)"}
        states: {x: {initial: 0, next: s * x + 0.4, noise: "normal(predicted, sd)", floor: 0}}
        observe: {d.y: poisson(q * (x + b))}""",
        {"y": [GAP, 4, 0, 1, GAP, GAP, 9, 3, GAP]},
        Grid.floored(12, 120),
        [0.7],
        lambda x: [stats.norm(0.5 * x + 0.4, 1)],
        lambda x: [stats.poisson(3 * (x + 0.2))],
        error=0.03,
        census="end",
        spin_up=3,
    ),
    "two floored cells that mix": SmallModel(
        _TWO_STAGES
        + _TRANSITIONS
        + """parameters: {f: "lognormal(0, 1)", sd: "lognormal(log(0.6), 1)"}
        states: {"N[stage]": {initial: 1, noise: "normal(predicted, sd)", floor: 0}}
        observe: {s.y: poisson(4 * N + 0.3)}""",
        {"a": [3, 0, GAP, 9, 5, 2], "b": [6, 5, GAP, 3, GAP, 0]},
        Grid.floored(7, 50),
        [1, 1],
        lambda a, b: [stats.norm(b, 0.6), stats.norm(0.4 * a + 0.6 * b, 0.6)],
        lambda a, b: [stats.poisson(4 * a + 0.3), stats.poisson(4 * b + 0.3)],
        error=0.05,
        by_stage=["a", "b"],
    ),
    "floored, with two series of other families": SmallModel(
        """parameters: {s: "beta(2, 2)", sd: "lognormal(0, 1)", size: "lognormal(log(5), 1)"}
        states: {x: {initial: "uniform(0, 4)", next: s * x + 0.4, noise: "normal(predicted, sd)", floor: 0}}
        observe: {d.y: "negative_binomial(3 * x + 0.2, size)", d.z: "student_t(4, x, 0.3)"}""",
        {"y": [5, 4, 0, 1, GAP, GAP, 9], "z": [2.1, GAP, -0.2, 2.5, GAP, 0.7, GAP]},
        Grid(np.append(0, (np.arange(1200) + 0.5) / 100), np.append(0, np.full(1200, 0.01)), floor=True),
        [stats.uniform(0, 4)],
        lambda x: [stats.norm(0.5 * x + 0.4, 1)],
        lambda x: [negative_binomial(3 * x + 0.2, 5), stats.t(4, x, 0.3)],
        error=0.05,
    ),
    "lognormal Ricker, counted precisely from a vague start": SmallModel(
        """parameters: {r: "normal(0.8, 1)", sd: "lognormal(log(0.25), 1)"}
        states: {x: {initial: "lognormal(2, 3)", next: x * exp(r * (1 - x / 100)),
        noise: "lognormal(log(predicted), sd)"}}
        observe: {d.y: poisson(10 * x)}""",
        {"y": [410, 720, GAP, 1250, 830, GAP, GAP, 1010]},
        Grid.logs(10, 500, 600),
        [lognormal(np.exp(2), 3)],
        lambda x: [lognormal(x * np.exp(0.8 * (1 - x / 100)), 0.25)],
        lambda x: [stats.poisson(10 * x)],
        error=0.05,
    ),
    "Poisson numbers, seen in part": SmallModel(
        """parameters: {r: "lognormal(log(0.7), 1)", p: "beta(2, 2)"}
        states: {N: {initial: poisson(6), next: r * N + 2, noise: poisson(predicted)}}
        observe: {d.y: "binomial(N, p)", d.z: "binomial(N, p)"}""",
        {"y": [2, 5, GAP, 0, 1, 6], "z": [4, 3, GAP, 1, GAP, 4]},
        Grid.counts(60),
        [stats.poisson(6)],
        lambda n: [stats.poisson(0.7 * n + 2)],
        lambda n: [stats.binom(n, 0.5)] * 2,
        error=0.03,
    ),
    "large negative binomial numbers": SmallModel(
        """parameters: {r: "lognormal(log(0.7), 1)", size: "lognormal(log(30), 1)"}
        states: {N: {initial: 300, next: r * N + 90, noise: "negative_binomial(predicted, size)"}}
        observe: {d.y: "lognormal(log(N), 0.1)"}""",
        {"y": [350, GAP, 240, 270, 390]},
        Grid(np.arange(1.0, 1000)),
        [300],
        lambda n: [negative_binomial(0.7 * n + 90, 30)],
        lambda n: [lognormal(n, 0.1)],
        error=0.03,
        census="end",
    ),
    "binomial survivors": SmallModel(
        """parameters: {s: "beta(2, 2)", sd: "lognormal(log(2), 1)"}
        values: {s: 0.8}
        states: {N: {initial: 60, next: s * N, noise: "binomial(N, s)"}}
        observe: {d.y: "normal(N, sd)"}""",
        {"y": [50.5, 36, GAP, 26, 17.2, 16]},
        Grid.counts(60),
        [60],
        lambda n: [stats.binom(n, 0.8)],
        lambda n: [stats.norm(n, 2)],
        error=0.05,
        census="end",
    ),
    "a patch that is occupied or not": SmallModel(
        """parameters: {stay: "beta(2, 2)", p: "beta(2, 2)"}
        values: {stay: 0.8}
        states: {z: {initial: bernoulli(0.6), next: stay * z + 0.2 * (1 - z), noise: bernoulli(predicted)}}
        observe: {d.y: bernoulli(p * z)}""",
        {"y": [0, 1, GAP, 0, 0, 1, 1]},
        Grid.counts(1),
        [stats.bernoulli(0.6)],
        lambda z: [stats.bernoulli(0.2 + 0.6 * z)],
        lambda z: [stats.bernoulli(0.5 * z)],
        error=1e-5,
    ),
    "gamma noise": SmallModel(
        """parameters: {r: "lognormal(log(3), 1)", shape: "lognormal(log(12), 1)"}
        states: {x: {initial: "gamma(4, 0.4)", next: r * x / (1 + x / 5), noise: "gamma(shape, shape / predicted)"}}
        observe: {d.y: poisson(2 * x)}""",
        {"y": [12, 25, GAP, 14, 30, 21]},
        Grid.logs(0.05, 80, 200),
        [stats.gamma(4, scale=2.5)],
        lambda x: [stats.gamma(12, scale=3 * x / (1 + x / 5) / 12)],
        lambda x: [stats.poisson(2 * x)],
        error=0.05,
    ),
    "truncated normal noise": SmallModel(
        """parameters: {s: "beta(2, 2)", sd: "lognormal(log(2), 1)"}
        states: {x: {initial: 5, next: s * x + 3, noise: "truncate(normal(predicted, sd), 0, 12)"}}
        observe: {d.y: "gamma(10, 10 / x)"}""",
        {"y": [4.2, 7.5, GAP, 5.1, 3.9]},
        Grid(*legendre(0, 12, 100)),
        [5],
        lambda x: [stats.truncnorm(-(0.5 * x + 3) / 2, (9 - 0.5 * x) / 2, 0.5 * x + 3, 2)],
        lambda x: [stats.gamma(10, scale=x / 10)],
        error=0.1,
        census="end",
    ),
    "a total of Poisson stages": SmallModel(
        _TWO_STAGES
        + _TRANSITIONS
        + """parameters: {f: "lognormal(0, 1)", sd: "lognormal(log(3), 1)"}
        states: {"N[stage]": {initial: poisson(12), noise: poisson(predicted)}}
        observe: {d.y: "normal(sum(N, stage), sd)"}""",
        {"y": [27, 21, GAP, 30, 24, 17]},
        Grid.counts(55),
        [stats.poisson(12)] * 2,
        lambda a, b: [stats.poisson(b), stats.poisson(0.4 * a + 0.6 * b)],
        lambda a, b: [stats.norm(a + b, 3)],
        error=0.05,
        is_adapted=False,
    ),
    "one stage counted, and the total": SmallModel(
        _TWO_STAGES
        + _TRANSITIONS
        + """parameters: {f: "lognormal(0, 1)", p: "beta(2, 2)"}
        states: {"N[stage]": {initial: poisson(12), noise: poisson(predicted)}}
        observe: {d.y: "poisson(0.8 * sum(N, stage))", d.z: "binomial(N[b], p)"}""",
        {"y": [22, GAP, GAP, 25, 18, 14], "z": [5, 8, GAP, GAP, 7, 3]},
        Grid.counts(55),
        [stats.poisson(12)] * 2,
        lambda a, b: [stats.poisson(b), stats.poisson(0.4 * a + 0.6 * b)],
        lambda a, b: [stats.poisson(0.8 * (a + b)), stats.binom(b, 0.5)],
        error=0.05,
    ),
    "a total and a multinomial sample": SmallModel(
        _LOGNORMAL_STAGES + """observe: {d.total: "lognormal(log(sum(N, stage)), 0.15)", s.y: multinomial(N)}""",
        {"total": [45, 38, GAP, 52, 41], "a": [12, 20, GAP, 9, 17], "b": [18, 10, GAP, 16, 13]},
        seen=_composition(lambda first, second, a, b: stats.binom(first + second, a / (a + b)).pmf(first)),
        error=0.05,
        **_LOGNORMAL_STAGES_AGAIN,
    ),
    "a total and Dirichlet shares": SmallModel(
        _LOGNORMAL_STAGES
        + """observe: {d.total: "lognormal(log(sum(N, stage)), 0.15)", s.y: "dirichlet(30 * N / sum(N, stage))"}""",
        {"total": [45, 38, GAP, 52, 41], "a": [0.4, 0.65, GAP, 0.35, 0.55], "b": [0.6, 0.35, GAP, 0.65, 0.45]},
        seen=_composition(lambda first, second, a, b: stats.beta(30 * a / (a + b), 30 * b / (a + b)).pdf(first)),
        error=0.05,
        **_LOGNORMAL_STAGES_AGAIN,
    ),
}
