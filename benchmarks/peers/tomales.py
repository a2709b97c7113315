"""The data, kernels and grid of `tomales-oyster`, for the JAX and NumPy peers."""

from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln, ndtr

SITES = ["E1", "E2", "E3", "E4", "W2", "W3", "W4"]
FIRST_YEAR, YEARS, SPIN_UP, BINS = 2000, 10, 50, 100
SIZE = np.arange(BINS) + 0.5
SPACE_FORMS = ("constant", "gradient", "unimodal")


class Variant(NamedTuple):
    recruit_time: str
    recruit_space: str
    adult_space: str
    juvenile_space: str
    mortality_time: str
    growth: str


# The first factor varies fastest, and `product` varies its last.
_LEVELS = [("pooled", "by_site"), ("constant", "yearly"), *[SPACE_FORMS] * 3, ("constant", "yearly")]
VARIANTS = {number: Variant(*levels[::-1]) for number, levels in enumerate(product(*_LEVELS), start=1)}


class Survey(NamedTuple):
    years: np.ndarray  # steps at which some site was sampled
    quadrats: np.ndarray  # [sampled year, site], 0 where not sampled
    counts: np.ndarray  # [sampled year, site, size]
    constant: float  # the part of the Poisson log-likelihood that no parameter touches


class Kernels(NamedTuple):
    distance: np.ndarray  # [site]
    growth: np.ndarray  # [site, from, to]
    recruit_sizes: np.ndarray  # [site, size]
    adult: np.ndarray  # [site, size]


def read_survey(shared: Path) -> Survey:
    def cells(table):
        return table["year"].to_numpy() - FIRST_YEAR, pd.Index(SITES).get_indexer(table["site"])

    effort = pd.read_csv(shared / "data/tomales/effort.csv")
    oysters = pd.read_csv(shared / "data/tomales/survey.csv").dropna(subset="length_mm")
    quadrats, counts = np.zeros((YEARS, len(SITES))), np.zeros((YEARS, len(SITES), BINS))
    quadrats[cells(effort)] = effort["quadrats"]
    np.add.at(counts, (*cells(oysters), oysters["length_mm"].to_numpy().astype(int)), 1)
    counts[quadrats == 0] = 0
    sampled = counts[quadrats > 0]
    constant = sampled.sum(1) @ np.log(quadrats[quadrats > 0]) - gammaln(sampled + 1).sum()
    years = np.flatnonzero(quadrats.any(1))
    return Survey(years, quadrats[years], counts[years], float(constant))


def binned_normal(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The share of a normal in each size bin (a new last axis); each tail joins its end bin."""
    inner_edges = np.arange(1, BINS)
    return np.diff(ndtr((inner_edges - mean[..., None]) / sd[..., None]), prepend=0, append=1)


def read_kernels(shared: Path, growth: str) -> Kernels:
    """Everything that depends on data alone. Pooled growth has a site axis of length 1."""
    sites = pd.read_csv(shared / "data/tomales/sites.csv", index_col="site").loc[SITES]
    traits = sites[["Linf_mm", "k_per_year", "cv", "recruit_mean_mm", "recruit_sd_mm"]].to_numpy()
    if growth == "pooled":
        traits = traits.mean(0, keepdims=True)
    linf, k, cv, recruit_mean, recruit_sd = traits.T[..., None]
    next_size = linf - (linf - SIZE) * np.exp(-k)
    return Kernels(
        distance=sites["distance_km"].to_numpy(),
        growth=binned_normal(next_size, cv * next_size),
        recruit_sizes=binned_normal(recruit_mean[:, 0], recruit_sd[:, 0]),
        adult=ndtr((SIZE - recruit_mean) / (2 * recruit_sd)),
    )


def priors(variant: Variant) -> dict[str, tuple[np.ndarray, float]]:
    """Means and sd of each block of parameters. On the unconstrained scale every prior is normal."""
    blocks = {"background": (np.array([-7.0]), 2.0)}
    for rate, time, space, median, sd in [
        ("recruits", variant.recruit_time, variant.recruit_space, 0.02, 2.0),
        ("adult", variant.mortality_time, variant.adult_space, 0.2, 1.0),
        ("juvenile", variant.mortality_time, variant.juvenile_space, 0.2, 1.0),
    ]:
        blocks[f"{rate}.intercept"] = np.full(YEARS if time == "yearly" else 1, np.log(median)), sd
        if space == "gradient":
            blocks[f"{rate}.slope"] = np.zeros(1), sd
        if space == "unimodal":
            blocks[f"{rate}.curvature"] = np.zeros(1), sd
            blocks[f"{rate}.centre"] = np.array([10.0]), sd
    return blocks
