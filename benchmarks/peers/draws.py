"""The summary of MCMC draws that every sampler reports.

Bulk ESS and R-hat are the rank-normalised, split-chain forms of Vehtari et al. 2021, as in ArviZ and Stan.
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata


def split(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, -half:]])


def normal_scores(chains: np.ndarray) -> np.ndarray:
    return ndtri((rankdata(chains).reshape(chains.shape) - 3 / 8) / (chains.size + 1 / 4))


def variances(chains: np.ndarray) -> tuple[float, float]:
    """The variance within chains, and the estimate of the posterior's that adds the spread between them."""
    return chains.var(1, ddof=1).mean(), chains.var(1).mean() + chains.mean(1).var(ddof=1)


def rhat(chains: np.ndarray) -> float:
    """The worse of R-hat for the location and for the scale, of draws as [chain, draw]."""
    pairs = [variances(normal_scores(split(x))) for x in (chains, np.abs(chains - np.median(chains)))]
    return max(float(np.sqrt(total / within)) for within, total in pairs)


def bulk_ess(chains: np.ndarray) -> float:
    """Effective sample size, summing autocorrelations by Geyer's initial monotone sequence."""
    scores = normal_scores(split(chains))
    length = scores.shape[1]
    spectrum = np.fft.rfft(scores - scores.mean(1, keepdims=True), 2 * length)
    autocovariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(0) / length
    within, total = variances(scores)
    correlation = 1 - (within - autocovariance) / total
    correlation[0] = 1
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(1)
    time = 2 * np.minimum.accumulate(pairs).clip(min=0).sum() - 1
    return float(scores.size / max(time, 1 / np.log10(scores.size)))


def summarise(draws: dict[str, np.ndarray], cold_seconds: float | None, warm_seconds: float | None) -> dict:
    """The result of a sampler, from each parameter's draws as [chain, draw]."""
    parameters = {
        name: {"mean": float(x.mean()), "sd": float(x.std(ddof=1)), "ess": bulk_ess(x), "rhat": rhat(x)}
        for name, x in draws.items()
    }
    slowest = min(parameters, key=lambda name: parameters[name]["ess"])
    return {
        "cold_seconds": cold_seconds,
        "warm_seconds": warm_seconds,
        "min_ess": parameters[slowest]["ess"],
        "min_ess_parameter": slowest,
        "max_rhat": max(parameter["rhat"] for parameter in parameters.values()),
        "parameters": parameters,
    }
