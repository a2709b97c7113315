"""One chain of NUTS, and the adaptation of its metric.

The metric is the one under which the draws and their gradients have the same covariance, as they do for
a standard normal: the geometric mean of cov(draws) and the inverse of cov(gradients). For a Gaussian
this is exact after as many draws as dimensions. It is dense over the parameters, and diagonal over the
latent noise, where it is sd(draws) / sd(gradients).
"""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from modelspec.compiler.cache import address
from modelspec.compiler.kernels import Handwritten
from modelspec.compiler.tape import EXECUTE, function
from modelspec.graph.nodes import Array
from modelspec.inference import nuts_layout as at
from modelspec.inference.density import Density

MAX_DEPTH = 10
MOST_DENSE = 400
_SAMPLE = Handwritten("modelspec.inference.nuts_kernel", "sample", "ilpppppplllppp", direct=True)


@dataclass(frozen=True)
class Stretch:
    draws: Array
    gradients: Array
    stats: Array


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, 1e-12 * values[-1]) ** exponent @ vectors.T)


class Chain:
    """`parameters` is how many of the first coordinates are parameters, and not noise."""

    def __init__(self, density: Density, start: Array, parameters: int, key: int, target: float) -> None:
        self.density, self.position, size = density.copy(), start.copy(), density.size
        self.dense = parameters if parameters <= MOST_DENSE else 0
        self.plan, self.tuning = np.zeros(9, dtype=np.int64), np.zeros(6)
        self.plan[[at.SIZE, at.DENSE, at.EXECUTOR, at.TAPE_LENGTH]] = (
            size,
            self.dense,
            address(EXECUTE),
            len(density.both_ways.words),
        )
        self.plan[[at.RESULT, at.KEY]], self.tuning[[at.STEP, at.TARGET]] = (
            (density.result, key),
            (0.1, target),
        )
        self._work = np.zeros(6 * size + (MAX_DEPTH + 2) * (4 * size + 2))
        self._sample, self._batch = function(_SAMPLE), 1
        slope = np.abs(self.density.value_and_gradient(start)[1])
        self.set_metric(1 / np.sqrt(np.maximum(slope, 1)))

    def set_metric(self, scale: Array, root: Array | None = None) -> None:
        self.scale = scale
        self.root = np.ascontiguousarray(np.diag(scale[: self.dense]) if root is None or not self.dense else root)
        self._q = self.position / scale
        self._q[: self.dense] = np.linalg.solve(self.root, self.position[: self.dense])
        self.tuning[[at.SHRINK_TO, at.TUNED, at.MEAN_SHORTFALL]] = math.log(2 * self.tuning[at.STEP]), 0, 0

    def adapt(self, draws: Array, gradients: Array, dense: bool) -> None:
        with np.errstate(all="ignore"):
            scale = np.sqrt(draws.std(axis=0) / gradients.std(axis=0))
        scale = np.where(np.isfinite(scale) & (scale > 0), scale, self.scale)
        k, root = self.dense, None
        if dense and k > 1:
            x, g = np.cov((draws[:, :k] / scale[:k]).T), np.cov((gradients[:, :k] * scale[:k]).T)
            # Directions that too few draws have seen fall back on the diagonal.
            ridge = np.eye(k) * (1e-5 if len(draws) > 3 * k else 1e-2)
            half = _power(g + ridge, 0.5)
            inverse_half = np.linalg.inv(half)
            root = scale[:k, None] * _power(inverse_half @ _power(half @ (x + ridge) @ half, 0.5) @ inverse_half, 0.5)
        self.set_metric(scale, root)

    def fix_step(self) -> None:
        self.tuning[at.STEP] = math.exp(self.tuning[at.LOG_MEAN_STEP])

    def run(
        self,
        count: int,
        adapting: bool,
        stop: threading.Event,
        tick: Callable[[int], None],
        depth: int = MAX_DEPTH,
    ) -> Stretch:
        """Works in short batches, so that it can be stopped. Their length has no effect on the draws."""
        density = self.density
        out = Stretch(np.empty((count, density.size)), np.empty((count, density.size)), np.empty((count, at.STATS)))
        self.plan[[at.ADAPTING, at.MAX_DEPTH]] = adapting, depth
        model = (
            density.program.workspace,
            density.both_ways.words,
            density.cells,
            density.adjoints,
            self.root,
            self.scale,
        )
        done = 0
        while done < count:
            if stop.is_set():
                raise KeyboardInterrupt
            batch, began = min(self._batch, count - done), time.monotonic()
            arrays = (
                self.plan,
                self.tuning,
                self._q,
                out.draws[done:],
                out.gradients[done:],
                out.stats[done:],
                *model,
                self._work,
            )
            self._sample(batch, *(array.ctypes.data for array in arrays))
            self._batch = max(1, min(2 * self._batch, 64, int(0.1 * batch / max(time.monotonic() - began, 1e-6))))
            done += batch
            tick(batch)
        self.position = out.draws[-1].copy() if count else self.position
        return out

    def warm_up(self, count: int, stop: threading.Event, tick: Callable[[int], None], settled: bool) -> None:
        """The metric is renewed often at first, from short trajectories. If `settled`, it starts out good."""
        ends = [0.04, 0.08, 0.12, 0.17, 0.23, 0.3, 0.42, 0.6, 0.85] if not settled else [0.35, 0.85]
        done, earlier = 0, None
        for share in ends:
            early = share <= 0.3
            stretch = self.run(max(int(share * count) - done, 0), True, stop, tick, depth=7 if early else MAX_DEPTH)
            done += len(stretch.draws)
            both = [stretch] if early or earlier is None else [earlier, stretch]
            draws, gradients = (np.concatenate([getattr(s, part) for s in both]) for part in ("draws", "gradients"))
            if len(draws) >= 5:
                self.fix_step()
                self.adapt(draws, gradients, dense=share >= 0.23)
            earlier = stretch
        self.run(count - done, True, stop, tick)
        self.fix_step()
