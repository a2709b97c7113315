"""YAML as a tree that remembers where everything was written.

Every scalar is kept as `Text`, exactly as spelt, and the schema decides what is a number. So `no`, `on`,
`1982-03` and `007` stay what they look like, and `1e-11` is a number wherever one is wanted.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, Self

import yaml
from pydantic import BaseModel

from modelspec import limits
from modelspec.errors import Place


class Text(str):
    """A scalar and its place."""

    place: Place | None

    def __new__(cls, text: str, place: Place | None = None) -> Self:
        self = super().__new__(cls, text)
        self.place = place
        return self


# A tree is Text, None, a list of trees, or a dict from Text to trees.
Tree = Any

_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_WORD = re.compile(r"\w+")


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text.strip()) is not None


def place_of(tree: Tree) -> Place | None:
    """The place of the first thing written in `tree`."""
    return next((place for text in scalars(tree) if (place := getattr(text, "place", None))), None)


def scalars(tree: Tree) -> Iterator[Text]:
    """Every key and value."""
    if isinstance(tree, dict):
        for key, value in tree.items():
            yield key
            yield from scalars(value)
    elif isinstance(tree, list):
        for item in tree:
            yield from scalars(item)
    elif tree is not None:
        yield tree


def frozen(tree: Tree) -> Hashable:
    """What tells a tree, or a validated part of a spec, from any other: its content and its places."""
    if isinstance(tree, Text):
        return tree, tree.place and (tree.place.file, tree.place.line)
    if tree is None or isinstance(tree, (str, int, float)):
        return tree
    if isinstance(tree, (list, tuple)):
        return tuple(map(frozen, tree))
    if isinstance(tree, dict):
        return dict, tuple(map(frozen, tree)), tuple(map(frozen, tree.values()))
    stated = _stated(tree)
    return tuple(stated), tuple(map(frozen, stated.values()))


def _stated(section: BaseModel) -> dict[str, Tree]:
    stated = section.model_fields_set
    return {name: value for name, value in vars(section).items() if name in stated}


def words_in(tree: Tree) -> set[str]:
    """Every word that may be a name."""
    if isinstance(tree, Text):
        return set(_WORD.findall(tree))
    if isinstance(tree, list | tuple | dict):
        return set().union(*map(words_in, tree.items() if isinstance(tree, dict) else tree))
    return words_in(list(_stated(tree).values())) if isinstance(tree, BaseModel) else set()


def key_in(mapping: Mapping[Any, Any], name: str) -> Text:
    """The key of `mapping` that equals `name`, with its place."""
    return next((key for key in mapping if key == name), Text(name))


def from_python(source: Any, file: str) -> Tree:
    """A tree from Python's dicts, lists, text and numbers."""
    place = Place(file)
    count = itertools.count(1)

    def convert(value: Any, depth: int) -> Tree:
        limits.enforce(depth, limits.YAML_DEPTH, "levels of nesting", place)
        limits.enforce(next(count), limits.YAML_NODES, "values in a spec", place)
        if isinstance(value, Mapping):
            return {Text(str(key), place): convert(each, depth + 1) for key, each in value.items()}
        if isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0:
            return [convert(item, depth + 1) for item in value]
        if value is None or isinstance(value, Text):
            return value
        return Text(str(value).lower() if isinstance(value, bool) else str(value), place)

    return convert(source, 0)


def to_python(tree: Tree) -> Any:
    """`tree` as plain Python, with numbers as numbers wherever that keeps their spelling."""
    if isinstance(tree, dict):
        return {str(key): to_python(value) for key, value in tree.items()}
    if isinstance(tree, list):
        return [to_python(item) for item in tree]
    if tree is not None and is_number(tree) and len(tree) < 30:
        number = int(tree) if tree.strip().lstrip("+-").isdigit() else float(tree)
        return number if repr(number) == tree else str(tree)
    return None if tree is None else str(tree)


def to_yaml(tree: Tree) -> str:
    return yaml.safe_dump(to_python(tree), sort_keys=False, allow_unicode=True, width=1000)
