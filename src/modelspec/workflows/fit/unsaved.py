"""One fit that goes to no folder. It is put into the form of a file only if that is asked for."""

from __future__ import annotations

from functools import cached_property

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.inference.estimate import Estimate
from modelspec.inference.posterior import Posterior
from modelspec.results.storage import netcdf
from modelspec.results.storage.stored import StoredFit
from modelspec.workflows.fit.fitting import fit_variant
from modelspec.workflows.sweep.planning import Plan, survey


class UnsavedFit(StoredFit):
    """The fit of the one variant of `plan`, which is made at once and kept in memory."""

    def __init__(self, loaded: LoadedSpec, plan: Plan) -> None:
        posterior = _with_shortcuts(survey(loaded, plan))
        self.loaded = loaded
        self.model = posterior.model
        self.seed = plan.job.settings.seed[0]
        self.record, self._fresh = fit_variant(loaded, plan.variants[0], posterior, plan.job)

    @property
    def estimate(self) -> Estimate:
        return self._fresh

    @cached_property
    def content(self) -> bytes:  # type: ignore[override]
        return netcdf.to_bytes(self.record, self.model, self._fresh)


def _with_shortcuts(posterior: Posterior) -> Posterior:
    """The posterior that the survey has built, unless its likelihood has a quicker form."""
    if not posterior.has_gradient:
        return posterior
    quicker = posterior.smooth.with_shortcuts()
    return posterior if quicker is posterior.likelihood else Posterior(quicker)
