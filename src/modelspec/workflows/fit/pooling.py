"""Multiple imputation: one fit for each completed data set, and their draws pooled.

No fit can revise its covariates, so the responses have no say in them. This is `cut` in BUGS.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from modelspec.build.scope import BuildOptions
from modelspec.graph.nodes import Array
from modelspec.inference.estimate import Estimate, Settings
from modelspec.inference.intervals import highest_density
from modelspec.inference.methods import Method
from modelspec.inference.posterior import Posterior
from modelspec.inference.sampling import evenly
from modelspec.model.parts import Model
from modelspec.notices import Kind, notice
from modelspec.results import wording


def fit_imputations(build: Callable[[BuildOptions], Model], method: Method, settings: Settings) -> Estimate:
    """Fits each completed data set, and pools the fits."""

    def fit(i: int) -> Estimate:
        def progress(stage: str, done: float) -> None:
            settings.progress(f"imputation {i + 1} of {settings.imputations}: {stage}", done)

        posterior = imputed_posterior(build, settings, i)
        return method.run(posterior, replace(settings, seed=(*settings.seed, i), progress=progress), None)

    return pooled([fit(i) for i in range(settings.imputations)])


def imputed_posterior(build: Callable[[BuildOptions], Model], settings: Settings, i: int) -> Posterior:
    """The posterior for completed data set `i`.

    The last part of the seed is the variant's. Leaving it out gives every variant the same completed data.
    """
    return Posterior.of(build(BuildOptions(imputation=(*settings.seed[:-1], i))), settings.integrate)


def pooled(fits: Sequence[Estimate]) -> Estimate:
    """The fits as one estimate.

    Each weighs the same, so longer chains are cut. The diagnostics are those of the first that has a problem.
    """
    length = min(fit.draws.shape[1] for fit in fits)
    draws = np.concatenate([fit.draws[:, :length] for fit in fits])
    troubled = [i for i, fit in enumerate(fits) if fit.problems]
    shown = troubled[0] if troubled else 0
    example = fits[shown]
    problem = notice(
        Kind.TROUBLED_IMPUTATIONS, count=len(troubled), total=len(fits), number=shown + 1, problems=example.problems
    )
    notes = [notice(Kind.OF_ONE_IMPUTATION, number=shown + 1, note=each) for each in example.notes]
    details = {"imputations": len(fits), "imputation_status": [wording.status(fit.problems) for fit in fits]}
    paths, path_draws = _pooled_paths(fits, length)
    return replace(
        example,
        table=_pooled_table(fits, draws),
        draws=draws,
        loglik=float(np.mean([fit.loglik for fit in fits])),
        logpost=float(np.mean([fit.logpost for fit in fits])),
        criteria=_means([fit.criteria for fit in fits]),
        pointwise=_means([fit.pointwise for fit in fits]),
        sample_stats={
            name: np.concatenate([fit.sample_stats[name][:, :length] for fit in fits]) for name in example.sample_stats
        },
        problems=[problem] if troubled else [],
        notes=[notice(Kind.POOLED, count=len(fits)), *notes],
        details=example.details | details | {"chains": len(draws), "draws": length},
        best_path={},
        standard_errors={},
        paths=paths,
        path_draws=path_draws,
    )


def _means(each: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The mean of each entry that every fit has."""
    shared = [name for name in each[0] if all(name in other for other in each)]
    return {name: np.mean([one[name] for one in each], axis=0) for name in shared}


def _pooled_table(fits: Sequence[Estimate], draws: Array) -> dict[str, Array]:
    """The table of estimates, whose sds count the variance both within and between the fits."""
    count = len(fits)
    columns = {name: np.array([fit.table[name] for fit in fits]) for name in fits[0].table}
    between = columns["estimate"].var(axis=0, ddof=1 if count > 1 else 0)
    sd = np.sqrt((columns["sd"] ** 2).mean(axis=0) + (1 + 1 / count) * between)  # Rubin's rule
    lower, upper = np.where(np.isnan(sd), math.nan, highest_density(np.concatenate(list(draws))))
    table = {"estimate": columns["estimate"].mean(axis=0), "sd": sd, "lower": lower, "upper": upper}
    if "rhat" in columns:  # chains of different data sets are not meant to agree, so the worst within one is given
        table["rhat"] = columns["rhat"].max(axis=0)
        table |= {name: columns[name].min(axis=0) for name in ("ess", "ess_tail")}
        table["mcse"] = np.sqrt((between + (columns["mcse"] ** 2).mean(axis=0)) / count)
    return table


def _pooled_paths(fits: Sequence[Estimate], length: int) -> tuple[dict[str, Array], Array]:
    """An equal share of each fit's paths, and the numbers of their draws in the pooled chains."""
    kept = []
    numbers = []
    chains_before = 0
    for fit in fits:
        chain, draw = np.divmod(fit.path_draws.astype(int), fit.draws.shape[1])
        usable = np.flatnonzero(draw < length)
        share = math.ceil(len(fit.path_draws) / len(fits))
        kept.append(usable[evenly(len(usable), share)])
        numbers.append((chains_before + chain[kept[-1]]) * length + draw[kept[-1]])
        chains_before += len(fit.draws)
    paths = {name: np.concatenate([fit.paths[name][own] for fit, own in zip(fits, kept)]) for name in fits[0].paths}
    return paths, np.concatenate(numbers)
