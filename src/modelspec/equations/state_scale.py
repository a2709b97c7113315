"""Whether the state of an autoregressive model is a log, as its engine supposes, or is on the data's own scale."""

from __future__ import annotations

import re
from collections.abc import Iterable
from enum import Enum, auto

import numpy as np

from modelspec.formula.distributions import Univariate
from modelspec.graph.algebra import is_operation
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Node, depends_on, in_order
from modelspec.model.parts import Model, Observation, state_nodes

_LARGEST_LOG = 40  # the log of 2e17, which is more than any census finds
# As in `log_count`, `lnN` and `logcount`; but not `loggerhead`, `logit`, `log10_count`, or a table called `log`.
_SAYS_LOG = re.compile(r"(?<![A-Za-z])[Ll](?:og|n)(?:ged|count|abundance)?(?![a-z\d.])")


class StateScale(Enum):
    """What a spec and its data show of the scale of its state."""

    LOG = auto()
    PERHAPS_LOG = auto()  # the data have the size of logs, and nothing else tells
    OWN = auto()


def state_scale(model: Model) -> StateScale:
    """The scale of an autoregressive model's state. If nothing observes it, the engine's word is taken."""
    if not model.states_are_logs:
        return StateScale.OWN
    observations = [each for each in model.observations if _uses_states(model, each.distribution.nodes)]
    seen = [node for each in observations for node in each.distribution.nodes]
    dynamics = [node for state in model.states for node in state_nodes(state)]
    outputs = [each.node for each in model.outputs.values()]
    if not observations or _is_applied("exp", model, [*seen, *dynamics, *outputs]):
        return StateScale.LOG
    if _is_applied("log", model, seen):
        return StateScale.OWN
    if any(map(_is_of_logs, observations)) or any(_SAYS_LOG.search(state.name) for state in model.visible_states):
        return StateScale.LOG
    return StateScale.PERHAPS_LOG if all(map(_could_be_logs, observations)) else StateScale.OWN


def _uses_states(model: Model, nodes: Iterable[Node]) -> bool:
    return any(depends_on(node, model.variables) for node in nodes)


def _is_applied(operation: str, model: Model, roots: list[Node]) -> bool:
    """Whether a function is applied to the states anywhere in `roots`."""
    return _uses_states(model, (node for node in in_order(roots) if is_operation(node, operation)))


def _is_of_logs(observation: Observation) -> bool:
    """Whether an observation is lognormal, takes the log of its data, or is named as a log."""
    distribution = observation.distribution
    gaussian = distribution.gaussian() if isinstance(distribution, Univariate) else None
    is_logged = any(is_operation(node, "log", "log1p") and node.axes for node in in_order([observation.datum]))
    return bool((gaussian and gaussian[0]) or is_logged or _SAYS_LOG.search(observation.name))


def _could_be_logs(observation: Observation) -> bool:
    values = evaluate_on(observation.observed, observation.axes)[observation.counted]
    return not observation.distribution.discrete and not (np.abs(values) > _LARGEST_LOG).any()
