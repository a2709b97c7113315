"""The grid: numbering its variants, and making one variant's `$` choices in a tree."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from modelspec import limits
from modelspec.errors import Code, Faults, fault, listing, suggest
from modelspec.graph.nodes import Integers, Mask
from modelspec.spec.schema import GridSpec
from modelspec.spec.tree import Text, Tree, is_number, place_of

_FILE = re.compile(r"\.(csv|tsv|txt|xlsx|dat|tab)$", re.IGNORECASE)
_OPERATOR = re.compile(r"[-+*/^<>= ]")
_FACTOR = re.compile(r"\$(\w+)")


@dataclass(frozen=True)
class Variant:
    """One model of a grid: its number, any name, and its level of each factor."""

    number: int
    name: str
    levels: Mapping[str, str]

    def __str__(self) -> str:
        return f"variant {self.number}" + (f" ({self.name})" if self.name else "")


def _level_key(level: str) -> str | float:
    """The same for `1` and `1.0`."""
    return float(level) if is_number(level) else str(level)


class Variants(Sequence[Variant]):
    """Some of a grid's variants, each made when it is asked for, since there may be a million."""

    def __init__(self, grid: Grid, positions: Integers) -> None:
        self._grid = grid
        self._positions = positions

    def __len__(self) -> int:
        return len(self._positions)

    @overload
    def __getitem__(self, i: int) -> Variant: ...

    @overload
    def __getitem__(self, i: slice) -> list[Variant]: ...

    def __getitem__(self, i: int | slice) -> Variant | list[Variant]:
        if isinstance(i, slice):
            return [self._grid.variant_at(position) for position in self._positions[i].tolist()]
        return self._grid.variant_at(int(self._positions[i]))


class Grid:
    """Variants are numbered from 1, the first factor varying fastest, after exclusions.

    A combination of levels is known by its place in the full cross, in which each factor has a stride.
    """

    def __init__(self, spec: GridSpec) -> None:
        self.factors: dict[str, list[Text]] = {str(name): levels for name, levels in spec.factors.items()}
        self._size = 1
        self._strides = dict[str, int]()
        for name, levels in self.factors.items():
            self._strides[name], self._size = self._size, self._size * len(levels)
        limits.enforce(self._size, limits.VARIANTS, "variants in a grid", place_of(spec.factors))
        self._index = {name: {_level_key(x): i for i, x in enumerate(levels)} for name, levels in self.factors.items()}
        faults = Faults()
        for name, levels in spec.factors.items():
            if not re.fullmatch(r"\w+", name):
                faults.add(Code.GRID, f"`{name}` cannot name a factor", name.place, "Use letters, digits and `_`.")
            if len(self._index[name]) < len(levels):
                faults.add(Code.GRID, f"the factor `{name}` repeats a level", name.place, "List each level once.")
        faults.raise_any()
        self._allowed = np.ones(self._size, dtype=bool)
        for partial in spec.exclude:
            with faults.gather():
                self._allowed &= ~self._having(partial, Code.GRID)
        self._kept = np.flatnonzero(self._allowed)
        if not self._kept.size:
            raise fault(Code.GRID, "every variant is excluded", place_of(spec.exclude), "Exclude fewer.")
        self._names: dict[int, str] = {}
        for name, choice in spec.names.items():
            with faults.gather():
                self._name(name, choice)
        faults.raise_any()
        self.variants = Variants(self, np.arange(len(self._kept)))

    def _name(self, name: Text, choice: Mapping[Text, Text]) -> None:
        matches = self._positions(self._having({factor: [level] for factor, level in choice.items()}, Code.GRID))
        if len(matches) != 1 or int(matches[0]) in self._names:
            cause = f"the name `{name}` should fit one variant of its own, and fits {len(matches)}"
            raise fault(Code.GRID, cause, name.place, "Give a level for every factor.")
        self._names[int(matches[0])] = str(name)

    def _having(self, picks: Mapping[Any, Collection[str]], code: Code) -> Mask:
        """The combinations in which each of these factors has one of the given levels."""
        having = np.ones(self._size, dtype=bool)
        for factor, levels in picks.items():
            wanted = [self._place(factor, level, code) for level in levels] or [self._place(factor, "", code)]
            chosen = np.zeros(len(self.factors[factor]), dtype=bool)
            chosen[wanted] = True
            having.reshape(-1, len(chosen), self._strides[factor])[:, ~chosen] = False
        return having

    def _positions(self, combinations: Mask) -> Integers:
        return np.searchsorted(self._kept, np.flatnonzero(combinations & self._allowed))

    def _place(self, factor: str, level: str, code: Code) -> int:
        if factor not in self.factors:
            raise fault(code, f"unknown factor `{factor}`", place_of(factor), suggest(factor, self.factors, "factors"))
        if _level_key(level) not in self._index[factor]:
            hint = suggest(level, self.factors[factor], "levels")
            raise fault(code, f"`{level}` is not a level of `{factor}`", place_of([level, factor]), hint)
        return self._index[factor][_level_key(level)]

    def level(self, factor: str, level: str, code: Code = Code.GRID) -> str:
        """The level as the grid spells it."""
        place = self._place(factor, level, code)
        return str(self.factors[factor][place])

    def variant_at(self, position: int) -> Variant:
        combination = int(self._kept[position])
        levels = {f: str(levels[combination // self._strides[f] % len(levels)]) for f, levels in self.factors.items()}
        return Variant(position + 1, self._names.get(position, ""), levels)

    def select(self, picks: Mapping[str, Collection[str]]) -> Variants:
        found = Variants(self, self._positions(self._having(picks, Code.OPTION)))
        if not found:
            raise fault(Code.OPTION, "the grid excludes those levels", hint="`modelspec grid` lists the variants.")
        return found

    def find(self, which: int | str | None, picks: Mapping[str, Collection[str]] | None = None) -> Variant:
        """One variant: by number or name, with any picked levels changed; or the first with those levels."""
        if which is None:
            return self.select(picks or {})[0]
        named = {name: position + 1 for position, name in self._names.items()}
        number = named.get(str(which)) or (int(which) if re.fullmatch("[0-9]{1,9}", str(which)) else 0)
        if not 1 <= number <= len(self.variants):
            names = f", or one of {listing(named)}" if named else ""
            hint = f"Give a number from 1 to {len(self.variants)}{names}."
            raise fault(Code.OPTION, f"there is no variant `{which}`", hint=hint)
        found = self.variants[number - 1]
        return self.select({f: [level] for f, level in found.levels.items()} | dict(picks))[0] if picks else found

    def neighbours(self, variant: Variant) -> list[Variant]:
        """The variants that differ from this one in one factor."""
        own = int(self._kept[variant.number - 1])
        others = []
        for factor, levels in self.factors.items():
            here = self._place(factor, variant.levels[factor], Code.GRID)
            stride = self._strides[factor]
            others += [own + (i - here) * stride for i in range(len(levels)) if i != here]
        return list(Variants(self, np.searchsorted(self._kept, [other for other in others if self._allowed[other]])))


NOTHING = object()


def choose(tree: Tree, levels: Mapping[str, str]) -> Tree:
    """`tree` with the `$` choices made, or NOTHING. Those of unknown factors are left as they are."""
    if isinstance(tree, Text):
        return _with_levels(tree, levels) if "$" in tree else tree
    if isinstance(tree, list):
        return [chosen for item in tree if (chosen := choose(item, levels)) is not NOTHING]
    return _choose_in_mapping(tree, levels) if isinstance(tree, dict) and tree else tree


def _choose_in_mapping(mapping: dict[Text, Tree], levels: Mapping[str, str]) -> Tree:
    """Chosen entries join those beside them, and prevail. A choice that is no mapping stands for the whole."""
    result: dict[Text, Tree] = {}
    from_choices: set[Text] = set()
    for key, value in mapping.items():
        if key[:1] == "$" and key[1:] in levels:
            chosen = choose(_option(key, value, levels[key[1:]]), levels)
            if isinstance(chosen, dict):
                result = _merged(result, chosen)
                from_choices.update(chosen)
            elif chosen is not NOTHING and chosen is not None:
                return chosen
        elif (chosen := choose(value, levels)) is not NOTHING:
            key = _with_levels(key, levels) if "$" in key else key
            result[key] = _merged(chosen, result[key]) if key in from_choices else chosen
    return result or NOTHING


def _with_levels(text: Text, levels: Mapping[str, str]) -> Text:
    """Within a formula, a level such as `-1` or `a + b` is put in brackets."""
    if text[0] == "$" and text[1:] in levels:
        return Text(levels[text[1:]], text.place)
    added = sum(len(levels.get(factor, "")) for factor in factors_named(text))
    limits.enforce(added, limits.FORMULA_LENGTH, "characters in a formula", text.place)

    def level(match: re.Match[str]) -> str:
        found = levels.get(match[1], match[0])
        as_it_is = _FILE.search(text) or text[: match.start()].endswith(("'", '"', "`"))
        return found if as_it_is or not _OPERATOR.search(found) else f"({found})"

    return Text(_FACTOR.sub(level, text), text.place)


def _option(key: Text, options: Tree, level: str) -> Tree:
    if not isinstance(options, dict):
        raise fault(Code.GRID, f"`{key}` should map levels to choices", key.place, "Write `level: value` beneath it.")
    wanted = _level_key(level)
    return next((value for name, value in options.items() if _level_key(name) == wanted), options.get("else", NOTHING))


def _merged(under: Tree, over: Tree) -> Tree:
    if not (isinstance(under, dict) and isinstance(over, dict)):
        return over
    return under | {key: _merged(under.get(key), value) for key, value in over.items()}


def check_choices(tree: Tree, grid: Grid, faults: Faults) -> None:
    """Find choices by a level that the factor lacks."""
    if isinstance(tree, list):
        for item in tree:
            check_choices(item, grid, faults)
    elif isinstance(tree, dict):
        for key, value in tree.items():
            if key.startswith("$") and key[1:] in grid.factors and isinstance(value, dict):
                for level in (level for level in value if level != "else"):
                    with faults.gather():
                        grid.level(key[1:], level)
            check_choices(value, grid, faults)


def factors_named(text: str) -> list[str]:
    return _FACTOR.findall(text)
