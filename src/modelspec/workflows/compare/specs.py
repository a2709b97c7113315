"""What differs between specs: their descriptions, line against line, with formulas compared as mathematics."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from modelspec.equations.observed_density import fingerprint
from modelspec.formula import symbolic
from modelspec.model.parts import Model
from modelspec.workflows.compare.members import Unfitted, told_apart
from modelspec.workflows.compare.result import Comparison, Row
from modelspec.workflows.describe import description as descriptions
from modelspec.workflows.describe.description import Description, describe
from modelspec.workflows.describe.lines import EQUALS, PROSE, Line

_VALUES = "Values"
_COLUMNS = ("section", "item")


@dataclass(frozen=True)
class _Side:
    """One spec's lines, by what each is about. `meanings` are names to see through when comparing formulas."""

    lines: dict[str, tuple[str, Line]]
    meanings: dict[str, str]


def compare_specs(members: Sequence[Unfitted]) -> Comparison:
    """Sorts the specs' lines into those that differ, those that are only written differently, and those alike."""
    described = [describe(member.loaded, member.variant) for member in members]
    labels = told_apart([member.label for member in members], _COLUMNS)
    sides = _sides(described)
    differences: list[Row] = []
    rewritten: list[Row] = []
    alike = 0
    for key in _in_order(sides):
        lines = [side.lines[key][1] if key in side.lines else None for side in sides]
        section, first = next(side.lines[key] for side in sides if key in side.lines)
        statements = [line and line.statement for line in lines]
        row = {"section": section, "item": first.item} | dict(zip(labels, statements))
        if not all(_agree(first, sides[0], line, side) for line, side in zip(lines, sides)):
            differences.append(row)
        elif len({_unspaced(statement or "") for statement in statements}) > 1:
            rewritten.append(row)
        else:
            alike += 1
    facts = {"specs": labels, "same": not differences, "lines_alike": alike + len(rewritten)}
    return Comparison("specs", {"differences": differences, "rewritten": rewritten}, facts)


def _unspaced(text: str) -> str:
    return "".join(text.split())


def _sides(described: Sequence[Description]) -> list[_Side]:
    """Each spec's lines, ready to compare.

    A named prior is only shorthand, and so is a rate that some of the specs do without: both are seen through.
    """
    everywhere = set.intersection(*({*each.model.rates, *each.model.parameters} for each in described))
    estimated = set.intersection(*({name for u in each.model.unknowns for name in u.names} for each in described))
    observed_alike = len({fingerprint(each.model) for each in described}) == 1
    sides = []
    for each in described:
        lines = [(title, line) for title, own in each.sections for line in own]
        lines += [(_VALUES, line) for line in _starting_values(each.model, estimated)]
        if each.model.n and not observed_alike:
            summary = f"{each.model.n:,} values, with the fingerprint {fingerprint(each.model)[:8]}"
            lines.append((descriptions.DATA, Line("observed data", PROSE, summary)))
        priors = {str(name): str(text) for name, text in each.model.spec.priors.items()}
        steps = {
            line.left: line.right
            for title, line in lines
            if title == descriptions.RATES and line.left in each.model.rates and line.left not in everywhere
        }
        keyed = {_key(title, line): (title, line) for title, line in lines if line.left not in priors}
        sides.append(
            _Side({key: (title, _spelt_out(line, priors)) for key, (title, line) in keyed.items()}, priors | steps)
        )
    return sides


def _spelt_out(line: Line, priors: dict[str, str]) -> Line:
    """The line with a named prior written in full."""
    return replace(line, right=priors.get(line.right, line.right)) if line.relation != PROSE else line


def _starting_values(model: Model, shared: set[str]) -> Iterator[Line]:
    for unknown in model.unknowns:
        for name, value in zip(unknown.names, unknown.start.ravel()):
            if name in shared and not np.isnan(value):
                yield Line(f"value of {name}", PROSE, f"{value:.12g}")


def _key(section: str, line: Line) -> str:
    """What a line is about, by which it is paired with those of the other specs."""
    if section == descriptions.OBSERVATIONS:
        return f"observed {symbolic.to_sympy(line.left)}"
    return line.item


def _in_order(sides: Sequence[_Side]) -> list[str]:
    """The keys of all lines, section by section, with the lines about one quantity together."""
    first: dict[str, tuple[str, str]] = {}
    for side in sides:
        for key, (section, line) in side.lines.items():
            first.setdefault(key, (section, line.item.partition("[")[0]))
    sections = [*descriptions.SECTIONS, _VALUES]
    names = dict.fromkeys(name for _, name in first.values())
    places = {name: i for i, name in enumerate(names)}
    return sorted(first, key=lambda key: (sections.index(first[key][0]), places[first[key][1]]))


def _agree(a: Line, of_a: _Side, b: Line | None, of_b: _Side) -> bool:
    """Whether two specs' lines say the same, as text or as mathematics."""
    if b is None or a.relation != b.relation or _unspaced(a.remark) != _unspaced(b.remark):
        return False
    if a.relation == PROSE:
        return a.right == b.right
    # The same text agrees even if a name in it is defined otherwise: that difference has its own line.
    if a.right == b.right and (a.relation == EQUALS or of_a.meanings == of_b.meanings):
        return True
    return symbolic.same(symbolic.to_sympy(a.right, of_a.meanings), symbolic.to_sympy(b.right, of_b.meanings))
