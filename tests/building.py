"""Building models without compiling them, and reading their arrays with NumPy."""

import textwrap

import numpy as np
import pytest
from support import write

from modelspec import SpecError
from modelspec.build.loaded_spec import LoadedSpec
from modelspec.build.trial import trial_run
from modelspec.equations.point import starting_point
from modelspec.graph.evaluate import evaluate_on


def loaded(folder, text, **tables):
    """A spec from indented YAML that lacks only its format version; each keyword is written as NAME.csv."""
    for name, content in tables.items():
        write(folder, f"{name}.csv", content)
    return LoadedSpec.open(write(folder, "spec.yaml", "modelspec: 1\n" + textwrap.dedent(text).lstrip("\n")))


def build(folder, text, variant=1, **tables):
    opened = loaded(folder, text, **tables)
    return opened.model(opened.variant(variant))


def array(model, name):
    """A rate or a parameter at the starting values, with time outermost and then the axes as declared."""
    quantity = {**model.parameters, **model.rates}[name]
    return np.array(evaluate_on(quantity.node, quantity.axes, starting_point(model)))


def value(folder, formula, context="", **tables):
    """The value of one formula, among the sections of `context`. Rates must be the last of them."""
    context = textwrap.dedent(context).strip("\n")
    rates = "" if "rates:" in context else "\nrates:"
    return array(build(folder, f"{context}{rates}\n  result: |-\n    {formula}\noutputs: [result]", **tables), "result")


def path(model, name):
    """What each census sees of a state, without noise."""
    state = next(state for state in model.states if state.name == name)
    return trial_run(model, starting_point(model))[state.variable]


def estimated(model):
    return [name for unknown in model.unknowns for name in unknown.names]


def refusal(action, *arguments, **options):
    """The one fault that `action` raises."""
    with pytest.raises(SpecError) as raised:
        action(*arguments, **options)
    (fault,) = raised.value.faults
    return fault
