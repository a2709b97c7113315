"""Random effects, states and outputs given the data: their estimates, their standard errors, and draws of them.

A quantity q has two sources of error, as in TMB's `sdreport`: the hidden quantities given the parameters, and the
parameters themselves, which also move the mode û.

    var q  =  (∂q/∂u)' H⁻¹ (∂q/∂u)  +  (dq/dθ)' Σ (dq/dθ)
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from modelspec.compiler.program import Program
from modelspec.graph.algebra import fill
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.jacobians import NO_COLUMN, Jacobians
from modelspec.graph.loops import run_loop
from modelspec.graph.nodes import Array, Integers, Node, Variable, cells, depends_on, shape, union
from modelspec.likelihoods.laplace.centred import CentredDensity
from modelspec.likelihoods.laplace.inner_solve import InnerSolve, hidden_positions
from modelspec.likelihoods.protocol import HiddenEstimates
from modelspec.model.parts import output_axes

_NUDGE = 1e-4  # in standard errors of the parameters
_MOST_SLOTS = 24  # a quantity that uses more hidden ones is solved for, rather than summed over their pairs
_AT_ONCE = 1_000_000  # numbers in one array


class HiddenReader:
    """Works out a model's effects, states and outputs from its parameters and its hidden quantities."""

    def __init__(self, joint: CentredDensity, solve: InnerSolve) -> None:
        self._joint = joint
        self._solve = solve
        model, states = joint.model, joint.states
        self._effects = [joint.differentiable(fill(each.value, u.variable.axes)) for u, each in joint.effects.items()]
        self._names = [name for unknown in joint.effects for name in unknown.names]
        self._paths: list[Node] = []
        self._reported: dict[str, Node] = {}
        if states and states.hidden:
            for state in model.states:
                ends = (fill(states.first[state.name], state.axes), fill(states.drawn(state), state.variable.axes))
                self._paths += map(joint.recentred, ends)
        summed_out = [*model.variables, *(unknown.variable for unknown in model.discrete_effects)]
        for name, quantity in model.outputs.items():
            if states or not depends_on(quantity.node, summed_out):
                node = states.seen(quantity.node) if states else joint.coordinates.bind(quantity.node)
                self._reported[name] = joint.differentiable(fill(node, output_axes(model, quantity)))
        if states:
            for state in model.visible_states:
                seen = fill(states.seen(state.variable), state.variable.axes)
                self._reported[state.name] = joint.differentiable(seen)

        self._measured = [*self._effects, *self._reported.values()]
        self._program = Program([*self._measured, *self._paths], [*solve.inputs, *joint.columns], joint.loops)
        self._parameters = self._program.positions(solve.inputs)
        self._hidden = hidden_positions(self._program, solve.derivatives)
        self._scores = np.setdiff1d(self._program.positions(joint.columns), self._hidden)
        self._run = self._program.runner()
        # Most draws need only the effects, which cost little beside an IPM's kernel for each year.
        self._run_effects = self._program.runner(self._program.forward(self._effects))

    def estimates(
        self, position: Array, root: Array, draws: Array, with_paths: Integers, refit: bool, random: np.random.Generator
    ) -> HiddenEstimates:
        """About the parameters' estimates `position`, whose covariance is root root'. See `hidden_estimates`."""
        solve, program = self._solve, self._program
        measured = program.positions(self._measured)
        root = root[:, root.any(axis=0)]
        solve.value(position)
        mode = solve.mode
        at_mode = self._read(position, mode, measured)
        best_path = self._as_paths(program.workspace[program.positions(self._paths)])
        variances = self._variances_given_parameters(position)

        moves = np.zeros((root.shape[1], len(mode)))
        for move, direction in zip(moves, root.T):
            nudged = position + _NUDGE * direction
            solve.value(nudged)
            move[:] = (solve.mode - mode) / _NUDGE
            variances += ((self._read(nudged, solve.mode, measured) - at_mode) / _NUDGE) ** 2
        sds = np.sqrt(variances)

        count = len(self._names)
        chosen = np.arange(len(draws)) if count else with_paths
        values = self._drawn(position, mode, np.linalg.pinv(root).T @ moves, draws[chosen], refit, with_paths, random)
        ends = np.cumsum([count, *(cells(node.axes) for node in self._reported.values())])
        errors = {
            name: sds[start:end].reshape(shape(node.axes))
            for (name, node), start, end in zip(self._reported.items(), ends, ends[1:])
        }
        effects = values[0] if count else np.zeros((len(draws), 0))
        paths = [self._as_paths(row) for row in values[1]] if self._paths else []
        return HiddenEstimates(self._names, at_mode[:count], sds[:count], effects, best_path, paths, errors)

    def _drawn(
        self,
        position: Array,
        mode: Array,
        slopes: Array,
        draws: Array,
        refit: bool,
        with_paths: Integers,
        random: np.random.Generator,
    ) -> tuple[Array, list[Array]]:
        """For each of `draws`, the effects; and for some, the paths. `slopes` say how the mode moves with each."""
        solve, program = self._solve, self._program
        effects, paths = program.positions(self._effects), program.positions(self._paths)
        has_path = np.isin(np.arange(len(draws)), with_paths) | (len(draws) == len(with_paths))
        drawn_effects, drawn_paths = np.empty((len(draws), len(effects))), []
        solve.value(position)
        at_once = 1 if refit else max(_AT_ONCE // len(mode), 1)
        for start in range(0, len(draws), at_once):
            part = draws[start : start + at_once]
            centres = mode + (part - position) @ slopes
            if refit and solve.value(part[0]) > -math.inf:
                centres = solve.mode[None]
            elif refit:
                solve.value(position)
            hidden = centres + solve.deviations(random.standard_normal(centres.shape))
            scores = random.standard_normal((len(part), len(self._scores)))
            for i, row in enumerate(zip(part, hidden, scores), start):
                self._write(*row)
                run = self._run if has_path[i] and self._paths else self._run_effects
                run()
                drawn_effects[i] = program.workspace[effects]
                if has_path[i]:
                    drawn_paths.append(program.workspace[paths])
        return drawn_effects, drawn_paths

    def _write(self, position: Array, hidden: Array, scores: Array | float = 0.0) -> None:
        workspace = self._program.workspace
        workspace[self._parameters] = position
        workspace[self._hidden] = hidden
        workspace[self._scores] = scores

    def _read(self, position: Array, hidden: Array, wanted: Integers) -> Array:
        self._write(position, hidden)
        self._run()
        return self._program.workspace[wanted]

    def _as_paths(self, values: Array) -> dict[str, Array]:
        paths, start = {}, 0
        for state in self._joint.model.states if self._paths else ():
            rows = (state.variable.axes[0].size + 1, *shape(state.axes))
            paths[state.name] = values[start : start + math.prod(rows)].reshape(rows)
            start += math.prod(rows)
        return paths

    def _variances_given_parameters(self, position: Array) -> Array:
        """Of the cells of what is measured, just after that has been read at the mode."""
        joint, program = self._joint, self._program
        known: dict[Variable, Array] = {each: program.value(each) for each in (*self._solve.inputs, *joint.columns)}
        jacobians = Jacobians(joint.columns, self._measured, joint.loops)
        for loop in jacobians.loops:
            known |= run_loop(loop, known)
        covariances = self._solve.covariances(position)
        return np.concatenate([[], *(self._variances(node, jacobians, known, covariances) for node in self._measured)])

    def _variances(
        self, node: Node, jacobians: Jacobians, known: Mapping[Variable, Array], covariances: Array
    ) -> Array:
        count = cells(node.axes)
        slopes: list[Array] = [np.zeros((count, 0))]
        columns: list[Integers] = [np.zeros((count, 0), dtype=np.int64)]
        for band in jacobians.of(node):
            axes = union(node.axes, band.slots)
            slopes.append(evaluate_on(band.value, axes, known).reshape(count, -1))
            columns.append(band.columns_on(axes).reshape(count, -1))
        used = np.hstack(columns) != NO_COLUMN
        ranks = self._solve.pattern.rank[np.hstack(columns)]
        return quadratic_forms(self._solve, covariances, np.where(used, np.hstack(slopes), 0.0), ranks)


def quadratic_forms(solve: InnerSolve, covariances: Array, slopes: Array, ranks: Integers) -> Array:
    """For each row, s' H⁻¹ s, where the sparse vector s has those `slopes` at those `ranks`.

    `covariances` are the entries of H⁻¹ on the pattern. They serve any row whose pairs all lie on it.
    """
    forms = np.zeros(len(slopes))
    unsolved = np.full(len(slopes), slopes.shape[1] > _MOST_SLOTS)
    for slot in range(slopes.shape[1] if not unsolved.any() else 0):
        products = slopes[:, [slot]] * slopes
        entries = solve.pattern.entries(ranks[:, [slot]], ranks)
        forms += (products * covariances[entries]).sum(axis=1)
        unsolved |= ((entries < 0) & (products != 0)).any(axis=1)

    size, rows = solve.pattern.size, np.flatnonzero(unsolved)
    for part in np.array_split(rows, len(rows) * size // _AT_ONCE + 1):
        vectors = np.zeros((len(part), size))
        np.add.at(vectors, (np.arange(len(part))[:, None], ranks[part]), slopes[part])
        forms[part] = (vectors * solve.solved(vectors)).sum(axis=1)
    return np.maximum(forms, 0)
