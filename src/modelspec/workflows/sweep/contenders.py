"""Which variants of a sweep are worth more than a first look: those that have weight, or might have."""

from __future__ import annotations

import math
from collections.abc import Mapping

from modelspec.inference import methods
from modelspec.likelihoods.protocol import Likelihood
from modelspec.notices import Kind
from modelspec.results import ranking
from modelspec.results.record import FitRecord

CONTENDER = 10.0  # within this of the best, on the deviance scale; any other has under 0.7% of the weight
# For an approximate likelihood: a tenth of the weight that must be trusted, since its check can move a criterion by a
# few units either way.
LEAST_WEIGHT = 0.001


def contenders(records: Mapping[int, FitRecord], criterion: str) -> list[int]:
    """The numbers of the variants that are near the best or have some weight, best first."""
    scores = {number: ranking.score(record, criterion) for number, record in records.items()}
    best = min(scores.values(), default=math.inf)
    total = sum(math.exp((best - score) / 2) for score in scores.values() if score < math.inf)
    is_exact = all(record.integrated_by == Likelihood.integrated_by for record in records.values() if not record.failed)
    reach = CONTENDER if is_exact else max(CONTENDER, -2 * math.log(LEAST_WEIGHT * max(total, 1)))
    near = [number for number, record in records.items() if _at_best(record, scores[number]) < best + reach]
    return sorted(near, key=lambda number: (scores[number], number))


def _at_best(record: FitRecord, score: float) -> float:
    """How low a fit's score might prove to be. If its Gaussian is unsound, then so is the penalty in that score."""
    is_unsound = score == math.inf or any(problem.kind is not Kind.SCREENED_OUT for problem in record.problems)
    if record.screened_out and is_unsound and record.loglik is not None:
        return min(score, -2 * record.loglik)
    return score


def sampling_may_mend(record: FitRecord) -> bool:
    """Whether a fit has failed its checks in a way that a sampler may mend. None can mend an improper posterior."""
    if record.failed or record.screened_out:
        return False
    if methods.METHODS[record.method].optimises:
        return bool(record.problems and record.k) and not record.improper_posterior
    return methods.needs_tempering(record.problems)
