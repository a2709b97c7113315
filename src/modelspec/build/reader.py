"""What every part of the translation of a formula shares: its names, its text, and how its faults are reported.

`translate.Translator` completes `FormulaReader`. Picks and distributions are read in modules of their own, which need
only what is here.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Protocol

from modelspec.data.binding import BoundTable
from modelspec.data.clock import Clock
from modelspec.data.dimensions import Dimension
from modelspec.errors import Code, Faults, SpecError, fault, how_many, located
from modelspec.formula.distributions import Distribution
from modelspec.formula.functions import OTHER_SPELLINGS
from modelspec.formula.syntax import Call, Expression, Formula, Label, Name
from modelspec.graph.nodes import Axis, Node, Variable, constant

# What a formula means: an array, or a distribution.
Value = Node | Distribution


class Namespace(Protocol):
    """The names that a formula may use. `scope.Scope` provides them, and describes each method."""

    clock: Clock
    dimensions: dict[str, Dimension]
    states: dict[str, Variable]

    def defines(self, name: str) -> bool: ...

    def look_up(self, name: str) -> Value: ...

    def dimension(self, name: str) -> Dimension: ...

    def declared_dimensions(self, name: str) -> tuple[Dimension, ...]: ...

    def column_named(self, name: str) -> tuple[BoundTable, str] | None: ...

    def summarised(self, function: str, x: Node, over: Sequence[Axis]) -> Node: ...


class FormulaReader(ABC):
    """Reads the parts of one formula. `local` holds names that exist only for it, such as `predicted`."""

    def __init__(self, scope: Namespace, formula: Formula, local: Mapping[str, Node] | None = None) -> None:
        self.scope = scope
        self.formula = formula
        self.local = local or {}
        self.align = scope.clock.align

    @abstractmethod
    def value(self, tree: Expression) -> Value:
        """What a part of the formula means."""

    def text(self, part: Expression) -> str:
        """A part of the formula, as it was written."""
        return self.formula.text[slice(*part.span)]

    def error(self, code: Code, cause: str, part: Expression, hint: str = "") -> SpecError:
        """An error that points at a part of the formula."""
        return fault(code, cause, self.formula.at(part), hint)

    def values(self, trees: Sequence[Expression]) -> list[Value]:
        """What several parts mean. All are read even if one fails, so that every fault is reported."""
        found = []
        faults = Faults()
        for tree in trees:
            with faults.gather():
                found.append(self.value(tree))
        faults.raise_any()
        return found

    def nodes(self, trees: Sequence[Expression]) -> Sequence[Node]:
        """Several parts as arrays, on the same axes of the clock."""
        return self.align([self.as_node(value, tree) for value, tree in zip(self.values(trees), trees)])

    def as_node(self, value: Value, tree: Expression) -> Node:
        """`value`, which is refused if it is a distribution."""
        if isinstance(value, Distribution):
            hint = "Declare a parameter with this prior, and use its name here."
            raise self.error(Code.DISTRIBUTION, f"`{self.text(tree)}` is a distribution, not a number", tree, hint)
        return value

    def aligned(self, distribution: Distribution) -> Distribution:
        """`distribution`, with all its arguments on the same axes of the clock."""
        replacements = dict(zip(distribution.nodes, self.align(distribution.nodes)))
        return distribution.map(replacements.__getitem__)

    def date(self, tree: Expression) -> Node | None:
        """The value of `time` at a date such as `1990-03`; None if this part is not a date."""
        with located(self.formula.at(tree)):
            moment = self.scope.clock.time_of(tree.text if isinstance(tree, Label) else self.text(tree))
        return None if moment is None else constant(moment)

    def dimension(self, tree: Expression) -> Dimension:
        """The axis that a part names."""
        with located(self.formula.at(tree)):
            return self.scope.dimension(tree.text if isinstance(tree, Name) else self.text(tree))

    def check_arguments(
        self, tree: Call, names: Sequence[str], fewest: int | None = None, repeats: bool = False
    ) -> None:
        """Refuses a call with too few or too many arguments. If the last `repeats`, there is no most."""
        given = len(tree.arguments)
        if fewest is None:
            fewest = len(names)
        if given < fewest or (given > len(names) and not repeats):
            hint = f"Write {tree.function}({', '.join([*names, '...'] if repeats else names)})."
            if tree.function in OTHER_SPELLINGS:
                hint += f" The distribution itself is `{OTHER_SPELLINGS[tree.function]}`."
            cause = f"`{tree.function}` cannot take {how_many(given, 'argument')}"
            raise self.error(Code.WRONG_ARGUMENTS, cause, tree, hint)
