"""A sweep's pool of workers, with each fit followed by its peels and folds.

The sweep sees only fits that come back with more in their records. So whatever it does with a fit, such as checking or
sampling a contender, is done to that fit's folds too. Each piece is kept as it ends, and so an unfinished run resumes.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.data.writing import write_atomically
from modelspec.errors import SpecError
from modelspec.model.parts import Model
from modelspec.notices import Kind, notice
from modelspec.results.record import FitRecord
from modelspec.results.storage import folder as folders
from modelspec.results.storage import netcdf
from modelspec.results.storage.stored import StoredFit
from modelspec.results.strict_json import to_json
from modelspec.workflows.sweep.planning import Plan
from modelspec.workflows.sweep.progress import Tally
from modelspec.workflows.sweep.tasks import FitResult, FitTask, Task, failed, silently
from modelspec.workflows.sweep.workers import Outcome, WorkerPool
from modelspec.workflows.validate.held_out import require_no_leak
from modelspec.workflows.validate.refits import RefitTask
from modelspec.workflows.validate.splits import Splits
from modelspec.workflows.validate.summaries import with_refits

_REFITS_FOR_A_WORKER = 3
_WHOLE = "whole.nc"
_AT_ONCE = 64  # variants whose whole fits wait in memory for their folds


@dataclass
class _Unfinished:
    """A whole fit, its `schemes` of splits, and the records of the refits that have ended, by scheme and index."""

    task: FitTask
    whole: StoredFit
    schemes: Sequence[Splits]
    refits: dict[tuple[int, int], FitRecord]

    @property
    def lacking(self) -> list[tuple[int, int]]:
        every = ((scheme, index) for scheme, splits in enumerate(self.schemes) for index in range(len(splits)))
        return [key for key in every if key not in self.refits]


def worth_doing_at_once(loaded: LoadedSpec, plan: Plan, first: Model) -> int:
    """How many workers a plan can use, by its `first` model. What cannot be held out of that is refused.

    Starting a worker costs as much as a few quick refits do.
    """
    assert plan.holdout
    schemes = plan.holdout.splits(first)
    variants = len(plan.variants)
    for splits in schemes if variants == 1 else ():  # in a grid, it is the failure of the variants that it concerns
        require_no_leak(loaded, plan.variants[0], splits)
    return max(variants, variants * sum(map(len, schemes)) // _REFITS_FOR_A_WORKER)


class _Pieces:
    """The fits and refits of variants that are not yet complete, as files. Without a folder, nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder and folder / folders.REFITS

    def _prefix(self, task: FitTask) -> str:
        return f"{task.variant.number}-{task.effort.name.lower() if task.effort else 'first'}-"

    def read(self, task: FitTask, name: str) -> bytes:
        """A piece; empty if there is none."""
        with suppress(OSError):
            return (self._folder / (self._prefix(task) + name)).read_bytes() if self._folder else b""
        return b""

    def write(self, task: FitTask, name: str, content: bytes) -> None:
        if self._folder:
            self._folder.mkdir(exist_ok=True)
            write_atomically(self._folder / (self._prefix(task) + name), content)

    def remove(self, task: FitTask) -> None:
        if self._folder:
            for path in self._folder.glob(self._prefix(task) + "*"):
                path.unlink()
            with suppress(OSError):  # others are still at work
                self._folder.rmdir()


def _name(key: tuple[int, int]) -> str:
    return f"{key[0]}-{key[1] + 1}.json"


class RefittingPool:
    """Does a sweep's tasks on `workers`, and adds to each fit the refits that `plan` asks for."""

    def __init__(self, workers: WorkerPool, loaded: LoadedSpec, plan: Plan, folder: Path | None) -> None:
        assert plan.holdout
        self._workers = workers
        self._loaded = loaded
        self._holdout = plan.holdout
        self._seed = plan.job.settings.seed[0]
        self._pieces = _Pieces(folder)
        self._tally = Tally(plan.job.settings.progress if len(plan.variants) == 1 else silently)

    def close(self) -> None:
        self._workers.close()

    def run(self, tasks: Iterable[Task]) -> Iterator[Outcome]:
        tasks = list(tasks)
        yield from self._workers.run([task for task in tasks if not isinstance(task, FitTask)])
        fits = [task for task in tasks if isinstance(task, FitTask)]
        for start in range(0, len(fits), _AT_ONCE):
            unfinished = []
            for task, result in self._whole_fits(fits[start : start + _AT_ONCE]):
                begun = result if result.record.failed else self._begin(task, result)
                if isinstance(begun, FitResult):
                    yield task, begun
                else:
                    unfinished.append(begun)
            yield from self._refit(unfinished)

    def _whole_fits(self, tasks: Sequence[FitTask]) -> Iterator[tuple[FitTask, FitResult]]:
        """The fits to all the data: those that an earlier run has left, and then the rest."""
        to_do = []
        for task in tasks:
            content = self._pieces.read(task, _WHOLE)
            try:
                yield task, FitResult(netcdf.read(content)[0], content)
            except SpecError:
                to_do.append(task)
        for done, result in self._workers.run(to_do):
            assert isinstance(done, FitTask) and isinstance(result, FitResult)
            if not result.record.failed:
                self._pieces.write(done, _WHOLE, result.content)
            yield done, result

    def _begin(self, task: FitTask, result: FitResult) -> _Unfinished | FitResult:
        """A variant with any refits of an earlier run; or its failure, if its data cannot be split as asked."""
        whole = StoredFit(self._loaded, result.content, self._seed)
        try:
            begun = _Unfinished(task, whole, self._holdout.splits(whole.model), {})
        except SpecError as error:
            self._pieces.remove(task)
            return failed(task, result.record.method, notice(Kind.ERROR, message=error.faults[0].cause))
        for key in begun.lacking:
            with suppress(ValueError, KeyError, TypeError, AttributeError):  # what is missing or damaged is redone
                begun.refits[key] = FitRecord.from_dict(json.loads(self._pieces.read(task, _name(key))))
        return begun

    def _refit(self, unfinished: Sequence[_Unfinished]) -> Iterator[Outcome]:
        """Does the refits that are lacking, and gives each variant as soon as it has them all."""
        by_number = {each.task.variant.number: each for each in unfinished}
        tasks = [task for each in unfinished for task in self._tasks(each)]
        for each in (each for each in unfinished if not each.lacking):
            yield from self._finish(each)
        stage = "Refitting without some of the data"
        self._tally.expect(stage, len(tasks))
        for task, result in self._workers.run(tasks):
            assert isinstance(task, RefitTask) and isinstance(result, FitResult)
            own = by_number[task.variant.number]
            key = (task.scheme, task.index)
            own.refits[key] = result.record
            if not result.record.transient:
                self._pieces.write(own.task, _name(key), to_json(result.record.to_dict()).encode())
            self._tally.finish_one(stage)
            if len(own.refits) == sum(map(len, own.schemes)):
                yield from self._finish(own)

    def _tasks(self, own: _Unfinished) -> list[RefitTask]:
        fit = own.task
        return [RefitTask(fit.variant, self._holdout, *key, own.whole.record, fit.effort) for key in own.lacking]

    def _finish(self, own: _Unfinished) -> Iterator[Outcome]:
        """Gives the complete fit. Once the sweep has kept that, the pieces are needed only to retry a refit."""
        record = own.whole.record
        for scheme, splits in enumerate(own.schemes):
            record = with_refits(record, own.whole, splits, [own.refits[scheme, i] for i in range(len(splits))])
        record = replace(record, screened=own.task.screened)
        yield own.task, FitResult(record, netcdf.with_record(own.whole.content, record))
        if not record.transient:
            self._pieces.remove(own.task)
