"""A marked state with all its classes along one axis, on which its transitions are a matrix."""

from __future__ import annotations

import numpy as np

from modelspec.graph.algebra import fill, substitute, take, total, where
from modelspec.graph.nodes import DISCRETE, Axis, Node, cells, constant, shape
from modelspec.model.parts import Marked


def class_axis(marked: Marked) -> Axis:
    """The axis of all a marked state's classes together, and then death."""
    return Axis(DISCRETE - 1, "<class>", cells(marked.class_axes) + 1)


def flattened(node: Node, marked: Marked, axis: Axis) -> Node:
    """`node`, with all the state's classes along `axis`, and 0 for death."""
    own = marked.class_axes
    numbers = np.arange(axis.size)
    positions = np.unravel_index(numbers.clip(max=axis.size - 2), shape(own)) if own else ()
    taken = take(node, {each: constant(position, [axis]) for each, position in zip(own, positions)})
    return where(constant(numbers < axis.size - 1, [axis]), taken, 0)


def one_step(marked: Marked) -> Node:
    """What a step makes of one animal in each class. Where it arrives lies on the twin axis."""
    classes = class_axis(marked)
    own = marked.class_axes
    one_in_each = constant(np.eye(classes.size, classes.size - 1).reshape(-1, *shape(own)), [classes, *own])
    return flattened(substitute(marked.state.predicted, {marked.state.variable: one_in_each}), marked, classes.twin)


def first_shares(marked: Marked) -> Node:
    """The chance of each class at first capture: the state's initial weights, scaled to sum to 1."""
    initial = marked.state.initial
    assert isinstance(initial, Node)
    weights = fill(initial, marked.class_axes)
    return weights / total(weights, marked.class_axes)
