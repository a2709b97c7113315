"""The fates of individuals in the `age` engine, read from its formulas, for demographic noise.

A cohort's `next` is taken apart into terms. One that is some numbers times a rate is the survivors of those numbers,
and the rate is their chance. Any other is an input. The newborn are births.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from modelspec.build.engines.numbers_and_traits import Cohorts
from modelspec.errors import Code, fault
from modelspec.formula.demographic import Fate
from modelspec.formula.functions import first_cell
from modelspec.graph.algebra import ONE, ZERO, is_operation, less, where
from modelspec.graph.nodes import Axis, Named, Node, Sum, Take, constant, dependents, depends_on
from modelspec.graph.routes import Leg, Route

# A formula as a sum: each state of numbers with what multiplies it, and under None whatever is added to those.
Terms = dict[Node | None, Node]


def cohort_fates(
    name: str, counts: Mapping[str, Cohorts], age: Axis, keeps_oldest: bool
) -> list[tuple[str | None, Fate]]:
    """The ways into the state `name`, each with the state that it starts from; or None, for births and inputs."""
    cohorts = counts[name]
    axes = cohorts.variable.axes
    origins: dict[Node | None, str] = {each.variable: key for key, each in counts.items()}
    terms = _Splitter(cohorts.older, [each.variable for each in counts.values()]).terms(cohorts.older)
    if terms is None:
        cause = f"the `next` of `{name}` moves individuals between cells, so demographic noise cannot tell their fates"
        raise fault(Code.STATE, cause, hint="Write it with `engine: matrix`, whose `transitions` say where each goes.")
    ages = np.arange(age.size)
    kept = ONE if keeps_oldest else constant(ages < age.size - 1, [age])
    ageing = Leg(kept, (age,), ((age.twin, constant(np.minimum(ages + 1, age.size - 1), [age])),))
    born = Route((Leg(where(first_cell(age), cohorts.newborn, 0)),), (), ())
    fates: list[tuple[str | None, Fate]] = [(None, Fate(f"newborn {name}", born, axes[1:], True, name))]
    for numbers, rate in terms.items():
        origin = origins.get(numbers)
        route = Route.of((Leg(rate), ageing), (age,), numbers.axes if numbers else axes)
        fates.append((origin, Fate(f"{origin or 'input'} to {name}", route, axes[1:], origin is None, name)))
    return fates


class _Splitter:
    """Takes the parts of a formula apart into `Terms` of the states `numbers`."""

    def __init__(self, root: Node, numbers: list[Node]) -> None:
        self._numbers = numbers
        self._moving = dependents([root], numbers)
        self._found: dict[Node, Terms | None] = {}

    def terms(self, node: Node) -> Terms | None:
        """None if it holds individuals from other cells."""
        if node not in self._found:
            self._found[node] = self._split(node)
        return self._found[node]

    def _split(self, node: Node) -> Terms | None:
        if node in self._numbers:
            return {node: ONE}
        if node not in self._moving:
            return {} if node is ZERO else {None: node}
        if isinstance(node, Named):
            return self.terms(node.args[0])
        if isinstance(node, Take | Sum):
            return None
        if is_operation(node, "multiply"):
            return self._product(*node.args)
        if is_operation(node, "divide"):
            return _changed(self.terms(node.args[0]), lambda rate: rate / node.args[1])
        if is_operation(node, "negate"):
            return _changed(self.terms(node.args[0]), lambda rate: -rate)
        if is_operation(node, "add"):
            return _joined(*map(self.terms, node.args))
        if is_operation(node, "subtract"):
            return self._difference(*node.args)
        if is_operation(node, "where"):
            test, yes, no = node.args
            chosen = _changed(self.terms(yes), lambda rate: where(test, rate, 0))
            return _joined(chosen, _changed(self.terms(no), lambda rate: where(test, 0, rate)))
        if is_operation(node, "minimum", "maximum", "power"):
            return self._limited(node)
        return {None: node}

    def _product(self, a: Node, b: Node) -> Terms | None:
        """The individuals are the factor that is most plainly numbers: in N (1 - N / K), the first."""
        ways = [(terms, other) for own, other in ((a, b), (b, a)) if (terms := self.terms(own)) is not None]
        of_numbers = [(terms, other) for terms, other in ways if set(terms) - {None}]
        if not of_numbers:
            return {None: a * b} if len(ways) == 2 else None
        terms, other = min(of_numbers, key=lambda way: (None in way[0], self._vary(way[0])))
        return _changed(terms, lambda rate: rate * other)

    def _vary(self, terms: Terms) -> bool:
        return any(depends_on(rate, self._numbers) for rate in terms.values())

    def _difference(self, a: Node, b: Node) -> Terms | None:
        """A fixed number that is taken away, such as a catch, lowers the chance of surviving."""
        kept, taken = self.terms(a), _changed(self.terms(b), lambda rate: -rate)
        numbers = next((each for each in kept or () if each), None)
        if numbers and taken and None in taken:
            taken = _joined({numbers: _per_capita(taken.pop(None), numbers)}, taken)
        return _joined(kept, taken)

    def _limited(self, node: Node) -> Terms | None:
        """A function such as min(N, K) of one state's numbers is their survivors."""
        parts = [self.terms(arg) for arg in node.args[: 1 if is_operation(node, "power") else None]]
        within = {numbers for terms in parts for numbers in terms or () if numbers}
        if not within:
            return None if None in parts else {None: node}
        return {numbers: _per_capita(node, numbers) for numbers in within} if len(within) == 1 else None


def _per_capita(amount: Node, numbers: Node) -> Node:
    anyone = less(0, numbers)
    return where(anyone, amount / where(anyone, numbers, 1), 0)


def _changed(terms: Terms | None, change: Callable[[Node], Node]) -> Terms | None:
    return None if terms is None else {numbers: change(rate) for numbers, rate in terms.items()}


def _joined(a: Terms | None, b: Terms | None) -> Terms | None:
    if a is None or b is None:
        return None
    return {numbers: a.get(numbers, ZERO) + b.get(numbers, ZERO) for numbers in a | b}
