"""The four tests. Each asks how rarely independent standard normal residuals would look as these do.

They take the parameters as known. Estimates bring the model nearer to the data, which makes an alarm rarer.
The tests in time measure a pattern against the residuals' own spread, so that overdispersion does not set them off.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from modelspec.graph.nodes import Array, Integers, Mask
from modelspec.graph.operations import OPERATIONS
from modelspec.results.checks.timing import Timeline
from modelspec.results.checks.verdicts import LEVEL, Obstacle

_FEWEST_VALUES = 5
_FEWEST_TIMES = 4  # in one line
_FEWEST_IN_TIME = 8  # in all lines together
# A series with a parameter for each value leaves tiny residuals, whose pattern is the fit's own and means nothing.
# So a pattern is measured against at least the first variance, and below the second it is not tested.
_LEAST_VARIANCE, _TINY_VARIANCE = 0.5, 0.2


class Finding(NamedTuple):
    """What a test found among `n` residuals. If one `line` in time is to blame, that is its number."""

    n: int
    value: float
    expected: float
    p_value: float
    line: int | None = None


def overdispersion(scores: Array) -> Finding | Obstacle:
    """The mean square of the residuals, whose sum of squares is a chi-squared."""
    if len(scores) < _FEWEST_VALUES:
        return Obstacle.TOO_FEW_VALUES
    mean_square = float(np.mean(scores**2))
    return Finding(len(scores), mean_square, 1.0, _f_tail(mean_square, len(scores), math.inf))


def excess_zeros(chances: Array, is_zero: Mask) -> Finding | Obstacle:
    """The number of zeros, against the binomial with the mean and the variance that their `chances` give."""
    if len(chances) < _FEWEST_VALUES:
        return Obstacle.TOO_FEW_VALUES
    zeros = int(is_zero.sum())
    expected = float(chances.sum())
    if not (expected or zeros):
        return Obstacle.NO_ZEROS_POSSIBLE
    # The binomial counts whichever outcome is rarer, since it fits a sum of small chances best.
    if expected < len(chances) / 2:
        p_value = _at_least(zeros, chances)
    else:
        p_value = 1 - _at_least(len(chances) - zeros + 1, 1 - chances)
    return Finding(len(chances), zeros, expected, p_value)


def _at_least(count: int, chances: Array) -> float:
    """The chance that at least `count` of some independent events occur."""
    expected = float(chances.sum())
    chance = float(chances @ chances) / expected if expected > 0 else 0.0
    if count == 0 or chance <= 0:
        return float(count == 0)
    trials = max(expected / chance, count)
    return float(OPERATIONS["beta_cdf"](min(expected / trials, 1), count, trials - count + 1))


class _Lines(NamedTuple):
    """The lines that are long enough to test, each less its own mean. `which` numbers them anew, from 0."""

    numbers: Integers
    lengths: Integers
    which: Integers
    times: Array
    scores: Array

    @property
    def are_tiny(self) -> bool:
        return float(self.scores @ self.scores) < _TINY_VARIANCE * (len(self.scores) - len(self.numbers))

    def sums(self, values: Array) -> Array:
        return np.bincount(self.which, values).astype(float)


def _centred(timeline: Timeline) -> _Lines | None:
    """Centring keeps a site that is always too high from passing for a pattern in time."""
    kept = np.bincount(timeline.lines)[timeline.lines] >= _FEWEST_TIMES
    if kept.sum() < _FEWEST_IN_TIME:
        return None
    numbers, which, lengths = np.unique(timeline.lines[kept], return_inverse=True, return_counts=True)
    times, scores = (
        x[kept] - (np.bincount(which, x[kept]) / lengths)[which] for x in (timeline.times, timeline.scores)
    )
    return _Lines(numbers, lengths, which, times, scores)


def autocorrelation(timeline: Timeline, parameters: int) -> Finding | Obstacle:
    """The correlation of each residual with the next, in either direction, over all lines.

    Two more tests share the level: of the lines' sum at each time, which finds a weak pattern that they have in common;
    and of each long line, which finds a pattern in one alone.
    """
    if not (lines := _centred(timeline)):
        return Obstacle.TOO_FEW_TIMES
    if lines.are_tiny:
        return Obstacle.FOLLOWED_CLOSELY
    each = _SerialSums.of(lines)
    found = [each.pooled().clearest(parameters)]
    if len(lines.numbers) > 1:
        times = timeline.times[np.isin(timeline.lines, lines.numbers)]
        if together := _centred(Timeline.summed(timeline.time, times, lines.scores)):
            found.append(_SerialSums.of(together).clearest(parameters))
        if (is_long := lines.lengths >= _FEWEST_IN_TIME).any():
            found.append(_SerialSums(*(part[is_long] for part in each)).clearest(parameters))
    p_value, correlation = min(found)
    return Finding(len(lines.scores), correlation, 0.0, min(len(found) * p_value, 1))


class _SerialSums(NamedTuple):
    """For each line: its degrees of freedom, its sum of squares, and its sum of products at lag 1 with their variance.

    In a line of n, the correlation has mean -1 / n, which is taken off, and variance (n - 2)^2 / (n^2 (n - 1)).
    """

    freedom: Array
    squares: Array
    products: Array
    variance: Array

    @classmethod
    def of(cls, lines: _Lines) -> _SerialSums:
        n = lines.lengths.astype(float)
        squares = lines.sums(lines.scores**2) + 1e-100
        following = np.append(lines.scores[1:] * (lines.which[1:] == lines.which[:-1]), 0)
        products = lines.sums(lines.scores * following) + squares / n
        return cls(n - 1, squares, products, squares**2 * (n - 2) ** 2 / (n**2 * (n - 1)))

    def pooled(self) -> _SerialSums:
        return _SerialSums(*(part.sum(keepdims=True) for part in self))

    def clearest(self, parameters: int) -> tuple[float, float]:
        """The least p-value, times the number of lines, and that line's correlation.

        Each fitted parameter can lower a correlation by as much as a line's mean does, so a negative one must pass
        that too. It is taken for an ordinary correlation of the same variance, whose square is a beta.
        """
        correlations = self.products / self.squares
        size = np.maximum(correlations, -correlations - parameters / self.freedom).clip(0, 0.999)
        size *= np.minimum(self.squares / self.freedom / _LEAST_VARIANCE, 1)
        scores = np.sqrt((1.5 - self.squares**2 / self.variance) * np.log1p(-(size**2)))
        line = int(scores.argmax())
        return 2 * _normal_tail(float(scores[line])) * len(scores), float(correlations[line])


def trend(timeline: Timeline) -> Finding | Obstacle:
    """The regression of the residuals on time, with one slope for all lines; and whether their own slopes differ.

    The second finds trends that cancel, or that are in one line alone. The two tests share the level.
    """
    if not (lines := _centred(timeline)):
        return Obstacle.TOO_FEW_TIMES
    if lines.are_tiny:
        return Obstacle.FOLLOWED_CLOSELY
    n = len(lines.scores)
    count = len(lines.numbers)
    spreads = lines.sums(lines.times**2)
    products = lines.sums(lines.times * lines.scores)
    whole = float(lines.scores @ lines.scores)

    slope = float(products.sum() / spreads.sum())
    together = slope * float(products.sum())
    shared = _f_test(together, 1, whole - together, n - count - 1)
    if count == 1:
        return Finding(n, slope * float(np.ptp(lines.times)), 0.0, shared)
    apart = (products - slope * spreads) ** 2 / spreads
    separate = _f_test(float(apart.sum()), count - 1, whole - together - float(apart.sum()), n - 2 * count)
    if shared <= separate or 2 * separate >= LEVEL:
        return Finding(n, slope * float(np.ptp(timeline.times)), 0.0, min(2 * shared, 2 * separate, 1))
    steepest = int((products**2 / spreads).argmax())
    change = float(products[steepest] / spreads[steepest] * np.ptp(lines.times[lines.which == steepest]))
    return Finding(n, change, 0.0, 2 * separate, int(lines.numbers[steepest]))


def _f_test(explained: float, slopes: int, unexplained: float, left: int) -> float:
    """The p-value of a sum of squares that some `slopes` explain, beside the rest with `left` degrees of freedom."""
    return _f_tail(explained / slopes / max(unexplained / left, _LEAST_VARIANCE), slopes, left)


def _normal_tail(score: float) -> float:
    return math.erfc(score / math.sqrt(2)) / 2


def _f_tail(ratio: float, above: float, below: float) -> float:
    """The upper tail of F with these degrees of freedom, by Paulson's cube root. SciPy is slow to import."""
    a = 2 / (9 * above)
    b = 2 / (9 * below)
    root = math.cbrt(ratio)
    return _normal_tail(((1 - b) * root - (1 - a)) / math.sqrt(a + b * root**2))
