"""One fit that goes to no folder. It is put into the form of a file only if more than its summary is asked for."""

from __future__ import annotations

from functools import cached_property

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.inference.posterior import Posterior
from modelspec.results.storage import netcdf
from modelspec.results.storage.stored import StoredFit
from modelspec.workflows.fit.fitting import fit_variant
from modelspec.workflows.sweep.planning import Plan, survey


class UnsavedFit(StoredFit):
    """Fits the one variant of `plan`."""

    def __init__(self, loaded: LoadedSpec, plan: Plan) -> None:
        self.loaded, self.model, self.seed = loaded, survey(loaded, plan), plan.job.settings.seed[0]
        self.summary, self._fresh = fit_variant(loaded, plan.variants[0], Posterior.of(self.model), plan.job)

    @cached_property
    def content(self) -> bytes:  # type: ignore[override]
        return netcdf.to_bytes(self.summary, self.model, self._fresh)
