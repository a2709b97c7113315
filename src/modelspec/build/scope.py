"""The names of one variant, each resolved into a graph when it is first needed."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from modelspec import limits
from modelspec.build.frame import Definition, Frame, Register, SpecEntry
from modelspec.build.parameters import apply_settings, assemble, is_matrix, square
from modelspec.build.translate import Translator, Value
from modelspec.build.variability import VariabilityForm, rate_from_form
from modelspec.data.binding import BoundTable
from modelspec.data.clock import CALENDAR_AXES, Clock
from modelspec.data.dimensions import Dimension, check_name
from modelspec.data.library import Library
from modelspec.errors import Code, Faults, SpecError, fault, located, suggest
from modelspec.formula.distributions import Distribution
from modelspec.formula.syntax import parse
from modelspec.graph.algebra import named
from modelspec.graph.nodes import Node, Variable, cells, literal, variable
from modelspec.model.cells import Cells, split_key
from modelspec.model.parts import PARAMETER, RATE, Quantity
from modelspec.spec.document import base_name
from modelspec.spec.schema import FormSpec, Spec
from modelspec.spec.tree import Text, Tree, place_of

_T = TypeVar("_T")
_DEEPEST = 30  # names are resolved after those that they mention, so only a cycle nests deeper
# Changes a quantity or a column as it is defined, given its name. Scenarios use it.
Amend = Callable[["Scope", str, Node], Node]


@dataclass(frozen=True)
class BuildOptions:
    """What a call changes about a spec. `settings` maps `name` or `name[label]` to a formula."""

    settings: Mapping[Text, Text] = field(default_factory=dict)
    imputation: tuple[int, ...] | None = None
    amend: Amend | None = None
    fitted_steps: int | None = None  # in a forecast, how many of the steps were fitted


def _by_name(entries: Mapping[Text, Tree]) -> dict[str, list[tuple[Text, Tree]]]:
    grouped: dict[str, list[tuple[Text, Tree]]] = {}
    for key, value in entries.items():
        grouped.setdefault(split_key(key)[0], []).append((key, value))
    return grouped


def _head(name: str) -> str:
    """`recruits` for `recruits.slope`."""
    return name.partition(".")[0]


class Scope(Register):
    def __init__(self, spec: Spec, library: Library, options: BuildOptions) -> None:
        super().__init__()
        self.spec, self.library, self.options = spec, library, options
        self.frame = Frame.of(spec, library, options.fitted_steps)
        self.clock: Clock = self.frame.clock
        self.dimensions: dict[str, Dimension] = self.frame.dimensions
        self.tables: dict[str, BoundTable] = {}
        self.settings, self.values = _by_name(options.settings), _by_name(spec.values)
        self.keys: dict[str, Text] = {}
        self._given: dict[str, list[Tree]] = {}
        for name, entries in (*self.settings.items(), *self.values.items()):
            self._given.setdefault(_head(name), []).append(entries)
        self._declared: dict[str, tuple[Dimension, ...]] = {}
        self._makers: dict[str, Callable[[], Value]] = {}
        self._entries: dict[str, SpecEntry] = {}
        self._table_entries = {str(name): self.frame.entry([name, table]) for name, table in spec.data.items()}
        self._meanings: dict[str, Hashable] = {}  # equal in two variants only if the name means the same in both
        self._failed: set[str] = set()
        self._unusable: dict[str, SpecError] = {}
        self._resolving: list[str] = []

    def declare_quantities(self, faults: Faults) -> None:
        spec = self.spec
        for key, text in spec.priors.items():
            self._declare("priors", key, text, partial(self.distribution, text), faults)
        for key, value in spec.parameters.items():
            self._declare("parameters", key, value, partial(self._parameter, key, value), faults)
        for key, value in spec.rates.items():
            self._declare("rates", key, value, partial(self._rate, key, value), faults)
        for key in spec.states:
            self._declare("states", key, None, partial(self._state, key), faults)
        in_order = self.frame.once(tuple(self._entries.values()), self._in_order)
        for name in [*map(base_name, spec.states), *in_order]:
            if name in self._makers and name not in self.known:
                with faults.gather(self.keys[name].place):
                    self._resolve(name)

    def _declare(self, section: str, key: Text, value: Tree, make: Callable[[], Value], faults: Faults) -> None:
        with faults.gather(key.place):
            name, axes = split_key(key)
            check_name(name, "a quantity")
            if name in self._makers or (name in self.dimensions and name not in self.clock.dimensions):
                other = f"at {self.keys[name].place}" if name in self.keys else "as an axis"
                raise fault(Code.NAME_TAKEN, f"`{name}` is already declared {other}", hint="Rename one of them.")
            self.keys[name], self._makers[name] = key, make
            self._failed.add(name)  # until its axes are found, so that its uses add no faults of their own
            self._declared[name] = self._dimensions_of(key, axes) if axes else ()
            self._failed.remove(name)
            self._entries[name] = self.frame.entry([section, key, value, self._given.get(name)])

    def _dimensions_of(self, key: Text, axes: Sequence[Text]) -> tuple[Dimension, ...]:
        dimensions = tuple(map(self.dimension, axes))
        if len({dimension.axis for dimension in dimensions}) < len(axes):
            raise fault(Code.WRONG_AXES, f"`{key}` repeats an axis", hint="Name each axis once.")
        limits.enforce(cells(dimension.axis for dimension in dimensions), limits.ARRAY_CELLS, "cells in one array")
        return dimensions

    def remembered(self, entry: Tree, make: Callable[[], _T], *given: Hashable) -> _T:
        """The result of `make`, or an earlier variant's if that fits.

        `make` may use the text of `entry`, whatever that names, and what is `given`; and nothing else.
        """
        written = self.frame.entry(entry)
        value: _T = self._definition(written, written.words, make, given).value
        return value

    def _definition(
        self, entry: SpecEntry, words: list[str], make: Callable[[], object], given: Hashable
    ) -> Definition:
        meanings = {word: self._meanings.get(word) for word in words if word in self._makers or word in self._meanings}
        tables = {word: self._table_entries[word] for word in words if word in self._table_entries}
        mark = self.mark()

        def define() -> Definition:
            value = make()
            return Definition(value, self.since(mark), {t: self.tables[t] for t in tables if t in self.tables})

        if self.options.amend or None in meanings.values():
            return define()
        imputation = self.options.imputation if tables else None
        found = self.frame.once((entry, given, imputation, *meanings.items(), *tables.values()), define)
        if self.mark() == mark:  # it was made for another variant, or registers nothing
            self.include(found.registered)
        self.tables |= found.tables
        return found

    def _mentioned_by(self, name: str) -> list[str]:
        return [word for word in self._entries[name].words if word != name]

    def _in_order(self) -> list[str]:
        """Names, each after those that it mentions, so that resolving a long chain needs no deep recursion."""
        ordered: dict[str, None] = {}
        seen: set[str] = set()
        rank = {name: i for i, name in enumerate(self._entries)}
        pending = [(name, False) for name in reversed(self._entries)]
        while pending:
            name, opened = pending.pop()
            if opened:
                ordered[name] = None
            elif name not in seen:
                seen.add(name)
                mentioned = sorted(rank.keys() & self._entries[name].words, key=rank.__getitem__, reverse=True)
                pending += [(name, True), *((other, False) for other in mentioned)]
        return list(ordered)

    def dimension(self, name: str) -> Dimension:
        if name not in self.dimensions:
            hint = suggest(name, self.dimensions, "axes")
            if name in CALENDAR_AXES:
                hint = f"The axis `{name}` comes with a suitable `step` under `time`."
            raise fault(Code.UNKNOWN_AXIS, f"unknown axis `{name}`", getattr(name, "place", None), hint)
        if name in ("time", "year") and name in self.clock.dimensions:
            self.clock.require_dates(f"the axis `{name}`")
        return self.dimensions[name]

    def declared_dimensions(self, name: str) -> tuple[Dimension, ...]:
        return self._declared.get(name, ())

    def defines(self, name: str) -> bool:
        return (
            _head(name) in self._makers
            or name in self.dimensions
            or name in ("t", "pi")
            or bool(self.column_named(name))
        )

    def column_named(self, name: str) -> tuple[BoundTable, str] | None:
        table, _, column = name.partition(".")
        return (self.table(table), column) if column and table in self.spec.data and name not in self.known else None

    def table(self, name: str) -> BoundTable:
        if name not in self.tables:
            if name in self._unusable:
                raise SpecError(*self._unusable[name].faults)
            try:
                self.tables[name] = self.frame.table(name, self.spec.data[Text(name)], self.options.imputation)
            except SpecError as error:
                self._unusable[name] = error
                raise
        return self.tables[name]

    def look_up(self, name: str) -> Value:
        head = _head(name)
        if name not in self.known and head in self._makers and (head == name or head not in self.spec.data):
            self._resolve(head)
        if name in self.known:
            return self.known[name]
        if column := self.column_named(name):
            return self.amended(name, column[0].column(column[1]))
        if name in self.dimensions:
            if (dimension := self.dimension(name)).values is None:
                hint = f"Compare it, as in `{name} == {dimension.labels[0]}`, or give values by label."
                raise fault(Code.WRONG_AXES, f"the labels of `{name}` are not all numbers", hint=hint)
            return dimension.node
        if name in ("t", "pi"):
            return self.clock.t if name == "t" else literal(math.pi)
        raise fault(Code.UNKNOWN_NAME, f"unknown name `{name}`", hint=self._hint_for(name))

    def _hint_for(self, name: str) -> str:
        head, dot, column = name.partition(".")
        if name == "predicted":
            return "`predicted` exists only in a state's `noise`."
        if name.lower() in ("true", "false"):
            return "Write 1 for true, and 0 for false."
        if name.lower() == "inf":
            return "`inf` is only for an open end of `truncate`."
        if name in CALENDAR_AXES:
            return f"`{name}` comes with a suitable `step` under `time`."
        if name in self.spec.transitions:
            return f"`{name}` is a transition. To use its rate elsewhere, declare that under `rates`."
        if name in self.spec.data:
            return f"`{name}` is a table; write `{name}.column`."
        if dot and head not in self._makers:
            return suggest(name, (f"{table}.{column}" for table in self.spec.data), "tables' columns")
        for table in (table for table in self.spec.data if table not in self._unusable):
            with Faults().gather():
                if self.library.table(table, self.spec.data[table]).find(name):
                    return f"Did you mean `{table}.{name}`?"
        return suggest(name, [*self._makers, *self.parameters, *self.dimensions], "names")

    def _resolve(self, name: str) -> None:
        if name in self._failed:
            raise SpecError  # its own fault has been reported
        if name in self._resolving or len(self._resolving) > _DEEPEST:
            cycle = self._resolving[self._resolving.index(name) if name in self._resolving else 0 :]
            shown = [*cycle[:8], "..."] if len(cycle) > 8 else cycle
            cause = f"`{cycle[0]}` depends on itself: {' -> '.join([*shown, cycle[0]])}"
            raise fault(Code.CYCLE, cause, hint="To carry a value from one step to the next, make it a state.")
        if name not in self.known:
            self._resolving.append(name)
            try:
                with located(self.keys[name].place):
                    found = self._definition(self._entries[name], self._mentioned_by(name), self._makers[name], ())
                self.known[name], self._meanings[name] = found.value, found
            except SpecError:
                self._failed.add(name)
                raise
            finally:
                self._resolving.pop()

    def value(self, text: str, local: Mapping[str, Node] | None = None) -> Value:
        """What a formula means: an array, or a distribution."""
        if not isinstance(text, str):
            raise fault(Code.WRONG_VALUE, "a single formula is needed here", place_of(text), "Name it as a rate.")
        formula = parse(text)
        with located(formula.place):
            try:
                return Translator(self, formula, local).value(formula.tree)
            except RecursionError:
                raise fault(Code.PAST_LIMIT, "this formula is nested too deeply", hint="Split it into rates.") from None

    def node(self, text: str, local: Mapping[str, Node] | None = None) -> Node:
        value, formula = self.value(text, local), parse(text)
        return Translator(self, formula).as_node(value, formula.tree)

    def distribution(self, text: Text, local: Mapping[str, Node] | None = None) -> Distribution:
        value = self.value(text, local)
        if not isinstance(value, Distribution):
            hint = "Write one, such as `normal(mean, sd)`."
            raise fault(Code.DISTRIBUTION, f"`{text}` is not a distribution", text.place, hint)
        return value

    def is_distribution(self, text: Text) -> bool:
        return isinstance(self.value(text, {"sd": literal(1)}), Distribution)

    def array(self, name: Text, dimensions: Iterable[Dimension], value: Tree) -> Node:
        """A formula, or formulas by label, with no distribution among them."""
        if isinstance(value, Text):
            return self.node(value)
        with located(name.place):
            written = Cells.read(tuple(dimensions), value)
            written.require_all(name, name.place)
            return assemble(self, name, written, estimate=False)

    def amended(self, name: str, node: Node) -> Node:
        return self.options.amend(self, name, node) if self.options.amend else node

    def parameter(
        self, name: Text, written: Cells, local: Mapping[str, Node] | None = None, sparse: bool = False
    ) -> Node:
        """Define a parameter. If it is `sparse`, cells that are left out are zero."""
        apply_settings(self, name, written)
        if not sparse:
            written.require_all(name, name.place)
        node = named(PARAMETER, str(name), assemble(self, name, written, estimate=True, local=local))
        self.parameters[name] = Quantity(node, written.dimensions, name.place, written)
        self.known[name] = result = self.amended(name, node)
        if not self._resolving:  # an engine's own, which is made anew for each variant
            self._meanings[_head(name)] = self.parameters[name]
        return result

    def _parameter(self, key: Text, value: Tree) -> Node:
        name = split_key(key)[0]
        dimensions: Sequence[Dimension] = self._declared[name]
        return self.parameter(
            name, Cells.read(square(dimensions[0]) if is_matrix(dimensions, value) else dimensions, value)
        )

    def _rate(self, key: Text, value: Tree) -> Node:
        name = split_key(key)[0]
        dimensions = self._declared[name]
        if isinstance(value, FormSpec) and name not in self.settings:
            node = rate_from_form(VariabilityForm(self, name, dimensions, value))
        elif name in self.settings:
            written = Cells.empty(dimensions) if isinstance(value, FormSpec) else Cells.read(dimensions, value)
            for setting, text in self.settings[name]:
                with located(setting.place):
                    written.assign(written.at(split_key(setting)[1]), text)
                self.settings_used.append(setting)
            written.require_all(name, name.place)
            node = assemble(self, name, written, estimate=False)
        else:
            node = self.array(name, dimensions, value)
        self.rates[name] = Quantity(named(RATE, str(name), self.amended(name, node)), dimensions, name.place)
        return self.rates[name].node

    def _state(self, key: Text) -> Variable:
        name = split_key(key)[0]
        axes = [dimension.axis for dimension in self._declared[name]]
        if not self.clock.axes.isdisjoint(axes):
            raise fault(Code.STATE, f"`{key}` names an axis of the clock", hint="Every state changes in time already.")
        limits.enforce(cells(axes) * (self.clock.steps + self.clock.spin_up), limits.ARRAY_CELLS, "cells in one array")
        self.states[name] = variable(str(name), [self.clock.axis, *axes])
        return self.states[name]
