"""What was found, and what to be wary of, in plain words."""

from __future__ import annotations

import math
from collections.abc import Iterator

from modelspec.analysis.findings import LambdaAt, joined
from modelspec.report import sentences
from modelspec.report.context import ReportContext
from modelspec.report.display import typeset
from modelspec.report.tables.columns import criterion_name
from modelspec.results.ranking import LevelSupport, RankingRow, Standing
from modelspec.results.record import FitRecord
from modelspec.results.storage.stored import StoredResults

_RIVAL = 2.0  # variants within this of the best have much the same support (Burnham & Anderson 2002)
_CLEAR = 0.9  # the summed weight above which a level is called favoured
_METHODS = {
    "mle": "maximum likelihood",
    "laplace": "a Laplace approximation to the posterior",
    "nuts": "sampling the posterior with NUTS",
    "smc": "sampling the posterior with tempered sequential Monte Carlo",
    "pmcmc": "sampling the posterior with particle MCMC",
}

_WHERE_LAMBDA_IS_GROWTH = (LambdaAt.ANY_DENSITY, LambdaAt.STABLE_STRUCTURE, LambdaAt.LOW_DENSITY)  # with no caveat


def _named(fit: RankingRow | FitRecord, noun: str = "variant") -> str:
    return f"{noun} {fit.variant}" + (f" ({fit.name})" if fit.name else "")


def _rough(value: float) -> str:
    """A number to three digits."""
    return typeset(float(f"{value:.3g}"))


def _share(weight: float) -> str:
    return "over 99%" if weight >= 0.995 else f"{weight:.0%}"


def of_ranking(context: ReportContext) -> list[str]:
    """Paragraphs on which variant leads, how clearly, and which levels the data favour."""
    results = context.ranked
    if not results:
        return []
    count = len(results.ranking)
    ranked = [row for row in results.ranking if row.ranked]
    if not ranked:
        return [f"None of the {count:,} variants could be ranked."]
    best, *others = ranked
    if not others:
        return [f"Of {count:,} variants, only {_named(best)} could be ranked."]
    rivals = [row for row in others if row.delta is not None and row.delta <= _RIVAL]
    lead = f"Of {len(ranked):,} variants ranked by {criterion_name(results.criterion)}, {_named(best)} has the most"
    lead += f" support, with {_share(best.weight or 0)} of the weight."
    if rivals:
        who = f"{_named(rivals[0])} is" if len(rivals) == 1 else f"{len(rivals):,} others are"
        lead += f" It is no clear winner: {who} within {_RIVAL:g} of it."
    else:
        lead += f" The next, {_named(others[0])}, is {others[0].delta:,.1f} behind."
    about_factors = " ".join(_of_factors(context.support))
    return [lead, about_factors] if about_factors else [lead]


def _of_factors(support: list[LevelSupport]) -> Iterator[str]:
    """Sentences on which factors the data decide, and which they leave open."""
    leaders = {row["factor"]: row for row in sorted(support, key=lambda row: row["weight"])}
    favoured = []
    undecided = []
    for factor in dict.fromkeys(row["factor"] for row in support):
        # A level can gather weight merely by having more variants, so its best must also lead the other levels' best.
        leader = leaders[factor]
        others = min(row["best_delta"] for row in support if row["factor"] == factor and row is not leader)
        if leader["weight"] >= _CLEAR and others > _RIVAL:
            favoured.append(f"`{factor}: {leader['level']}` ({_share(leader['weight'])})")
        else:
            undecided.append(f"`{factor}`")
    if favoured:
        yield f"The data favour {joined(favoured, 'and')}."
    if undecided:
        yield f"{'They' if favoured else 'The data'} do not settle {joined(undecided, 'or')}."


def of_fit(context: ReportContext) -> list[str]:
    """A paragraph on how the model was fitted, and how well."""
    if not context.fit:
        return []
    record = context.fit.record
    several = len(context.loaded.document.grid.variants) > 1
    what = _named(record, "Variant") if several else "The model"
    method = _METHODS.get(record.method, record.method)
    parameters = "parameter" if record.k == 1 else "parameters"
    verdict = "and passed its checks" if record.ok else "but did not pass its checks"
    if record.screened_out:
        verdict = "but was not checked"
    parts = [
        f"{what} was fitted to {record.n:,} observed values by {method}, with {record.k:,} {parameters}, {verdict}."
    ]
    parts += sentences.of_integration(record.integrated_by)
    if record.r_squared is not None:
        predictions = "predictions, a step ahead," if context.model.latent else "predictions"
        parts.append(f"Its {predictions} account for {record.r_squared:.0%} of the variation in the data (r²).")
    return [" ".join(parts)]


def of_trajectory(context: ReportContext) -> list[str]:
    """A sentence on how a lone state, or its total, changed over the period fitted."""
    model = context.model
    clock = model.clock
    if not context.fit or len(model.visible_states) != 1 or not clock.dated or clock.steps < 2 or clock.calendar:
        return []
    state = model.visible_states[0]
    if state.axes and model.states_are_logs:
        return []
    totals = context.centre(lambda run: run.value(state.variable).reshape(clock.steps, -1).sum(axis=1))
    when = "in" if clock.unit == "year" else "at time"
    first, last = (f"{_rough(totals[i])} {when} {clock.time.labels[i]}" for i in (0, -1))
    what = f"total of `{state.name}`" if state.axes else f"`{state.name}`"
    return [f"The fitted {what} went from {first} to {last}."]


def of_population(context: ReportContext) -> list[str]:
    """A sentence on growth, generation time, stability and yield.

    Lambda is put into words only where it is the growth of the population itself.
    """
    found = context.findings
    clock = context.model.clock
    step = clock.unit if clock.unit and clock.every == 1 else "step"

    def defined(name: str) -> bool:
        return math.isfinite(found.measures.get(name, math.nan))

    parts = []
    headline = next(name for name in ("growth_rate", "seasonal_lambda", "lambda") if name in found.measures)
    rate = found.measures[headline]
    at = found.facts.get("lambda_at")
    is_growth = at in _WHERE_LAMBDA_IS_GROWTH and not found.facts["open"]
    if defined(headline) and (is_growth or headline == "growth_rate"):
        change = "grows" if rate > 1 else "declines"
        trend = "is steady" if abs(rate - 1) < 5e-4 else f"{change} by {100 * abs(rate - 1):,.1f}% a {step}"
        group = found.facts.get(f"{headline}_of")
        who = f"the fastest-growing group, {group}," if group else "the population"
        if headline == "growth_rate" and context.model.states[0].axes:
            who = "the fastest-growing population"
        when = "when rare" if at == LambdaAt.LOW_DENSITY else "in the long run"
        if headline == "seasonal_lambda":
            when += ", over the cycle of its rates"
        parts.append(f"{who} {trend} {when} ({'λ =' if headline == 'lambda' else 'a factor of'} {typeset(rate)})")
    if defined("generation_time") and parts:
        parts.append(f"a generation takes {_rough(found.measures['generation_time'])} {step}s")
    if defined("return_time") and found.measures["return_time"] > 0 and found.measures.get("equilibrium_total") != 0:
        halving = _rough(math.log(2) * found.measures["return_time"])
        parts.append(f"a small departure from equilibrium halves in about {halving} {step}s")
    if defined("msy"):
        best = _rough(found.measures["msy_rate"])
        parts.append(
            f"the largest sustainable yield is {_rough(found.measures['msy'])} a {step}, at a harvest rate of {best}"
        )
    where = "At the estimates" if context.fit else "At the values in the spec"
    if context.analyzer.step.varying and headline != "seasonal_lambda":
        where += ", in the mean environment"
    return [f"{where}, {'; '.join(parts)}."] if parts else []


def warnings(context: ReportContext) -> list[str]:
    """Reasons to doubt the fit or the ranking."""
    found = []
    if context.stored and not context.stored.record.ok:
        if context.failed:
            status = context.stored.record.status.rstrip(".")
            found.append(f"There is no fit of {context.variant}. It {status}.")
        else:
            found.append(context.stored.record.caution)
    if context.results:
        found += context.results.warnings
    if context.ranked:
        found += _about_rivals(context.ranked)
    return found


def _about_rivals(results: StoredResults) -> Iterator[str]:
    """Warnings of variants that are doubtful, or are missing from the ranking."""
    count = len(results.ranking)
    doubtful = [row for row in results.ranking if row.standing is Standing.DOUBTFUL]
    if doubtful:
        weight = _share(sum(row.weight or 0 for row in doubtful))
        yield f"{len(doubtful):,} of {count:,} fits, with {weight} of the weight, did not pass their checks."
    unranked = sum(not row.ranked for row in results.ranking)
    if unranked:
        yield f"{unranked:,} of {count:,} variants could not be ranked; the best model may be among them."
