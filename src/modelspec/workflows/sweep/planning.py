"""What a sweep is asked to do, and what is decided before any fitting starts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.errors import Code, SpecError, fault
from modelspec.inference import methods
from modelspec.inference.posterior import Posterior
from modelspec.likelihoods.explain import require_valid_run
from modelspec.likelihoods.table import choose_likelihood
from modelspec.notices import Kind, Notice, notice
from modelspec.results import ranking
from modelspec.results.wording import words
from modelspec.spec.grid import Variant, factors_named
from modelspec.spec.tree import Tree, scalars
from modelspec.workflows.check import require_same_cells
from modelspec.workflows.fit.fitting import SCREENER, Effort, Job
from modelspec.workflows.validate.splits import Holdout


@dataclass(frozen=True)
class Plan:
    """What a sweep is asked to do: which variants to fit, how and where, and `by` which criterion to rank them.

    `say` is given notes, in words, as they arise. `refits` is the most variants that `auto` samples after screening.
    """

    job: Job
    variants: Sequence[Variant]
    by: str | None = None
    holdout: Holdout | None = None  # the folds or peels to refit each variant to
    stepwise: bool = False
    refits: int = 0
    jobs: int = 1
    scheduler: str | None = None
    time_limit: float | None = None
    overwrite: bool = False
    single: bool = False  # one fit, whose failure is the command's
    say: Callable[[str], None] = lambda note: None

    @property
    def ranked_by(self) -> str | None:
        """The criterion that is asked for: `by`, or else `cv` if there are folds."""
        has_folds = self.holdout is not None and self.holdout.folds is not None
        if self.by and ranking.criterion_named(self.by) == ranking.CV and not has_folds:
            hint = "Add `--folds 10`, `--folds future`, or `--folds` with the name of an axis."
            raise fault(Code.OPTION, "ranking by `cv` needs to know the folds", hint=hint)
        return self.by or (ranking.CV if has_folds else None)

    def tell(self, note: Notice) -> None:
        self.say(words(note))

    def identity(self, loaded: LoadedSpec, criterion: str) -> dict[str, Any]:
        """All that a run's results depend on, besides the spec and the data."""
        settings = self.job.settings
        options = {key: value for key, value in vars(settings).items() if key not in ("progress", "jobs", "seed")}
        whole = len(self.variants) == len(loaded.document.grid.variants)
        return {
            "method": self.job.method,
            "seed": settings.seed[0],
            **options,
            "stepwise": self.stepwise and criterion,
            "peels": self.holdout and self.holdout.peels,
            "folds": self.holdout and self.holdout.folds,
            "one_fit": self.single,
            "variants": "all" if whole else [variant.number for variant in self.variants],
        }


def survey(loaded: LoadedSpec, plan: Plan) -> Posterior:
    """The posterior of the first variant that builds.

    One variant is built for each way of using data, so that every file is read now. A fault that all variants share is
    raised; one that only some have is left to be their row.
    """
    methods.check_name(plan.job.method)
    data_factors = {name for layer in loaded.document.layers for name in _factors_touching_data(layer.tree)}
    first: tuple[Variant, Posterior] | None = None
    first_error: SpecError | None = None
    seen: set[tuple[str, ...]] = set()
    for variant in plan.variants:
        data_levels = tuple(level for factor, level in variant.levels.items() if factor in data_factors)
        if data_levels in seen:
            continue
        try:
            posterior = _usable_posterior(loaded, variant, plan)
        except SpecError as error:
            first_error = first_error or error
            continue
        seen.add(data_levels)
        first = first or (variant, posterior)
        require_same_cells((first[0], first[1].model), (variant, posterior.model))
    if first is None:
        assert first_error
        raise first_error
    return first[1]


def _usable_posterior(loaded: LoadedSpec, variant: Variant, plan: Plan) -> Posterior:
    """A variant's posterior, once it is known that the method applies and that the model runs."""
    spec = loaded.document.spec(variant)
    for name, entry in spec.data.items():  # another variant may use a table that this one does not
        with suppress(SpecError):
            loaded.library.table(name, entry)
    posterior = Posterior(
        choose_likelihood(loaded.model(variant, spec=spec, strict=plan.single), plan.job.settings.integrate)
    )
    plan.job.resolve(posterior)
    require_valid_run(posterior.model, posterior.first_point)
    return posterior


def _factors_touching_data(tree: Tree) -> set[str]:
    """The factors whose levels may change which files are read, or which cells are observed."""
    parts = [[key, value] for key, value in tree.items() if key in ("data", "observe") or key.startswith("$")]
    if "matrix" in set(scalars(tree.get("transitions"))):
        parts.append(tree["transitions"])
    return {name for text in scalars(parts) for name in factors_named(text)}


def job_for_sweep(loaded: LoadedSpec, plan: Plan, first: Posterior) -> Job:
    """The job that every variant gets. Under `auto`, one criterion must rank them all: so `mle` is for all or none."""
    job = plan.job
    if plan.single or not job.is_automatic:
        return job

    def suits_mle(variant: Variant) -> bool:
        with suppress(SpecError):
            method, _ = methods.choose(
                Posterior(choose_likelihood(loaded.model(variant, strict=False), plan.job.settings.integrate))
            )
            return not methods.METHODS[method].uses_priors
        return True  # a variant that does not build has no say

    wants_draws = plan.by and ranking.criterion_for(job.method, plan.by) not in (
        *methods.METHODS["mle"].criteria,
        ranking.CV,
    )
    if not wants_draws and all(map(suits_mle, plan.variants)):
        plan.tell(notice(Kind.METHOD_CHOSEN, method="mle", reason=notice(Kind.NO_PROPER_PRIORS)))
        return replace(job, method="mle")
    method, why = methods.choose(first, allow_mle=False)
    plan.tell(notice(Kind.METHOD_FOR_EACH, method=method, reason=why))
    if method == SCREENER:
        plan.tell(notice(Kind.REFITS_PLANNED, most=plan.refits))
    return replace(job, effort=Effort.SCREEN, allow_mle=False)
