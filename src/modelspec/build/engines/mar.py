"""The `mar` engine: multivariate autoregressive dynamics.

x(t) = x(t-1) + growth + sum over lags of density g(x(t-lag)) + interactions x(t-1) + covariates,
where g is the identity (Gompertz) or exp (Ricker). Earlier values of x are kept in a hidden state.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from modelspec import limits
from modelspec.build.builder import Dynamics, state_specs
from modelspec.build.parameters import define_parameter, estimated_cells, square
from modelspec.build.scope import Scope
from modelspec.data.dimensions import Dimension
from modelspec.errors import Code, Faults, fault
from modelspec.formula.functions import first_cell, previous
from modelspec.graph.algebra import ZERO, add_up, exp, rename, take, total, where
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import DISCRETE, Array, Axis, Integers, Mask, Node, constant, run, variable
from modelspec.model.cells import UNSET, Cells
from modelspec.model.parts import State
from modelspec.spec.schema import MarSpec
from modelspec.spec.tree import Text, Tree, place_of

_LAGS, _COVARIATES = DISCRETE + 50_000, DISCRETE + 50_002  # these sort after the user's discrete axes


def mar_dynamics(scope: Scope, faults: Faults) -> Dynamics:
    """The next value of the one state that `mar` drives, and the hidden state that keeps its earlier values."""
    specs = state_specs(scope)
    driven = [name for name, spec in specs.items() if spec.next is None]
    if len(specs) < len(scope.spec.states) or (not driven and not scope.spec.mar):
        return Dynamics()
    if len(driven) != 1 or len(scope.declared_dimensions(driven[0])) > 1:
        hint = "Put the species on one axis, as in `x[species]`. Further states need their own `next`."
        raise fault(Code.MAR, "`mar` drives one state, with at most one axis", place_of(scope.spec.states), hint)
    web = _Web(scope, driven[0], scope.spec.mar or MarSpec.model_construct())
    terms = []
    for term in (web.growth, web.covariates, web.density, web.interactions):
        with faults.gather(driven[0].place):
            terms.append(scope.clock.stepwise(term()))
    # Grouped so that whatever does not depend on the state is added up before the steps begin.
    return Dynamics({str(driven[0]): add_up(terms[:2]) + (web.x + add_up(terms[2:]))}, hidden=web.hidden)


class _Web:
    """The terms of the sum, each as a graph. `density` adds the earlier values of x to `hidden`."""

    def __init__(self, scope: Scope, name: Text, spec: MarSpec) -> None:
        self.scope = scope
        self.name = name
        self.spec = spec
        self.x = scope.states[name]
        self.species = scope.declared_dimensions(name)
        self.hidden: list[State] = []

    def coefficients(self, name: str, cells: Cells) -> Node:
        """A parameter array, in which what is left out is zero. Under `change`, its estimated cells shift."""
        scope = self.scope
        change = self.spec.change
        place = place_of(cells.texts) or self.name.place
        estimated = estimated_cells(scope, cells)
        if estimated.any() and scope.defines(name):
            cause = f"`{name}` is declared at {scope.keys[name].place}, and `mar` needs that name for its coefficients"
            raise fault(Code.NAME_TAKEN, cause, place, "Rename yours.")
        label = Text(f"mar.{name}" if scope.defines(name) else name, place)
        node = scope.clock.stepwise(define_parameter(scope, label, cells, sparse=True))
        if not (change and estimated.any()):
            return node
        shifts = Cells.empty(cells.dimensions)
        shifts.assign(estimated, change.by)
        shift = define_parameter(scope, Text(f"{name}.change", change.by.place), shifts, sparse=True)
        return node + shift * scope.clock.from_on(change.at)

    def by_response(self, written: Tree) -> Iterator[tuple[Mask, Tree]]:
        """Each entry of a mapping or a list by species, with the species that it is for."""
        if not self.species or not isinstance(written, dict | list):
            yield np.ones([len(each) for each in self.species], dtype=bool), written
            return
        entries = list(written.values()) if isinstance(written, dict) else written
        numbers: list[Tree] = [Text(str(i), place_of(entry)) for i, entry in enumerate(entries)]
        numbered = dict(zip(written, numbers)) if isinstance(written, dict) else numbers
        for number, mask in Cells.read(self.species, numbered).in_use():
            yield mask, entries[int(number)]

    def growth(self) -> Node:
        written = self.spec.growth
        if written is None:
            return ZERO
        if isinstance(written, Text) and not self.scope.is_distribution(written):
            return self.scope.node(written)
        return self.coefficients("growth", Cells.read(self.species, written))

    def lags(self) -> Integers:
        """The number of lags for each species."""
        written = Cells.read(self.species, self.spec.lags or Text("1"))
        lags = np.ones(written.choice.shape, dtype=int)
        for text, mask in written.in_use():
            node = self.scope.node(text)
            value = float(evaluate(node)) if node.constant and not node.axes else 0.0
            if not (value >= 1 and value % 1 == 0):
                hint = "Give a whole number, 1 or more."
                raise fault(Code.MAR, f"`{text}` cannot be a number of lags", text.place, hint)
            limits.enforce(value, limits.LAGS, "lags", text.place)
            lags[mask] = value
        return lags

    def density_cells(self, lags: Integers) -> Cells:
        """The formulas of `density`, by species and lag.

        A species' entry is read against its own lags, so none is dropped unseen.
        """
        cells = Cells.empty([*self.species, _lag_dimension(int(lags.max()))])
        within = cells.dimensions[-1].node.values <= lags[..., None]
        for species, entry in self.by_response(self.spec.density):
            most = int(lags[species].max())
            if (highest := _highest_lag(entry)) > most:
                cause = f"`density` has a term for lag {highest}, and `lags` here is {most}"
                raise fault(Code.MAR, cause, place_of(entry), "Raise `lags`, or remove the term.")
            for text, at_lags in Cells.read([_lag_dimension(most)], entry).in_use():
                chosen = species[..., None] & np.pad(at_lags, (0, lags.max() - most)) & within
                cells.assign(chosen, text)
        return cells

    def density(self) -> Node:
        """The effect of each species on itself, summed over its lags."""
        if self.spec.density is None:
            return ZERO
        lags = self.lags()
        cells = self.density_cells(lags)
        density = self.coefficients("density", cells)
        lag = cells.dimensions[-1]
        effect = exp if self.spec.form == "ricker" else lambda x: x
        latest = take(density, {lag.axis: 0}) * effect(self.x)
        if len(lag) == 1:
            return latest
        back = Axis(_LAGS + 1, "<earlier lags>", len(lag) - 1)
        past = variable(f"<past of {self.name}>", [*self.x.axes, back])
        shifted = where(first_cell(back), self.x, previous(past, back))
        self.hidden.append(State(past.name, past, initial=self.x, predicted=shifted, hidden=True))
        used = constant(np.arange(2, len(lag) + 1) <= lags[..., None], [*(d.axis for d in self.species), back])
        earlier = where(used, effect(past), 0) if self.spec.form == "ricker" else past
        return latest + total(take(density, {lag.axis: run(back, 1)}) * earlier, [back])

    def interactions(self) -> Node:
        """The effect on each species of all the others."""
        if not self.spec.interactions:
            return ZERO
        if not self.species:
            hint = "Put the species on one, as in `x[species]`."
            raise fault(Code.MAR, "`interactions` need a state on an axis", place_of(self.spec.interactions), hint)
        response, source = square(self.species[0])
        cells = Cells.read([response, source], self.spec.interactions)
        for species, entry in self.by_response(self.spec.interactions):
            for key in entry if isinstance(entry, dict) and species.sum() == 1 else ():
                if source.find(key) == species.argmax():
                    hint = "Its effect on itself belongs under `density`."
                    raise fault(Code.MAR, f"`{key}` interacts with itself", key.place, hint)
        np.fill_diagonal(cells.choice, UNSET)
        others = rename(self.x, {response.axis: source.axis})
        return total(self.coefficients("interactions", cells) * others, [source.axis])

    def covariates(self) -> Node:
        """The effect on each species of its covariates."""
        written: Tree = self.spec.covariates
        if not written:
            return ZERO
        rows = list(written.values()) if self.species else [written]
        for key, row in zip(written, rows):
            if not isinstance(row, dict) or any(not isinstance(value, Text) for value in row.values()):
                hint = "Write `response: {table.column: prior}`; for a state with no axis, just `table.column: prior`."
                raise fault(Code.MAR, f"cannot read the covariates of `{key}`", key.place, hint)
        texts = list({str(text): text for row in rows for text in row if text != "else"}.values())
        if not texts:
            return ZERO
        axis = Axis(_COVARIATES, "covariate", len(texts))
        covariate = Dimension("covariate", axis, None, list(map(str, texts)))
        cells = Cells.read([*self.species, covariate], written)
        stacked = self.stack(texts, axis)
        used = constant(cells.choice != UNSET, cells.axes)
        values = where(used, stacked, 0) if set(stacked.axes) & set(self.x.axes[1:]) else stacked
        return total(self.coefficients("covariates", cells) * values, [axis])

    def stack(self, texts: Sequence[Text], axis: Axis) -> Node:
        """The covariates side by side on `axis`."""
        stacked: Node = ZERO
        faults = Faults()
        for i, text in enumerate(texts):
            with faults.gather(text.place):
                node = self.scope.clock.stepwise(self.scope.node(text))
                if node.constant and self.scope.clock.axis in node.axes:
                    self.check_covariate(text, evaluate(node))
                stacked = where(constant(np.arange(axis.size) == i, [axis]), node, stacked)
        faults.raise_any()
        return stacked

    def check_covariate(self, text: Text, by_time: Array) -> None:
        """Refuses a covariate that is always missing, and notes one that is constant."""
        if np.isnan(by_time).all():
            hint = "Check the column and the time range, or leave this covariate out."
            raise fault(Code.UNINFORMATIVE_COLUMN, f"the covariate `{text}` is missing at every time", hint=hint)
        if self.scope.clock.steps > 1 and (by_time == by_time[0]).all():
            self.scope.notes.append(f"The covariate `{text}` is constant, so it acts only as more growth.")


def _highest_lag(entry: Tree) -> int:
    """The last that a list or a mapping by lag gives a term for."""
    if isinstance(entry, dict):
        return max((int(lag) for lag in entry if lag.isdecimal()), default=0)
    return len(entry) if isinstance(entry, list) else 0


def _lag_dimension(count: int) -> Dimension:
    return Dimension("lag", Axis(_LAGS, "lag", count), np.arange(1.0, count + 1))
