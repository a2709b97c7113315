"""The code that is generated for a model, for reading. Nothing is compiled."""

from __future__ import annotations

import textwrap
from collections.abc import Callable

from modelspec.compiler.lowering import Equation, Lowered, RoutineCall
from modelspec.compiler.program import Program
from modelspec.compiler.source import source
from modelspec.equations.trajectory import trajectory
from modelspec.errors import printable
from modelspec.graph.algebra import fill, without_names
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Node, Take
from modelspec.likelihoods.deterministic.likelihood import DeterministicLikelihood
from modelspec.likelihoods.protocol import GraphLikelihood
from modelspec.likelihoods.table import choose_likelihood
from modelspec.model.parts import Model

_GUIDE = """\
# A kernel is one loop, which is called for each row of the other axes. It reads x0_, x1_, ... and writes y_.
# What depends on data alone is computed beforehand. Gradients come from kernels that are derived from these."""


def kernel_listing(model: Model) -> str:
    """The kernels of the log posterior, or of the dynamics if nothing is observed, in the order that they run in."""
    program, names, purpose = _posterior(model) if model.n else _dynamics(model)
    steps = program.lowered()
    serves = _served(program, names)
    parts = [f"# The code of {purpose}.\n{_GUIDE}"]
    for number, (looped, step) in enumerate(steps, 1):
        node = step.step.node
        what = names.get(node) or (f"part of {serves[node]}" if node in serves else "")
        axes = ", ".join(axis.name.strip("<>") for axis in step.ranges)
        heading = f"{number}. {'At each step' if looped else 'Once'}"
        if what:
            heading += f": {what}"
        if axes:
            heading += f", over {axes}"
        parts.append(_comment(heading) + "\n" + _body(step, number, names))
    return "\n\n\n".join(parts) + "\n"


def _posterior(model: Model) -> tuple[Program, dict[Node, str], str]:
    """The program of the log posterior, names for its nodes, and words for what it computes."""
    chosen = choose_likelihood(model)
    shown = (chosen if isinstance(chosen, GraphLikelihood) else DeterministicLikelihood(model)).with_shortcuts()
    assert isinstance(shown, GraphLikelihood)
    coordinates = shown.coordinates
    likelihood = shown.graph(coordinates.bind)
    target = likelihood.total + coordinates.log_prior
    names = {target: "the log posterior", coordinates.log_prior: "the log prior", likelihood.total: "the likelihood"}
    names |= {free: f"`{u.parameter}`, unconstrained" for u, free in zip(model.unknowns, coordinates.variables)}
    names |= _names(model, coordinates.bind)
    purpose = "the log posterior"
    if not isinstance(chosen, GraphLikelihood):
        purpose += " along the noise-free path; samplers and filters add the process noise to these steps"
    return Program([target], coordinates.variables, likelihood.loops), names, purpose


def _dynamics(model: Model) -> tuple[Program, dict[Node, str], str]:
    """The program of the states and outputs, names for its nodes, and words for what it computes."""
    bind = without_names()
    path = trajectory(model, bind)
    outputs = [fill(path.leaving[state.name], state.variable.axes) for state in model.states]
    outputs += [bind(quantity.node) for quantity in model.outputs.values()]
    program = Program(outputs, [unknown.variable for unknown in model.unknowns], path.loops)
    return program, _names(model, bind), "the dynamics"


def _names(model: Model, bind: Callable[[Node], Node]) -> dict[Node, str]:
    """What to call the nodes that stand for something in the spec."""
    names = {bind(quantity.node): f"`{name}`" for name, quantity in {**model.rates, **model.parameters}.items()}
    names |= {bind(flow.delivered): f"the transition `{flow.name}`" for flow in model.flows}
    names |= {bind(state.predicted): f"the next `{state.name}`" for state in model.states}
    names |= {state.variable: f"`{state.name}`" for state in model.states}
    return {node: name for node, name in names.items() if not node.constant or node.axes}


def _served(program: Program, names: dict[Node, str]) -> dict[Node, str]:
    """For each node, the name of the nearest named node that uses it."""
    serves: dict[Node, str] = {}
    for node in reversed(program.schedule.order):
        if name := names.get(node) or serves.get(node):
            serves |= dict.fromkeys(node.args, name)
    return serves


def _body(step: Lowered, number: int, names: dict[Node, str]) -> str:
    """One step's source, under a comment that says what its operands are."""
    if isinstance(step, RoutineCall):
        return f"# Not generated: it calls the routine `{step.node.name}`."
    if not isinstance(step, Equation):
        return "# Not generated: a matrix product, by BLAS."
    meanings = (_meaning(node, names) for node in step.operands)
    legend = "; ".join(f"x{i} is {meaning}" for i, meaning in enumerate(meanings) if meaning)
    code = source(step.kernel).replace("def kernel(", f"def kernel_{number}(", 1).rstrip()
    return f"{_comment(legend)}\n{code}" if legend else code


def _meaning(operand: Node, names: dict[Node, str]) -> str:
    """An operand's value or name; empty if it has neither."""
    if operand.constant and not operand.axes:
        return f"{float(evaluate(operand)):.6g}"
    whole = operand.args[0] if isinstance(operand, Take) else operand
    return names.get(operand) or names.get(whole) or ("fixed" if operand.constant else "")


def _comment(text: str) -> str:
    return textwrap.fill(" ".join(printable(text).split()), 118, initial_indent="# ", subsequent_indent="# ")
