"""Process and observation variance on one scale, that of log abundance, so that any two models can be compared.

A lognormal has its own, sdlog^2. Noise on a state that is a logarithm has its variance, and noise on a count has
log(1 + CV^2). Any other observation y has var(y) / (d E[y] / d log N)^2, by the delta method. Where a variance differs
among classes or steps, the median is given.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from modelspec.analysis.findings import Findings
from modelspec.analysis.growth.drift import log_abundances
from modelspec.equations.point import Point
from modelspec.equations.state_scale import StateScale, state_scale
from modelspec.formula.distributions import Distribution, MultivariateNormal, Univariate
from modelspec.formula.zero_inflation import ZeroInflated
from modelspec.graph.algebra import diagonal
from modelspec.graph.evaluate import Values, evaluate_on
from modelspec.graph.nodes import Array, Axes, Node, constant, depends_on
from modelspec.likelihoods.simulator import Paths, Run, Simulator
from modelspec.model.parts import Model, Observation, State

PROCESS, OBSERVATION = "process_variance", "observation_variance"
_NUDGE = 1e-4
_VARIANCES: dict[str, Callable[..., Array]] = {
    "student_t": lambda df, mean, sd: np.where(df > 2, sd**2 * df / (df - 2), np.inf),
    "poisson": lambda mean: mean,
    "negative_binomial": lambda mean, size: mean + mean**2 / size,
    "bernoulli": lambda p: p * (1 - p),
    "binomial": lambda n, p: n * p * (1 - p),
    "beta_binomial": lambda n, mean, size: n * mean * (1 - mean) * (1 + (n - 1) / (1 + size)),
    "discrete_uniform": lambda lo, hi: ((hi - lo + 1) ** 2 - 1) / 12,
}


class Variances:
    """Works out one model's process and observation variances.

    They are taken along `paths`, the states as fitted; without those, along the noise-free path.
    """

    def __init__(self, model: Model, paths: Paths | None = None) -> None:
        self.model = model
        self.paths = paths
        self.noisy = [state for state in model.states if state.noise]
        self.observations = [
            each
            for each in model.observations
            if isinstance(each.distribution, Univariate | MultivariateNormal)
            and each.planned.any()
            and any(depends_on(node, model.variables) for node in each.distribution.nodes)
        ]
        self.logarithms = set() if state_scale(model) is StateScale.OWN else log_abundances(model)

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self.model, noise=False)

    def find(self, point: Point, found: Findings) -> None:
        """Adds both, per step and per observation, to what has been found."""
        needs_states = any(self._needs_states(state.noise, state.name in self.logarithms) for state in self.noisy)
        needs_states |= any(self._needs_states(each.distribution, False) for each in self.observations)
        paths = self.paths or (self._simulator.run(point).paths if needs_states else {})
        entering = {**point, **{s.variable: paths[s.name][:-1] for s in self.model.states if paths}}
        seen = Run(self.model, point, paths).known if paths else point
        with np.errstate(all="ignore"):
            process = [self._process(state, entering) for state in self.noisy]
            observed = [self._observation(each, seen) for each in self.observations]
        _add_median(found, PROCESS, process, "no state has `noise`")
        _add_median(found, OBSERVATION, observed, "no abundance is observed")

    def _needs_states(self, distribution: Distribution | None, is_logarithm: bool) -> bool:
        """Whether a distribution's variance on the log scale depends on the states."""
        assert distribution
        sdlog = _sdlog(distribution)
        spread = sdlog or (distribution.args[-1] if is_logarithm and distribution.name == "normal" else None)
        return spread is None or depends_on(spread, self.model.variables)

    def _process(self, state: State, known: Values) -> Array:
        noise = state.noise
        axes = state.variable.axes
        if not isinstance(noise, Univariate | MultivariateNormal):
            return np.zeros(0)
        if state.name in self.logarithms:
            return _variance(noise, axes, known)
        if sdlog := _sdlog(noise):
            return evaluate_on(sdlog, axes, known) ** 2
        return np.log1p(_variance(noise, axes, known) / evaluate_on(noise.mean(), axes, known) ** 2)

    def _observation(self, observation: Observation, known: Values) -> Array:
        distribution = observation.distribution
        axes = observation.axes
        cells = observation.counted if observation.counted.any() else observation.planned
        if sdlog := _sdlog(distribution):
            return evaluate_on(sdlog, axes, known)[cells] ** 2
        above, below = (evaluate_on(distribution.mean(), axes, self._scaled(known, by)) for by in (_NUDGE, -_NUDGE))
        slope = (above - below) / (2 * _NUDGE)  # d E[y] / d log N
        return (_variance(distribution, axes, known) / slope**2)[cells]

    def _scaled(self, known: Values, log_factor: float) -> Values:
        """`known`, with every abundance multiplied by exp(log_factor)."""
        changed = dict(known)
        for state in self.model.visible_states:
            if state.name in self.logarithms:
                changed[state.variable] = known[state.variable] + log_factor
            elif state.name in self.model.counts or not self.model.counts:
                changed[state.variable] = known[state.variable] * math.exp(log_factor)
        return changed


def _sdlog(distribution: Distribution) -> Node | None:
    """The sd of a lognormal's logarithm; None for any other distribution."""
    gaussian = distribution.gaussian() if isinstance(distribution, Univariate) else None
    return gaussian[2] if gaussian and gaussian[0] else None


def _variance(distribution: Distribution, axes: Axes, known: Values) -> Array:
    """A distribution's variance in each cell: in closed form, or else by quadrature."""
    if isinstance(distribution, MultivariateNormal):
        return evaluate_on(diagonal(distribution.covariance(), distribution.along), axes, known)
    assert isinstance(distribution, Univariate)
    if distribution.name == "normal" and (gaussian := distribution.gaussian()):  # its mean need not be known
        return evaluate_on(gaussian[2], axes, known) ** 2
    if isinstance(distribution, ZeroInflated):  # the variance within its two parts, and that between them
        counts = distribution.inflated
        extra, mean, scale = (
            evaluate_on(x, axes, known) for x in (distribution.args[0], counts.mean(), distribution.scale)
        )
        return np.asarray(scale**2 * (1 - extra) * (_variance(counts, axes, known) + extra * mean**2))
    if distribution.name in _VARIANCES and not distribution.truncated:
        arguments = (evaluate_on(node, axes, known) for node in distribution.args)
        return _VARIANCES[distribution.name](*arguments) * evaluate_on(distribution.scale, axes, known) ** 2
    scores, weights = np.polynomial.hermite_e.hermegauss(15)
    values = np.array([evaluate_on(distribution.quantile(constant(score)), axes, known) for score in scores])
    return np.asarray(np.average((values - np.average(values, 0, weights)) ** 2, 0, weights))


def _add_median(found: Findings, name: str, parts: Sequence[Array], why_none: str) -> None:
    """Adds the median of the finite values to `found`, or the reason that there is none."""
    values = np.concatenate([np.zeros(0), *(part.ravel() for part in parts)])
    if np.isfinite(values).any():
        found.measures[name] = float(np.median(values[np.isfinite(values)]))
    else:
        found.mark_undefined("it has no finite value on the scale of log abundance" if parts else why_none, name)
