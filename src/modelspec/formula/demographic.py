"""`noise: demographic`: chance in the fates of individuals.

The individuals of a cell each meet one of its fates, or die, so those counts are multinomial. Births and inputs are
Poisson. A fate can lead on to others, as when only survivors breed, so the fates of one origin form a tree.

With n individuals whose chances of reaching each cell are u, the arrivals have mean n u and covariance
n (diag(u) - u u'). What follows from a fate is linear in its arrivals, and so carries that covariance on.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

from modelspec.formula.distributions import Distribution
from modelspec.graph.algebra import ONE, ZERO, add_up, apply, less, total, where
from modelspec.graph.draws import multinomial_counts
from modelspec.graph.nodes import Axes, Node, cells, union
from modelspec.graph.routes import Route
from modelspec.graph.structure import MISSING

DEMOGRAPHIC = "demographic"
CERTAINTY = 1 + 1e-6  # the most that the chances of an individual's fates may add up to
# Gives uniform draws on some axes, and for each step. It gives the same ones whenever it is asked by the same name.
Levels = Callable[[str, Axes], Node]


@dataclass(frozen=True)
class Fate:
    """One thing that can happen to individuals. It delivers them, or their young, on `axes`, and they arrive `into`
    a state or meet `later` fates. If it `is_poisson`, as a birth or an input is, then so is all that follows it.
    """

    name: str
    route: Route
    axes: Axes
    is_poisson: bool
    into: str | None
    later: tuple[Fate, ...] = ()

    def map(self, change: Callable[[Node], Node]) -> Fate:
        return replace(self, route=self.route.map(change), later=tuple(each.map(change) for each in self.later))


@dataclass(frozen=True)
class Origin:
    """The `individuals` of one state, on `axes`, and their fates. For inputs from outside, it is a single 1.

    If it `is_rounded`, a fraction of an individual is the chance of one more. `rounding` is the variance of that.
    """

    name: str
    individuals: Node
    axes: Axes
    fates: tuple[Fate, ...]
    is_rounded: bool = True
    rounding: Node = ZERO

    def map(self, change: Callable[[Node], Node]) -> Origin:
        fates = tuple(fate.map(change) for fate in self.fates)
        return replace(self, individuals=change(self.individuals), fates=fates, rounding=change(self.rounding))


def every_fate(fates: tuple[Fate, ...]) -> Iterator[Fate]:
    for fate in fates:
        yield fate
        yield from every_fate(fate.later)


def rivals(fates: tuple[Fate, ...]) -> list[Fate]:
    """Those of one individual's fates that exclude each other."""
    return [fate for fate in fates if not fate.is_poisson]


def survival(fates: tuple[Fate, ...]) -> Node:
    """The chance that an individual meets any of its `rivals`."""
    return add_up(fate.route.per_capita for fate in rivals(fates))


@dataclass(frozen=True)
class Demographic(Distribution):
    """The next numbers of `state`, on `state_axes`. The arguments are their mean, and what a scenario adds to them.

    Every demographic state of a model has the same `origins`, so their draws agree on what became of each individual.
    """

    state: str = ""
    state_axes: Axes = ()
    origins: tuple[Origin, ...] = ()

    @property
    def discrete(self) -> bool:
        return True

    @property
    def nodes(self) -> tuple[Node, ...]:
        fates = [fate for origin in self.origins for fate in every_fate(origin.fates)]
        factors = (leg.factor for fate in fates for leg in fate.route.legs)
        return (*self.args, *(origin.individuals for origin in self.origins), *factors)

    @property
    def axes(self) -> Axes:
        return union(self.state_axes, self.args[0].axes)

    def map(self, change: Callable[[Node], Node]) -> Self:
        return replace(super().map(change), origins=tuple(origin.map(change) for origin in self.origins))

    def log_density(self, x: Node) -> Node:
        raise NotImplementedError("demographic noise can be drawn, but its density is a sum over all individual fates")

    def quantile(self, z: Node) -> Node:
        raise NotImplementedError("demographic noise needs random numbers for each fate: use `draw`")

    def mean(self) -> Node:
        return self.args[0]

    def choices(self) -> Iterator[tuple[Origin, tuple[Fate, ...]]]:
        """Each set of fates that one individual has to choose among, with its origin."""
        for origin in self.origins:
            for fates in (origin.fates, *(fate.later for fate in every_fate(origin.fates))):
                if rivals(fates):
                    yield origin, fates

    @property
    def work(self) -> int:
        """Roughly how many cells one draw has to visit, for all the states together."""
        fates = [fate for origin in self.origins for fate in every_fate(origin.fates)]
        return sum(cells(fate.axes) * (1 if fate.is_poisson else 1 + cells(fate.route.spread) // 16) for fate in fates)

    def draw(self, levels: Levels) -> Node:
        """One draw. It is NaN if the chances of some individual's fates are not chances."""
        arrivals = _Arrivals(self.state, levels)
        for origin in self.origins:
            count = apply("maximum", origin.individuals, 0)
            if origin.is_rounded:
                count = _whole(count, levels(f"fractions of {origin.name}", origin.axes))
            arrivals.follow(count, origin.axes, origin.fates)
        drawn = add_up(arrivals.survivors)
        if arrivals.expected:
            level = levels(f"births into {self.state}", self.state_axes)
            drawn = drawn + apply("poisson_quantile", level, add_up(arrivals.expected))
        if self.args[1] is not ZERO:
            added = _whole(self.args[1], levels(f"additions to {self.state}", self.state_axes))
            drawn = apply("maximum", drawn + added, 0)
        return drawn

    def covariance_times(self, vector: Mapping[str, Node]) -> Node:
        """This state's rows of the covariance of all the demographic states, times a vector of their cells."""
        product = _CovarianceProduct(self.state, vector)
        for origin in self.origins:
            moved = ZERO if origin.rounding is ZERO else origin.rounding * product.worth_of_all(origin.fates)
            product.follow(origin.individuals, moved, origin.fates)
        return add_up(product.parts)


def _whole(number: Node, level: Node) -> Node:
    """`number`, rounded up or down at random so as to keep its mean."""
    below = apply("floor", number)
    return below + less(level, number - below)


def _undefined_unless_chances(fates: tuple[Fate, ...], value: Node) -> Node:
    return where(less(CERTAINTY, survival(fates)), MISSING, value)


class _Arrivals:
    """What one draw brings to `state`: counts of `survivors`, and the `expected` numbers of births and inputs."""

    def __init__(self, state: str, levels: Levels) -> None:
        self.state = state
        self.levels = levels
        self.survivors: list[Node] = []
        self.expected: list[Node] = []

    def follow(self, count: Node, axes: Axes, fates: tuple[Fate, ...]) -> None:
        """Shares `count` among its fates. Each count is binomial, given those before it."""
        left = _undefined_unless_chances(fates, count)
        chance_left: Node = ONE
        for fate in fates:
            if fate.is_poisson:
                delivered = _expected_of(count, fate.route)
            else:
                chance = fate.route.per_capita
                given = apply("minimum", chance / apply("maximum", chance_left, 1e-300), 1)
                # Where nobody is left, a rate such as a sex ratio may be undefined, and does not matter.
                drawn = where(count, apply("binomial_quantile", self.levels(fate.name, axes), left, given), 0)
                left = left - drawn
                chance_left = chance_left - chance
                delivered = self._placed(drawn, axes, fate)
            if fate.into == self.state:
                (self.expected if fate.is_poisson else self.survivors).append(delivered)
            self.follow(delivered, fate.axes, fate.later)

    def _placed(self, count: Node, axes: Axes, fate: Fate) -> Node:
        """Where the individuals that meet `fate` arrive."""
        route = fate.route
        summed = set(route.summed)
        if route.spread:
            deciding = {axis for positions in route.positions.values() for axis in positions.axes}
            merged = union(summed.intersection(axes) - deciding)
            weights = route.rate_and_weights[1]
            level = self.levels(f"destinations of {fate.name}", union(set(axes) - set(merged)))
            count = multinomial_counts(level, count, weights / total(weights, route.spread), merged, route.spread)
            summed -= set(merged)
        return route.arrived(total(count, summed, route.positions))


def _expected_of(count: Node, route: Route) -> Node:
    """What `count` is expected to deliver. Nobody delivers nothing, even if the rate is then undefined."""
    rate, *moves = route.legs
    moving = rate.factor if count is ONE else apply("chain", count, rate.factor)
    return replace(route, legs=(replace(rate, factor=ONE), *moves)).delivered(moving)


class _CovarianceProduct:
    """The covariances of the cells of `state` with the total of `vector` over all individuals after the step.

    `parts` add up to them.
    """

    def __init__(self, state: str, vector: Mapping[str, Node]) -> None:
        self.state = state
        self.vector = vector
        self.parts: list[Node] = []

    def worth(self, fate: Fate) -> Node:
        """What one individual that `fate` delivers is expected to add to the total."""
        own = self.vector[fate.into] if fate.into else ZERO
        return own + self.worth_of_all(fate.later)

    def worth_of_all(self, fates: tuple[Fate, ...] | list[Fate]) -> Node:
        return add_up(fate.route.expected(self.worth(fate)) for fate in fates)

    def follow(self, mean: Node, covariance: Node, fates: tuple[Fate, ...]) -> None:
        """Passes on the `mean` of some individuals, and their `covariance` with the total, through their fates."""
        among_rivals = covariance - _undefined_unless_chances(fates, mean) * self.worth_of_all(rivals(fates))
        for fate in fates:
            arriving = fate.route.delivered(mean)
            if fate.is_poisson:  # it is drawn only where it arrives
                passed = fate.route.delivered(covariance)
                own = arriving * self.vector[fate.into] if fate.into else ZERO
            else:
                passed = fate.route.delivered(among_rivals) + arriving * self.worth(fate)
                own = ZERO
            if fate.into == self.state:
                self.parts.append(passed + own)
            self.follow(arriving, passed, fate.later)
