"""The fully adapted particle filter (Pitt & Shephard 1999), for noise and observations that are cell by cell.

Given a particle's prediction, each cell's observations have a chance g of their own. So each step weighs the particles
by the product of those chances, resamples, and only then draws each cell, given what was seen of it. No particle is
lost to its own noise, which with a hundred cells would otherwise cost hundreds of log units.

Observations that see several cells, and any error in g, give a second weight once the cells are drawn. The product of
all the mean weights is an unbiased estimate of the likelihood.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from modelspec.equations.trajectory import Bind, independent_axes
from modelspec.formula.distributions import Distribution, Univariate
from modelspec.graph.algebra import ZERO, apply, fill, where, without_names
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Node, cells, constant, depends_on
from modelspec.likelihoods.censuses import Census, observed_censuses
from modelspec.likelihoods.guides import find_guides
from modelspec.likelihoods.moments.evidence import CellObservations, by_cell
from modelspec.likelihoods.moments.noise import noise_of
from modelspec.likelihoods.moments.scales import Scales
from modelspec.likelihoods.particles.adapted_cells import (
    AdaptedCells,
    BinnedLikelihood,
    CountedNormal,
    Randomness,
    is_tabulated,
)
from modelspec.likelihoods.particles.generations import FilterGraph, Generation, WeightedDraw
from modelspec.model.parts import Model, Observation, State

# What a cell costs, beside one of the ordinary filter: counted normals, any other normals and common counts, the rest.
_CLOSED_FORM_COST, _BINNED_COST, _TABULATED_COST = 1, 10, 300
_FEWEST_CELLS_TO_TABULATE = 4


def costs_of_adapting(model: Model) -> dict[State, int]:
    """The states that are worth adapting, each with the cost of one of its cells.

    The ordinary filter already guides normals that are seen as normals. And where the noise has to be tabulated, a
    few cells are served better by its many cheap particles.
    """
    guides, unguided = find_guides(model, without_names(), approximate=False)
    apart = set(independent_axes(model))
    costs = {}
    for state, observed in _observed_states(model, without_names(), unguided, guides).items():
        if not _can_adapt(model, state.noise, state.floor):
            continue
        assert isinstance(state.noise, Univariate)
        if state.floor and state.noise.name == "normal" and observed.poisson():
            costs[state] = _CLOSED_FORM_COST
        elif not is_tabulated(state.noise):
            costs[state] = _BINNED_COST
        elif cells(set(state.axes) - apart) >= _FEWEST_CELLS_TO_TABULATE:
            costs[state] = _TABULATED_COST
    return costs


def _observed_states(
    model: Model, bind: Bind, observations: Sequence[Observation], guided: Collection[str]
) -> dict[State, CellObservations]:
    """The observations of single cells of each state that has some, and has no guide."""
    found, _ = by_cell(Scales(model), observations, bind)
    return {state: own for state, own in found.items() if state.name not in guided}


def _can_adapt(model: Model, noise: Distribution | None, floor: Node | None = None) -> bool:
    if not (isinstance(noise, Univariate) and noise.proper and noise.quantile_rises) or depends_on(
        floor or ZERO, model.variables
    ):
        return False
    # A negative scale would turn the quantiles round.
    return bool(noise.gaussian() or (noise.scale.constant and (evaluate(noise.scale) > 0).all()))


def _unchanged(node: Node) -> Node:
    return node


class AdaptedFilterGraph(FilterGraph):
    """The graph of the adapted filter. States that cannot be adapted are drawn as the ordinary filter draws them."""

    @cached_property
    def _observed(self) -> dict[State, CellObservations]:
        return _observed_states(self.model, self.bind, self._unguided, self._guides)

    def _cells(self, state: State, noise: Univariate, floor: Node | None, bind: Bind, census: Census) -> AdaptedCells:
        """How to weigh and draw one state. `bind` gives the particles to `noise`."""
        evidence = self._observed[state].evidence(census)
        moments = noise_of(self.model, state, noise).map(bind)
        noise = noise.map(bind)
        if floor and evidence.poisson and noise.name == "normal" and (gaussian := noise.gaussian()):
            _, mean, sd = gaussian
            if self.particle not in sd.axes:
                sd = apply("maximum", sd, 1e-30)
                return CountedNormal(fill(mean, state.axes), sd, floor, evidence.poisson, self.particle, state.axes)
        marginal = replace(moments.marginal, floor=floor, to_log=moments.of_log)
        return BinnedLikelihood(noise, replace(moments, marginal=marginal), evidence, self.particle)

    def _randomness(self, state: State, seeds: Node) -> Randomness:
        return Randomness(self._draws.scores(state.axes, seeds), self._draws.key(seeds))

    def _draw_initial(self, state: State, distribution: Distribution) -> WeightedDraw:
        model = self.model
        observed = self._observed.get(state)
        is_counted_as_drawn = self.lag and not model.clock.spin_up
        if not (observed and is_counted_as_drawn and _can_adapt(model, distribution)):
            return super()._draw_initial(state, distribution)
        if not observed_censuses(model, observed.observations)[0]:
            return super()._draw_initial(state, distribution)
        assert isinstance(distribution, Univariate)
        census = Census.first(model)
        adapted = self._cells(state, distribution, None, _unchanged, census)
        value, correction = adapted.draw(_unchanged, self._randomness(state, self.seeds))
        # The first generation is weighed by all its observations afterwards, so their density is taken off here.
        return WeightedDraw(value, adapted.log_weight + (correction - observed.evidence(census).log_density(value)))

    def _step(self, bind: Bind, seeds: Node) -> Generation:
        model = self.model
        adapted: dict[State, AdaptedCells] = {}
        for state in self._observed:
            if _can_adapt(model, state.noise, state.floor):
                assert isinstance(state.noise, Univariate)
                floor = state.floor and self.bind(state.floor)
                adapted[state] = self._cells(state, state.noise, floor, bind, Census.after_each_step(model))
        used = [each for state in adapted for each in self._observed[state].observations]
        steps = self._steps_seen(used)
        if not steps.any():
            return super()._step(bind, seeds)

        is_seen = constant(steps, [model.clock.axis])
        count = self.particle.size
        parents = self._resampling(self._summed([each.log_weight for each in adapted.values()]), seeds)
        parents = where(is_seen, parents, constant([*range(count), 0, count], [self.columns]))

        def inherited(node: Node) -> Node:
            return self._inherited(node, parents)

        draws = {s: self._draw(s, lambda node: inherited(bind(node)), seeds) for s in model.states if s not in adapted}
        for state, each in adapted.items():
            value, correction = each.draw(inherited, self._randomness(state, seeds))
            unseen = self._draw(state, bind, seeds).value
            draws[state] = WeightedDraw(where(is_seen, value, unseen), where(is_seen, correction, 0))
        generation = self._weighed(draws, [each for each in self._unguided if each not in used], seeds)
        return replace(generation, summary=self._joined(parents, generation.summary), parents=parents)

    def _joined(self, earlier: Node, later: Node) -> Node:
        """Two resamplings as one: the later ancestors, both log mean weights, and the smaller effective size."""
        column = np.arange(self.columns.size) - self.particle.size
        is_ancestor = constant(column < 0, [self.columns])
        is_weight = constant(column == 0, [self.columns])
        return where(is_ancestor, later, where(is_weight, earlier + later, apply("minimum", earlier, later)))
