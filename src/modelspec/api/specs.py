"""`load`, and what can be done with a spec."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

from modelspec.errors import Code, SpecError, fault, suggest
from modelspec.spec.grid import Variant
from modelspec.study.subject import Picks, Subject

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from modelspec.api.results import Fit, Results
    from modelspec.inference.estimate import Settings
    from modelspec.report.case import Case
    from modelspec.study.analyses import Analysis
    from modelspec.study.checking import Check
    from modelspec.study.describing.description import Description
    from modelspec.study.likelihoods import LogLikelihood
    from modelspec.study.profiles import Profile
    from modelspec.study.simulating.simulation import Simulation
    from modelspec.study.storage.results import StoredFit
    from modelspec.study.sweeping.planning import Plan

Which = int | str | None
Changes = Mapping[str, Any] | None
Progress = Callable[[str, float], None]


class Tuning(TypedDict, total=False):
    """Options of the fitting methods. docs/fitting.md describes them."""

    starts: int | None
    chains: int | None
    warmup: int | None
    draws: int | None
    max_draws: int | None
    target_accept: float | None
    particles: int | None
    proposal: str | None
    imputations: int | None


_RANGES = {
    "chains": (1, 64),
    "warmup": (20, 1e7),
    "draws": (8, 1e7),
    "max_draws": (8, 1e7),
    "target_accept": (0.3, 0.9999),
}


def _checked_seed(seed: int) -> int:
    if not 0 <= seed < 2**63:
        raise fault(Code.OPTION, f"the seed cannot be {seed}", hint="Give a whole number, zero or more.")
    return seed


def _settings(seed: int, jobs: int | None, progress: Progress | None, tuning: Tuning) -> Settings:
    from modelspec.inference.estimate import Settings
    from modelspec.study.sweeping.workers import cores

    given: dict[str, Any] = {name: value for name, value in tuning.items() if value is not None}
    for name, value in (given | {"jobs": 1 if jobs is None else jobs}).items():
        low, high = _RANGES.get(name, (1, 1e7))
        if name not in (*Tuning.__annotations__, "jobs"):
            raise fault(Code.OPTION, f"unknown option `{name}`", hint=suggest(name, Tuning.__annotations__, "options"))
        if value not in ("block", "single") if name == "proposal" else not low <= value <= high:
            allowed = "`block` or `single`" if name == "proposal" else f"from {low:g} to {high:,.10g}"
            raise fault(Code.OPTION, f"`{name}` cannot be {value}", hint=f"It must be {allowed}.")
    return Settings(
        (_checked_seed(seed),), jobs=jobs or cores(), progress=progress or (lambda stage, done: None), **given
    )


class ModelSpec:
    """A spec, with all its variants.

    Methods take `variant` (a number or a name; by default the first), `pick` (levels by factor), `set`
    (values that fix parameters) and `data` (files or DataFrames for its tables), as the commands do.
    """

    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self.name: str = subject.document.name

    def __repr__(self) -> str:
        count = len(self._subject.document.grid.variants)
        return f"<ModelSpec {self.name}: {count:,} variant{'s' * (count > 1)}>"

    def _repr_latex_(self) -> str | None:
        """In a notebook, the first variant's equations. A spec with faults shows only its name."""
        try:
            return self.show().latex
        except SpecError:
            return None

    def _one(self, variant: Which, pick: Picks | None, settings: Changes, data: Changes) -> tuple[Subject, Variant]:
        return self._subject.changed(data, settings), self._subject.variant(variant, pick)

    def grid(self, *, pick: Picks | None = None) -> pd.DataFrame:
        """A row for each variant: its name and its levels."""
        import pandas as pd

        from modelspec.study.ranking import factor_column

        rows = [
            {"variant": v.number, "name": v.name} | {factor_column(f): x for f, x in v.levels.items()}
            for v in self._subject.variants(pick)
        ]
        return pd.DataFrame(rows).set_index("variant")

    def show(
        self, variant: Which = None, *, pick: Picks | None = None, set: Changes = None, data: Changes = None
    ) -> Description:
        """One variant's axes, priors and equations: print it, or take its `latex` or its `code`."""
        from modelspec.study.describing.description import describe

        subject, chosen = self._one(variant, pick, set, data)
        return describe(subject, chosen, subject.model(chosen))

    def check(
        self, variant: Which = None, *, pick: Picks | None = None, set: Changes = None, data: Changes = None
    ) -> Check:
        """Raises `SpecError` with every fault that it finds; by default, in all variants. Nothing is compiled."""
        from modelspec.study.checking import check

        subject = self._subject.changed(data, set)
        return check(subject, subject.variants(pick) if variant is None else [subject.variant(variant, pick)])

    def analyze(
        self,
        variant: Which = None,
        *,
        pick: Picks | None = None,
        set: Changes = None,
        data: Changes = None,
        fit: Fit | Results | str | Path | None = None,
        solve: str | None = None,
        target: str = "lambda=1",
        against: Which = None,
        stochastic: str | None = None,
        steps: int = 100_000,
        threshold: float | None = None,
        horizon: int = 50,
        full: bool = False,
        draws: int | None = None,
        seed: int = 1,
    ) -> Analysis:
        """Demography at `values`; or, with `fit`, at its estimates and with intervals. See docs/analysis.md."""
        from modelspec.api.results import positive
        from modelspec.study.analyses import Request, analyze

        positive(steps=steps, horizon=horizon, draws=draws)
        subject, chosen, stored = self._with_fit(variant, pick, set, data, fit)
        reference = None if against is None else subject.variant(against)
        among = subject.variants(pick) if stochastic else ()
        request = Request(
            solve,
            target,
            reference,
            stochastic,
            among,
            steps,
            threshold,
            horizon,
            full,
            draws,
            _checked_seed(seed),
        )
        return analyze(subject, chosen, request, stored)

    def _with_fit(
        self,
        variant: Which,
        pick: Picks | None,
        settings: Changes,
        data: Changes,
        fit: Fit | Results | str | Path | None,
    ) -> tuple[Subject, Variant, StoredFit | None]:
        """A fit brings along its variant, and the parameters that were fixed for it."""
        if fit is None:
            return *self._one(variant, pick, settings, data), None
        from modelspec.api.results import Fit, open_results

        results = open_results(fit) if isinstance(fit, str | Path) else fit
        stored = results._stored if isinstance(results, Fit) else results.fit(variant, pick=pick)._stored
        subject = self._subject.like(stored.subject).changed(data, settings)
        levels = stored.variant.levels
        if subject.document.grid.factors.keys() != levels.keys():
            cause = f"the fit is of `{stored.subject.document.name}`, whose grid is not that of `{self.name}`"
            raise fault(Code.NOT_COMPARABLE, cause, hint="Give the spec that was fitted.")
        return subject, subject.variant(None, levels), stored

    def simulate(
        self,
        variant: Which = None,
        *,
        pick: Picks | None = None,
        set: Changes = None,
        data: Changes = None,
        steps: int | None = None,
        prior: bool = False,
        replicates: int | None = None,
        seed: int = 1,
        out: str | Path | None = None,
        overwrite: bool = False,
    ) -> Simulation:
        """Runs the model at `values`, or with `prior` at draws from the priors. `steps` sets the clock's length."""
        from modelspec.api.results import positive
        from modelspec.study.simulating.simulation import simulate

        positive(steps=steps, replicates=replicates)
        simulation = simulate(
            *self._one(variant, pick, set, data),
            steps,
            prior,
            replicates or (100 if prior else 1),
            _checked_seed(seed),
        )
        if out is not None:
            simulation.save(out, overwrite)
        return simulation

    def loglik(
        self,
        variant: Which = None,
        *,
        pick: Picks | None = None,
        set: Changes = None,
        data: Changes = None,
        particles: int | None = None,
        seed: int = 1,
    ) -> LogLikelihood:
        """The marginal log-likelihood at `values`. `particles` asks for the particle filter."""
        from modelspec.api.results import positive
        from modelspec.study.likelihoods import loglik

        positive(particles=particles)
        subject, chosen = self._one(variant, pick, set, data)
        return loglik(subject.model(chosen), particles, _checked_seed(seed))

    def fit(
        self,
        variant: Which = None,
        *,
        method: str = "auto",
        pick: Picks | None = None,
        set: Changes = None,
        data: Changes = None,
        out: str | Path | None = None,
        overwrite: bool = False,
        seed: int = 1,
        jobs: int | None = None,
        progress: Progress | None = None,
        **tuning: Unpack[Tuning],
    ) -> Fit:
        """Fits one variant. With `out`, it makes a results folder too."""
        from modelspec.api.results import Fit
        from modelspec.study.fitting import Job
        from modelspec.study.sweeping.planning import Plan
        from modelspec.study.sweeping.sweep import fit_in_memory

        subject, chosen = self._one(variant, pick, set, data)
        settings = _settings(seed, jobs, progress, tuning)
        plan = Plan(Job(method, settings), [chosen], jobs=settings.jobs, overwrite=overwrite, single=True)
        return Fit(fit_in_memory(subject, plan)) if out is None else _run(subject, plan, out).fit()

    def sweep(
        self,
        *,
        method: str = "auto",
        by: str | None = None,
        variant: Which = None,
        pick: Picks | None = None,
        set: Changes = None,
        data: Changes = None,
        out: str | Path | None = None,
        overwrite: bool = False,
        stepwise: bool = False,
        refits: int = 5,
        time_limit: float | None = None,
        scheduler: str | None = None,
        seed: int = 1,
        jobs: int | None = None,
        progress: Progress | None = None,
        say: Callable[[str], None] | None = None,
        **tuning: Unpack[Tuning],
    ) -> Results:
        """Fits and ranks every variant, resuming whatever `out` holds. Without `out`, the folder is temporary."""
        from modelspec.api.results import positive
        from modelspec.study.fitting import Job
        from modelspec.study.sweeping.planning import Plan

        positive(time_limit=time_limit, refits=refits + 1)
        subject, settings = self._subject.changed(data, set), _settings(seed, jobs, progress, tuning)
        plan = Plan(
            Job(method, settings),
            subject.variants(pick) if variant is None else [subject.variant(variant, pick)],
            by,
            stepwise,
            refits,
            settings.jobs,
            scheduler,
            time_limit,
            overwrite,
            say=say or (lambda note: None),
        )
        return _run(subject, plan, out)

    def profile(
        self,
        parameter: str,
        values: Sequence[float] | None = None,
        *,
        points: int = 11,
        method: str = "auto",
        variant: Which = None,
        pick: Picks | None = None,
        set: Changes = None,
        data: Changes = None,
        seed: int = 1,
        starts: int | None = None,
        progress: Progress | None = None,
    ) -> Profile:
        """Fixes `parameter` at each of `values`, by default `points` around its estimate, and refits the rest."""
        from modelspec.api.results import positive
        from modelspec.study.profiles import profile

        positive(points=points if values is None else len(values))
        settings = _settings(seed, 1, progress, {"starts": starts})
        return profile(*self._one(variant, pick, set, data), parameter, values, points, method, settings)

    def _case(self, variant: Which, pick: Picks | None) -> Case:
        from modelspec.report.case import Case

        return Case.of_spec(self._subject, self._subject.variant(variant, pick))

    def report(self, file: str | Path, variant: Which = None, *, pick: Picks | None = None) -> Path:
        """Writes one self-contained HTML page of the analysis at `values`."""
        from modelspec.report.page import Report

        Report.write(self._case(variant, pick), Path(file))
        return Path(file)

    def figures(self, variant: Which = None, *, pick: Picks | None = None) -> list[str]:
        """The names of the figures that need no fit."""
        from modelspec.report.gallery import Gallery

        return list(Gallery(self._case(variant, pick)).plots)

    def plot(self, name: str, variant: Which = None, *, pick: Picks | None = None) -> Figure:
        """One of `figures()`, at `values`."""
        from modelspec.report.gallery import Gallery

        return Gallery(self._case(variant, pick)).draw(name)


def _run(subject: Subject, plan: Plan, out: str | Path | None) -> Results:
    from modelspec.api.results import Results
    from modelspec.study.storage.results import StoredResults
    from modelspec.study.sweeping.sweep import sweep

    temporary = tempfile.TemporaryDirectory(prefix="modelspec-") if out is None else None
    folder = Path(temporary.name if temporary else out or "")

    def finish(stored: StoredResults) -> None:
        plan.job.settings.progress("writing the report", 0)
        if out is not None:
            Results(stored).report()

    return Results(sweep(subject, plan, folder, finish), temporary)


def load(spec: str | Path | Mapping[str, Any], *, data: Changes = None, set: Changes = None) -> ModelSpec:
    """Opens a spec file, a bundled spec by name, or a spec written as a dict."""
    return ModelSpec(Subject.open(spec).changed(data, set))
