"""How far a result can be trusted: what it rests on, which checks it passed, and what to do about those it failed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from modelspec.analysis.findings import joined
from modelspec.errors import how_many, listing
from modelspec.graph.evaluate import evaluate
from modelspec.inference.methods import METHODS
from modelspec.notices import Kind, has_kind
from modelspec.report import sentences
from modelspec.report.commands import Commands
from modelspec.report.context import ReportContext
from modelspec.report.findings.hypotheses import named
from modelspec.report.findings.statements import Statement, rough, share
from modelspec.report.remedies import Advice, Remedies
from modelspec.results.checks import wording as check_words
from modelspec.results.checks.verdicts import Outcome, failures
from modelspec.results.ranking import CV, Standing
from modelspec.results.wording import words

if TYPE_CHECKING:
    from modelspec.results.record import FitRecord
    from modelspec.results.storage.stored import StoredFit, StoredResults

_TELLING_WEIGHT = 0.05  # doubtful variants with less than this are left to the ranking's remarks
_UNFINISHED_SEARCHES = (Kind.OPTIMISER_NOT_CONVERGED, Kind.NOT_A_MAXIMUM, Kind.CHAINS_NOT_CONVERGED)
_FEW_VALUES = 3  # for each parameter
_MANY_TERMS = 0.1
_LOW_R_SQUARED = 0.5
_METHODS = {
    "mle": "maximum likelihood",
    "laplace": "a Laplace approximation to the posterior",
    "nuts": "sampling the posterior with NUTS",
    "smc": "sampling the posterior with tempered sequential Monte Carlo",
    "pmcmc": "sampling the posterior with particle MCMC",
}


def of_basis(context: ReportContext) -> list[Statement]:
    """What the numbers rest on: how the model was fitted, and how well; or that it was not."""
    if context.failed:
        return []
    if not context.fit:
        text = "Nothing was fitted. The numbers follow from the values written in the model's file, its spec. So they"
        return [Statement(f"{text} have no intervals, and are only as good as those values.")]
    record = context.fit.record
    what = named(record, "Variant") if len(context.loaded.document.grid.variants) > 1 else "The model"
    verdict = "and passed its numerical checks" if record.ok else "but did not pass its numerical checks"
    if record.screened_out:
        verdict = "but was not checked"
    method = _METHODS.get(record.method, record.method)
    size = how_many(record.k or 0, "parameter")
    parts = [f"{what} was fitted to {record.n:,} observed values by {method}, with {size}, {verdict}."]
    if record.k and (record.n or 0) < _FEW_VALUES * record.k:
        rests_on = "the priors and on " if METHODS[record.method].uses_priors else ""
        parts.append(f"With so few values for each parameter, the results lean on {rests_on}the model's assumptions.")
    if fixed := _fixed_numbers(context):
        parts.append(f"Its intervals treat these as known, since the spec fixes them: {listing(fixed, 6)}.")
    parts += sentences.of_integration(record.integrated_by)
    if record.r_squared is not None:
        predictions = "predictions from the fitted states of the step before" if context.model.latent else "predictions"
        parts.append(f"Its {predictions} account for {record.r_squared:.0%} of the variation in the data (r²).")
        if context.model.latent:
            parts.append(
                "Those states have seen all the data, later ones too, so true forecasts would tend to do worse."
            )
        if record.r_squared < _LOW_R_SQUARED and any(record.discrete or ()):
            parts.append(
                "That can be low for small counts and for the fates of individuals, even if the model is true."
            )
    return [Statement(" ".join(parts)), Statement(_of_residuals(record))]


def _fixed_numbers(context: ReportContext) -> list[str]:
    """The spec's parameters that are single fixed numbers, other than zero, each with its value."""
    declared = context.loaded.declared("parameters")
    nodes = {name: each.node for name, each in context.model.parameters.items() if name in declared}
    values = {name: float(evaluate(node)) for name, node in nodes.items() if node.constant and not node.axes}
    return [f"{context.names.in_prose(name)} ({rough(value)})" for name, value in values.items() if value]


def _of_residuals(record: FitRecord) -> str:
    """Whether the model describes the data, as against whether it was fitted accurately."""
    made = {check_words.NAMES[each.check] for each in record.checks or () if each.outcome is not Outcome.NOT_CHECKED}
    text = check_words.summary(record.checks)
    if made:
        text += f" They look for {joined([name for name in check_words.NAMES.values() if name in made], 'and')}."
    return " ".join([text, *check_words.about_draws(record.checks)])


def warnings(
    context: ReportContext, commands: Commands | None = None, options: Mapping[str, Any] | None = None
) -> list[Advice]:
    """Reasons to doubt the fit or the ranking, each with its remedy. By default the commands are those for a page."""
    remedies = Remedies(context, commands or context.commands, options)
    found = []
    if context.stored and not (record := context.stored.record).ok:
        text = (
            f"There is no fit of {context.variant}. It {record.status.rstrip('.')}."
            if record.failed
            else record.caution
        )
        found.append(Advice(text, *remedies.of_fit(record, [record.failure] if record.failure else record.problems)))
    for verdict in failures(context.fit.record.checks) if context.fit else ():
        found.append(Advice(context.names.explained(check_words.words(verdict)), *remedies.after_a_change()))
    found += [Advice(words(caution), *remedies.of_ranking(caution)) for caution in context.cautions]
    if context.ranked:
        found += _about_loo(context, context.ranked, remedies)
        found += _about_rivals(context.ranked, context.variant.number, remedies)
    return _each_remedy_once(found)


def about_source(fit: StoredFit) -> Advice:
    """What to do about a fit that did not pass its checks, for a command that builds on it."""
    record = fit.record
    remedies = Remedies(ReportContext.of_fit(fit), Commands.of_loaded(fit.loaded))
    text = f"This rests on a fit of {fit.loaded.document.name}, variant {record.variant}, that did not pass its checks."
    return Advice(text, *remedies.of_fit(record, [record.failure] if record.failure else record.problems))


def _each_remedy_once(advice: list[Advice]) -> list[Advice]:
    """Warnings that have the same remedy, as one."""
    texts: dict[tuple[str, str], list[str]] = {}
    for each in advice:
        texts.setdefault((each.step, each.command), []).append(each.text)
    return [Advice("\n".join(dict.fromkeys(own)), *remedy) for remedy, own in texts.items()]


def _about_loo(context: ReportContext, results: StoredResults, remedies: Remedies) -> Iterator[Advice]:
    """A warning if the ranking is by LOO, and that is unreliable for many of the terms."""
    for note in context.fit.record.notes if context.fit and results.criterion == "looic" else ():
        if note.kind is Kind.DOUBTFUL_LOO and note.fields["count"] >= _MANY_TERMS * note.fields["total"]:
            step = "Small gaps in the ranking are therefore unsure. Rank by refitting without the held-out data:"
            yield Advice(words(note), step, remedies.resweep(by=CV))


def _about_rivals(results: StoredResults, shown: int, remedies: Remedies) -> Iterator[Advice]:
    """Warnings of variants that are doubtful, or are missing from the ranking."""
    count = len(results.ranking)
    doubtful = [row for row in results.ranking if row.standing is Standing.DOUBTFUL]
    others = [row for row in doubtful if row.variant != shown]
    total = sum(row.weight or 0 for row in doubtful)
    may_gain = any(has_kind(row.problems, *_UNFINISHED_SEARCHES) for row in others)
    if others and (total >= _TELLING_WEIGHT or may_gain):
        weight = share(total)
        text = f"{len(doubtful):,} of {count:,} fits, with {weight} of the weight, did not pass their checks."
        step, command = remedies.of_fit(others[0].record, others[0].problems)
        yield Advice(
            f"{text} So the weights are uncertain until each is mended, such as {named(others[0])}.", step, command
        )
    if unranked := [row for row in results.ranking if not row.ranked]:
        text = f"{len(unranked):,} of {count:,} variants could not be ranked; the best model may be among them."
        yield Advice(text, *remedies.of_fit(unranked[0].record, unranked[0].problems))
