"""Frequency dependence: a step that scales with its state, f(c x) = c f(x), as that of a two-sex model does.

Such a population has no equilibrium. It grows geometrically at a stable structure, f(w) = lambda w. By Euler's
theorem w is also an eigenvector of the Jacobian there. With that Jacobian's left eigenvector v, a change df changes
lambda by <v, df(w)> / <v, w>, as in a linear model.

Specs often add a trace to a denominator to avoid 0/0. Such a *guard* breaks the scaling only at tiny sizes, so scaling
is judged at large ones, and small departures are allowed.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from modelspec.analysis.maps.layout import Layout
from modelspec.analysis.maps.operators import SMALL
from modelspec.analysis.maps.step import Step
from modelspec.graph.nodes import Array, Integers, Mask

_FAR_ABOVE = 1e12  # times `initial`: a size that swamps any guard
_GUARD = 1e-3  # the most that a guard may change a step by, relative to what the step itself changes
_LEAST_CONTRAST = 30.0  # how many times the effect of structure must exceed that of crowding
_MOST_ROUNDS = 3_000


@dataclass(frozen=True)
class Scaling:
    """The finding that a step scales with its state, near the state `start`.

    `classes` marks the entries that are numbers of individuals, which scale; the rest are traits, such as lengths.
    It may do so only `when_rare`, if there is crowding too. It is `linear` if structure makes no difference either.
    """

    start: Array
    classes: Mask
    when_rare: bool = False
    linear: bool = False


def at_every_size(step: Step, initial: Array) -> Scaling | None:
    """How the step scales from `initial` upwards, if it does. `step` must have been given its parameters."""
    counted = step.layout.is_counted
    candidates = [np.ones_like(counted)]
    if not counted.all():
        candidates.append(counted)
    for classes in candidates:
        probes = _probes(_occupied(step.layout, initial, classes), classes)
        if not _scales(step, probes, classes):
            continue
        far = [np.where(classes, _FAR_ABOVE * probe, probe) for probe in probes]
        later = np.where(classes, _projected(step, far[0], classes), far[0])
        linear = _effect_of_structure(step, [*far, later], classes) < 1e-9
        if linear and _does_better_when_smaller(step, probes[0], classes):
            return None
        # If only the traits make it nonlinear, it is left to the analysis of density-dependent models.
        if classes.all() or not linear:
            return Scaling(far[0], classes, linear=linear)
    return None


def when_rare(step: Step, initial: Array) -> Scaling | None:
    """A size at which crowding has faded but structure still matters, if there is one.

    It is sought below one individual, so that an Allee effect is not taken for a guard against 0/0.
    """
    classes = np.ones(step.layout.size, dtype=bool)
    start = _occupied(step.layout, initial, classes)
    start = start / max(start.sum(), 1.0)
    probes = [*_probes(start, classes)[:3], _projected(step, 1e-3 * start, classes)]
    probes = [probe * start.sum() / probe.sum() for probe in probes]
    best = None
    clearest = _LEAST_CONTRAST
    for size in 10.0 ** -np.arange(13):
        structure = _effect_of_structure(step, [size * probe for probe in probes], classes)
        if structure < 1e-6:
            break
        crowding = max(_effect_of_structure(step, [size * p, size * p / 3], classes) for p in (probes[0], probes[-1]))
        if crowding < _GUARD and structure > clearest * max(crowding, 1e-15):
            best = size
            clearest = structure / max(crowding, 1e-15)
    return None if best is None else Scaling(best * start, classes, when_rare=True)


def _occupied(layout: Layout, initial: Array, classes: Mask) -> Array:
    """`initial`, with somebody in each of `classes`."""
    seeded = {name: np.abs(part) + (0.01 * np.abs(part).mean() or 1.0) for name, part in layout.split(initial).items()}
    return np.where(classes, layout.join(seeded), initial)


def _probes(start: Array, classes: Mask) -> list[Array]:
    """`start`, and some larger states of other structures."""
    factors = 100.0 ** np.random.default_rng(0).random((4, len(start)))
    return [start, *np.where(classes, factors * start, start)]


def _scales(step: Step, probes: Sequence[Array], classes: Mask) -> bool:
    """Whether multiplying `classes` by any factor multiplies the step's result by the same, at each of `probes`.

    A small departure is allowed, since a spec may guard against 0/0 by adding a trace to a denominator.
    """

    def per_unit(probe: Array, size: float) -> Array:
        factors = np.where(classes, size, 1.0)
        return step.advance(factors * probe) / factors

    with np.errstate(all="ignore"):
        nearby = per_unit(probes[0], 1.0)
        far = per_unit(probes[0], _FAR_ABOVE)
        if not nearby[classes].any():  # nobody is left, as when a Ricker curve far above its peak underflows
            return False
        if not np.abs(nearby - far).sum() <= _GUARD * np.abs(nearby).sum():  # most models are told by this alone
            return False
        limits = np.array([per_unit(probe, _FAR_ABOVE) for probe in probes])
        # With a short time step, all that happens in one is small beside the state.
        turnover = np.abs(limits / np.array(probes) - 1).max(axis=0)
        allowed = (_GUARD * np.fmin(turnover, 1) + 1e-12) * np.fmax(np.abs(limits), 1e-6 * np.abs(probes))
        return all(
            (np.abs(per_unit(probes[i], size) - limits[i]) <= allowed[i]).all()
            for i, size in itertools.product(range(len(probes)), (1.0, 30.0, 1e4, 1e40))
        )


def _does_better_when_smaller(step: Step, probe: Array, classes: Mask) -> bool:
    """Whether a smaller population than `probe` grows faster.

    If so, the step only looks linear because crowding is complete, as when a Ricker curve starts far above its peak.
    """
    with np.errstate(all="ignore"):
        sizes = 100.0 ** -np.arange(13)
        totals = np.array([step.advance(np.where(classes, s * probe, probe))[classes].sum() / s for s in sizes])
    change = min(abs(totals[0]), abs(totals[0] - probe[classes].sum()))
    return bool((totals > totals[0] + 10 * _GUARD * change + 1e-12 * abs(totals[0])).any())


def _projected(step: Step, start: Array, classes: Mask) -> Array:
    """The structure that a population from `start` is heading for, at the same size."""
    state = start
    for _ in range(30):
        following = step.advance(state)
        if not (np.isfinite(following).all() and following[classes].sum() > 0):
            break
        following[classes] *= start[classes].sum() / following[classes].sum()
        state = (state + following) / 2
    return state


def _effect_of_structure(step: Step, states: Sequence[Array], classes: Mask) -> float:
    """How much the step's Jacobian differs among `states`, relative to the change that a step makes."""
    weights = classes * (1 + np.random.default_rng(0).random(len(classes)))
    slopes = []
    for state in states:
        step.advance(state)
        slopes.append(step.pull_back(weights)[classes])
    with np.errstate(all="ignore"):
        change = min(np.abs(slopes[0]).sum(), np.abs(slopes[0] - weights[classes]).sum())
        return float(np.ptp(slopes, axis=0).sum() / max(change, 1e-300))


def stable_structure(one_round: Callable[[Array], Array], start: Array, period: int) -> Array | None:
    """The state that `one_round`, which rescales what it gives, leaves as it is; None if there seems to be none.

    Each round is averaged with the last, so that a periodic life cycle converges too.
    """
    from scipy.optimize import root

    state = start
    for _ in range(max(_MOST_ROUNDS // period, 100)):
        following = one_round(state)
        if not np.isfinite(following).all():
            return None
        if (np.abs(following - state) <= 1e-13 * np.abs(state) + 1e-20 * np.abs(state).max()).all():
            return following
        state = (state + following) / 2

    # With a short time step the approach is slow, so the rest of the way is solved for.
    units = np.abs(state) + 1e-6 * np.abs(state).max()

    def gap(scaled: Array) -> Array:
        return np.asarray(one_round(np.abs(scaled) * units) / units - scaled)

    if np.abs(gap(state / units)).max() < 1e-12:
        return state
    method, options = ("hybr", {"xtol": 1e-13}) if len(state) <= SMALL else ("krylov", {"fatol": 1e-12, "maxiter": 50})
    with np.errstate(all="ignore"):
        solved = root(gap, state / units, method=method, options=options).x
    return np.abs(solved) * units if np.abs(gap(solved)).max() < 1e-10 else None


def rescaled(state: Array, populations: Sequence[Integers], size: float) -> tuple[Array, Array]:
    """`state` with each population brought to `size`, and the factor by which each had grown from that size."""
    growth = np.array([state[classes].sum() / size for classes in populations])
    state = state.copy()
    for classes, factor in zip(populations, growth):
        state[classes] = state[classes] / factor if factor else size / len(classes)  # it has died out
    return state, growth
