"""The pieces of a sweep that a worker does. Each depends only on its arguments, never on who does it or when."""

from __future__ import annotations

import traceback
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.errors import ModelspecError, SpecError
from modelspec.inference.estimate import Elements
from modelspec.inference.methods import METHODS
from modelspec.inference.optimisation.modes import Modes, Search
from modelspec.inference.posterior import Posterior
from modelspec.results.storage import netcdf
from modelspec.spec.grid import Variant
from modelspec.workflows.fit.fitting import Job, Summary, failure, fit_variant

STARTS_IN_A_GRID = 3  # fewer than for a lone fit, since every neighbour adds one
_KEPT_VARIANTS = 256
_KEPT_BYTES = 250_000_000


@dataclass(frozen=True)
class SearchTask:
    """Search for modes: from its own starts if there are no `modes` yet, from `points`, and by hops."""

    variant: Variant
    round: int
    modes: Modes | None = None
    points: Sequence[Elements] = ()
    restarts: int = 0
    mirrors: bool = False


@dataclass(frozen=True)
class FitTask:
    """Fit, from `modes` if there are any. `screened` is the summary of a Laplace fit that this one replaces."""

    variant: Variant
    modes: Modes | None = None
    screened: Summary | None = None


Task = SearchTask | FitTask


@dataclass(frozen=True)
class SearchResult:
    """`modes` is None for a variant whose method does not climb. `points` are for its neighbours to try."""

    modes: Modes | None
    points: Sequence[Elements]


@dataclass(frozen=True)
class FitResult:
    summary: Summary
    content: bytes


def failed(task: Task, method: str, reason: str, transient: bool = False) -> FitResult:
    summary = failure(task.variant, method, reason, transient)
    return FitResult(summary, netcdf.to_bytes(summary))


class Worker:
    """A worker's view of a sweep. It keeps the variants that it has lately compiled, for their next round."""

    def __init__(self, loaded: LoadedSpec, job: Job, strict: bool) -> None:
        self.loaded, self.job, self.strict = loaded, job, strict
        self._kept: OrderedDict[int, Posterior] = OrderedDict()

    def __reduce__(self) -> tuple[Any, ...]:
        quiet = replace(self.job.settings, progress=silently)
        return Worker, (self.loaded, replace(self.job, settings=quiet), self.strict)

    def _posterior(self, variant: Variant) -> Posterior:
        posterior = self._kept.pop(variant.number, None) or Posterior.of(self.loaded.model(variant, strict=self.strict))
        # The newest go first: rounds come in one order, so dropping the oldest would always drop the next needed.
        while self._kept and (
            len(self._kept) >= _KEPT_VARIANTS or sum(p.bytes for p in self._kept.values()) > _KEPT_BYTES
        ):
            self._kept.popitem()
        self._kept[variant.number] = posterior
        return posterior

    def attempt(self, task: Task) -> SearchResult | FitResult:
        """One variant's failure, whatever it is, is that variant's result."""
        try:
            return self.do(task)
        except SpecError as error:
            causes = "; ".join(f"{f.place}: {f.code.value} {f.cause}".removeprefix("None: ") for f in error.faults)
            return failed(task, self.job.method, ". ".join(filter(None, [causes, error.faults[0].hint])))
        except ModelspecError as error:
            return failed(task, self.job.method, str(error))
        except Exception as error:
            where = traceback.extract_tb(error.__traceback__)[-1]
            return failed(task, self.job.method, f"{type(error).__name__} in {where.name}: {error}", transient=True)

    def do(self, task: Task) -> SearchResult | FitResult:
        return self.search(task) if isinstance(task, SearchTask) else self.finish(task)

    def search(self, task: SearchTask) -> SearchResult:
        posterior = self._posterior(task.variant)
        method, _ = self.job.resolve(posterior)
        if posterior.model.imputed or (posterior.model.latent and not METHODS[method].optimises):
            return SearchResult(None, [])
        searcher, settings = (
            Search(posterior, METHODS[method].uses_priors, task.modes),
            self.job.for_variant(task.variant),
        )
        if task.modes is None:
            searcher.from_own_starts(replace(settings, starts=settings.starts or STARTS_IN_A_GRID), restart=False)
        modes, random = searcher.from_neighbours(task.points), settings.random(11, task.round)
        if task.mirrors:
            searcher.mirror()
        for _ in range(task.restarts * (settings.starts or STARTS_IN_A_GRID) // STARTS_IN_A_GRID):
            searcher.restart(random)
        return SearchResult(modes, [posterior.elements_of(modes.position)])

    def finish(self, task: FitTask) -> FitResult:
        posterior = self._posterior(task.variant)
        del self._kept[task.variant.number]
        job = replace(self.job, method="nuts") if task.screened else self.job
        summary, estimate = fit_variant(self.loaded, task.variant, posterior, job, task.modes)
        if task.screened:
            summary["diagnostics"]["screened"] = task.screened
            summary["notes"].append(f"Refitted by `nuts`, since under `laplace` {task.screened['status']}.")
        return FitResult(summary, netcdf.to_bytes(summary, posterior.model, estimate))


def silently(stage: str, done: float) -> None:
    """Reports no progress."""
