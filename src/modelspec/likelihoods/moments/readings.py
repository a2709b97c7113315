"""Observations that see several cells, such as a count of all ages, written as functions of one number each.

That number is a *reading*: a total, say, or the logit of a share. The filter takes readings to be jointly Gaussian with
the states, and then treats them as it does cells. A composition has one reading for each class but the last: the
logit of its share of those that remain. Correlated normals have their independent scores.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from modelspec.equations.observed_density import masked_density
from modelspec.equations.trajectory import Bind
from modelspec.formula.distributions import Dirichlet, Multinomial, Multivariate, MultivariateNormal, Univariate
from modelspec.formula.logarithms import LOG_ROOT_TWO_PI
from modelspec.graph.algebra import (
    ZERO,
    apply,
    cholesky,
    diagonal,
    exp,
    fill,
    is_operation,
    less,
    log,
    rename,
    solve_lower,
    substitute,
    total,
    where,
    without_names,
)
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import BASIS, Axis, Node, Sum, Take, constant, dependents, depends_on, in_order, variable
from modelspec.graph.structure import is_linear
from modelspec.likelihoods.guides import Guide
from modelspec.likelihoods.moments.evidence import inputs_of
from modelspec.likelihoods.moments.marginals import CellShape
from modelspec.likelihoods.moments.normals import Normal
from modelspec.likelihoods.moments.scales import Scales, bounded_log, is_count
from modelspec.likelihoods.moments.shapes import Count, Gamma
from modelspec.model.parts import Observation

Link = tuple[Callable[[Node], Node], Callable[[Node], Node]]

_IDENTITY: Link = (lambda x: x, lambda z: z)
_LOG: Link = (bounded_log, exp)
_LOGIT: Link = (lambda p: bounded_log(p) - bounded_log(1 - p), lambda z: apply("invlogit", z))
_CENTRED = ("normal", "lognormal", "poisson", "negative_binomial")  # the first argument is the centre, or its log
_MANY = 30
_LINKS = {"positive": _LOG, "zero or more": _LOG, "from 0 to 1": _LOGIT}


@dataclass(frozen=True)
class Reading:
    """What one observation sees of the states: `node`. Its `log_density` is a function of `stand_in` for that node.

    Whatever else in `log_density` and in `rest` depends on the states is taken at their means.
    """

    node: Node
    stand_in: Node
    log_density: Node
    seen: Node
    marginal: CellShape
    rest: Node = ZERO
    normal: Guide | None = None  # if it is seen once, with a normal error, so that its update has a closed form


def held_variable(state_variable: Node) -> Node:
    """Stands for a state that is taken at its mean."""
    return variable(f"<held {getattr(state_variable, 'name', '')}>", state_variable.axes)


def reading_of(scales: Scales, observation: Observation, bind: Bind) -> Reading:
    observation = replace(observation, distribution=observation.distribution.map(without_names()))
    if isinstance(observation.distribution, Univariate):
        found = _of_number(scales, observation, observation.distribution)
    elif isinstance(observation.distribution, MultivariateNormal):
        found = _of_normals(scales, observation, observation.distribution)
    else:
        assert isinstance(observation.distribution, Multivariate)
        found = _of_composition(scales, observation, observation.distribution)
    # A reading that nothing was seen of may rest on data that are missing.
    node = found.node if found.seen.constant and scales.at_start(found.seen).all() else where(found.seen, found.node, 1)
    normal = found.normal and found.normal.map(bind)
    return replace(found, node=bind(node), log_density=bind(found.log_density), rest=bind(found.rest), normal=normal)


def _stand_in(observation: Observation, node: Node) -> Node:
    return variable(f"<reading of {observation.name}>", node.axes)


def _counted(observation: Observation) -> Node:
    return constant(observation.counted, observation.axes)


def _of_number(scales: Scales, observation: Observation, distribution: Univariate) -> Reading:
    node, (link, inverse), marginal = _choose(scales, distribution, _is_of_many(scales, observation))
    z = _stand_in(observation, node)
    others = set(observation.axes) - set(node.axes)
    log_density = masked_density(observation, without_names({node: inverse(z)}))
    found = Reading(link(node), z, total(log_density, others), less(0, total(_counted(observation), others)), marginal)
    gaussian = distribution.gaussian()
    if not gaussian or others or observation.weights is not None or marginal != Normal():
        return found
    on_log, mean, sd = gaussian
    if on_log or mean is not found.node or depends_on(sd, scales.model.variables):
        return found
    seen = _counted(observation)
    target, sd = (where(seen, each, 1) for each in (observation.observed, sd))
    return replace(found, normal=Guide(False, seen, target, sd, (), exact=True, guides_initial=True))


def _is_of_many(scales: Scales, observation: Observation) -> bool:
    """Whether the data show a total to be so large, at every census, that it need not be summed over whole numbers."""
    distribution = observation.distribution
    if distribution.name not in _CENTRED or distribution != Univariate(distribution.name, distribution.args):
        return False
    centre = distribution.args[0]
    if distribution.name == "lognormal" and is_operation(centre, "log"):
        centre = centre.args[0]
    values = evaluate_on(observation.observed, observation.axes)[observation.counted]
    return _only_adds(centre, scales) and bool((values >= _MANY).all())


def _choose(scales: Scales, distribution: Univariate, of_many: bool) -> tuple[Node, Link, CellShape]:
    """What to read, and on which scale: the one on which it is most nearly a straight line in the states."""
    model = scales.model
    varying = [node for node in distribution.nodes if depends_on(node, model.variables)]
    node = _bottleneck(scales, varying)
    seen = [state for state in model.states if depends_on(node or varying[0], [state.variable])]
    if node and is_linear([node], model.variables) and not any(map(scales.on_log, seen)):
        if all(is_count(state.noise) for state in seen) and _only_adds(node, scales) and not of_many:
            return node, _IDENTITY, Count()
        needs_positive = distribution.name not in ("normal", "student_t")
        return node, _IDENTITY, Gamma() if needs_positive and scales.is_positive(node) else Normal()
    ranges = dict(zip(distribution.args, distribution.family.arguments.values()))
    if len(varying) == 1 or not node:
        node = varying[0]
        if ranges.get(node) in _LINKS:
            return node, _LINKS[ranges[node]], Normal()
    return node, _LOG if any(map(scales.on_log, seen)) and scales.is_positive(node) else _IDENTITY, Normal()


def _bottleneck(scales: Scales, roots: list[Node]) -> Node | None:
    """The first node through which `roots` have all that they have of the states, cell by cell."""
    variables = scales.model.variables
    inputs = inputs_of(scales.model, roots)
    moving = dependents(roots, variables)
    for node in in_order(roots, lambda node: node not in moving or node in inputs):
        if node in moving:
            beside = set(in_order(roots, lambda each, node=node: each is node))  # type: ignore[misc]
            if beside.isdisjoint(set(variables) - {node}):
                return node
    return None


def _only_adds(node: Node, scales: Scales) -> bool:
    """Whether `node` is a total of cells, so that it is whole if they are."""
    return all(
        isinstance(each, Sum | Take) or is_operation(each, "add") or each in scales.model.variables
        for each in in_order([node])
    )


def _of_normals(scales: Scales, observation: Observation, normals: MultivariateNormal) -> Reading:
    axis = normals.along
    counted = _counted(observation)
    held = {each: held_variable(each) for each in scales.model.variables}
    root = cholesky(substitute(normals.covariance(counted), held), axis)
    scores = solve_lower(root, where(counted, observation.observed - normals.mean(), 0), axis)
    z = _stand_in(observation, scores)
    rest = where(counted, -log(diagonal(root, axis)) - LOG_ROOT_TWO_PI, 0)
    return Reading(scores, z, where(counted, -0.5 * z**2, 0), counted, Normal(), rest)


def _of_composition(scales: Scales, observation: Observation, composition: Multivariate) -> Reading:
    """The density is that at the states' means, changed by what moving each reading alone would change it by."""
    axis = composition.along
    variables = scales.model.variables
    if isinstance(composition, Dirichlet):
        composition = replace(composition, args=(composition.concentration,))
    varying = [arg for arg in composition.args if depends_on(arg, variables)]
    weights = next((arg for arg in varying if axis in arg.axes), varying[0])
    sizes = fill(weights, [axis])
    seen = _counted(observation) * constant(np.arange(axis.size) < axis.size - 1, [axis])
    later = _later_total(sizes, axis)
    logit = bounded_log(sizes) - bounded_log(later)
    z = _stand_in(observation, logit)

    def change(log_density: Callable[[Node], Node]) -> Node:
        return total(where(seen, log_density(z) - log_density(logit), 0), set(observation.axes) - set(logit.axes))

    y = where(_counted(observation), observation.observed, 1)
    if type(composition) is Multinomial:  # each class is binomial, given those before it
        counts = y * composition.args[0] / total(y, [axis]) if len(composition.args) == 2 else y
        beyond = _later_total(counts, axis)
        log_density = change(lambda z: -counts * apply("softplus", -z) - beyond * apply("softplus", z))
    else:
        log_density = change(lambda z: _with_one_share_moved(composition, weights, y, later, z))
    anywhere = less(0, total(seen, set(observation.axes) - set(logit.axes)))
    return Reading(logit, z, log_density, anywhere, Normal(), masked_density(observation, without_names()))


def _later_total(values: Node, axis: Axis) -> Node:
    """For each class, the total of those after it."""
    after = constant(np.triu(np.ones((axis.size, axis.size)), 1), [axis, axis.twin])
    return total(after * rename(values, {axis: axis.twin}), [axis.twin])


def _with_one_share_moved(composition: Multivariate, weights: Node, y: Node, later: Node, z: Node) -> Node:
    """For each class, the whole log density once that class has the share invlogit(z) of those that remain."""
    axis = composition.along
    moved = Axis(BASIS + 60, "<class moved>", axis.size)
    remaining = weights + later
    own, factor = remaining * apply("invlogit", z), remaining * apply("invlogit", -z) / apply("maximum", later, 1e-300)
    own, factor = (rename(fill(node, [axis]), {axis: moved}) for node in (own, factor))
    order = np.subtract.outer(np.arange(axis.size), np.arange(axis.size))
    is_before, is_moved = constant(order < 0, [axis, moved]), constant(order == 0, [axis, moved])
    changed = where(is_before, weights, where(is_moved, own, weights * factor))
    composition = replace(composition, args=tuple(changed if arg is weights else arg for arg in composition.args))
    return rename(composition.log_density(y), {moved: axis})
