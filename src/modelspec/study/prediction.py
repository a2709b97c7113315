"""What a fit says of the states, the outputs and the observations."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from modelspec.formula.distributions import Distribution, Multinomial, Univariate
from modelspec.graph.algebra import log, total
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Node
from modelspec.inference.estimate import Estimate
from modelspec.inference.paths import Replay, Run
from modelspec.inference.sampling import evenly
from modelspec.inference.smoothing import Smoother
from modelspec.model.forms.linear_gaussian import is_linear_gaussian
from modelspec.model.parts import Model, Observation
from modelspec.model.point import Point, point_of
from modelspec.study import frames
from modelspec.study.simulation import Recorded, drawn, outputs_of, states_of

if TYPE_CHECKING:
    import pandas as pd

DRAWS = 200
_SUMMARY = ("estimate", "sd", "lower", "upper")


def expected(observation: Observation) -> Node:
    """An observation's mean; for a composition, on the scale that it is given in."""
    distribution: Distribution = observation.distribution
    if isinstance(distribution, Multinomial):
        return distribution.shares * total(observation.observed, [distribution.along])
    return distribution.mean()


class Prediction:
    """Estimates are at the optimum for `mle` and `laplace`, and posterior means otherwise."""

    def __init__(self, model: Model, estimate: Estimate, seed: int = 1, replay: Replay | None = None) -> None:
        self.model, self.estimate, self.seed, self._replay = model, estimate, seed, replay

    @property
    def replay(self) -> Replay:
        self._replay = self._replay or Replay(self.model, noise=False)
        return self._replay

    @cached_property
    def smoother(self) -> Smoother | None:
        return Smoother(self.model) if is_linear_gaussian(self.model) else None

    def point(self, draw: int) -> Point:
        return point_of(self.model, dict(zip(self.estimate.names, self.estimate.flat_draws[draw])))

    def runs(self, count: int = DRAWS) -> Iterator[Run]:
        """Joint draws of the parameters and the states."""
        estimate, random = self.estimate, np.random.default_rng([self.seed, 9])
        if estimate.paths:
            for i in evenly(len(estimate.path_draws), count):
                yield Run(
                    self.model,
                    self.point(int(estimate.path_draws[i])),
                    {name: paths[i] for name, paths in estimate.paths.items()},
                )
            return
        for draw in evenly(len(estimate.flat_draws), count):
            point = self.point(draw)
            yield (
                Run(self.model, point, self.smoother.path(point, random)) if self.smoother else self.replay.run(point)
            )

    @cached_property
    def _draws(self) -> list[Run]:
        return list(self.runs())

    @cached_property
    def best(self) -> Run | None:
        """The run at the optimum, with smoothed states."""
        if self.estimate.method not in ("mle", "laplace") or self.estimate.paths:
            return None
        point = point_of(self.model, self.estimate.point)
        return Run(self.model, point, self.smoother.mean_path(point)) if self.smoother else self.replay.run(point)

    def _summary(self, of: Callable[[Run], Recorded], label: str) -> pd.DataFrame:
        draws, best, blocks = [of(run) for run in self._draws], self.best and of(self.best), []
        for name, (axes, _) in draws[0].items():
            values = np.array([each[name][1] for each in draws])
            with np.errstate(all="ignore"):
                columns = (
                    best[name][1] if best else values.mean(axis=0),
                    values.std(axis=0),
                    *np.quantile(values, [0.025, 0.975], axis=0),
                )
            blocks.append(frames.table(self.model, axes, dict(zip(_SUMMARY, columns))))
            blocks[-1].insert(0, label, name, allow_duplicates=True)
        return frames.stacked(blocks, _SUMMARY)

    def states(self) -> pd.DataFrame:
        return self._summary(states_of, "state")

    def outputs(self) -> pd.DataFrame:
        return self._summary(outputs_of, "output")

    def fitted(self) -> pd.DataFrame:
        """Each observed value beside its mean, that mean's interval, and the interval of a new observation."""
        random, blocks = np.random.default_rng([self.seed, 10]), []
        residuals = self.smoother.residuals(point_of(self.model, self.estimate.point)) if self.smoother else {}
        for observation in self.model.observations:
            axes, node = observation.axes, expected(observation)
            means = np.array([run.value(node, axes) for run in self._draws])
            new = np.array([drawn(run, observation, random) for run in self._draws])
            if isinstance(observation.distribution, Multinomial):
                along = axes.index(observation.distribution.along) + 1
                new = new / new.sum(axis=along, keepdims=True) * means.sum(axis=along, keepdims=True)
            columns = {
                "observed": evaluate_on(observation.observed, axes),
                "fitted": self.best.value(node, axes) if self.best else means.mean(axis=0),
            }
            with np.errstate(all="ignore"):
                columns |= dict(zip(("lower", "upper"), np.quantile(means, [0.025, 0.975], axis=0)))
                columns |= dict(zip(("new_lower", "new_upper"), np.quantile(new, [0.025, 0.975], axis=0)))
            if observation.name in residuals:
                columns["one_step_residual"] = residuals[observation.name]
            blocks.append(frames.table(self.model, axes, columns, observation.counted))
            blocks[-1].insert(0, "observation", observation.name, allow_duplicates=True)
        return frames.stacked(
            blocks, ("observed", "fitted", "lower", "upper", "new_lower", "new_upper", "one_step_residual")
        )

    def r_squared(self) -> float:
        """The squared correlation of the data with what was predicted from the states one step before.

        Lognormal data are compared as logs. With several observations, it is the mean of theirs.
        """
        runs: Sequence[Run] = [self.best] if self.best else list(self.runs(100 if self.model.latent else 20))
        runs = [run.expected() for run in runs] if self.model.latent else runs
        shares = []
        for observation in self.model.observations:
            distribution, axes = observation.distribution, observation.axes
            gaussian = distribution.gaussian() if isinstance(distribution, Univariate) else None
            y, mean = (
                (log(observation.observed), gaussian[1])
                if gaussian and gaussian[0]
                else (observation.observed, expected(observation))
            )
            with np.errstate(all="ignore"):
                pairs = np.array([evaluate_on(y, axes), np.mean([run.value(mean, axes) for run in runs], axis=0)])[
                    :, observation.counted
                ]
                if pairs.shape[1] > 2 and np.ptp(pairs[0]) > 0:
                    shares.append(float(np.corrcoef(pairs)[0, 1] ** 2) if np.ptp(pairs[1]) != 0 else 0.0)
        return float(np.mean(shares)) if shares else np.nan
