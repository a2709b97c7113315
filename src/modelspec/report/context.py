"""What a report is about: one variant, perhaps with its fit, perhaps within a ranking."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from modelspec.analysis.analyzer import Analyzer
from modelspec.analysis.findings import Findings
from modelspec.build.loaded_spec import LoadedSpec
from modelspec.equations.point import Point, starting_point
from modelspec.errors import ModelspecError
from modelspec.graph.nodes import Array, Axis, cells
from modelspec.inference.intervals import equal_tailed
from modelspec.likelihoods.simulator import Run
from modelspec.model.parts import Model
from modelspec.notices import Kind, Notice, notice
from modelspec.report.commands import Commands
from modelspec.report.naming import Names
from modelspec.results.folder_names import without_folders_in
from modelspec.results.notes import is_about_simulation, notes_on_simulated_data
from modelspec.results.points import fitted_point
from modelspec.results.ranking import LevelSupport
from modelspec.results.storage.stored import StoredFit, StoredResults
from modelspec.spec.grid import Variant
from modelspec.workflows.analyze.analyses import analyzer_of

_LARGE = 5_000  # a model with more cells in its states than this gets fewer draws
_FEWER_DRAWS = 80
MOST_SCENARIOS = 48
_FEW_TO_FIT = 8  # a larger grid that has data is one of hypotheses to rank, and not of scenarios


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

    Without a fit, everything is at the spec's `values`, and `among` are the variants to show beside this one. Nothing
    is computed until it is asked for.
    """

    loaded: LoadedSpec
    variant: Variant
    stored: StoredFit | None = None
    results: StoredResults | None = None
    among: Sequence[Variant] = ()
    detail: int = 1  # of the analyses; at 0 they give measures alone, and no figure can be drawn

    @classmethod
    def of_fit(cls, stored: StoredFit, results: StoredResults | None = None) -> ReportContext:
        return cls(stored.loaded, stored.variant, stored, results)

    @classmethod
    def of_spec(cls, loaded: LoadedSpec, variant: Variant, among: Sequence[Variant] | None = None) -> ReportContext:
        """The context of a spec with no fit. A fault in it is raised here, not left to become a line on a page."""
        context = cls(loaded, variant, among=loaded.variants() if among is None else among)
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
    def names(self) -> Names:
        return Names(self.loaded.document.labels, self.model)

    def cell_names(self, axes: Iterable[Axis]) -> list[str]:
        """The cells of `axes` in words, in the order in which they are stored."""
        dimensions = map(self.model.dimension, axes)
        places = [[self.names.place(dimension, label) for label in dimension.labels] for dimension in dimensions]
        return [", ".join(cell) for cell in itertools.product(*places)]

    @cached_property
    def class_names(self) -> list[str]:
        """Each class of the analysis's flat state, in words."""
        states = self.model.states
        several = len(self.model.visible_states) > 1
        return [
            ", ".join(filter(None, [self.names.of(state.name) if several or not cell else "", cell]))
            for state in states
            for cell in ([""] * cells(state.axes) if state.hidden else self.cell_names(state.axes))
        ]

    @cached_property
    def commands(self) -> Commands:
        """The commands for a page. It travels, so they name files from the results folder, or from the spec's."""
        if self.results:
            return replace(Commands.of_loaded(self.loaded, self.results.folder), where="results folder", folder=".")
        return replace(
            Commands.of_loaded(self.loaded, Path(self.loaded.document.layers[-1].file).parent), where="spec's folder"
        )

    @cached_property
    def notes(self) -> list[str]:
        """A page travels, so these name no folder."""
        return self.stored.record.worded_notes if self.stored else without_folders_in(list(self.model.notes))

    @cached_property
    def cautions(self) -> list[Notice]:
        """The doubts about the spec and its data, and about any ranking."""
        if self.results:
            return self.results.cautions
        texts = self.stored.record.warnings if self.stored else without_folders_in(self.model.warnings)
        return [notice(Kind.TEXT, text=text) for text in texts]

    @property
    def simulated(self) -> list[str]:
        """The notes that say which tables are not real data."""
        return notes_on_simulated_data(self.notes)

    @property
    def simulated_tables(self) -> dict[str, bool]:
        """Whether each table is simulated or invented."""
        tables = {} if self.failed else self.model.tables
        return {name: self.loaded.library.is_simulated(name, table.entry) for name, table in tables.items()}

    @property
    def other_notes(self) -> list[str]:
        """The notes that are neither about simulated data nor given as warnings, each once."""
        warned = {caution.fields.get("text") for caution in self.cautions}
        return [note for note in dict.fromkeys(self.notes) if not is_about_simulation(note) and note not in warned]

    @cached_property
    def scenarios(self) -> list[ReportContext]:
        """The first variants of a grid that is only analysed, if their measures differ. Those that fail are left out.

        The others need not have every parameter that was fixed, and their meshes are not checked.
        """
        if self.stored or len(self.among) < 2 or not self.model.visible_states:
            return []
        if self.model.observations and len(self.among) > _FEW_TO_FIT:
            return []
        found = [self]
        for variant in (each for each in self.among[:MOST_SCENARIOS] if each.number != self.variant.number):
            other = ReportContext(self.loaded, variant)
            with suppress(ModelspecError):
                other.model = self.loaded.model(variant, strict=False)
                other.analyzer = Analyzer(other.model)
                other.findings = other.analyzer.analyse(other.point, self.detail)
                found.append(other)
        shared = set.intersection(*(set(each.findings.measures) for each in found))
        measures = {tuple(f"{each.findings.measures[name]:.6g}" for name in shared) for each in found}
        return sorted(found[:MOST_SCENARIOS], key=lambda each: each.variant.number) if len(measures) > 1 else []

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
        return self.analyzer.analyse(self.point, self.detail)

    @cached_property
    def runs(self) -> list[Run]:
        """Joint draws of the parameters and the states."""
        assert self.stored
        large = sum(cells(state.variable.axes) for state in self.model.states) > _LARGE
        prediction = self.stored.prediction
        return list(prediction.runs(_FEWER_DRAWS)) if large else prediction._draws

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
