"""Each mode's share of the posterior, and the evidence, from independent runs that must agree."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from modelspec.graph.nodes import Array
from modelspec.inference.criteria.bridge import LARGEST_ERROR
from modelspec.inference.estimate import Settings
from modelspec.inference.sampling import Stage
from modelspec.inference.smc.runs import Population, TemperedRun, Tempering, finer
from modelspec.inference.work import is_cheap_to_sample

LARGEST_SHARE_ERROR = 0.025  # the standard error of a share of one half, from 400 independent draws
_AIM = 0.7  # runs go on until errors are this far inside their limits, since the errors are themselves estimates
_FIRST_RUNS, _MOST_RUNS = 8, 64
_SLIGHT, _FIRST_RUNS_IF_SLIGHT = 7.0, 2  # for a mode whose pilot finds it this many log units below the best
_POPULATION = Population(chains=8, length=8)
_POPULATION_IF_CHEAP = Population(chains=16, length=32)


@dataclass(frozen=True)
class Masses:
    """The log of each mode's mass, as the mean over its runs, and that mean's relative standard error."""

    logs: Array
    errors: Array

    @classmethod
    def of(cls, runs: Sequence[Sequence[TemperedRun]]) -> Masses:
        logs = np.full(len(runs), -math.inf)
        errors = np.zeros(len(runs))
        for mode, own in enumerate(runs):
            estimates = np.array([run.log_mass for run in own])
            logs[mode] = np.logaddexp.reduce(estimates) - math.log(len(own))
            if logs[mode] > -math.inf:
                errors[mode] = np.exp(estimates - logs[mode]).std(ddof=1) / math.sqrt(len(own))
        return cls(logs, errors)

    @property
    def log_evidence(self) -> float:
        return float(np.logaddexp.reduce(self.logs))

    @property
    def shares(self) -> Array:
        return np.exp(self.logs - self.log_evidence)

    @property
    def evidence_error(self) -> float:
        return float(np.linalg.norm(self.shares * self.errors))

    def error_of_mean(self, values: Array) -> Array:
        """The standard error that the shares give to the mean of each column of `values`, which has a row a mode."""
        deviations = values - self.shares @ values
        return np.asarray(np.linalg.norm((self.shares * self.errors)[:, None] * deviations, axis=0))

    @property
    def share_errors(self) -> Array:
        return self.error_of_mean(np.eye(len(self.logs)))

    @property
    def roughness(self) -> float:
        """The largest error, as a multiple of its limit. Up to 1, the runs agree."""
        return max(self.evidence_error / LARGEST_ERROR, float(self.share_errors.max()) / LARGEST_SHARE_ERROR)

    @property
    def blame(self) -> Array:
        """Roughly, each mode's part in the `roughness`."""
        return self.shares * self.errors * np.maximum(1 / LARGEST_ERROR, (1 - self.shares) / LARGEST_SHARE_ERROR)


def independent_runs(modes: Sequence[Tempering], settings: Settings) -> list[list[TemperedRun]]:
    """Runs for each mode. Those of the modes that cause the most error are doubled until they agree, or are many."""
    population = _POPULATION_IF_CHEAP if is_cheap_to_sample(modes[0].density) else _POPULATION
    tasks = [partial(mode.run, population, None, settings.random(22, i)) for i, mode in enumerate(modes)]
    pilots = Stage(settings, "choosing temperatures", len(tasks)).run(tasks)
    best = max(pilot.log_mass for pilot in pilots)
    wanted = [_FIRST_RUNS if pilot.log_mass > best - _SLIGHT else _FIRST_RUNS_IF_SLIGHT for pilot in pilots]

    runs: list[list[TemperedRun]] = [[] for _ in modes]
    while pending := [(i, number) for i, own in enumerate(runs) for number in range(len(own), wanted[i])]:
        tasks = [
            partial(modes[i].run, population, finer(pilots[i].temperatures), settings.random(23, i, number))
            for i, number in pending
        ]
        stage = Stage(settings, f"tempering, to {sum(wanted)} runs", len(tasks))
        for (i, _), run in zip(pending, stage.run(tasks)):
            runs[i].append(run)
        masses = Masses.of(runs)
        if masses.roughness > _AIM:
            for i in np.flatnonzero(masses.blame > masses.blame.max() / 2).tolist():
                wanted[i] = min(2 * wanted[i], _MOST_RUNS)
    return runs
