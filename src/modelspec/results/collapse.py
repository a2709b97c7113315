"""Runs in which an abundance would fall below zero, as when a fixed catch is more than the stock.

A likelihood keeps the model as it is written. A simulation or a forecast runs such a draw again with its abundances
stopped at zero, and says so. A state that is not known to be an abundance is left alone, with a warning if it changes
sign.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection

import numpy as np

from modelspec.equations.abundance import logarithms
from modelspec.errors import Doubt
from modelspec.graph.nodes import Array, Mask
from modelspec.likelihoods.simulator import Paths, Run
from modelspec.model.parts import Model, State

_ROUNDING = 1e-12  # of the most that a state has been


class Collapses:
    """A tally of collapses and changes of sign, over the runs of one model.

    `amounts` are the states that are abundances, and results are shown from step `first` on.
    """

    def __init__(self, model: Model, amounts: Collection[str], first: int = 0) -> None:
        self.model = model
        self.amounts = amounts
        self.first = first
        unwatched = {*amounts, *logarithms(model)}
        self._watched = [state for state in model.visible_states if state.name not in unwatched]
        # The last state that a census sees. With the census at the start, none sees what the last step makes.
        self._end = model.clock.steps + (model.clock.census == "end")
        # For each state, the step at which it happened in each run where it did.
        self._collapses: dict[str, list[int]] = defaultdict(list)
        self._crossings: dict[str, list[int]] = defaultdict(list)

    def found_in(self, run: Run) -> bool:
        """Whether an abundance falls below zero in `run`, which is then counted, for its first fall."""
        states = [state for state in self.model.states if state.name in self.amounts]
        steps = {state.name: self._fall(run, state) for state in states}
        falls = {name: step for name, step in steps.items() if step is not None}
        for name, step in falls.items():
            if step == min(falls.values()):
                self._collapses[name].append(step)
        return bool(falls)

    def _fall(self, run: Run, state: State) -> int | None:
        """The first step that `state` enters below zero, or undefined because less than nobody was predicted."""
        path = run.paths[state.name][: self._end]
        if (path >= 0).all():
            return None
        wrong = np.isnan(path) if state.floor else _below_zero(path) | np.isnan(path)
        if self.model.latent:
            wrong[: max(self.first - 1, 0)] = False  # the data have had their say on these
        step = _first_step(wrong)
        if step is None or not np.isnan(path[step]).any():
            return step
        return step if step and (run.expected().paths[state.name][step] <= 0).any() else None

    def possible_part(self, past: Paths) -> Paths:
        """Fitted states to start from. Without noise, a draw that collapsed among the data is run again from before."""
        if not self.model.latent:
            falls = [_first_step(~(past[name] >= 0)) for name in self.amounts]
            steps = min((max(step, 1) for step in falls if step is not None), default=None)
            past = {name: path[:steps] for name, path in past.items()}
        return {name: np.maximum(path, 0) if name in self.amounts else path for name, path in past.items()}

    def watch_signs(self, run: Run) -> None:
        """Counts each state that changes sign in `run`, of those that may or may not be abundances."""
        for state in self._watched:
            path = run.paths[state.name][: self._end]
            has_had_both = np.logical_or.accumulate(_below_zero(path)) & np.logical_or.accumulate(_below_zero(-path))
            if (step := _first_step(has_had_both)) is not None:
                self._crossings[state.name].append(step)

    def notes(self, runs: int) -> list[str]:
        """What happened, in how many of `runs`."""
        notes = [
            f"`{name}` would fall below zero {self._when(steps, runs)}: the catch, or other loss, cannot be taken in "
            f"full. There `{name}` is 0, and stays in the results; an output such as the catch is still as written."
            for name, steps in self._collapses.items()
        ]
        return notes + [
            Doubt(f"`{name}` changes sign {self._when(steps, runs)}. If it is an abundance, give it `floor: 0`.")
            for name, steps in self._crossings.items()
        ]

    def _when(self, steps: list[int], runs: int) -> str:
        clock = self.model.clock
        time = clock.time.label(max(min(steps) - (clock.census == "end"), 0))
        return f"at {time}" if runs == 1 else f"in {len(steps):,} of {runs:,} draws, first at {time}"


def _below_zero(path: Array) -> Mask:
    """Where a path is negative by more than rounding, judged by the most that each cell has been until then."""
    return np.asarray(path < -_ROUNDING * np.fmax.accumulate(np.fmax(path, 0)))


def _first_step(marked: Mask) -> int | None:
    """The first step at which any cell is marked."""
    steps = np.flatnonzero(marked.reshape(len(marked), -1).any(axis=1))
    return int(steps[0]) if len(steps) else None
