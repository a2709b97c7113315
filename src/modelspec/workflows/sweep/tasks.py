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
from modelspec.notices import Kind, Notice, notice
from modelspec.results.record import FitRecord
from modelspec.results.storage import netcdf
from modelspec.spec.grid import Variant
from modelspec.workflows.fit.fitting import Effort, Job, fit_variant
from modelspec.workflows.validate.refits import RefitTask, Refitter

STARTS_IN_A_GRID = 3  # fewer than for a lone fit, since every neighbour adds one
_KEPT_VARIANTS = 256
_KEPT_BYTES = 250_000_000
_WORTH_KEEPING = 0.2  # of the grid; room for fewer variants saves too little time for the memory that it takes


@dataclass(frozen=True)
class SearchTask:
    """One variant's search for modes, in one round.

    It optimises from its own starts if there are no `modes` yet, and from `points`. Then it tries mirror images of
    the best mode, if `mirrors`, and a number of random `restarts`.
    """

    variant: Variant
    round: int
    modes: Modes | None = None
    points: Sequence[Elements] = ()
    restarts: int = 0
    mirrors: bool = False


@dataclass(frozen=True)
class FitTask:
    """One variant's fit, from `modes` if there are any.

    A refit has the `screened` fit that it replaces, and an `effort` of its own.
    """

    variant: Variant
    modes: Modes | None = None
    screened: FitRecord | None = None
    effort: Effort | None = None


Task = SearchTask | FitTask | RefitTask


@dataclass(frozen=True)
class SearchResult:
    """What a search found. `modes` is None if the method has no use for them. `points` are for neighbours to try."""

    modes: Modes | None
    points: Sequence[Elements]


@dataclass(frozen=True)
class FitResult:
    """A fit's record, and the bytes of its file."""

    record: FitRecord
    content: bytes


def failed(task: Task, method: str, failure: Notice, transient: bool = False) -> FitResult:
    """The result of a task that could not be done. A `transient` failure is tried again on resuming."""
    record = FitRecord.of_failure(task.variant, method, failure, transient)
    if isinstance(task, FitTask):
        record = replace(record, screened=task.screened)
    return FitResult(record, netcdf.to_bytes(record))


def _in_one_line(error: SpecError) -> str:
    """Each fault with its place and code, and the first one's hint."""
    causes = []
    for each in error.faults:
        cause = f"{each.code.value} {each.cause}"
        causes.append(cause if each.place is None else f"{each.place}: {cause}")
    return ". ".join(filter(None, ["; ".join(causes), error.faults[0].hint]))


class Worker:
    """Does the tasks of a sweep. It keeps the variants that it has lately compiled, for their next round."""

    def __init__(self, loaded: LoadedSpec, job: Job, strict: bool) -> None:
        self.loaded = loaded
        self.job = job
        self.strict = strict
        self._kept: OrderedDict[int, Posterior] = OrderedDict()
        self._refitter = Refitter(loaded, job)

    def __reduce__(self) -> tuple[Any, ...]:
        """It travels to another process without its compiled variants, and without the display of progress."""
        quiet = replace(self.job.settings, progress=silently)
        return Worker, (self.loaded, replace(self.job, settings=quiet), self.strict)

    def _posterior(self, variant: Variant) -> Posterior:
        posterior = self._kept.pop(variant.number, None) or Posterior.of(
            self.loaded.model(variant, strict=self.strict), self.job.settings.integrate
        )
        # The newest go first: rounds come in one order, so dropping the oldest would always drop the next needed.
        while self._kept and (
            len(self._kept) >= _KEPT_VARIANTS or sum(p.bytes for p in self._kept.values()) > _KEPT_BYTES
        ):
            self._kept.popitem()
        self._kept[variant.number] = posterior
        return posterior

    def _drop_if_large(self, variant: Variant) -> None:
        """Drops a variant that has been compiled, if only a small part of a grid of its like could be kept."""
        wanted = _WORTH_KEEPING * min(len(self.loaded.document.grid.variants), _KEPT_VARIANTS)
        if wanted * self._kept[variant.number].bytes > _KEPT_BYTES:
            del self._kept[variant.number]

    def attempt(self, task: Task) -> SearchResult | FitResult:
        """Does a task. One variant's failure, whatever it is, is that variant's result."""
        transient = False
        try:
            return self.do(task)
        except SpecError as error:
            message = _in_one_line(error)
        except ModelspecError as error:
            message = str(error)
        except Exception as error:
            where = traceback.extract_tb(error.__traceback__)[-1]
            message = f"{type(error).__name__} in {where.name}: {error}"
            transient = True
        return failed(task, self.job.method, notice(Kind.ERROR, message=message), transient)

    def do(self, task: Task) -> SearchResult | FitResult:
        if isinstance(task, RefitTask):
            return FitResult(self._refitter.refit(task), b"")
        return self.search(task) if isinstance(task, SearchTask) else self.finish(task)

    def search(self, task: SearchTask) -> SearchResult:
        posterior = self._posterior(task.variant)
        name, _ = self.job.resolve(posterior)
        method = METHODS[name]
        samples_hidden = not method.optimises and (posterior.model.latent or posterior.joint is not posterior)
        if posterior.model.imputed or samples_hidden:
            return SearchResult(None, [])
        search = Search(posterior, method.uses_priors, task.modes)
        settings = self.job.for_variant(task.variant)
        starts = settings.starts or STARTS_IN_A_GRID
        if task.modes is None:
            search.from_own_starts(replace(settings, starts=starts), restart=False)
        modes = search.from_neighbours(task.points)
        if task.mirrors:
            search.mirror()
        random = settings.random(11, task.round)
        for _ in range(task.restarts * starts // STARTS_IN_A_GRID):
            search.restart(random)
        self._drop_if_large(task.variant)
        return SearchResult(modes, [posterior.elements_of(modes.position)])

    def finish(self, task: FitTask) -> FitResult:
        """Fits a variant, which then need not be kept."""
        posterior = self._posterior(task.variant)
        del self._kept[task.variant.number]
        job = replace(self.job, effort=task.effort or self.job.effort)
        record, estimate = fit_variant(self.loaded, task.variant, posterior, job, task.modes)
        record = replace(record, screened=task.screened)
        return FitResult(record, netcdf.to_bytes(record, posterior.model, estimate))


def silently(stage: str, done: float) -> None:
    """Reports no progress."""
