"""`check`: every fault and every doubt that can be found without compiling, in all variants at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from modelspec.data.binding import BoundTable
from modelspec.errors import Code, Fault, SpecError, fault, listing
from modelspec.model.forms.likelihood import fingerprint
from modelspec.model.parts import Model
from modelspec.model.point import starting_point
from modelspec.model.trial import check_run, impossible_observation, trial_run
from modelspec.spec.grid import Variant
from modelspec.study.subject import Subject


@dataclass(frozen=True)
class Check:
    """A spec that has passed. Its `warnings` may be mistakes; its `notes` say how the data were read."""

    name: str
    variants: int
    observations: int
    warnings: list[str]
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        return {"ok": True, **vars(self)}

    def __str__(self) -> str:
        counts = f"{self.variants:,} variant{'s' * (self.variants != 1)}, {self.observations:,} observed values"
        return "\n".join(
            [
                *(f"note: {n}" for n in self.notes),
                *(f"warning: {w}" for w in self.warnings),
                f"{self.name} is valid: {counts}.",
            ]
        )

    __repr__ = __str__


def require_same_cells(first: tuple[Variant, Model], other: tuple[Variant, Model]) -> None:
    if fingerprint(first[1]) != fingerprint(other[1]):
        differ = (
            f"{first[1].n:,} values against {other[1].n:,}"
            if first[1].n != other[1].n
            else "other values, or on another scale"
        )
        place = next((o.place for o in (*other[1].observations, *first[1].observations)), None)
        cause = f"{first[0]} and {other[0]} do not observe the same cells ({differ}), so they cannot be ranked"
        raise fault(
            Code.DIFFERENT_CELLS,
            cause,
            place,
            "Observe one quantity in all of them, with the same `zeros` and `when`.",
        )


def check(subject: Subject, variants: Sequence[Variant]) -> Check:
    failures: dict[Fault, list[Variant]] = {}
    notes: dict[str, None] = {}
    doubts: list[str] = []
    used: set[str] = set()
    unused: set[str] = set()
    tables: dict[str, BoundTable] = {}
    first: tuple[Variant, Model] | None = None
    for variant in variants:
        try:
            model = subject.model(variant, strict=len(variants) == 1)
            if first is None:
                first = (variant, model)
                doubts += _from_trial(model)
            elif not any(each.code == Code.DIFFERENT_CELLS for each in failures):
                require_same_cells(first, (variant, model))
        except SpecError as error:
            for each in error.faults:
                failures.setdefault(each, []).append(variant)
            continue
        notes |= dict.fromkeys(model.notes)
        used |= {*model.parameters, *model.rates}
        unused |= model.unused
        tables |= model.tables
    if failures or first is None:
        raise SpecError(*(_with_variants(each, where, len(variants)) for each, where in failures.items()))
    warnings = doubts + _unused(subject, unused - used, tables)
    return Check(subject.document.name, len(variants), first[1].n, warnings, list(notes))


def _from_trial(model: Model) -> list[str]:
    """An observation that is impossible at the starting values is a fault only if the data are to blame."""
    known = trial_run(model, starting_point(model)) if model.clock.dated or not model.states else None
    if known is None:
        return []
    check_run(model, known)
    error, in_data = impossible_observation(model, known) or (None, False)
    if error and in_data:
        raise error
    return [f"At the starting values, {error.faults[0].cause}."] if error and not model.latent else []


def _with_variants(each: Fault, where: Sequence[Variant], among: int) -> Fault:
    if len(where) == among or each.code == Code.DIFFERENT_CELLS:
        return each
    return replace(
        each,
        cause=f"{each.cause} (in variant{'s' * (len(where) > 1)} {listing((v.number for v in where), 6)})",
    )


def _unused(subject: Subject, quantities: set[str], tables: dict[str, BoundTable]) -> list[str]:
    warnings = []
    for kind in ("parameter", "rate"):
        warnings += [f"The {kind} `{name}` is unused." for name in subject.declared(f"{kind}s") if name in quantities]
    for name in subject.declared("data"):
        if name not in tables:
            warnings.append(f"The table `{name}` is unused.")
            continue
        # One file may be bound twice, as responses and as covariates.
        idle = [set(other.unused()) for other in tables.values() if other.table is tables[name].table]
        if columns := [column for column in tables[name].unused() if all(column in each for each in idle)]:
            warnings.append(f"Unused columns of {tables[name].table.file}: {listing(columns)}.")
    warnings += [
        f"The factor `{name}` is unused, so its variants are all alike." for name in subject.document.unused_factors()
    ]
    return list(dict.fromkeys(warnings))
