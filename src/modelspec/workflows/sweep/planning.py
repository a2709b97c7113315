"""What a sweep is asked to do, and what is settled before any fitting starts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.errors import SpecError
from modelspec.inference import methods
from modelspec.inference.posterior import Posterior
from modelspec.likelihoods.explain import require_valid_run
from modelspec.likelihoods.table import choose_likelihood
from modelspec.model.parts import Model
from modelspec.results import ranking
from modelspec.results.wording import words
from modelspec.spec.grid import Variant, factors_named
from modelspec.spec.tree import Tree, scalars
from modelspec.workflows.check import require_same_cells
from modelspec.workflows.fit.fitting import Job

CONTENDER = 10.0  # within this of the best, on the deviance scale


@dataclass(frozen=True)
class Plan:
    """`say` is given notes as they arise. `refits` is the most variants that `auto` samples after screening."""

    job: Job
    variants: Sequence[Variant]
    by: str | None = None
    stepwise: bool = False
    refits: int = 0
    jobs: int = 1
    scheduler: str | None = None
    time_limit: float | None = None
    overwrite: bool = False
    single: bool = False  # one fit, whose failure is the command's
    say: Callable[[str], None] = lambda note: None

    def identity(self, loaded: LoadedSpec, criterion: str) -> dict[str, Any]:
        """All that a run's results depend on, besides the spec and the data."""
        settings = self.job.settings
        options = {key: value for key, value in vars(settings).items() if key not in ("progress", "jobs", "seed")}
        if settings.integrate == "auto":  # so that a folder which records no such option still resumes
            del options["integrate"]
        whole = len(self.variants) == len(loaded.document.grid.variants)
        return {
            "method": self.job.method,
            "seed": settings.seed[0],
            **options,
            "stepwise": self.stepwise and criterion,
            "one_fit": self.single,
            "variants": "all" if whole else [variant.number for variant in self.variants],
        }


def survey(loaded: LoadedSpec, plan: Plan) -> Model:
    """The first variant that builds. One is built for each way of using data, so that every file is read now.

    A fault that all variants share is raised; one that only some have is left to be their row.
    """
    methods.check_name(plan.job.method)
    first: tuple[Variant, Model] | None = None
    seen, errors = set[tuple[str, ...]](), list[SpecError]()
    in_data = {name for layer in loaded.document.layers for name in _factors_touching_data(layer.tree)}
    for variant in plan.variants:
        way = tuple(level for factor, level in variant.levels.items() if factor in in_data)
        if way in seen:
            continue
        try:
            model = _usable_model(loaded, variant, plan)
        except SpecError as error:
            errors = errors or [error]
            continue
        seen.add(way)
        first = first or (variant, model)
        require_same_cells(first, (variant, model))
    if first is None:
        raise errors[0]
    return first[1]


def _usable_model(loaded: LoadedSpec, variant: Variant, plan: Plan) -> Model:
    spec = loaded.document.spec(variant)
    for name, entry in spec.data.items():  # another variant may use a table that this one does not
        with suppress(SpecError):
            loaded.library.table(name, entry)
    posterior = Posterior(choose_likelihood(loaded.model(variant, spec=spec, strict=plan.single)))
    plan.job.resolve(posterior)
    require_valid_run(posterior.model, posterior.first_point)
    return posterior.model


def _factors_touching_data(tree: Tree) -> set[str]:
    parts = [[key, value] for key, value in tree.items() if key in ("data", "observe") or key.startswith("$")]
    parts += [tree["transitions"]] if "matrix" in set(scalars(tree.get("transitions"))) else []
    return {name for text in scalars(parts) for name in factors_named(text)}


def job_for_sweep(loaded: LoadedSpec, plan: Plan, model: Model) -> Job:
    """Under `auto`, one criterion must rank every row: so `mle` is for all variants or for none."""
    job = plan.job
    if plan.single or job.method != "auto":
        return job

    def suits_mle(variant: Variant) -> bool:
        with suppress(SpecError):
            return methods.choose(Posterior(choose_likelihood(loaded.model(variant, strict=False))))[0] == "mle"
        return True

    wants_draws = plan.by and ranking.criterion_for("auto", plan.by) not in methods.METHODS["mle"].criteria
    if not wants_draws and all(map(suits_mle, plan.variants)):
        plan.say("Method `mle` was chosen because no parameter has a proper prior.")
        return replace(job, method="mle")
    method, why = methods.choose(Posterior(choose_likelihood(model)), allow_mle=False)
    plan.say(f"Each variant gets the method that suits it; the first gets `{method}`, because {words(why)}.")
    if method == "laplace":
        plan.say(f"Up to {plan.refits} doubtful variants within {CONTENDER:g} of the best are then refitted by `nuts`.")
    return replace(job, refit=False, allow_mle=False)
