"""What each cell-by-cell operation means, in NumPy.

These definitions evaluate everything that depends on data alone, and are the standard that the compiled
kernels are tested against. NaN passes through every operation, comparisons included.
"""

from __future__ import annotations

import importlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from modelspec.graph.special import beta_tail_ratio, gamma_tail_ratio, log1p_remainder, stirling_remainder

Function = Callable[..., Any]
_FEW_CELLS = 100_000  # Python is done with these before SciPy could be imported


def _special(name: str) -> Function:
    # SciPy is slow to import, and many commands never need it.
    return lambda *args: getattr(importlib.import_module("scipy.special"), name)(*args)


def _by_cell(function: Callable[[float], float], x: Any) -> Any:
    return np.fromiter(map(function, np.ravel(x).tolist()), np.float64).reshape(np.shape(x))


def _normal_cdf(z: Any) -> Any:
    return _special("ndtr")(z) if np.size(z) > _FEW_CELLS else 0.5 * _by_cell(math.erfc, z * -math.sqrt(0.5))


def _lgamma(x: Any) -> Any:
    distinct, which = np.unique(x, return_inverse=True)  # counts have few
    if distinct.size > _FEW_CELLS // 100:
        values = _special("gammaln")(distinct)
    else:
        values = _by_cell(lambda each: math.inf if each <= 0 or each > 2.5e305 else math.lgamma(each), distinct)
    return np.where(distinct < 0, np.nan, values)[which]


def _gamma_quantile(p: Any, shape: Any) -> Any:
    """Here and for counts, a negative p stands for 1 + p, and so keeps the digits of an upper tail."""
    p, shape = np.broadcast_arrays(p, shape)
    x = np.array(_special("gammaincinv")(shape, p))
    x[p < 0] = _special("gammainccinv")(shape[p < 0], -p[p < 0])
    return x


def _count_quantile(family: str) -> Function:
    def quantile(*arguments: Any) -> Any:
        counts = getattr(importlib.import_module("scipy.stats"), family)
        p, *args = np.broadcast_arrays(*arguments)
        found = np.array(np.maximum(counts.ppf(p, *args), 0.0))
        if (upper := p < 0).any():
            found[upper] = _least_count(lambda k: counts.sf(k, *(arg[upper] for arg in args)) + p[upper])
        return found

    return quantile


def _least_count(excess: Function) -> Any:
    """The least whole number at which a falling function is zero or less, found one binary digit at a time."""
    count = 0 * excess(0.0)
    for power in range(52, -1, -1):
        count = count + 2.0**power * (excess(count + 2.0**power - 1) > 0)
    return count


def _comparison(test: Function) -> Function:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


OPERATIONS: dict[str, Function] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "chain": lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b),  # a product in which 0 beats inf and NaN
    "divide": np.divide,
    "negate": np.negative,
    "power": np.power,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "absolute": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "sin": np.sin,
    "cos": np.cos,
    "invlogit": lambda x: 1 / (1 + np.exp(-x)),
    "softplus": lambda x: np.logaddexp(0.0, x),
    "minimum": np.minimum,
    "maximum": np.maximum,
    "less": _comparison(np.less),
    "less_equal": _comparison(np.less_equal),
    "equal": _comparison(np.equal),
    "where": lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no)),
    "lgamma": _lgamma,
    "digamma": _special("digamma"),
    "log1p_remainder": log1p_remainder,
    "stirling_remainder": stirling_remainder,
    "gamma_tail_ratio": gamma_tail_ratio,
    "beta_tail_ratio": beta_tail_ratio,
    "normal_cdf": _normal_cdf,
    "normal_quantile": _special("ndtri"),
    "gamma_cdf": lambda x, shape: _special("gammainc")(shape, x),
    "gamma_quantile": _gamma_quantile,
    "beta_cdf": lambda x, a, b: _special("betainc")(a, b, x),
    "beta_quantile": lambda p, a, b: _special("betaincinv")(a, b, p),
    "poisson_quantile": _count_quantile("poisson"),
    "binomial_quantile": _count_quantile("binom"),
    "negative_binomial_quantile": _count_quantile("nbinom"),
}


def _recurrence(factor: Any, term: Any) -> Any:
    factor, result = np.broadcast_arrays(factor, term)
    result = result.copy()
    for i in range(1, result.shape[-1]):
        result[..., i] += factor[..., i] * result[..., i - 1]
    return result


def _cholesky(matrix: Any) -> Any:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def _solve_lower(lower: Any, vector: Any) -> Any:
    return np.linalg.solve(np.tril(lower), vector[..., None])[..., 0]


def _multinomial_counts(level: Any, individuals: Any, shares: Any) -> Any:
    """Its compiled twin draws from the same distribution, but not the same numbers. `level` only seeds the draw."""
    batch = level.ndim - 1
    sources = individuals.ndim
    chances = shares.reshape(*shares.shape[:sources], -1)
    is_defined = np.isfinite(
        individuals + chances.sum(axis=-1) + level.reshape(level.shape + (1,) * (sources - batch - 1))
    )
    chances = np.nan_to_num(chances / chances.sum(axis=-1, keepdims=True))
    random = np.random.default_rng(int(np.nansum(level) * 2**32))
    counts = random.multinomial(np.where(is_defined, individuals, 0).astype(np.int64), chances)
    arrivals = np.where(is_defined[..., None], counts, np.nan).sum(axis=tuple(range(batch, sources)))
    return arrivals.reshape(*arrivals.shape[:batch], *shares.shape[sources:])


# Routines that are not listed here run only when compiled.
ROUTINES: dict[str, Function] = {
    "recurrence": _recurrence,
    "cholesky": _cholesky,
    "solve_lower": _solve_lower,
    "multinomial_counts": _multinomial_counts,
}
