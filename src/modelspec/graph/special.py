"""The special functions that keep a density's digits, in NumPy. `compiler.native` has their compiled twins.

A *remainder* is what is left of a function once its leading terms are taken away. Densities are written so that those
terms cancel on paper, and only the remainders are computed.

A *tail ratio* is the outer tail of a gamma or a beta distribution, divided by the density of its log or logit at the
same point. It is positive where that tail is the lower one, and negative where it is the upper. It never underflows,
however far out the point is. With w the distance from the point, on the log or logit scale, it is the integral of

    exp(shape w - weight log1p(share expm1(w)) / share).

For a beta, `share` is the lesser of x and 1 - x, `shape` is the one that goes with it, and `weight` is (a + b) share.
A gamma is the limit of that as `share` goes to 0, with x for `weight`. The integrand is log-concave, so a few panels
of Gauss-Legendre quadrature give it in full, whatever the shapes.
"""

from __future__ import annotations

import importlib
import math
from typing import Any

import numpy as np

# Stirling's remainder is the sum of STIRLING[k] / x^(2k + 1), once x is at least STIRLING_FROM.
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
STIRLING_FROM = 8
NEAR_ZERO = 0.25  # how far `log1p_remainder` reaches
ATANH_SERIES = tuple(2 / (2 * k + 3) for k in range(9))  # (2 atanh(s) - 2 s) / s^3, in powers of s^2
EXP_SERIES = tuple(1 / math.factorial(k) for k in range(2, 15))  # (exp(w) - 1 - w) / w^2

_nodes, _weights = np.polynomial.legendre.leggauss(16)
PANEL_NODES, PANEL_WEIGHTS = (_nodes + 1) / 2, _weights / 2
MOST_PANELS = 2_000
NEGLIGIBLE_LOG = -40.0
LEAST_POINT, GREATEST_POINT = 1e-280, 1e280

_polynomial = np.polynomial.polynomial.polyval


def log1p_remainder(u: Any) -> Any:
    """u - log1p(u), for a u near zero; NaN for any other."""
    s = u / (2 + u)
    return np.where(np.abs(u) <= NEAR_ZERO, u * s - s**3 * _polynomial(s * s, ATANH_SERIES), np.nan)


def stirling_remainder(x: Any, order: Any) -> Any:
    """lgamma(x) less (x - 1/2) log(x) - x + log(2 pi) / 2; or its derivative of that `order`."""
    n = int(np.ravel(order)[0])
    z = np.where(x < STIRLING_FROM, x + STIRLING_FROM, x)
    terms = [c * math.perm(2 * k + n, n) for k, c in enumerate(STIRLING)]
    series = (-1) ** n * _polynomial(1 / z**2, terms) / z ** (n + 1)
    # lgamma(x) = lgamma(z) - log(x) - log(x + 1) - ... - log(z - 1)
    steps = sum(_log_derivative(x + j, n) for j in range(STIRLING_FROM))
    moved = _leading_terms(z, n) - _leading_terms(x, n) - steps
    return np.where(x > 0, series + np.where(x < STIRLING_FROM, moved, 0), np.nan)


def _log_derivative(x: Any, n: int) -> Any:
    return -math.factorial(n - 1) * (-1 / x) ** n if n else np.log(x)


def _leading_terms(x: Any, n: int) -> Any:
    """Derivative n of (x - 1/2) log(x) - x."""
    return _log_derivative(x, n - 1) - 0.5 * _log_derivative(x, n) if n else (x - 0.5) * np.log(x) - x


def _log_median(shape: Any) -> Any:
    """Roughly that of a gamma distribution. It decides which tail is the outer one."""
    return np.log(shape + 0.56) - math.log(2) / shape


def gamma_tail_ratio(x: Any, shape: Any) -> Any:
    """P(shape, x) below the median and -Q(shape, x) above it, over x^shape exp(-x) / Gamma(shape)."""
    special = importlib.import_module("scipy.special")
    x, shape = np.broadcast_arrays(np.where(x < 0, np.nan, np.clip(x, LEAST_POINT, GREATEST_POINT)), shape)
    lower = np.log(x) < _log_median(shape)
    tail = np.where(lower, special.gammainc(shape, x), special.gammaincc(shape, x))
    density = np.exp(shape * np.log(x) - x - special.gammaln(shape))
    ratio, hard = np.array(tail / density), ~_is_ordinary(tail, shape)
    ratio[hard] = _tail_integral(shape[hard], x[hard], 0 * x[hard], np.where(lower, -1, 1)[hard])
    return np.where(lower, ratio, -ratio)


def beta_tail_ratio(odds: Any, a: Any, b: Any) -> Any:
    """The CDF at x = odds / (1 + odds), less 1 above the median, over x^a (1 - x)^b / B(a, b)."""
    special = importlib.import_module("scipy.special")
    odds, a, b = np.broadcast_arrays(np.where(odds < 0, np.nan, np.clip(odds, LEAST_POINT, GREATEST_POINT)), a, b)
    lower, mirrored = np.log(odds) < _log_median(a) - _log_median(b), odds > 1
    share = np.minimum(odds, 1) / (1 + odds)
    shape, other = np.where(mirrored, b, a), np.where(mirrored, a, b)
    downwards = lower != mirrored
    tail = np.where(downwards, special.betainc(shape, other, share), special.betainc(other, shape, 1 - share))
    density = np.exp(shape * np.log(share) + other * np.log1p(-share) - special.betaln(a, b))
    ratio, hard = np.array(tail / density), ~(_is_ordinary(tail, a + b) & (downwards | (share > 1e-3)))
    ratio[hard] = _tail_integral(shape[hard], ((a + b) * share)[hard], share[hard], np.where(downwards, -1, 1)[hard])
    return np.where(lower, ratio, -ratio)


def _is_ordinary(tail: Any, shape: Any) -> Any:
    """Where SciPy's tail, which is quicker than quadrature, can be divided by the density without loss."""
    return (tail > 1e-200) & (shape < 1e3)


def _tail_integral(shape: Any, weight: Any, share: Any, direction: Any) -> Any:
    """The integral above, for flat arrays, from 0 to infinity in the `direction` -1 or 1."""
    valid = (shape > 0) & (weight >= shape * share) & np.isfinite(shape + weight)
    integral, reached = np.where(valid, 0.0, np.nan), np.zeros(len(shape))
    going = np.flatnonzero(valid)
    for _ in range(MOST_PANELS):
        if not going.size:
            break
        terms, start = (shape[going], weight[going], share[going]), reached[going]
        width = _panel_width(start, *terms)
        logs = _log_integrand(start + direction[going] * width * PANEL_NODES[:, None], *terms)
        integral[going] += width * (PANEL_WEIGHTS @ np.exp(logs))
        reached[going] += direction[going] * width
        going = going[logs[-1] > NEGLIGIBLE_LOG]
    integral[going] = np.nan
    return integral


def _panel_width(w: Any, shape: Any, weight: Any, share: Any) -> Any:
    """Limited by the log integrand's slope and curvature, and by the distance to where it bends."""
    growth = np.exp(np.minimum(w, 700))
    damping = 1 - share + share * growth
    pull = weight * (growth / damping)
    to_bend = np.abs(w + np.log(np.maximum(weight, share)))
    return 1 / (np.abs(pull - shape) / 16 + np.sqrt(pull / damping) / 5 + 1 / np.maximum(2.5, to_bend / 2))


def _log_integrand(w: Any, shape: Any, weight: Any, share: Any) -> Any:
    change = np.expm1(np.minimum(w, 700))
    far = np.where(share > 0, (np.log1p(share * change) + np.maximum(w - 700, 0)) / share, change)
    bend = w * w * _polynomial(w, EXP_SERIES) - np.where(share > 0, log1p_remainder(share * change) / share, 0)
    return np.where(np.abs(w) < NEAR_ZERO, (shape - weight) * w - weight * bend, shape * w - weight * far)
