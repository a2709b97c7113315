"""Drawing a state given what is about to be observed of it.

Where Gaussian noise (mean m, sd s) and a Gaussian observation (y, sd t) act on one scale, natural or log,

    x = m + s^2 / (s^2 + t^2) (y - m) + s t / sqrt(s^2 + t^2) e,    weighted by N(y; m, s^2 + t^2).

With e random this is the locally optimal particle filter; with e as parameters it is a posterior with no
funnel. Guides are found here from the graphs, never declared. Several observations of one cell act as
their precision-weighted mean.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from modelspec.data.clock import Clock
from modelspec.equations.trajectory import Bind
from modelspec.formula.distributions import Distribution, Univariate
from modelspec.formula.families import normal_log_density
from modelspec.formula.logarithms import LOG_ROOT_TWO_PI
from modelspec.graph.algebra import (
    ONE,
    ZERO,
    add_up,
    apply,
    exp,
    less,
    log,
    sqrt,
    substitute,
    take,
    total,
    where,
    without_names,
)
from modelspec.graph.evaluate import evaluate, evaluate_on
from modelspec.graph.nodes import Axis, Constant, Node, Take, constant, depends_on, in_order, variable
from modelspec.graph.structure import NotLinear, linear_part, mixed_axes
from modelspec.model.parts import Model, Observation, State


def gaussian_of(given: Node | Distribution | None) -> tuple[bool, Node, Node] | None:
    """For a normal or a lognormal: whether it is on the log scale, and its mean and sd there."""
    return given.gaussian() if isinstance(given, Univariate) else None


@dataclass(frozen=True)
class Guide:
    """What the data say of one state: at each census, where it is `observed`, as what `target`, with what `sd`.

    These lie on the state's axes, and on the log scale if `on_log`. An `exact` guide stands in for its observations,
    whose remaining log density is `rest`; any other only proposes, and the weights correct for it. `guides_initial`
    says whether it applies to the first state too.
    """

    on_log: bool
    observed: Node
    target: Node
    sd: Node
    rest: tuple[Node, ...]
    exact: bool
    guides_initial: bool

    def map(self, change: Callable[[Node], Node]) -> Guide:
        """This guide, with `change` applied to its three arrays."""
        return replace(self, observed=change(self.observed), target=change(self.target), sd=change(self.sd))

    def for_steps(self, clock: Clock) -> Guide:
        """The guide of each step's draw.

        Under `census: start` that is the next step's census, which the last step lacks.
        """
        if clock.census == "end":
            return self
        following = np.arange(1, clock.steps + 1)
        ahead = {clock.axis: constant(np.minimum(following, clock.steps - 1), [clock.axis])}
        moved = self.map(lambda node: take(node, ahead))
        return replace(moved, observed=moved.observed * constant(following < clock.steps, [clock.axis]))

    def draw(self, distribution: Distribution, e: Node) -> tuple[Node, Node]:
        """The state that the standard normal score `e` gives, and its log weight."""
        gaussian = gaussian_of(distribution)
        assert gaussian
        _, m, s = gaussian
        observed = self.observed
        t = self.sd
        predictive_sd = sqrt(s**2 + t**2)
        kept = where(observed, t / predictive_sd, 1)
        z = kept**2 * m + (where(observed, (s / predictive_sd) ** 2 * self.target, 0) + s * kept * e)
        weight = normal_log_density(self.target, m, predictive_sd)
        if not self.exact:
            weight = weight - normal_log_density(self.target, z, t)
        return exp(z) if self.on_log else z, where(observed, weight, 0)


@dataclass(frozen=True)
class _Reading:
    """An observation that is y = slope z + offset + N(0, sd), cell by cell. `index` says which cell of z."""

    observation: Observation
    y: Node
    slope: Node
    offset: Node
    sd: Node
    jacobian: Node
    index: dict[Axis, Constant]

    @property
    def counted(self) -> Node:
        return constant(self.observation.counted, self.observation.axes)


def find_guides(model: Model, bind: Bind, approximate: bool) -> tuple[dict[str, Guide], list[Observation]]:
    """The guide of each state that has one, and the observations that the guides do not stand in for."""
    guides = {}
    remaining = list(model.observations)
    for state in model.states:
        gaussian = gaussian_of(state.noise)
        if state.floor or not gaussian:
            continue
        on_log, _, _ = gaussian
        clock = model.clock
        first = None if clock.spin_up else gaussian_of(state.initial)
        guides_initial = clock.census == "start" and first is not None and first[0] == on_log
        skip_first = clock.census == "start" and not guides_initial
        readings = list(_readings(model, state, on_log, remaining, bind, skip_first))
        exact = bool(readings)
        if approximate and not exact:
            readings = list(_readings(model, state, on_log, _as_gaussian(remaining, on_log), bind, skip_first))
        if readings:
            guides[state.name] = replace(_combined(state, readings, on_log), exact=exact, guides_initial=guides_initial)
        if not exact:
            continue
        for reading in readings:
            i = next(i for i, each in enumerate(remaining) if each.name == reading.observation.name)
            remaining[i] = replace(remaining[i], counted=remaining[i].counted & ~reading.observation.counted)
    return guides, [observation for observation in remaining if observation.counted.any()]


def _as_gaussian(observations: Sequence[Observation], on_log: bool) -> Iterator[Observation]:
    """Normal or lognormal approximations to observed counts. They only propose states; the likelihood stays exact."""
    for observation in observations:
        counts = observation.distribution
        if isinstance(counts, Univariate) and counts.name in ("poisson", "negative_binomial") and not counts.truncated:
            y = observation.observed + 0.5
            mean, *size = counts.args
            variance = 1 / y + (1 / size[0] if size else ZERO)
            guess = (
                Univariate("lognormal", (log(mean), sqrt(variance)))
                if on_log
                else Univariate("normal", (mean, y * sqrt(variance)))
            )
            positive = evaluate_on(observation.observed, observation.axes) > 0
            yield replace(observation, observed=y, distribution=guess, counted=observation.counted & positive)


def _readings(
    model: Model,
    state: State,
    on_log: bool,
    observations: Iterable[Observation],
    bind: Bind,
    skip_first: bool,
) -> Iterator[_Reading]:
    """Those of `observations` that are straight lines in this state alone, on the scale of its noise."""
    z = variable("<guided>", state.variable.axes)
    on_scale = without_names({state.variable: exp(z) if on_log else z})
    for observation in observations:
        gaussian = gaussian_of(observation.distribution)
        if not gaussian or model.clock.axis not in observation.axes:
            continue
        is_lognormal, mean, sd = gaussian
        mean = on_scale(bind(mean))
        sd = bind(sd)
        if depends_on(mean, model.variables) or depends_on(sd, model.variables):
            continue
        line = _line(mean, z)
        if not line:
            continue
        counted = observation.counted.copy()
        counted[0] &= not skip_first
        y = where(constant(counted, observation.axes), observation.observed, 1)
        y, jacobian = (log(y), -log(y)) if is_lognormal else (y, ZERO)
        if observation.weights is not None:  # a normal density to the power w is a multiple of one with variance / w
            times = constant(observation.weights, observation.axes)
            jacobian = times * jacobian + (1 - times) * (log(sd) + LOG_ROOT_TWO_PI) - 0.5 * log(times)
            sd = sd / sqrt(times)
        slope, offset, index = line
        yield _Reading(replace(observation, counted=counted), y, slope, offset, sd, jacobian, index)


def _line(mean: Node, z: Node) -> tuple[Node, Node, dict[Axis, Constant]] | None:
    """If each cell of `mean` is a straight line in one cell of `z`: its slope, offset, and that cell."""
    cell = next((node for node in in_order([mean]) if isinstance(node, Take) and node.args[0] is z), z)
    index = dict(cell.index) if isinstance(cell, Take) else {}
    u = variable("<cell>", cell.axes)
    mean = substitute(mean, {cell: u})
    if z.axes[0] in index or depends_on(mean, [z]) or not depends_on(mean, [u]) or mixed_axes([mean], [u]):
        return None
    try:
        slope = linear_part(mean, {u: ONE})
    except NotLinear:
        return None
    if slope.constant and not evaluate(slope).all():
        return None
    return slope, substitute(mean, {u: ZERO}), index


def _combined(state: State, readings: Sequence[_Reading], on_log: bool) -> Guide:
    """The exact guide that has the same information about a state as all these readings of it."""

    def summed_by_cell(value: Callable[[_Reading], Node]) -> Node:
        """The sum, for each cell of the state, over the readings of it."""
        return add_up(
            total(
                where(r.counted, value(r), 0),
                set(r.observation.axes) - (set(state.variable.axes) - set(r.index)),
                r.index,
            )
            for r in readings
        )

    def implied_state(r: _Reading) -> Node:
        return (r.y - r.offset) / r.slope

    def implied_sd(r: _Reading) -> Node:
        return r.sd / apply("absolute", r.slope)

    count = summed_by_cell(lambda r: ONE)
    observed = less(0, count)
    if np.max(evaluate(count)) <= 1:
        target = summed_by_cell(implied_state)
        sd = implied_sd(readings[0])
        if len(readings) > 1 or sd.axes:  # otherwise one number stays one, and so does all that it feeds
            sd = summed_by_cell(implied_sd)
        rest = [where(r.counted, r.jacobian - log(apply("absolute", r.slope)), 0) for r in readings]
    else:
        precision = where(observed, summed_by_cell(lambda r: (r.slope / r.sd) ** 2), 1)
        target = summed_by_cell(lambda r: implied_state(r) * (r.slope / r.sd) ** 2) / precision
        sd = 1 / sqrt(precision)
        # The readings' density is that of their weighted mean, times what is left with the state set to that mean.
        rest = [where(observed, log(sd) + LOG_ROOT_TWO_PI, 0)]
        for r in readings:
            fitted = r.slope * take(target, r.index) + r.offset
            rest.append(where(r.counted, normal_log_density(r.y, fitted, r.sd) + r.jacobian, 0))
    return Guide(on_log, observed, target, sd, tuple(rest), exact=True, guides_initial=False)
