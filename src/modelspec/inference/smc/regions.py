"""Dividing the space among the modes, so that each can be sampled and weighed alone and nothing is counted twice."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from modelspec.graph.nodes import Array, Integers, Mask
from modelspec.inference import kernel_layout as at
from modelspec.inference.diagnostics import far_apart
from modelspec.inference.nuts.chains import MAX_DEPTH, Chain, ChainSegment, joined
from modelspec.inference.nuts.metric import Metric
from modelspec.inference.sampling import Tick, evenly
from modelspec.likelihoods.density import Density

_STRETCH = 10  # transitions that are made before looking whether one left the region


def separating(samples: Sequence[Array]) -> Mask:
    """The columns on which some two of these sets of draws barely overlap."""
    fewest = min(map(len, samples))
    return far_apart(np.array([draws[evenly(len(draws), fewest)] for draws in samples]))


@dataclass(frozen=True)
class Region:
    """The points that belong to the mode with this `number`. The regions of all the modes make up the whole space.

    A point belongs to the mode under which it is likeliest, taking each as a normal with its row of `means` and `sds`
    in the `columns` that separate them.
    """

    number: int
    columns: Mask
    means: Array
    sds: Array

    def contains(self, positions: Array) -> Mask:
        return np.asarray(self.owners(positions) == self.number)

    def owners(self, positions: Array) -> Integers:
        """The number of the region that each position lies in."""
        scores = (positions[:, None, self.columns] - self.means) / self.sds
        misfits = (scores**2 / 2 + np.log(self.sds)).sum(axis=2)
        return np.asarray(misfits.argmin(axis=1))


def regions_of(samples: Sequence[Array]) -> list[Region]:
    """A region for each mode, from draws of each."""
    columns = separating(samples)
    means = np.array([draws[:, columns].mean(axis=0) for draws in samples])
    sds = np.array([draws[:, columns].std(axis=0) for draws in samples])
    return [Region(number, columns, means, sds) for number in range(len(samples))]


class ConfinedChain(Chain):
    """A chain that stays where it is when a transition would take it out of its region.

    That is a Metropolis step, as NUTS is reversible. So it samples its density restricted to the region.
    `exits` counts the transitions that it has refused, by the region that they led to.
    """

    def __init__(self, density: Density, start: Array, metric: Metric, key: int, target: float, region: Region) -> None:
        super().__init__(density, start, metric, key, target)
        self.region = region
        self.exits = np.zeros(len(region.means))

    def restart_at(self, position: Array) -> None:
        """Moves there, and starts tuning the step size afresh."""
        self.position = position
        self.use(self.metric, self.tuned_step)

    def run(self, tick: Tick, count: int, adapting: bool = False, depth: int = MAX_DEPTH) -> ChainSegment:
        if len(self.region.means) == 1:
            return super().run(tick, count, adapting, depth)
        segments = []
        while count:
            before = self.position
            segment = super().run(lambda units: None, min(count, _STRETCH), adapting, depth)
            segments.append(self._up_to_first_exit(segment, before))
            tick(len(segments[-1].draws))
            count -= len(segments[-1].draws)
        return joined(segments)

    def _up_to_first_exit(self, segment: ChainSegment, before: Array) -> ChainSegment:
        """`segment`, ending with its first transition out of the region, which is undone."""
        inside = self.region.contains(segment.draws)
        if inside.all():
            return segment
        last = int(inside.argmin())
        self.exits[self.region.owners(segment.draws[[last]])] += 1
        self.restart_at(segment.draws[last - 1].copy() if last else before)
        segment.draws[last] = self.position
        segment.stats[last, at.LOG_DENSITY], segment.gradients[last] = self.density.value_and_gradient(self.position)
        return ChainSegment(segment.draws[: last + 1], segment.gradients[: last + 1], segment.stats[: last + 1])
