"""`validate`: one variant's fit, with its peels and its folds."""

from __future__ import annotations

from contextlib import closing
from typing import TYPE_CHECKING, Any

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.notices import Kind
from modelspec.results.record import CROSS_VALIDATION, RETROSPECTIVE, FitRecord
from modelspec.results.storage.stored import StoredFit
from modelspec.results.strict_json import number
from modelspec.results.wording import words
from modelspec.workflows import notebook
from modelspec.workflows.sweep.planning import Plan, survey
from modelspec.workflows.sweep.sweep import pool_for
from modelspec.workflows.sweep.tasks import FitResult, FitTask

if TYPE_CHECKING:
    import pandas as pd

_OF_REFITS = (Kind.NEVER_HELD_OUT, Kind.ALWAYS_FITTED, Kind.DEPENDENT_VALUES_DROPPED, Kind.CLIMBED_FROM_WHOLE_FIT)
_OF_DATA = (Kind.SIMULATED_TABLE, Kind.ORIGIN_OF_TABLE, Kind.METHOD_CHOSEN)


def validate_in_memory(loaded: LoadedSpec, plan: Plan) -> StoredFit:
    """What a sweep of the one variant of `plan` would keep, with no folder, tables or report."""
    first = survey(loaded, plan)
    with closing(pool_for(loaded, plan, plan.job, first.model, None)) as workers:
        ((_, result),) = workers.run([FitTask(plan.variants[0])])
    assert isinstance(result, FitResult)
    return StoredFit(loaded, result.content, plan.job.settings.seed[0])


class ValidationFindings:
    """What refits without some of the data say of one fit. `found["cv"]` reads any key of `to_dict`.

    `status` is `ok` only if the whole fit and every refit are. `elpd`, `se` and `cv` are NaN without folds, or if a
    fold could not be scored.
    """

    def __init__(self, stored: StoredFit) -> None:
        stored.estimate  # noqa: B018  (a failed fit raises)
        self._stored = stored
        self.record: FitRecord = stored.record
        self._of_peels: dict[str, Any] = dict(self.record.diagnostics.get(RETROSPECTIVE, {}))
        self._of_folds: dict[str, Any] = dict(self.record.diagnostics.get(CROSS_VALIDATION, {}))
        self.status: str = self.record.status
        self.elpd: float = number(self._of_folds.get("elpd"))
        self.se: float = number(self._of_folds.get("se"))
        self.cv: float = number(self._of_folds.get("cv"))
        self.mohns_rho = {name: number(rho) for name, rho in self._of_peels.get("mohns_rho", {}).items()}
        self.mase = {name: number(mase) for name, mase in self._of_peels.get("mase", {}).items()}
        self.notes = [words(note) for note in self.record.notes if note.kind in (*_OF_DATA, *_OF_REFITS)]
        self.warnings = list(self.record.warnings)

    def __repr__(self) -> str:
        return f"<Validation of {self._stored.variant} by {self.record.method}: {self.status}>"

    def _repr_html_(self) -> str | None:
        return notebook.html_of(self)

    def __getitem__(self, key: str) -> Any:
        return self.to_dict()[key]

    @property
    def peels(self) -> pd.DataFrame:
        """A row for each peel."""
        return _frame(self._of_peels.get("peels", []))

    @property
    def folds(self) -> pd.DataFrame:
        """A row for each fold."""
        return _frame(self._of_folds.get("folds", []))

    def to_dict(self) -> dict[str, Any]:
        """The JSON of `modelspec validate`."""
        whole = self.record.to_dict()
        of_fit = ("variant", "name", "levels", "method", "integrated_by", "status", "k", "n", "loglik")
        return {
            "spec": self._stored.loaded.document.name,
            **{key: whole[key] for key in of_fit},
            **self._of_peels,
            **self._of_folds,
            "notes": self.notes,
            "warnings": self.warnings,
        }


def _frame(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """The columns of `rows` that hold single values."""
    import pandas as pd

    return pd.DataFrame([{key: x for key, x in row.items() if not isinstance(x, dict | list)} for row in rows])
