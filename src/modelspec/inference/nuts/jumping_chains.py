"""Chains for a posterior whose gradient is costly, where it pays to spend some time in Python on every draw.

Beside what any chain does, these bend their coordinates more sharply, halve any step that meets a wall, and jump after
each transition. During warm-up they jump only within their own mode. After it they jump between modes too, and in each
mode NUTS takes that mode's metric and step.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from modelspec.graph.nodes import Array, Mask
from modelspec.inference import kernel_layout as at
from modelspec.inference.nuts.chains import MAX_DEPTH, Chain, ChainSegment, joined
from modelspec.inference.nuts.jumps import Jumps
from modelspec.inference.nuts.metric import Metric
from modelspec.inference.nuts.mixture import Mixture
from modelspec.inference.sampling import Tick, evenly
from modelspec.likelihoods.density import Density

MOST_COORDINATES = 60  # in more, a mixture of normals resembles a posterior too little
_PROPOSALS_FOR_EACH_STEP = 0.7  # of a trajectory, so that jumps take about a quarter of the time
_FEWEST_PROPOSALS, _MOST_PROPOSALS = 4, 30  # with shorter trajectories than the fewest imply, NUTS needs no help
_FIRST_DEPTH = 5  # until a metric has been learnt, longer trajectories cost more than they teach
_FEWEST_DRAWS, _MOST_DRAWS = 50, 3000  # that a mixture is fitted to


@dataclass(frozen=True)
class Home:
    """The mode that a chain warmed up in: the metric and the step that suit it, and the last draws there."""

    metric: Metric
    step: float
    found: ChainSegment


class JumpingChain(Chain):
    """A chain that jumps after each transition, once it has `jumps`. `homes` has one entry for each of their modes.

    `recent` holds its draws since it last changed its metric in warm-up.
    """

    halvings = 5
    bends_sharply = True

    def __init__(self, density: Density, start: Array, metric: Metric, key: int, target: float) -> None:
        super().__init__(density, start, metric, key, target)
        self.jumps: Jumps | None = None
        self.homes: Sequence[Home] = ()
        self.recent: list[ChainSegment] = []
        self.taught: list[ChainSegment] = []
        self._random = np.random.default_rng(key)

    def teach(self, group: Sequence[Chain], found: ChainSegment, bounded: Mask, correlated: bool) -> None:
        super().teach(group, found, bounded, correlated)
        jumps = _jumps([self.metric], [found], np.ones(1))
        for chain in group:
            assert isinstance(chain, JumpingChain)
            chain.jumps = jumps
            chain.taught = [found]
            chain.recent = []

    def run(self, tick: Tick, count: int, adapting: bool = False, depth: int = MAX_DEPTH) -> ChainSegment:
        if adapting and not self.taught:
            depth = min(depth, _FIRST_DEPTH)
        if self.jumps is None:
            segment = super().run(tick, count, adapting, depth)
        else:
            segment = joined([self._transition_and_jump(self.jumps, tick, adapting, depth) for _ in range(count)])
        self.recent.append(segment)
        return segment

    def _transition_and_jump(self, jumps: Jumps, tick: Tick, adapting: bool, depth: int) -> ChainSegment:
        """A transition that leaves its mode is undone, since the way back would have another metric."""
        before = self.position
        (mode,) = jumps.modes_of(before[None])
        if self.homes and self.metric is not self.homes[mode].metric:
            self.use(self.homes[mode].metric, self.homes[mode].step)
        draw = super().run(tick, 1, adapting, depth)
        if jumps.modes_of(draw.draws)[0] != mode:
            self.position = draw.draws[0] = before
            draw.stats[0, at.LOG_DENSITY], draw.gradients[0] = self.density.value_and_gradient(before)
        self.move_to(jumps.jump(self.density, self.position, draw.stats[0, at.LOG_DENSITY], self._random))
        return draw


class Flock:
    """Jumping chains that have warmed up. If it `joins_modes`, each may jump to where any of the others did so."""

    def __init__(self, chains: Sequence[JumpingChain], joins_modes: bool) -> None:
        self.chains = chains
        self._places = [(chain.position, chain.metric, chain.tuned_step) for chain in chains]
        groups: dict[Metric, list[JumpingChain]] = {}
        for chain in chains:
            groups.setdefault(chain.metric, []).append(chain)
        homes = [_home(group) for group in groups.values()]
        self._parties = (
            [(chains, homes)]
            if joins_modes and chains
            else [(each, [home]) for each, home in zip(groups.values(), homes)]
        )
        for chain in chains:
            chain.recent = []

    def renew_jumps(self) -> None:
        """Fits the mixtures again, to all the draws so far. Every mode keeps a fair share of the proposals."""
        for chains, homes in self._parties:
            of_modes = [[home.found] for home in homes]
            visits = np.ones(len(homes))
            for chain in chains:
                for segment in chain.recent:
                    modes = chain.jumps.modes_of(segment.draws) if chain.jumps else np.zeros(len(segment.draws), int)
                    visits += np.bincount(modes, minlength=len(homes))
                    for mode, segments in enumerate(of_modes):
                        segments.append(segment.only(modes == mode))
            shares = (visits / visits.sum() + 1 / len(homes)) / 2
            jumps = _jumps([home.metric for home in homes], list(map(joined, of_modes)), shares)
            for chain in chains:
                chain.jumps = jumps
                chain.homes = homes

    def disband(self) -> None:
        """Puts each chain back where its warm-up ended, so that another warm-up loses no mode."""
        for chain, (position, metric, step) in zip(self.chains, self._places):
            chain.position = position
            chain.use(metric, step)
            chain.jumps = None
            chain.homes = ()


def _home(group: Sequence[JumpingChain]) -> Home:
    segments = [*group[0].taught, *(segment for chain in group for segment in chain.recent)]
    return Home(group[0].metric, group[0].tuned_step, joined(segments))


def _jumps(metrics: Sequence[Metric], found: Sequence[ChainSegment], shares: Array) -> Jumps | None:
    """Jumps among modes with these metrics and draws. None if there is no need of them, or too little to go by."""
    proposals = round(_PROPOSALS_FOR_EACH_STEP * float(joined(found).stats[:, at.LEAVES].mean()))
    if len(metrics) > 1:
        proposals = max(proposals, _FEWEST_PROPOSALS) * 2
    if proposals < _FEWEST_PROPOSALS or min(len(np.unique(each.draws[:, 0])) for each in found) < _FEWEST_DRAWS:
        return None
    thinned = [each.only(evenly(len(each.draws), _MOST_DRAWS)) for each in found]
    mixtures = [Mixture.fitted(metric, each.draws, each.gradients) for metric, each in zip(metrics, thinned)]
    return Jumps(mixtures, shares, min(proposals, _MOST_PROPOSALS))
