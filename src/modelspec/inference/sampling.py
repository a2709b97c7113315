"""What the samplers share: parallel chains, sampling on until converged, and summaries of draws."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

from modelspec.graph.nodes import Array, Integers, cells
from modelspec.inference.diagnostics import Diagnosis
from modelspec.inference.estimate import Estimate, Settings
from modelspec.inference.intervals import highest_density
from modelspec.model.parts import Model

PATHS = 200  # the fewest draws of the latent states that a fit keeps
_MOST_PATHS, _PATH_CELLS = 2000, 200_000
_MARGIN = 1.25  # so that a chain is seldom looked at again, and stopped, just when it is lucky
_Result = TypeVar("_Result")
Tick = Callable[[int], None]


class Stage:
    """A part of a fit, of `total` units of work, whose progress is shown."""

    def __init__(self, settings: Settings, name: str, total: int) -> None:
        self._settings, self._name, self._total = settings, name, total
        self._done: list[int] = []

    def run(self, tasks: Sequence[Callable[[Tick], _Result]]) -> list[_Result]:
        """Runs tasks in threads. Each reports its work to `tick`, which ends it after Ctrl-C or another's failure."""
        stop = threading.Event()

        def tick(units: int) -> None:
            if stop.is_set():
                raise CancelledError
            self._done.append(units)

        pool = ThreadPoolExecutor(min(self._settings.jobs, len(tasks)))
        try:
            futures = [pool.submit(task, tick) for task in tasks]
            while True:
                finished, running = wait(futures, timeout=0.2, return_when=FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                if not running:
                    return [future.result() for future in futures]
                self._settings.progress(self._name, sum(self._done) / self._total)
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)


def paths_to_keep(model: Model) -> int:
    """How many draws of the latent states a fit keeps: more where they take little room."""
    size = sum(cells(state.variable.axes) for state in model.states)
    return min(max(_PATH_CELLS // max(size, 1), PATHS), _MOST_PATHS)


def sampling_stage(settings: Settings, total: int, count: int) -> Stage:
    """The stage in which each chain takes `count` more draws, to reach `total`."""
    return Stage(settings, f"sampling to {total:,} draws a chain", count * settings.chains)


def draw_limits(settings: Settings, usual: int, affordable: int) -> tuple[int, int]:
    """How many draws each chain takes at first, and at most. `--draws` alone asks for just that many."""
    most = settings.max_draws or settings.draws or affordable
    first = settings.draws or min(usual, most)
    return first, max(first, most)


def sample_until_converged(
    names: Sequence[str],
    extend_to: Callable[[int], Array],
    first: int,
    most: int,
    sd_error: float = math.inf,
    sparingly: bool = False,
) -> Diagnosis:
    """Doubles the chains' length from `first` until they converge or reach `most`, and diagnoses them.

    `extend_to(n)` gives each chain's first n draws. `sd_error` is the relative Monte Carlo error that is wanted of
    every sd. Chains that stay in different modes are not worth extending. To sample `sparingly`, they grow only
    by a little more than they seem to lack.
    """
    count, was_apart = first, False
    while True:
        diagnosis = Diagnosis.of(names, extend_to(count))
        apart = bool(diagnosis.in_different_modes)
        is_enough = diagnosis.converged and not diagnosis.unsteady_sds(sd_error)
        if is_enough or count >= most or (apart and was_apart):
            return diagnosis
        growth = min(_MARGIN * diagnosis.shortfall, 2) if sparingly and not (diagnosis.converged or apart) else 2
        count = min(math.ceil(growth * count), most)
        was_apart = apart


def estimate_from_draws(method: str, k: int, diagnosis: Diagnosis, most: int) -> Estimate:
    """A sampler's result, as yet without criteria."""
    flat = pooled_chains(diagnosis.draws)
    lower, upper = highest_density(flat)
    table = {"estimate": flat.mean(axis=0), "sd": flat.std(axis=0, ddof=1), "lower": lower, "upper": upper}
    table |= {"rhat": diagnosis.rhat, "ess": diagnosis.bulk, "ess_tail": diagnosis.tail, "mcse": diagnosis.mcse}
    chains, draws, _ = diagnosis.draws.shape
    details = {"chains": chains, "draws": draws, "max_draws": most}
    return Estimate(
        method, k, diagnosis.names, table, diagnosis.draws, math.nan, problems=diagnosis.problems, details=details
    )


def pooled_chains(draws: Array) -> Array:
    """(chain, draw, name) as (draw, name), one chain after another."""
    chains, count, names = draws.shape
    return draws.reshape(chains * count, names)


def evenly(total: int, count: int) -> Integers:
    """The positions of up to `count` draws, evenly spaced among `total`."""
    return np.linspace(0, total - 1, min(count, total)).round().astype(np.int64)
