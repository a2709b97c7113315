"""Running the particle filter: likelihood estimates, their error, and paths of the states."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from modelspec.compiler.program import Program
from modelspec.equations.trajectory import Bind
from modelspec.errors import ComputationError
from modelspec.graph.algebra import ZERO, fill
from modelspec.graph.nodes import Array, Integers, Node, Variable, cells
from modelspec.likelihoods.particles.generations import FilterGraph
from modelspec.likelihoods.simulator import Paths
from modelspec.model.parts import Model

_LOG_MEAN_WEIGHT, _EFFECTIVE_SIZE = -2, -1  # the columns of a generation's summary that follow its ancestors


class ParticleFilter:
    """A compiled particle filter. A run is a function of its seeds and of a position, which is `inputs` end to end.

    `extra` is any number to compute alongside, such as the log prior. Only with `paths` are the particles of every
    step kept. `kind` says how the particles are drawn.
    """

    def __init__(
        self,
        model: Model,
        bind: Bind,
        inputs: Sequence[Variable],
        particles: int,
        extra: Node = ZERO,
        paths: bool = False,
        kind: type[FilterGraph] = FilterGraph,
    ) -> None:
        self.model = model
        self.particles = particles
        self._extra = extra
        self._graph = graph = kind(model, bind, particles, whole_path=paths)
        self.populations = cells(graph.apart)
        self._drawn = {
            state: (
                fill(graph.first.drawn[state.name], [*state.axes, graph.particle]),
                fill(graph.later.drawn[state.name], [*state.variable.axes, graph.particle]),
            )
            for state in (model.states if paths else ())
        }
        outputs = [graph.first.summary, graph.later.summary, graph.by_time, graph.static, extra]
        outputs += itertools.chain(*self._drawn.values())
        if paths and graph.later.parents:
            outputs.append(graph.later.parents)
        self._program = Program(outputs, [*inputs, graph.seeds], graph.loops)
        self._cells = self._program.positions([*inputs, graph.seeds])
        self._tape = self._program.forward()
        self._run = self._tape.bound(self._program.workspace)

    def copy(self) -> Self:
        """The same filter, for another thread."""
        twin = copy.copy(self)
        twin._program = self._program.copy()
        twin._run = self._tape.bound(twin._program.workspace)
        return twin

    def seeds(self, random: np.random.Generator) -> Integers:
        return random.integers(2**50, size=self.populations)

    def terms(self, position: Array, seeds: Integers) -> Array:
        """Estimates of each step's log predictive density; then, if there is any, that of the timeless data."""
        graph = self._graph
        self._program.workspace[self._cells] = np.concatenate([position, seeds])
        self._run()
        terms = self._program.value(graph.by_time).copy()
        log_weights = self._by_census(_LOG_MEAN_WEIGHT).sum(axis=1)
        terms[: len(log_weights)] += log_weights
        if graph.static is not ZERO:
            terms = np.append(terms, self._program.value(graph.static))
        return np.where(np.isfinite(terms), terms, -np.inf)

    @property
    def extra(self) -> float:
        """The value of `extra` in the last run."""
        return float(self._program.value(self._extra))

    def log_density(self, position: Array, seeds: Integers) -> float:
        """The estimate of the log-likelihood, plus `extra`."""
        total = float(self.terms(position, seeds).sum()) + self.extra
        return total if math.isfinite(total) else -math.inf

    def replicates(self, position: Array, random: np.random.Generator, count: int) -> Array:
        """The terms of several independent runs, a row for each."""
        return np.array([self.terms(position, self.seeds(random)) for _ in range(count)])

    def parts(self) -> Array:
        """The last run's log-likelihood in independent parts: each population's weights, and then all the rest."""
        graph = self._graph
        rest = self._program.value(graph.by_time).sum() + self._program.value(graph.static)
        parts = np.append(self._by_census(_LOG_MEAN_WEIGHT).sum(axis=0), rest)
        return np.where(np.isfinite(parts), parts, -np.inf)

    def _summaries(self) -> list[Array]:
        """Those of the first generation and of the later ones, as (generation, population, column)."""
        nodes = (self._graph.first.summary, self._graph.later.summary)
        return [self._program.value(node).reshape(-1, self.populations, self.particles + 2) for node in nodes]

    def _by_census(self, column: int) -> Array:
        """One column of the summaries, as (census, population), for as far as the filter runs."""
        first, later = self._summaries()
        generations = np.concatenate([first[: self._graph.lag, :, column], later[: self._graph.steps, :, column]])
        return generations[: self.model.clock.steps]

    def when(self, step: int) -> str:
        """In words, the time of one of the terms."""
        clock = self.model.clock
        if step >= clock.steps:
            return "the observations that do not depend on the states"
        return self.model.describe({clock.axis: step}) or f"step {step}"

    def where_lost(self, terms: Array) -> str:
        """In words, the first of `terms` to have no likelihood."""
        return self.when(_first_lost(terms))

    def collapse(self, terms: Array) -> ComputationError:
        """The error to raise for a run whose `terms` are not all finite."""
        step = _first_lost(terms)
        clock = self.model.clock
        timed = [each for each in self.model.observations if clock.axis in each.axes and step < clock.steps]
        names = " and ".join(f"`{each.name}`" for each in timed if each.counted[step].any()) or "what was observed"
        return ComputationError(
            f"the particle filter collapsed at {self.where_lost(terms)}: "
            f"none of its {self.particles:,} particles could have given {names} there. "
            "Check those data, or allow more noise, or use more `--particles`."
        )

    def thinnest_step(self) -> tuple[int, float]:
        """In the last run: the step with the smallest effective number of particles, and that number."""
        sizes = self._by_census(_EFFECTIVE_SIZE).min(axis=1)
        return int(sizes.argmin()), float(sizes.min())

    def path(self, random: np.random.Generator) -> Paths:
        """One particle of the last run, for each population, traced back through its ancestors."""
        ancestors = np.concatenate(self._summaries())[..., : self.particles].astype(int)
        lineage = np.empty(ancestors.shape[:2], dtype=int)
        populations = np.arange(self.populations)
        parents = self._graph.later.parents
        chosen = random.integers(self.particles, size=self.populations)
        for generation in reversed(range(len(ancestors))):
            chosen = lineage[generation] = ancestors[generation, populations, chosen]
            if generation and parents:
                earlier = self._program.value(parents)[generation - 1].reshape(self.populations, -1)
                chosen = earlier[populations, chosen].astype(int)
        paths = {}
        for state, (first, later) in self._drawn.items():
            picks = lineage.reshape(-1, *(axis.size if axis in self._graph.apart else 1 for axis in state.axes), 1)
            parts = [(self._program.value(first)[None], picks[:1]), (self._program.value(later), picks[1:])]
            paths[state.name] = np.concatenate([np.take_along_axis(*part, axis=-1)[..., 0] for part in parts])
        return paths


def _first_lost(terms: Array) -> int:
    return int(np.argmax(~np.isfinite(terms)))


def log_mean(estimates: Array) -> tuple[float, float]:
    """The log of the mean of unbiased likelihood estimates, given as logs, and its standard error."""
    relative = np.exp(estimates - estimates.max())
    by_spread = float(relative.std(ddof=1) / relative.mean())
    # One estimate that dwarfs the rest hides the true spread, which their logs still show.
    finite = estimates[np.isfinite(estimates)]
    by_logs = float(finite.std(ddof=1)) if len(finite) > 1 else 0.0
    return float(estimates.max() + np.log(relative.mean())), max(by_spread, by_logs) / math.sqrt(len(estimates))
