"""Running the particle filter: likelihood estimates, their error, and paths of the states."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from modelspec.compiler.program import Program
from modelspec.errors import ComputationError
from modelspec.graph.algebra import ZERO, fill
from modelspec.graph.nodes import Array, Node, Variable, cells
from modelspec.inference.paths import Paths
from modelspec.model.forms.particles import Generation, ParticleFilter
from modelspec.model.forms.trajectory import Bind
from modelspec.model.parts import Model


class Filter:
    """A position is `inputs` end to end. `extra` is any graph to compute alongside, such as the log prior."""

    def __init__(
        self,
        model: Model,
        bind: Bind,
        inputs: Sequence[Variable],
        particles: int,
        extra: Node = ZERO,
        paths: bool = False,
    ) -> None:
        self.model, self.particles, self.extra = model, particles, extra
        self.form = form = ParticleFilter(model, bind, particles, whole_path=paths)
        outputs = [form.first.summary, form.later.summary, form.by_time, form.static, extra]
        self._drawn = [
            {s.name: fill(generation.drawn[s.name], [*lead, *s.axes, form.particle]) for s in model.states if paths}
            for generation, lead in ((form.first, ()), (form.later, (model.clock.axis,)))
        ]
        self.program = Program(
            [*outputs, *(n for drawn in self._drawn for n in drawn.values())],
            [*inputs, form.seed],
            form.loops,
        )
        self._cells = np.concatenate(
            [np.zeros(0, dtype=int), *(self.program.start(v) + np.arange(cells(v.axes)) for v in inputs)]
        )
        self._tape = self.program.forward()
        self._run = self._tape.bound(self.program.workspace)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.program = self.program.copy()
        twin._run = self._tape.bound(twin.program.workspace)
        return twin

    def _summary(self, generation: Generation) -> Array:
        """As (step, population, particles + 2)."""
        steps = self.model.clock.steps if generation is self.form.later else 1
        return self.program.value(generation.summary).reshape(steps, -1, self.particles + 2)

    def terms(self, position: Array, random: np.random.Generator) -> Array:
        """Estimates of each step's log predictive density; then, if there is any, that of the timeless data."""
        form, value = self.form, self.program.value
        self.program.workspace[self._cells] = position
        value(form.seed)[...] = random.integers(2**50)
        self._run()
        terms, steps = value(form.by_time).copy(), min(form.steps, self.model.clock.steps - form.lead)
        terms[0] += self._summary(form.first)[..., -2].sum()
        terms[form.lead : form.lead + steps] += self._summary(form.later)[:steps, :, -2].sum(axis=1)
        return np.nan_to_num(
            terms if form.static is ZERO else np.append(terms, value(form.static)),
            nan=-np.inf,
            neginf=-np.inf,
        )

    def log_density(self, position: Array, random: np.random.Generator) -> float:
        total = float(self.terms(position, random).sum() + self.program.value(self.extra))
        return total if math.isfinite(total) else -math.inf

    def replicates(self, position: Array, random: np.random.Generator, count: int) -> Array:
        return np.array([self.terms(position, random) for _ in range(count)])

    def collapse(self, terms: Array) -> ComputationError:
        clock, step = self.model.clock, int(np.argmax(~np.isfinite(terms)))
        when = self.model.describe({clock.axis: step}) if step < clock.steps else "the data that have no time"
        return ComputationError(
            f"the particle filter collapsed at {when}: none of its {self.particles:,} particles could have given "
            "what was observed there. Check those data, or allow more noise, or use more `--particles`."
        )

    def thinnest_step(self) -> tuple[int, float]:
        """In the last run: the step with the smallest effective number of particles, and that number."""
        steps = min(self.form.steps, self.model.clock.steps - self.form.lead)
        sizes = np.append(
            self._summary(self.form.first)[..., -1].min(),
            self._summary(self.form.later)[:steps, :, -1].min(axis=1),
        )
        return max(int(sizes.argmin()) - 1 + self.form.lead, 0), float(sizes.min())

    def path(self, random: np.random.Generator) -> Paths:
        """One particle of the last run, for each population, traced back through its ancestors."""
        form, steps = self.form, self.model.clock.steps
        ancestors = np.concatenate([self._summary(form.first), self._summary(form.later)])[..., :-2].astype(int)
        populations = np.arange(ancestors.shape[1])
        chosen, lineage = (
            random.integers(self.particles, size=len(populations)),
            np.empty((steps + 1, len(populations)), dtype=int),
        )
        for t in range(steps, -1, -1):
            chosen = lineage[t] = ancestors[t, populations, chosen]
        paths = {}
        for state in self.model.states:
            first, later = (self.program.value(drawn[state.name]) for drawn in self._drawn)
            sizes = [axis.size if axis in form.apart else 1 for axis in state.axes]
            picks = lineage.reshape(steps + 1, *sizes, 1)
            paths[state.name] = np.take_along_axis(np.concatenate([first[None], later]), picks, axis=-1)[..., 0]
        return paths


def log_mean(estimates: Array) -> tuple[float, float]:
    """The log of the mean of unbiased likelihood estimates, given as logs, and its standard error."""
    relative = np.exp(estimates - estimates.max())
    by_spread = float(relative.std(ddof=1) / relative.mean())
    # One estimate that dwarfs the rest hides the true spread, which their logs still show.
    finite = estimates[np.isfinite(estimates)]
    by_logs = float(finite.std(ddof=1)) if len(finite) > 1 else 0.0
    return float(estimates.max() + np.log(relative.mean())), max(by_spread, by_logs) / math.sqrt(len(estimates))
