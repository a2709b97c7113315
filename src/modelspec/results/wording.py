"""The words of every notice. A problem is a clause of a fit's status; a note is one or more whole sentences."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence

from modelspec.errors import OriginNote, SimulatedNote, how_many, listing
from modelspec.notices import Kind, Notice

OK = "ok"


def words(notice: Notice) -> str:
    """A notice as a reader sees it."""
    return _WORDS[notice.kind](**notice.fields)


def status(problems: Iterable[Notice]) -> str:
    """A fit's status: its problems, or `ok`."""
    return "; ".join(map(words, problems)) or OK


def failed(failure: Notice) -> str:
    """The status of a variant that has no fit."""
    return f"failed: {words(failure)}"


def not_ranked(reason: Notice) -> str:
    """The status of a fit that has no place in a ranking."""
    return f"not ranked: {words(reason)}"


def _chains_not_converged(rhat: float, high_rhat: Sequence[str], ess: float, low_ess: Sequence[str]) -> str:
    failures = []
    if high_rhat:
        failures.append(f"R-hat up to {rhat:.3f} ({listing(high_rhat, 6)})")
    if low_ess:
        failures.append(f"ESS down to {ess:.0f} ({listing(low_ess, 6)})")
    return "not converged: " + ", and ".join(failures)


def _misses(error: float, se: float) -> str:
    if se is None or not math.isfinite(se):
        return "has an error that could not be measured"
    return f"makes the log-likelihood too {'low' if error > 0 else 'high'} by about {abs(error):.2g} (se {se:.1g})"


_DOUBTFUL = "the Laplace approximation is doubtful"

_PROBLEMS: dict[Kind, Callable[..., str]] = {
    Kind.OPTIMISER_NOT_CONVERGED: lambda: "the optimiser did not converge",
    Kind.NOT_A_MAXIMUM: lambda: "the optimum is not a maximum",
    Kind.NOT_IDENTIFIED: lambda names: (
        f"not identified, as the data cannot separate or do not inform them: {listing(names)}"
    ),
    Kind.AT_BOUND: lambda names: f"at its bound, or not identified: {listing(names)}",
    Kind.RIVAL_MODE: lambda gap: f"another mode is only {gap:.2g} log units lower",
    Kind.HEAVY_WEIGHTS: lambda pareto_k: (
        f"{_DOUBTFUL} (Pareto k {pareto_k:.2f}), as the posterior is far from Gaussian"
    ),
    Kind.UNEVEN_WEIGHTS: lambda effective, draws: (
        f"{_DOUBTFUL}, as only {effective:.0f} of the {draws:,} draws of its check count"
    ),
    Kind.MISPLACED_INTERVALS: lambda names: (
        f"{_DOUBTFUL}, as the posterior has another sd or interval for {listing(names, 6)}"
    ),
    Kind.MISJUDGED_EVIDENCE: lambda error: f"{_DOUBTFUL}, as its log evidence is off by about {abs(error):.1f}",
    Kind.LARGE_APPROXIMATION_ERROR: lambda integrated_by, error, se, exact_by: (
        f"integrating by `{integrated_by}` {_misses(error, se)}, which could change a ranking; `{exact_by}` is exact"
    ),
    Kind.UNCHECKED_APPROXIMATION: lambda integrated_by, exact_by: (
        f"the error of integrating by `{integrated_by}` could not be measured, and may be large; `{exact_by}` is exact"
    ),
    Kind.SHIFTED_ESTIMATES: lambda names, shift, exact_by: (
        f"the likelihood's approximation moves the estimate of {listing(names, 6)} by at least {shift:.2g} of a "
        f"standard error; `{exact_by}` is exact"
    ),
    Kind.CHAINS_NOT_CONVERGED: _chains_not_converged,
    Kind.CHAINS_IN_DIFFERENT_MODES: lambda names: (
        f"not converged: the chains sit in different modes of {listing(names, 8)}"
    ),
    Kind.OTHER_MODES_FOUND: lambda names: (
        f"not converged: further chains sit in different modes of {listing(names, 8)}"
    ),
    Kind.UNSTEADY_SDS: lambda names: (
        f"not converged: a few far draws decide the sd of {listing(names, 6)}, so rely on the interval"
    ),
    Kind.MANY_DIVERGENCES: lambda count, total: f"{count:,} of {total:,} transitions diverged",
    Kind.RUNS_DISAGREE: lambda share_error, evidence_error: (
        f"not converged: independent runs of tempering disagree, leaving a standard error of {evidence_error:.2g} in "
        f"the log evidence, and of up to {share_error:.2g} in a mode's share"
    ),
    Kind.MODES_STILL_APPEARING: lambda starts: (
        f"not converged: new modes were still appearing after {starts} starts; more `--starts` look harder"
    ),
    Kind.COUNT_UNBOUNDED: lambda names, bound: (
        f"the data do not rule out ever larger values of {listing(names)}, which cannot be summed past {bound:,}; "
        "give its mean or the chance of detection an informative prior, or fix one of them"
    ),
    Kind.FILTER_COLLAPSED: lambda place: f"there are no criteria, because the particle filter collapsed at {place}",
    Kind.ROUGH_CRITERIA: lambda particles, sd: (
        f"the criteria are rough: with {particles:,} particles the log-likelihood has an sd of {sd:.2g}"
    ),
    Kind.SCREENED_OUT: lambda: (
        "screened out: not checked, as a finished sweep checks only the variants that have weight"
    ),
    Kind.TROUBLED_IMPUTATIONS: lambda count, total, number, problems: (
        f"in {count} of {total} imputations (as in number {number}): {status(problems)}"
    ),
}

_NOTES: dict[Kind, Callable[..., str]] = {
    Kind.STARTS_DISAGREE: lambda reached, starts, gap: (
        f"The starts disagree: {reached} of {starts} reached the best mode, and the next best "
        f"is {gap:.3g} log units lower. A higher one may exist; more `--starts` look harder."
    ),
    Kind.SEVERAL_MODES: lambda shares, names: (
        f"The posterior has {len(shares)} modes, with {listing([f'{share:.1%}' for share in shares], 8)} of its mass. "
        f"They differ in {listing(names, 8) if names else 'the latent states'}. A mean may lie between them, where "
        "the fit is poor, so use the draws; `diagnostics.modes` in the JSON has each mode's own means."
    ),
    Kind.RUNS_AWAY: lambda name, end: (
        f"The fit gets no worse as `{name}` goes to {end}, so its estimate is only where the search stopped. "
        "Report its interval, or give it a proper prior."
    ),
    Kind.PROFILED: lambda names: (
        f"The interval of {listing(names, 12)} is from the profile likelihood, as a standard error does not describe "
        "it. An end that is missing is infinite."
    ),
    Kind.NOT_PROFILED: lambda names: (
        f"The interval of {listing(names, 6)} was too costly to check; `modelspec profile` does that."
    ),
    Kind.IDLE: lambda names: f"The likelihood does not depend on {listing(names, 12)}, which `k` leaves out.",
    Kind.HELD: lambda names: (
        f"Nothing estimates {listing(names, 12)}: the values shown are the starting ones, and whatever is worked out "
        "from them is arbitrary. Fix them, or give them priors and use a Bayesian method."
    ),
    Kind.ARBITRARY: lambda measures, held: (
        f"Do not trust {listing(measures, 6)}: the fit could not estimate {listing(held, 6)}, on which they depend."
    ),
    Kind.FEW_DIVERGENCES: lambda count, total: (
        f"{count:,} of {total:,} transitions diverged; a higher `--target-accept` may remove them."
    ),
    Kind.CRITERIA_FROM_GAUSSIAN: lambda: (
        "The importance weights are unusable, so DIC, WAIC and LOO are from the Gaussian itself."
    ),
    Kind.CRITERIA_FROM_MODE: lambda: "AIC, AICc and BIC are from the log-likelihood at the posterior mode.",
    Kind.NO_CRITERIA: lambda obstacle: f"There are no criteria: {obstacle}.",
    Kind.APPROXIMATION_ERROR: lambda integrated_by, error, se: (
        f"Integrating by `{integrated_by}` {_misses(error, se)}."
    ),
    Kind.CORRECTED_CRITERIA: lambda error, se: (
        f"The criteria rest on an approximation that {_misses(error, se)}. They are corrected for that."
    ),
    Kind.DOUBTFUL_LOO: lambda count, total, threshold=0.7: (
        f"LOO is unreliable for {count} of {total} terms (Pareto k above {threshold:.2g})."
    ),
    Kind.DOUBTFUL_DIC: lambda of_dic, of_waic: (
        f"DIC is probably too low: its penalty is {of_dic:.1f} and WAIC's is {of_waic:.1f}, as happens when the "
        "posterior is curved. Rank by `looic` or `waic`."
    ),
    Kind.DIC_FROM_MODE: lambda excess: (
        f"DIC's penalty is measured from the posterior mode, as it is for the variants that were screened. From the "
        f"mean, DIC would be {excess:.1f} lower."
    ),
    Kind.THIN_PARTICLES: lambda count, total: (
        f"WAIC and LOO may be too high: the particles thinned out at {count} of {total} draws. "
        "More `--particles` would mend that."
    ),
    Kind.POOLED: lambda count: (
        f"Pooled over {count} imputations of the covariates; "
        "R-hat and ESS are the worst within one, and criteria their mean."
    ),
    Kind.OF_ONE_IMPUTATION: lambda number, note: f"Imputation {number}: {words(note)}",
    Kind.NO_POINTWISE: lambda values, limit: (
        f"Nothing pointwise is stored, as {values:,} values are past the limit of {limit:,}. Ask for fewer `--draws`."
    ),
    Kind.NOISY_POINTWISE: lambda: (
        "The stored `log_likelihood` is from a particle filter, whose noise makes a LOO or WAIC of it look worse. "
        "This fit's own are corrected for that."
    ),
    Kind.ROUGH_FILTER: lambda place, effective: (
        f"The estimate is rough, and probably too low: at {place} the filter rests on {effective:.1f} "
        "effective particles. Use more `--particles`."
    ),
    Kind.SOME_FILTERS_COLLAPSED: lambda count, total, cause: f"In {count} of {total} runs {cause}",
    Kind.COVARIATES_AT_MEANS: lambda: "Covariates that a fit would draw are held at their means.",
    Kind.NO_PARTICLES_NEEDED: lambda: "The model has no latent states, so no particles were needed.",
    Kind.EFFECTS_AT_VALUES: lambda names: f"The random effects {listing(names, 6)} are held at their `values`.",
    Kind.ROUGH_APPROXIMATION: lambda integrated_by, error, se: (
        f"Do not rely on this value: integrating by `{integrated_by}` {_misses(error, se)}."
    ),
    Kind.APPROXIMATION_PASSED_OVER: lambda integrated_by: f"Integrating by `{integrated_by}` failed its check.",
    Kind.METHOD_CHOSEN: lambda method, reason: f"Method `{method}` was chosen because {words(reason)}.",
    Kind.TEXT: lambda text: text,
    Kind.SIMULATED_TABLE: lambda text: SimulatedNote(text),
    Kind.ORIGIN_OF_TABLE: lambda text: OriginNote(text),
}

# Each completes "... was chosen because".
_REASONS: dict[Kind, Callable[..., str]] = {
    Kind.BY_LIKELIHOOD: lambda merit, has_priors: (
        merit if has_priors else f"{merit}, and no parameter has a proper prior"
    ),
    Kind.DISCRETE_NOISE: lambda: "its process noise is discrete",
    Kind.FLOORED_NOISE: lambda: "a `floor` puts kinks in the density of its latent states",
    Kind.NONLINEAR_STATES: lambda: "its latent states are continuous, but not linear and Gaussian",
    Kind.SAMPLING_IS_CHEAP: lambda: "this model takes only seconds to sample, which is surer than `laplace`",
    Kind.COULD_NOT_START: lambda method: f"`{method}` found no finite approximation to the likelihood",
    Kind.TRIED_FIRST: lambda method, problems: f"`{method}` was tried first, but {status(problems)}",
}

# Each completes "failed: ..." or "not ranked: ...".
_EXCLUSIONS: dict[Kind, Callable[..., str]] = {
    Kind.ERROR: lambda message: " ".join(message.split()),
    Kind.OUT_OF_TIME: lambda seconds: f"it passed the time limit of {seconds:g} s",
    Kind.WORKER_DIED: lambda: "its worker died twice; it may need more memory",
    Kind.WORKERS_KEPT_DYING: lambda: "its workers kept dying; it may need more memory",
    Kind.OTHER_CELLS: lambda: "it observes other cells than the rest",
    Kind.LACKS_CRITERION: lambda criterion, problems: "; ".join([f"it has no {criterion}", *map(words, problems)]),
    Kind.COUNTS_RANDOM_EFFECTS: lambda: (
        "it counts random effects in `k`, and the rest integrate them out; fit it again, without `--integrate none`"
    ),
}

_OF_SWEEPS: dict[Kind, Callable[..., str]] = {
    Kind.NO_PROPER_PRIORS: lambda: "no parameter has a proper prior",
    Kind.METHOD_FOR_EACH: lambda method, reason: (
        f"Each variant gets the method that suits it; the first gets `{method}`, because {words(reason)}."
    ),
    Kind.REFITS_PLANNED: lambda most: (
        f"Variants far behind are screened out. The rest are checked, and up to {most} that fail are then sampled."
    ),
    Kind.NO_LOCKS: lambda folder: (
        f"The drive that holds {folder} has no locks. Let only one run at a time write there."
    ),
    Kind.RESUMING: lambda done, total: f"Resuming: {done:,} of {total:,} variants are done already.",
    Kind.DAMAGED_FILE: lambda path: f"{path} is truncated or damaged, and will be redone.",
    Kind.STEPWISE_ENDED: lambda fitted, total: f"The stepwise search fitted {fitted:,} of {total:,} variants.",
    Kind.TOO_FEW_REFITS: lambda doubtful, allowed: (
        f"{doubtful} contenders are doubtful, and `--refits` allows {allowed} to be refitted."
    ),
    Kind.REFITTED: lambda problems: f"Refitted by `nuts`, since under `laplace` {status(problems)}.",
    Kind.REFIT_FAILED: lambda variant, failure: f"The refit of {variant} {failed(failure)}; its first fit stands.",
    Kind.REFIT_LACKS_CRITERION: lambda variant, criterion: (
        f"The refit of {variant} gave no {criterion}; its first fit stands."
    ),
    Kind.UNFINISHED: lambda: "This run is unfinished, so the ranking is partial. Run it again to resume.",
    Kind.PROBABILITIES_AND_DENSITIES: lambda: (
        "Some variants give the data probabilities and others densities; criteria compare these only roughly."
    ),
    Kind.STEPWISE_WEIGHTS: lambda: (
        "The grid was searched stepwise, so weights are relative to the variants that were visited."
    ),
    Kind.UNRANKED_LEVELS: lambda levels: (
        f"No variant with {listing(levels)} could be ranked, so the weights are no evidence against it."
    ),
    Kind.OVERDISPERSED_LEADER: lambda series, advice: (
        f"The weights are too sure, as the best fit is overdispersed in {listing([f'`{x}`' for x in series], 4)}, "
        f"which widens every gap in the ranking. {advice} Then rank again."
    ),
    Kind.DOUBTFUL_DIC_OF_VARIANTS: lambda variants: (
        f"DIC is probably too low for variant {listing(map(str, variants))}, whose posterior is curved. "
        "Try `--by looic`."
    ),
}

_OF_COMPARISONS: dict[Kind, Callable[..., str]] = {
    Kind.NOT_COMPARED: lambda cause: f"Criteria are not compared, because {cause}.",
    Kind.TRY_AS_SYSTEMS: lambda: "`--as systems` compares their growth rates and other measures.",
    Kind.TRY_AS_SPECS: lambda: "`--as specs` lists what differs in their equations.",
    Kind.DOUBTFUL_WEIGHT: lambda model, weight, problems: (
        f"`{model}` has {weight:.0%} of the weight, but {status(problems)}."
    ),
    Kind.LEFT_OUT_OF_WEIGHTS: lambda models: (
        f"Left out of the weights: {listing(models, 5)}. The status of each says why."
    ),
    Kind.NO_SE_WITHOUT_TERMS: lambda models, quantity: (
        f"No standard error for {listing(models, 5)}: {quantity} is not a sum of terms here."
    ),
    Kind.NO_SE_OF_UNPAIRED_TERMS: lambda models: (
        f"No standard error for {listing(models, 5)}: the terms do not pair with the best fit's, being by time step "
        "in only one, or in another order."
    ),
    Kind.NO_SE_OF_ONE_TERM: lambda models: f"No standard error for {listing(models, 5)}: there is only one term.",
    Kind.AT_PRIOR_MEDIANS: lambda systems: (
        f"Some parameters of {listing(systems, 5)} are at their priors' medians; fits would say more."
    ),
    Kind.TIME_IN_STEPS: lambda systems: (
        f"Time is in steps, not years, for {listing(systems, 5)}: the spec's `time` has no `step`."
    ),
    Kind.STEPS_DIFFER: lambda: (
        "Elasticities are shares of one step's growth, so a shorter step gives survival a larger share."
    ),
    Kind.UNTRUSTED_ROW: lambda problems: f"The fit behind this row is not to be trusted: {status(problems)}.",
    Kind.PARTLY_UNDEFINED: lambda names, share: (
        f"Intervals for {listing(names, 6)} leave out up to {share:.0%} of the draws, in which they are undefined."
    ),
}

_OF_VALIDATION: dict[Kind, Callable[..., str]] = {
    Kind.TROUBLED_REFIT: lambda refit, problems: f"{refit}: {status(problems)}",
    Kind.MORE_TROUBLED_REFITS: lambda noun, count, labels: f"and {how_many(count, f'other {noun}')} not ok ({labels})",
    Kind.REFIT_HAS_FAILED: lambda failure: failed(failure),
    Kind.LEFT_WITHOUT_DATA: lambda names: (
        f"its predictions are not scored, as no data are left to estimate {listing(names, 6)} (make that a random "
        "effect, or hold out other values)"
    ),
    Kind.SCORED_FROM_PRIOR: lambda names: (
        f"no data are left for {listing(names, 6)}, so its predictions come from the prior and not from a fit"
    ),
    Kind.NEEDS_HELD_OUT_SUMMARY: lambda count: (
        f"its predictions are not scored, as {count:,g} of them need a mean or an sd of held-out values alone"
    ),
    Kind.HELD_OUT_IMPOSSIBLE: lambda: "the fit gives the held-out values no chance at all",
    Kind.ROUGH_SCORE: lambda effective, draws: (
        f"its score rests on {effective:.0f} of {draws:,} draws, and is probably too low (use smaller folds)"
    ),
    Kind.APPROXIMATE_SCORE: lambda integrated_by, error, se: (
        f"for the held-out values, integrating by `{integrated_by}` {_misses(error, se)}"
    ),
    Kind.OTHER_FOLDS: lambda: "its folds hold other values than those of the rest",
    Kind.NEVER_HELD_OUT: lambda observation, count: (
        f"An initial state or a prior is made from {how_many(count, 'value')} of `{observation}`, which every refit "
        "keeps and none scores."
    ),
    Kind.ALWAYS_FITTED: lambda noun, observations: (
        f"No {noun} holds out any of {listing([f'`{name}`' for name in observations])}, which every refit keeps."
    ),
    Kind.DEPENDENT_VALUES_DROPPED: lambda noun, count: (
        f"Values that depend on held-out ones are left out of the refits too: up to {count:,g} in a {noun}."
    ),
    Kind.CLIMBED_FROM_WHOLE_FIT: lambda refits: (
        f"For {refits}, a search from the whole fit's estimate found a better fit than the usual starts did. More "
        "`--starts` would find it without that help."
    ),
}

_WORDS = _OF_VALIDATION | _PROBLEMS | _NOTES | _REASONS | _EXCLUSIONS | _OF_SWEEPS | _OF_COMPARISONS
