"""What a fitting method is asked, and what it returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from modelspec.graph.nodes import Array, Integers
from modelspec.notices import Notice

Elements = Mapping[str, float]  # values of single numbers and of cells of arrays, by such names as `s[adult]`
CRITERIA = ("aic", "aicc", "bic", "dic", "waic", "looic", "log_evidence", "cv")


@dataclass(frozen=True)
class Settings:
    """The options of a fit. None leaves a number to the method. `progress` is told the stage, and the share done."""

    seed: tuple[int, ...] = (1,)
    starts: int | None = None
    chains: int = 4
    warmup: int | None = None
    draws: int | None = None
    max_draws: int | None = None
    target_accept: float = 0.8
    particles: int | None = None
    proposal: str = "block"
    imputations: int = 10
    integrate: str = "auto"
    store_pointwise: bool = False
    jobs: int = 1
    progress: Callable[[str, float], None] = field(default=lambda stage, done: None, compare=False, repr=False)

    def random(self, *purpose: int) -> np.random.Generator:
        """A stream of random numbers that depends only on the seed and on `purpose`, which tells its uses apart."""
        return np.random.default_rng([*self.seed, *purpose])


@dataclass(frozen=True)
class TermDraws:
    """The log-likelihood's terms, as (chain, draw, term). `meaning` says what they are, if not one for each value."""

    values: Array
    labels: Sequence[str]
    meaning: str | None


@dataclass
class Estimate:
    """What a fitting method returns: summaries, draws, criteria and diagnostics.

    `table` has a column for each summary and a row for each of `names`; `draws` is (chain, draw, name). `problems` are
    reasons not to trust it. `paths` holds, for some of the draws (`path_draws`, counted through all chains), each
    latent state entering each step and leaving the last.
    """

    method: str
    k: int
    names: Sequence[str]
    table: dict[str, Array]
    draws: Array
    loglik: float
    logpost: float = math.nan
    criteria: dict[str, float] = field(default_factory=dict)
    problems: list[Notice] = field(default_factory=list)
    notes: list[Notice] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    sample_stats: dict[str, Array] = field(default_factory=dict)
    pointwise: dict[str, Array] = field(default_factory=dict)
    paths: dict[str, Array] = field(default_factory=dict)
    path_draws: Array = field(default_factory=lambda: np.zeros(0))
    integrated_by: str = "exact"  # how hidden quantities were integrated out
    # Where hidden quantities have a mode: the states there, and the standard errors of the states and the outputs.
    best_path: dict[str, Array] = field(default_factory=dict)
    standard_errors: dict[str, Array] = field(default_factory=dict)
    # Only under `store_pointwise`. Each observation's new data are (chain, draw, cell that counts).
    term_draws: TermDraws | None = None
    replicates: Sequence[Array] = ()
    # Only while fitting, on the unconstrained scale: the draws; and an optimum with a square root of its covariance.
    positions: Array = field(default_factory=lambda: np.zeros((0, 0)))
    gaussian: tuple[Array, Array] | None = None

    def keep_paths(self, draws: Integers, paths: Sequence[Mapping[str, Array]]) -> None:
        """Stores the states' `paths`, one for each of the numbered `draws`."""
        self.path_draws = draws.astype(np.float64)
        self.paths = {name: np.array([path[name] for path in paths]) for name in paths[0]}

    @property
    def point(self) -> dict[str, float]:
        """The estimate of each element, by name."""
        return dict(zip(self.names, map(float, self.table["estimate"])))

    @property
    def held(self) -> list[str]:
        """The elements that nothing estimates, and which keep their starting values."""
        return list(self.details.get("held", []))

    def point_with_held_moved(self) -> dict[str, float]:
        """`point`, with other values for the elements that are `held`. Whatever then changes is arbitrary."""
        point = self.point
        return point | {name: 0.9 * point[name] or 0.1 for name in self.held if name in point}

    @property
    def flat_draws(self) -> Array:
        """The draws as (draw, name), one chain after another."""
        return self.draws.reshape(self.draws.shape[0] * self.draws.shape[1], len(self.names))
