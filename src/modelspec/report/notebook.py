"""Results as a notebook shows them: the tables of `report.tables`, as HTML. Nothing is drawn or compiled."""

from __future__ import annotations

from functools import singledispatch

from modelspec.report import sentences, trust
from modelspec.report.commands import Commands
from modelspec.report.context import ReportContext
from modelspec.report.display import card
from modelspec.report.findings import hypotheses
from modelspec.report.tables import analyses, comparisons, fits, projections, rankings
from modelspec.report.validation_screen import validation_sections, validation_title
from modelspec.workflows.analyze.analyses import Analysis
from modelspec.workflows.compare.result import Comparison
from modelspec.workflows.forecast.forecasts import Forecast
from modelspec.workflows.profile.profiles import Profile
from modelspec.workflows.simulate.simulation import Simulation
from modelspec.workflows.validate.validation import ValidationFindings

_MOST_VARIANTS = 15
_MOST_PARAMETERS = 40


def _warnings(context: ReportContext) -> list[str]:
    advice = trust.warnings(context, Commands.of_loaded(context.loaded))
    return [*context.simulated, *(f"{each.text} {each.step} `{each.command}`" for each in advice)]


def of_fit(context: ReportContext) -> str:
    tables = []
    if context.fit:
        parameters = fits.ParameterTables(context.fit.record, context.model, context.names)
        tables = [parameters.main(_MOST_PARAMETERS), parameters.effects_in_brief(), fits.criteria(context.fit.record)]
    return card(
        f"{context.loaded.document.name}, {context.variant}",
        *tables,
        lines=[*map(str, trust.of_basis(context)), *context.other_notes],
        warnings=_warnings(context),
    )


def of_results(context: ReportContext) -> str:
    if not context.ranked:
        return of_fit(context)
    ranking, remarks = rankings.ranking(context.ranked, _MOST_VARIANTS)
    return card(
        context.loaded.document.name,
        ranking,
        rankings.support(context.support, context.loaded.document.labels),
        lines=[*map(str, [*hypotheses.of_hypotheses(context), *hypotheses.of_leader(context)]), *remarks],
        warnings=_warnings(context),
    )


@singledispatch
def of_workflow_result(result: object) -> str:
    """The `_repr_html_` of an analysis, a comparison, a forecast, a profile or a simulation."""
    return card(repr(result))


@of_workflow_result.register
def _of_analysis(analysis: Analysis) -> str:
    found = analysis.to_dict()
    return card(
        f"Analysis of {found['spec']}, variant {found['variant']}",
        analyses.measures(analysis, found),
        analyses.transitions(found),
        lines=[note for note in found["notes"] if note not in analysis.warnings],
        warnings=analysis.warnings,
    )


@of_workflow_result.register
def _of_comparison(comparison: Comparison) -> str:
    footnotes: list[str] = []
    if comparison.way == "systems":
        table, footnotes = comparisons.systems(comparison)
    elif comparison.way == "specs":
        table = comparisons.differences(comparison)
    else:
        table = comparisons.ranking(comparison)
    lines = comparison.notes + footnotes
    return card(f"Comparison of {comparison.way}", table, lines=lines, warnings=comparison.warnings)


@of_workflow_result.register
def _of_forecast(forecast: Forecast) -> str:
    title, at_end = projections.forecast_end(forecast)
    return card(title, at_end, projections.forecast_risks(forecast), lines=forecast.notes)


@of_workflow_result.register
def _of_profile(profile: Profile) -> str:
    title = f"Profile of {profile.of} over {profile.parameter}, by {profile.method}"
    return card(title, projections.profile_points(profile), lines=[sentences.of_profile(profile), *profile.notes])


@of_workflow_result.register
def _of_simulation(simulation: Simulation) -> str:
    title = f"Simulation: {len(simulation._points):,} replicate(s), seed {simulation.seed}"
    return card(title, projections.simulated_ranges(simulation), lines=simulation.notes)


@of_workflow_result.register
def _of_validation(found: ValidationFindings) -> str:
    leads, tables = zip(*validation_sections(found._stored))
    warnings = found.warnings if found.record.ok else [*found.warnings, found.status]
    return card(validation_title(found._stored), *tables, lines=[*leads, *found.notes], warnings=warnings)
