"""Large stacks of matrices, such as a growth kernel for each age, taken one matrix at a time.

Compiled whole, a stack would be held four times over or more: with the arrays that it is computed from, and with the
adjoints of all these. So only one matrix is compiled, and it is run for each cell of the other axes. A product skips
any matrix whose classes are all empty, so following a cohort through all its ages costs no more than one step.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from modelspec.build.engines.mesh import levels_behind
from modelspec.compiler.blas import use_one_thread
from modelspec.compiler.program import Program
from modelspec.graph.algebra import Rewrite, is_operation, total
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import (
    Array,
    Axes,
    Axis,
    Node,
    Sum,
    Variable,
    cells,
    depends_on,
    in_order,
    is_constant,
    shape,
    variable,
    variables_in,
)
from modelspec.graph.structure import mixed_axes

LEAST_IN_ALL, LEAST_IN_EACH = 200_000, 5_000  # cells; less than this is quicker compiled whole


class MatrixStack:
    """A product with a stack of matrices, which is computed outside the compiled step.

    `result` stands for `product`: `source` times `matrices`, summed over their rows.

    The last two axes of `matrices` are its rows and columns, and the others are its layers. To carry an adjoint
    back through what made `source`, set `weights` to it and differentiate `objective`, the sum of their product.
    """

    def __init__(self, name: str, product: Sum, source: Node, matrices: Node) -> None:
        self.product = product
        self.source = source
        self.cells = cells(matrices.axes)
        self.result = variable(f"<result of {name}>", product.axes)
        self.weights = variable(f"<weights of {name}>", source.axes)
        self.objective = total(self.weights * source, source.axes)
        self._layers = matrices.axes[:-2]
        self._rows, self._columns = matrices.axes[-2:]
        self._shared = tuple(axis for axis in source.axes if axis not in matrices.axes)  # one matrix serves them all
        self._layer_positions = [dict(zip(self._layers, cell)) for cell in np.ndindex(shape(self._layers))]

        self._in_layer = _stand_ins(matrices, self._layers)
        self.inputs = [leaf for leaf in self._in_layer if isinstance(leaf, Variable)]
        self._values: dict[Node, Array] = {leaf: evaluate(leaf) for leaf in self._in_layer if leaf.constant}
        self._matrix = Rewrite(self._in_layer)(matrices)
        self._program = Program([self._matrix], self._in_layer.values())
        self._compute = self._program.runner()
        self._matrices = np.empty((len(self._layer_positions), self._rows.size, self._columns.size))
        use_one_thread()

    def set(self, values: Mapping[Variable, Array]) -> None:
        """Computes every matrix from the values of `inputs`."""
        self._values |= {each: values[each] for each in self.inputs}
        for layer, matrix in enumerate(self._matrices):
            self._load(self._program, layer)
            self._compute()
            matrix[...] = self._program.value(self._matrix)
        self._forwards = _Products(self._matrices, cells(self._shared))
        self._backwards = _Products(self._matrices.transpose(0, 2, 1), cells(self._shared))

    def _load(self, program: Program, layer: int) -> None:
        """Writes one layer's values into the inputs of `program`."""
        for leaf, stand_in in self._in_layer.items():
            if layer == 0 or leaf.axes != stand_in.axes:  # the rest are the same in every layer
                program.value(stand_in)[...] = self._values[leaf][self._index(leaf, layer)]

    def _index(self, node: Node, layer: int) -> tuple[int | slice, ...]:
        return tuple(self._layer_positions[layer].get(axis, slice(None)) for axis in node.axes)

    def apply(self, source: Array) -> Array:
        rows = self._by_layer(source, self.source.axes, self._rows)
        return self._on(self.result.axes, self._forwards(rows), self._columns)

    def apply_transposed(self, weights: Array) -> Array:
        columns = self._by_layer(weights, self.result.axes, self._columns)
        return self._on(self.source.axes, self._backwards(columns), self._rows)

    def slopes(self, weights: Array, source: Array, wanted: Iterable[Variable]) -> dict[Variable, Array]:
        """The derivatives of the sum of `weights` times the result, in those `wanted` that the matrices use."""
        slopes = {each: np.zeros(shape(each.axes)) for each in wanted if each in self._in_layer}
        if not slopes:
            return {}
        rows = self._by_layer(source, self.source.axes, self._rows)
        matrix, columns = _by_parts(self._matrix, self._by_layer(weights, self.result.axes, self._columns))
        adjoint = variable("<adjoint>", matrix.axes)
        weighted_sum = total(adjoint * matrix, matrix.axes)
        program = Program([weighted_sum], [*self._in_layer.values(), adjoint], differentiable=True)
        differentiate = program.runner(
            program.forward(program.schedule.stored - {weighted_sum}),
            program.backward(weighted_sum, [self._in_layer[each] for each in slopes]),
        )
        for layer in range(len(self._layer_positions)):
            self._load(program, layer)
            np.dot(rows[layer].T, columns[layer], out=program.value(adjoint))
            differentiate()
            for each, slope in slopes.items():
                slope[self._index(each, layer)] += program.adjoint(self._in_layer[each])
        return slopes

    def _by_layer(self, values: Array, axes: Axes, last: Axis) -> Array:
        """`values`, which lie on `axes`, rearranged on (layer, shared, last)."""
        own = (*self._layers, *self._shared, last)
        return values.transpose([axes.index(axis) for axis in own]).reshape(len(self._layer_positions), -1, last.size)

    def _on(self, axes: Axes, by_layer: Array, last: Axis) -> Array:
        """The reverse of `_by_layer`."""
        own = (*self._layers, *self._shared, last)
        return by_layer.reshape(shape(own)).transpose([own.index(axis) for axis in axes])


class _Products:
    """Multiplies each layer's vectors by its matrix, unless they are zero or are as they were last time."""

    def __init__(self, matrices: Array, count: int) -> None:
        self._matrices = matrices
        self._vectors, self._products = (np.zeros((len(matrices), count, size)) for size in matrices.shape[1:])

    def __call__(self, vectors: Array) -> Array:
        for layer in np.flatnonzero((vectors != self._vectors).any(axis=(1, 2))):
            own = vectors[layer]
            self._vectors[layer] = own
            self._products[layer] = own @ self._matrices[layer] if own.any() else 0
        return self._products


def _by_parts(matrix: Node, weights: Array) -> tuple[Node, Array]:
    """A matrix and weights on its columns that give the same sum as these, and are cheaper to differentiate.

    For the differences of a CDF, the sum of w[j] (F[j + 1] - F[j]) is that of (w[j - 1] - w[j]) F[j].
    """
    rows, columns = matrix.axes
    levels = levels_behind(matrix)
    if levels and shape(levels.axes) == (rows.size, columns.size + 1):
        return levels, -np.diff(weights, prepend=0, append=0)
    return matrix, weights


def _stand_ins(matrices: Node, layers: Axes) -> dict[Node, Variable]:
    """For each variable that `matrices` uses, and each constant that differs by layer: its value in one layer."""
    stand_ins: dict[Node, Variable] = {}
    for node in in_order([matrices], is_constant):
        if isinstance(node, Variable) or (node.constant and not set(layers).isdisjoint(node.axes)):
            # A number such as the age is repeated for each row, so that no extra loop is compiled for scalars.
            axes = set(node.axes) - set(layers) or (matrices.axes[-2:-1] if node.constant else ())
            stand_ins[node] = variable(f"<leaf {len(stand_ins)}>", axes)
    return stand_ins


def _is_stack(product: Sum, source: Node, matrices: Node) -> bool:
    """Whether `product` multiplies `source` by enough large matrices, each of which can be computed alone."""
    layers = matrices.axes[:-2]
    square = matrices.axes[-2:]
    if not layers or cells(matrices.axes) < LEAST_IN_ALL or cells(square) < LEAST_IN_EACH:
        return False
    rows, columns = square
    if product.into or product.over != (rows,) or columns in source.axes or not {*layers, rows} <= set(source.axes):
        return False
    layers_meet = not mixed_axes([matrices], variables_in(matrices)).isdisjoint(layers)
    return not layers_meet and Rewrite(_stand_ins(matrices, layers))(matrices).axes == square


def stacks_in(roots: Sequence[Node], moving: Sequence[Variable]) -> list[MatrixStack]:
    """The products of something linear in `moving` with a large stack. Each comes after those that it uses."""
    stacks: list[MatrixStack] = []
    for node in in_order(roots, is_constant):
        if isinstance(node, Sum) and not node.constant and is_operation(node.args[0], "multiply"):
            source, matrices = sorted(node.args[0].args, key=lambda factor: cells(factor.axes))
            if _is_stack(node, source, matrices) and depends_on(source, moving):
                stacks.append(MatrixStack(f"stack {len(stacks)}", node, cut_out(stacks)(source), matrices))
    return stacks


def cut_out(stacks: Iterable[MatrixStack]) -> Callable[[Node], Node]:
    """Puts each stack's result in the place of its product."""
    results = {stack.product: stack.result for stack in stacks}
    return Rewrite(results) if results else lambda node: node
