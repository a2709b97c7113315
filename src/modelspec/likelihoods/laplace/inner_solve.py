"""The marginal log density by Laplace's approximation, compiled, with its exact gradient.

With f(u, θ) the joint log density, û its maximum in the m hidden quantities u, and H = −∂²f/∂u² there:

    log L(θ) = f(û, θ) − ½ log det H + (m / 2) log 2π

The gradient g = ∂f/∂u and the Hessian are graphs, so the compiler's own backward pass differentiates them once more.
One pass, seeded with the entries of H⁻¹, gives the partial derivatives of log L in θ and in u. The mode moves by
∂û/∂θ = H⁻¹ ∂g/∂θ, so a second pass through g, seeded with H⁻¹ ∂log L/∂u, completes the gradient.

The search for û is itself one instruction of a tape, so optimisers and samplers run it as they do any density.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from modelspec.compiler.kernels import Handwritten
from modelspec.compiler.program import Program
from modelspec.compiler.tape import Instruction, Tape, function
from modelspec.graph.algebra import ZERO
from modelspec.graph.jacobians import NO_COLUMN
from modelspec.graph.nodes import Array, Axis, Integers, Node, Variable, cells, variable
from modelspec.likelihoods.density import LikelihoodDensity
from modelspec.likelihoods.laplace import kernel_layout as at
from modelspec.likelihoods.laplace.derivatives import Derivatives, Part, joined

_KERNELS = "modelspec.likelihoods.laplace.kernels"
_APPROXIMATE = Handwritten(_KERNELS, "approximate", "pl")
_DIFFERENTIATE = Handwritten(_KERNELS, "differentiate", "pl")
_DEVIATIONS = Handwritten(_KERNELS, "deviations", "plipi", direct=True)
_TERMS_ABOUT = Handwritten(_KERNELS, "terms_about", "plpipp", direct=True)
_NEWTON_STEPS = 4  # in a usual evaluation


class InnerSolve(LikelihoodDensity):
    """Laplace's approximation as a function of `inputs`, plus `log_prior`.

    A vector of hidden quantities is in their order of elimination, the pattern's `rank`. Whatever is read or drawn
    here is for the position that was last evaluated.
    """

    def __init__(self, derivatives: Derivatives, inputs: Sequence[Variable], log_prior: Node = ZERO) -> None:
        self.derivatives = derivatives
        self.pattern = pattern = derivatives.pattern
        self._log_prior = log_prior
        lengths = dict.fromkeys([at.GRADIENT, at.STEP, at.POINT, at.BEST_POINT, at.FIRST_POINT, at.WORK], pattern.size)
        lengths |= dict.fromkeys([at.HESSIAN, at.FACTOR], len(pattern.rows))
        lengths |= {at.STATE: at.STATE_CELLS, at.SAVED: 1 + sum(cells(each.axes) for each in inputs)}
        self._arrays = {i: variable(f"<array {i}>", [Axis(0, "<cells>", length)]) for i, length in lengths.items()}

        self._outputs = [*derivatives.terms, *(part.node for part in (*derivatives.gradient, *derivatives.hessian))]
        every_input = [*inputs, *derivatives.columns, *self._arrays.values()]
        program = Program([*self._outputs, log_prior], every_input, derivatives.jacobians.loops, differentiable=True)
        super().__init__(program, inputs)
        self.result = program.start(self._arrays[at.STATE]) + at.RESULT
        self._tapes = {
            at.PREPARE: program.forward(unchanged=derivatives.columns),
            at.DENSITY: program.forward(derivatives.terms, changed=derivatives.columns),
            at.DERIVATIVES: program.forward(changed=derivatives.columns),
        }
        self._lists = self._position_lists()
        self._plan = self._laid_out(self._tapes)
        self.forward = _tape_of(self._plan, self._tapes, _APPROXIMATE)

    def _tape_with_gradient(self) -> Tape:
        inputs = [*self.inputs, *self.derivatives.columns]
        through_all = self.program.backward_from([*self._outputs, self._log_prior], inputs)
        through_gradient = self.program.backward_from([part.node for part in self.derivatives.gradient], inputs)
        tapes = self._tapes | dict(zip((at.CLEAR_ALL, at.SWEEP_ALL), through_all))
        tapes |= dict(zip((at.CLEAR_GRADIENT, at.SWEEP_GRADIENT), through_gradient))
        return _tape_of(self._laid_out(tapes), tapes, _APPROXIMATE, _DIFFERENTIATE)

    def _position_lists(self) -> dict[int, Integers]:
        program, pattern, derivatives = self.program, self.pattern, self.derivatives
        rows = [pattern.rank[part.rows] for part in derivatives.gradient]
        entries = [pattern.entries(pattern.rank[part.rows], pattern.rank[part.columns]) for part in derivatives.hessian]
        summed = [node for node in (*derivatives.terms, self._log_prior) if not node.constant]
        return {
            at.STARTS: pattern.starts,
            at.ROWS: pattern.rows,
            **dict(zip((at.ROW_STARTS, at.ROW_ENTRIES, at.ROW_COLUMNS), pattern.by_rows())),
            at.HIDDEN: hidden_positions(program, derivatives),
            at.HIDDEN_ADJOINTS: hidden_positions(program, derivatives, adjoint=True),
            at.PARAMETER_ADJOINTS: self.adjoints,
            at.TERMS: program.positions(derivatives.terms),
            at.PRIOR: program.positions([self._log_prior]),
            at.UNIT_SEEDS: program.positions(summed, adjoint=True),
            at.GRADIENT_PARTS: self._pairs(derivatives.gradient, rows, adjoint=False),
            at.GRADIENT_SEEDS: self._pairs(derivatives.gradient, rows, adjoint=True),
            at.HESSIAN_PARTS: self._pairs(derivatives.hessian, entries, adjoint=False),
            at.HESSIAN_SEEDS: self._pairs(derivatives.hessian, entries, adjoint=True),
        }

    def _pairs(self, parts: Sequence[Part], targets: Sequence[Integers], adjoint: bool) -> Integers:
        """Each cell's position in the workspace, followed by the entry that it belongs to."""
        pairs = [
            np.column_stack([self.program.start(part.node, adjoint) + part.cells, target]).ravel()
            for part, target in zip(parts, targets)
            if not (adjoint and part.node.constant)
        ]
        return joined(pairs)

    def _laid_out(self, tapes: Mapping[int, Tape]) -> Integers:
        """The plan, as `kernel_layout` describes it."""
        head = np.zeros(at.ENTRIES, dtype=np.int64)
        head[at.SIZE] = self.pattern.size
        head[at.IS_QUADRATIC] = self.derivatives.is_quadratic
        for i, array in self._arrays.items():
            head[i] = self.program.start(array)
        pieces, end = [head], len(head)
        for i, items in (self._lists | {i: tape.words for i, tape in tapes.items()}).items():
            head[i] = end
            pieces += [np.array([len(items)]), items]
            end += 1 + len(items)
        return joined(pieces)

    def _array(self, i: int) -> Array:
        return self.program.value(self._arrays[i])

    def start_from(self, hidden: Array) -> None:
        """Makes `hidden` the start of the next search, and of any after a `restart` or a failure."""
        self._array(at.FIRST_POINT)[...] = hidden
        self.restart()

    def restart(self) -> None:
        self._array(at.POINT)[...] = self._array(at.BEST_POINT)[...] = self._array(at.FIRST_POINT)
        self._array(at.STATE)[[at.RESULT, at.BEST_RESULT]] = -math.inf

    @property
    def work(self) -> int:
        return _NEWTON_STEPS * (self.program.work + int((np.diff(self.pattern.starts) ** 2).sum()))

    @property
    def loglik(self) -> float:
        return float(self._array(at.STATE)[at.LOGLIK])

    @property
    def mode(self) -> Array:
        return self._array(at.POINT).copy()

    @property
    def culprit(self) -> int | None:
        """If the last search failed for want of a maximum, the column of a hidden quantity that has none."""
        state = self._array(at.STATE)
        is_known = state[at.CULPRIT] >= 0 and math.isfinite(state[at.JOINT])
        return int(np.flatnonzero(self.pattern.rank == state[at.CULPRIT])[0]) if is_known else None

    @property
    def log_pivots(self) -> Array:
        """One for each hidden quantity. They add up to log det H."""
        return np.log(self._array(at.FACTOR)[self.pattern.starts[:-1]])

    def terms(self, out: Array | None = None) -> Array:
        """The terms of the joint log density at the mode, and then the log of the Gaussian's volume."""
        volume = 0.5 * (math.log(2 * math.pi) - self.log_pivots)
        return np.concatenate([self.program.workspace[self._lists[at.TERMS]], volume], out=out)

    def covariances(self, position: Array) -> Array:
        """The entries of H⁻¹ on the pattern. A gradient leaves them behind, with the diagonal halved."""
        self.value_and_gradient(position)
        return self._array(at.HESSIAN) * np.where(self.pattern.rows == self.pattern.columns, 2.0, 1.0)

    def deviations(self, scores: Array) -> Array:
        """For each row of standard normal `scores`, a draw with mean 0 and covariance H⁻¹."""
        return self._transformed(scores, solved=False)

    def solved(self, vectors: Array) -> Array:
        """Each row, times H⁻¹."""
        return self._transformed(vectors, solved=True)

    def _transformed(self, vectors: Array, solved: bool) -> Array:
        result = np.array(vectors, dtype=np.float64, order="C")
        workspace = self.program.workspace
        function(_DEVIATIONS)(workspace.ctypes.data, self._plan.ctypes.data, len(result), result.ctypes.data, solved)
        return result

    def joint_terms(self, position: Array, centre: Array, steps: Array) -> Array:
        """For each row of `steps`, the joint log density's terms that far from `centre`. It leaves the mode."""
        workspace = self.program.workspace
        workspace[self.cells] = position
        centre, steps = np.ascontiguousarray(centre), np.ascontiguousarray(steps)
        terms = np.empty((len(steps), len(self._lists[at.TERMS])))
        arrays = (centre.ctypes.data, len(steps), steps.ctypes.data, terms.ctypes.data)
        function(_TERMS_ABOUT)(workspace.ctypes.data, self._plan.ctypes.data, *arrays)
        return terms

    def probe(self, position: Array) -> float:
        """The joint log density at one arbitrary set of hidden values, which unlike the mode is repeatable."""
        arbitrary = 0.1 * np.sin(np.arange(1.0, self.pattern.size + 1))
        return float(self.joint_terms(position, self._array(at.FIRST_POINT), arbitrary[None]).sum())


def hidden_positions(program: Program, derivatives: Derivatives, adjoint: bool = False) -> Integers:
    """Where each hidden quantity, in the order of elimination, lies in the workspace of `program`."""
    columns = joined([numbers.ravel() for numbers in derivatives.columns.values()])
    used = columns != NO_COLUMN
    positions = np.empty(derivatives.pattern.size, dtype=np.int64)
    positions[derivatives.pattern.rank[columns[used]]] = program.positions(derivatives.columns, adjoint)[used]
    return positions


def _tape_of(plan: Integers, tapes: Mapping[int, Tape], *kernels: Handwritten) -> Tape:
    """Calls each of `kernels` with the workspace and the plan."""
    one_row = np.zeros((1, 2), dtype=np.int64)
    outer = Tape.of([Instruction(kernel, [0, plan.ctypes.data // 8], one_row, lists=[plan]) for kernel in kernels])
    inner = [instruction for tape in tapes.values() for instruction in tape.instructions]
    return Tape(outer.words, [*outer.instructions, *inner])  # the plan points into the inner ones' tables
