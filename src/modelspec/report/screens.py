"""What the commands print, as lines of text: the tables of `report.tables`, with the words around them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from modelspec.errors import OriginNote
from modelspec.report import sentences
from modelspec.report.display import screen_text
from modelspec.report.tables import catalogue, comparisons, fits, projections, rankings
from modelspec.results.storage.folder import RANKING, REPORT

if TYPE_CHECKING:
    from modelspec.results.record import FitRecord
    from modelspec.results.storage.stored import StoredFit, StoredResults
    from modelspec.workflows.compare.result import Comparison
    from modelspec.workflows.forecast.forecasts import Forecast
    from modelspec.workflows.profile.profiles import Profile


def of_fit(fit: StoredFit, outputs: Mapping[str, Mapping[str, float | None]]) -> Iterator[str]:
    record = fit.record
    parameters = fits.ParameterTables(record, fit.model)
    yield f"{fit.loaded.document.name}, variant {record.variant}, by {record.method}: {record.status}"
    yield from ("", *parameters.main().lines())
    if record.has_signed_priors:
        yield from ("", "odds_ratio is the posterior odds of the sign shown over its prior odds. It is no effect size.")
        if any(row.sign and row.sign.odds_ratio_is_bound for row in record.parameters.values()):
            yield "With > or < it is only a bound, as every draw has one sign; more `--draws` tighten it."
    if effects := parameters.effects_in_brief():
        yield from ("", *effects.lines(), "--json and the report list each random effect.")
    if outputs:
        yield from ("", *fits.outputs(outputs).lines())
    yield from ("", *fits.criteria(record).lines())
    yield from sentences.of_integration(record.integrated_by)
    yield from _diagnostics(record)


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
    table, remarks = rankings.ranking(results, top)
    unseen_failures = [row for row in rows[top:] if not row.ranked]
    remarks += [f"Variant {row.variant} {row.status}" for row in unseen_failures[:top]]
    ways = {row.record.integrated_by for row in rows} - {None}
    if len(ways) == 1:  # otherwise the table has a column for it
        remarks += sentences.of_integration(ways.pop())
    yield f"{results.name}: {len(rows):,} variants ranked by {results.criterion}"
    yield from ("", *table.lines())
    if remarks:
        yield from ("", *remarks)
    if support := rankings.support(results.support()):
        yield from ("", *support.lines())
    if shares := rankings.partition(results):
        yield from ("", "Shares of r-squared:", *shares.lines())
    if origins := [note for note in results.fit().record.worded_notes if isinstance(note, OriginNote)]:
        yield from ("", *origins)
    passed = sum(row.ok for row in rows)
    files = f" See {out / REPORT} and {out / RANKING}." if out else ""
    screened = sum(row.record.screened_out for row in rows)
    others = f"; the other {screened:,} were screened out, as too far behind to matter" if screened else ""
    yield from ("", f"{passed:,} of {len(rows) - screened:,} fits passed their checks{others}.{files}")


def of_catalogue(records: Sequence[catalogue.RunJson], index: Path) -> Iterator[str]:
    yield from catalogue.runs(records).lines()
    yield from ("", f"See {index}.")


def of_profile(profile: Profile) -> Iterator[str]:
    yield from projections.profile_points(profile).lines()
    yield from ("", sentences.of_profile(profile))


def of_forecast(forecast: Forecast) -> Iterator[str]:
    title, at_end = projections.forecast_end(forecast)
    yield from (title, "", *at_end.lines())
    if risks := projections.forecast_risks(forecast):
        yield from ("", *risks.lines())


def of_comparison(comparison: Comparison) -> Iterator[str]:
    return _COMPARISONS[comparison.way](comparison)


def _compared_fits(comparison: Comparison) -> Iterator[str]:
    yield f"Fits to the same data, ranked by {comparison.facts['criterion']}"
    yield from ("", *comparisons.ranking(comparison).lines())
    if support := rankings.support(comparison.tables["factor_support"]):
        yield from ("", "Support for each level", "", *support.lines())
    if averaged := comparisons.averaged(comparison):
        yield from ("", "Estimates, averaged over the models that have them", "", *averaged.lines())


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
