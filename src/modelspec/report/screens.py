"""What the commands print, as lines of text: the tables of `report.tables`, with the words around them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from modelspec.errors import how_many, listing
from modelspec.report import conclusion, sentences
from modelspec.report.context import ReportContext
from modelspec.report.display import SCREEN_WIDTH, screen_text, wrapped
from modelspec.report.findings.hypotheses import named, of_origin
from modelspec.report.findings.statements import Statement
from modelspec.report.tables import catalogue, checks, comparisons, fits, projections, rankings
from modelspec.results.checks import wording as check_words
from modelspec.results.storage.folder import RANKING, REPORT

if TYPE_CHECKING:
    from modelspec.results.record import FitRecord
    from modelspec.results.storage.stored import StoredFit, StoredResults
    from modelspec.spec.labels import Labels
    from modelspec.workflows.compare.result import Comparison
    from modelspec.workflows.forecast.forecasts import Forecast
    from modelspec.workflows.profile.profiles import Profile


def of_statements(statements: Iterable[Statement]) -> Iterator[str]:
    """Findings as lines that fit the screen."""
    for statement in statements:
        yield from wrapped(statement.text)
        for item in statement.items:
            yield from wrapped(item, "  - ", "    ")


def _findings(context: ReportContext) -> list[str]:
    """The findings, after an empty line. Those that cannot be made are left to the report, which says why."""
    lines = list(of_statements(conclusion.findings(context, lambda error: None, brief=True)))
    return ["", *lines] if lines else []


def of_fit(fit: StoredFit, outputs: Mapping[str, Mapping[str, float | None]]) -> Iterator[str]:
    record = fit.record
    context = ReportContext.of_fit(fit)
    parameters = fits.ParameterTables(record, fit.model, context.names)
    yield f"{fit.loaded.document.name}, variant {record.variant}, by {record.method}: {record.status}"
    yield from _findings(context)
    yield from ("", *parameters.main().lines_with_meanings())
    if record.has_signed_priors:
        yield from ("", "odds_ratio is the posterior odds of the sign shown over its prior odds. It is no effect size.")
        if any(row.sign and row.sign.odds_ratio_is_bound for row in record.parameters.values()):
            yield "With > or < it is only a bound, as every draw has one sign; more `--draws` tighten it."
    if effects := parameters.effects_in_brief():
        yield from ("", *effects.lines_with_meanings(), "--json and the report list each random effect.")
    if outputs:
        yield from ("", *fits.outputs(outputs, context.names).lines_with_meanings())
    yield from ("", *fits.criteria(record).lines())
    yield from sentences.of_integration(record.integrated_by)
    yield from _diagnostics(record)
    yield from ("", check_words.summary(record.checks), *checks.in_brief(record).lines(SCREEN_WIDTH))
    for remark in [*check_words.about_draws(record.checks), *checks.omissions(record)]:
        yield from wrapped(remark)


def _diagnostics(record: FitRecord) -> Iterator[str]:
    """Sentences on how the criteria were found, and on how well the method worked."""
    details = record.diagnostics
    if "criteria_terms" in details:
        error = details.get("criteria_mc_error", {}).get("dic")
        about_dic = f" DIC has a Monte Carlo error of {error:.2g}." if error else ""
        yield f"WAIC and LOO use {details['criteria_terms']}.{about_dic}"
    if "max_draws" in details:
        yield f"{details['chains']} chains of {details['draws']:,} draws; the cap is {details['max_draws']:,}."
    if "pareto_k" in details:
        yield f"The importance-sampling check gives Pareto k {screen_text(details['pareto_k'], 2)}."


def of_ranking(results: StoredResults, top: int, out: Path | None) -> Iterator[str]:
    """The best `top` variants of a sweep, and what it says of each factor. `out` is the folder, if it is kept."""
    rows = results.ranking
    context = ReportContext.of_fit(results.fit(), results)
    table, remarks = rankings.ranking(results, top, brief=True)
    unseen_failures: dict[str, list[int]] = {}
    for row in (row for row in rows[top:] if not row.ranked):
        unseen_failures.setdefault(row.status, []).append(row.variant)
    for status, numbers in list(unseen_failures.items())[:top]:
        remarks.append(f"{'Variants' if len(numbers) > 1 else 'Variant'} {listing(numbers, 6)} {status}")
    ways = {row.record.integrated_by for row in rows} - {None}
    if len(ways) == 1:
        remarks += sentences.of_integration(ways.pop())
    yield from wrapped(f"{results.name}: {how_many(len(rows), 'variant')} ranked by {results.criterion}")
    yield from _findings(context)
    yield from ("", *table.lines(SCREEN_WIDTH))
    if remarks:
        yield from ("", *(line for remark in remarks for line in wrapped(remark, rest="    ")))
    if support := rankings.support(context.support, results.loaded.document.labels):
        yield from ("", *support.lines(SCREEN_WIDTH))
    if shares := rankings.partition(results):
        yield from ("", "Shares of r-squared:", *shares.lines(SCREEN_WIDTH))
    if origins := of_origin(context):
        yield from ("", *of_statements(origins))
    passed = sum(row.ok for row in rows)
    screened = sum(row.record.screened_out for row in rows)
    others = f"; the other {screened:,} were screened out, as too far behind to matter" if screened else ""
    yield from ("", *wrapped(f"{passed:,} of {len(rows) - screened:,} fits passed their checks{others}."))
    if context.fit and context.fit.record.checks is not None:
        yield from wrapped(f"{named(rows[0], 'Variant')}: {check_words.summary(context.fit.record.checks)}")
    if out:
        yield f"See {out / REPORT} and {out / RANKING}."


def of_catalogue(records: Sequence[catalogue.RunJson], index: Path) -> Iterator[str]:
    yield from catalogue.runs(records).lines()
    yield from ("", f"See {index}.")


def of_profile(profile: Profile) -> Iterator[str]:
    yield from projections.profile_points(profile).lines()
    yield from ("", sentences.of_profile(profile))


def of_forecast(forecast: Forecast, labels: Labels) -> Iterator[str]:
    title, at_end = projections.forecast_end(forecast)
    yield from (title, "", *projections.with_meanings(at_end, labels).lines_with_meanings())
    if risks := projections.forecast_risks(forecast):
        yield from ("", *risks.lines())


def of_comparison(comparison: Comparison) -> Iterator[str]:
    return _COMPARISONS[comparison.way](comparison)


def _compared_fits(comparison: Comparison) -> Iterator[str]:
    yield f"Fits to the same data, ranked by {comparison.facts['criterion']}"
    yield from ("", *comparisons.ranking(comparison).lines(SCREEN_WIDTH))
    labels = comparisons.shared_labels(comparison)
    if support := rankings.support(comparison.tables["factor_support"], labels):
        yield from ("", "Support for each level", "", *support.lines_with_meanings())
    if averaged := comparisons.averaged(comparison, labels):
        yield from ("", "Estimates, averaged over the models that have them", "", *averaged.lines_with_meanings())


def _compared_specs(comparison: Comparison) -> Iterator[str]:
    """The lines that differ, one above another, since equations are too long to stand side by side."""
    labels = comparison.facts["specs"]
    differences = comparisons.differences(comparison).rows
    width = max(map(len, labels))
    section = None
    for row in differences:
        if row["section"] != section:
            section = row["section"]
            yield str(section)
        yield f"  {row['item']}"
        yield from (f"    {label:<{width}}  {row[label] or '(none)'}" for label in labels)
    alike = f"{comparison.facts['lines_alike']} lines are the same"
    yield f"\nThe other {alike}." if differences else f"No differences: all {alike}."
    if rewritten := [row["item"] for row in comparison.tables["rewritten"]]:
        yield f"The same mathematics, written differently: {'; '.join(rewritten)}."


def _compared_systems(comparison: Comparison) -> Iterator[str]:
    table, footnotes = comparisons.systems(comparison)
    yield from table.lines()
    if footnotes:
        yield from ("", *footnotes)


_COMPARISONS: dict[str, Callable[[Comparison], Iterator[str]]] = {
    "fits": _compared_fits,
    "specs": _compared_specs,
    "systems": _compared_systems,
}
