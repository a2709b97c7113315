"""What the samplers share: parallel chains, sampling on until converged, and the diagnostics."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from modelspec.errors import listing
from modelspec.graph.nodes import Array
from modelspec.inference.estimate import Settings

RHAT, ESS = 1.01, 400
_C, _R = TypeVar("_C"), TypeVar("_R")
Tick = Callable[[int], None]


def in_parallel(
    chains: Sequence[_C],
    work: Callable[[_C, threading.Event, Tick], _R],
    settings: Settings,
    stage: str,
    total: int,
) -> list[_R]:
    """Runs `work` on each chain in threads. Ctrl-C, or a failure, stops them all at their next batch."""
    stop, done = threading.Event(), list[int]()
    with ThreadPoolExecutor(max(1, min(settings.jobs, len(chains)))) as pool:
        try:
            futures = [pool.submit(work, chain, stop, done.append) for chain in chains]
            while wait(futures, timeout=0.2).not_done:
                settings.progress(stage, sum(done) / max(total * len(chains), 1))
            return [future.result() for future in futures]
        finally:
            stop.set()


@dataclass(frozen=True)
class Diagnosis:
    """Rank-normalised split R-hat, and bulk and tail ESS (Vehtari et al. 2021), for draws (chain, draw, name)."""

    names: Sequence[str]
    draws: Array
    rhat: Array
    bulk: Array
    tail: Array

    @classmethod
    def of(cls, names: Sequence[str], draws: Array) -> Diagnosis:
        from arviz_stats.base import array_stats

        if not names:
            return cls(names, draws, *np.zeros((3, 0)))
        axes = {"chain_axis": 0, "draw_axis": 1}
        halves = draws if len(draws) > 1 else draws[:, : draws.shape[1] // 2 * 2].reshape(2, -1, len(names))
        with warnings.catch_warnings(action="ignore"):
            rhat, bulk = array_stats.rhat(halves, **axes), array_stats.ess(draws, method="bulk", **axes)
            tail = array_stats.ess(draws, method="tail", prob=0.05, **axes)
        stuck = np.ptp(draws, axis=(0, 1)) == 0
        return cls(
            names,
            draws,
            np.nan_to_num(rhat, nan=np.inf),
            *(np.where(stuck, 0, np.nan_to_num(e)) for e in (bulk, tail)),
        )

    @property
    def converged(self) -> bool:
        return bool((self.rhat < RHAT).all() and (np.minimum(self.bulk, self.tail) > ESS).all())

    @property
    def apart(self) -> list[str]:
        """The parameters on which two chains barely overlap."""
        low, high = np.quantile(self.draws, [0.1, 0.9], axis=1)
        return [name for name, gap in zip(self.names, low.max(axis=0) > high.min(axis=0)) if gap]

    def _worst(self, values: Array, failing: np.ndarray) -> str:
        return listing((self.names[i] for i in np.argsort(values) if failing[i]), 6)

    @property
    def problems(self) -> list[str]:
        if self.converged:
            return []
        if self.apart:
            return [f"not converged: the chains sit in different modes of {listing(self.apart, 8)}"]
        problems, least = [], np.minimum(self.bulk, self.tail)
        if (self.rhat >= RHAT).any():
            problems.append(f"R-hat up to {self.rhat.max():.3f} ({self._worst(-self.rhat, self.rhat >= RHAT)})")
        if (least <= ESS).any():
            problems.append(f"ESS down to {least.min():.0f} ({self._worst(least, least <= ESS)})")
        return ["not converged: " + ", and ".join(problems)]

    def table(self) -> dict[str, Array]:
        flat = self.draws.reshape(self.draws.shape[0] * self.draws.shape[1], len(self.names))
        lower, upper = highest_density(flat)
        summary = {
            "estimate": flat.mean(axis=0),
            "sd": flat.std(axis=0, ddof=1),
            "lower": lower,
            "upper": upper,
        }
        return summary | {"rhat": self.rhat, "ess": self.bulk, "ess_tail": self.tail, "mcse": self._mcse()}

    def _mcse(self) -> Array:
        from arviz_stats.base import array_stats

        with warnings.catch_warnings(action="ignore"):
            return np.asarray(
                array_stats.mcse(self.draws, chain_axis=0, draw_axis=1) if self.names else [], dtype=float
            )


def highest_density(draws: Array, mass: float = 0.95) -> tuple[Array, Array]:
    """The shortest interval that holds `mass` of the draws, which lie along the first dimension."""
    ordered = np.sort(draws, axis=0)
    inside = int(mass * len(ordered))
    with np.errstate(invalid="ignore"):
        first = np.nan_to_num(ordered[inside:] - ordered[: len(ordered) - inside], nan=np.inf).argmin(axis=0)[None]
    return np.take_along_axis(ordered, first, 0)[0], np.take_along_axis(ordered, first + inside, 0)[0]


def sample_until_converged(names: Sequence[str], more: Callable[[int], Array], first: int, most: int) -> Diagnosis:
    """`more(n)` extends each chain by n draws. Chains that stay in different modes are not worth extending."""
    diagnosis, was_apart = Diagnosis.of(names, more(first)), False
    while not diagnosis.converged and (have := diagnosis.draws.shape[1]) < most and not (was_apart and diagnosis.apart):
        was_apart = bool(diagnosis.apart)
        diagnosis = Diagnosis.of(names, np.concatenate([diagnosis.draws, more(min(have, most - have))], axis=1))
    return diagnosis


def evenly(total: int, count: int) -> np.ndarray:
    """The positions of up to `count` of `total` draws."""
    return np.unique(np.linspace(0, total - 1, min(count, total)).astype(int))
