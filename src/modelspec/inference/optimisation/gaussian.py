"""The Gaussian around a maximum, and the standard errors and Wald intervals that it gives."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from modelspec.graph.nodes import Array, Mask
from modelspec.inference.intervals import equal_tailed
from modelspec.inference.optimisation.curvature import Directions, directions_at, on_a_plateau
from modelspec.inference.optimisation.modes import Modes
from modelspec.inference.optimisation.optimise import Optimum, polish
from modelspec.inference.posterior import Posterior
from modelspec.notices import Kind, Notice, notice

Z95 = 1.959963984540054
_SATURATED = 1e-3  # information on a log or logit scale: with this little, the parameter has reached its bound


@dataclass(frozen=True)
class Gaussian:
    """The normal approximation at a maximum. Its draws are `mode + root @ z`, for standard normal z.

    Three kinds of coordinate have no standard error. Those `at_bound` have run to a bound or to infinity, and are fixed
    there so that the others keep theirs. The `tangled` ones are not identified: they can change without changing the
    density. The `held` ones are idle: see `Posterior.held`.
    """

    optimum: Optimum
    information: Array
    directions: Directions
    at_bound: Mask
    tangled: Mask
    held: Mask
    labels: list[str]

    @property
    def mode(self) -> Array:
        return self.optimum.position

    @property
    def root(self) -> Array:
        """A square root of the covariance, with a column of zeros for each direction that is held or flat."""
        root = self.directions.root
        return np.pad(root, [(0, 0), (0, len(root) - root.shape[1])])

    @property
    def sd(self) -> Array:
        return np.asarray(np.linalg.norm(self.directions.root, axis=1))

    @property
    def undetermined(self) -> Mask:
        """The coordinates that are estimated but have no standard error: at a bound, or not identified."""
        return self.at_bound | self.tangled

    @property
    def problems(self) -> list[Notice]:
        """The reasons not to trust this approximation."""
        found = [] if self.optimum.converged else [notice(Kind.OPTIMISER_NOT_CONVERGED)]
        if self.directions.least < -1e-3:
            found.append(notice(Kind.NOT_A_MAXIMUM))
        if self.tangled.any():
            found.append(notice(Kind.NOT_IDENTIFIED, names=named(self.labels, self.tangled)))
        if self.at_bound.any():
            found.append(notice(Kind.AT_BOUND, names=named(self.labels, self.at_bound)))
        return found


def named(labels: list[str], chosen: Mask) -> list[str]:
    """The labels of the `chosen` coordinates, each once."""
    return list(dict.fromkeys(label for label, is_chosen in zip(labels, chosen) if is_chosen))


def gaussian_at(posterior: Posterior, modes: Modes, with_prior: bool) -> Gaussian:
    """Refines the best of `modes`, and measures the curvature there."""
    position = np.where(posterior.held(with_prior), posterior.start, modes.position)
    start = Optimum(position, modes.log_density, np.eye(len(position)) * 1e-2, True)
    optimum, information = polish(posterior.density(with_prior), start)
    saturated = posterior.coordinates.bounded & (np.diag(information) < _SATURATED)
    return gaussian_given_bounds(posterior, with_prior, optimum, information, saturated)


def gaussian_given_bounds(
    posterior: Posterior, with_prior: bool, optimum: Optimum, information: Array, at_bound: Mask
) -> Gaussian:
    """The Gaussian of the other coordinates, given those that are `at_bound`."""
    held = posterior.held(with_prior)
    optimum = replace(optimum, position=np.where(held, posterior.start, optimum.position))
    estimated = ~held & ~at_bound
    density = posterior.density(with_prior)
    uninformed = estimated & on_a_plateau(density, optimum.position, information)
    # With a prior, a held coordinate has its tether's Gaussian, which the importance check must draw from too.
    free = (estimated & ~uninformed) | (held & with_prior)
    directions = directions_at(density, optimum.position, information, free)
    tangled = uninformed | directions.tangled
    return Gaussian(optimum, information, directions, at_bound & ~held, tangled, held, posterior.coordinates.labels)


def elements_moved_by(posterior: Posterior, position: Array, chosen: Mask) -> Mask:
    """The elements that depend on any of the `chosen` coordinates."""
    coordinates = posterior.coordinates
    if not chosen.any():
        return np.zeros(len(coordinates.names), dtype=bool)
    nudges = 1e-3 * np.eye(len(position))[chosen]
    here, *nudged = coordinates.elements(np.concatenate([[position], position + nudges]))
    moved = (np.array(nudged) != here).any(axis=0)
    return np.array([moved[j] if i is None else chosen[i] for j, i in enumerate(coordinates.own_coordinate())])


def wald_table(posterior: Posterior, gaussian: Gaussian, draws: Array) -> dict[str, Array]:
    """Each element's estimate, standard error (by the delta method) and 95% interval.

    An element that mixes several coordinates takes its interval from the quantiles of `draws`.
    """
    coordinates = posterior.coordinates
    mode = gaussian.mode
    root = gaussian.root
    size = len(mode)
    reach = Z95 * gaussian.sd
    rows = np.concatenate([[mode, mode - reach, mode + reach], mode + 1e-4 * root.T, mode - 1e-4 * root.T])
    (estimate, low, high), ahead, behind = np.split(coordinates.elements(rows), [3, 3 + size])
    own = coordinates.own_coordinate()
    monotone = np.array([i is not None for i in own], dtype=bool)
    with np.errstate(invalid="ignore", over="ignore"):  # the draws of what is not identified can overflow
        lower, upper = np.where(monotone, np.sort([low, high], axis=0), equal_tailed(draws))
        table = {"sd": np.sqrt((((ahead - behind) / 2e-4) ** 2).sum(axis=0)), "lower": lower, "upper": upper}
    unknown = elements_moved_by(posterior, mode, gaussian.undetermined | gaussian.held)
    return {"estimate": estimate} | {name: np.where(unknown, np.nan, column) for name, column in table.items()}
