"""What was found, and what to be wary of, in plain words."""

from __future__ import annotations

import math
from collections.abc import Iterator

from modelspec.analysis.findings import joined
from modelspec.report.context import ReportContext
from modelspec.report.tables import CRITERION_NAMES
from modelspec.results.display import figure
from modelspec.results.ranking import LevelSupport, RankingRow
from modelspec.results.record import FitRecord
from modelspec.results.storage.stored import StoredResults

_RIVAL = 2.0  # variants within this of the best have much the same support (Burnham & Anderson 2002)
_CLEAR = 0.9  # the summed weight above which a level is called favoured
_METHODS = {
    "mle": "maximum likelihood",
    "laplace": "a Laplace approximation to the posterior",
    "nuts": "sampling the posterior with NUTS",
    "pmcmc": "sampling the posterior with particle MCMC",
}


def _named(row: RankingRow | FitRecord) -> str:
    return f"variant {row.variant}" + (f" ({row.name})" if row.name else "")


def _rough(value: float) -> str:
    return figure(float(f"{value:.3g}"))


def _share(weight: float) -> str:
    return "over 99%" if weight >= 0.995 else f"{weight:.0%}"


def of_ranking(context: ReportContext) -> list[str]:
    if not (results := context.ranked):
        return []
    ranked = [row for row in results.ranking if row.ranked]
    if not ranked:
        return [f"None of the {len(results.ranking):,} variants could be ranked."]
    best, rivals = ranked[0], [row for row in ranked[1:] if (row.delta or 0) <= _RIVAL]
    if len(ranked) == 1:
        return [f"Of {len(results.ranking):,} variants, only {_named(best)} could be ranked."]
    lead = f"Of {len(ranked):,} variants ranked by {CRITERION_NAMES[results.criterion]}, {_named(best)} has the most"
    lead += f" support, with {_share(best.weight or 0)} of the weight."
    if rivals:
        others = f"{_named(rivals[0])} is" if len(rivals) == 1 else f"{len(rivals):,} others are"
        lead += f" It is no clear winner: {others} within {_RIVAL:g} of it."
    else:
        lead += f" The next, {_named(ranked[1])}, is {ranked[1].delta:,.1f} behind."
    return [lead, " ".join(_of_factors(context.support))]


def _of_factors(support: list[LevelSupport]) -> Iterator[str]:
    leaders = {row["factor"]: row for row in sorted(support, key=lambda row: row["weight"])}
    favoured, open_ = [], []
    for factor in dict.fromkeys(row["factor"] for row in support):
        # A level can gather weight merely by having more variants, so its best must also lead the other levels' best.
        leader = leaders[factor]
        others = min(row["best_delta"] for row in support if row["factor"] == factor and row is not leader)
        if leader["weight"] >= _CLEAR and others > _RIVAL:
            favoured.append(f"`{factor}: {leader['level']}` ({_share(leader['weight'])})")
        else:
            open_.append(f"`{factor}`")
    if favoured:
        yield f"The data favour {joined(favoured, 'and')}."
    if open_:
        yield f"{'They' if favoured else 'The data'} do not settle {joined(open_, 'or')}."


def of_fit(context: ReportContext) -> list[str]:
    if not context.fit:
        return []
    record, several = context.fit.record, len(context.loaded.document.grid.variants) > 1
    text = f"{_named(record).replace('v', 'V', 1) if several else 'The model'} was fitted to {record.n:,} observed"
    text += f" values by {_METHODS.get(record.method, record.method)}, with {record.k:,}"
    text += f" parameter{'s' * (record.k != 1)}"
    text += ", and passed its checks." if record.ok else ", but did not pass its checks."
    if record.r_squared is not None:
        text += f" Its predictions{', a step ahead,' * context.model.latent} account for {record.r_squared:.0%}"
        text += " of the variation in the data (r²)."
    return [text]


def of_course(context: ReportContext) -> list[str]:
    """How a lone state, or its total, changed over the period fitted."""
    model, clock = context.model, context.model.clock
    if not context.fit or len(model.visible_states) != 1 or not clock.dated or clock.steps < 2 or clock.calendar:
        return []
    state = model.visible_states[0]
    if state.axes and model.spec.engine == "mar":
        return []
    totals = context.centre(lambda run: run.value(state.variable).reshape(clock.steps, -1).sum(axis=1))
    when = "in" if clock.unit == "year" else "at time"
    first, last = (f"{_rough(totals[i])} {when} {clock.time.labels[i]}" for i in (0, -1))
    what = f"total of `{state.name}`" if state.axes else f"`{state.name}`"
    return [f"The fitted {what} went from {first} to {last}."]


def of_population(context: ReportContext) -> list[str]:
    """Lambda is put into words only where it is the growth of the population itself."""
    found, clock = context.findings, context.model.clock
    step = clock.unit if clock.unit and clock.every == 1 else "step"

    def defined(name: str) -> bool:
        return math.isfinite(found.measures.get(name, math.nan))

    parts = []
    headline = next(name for name in ("growth_rate", "seasonal_lambda", "lambda") if name in found.measures)
    rate, at = found.measures[headline], found.facts.get("lambda_at")
    is_growth = at in ("any density", "the stable structure", "low density") and not found.facts["open"]
    if defined(headline) and (is_growth or headline == "growth_rate"):
        change = "grows" if rate > 1 else "declines"
        trend = "is steady" if abs(rate - 1) < 5e-4 else f"{change} by {100 * abs(rate - 1):,.1f}% a {step}"
        group = found.facts.get(f"{headline}_of")
        who = f"the fastest-growing group, {group}," if group else "the population"
        if headline == "growth_rate" and context.model.states[0].axes:
            who = "the fastest-growing population"
        when = "when rare" if at == "low density" else "in the long run"
        when += ", over the cycle of its rates" * (headline == "seasonal_lambda")
        parts.append(f"{who} {trend} {when} ({'λ =' if headline == 'lambda' else 'a factor of'} {figure(rate)})")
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
    found, status = [], context.stored.record.status.rstrip(".") if context.stored else "ok"
    if context.failed:
        found.append(f"There is no fit of {context.variant}. It {status}.")
    elif context.stored and not context.stored.record.ok:
        found.append(f"Do not trust this fit: {status}.")
    if context.results:
        found += context.results.warnings
    return found + (_about_rivals(context.ranked) if context.ranked else [])


def _about_rivals(results: StoredResults) -> list[str]:
    unranked = [row for row in results.ranking if not row.ranked]
    doubtful = [row for row in results.ranking if row.ranked and not row.ok]
    found, count = [], len(results.ranking)
    if doubtful:
        weight = sum(row.weight or 0 for row in doubtful)
        found.append(
            f"{len(doubtful):,} of {count:,} fits, with {_share(weight)} of the weight, did not pass their checks."
        )
    if unranked:
        found.append(f"{len(unranked):,} of {count:,} variants could not be ranked; the best model may be among them.")
    return found
