"""A sweep's first look at a variant: `laplace` without its checks, which cost far more than the Gaussian does."""

from __future__ import annotations

import numpy as np

from modelspec.inference.criteria.formulas import add_predictive
from modelspec.inference.estimate import Estimate, Settings
from modelspec.inference.optimisation.gaussian import gaussian_at
from modelspec.inference.optimisation.methods import add_gaussian_evidence, at_maximum, gaussian_criteria
from modelspec.inference.optimisation.modes import Modes, confirmed_modes
from modelspec.inference.optimisation.profiling import Profiled
from modelspec.inference.posterior import Posterior
from modelspec.notices import Kind, notice

_DRAWS = 200


def screen(posterior: Posterior, settings: Settings, modes: Modes | None = None) -> Estimate:
    """The posterior's mode, the Gaussian around it, and that Gaussian's criteria. Its status says it is unchecked."""
    modes = confirmed_modes(posterior, True, settings, modes)
    gaussian = gaussian_at(posterior, modes, with_prior=True)
    density = posterior.density()
    unprofiled = Profiled(gaussian, sides={}, unchecked=np.ones(density.size, dtype=bool))
    positions = gaussian.mode + settings.random(2).standard_normal((_DRAWS, density.size)) @ gaussian.root.T
    estimate = at_maximum("laplace", posterior, modes, unprofiled, positions, with_prior=True)
    estimate.problems.insert(0, notice(Kind.SCREENED_OUT))
    add_predictive(estimate, gaussian_criteria(density, gaussian))
    add_gaussian_evidence(estimate, posterior, gaussian)
    return estimate
