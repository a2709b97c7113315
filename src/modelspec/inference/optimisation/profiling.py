"""Checking a Gaussian against the profile of its density, and mending the intervals that it gets wrong.

A coordinate's profile is the highest density at each of its values. Its 95% interval ends where that has dropped by
1.96^2 / 2, so a drop is measured here by its `depth`, sqrt(2 drop), which is in standard errors if the Gaussian is
right. A profile that never drops on one side shows an estimate that has run to a bound or to infinity, in any units.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from itertools import takewhile

import numpy as np

from modelspec.graph.nodes import Array, Mask
from modelspec.inference.optimisation.gaussian import Z95, Gaussian, gaussian_given_bounds
from modelspec.inference.optimisation.optimise import Optimum, bfgs
from modelspec.inference.posterior import Posterior
from modelspec.inference.work import profiles_affordable

_LEVEL_DEPTH = 0.3  # a profile that gets no deeper than this, however far it is followed, is level
_CLOSE = 0.25  # a Wald limit stands if the profile's is within this share of its distance from the estimate
_PLAINLY_CLOSE = 0.1  # of the depth expected at a Wald limit; within this, the profile's limit is not sought
_MAY_BE_LEVEL = 3.0  # likewise. A side that is level makes the Wald interval so wide that the other is far too deep
_SAFE_ON_A_LOG_SCALE, _FAR_ON_A_LOG_SCALE = 15.0, 40.0
_LOSES_DIGITS = 25.0  # a little further out on a logit scale, a chance cannot be told from 1
_FAR_ALONG_A_RIDGE, _FAR_ON_A_PLATEAU = 64.0, 4096.0  # in first steps; a curved ridge is hard to follow for long
_NEAR_ENOUGH = 0.04  # a fit this near the depth that is sought gives its distance by the secant
_CLOSEST_KNOTS = 0.05  # in depth
_DEPTHS = (0.4, 0.8, 1.2, 1.6, Z95, 2.5, 3.3)  # at which a profile is traced for drawing from it


@dataclass
class ProfileSide:
    """One coordinate's profile on one side of the mode. `found` maps each distance tried to its depth and position."""

    posterior: Posterior
    with_prior: bool
    gaussian: Gaussian
    coordinate: int
    sign: int
    found: dict[float, tuple[float, Array]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        gaussian = self.gaussian
        i = self.coordinate
        self._density = self.posterior.density(self.with_prior)
        self._value_at_mode = self._density.value(gaussian.mode)
        self._distances: dict[float, float] = {}
        self.highest = gaussian.optimum
        self.found[0.0] = (0.0, gaussian.mode)
        self._bounded = bool(self.posterior.coordinates.bounded[i])
        self._is_extreme = self._bounded and self.sign * gaussian.mode[i] > _LOSES_DIGITS
        self._travelled = abs(float(gaussian.mode[i] - self.posterior.start[i]))

    @property
    def wald_distance(self) -> float:
        """How far from the mode the Gaussian puts the end of the 95% interval."""
        return Z95 * float(self.gaussian.sd[self.coordinate])

    @property
    def _first_distance(self) -> float:
        """The distance from the mode at which the profile is first tried."""
        natural = 2.0 if self._bounded else max(self._travelled / 4, min(1.0, self.wald_distance or 1.0))
        if self.gaussian.undetermined[self.coordinate]:
            return natural
        # On a plateau, the standard error is vast and says nothing of where the profile drops.
        return self.wald_distance if self.depth_on_a_line() < 3 * Z95 else min(self.wald_distance, natural)

    @property
    def _furthest_distance(self) -> float:
        """The distance beyond which the profile is not followed."""
        wald = 0.0 if self.gaussian.undetermined[self.coordinate] else self.wald_distance
        is_ridge = self.gaussian.directions.tangled[self.coordinate]
        is_outward = self.sign * (self.gaussian.mode - self.posterior.start)[self.coordinate] > 0
        if self._bounded and is_ridge and is_outward:  # what cancels along a ridge loses its digits far out
            return max(_SAFE_ON_A_LOG_SCALE - self._travelled, 4.0)
        if self._bounded:
            return _FAR_ON_A_LOG_SCALE + self._travelled + min(4 * wald, 5 * _FAR_ON_A_LOG_SCALE)
        return (_FAR_ALONG_A_RIDGE if is_ridge else _FAR_ON_A_PLATEAU) * self._first_distance

    def _depth_of(self, value: float) -> float:
        return math.sqrt(2 * max(self._value_at_mode - value, 0))

    @property
    def _slope(self) -> Array:
        """How every coordinate moves for each unit of distance, if the Gaussian is right."""
        root = self.gaussian.directions.root
        i = self.coordinate
        if self.gaussian.undetermined[i]:
            return np.where(np.arange(len(root)) == i, float(self.sign), 0.0)
        return np.asarray(self.sign * root @ root[i] / (root[i] @ root[i]))

    def depth_on_a_line(self) -> float:
        """The depth at the Wald limit, with the others where the Gaussian puts them. The profile is no deeper."""
        return self._depth_of(self._density.value(self.gaussian.mode + self.wald_distance * self._slope))

    def depth_at(self, distance: float) -> float:
        """The profile's depth at `distance` from the mode, found by fitting the other coordinates there."""
        if distance not in self.found:
            value, position = max(map(self._optimised, self._starts(distance)), key=lambda fit: fit[0])
            self.found[distance] = (self._depth_of(value), position)
            if value > self.highest.value and self._keeps_digits(position):
                self.highest = replace(self.highest, position=position, value=value)
        return self.found[distance][0]

    def _keeps_digits(self, position: Array) -> bool:
        """Whether no log or logit has gone so far that a gain may be rounding, as in 1 - exp(-k) at k = 1e-15."""
        start = self.posterior.start
        allowed = np.maximum(np.abs(self.gaussian.mode - start), _SAFE_ON_A_LOG_SCALE)
        return bool((np.abs(position - start) <= allowed)[self.posterior.coordinates.bounded].all())

    def _starts(self, distance: float) -> list[Array]:
        """Where to start the fit at `distance`: the best guess from the nearer fits.

        The optimiser cannot move a coordinate off a plateau, so a second start has those reset.
        """
        mode = self.gaussian.mode
        i = self.coordinate
        nearer = max(each for each, (depth, _) in self.found.items() if each < distance and depth < math.inf)
        last = self.found[nearer][1]
        guesses = [last.copy(), last + (distance - nearer) * self._slope]
        if nearer:
            guesses.append(mode + (last - mode) * distance / nearer)
        reset = np.where(self.gaussian.undetermined, self.posterior.start, last)
        for guess in (*guesses, reset):
            guess[i] = mode[i] + self.sign * distance
        best = max(guesses, key=self._density.value)
        return [best, reset] if np.delete(self.gaussian.undetermined, i).any() else [best]

    def _optimised(self, start: Array) -> tuple[float, Array]:
        """The best log density and position, with this coordinate fixed as it is in `start`.

        BFGS runs from the Gaussian's covariance given this coordinate; then, if that is suspect, from the starts'
        spread.
        """
        gaussian = self.gaussian
        i = self.coordinate
        others = np.arange(len(start)) != i
        root = gaussian.directions.root
        start_spread = self.posterior.start_spread * others
        if root[i].any():
            root = (root - np.outer(root @ root[i], root[i]) / (root[i] @ root[i])) * others[:, None]
        covariance = root @ root.T + np.diag(start_spread**2 * gaussian.undetermined)
        optimum = bfgs(self._density, start, covariance, tolerance=1e-5)
        if gaussian.undetermined.any() or self._depth_of(optimum.value) > 1.5 * Z95:
            optimum = bfgs(self._density, optimum.position, np.diag(start_spread**2), tolerance=1e-5)
        return self._density.value(optimum.position), optimum.position

    def distance_to(self, depth: float) -> float:
        """How far from the mode the profile reaches `depth`; infinite if it never does."""
        if depth not in self._distances:
            self._distances[depth] = self._search_outwards(depth) or self._search_between(depth)
        return self._distances[depth]

    def _secant(self, depth: float) -> tuple[float, bool]:
        """Where the two fits nearest to `depth` say that it is reached, and whether they are near enough to trust."""
        fits = sorted((abs(reached - depth), each, reached) for each, (reached, _) in self.found.items())
        (miss, near, near_depth), (other_miss, other, other_depth) = fits[:2]
        slope = (near_depth - other_depth) / (near - other)
        if not 0 < slope < math.inf:
            return math.inf, False
        return near + (depth - near_depth) / slope, miss < _NEAR_ENOUGH and other_miss < depth / 3

    def _search_outwards(self, depth: float) -> float | None:
        """The distance to `depth`; or None, once the profile has been followed past it."""
        distance = self._first_distance
        furthest = self._furthest_distance
        depths = []
        while (reached := self.depth_at(distance)) < depth:
            depths.append(reached)
            has_fallen = reached > _LEVEL_DEPTH
            has_levelled_off = has_fallen and len(depths) > 2 and abs(reached - depths[-3]) < _NEAR_ENOUGH / 2
            if distance >= furthest or (has_levelled_off and distance > 4 * self._first_distance):
                return math.inf
            guess, is_trusted = self._secant(depth)
            if is_trusted:
                return guess
            distance = min(2 * distance, furthest, max(guess, 1.05 * distance) if has_fallen else math.inf)
        return None

    def _search_between(self, depth: float) -> float:
        """The distance to `depth`, from fits on both sides of it."""
        for attempt in range(60):
            outer = min(each for each, (reached, _) in self.found.items() if reached >= depth)
            inner = max(each for each in self.found if each < outer)
            shallow = self.found[inner][0]
            deep = self.found[outer][0]
            is_far_out = deep == math.inf and (inner >= self._first_distance or self._is_extreme)
            if is_far_out and shallow < _LEVEL_DEPTH and attempt > 3:
                return math.inf  # level for as far as it can be computed
            guess, is_trusted = self._secant(depth)
            if is_trusted and inner <= guess <= outer:
                return guess
            if outer - inner < (1e-4 if deep == math.inf else 1e-8) * outer:  # the profile jumps here
                return inner
            share = 0.5 if deep == math.inf else (depth - shallow) / (deep - shallow)
            if min(depth - shallow, deep - depth) < 2e-3 and deep < 2 * depth:
                return inner + share * (outer - inner)
            # Interpolation alone can crawl, above all from a plateau.
            halves = attempt % 3 == 2 or (inner > 0 and shallow < _LEVEL_DEPTH)
            share = 0.5 if halves else min(max(share, 0.02), 0.98)
            self.depth_at(inner + share * (outer - inner))
        return inner

    @property
    def is_level(self) -> bool:
        """Whether the profile hardly drops on this side, however far it is followed."""
        return self.distance_to(Z95) == math.inf and all(
            depth < _LEVEL_DEPTH or depth == math.inf for depth, _ in self.found.values()
        )

    @property
    def limit(self) -> float:
        """This end of the coordinate's 95% interval."""
        return float(self.gaussian.mode[self.coordinate] + self.sign * self.distance_to(Z95))

    def agrees_with_wald(self) -> bool:
        """Whether this end of the Wald interval is close to the profile's. The cheapest checks come first."""
        if self.gaussian.undetermined[self.coordinate]:
            return False
        if not self.gaussian.undetermined.any() and abs(self.depth_on_a_line() / Z95 - 1) < _PLAINLY_CLOSE:
            return True
        if (
            self._first_distance == self.wald_distance
            and abs(self.depth_at(self.wald_distance) / Z95 - 1) < _PLAINLY_CLOSE
        ):
            return True
        return abs(self.distance_to(Z95) - self.wald_distance) < _CLOSE * self.wald_distance

    def shifts(self, depths: Array) -> Array:
        """For each of `depths`, the move from the mode to where the profile is that deep, or as deep as it gets."""
        limit = self.distance_to(Z95)
        if self.gaussian.undetermined[self.coordinate]:  # nothing is known of its shape, so it is traced closely
            for depth in takewhile(lambda depth: self.distance_to(depth) < math.inf, _DEPTHS):
                self.depth_at(self.distance_to(depth))
        else:
            self.depth_at(min(limit, self._first_distance) / 2)
        knots = [0.0]
        moves = [np.zeros(len(self.gaussian.mode))]
        for _, (depth, position) in sorted(self.found.items()):
            if knots[-1] + _CLOSEST_KNOTS < depth < 2 * _DEPTHS[-1]:
                knots.append(depth)
                moves.append(position - self.gaussian.mode)
        if limit < math.inf and len(knots) > 1 and knots[-1] < _DEPTHS[-1] and not self.gaussian.undetermined.any():
            moves.append(moves[-1] + (moves[-1] - moves[-2]) * (_DEPTHS[-1] - knots[-1]) / (knots[-1] - knots[-2]))
            knots.append(_DEPTHS[-1])
        return np.column_stack([np.interp(depths, knots, column) for column in np.transpose(moves)])


@dataclass(frozen=True)
class Profiled:
    """A Gaussian, and the lower and upper profile of each coordinate whose Wald interval will not do.

    The `unchecked` coordinates were beyond the budget of work.
    """

    gaussian: Gaussian
    sides: dict[int, tuple[ProfileSide, ProfileSide]]
    unchecked: Mask

    @property
    def highest(self) -> Optimum | None:
        """The best fit that any profile came across."""
        fits = [side.highest for pair in self.sides.values() for side in pair]
        return max(fits, key=lambda fit: fit.value, default=None)

    def draws(self, scores: Array, random: np.random.Generator) -> Array:
        """Positions from standard normal `scores`: the Gaussian's, bent to follow the profiles.

        A profile moves the other coordinates too, so of several that go together, only the first is followed.
        """
        gaussian = self.gaussian
        root = gaussian.root
        sd = gaussian.sd
        positions = gaussian.mode + scores @ root.T
        followed = gaussian.tangled.copy()
        for i in sorted(self.sides, key=lambda i: not gaussian.at_bound[i]):
            if followed[i]:
                continue
            if gaussian.at_bound[i]:
                own = random.standard_normal(len(scores))
            else:
                own = scores @ root[i] / sd[i]
                positions -= np.outer(own, root @ root[i] / sd[i])
                followed |= np.abs(root @ root[i]) > 0.3 * sd * sd[i]
            for side in self.sides[i]:
                shifts = side.shifts(np.maximum(side.sign * own, 0))
                positions += shifts
                followed |= gaussian.at_bound & self._moved_far(shifts)
        return np.asarray(positions)

    def _moved_far(self, shifts: Array) -> Mask:
        """The coordinates that `shifts` take at least half way to a limit of their own."""
        far = np.zeros(shifts.shape[1], dtype=bool)
        for i, sides in self.sides.items():
            far[i] = any((side.sign * shifts[:, i]).max() > side.distance_to(Z95) / 2 for side in sides)
        return far


def check_by_profile(posterior: Posterior, gaussian: Gaussian, with_prior: bool) -> Profiled:
    """Compares the Gaussian with each coordinate's profile, and keeps the profiles that disagree with it.

    Of a posterior, only the coordinates with improper priors are profiled.
    """
    wanted = ~gaussian.held & (posterior.improper | (not with_prior))

    def sides_of(i: int) -> tuple[ProfileSide, ProfileSide]:
        return ProfileSide(posterior, with_prior, gaussian, i, -1), ProfileSide(posterior, with_prior, gaussian, i, 1)

    def discrepancy(i: int) -> float:
        """How far the density is from the Gaussian at a coordinate's Wald limits, as a share of the depth."""
        if gaussian.undetermined[i]:
            return math.inf
        return max(abs(side.depth_on_a_line() / Z95 - 1) for side in sides_of(i))

    discrepancies = {i: discrepancy(i) for i in np.flatnonzero(wanted).tolist()}
    if not posterior.wants_intervals:
        discrepancies = {i: each for i, each in discrepancies.items() if each > _MAY_BE_LEVEL}
    ordered = sorted(discrepancies, key=lambda i: -discrepancies[i])
    affordable = profiles_affordable(posterior.density(with_prior)) if ordered else 0
    unchecked = np.zeros_like(wanted)
    unchecked[[i for i in ordered[affordable:] if discrepancies[i] > _PLAINLY_CLOSE]] = True
    chosen = sorted(ordered[:affordable])

    def disagreeing(coordinates: list[int]) -> dict[int, tuple[ProfileSide, ProfileSide]]:
        pairs = {i: sides_of(i) for i in coordinates}
        return {i: pair for i, pair in pairs.items() if not all(side.agrees_with_wald() for side in pair)}

    sides = disagreeing(chosen)
    if any(gaussian.at_bound[i] and not any(side.is_level for side in pair) for i, pair in sides.items()):
        # It was still rising when rounding stopped it, as when an sd shrinks onto one datum. So there is no maximum.
        return Profiled(gaussian, {}, unchecked)
    at_bound = gaussian.at_bound.copy()
    for i, pair in sides.items():
        level = sum(side.is_level for side in pair)
        # Two chances whose product is known each have a profile that is level on one side, but neither is at a bound.
        is_ridge = gaussian.tangled[i] and (posterior.coordinates.bounded[i] or level == 2)
        at_bound[i] |= level > 0 and not is_ridge
    if (at_bound != gaussian.at_bound).any():
        earlier = gaussian
        gaussian = _with_more_at_bounds(posterior, with_prior, gaussian, at_bound)
        kept = {i: pair for i, pair in sides.items() if at_bound[i] or earlier.tangled[i]}
        sides = kept | disagreeing([i for i in chosen if i not in kept])
    informative = {i: pair for i, pair in sorted(sides.items()) if not all(side.is_level for side in pair)}
    return Profiled(gaussian, informative, unchecked)


def _with_more_at_bounds(posterior: Posterior, with_prior: bool, gaussian: Gaussian, at_bound: Mask) -> Gaussian:
    """The Gaussian with the coordinates `at_bound` fixed.

    Fixing one end of a flat direction fixes the other, which is no better known for that and so stays tangled.
    """
    narrower = gaussian_given_bounds(posterior, with_prior, gaussian.optimum, gaussian.information, at_bound)
    if not gaussian.tangled.any():
        return narrower
    return replace(gaussian, at_bound=at_bound, tangled=gaussian.tangled & ~at_bound, directions=narrower.directions)
