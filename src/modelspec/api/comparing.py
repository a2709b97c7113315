"""`compare`: reading whatever it is given as members, and choosing how to compare them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from modelspec.api import options
from modelspec.api.options import Changes, Progress, Which
from modelspec.api.results import Fit, Results
from modelspec.api.specs import ModelSpec, changed
from modelspec.build.loaded_spec import LoadedSpec, Picks
from modelspec.errors import Code, fault, listing, suggest
from modelspec.spec.document import base_name
from modelspec.workflows.compare import members as reading
from modelspec.workflows.compare.choosing import way_for
from modelspec.workflows.compare.fits import compare_fits
from modelspec.workflows.compare.members import Choice, Fitted, Member, Unfitted
from modelspec.workflows.compare.result import Comparison
from modelspec.workflows.compare.systems import compare_systems

Thing = str | Path | Mapping[str, Any] | ModelSpec | Fit | Results
Item = Thing | tuple[Thing, Which]
WAYS = ("fits", "specs", "systems")


def compare(
    *items: Item | list[Item],
    way: str | None = None,
    by: str | None = None,
    variant: Which = None,
    pick: Picks | None = None,
    set: Changes = None,
    data: Changes = None,
    real: bool = False,
    draws: int | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Sets specs or results side by side, as `fits`, `specs` or `systems`. See docs/reference/compare.md.

    An item is a path, a bundled spec's name, or a spec, fit or results.
    `"spec.yaml:3"` and `(spec, 3)` mean one variant.
    """
    options.COMPARISON_DRAWS.check(draws)
    if way is not None and way not in WAYS:
        raise fault(Code.OPTION, f"cannot compare as `{way}`", hint=suggest(way, WAYS, "ways"))
    flat = [each for item in items for each in (item if isinstance(item, list) else [item])]
    if not flat:
        raise fault(Code.OPTION, "there is nothing to compare", hint="Give specs, or folders made by `fit` or `sweep`.")
    members = [member for item in flat for member in _members(item, Choice(variant, pick))]
    members = _changed(members, pick or {}, set or {}, data or {})
    if real:
        members = _on_real_data(members)
    notes: list[str] = []
    if way is None and by is None:
        collected = any(isinstance(item, str | Path) and reading.is_collection(Path(item)) for item in flat)
        of_specs = collected and not all(isinstance(member, Fitted) for member in members)
        way, notes = ("systems", []) if of_specs else way_for(members)
    if way in ("fits", None):
        comparison = compare_fits(_as_fits(members), by)
    elif by is not None:
        raise fault(Code.OPTION, f"a comparison of {way} has no criterion", hint="Leave out `--by`.")
    elif way == "specs":
        from modelspec.workflows.compare.specs import compare_specs  # SymPy is slow to import

        comparison = compare_specs(_as_specs(members))
    else:
        comparison = compare_systems(members, draws, progress)
    comparison.notes += notes
    if way != "specs":
        comparison._fitted = [member for member in members if isinstance(member, Fitted)]
    return comparison


def _members(item: Item, choice: Choice) -> list[Member]:
    """What one argument of `compare` stands for. A folder of several specs or results gives several members."""
    if isinstance(item, tuple) and len(item) == 2:
        return _members(item[0], replace(choice, which=item[1]))
    if isinstance(item, str | Path):
        path, which = reading.split_variant(str(item))
        return reading.at_path(Path(path), replace(choice, which=which) if which else choice)
    if isinstance(item, Fit):
        return [reading.of_fit(item._stored)]
    if isinstance(item, Results):
        return [reading.of_results(item._stored, choice)]
    if isinstance(item, ModelSpec | Mapping):
        return [reading.of_spec(item._loaded if isinstance(item, ModelSpec) else LoadedSpec.open(item), choice)]
    raise fault(Code.OPTION, f"cannot compare a `{type(item).__name__}`", hint="Give paths, specs, fits or results.")


def _changed(members: list[Member], pick: Picks, settings: Mapping[str, Any], data: Mapping[str, Any]) -> list[Member]:
    """The members with `set` and `data` applied to those specs that have the names. A name that none has is a fault."""
    factors = [f for m in members if isinstance(m, Fitted | Unfitted) for f in m.loaded.document.grid.factors]
    for factor in pick.keys() - factors:
        raise fault(Code.OPTION, f"unknown factor `{factor}`", hint=suggest(factor, factors, "factors"))
    result = []
    unused = {*settings, *data}
    for member in members:
        if isinstance(member, Unfitted) and (settings or data):
            loaded = member.loaded
            names = loaded.declared("parameters", "rates", "mar")
            tables = loaded.declared("data")
            own = {key: value for key, value in settings.items() if base_name(key).partition(".")[0] in names}
            files = {name: file for name, file in data.items() if name in tables}
            member = replace(member, loaded=loaded.changed(files, own))
            unused = unused - {*own, *files}
        result.append(member)
    if unused:
        hint = "`--set` and `--data` change specs; results stay as they were fitted."
        raise fault(Code.OPTION, f"none of these specs has `{listing(sorted(unused))}`", hint=hint)
    return result


def _on_real_data(members: list[Member]) -> list[Member]:
    """The members, with the fetched tables in those that are specs."""
    if not any(isinstance(member, Unfitted) for member in members):
        raise fault(Code.OPTION, "`--real` cannot change fits that are done", hint="Give it to `fit` or `sweep`.")
    return [
        replace(member, loaded=changed(member.loaded, None, None, real=True))
        if isinstance(member, Unfitted)
        else member
        for member in members
    ]


def _as_fits(members: Sequence[Member]) -> list[Fitted]:
    """The members, once it is checked that all are fits."""
    for member in members:
        if not isinstance(member, Fitted):
            hint = "Run `modelspec fit` or `sweep` with `--out`, and compare the folders."
            raise fault(Code.NOT_COMPARABLE, f"`{member.label}` is not a fit, so it has no criteria", hint=hint)
    return [member for member in members if isinstance(member, Fitted)]


def _as_specs(members: Sequence[Member]) -> list[Unfitted]:
    """The members as specs. Results stand for the spec of their best fit."""
    specs = []
    for member in members:
        if isinstance(member, Fitted):
            best = member.best.variant
            member = reading.of_spec(member.loaded, Choice(best.number if best.levels else None), member.label)
        if not isinstance(member, Unfitted):
            why = member.reason if isinstance(member, reading.Failed) else "only its analysis was kept"
            raise fault(Code.NOT_COMPARABLE, f"`{member.label}` has no spec to compare: {why}", hint="Give its file.")
        specs.append(member)
    if len(specs) < 2:
        raise fault(Code.OPTION, "comparing specs needs two or more", hint="For variants, write `a.yaml:1 a.yaml:2`.")
    return specs
