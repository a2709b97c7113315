"""What a report is about: one variant, perhaps with its fit, perhaps within a ranking."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modelspec.analysis.analyzer import Analyzer
from modelspec.analysis.findings import Findings
from modelspec.build.loaded_spec import LoadedSpec
from modelspec.equations.point import Point, starting_point
from modelspec.graph.nodes import Array, cells
from modelspec.inference.intervals import equal_tailed
from modelspec.likelihoods.simulator import Run
from modelspec.model.parts import Model
from modelspec.results.notes import is_about_simulation, notes_on_simulated_data
from modelspec.results.points import fitted_point
from modelspec.results.prediction import DRAWS
from modelspec.results.ranking import LevelSupport
from modelspec.results.storage.stored import StoredFit, StoredResults
from modelspec.spec.grid import Variant
from modelspec.workflows.analyze.analyses import analyzer_of

_LARGE = 5_000  # a model with more cells in its states than this gets fewer draws
_FEWER_DRAWS = 80


@dataclass(frozen=True)
class IntervalBand:
    """An estimate with its 95% interval, cell by cell."""

    centre: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, draws: Array, centre: Array | None = None) -> IntervalBand:
        """The band of the central 95% of `draws`, around `centre` or else their mean."""
        lower, upper = equal_tailed(draws)
        return cls(draws.mean(axis=0) if centre is None else centre, lower, upper)

    def map(self, change: Callable[[Array], Array]) -> IntervalBand:
        return IntervalBand(change(self.centre), change(self.lower), change(self.upper))


@dataclass
class ReportContext:
    """What a report or a figure is about: one variant, perhaps with its fit, perhaps within a ranking.

    Without a fit, everything is at the spec's `values`. Nothing is computed until it is asked for.
    """

    loaded: LoadedSpec
    variant: Variant
    stored: StoredFit | None = None
    results: StoredResults | None = None

    @classmethod
    def of_fit(cls, stored: StoredFit, results: StoredResults | None = None) -> ReportContext:
        return cls(stored.loaded, stored.variant, stored, results)

    @classmethod
    def of_spec(cls, loaded: LoadedSpec, variant: Variant) -> ReportContext:
        """The context of a spec with no fit. A fault in it is raised here, not left to become a line on a page."""
        context = cls(loaded, variant)
        context.point = starting_point(context.model)
        return context

    @property
    def failed(self) -> bool:
        return self.stored is not None and self.stored.record.failed

    @property
    def fit(self) -> StoredFit | None:
        """The fit, if there is one and it did not fail."""
        return None if self.failed else self.stored

    @property
    def ranked(self) -> StoredResults | None:
        """The results, if they hold more than one variant."""
        return self.results if self.results and len(self.results.ranking) > 1 else None

    @cached_property
    def support(self) -> list[LevelSupport]:
        """The support for each level of those factors of which several levels were ranked."""
        rows = self.ranked.support() if self.ranked else []
        levels = Counter(row["factor"] for row in rows)
        return [row for row in rows if levels[row["factor"]] > 1]

    @cached_property
    def model(self) -> Model:
        return self.stored.model if self.stored else self.loaded.model(self.variant)

    @cached_property
    def notes(self) -> list[str]:
        return list(self.stored.record.worded_notes if self.stored else self.model.notes)

    @property
    def simulated(self) -> list[str]:
        """The notes that say which tables are not real data. A page travels, so they name no folder."""
        return [re.sub(r"(?<=data: ).*[/\\]", "", note) for note in notes_on_simulated_data(self.notes)]

    @property
    def other_notes(self) -> list[str]:
        return [note for note in self.notes if not is_about_simulation(note)]

    @cached_property
    def point(self) -> Point:
        """The parameters' values: the estimates, or without a fit the spec's `values`."""
        return fitted_point(self.model, self.stored.estimate.point) if self.stored else starting_point(self.model)

    @cached_property
    def analyzer(self) -> Analyzer:
        # The check on a finer mesh compiles the model again, which the report of every fit cannot afford.
        return Analyzer(self.model) if self.stored else analyzer_of(self.loaded, self.variant, self.model)

    @cached_property
    def findings(self) -> Findings:
        return self.analyzer.analyse(self.point)

    @cached_property
    def runs(self) -> list[Run]:
        """Joint draws of the parameters and the states."""
        assert self.stored
        large = sum(cells(state.variable.axes) for state in self.model.states) > _LARGE
        return list(self.stored.prediction.runs(_FEWER_DRAWS if large else DRAWS))

    @property
    def best(self) -> Run | None:
        """The run at the optimum. A sampler has none."""
        assert self.stored
        return self.stored.prediction.best

    def centre(self, of: Callable[[Run], Array]) -> Array:
        """A quantity's estimate, as in the folder's tables: at the optimum, or for a sampler the posterior mean."""
        return of(self.best) if self.best else np.mean([of(run) for run in self.runs], axis=0)

    def band(self, of: Callable[[Run], Array]) -> IntervalBand:
        """The estimate of a quantity, with its interval over the draws."""
        return IntervalBand.of(np.array([of(run) for run in self.runs]), of(self.best) if self.best else None)
