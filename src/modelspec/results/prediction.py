"""What a fit says of the states, the outputs and the observations."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from modelspec.equations.point import Point, point_of
from modelspec.formula.distributions import Distribution, Univariate
from modelspec.graph.algebra import log
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array, Axes, Mask, Node, Variable, cells
from modelspec.graph.structure import is_linear
from modelspec.inference.estimate import Estimate
from modelspec.inference.intervals import equal_tailed, of_normal_mixture
from modelspec.inference.methods import METHODS
from modelspec.inference.optimisation.gaussian import Z95
from modelspec.inference.sampling import evenly
from modelspec.likelihoods.forward.network import has_discrete_quantities
from modelspec.likelihoods.guides import gaussian_of
from modelspec.likelihoods.protocol import EffectSmoother, Likelihood, Marginal, Smoother
from modelspec.likelihoods.simulator import Run, Simulator
from modelspec.likelihoods.table import smoother_of
from modelspec.model.parts import Model, Observation, State, output_axes
from modelspec.results import frames
from modelspec.results.outputs import output_draws
from modelspec.results.run_values import Recorded, expected, outputs_of, replicated, states_of

if TYPE_CHECKING:
    import pandas as pd

DRAWS = 200
BRIEF_CELLS = 50
_SUMMARY = ("estimate", "sd", "lower", "upper")
_FITTED = ("observed", "fitted", "lower", "upper", "new_lower", "new_upper", "one_step_residual")

# By name: the axes, and the columns of `_SUMMARY`.
Summaries = dict[str, tuple[Axes, list[Array]]]


class Prediction:
    """The states, outputs and fitted values that follow from a fit, with their intervals.

    Estimates are at the optimum for a method that optimises, and posterior means otherwise.
    """

    def __init__(self, model: Model, estimate: Estimate, seed: int = 1, likelihood: Likelihood | None = None) -> None:
        self.model = model
        self.estimate = estimate
        self.seed = seed
        self._likelihood = likelihood
        self._outputs: Summaries = {}

    @cached_property
    def smoother(self) -> Smoother | None:
        """What gives the states from the data and the parameters; None if only the fit's kept paths do."""
        return (self._likelihood and self._likelihood.smoother()) or smoother_of(self.model)

    def point(self, draw: int) -> Point:
        """The parameters at one draw, counted through all the chains."""
        return point_of(self.model, dict(zip(self.estimate.names, self.estimate.flat_draws[draw])))

    def runs(self, count: int = DRAWS) -> Iterator[Run]:
        """Joint draws of the parameters and the states."""
        estimate = self.estimate
        random = np.random.default_rng([self.seed, 9])
        for i in evenly(len(estimate.path_draws if estimate.paths else estimate.flat_draws), count):
            yield self.run(i, random)

    def run(self, i: int, random: np.random.Generator) -> Run:
        """One joint draw: the `i`th of those whose paths the fit kept, or of all if it kept none."""
        estimate = self.estimate
        if estimate.paths:
            paths = {name: values[i] for name, values in estimate.paths.items()}
            return Run(self.model, self.point(int(estimate.path_draws[i])), paths)
        assert self.smoother
        point = self.point(i)
        return Run(self.model, point, self.smoother.path(point, random))

    @cached_property
    def _draws(self) -> list[Run]:
        return list(self.runs())

    @cached_property
    def best(self) -> Run | None:
        """The run at the optimum, with smoothed states; None for a fit that was sampled."""
        point = point_of(self.model, self.estimate.point)
        if self.estimate.best_path:
            return Run(self.model, point, self.estimate.best_path)
        if not METHODS[self.estimate.method].optimises or self.estimate.paths or not self.smoother:
            return None
        return Run(self.model, point, self.smoother.mean_path(point))

    @cached_property
    def _discrete(self) -> list[Variable]:
        """The variables of the quantities that are summed out, and of the states that may follow from them."""
        if not (has_discrete_quantities(self.model) and isinstance(self.smoother, EffectSmoother)):
            return []
        return [*(unknown.variable for unknown in self.model.discrete_effects), *self.model.variables]

    def _best_for(self, node: Node) -> Run | None:
        """`best`, if that gives an estimate of `node`. Otherwise the mean of the draws must serve.

        It holds discrete quantities at their means, and `N > 0` at the mean of N is not the chance of that.
        """
        return self.best if is_linear([node], self._discrete) else None

    def _best_outputs(self) -> Recorded:
        outputs = self.model.outputs
        best = outputs_of(self.best) if self.best else {}
        return {name: values for name, values in best.items() if self._best_for(outputs[name].node)}

    def _table(self, label: str, best: Recorded, summaries: Summaries) -> pd.DataFrame:
        """`summaries` as one table, with their names under `label`. The estimates that `best` has replace the means."""
        blocks = []
        for name, (axes, (mean, *spread)) in summaries.items():
            columns = dict(zip(_SUMMARY, (best[name][1] if name in best else mean, *spread)))
            blocks.append(frames.table(self.model, axes, columns))
            blocks[-1].insert(0, label, name, allow_duplicates=True)
        return frames.stacked(blocks, _SUMMARY)

    def _from_draws(self, of: Callable[[Run], Recorded]) -> Summaries:
        """Summaries, over the drawn runs, of what `of` reads from a run."""
        draws = [of(run) for run in self._draws]
        return {name: (axes, _of_draws([each[name][1] for each in draws])) for name, (axes, _) in draws[0].items()}

    def _smoothed_states(self) -> Summaries | None:
        """Summaries of the states as mixtures of normals, one for each draw of the parameters; None if they are not."""
        if self.estimate.paths or not self.smoother:
            return None
        draws = evenly(len(self.estimate.flat_draws), DRAWS if self.estimate.names else 1)
        marginals = []
        for draw in draws:
            each = self.smoother.marginals(self.point(draw))
            if each is None:
                return None
            marginals.append(each)
        return {
            state.name: (state.variable.axes, _of_mixture([each[state.name] for each in marginals]))
            for state in self.model.visible_states
        }

    def _discrete_states(self) -> Summaries:
        """Given the parameters their probabilities are exact, so only the parameters need be drawn."""
        if not (self._discrete and self.smoother):
            return {}
        found = self.smoother.summaries([self.point(i) for i in evenly(len(self.estimate.flat_draws), DRAWS)])
        return {s.name: (s.variable.axes, found[s.name]) for s in self.model.visible_states if s.name in found}

    def states(self) -> pd.DataFrame:
        """The estimate, sd and interval of each cell of each state."""
        summaries = (self._smoothed_states() or self._from_draws(states_of)) | self._discrete_states()
        best = states_of(self.best) if self.best else {}
        for state in self.model.visible_states:
            sd = self.estimate.standard_errors.get(state.name)
            if sd is not None:
                axes, (mean, _, *interval) = summaries[state.name]
                interval = _wald_interval(state, best[state.name][1], sd) or interval
                summaries[state.name] = (axes, [mean, sd, *interval])
        return self._table("state", best, summaries)

    def outputs(self) -> pd.DataFrame:
        """The estimate, sd and interval of each cell of each output."""
        return self._table("output", self._best_outputs(), self._output_summaries(list(self.model.outputs)))

    def brief_outputs(self) -> dict[str, dict[str, float]]:
        """The summary of each cell of the outputs that are small enough to print, by a name such as `biomass[2001]`."""
        model = self.model
        found = {}
        small = [name for name, output in model.outputs.items() if cells(output_axes(model, output)) <= BRIEF_CELLS]
        best = self._best_outputs() if small else {}
        for name, (axes, (mean, *spread)) in self._output_summaries(small).items():
            columns = [best[name][1] if name in best else mean, *spread]
            labels = itertools.product(*(model.dimension(axis).labels for axis in axes))
            for cell, *values in zip(labels, *(column.ravel().tolist() for column in columns)):
                found[f"{name}[{','.join(cell)}]" if cell else name] = dict(zip(_SUMMARY, values))
        return found

    def _output_summaries(self, names: Sequence[str]) -> Summaries:
        """Summaries of these outputs. A cell that follows from a parameter which nothing estimates has no sd or
        interval.
        """
        if missing := [name for name in names if name not in self._outputs]:
            arbitrary = self._arbitrary_outputs()
            for name, (axes, draws) in output_draws(self.model, self.estimate, missing, self.runs).items():
                mean, sd, *interval = _of_draws(draws)
                spread = [self.estimate.standard_errors.get(name, sd), *interval]
                self._outputs[name] = (axes, [mean, *(np.where(arbitrary.get(name, False), np.nan, x) for x in spread)])
        return {name: self._outputs[name] for name in names}

    def _arbitrary_outputs(self) -> dict[str, Mask]:
        """The cells of each output that change with the parameters that were held at their starting values."""
        if not self.estimate.held:
            return {}
        points = (self.estimate.point, self.estimate.point_with_held_moved())
        simulator = Simulator(self.model, noise=False)
        before, after = (outputs_of(simulator.run(point_of(self.model, point))) for point in points)
        return {name: values != after[name][1] for name, (_, values) in before.items()}

    def fitted(self) -> pd.DataFrame:
        """Each observed value beside its mean, that mean's interval, and the interval of a new observation."""
        random = np.random.default_rng([self.seed, 10])
        blocks = []
        residuals = self.smoother.residuals(point_of(self.model, self.estimate.point)) if self.smoother else {}
        for observation in self.model.observations:
            columns = dict(zip(_FITTED, self._fitted(observation, random)))
            if observation.name in residuals:
                columns["one_step_residual"] = residuals[observation.name]
            blocks.append(frames.table(self.model, observation.axes, columns, observation.counted))
            blocks[-1].insert(0, "observation", observation.name, allow_duplicates=True)
        return frames.stacked(blocks, _FITTED)

    def _fitted(self, observation: Observation, random: np.random.Generator) -> list[Array]:
        """The columns of `_FITTED` for one observation, but for the residuals."""
        axes = observation.axes
        node = expected(observation)
        means = np.array([run.value(node, axes) for run in self._draws])
        new = np.array([replicated(run, observation, random) for run in self._draws])
        with np.errstate(all="ignore"):
            intervals = [*equal_tailed(means), *equal_tailed(new)]
        best = self._best_for(node)
        fitted = best.value(node, axes) if best else means.mean(axis=0)
        return [evaluate_on(observation.observed, axes), fitted, *intervals]

    def r_squared(self) -> float:
        """The squared correlation of the data with what was predicted from the smoothed states of the step before.

        Those states have seen all the data, so this is no measure of forecasts, which tend to do worse.
        Lognormal data are compared as logs. With several observations, it is the mean of theirs.
        """
        means = [expected(observation) for observation in self.model.observations]
        is_hidden = self.model.latent or self._discrete
        runs = (
            [self.best] if self.best and all(map(self._best_for, means)) else list(self.runs(100 if is_hidden else 20))
        )
        if self.model.latent:
            runs = [run.expected() for run in runs]
        each = [self._r_squared(observation, runs) for observation in self.model.observations]
        defined = [value for value in each if value is not None]
        return float(np.mean(defined)) if defined else np.nan

    def _r_squared(self, observation: Observation, runs: Sequence[Run]) -> float | None:
        """The squared correlation for one observation; None if its data are too few, or all alike."""
        clock = self.model.clock
        axes = observation.axes
        counted = observation.counted.copy()
        if clock.census == "start" and clock.axis in axes and self._random_start:
            counted[0] = False  # no step predicts the initial state, which is fitted to these very data
        observed, mean = on_the_scale_of_errors(observation)
        y = evaluate_on(observed, axes)[counted]
        if len(y) < 3 or not np.ptp(y):
            return None
        with np.errstate(all="ignore"):
            predicted = np.mean([run.value(mean, axes)[counted] for run in runs], axis=0)
            weights = None if observation.weights is None else observation.weights[counted]
            covariance = np.cov(y, predicted, aweights=weights)
            return float(covariance[0, 1] ** 2 / covariance.diagonal().prod()) if np.ptp(predicted) else 0.0

    @property
    def _random_start(self) -> bool:
        return any(isinstance(state.initial, Distribution) for state in self.model.states)


def on_the_scale_of_errors(observation: Observation) -> tuple[Node, Node]:
    """What was observed, and its mean; for lognormal data, as logs."""
    distribution = observation.distribution
    if isinstance(distribution, Univariate) and (gaussian := distribution.gaussian()) and gaussian[0]:
        return log(observation.observed), gaussian[1]
    return observation.observed, expected(observation)


def _wald_interval(state: State, estimate: Array, sd: Array) -> list[Array] | None:
    """The 95% interval of a state that is normal or lognormal; None for any other."""
    if not (gaussian := gaussian_of(state.noise)):
        return None
    if not gaussian[0]:
        return [estimate - Z95 * sd, estimate + Z95 * sd]
    factor = np.exp(Z95 * sd / np.where(estimate > 0, estimate, 1))
    return [estimate / factor, estimate * factor]


def _of_draws(draws: Sequence[Array] | Array) -> list[Array]:
    """The mean, the sd and the 95% interval."""
    values = np.asarray(draws)
    with np.errstate(all="ignore"):
        return [values.mean(axis=0), values.std(axis=0), *equal_tailed(values)]


def _of_mixture(parts: Sequence[Marginal]) -> list[Array]:
    """The mean, the sd and the 95% interval of an equal mixture."""
    means = np.array([part.mean for part in parts])
    sds = np.array([part.sd for part in parts])
    with np.errstate(all="ignore"):
        ends = list(of_normal_mixture(means, sds))
        if parts[0].on_log:
            means = np.exp(means + sds**2 / 2)
            ends = list(np.exp(ends))
            sds = means * np.sqrt(np.expm1(sds**2))
        return [means.mean(axis=0), np.sqrt((sds**2).mean(axis=0) + means.var(axis=0)), *ends]
