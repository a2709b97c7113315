"""The hidden states that remember a state's earlier values, for `lag(N)` and `lag(N, k)`.

Each holds what the one before it held a step ago, and starts at the state's initial value. A variable's name says
which state it remembers and from how far back, so a formula can use one without registering anything.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from modelspec.graph.nodes import Variable, variable
from modelspec.model.parts import State

_LAGGED = re.compile(r"<(.+), (\d+) back>")


def state_and_lag(each: Variable) -> tuple[Variable, int]:
    """The variable that `each` remembers, and from how many steps back. Any other variable is itself, at 0."""
    match = _LAGGED.fullmatch(each.name)
    return (variable(match[1], each.axes), int(match[2])) if match else (each, 0)


def lagged(each: Variable, steps: int) -> Variable:
    """The variable that holds what a state, or an earlier value of one, was `steps` before."""
    state, already = state_and_lag(each)
    back = already + steps
    return variable(f"<{state.name}, {back} back>", state.axes) if back else state


def lagged_states(states: Sequence[State], used: Iterable[Variable]) -> list[State]:
    """The hidden states that the `used` variables need."""
    lags = [state_and_lag(each) for each in used]
    hidden = []
    for state in states:
        deepest = max((back for remembered, back in lags if remembered is state.variable), default=0)
        for back in range(1, deepest + 1):
            own = lagged(state.variable, back)
            newer = lagged(state.variable, back - 1)
            hidden.append(State(own.name, own, initial=state.variable, predicted=newer, hidden=True, place=state.place))
    return hidden
