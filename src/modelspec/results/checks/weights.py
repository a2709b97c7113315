"""What the checks of the best fit say about the weights of a ranking."""

from __future__ import annotations

from collections.abc import Sequence

from modelspec.notices import Kind, Notice, notice
from modelspec.results.checks.verdicts import FitCheck, failures
from modelspec.results.checks.wording import advice
from modelspec.results.ranking import RankingRow


def too_sure(rows: Sequence[RankingRow]) -> list[Notice]:
    """A caution if the first of several ranked fits is overdispersed, which inflates differences in log-likelihood."""
    ranked = [row for row in rows if row.ranked]
    if len(ranked) < 2 or not (failed := failures(ranked[0].record.checks, FitCheck.OVERDISPERSION)):
        return []
    return [notice(Kind.OVERDISPERSED_LEADER, series=[each.series for each in failed], advice=advice(failed[0]))]
