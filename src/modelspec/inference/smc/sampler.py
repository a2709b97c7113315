"""`smc`: a posterior with several modes, each given its right share, and the evidence.

1. Short chains look for the modes (`exploration`), and the space is divided among them (`regions`).
2. Independent runs of tempered sequential Monte Carlo measure the mass of each region (`runs`, `shares`).
3. Chains of NUTS go on from the runs' last particles, each within its region. Their draws are mixed in those shares.

Tempering starts from a distribution fitted to each mode, not from the prior. A mode may fill a billionth of a vague
prior, behind a plateau of the likelihood. No particle of the prior would reach it, and every run would agree on the
wrong answer.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from modelspec.graph.nodes import Array, Integers
from modelspec.inference import kernel_layout as at
from modelspec.inference.criteria.of_draws import add_criteria
from modelspec.inference.estimate import Estimate, Settings
from modelspec.inference.nuts import sampler as nuts
from modelspec.inference.nuts.chains import joined
from modelspec.inference.nuts.sampler import NutsSampler, Target
from modelspec.inference.optimisation.gaussian import named
from modelspec.inference.optimisation.modes import Modes, confirmed_modes
from modelspec.inference.posterior import Posterior
from modelspec.inference.sampling import (
    Stage,
    draw_limits,
    estimate_from_draws,
    evenly,
    paths_to_keep,
    pooled_chains,
    sample_until_converged,
)
from modelspec.inference.smc.exploration import Exploration, ScoutedMode
from modelspec.inference.smc.regions import ConfinedChain, Region, regions_of, separating
from modelspec.inference.smc.runs import TemperedRun, Tempering
from modelspec.inference.smc.shares import Masses, independent_runs
from modelspec.inference.smc.tempered import Reference
from modelspec.notices import Kind, notice

_MAX_DRAWS = 8000
_JOINED = 0.05  # regions are parts of one mode if this share of the transitions in one would lead to the other
_WORTH_A_MENTION = 0.001  # a mode's share
_REFERENCE_DRAWS = 800  # of all a mode's chains together


def smc(posterior: Posterior, settings: Settings, modes: Modes | None = None) -> Estimate:
    """Draws from all the modes of a posterior, in shares on which independent runs agree."""
    settings.progress("compiling", 0)
    optima = []
    if not posterior.model.latent:  # first, as it may replace the likelihood
        optima = [np.array(mode.position) for mode in confirmed_modes(posterior, True, settings, modes).found]
    target = Target.of(posterior)
    exploration = Exploration(posterior, target, settings)
    scouted = exploration.search(optima)
    regions = regions_of([mode.draws for mode in scouted])
    samplers = [_ModeSampler(posterior, target, settings, mode, region) for mode, region in zip(scouted, regions)]

    runs = independent_runs([sampler.tempering for sampler in samplers], settings)
    masses = Masses.of(runs)
    for sampler, own in zip(samplers, runs):
        sampler.go_on_from(own)
    mixture = _Mixture(samplers, masses.shares, settings)
    first, most = draw_limits(settings, nuts.DRAWS, _MAX_DRAWS)
    diagnosis = sample_until_converged(posterior.coordinates.names, mixture.extend_to, first, most)

    estimate = estimate_from_draws("smc", posterior.coordinates.size, diagnosis, most)
    estimate.details |= {"sampled": target.description, "starts": exploration.starts}
    estimate.details |= {"modes_found": len(exploration.modes), "runs": sum(map(len, runs))}
    nuts.report_transitions(estimate, mixture.stat, mixture.leader.chains[0].target)
    if not exploration.is_complete:
        estimate.problems.append(notice(Kind.MODES_STILL_APPEARING, starts=exploration.starts))
    if masses.roughness > 1:
        errors = {"share_error": float(masses.share_errors.max()), "evidence_error": masses.evidence_error}
        estimate.problems.append(notice(Kind.RUNS_DISAGREE, **errors))
    _describe_modes(estimate, samplers, masses)
    if target.ends:
        numbers, positions = mixture.with_noise(paths_to_keep(posterior.model))
        estimate.keep_paths(numbers, [target.paths(position) for position in positions])
    _add_criteria(estimate, posterior, mixture, settings)
    if not (posterior.improper.any() or posterior.model.diffuse):
        estimate.criteria["log_evidence"] = masses.log_evidence
        estimate.details["log_evidence_mc_error"] = masses.evidence_error
    return estimate


class _ModeSampler:
    """Chains that are warmed up in one mode's region, and the `tempering` that is fitted to their first draws.

    `elements` are those draws on the parameters' own scales. `exit_rates` are the shares of those transitions that
    would have led to each other region.
    """

    def __init__(
        self, posterior: Posterior, target: Target, settings: Settings, mode: ScoutedMode, region: Region
    ) -> None:
        random = settings.random(24, region.number)
        inside = mode.draws[region.contains(mode.draws)]
        self.chains = [
            ConfinedChain(target.density, start, mode.chain.metric, int(random.integers(2**62)), 0, region)
            for start in random.choice(inside if len(inside) else mode.draws, settings.chains)
        ]
        count = _REFERENCE_DRAWS // settings.chains
        cautious = [each for each in nuts.CAUTIOUS_ACCEPTANCES if each > settings.target_accept]
        for acceptance in (settings.target_accept, *cautious):
            for chain in self.chains:
                chain.target = acceptance
            self.kept = NutsSampler(posterior, list(self.chains), settings, searching=False)
            exits_before = sum(chain.exits for chain in self.chains)
            stage = Stage(settings, f"measuring mode {region.number + 1}", count * settings.chains)
            found = joined(stage.run([partial(chain.run, count=count) for chain in self.chains]))
            if found.stats[:, at.DIVERGING].mean() <= nuts.TOO_MANY_DIVERGENCES / 2:
                break
        self.exit_rates = np.asarray(sum(chain.exits for chain in self.chains) - exits_before) / len(found.draws)
        self.elements = posterior.coordinates.elements(found.draws[:, : posterior.coordinates.size])
        reference = Reference.fitted(found.draws, found.gradients, posterior.coordinates.size)
        self.tempering = Tempering(target.density, region, reference, self.chains[0].metric, self.chains[0].tuned_step)

    def go_on_from(self, runs: Sequence[TemperedRun]) -> None:
        """Moves each chain to where a different run ended, so that R-hat compares the runs too."""
        ends = [run.draw for run in runs if run.draw is not None]
        for chain, end in zip(self.chains, ends):
            chain.restart_at(end)


class _Mixture:
    """Chains of the whole posterior. Each takes draws from one chain of every mode, at random, in the modes' shares."""

    def __init__(self, modes: Sequence[_ModeSampler], shares: Array, settings: Settings) -> None:
        self.samplers = [mode.kept for mode in modes]
        self.shares = shares
        self.leader = self.samplers[int(shares.argmax())]
        self._random = settings.random(25)
        self._counts = np.zeros(len(modes), dtype=np.int64)  # of each mode's draws in a chain
        self._places = np.zeros(0, dtype=np.int64)  # in a chain, of the first mode's draws, then the second's...

    def extend_to(self, total: int) -> Array:
        """Samples until each chain has `total` draws, and returns them on the parameters' own scales."""
        self._counts = np.diff(np.round(np.cumsum([0, *self.shares]) * total)).astype(np.int64)
        modes_in_turn = self._random.permutation(np.repeat(np.arange(len(self.samplers)), self._counts))
        self._places = np.argsort(modes_in_turn, kind="stable")
        return self._mixed([sampler.extend_to(int(count)) for sampler, count in zip(self.samplers, self._counts)])

    def _mixed(self, of_each_mode: Sequence[Array]) -> Array:
        """One (chain, draw, ...) array, from one for each mode."""
        in_order = np.concatenate([values[:, :count] for values, count in zip(of_each_mode, self._counts)], axis=1)
        return np.asarray(in_order[:, np.argsort(self._places)])

    @property
    def has_several_modes(self) -> bool:
        return int(np.count_nonzero(self._counts)) > 1

    @property
    def positions(self) -> Array:
        return self._mixed([sampler.positions for sampler in self.samplers])

    def stat(self, name: str) -> Array:
        return self._mixed([sampler.stat(name) for sampler in self.samplers])

    def with_noise(self, wanted: int) -> tuple[Integers, list[Array]]:
        """About so many draws that include the noise, and their numbers, counted through all the chains."""
        wanted = min(wanted, len(self._places) * len(self.leader.chains))
        kept = {}
        places = np.split(self._places, np.cumsum(self._counts)[:-1])
        for sampler, share, own_places in zip(self.samplers, self.shares, places):
            if not len(own_places):
                continue
            numbers, positions = sampler.with_noise()
            chains, draws = np.divmod(numbers, sampler.positions.shape[1])
            usable = np.flatnonzero(draws < len(own_places))
            for i in usable[evenly(len(usable), round(share * wanted))]:
                kept[chains[i] * len(self._places) + own_places[draws[i]]] = positions[i]
        return np.array(sorted(kept)), [kept[number] for number in sorted(kept)]


def _describe_modes(estimate: Estimate, samplers: Sequence[_ModeSampler], masses: Masses) -> None:
    """Lists the modes, and adds the error of their shares to that of the means."""
    means = np.array([sampler.elements.mean(axis=0) for sampler in samplers])
    table = estimate.table
    of_shares = masses.error_of_mean(means)
    table["mcse"] = np.hypot(table["mcse"], of_shares)
    with np.errstate(all="ignore"):
        table["ess"] = np.fmin(table["ess"], 1 / (1 / table["ess"] + (of_shares / table["sd"]) ** 2))

    membership = _regions_of_each_mode(samplers)
    shares = membership @ masses.shares
    errors = masses.error_of_mean(membership.T)
    modes = []
    samples = []
    for i in np.argsort(-shares)[: np.count_nonzero(shares)]:
        parts = membership[i] * masses.shares / shares[i]
        modes.append({"share": shares[i], "share_se": errors[i], "means": dict(zip(estimate.names, parts @ means))})
        if shares[i] >= _WORTH_A_MENTION:
            samples.append(samplers[int(parts.argmax())].elements)
    estimate.details["modes"] = modes
    if len(samples) > 1:
        names = named(list(estimate.names), separating(samples))
        mentioned = [float(mode["share"]) for mode in modes[: len(samples)]]
        estimate.notes.append(notice(Kind.SEVERAL_MODES, shares=mentioned, names=names))


def _regions_of_each_mode(samplers: Sequence[_ModeSampler]) -> Array:
    """A (mode, region) array of ones and zeros. A scout that was still on its way can split one mode in two."""
    labels = np.arange(len(samplers))
    for region, sampler in enumerate(samplers):
        for other in np.flatnonzero(sampler.exit_rates > _JOINED):
            labels[labels == labels[other]] = labels[region]
    return np.equal.outer(np.unique(labels), labels).astype(np.float64)


def _add_criteria(estimate: Estimate, posterior: Posterior, mixture: _Mixture, settings: Settings) -> None:
    """As for any sampler, but DIC takes its penalty from the leading mode.

    The mean of several modes lies between them, where the fit is poor. That would make the penalty very negative.
    """
    of_leader = replace(estimate, criteria={}, pointwise={}, details={}, notes=[], problems=list(estimate.problems))
    add_criteria(estimate, posterior, pooled_chains(mixture.positions), settings)
    if not mixture.has_several_modes or "dic" not in estimate.criteria:
        return
    add_criteria(of_leader, posterior, pooled_chains(mixture.leader.positions), settings)
    penalty = of_leader.criteria.get("p_dic", np.nan)
    estimate.criteria |= {"dic": penalty - 2 * estimate.loglik, "p_dic": penalty}
    estimate.pointwise = {name: terms for name, terms in estimate.pointwise.items() if name in ("waic", "looic")}
    estimate.details["dic_doubtful"] = of_leader.details.get("dic_doubtful", False)
    estimate.notes = [note for note in estimate.notes if note.kind is not Kind.DOUBTFUL_DIC]
    estimate.notes += [note for note in of_leader.notes if note.kind is Kind.DOUBTFUL_DIC]
