"""Fitting and ranking the variants of a grid. Each result is written as it ends, so the same call resumes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.data.writing import write_atomically, write_csv
from modelspec.errors import SpecError
from modelspec.inference.methods import METHODS
from modelspec.results import ranking
from modelspec.results.storage import folder as folders
from modelspec.results.storage import netcdf
from modelspec.results.storage.stored import StoredResults
from modelspec.spec.grid import Grid, Variant
from modelspec.workflows.fit.fitting import Job, Summary, has_failed
from modelspec.workflows.sweep.planning import CONTENDER, Plan, job_for_sweep, survey
from modelspec.workflows.sweep.rounds import ROUNDS, Rounds
from modelspec.workflows.sweep.tasks import FitTask, SearchResult, SearchTask, Task, Worker, silently
from modelspec.workflows.sweep.workers import InProcess, Processes, WorkerPool


def sweep(loaded: LoadedSpec, plan: Plan, folder: Path, finish: Callable[[StoredResults], None]) -> StoredResults:
    """Fills `folder`. `finish` is called while it is still locked."""
    model = survey(loaded, plan)
    for note in model.notes:
        if note not in model.warnings:  # those are given with the result
            plan.say(note)
    job = job_for_sweep(loaded, plan, model)
    criterion = ranking.criterion_for(job.method, plan.by)
    inputs = folders.Inputs(loaded)
    manifest = inputs.manifest(plan.identity(loaded, criterion))
    manifest |= {"title": model.spec.title, "criterion": criterion, "complete": False}
    with closing(_workers(loaded, plan, job)) as workers, folders.claimed(folder, inputs, manifest, plan.overwrite):
        work = _Sweep(loaded.document.grid, plan, folder, workers, criterion)
        if plan.stepwise:
            work.stepwise()
        else:
            work.exhaustive()
        if job.method == "auto" and not plan.single and criterion in (*METHODS["nuts"].criteria, "log_evidence"):
            work.refit()
        briefs = list(work.done.values())
        if plan.single:
            criterion = ranking.criterion_for(briefs[0]["method"], None)
        rows = ranking.rank(briefs, criterion)
        write_csv(folder / folders.RANKING, {column: [row[column] for row in rows] for column in rows[0]})
        folders.write_manifest(folder, manifest | {"criterion": criterion, "complete": True, "fitted": len(rows)})
        stored = StoredResults(folder, briefs)
        if not has_failed(rows[0]):
            stored.fit().write_tables(folder)
        finish(stored)
    return stored


def _workers(loaded: LoadedSpec, plan: Plan, job: Job) -> WorkerPool:
    """Cores go to variants first, and any left over to each variant's chains."""
    count = min(plan.jobs, len(plan.variants))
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
    """`done` holds each variant's summary, in brief; `screened`, that of its first fit, before any refit."""

    def __init__(self, grid: Grid, plan: Plan, folder: Path, workers: WorkerPool, criterion: str) -> None:
        self.grid, self.plan, self.folder, self.workers, self.criterion = grid, plan, folder, workers, criterion
        self.chosen = {variant.number for variant in plan.variants}
        self.rounds = Rounds(folder / folders.SEARCH, self._neighbours)
        self.done: dict[int, Summary] = {}
        self.screened: dict[int, Summary] = {}
        for path in sorted(folder.glob("variant-*.nc")):
            self._recall(path)
        if self.done:
            plan.say(f"Resuming: {len(self.done):,} of {len(plan.variants):,} variants are done already.")

    def _recall(self, path: Path) -> None:
        try:
            summary = netcdf.read_summary(path)
        except SpecError:
            self.plan.say(f"{path} is truncated or damaged, and will be redone.")
            path.unlink()
            return
        if not summary.get("transient") and summary["variant"] in self.chosen:
            self._note(summary)

    def _note(self, summary: Summary) -> None:
        self.done[summary["variant"]] = brief = ranking.brief(summary)
        self.screened[summary["variant"]] = summary["diagnostics"].get("screened") or brief

    def _neighbours(self, variant: Variant) -> list[Variant]:
        return [other for other in self.grid.neighbours(variant) if other.number in self.chosen]

    def _alive(self, variants: Iterable[Variant]) -> list[Variant]:
        return [v for v in variants if v.number not in self.done or not has_failed(self.done[v.number])]

    def _screening_rank(self, number: int) -> tuple[float, int]:
        return ranking.score(self.screened[number], self.criterion), number

    def _run(self, tasks: Sequence[Task], stage: str) -> None:
        progress = silently if self.plan.single else self.plan.job.settings.progress
        progress(stage, 0)
        for i, (task, result) in enumerate(self.workers.run(tasks), 1):
            if isinstance(result, SearchResult):
                assert isinstance(task, SearchTask)
                self.rounds.record(task, result)
            elif isinstance(task, FitTask) and task.screened and has_failed(result.summary):
                self.plan.say(f"The refit of {task.variant} {result.summary['status']}; its Laplace fit stands.")
            elif isinstance(task, FitTask) and task.screened and result.summary[self.criterion] is None:
                self.plan.say(f"The refit of {task.variant} gave no {self.criterion}; its Laplace fit stands.")
            else:
                write_atomically(folders.variant_file(self.folder, task.variant.number), result.content)
                self._note(result.summary)
            progress(stage, i / len(tasks))

    def _finish(self, variants: Sequence[Variant], stage: str) -> None:
        self._run([FitTask(v, self.rounds.latest(v).modes) for v in variants if v.number not in self.done], stage)

    def exhaustive(self) -> None:
        variants = self.plan.variants
        if len(self.done) < len(variants) and len(variants) > 1 and self.plan.job.method != "pmcmc":
            self._run(self.rounds.first_round(self._alive(variants)), "climbing from dispersed starts")
            for number in range(1, ROUNDS + 1):
                tasks = self.rounds.later_round(number, self._alive(variants))
                self._run(tasks, f"climbing from neighbours, round {number}")
        self._finish(variants, "fitting")

    def stepwise(self) -> None:
        """From the first variant, moves to the best neighbour for as long as that is better."""
        leader, batch, visited = None, [self.plan.variants[0]], set[int]()
        while batch:
            stage = f"{len(visited)} visited"
            self._run(self.rounds.first_round(self._alive(batch), leader), f"{stage}: climbing")
            self._finish(batch, f"{stage}: fitting")
            visited |= {variant.number for variant in batch}
            leader = self.grid.variants[min(visited, key=self._screening_rank) - 1]
            batch = [variant for variant in self._neighbours(leader) if variant.number not in visited]
        self.plan.say(f"The stepwise search fitted {len(visited):,} of {len(self.chosen):,} variants.")

    def refit(self) -> None:
        """Samples the leading variants whose Laplace approximation is doubtful."""
        ranks, budget = sorted(map(self._screening_rank, self.screened)), self.plan.refits
        leaders = [self.screened[number] for score, number in ranks if score < ranks[0][0] + CONTENDER]
        doubtful = [s for s in leaders if s["method"] == "laplace" and s["status"] != "ok" and s["k"]]
        doubtful = [s for s in doubtful if not s.get("improper_posterior")]  # no sampler can mend that
        if len(doubtful) > budget:
            self.plan.say(f"{len(doubtful)} contenders are doubtful, and `--refits` allows {budget} to be refitted.")
        pending = [(self.grid.variants[s["variant"] - 1], s) for s in doubtful[:budget]]
        tasks = [
            FitTask(v, self.rounds.latest(v).modes, s) for v, s in pending if self.done[v.number]["method"] != "nuts"
        ]
        self._run(tasks, "refitting contenders by NUTS")
