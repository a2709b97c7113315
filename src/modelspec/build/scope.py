"""The names of one variant, each resolved into a graph when it is first needed.

A scope knows what each name is called and what it mentions, but not how parameters, rates and states are made:
`declarations` gives it a function for each.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from modelspec import limits
from modelspec.build.frame import Definition, Frame, Register, SpecEntry
from modelspec.build.reader import Value
from modelspec.build.translate import Translator
from modelspec.data.binding import BoundTable
from modelspec.data.clock import CALENDAR_AXES, Clock
from modelspec.data.dimensions import Dimension, check_name
from modelspec.data.library import Library
from modelspec.errors import Code, Faults, SpecError, fault, located, suggest
from modelspec.formula.distributions import Distribution
from modelspec.formula.syntax import parse
from modelspec.graph.nodes import Axis, Node, cells, literal
from modelspec.model.cells import split_key
from modelspec.model.parts import Quantity
from modelspec.spec.document import base_name
from modelspec.spec.schema import Spec
from modelspec.spec.tree import Text, Tree, place_of

_T = TypeVar("_T")
_OTHER = re.compile(r"other\s*\(\s*(\w+)\s*\)")
_DEEPEST = 30  # names are resolved after those that they mention, so only a cycle nests deeper
# Changes a quantity or a column as it is defined, given its name. Scenarios use it.
Amend = Callable[["Scope", str, Node], Node]
# Gives the values that a function such as `mean` is to use in place of x, over these axes. Validation uses it.
Summarised = Callable[["Scope", str, Node, Sequence[Axis]], Node]


@dataclass(frozen=True)
class BuildOptions:
    """What a call changes about a spec. `settings` maps `name` or `name[label]` to a formula."""

    settings: Mapping[Text, Text] = field(default_factory=dict)
    imputation: tuple[int, ...] | None = None
    amend: Amend | None = None
    summarised: Summarised | None = None
    fitted_steps: int | None = None  # in a forecast, how many of the steps were fitted


def _by_name(entries: Mapping[Text, Tree]) -> dict[str, list[tuple[Text, Tree]]]:
    """Entries such as `survival[male]: 0.8`, grouped by the name before the brackets."""
    grouped: dict[str, list[tuple[Text, Tree]]] = {}
    for key, value in entries.items():
        grouped.setdefault(split_key(key)[0], []).append((key, value))
    return grouped


def _head(name: str) -> str:
    """`recruits` for `recruits.slope`."""
    return name.partition(".")[0]


class Scope(Register):
    """Everything that the formulas of one variant can name: axes, columns, priors, parameters, rates and states."""

    def __init__(self, spec: Spec, library: Library, options: BuildOptions) -> None:
        super().__init__()
        self.spec = spec
        self.library = library
        self.options = options
        self.frame = Frame.of(spec, library, options.fitted_steps)
        self.clock: Clock = self.frame.clock
        self.dimensions: dict[str, Dimension] = self.frame.dimensions
        self.tables: dict[str, BoundTable] = {}
        self.settings = _by_name(options.settings)
        self.values = _by_name(spec.values)
        self.keys: dict[str, Text] = {}  # each name's key as written, such as `growth[site]`
        self._given: dict[str, list[Tree]] = {}  # each name's settings and starting values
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

    def declare(self, section: str, key: Text, value: Tree, make: Callable[[], Value], faults: Faults) -> None:
        """Adds the name of an entry in a section of the spec. `make` is called when the name is first needed."""
        with faults.gather(key.place):
            name, axes = split_key(key)
            check_name(name, "a quantity")
            if name in self._makers or (name in self.dimensions and name not in self.clock.dimensions):
                other = f"at {self.keys[name].place}" if name in self.keys else "as an axis"
                raise fault(Code.NAME_TAKEN, f"`{name}` is already declared {other}", hint="Rename one of them.")
            self.keys[name] = key
            self._makers[name] = make
            self._failed.add(name)  # until its axes are found, so that its uses add no faults of their own
            self._declared[name] = self._dimensions_of(key, axes) if axes else ()
            self._failed.remove(name)
            self._entries[name] = self.frame.entry([section, key, value, self._given.get(name)])

    def resolve_all(self, faults: Faults) -> None:
        """Resolves every declared name, the states first."""
        in_order = self.frame.once(tuple(self._entries.values()), self._in_order)
        for name in [*map(base_name, self.spec.states), *in_order]:
            if name in self._makers and name not in self.known:
                with faults.gather(self.keys[name].place):
                    self._resolve(name)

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
        """The definition of an entry: an earlier variant's, if the `words` that it uses meant the same there."""
        meanings = {word: self._meanings.get(word) for word in words if word in self._makers or word in self._meanings}
        tables = {word: self._table_entries[word] for word in words if word in self._table_entries}
        mark = self.mark()

        def define() -> Definition:
            value = make()
            return Definition(value, self.since(mark), {t: self.tables[t] for t in tables if t in self.tables})

        if self.options.amend or self.options.summarised or None in meanings.values():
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
        """The axis of this name; or, for `other(name)`, its second copy."""
        twin_of = _OTHER.fullmatch(name)
        if twin_of:
            return self.dimension(Text(twin_of[1], place_of(name))).twin
        if name not in self.dimensions:
            hint = suggest(name, self.dimensions, "axes")
            if name in CALENDAR_AXES:
                hint = f"The axis `{name}` comes with a suitable `step` under `time`."
            raise fault(Code.UNKNOWN_AXIS, f"unknown axis `{name}`", getattr(name, "place", None), hint)
        if name in ("time", "year") and name in self.clock.dimensions:
            self.clock.require_dates(f"the axis `{name}`")
        return self.dimensions[name]

    def declared_dimensions(self, name: str) -> tuple[Dimension, ...]:
        """The axes that are written after a name where it is declared."""
        return self._declared.get(name, ())

    def defines(self, name: str) -> bool:
        """Whether a word means something in a formula. One that does not may be a label."""
        return (
            _head(name) in self._makers
            or name in self.dimensions
            or name in ("t", "pi")
            or bool(self.column_named(name))
        )

    def column_named(self, name: str) -> tuple[BoundTable, str] | None:
        """The table and the column that `table.column` names; None for any other name."""
        table, _, column = name.partition(".")
        return (self.table(table), column) if column and table in self.spec.data and name not in self.known else None

    def table(self, name: str) -> BoundTable:
        """A table of the spec, laid on the model's axes. It is read when it is first needed."""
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
        """What a name means in a formula."""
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
        raise fault(Code.UNKNOWN_NAME, f"unknown name `{name}`", hint=self._hint_for(name), names=[name])

    def _hint_for(self, name: str) -> str:
        """What to suggest for an unknown name."""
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
        """Makes the value of a declared name, and refuses one that depends on itself."""
        if name in self._failed:
            raise SpecError  # its own fault has been reported
        if name in self._resolving or len(self._resolving) > _DEEPEST:
            cycle = self._resolving[self._resolving.index(name) if name in self._resolving else 0 :]
            shown = [*cycle[:8], "..."] if len(cycle) > 8 else cycle
            cause = f"`{cycle[0]}` depends on itself: {' -> '.join([*shown, cycle[0]])}"
            hint = "To carry a value from one step to the next, make it a state."
            raise fault(Code.CYCLE, cause, hint=hint, names=cycle[:1])
        if name not in self.known:
            self._resolving.append(name)
            try:
                with located(self.keys[name].place):
                    found = self._definition(self._entries[name], self._mentioned_by(name), self._makers[name], ())
                self.known[name] = found.value
                self._meanings[name] = found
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
        """What a formula means, which must be an array."""
        value = self.value(text, local)
        formula = parse(text)
        return Translator(self, formula).as_node(value, formula.tree)

    def distribution(self, text: Text, local: Mapping[str, Node] | None = None) -> Distribution:
        """What a formula means, which must be a distribution."""
        value = self.value(text, local)
        if not isinstance(value, Distribution):
            hint = "Write one, such as `normal(mean, sd)`."
            raise fault(Code.DISTRIBUTION, f"`{text}` is not a distribution", text.place, hint)
        return value

    def is_distribution(self, text: Text) -> bool:
        return isinstance(self.value(text), Distribution)

    def amended(self, name: str, node: Node) -> Node:
        """`node`, as a scenario changes the quantity of this name."""
        return self.options.amend(self, name, node) if self.options.amend else node

    def summarised(self, function: str, x: Node, over: Sequence[Axis]) -> Node:
        """The values of x from which a sum, a mean or an sd is taken: all of them, unless some are held out."""
        return self.options.summarised(self, function, x, over) if self.options.summarised else x

    def add_parameter(self, name: Text, parameter: Quantity) -> Node:
        """Registers a parameter, and returns what its name means in formulas."""
        self.parameters[name] = parameter
        meaning = self.amended(name, parameter.node)
        self.known[name] = meaning
        if not self._resolving:  # an engine's own, which is made anew for each variant
            self._meanings[_head(name)] = parameter
        return meaning
