"""What fitting returns in Python: a `Fit` of one variant, and the `Results` of a sweep."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from modelspec.api import options
from modelspec.api.figures import Illustrated
from modelspec.errors import Code, fault, suggest
from modelspec.results.ranking import RankingRow
from modelspec.results.record import FitRecord
from modelspec.results.storage.folder import REPORT
from modelspec.results.storage.stored import StoredFit, StoredResults
from modelspec.results.strict_json import json_ready, number

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from modelspec.report.context import ReportContext
    from modelspec.workflows.analyze.analyses import Analysis
    from modelspec.workflows.forecast.forecasts import Forecast
    from modelspec.workflows.simulate.simulation import Simulation


class Fit(Illustrated):
    """One variant's fit. `fit["dic"]` reads any key of `to_dict`, which is the JSON of `modelspec fit`."""

    def __init__(self, stored: StoredFit) -> None:
        self._stored = stored
        record = stored.record
        self.record: FitRecord = record
        self.variant: int = record.variant
        self.method: str = record.method
        self.integrated_by: str | None = record.integrated_by
        self.status: str = record.status
        self.k: int | None = record.k
        self.n: int | None = record.n
        self.loglik: float = number(record.loglik)
        self.logpost: float = number(record.logpost)
        self.notes: list[str] = record.worded_notes
        self.warnings: list[str] = list(record.warnings)

    def __getitem__(self, key: str) -> Any:
        return self._brief_outputs() if key == "outputs" else self.record.to_dict()[key]

    def __repr__(self) -> str:
        return f"<Fit of {self._stored.variant} by {self.method}: {self.status}>"

    def _repr_html_(self) -> str:
        from modelspec.report.notebook import of_fit

        return of_fit(self._report_context)

    @cached_property
    def _report_context(self) -> ReportContext:
        from modelspec.report.context import ReportContext

        return ReportContext.of_fit(self._stored)

    def report(self, file: str | Path) -> Path:
        """Writes one self-contained HTML page."""
        from modelspec.report.page import Report

        Report.write(self._report_context, Path(file))
        return Path(file)

    def to_dict(self) -> dict[str, Any]:
        return self.record.to_dict() | {"outputs": self._brief_outputs()}

    def _brief_outputs(self) -> dict[str, Any]:
        """The outputs that are small enough to print. They are not stored, since a sweep needs few variants'."""
        if self.record.failed or not self._stored.model.outputs:
            return {}
        return dict(json_ready(self._stored.prediction.brief_outputs()))

    @property
    def parameters(self) -> pd.DataFrame:
        """A row for each estimated element."""
        return self._stored.parameters()

    @property
    def draws(self) -> xr.DataTree:
        """The draws, in ArviZ's layout. Under `mle` they are from the normal approximation."""
        return self._stored.tree()

    def states(self) -> pd.DataFrame:
        """The states given all the data, with 95% intervals."""
        return self._stored.prediction.states()

    def outputs(self) -> pd.DataFrame:
        return self._stored.prediction.outputs()

    def fitted(self) -> pd.DataFrame:
        """Each observed value beside what the fit expects; for a linear Gaussian model, its one-step residual too."""
        return self._stored.prediction.fitted()

    @property
    def checks(self) -> pd.DataFrame:
        """A row for each check of each series: its `outcome`, its `finding` and, if it failed, its `advice`."""
        from modelspec.results.checks.frames import of_verdicts

        return of_verdicts(self.record.checks)

    def residuals(self) -> pd.DataFrame:
        """The quantile residuals behind `checks`. If the model is true, they are independent standard normals."""
        from modelspec.results.checks.frames import of_residuals

        return of_residuals(self._stored.prediction)

    def simulate(self, replicates: int = options.RANDOM_REPLICATES, *, seed: int = options.SEED.default) -> Simulation:
        """Posterior predictive draws: new observations of the states as they were fitted."""
        from modelspec.workflows.simulate.simulation import Simulation

        options.REPLICATES.check(replicates)
        options.SEED.check(seed)
        runs = itertools.islice(itertools.cycle(self._stored.prediction.runs(replicates)), replicates)
        return Simulation.of(runs, np.random.default_rng(seed), seed, tolerant=True)

    def analyze(self, *, draws: int | None = None, at: str | int = options.AT.default) -> Analysis:
        """The demography at the estimates, with intervals. `at` says where rates that vary are taken."""
        from modelspec.workflows.analyze.analyses import Request, analyze

        options.ANALYSIS_DRAWS.check(draws)
        return analyze(self._stored.loaded, self._stored.variant, Request(draws=draws, at=str(at)), self._stored)

    def forecast(
        self,
        steps: int,
        *,
        scenarios: Mapping[str, Mapping[str, Any]] | list[str] | None = None,
        below: Mapping[str, float] | None = None,
        draws: int | None = None,
        seed: int = options.SEED.default,
    ) -> Forecast:
        """Projects past the data. `scenarios` are names from the spec (by default, all), or changes by name."""
        from modelspec.workflows.forecast.forecasts import forecast
        from modelspec.workflows.forecast.scenarios import scenario_from

        options.FORECAST_STEPS.check(steps)
        options.FORECAST_DRAWS.check(draws)
        options.SEED.check(seed)
        known = self._stored.model.spec.scenarios
        if isinstance(scenarios, Mapping):
            chosen = {name: scenario_from(changes) for name, changes in scenarios.items()}
        else:
            for name in set(scenarios or ()) - set(known):
                raise fault(Code.OPTION, f"the spec has no scenario `{name}`", hint=suggest(name, known, "scenarios"))
            chosen = {str(name): each for name, each in known.items() if scenarios is None or name in scenarios}
        return forecast(self._stored, steps, chosen, below or {}, draws, seed)


class Results(Illustrated):
    """A results folder: the fits of one or more variants, ranked by `criterion`."""

    def __init__(self, stored: StoredResults, keep_alive: object = None) -> None:
        self._stored = stored
        self._keep_alive = keep_alive  # a temporary folder, which goes when this does
        self.folder = stored.folder
        self.name = stored.name
        self.criterion = stored.criterion

    def __repr__(self) -> str:
        return f"<Results of {self.name}: {len(self.rows)} variants by {self.criterion}, in {self.folder}>"

    def _repr_html_(self) -> str:
        from modelspec.report.notebook import of_results

        return of_results(self._report_context)

    @cached_property
    def _report_context(self) -> ReportContext:
        from modelspec.report.context import ReportContext

        return ReportContext.of_fit(self._stored.fit(), self._stored)

    @property
    def rows(self) -> list[RankingRow]:
        """The ranking as typed rows, best first."""
        return list(self._stored.ranking)

    @property
    def ranking(self) -> pd.DataFrame:
        """A row for each variant, best first, as in ranking.csv."""
        import pandas as pd

        return pd.DataFrame([row.to_dict() for row in self.rows])

    @property
    def factor_support(self) -> pd.DataFrame:
        """The summed weight of each level of each factor."""
        import pandas as pd

        return pd.DataFrame(self._stored.support())

    @property
    def r_squared_partition(self) -> pd.DataFrame:
        """Each with/without factor's independent and joint share of r-squared."""
        import pandas as pd

        return pd.DataFrame(self._stored.partition())

    def fit(self, variant: int | str | None = None, *, pick: Mapping[str, Any] | None = None) -> Fit:
        """The fit of one variant; by default, the best."""
        return Fit(self._stored.fit(variant, pick))

    def to_dict(self) -> dict[str, Any]:
        return dict(json_ready(self._stored.to_dict()))

    def report(self, file: str | Path | None = None, *, variant: int | str | None = None) -> Path:
        """Writes one self-contained HTML page; by default, report.html in the folder."""
        from modelspec.report.context import ReportContext
        from modelspec.report.page import Report

        path = Path(file or self.folder / REPORT)
        Report.write(ReportContext.of_fit(self._stored.fit(variant), self._stored), path)
        return path


def open_results(folder: str | Path) -> Results:
    """Opens a folder that `fit` or `sweep` has made."""
    return Results(StoredResults(Path(folder)))
