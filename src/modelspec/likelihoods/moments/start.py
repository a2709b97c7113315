"""The states that enter the first step, as the filter sees them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from modelspec.equations.trajectory import Bind, first_states
from modelspec.formula.distributions import Distribution
from modelspec.graph.algebra import ZERO, Rewrite, exp, identity, log, where, without_names
from modelspec.graph.nodes import Carry, Loop, Node, depends_on, variable
from modelspec.graph.tangents import tangent
from modelspec.likelihoods.deterministic.low_rank import low_rank_spin_up
from modelspec.likelihoods.moments.marginals import CellShape
from modelspec.likelihoods.moments.noise import NoiseMoments, noise_of
from modelspec.likelihoods.moments.normals import Normal
from modelspec.likelihoods.moments.prediction import Dense, Propagation
from modelspec.likelihoods.moments.scales import Scales, bounded_log
from modelspec.likelihoods.moments.update import SharedGaussian
from modelspec.model.parts import State

_SPIN_UP_PRECISION = 1e-6  # of the kernel's singular values; far finer than the filter itself


@dataclass(frozen=True)
class Start:
    """The first states before any census, with their shapes. `loops` has the spin-up, if there is one."""

    cells: SharedGaussian
    marginals: Sequence[CellShape]
    loops: tuple[Loop, ...]


class InitialStates:
    """Each random initial value is its mean plus a deviation. The first states are functions of those deviations."""

    def __init__(self, scales: Scales, bind: Bind) -> None:
        model = scales.model
        self._scales = scales
        self._bind = bind
        self._deviations = {state: variable(f"<deviation of {state.name}>", state.axes) for state in model.states}
        self._noises: dict[State, NoiseMoments] = {}
        self._first, self._loops = first_states(model, bind, self._draw)
        # Without a spin-up, a random initial value is the first state, and keeps its own shape.
        self._as_drawn = {} if model.clock.spin_up else self._noises

    def _draw(self, state: State, distribution: Distribution) -> Node:
        noise = self._noises[state] = noise_of(self._scales.model, state, distribution)
        value = noise.mean + self._deviations[state]
        return exp(value) if noise.of_log else value

    @property
    def are_independent(self) -> bool:
        """Whether no two cells share any uncertainty."""
        if self._noises and not self._as_drawn:
            return False
        sources = [self._noises[s].mean if s in self._noises else self._first[s.name] for s in self._deviations]
        follows = any(depends_on(node, self._deviations.values()) for node in sources)
        return not follows and not any(noise.shared for noise in self._noises.values())

    def start(self, propagation: Propagation) -> Start:
        states = list(self._deviations)
        at_means = Rewrite(dict.fromkeys(self._deviations.values(), ZERO))
        first, loops = self._first, self._loops
        if not self._noises and (quick := low_rank_spin_up(self._scales.model, self._bind, _SPIN_UP_PRECISION)):
            first, loops = {states[0].name: quick}, ()
        marginals = [self._marginal(state, at_means) for state in states]
        of_log = [isinstance(marginal, Normal) and marginal.of_log for marginal in marginals]
        means = [bounded_log(first[s.name]) if on else first[s.name] for s, on in zip(states, of_log)]
        mean = at_means(propagation.stacked(means))
        noises = [self._noises.get(state, NoiseMoments(ZERO, ZERO, Normal())) for state in states]
        own = at_means(propagation.stacked([noise.variance for noise in noises]))
        if self.are_independent:
            return Start(SharedGaussian(mean, own, propagation.first_loadings, ZERO), marginals, loops)

        assert isinstance(propagation, Dense)
        directions: dict[Node, Node] = dict(zip(self._deviations.values(), propagation.basis))
        loops = tuple(_with_tangents(loop, directions, propagation, at_means) for loop in loops)
        scaled = [without_names()(log(first[s.name])) if on else first[s.name] for s, on in zip(states, of_log)]
        reach = propagation.transposed(propagation.stacked([tangent(node, directions) for node in scaled]))
        drawn = where(identity(propagation.axis), own, 0) + propagation.shared_noise(noises)
        shared = at_means(propagation.factors.sandwich(reach, drawn))
        return Start(SharedGaussian(mean, ZERO, propagation.first_loadings, shared), marginals, loops)

    def _marginal(self, state: State, at_means: Rewrite) -> CellShape:
        on_log = self._scales.on_log(state)
        if state in self._as_drawn:
            return replace(self._as_drawn[state].map(at_means).marginal, to_log=on_log)
        return Normal(of_log=on_log, to_log=on_log)


def _with_tangents(loop: Loop, directions: dict[Node, Node], dense: Dense, at_means: Rewrite) -> Loop:
    """The loop also carries its variables' tangents, and those are added to `directions`."""
    firsts = [tangent(carry.initial, directions) for carry in loop.carries]
    tangents = [variable(f"<tangent of {c.variable.name}>", [*c.variable.axes, dense.axis.twin]) for c in loop.carries]
    directions |= {carry.variable: each for carry, each in zip(loop.carries, tangents)}
    more = [Carry(each, first, tangent(c.next, directions)) for each, first, c in zip(tangents, firsts, loop.carries)]
    return replace(loop, carries=tuple(replace(c, initial=at_means(c.initial)) for c in (*loop.carries, *more)))
