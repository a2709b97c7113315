"""A spec as written: a file, the files that it extends, and the variants that they resolve into."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

from modelspec import limits
from modelspec.errors import MOST_FAULTS, Code, Faults, Place, fault, suggest
from modelspec.spec.grid import Grid, Variant, check_choices, choose, factors_named
from modelspec.spec.labels import Labels, Written, read_labels
from modelspec.spec.reading import read_tree
from modelspec.spec.schema import FORMAT, GridSpec, Section, Spec
from modelspec.spec.tree import Text, Tree, from_python, key_in, place_of, scalars
from modelspec.spec.validation import validate

_PROSE = ("name", "title", "source", "notes")
_NOT_CHOSEN = (*_PROSE, "grid", "extends")
_QUANTITIES = ("parameters", "rates")
_NOT_BY_FACTOR = ("engine", "axes", "time")
_Naming = Callable[[str], str]


def bundled(folder: str) -> Path:
    """The bundled `specs` or `catalogue` folder, in a wheel or in a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "bundled" / folder
    return installed if installed.is_dir() else package.parents[1] / folder


def bundled_specs() -> dict[str, Path]:
    return {path.stem: path for path in sorted(bundled("specs").glob("*.yaml"))}


def locate(name: str | Path, folder: Path = Path(), place: Place | None = None) -> Path:
    """The file of a spec, given its path or the name of a bundled spec."""
    if is_file(folder / name):
        return folder / name
    known = bundled_specs()
    if str(name) in known:
        return known[str(name)]
    hint = "Check the path." if "." in str(name) else suggest(str(name), known, "bundled specs")
    raise fault(Code.UNREADABLE_FILE, f"there is no spec file `{folder / name}`", place, hint)


def is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except (OSError, ValueError):
        return False


def path_of(text: Text) -> Path:
    """The file that `text` names, relative to the file that states it."""
    return _beside(text.place.file if text.place else "", text)


@lru_cache(maxsize=256)  # every variant asks again
def _beside(file: str, name: str) -> Path:
    return Path(file).parent / name.replace("\\", "/")


def base_name(key: str) -> str:
    """`n` for `n[site, size]`."""
    return key.partition("[")[0].strip()


class _GridSection(Section):
    """The `grid` of a spec by itself, which is validated before any variant is made."""

    grid: GridSpec


@dataclass(frozen=True)
class Layer:
    """One file of a spec: its `labels`, and all the rest as a tree."""

    file: str
    tree: dict[Text, Tree]
    labels: Written = field(default_factory=dict)


class Document:
    """A spec as written, with all the specs that it extends.

    `layers` runs from the furthest ancestor to the spec itself.
    """

    def __init__(self, layers: Sequence[Layer]) -> None:
        self.layers = tuple(layers)
        self.place = Place(layers[-1].file, 1)
        self.labels = Labels(layer.labels for layer in layers)
        name = layers[-1].tree.get(Text("name"))
        self.name = str(name) if name and isinstance(name, Text) else Path(layers[-1].file).stem
        self.grid = Grid(validate(_GridSection, {key_in(layers[-1].tree, "grid"): self._grid_tree()}, self.place).grid)
        self._factors_named = {name for layer in layers for text in scalars(layer.tree) for name in factors_named(text)}
        self._check_choices()

    @classmethod
    def read(cls, source: str | Path | Mapping[str, Any]) -> Document:
        """Reads a spec from a file or a mapping, and then each spec that it extends."""
        file = "<spec>" if isinstance(source, Mapping) else str(locate(source))
        tree = from_python(source, file) if isinstance(source, Mapping) else read_tree(Path(file))
        layers = [_layer(file, tree)]
        while (parent := layers[0].tree.get(Text("extends"))) is not None:
            if not isinstance(parent, Text):
                raise fault(Code.WRONG_VALUE, "`extends` should name one spec", place_of(parent), "Give a file.")
            path = locate(parent.replace("\\", "/"), Path(layers[0].file).parent, parent.place)
            if any(path.resolve() == Path(layer.file).resolve() for layer in layers):
                raise fault(Code.EXTENDS_CYCLE, f"`{parent}` extends itself", parent.place, "Remove one `extends`.")
            limits.enforce(len(layers), limits.EXTENDS_DEPTH, "specs that extend one another", parent.place)
            layers.insert(0, _layer(str(path), read_tree(path, parent.place)))
        return cls(layers)

    def _grid_tree(self) -> Tree:
        """The `grid` section, merged over the layers."""
        grid: dict[Text, Tree] = {}
        for layer in self.layers:
            own = layer.tree.get(Text("grid")) or {}
            if not isinstance(own, dict):
                return own
            if isinstance(factors := own.get("factors"), dict) and factors != grid.get(Text("factors")):
                grid = _still_applying(grid, factors)
            grid |= own
        return {key: value for key, value in grid.items() if value is not None}

    def _check_choices(self) -> None:
        """Refuses choices by factors or levels that the grid lacks."""
        faults = Faults()
        for layer in self.layers:
            _refuse_fixed_choices(layer.tree, self.grid.factors)
        # An ancestor may rightly choose by levels that a descendant's grid has dropped.
        last = max(
            (i for i, layer in enumerate(self.layers) if "factors" in (layer.tree.get(Text("grid")) or {})),
            default=0,
        )
        for layer in self.layers[last:]:
            check_choices(layer.tree, self.grid, faults)
        faults.raise_any()

    def tree(self, variant: Variant) -> dict[Text, Tree]:
        """One variant as a single tree, with no `$`, `extends` or `grid` left."""
        merged: dict[Text, Tree] = {}
        for layer in self.layers:
            prose = {key: value for key, value in layer.tree.items() if key in _PROSE}
            rest = {key: value for key, value in layer.tree.items() if key not in _NOT_CHOSEN}
            chosen = choose(rest, variant.levels)
            merged = _extended(merged, prose | (chosen if isinstance(chosen, dict) else {}))
        if not isinstance(merged.get(Text("name")), dict | list):
            merged[Text("name")] = Text(self.name)
        if self._factors_named - self.grid.factors.keys():
            self._check_resolved(merged)
        return merged

    def _check_resolved(self, tree: dict[Text, Tree]) -> None:
        """Refuses any `$name` that is left once a variant's choices are made."""
        faults = Faults()
        labels = set(scalars(tree.get(Text("axes"))))
        for text in scalars({key: value for key, value in tree.items() if key not in _PROSE}):
            if re.match(r"\$\w", text) and text not in labels and len(faults.found) < MOST_FAULTS:
                factor = factors_named(text)[0]
                hint = suggest(factor, self.grid.factors, "factors")
                faults.add(Code.GRID, f"`${factor}` is not a factor of the grid", text.place, hint)
        faults.raise_any()

    def spec(self, variant: Variant) -> Spec:
        return validate(Spec, self.tree(variant), self.place)

    def unused_factors(self) -> list[str]:
        return [factor for factor in self.grid.factors if factor not in self._factors_named]


def _layer(file: str, tree: Tree) -> Layer:
    """One file's tree, checked to be a spec in a format that can be read."""
    if not isinstance(tree, dict):
        hint = "A spec starts with `modelspec: 1`. `modelspec new` writes a starter."
        raise fault(Code.WRONG_VALUE, "this is not a spec: it has no `key: value` entries", Place(file, 1), hint)
    version = tree.get("modelspec")
    if version is None and "extends" not in tree:
        hint = f"Add `modelspec: {FORMAT}` at the top."
        raise fault(Code.FORMAT_VERSION, "the spec does not state its format version", Place(file, 1), hint)
    if version is not None and version not in (str(FORMAT), f"{FORMAT}.0"):
        cause = f"this modelspec reads format {FORMAT}, and the spec asks for `{version}`"
        raise fault(Code.FORMAT_VERSION, cause, key_in(tree, "modelspec").place, "Upgrade modelspec.")
    labels = read_labels(tree.get("labels"), key_in(tree, "labels").place)
    return Layer(file, {key: value for key, value in tree.items() if key != "labels"}, labels)


def _refuse_fixed_choices(tree: dict[Text, Tree], factors: Collection[str]) -> None:
    """Refuses a factor that would switch the engine, the axes or the time."""
    for key, value in tree.items():
        fixed = scalars(value) if key in _NOT_BY_FACTOR else ()
        switched = [text for text in fixed if any(name in factors for name in factors_named(text))]
        if key.startswith("$") and isinstance(value, dict):
            options = [option for option in value.values() if isinstance(option, dict)]
            switched = [key_in(option, name) for option in options for name in _NOT_BY_FACTOR if name in option]
            if labelled := [key_in(option, "labels") for option in options if "labels" in option]:
                hint = "Move them to the top; a label may be for a name that only some variants have."
                raise fault(Code.GRID, "a factor cannot switch the labels", labelled[0].place, hint)
            if any(not isinstance(option, dict | None) for option in value.values()):
                raise fault(Code.GRID, f"each choice of `{key}` should hold sections", key.place, "Such as `rates:`.")
        if switched:
            cause = "a factor cannot switch the engine, the axes or the time"
            raise fault(Code.GRID, cause, switched[0].place, "Write a second spec that `extends` this one.")


def _still_applying(grid: dict[Text, Tree], factors: dict[Text, Tree]) -> dict[Text, Tree]:
    """Those of a parent's exclusions and names that still mean something among a child's factors."""

    def applies(choice: Tree) -> bool:
        return isinstance(choice, dict) and all(
            isinstance(factors.get(f), list) and all(x in factors[f] for x in scalars(level))
            for f, level in choice.items()
        )

    exclude = grid.get(Text("exclude"))
    names = grid.get(Text("names"))
    kept = {Text("exclude"): list(filter(applies, exclude))} if isinstance(exclude, list) else {}
    if not isinstance(names, dict):
        return kept
    return kept | {Text("names"): {n: c for n, c in names.items() if applies(c) and factors.keys() <= c.keys()}}


def _extended(parent: dict[Text, Tree], child: dict[Text, Tree]) -> dict[Text, Tree]:
    """An entry of a section replaces the parent's of that name, whole and in its place; an empty entry removes it."""
    if not parent:
        return {section: value for section, value in child.items() if value is not None}
    declaring = (child.get(Text(section)) for section in _QUANTITIES)
    quantities = {base_name(key) for entries in declaring if isinstance(entries, dict) for key in entries}
    merged = {}
    for section in dict.fromkeys([*child, *parent]):
        inherited = parent.get(section)
        own = child.get(section, {})
        if isinstance(inherited, dict) and isinstance(own, dict):
            name = _without_spaces if section in ("observe", "values") else base_name
            merged[section] = _entries(inherited, own, quantities if section in _QUANTITIES else set(), name)
        elif (value := child.get(section, inherited)) is not None:
            merged[section] = value
    return merged


def _without_spaces(key: str) -> str:
    return "".join(key.split())


def _entries(inherited: dict[Text, Tree], own: dict[Text, Tree], moved: set[str], name: _Naming) -> dict[Text, Tree]:
    """One section. The names in `moved` may have gone from `parameters` to `rates`, or back."""
    known = {base_name(key) for key in scalars(inherited)}
    entries = _without(inherited, {*map(name, own), *moved}, name)
    entries |= {key: value for key, value in own.items() if value is not None or base_name(key) not in known}
    rank = {name(key): i for i, key in enumerate(inherited)}
    return dict(sorted(entries.items(), key=lambda entry: rank.get(name(entry[0]), len(rank))))


def _without(entries: dict[Text, Tree], names: set[str], name: _Naming) -> dict[Text, Tree]:
    """`entries`, less those that a descendant replaces, which have these `names`."""
    kept: dict[Text, Tree] = {}
    for key, value in entries.items():
        if key.startswith("$") and isinstance(value, dict):
            # A choice by a factor that the grid has dropped is fine, if all that it offers is replaced.
            if any(_without(o, names, name) if isinstance(o, dict) else o for o in value.values()):
                kept[key] = value
        elif name(key) not in names:
            kept[key] = value
    return kept
