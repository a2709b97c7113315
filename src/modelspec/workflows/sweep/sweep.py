"""Fitting and ranking the variants of a grid. Each result is written as it ends, so the same call resumes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.data.writing import write_atomically, write_csv
from modelspec.errors import Code, SpecError, fault
from modelspec.inference.methods import METHODS
from modelspec.model.parts import Model
from modelspec.notices import Kind, notice
from modelspec.results import ranking
from modelspec.results.record import FitRecord
from modelspec.results.storage import folder as folders
from modelspec.results.storage import netcdf
from modelspec.results.storage.stored import StoredResults, model_of, rank_variants
from modelspec.spec.grid import Grid, Variant
from modelspec.workflows.fit.fitting import Effort, Job
from modelspec.workflows.sweep.contenders import contenders, sampling_may_mend
from modelspec.workflows.sweep.planning import Plan, job_for_sweep, survey
from modelspec.workflows.sweep.progress import Tally
from modelspec.workflows.sweep.rounds import ROUNDS, Rounds
from modelspec.workflows.sweep.tasks import FitResult, FitTask, SearchResult, SearchTask, Task, Worker, silently
from modelspec.workflows.sweep.workers import InProcess, Processes, WorkerPool
from modelspec.workflows.validate.pool import RefittingPool, worth_doing_at_once


def sweep(loaded: LoadedSpec, plan: Plan, folder: Path, finish: Callable[[StoredResults], None]) -> StoredResults:
    """Fits the variants of `plan` into `folder`, and ranks them. `finish` is called while the folder is locked."""
    first = survey(loaded, plan)
    for note in first.model.notes:
        if note not in first.model.warnings:  # those are given with the result
            plan.say(note)
    job = job_for_sweep(loaded, plan, first)
    criterion = ranking.criterion_for(job.method, plan.ranked_by)
    inputs = folders.Inputs(loaded)
    manifest = inputs.manifest(plan.identity(loaded, criterion))
    manifest |= {"title": first.model.spec.title, "criterion": criterion, "complete": False}
    check_resumable = partial(_require_random_effects_alike, loaded, folder, manifest)
    with (
        closing(pool_for(loaded, plan, job, first.model, folder)) as workers,
        folders.claimed(folder, inputs, manifest, plan.overwrite, check_resumable) as is_locked,
    ):
        if not is_locked:
            plan.tell(notice(Kind.NO_LOCKS, folder=str(folder)))
        work = _Sweep(loaded.document.grid, plan, folder, workers, criterion)
        if plan.stepwise:
            work.stepwise()
        else:
            work.exhaustive()
        if job.effort is Effort.SCREEN:
            work.refit_contenders()
        records = list(work.done.values())
        if plan.single:
            criterion = ranking.criterion_for(records[0].method, plan.ranked_by)
        rows = rank_variants(loaded, records, criterion)
        # The fits are the results. A table that is open in a spreadsheet must not leave them marked as unfinished.
        folders.write_manifest(folder, manifest | {"criterion": criterion, "complete": True, "fitted": len(rows)})
        _write_ranking(folder, rows)
        stored = StoredResults(folder, rows)
        if not rows[0].failed:
            stored.fit().write_tables(folder)
        finish(stored)
    return stored


def _write_ranking(folder: Path, rows: Sequence[ranking.RankingRow]) -> None:
    table = [row.to_dict() for row in rows]
    write_csv(folder / folders.RANKING, {column: [row[column] for row in table] for column in table[0]})


def _require_random_effects_alike(loaded: LoadedSpec, folder: Path, manifest: folders.Manifest) -> None:
    """Refuses to resume among fits that count random effects in `k`, unless this run will count them too."""
    if manifest["run"].get("integrate") == ranking.NOT_INTEGRATED:
        return
    for path in folders.variant_files(folder):
        record = None
        with suppress(SpecError):  # a damaged file is redone
            record = netcdf.read_record(path)
        if record and ranking.counts_random_effects(record, partial(model_of, loaded)):
            cause = (
                f"{folder} holds a fit of variant {record.variant} that counted its random effects in `k`, as earlier "
                "releases did. This run integrates them out, so their criteria could not be ranked together"
            )
            hint = "Add --overwrite to fit them all again, or choose another `--out`. `--integrate none` resumes it."
            raise fault(Code.FOLDER_IN_USE, cause, hint=hint)


def pool_for(loaded: LoadedSpec, plan: Plan, job: Job, first: Model, folder: Path | None) -> WorkerPool:
    """The pool that does a plan's tasks, and after each fit any refits that it asks for, such as folds."""
    if plan.holdout is None:
        return _workers(loaded, plan, job, len(plan.variants))
    at_once = worth_doing_at_once(loaded, plan, first)
    return RefittingPool(_workers(loaded, plan, job, at_once), loaded, plan, folder)


def _workers(loaded: LoadedSpec, plan: Plan, job: Job, at_once: int) -> WorkerPool:
    """The pool that does the tasks. Cores go to variants first, and any left over to each variant's chains."""
    count = min(plan.jobs, at_once)
    progress = job.settings.progress if plan.single else silently
    settings = replace(job.settings, jobs=plan.jobs // count, progress=progress)
    worker = Worker(loaded, replace(job, settings=settings), plan.single)
    if plan.scheduler:
        from modelspec.workflows.sweep.cluster import Cluster

        return Cluster(worker, plan.scheduler, plan.time_limit)
    if count > 1 or plan.time_limit:
        return Processes(worker, count, plan.time_limit)
    return InProcess(worker, raises=plan.single)


class _Sweep:
    """A sweep in progress: it hands out tasks, and writes their results to the folder.

    By each variant's number, `done` holds its record, and `screened` that of its first fit, before any refit.
    """

    def __init__(self, grid: Grid, plan: Plan, folder: Path, workers: WorkerPool, criterion: str) -> None:
        self.grid = grid
        self.plan = plan
        self.folder = folder
        self.workers = workers
        self.criterion = criterion
        self.chosen = {variant.number for variant in plan.variants}
        self.rounds = Rounds(folder / folders.SEARCH, self._neighbours)
        self.tally = Tally(silently if plan.single else plan.job.settings.progress)
        self.done: dict[int, FitRecord] = {}
        self.screened: dict[int, FitRecord] = {}
        for path in folders.variant_files(folder):
            self._resume_from(path)
        if self.done:
            plan.tell(notice(Kind.RESUMING, done=len(self.done), total=len(plan.variants)))

    def exhaustive(self) -> None:
        """Fits every variant, after a search in which neighbours share their modes."""
        variants = self.plan.variants
        if len(self.done) < len(variants) and len(variants) > 1 and self.plan.job.may_start_from_modes:
            self._run(self.rounds.first_round(self._unfailed(variants)), "Searching for best fits")
            for number in range(1, ROUNDS + 1):
                tasks = self.rounds.later_round(number, self._unfailed(variants))
                self._run(tasks, f"Improving the fits from similar variants, pass {number}")
        self._fit(variants, "Scoring the variants")

    def stepwise(self) -> None:
        """From the first variant, moves to the best neighbour for as long as that is better."""
        leader = None
        batch = [self.plan.variants[0]]
        visited: set[int] = set()
        while batch:
            self._run(self.rounds.first_round(self._unfailed(batch), leader), "Searching for best fits")
            self._fit(batch, "Scoring the variants")
            visited |= {variant.number for variant in batch}
            leader = self.grid.variants[min(visited, key=self._screening_rank) - 1]
            batch = [variant for variant in self._neighbours(leader) if variant.number not in visited]
        self.plan.tell(notice(Kind.STEPWISE_ENDED, fitted=len(visited), total=len(self.chosen)))

    def refit_contenders(self) -> None:
        """Checks every variant that has weight, and samples those that fail, best first, while the budget lasts.

        A refit moves the weights, so this goes on until no contender is left. Each decision reads only the first fits
        and the refits that were decided on before it. So a run that resumes makes the same decisions.
        """
        sampling_helps = self.criterion in (*METHODS["smc"].criteria, ranking.CV)
        budget = self.plan.refits if sampling_helps else 0
        known = dict(self.screened)
        waiting = {number for number, record in known.items() if record.screened_out or sampling_may_mend(record)}
        unsampled = 0
        # A check may correct a criterion, which gives no ground to drop a rival that is still owed the same check.
        at_first = contenders(known, self.criterion)
        while batch := [
            each for each in dict.fromkeys(at_first + contenders(known, self.criterion)) if each in waiting
        ]:
            if budget:
                batch = batch[:budget]
                self._refit([number for number in batch if self._awaits_sampler(number)], Effort.MEND)
            # Where no sampler is allowed, or one came to nothing, the first fit is still owed its checks.
            self._refit([number for number in batch if self.done[number].screened_out], Effort.CHECK)
            in_need = sum(self._has_needed_sampler(number) for number in batch)
            if budget:
                budget -= in_need
            else:
                unsampled += sum(sampling_may_mend(self.done[number]) for number in batch)
            known |= {number: self.done[number] for number in batch}
            waiting -= set(batch)
        if unsampled and sampling_helps:
            allowed = self.plan.refits
            self.plan.tell(notice(Kind.TOO_FEW_REFITS, doubtful=allowed + unsampled, allowed=allowed))

    def _awaits_sampler(self, number: int) -> bool:
        """Whether a variant has yet to pass its checks or be sampled, in this run or one that it resumes."""
        record = self.done[number]
        is_first_method = record.method == self.screened[number].method
        return record.screened_out or (is_first_method and sampling_may_mend(record))

    def _has_needed_sampler(self, number: int) -> bool:
        """Whether a contender counts against the budget: it does unless its first method sufficed."""
        record = self.done[number]
        return not record.failed and (record.method != self.screened[number].method or sampling_may_mend(record))

    def _refit(self, numbers: Sequence[int], effort: Effort) -> None:
        variants = [self.grid.variants[number - 1] for number in numbers]
        tasks = [FitTask(each, self.rounds.latest(each).modes, self.screened[each.number], effort) for each in variants]
        if tasks:
            self._run(tasks, "Checking the leaders" if effort is Effort.CHECK else "Checking and sampling the leaders")

    def _resume_from(self, path: Path) -> None:
        """Takes up the fit in one file of an earlier run, unless it must be done again."""
        try:
            record = netcdf.read_record(path)
        except SpecError:
            self.plan.tell(notice(Kind.DAMAGED_FILE, path=str(path)))
            path.unlink()
            return
        if not record.transient and record.variant in self.chosen:
            self._mark_done(record)

    def _mark_done(self, record: FitRecord) -> None:
        record = record.for_ranking()
        self.done[record.variant] = record
        self.screened[record.variant] = record.screened or record

    def _neighbours(self, variant: Variant) -> list[Variant]:
        return [other for other in self.grid.neighbours(variant) if other.number in self.chosen]

    def _unfailed(self, variants: Iterable[Variant]) -> list[Variant]:
        failed = {number for number, record in self.done.items() if record.failed}
        return [variant for variant in variants if variant.number not in failed]

    def _screening_rank(self, number: int) -> tuple[float, int]:
        """A key that sorts variants by their first fits, best first."""
        return ranking.score(self.screened[number], self.criterion), number

    def _fit(self, variants: Sequence[Variant], stage: str) -> None:
        """Fits those that are not yet done, each from the modes that the search found."""
        pending = [variant for variant in variants if variant.number not in self.done]
        self._run([FitTask(variant, self.rounds.latest(variant).modes) for variant in pending], stage)

    def _run(self, tasks: Sequence[Task], stage: str) -> None:
        self.tally.expect(stage, len(tasks))
        for task, result in self.workers.run(tasks):
            if isinstance(result, SearchResult):
                assert isinstance(task, SearchTask)
                self.rounds.record(task, result)
            else:
                self._keep(task, result)
            self.tally.finish_one(stage)

    def _keep(self, task: Task, result: FitResult) -> None:
        """Writes a fit to the folder, unless it is a sampler's refit that could not be ranked."""
        record = result.record
        is_refit = isinstance(task, FitTask) and task.effort is Effort.MEND
        if is_refit and record.failed:
            self.plan.tell(notice(Kind.REFIT_FAILED, variant=str(task.variant), failure=record.failure))
        elif is_refit and record.criteria[self.criterion] is None:
            self.plan.tell(notice(Kind.REFIT_LACKS_CRITERION, variant=str(task.variant), criterion=self.criterion))
        else:
            write_atomically(folders.variant_file(self.folder, task.variant.number), result.content)
            self._mark_done(record)
