"""The exact sum over discrete quantities, as a likelihood.

The sum needs SciPy's sparse matrices, which are slow to import. So it is imported only for a model that needs it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from modelspec.equations.point import Point
from modelspec.equations.trajectory import Bind, independent_axes
from modelspec.errors import Code, ComputationError, ModelspecError, fault, listing
from modelspec.formula.distributions import Univariate
from modelspec.graph.algebra import without_names
from modelspec.graph.nodes import Array
from modelspec.likelihoods.density import GraphDensity, LikelihoodDensity, LikelihoodGraph, end_to_end
from modelspec.likelihoods.forward.network import Network, Role, has_discrete_quantities
from modelspec.likelihoods.forward.refusals import CannotSum
from modelspec.likelihoods.protocol import ONE_STEP_AHEAD, GraphLikelihood, SmoothLikelihood
from modelspec.model.parts import Model

if TYPE_CHECKING:
    from modelspec.likelihoods.forward.smoothing import DiscreteSmoother
    from modelspec.likelihoods.forward.summation import Summation

_MANY_SERIES = 20  # so many are short, and their counts small, as in a survey of sites


def first_summation(model: Model) -> Summation:
    """The sum whose bounds hold at the model's starting values. Raises `CannotSum` if there is none."""
    if not has_discrete_quantities(model):
        raise CannotSum("nothing hidden in it is discrete")
    found = _summation_or_refusal(model)
    if isinstance(found, CannotSum):
        raise found
    return found


@lru_cache(maxsize=2)  # asking whether it applies builds the sum, and a fit then needs it again
def _summation_or_refusal(model: Model) -> Summation | CannotSum:
    try:
        network = Network(model)
        _require_few_values(network)
        from modelspec.likelihoods.forward.summation import summation_of

        return summation_of(network)
    except CannotSum as refusal:
        return refusal


def _require_few_values(network: Network) -> None:
    """Leaves to the filters a state whose noise is a count with no limit, unless it is many separate series."""
    if network.model.discrete_effects:
        return
    separate = independent_axes(network.model, observed=False)
    for conditional in network.conditionals:
        noise, state = conditional.source, conditional.of
        is_unbounded = conditional.role is Role.STEP and isinstance(noise, Univariate) and not noise.base_support()[1]
        if is_unbounded and (state.axes != separate or state.items < _MANY_SERIES):
            raise CannotSum(f"the noise of `{state.name}` has no upper limit")


def require_summable(model: Model) -> None:
    """Refuses a model whose discrete parameters cannot be summed out, since nothing else can integrate them."""
    if not model.discrete_effects:
        return
    try:
        first_summation(model)
    except CannotSum as refusal:
        names = listing(dict.fromkeys(f"`{unknown.parameter}`" for unknown in model.discrete_effects))
        cause = f"{names} cannot be summed out: {refusal.cause}"
        raise fault(Code.METHOD, cause, model.discrete_effects[0].place, refusal.hint) from None


@dataclass(frozen=True)
class ForwardLikelihood(GraphLikelihood):
    """Exact for discrete random effects, and for states with few values. `widened` is a sum with higher bounds."""

    widened: Summation | None = None

    merit = "its discrete hidden quantities are summed out exactly"
    method = "exact sum over discrete values"
    sums_discrete = True

    @classmethod
    def obstacle(cls, model: Model) -> str:
        try:
            first_summation(model)
        except CannotSum as refusal:
            return refusal.cause
        return ""

    @property
    def summation(self) -> Summation:
        return self.widened or first_summation(self.model)

    def graph(self, bind: Bind) -> LikelihoodGraph:
        return self.summation.graph(bind)

    def with_bounds_for(self, density: LikelihoodDensity, position: Array) -> SmoothLikelihood:
        enough = self.summation.enough_for(self.coordinates.point(position))
        return self if enough is self.summation else replace(self, widened=enough)

    @property
    def terms_are(self) -> str:
        return ONE_STEP_AHEAD if self.summation.is_by_census else "marginal densities, by independent group"

    def smoother(self) -> DiscreteSmoother:
        from modelspec.likelihoods.forward.smoothing import DiscreteSmoother

        return DiscreteSmoother(self.summation)

    def failure_at(self, point: Point) -> ModelspecError:
        """Names the first term that no values of the discrete quantities make possible."""
        density = GraphDensity(self.graph(without_names()), list(point), gradient=False)
        density.value(end_to_end(point))
        terms = density.terms()
        if np.isfinite(terms).all():
            return ComputationError(
                "the gradient of the likelihood is not finite at the starting values. Give `values` that keep every "
                "chance strictly between 0 and 1."
            )
        first = int(np.argmin(np.isfinite(terms)))
        names = listing(dict.fromkeys(f"`{quantity.name}`" for quantity in self.summation.network.quantities))
        label = self.term_labels()[first]
        if terms[first] == -math.inf:
            cause = f"the data {label} are impossible at the starting values, whatever the values of {names}"
            hint = "Check those data, and give `values` that keep every chance strictly between 0 and 1."
        else:
            cause = f"the density of the data {label} is undefined for some values of {names}"
            hint = "Look for a division by 0, or an sd of 0, where one of them is 0."
        return fault(Code.IMPOSSIBLE_VALUE, cause, self.model.observations[0].place, hint)
