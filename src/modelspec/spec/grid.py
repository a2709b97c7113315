"""The grid: numbering its variants, and making one variant's `$` choices in a tree."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

from modelspec import limits
from modelspec.errors import Code, Faults, fault, listing, suggest
from modelspec.spec.schema import GridSpec
from modelspec.spec.tree import Text, Tree, is_number, place_of

_FACTOR = re.compile(r"\$(\w+)")
# A factor's name becomes a column of the ranking.
RESERVED = ("variant", "name", "status", "method", "k", "n", "loglik", "logpost", "delta", "weight")


@dataclass(frozen=True)
class Variant:
    number: int
    name: str
    levels: Mapping[str, str]

    def __str__(self) -> str:
        return f"variant {self.number}" + (f" ({self.name})" if self.name else "")


def same_level(a: str, b: str) -> bool:
    return a == b or (is_number(a) and is_number(b) and float(a) == float(b))


class Grid:
    """Variants are numbered from 1, the first factor varying fastest, after exclusions."""

    def __init__(self, spec: GridSpec) -> None:
        self.factors: dict[str, list[Text]] = {str(name): levels for name, levels in spec.factors.items()}
        size = math.prod(map(len, self.factors.values()))
        limits.enforce(size, limits.VARIANTS, "variants in a grid", place_of(spec.factors))
        faults = Faults()
        for name, levels in spec.factors.items():
            if not re.fullmatch(r"\w+", name):
                faults.add(Code.GRID, f"`{name}` cannot name a factor", name.place, "Use letters, digits and `_`.")
            keys = [float(level) if is_number(level) else level for level in levels]
            if len(set(keys)) < len(keys):
                faults.add(Code.GRID, f"the factor `{name}` repeats a level", name.place, "List each level once.")
        self._excluded: list[dict[str, set[str]]] = []
        self._names: list[tuple[Text, dict[str, str]]] = []
        for partial in spec.exclude:
            with faults.gather():
                self._excluded.append({f: {self.level(f, x) for x in some} for f, some in partial.items()})
        for name, choice in spec.names.items():
            with faults.gather():
                self._names.append((name, {f: self.level(f, level) for f, level in choice.items()}))
        faults.raise_any()
        if not self.variants:
            raise fault(Code.GRID, "every variant is excluded", place_of(spec.exclude), "Exclude fewer.")

    def level(self, factor: str, level: str, code: Code = Code.GRID) -> str:
        """The level as the grid spells it."""
        if factor not in self.factors:
            hint = suggest(factor, self.factors, "factors")
            raise fault(code, f"unknown factor `{factor}`", place_of(factor), hint)
        for known in self.factors[factor]:
            if same_level(known, level):
                return str(known)
        hint = suggest(level, self.factors[factor], "levels")
        raise fault(code, f"`{level}` is not a level of `{factor}`", place_of(level), hint)

    @cached_property
    def variants(self) -> list[Variant]:
        slowest_first = [[str(level) for level in levels] for levels in reversed(self.factors.values())]
        combinations = (dict(zip(self.factors, reversed(c))) for c in itertools.product(*slowest_first))
        kept = [c for c in combinations if not any(all(c[f] in e[f] for f in e) for e in self._excluded)]
        names: dict[int, str] = {}
        for name, choice in self._names:
            matches = [i for i, levels in enumerate(kept) if choice.items() <= levels.items()]
            if len(matches) != 1 or matches[0] in names:
                cause = f"the name `{name}` should fit one variant of its own, and fits {len(matches)}"
                raise fault(Code.GRID, cause, name.place, "Give a level for every factor.")
            names[matches[0]] = str(name)
        return [Variant(i + 1, names.get(i, ""), levels) for i, levels in enumerate(kept)]

    def select(self, picks: Mapping[str, Collection[str]]) -> list[Variant]:
        wanted = {f: {self.level(f, x, Code.OPTION) for x in levels} for f, levels in picks.items()}
        found = [v for v in self.variants if all(v.levels[f] in levels for f, levels in wanted.items())]
        if not found:
            raise fault(Code.OPTION, "the grid excludes those levels", hint="`modelspec grid` lists the variants.")
        return found

    def find(self, which: int | str | None, picks: Mapping[str, Collection[str]] | None = None) -> Variant:
        """One variant: by number or name, with any picked levels changed; or the first with those levels."""
        if which is None:
            return self.select(picks or {})[0]
        named = {variant.name: variant for variant in self.variants if variant.name}
        found = named.get(str(which))
        if not found and re.fullmatch("[0-9]{1,9}", str(which)) and 1 <= int(which) <= len(self.variants):
            found = self.variants[int(which) - 1]
        if not found:
            hint = f"Give a number from 1 to {len(self.variants)}" + (
                f", or one of {listing(named)}." if named else "."
            )
            raise fault(Code.OPTION, f"there is no variant `{which}`", hint=hint)
        return self.select({f: [level] for f, level in found.levels.items()} | dict(picks))[0] if picks else found

    def neighbours(self, variant: Variant) -> list[Variant]:
        """The variants that differ from this one in one factor."""
        others = (
            self._by_levels.get(tuple({**variant.levels, factor: level}.values()))
            for factor, levels in self.factors.items()
            for level in levels
            if level != variant.levels[factor]
        )
        return [other for other in others if other]

    @cached_property
    def _by_levels(self) -> dict[tuple[str, ...], Variant]:
        return {tuple(variant.levels.values()): variant for variant in self.variants}


NOTHING = object()


def choose(tree: Tree, levels: Mapping[str, str]) -> Tree:
    """`tree` with the `$` choices made, or NOTHING. Those of unknown factors are left as they are."""
    if isinstance(tree, list):
        return [chosen for item in tree if (chosen := choose(item, levels)) is not NOTHING]
    if isinstance(tree, Text) and "$" in tree:
        return _with_levels(tree, levels)
    if not isinstance(tree, dict):
        return tree
    result: dict[Text, Tree] = {}
    from_choices: set[Text] = set()
    for key, value in tree.items():
        is_choice = key.startswith("$") and key[1:] in levels
        chosen = choose(_option(key, value, levels[key[1:]]) if is_choice else value, levels)
        if chosen is NOTHING or (is_choice and chosen is None):
            continue
        if not is_choice:
            result[key] = _merged(chosen, result[key]) if key in from_choices else chosen
        elif isinstance(chosen, dict):
            result = _merged(result, chosen)
            from_choices.update(chosen)
        else:
            return chosen
    return result if result or not tree else NOTHING


def _with_levels(text: Text, levels: Mapping[str, str]) -> Text:
    def level(match: re.Match[str]) -> str:
        found = levels.get(match[1], match[0])
        return f"({found})" if found.startswith("-") and match[0] != text else found

    return Text(_FACTOR.sub(level, text), text.place)


def _option(key: Text, options: Tree, level: str) -> Tree:
    if not isinstance(options, dict):
        raise fault(Code.GRID, f"`{key}` should map levels to choices", key.place, "Write `level: value` beneath it.")
    return next((value for name, value in options.items() if same_level(name, level)), options.get("else", NOTHING))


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
                for level in value.keys() - {"else"}:
                    with faults.gather():
                        grid.level(key[1:], level)
            check_choices(value, grid, faults)


def factors_named(text: str) -> list[str]:
    return _FACTOR.findall(text)
