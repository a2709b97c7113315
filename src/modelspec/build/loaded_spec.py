"""A spec with its data and settings: all that is needed to build any of its variants."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from modelspec.build import engines
from modelspec.build.label_checks import LabelChecks
from modelspec.build.scope import BuildOptions
from modelspec.data.library import Library
from modelspec.errors import Code, Faults, OriginNote, Place, SimulatedNote, fault, listing, suggest
from modelspec.model.cells import split_key
from modelspec.model.parts import Model
from modelspec.spec.document import Document, base_name
from modelspec.spec.grid import Variant
from modelspec.spec.schema import FormSpec, Spec
from modelspec.spec.tree import Text, Tree

Picks = Mapping[str, Any]
_ENGINE_NAMES = ("growth", "density", "interactions", "covariates", "mar")
_SUFFIXES = (*FormSpec.model_fields, "time_effect", "innovation", "change", *_ENGINE_NAMES)


@dataclass
class LoadedSpec:
    """A spec as written, with the files that it reads and the parameters that a call has fixed."""

    document: Document
    library: Library = field(default_factory=Library)
    settings: dict[str, str] = field(default_factory=dict)

    @classmethod
    def open(cls, source: str | Path | Mapping[str, Any]) -> LoadedSpec:
        return cls(Document.read(source))

    def changed(self, data: Mapping[str, Any] | None = None, settings: Mapping[str, Any] | None = None) -> LoadedSpec:
        """A copy with other files or DataFrames for some tables, and some parameters fixed."""
        tables = self.declared("data")
        for name in data or {}:
            if name not in tables:
                raise fault(Code.OPTION, f"the spec has no table `{name}`", hint=suggest(name, tables, "tables"))
        for name, value in (settings or {}).items():
            self._require_declared(Text(name), Code.OPTION)
            if isinstance(value, float) and not math.isfinite(value):
                raise fault(Code.OPTION, f"`{name}` cannot be set to {value}", hint="Give a finite number.")
        library = Library(self.library.replaced | dict(data)) if data else self.library
        fixed = {name: str(value) for name, value in (settings or {}).items()}
        return LoadedSpec(self.document, library, self.settings | fixed)

    def like(self, fitted: LoadedSpec) -> LoadedSpec:
        """A copy with the parameters that were fixed, and the tables that were replaced, for a fit."""
        tables = {name: source for name, source in fitted.library.replaced.items() if name not in self.library.replaced}
        return self.changed(tables, fitted.settings | self.settings)

    def declared(self, *sections: str) -> list[str]:
        """The names that any variant declares in these sections."""
        found = (value for layer in self.document.layers for key, value in _offered(layer.tree) if key in sections)
        return list(dict.fromkeys(base_name(key) for section in found for key, _ in _offered(section)))

    @cached_property
    def _quantities(self) -> list[str]:
        of_the_engine = [name for name in _ENGINE_NAMES if name in (*self.declared("mar"), "mar")]
        return self.declared("parameters", "rates") + of_the_engine

    @cached_property
    def _label_checks(self) -> LabelChecks:
        return LabelChecks(self, self._quantities, _SUFFIXES)

    def _require_declared(self, key: Text, code: Code) -> None:
        """Refuses a name in `values` or `--set` that no variant declares."""
        name = base_name(key)
        head, _, suffix = name.partition(".")
        if head not in self._quantities or (suffix and suffix not in _SUFFIXES):
            choices = [quantity for quantity in self._quantities if quantity != "mar"]
            if head in self._quantities:
                choices = [f"{head}.{each}" for each in _SUFFIXES]
            hint = suggest(name, choices, "parameters")
            raise fault(code, f"the spec has no parameter `{name}`", key.place, hint, names=[head])

    def variant(self, which: int | str | None = None, picks: Picks | None = None) -> Variant:
        return self.document.grid.find(which, _as_lists(picks))

    def variants(self, picks: Picks | None = None) -> Sequence[Variant]:
        return self.document.grid.select(_as_lists(picks))

    def model(
        self, variant: Variant, options: BuildOptions | None = None, spec: Spec | None = None, strict: bool = True
    ) -> Model:
        """The model of one variant. If `strict`, a setting that it has no use for is an error."""
        spec = spec or self.document.spec(variant)
        faults = Faults()
        faults.found += self._label_checks.faults
        for key in spec.values:
            with faults.gather():
                self._require_declared(key, Code.UNKNOWN_NAME)
        place = Place("--set")
        settings = {Text(key, place): Text(value, place) for key, value in self.settings.items()}
        with faults.gather(self.document.place):
            model = engines.build(spec, self.library, replace(options or BuildOptions(), settings=settings))
            self._label_checks.check_against(model)
        faults.raise_any()
        if strict and (idle := sorted(settings.keys() - model.settings_used)):
            hint = suggest(base_name(idle[0]), model.parameters, "parameters")
            raise fault(Code.OPTION, f"{variant} has no parameter `{idle[0]}`", hint=hint)
        return replace(model, notes=(*self._provenance(model), *model.notes, *self._idle_values(model)))

    def _provenance(self, model: Model) -> list[str]:
        """Notes on where a model comes from: which tables are simulated, whose the fetched are, and its `notes`."""
        notes: list[str] = []
        tables_by_credit: dict[str, list[str]] = {}
        for name, bound in model.tables.items():
            entry = model.spec.data[Text(name)]
            if self.library.is_simulated(name, entry):
                text = f"The table `{name}` is SIMULATED or invented, not real data: {bound.table.file}"
                notes.append(SimulatedNote(text))
            if origin := self.library.made_by(name, entry):
                spec, variant = origin
                notes.append(OriginNote(f"The table `{name}` was simulated from variant {variant} of `{spec}`."))
            if credit := self.library.credit(name, entry):
                tables_by_credit.setdefault(credit, []).append(f"`{name}`")
        notes += [f"Real data in {listing(names)}. {credit}" for credit, names in tables_by_credit.items()]
        return notes + [str(note).strip() for note in model.spec.notes]

    def _idle_values(self, model: Model) -> list[str]:
        """Notes on entries in `values` for quantities that are not estimated."""
        varied = {*map(base_name, self.settings), *(unknown.parameter for unknown in model.unknowns)}
        own = self.document.layers[-1].file
        names = [split_key(key)[0] for key in model.spec.values if key.place and key.place.file == own]
        fixed = [name for name in names if (name in model.parameters or name in model.rates) and name not in varied]
        return [f"`{name}` is not estimated, so its entry in `values` has no effect." for name in fixed]


def _offered(tree: Tree) -> list[tuple[Text, Tree]]:
    """The entries of a mapping, and then those of every choice within it."""
    own = []
    chosen = []
    for key, value in tree.items() if isinstance(tree, dict) else ():
        if not key.startswith("$"):
            own.append((key, value))
        elif isinstance(value, dict):
            chosen += [entry for option in value.values() for entry in _offered(option)]
    return own + chosen


def _as_lists(picks: Picks | None) -> dict[str, Collection[str]]:
    return {
        str(factor): [str(level) for level in (levels if isinstance(levels, list | tuple | set) else [levels])]
        for factor, levels in (picks or {}).items()
    }
