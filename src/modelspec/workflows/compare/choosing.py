"""Which way to compare, when the caller has not said."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from modelspec.formula.syntax import parse
from modelspec.notices import Kind, notice
from modelspec.results.wording import words
from modelspec.spec.document import base_name
from modelspec.spec.schema import Spec
from modelspec.workflows.compare.fits import obstacle_to
from modelspec.workflows.compare.members import Fitted, Member, Unfitted

_MOST_SIDE_BY_SIDE = 6


def way_for(members: Sequence[Member]) -> tuple[str, list[str]]:
    """The way that suits these members (`fits`, `specs` or `systems`), and notes on the choice."""
    fitted = [member for member in members if isinstance(member, Fitted)]
    unfitted = [member for member in members if isinstance(member, Unfitted)]
    if len(fitted) == len(members):
        obstacle = obstacle_to(fitted)
        # Whoever gives fits of one system wants them ranked, and must hear if that cannot be done.
        if obstacle is None or len(fitted) == 1 or _of_one_system(fitted):
            return "fits", []
        return "systems", [words(notice(Kind.NOT_COMPARED, cause=obstacle.faults[0].cause))]
    if 1 < len(unfitted) == len(members) <= _MOST_SIDE_BY_SIDE:
        if _related(unfitted):
            return "specs", [words(notice(Kind.TRY_AS_SYSTEMS))]
        return "systems", [words(notice(Kind.TRY_AS_SPECS))]
    return "systems", []


def _of_one_system(members: Sequence[Fitted]) -> bool:
    """Whether they have one name, or all observe a column of one name."""
    marks = []
    for member in members:
        document = member.loaded.document
        spec = document.spec(document.grid.variants[member.records[0].variant - 1])
        names = [name.text for key in spec.observe for name in parse(key).names()]
        marks.append({("spec", document.name), *(("column", name.rpartition(".")[2]) for name in names)})
    return bool(set.intersection(*marks))


def _related(members: Sequence[Unfitted]) -> bool:
    """Whether they come from one file, or have the same engine, axes and states."""
    files = [
        {Path(layer.file).resolve() for layer in m.loaded.document.layers if layer.file != "<spec>"} for m in members
    ]
    outlines = {_outline(member.loaded.document.spec(member.variant)) for member in members}
    return bool(set.intersection(*files)) or len(outlines) == 1


def _outline(spec: Spec) -> tuple[str | None, frozenset[str], frozenset[str]]:
    return spec.engine, frozenset(spec.axes), frozenset(map(base_name, spec.states))
