"""`validate`, and what it returns."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from modelspec.api import options
from modelspec.api.options import Changes, Progress, Tuning, Which, holdout_for, settings_for
from modelspec.api.results import Fit
from modelspec.api.specs import ModelSpec, load, run_plan
from modelspec.build.loaded_spec import Picks
from modelspec.errors import Code, fault
from modelspec.workflows.fit.fitting import Job
from modelspec.workflows.sweep.planning import Plan
from modelspec.workflows.validate.validation import ValidationFindings, validate_in_memory

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Validation(ValidationFindings):
    """A fit's peels and folds: `mohns_rho`, `mase` and `peels`; `elpd`, `se`, `cv` and `folds`."""

    @property
    def fit(self) -> Fit:
        """The fit to all the data."""
        return Fit(self._stored)

    def plot(self) -> Figure:
        """Each peel's estimates, drawn over those from all the data."""
        if not self.mohns_rho:
            raise fault(Code.OPTION, "there are no peels of any output to draw", hint="Give `peels`, such as 5.")
        return self.fit.plot("retrospective")


def validate(
    spec: ModelSpec | str | Path | Mapping[str, Any],
    variant: Which = None,
    *,
    peels: int | None = None,
    folds: int | str | None = None,
    method: str = options.METHOD.default,
    integrate: str = options.INTEGRATE.default,
    pick: Picks | None = None,
    set: Changes = None,
    data: Changes = None,
    real: bool = False,
    out: str | Path | None = None,
    overwrite: bool = False,
    time_limit: float | None = None,
    scheduler: str | None = None,
    seed: int = options.SEED.default,
    jobs: int | None = None,
    progress: Progress | None = None,
    **tuning: Unpack[Tuning],
) -> Validation:
    """Fits one variant, and again without the last 1 to `peels` steps, or without each of `folds` in turn.

    `folds` is a number of random folds, the name of an axis or a column, or "future". With `out`, it makes a results
    folder, in which the same call resumes.
    """
    opened = spec if isinstance(spec, ModelSpec) else load(spec)
    loaded, chosen = opened._one_variant(variant, pick, set, data, real)
    options.TIME_LIMIT.check(time_limit)
    settings = settings_for(seed, jobs, progress, integrate, tuning)
    holdout = holdout_for(peels, folds, seed)
    if holdout is None:
        hint = "Add `--peels 5`, to refit without the last steps; or `--folds 10`, to cross-validate."
        raise fault(Code.OPTION, "`validate` needs to know what to hold out", hint=hint)
    plan = Plan(
        Job(method, settings),
        [chosen],
        holdout=holdout,
        jobs=settings.jobs,
        scheduler=scheduler,
        time_limit=time_limit,
        overwrite=overwrite,
        single=True,
    )
    return Validation(validate_in_memory(loaded, plan) if out is None else run_plan(loaded, plan, out).fit()._stored)
