"""The risk of quasi-extinction under demographic noise.

Chance in the fates of individuals cannot be put in a projection matrix, so each run takes the model's whole step, with
its density dependence, its inputs and all its noise. Runs are drawn side by side, as a filter's particles are, and each
has an environment of its own.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from modelspec.analysis.findings import Findings
from modelspec.analysis.growth.stochastic import EXTINCTION_RUNS, PAST_RETURN, record_risks
from modelspec.analysis.growth.years import VaryingInputs, Years
from modelspec.analysis.maps.layout import Layout
from modelspec.compiler.program import Program
from modelspec.equations.mean_environment import MeanEnvironment
from modelspec.equations.point import Point, central
from modelspec.equations.trajectory import first_states, floored
from modelspec.errors import Code, ComputationError, fault
from modelspec.formula.demographic import Demographic
from modelspec.formula.distributions import Distribution
from modelspec.graph.algebra import fill, without_names
from modelspec.graph.evaluate import Values, evaluate
from modelspec.graph.nodes import PARTICLES, Array, Axis, Loop, Node, Variable, cells, in_order, variable, variables_in
from modelspec.likelihoods.particles.draws import ParticleDraws
from modelspec.model.parts import Model, State

_MOST_SIDE_BY_SIDE = 250  # runs in one call of the compiled step
_MOST_CELLS = 2_000_000  # in one array of those runs
_MOST_CELLS_KEPT = 20_000_000  # in the states and environments of all the runs that are under way


def counted_states(model: Model) -> list[str]:
    """The states whose total is the population: numbers of individuals, and not such things as their food."""
    names = set(model.counts) or {name for flow in model.flows for name in (flow.origin, flow.into) if name}
    return [s.name for s in model.visible_states if s.name in names or isinstance(s.noise, Demographic)]


class RandomStep:
    """A model's step with all its noise, compiled for many runs at once.

    The states of several runs are an array with a row for each run. `years` is None if no rate varies in time.
    """

    def __init__(self, model: Model, point: Point, fitted: bool = False) -> None:
        self.model = model
        self.point = point
        self.layout = Layout(model)
        self._run = Axis(PARTICLES, "<particles>", self._runs_that_fit())
        self._seed = variable("<seed>")
        self._entering = self.layout.variables("runs of", [self._run])
        varying = VaryingInputs(model, (self._run,))
        self._leaving = self._drawn_step(varying)
        used = set(variables_in(*self._leaving))
        self._inputs = {leaf: each for leaf, each in varying.leaves.items() if each in used}
        self.years = Years(model, point, fitted, self._inputs, {}) if self._inputs else None
        self._own = self._conditions_at(point) if self._inputs else []

        changing = [self._seed, *self._entering, *self._inputs.values()]
        self._program = program = self._compiled(self._leaving, changing)
        program.runner()()
        self._advance = program.runner(program.forward(changed=changing))

    def _runs_that_fit(self) -> int:
        """How many runs to draw side by side, if each may need a copy of the step's largest array."""
        nodes = in_order([node for state in self.model.states for node in state.step_nodes])
        largest = max(cells(set(node.axes) - self.model.clock.axes) for node in nodes)
        return max(2, min(_MOST_SIDE_BY_SIDE, _MOST_CELLS // largest))

    def _drawn_step(self, varying: VaryingInputs) -> list[Node]:
        """Each state as it leaves the step, in each run."""
        model = self.model
        held = MeanEnvironment(model.clock, dict(zip(model.variables, self._entering)), varying)
        strip = without_names()
        draws = ParticleDraws(self._run, ())

        def bind(node: Node) -> Node:
            return strip(held(node))

        leaving = []
        for state in model.states:
            value = draws.of(state.noise.map(bind), state.axes, self._seed) if state.noise else bind(state.predicted)
            if model.clock.varies(value):
                cause = f"the classes to which `{state.name}` moves change with time, so its years cannot be drawn"
                raise fault(Code.METHOD, cause, state.place, "Use `simulate --replicates`, or `forecast`.")
            leaving.append(fill(floored(state, value, bind), [*state.axes, self._run]))
        return leaving

    def _compiled(self, outputs: Sequence[Node], inputs: Sequence[Variable], loops: Sequence[Loop] = ()) -> Program:
        """A program of `inputs` and the parameters, with the parameters in place."""
        program = Program(outputs, [*self.point, *inputs], loops)
        for unknown, values in self.point.items():
            program.value(unknown)[...] = values
        return program

    def _conditions_at(self, point: Values) -> list[Array]:
        """For each of the clock's steps, all the quantities that vary in time, end to end."""
        clock = self.model.clock
        series = [evaluate(clock.stepwise(leaf), point).reshape(clock.steps, -1) for leaf in self._inputs]
        return list(np.hstack(series))

    @property
    def cells_kept(self) -> int:
        """The size of one run's state, and of the conditions that are drawn for it ahead of time."""
        is_redrawn = self.years is not None and bool(self.years.redrawn)
        return self.layout.size + (sum(each.size + 16 for each in self._own) if is_redrawn else 0)

    def conditions(self, random: np.random.Generator) -> Iterator[Array]:
        """The environment of one run, step by step."""
        return self.years.drawn(random, self._conditions_at, self._own) if self.years else itertools.repeat(np.zeros(0))

    def starts(self, runs: int, random: np.random.Generator) -> Array:
        """The first states of so many runs, after any spin-up. Each run draws a random start for itself."""
        draws = ParticleDraws(self._run, ())

        def draw(state: State, distribution: Distribution) -> Node:
            return central(distribution) if state.diffuse else draws.of(distribution, state.axes, self._seed)

        first, loops = first_states(self.model, without_names(), draw)
        nodes = [fill(first[state.name], [*state.axes, self._run]) for state in self.model.states]
        program = self._compiled(nodes, [self._seed], loops)
        run = program.runner()
        batches = []
        for _ in range(0, runs, self._run.size):
            program.value(self._seed)[...] = random.integers(2**50)
            run()
            batches.append(self._read(program, nodes))
        return np.vstack(batches)[:runs]

    def advance(self, states: Array, conditions: Array, random: np.random.Generator) -> Array:
        """The states of some runs after one step, each in its own row of `conditions`."""
        program = self._program
        given = np.hstack([states, conditions])
        slots = [program.value(each).reshape(-1, self._run.size) for each in (*self._entering, *self._inputs.values())]
        ends = np.cumsum([len(slot) for slot in slots])
        after = np.empty_like(states)
        for start in range(0, len(states), self._run.size):
            batch = given[start : start + self._run.size]
            padded = np.resize(batch, (self._run.size, batch.shape[1]))
            for slot, end in zip(slots, ends):
                slot[...] = padded[:, end - len(slot) : end].T
            program.value(self._seed)[...] = random.integers(2**50)
            self._advance()
            after[start : start + len(batch)] = self._read(program, self._leaving)[: len(batch)]
        return after

    def _read(self, program: Program, nodes: Sequence[Node]) -> Array:
        """The states in a program's workspace, with a row for each run."""
        return np.vstack([program.value(node).reshape(-1, self._run.size) for node in nodes]).T


def demographic_extinction(
    own: RandomStep,
    steps: Sequence[RandomStep],
    threshold: float,
    horizon: int,
    random: np.random.Generator,
    found: Findings,
) -> None:
    """Adds the chance that the total has been below `threshold` by each step.

    Runs start as the model of `own` does. Each of their steps is one of `steps`, drawn with equal weight.
    """
    layout = own.layout
    names = counted_states(own.model)
    is_counted = layout.join({state.name: np.array(state.name in names) for state in layout.states}).astype(bool)
    together = max(1, _MOST_CELLS_KEPT // sum(step.cells_kept for step in steps))
    first = np.zeros(horizon)
    for done in range(0, EXTINCTION_RUNS, together):
        states = own.starts(min(together, EXTINCTION_RUNS - done), random)
        environments = [[step.conditions(random) for _ in states] for step in steps]
        for t in range(horizon):
            states = _advanced(steps, states, environments, random)
            totals = states[:, is_counted].sum(axis=1)
            if np.isnan(totals).any():
                raise ComputationError(
                    f"at step {t + 1} of some run, a rate is negative or undefined, or the chances of an individual's "
                    "fates add up to more than 1. Bound the rates, as with a `link`."
                )
            first[t] += np.count_nonzero(totals < threshold)
            goes_on = (threshold <= totals) & (totals < PAST_RETURN)
            if not goes_on.any():
                break
            states = states[goes_on]
            environments = [list(itertools.compress(each, goes_on.tolist())) for each in environments]
    record_risks(first, threshold, found)
    found.facts["quasi_extinction_of"] = names
    found.warnings += [warning for step in steps if step.years for warning in step.years.carry_over.warnings]


def _advanced(
    steps: Sequence[RandomStep],
    states: Array,
    environments: Sequence[Sequence[Iterator[Array]]],
    random: np.random.Generator,
) -> Array:
    """The runs after one step. Time passes in the environments of all `steps`, so that their seasons keep together."""
    chosen = random.integers(len(steps), size=len(states))
    after = np.empty_like(states)
    for i, (step, of_runs) in enumerate(zip(steps, environments)):
        conditions = np.array([next(each) for each in of_runs]) if step.years else np.zeros((len(states), 0))
        takes_it = chosen == i
        after[takes_it] = step.advance(states[takes_it], conditions[takes_it], random)
    return after
