"""Fitting and ranking the variants of a grid, so that nothing is lost and nothing depends on order.

Where the method climbs to a mode, the sweep has rounds. In the first, each variant climbs from its own
starts; in each later one, from the modes that its neighbours improved in the round before. A round reads
only earlier rounds, and each piece of work is written as it ends, so a resumed sweep, or one on other
workers, gives the same result.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from modelspec.data.writing import write_atomically, write_csv
from modelspec.errors import Faults, SpecError
from modelspec.inference import methods
from modelspec.inference.explain import require_valid_run
from modelspec.inference.modes import SAME_HEIGHT, Modes
from modelspec.inference.posterior import Posterior
from modelspec.model.parts import Model
from modelspec.spec.grid import Variant, factors_named
from modelspec.spec.tree import Tree, scalars
from modelspec.study import folder as folders
from modelspec.study import netcdf, ranking
from modelspec.study.checking import require_same_cells
from modelspec.study.fitting import Job, Summary, has_failed
from modelspec.study.results import StoredFit, StoredResults
from modelspec.study.subject import Subject
from modelspec.study.tasks import Bench, Climb, Climbed, Finish, Finished, Task
from modelspec.study.workers import InProcess, Processes, Workers

ROUNDS = 5
CONTENDER = 10.0  # within this of the best, on the deviance scale
REFITS = 5


@dataclass(frozen=True)
class Plan:
    """`say` is given notes as they arise. `refits` is the most variants that `auto` samples after screening."""

    job: Job
    variants: Sequence[Variant]
    by: str | None = None
    stepwise: bool = False
    refits: int = REFITS
    jobs: int = 1
    scheduler: str | None = None
    time_limit: float | None = None
    overwrite: bool = False
    single: bool = False  # one fit, whose failure is the command's
    say: Callable[[str], None] = lambda note: None


def _survey(subject: Subject, plan: Plan) -> tuple[Variant, Model]:
    """Builds one variant of each way of using data, so that every file is read and faults in all show at once."""
    methods.check_name(plan.job.method)
    first: tuple[Variant, Model] | None = None
    seen, errors = set[str](), list[SpecError]()
    in_data = {name for layer in subject.document.layers for name in _factors_touching_data(layer.tree)}
    for variant in plan.variants:
        key = repr([level for factor, level in variant.levels.items() if factor in in_data])
        if key in seen:
            continue
        try:
            spec = subject.document.spec(variant)
            for name, entry in spec.data.items():
                with Faults().gather():
                    subject.library.table(name, entry)
            model = subject.model(variant, spec=spec, strict=plan.single)
            plan.job.resolve(posterior := Posterior(model))
            require_valid_run(model, posterior.first_point)
        except SpecError as error:
            errors.append(error)
            continue
        seen.add(key)
        first = first or (variant, model)
        require_same_cells(first, (variant, model))
    if first is None:
        raise errors[0]
    return first


def _factors_touching_data(tree: Tree) -> set[str]:
    parts = [[key, value] for key, value in tree.items() if key in ("data", "observe") or key.startswith("$")]
    parts += [tree["transitions"]] if "matrix" in scalars(tree.get("transitions")) else []
    return {name for text in scalars(parts) for name in factors_named(text)}


def _settled_job(subject: Subject, plan: Plan, model: Model) -> Job:
    """Under `auto`, one criterion must rank every row: so `mle` is for all variants or for none."""
    job = plan.job
    if plan.single or job.method != "auto":
        return job

    def suits_mle(variant: Variant) -> bool:
        with suppress(SpecError):
            return methods.choose(Posterior(subject.model(variant, strict=False)))[0] == "mle"
        return True

    wants_draws = plan.by and ranking.criterion_for("auto", plan.by) not in methods.METHODS["mle"].criteria
    if methods.choose(Posterior(model))[0] == "mle" and not wants_draws and all(map(suits_mle, plan.variants)):
        plan.say("Method `mle` was chosen because no parameter has a proper prior.")
        return replace(job, method="mle")
    method, why = methods.choose(Posterior(model), allow_mle=False)
    refits = f" Up to {plan.refits} doubtful variants within {CONTENDER:g} of the best are then refitted by `nuts`."
    plan.say(
        f"Each variant gets the method that suits it; the first gets `{method}`, because {why}.{refits * (method == 'laplace')}"
    )
    return replace(job, refit=False, allow_mle=False)


def fit_in_memory(subject: Subject, plan: Plan) -> StoredFit:
    variant, _ = _survey(subject, plan)
    finished = Bench(subject, plan.job, strict=True).do(Finish(variant))
    assert isinstance(finished, Finished)
    return StoredFit(subject, finished.content, plan.job.settings.seed[0])


def sweep(subject: Subject, plan: Plan, folder: Path, finish: Callable[[StoredResults], None]) -> StoredResults:
    """Fills `folder`. `finish` is called while it is still locked."""
    _, model = _survey(subject, plan)
    for note in model.notes:
        plan.say(note)
    job = _settled_job(subject, plan, model)
    criterion = ranking.criterion_for(job.method, plan.by)
    options = {key: value for key, value in vars(job.settings).items() if key not in ("progress", "jobs", "seed")}
    numbers = [variant.number for variant in plan.variants]
    run = {
        "method": plan.job.method,
        "seed": job.settings.seed[0],
        **options,
        "stepwise": plan.stepwise and criterion,
        "one_fit": plan.single,
    }
    run["variants"] = "all" if len(numbers) == len(subject.document.grid.variants) else numbers
    inputs = folders.Inputs(subject)
    manifest = inputs.manifest(run) | {"title": model.spec.title, "criterion": criterion, "complete": False}
    with (
        closing(_workers(subject, plan, job)) as workers,
        folders.claimed(folder, inputs, manifest, plan.overwrite),
    ):
        work = _Sweep(subject, plan, job, folder, workers, criterion)
        work.stepwise() if plan.stepwise else work.exhaustive()
        if plan.job.method == "auto" and not plan.single and criterion in methods.METHODS["nuts"].criteria:
            work.refit()
        if plan.single and not plan.by:
            criterion = ranking.criterion_for(next(iter(work.done.values()))["method"], None)
        rows = ranking.rank(work.done.values(), criterion)
        write_csv(folder / folders.RANKING, {column: [row[column] for row in rows] for column in rows[0]})
        folders.write_manifest(folder, manifest | {"criterion": criterion, "complete": True, "fitted": len(rows)})
        stored = StoredResults(folder)
        stored.briefs = list(work.done.values())
        if not rows[0]["status"].startswith("failed"):
            stored.fit().write_tables(folder)
        finish(stored)
    return stored


def _workers(subject: Subject, plan: Plan, job: Job) -> Workers:
    count = min(plan.jobs, len(plan.variants))
    settings = replace(
        job.settings,
        jobs=max(plan.jobs // count, 1),
        **({} if plan.single else {"progress": lambda stage, done: None}),
    )  # type: ignore[arg-type]
    bench = Bench(subject, replace(job, settings=settings), plan.single)
    if plan.scheduler:
        from modelspec.study.cluster import Cluster

        return Cluster(bench, plan.scheduler, plan.time_limit)
    return Processes(bench, count, plan.time_limit) if count > 1 or plan.time_limit else InProcess(bench, plan.single)


class _Sweep:
    def __init__(self, subject: Subject, plan: Plan, job: Job, folder: Path, workers: Workers, criterion: str) -> None:
        self.grid, self.plan, self.job, self.folder, self.workers, self.criterion = (
            subject.document.grid,
            plan,
            job,
            folder,
            workers,
            criterion,
        )
        self.chosen = {variant.number for variant in plan.variants}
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
        self.done[summary["variant"]] = ranking.brief(summary)
        self.screened[summary["variant"]] = summary["diagnostics"].get("screened") or self.done[summary["variant"]]

    def _rounds(self, variant: Variant) -> dict[int, Climbed]:
        """The rounds that a variant has climbed in, from its file."""
        try:
            stored = json.loads((self.folder / folders.SEARCH / f"{variant.number}.json").read_text())
            return {
                int(i): Climbed(each["modes"] and Modes.restored(each["modes"]), each["point"])
                for i, each in stored.items()
            }
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return {}

    def _latest(self, variant: Variant, before: int) -> Climbed | None:
        rounds = self._rounds(variant)
        return next((rounds[i] for i in range(before - 1, -1, -1) if i in rounds), None)

    def _run(self, tasks: Sequence[Task], stage: str, round_number: int = 0) -> None:
        progress = self.job.settings.progress if not self.plan.single else lambda stage, done: None
        progress(stage, 0)
        for i, (task, result) in enumerate(self.workers.run(tasks), 1):
            if isinstance(result, Climbed):
                rounds = self._rounds(task.variant) | {round_number: result}
                (self.folder / folders.SEARCH).mkdir(exist_ok=True)
                content = json.dumps({number: asdict(climbed) for number, climbed in rounds.items()})
                write_atomically(self.folder / folders.SEARCH / f"{task.variant.number}.json", content.encode())
            elif isinstance(task, Finish) and task.screened and has_failed(result.summary):
                self.plan.say(f"The refit of {task.variant} {result.summary['status']}; its Laplace fit stands.")
            else:
                self._save(result)
            progress(stage, i / len(tasks))

    def _save(self, result: Finished) -> None:
        write_atomically(folders.variant_file(self.folder, result.summary["variant"]), result.content)
        self._note(result.summary)

    def _alive(self, variants: Iterable[Variant]) -> list[Variant]:
        return [v for v in variants if v.number not in self.done or not has_failed(self.done[v.number])]

    def _finish(self, variants: Sequence[Variant], stage: str) -> None:
        pending = [variant for variant in variants if variant.number not in self.done]
        self._run([Finish(v, (latest := self._latest(v, ROUNDS + 1)) and latest.modes) for v in pending], stage)

    def _neighbours(self, variant: Variant) -> list[Variant]:
        return [other for other in self.grid.neighbours(variant) if other.number in self.chosen]

    def exhaustive(self) -> None:
        variants = self.plan.variants
        if len(variants) > 1 and len(self.done) < len(variants) and self.job.method != "pmcmc":
            self._run(
                [Climb(v) for v in self._alive(variants) if 0 not in self._rounds(v)],
                "climbing from dispersed starts",
            )
            for number in range(1, ROUNDS + 1):
                if not self._from_neighbours(number):
                    break
        self._finish(variants, "fitting")

    def _from_neighbours(self, number: int) -> bool:
        """One round. Returns whether the round before improved any variant."""
        improved, tasks = {}, []
        for variant in self.plan.variants:
            latest, earlier = self._rounds(variant).get(number - 1), self._latest(variant, number - 1)
            if (
                latest
                and latest.modes
                and not (earlier and earlier.modes and latest.modes.height < earlier.modes.height + SAME_HEIGHT)
            ):
                improved[variant.number] = latest.point
        for variant in self._alive(self.plan.variants):
            points = [improved[other.number] for other in self._neighbours(variant) if other.number in improved]
            if points and number not in self._rounds(variant) and (own := self._latest(variant, number)) and own.modes:
                tasks.append(Climb(variant, own.modes, points))
        self._run(tasks, f"climbing from neighbours, round {number}", number)
        return bool(improved)

    def stepwise(self) -> None:
        """From the first variant, moves to the best neighbour for as long as that is better."""
        current, step, batch = self.plan.variants[0], 0, [self.plan.variants[0]]
        visited: dict[int, Variant] = {}
        while batch:
            leader = self._latest(current, 1) if visited else None
            points = [leader.point] if leader and leader.modes else []
            self._run(
                [Climb(v, None, points) for v in self._alive(batch) if 0 not in self._rounds(v)],
                f"step {step}: climbing",
            )
            self._finish(batch, f"step {step}: fitting")
            visited |= {variant.number: variant for variant in batch}
            current = min(
                visited.values(),
                key=lambda v: (ranking.score(self.screened[v.number], self.criterion), v.number),
            )
            step, batch = (
                step + 1,
                [variant for variant in self._neighbours(current) if variant.number not in visited],
            )
        self.plan.say(
            f"The stepwise search fitted {len(visited):,} of {len(self.chosen):,} variants. One that it did not visit may be better."
        )

    def refit(self) -> None:
        """Samples the leading variants whose Laplace approximation is doubtful."""
        by_score = sorted(
            self.screened.values(),
            key=lambda summary: (ranking.score(summary, self.criterion), summary["variant"]),
        )
        best = ranking.score(by_score[0], self.criterion)
        doubtful = [
            summary
            for summary in by_score
            if summary["method"] == "laplace"
            and summary["status"] != "ok"
            and summary["k"]
            and ranking.score(summary, self.criterion) < best + CONTENDER
        ]
        if len(doubtful) > self.plan.refits:
            self.plan.say(
                f"{len(doubtful)} contenders are doubtful, and the budget (`--refits`) allows {self.plan.refits} to be refitted."
            )
        pending = [
            (self.grid.variants[s["variant"] - 1], s)
            for s in doubtful[: self.plan.refits]
            if self.done[s["variant"]]["method"] == "laplace"
        ]
        self._run(
            [Finish(v, (latest := self._latest(v, ROUNDS + 1)) and latest.modes, s) for v, s in pending],
            "refitting contenders by NUTS",
        )
