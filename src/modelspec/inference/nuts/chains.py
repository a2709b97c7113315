"""Chains of NUTS, and their warm-up."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from modelspec.compiler.kernels import Handwritten, padded_to_lanes
from modelspec.compiler.program import aligned
from modelspec.compiler.tape import function
from modelspec.graph.nodes import Array, Integers, Mask
from modelspec.inference import kernel_layout as at
from modelspec.inference.diagnostics import far_apart
from modelspec.inference.nuts.metric import Metric
from modelspec.inference.sampling import Stage, Tick
from modelspec.likelihoods.density import Density

MAX_DEPTH = 10
_SAMPLE = Handwritten("modelspec.inference.nuts.kernel", "sample", "ilppppp" + "plll" + "ppppp", direct=True)
_BATCH_SECONDS = 0.1
# The shares of warm-up after which the metric is renewed: while chains find the posterior, and once they have.
_SEARCHING = (0.03, 0.06, 0.09, 0.13, 0.18, 0.25)
_REFINING = (0.35, 0.5, 0.8)
_SEARCH_DEPTH = 6
_FEWEST_DRAWS = 5


@dataclass(frozen=True)
class ChainSegment:
    """Successive draws, each with the gradient there and the statistics of its transition."""

    draws: Array
    gradients: Array
    stats: Array

    def only(self, chosen: Mask | Integers) -> ChainSegment:
        return ChainSegment(self.draws[chosen], self.gradients[chosen], self.stats[chosen])


def joined(segments: Sequence[ChainSegment]) -> ChainSegment:
    """The segments, end to end."""
    return ChainSegment(
        np.concatenate([segment.draws for segment in segments]),
        np.concatenate([segment.gradients for segment in segments]),
        np.concatenate([segment.stats for segment in segments]),
    )


class Chain:
    """One chain of NUTS, with its own copy of the density.

    `key` seeds its random numbers. Its step size is tuned towards an acceptance rate of `target`.
    """

    halvings = 0  # how often it may halve a step that is too rough
    bends_sharply = False

    def __init__(self, density: Density, start: Array, metric: Metric, key: int, target: float) -> None:
        self.density = density.copy()
        self.position = start
        size = density.size
        self._plan = np.zeros(at.COUNTER + 1, dtype=np.int64)
        self._tuning = np.zeros(at.LOG_MEAN_STEP + 1)
        self._plan[: at.DENSE] = density.plan
        self._plan[at.DENSE] = metric.dense
        self._plan[at.HALVINGS] = self.halvings
        self._plan[at.KEY] = key
        self._ends = np.zeros(3 * at.END_VECTORS * size + (MAX_DEPTH + 2) * (at.TREE_VECTORS * size + 2))
        self._sample = function(_SAMPLE)
        self._batch = 1
        self.target = target
        self.use(metric, step=0.1)

    def use(self, metric: Metric, step: float) -> None:
        """Changes to this metric, and starts tuning the step size afresh from `step`."""
        self.metric = metric
        padding = (0, padded_to_lanes(metric.dense) - metric.dense)
        roots = np.pad([metric.root.T, metric.root], [(0, 0), padding, padding])
        scratch = np.zeros(4 * roots.shape[1] + self.density.size)
        self._geometry = (aligned(roots), metric.scale, metric.bend.powers, metric.bend.knees, scratch)
        self.move_to(self.position)
        self._tuning[[at.STEP, at.SHRINK_TO, at.LOG_MEAN_STEP]] = step, math.log(1.5 * step), math.log(step)
        self._tuning[[at.TUNED, at.MEAN_SHORTFALL]] = 0

    def move_to(self, position: Array) -> None:
        self.position = position
        self._ends[: self.density.size] = self.metric.whitened(position)

    def teach(self, group: Sequence[Chain], found: ChainSegment, bounded: Mask, correlated: bool) -> None:
        """Gives a `group` of chains, this one among them, the metric that suits what they have `found`."""
        _give_metric(group, self.metric.learnt(found.draws, found.gradients, bounded, correlated, self.bends_sharply))

    @property
    def tuned_step(self) -> float:
        return math.exp(self._tuning[at.LOG_MEAN_STEP])

    def run(self, tick: Tick, count: int, adapting: bool = False, depth: int = MAX_DEPTH) -> ChainSegment:
        """Takes `count` more draws.

        It works in short batches, so that it can be stopped. Their length has no effect on the draws.
        """
        density = self.density
        metric = self.metric
        self._plan[at.ADAPTING] = adapting
        self._plan[at.MAX_DEPTH] = depth
        self._tuning[at.TARGET] = self.target
        draws, gradients = np.empty((2, count, density.size))
        stats = np.empty((count, at.STATS))
        done = 0
        while done < count:
            batch = min(self._batch, count - done)
            began = time.monotonic()
            arrays = (self._plan, self._tuning, draws[done:], gradients[done:], stats[done:], self._ends)
            self._sample(batch, *(array.ctypes.data for array in (*arrays, *density.memory, *self._geometry)))
            affordable = int(_BATCH_SECONDS * batch / max(time.monotonic() - began, 1e-6))
            self._batch = max(1, min(2 * self._batch, 128, affordable))
            done = done + batch
            tick(batch)
        draws, gradients, log_jacobian = metric.restored(draws, gradients)
        stats[:, at.LOG_DENSITY] -= log_jacobian
        self.position = draws[-1].copy()
        return ChainSegment(draws, gradients, stats)


def warm_up(chains: Sequence[Chain], count: int, bounded: Mask, stage: Stage, searching: bool) -> None:
    """Learns each chain's metric and step size. `bounded` has a flag for each parameter.

    While `searching` for the posterior, a chain takes short trajectories and renews its scales often. After that,
    chains that have found the same place pool their draws, and so learn one metric several times as fast.
    """
    done = 0
    recent: list[list[ChainSegment]] = []  # the windows to learn from, each with a segment of every chain
    shares = (*_SEARCHING, *_REFINING) if searching else _REFINING
    for share in shares:
        length = int(share * count) - done
        if length < _FEWEST_DRAWS:
            continue
        is_refining = share in _REFINING
        depth = MAX_DEPTH if is_refining else _SEARCH_DEPTH
        latest = stage.run([partial(chain.run, count=length, adapting=True, depth=depth) for chain in chains])
        done += length
        recent = [*recent[-1:], latest] if is_refining else [latest]
        for group in _groups(latest, len(bounded), pool=is_refining):
            found = joined([window[i] for window in recent for i in group])
            chains[group[0]].teach([chains[i] for i in group], found, bounded, correlated=share >= _SEARCHING[-1])
    stage.run([partial(chain.run, count=count - done, adapting=True) for chain in chains])
    for metric in dict.fromkeys(chain.metric for chain in chains):
        _give_metric([chain for chain in chains if chain.metric is metric], metric)


def _groups(segments: Sequence[ChainSegment], parameters: int, pool: bool) -> list[list[int]]:
    """The chains that are to learn together: each joins the first group that it is nowhere far from."""
    draws = np.array([segment.draws[:, :parameters] for segment in segments])
    groups: list[list[int]] = []
    for chain in range(len(draws)):
        near = next((group for group in groups if pool and not far_apart(draws[[*group, chain]]).any()), None)
        if near:
            near.append(chain)
        else:
            groups.append([chain])
    return groups


def _give_metric(chains: Sequence[Chain], metric: Metric) -> None:
    """Gives these chains one metric, and the geometric mean of their step sizes."""
    step = math.exp(np.mean([math.log(chain.tuned_step) for chain in chains]))
    for chain in chains:
        chain.use(metric, step)
