"""One fit that goes to no folder. It is put into the form of a file only if more than its summary is asked for."""

from __future__ import annotations

from functools import cached_property

from modelspec.inference.posterior import Posterior
from modelspec.study.fitting import fit_variant
from modelspec.study.storage import netcdf
from modelspec.study.storage.results import StoredFit
from modelspec.study.subject import Subject
from modelspec.study.sweeping.planning import Plan, survey


class UnsavedFit(StoredFit):
    """Fits the one variant of `plan`."""

    def __init__(self, subject: Subject, plan: Plan) -> None:
        self.subject, self.model, self.seed = subject, survey(subject, plan), plan.job.settings.seed[0]
        self.summary, self._fresh = fit_variant(subject, plan.variants[0], Posterior(self.model), plan.job)

    @cached_property
    def content(self) -> bytes:  # type: ignore[override]
        return netcdf.to_bytes(self.summary, self.model, self._fresh)
