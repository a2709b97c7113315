"""`load`, and what can be done with a spec."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from modelspec.api import options
from modelspec.api.options import Changes, Progress, Tuning, Which, settings_for
from modelspec.build.loaded_spec import LoadedSpec, Picks
from modelspec.errors import Code, SpecError, fault
from modelspec.spec.grid import Variant

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from modelspec.api.results import Fit, Results
    from modelspec.api.validating import Validation
    from modelspec.report.context import ReportContext
    from modelspec.results.storage.stored import StoredFit
    from modelspec.workflows.analyze.analyses import Analysis
    from modelspec.workflows.check import Check
    from modelspec.workflows.describe.description import Description
    from modelspec.workflows.loglik import LogLikelihood
    from modelspec.workflows.profile.profiles import Profile
    from modelspec.workflows.simulate.simulation import Simulation
    from modelspec.workflows.sweep.planning import Plan


class ModelSpec:
    """A spec, with all its variants.

    Methods take `variant` (a number or a name; by default the first), `pick` (levels by factor), `set`
    (values that fix parameters), `data` (files or DataFrames for its tables) and `real` (the fetched tables for the
    rest), as the commands do.
    """

    def __init__(self, loaded: LoadedSpec) -> None:
        self._loaded = loaded
        self.name: str = loaded.document.name

    def __repr__(self) -> str:
        count = len(self._loaded.document.grid.variants)
        noun = "variants" if count > 1 else "variant"
        return f"<ModelSpec {self.name}: {count:,} {noun}>"

    def _repr_latex_(self) -> str | None:
        """In a notebook, the first variant's equations. A spec with faults shows only its name."""
        try:
            return self.show().latex
        except SpecError:
            return None

    def _one_variant(
        self, variant: Which, pick: Picks | None, settings: Changes, data: Changes, real: bool
    ) -> tuple[LoadedSpec, Variant]:
        """The spec with `set` and `data` applied, and the one variant that is meant."""
        return changed(self._loaded, data, settings, real), self._loaded.variant(variant, pick)

    def _variants(self, variant: Which, pick: Picks | None) -> Sequence[Variant]:
        """The variants that are meant: all that `pick` keeps, unless one is named."""
        return self._loaded.variants(pick) if variant is None else [self._loaded.variant(variant, pick)]

    def grid(self, *, pick: Picks | None = None) -> pd.DataFrame:
        """A row for each variant: its name and its levels."""
        import pandas as pd

        return pd.DataFrame(self._grid_rows(None, pick)).set_index("variant")

    def _grid_rows(self, variant: Which, pick: Picks | None) -> list[dict[str, object]]:
        from modelspec.results.ranking import factor_column

        rows: list[dict[str, object]] = []
        for each in self._variants(variant, pick):
            levels = {factor_column(factor): level for factor, level in each.levels.items()}
            rows.append({"variant": each.number, "name": each.name, **levels})
        return rows

    def show(
        self,
        variant: Which = None,
        *,
        pick: Picks | None = None,
        set: Changes = None,
        data: Changes = None,
        real: bool = False,
    ) -> Description:
        """One variant's axes, priors and equations: print it, or take its `latex` or its `code`."""
        from modelspec.workflows.describe.description import describe

        loaded, chosen = self._one_variant(variant, pick, set, data, real)
        return describe(loaded, chosen, loaded.model(chosen))

    def check(
        self,
        variant: Which = None,
        *,
        pick: Picks | None = None,
        set: Changes = None,
        data: Changes = None,
        real: bool = False,
    ) -> Check:
        """Validates the spec and its data, by default in all variants, and compiles nothing.

        Raises `SpecError` with every fault that it finds.
        """
        from modelspec.workflows.check import check

        return check(changed(self._loaded, data, set, real), self._variants(variant, pick))

    def analyze(
        self,
        variant: Which = None,
        *,
        pick: Picks | None = None,
        set: Changes = None,
        data: Changes = None,
        real: bool = False,
        fit: Fit | Results | str | Path | None = None,
        solve: str | None = None,
        target: str = options.TARGET.default,
        against: Which = None,
        stochastic: str | None = None,
        steps: int = options.STOCHASTIC_STEPS.default,
        threshold: float | None = None,
        horizon: int = options.HORIZON.default,
        full: bool = False,
        draws: int | None = None,
        seed: int = options.SEED.default,
        at: str | int = options.AT.default,
    ) -> Analysis:
        """Demography at `values`; or, with `fit`, at its estimates and with intervals. See docs/reference/analysis.md.

        `at` says which rates, if they vary in time: "mean", a time such as 2010, "last" or "mean-inputs".
        """
        from modelspec.workflows.analyze.analyses import Request, analyze

        options.STOCHASTIC_STEPS.check(steps)
        options.HORIZON.check(horizon)
        options.ANALYSIS_DRAWS.check(draws)
        options.SEED.check(seed)
        loaded, chosen, stored = self._with_fit(variant, pick, set, data, real, fit)
        request = Request(
            solve=solve,
            target=target,
            against=None if against is None else loaded.variant(against),
            stochastic=stochastic,
            among=loaded.variants(pick) if stochastic else (),
            steps=steps,
            threshold=threshold,
            horizon=horizon,
            full=full,
            draws=draws,
            seed=seed,
            at=str(at).strip(),
        )
        return analyze(loaded, chosen, request, stored)

    def _with_fit(
        self,
        variant: Which,
        pick: Picks | None,
        settings: Changes,
        data: Changes,
        real: bool,
        fit: Fit | Results | str | Path | None,
    ) -> tuple[LoadedSpec, Variant, StoredFit | None]:
        """The spec, the variant and the stored fit. A fit brings its variant, and the values that were fixed for it."""
        if fit is None:
            return *self._one_variant(variant, pick, settings, data, real), None
        from modelspec.api.results import Fit, open_results

        results = open_results(fit) if isinstance(fit, str | Path) else fit
        stored = results._stored if isinstance(results, Fit) else results.fit(variant, pick=pick)._stored
        loaded = changed(self._loaded.like(stored.loaded), data, settings, real)
        levels = stored.variant.levels
        if loaded.document.grid.factors.keys() != levels.keys():
            cause = f"the fit is of `{stored.loaded.document.name}`, whose grid is not that of `{self.name}`"
            raise fault(Code.NOT_COMPARABLE, cause, hint="Give the spec that was fitted.")
        return loaded, loaded.variant(None, levels), stored

    def simulate(
        self,
        variant: Which = None,
        *,
        pick: Picks | None = None,
        set: Changes = None,
        data: Changes = None,
        real: bool = False,
        steps: int | None = None,
        prior: bool = False,
        replicates: int | None = None,
        seed: int = options.SEED.default,
        out: str | Path | None = None,
        overwrite: bool = False,
    ) -> Simulation:
        """Runs the model at `values`, or with `prior` at draws from the priors. `steps` sets the clock's length."""
        from modelspec.workflows.simulate.simulation import simulate

        options.SIMULATION_STEPS.check(steps)
        options.REPLICATES.check(replicates)
        options.SEED.check(seed)
        loaded, chosen = self._one_variant(variant, pick, set, data, real)
        simulation = simulate(
            loaded, chosen, steps, prior, replicates or (options.RANDOM_REPLICATES if prior else 1), seed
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
        real: bool = False,
        integrate: str = options.INTEGRATE.default,
        particles: int | None = None,
        seed: int = options.SEED.default,
    ) -> LogLikelihood:
        """The marginal log-likelihood at `values`. `particles` asks for the particle filter."""
        from modelspec.workflows.loglik import loglik

        options.LOGLIK_PARTICLES.check(particles)
        options.SEED.check(seed)
        loaded, chosen = self._one_variant(variant, pick, set, data, real)
        return loglik(loaded.model(chosen), particles, seed, integrate)

    def fit(
        self,
        variant: Which = None,
        *,
        method: str = options.METHOD.default,
        integrate: str = options.INTEGRATE.default,
        pick: Picks | None = None,
        set: Changes = None,
        data: Changes = None,
        real: bool = False,
        out: str | Path | None = None,
        store_pointwise: bool = options.STORE_POINTWISE.default,
        overwrite: bool = False,
        seed: int = options.SEED.default,
        jobs: int | None = None,
        progress: Progress | None = None,
        **tuning: Unpack[Tuning],
    ) -> Fit:
        """Fits one variant. With `out`, it makes a results folder too."""
        from modelspec.api.results import Fit
        from modelspec.workflows.fit.fitting import Job
        from modelspec.workflows.fit.unsaved import UnsavedFit
        from modelspec.workflows.sweep.planning import Plan

        loaded, chosen = self._one_variant(variant, pick, set, data, real)
        settings = settings_for(seed, jobs, progress, integrate, tuning, store_pointwise)
        plan = Plan(Job(method, settings), [chosen], jobs=settings.jobs, overwrite=overwrite, single=True)
        return Fit(UnsavedFit(loaded, plan)) if out is None else run_plan(loaded, plan, out).fit()

    def sweep(
        self,
        *,
        method: str = options.METHOD.default,
        integrate: str = options.INTEGRATE.default,
        by: str | None = None,
        folds: int | str | None = None,
        variant: Which = None,
        pick: Picks | None = None,
        set: Changes = None,
        data: Changes = None,
        real: bool = False,
        out: str | Path | None = None,
        store_pointwise: bool = options.STORE_POINTWISE.default,
        overwrite: bool = False,
        stepwise: bool = False,
        refits: int = options.REFITS.default,
        time_limit: float | None = None,
        scheduler: str | None = None,
        seed: int = options.SEED.default,
        jobs: int | None = None,
        progress: Progress | None = None,
        say: Callable[[str], None] | None = None,
        **tuning: Unpack[Tuning],
    ) -> Results:
        """Fits and ranks every variant, resuming whatever `out` holds. Without `out`, the folder is temporary.

        With `folds`, as `validate` takes them, each variant is cross-validated, and by default ranked by that.
        """
        from modelspec.workflows.fit.fitting import Job
        from modelspec.workflows.sweep.planning import Plan

        options.TIME_LIMIT.check(time_limit)
        options.REFITS.check(refits)
        loaded = changed(self._loaded, data, set, real)
        settings = settings_for(seed, jobs, progress, integrate, tuning, store_pointwise)
        plan = Plan(
            Job(method, settings),
            self._variants(variant, pick),
            by=by,
            holdout=options.holdout_for(None, folds, seed),
            stepwise=stepwise,
            refits=refits,
            jobs=settings.jobs,
            scheduler=scheduler,
            time_limit=time_limit,
            overwrite=overwrite,
            say=say or (lambda note: None),
        )
        return run_plan(loaded, plan, out)

    def validate(self, variant: Which = None, **keywords: Any) -> Validation:
        """Refits one variant without its last `peels` steps, or each of its `folds`. See `modelspec.validate`."""
        from modelspec.api.validating import validate

        return validate(self, variant, **keywords)

    def profile(
        self,
        parameter: str,
        values: Sequence[float] | None = None,
        *,
        points: int = options.POINTS.default,
        method: str = options.METHOD.default,
        integrate: str = options.INTEGRATE.default,
        variant: Which = None,
        pick: Picks | None = None,
        set: Changes = None,
        data: Changes = None,
        real: bool = False,
        seed: int = options.SEED.default,
        starts: int | None = None,
        progress: Progress | None = None,
    ) -> Profile:
        """Fixes `parameter` at each of `values`, by default `points` around its estimate, and refits the rest."""
        from modelspec.workflows.profile.profiles import profile

        options.POINTS.check(points if values is None else len(values))
        settings = settings_for(seed, 1, progress, integrate, {"starts": starts})
        return profile(*self._one_variant(variant, pick, set, data, real), parameter, values, points, method, settings)

    def _report_context(self, variant: Which, pick: Picks | None) -> ReportContext:
        from modelspec.report.context import ReportContext

        return ReportContext.of_spec(self._loaded, self._loaded.variant(variant, pick), self._loaded.variants(pick))

    def report(self, file: str | Path, variant: Which = None, *, pick: Picks | None = None) -> Path:
        """Writes one self-contained HTML page of the analysis at `values`."""
        from modelspec.report.page import Report

        Report.write(self._report_context(variant, pick), Path(file))
        return Path(file)

    def figures(self, variant: Which = None, *, pick: Picks | None = None) -> list[str]:
        """The names of the figures that need no fit."""
        from modelspec.report.gallery import Gallery

        return list(Gallery(self._report_context(variant, pick)).plots)

    def plot(self, name: str, variant: Which = None, *, pick: Picks | None = None) -> Figure:
        """One of `figures()`, at `values`."""
        from modelspec.report.gallery import Gallery

        return Gallery(self._report_context(variant, pick)).draw(name)


def run_plan(loaded: LoadedSpec, plan: Plan, out: str | Path | None) -> Results:
    """Carries out a plan in the folder `out`, and writes its report; without `out`, in a temporary folder."""
    import tempfile

    from modelspec.api.results import Results
    from modelspec.results.storage.stored import StoredResults
    from modelspec.workflows.sweep.sweep import sweep

    temporary = tempfile.TemporaryDirectory(prefix="modelspec-") if out is None else None
    folder = Path(temporary.name if temporary else out or "")

    def finish(stored: StoredResults) -> None:
        plan.job.settings.progress("writing the report", 0)
        if out is not None:
            Results(stored).report()

    return Results(sweep(loaded, plan, folder, finish), temporary)


def changed(loaded: LoadedSpec, data: Changes, settings: Changes, real: bool) -> LoadedSpec:
    """A spec with `data`, `set` and `real` applied. `real` leaves alone every table that has been replaced."""
    loaded = loaded.changed(data, settings)
    if not real:
        return loaded
    from modelspec.workflows.fetch.real_tables import with_real_tables

    return with_real_tables(loaded, given=loaded.library.replaced)


def load(
    spec: str | Path | Mapping[str, Any], *, data: Changes = None, set: Changes = None, real: bool = False
) -> ModelSpec:
    """Opens a spec file, a bundled spec by name, or a spec written as a dict.

    With `real`, the tables that `fetch` has downloaded replace the bundled ones.
    """
    return ModelSpec(changed(LoadedSpec.open(spec), data, set, real))
