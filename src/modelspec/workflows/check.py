"""`check`: every fault and every doubt that can be found without compiling, in all variants at once."""

from __future__ import annotations

import random
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.build.observed_cells import SAME_ROWS_HINT, observe_same_cells
from modelspec.build.trial import check_run, impossible_observation, trial_run
from modelspec.data.binding import BoundTable
from modelspec.equations.observed_density import fingerprint
from modelspec.equations.point import starting_point
from modelspec.errors import MOST_FAULTS, Code, Fault, Faults, SpecError, fault, how_many, listing
from modelspec.likelihoods.forward.likelihood import require_summable
from modelspec.model.parts import Model
from modelspec.spec.grid import Variant
from modelspec.spec.schema import Spec
from modelspec.spec.tree import Tree
from modelspec.spec.validation import salvage, validate
from modelspec.workflows.forecast.scenarios import check_scenarios

_MOST_VARIANTS = 2_000
# Faults that lie within one formula or one file, whatever else the spec holds.
_SELF_CONTAINED = (
    *(Code.UNREADABLE_FILE, Code.FORMULA_SYNTAX, Code.UNKNOWN_FUNCTION, Code.WRONG_ARGUMENTS, Code.UNKNOWN_NAME),
    *(Code.CYCLE, Code.NOT_FINITE, Code.UNREADABLE_TABLE, Code.UNKNOWN_COLUMN, Code.NOT_A_NUMBER),
)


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

    @property
    def verdict(self) -> str:
        counts = f"{how_many(self.variants, 'variant')}, {how_many(self.observations, 'observed value')}"
        return f"{self.name} is valid: {counts}."

    def __str__(self) -> str:
        lines = [f"note: {note}" for note in self.notes] + [f"warning: {warning}" for warning in self.warnings]
        return "\n".join([*lines, self.verdict])

    __repr__ = __str__


def require_same_cells(first: tuple[Variant, Model], other: tuple[Variant, Model]) -> None:
    """Refuses two variants that observe different data, since their likelihoods could not be compared."""
    (variant, model) = first
    (other_variant, other_model) = other
    if model.observations == other_model.observations:
        return
    if model.n != other_model.n:
        differ = f"{how_many(model.n, 'value')} against {other_model.n:,}"
    elif fingerprint(model) != fingerprint(other_model):
        differ = "other values, or on another scale"
    elif _use_data_alike(model, other_model) or observe_same_cells(model, other_model):
        return
    else:
        differ = "equal values, but of other rows"
    place = next((each.place for each in (*other_model.observations, *model.observations)), None)
    cause = f"{variant} and {other_variant} do not observe the same cells ({differ}), so they cannot be ranked"
    hint = "Observe one quantity in all of them, with the same `zeros` and `when`. " + SAME_ROWS_HINT
    raise fault(Code.DIFFERENT_CELLS, cause, place, hint)


def _use_data_alike(model: Model, other: Model) -> bool:
    """Whether both use the same cells of the same columns: a quick test that most variants of a grid pass."""
    pairs = zip(model.observations, other.observations)
    return all(a.datum is b.datum and (a.used == b.used).all() for a, b in pairs)


def check(loaded: LoadedSpec, variants: Sequence[Variant]) -> Check:
    """Builds each of `variants`, and raises all their faults together; or returns the warnings and notes."""
    found = _CheckedSoFar(loaded)
    sample = _sample(variants)
    failures: dict[Fault, list[Variant]] = {}
    tried = 0
    for variant in sample:
        tried += 1
        try:
            found.add(variant, _model(loaded, variant, strict=len(variants) == 1))
        except SpecError as error:
            for each in error.faults:
                failures.setdefault(each, []).append(variant)
            if len(failures) >= MOST_FAULTS or _is_hopeless(error):
                break
    if failures or found.first is None:
        raise SpecError(*(_with_variants(each, where, tried) for each, where in failures.items()))
    warnings = list(found.doubts)
    if tried < len(variants):
        warnings.append(f"Only {tried:,} variants, spread over the grid, were checked. `--pick` reaches the others.")
    return Check(loaded.document.name, len(variants), found.first[1].n, warnings + found.unused(), list(found.notes))


class _CheckedSoFar:
    """What the variants that were built have shown so far. The dictionaries are sets that keep their order."""

    def __init__(self, loaded: LoadedSpec) -> None:
        self.loaded = loaded
        self.first: tuple[Variant, Model] | None = None
        self.notes: dict[str, None] = {}
        self.doubts: dict[str, None] = {}
        self._tables: dict[BoundTable, None] = {}
        self._used: set[str] = set()
        self._idle: set[str] = set()  # in some variant
        self._cells_differ = False

    def add(self, variant: Variant, model: Model) -> None:
        """The first variant gets a trial run. Each of the others must observe the same cells."""
        if self.first is None:
            self.first = (variant, model)
            self.doubts |= dict.fromkeys(_slow_checks(self.loaded, variant, model))
        elif not self._cells_differ:
            try:
                require_same_cells(self.first, (variant, model))
            except SpecError:
                self._cells_differ = True  # one such pair is enough to report
                raise
        self.notes |= dict.fromkeys(note for note in model.notes if note not in model.warnings)
        self.doubts |= dict.fromkeys(model.warnings)
        self._tables |= dict.fromkeys(model.tables.values())
        self._used.update(model.parameters, model.rates, model.settings_used)
        self._idle |= model.unused

    def unused(self) -> list[str]:
        """Warnings of whatever no variant uses."""
        loaded = self.loaded
        idle = self._idle - self._used
        read = {table.name for table in self._tables}
        warnings = [f"No variant has a use for `--set {key}`." for key in loaded.settings if key not in self._used]
        for kind in ("parameter", "rate"):
            warnings += [f"The {kind} `{name}` is unused." for name in loaded.declared(f"{kind}s") if name in idle]
        warnings += [f"The table `{name}` is unused." for name in loaded.declared("data") if name not in read]
        for table in self._tables:
            # One file may be bound twice, as responses and as covariates.
            spare = [set(other.unused()) for other in self._tables if other.table is table.table]
            columns = [column for column in table.unused() if all(column in each for each in spare)]
            if columns:
                warnings.append(f"Unused columns of {table.table.file}: {listing(columns)}.")
        idle_factors = loaded.document.unused_factors()
        warnings += [f"The factor `{name}` is unused, so its variants are all alike." for name in idle_factors]
        return list(dict.fromkeys(warnings))


def _sample(variants: Sequence[Variant]) -> list[Variant]:
    """All the variants; or, of a vast grid, the first, the last, and a fixed random choice of the rest."""
    if len(variants) <= _MOST_VARIANTS:
        return list(variants)
    between = random.Random(0).sample(range(1, len(variants) - 1), _MOST_VARIANTS - 2)
    return [variants[i] for i in (0, *sorted(between), len(variants) - 1)]


def _is_hopeless(error: SpecError) -> bool:
    """Whether other variants would only take long to meet the same faults."""
    return any(each.code == Code.PAST_LIMIT for each in error.faults)


def _model(loaded: LoadedSpec, variant: Variant, strict: bool) -> Model:
    """Builds a variant. If it is not well formed, the faults in what can be made of it are reported too."""
    tree = loaded.document.tree(variant)
    try:
        spec = validate(Spec, tree, loaded.document.place)
    except SpecError as error:
        faults = Faults()
        faults.found += [*error.faults, *_further_faults(loaded, variant, tree)]
        faults.raise_any()
    return loaded.model(variant, spec=spec, strict=strict)


def _further_faults(loaded: LoadedSpec, variant: Variant, tree: Tree) -> list[Fault]:
    """The faults in what can be built of a malformed spec, without any that leaving out an entry may have caused."""
    spec, lost = salvage(tree) or (None, set())
    try:
        if spec:
            loaded.model(variant, spec=spec, strict=False)
    except SpecError as error:
        return [
            each
            for each in error.faults
            if not lost or (each.code in _SELF_CONTAINED and lost.isdisjoint(_entries_named(each)))
        ]
    return []


def _entries_named(fault: Fault) -> set[str]:
    """The entries of the spec that a fault names. For `survey.count` that is the table `survey`."""
    return {name.partition(".")[0] for name in fault.names}


def _slow_checks(loaded: LoadedSpec, variant: Variant, model: Model) -> list[str]:
    """The checks that are too slow to make in every variant. Returns warnings."""
    doubts = _from_trial(model)
    doubts += _unsummable(model)
    doubts += [f"No value of `{each.name}` counts." for each in model.observations if not each.counted.any()]
    if model.spec.scenarios and model.clock.dated:
        check_scenarios(loaded, variant, model)
    return doubts


def _unsummable(model: Model) -> list[str]:
    """A warning if its discrete parameters cannot be summed out. Such a model can still be simulated."""
    try:
        if model.n:
            require_summable(model)
    except SpecError as error:
        return [f"It cannot be fitted, since {error.faults[0].cause}. {error.faults[0].hint}"]
    return []


def _from_trial(model: Model) -> list[str]:
    """Warnings from one run at the starting values.

    An observation that is impossible at the starting values is a fault only if the data are to blame.
    """
    known = trial_run(model, starting_point(model)) if model.clock.dated or not model.states else None
    if known is None:
        return []
    check_run(model, known)
    error, in_data = impossible_observation(model, known) or (None, False)
    if error and in_data:
        raise error
    is_certain = not (model.latent or model.discrete_effects)
    return [f"At the starting values, {error.faults[0].cause}."] if error and is_certain else []


def _with_variants(each: Fault, where: Sequence[Variant], among: int) -> Fault:
    """The fault, saying which variants have it unless all `among` them do."""
    if len(where) == among or each.code == Code.DIFFERENT_CELLS:
        return each
    numbers = listing((variant.number for variant in where), 6)
    noun = "variants" if len(where) > 1 else "variant"
    return replace(each, cause=f"{each.cause} (in {noun} {numbers})")
