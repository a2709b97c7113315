"""Cycles and trends in series of rates, which have a row for each step and a column for each rate.

Only values are looked at, so it cannot matter whether a rate was written as an array, a formula or a column of data.
"""

from __future__ import annotations

import math

import numpy as np

from modelspec.graph.nodes import Array, Mask

_MOST_COLUMNS = 48
_ROUNDING = 1e-7  # of a rate's range
_NOISY_PERIODS = (*range(2, 25), 26, 52)

# The chance of seeing a pattern in pure noise. A year is one likely period; any other is one of many.
_CHANCE_OF_SEASONS, _CHANCE_OF_OTHER_PERIOD, _CHANCE_OF_TREND = 1e-3, 1e-6, 2e-3


def varying(series: Array) -> Array:
    """The columns that change, each scaled to run from 0 to 1, without duplicates. Of very many, a spread is kept."""
    series = series[:, np.isfinite(series).all(axis=0)]
    ranges = np.ptp(series, axis=0)
    changing = ranges > 1e-12 * np.abs(series).max(axis=0)
    scaled = (series - series.min(axis=0))[:, changing] / ranges[changing]
    if scaled.shape[1] > 1:
        fingerprints = np.random.default_rng(0).random(len(scaled)) @ scaled
        scaled = scaled[:, np.unique(fingerprints.round(7), return_index=True)[1]]
    return np.asarray(scaled[:, :: math.ceil(scaled.shape[1] / _MOST_COLUMNS) or 1])


def exact_periods(series: Array) -> list[int | None]:
    """For each `varying` column, the fewest steps after which it repeats, if it does.

    It must repeat in full; or in half, if with too many different values for that to be chance.
    """
    return [_exact_period(column) for column in series.T]


def _exact_period(column: Array) -> int | None:
    """The shortest lag at which `column` equals itself, or None."""
    # The sum of (x[t + p] - x[t])^2 is found for every p at once, from the autocorrelation.
    steps = len(column)
    squares = np.cumsum(column**2)
    lags = np.arange(2, 2 * steps // 3 + 1)
    products = np.fft.irfft(np.abs(np.fft.rfft(column, 2 * steps)) ** 2)[lags]
    mismatch = squares[steps - 1 - lags] + squares[-1] - squares[lags - 1] - 2 * products
    for lag in lags[mismatch < 1e-11 * steps]:
        is_enough = 2 * lag <= steps or len(np.unique(column[lag:].round(6))) >= 3
        if is_enough and np.abs(column[lag:] - column[:-lag]).max() < _ROUNDING:
            return int(lag)
    return None


def rises_and_falls(series: Array) -> Mask:
    """The columns that go both up and down."""
    changes = np.diff(series, axis=0)
    return np.asarray((changes > _ROUNDING).any(axis=0) & (changes < -_ROUNDING).any(axis=0))


def has_seasons(monthly: Array) -> bool:
    """Whether some rate has a pattern within the year that recurs, though the years may differ."""
    if len(monthly) < 24:  # there is no second year to compare with
        return bool(rises_and_falls(monthly[:12]).any())
    # Ranks see a season whose strength differs greatly from year to year.
    by_ranks = np.maximum(_friedman(_by_cycle(monthly, 12)), _friedman(_detrended(monthly, 12)))
    chances = np.minimum(_two_way_anova(_detrended(monthly, 12)), by_ranks)
    return bool((chances[_turns_within(monthly, 12)] < _CHANCE_OF_SEASONS).any())


def noisy_period(series: Array) -> int | None:
    """The period of a pattern that clearly recurs beneath other changes, if there is one."""
    best = None
    least = _CHANCE_OF_OTHER_PERIOD
    for period in (each for each in _NOISY_PERIODS if 3 * each <= len(series)):
        chances = _two_way_anova(_detrended(series, period))[_turns_within(series, period)]
        if chances.min(initial=1.0) < least:
            best = period
            least = chances.min()
    if best is None:
        return None
    # Any multiple of the true period fits as well as it does.
    pattern = _detrended(series, best).mean(axis=0)
    for period in (each for each in range(2, best) if best % each == 0):
        if _by_cycle(pattern, period).mean(axis=0).var(axis=0).sum() > 0.9 * pattern.var(axis=0).sum():
            return period
    return best


def _by_cycle(series: Array, period: int) -> Array:
    """The whole cycles, on (cycle, phase, column)."""
    cycles = len(series) // period
    return series[: cycles * period].reshape(cycles, period, -1)


def _detrended(series: Array, period: int) -> Array:
    """`_by_cycle`, less the straight line through the cycles' means."""
    table = _by_cycle(series, period)
    slopes = np.polyfit(period * np.arange(len(table)), table.mean(axis=1), 1)[0]
    return np.asarray(_by_cycle(series - np.arange(len(series))[:, None] * slopes, period).round(9))


def _turns_within(series: Array, period: int) -> Mask:
    """The columns that on average rise at one phase and fall at another, as neither trends nor yearly rates do."""
    changes = np.diff(series, axis=0)
    means = np.array([changes[phase::period].mean(axis=0) for phase in range(period)])
    return np.asarray((means > _ROUNDING).any(axis=0) & (means < -_ROUNDING).any(axis=0))


def _two_way_anova(table: Array) -> Array:
    """For each column, the chance of phases differing this much if they were alike, allowing for each cycle's mean."""
    from scipy.special import fdtrc

    cycles, period, _ = table.shape
    within = table - table.mean(axis=1, keepdims=True)
    pattern = within.mean(axis=0)
    explained = cycles * (pattern**2).sum(axis=0) / (period - 1)
    freedom = (cycles - 1) * (period - 1)
    noise = ((within - pattern) ** 2).sum(axis=(0, 1)) / freedom
    return np.asarray(fdtrc(period - 1, freedom, explained / (noise + _ROUNDING**2)))


def _friedman(table: Array) -> Array:
    """The same chance as `_two_way_anova`, by Friedman's test of the phases' ranks within each cycle."""
    from scipy.special import chdtrc

    ranks = np.sign((table[:, :, None] - table[:, None]).round(7)).sum(axis=2)  # centred on 0, and doubled
    freedom = table.shape[1] - 1
    spread = (ranks**2).sum(axis=(0, 1))
    return np.asarray(chdtrc(freedom, freedom * (ranks.sum(axis=0) ** 2).sum(axis=0) / np.maximum(spread, 1)))


def has_trend(series: Array, block: float) -> bool:
    """Whether some rate only rises, only falls, or is correlated with time, as a mean over each `block` of steps."""
    from scipy.special import stdtr

    blocks = int((len(series) + 0.5) // block)
    if blocks < 2:
        return False
    edges = np.minimum(np.round(block * np.arange(blocks + 1)).astype(int), len(series))
    means = np.add.reduceat(series[: edges[-1]], edges[:-1]) / np.diff(edges)[:, None]
    # Years of weeks or days differ by a step or so, which moves their means a little.
    least = _ROUNDING if block == round(block) else 2 / block * np.abs(np.diff(series, axis=0)).max(axis=0)
    means = means[:, np.ptp(means, axis=0) > least]
    if not rises_and_falls(means).all():
        return True
    if blocks < 4 or not means.size:
        return False
    correlation = np.abs(np.corrcoef(np.arange(blocks), means.T)[0, 1:]).max()
    statistic = correlation * np.sqrt((blocks - 2) / max(1 - correlation**2, 1e-300))
    return bool(2 * stdtr(blocks - 2, -statistic) < _CHANCE_OF_TREND)
